"""The compiled power flow of one given operating point, for trying out many of them one after the other."""

import numpy as np

from pp_mer.ac.newton import COLLAPSED_VM_PU
from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, Flow, OperatingPoint, Setpoint
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.view import Feeder
from pp_mer.operation import flow, records
from pp_mer.operation.compiling import by_reference, call, entry, inner
from pp_mer.operation.loads import LoadBlocks
from pp_mer.operation.network import count_loops, read_network
from pp_mer.operation.records import GRID, LOCAL, NONE, IslandTree, NetArrays, StateArrays
from pp_mer.operation.tracing import squared, trace
from pp_mer.operation.workspace import allocate_island, allocate_state

_CONVERGED_PU = 1e-9  # the change of a voltage in the last sweep
# A point that keeps its voltage limits needs about ten. More would solve points nearer to the nose of the PV curve.
_MOST_SWEEPS = 200
_NO_LOADS = LoadBlocks(np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0), np.zeros(0, bool))


@inner
def _solve_island(network: NetArrays, state: StateArrays, island: IslandTree, slack: int, drawn: Array) -> bool:
    """Run the power flow of a slack's island, and tell whether it converged."""
    count = island.count[0]
    trace(network, state, island, state.source[slack].node)
    count.slack = slack
    flow.connect_slacks(state, island, state.source[slack].set_v)
    flow.list_xwards(network, island)
    for k in range(count.sources):
        gen = state.source[island.sources[k]]
        if gen.kind == LOCAL:
            flow.add_regulator(island, island.sources[k], gen.node, 0j, gen.set_v.real, gen.min_q, gen.max_q)
    for i in range(1, count.buses):
        island.bus[i].drawn = drawn[island.bus[i].node] + network.node[island.bus[i].node].ward
    flow.start(island)
    for _ in range(_MOST_SWEEPS):  # noqa: SIM110
        if flow.sweep(island, COLLAPSED_VM_PU**2) < _CONVERGED_PU**2:
            return True
    return False


@inner
def _read_island(network: NetArrays, state: StateArrays, island: IslandTree, vm_pu: Array, by_branch: Array) -> None:
    count = island.count[0]
    for i in range(1, count.buses):
        vm_pu[island.bus[i].node] = np.sqrt(squared(island.bus[i].v))
    for k in range(count.regulators):
        if island.regulator[k].source != NONE:
            state.source[island.regulator[k].source].power = 1j * island.regulator[k].q
    for at in range(1, count.edges):
        edge = island.edge[at]
        if edge.branch == NONE:
            state.source[edge.source].power = flow.end_power(network, island, at, np.bool_(True))
            continue
        for lower in range(2):
            current = np.sqrt(squared(flow.end_current(network, island, at, lower == 1)))
            loading_percent = 100 * current / network.branch[edge.branch].max_current[edge.side ^ lower]
            power = flow.end_power(network, island, at, lower == 1)
            by_branch[edge.branch, 0] = max(by_branch[edge.branch, 0], loading_percent)
            by_branch[edge.branch, 1] = max(by_branch[edge.branch, 1], abs(power.real))
            by_branch[edge.branch, 2] = max(by_branch[edge.branch, 2], abs(power.imag))


@entry
def _solve(
    network: NetArrays, state: StateArrays, island: IslandTree, drawn: Array, vm_pu: Array, by_branch: Array
) -> bool:
    """Solve each island that has a slack, and tell whether all converged. ``vm_pu`` comes in as 0."""
    network, state, island = by_reference(network), by_reference(state), by_reference(island)
    for s in range(len(state.source)):
        if state.source[s].kind == GRID and vm_pu[state.source[s].node] == 0:
            if not _solve_island(network, state, island, s, drawn):
                return False
            _read_island(network, state, island, vm_pu, by_branch)
    return True


class PointFlow:
    """Solves operating points of one feeder as ``PowerFlow`` does, at a small part of the cost of a call of runpp.

    It knows only the circuits of ``Electrical``, so it lacks the heating of lines by their current (``tdpf``).
    Each thread needs its own.
    """

    def __init__(self, feeder: Feeder, electrical: Electrical) -> None:
        self._enforces_q_limits = electrical.enforces_q_limits
        self._network = read_network(feeder, electrical, _NO_LOADS, np.zeros(0, np.int64))
        self._most_loops = count_loops(feeder, np.ones(len(feeder.branches), bool))
        self._state = allocate_state(self._network, np.zeros(0, records.SOURCE))
        self._island = allocate_island(self._network, 0, self._most_loops, 0)

    def solve(self, point: OperatingPoint) -> Flow | None:
        """Return a point's flow, or None where it does not converge, collapses, or has a node with no slack."""
        sources = point.sources
        nodes = np.array([source.unit.node for source in sources], np.int64)
        mva = np.array([_given_mva(source) for source in sources], complex)
        holders = [i for i, source in enumerate(sources) if source.mode != FIXED]

        drawn = np.zeros(len(self._network.node), complex)
        drawn[point.nodes] = point.p_mw + 1j * point.q_mvar
        np.subtract.at(drawn, nodes, mva)
        state = self._state_of(point, [sources[i] for i in holders])
        vm_pu = np.zeros(len(drawn))
        by_branch = np.zeros((len(state.closed), 3))
        converged = call(_solve, self._network, state, self._island, drawn, vm_pu, by_branch)
        if not (converged and (vm_pu[point.nodes] > COLLAPSED_VM_PU).all()):
            return None
        mva[holders] += self._shared(state.source)
        return Flow(vm_pu[point.nodes], by_branch[point.closed], mva.view(float).reshape(-1, 2))

    def _state_of(self, point: OperatingPoint, holders: list[Setpoint]) -> StateArrays:
        """Write a point's switch states, and the sources that hold a voltage."""
        if len(holders) > len(self._island.sources):
            self._island = allocate_island(self._network, len(holders), self._most_loops + len(holders), len(holders))
        state = self._state._replace(source=np.zeros(len(holders), records.SOURCE))
        state.closed[:] = False
        state.closed[point.closed] = True
        state.failed[:] = True  # an open branch that has failed draws no charging current
        state.failed[point.stubs] = False
        for record, holder in zip(state.source, holders):
            record["node"] = holder.unit.node
            if holder.mode == SLACK:
                record["kind"] = GRID
                record["set_v"] = holder.vm_pu * np.exp(1j * np.radians(holder.unit.va_degree))
            else:
                record["kind"] = LOCAL
                record["set_v"] = holder.vm_pu
                q_range = holder.unit.stated_q_mvar if self._enforces_q_limits else (-np.inf, np.inf)
                record["min_q"], record["max_q"] = q_range
        return state

    def _shared(self, holders: Array) -> Array:
        """Return what each feeds to hold its voltage. Those of one kind at one node share equally, if none has a limit."""
        power = holders["power"]
        if len(holders) < 2 or self._enforces_q_limits:
            return power
        alike = (holders["node"][:, None] == holders["node"]) & (holders["kind"][:, None] == holders["kind"])
        return alike @ power / alike.sum(axis=1)


def _given_mva(source: Setpoint) -> complex:
    """Return the part of a source's power that is not a result of the flow."""
    if source.mode == FIXED:
        return complex(source.p_mw, source.q_mvar)
    return complex(source.p_mw) if source.mode == REGULATING else 0j
