"""How many MERs, and how large: the minimum-ELC matrix of CIGRE 2022, costed as in Electronics 2023."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing, number
from pp_mer.common.parallel import threaded
from pp_mer.common.progress import reporting
from pp_mer.common.statistics import tail_risk
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.planning.economics import Prices, ValueOfLostLoad, choose_size, cost_curve, derivatives, sensitivities
from pp_mer.planning.placement import Siting, read_siting
from pp_mer.planning.search import Placement, affordable_steps
from pp_mer.tables.access import store_results

logger = logging.getLogger(__name__)

_WORK_PER_CELL = 3e7  # entries of the island table visited; more proves more cells optimal, and takes longer
_LARGE_UNIT_MW = 3.0  # a larger unit is taken to be more than one vehicle
_WORTH_A_NOTE = 0.95  # another cell is pointed out if it costs less than this share of the chosen one
_DEFAULT_MOST_MERS = 10
_DEFAULT_N_SIZES = 15
_ROUND_STEPS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


def _default_sizes(siting: Siting) -> Array:
    """Return 15 round sizes, up to about 1.5 times the critical load that a bad scenario cuts off."""
    cut_off_mw = siting.without_mers.cut_off_mw
    one_in_a_hundred_mw, _ = tail_risk(cut_off_mw, siting.probability, 0.99)
    # In a mild storm that is 0. Then the worst scenario sets the scale, or else all the critical load.
    bad_case_mw = one_in_a_hundred_mw or cut_off_mw.max() or siting.feeder.critical.p_mw.sum()
    exact_step = bad_case_mw / 10
    round_steps = _ROUND_STEPS * 10 ** np.floor(np.log10(exact_step))
    step = round_steps[np.argmax(round_steps >= exact_step * (1 - 1e-9))]
    return np.round(step * np.arange(1, _DEFAULT_N_SIZES + 1), 12)


def _one_or_many(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) else [given]


def _matrix_axes(siting: Siting, n_mers: Any, total_p_mw: Any) -> tuple[Array, list[int]]:
    """Return the total sizes in MW and the numbers of MERs to try, checked and sorted."""
    if n_mers is None:
        n_mers = range(1, min(_DEFAULT_MOST_MERS, siting.n_sites) + 1)
    if total_p_mw is None:
        total_p_mw = _default_sizes(siting)
    numbers = sorted({siting.checked_count(n) for n in _one_or_many(n_mers)})
    sizes = np.unique([number("total_p_mw", size, strict=True) for size in _one_or_many(total_p_mw)])
    if not numbers or not len(sizes):
        raise InputError(
            "n_mers or total_p_mw is empty. Give at least one value each, or leave them to their defaults."
        )
    return sizes, numbers


def _solve_cells(siting: Siting, sizes: Array, numbers: list[int], report: Progress) -> pd.DataFrame:
    """Place each number of MERs at each total size. Return a row for each."""
    table = siting.table
    steps = affordable_steps(table, _WORK_PER_CELL)

    def solve_column(n: int) -> list[Placement]:
        placements = []
        start = None
        for size in sizes:
            placement = siting.best_sites(n, size / n, start=start, steps=steps, log_level=logging.DEBUG)
            placements.append(placement)
            start = placement.groups  # starting from the last size's sites, more capacity can never do worse
        return placements

    hardest_first = numbers[::-1]  # so that the threads end at about the same time
    rows = []
    for done, (n, placements) in enumerate(zip(hardest_first, threaded(solve_column, hardest_first)), 1):
        report("Sizing the fleet", done / len(numbers))
        for size, placement in zip(sizes, placements):
            elc_mw = table.elc_after(placement.gain_mw)
            bound_mw = table.elc_after(placement.bound_mw)
            logger.info("%d MERs of %g MW in all: ELC %.6g MW, bound %.6g MW", n, size, elc_mw, bound_mw)
            rows.append((size, n, elc_mw, bound_mw, placement.proven, str(siting.buses(placement.groups))))
    cells = pd.DataFrame(rows, columns=["total_p_mw", "n_mers", "elc_mw", "bound_mw", "optimal", "buses"])
    return cells.sort_values(["total_p_mw", "n_mers"], ignore_index=True)


def _sizing_notes(chosen: Summary, cells: pd.DataFrame, prices: Prices, cost_without_mers: float) -> list[str]:
    """Say what a planner should know before acting on the chosen size."""
    notes = []
    if chosen.on_edge:
        notes.append(
            f"On the edge of the range searched: {listing(chosen.on_edge)}. A wider range may hold a better answer."
        )
    unit_mw = chosen.total_p_mw / chosen.n_mers
    if unit_mw > _LARGE_UNIT_MW:
        notes.append(f"A unit of {unit_mw:.3g} MW stands for several vehicles at one site.")
    costs = cost_curve(cells.set_index("total_p_mw")["elc_mw"], prices)["total_cost"].to_numpy()
    if costs.min() < _WORTH_A_NOTE * chosen.total_cost:
        cheapest = cells.iloc[int(np.argmin(costs))]
        notes.append(
            "The number of MERs is where the curtailment, averaged over all sizes, stops falling. "
            "If a further vehicle costs only its capacity, "
            f"{cheapest['n_mers']} of {cheapest['total_p_mw']:g} MW in all are cheaper: {costs.min():,.0f} a storm, "
            f"against {chosen.total_cost:,.0f}. Set n_mers (--n-mers) to study them."
        )
    if chosen.total_cost >= cost_without_mers:
        notes.append("At these prices, no fleet in the range costs less than the outages that it prevents.")
    return notes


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
    sizes, numbers = _matrix_axes(siting, n_mers, total_p_mw)
    prices = Prices(voll_per_mwh, lcoe_per_mwh, outage_h, backup_h)
    no_fleet = pd.Series([siting.table.elc_without_mers_mw], index=[0.0])
    # Costing this first rejects bad prices before the long search.
    cost_without_mers = cost_curve(no_fleet, prices).at[0, "total_cost"]

    logger.info("Sizing: %d total sizes by %d numbers of MERs", len(sizes), len(numbers))
    cells = _solve_cells(siting, sizes, numbers, report)
    matrix = cells.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    chosen = choose_size(matrix, **prices._asdict())
    logger.info("Sizing chose %d MERs of %g MW in all", chosen.n_mers, chosen.total_p_mw)

    gaps = (cells["elc_mw"] - cells["bound_mw"]) / cells["elc_mw"].clip(lower=1e-12)
    summary = Summary(
        status="optimal" if cells["optimal"].all() else "feasible",
        gap=float(gaps.max()),
        elc_without_mers_mw=siting.table.elc_without_mers_mw,
        **chosen,
        cost_without_mers=cost_without_mers,
        worthwhile=chosen.total_cost < cost_without_mers,
        notes=siting.notes + _sizing_notes(chosen, cells, prices, cost_without_mers),
    )
    elc_by_size = pd.concat([no_fleet, matrix[chosen.n_mers]])
    cost = cost_curve(elc_by_size, prices)
    sensitivity = sensitivities(elc_by_size, prices)
    store_results(net, "sizing", summary, cells, cost=cost, sensitivity=sensitivity, derivative=derivatives(matrix))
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
    """Choose the number and total size of MERs.

    Fills ``net.res_sizing``, ``_cost``, ``_sensitivity`` and ``_derivative``.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios, optional
        The outages. By default, 10,000 drawn at the net's wind speed.
    n_mers, total_p_mw : number or iterable of numbers, optional
        The numbers, and the total sizes in MW, to try. By default 1 to 10, and 15 sizes up to about 1.5 times the
        critical load that a bad scenario cuts off.
    candidates : iterable of int, optional
        The buses at which MERs may wait; see :func:`place_mers`.
    voll_per_mwh : float, {hours: value} or function of hours
        The value of lost load per MWh, which may vary with the outage's duration.
    lcoe_per_mwh : float
        The cost of MER energy per MWh; see :func:`levelized_cost`.
    outage_h, backup_h : float
        The hours that the outage lasts, and that the MERs must be able to run (by default the same).
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        The figures of :func:`choose_size`; ``worthwhile``, which says whether that fleet costs less than none; and
        ``gap``, the most by which a cell of the matrix can lie above its optimum.
    """
    with reporting(progress) as report:
        siting = read_siting(net, scenarios, candidates)
        return size_fleet(net, siting, report, n_mers, total_p_mw, voll_per_mwh, lcoe_per_mwh, outage_h, backup_h)
