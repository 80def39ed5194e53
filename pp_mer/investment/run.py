"""The public calls of investment, and their arguments."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pp_mer.common.arguments import choice, number, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike, Progress
from pp_mer.hazard.reduction import reduce_scenarios
from pp_mer.hazard.sampling import sample_outages
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.investment.archive import Archive
from pp_mer.investment.cases import CASES, METHODS, CaseSolver
from pp_mer.investment.checkpoint import WorkerPool
from pp_mer.investment.first_stage import Terms
from pp_mer.investment.inputs import read_faults, read_study
from pp_mer.investment.results import CaseResults
from pp_mer.investment.second_stage import load_compiled_code
from pp_mer.optimization.solver import HIGHS, named_solver
from pp_mer.tables.access import has_rows, store, store_results
from pp_mer.tables.checks import option

# Where the user gives no faults. Draws are cheap, but each fault that is kept or fresh is a model to solve.
_DRAWN_FAULTS = 2000
_KEPT_FAULTS = 12
_FRESH_FAULTS = 10
_FRESH_SEED_OFFSET = 1_000_003  # so that the fresh faults are not the first draws over again
LIFE_YEARS = 20.0  # an assumption, for where the user gives none


def run_investment(
    net: Net,
    scenarios: Scenarios | None = None,
    *,
    case: str = "IV",
    budget: float | None = None,
    voll_per_mwh: float = 10_000.0,
    events: float | None = None,
    life_years: float = LIFE_YEARS,
    periods: int | None = None,
    period_h: float | None = None,
    states: int | None = None,
    fresh_scenarios: Scenarios | int | None = None,
    gap: float = 0.02,
    time_limit_s: float = 900.0,
    method: str = "decomposition",
    solver: str = HIGHS,
    n_jobs: int | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    progress: bool | Progress = False,
) -> Summary:
    """Choose backup generators and mobile storage for the least investment plus expected cost of lost load.

    This is the two-stage model of Home-Ortiz et al. It fills ``net.res_investment`` (a row per candidate and depot),
    ``net.res_investment_scenario``, ``net.res_investment_period`` and ``net.res_investment_dispatch``.

    Parameters
    ----------
    net : pandapowerNet
        With rows in ``net.candidate_gen`` or ``net.mer_depot``. All money is in the currency of their costs.
    scenarios : Scenarios, optional
        The faults, each lasting the whole horizon. By default ``net.fault``, or else 12 that stand for 2,000 drawn
        at the net's wind speed.
    case : {"I", "II", "III", "IV"}
        Switching alone; with generators; with storage and demand response; with all.
    budget : float, optional
        The most to spend on assets. By default there is no limit.
    voll_per_mwh : float
        The value of lost load, in money per weighted MWh.
    events : float, optional
        The number of such storms expected over the assets' life. By default the net's option, which is 1 unless set.
    life_years : float
        That life, in years. It turns the benefit into one a year, and changes no choice.
    periods : int, optional
        The number of periods, by default the net's. It must divide that of ``net.operating_state``, whose
        neighbouring periods then merge and keep their energy.
    period_h : float, optional
        The length of a period in hours. By default the net's, times the number of periods that merge.
    states : int, optional
        The most states of demand and sun in a period. By default all of ``net.operating_state``.
    fresh_scenarios : Scenarios or int, optional
        Faults on which the choice is scored, and which it never sees; or how many to draw. By default 10 draws if
        the net has fragility curves, else none.
    gap : float
        The search ends once the bound is within this share of the total cost, from 0 to 1.
    time_limit_s : float
        The search also ends after so many seconds, or on Ctrl-C. With fresh scenarios, they get a fifth of the time.
        On top come case I, for the benefit, with up to half as much again, and AC validation.
    method : {"decomposition", "whole"}
        ``"whole"`` solves all faults in one model, which suits small cases only.
    solver : str
        ``"highs"``, or the name of another solver that Pyomo finds.
    n_jobs : int, optional
        The number of joblib's workers, by default all. Under ``joblib.parallel_config(backend="dask")`` they are
        those of a Dask cluster.
    checkpoint : path, optional
        A folder for finished scenarios. The same call with the same folder resumes from them.
    seed : int
        For the faults that are drawn.
    progress : bool or callable
        True shows a progress bar. A function is called with the stage's name and the share of it that is done.

    Returns
    -------
    Summary
        ``status``
            ``"optimal"`` if ``gap`` is proven, else ``"feasible"`` or ``"interrupted"``.
        ``generators``, ``storage_units``
            The indices of the candidates to buy, and the number of units by depot.
        ``total_cost``, ``investment_cost``, ``shedding_cost``, ``cost_without_action``
            The expected cost, its two parts, and what buying nothing and moving no switch would cost.
        ``bound``, ``gap``
            No choice costs less than ``bound``, which lies the share ``gap`` below ``total_cost``.
        ``purchase_settled``, ``most_saved_by_another_purchase``
            Whether the bounds rule out that another purchase is cheaper, and else by how much it could be.
        ``cost_with_switching_alone``, ``annual_benefit``, ``annual_benefit_at_least``, ``payback_years``
            The expected cost of case I; the cost of lost load that the choice saves against it in a year; the part of
            that which no better switching could save too; and the investment over the benefit, or None.
        ``fresh_annual_benefit``, ``fresh_annual_benefit_standard_error``, ``fresh_payback_years``
            The same on the fresh faults; None without them.
        ``demand_mwh``, ``in_service_mwh``
            The demand over the horizon, and the expected part of it that is served; both unweighted.
        ``fresh_total_cost``, ``fresh_standard_error``, ``fresh_cost_without_action``
            The costs on the fresh faults; None without them.
        ``ac_ok``
            Whether the schedules of ``scenarios`` hold in an AC power flow, in every period and state.
        ``case``, ``scenarios``, ``fresh_scenarios``, ``periods``, ``period_h``, ``events``, ``life_years``, ``voll_per_mwh``
            What was solved.
        ``search_time_s``, ``notes``
            How long the search took, and what was assumed.

    Raises
    ------
    InputError
        If there is nothing to buy, or a table or an argument is wrong.
    SolverError
        If the solver is missing, or workers keep dying.
    """
    time_limit_s = number("time_limit_s", time_limit_s)
    method = choice("method", method, tuple(METHODS))
    run = _prepare(
        net,
        scenarios,
        budget=budget,
        voll_per_mwh=voll_per_mwh,
        events=events,
        life_years=life_years,
        periods=periods,
        period_h=period_h,
        states=states,
        fresh_scenarios=fresh_scenarios,
        gap=gap,
        solver=solver,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        seed=seed,
    )
    with reporting(progress) as report:
        results = run.solve_case(case, method, time_limit_s, report)
    store_results(net, "investment", results.summary, results.assets, **results.details)
    return results.summary


def compare_investment(
    net: Net,
    scenarios: Scenarios | None = None,
    *,
    time_limit_s: float = 900.0,
    progress: bool | Progress = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve the cases I to IV of :func:`run_investment`, and set them side by side.

    A richer case starts from the schedules of the poorer ones, so it never costs more. The net gets the results of
    case IV, and in ``net.res_investment_comparison`` the MWh in service by fault scenario and case.

    Parameters
    ----------
    net : pandapowerNet
        With rows in ``net.candidate_gen`` or ``net.mer_depot``.
    scenarios : Scenarios, optional
        The faults, with the default of :func:`run_investment`.
    time_limit_s : float
        Seconds for each case. After Ctrl-C, the remaining cases make do with the schedules found so far.
    progress : bool or callable
        True shows a progress bar. A function is called with the stage's name and the share of it that is done.
    **options
        The other keywords of :func:`run_investment`, except ``case`` and ``method``.

    Returns
    -------
    pandas.DataFrame
        A row for each case, and a column for each figure of :func:`run_investment`'s summary but ``notes``.
    """
    run = _prepare(net, scenarios, **options)
    time_limit_s = number("time_limit_s", time_limit_s)
    by_case: dict[str, CaseResults] = {}
    with reporting(progress) as report:
        for case in CASES:
            report_case = partial(_report_in_case, report, case)
            by_case[case] = run.solve_case(case, "decomposition", time_limit_s, report_case)
            if by_case[case].summary.status == "interrupted":
                time_limit_s = 0.0

    richest = by_case["IV"]
    energy = richest.details["scenario"].query("not fresh")[["scenario", "probability", "in_service_before_mwh"]]
    for case, results in by_case.items():
        energy = energy.assign(**{f"case_{case}_mwh": results.details["scenario"]["in_service_mwh"]})
    store_results(net, "investment", richest.summary, richest.assets, **richest.details)
    store(net, {"res_investment_comparison": energy})
    summaries = pd.DataFrame([dict(results.summary) for results in by_case.values()])
    return summaries.drop(columns="notes").set_index("case")


def _report_in_case(report: Progress, case: str, stage: str, done: float) -> None:
    report(f"Case {case}: {stage}", done)


def _prepare(
    net: Net,
    scenarios: Scenarios | None,
    *,
    budget: float | None = None,
    voll_per_mwh: float = 10_000.0,
    events: float | None = None,
    life_years: float = LIFE_YEARS,
    periods: int | None = None,
    period_h: float | None = None,
    states: int | None = None,
    fresh_scenarios: Scenarios | int | None = None,
    gap: float = 0.02,
    solver: str = HIGHS,
    n_jobs: int | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
) -> CaseSolver:
    """Check the arguments, draw the faults that the user did not give, and read the study."""
    terms = Terms(
        voll_per_mwh=number("voll_per_mwh", voll_per_mwh, strict=True),
        events=option(net, "events", events),
        life_years=number("life_years", life_years, strict=True),
        budget=math.inf if budget is None else number("budget", budget),
        gap=number("gap", gap, high=1.0),
    )
    seed = whole("seed", seed, low=0)
    if states is not None:
        states = whole("states", states)
    if solver != HIGHS:
        named_solver(solver)  # raises here if it is missing, not later in a worker

    notes = []
    if scenarios is None and not has_rows(net, "fault"):
        drawn = sample_outages(net, n=_DRAWN_FAULTS, seed=seed)
        scenarios = reduce_scenarios(net, drawn, _KEPT_FAULTS, seed=seed)
        notes.append(f"The faults are {len(scenarios)} that stand for {_DRAWN_FAULTS:,} drawn at {_wind(net)}.")
        notes += drawn.notes[1:]  # the first would name the wind again
    study, faults = read_study(net, scenarios, periods, period_h, states)

    if fresh_scenarios is None:
        fresh_scenarios = _FRESH_FAULTS if has_rows(net, "fragility") else 0
    if not isinstance(fresh_scenarios, Scenarios) and whole("fresh_scenarios", fresh_scenarios, low=0):
        notes.append(f"The fresh scenarios are {fresh_scenarios} new draws at {_wind(net)}.")
        fresh_scenarios = sample_outages(net, n=fresh_scenarios, seed=seed + _FRESH_SEED_OFFSET)
    fresh_faults = []
    if isinstance(fresh_scenarios, Scenarios):
        fresh_faults = read_faults(net, study.case.feeder, fresh_scenarios)

    load_compiled_code(study, faults[0])
    study = replace(study, notes=study.notes + notes)
    archive = Archive(WorkerPool(study, solver, n_jobs, checkpoint))
    return CaseSolver(net, archive, faults, fresh_faults, terms)


def _wind(net: Net) -> str:
    return f"{option(net, 'wind_m_per_s'):g} m/s"
