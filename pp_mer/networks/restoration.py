"""The restoration cases of Yang (2019)."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import add_lines, add_roads, add_switches, baran_wu, data
from pp_mer.tables import create
from pp_mer.tables.edit import replace, set_options

_PERIOD_H = 0.5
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


def restoration33(case: int = 1, pv: bool = False) -> Net:
    """Return the 33-node feeder with one of the thesis's six repair plans, its fleet, and 24 periods of 0.5 h.

    ``pv`` adds the 0.5 MW solar farm at node 10. Each repair's ``repair_h`` is the time since the one before it in
    the given plan, so one crew that needs no further time to drive keeps that plan exactly.
    """
    if case not in range(1, 7):
        raise InputError(f"case is {case!r}, but must be one of 1 to 6.")
    net, lines = baran_wu(f"restoration33, case {case}")
    lines.loc[lines["line"] == 11, "x_ohm"] = 0.1298  # the thesis's value; Baran and Wu have 0.1238
    add_lines(
        net, lines.assign(max_i_ka=np.hypot(lines["max_p_mw"], lines["max_q_mvar"]) / (np.sqrt(3) * 12.66 * 0.95))
    )
    add_switches(net, lines["remote"].to_numpy(bool), lines["tie"].to_numpy(bool))
    net.line[["max_p_mw", "max_q_mvar"]] = lines[["max_p_mw", "max_q_mvar"]].to_numpy()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.ext_grid["vm_pu"] = 1.05
    buses = data("buses33").query("p_mw > 0")
    create.create_critical_loads(net, buses["bus"], buses["p_mw"], buses["priority"])
    profile = data("demand33").rename(columns={"bus": "element"}).assign(element_type="load")
    if pv:
        farm = pp.create_sgen(net, 10, 0.5, name="PV", type="PV", min_q_mvar=0.0, max_q_mvar=0.0, grid_forming=True)
        sun = data("pv33").assign(element_type="sgen", element=farm, q_mvar=0.0)
        profile = pd.concat([profile, sun], ignore_index=True)
    replace(net, {"power_profile": profile})
    repairs = data("repairs33").query("case == @case")
    create.create_damages(
        net, repairs["line"], repairs["repaired_h"], repair_h=np.diff(repairs["repaired_h"], prepend=0)
    )
    create.create_crew(net, 1, name="Crew 1", travels=False)
    _add_fleet(net)
    create_fragility(net)
    add_roads(net, "roads33")
    set_options(net, periods=24, period_h=_PERIOD_H)
    return net
