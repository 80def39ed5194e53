"""The whole planning study: from a net and a wind to a fleet, its sites and its AC verdict."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.feeder.electrical import read_electrical
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.fragility import create_fragility
from pp_mer.hazard.sampling import failure_probabilities, sample_outages
from pp_mer.planning.curtailment import curtailment_risk
from pp_mer.planning.economics import ValueOfLostLoad
from pp_mer.planning.placement import read_siting
from pp_mer.planning.prepositioning import PUBLISHED_ELC_WEIGHT, stage_fleet
from pp_mer.planning.sizing import size_fleet
from pp_mer.planning.validation import validate_islands
from pp_mer.tables.access import has_rows, result_tables, store_results


def _risk_table(risks: dict[str, Summary]) -> pd.DataFrame:
    """Tabulate the ELC, its interval and its tail for each use of the MERs."""
    rows = []
    for use, risk in risks.items():
        figures = {key: risk[key] for key in ("elc_mw", "ci_low_mw", "ci_high_mw", "var_mw", "cvar_mw")}
        rows.append({"mers": use, **figures})
    return pd.DataFrame(rows)


def run_study(
    net: Net,
    wind_m_per_s: Any = None,
    *,
    n_scenarios: int = 10_000,
    seed: int = 0,
    wind_sigma: float = 0.0,
    n_mers: int | None = None,
    total_p_mw: float | None = None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = 72.0,
    progress: bool | Progress = False,
) -> Summary:
    """Sample outages, size the fleet, stage it, and validate it in AC.

    Fills the tables of :func:`run_sizing` and :func:`run_prepositioning`, and ``net.res_study`` (the ELC, its interval
    and its tail in weighted MW, without MERs, with them in place, and moved), ``_load``, ``_island`` and ``_hazard``.
    A net with no fragility gets the default curve on its overhead lines.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    wind_m_per_s : float, Series by line, or Wind
        The peak wind in m/s: one speed for all, or one per element. The default is the net's option.
    n_scenarios : int
        The number of outage scenarios to draw.
    seed : int
        The same seed gives the same study.
    wind_sigma : float
        The forecast's uncertainty, as the standard deviation of the wind's logarithm; see :func:`sample_outages`.
    n_mers : int, optional
        The number of units. By default sizing chooses it.
    total_p_mw : float, optional
        Their ratings together, in MW. By default sizing chooses it.
    candidates : iterable of int, optional
        The buses at which MERs may wait; see :func:`place_mers`.
    depot : int, optional
        The bus that they come from; by default the substation.
    voll_per_mwh : float, {hours: value} or function of hours
        The value of lost load per MWh.
    lcoe_per_mwh : float
        The cost of MER energy per MWh; see :func:`levelized_cost`.
    outage_h : float
        The hours that the outage lasts.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        The fleet: ``mers`` (``{bus: p_mw}``), ``n_mers``, ``total_p_mw``, and whether it is ``worthwhile``.
        The ELC in weighted MW: ``elc_without_mers_mw``, ``elc_mw``, ``moved_elc_mw``, ``published_elc_mw`` and
        ``ac_elc_mw``. The AC verdict: ``ac_ok_probability``, ``ac_scenarios`` and ``ac_causes``. ``status`` and
        ``gap`` as in :func:`run_prepositioning`; the wind and prices that were used; and ``notes``.
    """
    read_electrical(net, read_feeder(net))  # a net that the AC check would reject fails now, not after the search
    work = type(net)(dict(net))  # results go to the net only once all of them stand
    if not has_rows(work, "fragility"):
        create_fragility(work)
    with reporting(progress) as report:
        report("Sampling outages", 0.0)
        scenarios = sample_outages(work, wind_m_per_s, n_scenarios, seed, wind_sigma=wind_sigma)
        report("Finding the islands", 0.0)
        siting = read_siting(work, scenarios, candidates, depot)
        if total_p_mw is not None:
            total_p_mw = number("total_p_mw", total_p_mw, strict=True)
        # All sizes are tried even where one is given, so that the cost curve shows where it lies.
        numbers = None if n_mers is None else [n_mers]
        sized = size_fleet(work, siting, report, numbers, None, voll_per_mwh, lcoe_per_mwh, outage_h)
        total_p_mw = total_p_mw or sized.total_p_mw
        staged = stage_fleet(work, siting, report, sized.n_mers, total_p_mw, PUBLISHED_ELC_WEIGHT, seed)
        del siting  # frees the island table before the AC check needs the memory
        report("Weighing the risk", 0.0)
        risks = {
            "none": curtailment_risk(work, scenarios),
            "fixed": curtailment_risk(work, scenarios, staged.mers),
            "moved": curtailment_risk(work, scenarios, staged.mers, moved=True),
        }
        checked = validate_islands(work, scenarios, staged.mers, seed=seed, progress=report)
    loads = risks["fixed"].loads.rename_axis("element").reset_index()
    hazard = failure_probabilities(work, wind_m_per_s).reset_index(drop=True)
    summary = Summary(
        status=staged.status,
        gap=staged.gap,
        scenarios=len(scenarios),
        wind_m_per_s=hazard["wind_m_per_s"].max(),
        wind_kind=getattr(wind_m_per_s, "kind", None),
        n_mers=len(staged.mers),
        total_p_mw=total_p_mw,
        mers=staged.mers,
        worthwhile=sized.worthwhile,
        elc_without_mers_mw=risks["none"].elc_mw,
        elc_mw=risks["fixed"].elc_mw,
        moved_elc_mw=risks["moved"].elc_mw,
        published_elc_mw=staged.published_elc_mw,
        ac_elc_mw=checked.ac_elc_mw,
        ac_ok_probability=checked.ok_probability,
        ac_scenarios=checked.scenarios_checked,
        ac_causes=checked.causes,
        voll_per_mwh=voll_per_mwh if isinstance(voll_per_mwh, int | float) else None,
        lcoe_per_mwh=lcoe_per_mwh,
        outage_h=outage_h,
        notes=list(dict.fromkeys([*sized.notes, *staged.notes, *checked.notes])),
    )
    store_results(work, "study", summary, _risk_table(risks), load=loads, island=checked.islands, hazard=hazard)
    for key in result_tables(net, ("res_study", "res_sizing", "res_prepositioning")):
        del net[key]
    net.update(work)
    return summary
