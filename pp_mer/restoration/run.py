"""The public calls of restoration: build, solve, and both at once."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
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
from pp_mer.scheduling.solve.tidying import polish
from pp_mer.scheduling.solve.verification import verify
from pp_mer.tables.access import names, result_tables, store_results, values
from pp_mer.tables.checks import table


@dataclass(frozen=True)
class _Origin:
    """What a model was built from."""

    frame: Frame = field(repr=False)
    case: Case = field(repr=False)
    given_h: Array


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

    The arguments are those of :func:`run_restoration`, ``period_h`` in hours.
    These parts take the net's own index labels, and hold 0 or 1
    unless they say otherwise:

    - ``model.line_closed[line, period]``
    - ``model.mer_connected[mer, bus, period]``, for the stations that take the MER
    - ``model.served_mw[bus, period]``, in MW
    - ``model.weighted_served_mwh``, over the horizon

    All other names in the model are private. Pass it to :func:`solve_restoration_model`.
    """
    options = periods, period_h, use_mers, optimize_repairs, pickup, max_switch_operations, isolation, ties
    model = _build(net, *options)
    add_labelled_views(model.pp_mer.frame, model.pp_mer.case.baseline.feeder)
    return model


def _build(
    net: Net,
    periods: int | None,
    period_h: float | None,
    use_mers: bool,
    optimize: bool | None,
    pickup: str,
    cap: int | None,
    isolation: str | None,
    ties: str | None,
) -> Any:
    cap = None if cap is None else whole("max_switch_operations", cap, low=0)
    settings = Settings(pickup=choice("pickup", pickup, ("partial", "whole")), max_switch_operations=cap)
    given_h = table(net, "damage")["repaired_h"].fillna(np.inf).to_numpy()
    schedule = wants_crews(net) if optimize is None else optimize
    case = read_case(net, read_horizon(net, periods, period_h), settings, use_mers, schedule, isolation, ties)
    frame = build(case.problem)
    frame.model.pp_mer = _Origin(frame, case, given_h)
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

    The arguments and the summary are those of :func:`run_restoration`; ``time_limit_s`` is in seconds.
    """
    origin = getattr(model, "pp_mer", None)
    if not isinstance(origin, _Origin) or not origin.case.baseline.feeder.bus.equals(net.bus.index):
        raise InputError("The model was not built from this net. Pass the result of build_restoration_model(net).")
    limit, gap = number("time_limit_s", time_limit_s), None if gap is None else number("gap", gap, high=1.0)
    if solver != HIGHS:
        named_solver(solver)
    case, problem, started = origin.case, origin.case.problem, time.monotonic()
    with reporting(progress) as report:
        engine = Solver(matrix := Matrix(model), solver, limit, report, started=started)
        search = ScheduleSearch(origin.frame, engine, gap)
        with engine.interruptible():
            search.run(origin.given_h, reserve=0.2 if ac_feasible else 0.05)
            proven = search.done
            polish(search)
            linear, bound, proven = search.best.value, search.bound, proven or search.done
            checked, x = verify(search, case.baseline, ac_feasible)
        main, details = tables(net, case, checked)
        details["action"] = action_list(net, case, checked.plan, details)
    matrix.assign(x)
    failing, notes = main.index[~main["ac_ok"]], case.notes + search.notes
    if len(failing):
        notes.append(
            f"The plan does not hold in AC in {counted('period', failing)}. First: {main['ac_problem'][failing[0]]}."
        )
    last = details["switch"].groupby("switch", sort=False)["closed"].last()
    if len(moved := last.index[last != values(net.switch, "closed", True)]):
        notes.insert(
            0,
            f"The plan ends with these switches out of their normal state: {listing(names(net, 'switch', moved), 20)}.",
        )
    scale = max(abs(bound), 1e-6 * float(problem.worth.sum()), 1e-12)
    summary = Summary(
        status="optimal" if proven else "interrupted" if engine.interrupted else "feasible",
        gap=max(bound - linear, 0.0) / scale,
        ac_ok=not len(failing),
        ac_cost=max(linear - float(matrix.gain @ x) - matrix.offset, 0.0) / scale,
        **resilience(problem, main),
        switch_operations=details["action"]["action"].isin(["open", "close"]).sum(),
        mer_trips=len(details["trip"]),
        periods=problem.horizon.periods,
        period_h=problem.horizon.period_h,
        solve_time_s=time.monotonic() - started,
        notes=notes,
    )
    store_results(net, "restoration", summary, main, **details)
    return summary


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
    periods, period_h
        The horizon, in periods of so many hours. By default the net's options: 12 of 1 h unless set.
    use_mers : bool
        False plans without the fleet in ``net.mer``.
    ac_feasible : bool
        True tightens the linear model until every period holds in an AC power flow. False returns the linear plan,
        still with its AC verdict.
    optimize_repairs : bool
        True lets the crews in ``net.crew`` repair each line that has a ``repair_h``, in the best order. By default
        this happens if some line has ``repair_h`` but no ``repaired_h``.
    pickup : {"partial", "whole"}
        Whether a load can be served in part.
    max_switch_operations : int
        A cap over the whole horizon.
    time_limit_s, gap : float
        The search ends after so many seconds, at this relative gap, or on Ctrl-C, with the best plan so far.
        Finishing that plan and checking it in AC can take a little longer. The default gap is 0.1 %, or 2 % where
        switches times periods exceed 400.
    solver : str
        ``"highs"``, or the name of another Pyomo solver.
    isolation, ties, progress
        See :func:`set_options` and :func:`run_sizing`.

    Returns
    -------
    Summary
        ``status`` (``"optimal"``, ``"feasible"`` or ``"interrupted"``) and ``gap`` of the linear model; ``ac_ok``;
        ``ac_cost``, the share of the objective given up to hold in AC; energies in MWh; and the ΦΛΕΠ metrics.
    """
    started, limit = time.monotonic(), number("time_limit_s", time_limit_s)

    def plan(target: Net, optimize: bool | None, share: float) -> Summary:
        model = _build(target, periods, period_h, use_mers, optimize, pickup, max_switch_operations, isolation, ties)
        left = max(limit - (time.monotonic() - started), 0.0) * share
        options: dict[str, Any] = {"ac_feasible": ac_feasible, "gap": gap, "solver": solver, "progress": progress}
        return solve_restoration_model(target, model, time_limit_s=left, **options)

    if not optimize_repairs or not given_plan_is_workable(net):
        return plan(net, optimize_repairs, 1.0)
    # The given plan is solved on its own too, so that the optimised order is never worse, in AC as well.
    given_net, free_net = type(net)(dict(net)), type(net)(dict(net))
    given = plan(given_net, False, 0.3)
    free = given if given.status == "interrupted" else plan(free_net, True, 1.0)
    better = (free.ac_ok or not ac_feasible, free.weighted_served_mwh) > (
        given.ac_ok or not ac_feasible,
        given.weighted_served_mwh,
    )
    winner, figures = (
        (free_net, dict(free)) if better else (given_net, {**given, "status": free.status, "gap": free.gap})
    )
    figures["given_order_weighted_served_mwh"] = given.weighted_served_mwh
    figures["solve_time_s"] = time.monotonic() - started
    if not better:
        figures["notes"] = [*given.notes, "No repair order was found that beats the given plan, so that is kept."]
    prefix = "res_restoration_"
    details = {
        key.removeprefix(prefix): winner[key] for key in result_tables(winner, prefix) if key != prefix + "summary"
    }
    store_results(net, "restoration", summary := Summary(**figures), winner.res_restoration, **details)
    return summary
