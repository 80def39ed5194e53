"""The switch states after an outage: isolate the damage, close ties, then move open points while that serves more."""

import numpy as np

from pp_mer.operation import dispatch, flow
from pp_mer.operation.records import DEAD, GRID, NONE, Island, Network, Operation, Simplex, inner, merged

_WORTH_A_SWITCHING = 1e-3  # of the weighted load not served: what an exchange must gain
_MOST_TRIALS = 150  # for one outage; more would cost time on large nets and rarely gain
_SHRINKING = 0.75  # of an island's charging power, that is kept each time that it has to be cut down


@inner
def isolate(network: Network, state: Operation, island: Island, by_zone: bool) -> None:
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
        here.settled = here.blocked
        here.cut = here.hopeless = False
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
def _usable(network: Network, state: Operation, b: int) -> bool:
    ends = network.branch[b].node
    return not (state.failed[b] or state.node[ends[0]].blocked or state.node[ends[1]].blocked)


@inner
def _reach(network: Network, state: Operation, island: Island, node: int, distance: float) -> None:
    """Mark all that is connected to a node with its electrical distance from the source."""
    flow.trace(network, state, island, node)
    for i in range(1, island.count[0].buses):
        state.node[island.bus[i].node].distance = distance + island.bus[i].distance


@inner
def _grow(network: Network, state: Operation, island: Island) -> None:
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
def close_ties(network: Network, state: Operation, island: Island) -> None:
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
def reopen_dead_ties(network: Network, state: Operation) -> None:
    """Return the switches to their normal state where both sides are dead."""
    for b in range(len(network.branch)):
        branch = network.branch[b]
        if state.node[branch.node[0]].supply == DEAD and state.node[branch.node[1]].supply == DEAD:
            state.closed[b] = branch.normal and _usable(network, state, b)


@inner
def _rank_by_charging(network: Network, island: Island) -> None:
    """Score each bus by the charging power on the way to it, over the heaviest weight at or behind it."""
    count, bus = island.count[0], island.bus
    for i in range(1, count.buses):
        node = network.node[bus[i].node]
        bus[i].tally = 1e-9
        for k in range(node.first_load, node.stop_load):
            bus[i].tally = max(bus[i].tally, network.load[k].weight)
    for i in range(count.buses - 1, 1, -1):
        bus[island.edge[i].up].tally = max(bus[island.edge[i].up].tally, bus[i].tally)
    bus[1].score = 0.0
    for i in range(2, count.buses):
        bus[i].score = bus[island.edge[i].up].score + np.sqrt(flow.squared(bus[i].shunt)) + 1e-9
    for i in range(2, count.buses):
        bus[i].score /= bus[i].tally


@inner
def _keep_up_to(network: Network, island: Island, score: float) -> float:
    """Mark in ``group`` the buses that stay if switches open before all of a higher score. Return their charging."""
    bus, charging = island.bus, 0.0
    for i in range(1, island.count[0].buses):
        edge = island.edge[i]
        cut = i > 1 and (bus[edge.up].group == 0 or (bus[i].score > score and network.branch[edge.branch].switchable))
        bus[i].group = 0 if cut else 1
        if not cut:
            charging += np.sqrt(flow.squared(bus[i].shunt)) + 1e-9
    return charging


@inner
def _shrink(network: Network, state: Operation, island: Island) -> bool:
    """Open switches to cut off the far end of an island whose cables its sources cannot charge.

    Tell whether there was a switch to open.
    """
    _rank_by_charging(network, island)
    allowed = _SHRINKING * _keep_up_to(network, island, np.inf)
    low, high = 1e-18, 1e12
    for _ in range(16):
        middle = np.sqrt(low * high)
        if _keep_up_to(network, island, middle) <= allowed:
            low = middle
        else:
            high = middle
    _keep_up_to(network, island, low)
    opened = False
    for i in range(2, island.count[0].buses):
        if island.bus[i].group == 0:
            state.node[island.bus[i].node].settled = False
            state.node[island.bus[i].node].cut = True
            if island.bus[island.edge[i].up].group == 1:
                state.closed[island.edge[i].branch] = False
                opened = True
    return opened


@inner
def _open_a_tie(network: Network, state: Operation, island: Island) -> bool:
    """Open the closed tie that lies deepest in the island, and tell whether there was one."""
    for i in range(island.count[0].buses - 1, 1, -1):
        if network.branch[island.edge[i].branch].tie:
            state.closed[island.edge[i].branch] = False
            for j in range(1, island.count[0].buses):
                state.node[island.bus[j].node].settled = False
                state.node[island.bus[j].node].cut = True
            return True
    return False


@merged
def _settle_island(network: Network, state: Operation, island: Island, simplex: Simplex, node: int) -> None:
    """Serve an island. If no dispatch keeps its limits, make it smaller."""
    count = island.count[0]
    while True:
        shed = dispatch.solve_island(network, state, island, simplex, node, np.bool_(False))
        if count.holds:
            break
        node = island.bus[1].node
        if state.source[count.slack].kind == GRID:
            if not _open_a_tie(network, state, island):
                break  # such as a fixed tap that is too high for the load that is left; the state is flagged
        elif not _shrink(network, state, island):
            count.slack = NONE
            count.holds = True
            shed = dispatch.dark_mw(network, island)
            for i in range(1, count.buses):
                state.node[island.bus[i].node].hopeless = True
            break
    dispatch.store(network, state, island, simplex, shed)


@inner
def settle(network: Network, state: Operation, island: Island, simplex: Simplex) -> None:
    """Serve each island that has a node which is not settled."""
    pending = True
    while pending:
        pending = False
        for k in range(len(state.source) + len(network.node)):  # from the sources first, which saves a second trace
            node = state.source[k].node if k < len(state.source) else k - len(state.source)
            if k < len(state.source) and not state.source[k].forming:
                continue
            if node != NONE and not state.node[node].settled:
                _settle_island(network, state, island, simplex, node)
                pending = True


@inner
def _open_points(network: Network, state: Operation, near: int, far: int, found: np.ndarray) -> int:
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


@merged
def _shed_if_opened(
    network: Network, state: Operation, island: Island, simplex: Simplex, b: int, root: int, other_root: int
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


@merged
def _exchange(network: Network, state: Operation, island: Island, simplex: Simplex, tie: int, least: float) -> bool:
    """Close an open switch and open the best one on its loop, if that gains more than ``least``.

    Load moves away from the side with the higher price. What is shed first falls and then rises as the open point
    moves on, so its steps double while they gain, and then halve.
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
    step, growing = 1, True
    while step:
        improved = False
        for direction in range(1 if growing else 2):
            k = min(best + step, count - 1) if direction == 0 else best - step
            if k >= 0 and k != best and not improved:
                shed = _shed_if_opened(network, state, island, simplex, options[k], root, other_root)
                if shed < lowest:
                    best, lowest, improved = k, shed, True
        growing = growing and improved
        step = 2 * step if growing else step // 2
    if lowest >= before - max(least, _WORTH_A_SWITCHING * before):
        state.closed[tie] = False
        return False
    state.closed[options[best]] = False
    state.node[root].settled = state.node[other_root].settled = False
    settle(network, state, island, simplex)
    return True


@inner
def move_open_points(network: Network, state: Operation, island: Island, simplex: Simplex, least_weight: float) -> None:
    """Exchange branches, the greatest difference in price first, until none gains.

    Load that weighs less than ``least_weight`` is not worth the search.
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
