"""A quick AC power flow, for trying out many states of few topologies one after the other.

It iterates the node currents on a factorised admittance matrix, at a hundredth of the cost of a call of runpp. It knows
only the circuits of ``Electrical``, so it lacks what pandapower's options add, such as the lines' temperatures.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pp_mer.ac.newton import COLLAPSED_VM_PU
from pp_mer.ac.operating_point import REGULATING, SLACK, Flow, OperatingPoint
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import MIN_REACTANCE_PU, Electrical
from pp_mer.feeder.view import Feeder

_MOST_ITERATIONS = 60  # a state that keeps its voltage limits needs about eight
_CONVERGED_PU = 1e-8
_MOST_KEPT_NODES = 200_000  # in all the factorised topologies that are kept for reuse


class _Circuit:
    """One topology with its slacks. Nodes go by their position in the state."""

    def __init__(self, feeder: Feeder, electrical: Electrical, state: OperatingPoint, slacks: Array) -> None:
        size = len(state.nodes)
        closed = state.closed
        self.ends = np.searchsorted(state.nodes, feeder.branches.ends[closed])
        self.max_current = electrical.max_current[closed]

        series = 1 / _impedance(electrical, closed)
        own = series + electrical.shunt[closed].conj() / 2
        tap = electrical.ratio[closed] * np.exp(1j * electrical.shift[closed])
        # By branch: the currents into its two ends are this matrix times their voltages.
        self.two_port = np.array([[own / np.abs(tap) ** 2, -series / tap.conj()], [-series / tap, own]])
        self.to_earth = _node_admittance(feeder, electrical, state)

        first, second = self.ends.T
        every = np.arange(size)
        rows = np.concatenate([first, first, second, second, every])
        columns = np.concatenate([first, second, first, second, every])
        cells = np.append(self.two_port, self.to_earth)
        # A slack's row only says that its voltage is given.
        self.is_slack = np.zeros(size, bool)
        self.is_slack[slacks] = True
        cells[self.is_slack[rows]] = 0.0
        cells[len(cells) - size + slacks] = 1.0
        self.solve = splu(csc_array((cells, (rows, columns)), (size, size))).solve

    def voltages(self, fed_mva: Array, slack_v: Array, held: Array, held_vm: Array) -> Array | None:
        """Return the complex voltages, or None. The nodes ``held`` get the Mvar that they need added to ``fed_mva``."""
        v = self.solve(slack_v)
        mvar_per_pu = self._mvar_per_pu(held, v) if len(held) else None
        for _ in range(_MOST_ITERATIONS):
            before = v
            v = self.solve(np.where(self.is_slack, slack_v, (fed_mva / v).conj()))
            error = np.abs(v - before).max()
            if mvar_per_pu is not None:
                lacking_pu = held_vm - np.abs(v[held])
                fed_mva[held] += 1j * (mvar_per_pu @ lacking_pu)
                error = max(error, np.abs(lacking_pu).max())
            if error < _CONVERGED_PU:
                return v if np.abs(v).min() > COLLAPSED_VM_PU else None
        return None

    def _mvar_per_pu(self, held: Array, no_load_v: Array) -> Array:
        """Return the Mvar that it takes at these nodes to raise their voltages."""
        currents = np.zeros((len(no_load_v), len(held)), complex)
        currents[held, np.arange(len(held))] = (1j / no_load_v[held]).conj()
        along = np.exp(-1j * np.angle(no_load_v[held]))
        return np.linalg.pinv((self.solve(currents)[held] * along[:, None]).real)


def _impedance(electrical: Electrical, branches: Array) -> Array:
    z = np.nan_to_num(electrical.r[branches] + 1j * electrical.x[branches])
    return np.where(np.abs(z) < MIN_REACTANCE_PU, 1j * MIN_REACTANCE_PU, z)


def _node_admittance(feeder: Feeder, electrical: Electrical, state: OperatingPoint) -> Array:
    """Return the admittance to earth of each node's shunts, and of the open branches that hang on it."""
    admittance = electrical.node_shunt.conj().astype(complex)
    stubs = state.stubs
    ends = feeder.branches.ends[stubs]
    is_live = np.zeros(feeder.n_nodes, bool)
    is_live[state.nodes] = True
    at_first = is_live[ends[:, 0]] & ~feeder.branches.gap[stubs, 0]
    half = electrical.shunt[stubs].conj() / 2
    whole = half + half / (1 + half * _impedance(electrical, stubs))
    seen = np.where(at_first, whole / electrical.ratio[stubs] ** 2, whole)
    np.add.at(admittance, np.where(at_first, ends[:, 0], ends[:, 1]), seen)
    return admittance[state.nodes]


class Estimator:
    """Solves states of one feeder, and keeps each topology's factors."""

    def __init__(self, feeder: Feeder, electrical: Electrical) -> None:
        self._feeder = feeder
        self._electrical = electrical
        self._circuits: dict[tuple[bytes, ...], _Circuit] = {}

    def _circuit(self, state: OperatingPoint, slacks: Array) -> _Circuit:
        key = tuple(array.tobytes() for array in (state.nodes, state.closed, state.stubs, slacks))
        if key not in self._circuits:
            if len(self._circuits) * self._feeder.n_nodes > _MOST_KEPT_NODES:
                self._circuits.clear()
            self._circuits[key] = _Circuit(self._feeder, self._electrical, state, slacks)
        return self._circuits[key]

    def flow(self, state: OperatingPoint) -> Flow | None:
        """Return a state's flow, or None where it does not converge."""
        if not len(state.nodes):
            return Flow(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 2)))
        sources = state.sources
        at = np.searchsorted(state.nodes, [source.unit.node for source in sources])
        is_slack = np.array([source.mode == SLACK for source in sources])
        regulates = np.array([source.mode == REGULATING for source in sources])
        set_vm = np.array([source.vm_pu for source in sources])
        given_mva = np.array([complex(source.p_mw, source.q_mvar) for source in sources]) * ~is_slack
        try:
            circuit = self._circuit(state, at[is_slack])
        except RuntimeError:  # the matrix is singular
            return None
        regulates &= ~circuit.is_slack[at]

        slack_v = np.zeros(len(state.nodes), complex)
        for i in np.flatnonzero(is_slack).tolist():
            slack_v[at[i]] = set_vm[i] * np.exp(1j * np.radians(sources[i].unit.va_degree))
        fed_mva = -(state.p_mw + 1j * state.q_mvar)
        np.add.at(fed_mva, at, given_mva)
        with np.errstate(all="ignore"):
            v = circuit.voltages(fed_mva.copy(), slack_v, at[regulates], set_vm[regulates])
        if v is None:
            return None

        end_v = v[circuit.ends.T]
        current = (circuit.two_port * end_v).sum(axis=1)
        end_mva = end_v * current.conj()
        loading = 100 * np.abs(current) / circuit.max_current.T
        branch = np.array([loading, np.abs(end_mva.real), np.abs(end_mva.imag)]).max(axis=1).T

        # What a node lacks comes from the sources that hold its voltage, in equal parts.
        lacking_mva = np.abs(v) ** 2 * circuit.to_earth.conj() - fed_mva
        np.add.at(lacking_mva, circuit.ends.T, end_mva)
        balances = is_slack | regulates
        sharing = np.bincount(at[balances], minlength=len(v))
        given_mva[balances] += lacking_mva[at[balances]] / sharing[at[balances]]
        return Flow(np.abs(v), branch, np.column_stack([given_mva.real, given_mva.imag]))
