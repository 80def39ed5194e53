"""``run_fleet_sizing``, and the steps that it shares with ``run_study``."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.case.stations import read_stations
from pp_mer.case.travel import Travel
from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.hazard.sampling import given_or_sampled
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.operation.arguments import open_sites
from pp_mer.operation.model import read_model
from pp_mer.planning.economics import ValueOfLostLoad, voll_at
from pp_mer.planning.fleet.appraisal import Appraisal, appraise, find_sites
from pp_mer.planning.fleet.catalogue import Offer, read_catalogue
from pp_mer.planning.fleet.played import RepairSettings, with_repairs
from pp_mer.planning.fleet.search import Counts, FleetChoice, FleetSearch
from pp_mer.planning.fleet.staging import FleetSites
from pp_mer.planning.fleet.valuation import Valuation
from pp_mer.planning.sites import read_depot, read_sites
from pp_mer.roads.routing import NO_ROADS
from pp_mer.tables.access import store_results
from pp_mer.tables.checks import table
from pp_mer.tables.edit import set_options
from pp_mer.tables.schema import MER_TYPES

# The outages that a choice sees: more would sharpen it little, and fewer are used if the effort (in buses visited)
# does not pay for these.
MOST_FOR_CHOICE = 2000
_FEWEST_FOR_CHOICE = 400
_CHOICE_WORK = 1e8
_FEWEST_TO_SPLIT = 1000  # a smaller set is more likely a list of cases than a sample, and is used whole


@dataclass(frozen=True)
class FleetStudy:
    """A net that is ready for fleets to be chosen and valued on it."""

    net: Net
    valuation: Valuation
    power_flow: PowerFlow
    travel: Travel
    sites: Array  # the nodes at which units may wait
    budget: float
    voll_per_mwh: ValueOfLostLoad
    notes: list[str]

    def with_crews(self, outages: ResolvedScenarios, repair_h: Any, seed: int) -> "FleetStudy":
        """Value fleets by playing storms to the last repair, if the net has crews."""
        if table(self.net, "crew").empty:
            if repair_h is not None:
                raise InputError("repair_h needs crews to do the repairs. Add them (--crews, create_crew).")
            return self
        ideal = type(self.net)(dict(self.net))
        set_options(ideal, rules="ideal")  # as this whole valuation is, by definition
        played, notes = with_repairs(self.valuation, RepairSettings(ideal, repair_h, seed), outages)
        played = replace(played, voll_per_mwh=voll_at(self.voll_per_mwh, played.outage_h))
        return replace(self, valuation=played, notes=[*self.notes, *notes])

    def for_choice(self, outages: ResolvedScenarios) -> ResolvedScenarios:
        """Take as many of these outages as a choice can afford."""
        affordable = _CHOICE_WORK / self.valuation.work_per_outage(outages, [])
        return outages.first(np.clip(affordable, _FEWEST_FOR_CHOICE, MOST_FOR_CHOICE))

    def choose(
        self,
        outages: ResolvedScenarios,
        offers: Sequence[Offer],
        n_equal: int | None = None,
        rivals: Sequence[Counts] = (),
    ) -> FleetChoice:
        """Find the best fleet; see ``FleetSearch``."""
        choice = FleetSearch(self.valuation, outages, offers, self.budget, n_equal).run(rivals)
        if choice is None:
            raise InputError(f"The budget and max_units allow no {n_equal} equal units. Raise them, or lower n_mers.")
        return choice

    def appraise(
        self,
        units: Sequence[Offer],
        seen: ResolvedScenarios,
        unseen: ResolvedScenarios,
        staging: FleetSites | None = None,
    ) -> Appraisal:
        """Stage a fleet for the outages ``seen``, unless it has its ``staging``, and value it on those ``unseen``."""
        work = self.valuation.work_per_outage(unseen, units)
        if staging is None:
            staging = find_sites(self.travel, self.valuation, units, seen, self.sites, work)
        return appraise(self.net, self.valuation, units, staging, unseen, work)

    def store(self, net: Net, appraisal: Appraisal, choice: FleetChoice | None, notes: list[str]) -> Summary:
        """Put a fleet's tables on a net. Without a ``choice``, the fleet was given."""
        summary = Summary(
            **appraisal.figures,
            **_proof(choice),
            depot=int(self.valuation.model.feeder.bus[self.valuation.depot]),
            storms_per_year=self.valuation.storms_per_year,
            outage_h=self.valuation.outage_h,
            voll_per_mwh=self.valuation.voll_per_mwh,
            budget=self.budget if np.isfinite(self.budget) else None,
            notes=list(dict.fromkeys([*notes, *self.notes])),
        )
        store_results(net, "fleet_sizing", summary, appraisal.frontier, load=appraisal.loads)
        return summary


def _proof(choice: FleetChoice | None) -> dict[str, Any]:
    if choice is None or choice.bound is None:
        return {"exhaustive": False, "annual_net_benefit_gap": None}
    return {"exhaustive": choice.exhaustive, "annual_net_benefit_gap": choice.bound - choice.net_benefit}


def _generation_notes(feeder: Feeder) -> list[str]:
    """A small MER can wake much more wind and sun than its own rating, and then gets the credit for it."""
    following_mw = sum(unit.max_p_mw for unit in feeder.units if not unit.forming and unit.table.endswith("sgen"))
    if not following_mw:
        return []
    return [
        f"The net's {power(following_mw)} of static generators count as available throughout the outage, also in an "
        "island that a MER forms. Where wind and sun cannot be relied on, lower sgen.scaling."
    ]


def prepare(
    net: Net,
    feeder: Feeder,
    candidates: Iterable[int] | None,
    depot: int | None,
    storms_per_year: float,
    budget: float | None,
    voll_per_mwh: ValueOfLostLoad,
    outage_h: float,
) -> FleetStudy:
    """Check the prices, and read the net's delivered model and the places for its MERs."""
    storms = number("storms_per_year", storms_per_year, high=366.0, strict=True)
    hours = number("outage_h", outage_h, strict=True)
    most = np.inf if budget is None else number("budget", budget)
    voll = voll_at(voll_per_mwh, hours)
    start, depot_notes = read_depot(net, feeder, depot)
    travel = Travel(net)
    sites, _, site_notes = read_sites(net, feeder, travel, candidates, start)
    stations = read_stations(net, feeder)
    suitable = stations.distribution_voltage[sites]
    if candidates is None and suitable.any():
        sites = sites[suitable]
    model, power_flow, limit_notes = read_model(net, feeder, outage_h=hours)
    reachable, _ = open_sites(stations, travel, [(start, kind) for kind in MER_TYPES])
    notes = [*feeder.notes, *limit_notes, *flood_notes(net), *depot_notes, *site_notes, *_generation_notes(feeder)]
    if not travel.on_roads:
        notes.append(NO_ROADS)
    if not reachable.open_to.any():
        notes.append("No road leads from the depot to a station in service, so no MER can connect.")
    valuation = Valuation(model, reachable, start, storms, hours, voll)
    return FleetStudy(net, valuation, power_flow, travel, sites, most, voll_per_mwh, notes)


def _split(study: FleetStudy, outages: ResolvedScenarios) -> tuple[ResolvedScenarios, ResolvedScenarios, list[str]]:
    """Return the outages for the choice and those for the figures."""
    count = len(outages.bits)
    if not outages.is_sample or count < _FEWEST_TO_SPLIT:
        note = (
            f"The figures rest on the {count:,} scenarios that the choice saw, so they may flatter it. "
            f"Give fresh_scenarios, or a sample of at least {_FEWEST_TO_SPLIT:,}."
        )
        return outages, outages, [note]
    seen = study.for_choice(outages.first(count // 2))
    return seen, outages.take(slice(len(seen.bits), None)), []


def run_fleet_sizing(
    net: Net,
    scenarios: Scenarios | None = None,
    storms_per_year: float = 0.2,
    budget: float | None = None,
    *,
    fresh_scenarios: Scenarios | None = None,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    outage_h: float = 72.0,
    repair_h: Any = None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Pick the units of ``net.mer_type`` with the greatest yearly net benefit, and stage them.

    In each scenario the units drive to where they serve most, and the delivered model says what they serve there.
    Buying nothing is an answer. Fills ``net.res_fleet_sizing``, with a row for each added unit, and ``_load``.

    Parameters
    ----------
    net : pandapowerNet
        With no ``mer_type``, a default catalogue with assumed prices is used.
    scenarios : Scenarios, optional
        By default, 10,000 drawn at the net's wind speed. Of a sample of 1,000 or more, the choice sees at most
        half, and the figures rest on others.
    storms_per_year : float
        How often such a storm comes.
    budget : float, optional
        The most that the fleet may cost a year.
    fresh_scenarios : Scenarios, optional
        Those on which to report, in place of a part of ``scenarios``.
    voll_per_mwh : float, {hours: value} or function of hours
        The value of a weighted MWh of critical load, in the catalogue's currency.
    outage_h : float
        The hours that an outage lasts. A battery or a tank counts for the MW that it can sustain that long.
        With crews in ``net.crew``, each storm is played to its last repair instead, under ideal rules.
    repair_h : float, pair, distribution, Series or dict, optional
        The hours that a repair takes, where there are crews; see :func:`run_recovery`.
    candidates : iterable of int, optional
        The buses at which units may wait. By default all that a road leads to.
    depot : int, optional
        The bus that they come from; by default the substation.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        ``fleet``: ``name``, ``p_mw`` and ``bus`` of each unit, in the order in which to buy them.
        ``curtailed_mw`` and ``curtailed_without_mers_mw``: the critical load that a storm leaves unserved;
        ``delivered_elc_mw`` and ``delivered_elc_without_mers_mw``: the same, weighted; ``curtailed_mwh`` and
        ``curtailed_without_mers_mwh``: its energy. With crews, ``customer_hours`` and ``customer_hours_without_mers``.
        ``annual_benefit`` (lost load avoided, less fuel) with ``annual_benefit_error`` (95 %), ``annual_cost`` and
        ``annual_net_benefit``. ``annual_net_benefit_gap``: no fleet from the catalogue nets more than this beyond the
        chosen one, on the scenarios of the choice; it is 0 if the search was ``exhaustive``, and None if unknown.
        ``drive_h`` and ``depot_drive_h``: a unit's mean drive in hours from its site, and from the depot.
    """
    feeder = read_feeder(net)
    study = prepare(net, feeder, candidates, depot, storms_per_year, budget, voll_per_mwh, outage_h)
    outages = resolve(net, feeder, given_or_sampled(net, scenarios))
    study = study.with_crews(outages, repair_h, seed=0)
    offers, notes = read_catalogue(net, study.valuation.outage_h)
    with reporting(progress) as report:
        report("Choosing the fleet", 0.0)
        if fresh_scenarios is None:
            seen, unseen, split_notes = _split(study, outages)
            notes += split_notes
        else:
            seen = study.for_choice(outages)
            unseen = resolve(net, feeder, fresh_scenarios)
        choice = study.choose(seen, offers)
        report("Valuing the fleet", 0.6)
        appraisal = study.appraise(choice.units, seen, unseen)
    return study.store(net, appraisal, choice, notes)
