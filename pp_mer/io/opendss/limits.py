"""The limits that each phase must keep, and those that a flow breaks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_mer.ac.violation import VOLTAGE_SCALE_PU, Violation
from pp_mer.common.types import Net
from pp_mer.io.opendss.periods import source_ratings
from pp_mer.io.opendss.replay import LOADING_COLUMNS, P_COLUMNS, S_COLUMNS, VM_COLUMNS, PhaseFlow
from pp_mer.io.opendss.voltages import LIVE_ABOVE_PU
from pp_mer.restoration.phases.verdict import (
    DEAD_PHASE,
    DIVERGED,
    OVERLOAD,
    OVERVOLTAGE,
    SOURCE_PHASE,
    SOURCE_POWER,
    UNDERVOLTAGE,
)
from pp_mer.tables.access import designated, values

_UNITS = {OVERLOAD: "%", SOURCE_PHASE: "MVA", SOURCE_POWER: "MW"}

_TOLERANCE = 1e-3  # as a share of the limit: OpenDSS itself stops at 1e-4 pu
# How far beyond the intact feeder's value a limit lies if that feeder breaks it. Regulators settle anywhere in a band
# of about 0.017 pu, and the loads' currents follow the voltage, so less would fail a plan for what it did not cause.
_EASED_VM_PU = 0.02
_EASED_LOADING_FACTOR = 1.1
# For the same reason, the normal state can come back from an outage with this much more current than it had before.
_REGULATOR_BAND_FACTOR = 1.02


def _violation(
    net: Net, cause: str, element_type: str, element: int, phase: str, value: float, limit: float
) -> Violation:
    """Rank a broken limit, and word it with the script's own names."""
    name = designated(net, element_type, [element])
    where = f"{name}, phase {phase}" if phase else name
    text = f"{cause} at {where}: {value:.4g} against {limit:.4g} {_UNITS.get(cause, 'pu')}"
    excess = abs(value - limit) / (VOLTAGE_SCALE_PU if element_type == "bus" else limit)
    return Violation(cause, element_type, element, value, limit, excess, phase, text)


def _beyond(
    net: Net, cause: str, element_type: str, measured: pd.DataFrame, limit: pd.DataFrame
) -> Iterator[Violation]:
    """Compare tables of elements and phases."""
    cells = measured.to_numpy(float)
    limits = limit.loc[measured.index].to_numpy(float)
    broken = cells < limits * (1 - _TOLERANCE) if cause == UNDERVOLTAGE else cells > limits * (1 + _TOLERANCE)
    for row, phase in np.argwhere(broken):
        value = cells[row, phase]
        named_cause = DEAD_PHASE if cause == UNDERVOLTAGE and value < LIVE_ABOVE_PU else cause
        element = int(measured.index[row])
        yield _violation(net, named_cause, element_type, element, "abc"[phase], value, limits[row, phase])


def _voltages(flow: PhaseFlow) -> pd.DataFrame:
    return flow.bus.set_index("bus")[VM_COLUMNS]


def _loadings(flow: PhaseFlow, element_type: str) -> pd.DataFrame:
    return flow.branch[flow.branch["element_type"] == element_type].set_index("element")[LOADING_COLUMNS]


class PhaseLimits:
    """The net's own limits, for each phase. One that the intact feeder breaks is eased to a little beyond what it does."""

    def __init__(self, net: Net, intact: PhaseFlow) -> None:
        self._net = net
        self.eased = 0  # how many limits the intact feeder breaks
        self._eased_elements: set[tuple[str, int]] = set()
        low = values(net.bus, "min_vm_pu", 0.0)
        high = values(net.bus, "max_vm_pu", 2.0)
        low = np.where(low > 0, low, 0.9)  # 0 and 2 are pandapower's fillers
        high = np.minimum(np.where(high < 2, high, 1.1), values(net.bus, "max_phase_vm_pu", np.inf))
        normal = _voltages(intact).reindex(net.bus.index)
        self._min_vm = self._ease("bus", low, normal.lt(low, axis=0), normal - _EASED_VM_PU)
        self._max_vm = self._ease("bus", high, normal.gt(high, axis=0), normal + _EASED_VM_PU)
        self._intact = {"bus": normal.fillna(1.0)}  # what is dead there counts as unloaded
        self._max_loading = {}
        for element_type in ("line", "trafo", "trafo3w"):
            stated = values(net[element_type], "max_loading_percent", 100.0)
            stated = np.where(stated > 0, stated, 100.0)
            normal = _loadings(intact, element_type).reindex(net[element_type].index).astype(float)
            self._intact[element_type] = normal.fillna(0.0)
            # On all its phases: when the overloaded one is relieved, the regulators lower the voltage of the others too.
            is_overloaded = normal.gt(stated, axis=0).any(axis=1)
            eased = normal.mul(np.where(is_overloaded, _EASED_LOADING_FACTOR, _REGULATOR_BAND_FACTOR), axis=0)
            self._max_loading[element_type] = self._ease(element_type, stated, eased.gt(stated, axis=0), eased)

    def _ease(self, element_type: str, stated: np.ndarray, broken: pd.DataFrame, eased: pd.DataFrame) -> pd.DataFrame:
        self.eased += int(broken.to_numpy().sum())
        self._eased_elements.update((element_type, label) for label in broken.index[broken.any(axis=1)])
        return pd.DataFrame(np.where(broken, eased, stated[:, None]), broken.index)

    def is_eased(self, violation: Violation) -> bool:
        """Tell whether the intact feeder already breaks a limit of a violation's element."""
        return (violation.element_type, violation.element) in self._eased_elements

    def intact_value(self, violation: Violation) -> float:
        """Return what the intact feeder has in place of a violation's value. No MER runs there."""
        if violation.element_type not in self._intact:
            return 0.0
        return float(self._intact[violation.element_type].loc[violation.element].iloc["abc".index(violation.phase)])

    def _source_violations(self, flow: PhaseFlow) -> Iterator[Violation]:
        for _, source in flow.source.iterrows():
            identity = (source["element_type"], int(source["element"]))
            max_p_mw, sn_mva = source_ratings(self._net, *identity)
            if (p_mw := source[P_COLUMNS].sum()) > max_p_mw * (1 + _TOLERANCE):
                yield _violation(self._net, SOURCE_POWER, *identity, "", p_mw, max_p_mw)
            windings = len(self._net.bus.at[source["bus"], "phases"])
            for phase, s_mva in zip("abc", source[S_COLUMNS]):
                if s_mva > sn_mva / windings * (1 + _TOLERANCE):
                    yield _violation(self._net, SOURCE_PHASE, *identity, phase, s_mva, sn_mva / windings)

    def violations(self, flow: PhaseFlow) -> list[Violation]:
        """List what a flow breaks, the worst first."""
        if flow.failure:
            return [Violation(DIVERGED, "", -1, excess=np.inf, text=flow.failure)]
        found = [
            *_beyond(self._net, UNDERVOLTAGE, "bus", _voltages(flow), self._min_vm),
            *_beyond(self._net, OVERVOLTAGE, "bus", _voltages(flow), self._max_vm),
            *self._source_violations(flow),
        ]
        for element_type, limit in self._max_loading.items():
            found += _beyond(self._net, OVERLOAD, element_type, _loadings(flow, element_type), limit)
        return sorted(found, key=lambda violation: -violation.excess)
