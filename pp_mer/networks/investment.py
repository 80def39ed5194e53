"""The investment cases of Home-Ortiz et al. What the paper leaves out is assumed here, and listed in docs/cases.md."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import add_lines, add_roads, add_switches, baran_wu, data, start
from pp_mer.tables import create
from pp_mer.tables.edit import replace, set_options
from pp_mer.tables.profiles import create_operating_states

_FAULTS = 30
_SWITCHED_33 = ("1-2", "5-6", "10-11", "14-15", "2-19", "3-23", "27-28")
_TABLE_1 = {
    10: ("15-16", "3-23", "2-19", "19-20", "5-6", "24-25"),
    14: ("1-2", "9-10", "13-14", "3-23", "23-24", "30-31"),
    21: ("6-26", "5-6", "24-25", "26-27"),
}
_HEAD_FAILS = (9, 19, 28)  # with 14, the scenarios in which the paper says that line 1-2 fails


def _add_states(net: Net, rng: np.random.Generator, daily_mwh: float, swing: float) -> None:
    """Reduce a made-up year, and scale it to the published daily energy."""
    hour = np.arange(365 * 24) % 24
    shape = 1 - swing * np.cos(2 * np.pi * (hour - 4) / 24)
    sun = np.maximum(np.sin(np.pi * (hour - 5.5) / 12), 0)
    days = {
        "demand": shape * rng.normal(1, swing / 4, 365).repeat(24),
        "solar": sun * rng.beta(2.5, 1.5, 365).repeat(24),
    }
    create_operating_states(net, pd.DataFrame(days), periods=12, k=2, step_h=1.0)
    states = net.operating_state
    states["demand_factor"] *= daily_mwh / (
        2 * states["probability"] @ states["demand_factor"] * net.load["p_mw"].sum()
    )


def _add_assets(net: Net, masters: list[int], mva: float, power_factor: float, pv: list[int], pv_mw: float) -> None:
    limits = {"max_p_mw": mva * power_factor, "min_q_mvar": -mva, "max_q_mvar": mva, "sn_mva": mva}
    for bus in masters:
        pp.create_sgen(net, bus, 0.0, name=f"DG {bus}", type="diesel", controllable=True, **limits)
    pp.create_sgens(net, pv, pv_mw, name=[f"PV {bus}" for bus in pv], type="PV", controllable=False)
    net.sgen["grid_forming"] = net.sgen["type"] == "diesel"
    create_fragility(net)
    # The paper adds up its 30 fault scenarios without weights. At this wind, fresh draws break four lines on average.
    set_options(net, events=_FAULTS, wind_m_per_s=round(30 + 25 * (4 / len(net.line) - 0.01) / 0.99, 1))


def _add_depots(net: Net, hours: dict[int, dict[int, float]], units: int) -> None:
    create.create_mer_depots(net, list(hours), units, 0.3, 1.0, name=["Depot 1", "Depot 2"])
    create.create_mer_stations(net, list(next(iter(hours.values()))), capacity=2 * units)
    for depot, times in hours.items():
        create.create_travel_times(net, depot, list(times), list(times.values()))


def _add_faults(
    net: Net, rng: np.random.Generator, closed: np.ndarray, known: dict[int, list[int]], head: tuple[int, ...]
) -> None:
    faults = {
        f: known.get(f) or rng.choice(closed, rng.integers(2, 7), replace=False).tolist() for f in range(1, _FAULTS + 1)
    }
    rows = [(f, line) for f, lines in faults.items() for line in sorted({*lines, *[1] * (f in head)})]
    replace(net, {"fault": pd.DataFrame(rows, columns=["scenario", "line"])})


def investment33() -> Net:
    """Return the 33-node investment case: 95.96 MWh a day, five candidate generators, two depots and 30 faults."""
    (net, lines), rng = baran_wu("investment33", scale=1.3), np.random.default_rng(33)
    add_lines(net, lines.assign(max_i_ka=0.4))
    tie = lines["tie"].to_numpy(bool)
    add_switches(net, tie | net.line["name"].isin(_SWITCHED_33).to_numpy(), tie)
    net.ext_grid["vm_pu"] = 1.05
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.05
    _add_assets(net, [16, 22, 29], 0.75, 0.8, [5, 7, 13, 21, 27], 0.2)
    create.create_candidate_gens(net, [11, 15, 20, 23, 28], 0.2, 10_000.0, sn_mva=0.2)
    _add_depots(net, {2: {4: 2, 8: 3, 13: 4, 18: 4, 21: 3, 30: 4}, 33: {4: 4, 8: 2, 13: 3, 18: 2, 21: 4, 30: 2}}, 2)
    _add_states(net, rng, 95.96, 0.2)
    by_name = dict(zip(net.line["name"], net.line.index))
    _add_faults(
        net, rng, np.arange(2, 33), {f: [by_name[name] for name in names] for f, names in _TABLE_1.items()}, _HEAD_FAILS
    )
    add_roads(net, "roads33")
    return net


def investment53() -> Net:
    """Return the 53-node investment case: 998.14 MWh a day, nine candidate generators, two depots and 30 faults."""
    buses, lines, rng = data("buses53"), data("lines53"), np.random.default_rng(53)
    net, tie = start("investment53", buses, 13.8), lines["tie"].to_numpy(bool)
    for bus, mva in buses.loc[buses["substation_mva"] > 0, ["bus", "substation_mva"]].itertuples(index=False):
        pp.create_ext_grid(net, bus, name=f"Substation {bus}", sn_mva=mva, min_p_mw=0.0)
    add_lines(net, lines)
    add_switches(net, lines["remote"].to_numpy(bool), tie)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    _add_assets(net, [6, 10, 19, 33, 49], 3.0, 0.7, [2, 24, 29, 36, 45], 0.4)
    create.create_candidate_gens(net, [7, 13, 18, 22, 34, 39, 42, 46, 50], 0.75, 10_000.0, sn_mva=0.75)
    _add_depots(net, {101: {8: 2, 10: 2, 16: 4, 37: 3, 48: 4}, 102: {8: 3, 10: 4, 16: 2, 37: 2, 48: 3}}, 3)
    _add_states(net, rng, 998.14, 0.08)
    _add_faults(net, rng, net.line.index[~tie].to_numpy(), {}, ())
    return net
