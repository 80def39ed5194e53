"""How many MERs, and how large: the minimum-ELC matrix."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing, number
from pp_mer.common.parallel import threaded
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.planning.curtailment import tail
from pp_mer.planning.economics import ValueOfLostLoad, choose_size, cost_curve, sensitivities
from pp_mer.planning.islands import IslandTable
from pp_mer.planning.placement import Siting, read_siting
from pp_mer.planning.search import Found, best_sites
from pp_mer.tables.access import store_results

# The effort for a cell is counted in passes over the island table, not in seconds, so that results repeat anywhere.
_WORK_PER_CELL = 3e7
_LARGE_UNIT_MW = 3.0


def passes(table: IslandTable, work: float) -> int:
    """Count the bound steps that so much work buys."""
    return int(np.clip(work / (len(table.member) + 8 * len(table.needs.chance) + 2000), 5, 20_000))


def _default_sizes(siting: Siting) -> Array:
    """Return 15 round sizes, up to about 1.5 times the critical load that a bad scenario cuts off."""
    reach = tail(siting.bare.cut_off_mw, siting.chance, 0.99)[0] or siting.bare.cut_off_mw.max()
    reach = reach or siting.feeder.critical.p_mw.sum()
    steps = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10]) * 10 ** np.floor(np.log10(reach / 10))
    return np.round(steps[np.argmax(steps >= reach / 10 * (1 - 1e-9))] * np.arange(1, 16), 12)


def _matrix(siting: Siting, sizes: Array, numbers: list[int], report: Progress) -> pd.DataFrame:
    table, steps = siting.table, passes(siting.table, _WORK_PER_CELL)

    def column(n: int) -> list[Found]:
        cells: list[Found] = []
        for size in sizes:  # starting from the last size's sites, more capacity can never do worse
            cells.append(best_sites(table, n, size / n, starts=tuple(cell.groups for cell in cells[-1:]), steps=steps))
        return cells

    rows = []
    for done, (n, cells) in enumerate(zip(numbers[::-1], threaded(column, numbers[::-1])), 1):
        report("Sizing the fleet", done / len(numbers))
        for size, cell in zip(sizes, cells):
            elc, bound = (max(table.base_mw - gain, 0.0) for gain in (cell.gain_mw, cell.bound_mw))
            buses = ", ".join(map(str, siting.by_bus(cell.groups, np.zeros(n))))
            rows.append((size, n, elc, bound, cell.proven, f"[{buses}]"))
    frame = pd.DataFrame(rows, columns=["total_p_mw", "n_mers", "elc_mw", "bound_mw", "optimal", "buses"])
    return frame.sort_values(["total_p_mw", "n_mers"], ignore_index=True)


def size_fleet(
    net: Net,
    siting: Siting,
    report: Progress,
    n_mers: Iterable[int] | int | None = None,
    total_p_mw: Iterable[float] | float | None = None,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = 72.0,
    backup_h: float | None = None,
) -> Summary:
    """Do the work of :func:`run_sizing` on a prepared net."""
    counts = range(1, min(10, siting.n_sites) + 1) if n_mers is None else n_mers
    totals = _default_sizes(siting) if total_p_mw is None else total_p_mw
    numbers = sorted({siting.count("n_mers", n) for n in (counts if isinstance(counts, Iterable) else [counts])})
    sizes = np.unique(
        [number("total_p_mw", p, strict=True) for p in (totals if isinstance(totals, Iterable) else [totals])]
    )
    if not numbers or not len(sizes):
        raise InputError(
            "n_mers or total_p_mw is empty. Give at least one value each, or leave them to their defaults."
        )
    prices, base = (voll_per_mwh, lcoe_per_mwh, outage_h, backup_h), siting.table.base_mw
    cost_without = cost_curve(pd.Series([base], [0.0]), *prices).at[0, "total_cost"]
    cells = _matrix(siting, sizes, numbers, report)
    matrix = cells.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    chosen = choose_size(
        matrix, voll_per_mwh=voll_per_mwh, lcoe_per_mwh=lcoe_per_mwh, outage_h=outage_h, backup_h=backup_h
    )
    column = pd.concat([pd.Series([base], [0.0]), matrix[chosen.n_mers]])
    notes = list(siting.notes)
    if chosen.on_edge:
        notes.append(
            f"On the edge of the range searched: {listing(chosen.on_edge)}. A wider range may hold a better answer."
        )
    if (unit_mw := chosen.total_p_mw / chosen.n_mers) > _LARGE_UNIT_MW:
        notes.append(f"A unit of {unit_mw:.3g} MW stands for several vehicles at one site.")
    costs = cost_curve(cells.set_index("total_p_mw")["elc_mw"], *prices)["total_cost"].to_numpy()
    if costs.min() < 0.95 * chosen.total_cost:
        cheapest = cells.iloc[int(np.argmin(costs))]
        notes.append(
            "The number of MERs is where the curtailment, averaged over all sizes, stops falling. "
            "If a further vehicle costs only its capacity, "
            f"{cheapest['n_mers']} of {cheapest['total_p_mw']:g} MW in all are cheaper: {costs.min():,.0f} a storm, "
            f"against {chosen.total_cost:,.0f}. Set n_mers (--n-mers) to study them."
        )
    if chosen.total_cost >= cost_without:
        notes.append("At these prices, no fleet in the range costs less than the outages that it prevents.")
    summary = Summary(
        status="optimal" if cells["optimal"].all() else "feasible",
        gap=float(((cells["elc_mw"] - cells["bound_mw"]) / cells["elc_mw"].clip(lower=1e-12)).max()),
        elc_without_mers_mw=base,
        **chosen,
        cost_without_mers=cost_without,
        worthwhile=chosen.total_cost < cost_without,
        notes=notes,
    )
    store_results(
        net, "sizing", summary, cells, cost=cost_curve(column, *prices), sensitivity=sensitivities(column, *prices)
    )
    return summary


def run_sizing(
    net: Net,
    scenarios: Scenarios | None = None,
    *,
    n_mers: Iterable[int] | int | None = None,
    total_p_mw: Iterable[float] | float | None = None,
    candidates: Iterable[int] | None = None,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = 72.0,
    backup_h: float | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Choose the number and total size of MERs. Fills ``net.res_sizing``, ``_cost`` and ``_sensitivity``.

    Parameters
    ----------
    scenarios
        By default, 10,000 drawn at the net's wind speed.
    n_mers, total_p_mw
        The numbers, and the total sizes in MW, to try. By default 1 to 10, and 15 sizes up to about 1.5 times the
        critical load that a bad scenario cuts off.
    candidates
        The buses at which MERs may wait; see :func:`place_mers`.
    voll_per_mwh, lcoe_per_mwh, outage_h, backup_h
        Prices per MWh and durations in hours; see :func:`choose_size`.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        The figures of :func:`choose_size`; ``worthwhile``, which says whether that fleet costs less than none; and
        ``gap``, the most by which a cell of the matrix can lie above its optimum.
    """
    with reporting(progress) as report:
        prices = voll_per_mwh, lcoe_per_mwh, outage_h, backup_h
        return size_fleet(net, read_siting(net, scenarios, candidates), report, n_mers, total_p_mw, *prices)
