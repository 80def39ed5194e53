"""Many operating points side by side in one pandapower net, solved by one call of runpp."""

from collections.abc import Iterator, Sequence

import numpy as np

from pp_mer.ac.injections import MODES
from pp_mer.ac.newton import Newton
from pp_mer.ac.no_load import no_load_voltages
from pp_mer.ac.operating_point import Flow, OperatingPoint
from pp_mer.ac.stack import Stack, read_equipment
from pp_mer.common.types import Array, Net
from pp_mer.feeder.electrical import read_electrical
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values

# More buses spread runpp's fixed cost over more points, but take more memory and more work to find one that fails.
BUSES_PER_FLOW = 20_000
# The sides of each table's results. For a branch with two ends, these are its first and its second.
_RESULT_SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "impedance": ("from", "to"),
    "trafo3w": ("hv", "mv", "lv"),
}


class PowerFlow:
    """Solves operating points of one feeder. It holds only the tables that it needs, so it is cheap to send to a worker."""

    def __init__(self, net: Net, feeder: Feeder) -> None:
        self.feeder = feeder
        self.electrical = read_electrical(net, feeder)
        self._equipment = read_equipment(net)
        self._newton = Newton(net)

    def solve(self, points: Sequence[OperatingPoint]) -> list[Flow | None]:
        """Return each point's flow, or None where it does not converge."""
        return [flow for batch in _batches(points) for flow in self._solve_together(batch)]

    def _solve_together(self, points: Sequence[OperatingPoint]) -> list[Flow | None]:
        if not any(len(point.nodes) for point in points):
            return [Flow(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 2))) for _ in points]
        stack = Stack(self.feeder, self._equipment, points)

        def no_load_vm() -> Array:
            ratio = self.electrical.ratio
            return stack.with_open_ends(no_load_voltages(self.feeder, ratio, points), ratio)

        if self._newton.solve(stack.net, no_load_vm, persist=len(points) == 1):
            return self._flows(stack, points)
        if len(points) == 1:
            return [None]
        half = len(points) // 2  # one point without a solution stops them all, so find it by halving
        return self._solve_together(points[:half]) + self._solve_together(points[half:])

    def _flows(self, stack: Stack, points: Sequence[OperatingPoint]) -> list[Flow | None]:
        """Hand each point its part of a solved stack's results."""
        bus_vm = stack.net.res_bus["vm_pu"].to_numpy()[: len(stack.nodes)]
        vm_pu = np.where(stack.nodes < len(self.feeder.bus), bus_vm, 1.0)  # runpp reports none for a star node
        sizes = [len(point.nodes) for point in points]
        voltages = _split(vm_pu, sizes)
        angles = _split(stack.net.res_bus["va_degree"].to_numpy()[: len(stack.nodes)], sizes)
        branches = _split(self._branch_results(stack, points), [len(point.closed) for point in points])
        sources = _split(_source_results(stack.net, points), [len(point.sources) for point in points])
        flows: list[Flow | None] = []
        for voltage, branch, source, angle in zip(voltages, branches, sources, angles):
            supplied = np.isfinite(voltage).all() and np.isfinite(source).all()  # with no slack, runpp gives NaN
            flows.append(Flow(voltage, branch, source, angle) if supplied else None)
        return flows

    def _branch_results(self, stack: Stack, points: Sequence[OperatingPoint]) -> Array:
        """Return the percent loading, and the larger end's MW and Mvar, of all points' closed branches."""
        closed = np.concatenate([point.closed for point in points])
        table_of = self.feeder.branches.table[closed]
        found = np.zeros((len(closed), 3))
        for table, sides in _RESULT_SIDES.items():
            if not len(stack.net[table]):
                continue
            result = stack.net[f"res_{table}"]
            in_table = table_of == table
            rows = stack.result_rows[in_table]
            found[in_table, 0] = values(result, "loading_percent", 0.0)[rows]
            for side in sides if table != "trafo3w" else ():  # its limits in MW and Mvar are not checked
                power = np.abs(result[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy())[rows]
                found[in_table, 1:] = np.maximum(found[in_table, 1:], power)
        found[:, 0] = np.maximum(found[:, 0], self._switch_loading(stack, closed))
        return found

    def _switch_loading(self, stack: Stack, closed: Array) -> Array:
        """Return the percent to which the current in its switches loads each closed branch."""
        branches = self.feeder.branches
        switch_ka = self.electrical.switch_ka[closed]
        current_ka = np.zeros(switch_ka.shape)
        is_rated = np.isfinite(switch_ka).any(axis=1)
        for table in np.unique(branches.table[closed[is_rated]]):
            chosen = is_rated & (branches.table[closed] == table)
            columns = ["i_ka"] if table == "switch" else [f"i_{side}_ka" for side in _RESULT_SIDES[table]]
            currents = stack.net[f"res_{table}"][columns].to_numpy(float)[stack.result_rows[chosen]]
            if table == "trafo3w":  # each leg has one winding's current
                legs = branches.of(table)
                winding = (closed[chosen] - legs[0]) // (len(legs) // 3)
                currents = np.take_along_axis(currents, winding[:, None], axis=1)
            current_ka[chosen] = currents
        return 100 * np.nan_to_num(current_ka / switch_ka).max(axis=1, initial=0.0)


def _batches(points: Sequence[OperatingPoint]) -> Iterator[Sequence[OperatingPoint]]:
    """Split points into runs that each make one power flow."""
    start = 0
    buses = 0
    for stop, point in enumerate(points):
        if buses and buses + len(point.nodes) > BUSES_PER_FLOW:
            yield points[start:stop]
            start = stop
            buses = 0
        buses += len(point.nodes)
    if start < len(points):
        yield points[start:]


def _source_results(net: Net, points: Sequence[OperatingPoint]) -> Array:
    """Return the MW and Mvar of all points' sources."""
    modes = np.array([source.mode for point in points for source in point.sources])
    power = np.zeros((len(modes), 2))
    for mode in MODES:
        if len(net[mode]):
            power[modes == mode] = net[f"res_{mode}"][["p_mw", "q_mvar"]].to_numpy()
    return power


def _split(array: Array, lengths: list[int]) -> list[Array]:
    return np.split(array, np.cumsum(lengths)[:-1])
