"""The investment cases of Home-Ortiz et al. What the paper leaves out is assumed: see docs/papers/bundled_cases.md."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import add_lines, add_roads, add_switches, baran_wu, net_of_buses, read_data
from pp_mer.tables import create
from pp_mer.tables.edit import replace, set_options
from pp_mer.tables.profiles import create_operating_states

_FAULTS = 30
_SWITCHED_33 = ("1-2", "5-6", "10-11", "14-15", "2-19", "3-23", "27-28")
_TABLE_1 = {  # the failed lines of the three scenarios that the paper lists
    10: ("15-16", "3-23", "2-19", "19-20", "5-6", "24-25"),
    14: ("1-2", "9-10", "13-14", "3-23", "23-24", "30-31"),
    21: ("6-26", "5-6", "24-25", "26-27"),
}
_HEAD_FAILS = (9, 19, 28)  # with 14, the scenarios in which the paper says that line 1-2 fails


def _add_operating_states(net: Net, rng: np.random.Generator, daily_mwh: float, swing: float) -> None:
    """Reduce a made-up year, and scale it to the published daily energy. Demand swings by ``swing`` about its mean."""
    hour = np.arange(365 * 24) % 24
    demand_shape = 1 - swing * np.cos(2 * np.pi * (hour - 4) / 24)  # lowest at 4:00
    clear_sky = np.maximum(np.sin(np.pi * (hour - 5.5) / 12), 0)
    demand_level = rng.normal(1, swing / 4, 365).repeat(24)
    clearness = rng.beta(2.5, 1.5, 365).repeat(24)
    year = pd.DataFrame({"demand": demand_shape * demand_level, "solar": clear_sky * clearness})
    create_operating_states(net, year, periods=12, k=2, step_h=1.0)

    states = net.operating_state
    period_h = 2
    full_load_h = period_h * states["probability"] @ states["demand_factor"]
    states["demand_factor"] *= daily_mwh / (full_load_h * net.load["p_mw"].sum())


def _add_local_generation(
    net: Net, *, diesel_buses: list[int], sn_mva: float, power_factor: float, pv_buses: list[int], pv_mw: float
) -> None:
    """Add the diesel units, which can form a grid, and the PV units, which cannot."""
    limits = {"max_p_mw": sn_mva * power_factor, "min_q_mvar": -sn_mva, "max_q_mvar": sn_mva, "sn_mva": sn_mva}
    for bus in diesel_buses:
        pp.create_sgen(net, bus, 0.0, name=f"DG {bus}", type="diesel", controllable=True, **limits)
    pp.create_sgens(net, pv_buses, pv_mw, name=[f"PV {bus}" for bus in pv_buses], type="PV", controllable=False)
    net.sgen["grid_forming"] = net.sgen["type"] == "diesel"


def _add_hazard(net: Net) -> None:
    """Add the papers' fragility curve, and the wind at which fresh draws break four lines on average."""
    create_fragility(net, curve="gautam_line")
    probability = 4 / len(net.line)
    # The curve rises straight from 0.01 at 30 m/s to 1 at 55 m/s.
    wind_m_per_s = 30 + 25 * (probability - 0.01) / 0.99
    # The paper adds up its 30 fault scenarios without weights, so each counts as one event.
    set_options(net, events=_FAULTS, wind_m_per_s=round(wind_m_per_s, 1))


def _add_depots(net: Net, travel_h: dict[int, dict[int, float]], max_units: int) -> None:
    """Add two depots of mobile storage, and their stations. ``travel_h`` is by depot, then by station."""
    depots = list(travel_h)
    stations = list(travel_h[depots[0]])
    create.create_mer_depots(net, depots, max_units, 0.3, 1.0, name=["Depot 1", "Depot 2"])
    create.create_mer_stations(net, stations, capacity=2 * max_units)
    for depot, hours in travel_h.items():
        create.create_travel_times(net, depot, list(hours), list(hours.values()))


def _add_faults(
    net: Net,
    rng: np.random.Generator,
    may_fail: np.ndarray,
    published: dict[int, list[int]],
    head_fails: tuple[int, ...],
) -> None:
    """Add the published faults, and draw two to six lines for each other one. In ``head_fails``, line 1 fails too."""
    rows = []
    for scenario in range(1, _FAULTS + 1):
        if scenario in published:
            failed = set(published[scenario])
        else:
            count = rng.integers(2, 7)
            failed = set(rng.choice(may_fail, count, replace=False).tolist())
        if scenario in head_fails:
            failed.add(1)
        rows += [(scenario, line) for line in sorted(failed)]
    replace(net, {"fault": pd.DataFrame(rows, columns=["scenario", "line"])})


def investment33() -> Net:
    """Return the 33-node investment case of Home-Ortiz et al.

    Returns
    -------
    pandapowerNet
        A feeder that takes 95.96 MWh a day, with five candidate generators, two depots and 30 faults.
    """
    rng = np.random.default_rng(33)
    net, lines = baran_wu("investment33", scale=1.3)
    add_lines(net, lines.assign(max_i_ka=0.4))
    tie = lines["tie"].to_numpy(bool)
    sectionalizing = net.line["name"].isin(_SWITCHED_33).to_numpy()
    add_switches(net, tie | sectionalizing, tie)
    net.ext_grid["vm_pu"] = 1.05
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.05
    _add_local_generation(
        net, diesel_buses=[16, 22, 29], sn_mva=0.75, power_factor=0.8, pv_buses=[5, 7, 13, 21, 27], pv_mw=0.2
    )
    _add_hazard(net)

    create.create_candidate_gens(net, [11, 15, 20, 23, 28], 0.2, 10_000.0, sn_mva=0.2)
    travel_h: dict[int, dict[int, float]] = {
        2: {4: 2, 8: 3, 13: 4, 18: 4, 21: 3, 30: 4},
        33: {4: 4, 8: 2, 13: 3, 18: 2, 21: 4, 30: 2},
    }
    _add_depots(net, travel_h, max_units=2)
    _add_operating_states(net, rng, daily_mwh=95.96, swing=0.2)

    line_named = dict(zip(net.line["name"], net.line.index))
    published = {}
    for scenario, names in _TABLE_1.items():
        published[scenario] = [line_named[name] for name in names]
    below_head = np.arange(2, 33)  # the normally closed lines, but for line 1-2
    _add_faults(net, rng, below_head, published, _HEAD_FAILS)
    add_roads(net, "roads33")
    return net


def investment53() -> Net:
    """Return the 53-node investment case of Home-Ortiz et al.

    Returns
    -------
    pandapowerNet
        A net that takes 998.14 MWh a day, with nine candidate generators, two depots and 30 faults.
    """
    rng = np.random.default_rng(53)
    buses = read_data("buses53")
    net = net_of_buses("investment53", buses, 13.8)
    for substation in buses[buses["substation_mva"] > 0].itertuples():
        name = f"Substation {substation.bus}"
        pp.create_ext_grid(net, substation.bus, name=name, sn_mva=substation.substation_mva, min_p_mw=0.0)
    lines = read_data("lines53")
    tie = lines["tie"].to_numpy(bool)
    add_lines(net, lines)
    add_switches(net, lines["remote"].to_numpy(bool), tie)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    _add_local_generation(
        net, diesel_buses=[6, 10, 19, 33, 49], sn_mva=3.0, power_factor=0.7, pv_buses=[2, 24, 29, 36, 45], pv_mw=0.4
    )
    _add_hazard(net)

    create.create_candidate_gens(net, [7, 13, 18, 22, 34, 39, 42, 46, 50], 0.75, 10_000.0, sn_mva=0.75)
    travel_h: dict[int, dict[int, float]] = {
        101: {8: 2, 10: 2, 16: 4, 37: 3, 48: 4},
        102: {8: 3, 10: 4, 16: 2, 37: 2, 48: 3},
    }
    _add_depots(net, travel_h, max_units=3)
    _add_operating_states(net, rng, daily_mwh=998.14, swing=0.08)
    _add_faults(net, rng, net.line.index[~tie].to_numpy(), published={}, head_fails=())
    return net
