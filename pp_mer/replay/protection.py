"""Whether protection can see a fault: in each island, in each back-feed, and behind each device with a stated pickup."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import nan, sqrt
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.short_circuit import FaultStudy, ShortCircuit, unit_source
from pp_mer.ac.violation import Violation
from pp_mer.case.devices import FUSE, RECLOSER
from pp_mer.case.rules import LEAST_FAULT_TO_PICKUP
from pp_mer.case.state import LinkEnd, normal_state
from pp_mer.common.arguments import listing
from pp_mer.common.types import Array
from pp_mer.replay.checks import CheckedSnapshot
from pp_mer.replay.feeding import Feeding
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.run import Replay
from pp_mer.replay.snapshot import Snapshot

PICKUP_TO_LOAD = 1.2  # a breaker set nearer to the load current trips on load
ISLAND_COLUMNS = {
    "kind": "object",
    "step": "float64",
    **dict.fromkeys(("start_h", "end_h"), "float64"),
    "element_type": "object",
    "element": "int64",
    "breaker": "object",
    "buses": "int64",
    **dict.fromkeys(("load_ka", "least_fault_ka", "fault_bus", "min_pickup_ka", "max_pickup_ka"), "float64"),
    "protectable": "bool",
    **dict.fromkeys(("earthing", "text"), "object"),
}


@dataclass
class _Zone:
    """Where one breaker must see each fault."""

    feeding: Feeding
    nodes: Array  # marks
    kv: float  # at the breaker
    least_ka: float = nan  # through the breaker
    fault_node: int = -1


@dataclass
class _AbnormalSupply:
    """An island or a back-feed, for as long as it has the same buses."""

    kind: str
    subject: tuple[str, int]  # the unit that forms, or the tie
    breaker: str
    earthing: str
    zone: _Zone
    supplied: Array  # marks the nodes whose load passes the breaker
    start_h: float = nan
    end_h: float = nan
    load_ka: float = 0.0

    @property
    def identity(self) -> tuple:
        return self.subject, self.breaker, self.earthing, self.supplied.tobytes(), self.zone.nodes.tobytes()


def _raise_loads(supplies: Collection[_AbnormalSupply], checked: CheckedSnapshot) -> None:
    """Keep the highest gross load behind each breaker, with its cold load, as a current at the rated voltage."""
    if not supplies:
        return
    p_mw, q_mvar = checked.snapshot.demand_on()
    load_mva = (p_mw + 1j * q_mvar) * (1 + checked.cold.excess_at(checked.time_h))
    for supply in supplies:
        supply.load_ka = max(supply.load_ka, abs(load_mva[supply.supplied].sum()) / sqrt(3) / supply.zone.kv)


def _amps(ka: float) -> str:
    return f"{1000 * ka:,.0f} A" if ka >= 0.01 else f"{1000 * ka:.1f} A"


class Protection:
    """Works out the fault levels of the states that last."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._case = replay.case
        self._gear = replay.case.switchgear
        self._names = replay.names
        self._kv = replay.levels.kv
        self.notes: list[str] = []

    @cached_property
    def _short_circuit(self) -> ShortCircuit:
        found = ShortCircuit(self._replay.net, self._case.feeder)
        self.notes.append(found.note)
        return found

    def _study(self, zone: _Zone) -> FaultStudy:
        feeding = zone.feeding
        snapshot = feeding.snapshot
        nodes = feeding.farthest(zone.nodes)
        island = snapshot.topology.island
        connected = island == island[np.argmax(zone.nodes)]
        sources = [self._short_circuit.grids[grid] for grid in feeding.grids if connected[self._gear.grid_nodes[grid]]]
        for unit in snapshot.state.formers:  # the units that follow may have stopped, so they add nothing
            if connected[node := snapshot.state.running[unit].node]:
                source = self._case.sources[unit].at(node)
                sources.append(unit_source(source.unit, is_machine=source.kind in ("generator", "gen")))
        closed = np.flatnonzero(feeding.conducting & connected[self._case.feeder.branches.ends[:, 0]])
        return FaultStudy(closed, tuple(sources), nodes)

    def _solve(self, zones: Sequence[_Zone]) -> None:
        """Give each zone its least fault current."""
        zones = [zone for zone in zones if np.isfinite(self._kv[zone.nodes]).any()]
        studies = [self._study(zone) for zone in zones]
        for zone, study, ka in zip(zones, studies, self._short_circuit.solve(studies) if studies else []):
            at_breaker_ka = ka * self._kv[study.nodes] / zone.kv
            if not np.isnan(ka).any():
                zone.least_ka = float(at_breaker_ka.min())
                zone.fault_node = int(study.nodes[at_breaker_ka.argmin()])

    # Stated pickups

    def _pickup_zones(self, feeding: Feeding) -> dict[LinkEnd, _Zone]:
        devices = self._case.devices
        zones = {}
        for link, side in np.argwhere(devices.pickup_ka[: self._gear.n_branches] > 0).tolist():
            if not feeding.conducting[link] or feeding.behind(link) is None:  # on a loop, it sees only a part
                continue
            far_side = feeding.far_side(link)
            nodes = feeding.zone(link, devices.protective | (devices.pickup_ka > 0))
            if side != far_side and devices.protective[link, far_side]:
                nodes = np.arange(len(nodes)) == self._gear.ends[link, far_side]
            zones[link, side] = _Zone(feeding, nodes, self._kv[self._gear.ends[link, side]])
        return zones

    def too_low(self) -> Iterator[StepViolation]:
        """Find where a device with a stated pickup first misses a fault. What is no worse than normal is passed over."""
        pickup_ka = self._case.devices.pickup_ka
        if np.isnan(pickup_ka).all():
            return
        replay = self._replay
        normal = self._pickup_zones(Feeding(Snapshot(self._case, normal_state(self._case)), replay.levels))
        lasting = {replay.feeding(each.lasting): each for each in reversed(replay.lasting_intervals)}
        states = [(each.start_h, self._pickup_zones(feeding)) for feeding, each in lasting.items()]
        self._solve([*normal.values(), *(zone for _, zones in states for zone in zones.values())])
        known: set[LinkEnd] = set()
        for start_h, zones in sorted(states, key=lambda state: state[0]):
            needed_ka = {end: LEAST_FAULT_TO_PICKUP * pickup_ka[end] for end in zones}
            low = {end for end, zone in zones.items() if zone.least_ka < needed_ka[end]}
            low = {end for end in low if end not in normal or not zones[end].least_ka > 0.999 * normal[end].least_ka}
            for end in sorted(low - known):
                violation = self._missed_fault(end, zones[end], needed_ka[end])
                yield StepViolation(replay.history.in_force(start_h), start_h, violation)
            known = low

    def _missed_fault(self, end: LinkEnd, zone: _Zone, needed_ka: float) -> Violation:
        label = int(self._gear.switches[self._case.devices.switch[end]])
        text = (
            f"a fault at {self._names.node(zone.fault_node)} draws only {_amps(zone.least_ka)}, and "
            f"{self._names.of('switch', label)} needs {_amps(needed_ka)}: {LEAST_FAULT_TO_PICKUP:g} times its pickup"
        )
        excess = 1 - zone.least_ka / needed_ka
        return Violation("fault level", "switch", label, zone.least_ka, needed_ka, excess, text=text)

    # Islands and back-feeds

    def _islands(self, feeding: Feeding) -> Iterator[_AbnormalSupply]:
        snapshot = feeding.snapshot
        island = snapshot.topology.island
        for unit in snapshot.state.formers:
            node = snapshot.state.running[unit].node
            subject = self._case.index.units[unit][:2]
            earths = [self._names.of(*each) for each in self._replay.earth_references.of(feeding, unit)]
            zone = _Zone(feeding, feeding.level_of(node), self._kv[node])
            breaker = f"the breaker of {self._names.of(*subject)}"
            yield _AbnormalSupply(
                "island", subject, breaker, listing(earths) if earths else "none", zone, island == island[node]
            )

    def _breaker_before(self, feeding: Feeding, tie: int) -> LinkEnd | None:
        """Return the nearest breaker or recloser through which a tie is fed, at its own voltage."""
        kind = self._case.devices.kind
        branch: int | None = tie
        while branch is not None and (branch == tie or not self._replay.levels.steps_voltage[branch]):
            if kind[branch].max() >= RECLOSER:
                near_side = 1 - feeding.far_side(branch)
                return branch, near_side if kind[branch, near_side] >= RECLOSER else 1 - near_side
            branch = feeding.upstream(branch)
        return None

    def _back_feeds(self, feeding: Feeding) -> Iterator[_AbnormalSupply]:
        branches = self._case.feeder.branches
        on_grid = feeding.snapshot.topology.fed[branches.ends[:, 0]]
        seen = set()
        for tie in np.flatnonzero(feeding.conducting & on_grid & ~branches.closed).tolist():
            if feeding.behind(tie) is None:
                continue
            end = self._breaker_before(feeding, tie)
            breaker = "the breaker that feeds the busbar" if end is None else self._replay.wording.device(end)
            end = end or (tie, feeding.far_side(tie))
            supplied = feeding.behind(end[0])
            if supplied is not None and end not in seen:
                seen.add(end)
                nodes = feeding.zone(end[0], self._case.devices.kind == FUSE)  # a fuse still guards its lateral
                zone = _Zone(feeding, nodes, self._kv[self._gear.ends[end]])
                yield _AbnormalSupply("back-feed", self._gear.link_keys[tie], breaker, "the grid", zone, supplied)

    def _abnormal_supplies(self) -> list[_AbnormalSupply]:
        found = []
        current: dict[tuple, _AbnormalSupply] = {}
        back_feeds: list[_AbnormalSupply] = []
        conducting = np.zeros(0, bool)
        checked = None
        for interval in self._replay.lasting_intervals:
            if interval.lasting is not checked:
                checked = interval.lasting
                feeding = self._replay.feeding(checked)
                on_grid = (
                    feeding.conducting & checked.snapshot.topology.fed[self._gear.ends[: self._gear.n_branches, 0]]
                )
                if not np.array_equal(on_grid, conducting):  # most steps are in the dark
                    back_feeds = list(self._back_feeds(feeding))
                    conducting = on_grid
                now = {each.identity: each for each in (*self._islands(feeding), *back_feeds)}
                current = {key: current.get(key, each) for key, each in now.items()}
                _raise_loads(current.values(), checked)
            for supply in current.values():
                if np.isnan(supply.start_h):
                    supply.start_h = interval.start_h
                    found.append(supply)
                supply.end_h = interval.end_h
        return found

    def _row(self, supply: _AbnormalSupply) -> dict[str, Any]:
        zone = supply.zone
        low_ka = PICKUP_TO_LOAD * supply.load_ka
        high_ka = zone.least_ka / LEAST_FAULT_TO_PICKUP
        place = f"the {supply.kind} {'of' if supply.kind == 'island' else 'through'} {self._names.of(*supply.subject)}"
        currents = f"the load is {_amps(supply.load_ka)}, and the least fault current {_amps(zone.least_ka)}"
        if np.isnan(high_ka):
            text = f"the fault level of {place} could not be worked out"
        elif low_ka <= high_ka:
            text = f"for {place}, set {supply.breaker} between {_amps(low_ka)} and {_amps(high_ka)}: {currents}"
        else:
            needed = f"it must exceed {PICKUP_TO_LOAD * LEAST_FAULT_TO_PICKUP:g} times the load"
            text = f"overcurrent protection cannot work in {place}: {currents}, where {needed}"
        return {
            "kind": supply.kind,
            "step": self._replay.history.in_force(supply.start_h),
            "start_h": supply.start_h,
            "end_h": supply.end_h,
            "element_type": supply.subject[0],
            "element": supply.subject[1],
            "breaker": supply.breaker,
            "buses": np.count_nonzero(supply.supplied[: len(self._case.feeder.bus)]),
            "load_ka": supply.load_ka,
            "least_fault_ka": zone.least_ka,
            "fault_bus": self._case.feeder.bus[zone.fault_node] if zone.fault_node >= 0 else nan,
            "min_pickup_ka": low_ka,
            "max_pickup_ka": high_ka,
            "protectable": low_ka <= high_ka,
            "earthing": supply.earthing,
            "text": text,
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each island and back-feed, and a new one whenever its buses change."""
        supplies = self._abnormal_supplies()
        self._solve([supply.zone for supply in supplies])
        return pd.DataFrame([self._row(supply) for supply in supplies], columns=list(ISLAND_COLUMNS)).astype(
            ISLAND_COLUMNS
        )

    def unprotected(self) -> Iterator[StepViolation]:
        """Find where an island or a back-feed first has no setting for its breaker, and where that is then worst."""
        for _, rows in self.table[~self.table["protectable"]].groupby(["element_type", "element"], sort=False):
            begins = rows["start_h"] != rows["end_h"].shift()
            worst = (rows["min_pickup_ka"] / rows["max_pickup_ka"]).fillna(0.0).groupby(begins.cumsum()).idxmax()
            for row in rows[begins | rows.index.isin(worst)].itertuples():
                position = None if np.isnan(row.step) else int(row.step)
                violation = Violation("no overcurrent protection", row.element_type, row.element, text=row.text)
                yield StepViolation(position, row.start_h, violation)
