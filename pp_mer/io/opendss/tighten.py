"""Planning a restoration again with tighter limits, until it holds on every phase."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.sources import DEFAULT_HOURS
from pp_mer.common.arguments import number
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import SolverError
from pp_mer.feeder.injections import REACTIVE_SHARE
from pp_mer.feeder.phases import KEPT_OPEN
from pp_mer.io.opendss import limits
from pp_mer.io.opendss.compare import solved_copy
from pp_mer.io.opendss.limits import Violation
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.periods import model_of, source_ratings
from pp_mer.io.opendss.replay import LOADING_COLUMNS, S_COLUMNS
from pp_mer.io.opendss.validate import RUN, check_phases
from pp_mer.optimization.gap import FEASIBLE, INTERRUPTED, OPTIMAL, relative_gap
from pp_mer.restoration.run import run_restoration
from pp_mer.restoration.snapshot import restoration_snapshot
from pp_mer.tables.access import has_rows, result_tables, store_results, stored_summary, values

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 8
_TIME_SHARE = 0.3  # of the time that is left, for one round
# The next plan sheds other loads, so a limit is tightened by more than the miss: by a share of the way to the limit,
# and for a bus or branch by a share of the miss too. Both grow with the square of the haste, which is the round's
# number, or more if the time allows few further rounds. A plan that sheds a little much beats one that fails.
_MARGIN = 0.015
_OVERSHOOT = 0.04
_LEAST_KEPT = 0.4  # of the way to the limit, whatever the haste
_AMPLE_ROUNDS = 5
_NOTABLE_MVAR_PER_MW = 0.5  # with less, reactive power adds about a tenth to a phase's load at most
_BUSY_PERCENT = 70.0  # a MER's phase this loaded tells how far the MER could go in that microgrid
# By cause: the column of the limit, its default, and whether tightening raises it (1) or lowers it (-1).
_NETWORK_LIMITS = {
    limits.UNDERVOLTAGE: ("min_vm_pu", 0.9, 1),
    limits.OVERVOLTAGE: ("max_vm_pu", 1.1, -1),
    limits.OVERLOAD: ("max_loading_percent", 100.0, -1),
}
_LEAST_MW = 1e-6  # a rating must stay above 0
_PLAN_TABLES = "res_restoration"
_TIGHTENED_TABLES = ("bus", "line", "trafo", "trafo3w", "switch", "mer", "gen", "sgen", "storage")


def _copy(net: Net, **tables: Any) -> Net:
    """Return a net that shares the tables of ``net``, but for these."""
    return type(net)({**net, **tables})


def _with_plan(net: Net, planned: Net) -> Net:
    """Return the user's net with another net's plan."""
    own = {key: value for key, value in net.items() if key not in result_tables(net, _PLAN_TABLES)}
    return type(net)(own | {key: planned[key] for key in result_tables(planned, _PLAN_TABLES)})


def _rows_of(frame: pd.DataFrame, period: int) -> pd.DataFrame:
    return frame[frame["period"] == period]


def _violations(checked: Net) -> list[tuple[int, Violation]]:
    rows = checked[f"res_{RUN}_violation"].itertuples(index=False)
    return [(period, Violation(*cells)) for period, *cells in rows]


class _Limits:
    """The limits that the balanced model is given in place of the user's."""

    def __init__(self, net: Net) -> None:
        self.tables = {table: net[table].copy() for table in _TIGHTENED_TABLES if table in net}
        self._intact = solved_copy(net)
        self._haste = 0.0
        self._changed = False

    def _move(self, table: str, label: int, column: str, value: float, default: float, sign: int) -> None:
        """Raise a limit to ``value`` if ``sign`` is 1, or lower it if -1, but never loosen it."""
        frame = self.tables[table]
        current = values(frame.loc[[label]], column, default)[0]
        if sign * (value - current) > 1e-6:
            frame.loc[label, column] = value
            self._changed = True

    @property
    def _keep(self) -> float:
        return max(1 - _MARGIN * self._haste**2, _LEAST_KEPT)

    def _share(self, violation: Violation) -> float:
        """Return how much of the way from the intact feeder to this plan the phase can go."""
        way = (violation.limit - violation.intact) / (violation.value - violation.intact)
        return way * self._keep

    def _network(self, violation: Violation, balanced: Net) -> None:
        """Let the balanced value go only that share of its own way. The limit then never cuts into normal operation."""
        table = violation.element_type
        label = violation.element
        result, unloaded = ("vm_pu", 1.0) if table == "bus" else ("loading_percent", 0.0)
        planned = balanced[f"res_{table}"].at[label, result]
        normal = np.nan if self._intact is None else self._intact[f"res_{table}"].at[label, result]
        normal = unloaded if np.isnan(normal) else normal
        share = self._share(violation)
        share = max(share - _OVERSHOOT * self._haste**2 * (1 - share), _LEAST_KEPT * share)
        target = normal + share * (planned - normal)
        column, default, sign = _NETWORK_LIMITS[violation.cause]
        if sign * (target - planned) > 0:  # else the balanced net is better off than normal, and has no handle on this
            self._move(table, label, column, target, default, sign)

    def _derate(self, mer: int, column: str, p_mw: float) -> None:
        """Lower a MER's ``max_p_mw`` or ``max_charge_mw``. What defaults to a multiple of its rating must not follow."""
        fleet = self.tables["mer"]
        defaults = {"max_q_mvar": REACTIVE_SHARE}
        if fleet.at[mer, "type"] != "generator":
            defaults |= {"max_e_mwh": DEFAULT_HOURS, "max_charge_mw": 1.0}
        for key, multiple in defaults.items():
            fleet.loc[mer, key] = values(fleet.loc[[mer]], key, multiple * fleet.at[mer, "max_p_mw"])[0]
        self._move("mer", mer, column, max(p_mw, _LEAST_MW), np.inf, sign=-1)

    def _derate_reactive(self, mer: int, q_mvar: float) -> None:
        """Narrow a MER's reactive range to ±``q_mvar``."""
        row = self.tables["mer"].loc[[mer]]
        max_q_mvar = values(row, "max_q_mvar", REACTIVE_SHARE * row["max_p_mw"].iloc[0])[0]
        self._move("mer", mer, "min_q_mvar", -q_mvar, -max_q_mvar, sign=1)
        self._move("mer", mer, "max_q_mvar", q_mvar, max_q_mvar, sign=-1)

    def _derate_microgrid(self, checked: Net, outputs: pd.DataFrame, by_phase: pd.DataFrame) -> bool:
        """Let a microgrid's MERs give what their busiest phase allows them together, each by its rating.

        Derating one alone would shift its load to the others, and leave the unbalance that they share as it is.
        Tell whether any of them must now give less than it did.
        """
        mers = by_phase["element"][by_phase["element_type"] == "mer"].tolist()
        sn_mva = np.array([source_ratings(checked, "mer", mer)[1] for mer in mers])
        busiest_mva = by_phase.loc[by_phase["element_type"] == "mer", S_COLUMNS].sum().max()
        output_mw = outputs["p_mw"]["mer"][mers]
        total_mw = output_mw.sum() * sn_mva.sum() / 3 / busiest_mva * self._keep
        if total_mw <= 0:
            return False
        allowed_mw = total_mw * sn_mva / sn_mva.sum()
        for mer, p_mw in zip(mers, allowed_mw):
            self._derate(mer, "max_p_mw", p_mw)
        return bool((allowed_mw < output_mw).any())

    def _source(self, violation: Violation, checked: Net, period: int) -> None:
        table = violation.element_type
        label = violation.element
        outputs = _rows_of(checked.res_restoration_source, period).set_index(["element_type", "element"])
        p_mw, q_mvar = outputs.loc[(table, label), ["p_mw", "q_mvar"]]
        if table != "mer":
            self._move(table, label, "sn_mva", np.hypot(p_mw, q_mvar) * self._share(violation), np.inf, sign=-1)
            return
        if violation.cause == limits.SOURCE_PHASE:
            if abs(q_mvar) > _NOTABLE_MVAR_PER_MW * abs(p_mw):
                self._derate_reactive(label, abs(q_mvar) * self._share(violation))
            by_phase = _rows_of(checked[f"res_{RUN}_source"], period)
            slack_bus = by_phase.set_index(["element_type", "element"]).at[(table, label), "slack_bus"]
            if self._derate_microgrid(checked, outputs, by_phase[by_phase["slack_bus"] == slack_bus]):
                return
        self._derate(label, "max_p_mw" if p_mw >= 0 else "max_charge_mw", abs(p_mw) * self._share(violation))

    def _derate_busy_microgrids(self, checked: Net, period: int) -> None:
        """Forestall the next failure: load that is shed in one place is picked up by MERs that still hold."""
        outputs = _rows_of(checked.res_restoration_source, period).set_index(["element_type", "element"])
        for _, by_phase in _rows_of(checked[f"res_{RUN}_source"], period).groupby("slack_bus"):
            mers = by_phase[by_phase["element_type"] == "mer"]
            if mers[LOADING_COLUMNS].max().max() > _BUSY_PERCENT:
                self._derate_microgrid(checked, outputs, by_phase)

    def derate_fleet(self, net: Net) -> None:
        """Leave every MER room for unbalance, since no round is left to find out which one needs it."""
        if has_rows(net, "mer"):
            for mer, max_p_mw in net.mer["max_p_mw"].items():
                self._derate(mer, "max_p_mw", max_p_mw * self._keep)
                self._derate_reactive(mer, REACTIVE_SHARE * max_p_mw * self._keep)

    def _keep_narrow_ties_open(self, balanced: Net) -> None:
        """Bar the ties with fewer than three phases that the period closes."""
        switches = self.tables["switch"]
        closed = ~switches["closed"] & balanced.switch["closed"] & (switches["phases"] != "abc")
        for label, switch in switches[closed].iterrows():
            table = {"b": "switch", "l": "line", "t": "trafo", "t3": "trafo3w"}[switch["et"]]
            self._move(table, label if table == "switch" else switch["element"], KEPT_OPEN, 1.0, 0.0, sign=1)

    def tighten(self, checked: Net, haste: float) -> bool:
        """Move each limit by as much as its worst phase misses. Tell whether any could be moved."""
        self._haste = haste
        self._changed = False
        violations = _violations(checked)
        for period in sorted({period for period, _ in violations}):
            balanced = solved_copy(restoration_snapshot(checked, period))
            if balanced is None:
                continue
            broken = [violation for when, violation in violations if when == period]
            if any(violation.cause == limits.DEAD_PHASE for violation in broken):
                self._keep_narrow_ties_open(balanced)
                continue  # all else in this period follows from that
            for violation in broken:
                if violation.cause in _NETWORK_LIMITS:
                    self._network(violation, balanced)
                elif violation.cause != limits.NO_SOLUTION:
                    self._source(violation, checked, period)
            self._derate_busy_microgrids(checked, period)
        return self._changed


def _worst_excess(checked: Net) -> float:
    return max((violation.excess for _, violation in _violations(checked)), default=0.0)


def _plans(
    net: Net, model: Model, run: Callable[..., Any], limit_s: float, rounds: int, options: dict[str, Any]
) -> tuple[list[Net], list[Any]]:
    """Plan, check and tighten. Return the user's net with each round's plan and verdict, and what ``run`` returned."""
    deadline = time.monotonic() + limit_s
    tightened = None
    plans: list[Net] = []
    outcomes = []
    for _ in range(rounds):
        trial = _copy(net, **(tightened.tables if tightened else {}))
        started = time.monotonic()
        search_s = max(deadline - started, 0.0) * (_TIME_SHARE if rounds > 1 else 1.0)
        try:
            outcomes.append(run(trial, time_limit_s=search_s, **options))
        except SolverError:
            if not plans:
                raise
            break  # the tighter limits leave no plan
        plans.append(_with_plan(net, trial))
        verdict = check_phases(plans[-1], model)
        logger.info("Plan %d %s phase by phase", len(plans), "holds" if verdict.ok else "fails")
        interrupted = stored_summary(trial, "restoration").status == INTERRUPTED
        now = time.monotonic()
        overhead_s = max(now - started - search_s, 0.0)  # the next round needs as much beside its search
        if verdict.ok or interrupted or len(plans) == rounds or now + overhead_s > deadline:
            break
        tightened = tightened or _Limits(net)
        rounds_left = (deadline - now) / (now - started)
        if not tightened.tighten(plans[-1], haste=max(len(plans), _AMPLE_ROUNDS - rounds_left)):
            break
        if rounds_left < 2:
            tightened.derate_fleet(net)
    return plans, outcomes


def _summary(plans: list[Net], kept: Net, seconds: float) -> Summary:
    """Add the verdict to the kept plan's figures, and take back what is only true of the tightened problem."""
    first = stored_summary(plans[0], "restoration")
    figures = dict(stored_summary(kept, "restoration"))
    verdict = stored_summary(kept, RUN)
    kept_share = figures["weighted_served_mwh"] / first.weighted_served_mwh if first.weighted_served_mwh else 1.0
    cost = max(1 - kept_share, 0.0)
    notes = figures.pop("notes")
    if kept is not plans[0]:
        # Only the first plan has a bound on the user's problem.
        figures["gap"] = 1 - (1 - first.gap) * (1 - cost)
        bound_mwh = first.weighted_energy_not_served_bound_mwh
        figures["weighted_energy_not_served_bound_mwh"] = bound_mwh
        figures["unserved_gap"] = relative_gap(bound_mwh, figures["weighted_energy_not_served_mwh"])
        if figures["status"] == OPTIMAL:
            figures["status"] = FEASIBLE
        problems = plans[0][f"res_{RUN}"]["problem"].dropna()
        notes.append(
            f"The first plan failed phase by phase ({problems.iloc[0].split('; ')[0]}). Limits were tightened, "
            f"which gives up {100 * cost:.2g} % of the weighted energy served."
        )
    figures |= {"solve_time_s": seconds, "phases_ok": verdict.ok, "phase_cost": cost, "phase_rounds": len(plans)}
    return Summary(**figures, notes=notes + verdict.notes)


def restore_by_phase(
    net: Net,
    run: Callable[..., Any] = run_restoration,
    *,
    time_limit_s: float = 600.0,
    script: PathLike | None = None,
    **options: Any,
) -> Any:
    """Plan a restoration, check it with :func:`validate_phases`, and where a phase fails, tighten and plan again.

    Parameters
    ----------
    net : pandapowerNet
        A net from :func:`net_from_opendss`, with its damage. Its own limits and fleet stay as they are. It gets the
        tables of the first plan that holds or, if none does, of the one that misses least.
    run : function
        :func:`run_restoration`, or :func:`compare_restoration`.
    time_limit_s : float
        The seconds for all rounds together. Each gets 30 % of what is left.
    script : str or Path, optional
        The feeder's master file, if it has moved since the import.
    **options
        Those of ``run``. With ``ac_feasible=False``, the plan is checked but not tightened.

    Returns
    -------
    Summary
        That of :func:`run_restoration`, with ``phases_ok``; ``phase_rounds``, the number of plans made; and
        ``phase_cost``, the share of the first plan's weighted energy that was given up. A tightened plan is never
        ``"optimal"``, and its ``gap`` includes that share. For :func:`compare_restoration`, its table.
    """
    started = time.monotonic()
    limit_s = number("time_limit_s", time_limit_s)
    rounds = _MOST_ROUNDS if options.get("ac_feasible", True) else 1
    plans, outcomes = _plans(net, model_of(net, script), run, limit_s, rounds, options)
    # A plan that fails even balanced is no correction.
    ranks = [(not stored_summary(plan, "restoration").ac_ok, _worst_excess(plan)) for plan in plans]
    best = ranks.index(min(ranks))
    kept = plans[best]
    summary = _summary(plans, kept, time.monotonic() - started)
    prefix = f"{_PLAN_TABLES}_"
    details = {key.removeprefix(prefix): kept[key] for key in result_tables(kept, prefix) if key != f"{prefix}summary"}
    store_results(net, "restoration", summary, kept.res_restoration, **details)
    return summary if isinstance(outcomes[best], Summary) else outcomes[best]
