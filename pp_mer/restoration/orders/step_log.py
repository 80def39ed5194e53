"""The steps of one time, each written down with the state that it leads to."""

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.state import State, UnitSetting
from pp_mer.case.steps import FOLLOW, FORM, LOAD_ACTIONS, Step
from pp_mer.common.types import Array
from pp_mer.restoration.orders.supply import Supply, output_mva, supply_in

_MOST_LISTED = 3  # buses; beyond that, a step that could name their whole island does so


class StepLog:
    """Moves a state, which it takes over. ``history`` has the net as it was found, and then after each step."""

    def __init__(self, case: Case, state: State, time_h: float) -> None:
        self.case = case
        self.state = state
        self.time_h = time_h
        self.supply = supply_in(case, state)
        self.steps: list[Step] = []
        self.history = [(state.copy(), self.supply)]

    def _write(self, step: Step) -> None:
        self.steps.append(step)
        self.history.append((self.state.copy(), self.supply))

    # Links and switches

    def _switched(self, step: Step) -> State:
        gear = self.case.switchgear
        state = self.state.copy()
        link = gear.link_of(step.element_type, step.element)
        if step.element_type == "switch":
            state.switch_closed[gear.switches.get_loc(step.element)] = step.action == "close"
        elif step.action == "isolate":
            state.isolated.add(link)
        elif step.action == "return":
            state.isolated.remove(link)
        else:  # a spare line
            state.in_service[link] = step.action == "close"
        return state

    def supply_after(self, step: Step) -> Supply:
        """Tell what a step on a link or a switch would lead to."""
        return supply_in(self.case, self._switched(step))

    def switch(self, step: Step) -> None:
        """Take a step on a link or a switch."""
        self.state = self._switched(step)
        self.supply = supply_in(self.case, self.state)
        self._write(step)

    # Units

    def output_mva(self, unit: int) -> complex:
        """Return what a unit that follows is set to give."""
        return output_mva(self.case, self.state.period, unit, self.state.running.get(unit))

    def _unit_step(self, action: str, unit: int, node: int) -> Step:
        rated = self.case.index.units[unit]
        return Step(self.time_h, action, rated.table, rated.element, self.case.feeder.bus[node])

    def disconnect(self, unit: int) -> None:
        """Take a unit off."""
        setting = self.state.running.pop(unit)
        if setting.forms:
            self.supply = supply_in(self.case, self.state)
        self._write(self._unit_step("disconnect", unit, setting.node))

    def run(self, unit: int, setting: UnitSetting) -> None:
        """Connect a unit with this setting, or give it the setting if it already runs in that mode."""
        before = self.state.running.get(unit)
        action = "set" if before is not None and before.forms == setting.forms else "connect"
        self.state.running[unit] = setting
        if setting.forms:
            self.supply = supply_in(self.case, self.state)
        step = self._unit_step(action, unit, setting.node)._replace(p_mw=setting.p_mw, q_mvar=setting.q_mvar)
        self._write(step._replace(vm_pu=setting.vm_pu, mode=FORM) if setting.forms else step._replace(mode=FOLLOW))

    def following_batteries(self) -> list[int]:
        """List the net's own batteries that are connected, and follow."""
        is_battery = self.case.index.stationary_battery
        return [unit for unit, setting in self.state.running.items() if is_battery[unit] and not setting.forms]

    def set_batteries(self, units: list[int], p_mw: float, q_mvar: float) -> None:
        """Give one setpoint to batteries of one island, which must be all that follow at their buses."""
        node = self.case.index.node
        island = self.supply.island[node]
        buses = self.case.feeder.bus[np.unique(node[units])]
        step = Step(self.time_h, "idle", "island", buses[0])
        if p_mw != 0 or q_mvar != 0:
            step = step._replace(action="set", p_mw=p_mw, q_mvar=q_mvar)
        in_island = [unit for unit in self.following_batteries() if island[unit] == island[units[0]]]
        if any(self.output_mva(unit) != complex(p_mw, q_mvar) for unit in set(in_island).difference(units)):
            step = step._replace(element_type="bus", buses=tuple(buses))
        for unit in units if step.buses else in_island:
            self.state.running[unit] = UnitSetting(node[unit], p_mw=p_mw, q_mvar=q_mvar)
        self._write(step)

    # Load and passive generation. They are switched alike; an action tells which is meant

    def shares(self, action: str) -> Array:
        """Return by node the share of load, or of passive generation, that is on."""
        if action in LOAD_ACTIONS:
            return self.state.bus_share.copy()
        index = self.case.index
        shares = np.ones(self.case.feeder.n_nodes)
        shares[index.node[index.passive]] = self.state.generation_share[index.passive]  # those at a bus go alike
        return shares

    def set_share(self, action: str, nodes: Array, share: float, matters: Array) -> None:
        """Bring some nodes of one island to a share. ``matters`` marks all nodes whose share has any effect."""
        buses = self.case.feeder.bus
        inside = self.supply.island == self.supply.island[nodes[0]]
        differing = inside & matters & (self.shares(action) != share)
        step = Step(self.time_h, action, "bus", buses[nodes[0]], share=share)
        moved = np.isin(np.arange(len(inside)), nodes)
        if len(nodes) > (_MOST_LISTED if share else 1) and np.array_equal(moved, differing):
            step = step._replace(element_type="island")
            moved = inside
        elif len(nodes) > 1:
            step = step._replace(buses=tuple(buses[nodes]))
        if action in LOAD_ACTIONS:
            self.state.bus_share[moved] = share
        else:
            self.state.generation_share[moved[self.case.index.node]] = share
        self._write(step)
