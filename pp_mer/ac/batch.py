"""Many states side by side in one pandapower net, solved by one call of runpp."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.ac.collapse import DOUBTFUL, SOUND, screen
from pp_mer.ac.state import FIXED, REGULATING, SLACK, Flow, State
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import ENDS, bus_positions
from pp_mer.feeder.electrical import mended_lines, read_electrical
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import has_rows, values

BUSES_PER_FLOW = 20_000
_SHUNTS = ("shunt", "ward", "xward")
_RESULT_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}
_MODEL_OPTIONS = ("trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")


@cache
def _templates() -> tuple[Net, Net]:
    """Return an empty net, and one with a row of each kind that is copied for its columns."""
    blank = pp.create_empty_network(add_stdtypes=False)
    sample = copy.deepcopy(blank)
    bus = pp.create_bus(sample, 1.0)
    pp.create_ext_grid(sample, bus)
    for create in (pp.create_load, pp.create_sgen, pp.create_gen):
        create(sample, bus, 0.0)
    return blank, sample


def _rows(frame: pd.DataFrame, rows: Array, **columns: Array) -> pd.DataFrame:
    return frame.take(rows).reset_index(drop=True).assign(**columns)


def _stacked(arrays: list[Array]) -> tuple[Array, Array]:
    """Join the states' arrays, and say which state each cell is from."""
    return np.concatenate(arrays), np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])


class PowerFlow:
    """Solves states of one feeder. It holds only the tables that it needs, so it is cheap to send to a worker."""

    def __init__(self, net: Net, feeder: Feeder) -> None:
        self.feeder, self.electrical = feeder, read_electrical(net, feeder)
        self._kv = np.append(values(net.bus, "vn_kv", np.nan), np.ones(len(net.trafo3w)))
        tables = {name: net[name] for name in (*ENDS, *_SHUNTS) if has_rows(net, name)} | {"line": mended_lines(net)}
        self._tables = {name: frame.drop(columns=["geo", "name"], errors="ignore") for name, frame in tables.items()}
        self._shunt_nodes = {name: bus_positions(net, name, "bus") for name in _SHUNTS if name in tables}
        self._settings = {
            key: net[key] for key in net if key in ("f_hz", "sn_mva") or key.endswith("characteristic_table")
        }
        self._options = {key: value for key, value in net.get("user_pf_options", {}).items() if key in _MODEL_OPTIONS}

    def _groups(self, states: Sequence[State]) -> Iterator[Sequence[State]]:
        """Split states into runs that each make one power flow."""
        start = size = 0
        for stop, state in enumerate(states):
            if size and size + len(state.nodes) > BUSES_PER_FLOW:
                yield states[start:stop]
                start, size = stop, 0
            size += len(state.nodes)
        if start < len(states):
            yield states[start:]

    def solve(self, states: Sequence[State]) -> list[Flow | None]:
        """Return each state's flow, or None where it does not converge."""
        if not any(len(state.nodes) for state in states):
            return [Flow(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 2))) for _ in states]
        verdicts = screen(self.feeder, self.electrical, states)
        sound = [state for state, verdict in zip(states, verdicts) if verdict == SOUND]
        flows = (flow for group in self._groups(sound) for flow in self._solve(group))
        return [
            next(flows) if verdict == SOUND else self._solve([state])[0] if verdict == DOUBTFUL else None
            for state, verdict in zip(states, verdicts)
        ]

    def _solve(self, states: Sequence[State]) -> list[Flow | None]:
        if not any(len(state.nodes) for state in states):
            return self.solve(states)
        net, result_rows = self._assemble(states)
        try:
            with warnings.catch_warnings(action="ignore"):
                pp.runpp(net, numba=False, tolerance_mva=1e-7, max_iteration=12, lightsim2grid=False, **self._options)
        except (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
            half = len(states) // 2  # one state without a solution stops them all, so find it by halving
            return self._solve(states[:half]) + self._solve(states[half:]) if half else [None]
        return self._flows(net, states, result_rows)

    def _assemble(self, states: Sequence[State]) -> tuple[Net, Array]:
        """Build the net. Return with it each closed branch's row in its result table."""
        blank, sample = _templates()
        net, branches, n = copy.deepcopy(blank), self.feeder.branches, self.feeder.n_nodes
        net.update(self._settings)
        nodes, node_state = _stacked([state.nodes for state in states])
        keys, kv = node_state * n + nodes, [self._kv[nodes]]

        def bus_of(state: Array, node: Array) -> Array:
            found = np.minimum(np.searchsorted(keys, state * n + node), len(keys) - 1)
            return np.where(keys[found] == state * n + node, found, -1)

        closed, closed_state = _stacked([state.closed for state in states])
        stubs, stub_state = _stacked([state.stubs for state in states])
        ids, owner = np.append(closed, stubs), np.append(closed_state, stub_state)
        buses = bus_of(owner[:, None], branches.ends[ids])
        buses[len(closed) :][branches.gap[stubs]] = -1
        result_rows, kinds = np.zeros(len(ids), int), branches.table[ids]
        for table in (table for table in ENDS if (kinds == table).any()):
            mine = np.flatnonzero(kinds == table)
            rows, attached = branches.row[ids[mine]], buses[mine]
            result_rows[mine], end_nodes = np.arange(len(mine)), branches.ends[ids[mine]]
            if table == "trafo3w":  # gather the legs into rows again
                legs, count = branches.of(table), len(self._tables[table])
                pairs, result_rows[mine] = np.unique(owner[mine] * count + rows, return_inverse=True)
                rows, attached = pairs % count, np.full((len(pairs), 3), -1)
                attached[result_rows[mine], (ids[mine] - legs[0]) // count] = buses[mine, 0]
                end_nodes = branches.ends[legs, 0].reshape(3, count).T[rows]
            loose = attached < 0  # an open end gets a bus of its own
            attached[loose] = sum(map(len, kv)) + np.arange(loose.sum())
            kv.append(self._kv[end_nodes[loose]])
            status = {"closed" if table == "switch" else "in_service": np.ones(len(rows), bool)}
            net[table] = _rows(self._tables[table], rows, **dict(zip(ENDS[table], attached.T)), **status)
        for table, at in self._shunt_nodes.items():
            found = bus_of(np.arange(len(states))[:, None], at)
            net[table] = _rows(self._tables[table], np.nonzero(found >= 0)[1], bus=found[found >= 0])
        net.bus = _rows(sample.bus, np.zeros(sum(map(len, kv)), int), vn_kv=np.concatenate(kv))

        p, q = (np.concatenate([getattr(state, key) for state in states]) for key in ("p_mw", "q_mvar"))
        loaded = np.flatnonzero((p != 0) | (q != 0))
        net.load = _rows(sample.load, 0 * loaded, bus=loaded, p_mw=p[loaded], q_mvar=q[loaded])
        columns = {FIXED: ("p_mw", "q_mvar"), REGULATING: ("p_mw", "vm_pu"), SLACK: ("vm_pu", "va_degree")}
        for mode, wanted in columns.items():
            cells = [
                (i, source.unit.node, source.p_mw, source.q_mvar, source.vm_pu, source.unit.va_degree)
                for i, state in enumerate(states)
                for source in state.sources
                if source.mode == mode
            ]
            state_of, at, *rest = np.array(cells).reshape(-1, 6).T
            given = {key: cell for key, cell in zip(("p_mw", "q_mvar", "vm_pu", "va_degree"), rest) if key in wanted}
            net[mode] = _rows(
                sample[mode], np.zeros(len(at), int), bus=bus_of(state_of.astype(int), at.astype(int)), **given
            )
        return net, result_rows[: len(closed)]

    def _flows(self, net: Net, states: Sequence[State], result_rows: Array) -> list[Flow | None]:
        branches = self.feeder.branches
        closed = np.concatenate([state.closed for state in states])
        branch, kinds = np.zeros((len(closed), 3)), branches.table[closed]
        for table in (table for table in (*_RESULT_SIDES, "trafo3w") if len(net[table])):
            result, mine = net[f"res_{table}"], kinds == table
            branch[mine, 0] = values(result, "loading_percent", 0.0)[result_rows[mine]]
            for side in _RESULT_SIDES.get(table, ()):
                power = np.abs(result[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy())[result_rows[mine]]
                branch[mine, 1:] = np.maximum(branch[mine, 1:], power)
        modes = np.array([source.mode for state in states for source in state.sources])
        source = np.zeros((len(modes), 2))
        for mode in (mode for mode in (FIXED, REGULATING, SLACK) if len(net[mode])):
            source[modes == mode] = net[f"res_{mode}"][["p_mw", "q_mvar"]].to_numpy()
        nodes = np.concatenate([state.nodes for state in states])
        vm = np.where(nodes < len(self.feeder.bus), net.res_bus["vm_pu"].to_numpy()[: len(nodes)], 1.0)

        def by_state(array: Array, key: str) -> list[Array]:
            return np.split(array, np.cumsum([len(getattr(state, key)) for state in states])[:-1])

        parts = zip(by_state(vm, "nodes"), by_state(branch, "closed"), by_state(source, "sources"))
        return [Flow(*part) if np.isfinite(part[0]).all() and np.isfinite(part[2]).all() else None for part in parts]
