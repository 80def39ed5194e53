"""The least fault current, by ``pandapower.shortcircuit``: IEC 60909, its minimum case, between two phases."""

import warnings
from collections.abc import Iterator, Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from pp_mer.ac.operating_point import SLACK, OperatingPoint, Setpoint
from pp_mer.ac.stack import Stack, read_equipment
from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import peel
from pp_mer.feeder.injections import REACTIVE_SHARE, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values

GENERATOR_REACTANCE_PU = 0.21  # subtransient, with its transformer
INVERTER_CURRENT_PU = 1.2
_RX = 0.1  # of a source that states none
_END_TEMPERATURE_DEGREE = 80.0  # of a line at the end of the fault, if it states none
# A weak grid's fault level in MVA, for a connection up to each voltage in kV.
_ASSUMED_GRID_MVA = ((1.0, 5.0), (52.0, 100.0), (np.inf, 1000.0))
_MOST_CELLS = 1_000_000  # pandapower holds an array of all buses by all faults, and solves for each fault


class FaultSource(NamedTuple):
    """A source as an impedance."""

    unit: Unit
    s_sc_mva: float  # of a three-phase fault at its bus
    rx: float = _RX
    is_stated: bool = True


class FaultStudy(NamedTuple):
    """Faults at some nodes, one at a time. All that the closed branches connect has a source."""

    closed: Array
    sources: tuple[FaultSource, ...]
    nodes: Array


def grid_fault_source(net: Net, grid: Unit) -> FaultSource:
    """Return a grid connection at its weakest. One with no ``s_sc_min_mva`` is taken as weak for its voltage."""
    row = net[grid.table].loc[[grid.element]]
    least_mva, most_mva, rx = (float(values(row, key, np.nan)[0]) for key in ("s_sc_min_mva", "s_sc_max_mva", "rx_min"))
    is_stated = 0 < least_mva < np.inf
    if not is_stated:
        least_mva = next(mva for most_kv, mva in _ASSUMED_GRID_MVA if net.bus["vn_kv"].iloc[grid.node] <= most_kv)
        least_mva = most_mva if 0 < most_mva < least_mva else least_mva
    return FaultSource(grid, least_mva, rx if rx >= 0 else _RX, is_stated)


def unit_source(unit: Unit, is_machine: bool) -> FaultSource:
    """Return a unit that forms an island. An inverter gets the impedance at which a fault at its bus draws its limit."""
    max_q_mvar = unit.max_q_mvar if np.isfinite(unit.max_q_mvar) else REACTIVE_SHARE * unit.max_p_mw
    sn_mva = unit.sn_mva if np.isfinite(unit.sn_mva) else float(np.hypot(unit.max_p_mw, max_q_mvar))
    per_unit = 1 / GENERATOR_REACTANCE_PU if is_machine else INVERTER_CURRENT_PU * 2 / sqrt(3)
    return FaultSource(unit, max(sn_mva, 1e-6) * per_unit)


class ShortCircuit:
    """Solves fault studies of one feeder, side by side in few calls of ``calc_sc``, and each distinct one only once."""

    def __init__(self, net: Net, feeder: Feeder) -> None:
        self._net = net
        self._feeder = feeder
        self._equipment = read_equipment(net)
        self._solved: dict[tuple, Array] = {}
        self.grids = [grid_fault_source(net, grid) for grid in feeder.grids]

    @property
    def note(self) -> str:
        """What the fault currents rest on."""
        assumed = [
            f"{100 * GENERATOR_REACTANCE_PU:g} % reactance for a generator",
            f"{INVERTER_CURRENT_PU:g} times its rated current for an inverter",
            *dict.fromkeys(
                f"{each.s_sc_mva:g} MVA for a grid with no s_sc_min_mva" for each in self.grids if not each.is_stated
            ),
        ]
        if np.isnan(values(self._net.line, "endtemp_degree", np.nan)).any():
            assumed.append(f"{_END_TEMPERATURE_DEGREE:g} °C for a line with no endtemp_degree")
        return f"Fault currents are the least between two phases, by IEC 60909. They assume {'; '.join(assumed)}."

    def solve(self, studies: Sequence[FaultStudy]) -> list[Array]:
        """Return the kA along each study's nodes; NaN where pandapower finds none."""
        reduced = [self._without_dead_ends(study) for study in studies]
        keys = [(study.closed.tobytes(), study.sources, study.nodes.tobytes()) for study in reduced]
        new = {key: study for key, study in zip(keys, reduced) if key not in self._solved}
        currents = [each for batch in _batches(list(new.values())) for each in self._solve_together(batch)]
        self._solved.update(zip(new, currents))
        return [self._solved[key] for key in keys]

    def _without_dead_ends(self, study: FaultStudy) -> FaultStudy:
        """Leave out the branches that carry no fault current. IEC 60909 neglects loads and charging."""
        keep = np.zeros(self._feeder.n_nodes, bool)
        keep[[*study.nodes, *(source.unit.node for source in study.sources)]] = True
        carries, _ = peel(len(keep), self._feeder.branches.ends[study.closed], keep)
        return study._replace(closed=study.closed[carries])

    def _point(self, study: FaultStudy) -> OperatingPoint:
        sources = [Setpoint(source.unit, SLACK) for source in study.sources]
        nodes = np.union1d(self._feeder.branches.ends[study.closed], [each.unit.node for each in sources])
        no_load = np.zeros(len(nodes))
        return OperatingPoint(nodes, study.closed, np.zeros(0, int), no_load, no_load, sources)

    def _solve_together(self, studies: list[FaultStudy]) -> list[Array]:
        from pandapower.shortcircuit import calc_sc  # most orders need none

        points = [self._point(study) for study in studies]
        net = Stack(self._feeder, self._equipment, points).net
        sources = [source for study in studies for source in study.sources]
        net.ext_grid["s_sc_min_mva"] = [source.s_sc_mva for source in sources]
        net.ext_grid["rx_min"] = [source.rx for source in sources]
        net.line["endtemp_degree"] = values(net.line, "endtemp_degree", _END_TEMPERATURE_DEGREE)
        for table in ("shunt", "ward", "xward"):
            net[table] = net[table].iloc[:0]
        first_bus = np.cumsum([0, *(len(point.nodes) for point in points)])
        buses = [first + point.nodes.searchsorted(each.nodes) for first, point, each in zip(first_bus, points, studies)]
        try:
            with warnings.catch_warnings(action="ignore"):
                calc_sc(net, np.concatenate(buses), fault="2ph", case="min", topology="radial", inverse_y=False)
        except (ValueError, RuntimeError, FloatingPointError, UserWarning):  # such as a singular matrix
            if len(studies) == 1:
                return [np.full(len(buses[0]), np.nan)]
            half = len(studies) // 2
            return self._solve_together(studies[:half]) + self._solve_together(studies[half:])
        ikss_ka = net.res_bus_sc["ikss_ka"].reindex(net.bus.index).to_numpy()
        return [ikss_ka[some] for some in buses]


def _batches(studies: list[FaultStudy]) -> Iterator[list[FaultStudy]]:
    """Split studies into runs that each make one call."""
    batch: list[FaultStudy] = []
    buses = faults = 0
    for study in studies:
        buses += len(study.closed) + 1
        faults += len(study.nodes)
        if batch and buses * faults > _MOST_CELLS:
            yield batch
            batch, buses, faults = [], len(study.closed) + 1, len(study.nodes)
        batch.append(study)
    if batch:
        yield batch
