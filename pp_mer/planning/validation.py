"""Whether the islands that planning counts on hold in an AC power flow."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.ac.batch import BUSES_PER_FLOW, PowerFlow
from pp_mer.ac.limits import Limits, Violation, eased, intact_notes, read_limits, violations
from pp_mer.ac.state import Flow, intact, live_branches
from pp_mer.common.arguments import whole
from pp_mer.common.parallel import fan_out
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.mers import mer_unit
from pp_mer.feeder.outages import contract, outcome
from pp_mer.feeder.supply import curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.planning.curtailment import read_mers
from pp_mer.planning.shedding import Island, SheddingSearch

logger = logging.getLogger(__name__)

_BUS_BUDGET = 100_000  # buses times scenarios in the default sample; more gives a surer verdict, and takes longer
_FEWEST_SCENARIOS = 10
_MOST_SCENARIOS = 2000
_WORTH_WORKERS = 500_000  # buses to solve, from which starting local processes pays
_BUSES_PER_TASK = 2 * BUSES_PER_FLOW  # larger tasks fill their power flows better; smaller ones spread more evenly


class Verdict(NamedTuple):
    """The AC result of one island: a row of the ``islands`` table."""

    ac_ok: bool
    cause: str | None
    detail: str | None
    min_vm_pu: float
    max_vm_pu: float
    max_loading_percent: float
    served_mw: float
    shed_mw: float
    ac_ok_after_shedding: bool


class Occurrences(NamedTuple):
    """Which island occurs in which of the checked scenarios, as pairs of positions."""

    scenario: Array
    island: Array


def _live_islands(feeder: Feeder, breaks: Array, bits: Array, mers: list[Unit]) -> tuple[list[Island], Occurrences]:
    """Find the distinct live islands, and which of them each scenario has."""
    contracted = contract(feeder, breaks)
    critical = np.isin(np.arange(feeder.n_nodes), feeder.critical.node)
    local_units = [unit for unit in feeder.units if unit.max_p_mw or unit.p_mw or unit.q_mvar]
    units = mers + local_units
    unit_nodes = np.array([unit.node for unit in units], int)
    is_local = np.arange(len(units)) >= len(mers)
    forming_nodes = np.array([unit.node for unit in units if unit.forming and unit.max_p_mw > 0], int)

    position_of: dict[bytes, int] = {}
    islands: list[Island] = []
    pairs = []
    for scenario, row in enumerate(bits):
        after = outcome(feeder, contracted, breaks, row)
        root_of = feeder.islands(after.closed)
        grid_fed = {root_of[grid.node] for grid, live in zip(feeder.grids, after.grids) if live}
        formed = root_of[forming_nodes[~after.blocked[forming_nodes]]]
        for root in sorted(grid_fed.union(formed)):
            live = root_of == root
            if root not in grid_fed and not critical[live].any():  # no microgrid is started for ordinary load
                continue
            closed, stubs = live_branches(feeder, live, after.closed, after.failed)
            grids = [i for i, grid in enumerate(feeder.grids) if after.grids[i] and live[grid.node]]
            key = np.concatenate([[root], closed, [-1], stubs, [-1], grids]).tobytes()  # -1 keeps the lists apart
            if key not in position_of:
                position_of[key] = len(islands)
                running = live[unit_nodes]
                if grids:  # MERs stay off where the grid still feeds
                    running &= is_local
                live_grids = [feeder.grids[i] for i in grids]
                live_units = [units[i] for i in np.flatnonzero(running)]
                islands.append(Island(feeder, np.flatnonzero(live), closed, stubs, live_grids, live_units))
            pairs.append((scenario, position_of[key]))
    return islands, Occurrences(*np.array(pairs, int).reshape(-1, 2).T)


def _solve(
    power_flow: PowerFlow, limits: Limits, islands: list[Island], shares: list[float]
) -> list[tuple[Flow | None, list[Violation]]]:
    """Run islands through one batch of power flows, each at a share of its load. Return flows and violations."""
    states = [island.state(share, limits) for island, share in zip(islands, shares)]
    results = []
    for island, state, flow in zip(islands, states, power_flow.solve(states)):
        island.record_losses(state, flow)
        results.append((flow, violations(power_flow.feeder, limits, state, flow)))
    return results


def _shed_until_feasible(power_flow: PowerFlow, limits: Limits, searches: list[SheddingSearch]) -> None:
    """Advance all searches in step, so that each round is one batch of power flows."""
    while running := [search for search in searches if not search.done]:
        shares = [search.next_share() for search in running]
        results = _solve(power_flow, limits, [search.island for search in running], shares)
        for search, share, (_, broken) in zip(running, shares, results):
            search.record(share, broken)


def _verdict(island: Island, flow: Flow | None, broken: list[Violation], search: SheddingSearch | None) -> Verdict:
    """Describe an island as planned, and what it must shed. ``search`` is None where it holds as planned."""
    served_mw = island.weighted_mw(1.0)
    if search is None:
        kept_mw = served_mw
    elif search.holds:
        kept_mw = island.weighted_mw(search.feasible_share)
    else:
        kept_mw = 0.0
    return Verdict(
        ac_ok=not broken,
        cause=broken[0].cause if broken else None,
        detail=str(broken[0]) if broken else None,
        min_vm_pu=np.nan if flow is None else flow.vm_pu.min(),
        max_vm_pu=np.nan if flow is None else flow.vm_pu.max(),
        max_loading_percent=np.nan if flow is None else flow.branch[:, 0].max(initial=0),
        served_mw=served_mw,
        shed_mw=served_mw - kept_mw,
        ac_ok_after_shedding=search is None or search.holds,
    )


def _check_batch(power_flow: PowerFlow, limits: Limits, islands: list[Island]) -> list[Verdict]:
    """Solve islands together, then shed in those that fail."""
    # Several sources share the losses, which only a first flow can tell. Else the slack would carry them alone.
    sharing = [island for island in islands if not island.grids and len(island.units) > 1]
    _solve(power_flow, limits, sharing, [1.0] * len(sharing))
    as_planned = _solve(power_flow, limits, islands, [1.0] * len(islands))
    searches = {}
    for i, (_, broken) in enumerate(as_planned):
        if broken:
            searches[i] = SheddingSearch(islands[i], broken, power_flow.electrical)
    _shed_until_feasible(power_flow, limits, list(searches.values()))
    return [_verdict(island, *as_planned[i], searches.get(i)) for i, island in enumerate(islands)]


def _check_all(
    power_flow: PowerFlow, limits: Limits, islands: list[Island], n_jobs: int | None, report: Progress
) -> list[Verdict]:
    """Check the islands in batches of about equal size, on workers where that pays."""
    n_buses = np.array([len(island.nodes) for island in islands], int)
    task_of = np.cumsum(n_buses) // _BUSES_PER_TASK
    tasks = []
    for task in np.unique(task_of):
        batch = [islands[i] for i in np.flatnonzero(task_of == task)]
        tasks.append((power_flow, limits, batch))
    done: dict[int, list[Verdict]] = {}
    report("AC validation", 0.0)
    for position, verdicts in fan_out(_check_batch, tasks, n_jobs, n_buses.sum() > _WORTH_WORKERS):
        done[position] = verdicts
        report("AC validation", len(done) / len(tasks))
    return [verdict for position in sorted(done) for verdict in done[position]]


def _sample(probability: Array, most: int, seed: int) -> tuple[Array, Array]:
    """Return all scenarios if they are few, else a draw by probability; with their weights."""
    if len(probability) <= most:
        return np.arange(len(probability)), probability
    # Without replacement, a draw is unbiased only among equally likely scenarios.
    unequal = bool(np.ptp(probability) != 0)
    drawn = np.random.default_rng(seed).choice(len(probability), most, replace=unequal, p=probability)
    rows, counts = np.unique(drawn, return_counts=True)
    return rows, counts / most


def _result_table(
    islands: list[Island], verdicts: list[Verdict], occurs: Occurrences, rows: Array, weights: Array
) -> pd.DataFrame:
    """Give each island a row: where it is, the first of the scenarios ``rows`` that has it, and its verdict."""
    _, first_occurrence = np.unique(occurs.island, return_index=True)
    first_sources = [(island.grids or island.units)[0] for island in islands]
    table = pd.DataFrame(verdicts, columns=list(Verdict._fields))
    table.insert(0, "supply", ["grid" if island.grids else "microgrid" for island in islands])
    table.insert(1, "scenario", rows[occurs.scenario[first_occurrence]])
    table.insert(2, "bus", [island.feeder.bus[source.node] for island, source in zip(islands, first_sources)])
    table.insert(3, "n_buses", np.array([len(island.nodes) for island in islands], int))
    table.insert(4, "probability", np.bincount(occurs.island, weights[occurs.scenario], len(islands)))
    return table


def validate_islands(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    max_scenarios: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    isolation: str | None = None,
    ties: str | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Run the grid-fed part and every microgrid of the scenarios through pandapower's AC power flow.

    Checks voltages, loading, and each source's P and Q rating with losses. Where an island fails, load is shed, the
    least important first, until it holds.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The outages, as from :func:`sample_outages`.
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs' ratings in MW, and where they wait. A MER gives or takes 0.75 Mvar per MW of its rating.
    max_scenarios : int
        Beyond so many, a random sample is checked. The default is 100,000 over the number of buses,
        at least 10 and at most 2,000.
    seed : int
        For that sample.
    n_jobs : int
        joblib workers. By default all, once the work is large or a joblib backend such as Dask is active.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        ``ac_ok``; ``ok_probability``, the chance that all of a scenario's islands hold as planned; ``causes``;
        ``elc_mw`` as planned and ``ac_elc_mw`` after shedding, in weighted MW; and ``islands``, a row for each.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = resolve(net, feeder, scenarios)
    sites, sizes_mw = read_mers(feeder, mers)
    if max_scenarios is None:
        max_scenarios = int(np.clip(_BUS_BUDGET // len(feeder.bus), _FEWEST_SCENARIOS, _MOST_SCENARIOS))
    rows, weights = _sample(outages.probability, whole("max_scenarios", max_scenarios), whole("seed", seed, low=0))

    # A limit that the intact net already breaks is eased, so that the outages are not blamed for it.
    power_flow = PowerFlow(net, feeder)
    normal = intact(feeder, *feeder.node_demand, feeder.units)
    limits, already_broken = eased(feeder, read_limits(net, feeder), normal, power_flow.solve([normal])[0])

    units = [mer_unit(int(feeder.bus[node]), int(node), p_mw) for node, p_mw in zip(sites, sizes_mw)]
    islands, occurs = _live_islands(feeder, outages.breaks, outages.bits[rows], units)
    logger.info("AC validation: %d distinct islands in %d scenarios", len(islands), len(rows))
    with reporting(progress) as report:
        verdicts = _check_all(power_flow, limits, islands, n_jobs, report)
    table = _result_table(islands, verdicts, occurs, rows, weights)

    island_fails = ~table["ac_ok"].to_numpy(bool)
    scenario_fails = np.bincount(occurs.scenario, island_fails[occurs.island], len(rows)) > 0
    logger.info("AC validation: %d islands fail as planned", island_fails.sum())
    elc_mw = float(outages.probability @ curtail(feeder, *outages, sites, sizes_mw).weighted_mw)
    notes = feeder.notes + intact_notes(already_broken)
    if len(rows) < len(scenarios):
        notes.append(f"AC validation covers a random sample of {len(rows):,} of the {len(scenarios):,} scenarios.")
    return Summary(
        ac_ok=not scenario_fails.any(),
        ok_probability=float(weights @ ~scenario_fails),
        scenarios_checked=len(rows),
        islands_checked=len(table),
        islands_failed=int(island_fails.sum()),
        causes=dict(Counter(table["cause"].dropna()).most_common()),
        elc_mw=elc_mw,
        ac_elc_mw=elc_mw + float(table["probability"] @ table["shed_mw"]),
        islands=table,
        notes=notes,
    )
