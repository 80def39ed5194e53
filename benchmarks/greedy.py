"""A greedy dispatcher without MERs, as the baseline for ``run_switching_order``. It keeps the default field rules.

Whenever a crew is free, it takes the first of these that it can:

1. Pick up the dark area with the most MW for each operation, grown section by section as far as ``runpp`` allows.
2. Undo a transfer, if dark load waits behind it.
3. Isolate, earth and repair the damage with the most dark MW around it for each hour of work.
4. Return a device to normal: by a brief parallel where the power flow allows, and otherwise by a break.

Each operation goes to the crew that can end it first. It does not look ahead, and cuts no line. It is written for
radial nets with switches on their lines, such as mv_oberrhein, and for damaged lines with a ``repair_h``.
"""

import copy
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.case.rules import FIELD
from pp_mer.case.travel import CREW, Travel

MAX_ANGLE_DEGREE = 10  # across a switch that closes a parallel
GRID = "grid"  # the section of all busbars


class Step(NamedTuple):
    time_h: float
    end_h: float
    crew: int
    action: str
    element_type: str
    element: int
    bus: int
    damage: float = np.nan


class Sections:
    """The net as sections that no switch divides, joined by its line switches. Each feeder head has a breaker."""

    def __init__(self, given):
        self.net = net = copy.deepcopy(given)
        self.drawn = given.switch.index
        busbars = {*net.trafo.lv_bus, *net.trafo.hv_bus, *net.ext_grid.bus}
        ends = [end for column in ("from_bus", "to_bus") for end in net.line[column].items()]
        switched = set(zip(net.switch.element, net.switch.bus))
        for line, bus in ends:
            if bus in busbars and (line, bus) not in switched:
                switched.add((line, bus))
                pp.create_switch(net, bus, line, "l")
        self.breakers = set(net.switch.index[net.switch.bus.isin(busbars) | (net.switch.type == "CB")])
        self.normally_closed = frozenset(net.switch.index[net.switch.closed])

        joints = nx.Graph([(("line", line), bus) for line, bus in ends if (line, bus) not in switched])
        joints.add_nodes_from([*net.bus.index, *(("line", line) for line in net.line.index)])
        nx.add_path(joints, busbars)
        parts = enumerate(nx.connected_components(joints))
        self.of = {vertex: GRID if part & busbars else number for number, part in parts for vertex in part}
        self.ends = {each.Index: (self.of[each.bus], self.of["line", each.element]) for each in net.switch.itertuples()}
        self.neighbours = {section: [] for section in self.of.values()}
        for switch, (first, second) in self.ends.items():
            self.neighbours[first].append((switch, second))
            self.neighbours[second].append((switch, first))
        self.load_section = [self.of[bus] for bus in net.load.bus]
        self.mw = dict.fromkeys(self.neighbours, 0.0)
        for section, p_mw in zip(self.load_section, net.load.p_mw * net.load.scaling):
            self.mw[section] += p_mw
        self.generating = {section: [] for section in self.neighbours}
        for bus in net.sgen.bus.unique():
            self.generating[self.of[bus]].append(bus)
        self._scaling, self._solved = net.load.scaling.to_numpy().copy(), {}

    def tree(self, root, switches, barred=()):
        """Return, breadth first, each section that these switches reach, with its switch and the section before it."""
        reached, queue = {root: (None, None)}, [root]
        for section in queue:
            for switch, other in self.neighbours[section]:
                if switch in switches and other not in reached and other not in barred:
                    reached[other] = switch, section
                    queue.append(other)
        return reached

    def path(self, section, closed):
        """List the switches from a live section to the grid."""
        tree, switches = self.tree(GRID, closed), []
        while section != GRID:
            switch, section = tree[section]
            switches.append(switch)
        return switches

    def holds(self, closed, excess, parallel=None):
        """Whether a state keeps all limits with this cold load, and ``parallel`` has a small angle across it."""
        factors = tuple(round(1 + excess.get(section, 0.0), 3) for section in self.load_section)
        key = frozenset(closed), factors, parallel
        if key not in self._solved:
            self._solved[key] = self._solve(closed, factors, parallel)
        return self._solved[key]

    def _solve(self, closed, factors, parallel):
        net = self.net
        net.switch["closed"] = net.switch.index.isin(closed)
        net.load["scaling"] = self._scaling * factors
        try:
            pp.runpp(net, init="dc")
        except pp.LoadflowNotConverged:
            return False
        if parallel is not None:
            angles = net.res_bus.va_degree[net.line.loc[net.switch.element[parallel], ["from_bus", "to_bus"]]]
            if np.ptp(angles) > MAX_ANGLE_DEGREE:
                return False
        most_percent = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        return most_percent <= 100 and net.res_bus.vm_pu.min() >= 0.9 and net.res_bus.vm_pu.max() <= 1.1


def _after_work(start_h, hours, may_pause=False):
    """Return when work starts and ends between rests. Only a repair may pause for one."""
    day_h = FIELD.shift_h + FIELD.rest_h
    left_h = FIELD.shift_h - start_h % day_h
    if hours <= left_h:
        return start_h, start_h + hours
    next_shift_h = start_h - start_h % day_h + day_h
    if may_pause and left_h > 0:
        return start_h, _after_work(next_shift_h, hours - left_h, True)[1]
    return _after_work(next_shift_h, hours, may_pause)


class Roster:
    """The steps that are ordered so far, and where and when they leave each crew."""

    def __init__(self, net, sections):
        self.sections, self._travel, self._position = sections, Travel(net), net.bus.index.get_loc
        self.steps = []
        self.crews = {each.Index: (each.bus, each.available_h) for each in net.crew.itertuples()}

    def copy(self):
        other = copy.copy(self)
        other.steps, other.crews = list(self.steps), dict(self.crews)
        return other

    def drive(self, crew, bus, now_h):
        """Return when the crew would leave for a bus, and arrive."""
        place, free_h = self.crews[crew]
        hours = self._travel.hours_from(CREW, self._position(place))[self._position(bus)]
        return _after_work(max(now_h, free_h), hours)

    def nearest(self, bus, now_h):
        return min(self.crews, key=lambda crew: self.drive(crew, bus, now_h)[1])

    def work(self, crew, what, bus, hours, now_h, after_h=0.0, damage=np.nan):
        """Send a crew to do something that starts no sooner than ``after_h``, and return its end."""
        leave_h, arrive_h = self.drive(crew, bus, now_h)
        if self.crews[crew][0] != bus:
            self.steps.append(Step(leave_h, arrive_h, crew, "drive", "crew", crew, bus))
        start_h, end_h = _after_work(max(arrive_h, after_h), hours, what[0] == "repair")
        self.steps.append(Step(start_h, end_h, crew, *what, bus, damage))
        self.crews[crew] = bus, end_h
        return end_h

    def switch(self, action, switch, now_h, after_h=0.0):
        """Order an operation that takes effect no sooner than ``after_h``, and return when it does."""
        bus, line = self.sections.net.switch.loc[switch, ["bus", "element"]]
        what = (action, "switch", switch) if switch in self.sections.drawn else (action, "line", line)
        if switch not in self.sections.breakers:
            return self.work(self.nearest(bus, now_h), what, bus, FIELD.manual_h, now_h, after_h - FIELD.manual_h)
        hours = 0.0 if action == "trip" else FIELD.remote_h
        start_h = max(now_h, after_h - hours)
        self.steps.append(Step(start_h, start_h + hours, -1, *what, bus))
        return start_h + hours


class Job(NamedTuple):
    """Some operations as they would be ordered, and the state after them."""

    roster: Roster
    closed: frozenset
    operated_h: dict  # by switch: when it last moves
    cold: dict  # by section: its cold load's excess, and when it comes on


class Greedy:
    """Plays ``net.damage``. The state that it reasons on is that after all the steps that it has ordered."""

    def __init__(self, net):
        self.net, self.sections = net, Sections(net)
        self.now_h = 0.0
        self.waiting = {each: self.sections.of["line", line] for each, line in net.damage.line.items()}
        self.blocked_h = dict.fromkeys(self.waiting.values(), np.inf)  # by section: until it may be energised
        self.curtailed = set()
        normal, roster = self.sections.normally_closed, Roster(net, self.sections)
        fed = self.sections.tree(GRID, normal)
        paths = [self.sections.path(section, normal) for section in self.waiting.values() if section in fed]
        tripped = {next(switch for switch in path if switch in self.sections.breakers) for path in paths}
        self.state = Job(
            roster, normal - tripped, {each: roster.switch("trip", each, 0.0) for each in sorted(tripped)}, {}
        )

    def run(self):
        while self.waiting or self.curtailed or self.state.closed != self.sections.normally_closed:
            if self._act():
                continue
            faded_h = [on_h + FIELD.cold_fade_h for _, on_h in self.state.cold.values()]
            events_h = [*(free_h for _, free_h in self.state.roster.crews.values()), *faded_h]
            if later_h := [each for each in events_h if each > self.now_h + 1e-9]:
                self.now_h = min(later_h)
            elif not (self._pick_up(forced=True) or self._undo(forced=True)):
                raise RuntimeError("The greedy dispatcher finds no way back to normal.")
        return pd.DataFrame(self.state.roster.steps).sort_values("time_h", kind="stable", ignore_index=True)

    def _act(self):
        if all(free_h > self.now_h for _, free_h in self.state.roster.crews.values()):
            return self._pick_up(by_crews=False)
        return (
            self._pick_up()
            or self._undo(if_load_waits=True)
            or self._repair()
            or self._release()
            or self._pick_up(unloaded=True)
            or self._undo()
        )

    def _blocked(self):
        return {section for section, until_h in self.blocked_h.items() if until_h > self.now_h}

    def _settled_h(self, sections):
        """When the last operation that is ordered on these sections takes effect."""
        switches = [switch for section in sections for switch, _ in self.sections.neighbours[section]]
        return max(self.state.operated_h.get(switch, 0.0) for switch in switches) + 1e-6

    def _feeder(self, section, closed):
        return self.sections.tree(section, closed, barred={GRID})

    def _excess(self, cold, time_h):
        return {section: FIELD.faded(excess, max(time_h - on_h, 0.0)) for section, (excess, on_h) in cold.items()}

    def _operations(self, area):
        """Return what to open and what to close, so that an area is fed through the switches of its tree alone."""
        inner = [switch for switch, _ in area.values()]
        around = {switch for section in area for switch, _ in self.sections.neighbours[section]}
        to_close = [switch for switch in reversed(inner) if switch not in self.state.closed]
        return sorted(around & self.state.closed - set(inner)), to_close

    def _areas(self, switch, root, barred):
        """List the areas behind a switch, each a section larger than the last. None ends in an empty section."""
        tree = self.sections.tree(root, self.state.closed | self.sections.normally_closed, barred)
        tree[root] = switch, None
        areas, area = [], {}
        for section in tree:
            if self.sections.mw[section] > 0 or tree[section][0] in self.state.closed and tree[section][1] in area:
                while section is not None and section not in area:
                    area = area | {section: tree[section]}
                    section = tree[section][1]
                areas.append({each: tree[each] for each in tree if each in area})
        return areas

    def _energise(self, area):
        to_open, to_close = self._operations(area)
        roster, operated_h = self.state.roster.copy(), dict(self.state.operated_h)
        closed = self.state.closed - set(to_open) | set(to_close)
        for switch in to_open:
            operated_h[switch] = roster.switch("open", switch, self.now_h, operated_h.get(switch, 0.0) + 1e-6)
        after_h = max(
            [self._settled_h(self._feeder(next(iter(area)), closed)), *(operated_h[each] for each in to_open)]
        )
        for switch in to_close:  # the last of them energises the area
            after_h = operated_h[switch] = roster.switch("close", switch, self.now_h, after_h + 1e-6)
        return Job(
            roster, closed, operated_h, self.state.cold | dict.fromkeys(area, (FIELD.cold_excess(after_h), after_h))
        )

    def _holds(self, job, switch):
        return self.sections.holds(job.closed, self._excess(job.cold, job.operated_h[switch]))

    def _largest(self, areas, switch):
        """Bisect for the largest area that holds; the whole is tried first."""
        found, low, high, middle = None, 0, len(areas), len(areas) - 1
        while low < high:
            if self._holds(self._energise(areas[middle]), switch):
                found, low = areas[middle], middle + 1
            else:
                high = middle
            middle = (low + high) // 2
        return found

    def _mw_per_operation(self, area):
        return sum(self.sections.mw[section] for section in area) / sum(map(len, self._operations(area)))

    def _pick_up(self, by_crews=True, unloaded=False, forced=False):
        """``unloaded`` takes sections with no load. ``forced`` takes the least area, whatever its cold load."""
        live = self.sections.tree(GRID, self.state.closed)
        barred = self._blocked() | set(live)
        options = []
        for switch, root in [pair for section in live for pair in self.sections.neighbours[section]]:
            if root in barred or (unloaded or forced) and switch not in self.sections.normally_closed:
                continue
            areas = [{root: (switch, None)}] if unloaded or forced else self._areas(switch, root, barred)
            if not by_crews:
                areas = [area for area in areas if set().union(*self._operations(area)) <= self.sections.breakers]
            if areas:
                options.append((max(map(self._mw_per_operation, areas)), switch, areas))
        best, best_worth = None, -1.0 if unloaded or forced else 0.0
        for most_worth, switch, areas in sorted(options, key=lambda option: -option[0]):
            if unloaded and most_worth > 0 or most_worth <= best_worth:
                continue
            area = areas[0] if forced else self._largest(areas, switch)
            if area and self._mw_per_operation(area) > best_worth:
                best, best_worth = area, self._mw_per_operation(area)
        if best:
            self.state = self._energise(best)
        return bool(best)

    def _dark_mw_around(self, sections, live):
        normal = self.sections.normally_closed
        dark = {other for section in sections for other in self.sections.tree(section, normal, live)} - set(live)
        return sum(self.sections.mw[section] for section in dark)

    def _repair(self):
        if not self.waiting:
            return False
        roster, closed, operated_h, _ = self.state
        live, damages = self.sections.tree(GRID, closed), self.net.damage
        damage = max(
            self.waiting,
            key=lambda each: (self._dark_mw_around([self.waiting[each]], live) + 1e-6) / damages.repair_h[each],
        )
        section, line = self.waiting.pop(damage), damages.line[damage]
        for switch, other in self.sections.neighbours[section]:
            beyond = self.sections.tree(other, closed, {section})
            if switch in closed and any(self.sections.generating[each] for each in beyond):
                operated_h[switch] = roster.switch("open", switch, self.now_h)
                closed -= {switch}
        self.state = self.state._replace(closed=closed)
        for bus in sorted(set(self.sections.generating[section]) - self.curtailed):
            self.curtailed.add(bus)
            roster.work(roster.nearest(bus, self.now_h), ("curtail", "bus", bus), bus, FIELD.load_switch_h, self.now_h)
        off_h = [
            step.end_h for step in roster.steps if step.action == "curtail" and self.sections.of[step.bus] == section
        ]
        isolated_h = max([self._settled_h(self.sections.tree(section, closed)), *off_h])

        places = [(crew, bus) for crew in roster.crews for bus in self.net.line.loc[line, ["from_bus", "to_bus"]]]
        crew, bus = min(places, key=lambda place: roster.drive(*place, self.now_h)[1])
        roster.work(crew, ("earth", "line", line), bus, FIELD.earth_h, self.now_h, isolated_h)
        roster.work(crew, ("repair", "line", line), bus, damages.repair_h[damage], self.now_h, damage=damage)
        roster.work(crew, ("unearth", "line", line), bus, FIELD.earth_h, self.now_h)
        if section not in self.waiting.values():
            unearthed = [step for step in roster.steps if step.action == "unearth"]
            self.blocked_h[section] = max(s.end_h for s in unearthed if self.sections.of["line", s.element] == section)
        return True

    def _release(self):
        roster, blocked = self.state.roster, self._blocked()
        for bus in sorted(bus for bus in self.curtailed if self.sections.of[bus] not in blocked):
            self.curtailed.remove(bus)
            roster.work(roster.nearest(bus, self.now_h), ("release", "bus", bus), bus, FIELD.load_switch_h, self.now_h)
            return True
        return False

    def _undo(self, if_load_waits=False, forced=False):
        """Close a switch that is normally closed, and open a tie in the loop that it would make."""
        sections, closed, blocked = self.sections, self.state.closed, self._blocked()
        live = sections.tree(GRID, closed)
        for switch in sorted(sections.normally_closed - closed):
            if not any(end in live for end in sections.ends[switch]) or blocked & set(sections.ends[switch]):
                continue
            # A repaired line is open at both ends. It is energised from one of them first.
            empty = [end for end in sections.ends[switch] if end not in live]
            if empty:
                if if_load_waits and sections.mw[empty[0]] == 0 and self._frees_load(empty[0], live):
                    self.state = self._energise({empty[0]: (switch, None)})
                    return True
                continue
            first, second = (set(sections.path(end, closed)) for end in sections.ends[switch])
            for tie in sorted((first ^ second) - sections.normally_closed):
                if if_load_waits and not self._frees_load(sections.ends[tie][0], live):
                    continue
                if job := self._transfer(switch, tie, forced):
                    self.state = job
                    return True
        return False

    def _frees_load(self, section, live):
        """Whether healthy dark load borders on a feeder that has a closed tie, and that this section lies on or by."""
        sections, closed, blocked = self.sections, self.state.closed, self._blocked()
        starts = [other for _, other in sections.neighbours[section] if other in live and other != GRID]
        for feeder in (self._feeder(start, closed) for start in starts):
            if any(switch not in sections.normally_closed for switch, _ in list(feeder.values())[1:]):
                borders = {other for each in feeder for _, other in sections.neighbours[each]} - blocked - set(live)
                if self._dark_mw_around(borders, blocked | set(live)) > 0:
                    return True
        return False

    def _transfer(self, switch, tie, forced):
        sections, (_, closed, operated_h, cold) = self.sections, self.state
        both, after = closed | {switch}, (closed | {switch}) - {tie}
        settled_h = self._settled_h(self._feeder(sections.ends[switch][1], both))
        roster = self.state.roster.copy()
        close_h = roster.switch("close", switch, self.now_h, settled_h)
        open_h = roster.switch("open", tie, self.now_h, close_h + 1e-6)
        excess = self._excess(cold, close_h)
        if not (forced or sections.holds(after, excess)):
            return None
        if (
            open_h - close_h < FIELD.parallel_h
            and sections.holds(closed, excess, switch)
            and sections.holds(both, excess)
        ):
            return Job(roster, after, operated_h | {switch: close_h, tie: open_h}, cold)

        roster = self.state.roster.copy()
        open_h = roster.switch("open", tie, self.now_h, settled_h)
        close_h = roster.switch("close", switch, self.now_h, open_h + 1e-6)
        moved = set(sections.tree(GRID, closed)) - set(sections.tree(GRID, closed - {tie}))
        cold = cold | {each: (FIELD.cold_excess(close_h - open_h, excess.get(each, 0.0)), close_h) for each in moved}
        job = Job(roster, after, operated_h | {switch: close_h, tie: open_h}, cold)
        return job if forced or self._holds(job, switch) else None


def greedy_order(net):
    """Return the greedy dispatcher's order for ``net.damage`` and ``net.crew``, as steps for ``validate_plan``."""
    return Greedy(net).run()
