"""The public calls of investment."""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, PathLike, Progress
from pp_mer.hazard.reduction import reduce_scenarios
from pp_mer.hazard.sampling import sample_outages
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.investment.audit import Audit, Findings, audit
from pp_mer.investment.checkpoint import WorkerPool
from pp_mer.investment.decomposition import Decision, FirstStage, Ledger
from pp_mer.investment.extensive import solve_whole
from pp_mer.investment.inputs import Fault, read_faults, read_study
from pp_mer.optimization.solver import HIGHS, named_solver
from pp_mer.tables.access import has_rows, store, store_results
from pp_mer.tables.checks import option

# Whether a case may buy generators, and whether it has storage and demand response.
CASES = {"I": (False, False), "II": (True, False), "III": (False, True), "IV": (True, True)}
_DRAWN, _KEPT, _FRESH = 2000, 12, 10
_SEARCH_SHARE = 0.8  # of the time limit, if fresh scenarios are to be scored too


@dataclass
class _Run:
    """A study with its options, for one case after another."""

    net: Net
    ledger: Ledger
    faults: list[Fault]
    fresh: list[Fault]
    voll_per_mwh: float
    events: float
    budget: float
    gap: float
    notes: list[str]

    @property
    def price_per_mwh(self) -> float:
        return self.voll_per_mwh * self.events

    def stage(self, case: str, faults: list[Fault]) -> FirstStage:
        (generators, operations), table = CASES[choice("case", case, CASES)], self.ledger.workshop.study.assets.table
        most = table["most"].to_numpy(int) * np.where(table["element_type"] == "candidate_gen", generators, operations)
        response = option(self.net, "demand_response") * operations
        return FirstStage(self.ledger, faults, most, response, self.price_per_mwh, self.budget, self.gap)

    def idle_cost(self, faults: list[Fault]) -> float:
        """Return the expected cost of taking no action, which is each fault's first plan in the ledger."""
        return self.price_per_mwh * sum(f.probability * self.ledger.plans[f.broken][0].shed_mwh for f in faults)

    def audited(self, faults: list[Fault], counts: Array, response: float, report: Progress) -> list[Findings]:
        """Check each distinct fault's schedule in AC."""
        tasks = list(
            {fault.broken: Audit(fault, self.ledger.plan(fault, counts, response)) for fault in faults}.values()
        )
        found: dict[tuple[int, ...], Findings] = {}
        for position, findings in self.ledger.workshop.run(audit, Findings, tasks, [task.schedule for task in tasks]):
            found[tasks[position].fault.broken] = findings
            report("AC validation", len(found) / len(tasks))
        return [found[fault.broken] for fault in faults]

    def solve(
        self, case: str, method: str, limit_s: float, report: Progress
    ) -> tuple[Summary, pd.DataFrame, dict[str, pd.DataFrame]]:
        """Choose, score and validate one case."""
        started, stage, study = time.monotonic(), self.stage(case, self.faults), self.ledger.workshop.study
        seconds = limit_s * (_SEARCH_SHARE if self.fresh else 1.0)
        decision: Decision = (
            stage.search(seconds, report) if method == "decomposition" else solve_whole(stage, seconds, report)
        )
        search_s, counts = time.monotonic() - started, decision.counts
        fresh = [] if decision.interrupted else self.fresh
        if fresh:
            left_s = max(limit_s - search_s, limit_s - seconds)
            self.stage(case, fresh).refine(counts, math.inf, left_s, report, "Fresh scenarios")
        faults = self.faults + fresh
        findings = self.audited(faults, counts, stage.response, report)
        details = _tables(self.net, faults, len(self.faults), findings, study.baseline.feeder, study.horizon.period_h)
        rows = details["scenario"]
        rows["weighted_shed_mwh"] = [self.ledger.plan(fault, counts, stage.response).shed_mwh for fault in faults]
        seen, unseen = rows[~rows["fresh"]], rows[rows["fresh"]]
        main = (
            study.assets.table.assign(units=counts, cost=counts * stage.unit_cost)
            .drop(columns="unit_cost")
            .rename(columns={"most": "max_units"})
        )
        invested, gap = float(main["cost"].sum()), 1 - decision.bound / decision.cost if decision.cost > 0 else 0.0
        bought = {kind: group["units"].set_axis(group["element"]) for kind, group in main.groupby("element_type")}
        notes = study.notes + self.notes
        if not seen["ac_ok"].all():
            notes.append(
                f"The schedule does not hold in AC for {counted('scenario', seen['scenario'][~seen['ac_ok']])}. See ac_problem."
            )
        spread = (
            np.sqrt(
                np.cov(unseen["weighted_shed_mwh"], aweights=unseen["probability"]) * (unseen["probability"] ** 2).sum()
            )
            if len(unseen) > 1
            else None
        )
        summary = Summary(
            status="optimal" if gap <= self.gap + 1e-6 else "interrupted" if decision.interrupted else "feasible",
            gap=max(gap, 0.0),
            case=case,
            total_cost=decision.cost,
            bound=decision.bound,
            investment_cost=invested,
            shedding_cost=decision.cost - invested,
            cost_without_action=self.idle_cost(self.faults),
            generators=[int(index) for index, units in bought.get("candidate_gen", {}).items() if units],
            storage_units={int(index): int(units) for index, units in bought.get("mer_depot", {}).items()},
            demand_mwh=findings[0].demand_mwh,
            in_service_mwh=float(seen["probability"] @ seen["in_service_mwh"]),
            fresh_total_cost=invested + self.price_per_mwh * float(unseen["probability"] @ unseen["weighted_shed_mwh"])
            if fresh
            else None,
            fresh_cost_without_action=self.idle_cost(fresh) if fresh else None,
            fresh_standard_error=None if spread is None else self.price_per_mwh * float(spread),
            ac_ok=bool(seen["ac_ok"].all()),
            scenarios=len(seen),
            fresh_scenarios=len(unseen),
            periods=study.horizon.periods,
            period_h=study.horizon.period_h,
            events=self.events,
            voll_per_mwh=self.voll_per_mwh,
            search_time_s=search_s,
            notes=notes,
        )
        return summary, main, details


def _tables(
    net: Net, faults: list[Fault], seen: int, findings: list[Findings], feeder: Any, period_h: float
) -> dict[str, pd.DataFrame]:
    """Tabulate the schedules. The first ``seen`` faults are those that the choice rests on."""
    rows, periods, dispatch = [], [], []

    def labels(index: pd.Index, mask: Array) -> str:
        return str(index[mask].tolist())

    for i, (fault, found) in enumerate(zip(faults, findings)):
        key, failed = {"scenario": fault.label, "fresh": i >= seen}, np.isin(np.arange(len(net.line)), fault.broken)
        energies = {
            "in_service_before_mwh": found.before_mwh,
            "in_service_mwh": found.served_mwh,
            "shed_mwh": max(found.demand_mwh - found.served_mwh, 0.0),
        }
        verdict = {"ac_ok": not found.steps_failed, "ac_problem": found.problem or None}
        rows.append(
            key
            | {"probability": fault.probability, "failed_lines": labels(net.line.index, failed)}
            | energies
            | verdict
        )
        normal, ends = feeder.branches.closed[: len(failed)] & ~failed, feeder.branches.ends[: len(failed)]
        for t, (live, fed, closed) in enumerate(zip(found.live, found.fed, found.closed)):
            states = {
                "dead_buses": labels(feeder.bus, ~live),
                "microgrid_buses": labels(feeder.bus, live & ~fed),
                "closed_ties": labels(net.line.index, closed & ~normal),
            }
            states["opened_lines"] = labels(net.line.index, normal & ~closed & live[ends].any(axis=1))
            periods.append(key | {"period": t, "start_h": t * period_h, "served_mw": found.served_mw[t]} | states)
        dispatch += [
            (*key.values(), int(depot), feeder.bus[int(node)], t * period_h, mwh)
            for depot, node, t, mwh in found.dispatch
        ]
    columns = ["scenario", "fresh", "depot", "bus", "connected_h", "energy_mwh"]
    return {
        "scenario": pd.DataFrame(rows),
        "period": pd.DataFrame(periods),
        "dispatch": pd.DataFrame(dispatch, columns=columns),
    }


def _prepare(
    net: Net,
    scenarios: Scenarios | None,
    *,
    budget: float | None = None,
    voll_per_mwh: float = 10_000.0,
    events: float | None = None,
    periods: int | None = None,
    period_h: float | None = None,
    states: int | None = None,
    fresh_scenarios: Scenarios | int | None = None,
    gap: float = 0.02,
    solver: str = HIGHS,
    n_jobs: int | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
) -> _Run:
    prices, seed = (
        (number("voll_per_mwh", voll_per_mwh, strict=True), option(net, "events", events)),
        whole("seed", seed, low=0),
    )
    limit, notes = math.inf if budget is None else number("budget", budget), []
    if solver != HIGHS:
        named_solver(solver)
    if scenarios is None and not has_rows(net, "fault"):
        scenarios = reduce_scenarios(net, sample_outages(net, n=_DRAWN, seed=seed), _KEPT, seed=seed)
        notes.append(
            f"The faults are {len(scenarios)} that stand for {_DRAWN:,} drawn at {option(net, 'wind_m_per_s'):g} m/s."
        )
    study, faults = read_study(net, scenarios, periods, period_h, None if states is None else whole("states", states))
    if fresh_scenarios is None:
        fresh_scenarios = _FRESH * has_rows(net, "fragility")
    if not isinstance(fresh_scenarios, Scenarios) and whole("fresh_scenarios", fresh_scenarios, low=0):
        notes.append(f"The fresh scenarios are {fresh_scenarios} new draws at {option(net, 'wind_m_per_s'):g} m/s.")
        fresh_scenarios = sample_outages(net, n=fresh_scenarios, seed=seed + 1_000_003)
    fresh = read_faults(net, study.baseline.feeder, fresh_scenarios) if isinstance(fresh_scenarios, Scenarios) else []
    return _Run(
        net,
        Ledger(WorkerPool(study, solver, n_jobs, checkpoint)),
        faults,
        fresh,
        *prices,
        limit,
        number("gap", gap, high=1.0),
        notes,
    )


def run_investment(
    net: Net,
    scenarios: Scenarios | None = None,
    *,
    case: str = "IV",
    budget: float | None = None,
    voll_per_mwh: float = 10_000.0,
    events: float | None = None,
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

    Fills ``net.res_investment`` (a row per candidate and depot), ``_scenario``, ``_period`` and ``_dispatch``.

    Parameters
    ----------
    scenarios
        The faults, each lasting the whole horizon. By default ``net.fault``, or else 12 that stand for a sample at
        the net's wind speed.
    case : {"I", "II", "III", "IV"}
        Switching alone; with generators; with storage and demand response; with all.
    budget, voll_per_mwh, events
        The most to spend, the value of lost load per weighted MWh, and the number of storms expected (by default
        the net's option, 1 unless set).
    periods, period_h, states
        The horizon in periods of so many hours, by default the net's. Fewer periods or states than in
        ``net.operating_state`` merge neighbours and keep the energy.
    fresh_scenarios : Scenarios or int
        Faults on which the choice is scored, and which it never sees. By default 10 new draws, if the net has fragility.
    gap, time_limit_s
        The search ends at this relative gap, after so many seconds, or on Ctrl-C. AC validation follows it.
    method : {"decomposition", "whole"}
        ``"whole"`` solves all faults in one model, which suits small cases only.
    n_jobs, checkpoint
        joblib's workers (all by default; a Dask cluster under ``joblib.parallel_config(backend="dask")``), and a folder
        for finished scenarios. The same call with the same folder resumes from them.
    solver, seed, progress
        See :func:`run_restoration` and :func:`sample_outages`.

    Returns
    -------
    Summary
        ``generators`` and ``storage_units`` by index; ``total_cost`` with its ``bound`` and ``gap``; ``in_service_mwh``;
        ``fresh_total_cost`` with its standard error; and ``ac_ok``.
    """
    limit, method = number("time_limit_s", time_limit_s), choice("method", method, ("decomposition", "whole"))
    options: dict[str, Any] = {
        "budget": budget,
        "voll_per_mwh": voll_per_mwh,
        "events": events,
        "gap": gap,
        "seed": seed,
    }
    options |= {"periods": periods, "period_h": period_h, "states": states, "fresh_scenarios": fresh_scenarios}
    run = _prepare(net, scenarios, solver=solver, n_jobs=n_jobs, checkpoint=checkpoint, **options)
    with reporting(progress) as report:
        summary, main, details = run.solve(case, method, limit, report)
    store_results(net, "investment", summary, main, **details)
    return summary


def _in_case(report: Progress, case: str, stage: str, done: float) -> None:
    report(f"Case {case}: {stage}", done)


def compare_investment(
    net: Net,
    scenarios: Scenarios | None = None,
    *,
    time_limit_s: float = 900.0,
    progress: bool | Progress = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve the cases I to IV, each within ``time_limit_s`` seconds, and return a row of figures for each.

    Takes the arguments of :func:`run_investment` but ``case`` and ``method``. A richer case starts from the plans of
    the poorer ones, so it never costs more. The net gets the results of case IV, and in
    ``net.res_investment_comparison`` the MWh in service by fault scenario and case.
    """
    run, limit = _prepare(net, scenarios, **options), number("time_limit_s", time_limit_s)
    solved: dict[str, tuple[Summary, pd.DataFrame, dict[str, pd.DataFrame]]] = {}
    with reporting(progress) as report:
        for case in CASES:
            interrupted = any(summary.status == "interrupted" for summary, *_ in solved.values())
            solved[case] = run.solve(
                case,
                "decomposition",
                limit * (not interrupted),
                partial(_in_case, report, case),
            )
    energy = solved["IV"][2]["scenario"].query("not fresh")[["scenario", "probability", "in_service_before_mwh"]]
    energy = energy.assign(
        **{f"case_{case}_mwh": details["scenario"]["in_service_mwh"] for case, (*_, details) in solved.items()}
    )
    store_results(net, "investment", *solved["IV"][:2], **solved["IV"][2])
    store(net, {"res_investment_comparison": energy})
    return pd.DataFrame([dict(summary) for summary, *_ in solved.values()]).drop(columns="notes").set_index("case")
