"""How an operating point's loads and sources are written into pandapower's tables, for a batch and for a snapshot alike."""

from collections.abc import Sequence

import numpy as np

from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, Setpoint
from pp_mer.common.types import Array

MODES = (FIXED, REGULATING, SLACK)


def load_columns(p_mw: Array, q_mvar: Array) -> dict[str, Array]:
    """Return the columns of loads that draw exactly this power."""
    return {"p_mw": p_mw, "q_mvar": q_mvar, "scaling": np.ones(len(p_mw))}


def source_columns(table: str, sources: Sequence[Setpoint]) -> dict[str, Array]:
    """Return the columns that hold sources at their set points, as rows of this pandapower table."""
    p_mw = np.array([source.p_mw for source in sources], float)
    q_mvar = np.array([source.q_mvar for source in sources], float)
    vm_pu = np.array([source.vm_pu for source in sources], float)
    if table == "ext_grid":
        return {"vm_pu": vm_pu, "va_degree": np.array([source.unit.va_degree for source in sources], float)}
    if table == "gen":
        return {"p_mw": p_mw, "vm_pu": vm_pu, "scaling": np.ones(len(sources))}
    if table == "storage":  # pandapower counts a battery's power as a load's
        return load_columns(-p_mw, -q_mvar)
    return load_columns(p_mw, q_mvar)
