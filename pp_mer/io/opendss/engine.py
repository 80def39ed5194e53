"""An OpenDSS engine of our own, which leaves the process and the user's folders as it found them."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import InputError

Engine = Any  # a context of OpenDSSDirect.py

# OpenDSS's own defaults, 15 and 10, are too few for the IEEE 8500-node feeder.
LEAST_ITERATIONS = 100
_CONTROLS_DO_NOT_SETTLE = 485  # OpenDSS's number for "Max Control Iterations Exceeded"
# These settings hold for the whole process, so they are put back for others who use OpenDSS in it.
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")


def _library() -> Any:
    try:
        import opendssdirect
    except ImportError as error:
        raise InputError(
            'OpenDSS files need OpenDSSDirect.py, which is not installed. Run: pip install "pp_mer[opendss]"'
        ) from error
    return opendssdirect


@contextmanager
def new_engine() -> Iterator[Engine]:
    """Yield an empty engine. Whatever it writes goes to a scratch folder, which is its ``DataPath``."""
    library = _library()
    with ExitStack() as stack:
        for name in _PERMISSIONS:
            permission = getattr(library.Basic, name)
            stack.callback(permission, permission())
            permission(False)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="pp_mer-"))
        engine = library.dss.NewContext()
        stack.callback(engine.Basic.ClearAll)
        engine.Basic.DataPath(scratch)
        yield engine


def scratch_folder(engine: Engine) -> Path:
    """Return the folder that goes away with the engine."""
    return Path(engine.Basic.DataPath())


def complaint(error: Exception) -> str:
    """Return OpenDSS's message on one line."""
    return re.sub(r"\s+", " ", str(error.args[-1])).strip()[:300]


def solve(engine: Engine) -> str | None:
    """Solve one snapshot with the controls as they are set. Return why that failed, or None."""
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), LEAST_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), LEAST_ITERATIONS))
    try:
        solution.Solve()
    except engine.DSSException as error:
        if error.args[0] == _CONTROLS_DO_NOT_SETTLE:
            return "the regulator and capacitor controls do not settle"
        return complaint(error)
    if not solution.Converged() or not np.isfinite(engine.Circuit.AllBusVolts()).all():
        return "the power flow does not converge"
    return None


def as_complex(pairs: Any) -> Array:
    """Read OpenDSS's flat list of real and imaginary parts."""
    return np.array(pairs, float).view(complex)


def node_voltages(engine: Engine) -> dict[str, dict[int, complex]]:
    """Return the volts to ground of each bus, by node."""
    volts: dict[str, dict[int, complex]] = {}
    for name, voltage in zip(engine.Circuit.AllNodeNames(), as_complex(engine.Circuit.AllBusVolts()).tolist()):
        bus, _, node = name.rpartition(".")
        volts.setdefault(bus, {})[int(node)] = voltage
    return volts
