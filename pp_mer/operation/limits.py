"""Finding the limits that an island's power flow breaks, as rows for its linear program.

Every row says that a complex quantity, taken along one direction, stays within a limit. A rating is a circle, so it
may get several rows, each a tangent.
"""

from typing import Any

import numpy as np

from pp_mer.operation.compiling import inner
from pp_mer.operation.flow import end_current, end_power
from pp_mer.operation.records import NONE, IslandTree, NetArrays, StateArrays
from pp_mer.operation.tracing import squared

VOLTAGE, CURRENT, POWER = np.arange(3)
# A row's unit is its limit, or 0.1 pu of voltage. It aims this far inside, which gives up 0.05 % of a rating so that
# pandapower, whose rounding differs, finds the limit kept too.
MARGIN = 5e-4
_VOLTAGE_SCALE = 0.1
_TOLERANCE = 2e-7  # below that of the AC check
_SAME_DIRECTION = 1 - MARGIN / 4  # the cosine within which a further tangent would add nothing


@inner
def _quantity(network: NetArrays, island: IslandTree, kind: int, at: int, lower_end: bool) -> complex:
    """Return a bus's voltage magnitude, or the current or power that flows down through one end of an edge."""
    if kind == VOLTAGE:
        return np.sqrt(squared(island.bus[at].v)) + 0j
    if kind == CURRENT:
        return end_current(network, island, at, lower_end)
    return end_power(network, island, at, lower_end)


@inner
def excess(network: NetArrays, island: IslandTree, row: Any) -> float:
    """Return how far the flow lies beyond a row's limit, in the row's unit."""
    along = (row.direction.conjugate() * _quantity(network, island, row.kind, row.at, row.lower_end)).real
    return (along - row.limit) / row.scale


@inner
def weigh(island: IslandTree, row: Any, weight: float) -> None:
    """Add a row, with a weight, to the sum whose sensitivities are sought."""
    weight /= row.scale
    if row.kind == VOLTAGE:
        bus = island.bus[row.at]
        bus.by_v += bus.per_power.conjugate() * (weight * row.direction.real / np.sqrt(squared(bus.per_power)))
        return
    edge = island.edge[row.at]
    by_current = weight * row.direction.conjugate()
    if row.kind == POWER:  # the voltage with which the last sweep drew its currents, to match their sensitivities
        per_power = island.bus[edge.down if row.lower_end else edge.up].per_power
        by_current = weight * row.direction * per_power.conjugate() * (1 / squared(per_power))
    edge.by_current += by_current if row.lower_end else by_current * edge.gain.conjugate()


@inner
def _list_violation(
    island: IslandTree,
    slot: int,
    kind: int,
    at: int,
    lower_end: bool,
    along: complex,
    limit: float,
    scale: float,
    over: float,
) -> int:
    """Put a broken limit into a slot after the rows, unless that holds a worse one. Return the slot, new for NONE."""
    count = island.count[0]
    if slot == NONE:
        if count.rows + count.broken == len(island.row):
            return NONE
        slot = count.rows + count.broken
        count.broken += 1
    elif island.row[slot].excess >= over:
        return slot
    row = island.row[slot]
    row.kind = kind
    row.at = at
    row.lower_end = lower_end
    row.direction = along
    row.limit = limit
    row.scale = scale
    row.margin = MARGIN
    row.excess = over
    return slot


@inner
def _check_voltages(network: NetArrays, island: IslandTree) -> None:
    """Of neighbouring buses that break their limits, only the worst gets a row: correcting it corrects the others."""
    island.bus[0].group = NONE
    for i in range(1, island.count[0].buses):
        bus = island.bus[i]
        node, v_squared = network.node[bus.node], squared(bus.v)
        bus.group = NONE
        if (node.min_vm - _TOLERANCE) ** 2 <= v_squared <= (node.max_vm + _TOLERANCE) ** 2:
            continue
        vm = np.sqrt(v_squared)
        sign = 1.0 if vm > node.max_vm else -1.0
        limit = node.max_vm if vm > node.max_vm else -node.min_vm
        over = (sign * vm - limit) / _VOLTAGE_SCALE
        above = island.bus[island.edge[i].up].group
        bus.group = _list_violation(island, above, VOLTAGE, i, True, sign + 0j, limit, _VOLTAGE_SCALE, over)
        island.count[0].holds = False


@inner
def _check_circle(
    island: IslandTree, slot: int, kind: int, at: int, lower_end: bool, value: complex, limit: float
) -> int:
    size = np.sqrt(squared(value))
    island.count[0].holds = False
    return _list_violation(island, slot, kind, at, lower_end, value * (1 / size), limit, limit, size / limit - 1)


@inner
def _check_range(
    island: IslandTree, at: int, lower_end: bool, power: complex, axis: complex, low: float, high: float, scale: float
) -> None:
    """Check the MW (along the real axis) or the Mvar of an edge against a range."""
    value = (axis.conjugate() * power).real
    over = max(value - high, low - value) / scale
    if over <= _TOLERANCE:
        return
    island.count[0].holds = False
    if value > high:
        slot = _list_violation(island, NONE, POWER, at, lower_end, axis, high, scale, over)
    else:
        slot = _list_violation(island, NONE, POWER, at, lower_end, -axis, -low, scale, over)
    if slot != NONE:  # a narrow range has no space for the whole margin
        island.row[slot].margin = min(MARGIN, (high - low) / scale / 4)


@inner
def _check_source(network: NetArrays, state: StateArrays, island: IslandTree, at: int) -> None:
    source = state.source[island.edge[at].source]
    power = end_power(network, island, at, True)
    scale = max(source.max_p if source.max_p < np.inf else np.sqrt(squared(power)), 1e-6)
    _check_range(island, at, True, power, 1.0 + 0j, source.min_p, source.max_p, scale)
    _check_range(island, at, True, power, 1j, source.min_q, source.max_q, scale)
    if squared(power) > source.max_s**2:
        _check_circle(island, NONE, POWER, at, True, power, source.max_s)


@inner
def _check_branch(network: NetArrays, island: IslandTree, at: int) -> None:
    """As with voltages, a run of overloaded branches gets one row."""
    edge = island.edge[at]
    branch = network.branch[edge.branch]
    slot = island.edge[edge.up].group if at < island.count[0].buses else NONE
    for lower in range(2):
        rating = branch.max_current[edge.side ^ lower]
        current = end_current(network, island, at, lower == 1)
        if squared(current) > rating * rating:
            slot = _check_circle(island, slot, CURRENT, at, lower == 1, current, rating)
            edge.group = slot
        if branch.max_p < np.inf or branch.max_q < np.inf:
            power = end_power(network, island, at, lower == 1)
            _check_range(island, at, lower == 1, power, 1.0 + 0j, -branch.max_p, branch.max_p, min(branch.max_p, 1e9))
            _check_range(island, at, lower == 1, power, 1j, -branch.max_q, branch.max_q, min(branch.max_q, 1e9))


@inner
def find_broken(network: NetArrays, state: StateArrays, island: IslandTree) -> None:
    """Set ``count.holds``, and list ``count.broken`` limits after the rows."""
    count = island.count[0]
    count.broken = 0
    count.holds = True
    _check_voltages(network, island)
    for at in range(1, count.edges):
        edge = island.edge[at]
        edge.group = NONE
        if edge.branch == NONE:
            _check_source(network, state, island, at)
        elif squared(edge.current) > network.branch[edge.branch].safe_current_squared:
            _check_branch(network, island, at)
    count.work += count.buses


@inner
def has_row(island: IslandTree, new: Any) -> bool:
    """Tell whether a row already stands for this limit."""
    for r in range(island.count[0].rows):
        row = island.row[r]
        same_place = row.kind == new.kind and row.at == new.at and row.lower_end == new.lower_end
        if same_place and row.limit == new.limit and (row.direction.conjugate() * new.direction).real > _SAME_DIRECTION:
            return True
    return False
