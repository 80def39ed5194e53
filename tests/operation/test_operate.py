"""One outage in the delivered model, against runpp, hand calculation and brute force."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import pp_mer as pm
from tests.conftest import DATA, fresh
from tests.nets import add_line, chain, random_net, relabelled, same
from tests.operation.judge import VM_TOLERANCE_PU, assert_holds, assert_within_ratings

CASES = pd.read_csv(DATA / "delivery_cases.csv", dtype={"failed_lines": str}).fillna({"mers": ""})


@pytest.mark.parametrize("name", ["case33bw", "mv_oberrhein"])
def test_the_cases_that_the_model_was_tuned_on_do_not_get_worse(name):
    """This only guards against a step back. How good the search is, test_brute_force.py tells."""
    net, cases, unserved = fresh(name), CASES[CASES.net == name], []
    for case in cases.itertuples():
        mers = {int(bus): float(p) for bus, p in (pair.split(":") for pair in case.mers.split())}
        state = pm.operate(net, map(int, case.failed_lines.split()), mers)
        assert_within_ratings(assert_holds(net, state), mers)
        assert state.unserved_mw >= case.connectivity_mw - 1e-4
        unserved.append(state.unserved_mw)
    assert np.mean(unserved) <= 1.02 * cases.restoration_mw.mean()


def test_the_net_is_left_as_it_was():
    net = fresh("mv_oberrhein")
    before = copy.deepcopy(net)
    pm.operate(net, [62], {42: 1.0}).snapshot().load.p_mw = 0.0
    assert same(net, before)


def test_a_voltage_limit_sheds_what_runpp_says_it_must():
    net = chain([0.0, 6.0], ohm=4.0)

    def lowest(p_mw):
        trial = copy.deepcopy(net)
        trial.load.loc[1, "p_mw"] = p_mw
        pp.runpp(trial, numba=False)
        return trial.res_bus.vm_pu.min() - 0.9

    net.bus["min_vm_pu"] = 0.9
    add_line(net, 0, 2, ohm=0.1)
    net.line.loc[1, "in_service"] = False
    state = pm.operate(net, [2])
    net.line["in_service"] = [True, True, False]
    assert 6.0 - state.unserved_mw == pytest.approx(brentq(lowest, 1.0, 6.0), rel=2e-3)


def test_the_heaviest_weight_is_served_first_and_the_rest_last():
    net = chain([1.0, 1.0, 1.0])
    pm.create_critical_loads(net, [1, 3], [0.5, 0.5], [1, 5])
    state = pm.operate(net, [0], {1: 0.8})
    assert state.buses.served_mw.tolist() == pytest.approx([0, 0.3, 0, 0.5], abs=2e-3)
    assert state.elc_mw == pytest.approx(0.2, abs=2e-3) and state.unserved_mw == pytest.approx(2.2, abs=2e-3)


def two_feeders():
    """Feeder A has three loads of 1 MW. Feeders B and C can each take one and a half more."""
    net = chain([1.0, 1.0, 1.0], switches=True)
    for end in (1, 3):
        add_line(net, 0, bus := pp.create_bus(net, 20.0), max_i_ka=1.5 / 20 / np.sqrt(3))
        add_line(net, bus, end, tie=True)
    return net


def test_a_switch_opens_to_share_the_load_between_two_ties():
    net = two_feeders()
    state = pm.operate(net, [0])
    assert_holds(net, state)
    assert len(state.closed_ties) == 2 and len(state.opened_switches) == 1
    assert state.unserved_mw == pytest.approx(0.5, abs=0.01)  # one tie alone would leave 1.5


def test_a_mer_beside_the_grid_relieves_a_detour():
    net = two_feeders()
    state = pm.operate(net, [0, 5], {2: 1.0})
    assert_within_ratings(assert_holds(net, state), {2: 1.0})
    assert (state.buses.supply[[1, 2, 3]] == "grid").all() and state.unserved_mw == pytest.approx(0.5, abs=0.01)


def test_generation_is_turned_down_before_load_is_shed():
    net = two_feeders()
    pp.create_sgen(net, 2, 8.0)
    state = pm.operate(net, [0, 5])
    plain = assert_holds(net, state)
    assert state.unserved_mw == 0 and plain.res_sgen.p_mw[0] == pytest.approx(4.5, abs=0.05)


def test_a_small_mer_opens_switches_to_shed_cable_that_it_cannot_charge():
    net = chain([0.05] * 8, switches=True)
    net.line["c_nf_per_km"] = 300.0  # 38 kvar a line, against the 75 that the MER can take
    state = pm.operate(net, [0], {1: 0.1})
    assert_within_ratings(assert_holds(net, state), {1: 0.1})
    assert state.opened_switches and 0.4 - state.unserved_mw > 0.09


def test_a_mer_stays_off_if_no_switch_can_shed_the_cable():
    net = chain([0.05] * 8)
    net.line["c_nf_per_km"] = 300.0
    assert pm.operate(net, [0], {1: 0.1}).unserved_mw == pytest.approx(0.4)


def substation():
    """Two transformers in parallel on different taps, and a closed ring behind them."""
    net = chain([5.0, 10.0, 15.0], max_i_ka=2.0)
    add_line(net, 0, 3, max_i_ka=2.0)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    for tap in (0, -1):
        pp.create_transformer(net, 4, 0, "25 MVA 110/20 kV", tap_pos=tap)
    return net


def test_parallel_transformers_and_a_ring_stay_closed():
    net = substation()
    state = pm.operate(net)
    assert assert_holds(net, state).res_trafo.loading_percent.min() > 40 and state.unserved_mw == 0


def test_the_transformer_that_is_left_runs_at_its_rating():
    net = substation()
    plain = assert_holds(net, pm.operate(net, failed_trafos=[0]))
    assert plain.res_trafo.loading_percent[1] == pytest.approx(100, abs=0.2)


def test_a_rating_inside_a_ring_binds():
    net = substation()
    add_line(net, 0, 2, max_i_ka=2.0)
    net.line.loc[3, "max_i_ka"] = 0.4
    plain = assert_holds(net, pm.operate(net, [4]))
    assert plain.res_line.loading_percent[3] == pytest.approx(100, abs=0.2)


def test_two_grids_feed_one_line_and_either_can_be_lost():
    net = chain([2.0, 2.0, 2.0], max_i_ka=4 / 20 / np.sqrt(3))
    pp.create_ext_grid(net, 3)
    assert pm.operate(net).unserved_mw == 0
    state = pm.operate(net, failed_ext_grids=[1])
    assert_holds(net, state)
    assert state.unserved_mw == pytest.approx(2.0, abs=0.02)


def test_zone_isolation_drops_all_up_to_the_switches():
    net = chain([1.0, 1.0, 1.0])
    pp.create_switches(net, [0, 2], [0, 2], "l")
    add_line(net, 0, 3, tie=True)
    assert pm.operate(net, [1]).unserved_mw == 0
    state = pm.operate(net, [1], isolation="zone")
    assert_holds(net, state)
    assert state.buses.supply.tolist() == ["grid", "dead", "dead", "grid"]


@pytest.mark.parametrize("build", [pn.example_multivoltage, lambda: pn.create_cigre_network_mv("all")])
def test_other_peoples_nets_agree_with_runpp(build):
    net, rng = build(), np.random.default_rng(0)
    for _ in range(4):
        state = pm.operate(net, rng.choice(net.line.index, 3, replace=False), {net.load.bus.iloc[3]: 0.5})
        plain = state.snapshot()
        pp.runpp(plain, numba=False)
        assert np.allclose(plain.res_bus.vm_pu, state.buses.vm_pu, rtol=0, atol=VM_TOLERANCE_PU, equal_nan=True)


def two_long_lines():
    """Either line alone is overloaded by 4 MW at bus 1, and then drops the voltage by about a tenth."""
    net = chain([2.0], ohm=8.0, max_i_ka=3 / 20 / np.sqrt(3))
    add_line(net, 0, 1, ohm=8.0, max_i_ka=3 / 20 / np.sqrt(3))
    return net


@pytest.mark.parametrize("table", ["ward", "xward"])
def test_a_ward_draws_its_power_at_any_voltage(table):
    net = two_long_lines()
    source = {"r_ohm": 5.0, "x_ohm": 60.0, "vm_pu": 1.0} if table == "xward" else {}
    getattr(pp, f"create_{table}")(net, 1, 2.0, 0.0, 0.1, 0.0, **source)
    state = pm.operate(net, [0])
    plain = assert_holds(net, state)
    assert state.holds and plain.res_line.loading_percent[1] == pytest.approx(100, abs=0.2)


def test_a_restoration_beside_a_ward_holds_and_is_proven():
    net = two_long_lines()
    pp.create_ward(net, 1, 2.0, 0.0, 0.0, 0.0)
    pm.create_damage(net, 0)
    plan = pm.run_restoration(net, 1, period_h=1.0)
    assert plan.ac_ok and plan.status == "optimal"
    assert plan.energy_not_served_mwh == pytest.approx(pm.operate(net, [0]).unserved_mw, abs=2e-3)


@pytest.mark.parametrize(("most_mvar", "holds_voltage"), [(2.0, True), (0.4, False)])
def test_a_gen_holds_its_voltage_after_an_outage_as_far_as_its_mvar_go(most_mvar, holds_voltage):
    net = two_long_lines()
    pp.create_gen(net, 1, 0.5, vm_pu=0.99, min_q_mvar=-most_mvar, max_q_mvar=most_mvar)
    state = pm.operate(net, [0])
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert (net.res_bus.vm_pu[1] == pytest.approx(0.99)) == holds_voltage
    assert state.buses.vm_pu[1] == pytest.approx(net.res_bus.vm_pu[1], abs=VM_TOLERANCE_PU)


def test_a_gen_lets_its_voltage_go_before_load_is_shed():
    net = two_long_lines()
    pp.create_gen(net, 1, 0.0, vm_pu=1.01, min_q_mvar=-5.0, max_q_mvar=5.0)  # its Mvar would overload the line
    state = pm.operate(net, [0])
    assert_holds(net, state)
    assert state.unserved_mw == 0 and state.buses.vm_pu[1] < 1.009


def overloaded_service_line():
    """The line to bus 2 runs at 133 %. If line 0 fails, a long detour feeds it at a lower voltage."""
    net = chain([1.2, 0.04, 0.0])
    net.line.loc[1, "max_i_ka"] = 0.03 / 20 / np.sqrt(3)
    net.line.loc[2, ["from_bus", "r_ohm_per_km"]] = 0, 7.2
    add_line(net, 3, 1, tie=True)
    return net


def test_a_line_that_the_intact_net_overloads_keeps_its_load_at_a_lower_voltage():
    net = overloaded_service_line()
    state = pm.operate(net, [0])
    assert state.buses.vm_pu[2] < 0.98 and state.unserved_mw == 0
    pm.create_damage(net, 0)
    plan = pm.run_restoration(net, 1)
    assert plan.ac_ok and plan.energy_not_served_mwh == 0


def test_a_line_that_the_intact_net_overloads_takes_no_further_load():
    net = overloaded_service_line()
    bus = pp.create_bus(net, 20.0)
    pp.create_load(net, bus, 0.04)
    feed = add_line(net, 0, bus)
    add_line(net, 2, bus, tie=True)
    assert pm.operate(net, [feed]).unserved_mw == pytest.approx(0.04 - 0.02 * 0.04, abs=1e-4)
    net.load.loc[3, "p_mw"] = 0.002  # 5 % more: less than the current that it may carry at a lower voltage
    assert pm.validate_islands(net, pm.Scenarios(line=[net.line.index == feed])).causes == {"overload": 1}


def test_moved_units_are_shared_out_as_brute_force_would():
    net = chain([0.1, 0.5, 0.3], ohm=0.001)
    pm.create_critical_loads(net, [1, 2, 3], [0.1, 0.5, 0.3], [10, 1, 2])
    sizes = [0.5, 0.3, 0.1]
    fleet = pd.DataFrame({"bus": 0, "max_p_mw": sizes})
    best = min(
        pm.operate(net, [0, 1, 2], fleet.assign(bus=buses)).elc_mw for buses in itertools.permutations([1, 2, 3])
    )
    assert pm.operate(net, [0, 1, 2], fleet, moved=True).elc_mw == pytest.approx(best, abs=1e-3) and best < 0.005


def test_moved_units_connect_only_at_stations_with_room():
    net = chain([1.0, 1.0, 1.0])
    pm.create_mer_stations(net, [2, 3], generator=[True, False])
    state = pm.operate(net, [0, 1, 2], pd.DataFrame({"bus": 0, "max_p_mw": [0.4, 0.3]}), moved=True)
    assert state.buses.served_mw.tolist() == pytest.approx([0, 0, 0.4, 0], abs=1e-3)


def congested(seed):
    net = random_net(seed, n=10, ties=3)
    net.line[["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]] = 4.0, 3.0, 0.09
    net.load["q_mvar"] = 0.3 * net.load.p_mw
    pp.create_switches(net, net.line.from_bus[:9], net.line.index[:9], "l")
    return net


@given(st.integers(0, 10_000), st.booleans())
def test_properties_of_the_expectation(seed, moved):
    net = congested(seed)
    scenarios = pm.sample_outages(net, 36, 40, seed)

    def elc(net, scenarios, mers, model="delivered"):
        return pm.expected_load_curtailment(net, scenarios, mers, moved=moved, model=model)

    without, one, two = (elc(net, scenarios, mers) for mers in (None, {4: 0.3}, {4: 0.3, 7: 0.2}))
    tolerance = 0.01 * without + 1e-9  # as docs/reference/delivered_model.md states it
    assert elc(net, scenarios, {4: 0.3}, "connectivity") <= one + 1e-9
    assert one <= without + tolerance and two <= one + tolerance
    other, buses, lines = relabelled(net, seed)
    renamed = pm.Scenarios(scenarios.line.rename(columns=lines))
    assert elc(other, renamed, {buses[4]: 0.3}) == pytest.approx(one, abs=tolerance)


@pytest.mark.parametrize("moved", [False, True])
def test_pandapower_confirms_the_delivered_states(moved):
    net = fresh("mv_oberrhein")
    pm.create_fragility(net, net.line.index, curve="gautam_line")
    scenarios, mers = pm.sample_outages(net, 31, 40), {42: 2.0, 140: 0.25, 205: 1.0}
    checked = pm.validate_islands(net, scenarios, mers, model="delivered", moved=moved)
    promised = pm.expected_load_curtailment(net, scenarios, mers, model="delivered", moved=moved)
    assert checked.ac_ok and checked.ac_elc_mw == pytest.approx(promised) and "microgrid" in set(checked.islands.supply)


def test_bad_arguments_name_the_cause(case33):
    with pytest.raises(pm.InputError, match="line 99"):
        pm.operate(case33, [99])
    with pytest.raises(pm.InputError, match="bus 99"):
        pm.operate(case33, [1], {99: 0.1})
    with pytest.raises(pm.InputError, match="Did you mean 'delivered'"):
        pm.expected_load_curtailment(case33, pm.sample_outages(case33, n=2), model="deliver")


def with_a_sensitive_bus():
    """Three feeders behind a weak line. Bus 3 keeps its 1.01 pu only while the heavy load at bus 2 draws."""
    net = chain([0.0, 4.0], ohm=2.0, switches=True)
    net.ext_grid["vm_pu"] = 1.025
    net.bus["max_vm_pu"] = 1.1
    for most_pu in (1.01, 1.1):
        bus = pp.create_bus(net, 20.0, max_vm_pu=most_pu)
        pp.create_load(net, bus, 0.1)
        pp.create_switch(net, 1, add_line(net, 1, bus), "l")
    return net


def test_a_bus_is_switched_off_where_that_alone_cures_its_overvoltage():
    net = with_a_sensitive_bus()
    assert pm.operate(net, []).unserved_mw == 0
    state = pm.operate(net, [1])
    assert_holds(net, state)
    assert state.buses.supply.tolist() == ["grid", "grid", "dead", "dead", "grid"]


def test_a_tie_that_is_not_to_blame_for_an_overvoltage_stays_closed():
    net = with_a_sensitive_bus()
    add_line(net, 1, 4, tie=True)
    state = pm.operate(net, [1, 3])
    assert_holds(net, state)
    assert state.buses.supply.tolist() == ["grid", "grid", "dead", "dead", "grid"]


def test_a_mer_serves_a_bus_that_is_switched_off_for_its_overvoltage():
    net = with_a_sensitive_bus()
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] = 0.01  # too little for the MER's Mvar to lower the voltage
    state = pm.operate(net, [1], {3: 0.2})
    assert_holds(net, state)
    assert state.buses.supply[3] == "microgrid" and state.unserved_mw == pytest.approx(4.0)


def test_nothing_is_switched_off_for_an_overvoltage_that_would_remain():
    net = with_a_sensitive_bus()
    net.bus.loc[1, "max_vm_pu"] = 1.02
    net.switch = net.switch.drop(0)  # the only one before bus 1
    state = pm.operate(net, [1])
    assert not state.holds
    assert state.buses.supply.tolist() == ["grid", "grid", "dead", "grid", "grid"]


def test_a_small_mer_that_forms_a_large_island_keeps_its_ratings_in_runpp():
    """It takes up the error of the whole power flow, here beside a gas turbine of 1,000 times its size."""
    net = fresh("example_multivoltage")
    pm.create_fragility(net, net.line.index, p_normal=0.2)
    scenarios = pm.sample_outages(net, 0.0, 60)
    checked = pm.validate_islands(net, scenarios, {32: 0.1, 33: 0.1}, model="delivered", n_jobs=1)
    assert checked.ok_probability == pytest.approx(1.0)
