"""Calling runpp, from as many starting points as a net needs."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp

from pp_mer.common.types import Array, Net
from pp_mer.feeder.pf_options import model_options, solver_options
from pp_mer.tables.access import values

logger = logging.getLogger(__name__)

COLLAPSED_VM_PU = 0.5  # a solution below this lies on the lower branch of the nose curve
# Newton's method needs about five. More would solve nets nearer to collapse, and prolong each one that fails.
_MAX_ITERATIONS = 12
_TOLERANCE_MVA = 1e-7  # tighter costs iterations; looser would blur the check of a small source's rating
_REGULATOR_VK_PERCENT = 2.0  # a power transformer has at least twice this short-circuit voltage
_USUAL = "runpp's own"
_NO_LOAD = "the voltages at no load"
_FLAT = "a flat start"
_OWN_ALGORITHM = "the user's algorithm"


def has_regulator(net: Net) -> bool:
    """Tell whether a transformer has so little impedance that a start with equal voltages on both sides is hopeless."""
    return bool((np.abs(values(net.trafo, "vk_percent", np.inf)) < _REGULATOR_VK_PERCENT).any())


def _usual_start(net: Net) -> dict[str, Any]:
    """Start at the mean of the voltage set points, as runpp would. Its own way to that takes a third of a small flow."""
    holders = net.ext_grid, net.gen
    set_points = np.concatenate([values(frame, "vm_pu", 1.0)[values(frame, "in_service", True)] for frame in holders])
    return {"init_vm_pu": float(set_points.mean())} if len(set_points) else {}


class Newton:
    """Solves nets with the options of the user's net."""

    def __init__(self, net: Net) -> None:
        own = solver_options(net)
        iterations = own.get("max_iteration", "auto")
        self._algorithm = {"algorithm": own.get("algorithm", "nr"), "max_iteration": iterations}
        self._options: dict[str, Any] = model_options(net) | {
            "numba": False,
            "lightsim2grid": False,
            "tolerance_mva": max(own.get("tolerance_mva", 0.0), _TOLERANCE_MVA),
            "max_iteration": _MAX_ITERATIONS if iterations == "auto" else max(int(iterations), _MAX_ITERATIONS),
        }
        if self._options.get("tdpf"):  # the lines' temperatures take more iterations
            self._options["max_iteration"] = iterations
        self._starts = [_NO_LOAD, _USUAL, _FLAT] if has_regulator(net) else [_USUAL, _NO_LOAD, _FLAT]
        if self._algorithm["algorithm"] != "nr":
            self._starts.append(_OWN_ALGORITHM)

    def _start_options(self, start: str, net: Net, no_load_vm: Callable[[], Array]) -> dict[str, Any]:
        if start == _USUAL:
            return _usual_start(net)
        if start == _NO_LOAD:
            return {"init_vm_pu": no_load_vm()}
        return {_FLAT: {"init": "flat"}, _OWN_ALGORITHM: self._algorithm}[start]

    def solve(self, net: Net, no_load_vm: Callable[[], Array], *, persist: bool) -> bool:
        """Run the power flow, and tell whether it converged. Only with ``persist`` is more than one start tried.

        ``no_load_vm`` gives each bus's voltage at no load, and is called only if that start is needed.
        """
        for start in self._starts if persist else self._starts[:1]:
            try:
                with warnings.catch_warnings(action="ignore"):
                    pp.runpp(net, **(self._options | self._start_options(start, net, no_load_vm)))
            except (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
                continue
            except UserWarning as error:  # such as two set points for one voltage; no other start can help
                logger.info("pandapower refuses an operating point: %s", error)
                return False
            if start == self._starts[0] or net.res_bus["vm_pu"].min() > COLLAPSED_VM_PU:
                return True
        return False
