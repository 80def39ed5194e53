"""Each step in words, with the user's own names."""

from collections.abc import Iterator
from math import isnan

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.devices import BREAKER, NOUNS, SWITCH
from pp_mer.case.state import LinkEnd, normal_state
from pp_mer.case.steps import GENERATION_ACTIONS, LOAD_ACTIONS, UNIT_TYPES, Order, Step
from pp_mer.common.arguments import listing
from pp_mer.common.types import Array
from pp_mer.common.units import power
from pp_mer.feeder.damage import Damage
from pp_mer.replay.names import ElementNames
from pp_mer.replay.operations import advance, carry_out
from pp_mer.replay.parallels import joins_live_parts
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import isolation_points, operated_end

_MOST_LETTERS = 400  # of a list of buses: five printed lines
_EARTHING = {None: "", True: "; earth its star point", False: "; leave its star point unearthed"}
_VERBS = {"synchronise": "Synchronise and close", "trip": "Protection trips"}


class StepWording:
    """Words the steps of an order. ``before`` is always the net as a step finds it."""

    def __init__(self, case: Case, damage: Damage, names: ElementNames) -> None:
        self.names = names
        self._case = case
        self._gear = case.switchgear
        self._damage = damage

    def order(self, steps: Order, period_h: float) -> Iterator[str]:
        """Word steps that all act on the net. They are carried out for that, but not judged."""
        now = Snapshot(self._case, normal_state(self._case))
        time_h = None
        for step in steps:
            if step.time_h != time_h:
                time_h = step.time_h
                now = advance(now, time_h, period_h, self._damage)
            yield self.step(now, step)
            now, _ = carry_out(now, step, self.names)

    def step(self, before: Snapshot, step: Step) -> str:
        """Word a step that acts on the net."""
        if step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS):
            text = self._share_step(before, step)
        elif step.is_on_batteries:
            text = self._battery_step(before, step)
        elif step.element_type in UNIT_TYPES:
            text = self._unit_step(before, step) + _EARTHING[step.earthing]
        elif step.action in ("cut", "rejoin"):
            text = self._cut(step)
        elif step.action == "isolate":
            text = self._isolation(before, step)
        elif step.action == "return":
            text = self._return(before, step)
        else:
            text = self._switching(before, step)
        return f"{text}, together with the next step" if step.with_next else text

    def drive(self, kind: str, label: int, from_bus: int, to_bus: int, hours: float) -> str:
        """Word the drive of a MER or a crew."""
        route = f"from {self.names.of('bus', from_bus)} to {self.names.of('bus', to_bus)}"
        minutes = np.ceil(60 * hours - 1e-9)  # rounding noise must not add a minute
        duration = f"{minutes:.0f} min" if np.isfinite(hours) else "no road"
        return f"Drive {self.names.of(kind, label)} {route} ({duration})"

    def field_work(self, step: Step) -> str:
        """Word a step on an earth or a tank."""
        name = self.names.of(step.element_type, step.element)
        place = "" if step.bus is None else f" at {self.names.of('bus', step.bus)}"
        if step.action == "refuel":
            return f"Refuel {name}{place}"
        if step.action == "earth":
            return f"Prove {name} dead, and earth it{place}"
        return f"Take the earths off {name}{place}"

    def repair(self, crew: int | None, entry: int, finish_h: float) -> str:
        """Word the repair of an entry of the damage."""
        name = self.names.of(self._damage.element_type[entry], self._damage.element[entry])
        work = "Repair" if crew is None else f"{self.names.of('crew', crew)} repairs"
        return f"{work} {name} until {self.names.time(finish_h)}" if np.isfinite(finish_h) else f"{work} {name}"

    def _several(self, kind: str, labels: list[int]) -> str:
        """Name some buses or switches, and say their kind once if each name begins with it."""
        if len(labels) == 1:
            return self.names.of(kind, labels[0])
        found = [self.names.of(kind, label) for label in labels]
        if all(name.lower().startswith(f"{kind} ") for name in found):
            noun = f"{found[0][: len(kind)]}es "  # as the names spell it, since their numbers need not be the indices
            found = [name[len(kind) + 1 :] for name in found]
        else:
            noun = ""
        shown = int(np.searchsorted(np.cumsum([len(name) + 2 for name in found]), _MOST_LETTERS)) + 1
        rest = " that the column `buses` lists" if kind == "bus" and shown < len(found) else ""
        return f"{noun}{listing(found, shown if rest else len(found))}{rest}"

    # Links and switches

    def _devices(self, before: Snapshot, ends: frozenset[LinkEnd], switch_verb: str, cut_verb: str) -> str:
        """Say what takes these ends apart or joins them: a switch, the grid's breaker, or else the conductor itself."""
        gear = self._gear
        switches = []
        cut_buses = []
        parts = []
        for link, side in sorted(ends):
            there = gear.switches_at(link, side)
            node = gear.ends[link, side]
            if link >= gear.n_branches:
                parts.append(f"{switch_verb} the grid's breaker at {self.names.node(node)}")
            elif not before.state.in_service[link]:
                continue
            elif not len(there):
                cut_buses.append(self._case.feeder.bus[node])
            elif before.state.switch_closed[there].all():  # one that is open anyway stays so
                switches.append(gear.switches[there[0]])
        if switches:
            parts.append(f"{switch_verb} {self._several('switch', switches)}")
        if cut_buses:
            parts.append(f"{cut_verb} at {self._several('bus', cut_buses)}")
        return ", and ".join(parts)

    def _isolation(self, before: Snapshot, step: Step) -> str:
        link = self._gear.link_of(step.element_type, step.element)
        name = self.names.of(step.element_type, step.element)
        failed_h = self._damage.failed_h[self._damage.broken == link]
        if before.state.down[link]:
            name = f"{'lost' if step.element_type == 'ext_grid' else 'damaged'} {name}"
        elif len(failed_h) and failed_h[0] > step.time_h:
            name = f"{name}, which fails at {self.names.time(failed_h[0])}"
        devices = self._devices(before, frozenset(isolation_points(self._case, link)), "open", "cut it clear")
        return f"Isolate {name}: {devices or 'keep it open'}"

    def _return(self, before: Snapshot, step: Step) -> str:
        link = self._gear.link_of(step.element_type, step.element)
        cuts = before.state.cuts
        held_by_others = [ends for cause, ends in cuts.items() if cause != link]
        ends = cuts.get(link, frozenset()).difference(*held_by_others)
        devices = self._devices(before, ends, "close", "rejoin it")
        text = f"Return {self.names.of(step.element_type, step.element)} to service"
        return f"{text}: {devices}" if devices else text

    def _cut(self, step: Step) -> str:
        assert step.bus is not None
        line = self.names.of("line", step.element)
        bus = self.names.of("bus", step.bus)
        return f"Cut {line} clear at {bus}" if step.action == "cut" else f"Rejoin {line} at {bus}"

    def device(self, end: LinkEnd) -> str:
        """Name the device at an end of a branch: a switch of the net, or one that the rules assume."""
        devices = self._case.devices
        if (switch := devices.switch[end]) >= 0:
            label = self._gear.switches[switch]
            return f"{self.names.of('switch', label)} ({self.names.switch_place(label)})"
        kind = devices.kind[end]
        is_at_feeder_head = kind == BREAKER and not self._case.rules.is_automated
        noun = "feeder breaker" if is_at_feeder_head else NOUNS[max(kind, SWITCH)]
        return (
            f"the {noun} on {self.names.of(*self._gear.link_keys[end[0]])} at {self.names.node(self._gear.ends[end])}"
        )

    def _switching(self, before: Snapshot, step: Step) -> str:
        text = self._operation(before, step)
        is_parallel = step.action == "close" and joins_live_parts(before, step)
        return f"{text}; this makes a parallel" if is_parallel else text

    def _operation(self, before: Snapshot, step: Step) -> str:
        gear = self._gear
        verb = _VERBS.get(step.action, step.action.capitalize())
        name = self.names.of(step.element_type, step.element)
        link = gear.link_of(step.element_type, step.element)
        if operated := operated_end(self._case, step):
            return f"{verb} {self.device(operated)}"
        if step.element_type != "switch":
            is_tie = link < gear.n_branches and not self._case.feeder.branches.closed[link]
            return f"{verb} tie {name}" if is_tie else f"{verb} {name}"
        place = self.names.switch_place(step.element)
        end = link, gear.switch_side[gear.switches.get_loc(step.element)]
        is_cut = any(end in ends for ends in before.state.cuts.values())
        return f"Keep {name} open ({place})" if step.action == "open" and is_cut else f"{verb} {name} ({place})"

    # Units

    def _unit_step(self, before: Snapshot, step: Step) -> str:
        unit = self._case.index.unit_of[step.element_type, step.element]
        name = self.names.of(step.element_type, step.element)
        setting = before.setting_for(step)
        setpoint = _setpoint(*before.output(unit, setting))
        formed = unit in before.state.formers
        if step.action == "synchronise":
            if not formed or isnan(step.p_mw):
                return f"Synchronise {name}"
            return f"Synchronise the island of {name} with the grid: once they are joined, it follows at {setpoint}"
        bus = self.names.node(setting.node)
        if step.action in ("disconnect", "trip"):
            verb = _VERBS.get(step.action, "Disconnect")
            return f"{verb} {name} at {bus}" + ("; its island goes dark" if formed else "")
        if formed and not setting.forms:
            return f"Stop {name} forming its island, which goes dark; it follows at {setpoint} once {bus} is live"
        if (former := before.relieved_by(step)) is not None:
            rated = self._case.index.units[former]
            relieved = self.names.of(rated.table, rated.element)
            return f"Hand the island over from {relieved} to {name}, which forms it at {setting.vm_pu:.3f} pu"
        if setting.forms:
            if step.action == "set":
                return f"Set {name} to {setting.vm_pu:.4f} pu"
            load = "" if isnan(setting.p_mw) else f", and is to carry {power(max(setting.p_mw, 0.0))}"
            return f"Connect {name} at {bus}: it forms the island at {setting.vm_pu:.3f} pu{load}"
        if step.action == "set":
            return f"Set {name} to {setpoint}" + (", as in normal operation" if isnan(step.p_mw) else "")
        if not before.topology.live[setting.node]:
            return f"Connect {name} at {bus}: it follows at {setpoint} once the bus is live"
        followed = "grid" if before.topology.fed[setting.node] else "island"
        return f"Synchronise and connect {name} at {bus}: it follows the {followed} at {setpoint}"

    def _battery_step(self, before: Snapshot, step: Step) -> str:
        if step.action == "idle":
            setpoint = "0 kW"
        elif isnan(step.p_mw):
            setpoint = "their normal output"
        else:
            setpoint = f"{_setpoint(step.p_mw, np.nan_to_num(step.q_mvar))} each"
        count = len(before.batteries_of(step))
        return f"Set all stationary batteries {self._place(before, step)} to {setpoint} ({count} of them)"

    # Load and passive generation

    def _place(self, before: Snapshot, step: Step) -> str:
        """Say where a step on buses or on an island acts."""
        if step.element_type == "bus":
            return f"at {self._several('bus', list(dict.fromkeys([step.element, *step.buses])))}"
        node = self._case.feeder.bus.get_loc(step.element)
        if not before.topology.live[node]:
            return f"in the dark section around {self.names.node(node)}"
        return f"{'on the grid with' if before.topology.fed[node] else 'in the island of'} {self.names.node(node)}"

    def _share_step(self, before: Snapshot, step: Step) -> str:
        noun = "load" if step.action in LOAD_ACTIONS else "generation"
        if step.element_type == "island":
            remaining = "remaining " if step.level == 1 else ""
            what = f"all {remaining}{noun} {self._place(before, step)}"
        elif step.element_type == "bus":
            what = f"{'all ' if step.level == 0 else ''}{noun} {self._place(before, step)}"
        else:
            what = self.names.of(step.element_type, step.element)
        full_mw, before_mw = _reach_mw(before, step)
        if step.level in (0, 1):
            return f"{step.action.capitalize()} {what} ({power(abs(step.level * full_mw - before_mw))})"
        percent = f"{round(100 * step.level, 1):g} %"
        return f"{step.action.capitalize()} {what} to {percent} ({power(step.level * full_mw)} of {power(full_mw)})"


def _setpoint(p_mw: float, q_mvar: float) -> str:
    active = power(abs(p_mw)) + (" charging" if p_mw < 0 else "")
    if abs(q_mvar) < 5e-5:  # it would print as 0.0 kvar
        return active
    return f"{active} and {power(abs(q_mvar)).removesuffix('W')}var" + (" absorbing" if q_mvar < 0 else "")


def _reach_mw(before: Snapshot, step: Step) -> tuple[float, float]:
    """Return the MW that a step on load or generation has within its reach, and how much of that is on before it."""
    case = before.case
    state = before.state
    if step.element_type == "load":
        chosen: Array = before.load_of(step)
        full_mw = case.timeline.element_mw[state.period, chosen]
        return full_mw.sum(), full_mw @ state.load_share[chosen]
    if step.action in LOAD_ACTIONS:
        nodes = before.nodes_of(step)
        return case.timeline.p_mw[state.period, nodes].sum(), before.demand_on()[0][nodes].sum()
    if step.element_type == "sgen":
        chosen = np.arange(len(case.index.units)) == case.index.unit_of["sgen", step.element]
    else:
        chosen = before.nodes_of(step)[case.index.node] & case.index.passive
    full_mw = before.available_mw[chosen]
    return full_mw.sum(), full_mw @ state.generation_share[chosen]
