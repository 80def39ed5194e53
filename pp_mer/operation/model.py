"""The delivered model of one net, as the studies call it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits, eased, intact_notes, read_limits
from pp_mer.ac.operating_point import (
    FIXED,
    REGULATING,
    SLACK,
    Flow,
    OperatingPoint,
    Setpoint,
    grid_source,
    intact,
    live_branches,
)
from pp_mer.case.sources import read_local_sources
from pp_mer.common.types import Array, Net
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.operation import records
from pp_mer.operation.network import read_loads, read_network, read_sources, source_record
from pp_mer.operation.outages import Job, Tally, operate_outages
from pp_mer.operation.records import NONE, Needs
from pp_mer.operation.workspace import Workspace, needs_room, workspace


class Sites(NamedTuple):
    """Where MERs that drive can connect."""

    open_to: Array  # (classes, buses): a MER of this class can get there, and is taken there. At most 63 classes
    capacity: Array  # by bus: how many at once


@dataclass(frozen=True)
class Fleet:
    """MERs. With no ``stations``, each stays at its node; with them, it drives to where the outage needs it."""

    units: Sequence[Unit] = ()
    stations: Sites | None = None
    classes: Sequence[int] = ()  # by unit: its row of ``stations.open_to``


class Operated(NamedTuple):
    """The net after one outage."""

    state: OperatingPoint  # for pandapower
    failed: Array  # by branch
    closed: Array
    supply: Array  # by node: DEAD, MICROGRID or FED
    vm_pu: Array  # by node, in the model's own power flow
    share: Array  # by load of the model: how much of it is served
    mer_node: Array  # by MER, in the fleet's order: where it works, or NONE
    holds: bool  # every island keeps its limits


class Delivered(NamedTuple):
    """Many outages with several fleets. The first two axes are the outage and the fleet, unless marked."""

    weighted_mw: Array  # critical load that is not served
    critical_mw: Array  # the same, unweighted
    holds: Array
    mer_node: Array  # (outages, MERs) for the last fleet
    load_risk: Array  # (fleets, loads, 2): the chance to be curtailed, and the expected share that is not served
    work: int  # the effort, in buses visited


class DeliveryModel:
    """What one net delivers at one demand. It holds no pandapower net, so it is cheap to send to a worker.

    ``p_mw`` and ``q_mvar`` are the demand by node, and ``units`` the local ones; by default as the net has them.
    ``rest_weight`` is that of the demand that is not critical.
    """

    def __init__(
        self,
        feeder: Feeder,
        electrical: Electrical,
        limits: Limits,
        *,
        rest_weight: float = 0.0,
        p_mw: Array | None = None,
        q_mvar: Array | None = None,
        units: Sequence[Unit] | None = None,
    ) -> None:
        self.feeder = feeder
        self.limits = limits
        p_mw = feeder.node_demand[0] if p_mw is None else p_mw
        q_mvar = feeder.node_demand[1] if q_mvar is None else q_mvar
        self.loads = read_loads(feeder, p_mw, q_mvar, rest_weight)
        self._units, self._sources = read_sources(feeder, feeder.units if units is None else units, limits)
        self._network = read_network(feeder, electrical, limits, self.loads.records, self._sources)
        positions = {(unit.table, unit.element): s for s, unit in enumerate(self._units)}
        self._grid_source = np.array([positions[grid.table, grid.element] for grid in feeder.grids])

    def session(self, fleet: Fleet | None = None, *, all_load: bool = False) -> "Session":
        """Prepare to operate outages with a fleet. With ``all_load``, demand of no weight is worth switching for too."""
        fleet = fleet or Fleet()
        order = np.argsort([-unit.max_p_mw for unit in fleet.units], kind="stable")
        mers = np.array([source_record(fleet.units[u], int(records.MER)) for u in order], records.SOURCE)
        network = self._network
        if fleet.stations is not None:
            site = np.zeros(len(network.node), records.SITE)
            buses = len(self.feeder.bus)  # the nodes past them are transformers' star points
            site["reach"][:buses] = (1 << np.arange(len(fleet.stations.open_to))) @ fleet.stations.open_to
            site["room"][:buses] = fleet.stations.capacity
            network = network._replace(site=site)
            mers["reach"] = np.array(fleet.classes, int)[order]
        sources = np.concatenate([self._sources, mers], dtype=records.SOURCE)
        least_weight = float(network.load["weight"].min()) if all_load else 1.0
        units = [*self._units, *(fleet.units[u] for u in order)]
        return Session(self, network, sources, units, order, fleet.stations is not None, least_weight)

    def source_breaks(self, breaks: Array) -> Array:
        """Renumber the grids in ``breaks`` (see ``feeder.outages.failing``) as sources of the model."""
        branches = len(self.feeder.branches)
        grids = branches + self._grid_source[np.maximum(breaks - branches, 0)]
        return np.where(breaks < branches, breaks, grids).astype(np.int64)


class Session:
    """A model with one set of MERs, and its own memory. Each thread needs its own."""

    def __init__(
        self,
        model: DeliveryModel,
        network: records.Network,
        sources: Array,
        units: list[Unit],
        order: Array,
        moved: bool,
        least_weight: float,
    ) -> None:
        self._model = model
        self._network = network
        self._home = sources["node"].copy()
        self._units = units
        self._order = order  # the fleet's units, the largest first
        self._first_mer = len(sources) - len(order)
        self._moved = moved
        self._least_weight = least_weight
        self._space: Workspace = workspace(network, sources)

    def _run(self, breaks: Array, bits: Array, chance: Array, owned: Array, listed: Needs | None = None) -> Tally:
        outages = len(bits)
        fleets = len(owned)
        by_source = np.zeros((fleets, len(self._home)), bool)
        by_source[:, self._first_mer :] = owned[:, self._order]
        job = Job(
            self._model.source_breaks(breaks),
            np.ascontiguousarray(bits),
            np.ascontiguousarray(chance, float),
            self._home,
            by_source,
            self._moved,
            self._model.feeder.isolation == "zone",
            self._least_weight,
        )
        tally = Tally(
            weighted_mw=np.zeros((outages, fleets)),
            critical_mw=np.zeros((outages, fleets)),
            holds=np.zeros((outages, fleets), bool),
            site=np.zeros((outages, len(self._order)), np.int64),
            load_risk=np.zeros((fleets, len(self._network.load), 2)),
            need_count=np.zeros(0 if listed is None else outages, np.int64),
            needs=listed or needs_room(0, 0, 0),
        )
        self._space.island.count["work"] = 0
        operate_outages(self._network, *self._space, job, tally)
        return tally

    def _in_fleet_order(self, by_size: Array) -> Array:
        return by_size[..., np.argsort(self._order)]

    def deliver(self, breaks: Array, bits: Array, chance: Array, owned: Array | None = None) -> Delivered:
        """Operate many outages. ``owned`` has a row for each fleet, which marks its units; they must drive."""
        owned = np.ones((1, len(self._order)), bool) if owned is None else owned
        tally = self._run(breaks, bits, chance, owned)
        work = int(self._space.island.count["work"][0])
        sites = self._in_fleet_order(tally.site)
        return Delivered(tally.weighted_mw, tally.critical_mw, tally.holds, sites, tally.load_risk, work)

    def needs(self, breaks: Array, bits: Array) -> tuple[Needs, Array, Array]:
        """List what the outages leave unserved without MERs. Return with it each one's number of needs, and its ELC."""
        most = len(bits) * int(np.count_nonzero(self._network.load["weight"] >= self._least_weight))
        listed = needs_room(most, most, 0)  # only the pages that get used take memory
        tally = self._run(breaks, bits, np.zeros(len(bits)), np.zeros((1, len(self._order)), bool), listed)
        need = listed.need[: tally.need_count.sum()].copy()
        step = listed.step[: need["stop_step"].max(initial=0)].copy()
        return Needs(need, step, listed.target), tally.need_count, tally.weighted_mw[:, 0]

    def operate(self, breaks: Array, bits: Array | None = None) -> Operated:
        """Operate one outage: the row ``bits``, or by default that in which all of ``breaks`` fail."""
        if bits is None:
            bits = np.packbits(np.ones(len(breaks), bool), bitorder="little")
        tally = self._run(breaks, bits[None], np.zeros(1), np.ones((1, len(self._order)), bool))
        now = self._space.state
        return Operated(
            state=self._ac_state(),
            failed=now.failed.copy(),
            closed=now.closed.copy(),
            supply=now.node["supply"].copy(),
            vm_pu=np.where(now.node["supply"] == records.DEAD, np.nan, now.node["vm"]),
            share=now.share.copy(),
            mer_node=self._in_fleet_order(tally.site[0]),
            holds=bool(tally.holds[0, 0]),
        )

    def _ac_state(self) -> OperatingPoint:
        now = self._space.state
        loads = self._network.load
        feeder = self._model.feeder
        live = now.node["supply"] != records.DEAD
        served = loads["power"] * now.share
        p_mw = np.bincount(loads["node"], served.real, len(live))
        q_mvar = np.bincount(loads["node"], served.imag, len(live))
        sources = []
        for s in np.flatnonzero(now.source["slack"] | (now.source["power"] != 0)):
            found = now.source[s]
            unit = self._units[s]._replace(node=int(found["node"]))
            power = complex(found["power"])
            if found["kind"] == records.GRID:
                sources.append(grid_source(unit)._replace(p_mw=power.real, q_mvar=power.imag))
            elif found["node"] != NONE:
                mode = SLACK if found["slack"] else FIXED
                sources.append(Setpoint(unit, mode, power.real, power.imag, float(now.node["vm"][unit.node])))
        closed, stubs = live_branches(feeder, live, now.closed, now.failed)
        return OperatingPoint(np.flatnonzero(live), closed, stubs, p_mw[live], q_mvar[live], sources)


def _at_intact_mvar(units: list[Unit], normal: OperatingPoint, flow: Flow) -> list[Unit]:
    """Set each gen to the Mvar with which it holds its voltage in the intact net, as far as its ratings allow."""
    held = {}
    for source, (_, q_mvar) in zip(normal.sources, flow.source):
        if source.mode == REGULATING:
            unit = source.unit
            room = np.sqrt(max(unit.sn_mva**2 - unit.p_mw**2, 0.0))
            q_mvar = np.clip(q_mvar, max(unit.min_q_mvar, -room), min(unit.max_q_mvar, room))
            held[unit] = unit._replace(q_mvar=float(q_mvar))
    return [held.get(unit, unit) for unit in units]


def read_model(
    net: Net, feeder: Feeder, rest_weight: float = 0.0, outage_h: float | None = None
) -> tuple[DeliveryModel, PowerFlow, list[str]]:
    """Return a net's model, its judge, and notes on the limits that were eased because the intact net breaks them.

    The net's own batteries count for what they can sustain through ``outage_h``.
    """
    power_flow = PowerFlow(net, feeder)
    normal = intact(feeder, *feeder.node_demand, feeder.units)
    flow = power_flow.solve([normal])[0]
    limits, broken = eased(feeder, read_limits(net, feeder), normal, flow)
    assert flow is not None  # eased has refused a net without one
    units = _at_intact_mvar([source.sustained(outage_h) for source in read_local_sources(net, feeder)], normal, flow)
    model = DeliveryModel(feeder, power_flow.electrical, limits, rest_weight=rest_weight, units=units)
    return model, power_flow, intact_notes(broken)
