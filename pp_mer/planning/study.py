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
from pp_mer.planning.prepositioning import stage_fleet
from pp_mer.planning.sizing import size_fleet
from pp_mer.planning.validation import validate_islands
from pp_mer.tables.access import has_rows, result_tables, store_results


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

    ``n_mers`` and ``total_p_mw`` (MW) fix what sizing would choose. The other arguments are those of
    :func:`sample_outages` (wind in m/s), :func:`run_sizing` (prices per MWh, hours) and :func:`run_prepositioning`.
    """
    read_electrical(net, read_feeder(net))
    work = type(net)(dict(net))  # results go to the net only once all of them stand
    if not has_rows(work, "fragility"):
        create_fragility(work)
    with reporting(progress) as report:
        report("Sampling outages", 0.0)
        scenarios = sample_outages(work, wind_m_per_s, n_scenarios, seed, wind_sigma=wind_sigma)
        report("Finding the islands", 0.0)
        siting = read_siting(work, scenarios, candidates, depot)
        total = None if total_p_mw is None else number("total_p_mw", total_p_mw, strict=True)
        sized = size_fleet(
            work, siting, report, None if n_mers is None else [n_mers], None, voll_per_mwh, lcoe_per_mwh, outage_h
        )
        staged = stage_fleet(work, siting, report, sized.n_mers, total or sized.total_p_mw, 0.9, seed)
        del siting
        report("Weighing the risk", 0.0)
        fleets = {"none": (None, False), "fixed": (staged.mers, False), "moved": (staged.mers, True)}
        risks = {name: curtailment_risk(work, scenarios, mers, moved=moved) for name, (mers, moved) in fleets.items()}
        checked = validate_islands(work, scenarios, staged.mers, seed=seed, progress=report)
    keys = ("elc_mw", "ci_low_mw", "ci_high_mw", "var_mw", "cvar_mw")
    overview = pd.DataFrame([{"mers": name, **{key: risk[key] for key in keys}} for name, risk in risks.items()])
    loads = risks["fixed"].loads.rename_axis("element").reset_index()
    hazard = failure_probabilities(work, wind_m_per_s).reset_index(drop=True)
    summary = Summary(
        status=staged.status,
        gap=staged.gap,
        scenarios=len(scenarios),
        wind_m_per_s=hazard["wind_m_per_s"].max(),
        wind_kind=getattr(wind_m_per_s, "kind", None),
        n_mers=len(staged.mers),
        total_p_mw=total or sized.total_p_mw,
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
    store_results(work, "study", summary, overview, load=loads, island=checked.islands, hazard=hazard)
    for key in result_tables(net, ("res_study", "res_sizing", "res_prepositioning")):
        del net[key]
    net.update(work)
    return summary
