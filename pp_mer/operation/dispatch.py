"""Serving one island whose switches stand still: each source's P and Q, and each load's share.

It is an optimal power flow by successive linear programs. The power flow finds the limits that are broken, the simplex
gives up the least weighted load that removes them, and the two take turns until they agree.
"""

import numpy as np

from pp_mer.operation import flow, limits
from pp_mer.operation import simplex as lp
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import (
    DEAD,
    FED,
    GRID,
    MER,
    MICROGRID,
    NONE,
    IslandTree,
    NetArrays,
    Simplex,
    StateArrays,
)
from pp_mer.operation.tracing import squared, trace

# Weights are scaled so that the lightest load has at least 1e-3. Against that, moving a source costs next to nothing:
# so generation is turned down or up before load is shed, and no source moves without a reason.
_SOURCE_COST = 1e-6
_DISTANCE_COST = 1e-4  # among equal weights the farthest load is shed first, which also saves losses
_PENALTY = 1e3  # of the island's weighted demand, for a whole limit's overshoot
_LEAST_V_SQUARED = 0.5  # keeps the sweeps finite until the dispatch has shed what collapses the voltage
_MOST_SWEEPS = 30  # to find the Mvar with which the gens hold their voltages
_CONVERGED = 2e-6**2
_SLACK_CONVERGED = limits.MARGIN / 10  # of its rating: the change of its current in the last sweep
_MOST_ROUNDS = 40
_EXACT_ROUNDS = 12  # after these, any state that holds will do, and the margins grow to find one
_TRIAL_MARGINS = 10.0  # a trial needs only the value, so it stops this many margins short of agreement


@inner
def _choose_slack(state: StateArrays, island: IslandTree) -> int:
    """Return a grid if the island has one, else its largest grid-forming source."""
    best, most = NONE, 0.0
    for k in range(island.count[0].sources):
        source = state.source[island.sources[k]]
        if source.kind == GRID:
            return island.sources[k]
        if source.forming and source.max_p > most:
            best, most = island.sources[k], source.max_p
    return best


@inner
def _add_control(
    island: IslandTree, simplex: Simplex, load: int, source: int, bus: int, drawn: complex, voltage: float, gain: float
) -> None:
    count = island.count[0]
    control = island.control[count.controls]
    control.load = load
    control.source = source
    control.bus = bus
    control.drawn = drawn
    control.voltage = voltage
    lp.add_column(simplex, count.controls, gain, 1.0)
    count.controls += 1


@inner
def _hold_voltages(network: NetArrays, state: StateArrays, island: IslandTree) -> None:
    """Find the Mvar with which each gen holds its voltage, as far as its ratings allow, while all load is served."""
    count = island.count[0]
    flow.list_xwards(network, island)
    xwards = count.regulators
    for k in range(count.sources):
        s = island.sources[k]
        source = state.source[s]
        if source.holds_voltage and s != count.slack:
            capability = np.sqrt(max(source.max_s**2 - source.setpoint.real**2, 0.0))
            min_q, max_q = max(source.min_q, -capability), min(source.max_q, capability)
            flow.add_regulator(island, s, source.node, 0j, source.set_v.real, min_q, max_q)
    if count.regulators == xwards:
        return
    for i in range(1, count.buses):
        node = network.node[island.bus[i].node]
        island.bus[i].drawn = node.ward
        for k in range(node.first_load, node.stop_load):
            island.bus[i].drawn += network.load[k].power
    for k in range(count.sources):
        source = state.source[island.sources[k]]
        fed = source.setpoint.real + 0j if source.holds_voltage else source.setpoint
        island.bus[island.position[source.node]].drawn -= fed
    flow.start(island)
    for _ in range(_MOST_SWEEPS):
        if flow.sweep(island, _LEAST_V_SQUARED) < _CONVERGED:
            break


@inner
def _add_source_controls(state: StateArrays, island: IslandTree, simplex: Simplex, s: int) -> None:
    """A source runs as it normally does. It can be turned down, and perhaps up, and give or take Mvar."""
    source = state.source[s]
    bus, normal = island.position[source.node], source.setpoint
    if source.holds_voltage:
        for k in range(island.count[0].regulators):
            if island.regulator[k].source == s:
                normal = complex(normal.real, island.regulator[k].q)
    if normal != 0:
        _add_control(island, simplex, NONE, s, bus, -normal, 0.0, _SOURCE_COST * np.sqrt(squared(normal)))
    spare_mw = source.max_p - max(normal.real, 0.0)
    if spare_mw > 0:
        cost = _SOURCE_COST * (2.0 if source.kind == MER else 1.0)
        _add_control(island, simplex, NONE, s, bus, -spare_mw + 0j, 0.0, -cost * spare_mw)
    if source.q_control:
        # The Mvar that its apparent power allows at full MW are allowed at any MW.
        capability = np.sqrt(max(source.max_s**2 - source.max_p**2, 0.0))
        give = min(source.max_q, capability) - max(normal.imag, 0.0)
        take = min(-source.min_q, capability) + min(normal.imag, 0.0)
        if give > 0:
            _add_control(island, simplex, NONE, s, bus, -1j * give, 0.0, -_SOURCE_COST * give)
        if take > 0:
            _add_control(island, simplex, NONE, s, bus, 1j * take, 0.0, -_SOURCE_COST * take)


@inner
def _list_controls(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex) -> float:
    """List all that the dispatch may set, and return the island's weighted demand."""
    count = island.count[0]
    count.controls = count.columns = count.rows = 0
    farthest = 1e-12
    for i in range(1, count.buses):
        farthest = max(farthest, island.bus[i].distance)
    demand = 0.0
    for i in range(1, count.buses):
        node = network.node[island.bus[i].node]
        nearness = 1 - _DISTANCE_COST * island.bus[i].distance / farthest
        for k in range(node.first_load, node.stop_load):
            load = network.load[k]
            demand += load.weight * load.power.real
            gain = load.weight * load.power.real * nearness + _SOURCE_COST * abs(load.power.imag)
            _add_control(island, simplex, k, NONE, i, load.power, 0.0, gain)
    for k in range(count.sources):
        if island.sources[k] != count.slack and state.source[island.sources[k]].kind != GRID:
            _add_source_controls(state, island, simplex, island.sources[k])
    if state.source[count.slack].kind != GRID:
        root, set_vm = network.node[island.bus[1].node], island.edge[1].gain.real
        _add_control(island, simplex, NONE, NONE, 0, 0j, root.max_vm / set_vm - 1, -_SOURCE_COST * 1e-3)
        _add_control(island, simplex, NONE, NONE, 0, 0j, root.min_vm / set_vm - 1, -_SOURCE_COST * 1e-3)
    return demand


@inner
def _apply_controls(network: NetArrays, island: IslandTree, simplex: Simplex) -> None:
    count = island.count[0]
    for i in range(1, count.buses):
        island.bus[i].drawn = network.node[island.bus[i].node].ward
    level = 1.0
    for c in range(count.controls):
        control, value = island.control[c], simplex.variable[c].value
        island.bus[control.bus].drawn += control.drawn * value
        level += control.voltage * value
    island.bus[0].v = level


@inner
def _add_rows(island: IslandTree, simplex: Simplex, penalty: float) -> None:
    """Give each broken limit that has no row yet its row."""
    count = island.count[0]
    first = count.rows
    for slot in range(first, first + count.broken):
        if limits.has_row(island, island.row[slot]):
            continue
        island.row[count.rows] = island.row[slot]
        flow.clear_sensitivities(island)
        limits.weigh(island, island.row[count.rows], 1.0)
        flow.sensitivities(island)
        for c in range(count.controls):
            control = island.control[c]
            bus = island.bus[control.bus]
            control.slope = (bus.by_current * bus.per_power * control.drawn.conjugate()).real
            control.slope += island.bus[0].by_v.real * control.voltage
        lp.add_row(simplex, island.control, penalty)


@inner
def _bound_rows(network: NetArrays, island: IslandTree, simplex: Simplex, margin_factor: float) -> float:
    """Tell the simplex how much headroom the flow leaves in each row. Return by how much the two disagree."""
    disagreement = 0.0
    for r in range(island.count[0].rows):
        row = island.row[r]
        headroom = -limits.excess(network, island, row) - margin_factor * row.margin
        error = headroom + lp.overshoot(simplex, r)
        disagreement = max(disagreement, abs(error) if lp.binds(simplex, r) else -error)
        lp.allow(simplex, r, headroom)
    return disagreement


@inner
def _sweep(state: StateArrays, island: IslandTree) -> bool:
    """Take one step of the power flow, and tell whether it has converged.

    The voltages alone do not tell: a slack that is small beside its island takes up all the error that is left.
    """
    before = island.edge[1].current
    if flow.sweep(island, _LEAST_V_SQUARED) >= _CONVERGED:
        return False
    slack = state.source[island.count[0].slack]
    return slack.kind == GRID or squared(island.edge[1].current - before) < (_SLACK_CONVERGED * slack.max_p) ** 2


@inner
def _optimise(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, trial: bool) -> bool:
    """Let the power flow and the simplex take turns, and tell whether the island then keeps its limits."""
    count = island.count[0]
    may_regulate = len(island.regulator) > 0  # most nets have no gen and no xward
    if may_regulate:
        _hold_voltages(network, state, island)
    penalty = _PENALTY * (_list_controls(network, state, island, simplex) + 1e-3)
    # From here on the gens' Mvar are controls. They stay as they are, and the voltages held, unless a limit is broken.
    if may_regulate:
        flow.list_xwards(network, island)
    flow.start(island)
    _apply_controls(network, island, simplex)
    # The first sweep is the lossless linear flow, which cannot collapse however much is asked of the island.
    has_converged = _sweep(state, island)
    margin_factor = 1.0
    for round_ in range(_MOST_ROUNDS):
        limits.find_broken(network, state, island)
        rows_before = count.rows
        _add_rows(island, simplex, penalty)
        if round_ >= _EXACT_ROUNDS:
            margin_factor *= 1.3
        disagreement = _bound_rows(network, island, simplex, margin_factor)
        overshoot = 0.0
        for r in range(count.rows):
            overshoot = max(overshoot, lp.overshoot(simplex, r))
        if has_converged:
            if count.holds and (disagreement < 0.7 * limits.MARGIN or round_ >= _EXACT_ROUNDS):
                return True
            if overshoot > 0 and disagreement < 0.1 * overshoot and count.rows == rows_before:
                return False
        if count.rows:
            lp.solve(simplex)
            nearly = round_ > 0 and count.rows == rows_before and disagreement < _TRIAL_MARGINS * limits.MARGIN
            if trial and nearly:
                return overshoot < limits.MARGIN
            _apply_controls(network, island, simplex)
        # While the controls still move, a finished power flow would be wasted. But an xward needs the sweeps to respond.
        for _ in range(2 if disagreement > 4 * limits.MARGIN and not count.regulators else 8):
            has_converged = _sweep(state, island)
            if has_converged:
                break
    return False


@inner
def _share(simplex: Simplex, control: int) -> float:
    value = simplex.variable[control].value
    if value < 1e-9:
        return 0.0
    return 1.0 if value > 1 - 1e-9 else value


@inner
def solve_island(
    network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, node: int, trial: bool
) -> float:
    """Serve the island around a node, and return its weighted MW not served. ``count.holds`` gets the verdict.

    ``state`` stays as it is until :func:`store`.
    """
    count = island.count[0]
    trace(network, state, island, node)
    count.slack = _choose_slack(state, island)
    count.controls = count.rows = 0
    count.holds = True
    if count.slack == NONE:
        return weighted_demand(network, island)
    slack = state.source[count.slack]
    if slack.node != node:
        trace(network, state, island, slack.node)
    root = network.node[slack.node]
    set_v = slack.set_v if slack.kind == GRID else min(max(1.0, root.min_vm), root.max_vm) + 0j
    flow.connect_slacks(state, island, set_v)
    count.holds = _optimise(network, state, island, simplex, trial)
    shed = 0.0
    for c in range(count.controls):
        if island.control[c].load != NONE:
            load = network.load[island.control[c].load]
            shed += load.weight * load.power.real * (1 - _share(simplex, c))
    return shed


@inner
def weighted_demand(network: NetArrays, island: IslandTree) -> float:
    """Return the weighted demand of the island."""
    total = 0.0
    for i in range(1, island.count[0].buses):
        node = network.node[island.bus[i].node]
        for k in range(node.first_load, node.stop_load):
            total += network.load[k].weight * network.load[k].power.real
    return total


@inner
def _store_tree(network: NetArrays, state: StateArrays, island: IslandTree, supply: int) -> None:
    """Record the island's shape, with all in it switched off."""
    count, root = island.count[0], island.bus[1].node
    for i in range(1, count.buses):
        edge, node = island.edge[i], network.node[island.bus[i].node]
        here = state.node[island.bus[i].node]
        here.solved = True
        here.supply = supply
        here.root = here.feeder = root
        here.via = edge.branch
        here.price = here.vm = here.behind_mw = 0.0
        here.depth = 0
        if i > 1:
            here.parent = island.bus[edge.up].node
            above = state.node[here.parent]
            here.depth = above.depth + 1
            leaves_busbar = supply == FED and above.feeder == root and network.branch[edge.branch].line
            here.feeder = island.bus[i].node if leaves_busbar else above.feeder
        for k in range(node.first_load, node.stop_load):
            state.share[k] = 0.0
            here.behind_mw += network.load[k].power.real
    for k in range(count.sources):
        source = state.source[island.sources[k]]
        source.power = 0
        source.slack = False
        state.node[source.node].behind_mw -= min(source.max_p, 1e6)
    for i in range(count.buses - 1, 1, -1):
        here = state.node[island.bus[i].node]
        state.node[here.parent].behind_mw += here.behind_mw


@inner
def _store_prices(state: StateArrays, island: IslandTree, simplex: Simplex) -> None:
    flow.clear_sensitivities(island)
    for r in range(island.count[0].rows):
        limits.weigh(island, island.row[r], lp.shadow_price(simplex, r))
    flow.sensitivities(island)
    for i in range(1, island.count[0].buses):
        state.node[island.bus[i].node].price = (island.bus[i].by_current * island.bus[i].per_power).real


@inner
def store(network: NetArrays, state: StateArrays, island: IslandTree, simplex: Simplex, shed: float) -> None:
    """Write the island that was last solved into ``state``. With no slack, it is dead."""
    count = island.count[0]
    root = state.node[island.bus[1].node]
    root.shed = shed
    root.holds = count.holds
    if count.slack == NONE:
        _store_tree(network, state, island, DEAD)
        return
    _store_tree(network, state, island, FED if state.source[count.slack].kind == GRID else MICROGRID)
    for i in range(1, count.buses):
        state.node[island.bus[i].node].vm = np.sqrt(squared(island.bus[i].v))
    for c in range(count.controls):
        control = island.control[c]
        if control.load != NONE:
            state.share[control.load] = _share(simplex, c)
        elif control.source != NONE:
            state.source[control.source].power -= control.drawn * _share(simplex, c)
    for at in range(1, count.edges):
        edge = island.edge[at]
        if edge.branch == NONE:
            state.source[edge.source].power = island.bus[edge.down].v * edge.current.conjugate()
            state.source[edge.source].slack = True
    if shed > 0:
        _store_prices(state, island, simplex)
