"""Starting a play in the middle of an order, from where the field really stands."""

from typing import NamedTuple

import numpy as np

from pp_mer.case.state import State
from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Faults, Team
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.kernel.records import ACTUAL, GOAL
from pp_mer.feeder.graph import kruskal
from pp_mer.operation.records import NONE


class Whereabouts(NamedTuple):
    """Where a crew or a MER is, or is heading, and when it is free there."""

    node: int
    free_h: float
    cabled: bool = False


class Midway(NamedTuple):
    """How things stand at some time. Units go by their positions among the case's sources."""

    now_h: float
    state: State
    to_come: list[tuple[float, State]]  # the end of each operation that is under way, with the state after it
    off_since_h: Array  # by node; NaN where the load is on
    cold_excess: Array
    stored_mwh: Array  # by unit; NaN where there is no limit
    crews: list[Whereabouts]  # along the team's
    mers: dict[int, Whereabouts]  # by unit. One that is missing has broken down
    earthed_by: Array  # by fault: the position of the crew that has earths on it, or NONE
    repaired_h: Array  # by fault: the end of a repair that has begun; inf for none


def _levels(team: Team, state: State) -> Array:
    """Return how each device stands in a state."""
    case, graph = team.dispatcher.case, team.dispatcher.graph
    gear, device = case.switchgear, graph.device
    closed = np.repeat(state.in_service[:, None], 2, axis=1)
    is_open = ~state.switch_closed & (gear.switch_link >= 0)
    closed[gear.switch_link[is_open], gear.switch_side[is_open]] = False
    for end in (*state.open_ends, *state.cut_ends):
        closed[end] = False

    index = case.index
    is_running = np.isin(np.arange(len(index.units)), list(state.running))
    is_on = np.where(index.passive, state.generation_share > 0, is_running) & ~index.mobile
    generates = np.bincount(index.node[is_on], minlength=case.feeder.n_nodes) > 0
    taps = device[graph.switches :]
    tap_levels = np.where(taps["kind"] == records.LOAD, state.bus_share[taps["node"]], generates[taps["node"]])
    return np.append(closed[graph.link, device["side"][: graph.switches]], tap_levels)


def _island_nodes(team: Team, state: State) -> Array:
    """Return, by unit of the team, the node at which it forms an island, or NONE."""
    return np.array([state.running[unit].node if unit in state.formers else NONE for unit in team.units], int)


def _add_task(team: Team, action: int, target: int, node: int, end_h: float, **fields: object) -> None:
    """Hand out a task as a job of its own. With a number below 0, no other job takes it along when it is given up."""
    world = team.start
    position = world.clock["tasks"][0]
    world.clock["tasks"] += 1
    cells = {"action": action, "target": target, "node": node, "end_h": end_h, "expected_h": end_h}
    for name, value in (cells | {"job": -2 - position, "crew": NONE, "while_live": True} | fields).items():
        world.task[name][position] = value
    if action in (records.CONNECT, records.DISCONNECT):
        world.mer["tasks"][target] += 1


def _set_devices(team: Team, midway: Midway) -> None:
    """Set the devices and the islands, and let what is under way end at its time."""
    world, switches = team.start, team.dispatcher.graph.switches
    levels, nodes = _levels(team, midway.state), _island_nodes(team, midway.state)
    world.device["level"][:, ACTUAL] = levels
    world.mer["node"][:, ACTUAL] = world.mer["node"][:, GOAL] = nodes
    for end_h, state in midway.to_come:
        levels_after, nodes_after = _levels(team, state), _island_nodes(team, state)
        for number in np.flatnonzero(levels_after != levels).tolist():
            action = records.CLOSE if levels_after[number] > levels[number] else records.OPEN
            node = world.device["node"][number]
            _add_task(team, action, number, node, end_h, level=levels_after[number], start_h=midway.now_h)
        for m in np.flatnonzero(nodes_after != nodes).tolist():
            action = records.DISCONNECT if nodes_after[m] == NONE else records.CONNECT
            _add_task(team, action, m, max(nodes[m], nodes_after[m]), end_h, start_h=midway.now_h)
        levels, nodes = levels_after, nodes_after

    # A parallel that is still on must end.
    closed = np.flatnonzero(levels[:switches])
    ties_last = closed[np.argsort(~world.device["normal"][closed], kind="stable")]
    on_loop = ties_last[~kruskal(len(world.section), world.device["section"][ties_last])[1]]
    world.device["closes_loop"][on_loop] = ~world.device["normal"][on_loop]


def _set_loads(team: Team, midway: Midway) -> None:
    world, now_h = team.start, midway.now_h
    node = world.node
    is_off = ~np.isnan(midway.off_since_h)
    node["served"] = ~is_off
    node["since_h"] = now_h
    node["off_h"] = np.where(is_off, midway.off_since_h, now_h)
    node["on_h"] = np.where(is_off, -np.inf, now_h)
    node["excess"] = midway.cold_excess
    world.clock["customers_out"] = node["customers"][is_off].sum()
    world.clock["lost_mw"] = node["mean_mw"][is_off].sum()
    world.lateral["rest_h"] = now_h + world.rules["cold_fade_h"]
    world.clock["next_fade_h"] = now_h  # which also finds what the islands draw
    world.clock["cold_until_h"] = now_h + world.rules["cold_fade_h"] * (midway.cold_excess[~is_off] > 0).any()


def _set_vehicles(team: Team, midway: Midway) -> None:
    world, now_h = team.start, midway.now_h
    for crew, place in zip(world.crew, midway.crews):
        crew["place"], crew["free_h"] = place.node, max(place.free_h, now_h)
    last_state = midway.to_come[-1][1] if midway.to_come else midway.state
    for mer, unit in zip(world.mer, team.units):
        mer["since_h"] = now_h
        if not np.isnan(midway.stored_mwh[unit]):
            mer["stored_mwh"] = midway.stored_mwh[unit]
        if not mer["mobile"]:
            continue
        setting = last_state.running.get(unit)
        follows = setting is not None and not setting.forms
        if unit not in midway.mers or (setting is not None and follows and not setting.p_mw < 0):
            mer["step_mw"] = mer["charge_mw"] = 0.0  # it is left as it is
            continue
        mer["place"], mer["free_h"], mer["is_cabled"] = midway.mers[unit]
        if setting is not None and follows:
            mer["charge_node"], mer["charging_mw"] = setting.node, -setting.p_mw
            mer["drawn_mw"] = setting.p_mw * mer["efficiency"]
            mer["since_h"] = max(mer["free_h"], now_h)
            world.node["charging_mw"][setting.node] -= setting.p_mw


def _set_work(team: Team, midway: Midway, position: Array) -> None:
    """Let each crew that has earths on finish its repair, and take them off."""
    world, earth_h = team.start, team.start.rules["earth_h"][0]
    for fault in np.flatnonzero(midway.earthed_by != NONE):
        number, crew_number = position[fault], midway.earthed_by[fault]
        damage, crew = world.damage[number], world.crew[crew_number]
        site = crew["place"] if crew["place"] in damage["site"] else damage["site"][0]
        work = {"job": -len(world.task) - number, "crew": crew_number, "is_manual": True, "arrive_h": np.inf}
        damage["is_under_way"] = midway.repaired_h[fault] < np.inf
        done_h = (
            max(midway.repaired_h[fault], crew["free_h"])
            if damage["is_under_way"]
            else crew["free_h"] + damage["work_h"]
        )
        if not damage["is_under_way"]:
            _add_task(team, records.REPAIR, number, site, np.inf, hours=damage["work_h"], expected_h=done_h, **work)
        not_before_h = done_h if damage["is_under_way"] else 0.0
        done_h += earth_h
        _add_task(
            team,
            records.UNEARTH,
            number,
            site,
            np.inf,
            hours=earth_h,
            expected_h=done_h,
            not_before_h=not_before_h,
            stage=1,
            **work,
        )
        crew["tasks"] += 2 - damage["is_under_way"]
        damage["is_taken"] = True
        damage["done_h"] = done_h


def resume(team: Team, faults: Faults, midway: Midway) -> None:
    """Let a new team take a damage from the middle. It counts the losses from then on."""
    now_h = midway.now_h
    is_left_alone = (midway.repaired_h < np.inf) & (midway.earthed_by == NONE)
    mended_h = np.where(is_left_alone, midway.repaired_h, faults.mended_h)
    position = team.face(faults._replace(work_h=np.where(is_left_alone, np.inf, faults.work_h), mended_h=mended_h))
    world = team.start
    world.damage["stage"][position[mended_h <= now_h]] = records.DONE
    world.damage["done_h"][position] = mended_h
    world.clock["now_h"] = world.clock["last_step_h"] = world.rules["start_h"] = now_h
    _set_devices(team, midway)
    _set_loads(team, midway)
    _set_vehicles(team, midway)
    _set_work(team, midway, position)
