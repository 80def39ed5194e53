"""Small storms under ideal rules, worked out by hand. The lines are short, so losses stay below the tolerance."""

import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from tests import nets
from tests.nets import add_line


def chain(loads_mw):
    net = nets.chain(loads_mw)
    pm.set_options(net, rules="ideal")
    return net


def close(value):
    return pytest.approx(value, rel=2e-3, abs=2e-3)


def storm(*lines):
    return pm.Scenarios(line=pd.DataFrame(True, [0], list(lines)))


def star(loads_mw, crews=1):
    """Line i leads from the grid to bus i + 1. The crews need no time to drive."""
    net = chain(loads_mw)
    net.line["from_bus"] = 0
    for _ in range(crews):
        pm.create_crew(net, 0, travels=False)
    return net


def repaired(net):
    events = net.res_recovery_event.query("action == 'repaired'")
    return list(zip(events.element, events.time_h.round(6)))


def test_a_crew_drives_and_repairs_along_a_chain():
    net = chain([1.0, 2.0, 0.5])
    net.load["customers"] = [100, 300, 20]
    net.line["length_km"] = 15.0  # half an hour at 30 km/h
    pm.create_crew(net, 0, available_h=1.0)
    summary = pm.run_recovery(net, storm(1, 2), 4.0)
    # At bus 1 by 1.5 h, done at 5.5 h; at bus 2 by 6 h, done at 10 h.
    assert repaired(net) == [(1, 5.5), (2, 10.0)]
    assert summary.energy_not_served_mwh == close(2.0 * 5.5 + 0.5 * 10)
    assert summary.customer_hours == close(300 * 5.5 + 20 * 10) == summary.customer_hours_without_mers
    assert summary.minutes_per_customer == close(60 * 1850 / 420)
    assert (summary.time_to_50_percent_h, summary.time_to_90_percent_h) == close((5.5, 5.5))  # 300 of 320
    assert summary.time_to_recover_h == close(10.0)
    assert net.res_recovery_bus.dark_h.tolist() == close([0.0, 5.5, 10.0])


def test_the_most_weighted_load_per_hour_of_work_goes_first():
    net = star([1.0, 0.1, 3.0])
    pm.create_critical_load(net, 2, 0.1, weight=8.0)
    summary = pm.run_recovery(net, storm(0, 1, 2), pd.Series({0: 2.0, 1: 1.0, 2: 5.0}))
    assert repaired(net) == [(1, 1.0), (2, 6.0), (0, 8.0)]  # 0.8, 0.6 and 0.5 an hour
    assert summary.weighted_energy_not_served_mwh == close(0.8 * 1 + 3.0 * 6 + 1.0 * 8)
    assert net.res_recovery_facility.dark_h.tolist() == close([1.0])


def test_a_critical_load_of_weight_1_still_outranks_the_rest():
    net = star([0.3, 0.1])
    pm.create_critical_load(net, 2, 0.1)
    summary = pm.run_recovery(net, storm(0, 1), 1.0)
    assert repaired(net) == [(1, 1.0), (0, 2.0)] and summary.weighted_energy_not_served_mwh == close(0.7)


def test_repairs_that_only_pay_together_are_seen_through():
    net = star([0.0, 1.0, 1.0, 0.6])
    net.line.loc[[1, 2], "from_bus"] = 1
    summary = pm.run_recovery(net, storm(0, 1, 2, 3), 1.0)
    # Line 0 alone brings nothing, and with one branch 0.5 an hour. Only with both, at 0.67, does it beat line 3.
    assert repaired(net)[0] == (0, 1.0) and repaired(net)[-1] == (3, 4.0)
    assert summary.energy_not_served_mwh == close(2 + 3 + 0.6 * 4)


@pytest.mark.parametrize(("tie_ka", "order"), [(1.0, [2, 0]), (0.01, [0, 2])])
def test_a_line_that_a_tie_bypasses_waits_unless_the_tie_is_too_weak(tie_ka, order):
    net = star([2.0, 0.1, 0.2])
    add_line(net, 1, 2, tie=True, max_i_ka=tie_ka)
    summary = pm.run_recovery(net, storm(0, 2), 3.0)
    assert [line for line, _ in repaired(net)] == order
    through_tie_mw = min(3**0.5 * 20 * tie_ka, 2.0)
    assert summary.energy_not_served_mwh == close((2.0 - through_tie_mw) * 3 + 0.2 * (3 + 3 * order.index(2)))
    assert summary.last_repair_h == 6.0


def test_a_zone_comes_back_with_its_last_repair():
    net = chain([1.0, 1.0, 1.0])
    pp.create_switch(net, 1, 1, "l")
    pm.set_options(net, isolation="zone")
    pm.create_crew(net, 0, travels=False)
    assert pm.run_recovery(net, storm(1, 2), 2.0).energy_not_served_mwh == close(2.0 * 4)


def test_two_crews_share_the_work_and_a_third_is_valued():
    net = star([3.0, 2.0, 1.0], crews=2)
    assert pm.run_recovery(net, storm(0, 1, 2), 4.0).energy_not_served_mwh == close(3 * 4 + 2 * 4 + 1 * 8)
    crew, mer = net.res_recovery_option.itertuples()
    assert (crew.weighted_saved_mwh, crew.customer_hours_saved, crew.time_saved_h) == close((4.0, 4.0, 4.0))
    assert mer.weighted_saved_mwh == close(0.5 * (8 - 1 / 30))  # 500 kW, after a drive of 1 km


def with_mer(loads_mw, **mer):
    """A star with a station at each load, each an hour from any other bus."""
    net = star(loads_mw)
    pm.create_mer(net, 0, **mer)
    pm.create_mer_stations(net, net.load.bus)
    pairs = [(a, b) for a in net.bus.index for b in net.bus.index if a < b]
    pm.create_travel_times(net, *zip(*pairs), 1.0)
    return net


def test_a_mer_drives_connects_and_burns_fuel():
    net = with_mer([1.0], max_p_mw=0.4, connect_h=0.5, available_h=0.5)
    net.load["customers"] = 50
    summary = pm.run_recovery(net, storm(0), 6.0)
    assert summary.energy_not_served_without_mers_mwh == close(6.0)
    assert summary.energy_not_served_mwh == close(6.0 - 0.4 * 4)
    assert (summary.customer_hours, summary.customer_hours_saved) == close((300 - 20 * 4, 80))
    mer = net.res_recovery_mer.iloc[0]
    assert (mer.running_h, mer.energy_mwh, mer.fuel_l) == close((4.0, 1.6, 1.6 * 280))


@pytest.mark.parametrize(
    "unit",
    [
        {"fuel_mwh": 0.9},
        {
            "type": "storage",
            "max_e_mwh": 3.0,
            "soc_percent": 50,
            "min_e_mwh": 0.3,
            "efficiency": 0.9,
            "travel_p_mw": 0.2,
        },
    ],
)
def test_a_mer_runs_out(unit):
    net = with_mer([0.3], max_p_mw=0.5, **unit)
    assert pm.run_recovery(net, storm(0), 10.0).energy_not_served_mwh == close(3.0 - 0.9)
    assert net.res_recovery_event.time_h.tolist() == close([1.0, 4.0, 10.0])
    assert net.res_recovery_mer.running_h[0] == close(3.0)


def test_a_battery_keeps_its_charge_for_the_hospital():
    net = with_mer([1.0], max_p_mw=1.0, type="storage", max_e_mwh=1.0, efficiency=1.0)
    pm.create_critical_load(net, 1, 0.1, weight=10.0, name="Hospital")
    assert pm.run_recovery(net, storm(0), 9.0).energy_not_served_mwh == close(8.0)
    hospital = net.res_recovery_facility.iloc[0]
    assert (hospital.dark_h, hospital.dark_without_mers_h) == close((1.0, 9.0))


def test_a_mer_moves_on_when_the_grid_returns():
    net = with_mer([0.5, 0.2], max_p_mw=0.6)
    summary = pm.run_recovery(net, storm(0, 1), 5.0)
    assert summary.energy_not_served_mwh == close(0.5 * 1 + 0.2 * 6)
    assert (summary.time_to_recover_h, summary.time_to_recover_without_mers_h) == close((6.0, 10.0))
    assert net.res_recovery_event.query("action == 'feeds'").bus.tolist() == [1, 2]


def test_a_mer_passes_by_a_part_that_is_back_before_it_could_connect():
    net = with_mer([0.5, 0.2], max_p_mw=0.6)
    assert pm.run_recovery(net, storm(0, 1), pd.Series([1.2, 5.0])).energy_not_served_mwh == close(0.5 * 1.2 + 0.2)


def test_a_station_takes_no_more_than_its_capacity():
    net = with_mer([1.0], max_p_mw=0.3)
    pm.create_mer(net, 0, 0.2)
    assert pm.run_recovery(net, storm(0), 3.0).energy_not_served_mwh == close(3.0 - 0.3 * 2)
    net.mer_station["capacity"] = 2
    assert pm.run_recovery(net, storm(0), 3.0).energy_not_served_mwh == close(3.0 - 0.5 * 2)


def test_the_nets_own_battery_runs_out_too():
    net = star([0.5])
    pp.create_storage(net, 1, 0.0, max_e_mwh=1.0, soc_percent=100, min_p_mw=-1.0, grid_forming=True)
    assert pm.run_recovery(net, storm(0), 4.0).energy_not_served_without_mers_mwh == close(2.0 - 0.95)


@pytest.mark.parametrize(("second_h", "mwh"), [(12.0, 12 + 36 + 6), (2.0, 2 + 3 * 28)])
def test_a_profile_of_whole_days_repeats_and_any_other_holds(second_h, mwh):
    net = star([1.0])
    net["power_profile"] = pd.DataFrame(
        {"element_type": "load", "element": 0, "time_h": [0, second_h], "p_mw": [1.0, 3.0]}
    )
    assert pm.run_recovery(net, storm(0), 30.0).energy_not_served_mwh == close(mwh)


def test_storms_count_by_their_probability_and_each_kind_has_its_time():
    net = star([1.0, 2.0])
    net.line.loc[1, "type"] = "cs"
    lines = [[True, False], [False, True], [False, False], [False, False]]
    scenarios = pm.Scenarios(line=lines, ext_grid=[[False], [False], [True], [False]], probability=[4, 3, 2, 1])
    summary = pm.run_recovery(net, scenarios, {"line": 2.0, "cable": 10.0, "ext_grid": 5.0})
    assert net.res_recovery_storm.energy_not_served_mwh.tolist() == close([2.0, 20.0, 15.0, 0.0])
    assert (summary.energy_not_served_mwh, summary.time_to_recover_h) == close((9.8, 4.8))
    at_3_h = net.res_recovery_curve.query("time_h > 3").iloc[0]
    assert (at_3_h.supplied_percent, at_3_h.low_percent, at_3_h.high_percent) == close((65.0, 0.0, 100.0))


def test_nobody_works_in_the_water_until_it_has_gone():
    net = chain([0.0, 1.0, 0.2])
    net.line.loc[2, "from_bus"] = 0
    net.line.loc[0, "length_km"] = 0.001
    pm.create_crew(net, 0, travels=False)
    pm.create_mer(net, 0, 0.5)
    pm.create_mer_station(net, 2)
    pm.create_travel_times(net, [0], [2], 1.0)
    pm.attach_flood(net, pd.Series([0.0, 1.0, 1.0, 0.0]))
    summary = pm.run_recovery(net, storm(1, 2), 4.0, flood_h=10.0)
    assert repaired(net) == [(2, 4.0), (1, 14.0)]
    assert summary.energy_not_served_without_mers_mwh == close(0.2 * 4 + 1.0 * 14)
    assert summary.energy_not_served_mwh == close(14.8 - 0.5 * 4)  # it waits beside the station until 10 h


def test_a_small_mer_goes_where_it_wakes_the_pv():
    net = with_mer([1.0, 0.3], max_p_mw=0.2)
    pp.create_sgen(net, 1, 0.9)
    pm.create_crew(net, 0, travels=False)
    assert pm.run_recovery(net, storm(0, 1), pd.Series([5.0, 6.0])).energy_not_served_mwh == close(1.0 * 1 + 0.3 * 6)


def test_a_small_case_loses_what_the_optimised_restoration_does():
    net = with_mer([0.5, 0.2], max_p_mw=0.3)
    pm.create_damages(net, [0, 1], repair_h=[3.0, 3.0])
    planned = pm.run_restoration(net, periods=6, optimize_repairs=True)
    played = pm.run_recovery(net, storm(0, 1), 3.0)
    assert played.weighted_energy_not_served_mwh == close(planned.weighted_energy_not_served_mwh) == 2.7 - 0.6 - 0.4


def test_crews_go_first_where_the_fleet_cannot_help():
    net = with_mer([0.5, 0.4], max_p_mw=0.6)
    net.mer_station.loc[1, "in_service"] = False
    summary = pm.run_recovery(net, storm(0, 1), 5.0)
    assert summary.energy_not_served_without_mers_mwh == close(0.5 * 5 + 0.4 * 10)
    assert repaired(net) == [(1, 5.0), (0, 10.0)]
    assert summary.energy_not_served_mwh == close(0.5 * 1 + 0.4 * 5)


@pytest.mark.parametrize("late", [{"bus": 1, "available_h": 2.0}, {"bus": 1, "connect_h": 2.0}, {"bus": 0}])
def test_a_stronger_unit_that_comes_late_does_not_displace_one_that_is_there(late):
    net = star([0.2])
    net.line["length_km"] = 60.0  # two hours from bus 0
    pm.create_mer(net, 1, 0.25, type="storage", max_e_mwh=2.0)
    pm.create_mer(net, max_p_mw=0.3, **late)
    assert pm.run_recovery(net, storm(0), 4.0).energy_not_served_mwh == close(0.0)
