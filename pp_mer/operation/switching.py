"""The switch states after an outage: isolate the damage, close ties, then move open points while that serves more."""

import numpy as np

from pp_mer.operation import dispatch
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import DEAD, GRID, NONE, IslandTree, NetArrays, Simplex, StateArrays
from pp_mer.operation.tracing import squared, trace

_LEAST_GAIN = 1e-3  # of the weighted load not served: what an exchange must gain
_MOST_TRIALS = 150  # for one outage; more would cost time on large nets and rarely gain
_SHRINKING = 0.75  # of the way to an island's farthest switch, that is kept each time that it has to be cut down


@inner
def isolate(network: NetArrays, state: StateArrays, island: IslandTree, by_zone: bool) -> None:
    """Put every switch in its normal state, then open what has failed, or the whole zone that it lies in."""
    lost_zone = island.scratch
    for zone in range(len(network.node) + len(network.branch)):
        lost_zone[zone] = 0
    if by_zone:
        for b in range(len(network.branch)):
            if state.failed[b]:
                lost_zone[network.branch[b].zone] = 1
    for n in range(len(network.node)):
        here = state.node[n]
        here.blocked = not network.node[n].active or lost_zone[network.node[n].zone] == 1
        here.solved = here.blocked
        here.cut = here.cannot_form = False
        here.supply = DEAD
        here.distance = np.inf
    for b in range(len(network.branch)):
        state.closed[b] = network.branch[b].normal and _usable(network, state, b)
    for k in range(len(network.load)):
        state.share[k] = 0.0
    for s in range(len(state.source)):
        state.source[s].power = 0
        state.source[s].slack = False


@inner
def _usable(network: NetArrays, state: StateArrays, b: int) -> bool:
    ends = network.branch[b].node
    return not (state.failed[b] or state.node[ends[0]].blocked or state.node[ends[1]].blocked)


@inner
def _reach(network: NetArrays, state: StateArrays, island: IslandTree, node: int, distance: float) -> None:
    """Mark all that is connected to a node with its electrical distance from the source."""
    trace(network, state, island, node)
    for i in range(1, island.count[0].buses):
        state.node[island.bus[i].node].distance = distance + island.bus[i].distance


@inner
def _grow(network: NetArrays, state: StateArrays, island: IslandTree) -> None:
    """Pick up part after part, each time through the tie that is electrically nearest to a source."""
    while True:
        best, far_end, least = NONE, NONE, np.inf
        for b in network.ties:
            branch = network.branch[b]
            for side in range(2):
                distance = state.node[branch.node[side]].distance + branch.length
                if distance < least and state.node[branch.node[1 - side]].distance == np.inf:  # noqa: SIM102
                    if _usable(network, state, b):
                        best, far_end, least = b, branch.node[1 - side], distance
        if best == NONE:
            return
        _reach(network, state, island, far_end, least)
        state.closed[best] = True


@inner
def close_ties(network: NetArrays, state: StateArrays, island: IslandTree) -> None:
    """Close each tie that joins two parts, without a loop or a second grid.

    Dead parts are joined too, so that a MER finds all the load that it could reach.
    """
    for s in range(len(state.source)):
        source = state.source[s]
        if source.kind == GRID and source.node != NONE and not state.node[source.node].blocked:
            _reach(network, state, island, source.node, 0.0)
    _grow(network, state, island)
    for b in network.ties:
        end = network.branch[b].node[0]
        if state.node[end].distance == np.inf and _usable(network, state, b):
            _reach(network, state, island, end, 0.0)
            _grow(network, state, island)


@inner
def reopen_dead_ties(network: NetArrays, state: StateArrays) -> None:
    """Return the switches to their normal state where both sides are dead."""
    for b in range(len(network.branch)):
        branch = network.branch[b]
        if state.node[branch.node[0]].supply == DEAD and state.node[branch.node[1]].supply == DEAD:
            state.closed[b] = branch.normal and _usable(network, state, b)


@inner
def _shrink(network: NetArrays, state: StateArrays, island: IslandTree) -> bool:
    """Open switches to cut off the far end of an island whose cables its sources cannot charge.

    Tell whether there was a switch to open.
    """
    count, bus = island.count[0], island.bus
    bus[1].score = farthest = 0.0
    for i in range(2, count.buses):  # the charging power on the way to each bus; with no cables, the number of buses
        bus[i].score = bus[island.edge[i].up].score + np.sqrt(squared(bus[i].shunt)) + 1e-9
        if network.branch[island.edge[i].branch].switchable:
            farthest = max(farthest, bus[i].score)
    bus[1].group = 0  # 1 where it is cut off
    for i in range(2, count.buses):
        branch = island.edge[i].branch
        bus[i].group = bus[island.edge[i].up].group
        if not bus[i].group and network.branch[branch].switchable and bus[i].score > _SHRINKING * farthest:
            state.closed[branch] = False
            bus[i].group = 1
        if bus[i].group:
            state.node[bus[i].node].solved = False
            state.node[bus[i].node].cut = True
    return farthest > 0


@inner
def _deepest_tie(network: NetArrays, island: IslandTree) -> int:
    """Return the closed tie that lies deepest in the island, or NONE."""
    for i in range(island.count[0].buses - 1, 1, -1):
        if network.branch[island.edge[i].branch].tie:
            return island.edge[i].branch
    return NONE


@inner
def _switch_before_overvoltage(network: NetArrays, island: IslandTree) -> int:
    """Return the nearest branch that can switch off the bus with the worst overvoltage, or NONE.

    A transformer is no such branch: where all behind it is too high, its tap is what needs to move.
    """
    worst, most = 0, 0.0
    for i in range(1, island.count[0].buses):
        beyond = np.sqrt(squared(island.bus[i].v)) - network.node[island.bus[i].node].max_vm
        if beyond > most:
            worst, most = i, beyond
    while worst > 1:
        edge = island.edge[worst]
        if network.branch[edge.branch].transformer:
            break
        if network.branch[edge.branch].switchable:
            return edge.branch
        worst = edge.up
    return NONE


@inner
def _open(state: StateArrays, island: IslandTree, b: int) -> None:
    """Open a branch of the island, which leaves both its sides to be served anew."""
    state.closed[b] = False
    for i in range(1, island.count[0].buses):
        state.node[island.bus[i].node].solved = False
        state.node[island.bus[i].node].cut = True


@inner
def _relieve(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex) -> float:
    """Open switches in a grid-fed island whose limits no dispatch keeps. Return its weighted MW not served.

    The ties open first. Then buses with an overvoltage are switched off, since shedding would only raise it. If that
    does not cure it either, as with a fixed tap that is too high for the load that is left, they stay on.
    """
    count, root, opened = island.count[0], island.bus[1].node, island.opened
    shed, ties, switches = 0.0, 0, 0
    while not count.holds:
        b = _deepest_tie(network, island)
        if b != NONE:
            ties += 1
        else:
            b = _switch_before_overvoltage(network, island)
            if b == NONE:
                break
            switches += 1
        opened[ties + switches - 1] = b
        _open(state, island, b)
        shed = dispatch.solve_island(network, state, island, simplex, root, np.bool_(False))
    if count.holds and not (ties and switches):
        return shed

    # Close again what was opened in vain: the switches if they cured nothing, and else the ties, as far as they hold.
    for b in opened[:ties] if count.holds else opened[ties : ties + switches]:
        state.closed[b] = True
    while True:
        shed = dispatch.solve_island(network, state, island, simplex, root, np.bool_(False))
        b = _deepest_tie(network, island)
        if count.holds or b == NONE:
            return shed
        _open(state, island, b)


@inner
def _serve_island(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, node: int) -> None:
    """Serve an island. If no dispatch keeps its limits, make it smaller."""
    count = island.count[0]
    while True:
        shed = dispatch.solve_island(network, state, island, simplex, node, np.bool_(False))
        if count.holds:
            break
        node = island.bus[1].node
        if state.source[count.slack].kind == GRID:
            shed = _relieve(network, state, island, simplex)
            break
        if not _shrink(network, state, island):
            count.slack = NONE
            count.holds = True
            shed = dispatch.weighted_demand(network, island)
            for i in range(1, count.buses):
                state.node[island.bus[i].node].cannot_form = True
            break
    dispatch.store(network, state, island, simplex, shed)


@inner
def serve_islands(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex) -> None:
    """Serve each island that has a node which is not solved."""
    pending = True
    while pending:
        pending = False
        for k in range(len(state.source) + len(network.node)):  # from the sources first, which saves a second trace
            node = state.source[k].node if k < len(state.source) else k - len(state.source)
            if k < len(state.source) and not state.source[k].forming:
                continue
            if node != NONE and not state.node[node].solved:
                _serve_island(network, state, island, simplex, node)
                pending = True


@inner
def _open_points(network: NetArrays, state: StateArrays, near: int, far: int, found: np.ndarray) -> int:
    """List the switches that could open in place of a tie, from its end ``near`` toward the source.

    Each moves more load over to the side of ``far``. Of those that move the same load, the first stands for all.
    """
    count, moved_mw = 0, 0.0
    while near != far and state.node[near].depth > 0:
        here, there = state.node[near], state.node[far]
        if here.root == there.root and there.depth > here.depth:
            far = there.parent
            continue
        if network.branch[here.via].switchable and abs(here.behind_mw - moved_mw) > 1e-9:
            found[count] = here.via
            count += 1
            moved_mw = here.behind_mw
        near = here.parent
    return count


@inner
def _shed_if_opened(
    network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, b: int, root: int, other_root: int
) -> float:
    """Try a closed branch open, and return what the one or two islands then shed."""
    state.closed[b] = False
    island.count[0].trials += 1
    shed = 0.0
    for turn in range(2):
        if turn == 1 and island.position[other_root]:
            break
        shed += dispatch.solve_island(network, state, island, simplex, other_root if turn else root, np.bool_(True))
        if not island.count[0].holds:
            shed = np.inf
            break
    state.closed[b] = True
    return shed


@inner
def _exchange(
    network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, tie: int, least: float
) -> bool:
    """Close an open switch and open the best one on its loop, if that gains more than ``least``.

    Load moves away from the side with the higher price. What is shed first falls and then rises as the open point
    moves on, so it moves for as long as that gains.
    """
    near, far = network.branch[tie].node[0], network.branch[tie].node[1]
    if state.node[near].price < state.node[far].price:
        near, far = far, near
    root, other_root = state.node[near].root, state.node[far].root
    before = state.node[root].shed + (state.node[other_root].shed if other_root != root else 0.0)
    options = island.options
    count = _open_points(network, state, near, far, options)
    state.closed[tie] = True
    best, lowest = NONE, before
    for k in range(count):
        shed = _shed_if_opened(network, state, island, simplex, options[k], root, other_root)
        if shed >= lowest:
            break
        best, lowest = k, shed
    if lowest >= before - max(least, _LEAST_GAIN * before):
        state.closed[tie] = False
        return False
    state.closed[options[best]] = False
    state.node[root].solved = state.node[other_root].solved = False
    serve_islands(network, state, island, simplex)
    return True


@inner
def move_open_points(
    network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, least_weight: float
) -> None:
    """Exchange branches, the greatest difference in price first, until none gains.

    Load that weighs less than ``least_weight`` does not start the search.
    """
    count, tried = island.count[0], island.tried
    count.trials = 0
    for b in range(len(tried)):
        tried[b] = False
    while count.trials < _MOST_TRIALS:
        best, widest = NONE, 0.02 * least_weight
        for b in range(len(network.branch)):
            if state.closed[b] or tried[b] or not network.branch[b].switchable or not _usable(network, state, b):
                continue
            one, other = state.node[network.branch[b].node[0]], state.node[network.branch[b].node[1]]
            if one.supply != DEAD and other.supply != DEAD and abs(one.price - other.price) > widest:
                best, widest = b, abs(one.price - other.price)
        if best == NONE:
            return
        tried[best] = True
        if _exchange(network, state, island, simplex, best, 1e-6 * least_weight):
            for b in range(len(tried)):
                tried[b] = False
