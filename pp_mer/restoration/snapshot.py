"""One period of a stored plan as a plain pandapower net."""

from dataclasses import replace

import numpy as np

from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches
from pp_mer.ac.snapshot import plain_net
from pp_mer.common.arguments import whole
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.injections import Demand, Unit
from pp_mer.feeder.timeline import Timeline, read_timeline
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.restoration.plan import PlannedPeriod, SourceOutput
from pp_mer.restoration.stored import stored_plan


def checked_period(period: int, periods: int) -> int:
    """Check that a plan of so many periods has this one."""
    if whole("period", period, low=0) >= periods:
        raise InputError(f"period is {period}, but the plan has the periods 0 to {periods - 1}.")
    return int(period)


def switched_as_planned(net: Net, period: PlannedPeriod) -> Net:
    """Return a view of the net in which the period's switches and branches are the normal ones."""
    lines, trafos = np.split(period.in_service, [len(net.line)])
    planned = {
        "line": net.line.assign(in_service=lines),
        "trafo": net.trafo.assign(in_service=trafos),
        "switch": net.switch.assign(closed=period.switch_closed),
    }
    return type(net)({**net, **planned})


def served_demand(feeder: Feeder, timeline: Timeline, number: int, period: PlannedPeriod) -> Demand:
    """Give each element of the demand its bus's share of what it asks for in the period of this number."""
    share = period.served_share[feeder.demand.node]
    p_mw = timeline.element_mw[number] * share
    q_mvar = timeline.element_mvar[number] * share
    return replace(feeder.demand, p_mw=p_mw, q_mvar=q_mvar)


def _setpoints(feeder: Feeder, outputs: list[SourceOutput]) -> list[Setpoint]:
    """Run each source at the power that the AC flow found for it."""
    live_grids = {(each.element_type, each.element) for each in outputs if each.grid}
    setpoints = [grid_source(grid) for grid in feeder.grids if (grid.table, grid.element) in live_grids]
    for each in outputs:
        if not each.grid:
            node = feeder.bus.get_loc(each.bus)
            unit = Unit(each.element_type, each.element, node, each.p_mw, each.q_mvar, max_p_mw=np.inf)
            setpoints.append(Setpoint(unit, SLACK if each.slack else FIXED, each.p_mw, each.q_mvar, each.vm_pu))
    return setpoints


def _operating_point(feeder: Feeder, period: PlannedPeriod) -> OperatingPoint:
    """Return the operating point of a feeder that is switched as planned."""
    setpoints = _setpoints(feeder, period.sources)
    closed = feeder.branches.closed
    island = feeder.islands(closed)
    live = np.isin(island, [island[each.unit.node] for each in setpoints])
    conducting, stubs = live_branches(feeder, live, closed, failed=np.zeros(len(closed), bool))
    star_nodes = (0, feeder.n_nodes - len(feeder.bus))
    p_mw = np.pad(period.served_mw, star_nodes)
    q_mvar = np.pad(period.served_mvar, star_nodes)
    return OperatingPoint(np.flatnonzero(live), conducting, stubs, p_mw[live], q_mvar[live], setpoints)


def restoration_snapshot(net: Net, period: int) -> Net:
    """Return one period of the plan as a plain pandapower net, on which ``runpp`` works as it is.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of :func:`run_restoration`. It is not changed.
    period : int
        The period, from 0.

    Returns
    -------
    pandapowerNet
        Switches, lines and loads (MW, Mvar) stand as planned, and dead buses get no voltage. Each microgrid has one
        slack ``gen``; every other MER at work is an ``sgen``. Both carry the unit's name, and its table in ``type``.
    """
    plan = stored_plan(net)
    number = checked_period(period, len(plan.periods))
    planned = plan.periods[number]
    switched = switched_as_planned(net, planned)
    feeder = read_feeder(switched)
    timeline = read_timeline(net, feeder, number + 1, plan.period_h)
    served = served_demand(feeder, timeline, number, planned)
    return plain_net(switched, feeder, _operating_point(feeder, planned), served=served)
