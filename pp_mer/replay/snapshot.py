"""The net at one instant: a state, and what is live, drawn and fed in it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import isnan

import numpy as np

from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, OperatingPoint, Setpoint, grid_source
from pp_mer.case.case import Case
from pp_mer.case.state import State, UnitSetting
from pp_mer.case.steps import FORM, Step
from pp_mer.common.types import Array
from pp_mer.replay.topology import Topology, trace


class Snapshot:
    """Reads a state, which must not change afterwards. Give the ``topology`` where it is known."""

    def __init__(self, case: Case, state: State, topology: Topology | None = None) -> None:
        self.case = case
        self.state = state
        self.topology = trace(case, state) if topology is None else topology

    # Demand and output

    def demand_on(self) -> tuple[Array, Array]:
        """Return the MW and Mvar that are switched on at each node, be it live or not."""
        feeder = self.case.feeder
        timeline = self.case.timeline
        state = self.state
        apart = state.load_share - state.bus_share[feeder.demand.node]  # for a load that was switched on its own

        def switched_on(by_node: Array, by_element: Array) -> Array:
            return by_node * state.bus_share + np.bincount(feeder.demand.node, apart * by_element, feeder.n_nodes)

        p_mw = switched_on(timeline.p_mw[state.period], timeline.element_mw[state.period])
        q_mvar = switched_on(timeline.q_mvar[state.period], timeline.element_mvar[state.period])
        return p_mw, q_mvar

    @cached_property
    def served_mw(self) -> Array:
        """The demand that is served, by node."""
        return self.demand_on()[0] * self.topology.live

    @cached_property
    def supplied_share(self) -> Array:
        """The share of each node's customers that have power."""
        demand_mw = self.case.timeline.p_mw[self.state.period]
        share = self.state.bus_share * self.topology.live
        return np.divide(self.served_mw, demand_mw, out=share, where=demand_mw > 0).round(12)

    @property
    def available_mw(self) -> Array:
        """The most that each unit can give."""
        return self.case.index.available_mw[self.state.period]

    def output(self, unit: int, setting: UnitSetting) -> tuple[float, float]:
        """Return the MW and Mvar that a unit gives on a live bus, if it follows with this setting."""
        if not isnan(setting.p_mw):
            return setting.p_mw, _or(setting.q_mvar, 0.0)
        rated = self.case.index.units[unit]
        if rated.table == "mer":
            return 0.0, _or(setting.q_mvar, 0.0)
        p_mw = float(self.case.timeline.normal_mw[self.state.period, unit])
        normal_mvar = rated.q_mvar * p_mw / rated.p_mw if rated.p_mw else rated.q_mvar
        return p_mw, _or(setting.q_mvar, normal_mvar)

    # What pandapower is given

    def _setpoints(self) -> Iterator[tuple[int, Setpoint]]:
        case = self.case
        index = case.index
        topology = self.topology
        for grid, connected in zip(case.feeder.grids, topology.closed[case.switchgear.n_branches :]):
            if connected:
                yield -1, grid_source(grid)

        passive_mw = self.available_mw * self.state.generation_share * (index.passive & topology.live[index.node])
        for i in np.flatnonzero(passive_mw).tolist():
            unit = index.units[i]
            q_mvar = passive_mw[i] * unit.q_mvar / unit.p_mw if unit.p_mw else 0.0
            yield i, Setpoint(unit, FIXED, passive_mw[i], q_mvar)

        for i, setting in sorted(self.state.running.items()):
            is_idle = index.stationary_battery[i] and not setting.forms and setting.p_mw == 0 == setting.q_mvar
            if is_idle or not topology.live[setting.node]:
                continue
            unit = index.units[i]._replace(node=setting.node, max_p_mw=self.available_mw[i])
            if setting.forms:
                yield i, Setpoint(unit, SLACK, vm_pu=setting.vm_pu)
            elif unit.table == "gen" and isnan(setting.p_mw) and topology.fed[setting.node]:
                yield i, Setpoint(unit, REGULATING, *self.output(i, setting), unit.vm_pu)
            else:
                yield i, Setpoint(unit, FIXED, *self.output(i, setting))

    @cached_property
    def feeding(self) -> list[tuple[int, Setpoint]]:
        """Each source that feeds, with its unit; -1 for a grid. They are in the order of the ``point``'s sources."""
        return list(self._setpoints())

    @cached_property
    def point(self) -> OperatingPoint:
        """The live part of the net, for its power flow."""
        branches = self.case.feeder.branches
        n_branches = len(branches)
        live = self.topology.live
        p_mw, q_mvar = self.demand_on()

        attached = self.topology.attached[:n_branches]
        closed = self.topology.closed[:n_branches]
        live_end = attached & live[branches.ends]
        hanging = live_end.any(axis=1) & ~closed & ~self.state.down[:n_branches] & (branches.table != "switch")
        is_stub = hanging & (attached != branches.gap).all(axis=1)
        # The power flow knows one way for each branch to be open. Opened at its other end, its charging counts as a load.
        others, sides = np.nonzero(live_end & (hanging & ~is_stub)[:, None])
        charging = self.case.power_flow.electrical.shunt[others]
        np.add.at(p_mw, branches.ends[others, sides], charging.real)
        np.add.at(q_mvar, branches.ends[others, sides], charging.imag)

        return OperatingPoint(
            nodes=np.flatnonzero(live),
            closed=np.flatnonzero(closed & live_end[:, 0]),
            stubs=np.flatnonzero(is_stub),
            p_mw=p_mw[live],
            q_mvar=q_mvar[live],
            sources=[setpoint for _, setpoint in self.feeding],
        )

    def cold_point(self, excess: Array) -> OperatingPoint:
        """Return the ``point`` with the demand at each node higher by this share."""
        point = self.point
        p_mw, q_mvar = self.demand_on()
        more_mw = (p_mw * excess)[point.nodes]
        more_mvar = (q_mvar * excess)[point.nodes]
        return replace(point, p_mw=point.p_mw + more_mw, q_mvar=point.q_mvar + more_mvar)

    # What a step would act on

    def nodes_of(self, step: Step) -> Array:
        """Mark the nodes of a step on buses or on an island."""
        feeder = self.case.feeder
        if step.element_type == "island":
            return self.topology.island == self.topology.island[feeder.bus.get_loc(step.element)]
        chosen = np.zeros(feeder.n_nodes, bool)
        chosen[feeder.bus.get_indexer([step.element, *step.buses])] = True
        return chosen

    def load_of(self, step: Step) -> Array:
        """Mark, among the elements of the demand, the load that a step names."""
        demand = self.case.feeder.demand
        return (demand.table == "load") & (demand.row == self.case.switchgear.loads.get_loc(step.element))

    def batteries_of(self, step: Step) -> list[int]:
        """List the net's own batteries that follow at the nodes of a step."""
        nodes = self.nodes_of(step)
        following = [unit for unit, each in self.state.running.items() if not each.forms and nodes[each.node]]
        return [unit for unit in following if self.case.index.stationary_battery[unit]]

    def former_at(self, node: int) -> int | None:
        """Return the unit that forms the island of a node."""
        island = self.topology.island
        formers = (unit for unit in self.state.formers if island[self.state.running[unit].node] == island[node])
        return next(formers, None)

    def relieved_by(self, step: Step) -> int | None:
        """Return the unit that hands its island over, if a step sets one that follows there to form it."""
        if step.action != "set" or step.mode != FORM:
            return None
        setting = self.state.running.get(self.case.index.unit_of[step.element_type, step.element])
        return None if setting is None or setting.forms else self.former_at(setting.node)

    def setting_for(self, step: Step) -> UnitSetting:
        """Return how a unit runs after a step that connects or sets it."""
        unit = self.case.index.unit_of[step.element_type, step.element]
        rated = self.case.index.units[unit]
        before = self.state.running.get(unit, UnitSetting(rated.node, vm_pu=rated.vm_pu))
        node = before.node
        if step.action == "connect" and rated.table == "mer" and step.bus is not None:
            node = self.case.feeder.bus.get_loc(step.bus)
        if step.mode is not None:
            forms = step.mode == FORM
        elif step.action != "connect" or before.forms:
            forms = before.forms
        elif self.topology.live[node]:
            forms = rated.table == "mer" and isnan(step.p_mw)  # it has nothing to follow with
        else:
            forms = rated.forming
        earthing = before.earthing if step.earthing is None else step.earthing
        return UnitSetting(node, forms, step.p_mw, step.q_mvar, _or(step.vm_pu, before.vm_pu), earthing)


def _or(value: float, default: float) -> float:
    return default if isnan(value) else value
