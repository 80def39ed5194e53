"""The one way into the compiled model: set what has changed, operate, and read the result."""

from typing import NamedTuple

import numpy as np

from pp_mer.ac.limits import Limits
from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches
from pp_mer.common.types import Array
from pp_mer.operation import records
from pp_mer.operation.compiling import call
from pp_mer.operation.model import DeliveryModel, Fleet
from pp_mer.operation.network import limit_branches, read_sources
from pp_mer.operation.outages import BatchTotals, OutageBatch, operate_outages
from pp_mer.operation.records import DEAD, NONE, Deficits, NetArrays
from pp_mer.operation.workspace import allocate_deficits, allocate_island, allocate_simplex, allocate_state

_NOTHING = np.zeros(0, np.int64)


class Operated(NamedTuple):
    """The net after one outage."""

    holds: bool  # every island keeps its limits
    share: Array  # by load: how much of it is served
    failed: Array  # by branch
    closed: Array
    supply: Array  # by node: DEAD, MICROGRID or FED
    island: Array  # by node: a node that stands for its island, or NONE if it cannot be live
    vm_pu: Array  # by node; NaN where it is dead
    price: Array  # by node: the priority-weighted MW that one more MW here would serve; inf where it is dead
    unit_mva: Array  # by unit: what it feeds, complex
    slack: Array  # by unit: it balances its island

    @property
    def unit_runs(self) -> Array:
        """By unit: it feeds MW or Mvar, or only holds the voltage."""
        return self.slack | (self.unit_mva != 0)


class Delivered(NamedTuple):
    """Many outages with several fleets. The first two axes are the outage and the fleet, unless marked."""

    weighted_mw: Array  # critical load that is not served
    critical_mw: Array  # the same, unweighted
    holds: Array
    mer_node: Array  # (outages, MERs) for the last fleet
    load_risk: Array  # (fleets, loads, 2): the chance to be curtailed, and the expected share that is not served
    work: int  # the effort, in buses visited


def _own(bits: Array) -> Array:
    """Copy packed outages, so that they have the same type for numba in each call."""
    return np.array(bits, np.uint8, order="C")


def compilations() -> int:
    """Count how often numba has had to compile the model in this process, as it found none in its cache."""
    return int(operate_outages.stats.cache_misses.total())


class Operator:
    """Switches and dispatches one net with one fleet. What is set stays so until it is set again.

    It starts with the demand, ratings, limits and switch states of the model. With ``all_load``, switches move and MERs
    drive for demand of no weight too. Each thread needs its own.

    Attributes
    ----------
    units : list of Unit
        The grids, the local units, then the MERs. Arrays "by unit" follow it.
    first_mer : int
        The position of the first MER in ``units``.
    """

    def __init__(self, model: DeliveryModel, fleet: Fleet | None = None, *, all_load: bool = False) -> None:
        fleet = fleet or Fleet()
        self.model = model
        self.units = [*model.units, *fleet.units]
        self.first_mer = len(model.units)

        # The arrays are copied, since they are written to. And joblib hands large ones over read-only.
        network = NetArrays(*(np.array(array) for array in model.network))
        mers = read_sources(fleet.units, int(records.MER))
        self._network = network._replace(by_size=np.argsort(-mers["max_p"], kind="stable"))
        self.set_limits(model.limits)
        self._drives = fleet.stations is not None
        if fleet.stations is not None:
            buses = len(model.feeder.bus)  # the nodes past them are transformers' star points
            network.site["reach"][:buses] = (1 << np.arange(len(fleet.stations.open_to))) @ fleet.stations.open_to
            network.site["capacity"][:buses] = fleet.stations.capacity
            mers["reach"] = fleet.classes
        self._least_weight = float(network.load["weight"].min(initial=1.0)) if all_load else 1.0

        sources = np.concatenate([model.sources, mers], dtype=records.SOURCE)
        self._state = allocate_state(network, sources)
        self._without_mers = allocate_state(network, sources)
        self._island = allocate_island(network, len(sources), model.most_loops, int(sources["holds_voltage"].sum()))
        self._simplex = allocate_simplex(len(self._island.control), len(self._island.row), self._island.count)
        self._deficits = allocate_deficits(len(network.load), len(mers))
        # For operate, which adds nothing up.
        self._whole_fleet = np.ones((1, len(mers)), bool)
        self._all_fail = np.full((1, 0), 255, np.uint8)
        self._no_chance = np.zeros(1)
        self._one_outage = self._totals(1, 1)

    # What to operate

    def set_demand(self, mva: Array, priority: Array | None = None) -> None:
        """Set the complex power of each load of the model, and perhaps the weights by which they rank."""
        self._network.load["power"] = mva
        if priority is not None:
            self._network.load["weight"] = priority
            if self._drives:
                self._network.by_weight[:] = np.argsort(-priority, kind="stable")

    def set_sources(
        self,
        units: Array | slice = slice(None),
        *,
        setpoint_mva: Array | None = None,
        min_p_mw: Array | None = None,
        max_p_mw: Array | None = None,
        q_control: Array | None = None,
        in_service: Array | None = None,
    ) -> None:
        """Set whatever is given, along these ``units``; by default all.

        A unit feeds its ``setpoint_mva`` unless a limit or a load calls for something else. Without ``q_control``, its
        Mvar only follow its MW.
        """
        given = {
            "setpoint": setpoint_mva,
            "min_p": min_p_mw,
            "max_p": max_p_mw,
            "q_control": q_control,
            "in_service": in_service,
        }
        for field, values in given.items():
            if values is not None:
                self._state.source[field][units] = values
        if self._drives:
            self._network.by_size[:] = np.argsort(-self._state.source["max_p"][self.first_mer :], kind="stable")

    def place_mers(self, nodes: Array) -> None:
        """Connect each MER at a node, or nowhere for NONE. A fleet that drives chooses its own."""
        self._state.source["home"][self.first_mer :] = nodes

    def set_limits(self, limits: Limits) -> None:
        """Set the limits of the voltages and of the branches."""
        self._network.node["min_vm"] = limits.min_vm
        self._network.node["max_vm"] = limits.max_vm
        limit_branches(self._network.branch, self.model.electrical, limits)

    def set_switches(self, closed: Array, movable: Array) -> None:
        """Mark the branches that are closed at the start, and those that may change."""
        branch = self._network.branch
        branch["normal"] = closed
        branch["switchable"] = movable
        branch["tie"] = movable & ~(closed & self.model.feeder.branches.closed)
        self._network = self._network._replace(ties=np.flatnonzero(movable & ~closed))

    def ratings(self) -> tuple[Array, Array]:
        """Return each unit's complex set point and its most MW, as they are now set."""
        return self._state.source["setpoint"].copy(), self._state.source["max_p"].copy()

    # One outage

    def operate(self, breaks: Array = _NOTHING, *, exchange: bool = True) -> Operated:
        """Isolate what ``breaks`` (see ``feeder.outages.failing``), close ties, and serve the most that holds.

        With ``exchange``, open points move for as long as that serves more.
        """
        if len(breaks) > 8 * self._all_fail.size:
            self._all_fail = np.full((1, len(breaks)), 255, np.uint8)
        least_weight = self._least_weight if exchange else np.inf
        self._run(breaks, self._all_fail, self._no_chance, self._whole_fleet, least_weight, self._one_outage)
        state = self._state
        supply = state.node["supply"].astype(np.int8)
        dead = supply == DEAD
        return Operated(
            holds=bool(self._one_outage.holds[0, 0]),
            share=state.share.copy(),
            failed=state.failed.copy(),
            closed=state.closed.copy(),
            supply=supply,
            island=np.where(state.node["blocked"], NONE, state.node["root"]),
            vm_pu=np.where(dead, np.nan, state.node["vm"]),
            price=np.where(dead, np.inf, state.node["price"]),
            unit_mva=state.source["power"].copy(),
            slack=state.source["slack"].copy(),
        )

    def operating_point(self) -> OperatingPoint:
        """Return the net as it was just operated, for pandapower. Call it before anything is set anew."""
        state = self._state
        loads = self._network.load
        live = state.node["supply"] != DEAD
        served = loads["power"] * state.share
        p_mw = np.bincount(loads["node"], served.real, len(live))
        q_mvar = np.bincount(loads["node"], served.imag, len(live))
        running = np.flatnonzero(state.source["slack"] | (state.source["power"] != 0))
        by_node = sorted(running.tolist(), key=lambda s: state.source["node"][s] if s < self.first_mer else len(live))
        closed, stubs = live_branches(self.model.feeder, live, state.closed, state.failed)
        sources = [self._setpoint(s) for s in by_node]
        return OperatingPoint(np.flatnonzero(live), closed, stubs, p_mw[live], q_mvar[live], sources)

    def _setpoint(self, s: int) -> Setpoint:
        source = self._state.source[s]
        power = complex(source["power"])
        unit = self.units[s]._replace(node=int(source["node"]))
        if source["kind"] == records.GRID:
            return grid_source(unit)._replace(p_mw=power.real, q_mvar=power.imag)
        unit = unit._replace(max_p_mw=float(source["max_p"]))
        vm_pu = float(self._state.node["vm"][unit.node])
        return Setpoint(unit, SLACK if source["slack"] else FIXED, power.real, power.imag, vm_pu)

    # Many outages

    def deliver(self, breaks: Array, bits: Array, chance: Array, owned: Array | None = None) -> Delivered:
        """Operate outages, each a packed row of ``bits`` that marks what of ``breaks`` fails.

        ``owned`` has a row for each fleet, which marks its units; they must drive.
        """
        owned = self._whole_fleet if owned is None else np.array(owned, bool, order="C")
        totals = self._totals(len(bits), len(owned))
        self._island.count["work"] = 0
        self._run(breaks, _own(bits), np.array(chance, float), owned, self._least_weight, totals)
        work = int(self._island.count["work"][0])
        return Delivered(totals.weighted_mw, totals.critical_mw, totals.holds, totals.site, totals.load_risk, work)

    def list_deficits(self, breaks: Array, bits: Array) -> tuple[Deficits, Array, Array]:
        """List what outages leave unserved without MERs. Return with it each one's number of deficits, and its ELC."""
        most = len(bits) * int(np.count_nonzero(self._network.load["weight"] >= self._least_weight))
        listed = allocate_deficits(most, 0)  # only the pages that get used take memory
        totals = self._totals(len(bits), 1)._replace(deficit_count=np.zeros(len(bits), np.int64), deficits=listed)
        self._run(breaks, _own(bits), np.zeros(len(bits)), ~self._whole_fleet, self._least_weight, totals)
        deficit = listed.deficit[: totals.deficit_count.sum()].copy()
        block = listed.block[: deficit["stop_block"].max(initial=0)].copy()
        return Deficits(deficit, block, listed.target), totals.deficit_count, totals.weighted_mw[:, 0]

    def _totals(self, outages: int, fleets: int) -> BatchTotals:
        return BatchTotals(
            weighted_mw=np.zeros((outages, fleets)),
            critical_mw=np.zeros((outages, fleets)),
            holds=np.zeros((outages, fleets), bool),
            site=np.zeros((outages, len(self._network.by_size)), np.int64),
            load_risk=np.zeros((fleets, len(self._network.load), 2)),
            deficit_count=np.zeros(0, np.int64),
            deficits=allocate_deficits(0, 0),
        )

    def _run(
        self, breaks: Array, bits: Array, chance: Array, owned: Array, least_weight: float, totals: BatchTotals
    ) -> None:
        by_zone = self.model.feeder.isolation == "zone"
        batch = OutageBatch(np.array(breaks, np.int64), bits, chance, owned, self._drives, by_zone, least_weight)
        workspace = self._state, self._without_mers, self._island, self._simplex, self._deficits
        call(operate_outages, self._network, *workspace, batch, totals)
