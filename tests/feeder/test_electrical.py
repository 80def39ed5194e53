"""Taps, impedances, ratings and options, each against a plain runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import SplineCharacteristic

import pp_mer as pm
from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.operating_point import intact
from pp_mer.feeder.view import read_feeder
from tests.nets import add_line, chain
from tests.operation.judge import VM_TOLERANCE_PU

STEPS = np.arange(-3, 4)


def tap_changer(rng, prefix, sides):
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal"])
    cells = {
        "changer_type": kind,
        "side": rng.choice(sides),
        "neutral": 0,
        "pos": rng.choice(STEPS),
        "step_percent": 0.0 if kind == "Ideal" else 0.8,
        "step_degree": rng.choice([0.5, -0.3]) if kind == "Ideal" else rng.choice([0.0, 20.0]),
    }
    return {f"{prefix}_{key}": value for key, value in cells.items()}


def make_tap_dependent(net, form):
    """Let the first transformer's impedance follow its tap, by a table or by a spline."""
    vk_percent = 12.0 - 0.7 * STEPS
    first = net.trafo.index == 0
    if form == "table":
        columns = {
            "step": STEPS,
            "voltage_ratio": 1 + 0.007 * STEPS,
            "angle_deg": 0.1 * STEPS,
            "vk_percent": vk_percent,
        }
        net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "vkr_percent": 0.4, **columns})
        net.trafo["tap_dependency_table"] = first
        net.trafo["id_characteristic_table"] = pd.array([0, None], "Int64")
    elif form == "spline":
        net.trafo = net.trafo.drop(columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore")
        net.trafo["tap_dependent_impedance"] = first
        net.trafo["vk_percent_characteristic"] = [SplineCharacteristic(net, STEPS, vk_percent).index, np.nan]


def generated(seed):
    """Two transformers in parallel, so that phase shifts matter, and behind them one of each other kind of element."""
    rng = np.random.default_rng(seed)
    net = chain([0.0], vn_kv=110.0)
    net.sn_mva = float(rng.choice([1, 100]))
    pp.create_buses(net, 6, [20.0, 20.0, 20.0, 20.0, 10.0, 6.0], min_vm_pu=0.7, max_vm_pu=1.3)
    for vn_lv_kv in (20.0, 20.4):
        changers = tap_changer(rng, "tap", ["hv", "lv"]) | tap_changer(rng, "tap2", ["hv", "lv"])
        pp.create_transformer_from_parameters(net, 1, 2, 40, 110, vn_lv_kv, 0.3, 12, 20, 0.1, 150, **changers)
    make_tap_dependent(net, ["plain", "table", "spline"][seed % 3])
    pp.create_line_from_parameters(net, 2, 3, 4.0, 0.3, 0.35, 200.0, 0.4, parallel=2, g_us_per_km=1.0)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.3)
    pp.create_impedance(net, 4, 5, 0.01, 0.02, 10.0, bf_pu=0.002, bt_pu=0.002)
    changer = tap_changer(rng, "tap", ["hv", "mv", "lv"]) | {"tap_at_star_point": bool(rng.integers(2))}
    changer["tap_step_percent"] = 0.8
    changer["tap_changer_type"] = "Ratio"
    pp.create_transformer3w_from_parameters(
        net, 5, 6, 7, 20.5, 10, 6.3, 10, 6, 4, 8, 7, 9, 0.3, 0.3, 0.3, 10, 0.3, 30, 150, **changer
    )
    pp.create_loads(net, [3, 6, 7], rng.uniform(0.5, 2, 3), rng.uniform(0, 0.8, 3))
    pp.create_shunt(net, 3, -0.3, 0.01, vn_kv=21.0, step=2, max_step=2)
    pp.create_ward(net, 4, 0.3, 0.1, 0.2, 0.1)
    pp.create_xward(net, 5, 0.1, 0.1, 0.1, 0.1, r_ohm=2.0, x_ohm=15.0, vm_pu=1.01)
    net.line["temperature_degree_celsius"] = 80.0
    options = {
        "trafo_model": "pi",
        "trafo3w_losses": "mv",
        "switch_rx_ratio": 0.5,
        "consider_line_temperature": True,
        "calculate_voltage_angles": False,
    }
    pp.set_user_pf_options(net, **{key: value for key, value in options.items() if rng.integers(2)})
    return net


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, **options)
    return net


def checked_flow(net):
    feeder = read_feeder(net)
    return PowerFlow(net, feeder).solve([intact(feeder, *feeder.node_demand, feeder.units)])[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:'alpha' is assumed", "ignore:tap_dependency_table is missing")
def test_generated_nets_have_the_voltages_of_runpp(seed):
    net = generated(seed)
    expected = solved(net).res_bus.vm_pu.to_numpy()
    assert checked_flow(net).vm_pu[:-1] == pytest.approx(expected, abs=1e-6)
    operated = pm.operate(net)  # its power flow knows only what read_electrical read
    assert operated.unserved_mw == 0
    assert operated.buses.vm_pu.to_numpy() == pytest.approx(expected, abs=VM_TOLERANCE_PU)


def test_a_wind_farm_is_turned_down_and_the_town_keeps_its_load():
    net = chain([80.0, 0.0], vn_kv=110.0, max_i_ka=100 / np.sqrt(3) / 110)
    lost = add_line(net, 1, 2)
    net.line.loc[[1, lost], "max_i_ka"] = 60 / np.sqrt(3) / 110
    pp.create_sgen(net, 2, 100.0)
    checked = pm.validate_islands(net, pm.Scenarios(line=[[False, False, True]]))
    assert checked.causes == {"overload": 1}
    assert checked.ac_elc_mw == pytest.approx(0.0, abs=1e-6)


def test_a_plan_counts_on_the_second_tap_changer():
    net = chain([0.0], vn_kv=110.0)
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.95)
    second = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": 2, "tap2_step_percent": 2.5, "tap2_step_degree": 0.0}
    pp.create_transformer_from_parameters(net, 1, 2, 25, 110, 20, 0.3, 12, 0, 0, tap2_changer_type="Ratio", **second)
    pm.create_damage(net, add_line(net, 2, 3))
    add_line(net, 2, 3, ohm=8.0, tie=True)  # takes 0.08 pu at 3 MW
    pp.create_load(net, 3, 3.0, 0.9)
    assert pm.run_restoration(net, 1).ac_ok
    assert net.res_restoration.served_mw[0] == pytest.approx(3.0)


def test_a_tap_table_that_is_missing_is_bad_input():
    net = generated(1)
    del net["trafo_characteristic_table"]
    with pytest.raises(pm.InputError, match="cannot model"):
        pm.operate(net)


def behind_a_rated_switch(kind):
    """3 MW that only a tie reaches once line 0 fails. Its switch takes 0.05 kA."""
    net = chain([3.0])
    if kind == "b":
        element = 0
    elif kind == "l":
        element = add_line(net, 0, 1)
        net.line["max_loading_percent"] = 50.0  # says nothing about the switch
    elif kind == "t":
        element = pp.create_transformer_from_parameters(net, 0, 1, 10, 20, 20.8, 0.5, 6, 0, 0)
    else:
        element = pp.create_transformer3w_from_parameters(
            net, 0, 1, pp.create_bus(net, 6.0), 20, 20, 6, 10, 10, 5, 6, 6, 6, 0.5, 0.5, 0.5, 0, 0
        )
    pp.create_switch(net, 1, element, kind, closed=False, in_ka=0.05)
    return net


@pytest.mark.parametrize("kind", ["b", "l", "t", "t3"])
def test_a_switch_carries_no_more_than_its_rating(kind):
    net = behind_a_rated_switch(kind)
    plain = solved(pm.operate(net, [0]).snapshot())
    current_ka = plain.res_load.p_mw[0] / (np.sqrt(3) * 20 * plain.res_bus.vm_pu[1])
    assert 0.0498 < current_ka <= 0.05

    net.line.loc[0, "in_service"] = False
    net.switch["closed"] = True
    current_ka = 3.0 / (np.sqrt(3) * 20 * solved(net).res_bus.vm_pu[1])
    allowed_share = 0.5 if kind == "l" else 1.0
    assert checked_flow(net).branch[:, 0].max() == pytest.approx(100 * allowed_share * current_ka / 0.05, rel=1e-4)
    assert any("in_ka" in note or "at switch 0" in note for note in pm.operate(net, ties="none").notes)


def regulated(tap_pos):
    """A feeder with a regulator, and behind it a jumper and a very short tie."""
    net = chain([0.0, 0.0, 0.0, 2.0], ohm=3.0)
    net.line.loc[1, "in_service"] = False
    net.line.loc[2, "length_km"] = 1e-4
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": tap_pos, "tap_step_percent": 0.625}
    pp.create_transformer_from_parameters(net, 1, 2, 7.6, 20, 20, 0.005, 0.01, 0, 0, tap_changer_type="Ratio", **taps)
    pp.create_switch(net, 0, add_line(net, 3, 0, ohm=1e-4), "l", closed=False)
    return net


@pytest.mark.parametrize("tap_pos", [-6, 14])
def test_a_regulator_is_solved_and_so_is_its_snapshot(tap_pos):
    net = regulated(tap_pos)
    gain = 1 + 0.00625 * tap_pos
    flow = checked_flow(net)
    assert flow.vm_pu[2] / flow.vm_pu[1] == pytest.approx(gain, abs=1e-4)
    assert solved(pm.operate(net).snapshot()).res_bus.vm_pu.to_numpy() == pytest.approx(flow.vm_pu, abs=1e-6)


def with_gen(**gen):
    net = chain([0.0, 3.0], ohm=4.0)
    pp.create_gen(net, 2, 0.5, vm_pu=1.0, **gen)
    return net


def test_reactive_limits_hold_if_the_user_enforces_them():
    net = with_gen(min_q_mvar=-0.3, max_q_mvar=0.3)
    assert checked_flow(net).vm_pu[2] == pytest.approx(1.0)
    pp.create_sgen(net, 1, 2.0, 1.0, max_p_mw=0.4, max_q_mvar=0.1)
    pp.set_user_pf_options(net, enforce_q_lims=True, enforce_p_lims=True)
    flow = checked_flow(net)
    assert flow.source[1, 1] == pytest.approx(0.3)
    assert flow.vm_pu == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_capability_curve_is_a_reactive_limit():
    net = with_gen(id_q_capability_characteristic=0, reactive_capability_curve=True, curve_style="straightLineYValues")
    points = {"p_mw": [0.0, 1.0], "q_min_mvar": [-0.6, -0.2], "q_max_mvar": [0.6, 0.2]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    pp.control.create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert checked_flow(net).source[1, 1] == pytest.approx(0.4)
    assert solved(net).res_gen.q_mvar[0] == pytest.approx(0.4)


def test_a_gen_that_states_no_reactive_limit_breaks_none():
    assert not any("already breaks" in note for note in pm.operate(with_gen()).notes)


def test_the_delivered_model_starts_from_the_voltage_that_a_gen_holds():
    net = with_gen(min_q_mvar=-5.0, max_q_mvar=5.0)
    assert pm.operate(net).buses.vm_pu.to_numpy() == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-5)


def test_a_shunt_follows_its_table_and_a_line_its_weather():
    net = chain([0.0, 3.0], ohm=4.0, max_i_ka=0.2)
    pp.create_shunt(net, 2, -0.1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    steps = {"step": [1, 2], "q_mvar": [-0.1, -0.9], "p_mw": 0.0}
    net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **steps})
    assert pm.operate(net).buses.vm_pu.to_numpy() == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-5)
    weather = {"air_temperature_degree_celsius": 35.0, "r_theta_kelvin_per_mw": 100.0, "alpha": 0.004}
    net.line = net.line.assign(
        tdpf=True, temperature_degree_celsius=20.0, reference_temperature_degree_celsius=20.0, **weather
    )
    cold_vm_pu = checked_flow(net).vm_pu
    pp.set_user_pf_options(net, tdpf=True, tdpf_update_r_theta=False)
    assert checked_flow(net).vm_pu == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-6)
    assert checked_flow(net).vm_pu[2] < cold_vm_pu[2] - 1e-3


def test_a_rating_that_the_intact_net_breaks_still_binds_in_an_island():
    net = chain([0.0, 0.9])
    net.load.loc[1, "q_mvar"] = 1.2
    pp.create_gen(net, 2, 0.5, max_p_mw=1.0, sn_mva=1.05, min_q_mvar=-0.3, max_q_mvar=0.3, grid_forming=True)
    assert pm.validate_islands(net, pm.Scenarios(line=[[False, False]])).ac_ok
    islanded = pm.validate_islands(net, pm.Scenarios(line=[[True, False]]))
    assert not islanded.ac_ok
    assert islanded.ac_elc_mw == pytest.approx(0.9 * (1 - 0.3 / 1.2), abs=0.01)


def test_an_option_that_is_not_followed_is_named():
    net = chain([1.0])
    pp.set_user_pf_options(net, distributed_slack=True, init="results", trafo_model="pi")
    operated = pm.operate(net)
    assert any("distributed_slack" in note for note in operated.notes)
    assert operated.snapshot().user_pf_options == {"trafo_model": "pi"}


@pytest.mark.parametrize(
    "study",
    [
        lambda net: pm.run_study(net, n_scenarios=10),
        lambda net: pm.run_restoration(net, 1),
        lambda net: pm.validate_islands(net, pm.Scenarios(line=[[True]])),
        pm.operate,
    ],
)
def test_an_intact_net_without_a_power_flow_is_refused(study):
    net = chain([5000.0])  # kW taken for MW
    pm.create_damage(net, 0)
    with pytest.raises(pm.InputError, match="intact net does not converge, at a demand of 5000 MW"):
        study(net)


def test_an_intact_net_that_collapses_is_refused():
    net = chain([0.0], vn_kv=110.0)
    pp.create_load(net, pp.create_bus(net, 20.0), 4.0)
    for shift_degree in (150.0, 0.0):
        pp.create_transformer_from_parameters(net, 1, 2, 25, 110, 20, 0.3, 12, 0, 0, shift_degree)
    assert "intact net collapses" in pm.check_net(net).problems[0]
    pp.set_user_pf_options(net, calculate_voltage_angles=False)
    assert pm.check_net(net).min_vm_pu == pytest.approx(solved(net).res_bus.vm_pu.min())


@pytest.mark.parametrize("table", ["load", "asymmetric_load"])
def test_a_negative_load_feeds_in(table):
    net = chain([1.0, 0.0])
    if table == "load":
        pp.create_load(net, 2, -0.6, -0.2, scaling=0.5)
    else:
        pp.create_asymmetric_load(net, 2, -0.1, -0.1, -0.1, -0.1)
    assert checked_flow(net).vm_pu == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert pm.operate(net, [0]).unserved_mw == pytest.approx(1.0)  # it holds no island

    add_line(net, 0, 1, tie=True, max_i_ka=0.8 / np.sqrt(3) / 20)
    operated = pm.operate(net, [0])
    assert operated.unserved_mw == 0
    assert solved(operated.snapshot()).res_ext_grid.p_mw[0] == pytest.approx(0.7, abs=1e-3)
    pm.create_damage(net, 0)
    assert pm.run_restoration(net, 1).ac_ok
    assert solved(pm.restoration_snapshot(net, 0)).res_ext_grid.p_mw[0] == pytest.approx(0.7, abs=1e-3)
