"""The public calls of restoration: build, solve, and both at once."""

import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.optimization.gap import INTERRUPTED, relative_gap, status_word
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import HIGHS, Solver, named_solver
from pp_mer.restoration.actions import action_list
from pp_mer.restoration.inputs import Case, given_plan_is_workable, read_case, read_horizon, wants_crews
from pp_mer.restoration.metrics import resilience
from pp_mer.restoration.results import tables
from pp_mer.restoration.views import add_labelled_views
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.problem import Settings
from pp_mer.scheduling.solve.search import ScheduleSearch
from pp_mer.scheduling.solve.stages import find_plan
from pp_mer.scheduling.solve.tidying import tidy
from pp_mer.scheduling.solve.verification import verify
from pp_mer.tables.access import names, result_tables, store_results, values

logger = logging.getLogger(__name__)

# Shares of the time limit that the search leaves for what follows it: tidying alone, or tidying and the AC loop.
_TIDYING_RESERVE = 0.05
_AC_RESERVE = 0.2
# The share of the time limit for a given repair plan. Optimising the order is the harder problem, and gets the rest.
_GIVEN_ORDER_SHARE = 0.3


@dataclass(frozen=True)
class _ModelOptions:
    """The arguments of :func:`run_restoration` that shape the model."""

    periods: int | None
    period_h: float | None
    use_mers: bool
    optimize_repairs: bool | None
    pickup: str
    max_switch_operations: int | None
    isolation: str | None
    ties: str | None


@dataclass(frozen=True)
class _Origin:
    """What a model was built from."""

    frame: Frame = field(repr=False)
    case: Case = field(repr=False)
    given_h: Array  # by damage: the repair time that the user gave, or inf


def build_restoration_model(
    net: Net,
    *,
    periods: int | None = None,
    period_h: float | None = None,
    use_mers: bool = True,
    optimize_repairs: bool | None = None,
    pickup: str = "partial",
    max_switch_operations: int | None = None,
    isolation: str | None = None,
    ties: str | None = None,
) -> Any:
    """Return the Pyomo model of :func:`run_restoration`, to add linear constraints to before solving it.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its damage in ``net.damage``.
    periods : int, optional
        The number of periods to plan. By default the net's option, which is 12 unless set.
    period_h : float, optional
        The length of a period, in hours. By default the net's option, which is 1 unless set.
    use_mers : bool
        False plans without the fleet in ``net.mer``.
    optimize_repairs : bool, optional
        True lets the crews in ``net.crew`` repair each line that has a ``repair_h``, in the best order. By default
        this happens if some line has ``repair_h`` but no ``repaired_h``.
    pickup : {"partial", "whole"}
        Whether a load can be served in part.
    max_switch_operations : int, optional
        The most switch operations over the whole horizon. By default there is no cap.
    isolation : {"line", "zone"}, optional
        Whether a failed line is cut clear at both ends, or drops all up to the nearest switches.
        By default the net's option; see :func:`set_options`.
    ties : {"auto", "switches", "lines", "all", "none"}, optional
        What the plan may close: open switches, out-of-service lines, both, or nothing. By default the net's option.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Pass it to :func:`solve_restoration_model`. These parts take the net's own index labels, and hold 0 or 1
        unless they say otherwise. All other names in the model are private.

        - ``model.line_closed[line, period]``
        - ``model.mer_connected[mer, bus, period]``, for the stations that take the MER
        - ``model.served_mw[bus, period]``, in MW
        - ``model.weighted_served_mwh``, over the horizon
    """
    options = _ModelOptions(
        periods, period_h, use_mers, optimize_repairs, pickup, max_switch_operations, isolation, ties
    )
    model = _build(net, options)
    add_labelled_views(model.pp_mer.frame, model.pp_mer.case.baseline.feeder)
    return model


def _build(net: Net, options: _ModelOptions) -> Any:
    """Read the net and build its model, which remembers what it was built from."""
    cap = options.max_switch_operations
    if cap is not None:
        cap = whole("max_switch_operations", cap, low=0)
    settings = Settings(pickup=choice("pickup", options.pickup, ("partial", "whole")), max_switch_operations=cap)
    with_crews = wants_crews(net) if options.optimize_repairs is None else options.optimize_repairs
    horizon = read_horizon(net, options.periods, options.period_h)
    case = read_case(net, horizon, settings, options.use_mers, with_crews, options.isolation, options.ties)
    frame = build(case.problem)
    frame.model.pp_mer = _Origin(frame, case, case.damage.repaired_h)
    return frame.model


def solve_restoration_model(
    net: Net,
    model: Any,
    *,
    ac_feasible: bool = True,
    time_limit_s: float = 600.0,
    gap: float | None = None,
    solver: str = HIGHS,
    progress: bool | Progress = False,
) -> Summary:
    """Solve a model from :func:`build_restoration_model`, set its variables, and fill the net's result tables.

    Parameters
    ----------
    net : pandapowerNet
        The net that the model was built from.
    model : pyomo.environ.ConcreteModel
        That model, with any linear constraints added.
    ac_feasible : bool
        True tightens the linear model until every period holds in an AC power flow. False returns the linear plan,
        still with its AC verdict.
    time_limit_s : float
        The search ends after so many seconds, or on Ctrl-C, with the best plan so far. Finishing that plan and
        checking it in AC can take a little longer.
    gap : float, optional
        The search also ends at this relative gap, from 0 to 1. The default is 0.001, or 0.02 where switches times
        periods exceed 400.
    solver : str
        ``"highs"``, or the name of another Pyomo solver.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share of the time limit that is used.

    Returns
    -------
    Summary
        The same figures as from :func:`run_restoration`.

    Raises
    ------
    InputError
        If the model was built from another net, or is no longer linear.
    SolverError
        If the solver is missing, or the added constraints leave no plan.
    """
    origin = getattr(model, "pp_mer", None)
    if not isinstance(origin, _Origin) or not origin.case.baseline.feeder.bus.equals(net.bus.index):
        raise InputError("The model was not built from this net. Pass the result of build_restoration_model(net).")
    limit_s = number("time_limit_s", time_limit_s)
    if gap is not None:
        gap = number("gap", gap, high=1.0)
    if solver != HIGHS:
        named_solver(solver)  # a missing solver fails before any work is done
    case = origin.case
    started = time.monotonic()
    with reporting(progress) as report:
        matrix = Matrix(model)
        engine = Solver(matrix, solver, limit_s, report)
        search = ScheduleSearch(origin.frame, engine, gap)
        with engine.interruptible():
            find_plan(search, origin.given_h, reserve=_AC_RESERVE if ac_feasible else _TIDYING_RESERVE)
            proven = search.gap_is_closed
            tidy(search)
            # Status and gap are those of the linear model, so they are read before the AC loop tightens it.
            # Tidying may give up a trifle of the objective, which does not undo a proof; a bound given up does.
            proven = (proven and not search.bound_was_invalid) or search.gap_is_closed
            linear_value = search.best.value
            bound = search.bound
            checked, x = verify(search, case.baseline, repair=ac_feasible)
        by_period, details = tables(net, case, checked)
        details["action"] = action_list(net, case, details)
    matrix.assign(x)
    final_value = float(matrix.gain @ x) + matrix.offset
    objective_scale = max(abs(bound), search.least_objective, 1e-12)
    summary = Summary(
        status=status_word(proven, engine.interrupted),
        gap=relative_gap(linear_value, bound, search.least_objective),
        ac_ok=bool(by_period["ac_ok"].all()),
        ac_cost=max(linear_value - final_value, 0.0) / objective_scale,
        **resilience(case.problem, by_period),
        switch_operations=details["action"]["action"].isin(["open", "close"]).sum(),
        mer_trips=len(details["trip"]),
        periods=case.problem.horizon.periods,
        period_h=case.problem.horizon.period_h,
        solve_time_s=time.monotonic() - started,
        notes=[*_end_state_notes(net, details["switch"]), *case.notes, *search.notes, *_ac_notes(by_period)],
    )
    logger.info("Restoration ends %s, with a gap of %.3g %%", summary.status, 100 * summary.gap)
    store_results(net, "restoration", summary, by_period, **details)
    return summary


def _end_state_notes(net: Net, switch_states: pd.DataFrame) -> list[str]:
    """Name the switches that the plan leaves out of their normal state."""
    final = switch_states.groupby("switch", sort=False)["closed"].last()
    moved = final.index[final != values(net.switch, "closed", True)]
    if moved.empty:
        return []
    return [f"The plan ends with these switches out of their normal state: {listing(names(net, 'switch', moved), 20)}."]


def _ac_notes(by_period: pd.DataFrame) -> list[str]:
    """Name the periods that do not hold in AC, and the first cause."""
    failing = by_period.index[~by_period["ac_ok"]]
    if failing.empty:
        return []
    cause = by_period["ac_problem"][failing[0]]
    return [f"The plan does not hold in AC in {counted('period', failing)}. First: {cause}."]


def run_restoration(
    net: Net,
    periods: int | None = None,
    period_h: float | None = None,
    *,
    use_mers: bool = True,
    ac_feasible: bool = True,
    optimize_repairs: bool | None = None,
    pickup: str = "partial",
    max_switch_operations: int | None = None,
    time_limit_s: float = 600.0,
    gap: float | None = None,
    solver: str = HIGHS,
    isolation: str | None = None,
    ties: str | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Plan switching, MERs and repairs for the damage in ``net.damage``. Fills ``net.res_restoration`` and its details.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its damage, and any MERs, stations, crews and critical loads.
    periods : int, optional
        The number of periods to plan. By default the net's option, which is 12 unless set.
    period_h : float, optional
        The length of a period, in hours. By default the net's option, which is 1 unless set.
    use_mers : bool
        False plans without the fleet in ``net.mer``.
    optimize_repairs : bool, optional
        True lets the crews in ``net.crew`` repair each line that has a ``repair_h``, in the best order. By default
        this happens if some line has ``repair_h`` but no ``repaired_h``.
    pickup : {"partial", "whole"}
        Whether a load can be served in part.
    max_switch_operations : int, optional
        The most switch operations over the whole horizon. By default there is no cap.
    isolation : {"line", "zone"}, optional
        Whether a failed line is cut clear at both ends, or drops all up to the nearest switches.
        By default the net's option; see :func:`set_options`.
    ties : {"auto", "switches", "lines", "all", "none"}, optional
        What the plan may close: open switches, out-of-service lines, both, or nothing. By default the net's option.
    ac_feasible : bool
        True tightens the linear model until every period holds in an AC power flow. False returns the linear plan,
        still with its AC verdict.
    time_limit_s : float
        The search ends after so many seconds, or on Ctrl-C, with the best plan so far. Finishing that plan and
        checking it in AC can take a little longer.
    gap : float, optional
        The search also ends at this relative gap, from 0 to 1. The default is 0.001, or 0.02 where switches times
        periods exceed 400.
    solver : str
        ``"highs"``, or the name of another Pyomo solver.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share of the time limit that is used.

    Returns
    -------
    Summary
        - ``status``: ``"optimal"`` (within the gap asked for), ``"feasible"`` or ``"interrupted"``; and ``gap``, the
          relative gap reached. Both are of the linear model.
        - ``ac_ok``: whether every period holds in AC. ``ac_cost``: the share of the objective given up for that.
        - ``served_mwh`` and ``energy_not_served_mwh``, and each with ``weighted_`` before it.
        - ``time_to_recover_h``: hours until all demand is served for good; None if that is beyond the horizon.
        - ``phi_percent_per_h``, ``lambda_percent``, ``epsilon_h``, ``pi_percent_per_h``: the ΦΛΕΠ metrics. They say how
          fast and how far service falls, how long it stays down, and how fast it returns.
        - ``switch_operations``, ``mer_trips``, ``periods``, ``period_h``, ``solve_time_s`` and ``notes``.
        - ``given_order_weighted_served_mwh``, if ``optimize_repairs`` is True and the crews could keep the given
          repair times: what those would serve.

    Raises
    ------
    InputError
        If an argument or a table is not valid. The net is left as it was.
    SolverError
        If the solver is missing, or not even doing nothing keeps the net's limits.
    """
    started = time.monotonic()
    limit_s = number("time_limit_s", time_limit_s)
    options = _ModelOptions(
        periods, period_h, use_mers, optimize_repairs, pickup, max_switch_operations, isolation, ties
    )

    def solve(target: Net, optimize: bool | None, time_share: float = 1.0) -> Summary:
        model = _build(target, replace(options, optimize_repairs=optimize))
        seconds = max(limit_s - (time.monotonic() - started), 0.0) * time_share
        return solve_restoration_model(
            target, model, ac_feasible=ac_feasible, time_limit_s=seconds, gap=gap, solver=solver, progress=progress
        )

    if not optimize_repairs or not given_plan_is_workable(net):
        return solve(net, optimize_repairs)

    # The given plan is solved on its own too, so that the optimised order is never worse, in AC as well.
    given_net = _shallow_copy(net)
    optimized_net = _shallow_copy(net)
    given = solve(given_net, optimize=False, time_share=_GIVEN_ORDER_SHARE)
    optimized = given if given.status == INTERRUPTED else solve(optimized_net, optimize=True)
    if _merit(optimized, ac_feasible) > _merit(given, ac_feasible):
        winner = optimized_net
        figures = dict(optimized)
    else:
        winner = given_net
        # Only the search over all orders has a bound on the problem that was asked.
        figures = {**given, "status": optimized.status, "gap": optimized.gap}
        figures["notes"] = [*given.notes, "No repair order was found that beats the given plan, so that is kept."]
    figures["given_order_weighted_served_mwh"] = given.weighted_served_mwh
    figures["solve_time_s"] = time.monotonic() - started
    summary = Summary(**figures)
    store_results(net, "restoration", summary, winner.res_restoration, **_detail_tables(winner))
    return summary


def _shallow_copy(net: Net) -> Net:
    """Return a net that shares the input tables, and takes results of its own."""
    return type(net)(dict(net))


def _merit(summary: Summary, ac_feasible: bool) -> tuple[bool, float]:
    """Rank a plan: first by whether it holds in AC, if that is asked for, then by what it serves."""
    return summary.ac_ok or not ac_feasible, summary.weighted_served_mwh


def _detail_tables(net: Net) -> dict[str, pd.DataFrame]:
    """Return a net's detailed restoration results, by the last part of their names."""
    prefix = "res_restoration_"
    return {key.removeprefix(prefix): net[key] for key in result_tables(net, prefix) if key != prefix + "summary"}
