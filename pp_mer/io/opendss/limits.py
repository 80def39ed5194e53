"""The limits that each phase must keep, and those that a flow breaks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.io.opendss.periods import source_ratings
from pp_mer.io.opendss.replay import LOADING_COLUMNS, P_COLUMNS, S_COLUMNS, VM_COLUMNS, PhaseFlow
from pp_mer.io.opendss.voltages import LIVE_ABOVE_PU
from pp_mer.tables.access import names, values

DEAD_PHASE = "dead phase"
UNDERVOLTAGE = "undervoltage"
OVERVOLTAGE = "overvoltage"
OVERLOAD = "overload"
SOURCE_PHASE = "phase rating"
SOURCE_POWER = "power rating"
NO_SOLUTION = "no solution"
_UNITS = {OVERLOAD: "%", SOURCE_PHASE: "MVA", SOURCE_POWER: "MW"}

_TOLERANCE = 1e-3  # as a share of the limit: OpenDSS itself stops at 1e-4 pu
_VOLTAGE_SCALE_PU = 0.1  # a voltage this far out ranks like a branch at twice its rating
# How far beyond the intact feeder's value a limit lies if that feeder breaks it. Regulators settle anywhere in a band
# of about 0.017 pu, and the loads' currents follow the voltage, so less would fail a plan for what it did not cause.
_EASED_VM_PU = 0.02
_EASED_LOADING_FACTOR = 1.1


class Violation(NamedTuple):
    """A limit that one phase breaks."""

    cause: str
    element_type: str
    element: int
    phase: str
    value: float
    limit: float
    intact: float = 0.0  # the value in the intact feeder

    @property
    def excess(self) -> float:
        """How bad it is, in units that compare across causes."""
        if self.cause == NO_SOLUTION:
            return np.inf
        return abs(self.value - self.limit) / (_VOLTAGE_SCALE_PU if self.element_type == "bus" else self.limit)

    def describe(self, net: Net) -> str:
        (name,) = names(net, self.element_type, [self.element])
        if self.element_type != "mer" and not name.startswith(self.element_type):
            name = f"{self.element_type} {name}"
        phase = f", phase {self.phase}" if self.phase else ""
        unit = _UNITS.get(self.cause, "pu")
        return f"{self.cause} at {name}{phase}: {self.value:.4g} against {self.limit:.4g} {unit}"


def _beyond(
    cause: str, element_type: str, measured: pd.DataFrame, limit: pd.DataFrame, intact: pd.DataFrame
) -> Iterator[Violation]:
    """Compare tables of elements and phases."""
    normal = intact.loc[measured.index].to_numpy(float)
    cells = measured.to_numpy(float)
    limits = limit.loc[measured.index].to_numpy(float)
    broken = cells < limits * (1 - _TOLERANCE) if cause == UNDERVOLTAGE else cells > limits * (1 + _TOLERANCE)
    for row, phase in np.argwhere(broken):
        value = cells[row, phase]
        named_cause = DEAD_PHASE if cause == UNDERVOLTAGE and value < LIVE_ABOVE_PU else cause
        element = int(measured.index[row])
        yield Violation(named_cause, element_type, element, "abc"[phase], value, limits[row, phase], normal[row, phase])


def _voltages(flow: PhaseFlow) -> pd.DataFrame:
    return flow.bus.set_index("bus")[VM_COLUMNS]


def _loadings(flow: PhaseFlow, element_type: str) -> pd.DataFrame:
    return flow.branch[flow.branch["element_type"] == element_type].set_index("element")[LOADING_COLUMNS]


class PhaseLimits:
    """The net's own limits, for each phase. One that the intact feeder breaks is eased to a little beyond what it does."""

    def __init__(self, net: Net, intact: PhaseFlow) -> None:
        self._net = net
        self.eased = 0  # how many limits the intact feeder breaks
        low = values(net.bus, "min_vm_pu", 0.0)
        high = values(net.bus, "max_vm_pu", 2.0)
        low = np.where(low > 0, low, 0.9)  # 0 and 2 are pandapower's fillers
        high = np.minimum(np.where(high < 2, high, 1.1), values(net.bus, "max_phase_vm_pu", np.inf))
        normal = _voltages(intact).reindex(net.bus.index)
        self._min_vm = self._ease(low, normal.lt(low, axis=0), normal - _EASED_VM_PU)
        self._max_vm = self._ease(high, normal.gt(high, axis=0), normal + _EASED_VM_PU)
        self._intact = {"bus": normal.fillna(1.0)}  # what is dead there counts as unloaded
        self._max_loading = {}
        for element_type in ("line", "trafo", "trafo3w"):
            stated = values(net[element_type], "max_loading_percent", 100.0)
            stated = np.where(stated > 0, stated, 100.0)
            normal = _loadings(intact, element_type).reindex(net[element_type].index).astype(float)
            self._intact[element_type] = normal.fillna(0.0)
            self._max_loading[element_type] = self._ease(
                stated, normal.gt(stated, axis=0), normal * _EASED_LOADING_FACTOR
            )

    def _ease(self, stated: np.ndarray, broken: pd.DataFrame, eased: pd.DataFrame) -> pd.DataFrame:
        self.eased += int(broken.to_numpy().sum())
        return pd.DataFrame(np.where(broken, eased, stated[:, None]), broken.index)

    def _source_violations(self, flow: PhaseFlow) -> Iterator[Violation]:
        for _, source in flow.source.iterrows():
            identity = (source["element_type"], int(source["element"]))
            max_p_mw, sn_mva = source_ratings(self._net, *identity)
            if (p_mw := source[P_COLUMNS].sum()) > max_p_mw * (1 + _TOLERANCE):
                yield Violation(SOURCE_POWER, *identity, "", p_mw, max_p_mw)
            windings = len(self._net.bus.at[source["bus"], "phases"])
            for phase, s_mva in zip("abc", source[S_COLUMNS]):
                if s_mva > sn_mva / windings * (1 + _TOLERANCE):
                    yield Violation(SOURCE_PHASE, *identity, phase, s_mva, sn_mva / windings)

    def violations(self, flow: PhaseFlow) -> list[Violation]:
        """List what a flow breaks, the worst first."""
        if flow.failure:
            return [Violation(NO_SOLUTION, "", -1, "", np.nan, np.nan)]
        found = [
            *_beyond(UNDERVOLTAGE, "bus", _voltages(flow), self._min_vm, self._intact["bus"]),
            *_beyond(OVERVOLTAGE, "bus", _voltages(flow), self._max_vm, self._intact["bus"]),
            *self._source_violations(flow),
        ]
        for element_type, limit in self._max_loading.items():
            found += _beyond(OVERLOAD, element_type, _loadings(flow, element_type), limit, self._intact[element_type])
        return sorted(found, key=lambda violation: -violation.excess)
