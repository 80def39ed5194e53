"""Ways to a good schedule for one fault. They offer what they find to the attempt, and prove nothing.

A *proposal* is a solution of a relaxation. It says which zones to pick up when, but may lack whole switch states and
stations, and need not hold in the whole model.
"""

import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.subproblems import branch_on_zones, detailed_in, only_in, single_step, without_lowering_load
from pp_mer.scheduling.solve.rounding import radial

_WHOLE = 1e-6  # a value this near an integer is one
_MOST_NODES = 300  # of a heuristic's branch and bound. More find a little more load, and delay the bound
_SWITCHING_GAP = 0.15  # on losses, when switch states are sought: any that hold will do, and low losses only add margin
_STORED_ENERGY_COST = 0.5  # per MW, beside losses: switch states that lean on storage at the peak may empty it early
_LEAST_FIRST_SCHEDULE_S = 3.0  # may overrun the time limit, since else a short run could end with no schedule at all

# Shares of the time left. Each lets its step finish on most faults, and keeps a hard one from starving the next steps.
_FIRST_SCHEDULE_SHARE = 1 / 3
_STATIONS_SHARE = 1 / 4
_SWITCHING_SHARE = 1 / 5
_TRIMMING_SHARE = 0.6


def first_schedule(attempt: Attempt) -> None:
    """Close ties by Kruskal's algorithm and branch exchange, and serve all day what that carries at the peak.

    It sends no storage, and needs no proposal. So it is quick even on a net with many switches.
    """
    model = attempt.model
    columns = model.columns
    barred = _switches_off_the_tree(model) | columns.connected.mask()
    peak = model.periods_by_load(columns.share.mask().astype(float))[0]
    last = model.problem.horizon.periods - 1

    # What just fits at the peak can fail at another time, with less sun or other losses. Then it is trimmed there.
    schedule = None
    for period in dict.fromkeys([peak, 0, last]):
        task = model.whole_model()
        task = task._replace(high=np.where(barred, 0.0, task.high))
        task = without_lowering_load(model, single_step(model, task, period, worth_from=0))
        seconds = max(_FIRST_SCHEDULE_SHARE * attempt.left_s, _LEAST_FIRST_SCHEDULE_S)
        task = task._replace(nodes=_MOST_NODES, gap=attempt.slack_mwh, seconds=seconds)
        found = branch_on_zones(model, task, -math.inf) if schedule is None else model.solver.solve(task)
        if found.x is None:
            break
        schedule = _same_all_day(model, found.x, period)
        if attempt.offer(schedule):
            return
        barred |= _zones_and_switches(model) & (schedule < 0.5)
    if schedule is not None:
        _offer_or_trim(attempt, schedule, _zones_and_switches(model))


def schedule_from_proposal(attempt: Attempt, proposal: Array) -> bool:
    """Turn a proposal into as good a schedule as is quickly had. Tell whether any switch states carry its peaks."""
    model = attempt.model
    proposed_mwh = model.served_mwh(proposal)
    proposal = _with_whole_stations(attempt, proposal)
    has_storage = model.final_stations.any()

    carried = False
    for keep_stations in (True, False) if has_storage else (True,):
        if carried and attempt.best.value >= proposed_mwh - attempt.slack_mwh:
            break
        # Switch states that need no demand response at the peaks are the likelier to hold all day.
        switched = None
        if attempt.task.demand_response:
            switched = _switch_states(attempt, proposal, keep_stations=keep_stations, may_lower_load=False)
        if switched is None:
            switched = _switch_states(attempt, proposal, keep_stations=keep_stations, may_lower_load=True)
        if switched is not None:
            carried = True
            _offer_or_trim(attempt, switched, _zones_and_switches(model) | model.columns.master.mask())
    return carried


def schedule_from_peak(attempt: Attempt, at_peak: Array, peak: int) -> None:
    """Serve all day what a solution of the single period ``peak`` serves."""
    model = attempt.model
    proposal = _same_all_day(model, at_peak, peak)
    schedule = _switch_states(attempt, proposal, keep_stations=False, may_lower_load=True)
    if schedule is None:
        schedule = _storage_sent_at_once(model, proposal)
    _offer_or_trim(attempt, schedule, _zones_and_switches(model))


def _offer_or_trim(attempt: Attempt, x: Array, stay_off: Array) -> None:
    """Offer a set of decisions. If they do not hold, seek the best part of them that does, in the whole model.

    Storage goes where it does in ``x``, and of the columns ``stay_off`` none comes on that is off there.
    """
    if attempt.offer(x):
        return
    model = attempt.model
    task = model.search.fixing(x, model.columns.connected.mask())
    task = task._replace(
        high=np.where(stay_off & (x < _WHOLE), task.low, task.high),
        integer=model.decisions & ~model.columns.root.mask(),  # the dispatch that follows makes the roots whole
        gap=attempt.slack_mwh / 2,
        nodes=_MOST_NODES,
        seconds=_TRIMMING_SHARE * attempt.left_s,
    )
    attempt.offer(branch_on_zones(model, task, attempt.best.value).x)


def _with_whole_stations(attempt: Attempt, proposal: Array) -> Array:
    """Send whole storage units to where a proposal needs them. One that remains split between stations stays home."""
    model = attempt.model
    stations = model.columns.connected.mask()
    is_split = np.abs(proposal - np.round(proposal)) > _WHOLE
    if is_split[stations].any():
        task = detailed_in(model, model.search.fixing(proposal, model.columns.live.mask()), periods=set())
        found = model.solver.solve(task._replace(integer=stations, seconds=_STATIONS_SHARE * attempt.left_s))
        if found.x is not None:
            proposal = found.x
    return np.where(stations, np.floor(proposal + _WHOLE), proposal)


def _switch_states(attempt: Attempt, proposal: Array, *, keep_stations: bool, may_lower_load: bool) -> Array | None:
    """Find switch states and masters that carry a proposal's zones at its peaks; None if there are none.

    Switches move only when the zones served change. Unless ``keep_stations``, storage is placed anew.
    """
    model = attempt.model
    columns = model.columns
    held = columns.live.mask()
    if keep_stations:
        held |= columns.connected.mask()
    equal_columns, peaks = _steady_stretches(model, proposal)
    task = only_in(model, model.search.fixing(proposal, held), peaks)
    if not may_lower_load:
        task = without_lowering_load(model, task)

    batteries = [s for s, source in enumerate(model.problem.sources) if source.battery is not None]
    gain = model.least_losses()
    gain[columns.output_mw.where(source=batteries).at] = -_STORED_ENERGY_COST
    task = task._replace(
        gain=gain,
        integer=task.integer | columns.master.mask() | model.final_stations,
        equal=equal_columns,
        relative=(_SWITCHING_GAP, 0.0),
        nodes=_MOST_NODES,
        seconds=_SWITCHING_SHARE * attempt.left_s,
    )
    x = model.solver.solve(task).x
    if x is None or keep_stations:
        return x
    return _storage_sent_at_once(model, x)


def _steady_stretches(model: Recourse, x: Array) -> tuple[Array, set[int]]:
    """Cut the day into stretches in which ``x`` serves the same zones.

    Return the pairs of columns that hold switches and zones steady within a stretch, and each stretch's heaviest period.
    """
    live = x[model.zone_columns] > 0.5
    same_as_next = (live[:, :-1] == live[:, 1:]).all(axis=0)
    earlier = model.topology_columns[:, :-1][:, same_as_next]
    later = model.topology_columns[:, 1:][:, same_as_next]

    stretch_of_period = np.append(0, np.cumsum(~same_as_next))
    peak_of_stretch: dict[int, int] = {}
    for period in model.periods_by_load(x):
        peak_of_stretch.setdefault(stretch_of_period[period], period)
    return np.column_stack([earlier.ravel(), later.ravel()]), set(peak_of_stretch.values())


def _same_all_day(model: Recourse, x: Array, period: int) -> Array:
    """Give every period the zones, switches and masters of this one."""
    x = x.copy()
    x[model.topology_columns] = x[model.topology_columns[:, [period]]]
    masters = model.columns.master
    candidates = masters.where(period=period)
    chosen_sources = candidates[x[candidates.at] > 0.5].axis("source")
    x[masters.at] = np.isin(masters.axis("source"), chosen_sources)
    return x


def _storage_sent_at_once(model: Recourse, x: Array) -> Array:
    """Connect each storage unit that ``x`` uses, as early as it can, at the station where it has most of it in the end."""
    x = x.copy()
    connected = model.columns.connected
    for source in np.unique(connected.axis("source")).tolist():
        stays = connected.where(source=source)
        is_sent = x[stays.at].max() > 0.5
        share_at_end = np.where(model.final_stations[stays.at], x[stays.at], 0.0)
        station = stays.axis("node")[np.argmax(share_at_end)]
        x[stays.at] = is_sent & (stays.axis("node") == station)
    return x


def _switches_off_the_tree(model: Recourse) -> Array:
    """Mark the columns of the ties that stay open in a radial net that reaches as many zones as it can."""
    flow_in_every_branch = model.columns.p_mw.mask().astype(float)  # so that every tie is worth closing
    tree = radial(model.frame, model.matrix, flow_in_every_branch)
    # What is normally closed may always stay so, or not even taking no action would be left.
    ties = np.flatnonzero(~model.problem.network.normal)
    return model.columns.closed.mask(branch=ties) & (tree < 0.5)


def _zones_and_switches(model: Recourse) -> Array:
    return model.columns.live.mask() | model.columns.closed.mask()
