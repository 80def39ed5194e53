"""The options that the user has set for ``runpp``, in ``net.user_pf_options``."""

import inspect
from typing import Any

import numpy as np
import pandapower as pp

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net
from pp_mer.tables.access import values

# These change the physics, and go to every power flow.
_MODEL = (
    *("trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio", "enforce_q_lims", "delta_q"),
    *("consider_line_temperature", "tdpf", "tdpf_delay_s", "tdpf_update_r_theta"),
)
# These only change the way to the solution.
_SOLVER = ("algorithm", "max_iteration", "tolerance_mva")
# These change the physics too, but are not followed: an island has one slack, and an open branch stays charged.
_NOT_FOLLOWED = ("distributed_slack", "neglect_open_switch_branches")
# Early releases of pandapower 3 enforce only a gen's Mvar. Later ones also clip set points, an sgen's too.
CLIPS_SET_POINTS = "enforce_p_lims" in inspect.signature(pp.runpp).parameters
_ANGLES_ABOVE_KV = 70.0  # where runpp's "auto" takes a net for meshed


def pf_option(net: Net, key: str, default: Any = False) -> Any:
    """Return one of the user's options, or runpp's default."""
    return (net.get("user_pf_options") or {}).get(key, default)


def calculates_angles(net: Net) -> bool:
    """Tell whether phase shifts and the grids' angles count."""
    stated = pf_option(net, "calculate_voltage_angles", True)
    if stated != "auto":
        return bool(stated)
    high_voltage = net.bus.index[values(net.bus, "vn_kv", 0.0) > _ANGLES_ABOVE_KV]
    return bool(high_voltage.isin(np.intersect1d(net.line["from_bus"], net.line["to_bus"])).any())


def _stated(net: Net, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key in keys if (value := pf_option(net, key, None)) is not None}


def model_options(net: Net) -> dict[str, Any]:
    """Return the arguments with which ``runpp`` models another net as it does this one."""
    return _stated(net, _MODEL) | {"calculate_voltage_angles": calculates_angles(net)}


def solver_options(net: Net) -> dict[str, Any]:
    """Return the user's own settings of the solver."""
    return _stated(net, _SOLVER)


def snapshot_options(net: Net) -> dict[str, Any]:
    """Return the user's options that still hold once the net is switched and dispatched anew."""
    stale = {*_NOT_FOLLOWED, "init_vm_pu", "init_va_degree", "init_results", "recycle"}
    stale.add("enforce_p_lims")  # the set points keep them already, and a unit that is turned down may go below
    if pf_option(net, "init") == "results":
        stale.add("init")
    return {key: value for key, value in (net.get("user_pf_options") or {}).items() if key not in stale}


def option_notes(net: Net) -> list[str]:
    """Name the options that are set and not followed."""
    ignored = [key for key in _NOT_FOLLOWED if pf_option(net, key)]
    return [f"Set in net.user_pf_options, but not followed: {listing(ignored)}."] if ignored else []
