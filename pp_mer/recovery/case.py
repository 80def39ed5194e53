"""All that the storms of one run share, read off the net once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_mer.case.case import Case, Crew, read_case, read_crews
from pp_mer.case.sources import Source, capacity_notes, is_passive, storage_notes
from pp_mer.case.travel import Travel
from pp_mer.common.arguments import listing, number
from pp_mer.common.types import Array, Net
from pp_mer.feeder.customers import read_customers
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.operation.model import DeliveryModel, peak_model
from pp_mer.recovery.demand import Calendar, read_profiles, rest_priority
from pp_mer.roads.routing import high_ground
from pp_mer.tables.access import names

FLOOD_H = 24.0  # an assumption: how long the water stands
_ASSUMED_CREW = -1  # its index in the results


@dataclass(frozen=True)
class RecoveryCase(Case):
    """A case that is ready for storms."""

    model: DeliveryModel
    breaks: Array  # by bit of the scenarios: what it breaks
    calendar: Calendar
    load_mva: Array  # (levels, loads of the model), complex
    customers: Array  # by load of the model

    @cached_property
    def priority(self) -> Array:
        """By load: the weight by which crews and MERs rank it."""
        return self.model.loads.priority

    @property
    def weight(self) -> Array:
        """By load: its weight in the results, where the demand that is not critical counts once."""
        loads = self.model.loads
        return np.where(loads.critical, loads.weight, 1.0)

    @cached_property
    def mer_connect_h(self) -> list[Array]:
        """By MER and bus: the time to connect there; inf where it may not."""
        return [self.connect_h(mer) for mer in self.mers]


def crews_or_one(net: Net, feeder: Feeder) -> tuple[list[Crew], list[str]]:
    """Read ``net.crew``. With none, one crew is taken to wait at the substation."""
    if crews := read_crews(net, feeder):
        return crews, []
    depot = feeder.grids[0].node
    where = names(net, "bus", [feeder.bus[depot]])[0]
    note = f"No crews are given, so one is taken to wait at {where}. Give yours with --crews or create_crew."
    return [Crew(_ASSUMED_CREW, depot)], [note]


def _withdrawn(net: Net, crews: list[Crew], mers: list[Source]) -> tuple[list[Crew], list[Source]]:
    """Move the crews and MERs that the net's flood would trap to high ground, as one does before a storm."""
    starts = {crew.depot for crew in crews} | {mer.unit.node for mer in mers}
    refuge = {start: high_ground(net, start) for start in starts}
    return [crew._replace(depot=refuge[crew.depot]) for crew in crews], [mer.at(refuge[mer.unit.node]) for mer in mers]


def _notes(net: Net, case: Case) -> list[str]:
    """Say where the play is simpler than a reader would assume."""
    units = case.feeder.units
    a_battery_feeds = any(unit.table == "storage" and (unit.forming or unit.p_mw > 0) for unit in units)
    notes = storage_notes(net) if a_battery_feeds else []
    is_static = np.array([is_passive(unit) and unit.p_mw > 0 for unit in units], bool)
    if (is_static & (np.ptp(case.timeline.available_mw, axis=0) == 0)).any():
        notes.append("PV and other static generators with no profile can feed their p_mw by day and by night.")

    travel = case.travel
    notes += travel.notes
    if travel.on_roads:
        notes.append("Where no open road leads to a damage, crews follow the lines.")
    if travel.dry_h:
        notes += flood_notes(net)
        notes.append(
            f"The water is taken to go after {travel.dry_h:g} h. Until then nobody works at a flooded bus. "
            "Crews and MERs that it would trap withdraw to high ground before the storm."
        )
    return notes


def fleet_notes(net: Net, case: Case, rows: pd.DataFrame) -> list[str]:
    """Say what is assumed about the MERs of ``net.mer`` in ``rows``."""
    if rows.empty:
        return []
    notes = []
    if not case.stations.is_stated:
        notes.append("No stations are given, so MERs can connect at any bus up to medium voltage.")
    is_battery = rows["type"] != "generator"
    assumptions = {
        "no fuel_mwh, so refuelled without a break": ~is_battery & rows["fuel_mwh"].isna(),
        "not recharged during a storm": is_battery,
        "no connect_h, so connected on arrival": ~(rows["connect_h"] > 0) & ~case.stations.connect_h.any(),
    }
    for words, marked in assumptions.items():
        if marked.any():
            notes.append(f"{listing(names(net, 'mer', rows.index[marked]))}: {words}.")
    return notes + capacity_notes(net, rows)


def read_recovery_case(
    net: Net, feeder: Feeder, breaks: Array, mers: list[Source], flood_h: float
) -> tuple[RecoveryCase, list[str]]:
    """Read a net with its crews, for these MERs. Return with it notes."""
    flood_h = number("flood_h", flood_h)
    timeline, calendar, profile_notes = read_profiles(net, feeder)
    crews, crew_notes = crews_or_one(net, feeder)
    if flood_h:
        crews, mers = _withdrawn(net, crews, mers)
    travel = Travel(net, flood_h, crews_off_road=True)
    case = read_case(net, feeder, timeline, mers=mers, travel=travel, constant_limits=True)
    # A flooded station is of use once the water has gone, and ``travel`` keeps everyone away until then.
    case = replace(case, crews=crews, stations=case.stations.dry())

    model = peak_model(case, rest_priority(feeder))
    customers, customer_notes = read_customers(net, feeder, timeline.has_demand)
    node_mva = timeline.p_mw + 1j * timeline.q_mvar
    ready = RecoveryCase(
        **vars(case),
        model=model,
        breaks=breaks,
        calendar=calendar,
        load_mva=node_mva[:, model.loads.node] * model.loads.node_share,
        customers=customers[model.loads.node] * model.loads.node_share,
    )
    return ready, [*crew_notes, *customer_notes, *feeder.notes, *case.notes, *profile_notes, *_notes(net, case)]
