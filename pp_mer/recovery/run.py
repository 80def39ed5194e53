"""``run_recovery``: many storms, with and without the fleet."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.rules import read_rules
from pp_mer.case.sources import read_mers
from pp_mer.common.arguments import number, within_limit
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.common.units import power
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios
from pp_mer.recovery import forecast, observed, results
from pp_mer.recovery.batch import PreparedCase, play_storms, prepare
from pp_mer.recovery.case import FLOOD_H, RecoveryCase, choose_crews, crews_in_turn, fleet_notes, waiting_crews
from pp_mer.recovery.details import look_closer
from pp_mer.recovery.inputs import StormSet, read_storms, storms_for_additions
from pp_mer.recovery.outcome import FIGURES, StormTally
from pp_mer.recovery.variant import Variant
from pp_mer.tables.access import completed, store_results
from pp_mer.tables.checks import table

logger = logging.getLogger(__name__)

_FIRST_MERS_MW = (0.5, 1.0, 2.0)  # the generators that are tried where there is no fleet yet


def _first_mer_mw(net: Net, feeder: Feeder) -> float:
    """Choose the smallest generator that picks up any critical load's bus, cold, in one step; else the largest."""
    rules = read_rules(net)
    if rules.is_automated:  # it can serve part of a load
        return _FIRST_MERS_MW[0]
    cold_mw = rules.cold_load_factor * feeder.node_demand[0][feeder.critical.node].max()
    needed_mw = cold_mw / (rules.generator_step_percent / 100)
    return next((rated_mw for rated_mw in _FIRST_MERS_MW if rated_mw > needed_mw), _FIRST_MERS_MW[-1])


def _with_one_more(fleet: pd.DataFrame, net: Net, feeder: Feeder) -> tuple[pd.DataFrame, str]:
    """Add a twin of the largest MER, or else a first generator. Return the table, and words for the addition."""
    if fleet.empty:
        crews, _ = choose_crews(net, feeder)
        rated_mw = _first_mer_mw(net, feeder)
        first = pd.DataFrame({"bus": [feeder.bus[crews[0].depot]], "max_p_mw": rated_mw})
        return completed("mer", first), f"A first MER ({power(rated_mw)} generator)"
    twin = fleet.loc[[fleet["max_p_mw"].idxmax()]].set_axis([fleet.index.max() + 1])
    noun = {"storage": "battery", "ev": "EV fleet"}.get(twin["type"].iloc[0], "generator")
    return pd.concat([fleet, twin]), f"One more MER ({power(twin['max_p_mw'].iloc[0])} {noun})"


def _additions(own: Variant, one_more_mer: str) -> dict[str, Variant]:
    """Return the variants with one more crew and one more MER, under their words."""
    return {
        "One more crew": own._replace(crews=tuple(crews_in_turn(own.crews, len(own.crews) + 1))),
        one_more_mer: own._replace(mers=(*own.mers, len(own.mers))),
    }


def _search_crews(
    net: Net, case: PreparedCase, given: StormSet, own: Variant, n_jobs: int | None, report: Progress
) -> forecast.CrewSearch:
    """Prepare the search for the number of crews. Each number is made as the argument ``crews`` would make it."""
    chance = given.outages.probability

    def play(count: int) -> StormTally:
        variant = own._replace(crews=tuple(waiting_crews(net, case, count)))

        def report_trial(_: str, done: float) -> None:
            report(f"Trying {count:,} crews", done)

        return play_storms(case, given.storms, chance, [variant], detailed=True, n_jobs=n_jobs, report=report_trial)[0]

    return forecast.CrewSearch(play, given.storms, chance)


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
    wind_m_per_s: Any = None,
    damage: bool = False,
    crews: int | None = None,
    restore_within_h: float | None = None,
) -> Summary:
    """Play each storm to its last repair, with and without the fleet. Fills ``net.res_recovery`` and its details.

    Under field rules, crews patrol, and the dispatcher's quick rule then orders every switching, island and repair, as
    :func:`run_switching_order` does with no search. :func:`storm_net` gives any storm's order. Under ideal rules the
    whole net is switched and dispatched anew after each event, at once. Both are good rules, not proven optima.

    Parameters
    ----------
    net : pandapowerNet
        With its crews, MERs, stations, roads and critical loads, and ``net.load["customers"]``. With no crew, one for
        each 20 km of overhead or fragile line waits at the substations; under ideal rules, one in all. Without that
        column, each load is one customer. If it has an ``observed_outage``, the storms are set beside that.
    scenarios : Scenarios, optional
        The storms' damage. By default 1,000 are drawn from the net's climate, or else at its wind speed, and in its
        flood. Under field rules they are fewer if they are large.
    repair_h : float, pair, distribution, Series or dict, optional
        The hours that one crew works on one damage: a number; the mean and standard deviation of a lognormal time;
        a frozen distribution of ``scipy.stats``; or a Series by line. A dict gives any of these by kind: ``"line"``,
        or ``"overhead"`` and ``"cable"``; ``"trafo"``; ``"ext_grid"``. What is left out takes
        those of ``net.repair_time``, or else assumed times. Each break of a line counts.
    flood_h : float
        The hours until the net's flood has gone, if it has one. The default is an assumption.
    seed : int
        Of the repair times, of the generators that fail to start, and of the default scenarios.
    n_jobs : int, optional
        The number of workers, or -1 for all, which is the default. The result does not depend on it.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.
    wind_m_per_s : float, Series by line, or Wind, optional
        The wind of the default scenarios, in m/s; by default the net's. With ``restore_within_h``, MERs keep out of it.
    damage : bool
        True plays the one storm of ``net.damage``, with its own times. Those that it lacks are drawn many times.
    crews : int, optional
        So many crews: the first of ``net.crew``, and then twins of them in turn. With no rows, at the substations.
    restore_within_h : float, optional
        Find how many crews bring 90 % of the customers back in this time, and where the MERs should wait.

    Returns
    -------
    Summary
        Means over the storms, with the fleet. Each has a twin without it, such as
        ``energy_not_served_without_mers_mwh`` and ``customer_hours_without_mers``. ``net.res_recovery`` has their
        errors and ranges.

        - ``energy_not_served_mwh`` of all load, ``critical_not_served_mwh``, and each with ``weighted_`` before it.
        - ``customer_hours`` and ``customer_minutes`` without power, and ``customers_interrupted`` for over 5 minutes.
        - ``saifi``, and ``saidi_minutes`` or ``minutes_per_customer``: those over all customers, for one storm.
        - ``time_to_50_percent_h`` and ``time_to_90_percent_h``: until that share of the customers who were cut off
          has power for good. ``time_to_recover_h``: until all load has.
        - ``beyond_limits_h``: under ideal rules, the hours in which no shedding keeps the limits.

        With no twin: ``last_repair_h``; ``customer_hours_saved`` with ``customer_hours_saved_error`` (95 %);
        ``ac_ok`` and ``ac_problems`` of the ``ac_states`` that pandapower checked, under field rules in the orders of
        ``ac_storms`` (``ac_ok`` is None if all storms are too large for that); ``hazard``, which names the storm;
        ``rules``, ``storms``, ``crews``, ``mers``, ``customers``, ``typical_storm`` and ``notes``. In a climate, a
        mean times ``storms_per_year`` is that of a year; otherwise that is None.

        With ``restore_within_h``: that, and the ``crews_in_median`` and ``crews_in_bad_case``, which are enough in half
        of the storms and in 9 of 10. Each is None if no number is.

    Raises
    ------
    InputError
        If an argument or a table is not valid. The net is left as it was.
    """
    feeder = read_feeder(net)
    within_h = None if restore_within_h is None else number("restore_within_h", restore_within_h, strict=True)
    readings = observed.read_observed(net)
    given = read_storms(
        net, feeder, scenarios, repair_h, seed, damage=damage, wind=wind_m_per_s, searches=within_h is not None
    )
    outages, storms, chance = given.outages, given.storms, given.outages.probability
    fleet = table(net, "mer")
    within_limit("MERs", len(fleet))
    mers, one_more_mer = _with_one_more(fleet, net, feeder)
    case, notes = prepare(net, feeder, outages.breaks, read_mers(feeder, mers), flood_h=flood_h, n_crews=crews)

    own = Variant(tuple(case.crews), tuple(range(len(fleet))))
    additions = _additions(own._replace(first=storms_for_additions(net, given)), one_more_mer)
    variants = [own._replace(mers=()), own, *additions.values()]
    logger.info("Playing %d storms with %d crews and %d MERs", len(storms), len(own.crews), len(fleet))
    needs: dict[str, Any] = {}
    tables = {}
    with reporting(progress) as report:
        bare, helped, *added = play_storms(case, storms, chance, variants, detailed=True, n_jobs=n_jobs, report=report)
        if within_h is not None:
            search = _search_crews(net, case, given, own, n_jobs, report)
            search.add(len(own.crews), helped)
            needs["restore_within_h"] = within_h
            needs["crews_in_median"] = search.fewest("median_h", within_h)
            needs["crews_in_bad_case"] = search.fewest("bad_case_h", within_h)
            tables["crew"] = search.table()
            tables["staging"] = forecast.staging_table(net, case, own.mers, helped, chance, wind_m_per_s)
        report("Checking states in AC", 1.0)
        typical = _typical(bare, chance)
        verdict, events = look_closer(net, case, storms, own, helped, typical)
    if len(readings):
        tables["observed"], tables["difference"] = observed.compare(readings, helped, chance)

    summary = Summary(
        **_headline(case, bare, helped, outages),
        **needs,
        **verdict,
        hazard=given.title,
        rules=case.rules.name,
        storms=len(storms),
        storms_per_year=outages.storms_per_year,
        crews=len(own.crews),
        mers=len(fleet),
        typical_storm=typical,
        notes=[*given.notes, *notes, *fleet_notes(net, case, fleet)],
    )
    store_results(
        net,
        "recovery",
        summary,
        results.figure_table(bare, helped, outages),
        storm=results.storm_table(bare, helped, storms, outages),
        curve=results.curve_table(case, bare, helped, outages),
        facility=results.facility_table(net, case, bare, helped, outages),
        bus=results.bus_table(case, bare, helped),
        mer=results.mer_table(net, case, own.mers, helped, outages),
        fuel=forecast.fuel_table(helped, chance),
        option=results.option_table(helped, dict(zip(additions, added)), outages),
        event=events,
        **tables,
    )
    return summary
