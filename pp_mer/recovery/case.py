"""All that the storms of one run share, read off the net once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.case import Case, Crew, read_case, read_crews
from pp_mer.case.sources import Source, capacity_notes, is_passive, storage_notes
from pp_mer.case.travel import Travel
from pp_mer.common.arguments import listing, number, whole, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.feeder.customers import read_customers
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.operation.loads import LoadBlocks, split_demand
from pp_mer.recovery.demand import Calendar, read_profiles, rest_priority
from pp_mer.recovery.storms import default_crews
from pp_mer.roads.routing import high_ground
from pp_mer.tables.access import designations
from pp_mer.tables.checks import option

FLOOD_H = 24.0  # an assumption: how long the water stands
_UNLISTED_CREW = -1  # its label in the events under ideal rules


@dataclass(frozen=True)
class RecoveryCase(Case):
    """What storms share under either rules. A *load* is a critical load, or the rest of a node's demand."""

    breaks: Array  # by bit of the scenarios: what it breaks
    calendar: Calendar
    loads: LoadBlocks
    customers: Array  # by load

    @cached_property
    def weight(self) -> Array:
        """By load: its weight in the results, where the demand that is not critical counts once."""
        return np.where(self.loads.critical, self.loads.weight, 1.0)

    def fields(self) -> dict[str, Any]:
        """Return its parts by name, for a subclass to start from."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def crews_in_turn(crews: Sequence[Crew], count: int) -> list[Crew]:
    """Return so many crews: the first of these, and then twins of them in turn, under new labels."""
    twins = zip(range(count - len(crews)), cycle(crews))
    first_free = max(crew.element for crew in crews) + 1
    return [*crews[:count], *(crew._replace(element=first_free + k) for k, crew in twins)]


def choose_crews(net: Net, feeder: Feeder, count: int | None = None) -> tuple[list[Crew], list[str]]:
    """Read ``net.crew``, or make ``count`` crews of it. With no rows, crews wait at the substations in turn."""
    count = None if count is None else whole("crews", count, low=1)
    within_limit("crews", count or 0)
    if listed := read_crews(net, feeder):
        if count is None or count == len(listed):
            return listed, []
        which = "the first" if count < len(listed) else "those, and twins of them in turn,"
        return crews_in_turn(listed, count), [f"net.crew has {len(listed):,} crews; {which} make the {count:,} here."]

    notes = []
    if count is None:
        count, note = default_crews(net)
        notes.append(note)
    depots = list(dict.fromkeys(grid.node for grid in feeder.grids))[:count]
    notes.append(f"The crews are taken to wait at {listing(designations(net, 'bus', feeder.bus[depots]))}.")
    crews = crews_in_turn([Crew(label, depot) for label, depot in enumerate(depots)], count)
    if option(net, "rules") == "ideal":  # no order names them
        crews = [crew._replace(element=_UNLISTED_CREW) for crew in crews]
    return crews, notes


def _withdrawn(net: Net, crews: list[Crew], mers: list[Source]) -> tuple[list[Crew], list[Source]]:
    """Move the crews and MERs that the net's flood would trap to high ground, as one does before a storm."""
    starts = {crew.depot for crew in crews} | {mer.unit.node for mer in mers}
    refuge = {start: high_ground(net, start) for start in starts}
    return [crew._replace(depot=refuge[crew.depot]) for crew in crews], [mer.at(refuge[mer.unit.node]) for mer in mers]


def waiting_crews(net: Net, case: Case, count: int) -> list[Crew]:
    """Return so many crews, where they wait for the storm of a case that has been read."""
    crews, _ = choose_crews(net, case.feeder, count)
    return _withdrawn(net, crews, [])[0] if case.travel.dry_h else crews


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
    is_ideal = case.rules.is_automated
    lacks_time = ~(rows["connect_h"] > 0) if is_ideal else rows["connect_h"].isna()
    connected = "on arrival" if is_ideal else f"in {case.rules.connect_h:g} h"
    assumptions = {
        "no fuel_mwh, so refuelled without a break": ~is_battery & rows["fuel_mwh"].isna(),
        "not recharged during a storm": is_battery & is_ideal,
        f"no connect_h, so connected {connected}": lacks_time & ~case.stations.connect_h.any(),
        "not used, since a unit that forms an island must give its earth reference": ~rows["earthing"] & (not is_ideal),
    }
    for words, marked in assumptions.items():
        if marked.any():
            notes.append(f"{listing(designations(net, 'mer', rows.index[marked]))}: {words}.")
    return notes + capacity_notes(net, rows)


def read_recovery_case(
    net: Net, feeder: Feeder, breaks: Array, mers: list[Source], flood_h: float, n_crews: int | None
) -> tuple[RecoveryCase, list[str]]:
    """Read a net with its crews, for these MERs. Return with it notes."""
    flood_h = number("flood_h", flood_h)
    timeline, calendar, profile_notes = read_profiles(net, feeder)
    crews, crew_notes = choose_crews(net, feeder, n_crews)
    if flood_h:
        crews, mers = _withdrawn(net, crews, mers)
    travel = Travel(net, flood_h, crews_off_road=True)
    case = read_case(net, feeder, timeline, mers=mers, travel=travel, constant_limits=True)
    # A flooded station is of use once the water has gone, and ``travel`` keeps everyone away until then.
    case = replace(case, crews=crews, stations=case.stations.dry())

    peak_mvar = timeline.q_mvar[np.abs(timeline.q_mvar).argmax(axis=0), np.arange(feeder.n_nodes)]
    loads = split_demand(feeder, timeline.p_mw.max(axis=0), peak_mvar, rest_priority(feeder))
    by_node, customer_notes = read_customers(net, feeder, timeline.has_demand)
    customers = by_node[loads.node] * loads.node_share
    ready = RecoveryCase(**vars(case), breaks=breaks, calendar=calendar, loads=loads, customers=customers)
    return ready, [*crew_notes, *customer_notes, *feeder.notes, *case.notes, *profile_notes, *_notes(net, case)]
