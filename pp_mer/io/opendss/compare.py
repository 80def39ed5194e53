"""How well the balanced net agrees with OpenDSS's own solution."""

import copy
import warnings
from typing import NamedTuple

import numpy as np
import pandapower as pp

from pp_mer.common.types import Net
from pp_mer.common.units import LOW_VOLTAGE_KV
from pp_mer.io.opendss.model import Model

MOST_SOURCE_ERROR_PERCENT = 2.0  # of the load
MOST_VM_ERROR_PU = 0.015


class Agreement(NamedTuple):
    """The differences are the balanced net's figure less OpenDSS's; None if ``runpp`` does not converge."""

    source_mw: float  # in OpenDSS
    source_error_percent: float | None = None
    vm_error_pu: float | None = None  # the largest at a three-phase primary bus
    vm_error_bus: str | None = None

    @property
    def converged(self) -> bool:
        return self.source_error_percent is not None

    @property
    def agrees(self) -> bool:
        if self.source_error_percent is None or self.vm_error_pu is None:
            return False
        return abs(self.source_error_percent) <= MOST_SOURCE_ERROR_PERCENT and abs(self.vm_error_pu) <= MOST_VM_ERROR_PU

    def __str__(self) -> str:
        if not self.converged:
            return "The balanced net DISAGREES with OpenDSS: its power flow does not converge. Do not plan on it."
        differences = (
            f"the source's {self.source_mw:.3f} MW differ by {self.source_error_percent:+.2f} % of the load, and the "
            f"voltage by at most {self.vm_error_pu:+.4f} pu (bus {self.vm_error_bus})"
        )
        if self.agrees:
            return f"The balanced net agrees with OpenDSS: {differences}."
        return (
            f"The balanced net DISAGREES with OpenDSS: {differences}. It should be within "
            f"{MOST_SOURCE_ERROR_PERCENT:g} % and {MOST_VM_ERROR_PU} pu. See what was left out (pp-mer check), and "
            "trust a plan only after validate_phases."
        )


def solved_copy(net: Net) -> Net | None:
    """Run a copy of the net through ``runpp`` with its default start and limits; None if it does not converge."""
    solved = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(solved, numba=False)  # compiling would take longer than the one flow
    except (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
        return None
    return solved


def compare(net: Net, model: Model) -> Agreement:
    """Solve the net, and set it beside the solution that it was built from."""
    source_mw = -sum(source.drawn_mva.real for source in model.devices("vsource"))
    solved = solved_copy(net)
    if solved is None:
        return Agreement(source_mw)
    load_mw = sum(abs(load.drawn_mva.real) for load in model.devices("load"))
    error_mw = solved.res_ext_grid["p_mw"].sum() - source_mw

    buses = net.bus[net.bus["dss_vm_pu"].notna()]
    three_phase = buses[buses["phases"] == "abc"]
    primary = three_phase[three_phase["vn_kv"] > LOW_VOLTAGE_KV]
    # A low-voltage feeder has no primary buses to speak of, and a single-phase one no three-phase buses.
    judged = next((each for each in (primary, three_phase) if len(each) > 1), buses)
    error_pu = solved.res_bus["vm_pu"][judged.index].fillna(0.0) - judged["dss_vm_pu"]
    worst = error_pu.abs().idxmax()
    return Agreement(
        source_mw=source_mw,
        source_error_percent=float(100 * error_mw / max(load_mw or abs(source_mw), 1e-3)),
        vm_error_pu=float(error_pu[worst]),
        vm_error_bus=net.bus.at[worst, "name"],
    )
