"""``Dispatcher``: a case, ready to play any damage with any of its crews and MERs."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case, Crew
from pp_mer.case.travel import CREW
from pp_mer.common.types import Array, Net
from pp_mer.dispatcher import resources
from pp_mer.dispatcher.grid import read_circuits, read_nodes
from pp_mer.dispatcher.kernel import choices, records
from pp_mer.dispatcher.kernel.play import play
from pp_mer.dispatcher.kernel.records import World
from pp_mer.dispatcher.sections import read_sections
from pp_mer.errors import SolverError
from pp_mer.feeder.customers import read_customers
from pp_mer.operation.compiling import call
from pp_mer.operation.records import NONE, NetArrays

# As shares of the net's weighted demand, the second for an hour. They only break ties.
_TRIFLE = 1e-8
_OPERATION = 2e-5
_TASKS_PER_CREW = 60
_LOG_PER_DAMAGE = 40


class Faults(NamedTuple):
    """One damage to play, in arrays by damaged element."""

    link: Array  # a branch or, past those, a grid connection. A line that is broken in several places stands as often
    work_h: Array  # of one crew; inf where no crew repairs it
    failed_h: Array | float = 0.0
    found_h: Array | float = 0.0
    mended_h: Array | float = np.inf  # when others have repaired it


class Played(NamedTuple):
    """What a play did, and what it cost."""

    log: Array  # of records.ENTRY, in the order in which they take effect. Damages go by their positions in the faults
    end_h: float  # until which the losses are counted
    weighted_lost_mwh: float
    lost_mwh: Array  # by node
    dark_h: Array  # by node; an hour at half its demand counts half
    interrupted: Array  # by node: the largest share of it that was off for over five minutes
    done_h: Array  # by fault: when it is repaired and free of earths; inf for never
    fed_mwh: Array  # by forming unit of the play: the demand that its islands served
    running_h: Array
    despite_cold_load: int  # pickups that break a limit at the assumed cold load, since there was no other way
    is_normal: bool  # all devices end as in normal operation


class Dispatcher:
    """Reads a case once. It holds no net, so it can be sent to a worker; each thread needs its own ``copy``.

    The rows of the case's timeline last ``period_h`` each. After the last, that one holds, or they start again if the
    demand ``repeats``. Load that never comes back counts until ``horizon_h``, or the last step if that is later.
    """

    def __init__(self, net: Net, case: Case, period_h: float, horizon_h: float = 0.0, *, repeats: bool = False) -> None:
        self.case = case
        self.graph = graph = read_sections(case)
        self.customers, self.notes = read_customers(net, case.feeder, case.timeline.has_demand)
        self.node = read_nodes(net, case, graph, self.customers)
        self.circuits = read_circuits(net, case, graph, self.node)
        self.drives = resources.DriveTables(case, [CREW, *(mer.kind for mer in case.mers)])
        self.units = resources.forming_units(case)
        self._mer = resources.mer_records(case, self.units, self.drives)
        self._station = resources.station_records(case, self.units, graph, self.node)
        self._demand_mwh = np.vstack([np.zeros(len(self.node)), np.cumsum(case.timeline.p_mw * period_h, axis=0)])
        self._rules = self._read_rules(period_h, horizon_h, repeats)

        whole = ~np.append(case.feeder.branches.present, np.zeros(len(case.feeder.grids), bool))
        self._device_of_link = np.full(len(whole), NONE)  # for a grid connection, and a tie that is out of service
        self._device_of_link[graph.link] = np.where(whole[graph.link], np.arange(graph.switches), NONE)

    def _read_rules(self, period_h: float, horizon_h: float, repeats: bool) -> Array:
        rules, circuits, node = self.case.rules, self.circuits, self.node
        found = np.zeros(1, records.RULES)
        for name in ("remote_h", "earth_h", "shift_h", "rest_h", "parallel_h", "cold_after_h", "cold_fade_h"):
            found[name] = getattr(rules, name)
        for name in ("manual_h", "no_load_fuel_share", "refuel_h", "replenishes"):
            found[name] = getattr(rules, name)
        found["cold_excess"] = rules.cold_load_factor - 1
        found["cold_is_stated"] = "cold_load_factor" in rules.stated
        found["period_h"], found["horizon_h"], found["repeats"] = period_h, horizon_h, repeats
        found["dry_h"] = self.case.travel.dry_h
        found["crew_roads"] = self.drives.layers(CREW)
        found["grids"] = len(self.case.feeder.grids)
        found["switches"] = self.graph.switches
        found["has_units"] = bool(self.case.feeder.units)
        found["has_generation"] = node["most_fed"].any()
        found["has_settings"] = circuits.end["least_fault"].any()
        found["has_eased_limits"] = circuits.has_eased_limits
        found["checks_low_demand"] = circuits.may_rise_too_high
        found["trips_can_overload"] = circuits.has_loops or circuits.may_rise_too_high or node["most_fed"].any()
        found["heaviest_weight"] = node["weight"].max()
        found["trifle_mw"] = _TRIFLE * node["weighted_mw"].sum()
        found["operation_mwh"] = _OPERATION * node["weighted_mw"].sum()
        return found

    def team(self, crews: Sequence[Crew] | None = None, mers: Sequence[int] | None = None) -> "Team":
        """Return some crews and MERs at work on the case; by default its own. ``mers`` are positions in ``case.mers``."""
        n_mers = len(self.case.mers)
        chosen = [*(range(n_mers) if mers is None else mers), *range(n_mers, len(self.units))]
        return Team(self, list(self.case.crews if crews is None else crews), chosen)


def _bytes(array: Array) -> Array:
    """View records as bytes, which numpy copies far faster."""
    return array.reshape(-1).view(np.uint8)


class Team:
    """Some crews and MERs, and the memory in which they play. ``start`` is the world before the first event.

    A search takes a damage with ``face``, and then calls ``run`` with many settings of ``choice``.
    """

    def __init__(self, dispatcher: Dispatcher, crews: list[Crew], chosen: list[int]) -> None:
        self.dispatcher = dispatcher
        self.crews = crews
        self.units = [dispatcher.units[i] for i in chosen]  # positions among the case's sources
        graph, circuits = dispatcher.graph, dispatcher.circuits
        device = graph.device.copy()
        crew = resources.crew_records(crews)
        has_hands = np.where(device["kind"] == records.CUT, crew["repairs"].any(), crew["switches"].any())
        device["operable"] &= device["remote"] | has_hands
        clock = np.zeros(1, records.CLOCK)
        clock["next_fade_h"] = np.inf
        clock["should_plan"] = True
        rules = dispatcher._rules.copy()
        rules["most_tasks"] = _TASKS_PER_CREW * (len(crews) + 10)
        self.start = World(
            rules=rules,
            clock=clock,
            terms=np.zeros(1, records.TERMS),
            section=graph.section.copy(),
            device=device,
            incident=graph.incident,
            node=dispatcher.node.copy(),
            end=circuits.end,
            damage=np.zeros(0, records.DAMAGE),
            by_priority=np.zeros(0, np.int64),
            crew=crew,
            mer=dispatcher._mer[chosen],
            station=dispatcher._station[chosen],
            prospect=np.zeros(0, records.PROSPECT),
            candidates=np.zeros(0, np.int64),
            task=np.zeros(rules["most_tasks"][0] + len(device) + 10, records.TASK),
            log=np.zeros(0, records.ENTRY),
            affected=np.zeros(len(graph.section), np.int64),
            order=np.zeros(len(graph.section), np.int64),
            queue=np.zeros(len(graph.section), np.int64),
            drive_h=dispatcher.drives.hours,
            demand_mwh=dispatcher._demand_mwh,
            choice=np.zeros(choices.PLACES),
            choice_use=np.zeros(choices.PLACES, np.uint8),
            lateral=circuits.lateral.copy(),
            network=circuits.network,
            cold_network=circuits.cold_network,
            flow_state=circuits.state,
            tree=copy.deepcopy(circuits.tree),
            grid_z=circuits.grid_z,
            fault_path=np.zeros((len(dispatcher.node) + 1, 3), complex),
        )
        changing = {name: getattr(self.start, name).copy() for name in _CHANGING}
        self.world = self.start._replace(
            **changing, task=np.empty_like(self.start.task), flow_state=copy.deepcopy(circuits.state)
        )
        self._fault_of_damage = np.zeros(0, np.int64)

    @property
    def choice(self) -> Array:
        """The numbers that sway the quick rule; see ``kernel.choices``."""
        return self.world.choice

    @property
    def work(self) -> int:
        """The sections and buses that the last play visited: a measure of effort that is the same on every machine."""
        return int(self.world.clock[0]["work"] + self.world.tree.count[0]["work"])

    def own_limits(self) -> tuple[NetArrays, NetArrays]:
        """Return the network's two sets of limits, to be changed for this team alone."""
        if self.world.network is self.dispatcher.circuits.network:
            copies = {name: copy.deepcopy(getattr(self.world, name)) for name in ("network", "cold_network")}
            self.world = self.world._replace(**copies)
        return self.world.network, self.world.cold_network

    def face(self, faults: Faults) -> Array:
        """Take a damage. Return, by fault, its position in ``start.damage``."""
        dispatcher, start = self.dispatcher, self.start
        damage = np.zeros(len(faults.link), records.DAMAGE)
        sections = dispatcher.graph.section_of_link[faults.link]
        self._fault_of_damage = np.argsort(sections, kind="stable")
        position = np.argsort(self._fault_of_damage)
        damage["section"][position] = sections
        damage["keeps_open"][position] = dispatcher._device_of_link[faults.link]
        damage["site"][position] = dispatcher.case.switchgear.ends[faults.link]
        for name in ("work_h", "failed_h", "found_h", "mended_h"):
            damage[name][position] = getattr(faults, name)
        if not start.crew["repairs"].any():
            damage["work_h"] = np.inf
        edges = np.searchsorted(damage["section"], np.arange(len(start.section) + 1))
        start.section["first_damage"], start.section["stop_damage"] = edges[:-1], edges[1:]

        prospects = len(start.device) + len(start.mer) + len(damage)
        prospect = np.zeros(prospects, records.PROSPECT)
        prospect["cap_epoch"] = NONE
        self.start = start._replace(damage=damage, prospect=prospect, by_priority=np.arange(len(damage)))
        entries = _LOG_PER_DAMAGE * (len(damage) + 5)
        self.world = self.world._replace(
            damage=np.empty_like(damage),
            prospect=np.empty_like(prospect),
            by_priority=np.arange(len(damage)),
            candidates=np.empty(prospects + 1, np.int64),
            log=self.world.log if len(self.world.log) >= entries else np.empty(entries, records.ENTRY),
        )
        return position

    def run(self) -> bool:
        """Play from the start. Tell whether that came to an end; ``world`` then holds the outcome."""
        world, start = self.world, self.start
        for name in _CHANGING:
            _bytes(getattr(world, name))[:] = _bytes(getattr(start, name))
        world.flow_state.closed[:] = start.flow_state.closed
        _bytes(world.flow_state.source)[:] = _bytes(start.flow_state.source)
        handed_out = start.clock[0]["tasks"]
        _bytes(world.task[:handed_out])[:] = _bytes(start.task[:handed_out])
        world.choice_use[:] = 0
        world.tree.count["work"] = 0
        return bool(call(play, world))

    def outcome(self) -> Played:
        """Play from the start, and return all about it."""
        if not self.run():
            raise SolverError("The dispatcher goes in circles on this damage. Please report it, with the net.")
        world, clock = self.world, self.world.clock[0]
        if clock["entries"] > len(world.log):
            self.world = world._replace(log=np.empty(2 * clock["entries"], records.ENTRY))
            return self.outcome()
        log = _bytes(world.log[: clock["entries"]]).copy().view(records.ENTRY)
        action = log["action"]
        on_damage = ((action >= records.EARTH) & (action <= records.UNEARTH)) | (action == records.MENDED)
        log["target"][on_damage] = self._fault_of_damage[log["target"][on_damage]]
        done_h = np.empty(len(world.damage))
        done_h[self._fault_of_damage] = np.where(world.damage["stage"] == records.DONE, world.damage["done_h"], np.inf)
        return Played(
            log=log,
            end_h=float(clock["now_h"]),
            weighted_lost_mwh=float(clock["weighted_lost_mwh"]),
            lost_mwh=world.node["lost_mwh"].copy(),
            dark_h=world.node["dark_h"].copy(),
            interrupted=world.node["interrupted"].copy(),
            done_h=done_h,
            fed_mwh=world.mer["fed_mwh"].copy(),
            running_h=world.mer["running_h"].copy(),
            despite_cold_load=int(clock["despite_cold_load"]),
            is_normal=bool((world.device["level"][:, records.ACTUAL] == world.device["normal"]).all()),
        )

    def play(self, faults: Faults) -> Played:
        """Play a damage by the quick rule, or as ``choice`` sways it."""
        self.face(faults)
        return self.outcome()


# The arrays that a play changes, and that the next must find as at the start.
_CHANGING = ("clock", "section", "device", "node", "end", "damage", "by_priority", "crew", "mer", "prospect", "lateral")
