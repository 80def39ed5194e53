"""A case's crews, the units that can form an island, and their drives, as the dispatcher's records."""

from collections.abc import Sequence

import numpy as np

from pp_mer.ac.short_circuit import unit_source
from pp_mer.case.case import Case, Crew
from pp_mer.case.sources import Source
from pp_mer.common.types import Array
from pp_mer.dispatcher.grid import unit_range
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.sections import SectionGraph
from pp_mer.operation.records import NONE

_ROWS_AT_ONCE = 500  # of the driving times
_PHASE_MARGIN = 0.95  # losses and the voltage's effect on the load come on top


class DriveTables:
    """The driving times between all buses, with one layer for each way of driving that differs."""

    def __init__(self, case: Case, kinds: Sequence[str]) -> None:
        travel = case.travel
        stays_wet = np.isinf(travel.dry_h)
        keys = {(kind, dry): travel.route_key(kind, dry and not stays_wet) for kind in kinds for dry in (False, True)}
        distinct = list(dict.fromkeys(keys.values()))
        self._layer = {way: distinct.index(key) for way, key in keys.items()}
        buses = travel.buses
        self.hours = np.zeros((len(distinct), len(buses), len(buses)), np.float32)
        for layer, key in enumerate(distinct):
            kind = next(kind for (kind, _), its_key in keys.items() if its_key == key)
            for start in range(0, len(buses), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                hours = travel.hours(kind, buses[rows], buses, dry=key[1])
                self.hours[layer, rows] = hours * (1 + 1e-7)  # so that rounding never makes a drive too short

    def layers(self, kind: str) -> tuple[int, int]:
        """Return a vehicle's layers in the flood, and after it."""
        return self._layer[kind, False], self._layer[kind, True]


def crew_records(crews: Sequence[Crew]) -> Array:
    """Describe crews that wait at their depots."""
    found = np.zeros(len(crews), records.CREW)
    found["place"] = [crew.depot for crew in crews]
    found["free_h"] = found["shift_start_h"] = [crew.available_h for crew in crews]
    for name in ("travels", "switches", "repairs"):
        found[name] = [getattr(crew, name) for crew in crews]
    return found


def forming_units(case: Case) -> list[int]:
    """List, by their positions among the case's sources, the MERs and then the net's own units that can form an island."""
    local = [i for i, source in enumerate(case.local_sources) if source.unit.forming]
    return [*range(len(case.local_sources), len(case.sources)), *local]


def _describe_ratings(record: np.void, case: Case, source: Source, rated_mw: float) -> None:
    unit, rules = source.unit, case.rules
    rated_mva = min(float(np.hypot(rated_mw, unit.max_q_mvar)), unit.sn_mva)
    record["rated_mw"] = rated_mw
    record["max_mw"] = rated_mw * (1 - rules.reserve_percent / 100)
    # One that gives no earth reference forms no island here: the net seldom has one of its own.
    record["step_mw"] = min(rated_mw * source.step_percent(rules) / 100, record["max_mw"]) * source.earthing
    record["phase_mva"] = _PHASE_MARGIN * rated_mva / 3
    record["min_q"], record["max_q"], record["max_s"] = unit.min_q_mvar, unit.max_q_mvar, unit.sn_mva
    is_machine = source.kind in ("generator", "gen")
    record["source_z"] = 1 / unit_source(unit, is_machine).s_sc_mva


def _describe_store(record: np.void, source: Source) -> None:
    store = source.store
    record["burns_fuel"] = source.burns_fuel
    record["efficiency"] = 1.0 if store is None else store.efficiency
    record["max_mwh"] = np.inf if store is None else store.max_mwh
    record["stored_mwh"] = np.inf if store is None else store.initial_mwh
    if store is not None:
        record["min_mwh"] = store.min_mwh
        record["travel_mw"] = store.travel_mw


def mer_records(case: Case, units: Sequence[int], drives: DriveTables) -> Array:
    """Describe these units of the case, as they wait."""
    found = np.zeros(len(units), records.MER)
    found["node"] = found["charge_node"] = found["charge_epoch"] = found["refused_node"] = NONE
    least_fed, most_fed = unit_range(case)
    for record, number in zip(found, units):
        source = case.sources[number]
        _describe_ratings(record, case, source, case.index.available_mw[:, number].min())
        _describe_store(record, source)
        record["place"] = source.unit.node
        if source.vehicle is None:
            record["is_cabled"] = True
            record["own_least_fed"], record["own_most_fed"] = least_fed[number], most_fed[number]
            record["drawn_mw"] = record["standby_mw"] = most_fed[number].real / record["efficiency"]
        else:
            record["mobile"] = True
            record["roads"] = drives.layers(source.kind)
            record["free_h"] = source.vehicle.available_h
            record["charge_mw"] = -source.unit.min_p_mw
    return found


def station_records(case: Case, units: Sequence[int], graph: SectionGraph, node: Array) -> Array:
    """Choose, for each unit and section, where it would connect: on the highest voltage, at the largest load."""
    found = np.zeros((len(units), len(graph.section)), records.STATION)
    found["node"] = NONE
    buses = np.arange(len(case.feeder.bus))
    worst_first = np.lexsort((-buses, node["weighted_mw"][buses], -node["transformers"][buses]))
    for stations, number in zip(found, units):
        source = case.sources[number]
        if source.vehicle is None:
            connect_h = np.where(buses == source.unit.node, case.rules.remote_h, np.inf)
        else:
            connect_h = case.connect_h(source, case.rules)
        usable = worst_first[np.isfinite(connect_h[worst_first])]
        sections = graph.section_of_node[usable]
        stations["node"][sections] = usable
        stations["connect_h"][sections] = connect_h[usable]
        stations["capacity"][sections] = case.stations.capacity[usable]
    return found
