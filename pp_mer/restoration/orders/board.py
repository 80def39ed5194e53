"""How the net stands at one moment, and what each step does to that."""

import copy
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.common.units import power
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import (
    FIELD_ACTIONS,
    FORM,
    GENERATION_ACTIONS,
    LOAD_ACTIONS,
    UNIT_TYPES,
    Finding,
    Step,
)
from pp_mer.tables.access import values

JOINED = "two sources joined"
ENERGISED = "damaged element energised"
_MUTABLE = (np.ndarray, dict, set)


class Setting(NamedTuple):
    """How a connected unit runs. With no ``p_mw``, a unit that follows runs as the net has it."""

    node: int
    forms: bool = False
    p_mw: float = nan
    q_mvar: float = nan
    vm_pu: float = 1.0


class Topology(NamedTuple):
    """What is connected to what."""

    attached: Array  # (links, 2): nothing is open at this end
    closed: Array  # by link: it can carry power
    island: Array  # by node
    fed: Array  # by node: the grid reaches it
    live: Array  # by node


class Board:
    """The control room's diagram. It starts as the net has it, with nothing damaged and all load on."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.period = 0
        self.switch_closed = values(plant.net.switch, "closed", True)
        self.in_service = np.append(plant.feeder.branches.present, np.ones(len(plant.grid_nodes), bool))
        self.down = np.zeros(len(plant.ends), bool)  # by link: failed, and not yet repaired
        # The ends that are apart for the sake of a link, by protection or by isolation, until the link is returned.
        self.cuts: dict[int, frozenset[tuple[int, int]]] = {}
        self.isolated: set[int] = set()  # the links for which a step has done so
        self.bus_share = np.ones(plant.feeder.n_nodes)
        self.load_share = np.ones(len(plant.feeder.demand.node))  # by element of the demand
        self.generation_share = np.ones(len(plant.units))  # counts for the passive units
        # The other units, while they are connected.
        self.running = {i: Setting(unit.node) for i, unit in enumerate(plant.feeder.units) if not plant.passive[i]}
        self.synchronised: set[int] = set()  # units whose island may be closed onto another source
        self._topology: Topology | None = None

    def copy(self) -> "Board":
        """Return a board that moves on its own."""
        twin = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, _MUTABLE):
                setattr(twin, key, value.copy())
        return twin

    def restore(self, earlier: "Board") -> None:
        """Stand as a copy does."""
        vars(self).update(vars(earlier.copy()))

    # Reading

    @property
    def topology(self) -> Topology:
        """What is connected and live now."""
        if self._topology is None:
            self._topology = self._trace()
        return self._topology

    def _trace(self) -> Topology:
        plant = self.plant
        attached = self.in_service[:, None] & plant.feeder.active[plant.ends]
        is_open = ~self.switch_closed & (plant.switch_link >= 0)
        attached[plant.switch_link[is_open], plant.switch_side[is_open]] = False
        for ends in self.cuts.values():
            for end in ends:
                attached[end] = False
        closed = attached.all(axis=1) & ~self.down
        island = plant.feeder.islands(closed[: plant.n_branches])
        has_grid = np.zeros(len(island), bool)  # by island
        has_grid[island[plant.grid_nodes[closed[plant.n_branches :]]]] = True
        has_source = has_grid.copy()
        has_source[[island[self.running[unit].node] for unit in self.formers]] = True
        return Topology(attached, closed, island, has_grid[island], has_source[island])

    @property
    def formers(self) -> list[int]:
        """The units that form an island, in the order in which they began to."""
        return [unit for unit, setting in self.running.items() if setting.forms]

    def demand_on(self) -> tuple[Array, Array]:
        """Return the MW and Mvar that are switched on at each node, be it live or not."""
        feeder = self.plant.feeder
        timeline = self.plant.timeline
        apart = self.load_share - self.bus_share[feeder.demand.node]  # for a load that was switched on its own

        def switched_on(by_node: Array, by_element: Array) -> Array:
            return by_node * self.bus_share + np.bincount(feeder.demand.node, apart * by_element, feeder.n_nodes)

        p_mw = switched_on(timeline.p_mw[self.period], timeline.element_mw[self.period])
        q_mvar = switched_on(timeline.q_mvar[self.period], timeline.element_mvar[self.period])
        return p_mw, q_mvar

    def output(self, unit: int, setting: Setting | None) -> tuple[float, float]:
        """Return the MW and Mvar that a unit gives on a live bus, if it follows with this setting."""
        if setting is None:
            return 0.0, 0.0
        if not isnan(setting.p_mw):
            return setting.p_mw, _or(setting.q_mvar, 0.0)
        rated = self.plant.units[unit]
        if rated.table == "mer":
            return 0.0, _or(setting.q_mvar, 0.0)
        p_mw = float(self.plant.timeline.normal_mw[self.period, unit])
        normal_mvar = rated.q_mvar * p_mw / rated.p_mw if rated.p_mw else rated.q_mvar
        return p_mw, _or(setting.q_mvar, normal_mvar)

    def link_of(self, step: Step) -> int:
        """Return the link that a step operates."""
        if step.element_type == "switch":
            return int(self.plant.switch_link[self.plant.net.switch.index.get_loc(step.element)])
        return self.plant.link_of[step.element_type, step.element]

    def nodes_of(self, step: Step) -> Array:
        """Mark the nodes of a step on buses or on an island."""
        node = self.plant.node(step.element)
        if step.element_type == "island":
            return self.topology.island == self.topology.island[node]
        chosen = np.zeros(self.plant.feeder.n_nodes, bool)
        chosen[[node, *map(self.plant.node, step.buses)]] = True
        return chosen

    def batteries_of(self, step: Step) -> list[int]:
        """List the net's own batteries that follow at the nodes of a step."""
        nodes = self.nodes_of(step)
        following = [unit for unit, setting in self.running.items() if not setting.forms and nodes[setting.node]]
        return [unit for unit in following if self.plant.stationary[unit]]

    def setting_for(self, step: Step) -> Setting:
        """Return how a unit runs after a step that connects or sets it."""
        plant = self.plant
        unit = plant.unit_of[step.element_type, step.element]
        rated = plant.units[unit]
        before = self.running.get(unit, Setting(rated.node, vm_pu=rated.vm_pu))
        node = before.node
        if step.action == "connect" and rated.table == "mer" and step.bus is not None:
            node = plant.node(step.bus)
        if step.mode is not None:
            forms = step.mode == FORM
        elif step.action != "connect" or before.forms:
            forms = before.forms
        elif self.topology.live[node]:
            forms = rated.table == "mer" and isnan(step.p_mw)  # it has nothing to follow with
        else:
            forms = rated.forming
        return Setting(node, forms, step.p_mw, step.q_mvar, _or(step.vm_pu, before.vm_pu))

    # What happens by itself

    def advance(self, time_h: float, is_down: Array) -> None:
        """Move on to a time, at which these entries of the damage are down. Protection clears each new fault."""
        plant = self.plant
        self.period = plant.period_at(time_h)
        down = np.zeros(len(self.down), bool)
        down[plant.damage.broken[is_down]] = True
        boundaries = {link: plant.boundary(link) for link in np.flatnonzero(down & ~self.down).tolist()}
        self.down = down

        # It opens toward whatever still feeds. On its dead side, the fault hangs on until someone isolates it.
        earlier = self.cuts
        self.cuts = earlier | {link: frozenset(ends) for link, ends in boundaries.items()}
        live = self._trace().live
        for link, ends in boundaries.items():
            tripped = {end for end, outside in ends.items() if outside is None or live[outside]}
            self.cuts[link] = earlier.get(link, frozenset()) | tripped
        self._topology = None

    def drop_out(self, unit: int) -> None:
        """Take a unit off the net."""
        self.running.pop(unit, None)
        self.synchronised.discard(unit)
        self._topology = None

    # What the operator does

    def apply(self, step: Step) -> list[Finding]:
        """Carry out a step, and return what was wrong in doing so. What is wrong with the new state is not looked at."""
        if step.action in FIELD_ACTIONS:
            return []
        if step.action in LOAD_ACTIONS:
            self._switch_load(step)
            return []
        if step.action in GENERATION_ACTIONS:
            self._curtail(step)
            return []
        if step.is_on_batteries:
            p_mw, q_mvar = (0.0, 0.0) if step.action == "idle" else (step.p_mw, step.q_mvar)
            for unit in self.batteries_of(step):
                self.running[unit] = self.running[unit]._replace(p_mw=p_mw, q_mvar=q_mvar)
            return []
        findings = self._run_unit(step) if step.element_type in UNIT_TYPES else self._operate(step)
        self._topology = None
        return findings + self._resolve_formers(step)

    def _switch_load(self, step: Step) -> None:
        demand = self.plant.feeder.demand
        if step.element_type == "load":
            row = self.plant.net.load.index.get_loc(step.element)
            self.load_share[(demand.table == "load") & (demand.row == row)] = step.level
        else:
            nodes = self.nodes_of(step)
            self.bus_share[nodes] = step.level
            self.load_share[nodes[demand.node]] = step.level

    def _curtail(self, step: Step) -> None:
        if step.element_type == "sgen":
            self.generation_share[self.plant.unit_of["sgen", step.element]] = step.level
        else:
            self.generation_share[self.nodes_of(step)[self.plant.unit_node]] = step.level

    def _run_unit(self, step: Step) -> list[Finding]:
        plant = self.plant
        unit = plant.unit_of[step.element_type, step.element]
        if plant.passive[unit] and step.mode != FORM:
            available_mw = plant.available_mw(self.period)[unit]
            share = min(step.p_mw / available_mw, 1.0) if available_mw > 0 and not isnan(step.p_mw) else 1.0
            self.generation_share[unit] = 0.0 if step.action == "disconnect" else share
            return []
        if step.action == "disconnect":
            self.drop_out(unit)
            return []

        def wrong(cause: str, words: str) -> list[Finding]:
            name = plant.name(step.element_type, step.element)
            return [Finding(cause, step.element_type, step.element, f"{name} {words}")]

        if step.action != "connect" and unit not in self.running:
            if step.action == "synchronise":  # as one does before connecting it
                return []
            return wrong("not connected", "is not connected")
        setting = self.setting_for(step)
        rated = plant.units[unit]
        if setting.forms and not rated.forming:
            return wrong("cannot form", "cannot form an island, since it is not grid_forming")
        if step.action == "synchronise":
            self.synchronised.add(unit)
        self.running[unit] = setting
        if setting.forms and setting.p_mw > 1.001 * rated.max_p_mw:  # a follower's setpoint shows in the power flow
            return wrong("source P rating", f"is to give {power(setting.p_mw)}, and is rated {power(rated.max_p_mw)}")
        return []

    def _operate(self, step: Step) -> list[Finding]:
        plant = self.plant
        link = self.link_of(step)
        closes = step.action in ("close", "synchronise")
        if step.element_type == "switch":
            position = plant.net.switch.index.get_loc(step.element)
            self.switch_closed[position] = closes
            end = link, int(plant.switch_side[position])
            self.cuts = {cause: ends - {end} for cause, ends in self.cuts.items()}  # the switch now says how it stands
        elif step.action == "isolate":
            self.cuts[link] = frozenset(plant.boundary(link))
            self.isolated.add(link)
        elif step.action == "return":
            self._release(link)
            if self.down[link]:
                text = f"{plant.name(step.element_type, step.element)} is returned before it is repaired"
                return [Finding(ENERGISED, step.element_type, step.element, text)]
        elif closes:
            self._release(link)
            self.in_service[link] = True
            self.switch_closed[plant.switches_at(link)] = True
        else:
            self._open_link(link)
        return []

    def _release(self, link: int) -> None:
        self.cuts.pop(link, None)
        self.isolated.discard(link)

    def _open_link(self, link: int) -> None:
        """Open a link at its first switch. One that has none, or is normally out of service, is taken out."""
        switches = self.plant.switches_at(link)
        if len(switches) and self.plant.feeder.branches.present[link]:
            self.switch_closed[switches[np.argmin(self.plant.switch_side[switches])]] = False
        else:
            self.in_service[link] = False

    def _resolve_formers(self, step: Step) -> list[Finding]:
        """Let each unit follow that now shares its island with the grid or another that forms it."""
        topology = self.topology
        leaders: dict[int, int] = {}
        findings = []
        for unit in sorted(self.formers, key=lambda unit: unit in self.synchronised):
            setting = self.running[unit]
            leader = leaders.setdefault(topology.island[setting.node], unit)
            if leader == unit and not topology.fed[setting.node]:
                continue
            if unit not in self.synchronised and step.action != "synchronise":
                findings.append(self._joined(step, unit, None if topology.fed[setting.node] else leader))
            self.running[unit] = setting._replace(forms=False)
            self.synchronised.discard(unit)
        return findings

    def _joined(self, step: Step, unit: int, leader: int | None) -> Finding:
        plant = self.plant
        rated = plant.units[unit]
        name = plant.name(rated.table, rated.element)
        other = "the grid" if leader is None else plant.name(plant.units[leader].table, plant.units[leader].element)
        if step.element_type in UNIT_TYPES:
            text = f"{name} would form an island where {other} holds the voltage; give it a p_mw to follow with"
        else:
            text = f"{other} closes onto the live island of {name}; disconnect or synchronise that first"
        return Finding(JOINED, rated.table, rated.element, text)


def _or(value: float, default: float) -> float:
    return default if isnan(value) else value
