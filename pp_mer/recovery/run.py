"""``run_recovery``: many storms, with and without the fleet."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.sources import read_mers
from pp_mer.common.arguments import within_limit
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.common.units import power
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.sampling import sample_outages
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.recovery import results
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.case import FLOOD_H, RecoveryCase, choose_crews, crews_in_turn, fleet_notes
from pp_mer.recovery.details import look_closer
from pp_mer.recovery.outcome import FIGURES, StormTally
from pp_mer.recovery.storms import draw_storms
from pp_mer.recovery.variant import Variant
from pp_mer.tables.access import completed, store_results
from pp_mer.tables.checks import table

logger = logging.getLogger(__name__)

DEFAULT_STORMS = 1000
_STORMS_FOR_OPTIONS = 200  # each is compared with itself, so a few hundred rank the additions
_FIRST_MER_MW = 0.5  # the generator that is tried where there is no fleet yet


def _with_one_more(fleet: pd.DataFrame, net: Net, feeder: Feeder) -> tuple[pd.DataFrame, str]:
    """Add a twin of the largest MER, or else a first generator. Return the table, and words for the addition."""
    if fleet.empty:
        crews, _ = choose_crews(net, feeder)
        first = pd.DataFrame({"bus": [feeder.bus[crews[0].depot]], "max_p_mw": _FIRST_MER_MW})
        return completed("mer", first), f"A first MER ({power(_FIRST_MER_MW)} generator)"
    twin = fleet.loc[[fleet["max_p_mw"].idxmax()]].set_axis([fleet.index.max() + 1])
    noun = {"storage": "battery", "ev": "EV fleet"}.get(twin["type"].iloc[0], "generator")
    return pd.concat([fleet, twin]), f"One more MER ({power(twin['max_p_mw'].iloc[0])} {noun})"


def _headline(case: RecoveryCase, bare: StormTally, helped: StormTally, outages: ResolvedScenarios) -> dict[str, float]:
    chance = outages.probability
    figures = {}
    for name in FIGURES:
        figures[name] = results.mean(helped.figure(name), chance)
        if name != "last_repair_h":
            figures[results.without_mers(name)] = results.mean(bare.figure(name), chance)
    saved = bare.figure("customer_hours") - helped.figure("customer_hours")
    figures["customer_hours_saved"] = results.mean(saved, chance)
    figures["customer_hours_saved_error"] = results.error(saved, outages)
    figures["customers"] = float(case.customers.sum())
    return figures


def _typical(bare: StormTally, chance: Array) -> int:
    """Return the storm whose customer-hours without MERs lie nearest to the mean."""
    customer_hours = bare.figure("customer_hours")
    return int(np.abs(customer_hours - results.mean(customer_hours, chance)).argmin())


def run_recovery(
    net: Net,
    scenarios: Scenarios | None = None,
    repair_h: Any = None,
    *,
    flood_h: float = FLOOD_H,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Play each storm to its last repair, with and without the fleet. Fills ``net.res_recovery`` and its details.

    The crews of ``net.crew`` repair the most weighted load per hour of work first. The MERs of ``net.mer`` drive to
    where they serve most until the grid is back. After each event, the delivered model switches and dispatches anew.
    These are good rules, not proven optima.

    Parameters
    ----------
    net : pandapowerNet
        With its crews, MERs, stations, roads and critical loads, and ``net.load["customers"]``. With no crew, one is
        taken to wait at the substation. Without that column, each load is one customer.
    scenarios : Scenarios, optional
        The storms' damage. By default 1,000, drawn at the net's wind speed and in its flood.
    repair_h : float, pair, distribution, Series or dict, optional
        The hours that one crew works on one damage: a number; the mean and standard deviation of a lognormal time;
        a frozen distribution of ``scipy.stats``; or a Series by line. A dict gives any of these by kind: ``"line"``,
        or ``"overhead"`` and ``"cable"``; ``"trafo"``; ``"ext_grid"``. What is left out takes
        those of ``net.repair_time``, or else assumed times. Each break of a line counts.
    flood_h : float
        The hours until the net's flood has gone, if it has one. The default is an assumption.
    seed : int
        Of the repair times, and of the default scenarios.
    n_jobs : int, optional
        The number of workers, or -1 for all. By default all, unless the run is short. The result does not depend on it.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        Means over the storms, with the fleet. Each has a twin without it, such as
        ``energy_not_served_without_mers_mwh`` and ``customer_hours_without_mers``.

        - ``energy_not_served_mwh`` of all load, ``critical_not_served_mwh``, and each with ``weighted_`` before it.
        - ``customer_hours`` without power, and ``minutes_per_customer``.
        - ``time_to_50_percent_h`` and ``time_to_90_percent_h``: until that share of the customers who were cut off
          has power for good. ``time_to_recover_h``: until all load has.
        - ``beyond_limits_h``: the hours in which no shedding keeps the limits.

        With no twin: ``last_repair_h``; ``customer_hours_saved`` with ``customer_hours_saved_error`` (95 %);
        ``ac_ok`` and ``ac_problems`` of the ``ac_states`` that pandapower checked; ``storms``, ``crews``, ``mers``,
        ``customers``, ``typical_storm`` and ``notes``.

    Raises
    ------
    InputError
        If an argument or a table is not valid. The net is left as it was.
    """
    feeder = read_feeder(net)
    if scenarios is None:
        scenarios = sample_outages(net, n=DEFAULT_STORMS, seed=seed)
    outages = resolve(net, feeder, scenarios)
    breaks, _, chance = outages
    storms, repair_notes = draw_storms(net, feeder, outages, repair_h, seed)
    own = table(net, "mer")
    within_limit("MERs", len(own))
    mers, one_more_mer = _with_one_more(own, net, feeder)
    case, notes = prepare(net, feeder, breaks, read_mers(feeder, mers), flood_h=flood_h)

    crews = tuple(case.crews)
    fleet = tuple(range(len(own)))
    some = _STORMS_FOR_OPTIONS if outages.is_sample else None
    options = {
        "One more crew": Variant((*crews, crews_in_turn(crews, len(crews) + 1)[-1]), fleet, some),
        one_more_mer: Variant(crews, (*fleet, len(fleet)), some),
    }
    variants = [Variant(crews, ()), Variant(crews, fleet), *options.values()]
    logger.info("Playing %d storms with %d crews and %d MERs", len(storms), len(crews), len(fleet))
    with reporting(progress) as report:
        bare, helped, *added = play_storms(case, storms, chance, variants, detailed=True, n_jobs=n_jobs, report=report)
        report("Checking states in AC", 1.0)
        typical = _typical(bare, chance)
        verdict, events = look_closer(net, case, storms, variants[1], helped, typical)

    summary = Summary(
        **_headline(case, bare, helped, outages),
        **verdict,
        rules=case.rules.name,
        storms=len(storms),
        crews=len(crews),
        mers=len(fleet),
        typical_storm=typical,
        notes=[*scenarios.notes, *repair_notes, *notes, *fleet_notes(net, case, own)],
    )
    store_results(
        net,
        "recovery",
        summary,
        results.figure_table(bare, helped, outages),
        storm=results.storm_table(bare, helped, storms, chance),
        curve=results.curve_table(case, bare, helped, outages),
        facility=results.facility_table(net, case, bare, helped, outages),
        bus=results.bus_table(case, bare, helped),
        mer=results.mer_table(net, case, fleet, helped, outages),
        option=results.option_table(helped, dict(zip(options, added)), outages),
        event=events,
    )
    return summary
