"""``validate_phases``."""

from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.violation import Violation
from pp_mer.common.arguments import counted
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike
from pp_mer.io.opendss.limits import PhaseLimits
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.origin import is_from_opendss
from pp_mer.io.opendss.periods import DssPeriod, model_of, plan_periods, source_ratings
from pp_mer.io.opendss.replay import LOADING_COLUMNS, S_COLUMNS, VM_COLUMNS, PhaseFlow, replay
from pp_mer.restoration.phases.verdict import RUN, MerPhases, PhaseVerdict
from pp_mer.restoration.plan import RestorationPlan
from pp_mer.restoration.stored import stored_plan
from pp_mer.tables.access import has_rows, stored_summary

_MOST_NAMED = 3  # failing periods in a report


def _with_loading(net: Net, sources: pd.DataFrame) -> pd.DataFrame:
    """Add each phase's load as a share of its part of the source's MVA."""
    sn_mva = [source_ratings(net, *identity)[1] for identity in zip(sources["element_type"], sources["element"])]
    phase_mva = np.array(sn_mva) / net.bus["phases"][sources["bus"]].map(len).to_numpy(float)
    loading = 100 * sources[S_COLUMNS].to_numpy(float) / phase_mva[:, None]
    return sources.assign(**dict(zip(LOADING_COLUMNS, loading.T)))


def _largest(frame: pd.DataFrame, columns: list[str]) -> float:
    return float(frame[columns].astype(float).max().max())


def _period_row(period: DssPeriod, flow: PhaseFlow, sources: pd.DataFrame, broken: list[Violation]) -> dict[str, Any]:
    worst_by_cause: dict[str, Violation] = {}
    for violation in broken:
        worst_by_cause.setdefault(violation.cause, violation)
    problem = "; ".join(map(str, worst_by_cause.values()))
    return {
        "period": period.number,
        "start_h": period.start_h,
        "ok": not broken,
        "problem": problem or None,
        "min_vm_pu": flow.bus[VM_COLUMNS].min().min(),
        "max_vm_pu": _largest(flow.bus, VM_COLUMNS),
        **{f"min_{column}": flow.bus[column].min() for column in VM_COLUMNS},
        "max_unbalance_percent": flow.bus["unbalance_percent"].max(),
        "max_loading_percent": _largest(flow.branch, LOADING_COLUMNS),
        "max_source_loading_percent": _largest(sources, LOADING_COLUMNS),
    }


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack one table for each period."""
    numbered = [frame.assign(period=number)[["period", *frame.columns]] for number, frame in enumerate(frames)]
    return pd.concat([frame for frame in numbered if len(frame)] or numbered[:1], ignore_index=True)


def _figure(value: float) -> float | None:
    return None if np.isnan(value) else value


def _summary(by_period: pd.DataFrame, eased: int) -> Summary:
    failing = by_period.index[~by_period["ok"]]
    notes = []
    if len(failing):
        cause = by_period["problem"][failing[0]]
        notes.append(f"The plan does not hold phase by phase in {counted('period', failing)}. First: {cause}.")
    if eased:
        notes.append(
            f"The intact feeder already breaks {eased} limits of single phases, or all but reaches them. "
            "These are eased to what it does."
        )
    largest = ("max_vm_pu", "max_unbalance_percent", "max_loading_percent", "max_source_loading_percent")
    return Summary(
        ok=failing.empty,
        first_failed_period=failing[0] if len(failing) else None,
        min_vm_pu=_figure(by_period["min_vm_pu"].min()),
        **{key: _figure(by_period[key].max()) for key in largest},
        notes=notes,
    )


def _violation_table(broken: list[Violation], limits: PhaseLimits) -> pd.DataFrame:
    frame = pd.DataFrame(broken, columns=list(Violation._fields))
    shown = frame[["cause", "element_type", "element", "phase", "value", "limit"]]
    return shown.assign(intact=[limits.intact_value(violation) for violation in broken])


def _mer_phases(net: Net, sources: pd.DataFrame) -> list[MerPhases]:
    mers = sources[sources["element_type"] == "mer"]
    return [
        MerPhases(mer, slack_bus, s_mva, source_ratings(net, "mer", mer)[1])
        for mer, slack_bus, s_mva in zip(mers["element"], mers["slack_bus"], mers[S_COLUMNS].to_numpy(float))
    ]


def check_phases(net: Net, model: Model, plan: RestorationPlan) -> PhaseVerdict:
    """Replay a plan on the model that its net came from, and hold each phase to the net's limits."""
    flows = replay(net, model, plan_periods(net, model, plan))
    _, intact = next(flows)
    limits = PhaseLimits(net, intact)
    rows = []
    violations = []
    frames: dict[str, list[pd.DataFrame]] = {"bus": [], "branch": [], "source": [], "violation": []}
    for period, flow in flows:
        assert period is not None
        broken = limits.violations(flow)
        sources = _with_loading(net, flow.source)
        rows.append(_period_row(period, flow, sources, broken))
        violations.append(broken)
        frames["bus"].append(flow.bus)
        frames["branch"].append(flow.branch)
        frames["source"].append(sources)
        frames["violation"].append(_violation_table(broken, limits))
    by_period = pd.DataFrame(rows)
    return PhaseVerdict(
        violations=violations,
        mers=[_mer_phases(net, sources) for sources in frames["source"]],
        intact_value=limits.intact_value,
        summary=_summary(by_period, limits.eased),
        by_period=by_period,
        details={name: _stacked(each) for name, each in frames.items()},
    )


def validate_phases(net: Net, *, script: PathLike | None = None) -> Summary:
    """Replay each period of the net's restoration plan in OpenDSS, on the original model, and check every phase.

    Each phase must keep its bus's voltage limits and its branch's rating, and each phase of a MER a third of the
    MER's apparent power. A limit that the intact feeder breaks is eased to a little beyond what it does.

    The call fills ``net.res_restoration_phase``, with a row for each period, and its details:
    ``net.res_restoration_phase_bus`` (pu), ``_branch`` (kA, percent), ``_source`` (MW, Mvar, MVA) and ``_violation``.

    Parameters
    ----------
    net : pandapowerNet
        A net from :func:`net_from_opendss`, with the results of :func:`run_restoration`. It may have been saved and
        opened again.
    script : str or Path, optional
        The feeder's master file, if it has moved since the import.

    Returns
    -------
    Summary
        ``ok``; ``first_failed_period``, or None; over all periods and phases ``min_vm_pu``, ``max_vm_pu``,
        ``max_unbalance_percent``, ``max_loading_percent`` and ``max_source_loading_percent``; and ``notes``.

    Raises
    ------
    InputError
        If the net has no plan, does not come from OpenDSS, or has buses or branches that the script lacks; or if the
        script is gone or has changed.
    """
    stored_summary(net, "restoration")  # a missing plan fails before the script runs
    verdict = check_phases(net, model_of(net, script), stored_plan(net))
    verdict.store(net)
    return verdict.summary


def phase_sentences(net: Net) -> list[str]:
    """Put the stored check into sentences for a report. There are none for a net that does not come from OpenDSS."""
    if not has_rows(net, f"res_{RUN}"):
        return ["The plan has not been checked phase by phase: call validate_phases."] if is_from_opendss(net) else []
    summary = stored_summary(net, RUN)
    problems = net[f"res_{RUN}"]["problem"].dropna()
    if summary.ok:
        verdict = ["Phase by phase, in OpenDSS, every period holds."]
    else:
        verdict = [f"Phase by phase, in OpenDSS, the plan FAILS in {counted('period', problems.index)}."]
        verdict += [
            f"Period {period}: {text}." for period, text in problems.drop_duplicates().head(_MOST_NAMED).items()
        ]
    if summary.min_vm_pu is not None:
        verdict.append(
            f"The phases' voltages stay between {summary.min_vm_pu:.3f} and {summary.max_vm_pu:.3f} pu, "
            f"and their unbalance reaches {summary.max_unbalance_percent or 0:.1f} %."
        )
    if summary.max_source_loading_percent is not None:
        verdict.append(f"The busiest phase of a MER or local unit is at {summary.max_source_loading_percent:.0f} %.")
    return verdict
