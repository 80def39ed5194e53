"""The restoration cases of Yang (2019)."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import BARAN_WU_KV, add_lines, add_roads, add_switches, baran_wu, read_data
from pp_mer.tables import create
from pp_mer.tables.edit import replace, set_options

_PERIOD_H = 0.5
_MIN_VM_PU = 0.95
_MAX_VM_PU = 1.05
# Periods of driving between stations, from table A.3.
_TRUCK_PERIODS = {(1, 15): 2, (1, 21): 1, (1, 29): 2, (15, 21): 2, (15, 29): 1, (21, 29): 1}
_EV_PERIODS = {(1, 5): 1, (1, 8): 1, (1, 33): 2, (5, 8): 1, (5, 33): 2, (8, 33): 2}


def _add_fleet(net: Net) -> None:
    # In the thesis, the fleet spends the first period at the substation, and only ever gives reactive power.
    shared: dict[str, Any] = {"available_h": _PERIOD_H, "min_q_mvar": 0.0}
    create.create_mer(
        net, 1, 0.3, "ev", name="EV 1", max_q_mvar=0.3, max_e_mwh=0.3, min_e_mwh=0.045, travel_p_mw=0.00025, **shared
    )
    create.create_mer(
        net, 1, 0.5, "storage", name="MESS 1", max_q_mvar=0.5, max_e_mwh=0.776, min_e_mwh=0.1164, **shared
    )
    create.create_mer(net, 1, 0.8, "generator", name="MEG 1", max_q_mvar=0.6, **shared)
    create.create_mer_station(net, 1, capacity=3)
    create.create_mer_stations(net, [5, 8, 33], generator=False, storage=False)
    create.create_mer_stations(net, [15, 21, 29], ev=False, capacity=2)
    for kind, periods in (("generator", _TRUCK_PERIODS), ("storage", _TRUCK_PERIODS), ("ev", _EV_PERIODS)):
        starts, ends = zip(*periods)
        create.create_travel_times(net, starts, ends, [count * _PERIOD_H for count in periods.values()], kind)


def _feeder(name: str) -> Net:
    """Make the 33-node feeder with the thesis's switches and limits."""
    net, lines = baran_wu(name)
    lines.loc[lines["line"] == 11, "x_ohm"] = 0.1298  # the thesis's value; Baran and Wu have 0.1238
    # The thesis limits P and Q. The ampacity lets both through at the lowest voltage allowed.
    max_s_mva = np.hypot(lines["max_p_mw"], lines["max_q_mvar"])
    lines["max_i_ka"] = max_s_mva / (np.sqrt(3) * BARAN_WU_KV * _MIN_VM_PU)
    add_lines(net, lines)
    add_switches(net, lines["remote"].to_numpy(bool), lines["tie"].to_numpy(bool))
    net.line[["max_p_mw", "max_q_mvar"]] = lines[["max_p_mw", "max_q_mvar"]].to_numpy()
    net.bus[["min_vm_pu", "max_vm_pu"]] = _MIN_VM_PU, _MAX_VM_PU
    net.ext_grid["vm_pu"] = _MAX_VM_PU
    return net


def _add_demand(net: Net, pv: bool) -> None:
    """Add each load's priority and profile; with ``pv``, also the solar farm and its profile."""
    buses = read_data("buses33").query("p_mw > 0")
    create.create_critical_loads(net, buses["bus"], buses["p_mw"], buses["priority"])
    profile = read_data("demand33").rename(columns={"bus": "element"}).assign(element_type="load")
    if pv:
        farm = pp.create_sgen(net, 10, 0.5, name="PV", type="PV", min_q_mvar=0.0, max_q_mvar=0.0, grid_forming=True)
        sun = read_data("pv33").assign(element_type="sgen", element=farm, q_mvar=0.0)
        profile = pd.concat([profile, sun], ignore_index=True)
    replace(net, {"power_profile": profile})


def _add_repair_plan(net: Net, case: int) -> None:
    repairs = read_data("repairs33")
    repairs = repairs[repairs["case"] == case]
    repair_h = np.diff(repairs["repaired_h"], prepend=0)
    create.create_damages(net, repairs["line"], repairs["repaired_h"], repair_h=repair_h)
    create.create_crew(net, 1, name="Crew 1", travels=False)


def restoration33(case: int = 1, pv: bool = False) -> Net:
    """Return the 33-node restoration case of Yang (2019).

    Each repair's ``repair_h`` is the time since the one before it in the given plan, so one crew that needs no further
    time to drive keeps that plan exactly.

    Parameters
    ----------
    case : int
        Which of the thesis's repair plans, from 1 to 6.
    pv : bool
        Add the 0.5 MW solar farm at node 10.

    Returns
    -------
    pandapowerNet
        The feeder with its damage, a crew, three MERs, their stations, and 24 periods of 0.5 h.
    """
    if case not in range(1, 7):
        raise InputError(f"case is {case!r}, but must be one of 1 to 6.")
    net = _feeder(f"restoration33, case {case}")
    _add_demand(net, pv)
    _add_repair_plan(net, case)
    _add_fleet(net)
    create_fragility(net, curve="gautam_line")
    add_roads(net, "roads33")
    set_options(net, periods=24, period_h=_PERIOD_H)
    return net
