"""Whether the islands that planning counts on hold in an AC power flow."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.batch import BUSES_PER_FLOW, PowerFlow
from pp_mer.ac.limits import Limits, Violation, eased, intact_notes, read_limits, violations
from pp_mer.ac.state import intact, live_branches
from pp_mer.common.arguments import whole
from pp_mer.common.parallel import fan_out
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.feeder.injections import REACTIVE_SHARE, Unit
from pp_mer.feeder.outages import contract, outcome
from pp_mer.feeder.supply import curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.planning.curtailment import read_mers
from pp_mer.planning.shedding import Island, SheddingSearch

_BUS_BUDGET = 100_000  # buses times scenarios in the default sample
_WORTH_WORKERS = 500_000  # buses to solve, from which starting local processes pays
_COLUMNS = [
    "ac_ok",
    "cause",
    "detail",
    "min_vm_pu",
    "max_vm_pu",
    "max_loading_percent",
    "served_mw",
    "shed_mw",
    "ac_ok_after_shedding",
]


def _collect(feeder: Feeder, breaks: Array, bits: Array, mers: list[Unit]) -> tuple[list[Island], list[list[int]]]:
    """Find the distinct live islands, and which of them each scenario has."""
    whole_net, critical = contract(feeder, breaks), np.isin(np.arange(feeder.n_nodes), feeder.critical.node)
    units = [*mers, *(unit for unit in feeder.units if unit.max_p_mw or unit.p_mw or unit.q_mvar)]
    unit_nodes = np.array([unit.node for unit in units], int)
    formers = np.array([unit.node for unit in units if unit.forming and unit.max_p_mw > 0], int)
    known: dict[bytes, int] = {}
    islands: list[Island] = []
    by_scenario = []
    for row in bits:
        after = outcome(feeder, whole_net, breaks, row)
        label, found = feeder.islands(after.closed), []
        fed = {label[grid.node] for grid, live in zip(feeder.grids, after.grids) if live}
        for root in sorted(fed.union(label[formers[~after.blocked[formers]]])):
            live = label == root
            if root not in fed and not critical[live].any():
                continue
            closed, stubs = live_branches(feeder, live, after.closed, after.failed)
            grids = [i for i, grid in enumerate(feeder.grids) if after.grids[i] and live[grid.node]]
            key = np.concatenate([[root], closed, [-1], stubs, [-1], grids]).tobytes()
            if key not in known:
                known[key] = len(islands)
                inside = [units[i] for i in np.flatnonzero(live[unit_nodes]) if not grids or i >= len(mers)]
                islands.append(
                    Island(feeder, np.flatnonzero(live), closed, stubs, [feeder.grids[i] for i in grids], inside)
                )
            found.append(known[key])
        by_scenario.append(found)
    return islands, by_scenario


def _judge(power_flow: PowerFlow, limits: Limits, islands: list[Island]) -> list[tuple[Any, ...]]:
    """Solve islands together, then shed in those that fail, all in step. Return a row of results for each."""

    def attempt(some: list[Island], shares: list[float]) -> list[tuple[Any, list[Violation]]]:
        states = [island.state(share, limits) for island, share in zip(some, shares)]
        flows = power_flow.solve(states)
        for island, state, flow in zip(some, states, flows):
            island.learn(state, flow)
        return [(flow, violations(power_flow.feeder, limits, state, flow)) for state, flow in zip(states, flows)]

    sharing = [island for island in islands if not island.grids and len(island.units) > 1]
    attempt(sharing, [1.0] * len(sharing))  # to learn the losses that the sources share
    first = attempt(islands, [1.0] * len(islands))
    searches = {
        i: SheddingSearch(islands[i], broken, power_flow.electrical) for i, (_, broken) in enumerate(first) if broken
    }
    while open_searches := [search for search in searches.values() if not search.done]:
        shares = [search.guess() for search in open_searches]
        for search, share, (_, broken) in zip(
            open_searches, shares, attempt([s.island for s in open_searches], shares)
        ):
            search.tell(share, broken)
    rows = []
    for i, (island, (flow, broken)) in enumerate(zip(islands, first)):
        served, holds = island.weighted_mw(1.0), i not in searches or searches[i].holds
        kept = island.weighted_mw(searches[i].good) * holds if broken else served
        extremes = (
            (np.nan,) * 3 if flow is None else (flow.vm_pu.min(), flow.vm_pu.max(), flow.branch[:, 0].max(initial=0))
        )
        cause = (broken[0].cause, str(broken[0])) if broken else (None, None)
        rows.append((not broken, *cause, *extremes, served, served - kept, holds))
    return rows


def _sample(chance: Array, most: int, seed: int) -> tuple[Array, Array]:
    """Return all scenarios if they are few, else a draw by probability; with their weights."""
    if len(chance) <= most:
        return np.arange(len(chance)), chance
    equal = np.ptp(chance) == 0
    rows, counts = np.unique(
        np.random.default_rng(seed).choice(len(chance), most, not equal, chance), return_counts=True
    )
    return rows, counts / most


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
    mers
        As for :func:`expected_load_curtailment`. A MER gives or takes 0.75 Mvar per MW of its rating.
    max_scenarios : int
        Beyond so many, a random sample (``seed``) is checked. The default is 100,000 over the number of buses,
        at least 10 and at most 2,000.
    n_jobs : int
        joblib workers. By default all, once the work is large or a joblib backend such as Dask is active.
    isolation, ties, progress
        See :func:`set_options` and :func:`run_sizing`.

    Returns
    -------
    Summary
        ``ac_ok``; ``ok_probability``, the chance that all of a scenario's islands hold as planned; ``causes``;
        ``elc_mw`` as planned and ``ac_elc_mw`` after shedding, in weighted MW; and ``islands``, a row for each.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = breaks, bits, chance = resolve(net, feeder, scenarios)
    sites, sizes = read_mers(feeder, mers)
    most = int(np.clip(_BUS_BUDGET // len(feeder.bus), 10, 2000)) if max_scenarios is None else max_scenarios
    rows, weights = _sample(chance, whole("max_scenarios", most), whole("seed", seed, low=0))
    power_flow, normal = PowerFlow(net, feeder), intact(feeder, *feeder.node_demand, feeder.units)
    limits, already = eased(feeder, read_limits(net, feeder), normal, power_flow.solve([normal])[0])
    units = [
        Unit(
            "mer",
            int(feeder.bus[node]),
            int(node),
            0.0,
            0.0,
            p,
            0.0,
            -REACTIVE_SHARE * p,
            REACTIVE_SHARE * p,
            forming=True,
        )
        for node, p in zip(sites, sizes)
    ]
    islands, by_scenario = _collect(feeder, breaks, bits[rows], units)
    sizes_in_buses = np.array([len(island.nodes) for island in islands], int)
    task_of = np.cumsum(sizes_in_buses) // (2 * BUSES_PER_FLOW)
    tasks = [(power_flow, limits, [islands[i] for i in np.flatnonzero(task_of == task)]) for task in np.unique(task_of)]
    done: dict[int, list[tuple[Any, ...]]] = {}
    with reporting(progress) as report:
        report("AC validation", 0.0)
        for position, judged in fan_out(_judge, tasks, n_jobs, sizes_in_buses.sum() > _WORTH_WORKERS):
            done[position] = judged
            report("AC validation", len(done) / len(tasks))
    table = pd.DataFrame([row for position in sorted(done) for row in done[position]], columns=_COLUMNS)
    owner, member = (
        np.repeat(np.arange(len(rows)), list(map(len, by_scenario))),
        np.concatenate([[], *by_scenario]).astype(int),
    )
    table.insert(0, "supply", ["grid" if island.grids else "microgrid" for island in islands])
    table.insert(1, "scenario", rows[owner[np.unique(member, return_index=True)[1]]])
    table.insert(2, "bus", [feeder.bus[(island.grids or island.units)[0].node] for island in islands])
    table.insert(3, "n_buses", sizes_in_buses)
    table.insert(4, "probability", np.bincount(member, weights[owner], len(islands)))
    failing = np.bincount(owner, ~table["ac_ok"].to_numpy(bool)[member], len(rows)) > 0
    elc = float(chance @ curtail(feeder, *outages, sites, sizes).weighted_mw)
    notes = feeder.notes + intact_notes(already)
    if len(rows) < len(chance):
        notes.append(f"AC validation covers a random sample of {len(rows):,} of the {len(chance):,} scenarios.")
    return Summary(
        ac_ok=not failing.any(),
        ok_probability=float(weights @ ~failing),
        scenarios_checked=len(rows),
        islands_checked=len(table),
        islands_failed=int((~table["ac_ok"].astype(bool)).sum()),
        causes=dict(Counter(table["cause"].dropna()).most_common()),
        elc_mw=elc,
        ac_elc_mw=elc + float(table["probability"] @ table["shed_mw"]),
        islands=table,
        notes=notes,
    )
