"""All studies read one case, so they give one answer where their questions are the same: under ideal rules."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pp_mer as pm
from tests.nets import chain

OUTAGE_H = 4.0


def storm(*lines):
    return pm.Scenarios(line=pd.DataFrame(True, [0], list(lines)))


def unserved_mwh(net, line):
    """Return what each study leaves unserved while one line is out. Each gets a net of its own."""
    operated = pm.operate(net, [line], net.get("mer"), outage_h=OUTAGE_H)

    studied = copy.deepcopy(net)
    pm.create_fragility(studied, [line], curve="gautam_line")  # it fails for certain at 80 m/s
    study = pm.run_study(studied, 80.0, method="owned", n_scenarios=4, outage_h=OUTAGE_H)

    played = copy.deepcopy(net)
    pm.set_options(played, rules="ideal")
    pm.create_crew(played, 0, travels=False)
    recovery = pm.run_recovery(played, storm(line), OUTAGE_H, n_jobs=1)

    planned = copy.deepcopy(net)
    pm.create_damage(planned, line)
    restoration = pm.run_restoration(planned, 2, OUTAGE_H / 2, unserved_gap=1e-3, time_limit_s=20)
    return {
        "operate": operated.unserved_mw * OUTAGE_H,
        "study": study.curtailed_mwh,
        "recovery": recovery.energy_not_served_mwh,
        "restoration": restoration.energy_not_served_mwh,
    }


def with_one_mer(seed, kind, mvar, hours):
    """A random tree behind line 0, with one MER at its only station. Return it with its loss, worked out by hand."""
    rng = np.random.default_rng(seed)
    n_loads = rng.integers(2, 6)
    net = chain(rng.uniform(0.05, 0.3, n_loads).round(3), ohm=0.01)  # so short that losses do not count
    net.line["from_bus"] = np.array([0, *(rng.integers(1, i + 1) for i in range(1, n_loads))], np.uint32)
    net.load["q_mvar"] = 0.3 * net.load.p_mw
    demand_mw = net.load.p_mw.sum()
    p_mw = round(demand_mw * rng.uniform(0.5, 1.5), 3)
    columns = {"type": kind, "cost_per_mwh": 0.0, "max_q_mvar": mvar * p_mw, "min_q_mvar": -rng.uniform(0, 0.5) * p_mw}
    energy_mwh = hours * p_mw
    if kind != "generator":
        columns |= {"max_e_mwh": 2 * energy_mwh + 0.2, "soc_percent": 50.0, "min_e_mwh": 0.1, "efficiency": 0.9}
        energy_mwh *= 0.9
    elif hours > OUTAGE_H:
        energy_mwh = np.inf
    else:
        columns["fuel_mwh"] = energy_mwh
    bus = rng.integers(1, n_loads + 1)
    pm.create_mer(net, bus, p_mw, **columns)
    pm.create_mer_station(net, bus)
    served_mw = min(demand_mw, p_mw, mvar * p_mw / 0.3, energy_mwh / OUTAGE_H)
    return net, (demand_mw - served_mw) * OUTAGE_H


@settings(max_examples=12)
@given(
    st.integers(0, 10_000),
    st.sampled_from(["generator", "storage", "ev"]),
    st.sampled_from([0.0, 0.1, 0.2, 0.75]),
    st.sampled_from([0.0, 0.5, 2.0, 8.0]),
)
@example(1, "generator", 0.75, 2.0)
@example(2, "storage", 0.1, 8.0)
@example(3, "ev", 0.75, 0.5)
def test_the_four_studies_agree_on_one_mer_in_one_outage(seed, kind, mvar, hours):
    net, by_hand = with_one_mer(seed, kind, mvar, hours)
    found = unserved_mwh(net, 0)
    assert found == pytest.approx(dict.fromkeys(found, by_hand), abs=0.005 * net.load.p_mw.sum() * OUTAGE_H)


def test_a_generator_that_cannot_absorb_mvar_energises_no_cable_in_any_study():
    net = chain([0.05] * 8)
    net.line["c_nf_per_km"] = 300.0
    pm.create_mer(net, 1, 0.5, min_q_mvar=0.0)
    pm.create_mer_station(net, 1)
    found = unserved_mwh(net, 0)
    assert found == pytest.approx(dict.fromkeys(found, 0.4 * OUTAGE_H), abs=0.01)


def test_a_stationary_battery_counts_for_its_energy_in_every_study():
    net = chain([1.0], ohm=0.01)
    pp.create_storage(net, 1, 0.0, 0.4, soc_percent=100, max_p_mw=1.1, min_p_mw=-1.1)
    net.storage["grid_forming"] = True
    pm.create_mer(net, 0, 0.1)  # the study needs a fleet to value; this one has nowhere to go
    pm.create_mer_station(net, 0)
    found = unserved_mwh(net, 0)
    assert found == pytest.approx(dict.fromkeys(found, OUTAGE_H - 0.4 * 0.95), abs=0.01)


def test_a_small_stationary_battery_does_not_talk_the_study_out_of_a_unit():
    net = chain([1.0])
    pp.create_storage(net, 1, 0.0, 0.1, soc_percent=100, max_p_mw=1.1, min_p_mw=-1.1)
    net.storage["grid_forming"] = True
    pm.create_fragility(net, [0], curve="gautam_line")
    pm.create_mer_type(net, "unit", 1.3, 1000)
    assert pm.run_study(net, 80.0, n_scenarios=10, outage_h=72).n_mers == 1


def test_no_study_connects_a_trailer_at_high_voltage():
    net = chain([0.5])
    high = pp.create_bus(net, 110.0)
    net.ext_grid["bus"] = high
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    pm.set_options(net, rules="ideal")
    pm.create_mer(net, high, 1.0)
    pm.create_crew(net, 0, travels=False)
    pm.create_travel_times(net, [high, high], [0, 1], [2.0, 2.0])

    operated = pm.operate(net, mers=net.mer, failed_ext_grids=[0], moved=True)
    assert operated.sources.query("element_type == 'mer'").bus.tolist() == [1]

    recovery = pm.run_recovery(net, pm.Scenarios(ext_grid=pd.DataFrame(True, [0], [0])), 10.0, n_jobs=1)
    assert recovery.energy_not_served_mwh == pytest.approx(2 * 0.5, rel=1e-3)  # it must drive first

    pm.create_damage(net, ext_grid=0)
    assert pm.run_restoration(net, 4, 1.0).energy_not_served_mwh == pytest.approx(2 * 0.5, rel=1e-3)

    order = pd.DataFrame({"time_h": [0.0], "action": "connect", "element_type": "mer", "element": 0, "bus": high})
    pm.validate_plan(net, order)
    assert net.res_plan_problem.text.str.contains("above medium voltage").any()


def two_substations(placed):
    """Two feeders of 2 km that no line joins. If placed, they lie 3.72 km apart."""
    net = pp.create_empty_network()
    for k in range(2):
        buses = [pp.create_bus(net, 20, geodata=(8 + 0.05 * k, 48 + 0.009 * i) if placed else None) for i in range(3)]
        pp.create_ext_grid(net, buses[0])
        pp.create_load(net, buses[2], 1.0)
        pp.create_lines(net, buses[:2], buses[1:], 1.0, "48-AL1/8-ST1A 20.0")
    return net


@pytest.mark.parametrize(("placed", "km"), [(True, 3.72), (False, 2.0)])
def test_without_roads_a_mer_crosses_to_another_substation_in_every_study(placed, km):
    net = two_substations(placed)
    pm.set_options(net, rules="ideal")
    drive_h = km / 30
    assert pm.expected_load_curtailment(net, storm(2), {2: 1.2}, model="delivered", moved=True) == pytest.approx(0)

    pm.create_fragility(net, [2], curve="gautam_line")
    pm.create_mer(net, 2, 1.2)
    pm.create_mer_station(net, 5)
    study = pm.run_study(net, 80.0, method="owned", n_scenarios=4, candidates=[2])
    assert study.drive_h == pytest.approx(drive_h, rel=0.01)

    pm.create_crew(net, 0)
    assert pm.run_recovery(net, storm(2), 48.0, n_jobs=1).energy_not_served_mwh == pytest.approx(drive_h, rel=0.01)

    pm.create_damage(net, 2)
    assert pm.run_restoration(net, 3, 0.25).energy_not_served_mwh == pytest.approx(0.25, rel=0.01)  # the first period
