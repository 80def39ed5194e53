"""The public calls of restoration: build, solve, and both at once."""

from dataclasses import dataclass, field
from typing import Any

from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import HIGHS, named_solver
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.phases.verdict import PhaseModel
from pp_mer.restoration.replan.past import read_past, replan_horizon
from pp_mer.restoration.search import ModelOptions, SearchOptions, find_restoration, pose_incident, solve_incident
from pp_mer.restoration.summary import store_restoration
from pp_mer.restoration.views import add_labelled_views
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.solve.goal import UNSERVED_GAP, Goal

TIME_LIMIT_S = 600.0  # the default


@dataclass(frozen=True)
class _ModelOrigin:
    """What a model was built from."""

    frame: Frame = field(repr=False)
    incident: Incident = field(repr=False)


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
    options = ModelOptions(
        periods, period_h, use_mers, optimize_repairs, pickup, max_switch_operations, isolation, ties
    )
    incident = pose_incident(net, options)
    frame = build(incident.problem)
    frame.model.pp_mer = _ModelOrigin(frame, incident)
    add_labelled_views(frame, incident.case.feeder)
    return frame.model


def _search_options(
    unserved_gap: float | None, gap: float | None, ac_feasible: bool, solver: str, phase_model: PhaseModel | None = None
) -> SearchOptions:
    if gap is not None:
        gap = number("gap", gap, high=1.0)
    if unserved_gap is not None:
        unserved_gap = number("unserved_gap", unserved_gap, high=1.0)
    elif gap is None:
        unserved_gap = UNSERVED_GAP
    if solver != HIGHS:
        named_solver(solver)  # a missing solver fails before any work is done
    return SearchOptions(Goal(gap, unserved_gap), ac_feasible, solver, phase_model)


def solve_restoration_model(
    net: Net,
    model: Any,
    *,
    ac_feasible: bool = True,
    time_limit_s: float = TIME_LIMIT_S,
    unserved_gap: float | None = None,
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
        True seeks the best plan that holds in an AC power flow. False seeks the best of the linear model, which has no
        losses, and still gives its AC verdict.
    time_limit_s : float
        The seconds for the whole call. Then, or on Ctrl-C, the best plan so far comes back. The first call after
        installation also compiles code, which does not count.
    unserved_gap : float, optional
        The search also ends once no plan can serve more than this share, from 0 to 1, of the weighted energy that
        this one leaves unserved. The default is 0.05, unless only ``gap`` is given.
    gap : float, optional
        The same as a share of all the weighted energy served, most of which the damage may never have touched. If both
        are given, both must be reached.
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
    if not isinstance(origin, _ModelOrigin) or not origin.incident.case.feeder.bus.equals(net.bus.index):
        raise InputError("The model was not built from this net. Pass the result of build_restoration_model(net).")
    limit_s = number("time_limit_s", time_limit_s)
    options = _search_options(unserved_gap, gap, ac_feasible, solver)
    with reporting(progress) as report:
        clock = Clock(limit_s, report)
        with clock.interruptible():
            found = solve_incident(net, origin.incident, None, options, clock, origin.frame)
            return store_restoration(net, found, clock)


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
    replan_from_h: float | None = None,
    time_limit_s: float = TIME_LIMIT_S,
    unserved_gap: float | None = None,
    gap: float | None = None,
    solver: str = HIGHS,
    isolation: str | None = None,
    ties: str | None = None,
    progress: bool | Progress = False,
    phase_model: PhaseModel | None = None,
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
    replan_from_h : float, optional
        Keep the net's last plan up to the first period that starts at or after this hour, and plan the rest for
        ``net.damage`` as it now stands. All times still count from the start of the last plan, whose horizon is the
        default. MERs go on from their places with the energy that they have left, and crews finish the jobs begun.
        The search starts from the rest of the last plan.
    isolation : {"line", "zone"}, optional
        Whether a failed line is cut clear at both ends, or drops all up to the nearest switches.
        By default the net's option; see :func:`set_options`.
    ties : {"auto", "switches", "lines", "all", "none"}, optional
        What the plan may close: open switches, out-of-service lines, both, or nothing. By default the net's option.
    ac_feasible : bool
        True seeks the best plan that holds in an AC power flow. False seeks the best of the linear model, which has no
        losses, and still gives its AC verdict.
    time_limit_s : float
        The seconds for the whole call. Then, or on Ctrl-C, the best plan so far comes back. The first call after
        installation also compiles code, which does not count.
    unserved_gap : float, optional
        The search also ends once no plan can serve more than this share, from 0 to 1, of the weighted energy that
        this one leaves unserved. The default is 0.05, unless only ``gap`` is given.
    gap : float, optional
        The same as a share of all the weighted energy served, most of which the damage may never have touched. If both
        are given, both must be reached.
    solver : str
        ``"highs"``, or the name of another Pyomo solver.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share of the time limit that is used.
    phase_model : function, optional
        The per-phase power flow that the plan must also pass. :func:`restore_by_phase` supplies it; call that instead.

    Returns
    -------
    Summary
        - ``status``: ``"optimal"`` (proven to be within the gaps asked for), ``"feasible"`` or ``"interrupted"``.
        - ``weighted_energy_not_served_bound_mwh``: no plan leaves less. ``unserved_gap`` is the plan's distance from
          that as a share of its own weighted energy not served, and ``gap`` as a share of what could be served.
        - ``ac_ok``: whether every period holds in AC. ``ac_cost``: the share of the linear model's weighted energy
          served that is given up for that; 0 if that model was not needed.
        - ``served_mwh`` and ``energy_not_served_mwh``, and each with ``weighted_`` before it.
        - ``time_to_recover_h``: hours until all demand is served for good; None if that is beyond the horizon.
        - ``phi_percent_per_h``, ``lambda_percent``, ``epsilon_h``, ``pi_percent_per_h``: the ΦΛΕΠ metrics. They say how
          fast and how far service falls, how long it stays down, and how fast it returns.
        - ``switch_operations``, ``mer_trips``, ``periods``, ``period_h``, ``solve_time_s`` and ``notes``.
        - ``replanned_from_h``, after a replan: the hour up to which the last plan was kept.
        - ``given_order_weighted_served_mwh``, if ``optimize_repairs`` is True and the crews could keep the given
          repair times: what those would serve.

    Raises
    ------
    InputError
        If an argument or a table is not valid. The net is left as it was.
    SolverError
        If the solver is missing, or not even doing nothing keeps the net's limits.
    """
    limit_s = number("time_limit_s", time_limit_s)
    options = _search_options(unserved_gap, gap, ac_feasible, solver, phase_model)
    past = None
    if replan_from_h is not None:
        horizon = replan_horizon(net, periods, period_h)
        past = read_past(net, replan_from_h, horizon)
        periods = horizon.periods
        period_h = horizon.period_h
    model_options = ModelOptions(
        periods, period_h, use_mers, optimize_repairs, pickup, max_switch_operations, isolation, ties, past
    )
    with reporting(progress) as report:
        clock = Clock(limit_s, report)
        with clock.interruptible():
            found = find_restoration(net, model_options, options, clock)
            return store_restoration(net, found, clock, past, ties)
