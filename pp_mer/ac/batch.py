"""Many states side by side in one pandapower net, solved by one call of runpp."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandapower as pp

from pp_mer.ac.collapse import DOUBTFUL, SOUND, screen
from pp_mer.ac.injections import MODES
from pp_mer.ac.stack import Stack, read_equipment
from pp_mer.ac.state import Flow, State
from pp_mer.common.types import Array, Net
from pp_mer.feeder.electrical import read_electrical
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values

# More buses spread runpp's fixed cost over more states, but take more memory and more work to find one that fails.
BUSES_PER_FLOW = 20_000
# Newton's method needs about five. More would solve states nearer to collapse, and prolong each one that fails.
_MAX_ITERATIONS = 12
_TOLERANCE_MVA = 1e-7  # tighter costs iterations; looser would blur the check of a small source's rating
# The sides at which a branch's MW and Mvar are read. A trafo3w has only its loading.
_RESULT_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to"), "trafo3w": ()}
# The user's options of runpp that change the physics, not just the way to the solution.
_MODEL_OPTIONS = ("trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")


class PowerFlow:
    """Solves states of one feeder. It holds only the tables that it needs, so it is cheap to send to a worker."""

    def __init__(self, net: Net, feeder: Feeder) -> None:
        self.feeder = feeder
        self.electrical = read_electrical(net, feeder)
        self._equipment = read_equipment(net)
        self._options = {key: value for key, value in net.get("user_pf_options", {}).items() if key in _MODEL_OPTIONS}

    def solve(self, states: Sequence[State]) -> list[Flow | None]:
        """Return each state's flow, or None where it does not converge."""
        if _all_dark(states):
            return self._solve_together(states)
        verdicts = screen(self.feeder, self.electrical, states)
        sound = [state for state, verdict in zip(states, verdicts) if verdict == SOUND]
        sound_flows = (flow for batch in _batches(sound) for flow in self._solve_together(batch))
        flows: list[Flow | None] = []
        for state, verdict in zip(states, verdicts):
            if verdict == SOUND:
                flows.append(next(sound_flows))
            elif verdict == DOUBTFUL:  # alone, so that it cannot stop the others
                flows += self._solve_together([state])
            else:
                flows.append(None)
        return flows

    def _solve_together(self, states: Sequence[State]) -> list[Flow | None]:
        if _all_dark(states):
            return [Flow(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 2))) for _ in states]
        stack = Stack(self.feeder, self._equipment, states)
        try:
            with warnings.catch_warnings(action="ignore"):
                pp.runpp(
                    stack.net,
                    numba=False,
                    tolerance_mva=_TOLERANCE_MVA,
                    max_iteration=_MAX_ITERATIONS,
                    lightsim2grid=False,
                    **self._options,
                )
        except (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
            if len(states) == 1:
                return [None]
            half = len(states) // 2  # one state without a solution stops them all, so find it by halving
            return self._solve_together(states[:half]) + self._solve_together(states[half:])
        return self._flows(stack, states)

    def _flows(self, stack: Stack, states: Sequence[State]) -> list[Flow | None]:
        """Hand each state its part of a solved stack's results."""
        bus_vm = stack.net.res_bus["vm_pu"].to_numpy()[: len(stack.nodes)]
        vm_pu = np.where(stack.nodes < len(self.feeder.bus), bus_vm, 1.0)  # runpp reports none for a star node
        voltages = _split(vm_pu, [len(state.nodes) for state in states])
        branches = _split(self._branch_results(stack, states), [len(state.closed) for state in states])
        sources = _split(_source_results(stack.net, states), [len(state.sources) for state in states])
        flows: list[Flow | None] = []
        for voltage, branch, source in zip(voltages, branches, sources):
            supplied = np.isfinite(voltage).all() and np.isfinite(source).all()  # with no slack, runpp gives NaN
            flows.append(Flow(voltage, branch, source) if supplied else None)
        return flows

    def _branch_results(self, stack: Stack, states: Sequence[State]) -> Array:
        """Return the percent loading, and the larger end's MW and Mvar, of all states' closed branches."""
        closed = np.concatenate([state.closed for state in states])
        table_of = self.feeder.branches.table[closed]
        found = np.zeros((len(closed), 3))
        for table, sides in _RESULT_SIDES.items():
            if not len(stack.net[table]):
                continue
            result = stack.net[f"res_{table}"]
            in_table = table_of == table
            rows = stack.result_rows[in_table]
            found[in_table, 0] = values(result, "loading_percent", 0.0)[rows]
            for side in sides:
                power = np.abs(result[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy())[rows]
                found[in_table, 1:] = np.maximum(found[in_table, 1:], power)
        return found


def _all_dark(states: Sequence[State]) -> bool:
    return not any(len(state.nodes) for state in states)


def _batches(states: Sequence[State]) -> Iterator[Sequence[State]]:
    """Split states into runs that each make one power flow."""
    start = 0
    buses = 0
    for stop, state in enumerate(states):
        if buses and buses + len(state.nodes) > BUSES_PER_FLOW:
            yield states[start:stop]
            start = stop
            buses = 0
        buses += len(state.nodes)
    if start < len(states):
        yield states[start:]


def _source_results(net: Net, states: Sequence[State]) -> Array:
    """Return the MW and Mvar of all states' sources."""
    modes = np.array([source.mode for state in states for source in state.sources])
    power = np.zeros((len(modes), 2))
    for mode in MODES:
        if len(net[mode]):
            power[modes == mode] = net[f"res_{mode}"][["p_mw", "q_mvar"]].to_numpy()
    return power


def _split(array: Array, lengths: list[int]) -> list[Array]:
    return np.split(array, np.cumsum(lengths)[:-1])
