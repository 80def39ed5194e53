"""Small cases whose best order is worked out by hand. Energies are in MW × minutes.

A line is 1 km, or a drive of 2 min. A manual switch takes 10, a remote one 1, a cut 30, and earthing 10 each way. So a
repair of 2 h keeps a crew for 140. The crew starts at bus 0. Load that never comes back counts for 720.
"""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from tests.dispatcher.referee import Referee, quick_order, searched_order
from tests.nets import add_line, chain


def feeder(loads_mw, switches=(), *, overhead=False, crews=1, **options):
    """A chain of cables, with a switch for each (line, bus, type)."""
    net = chain(loads_mw, ohm=0.01)
    net.line["type"] = "ol" if overhead else "cs"
    for line, bus, kind in switches:
        pp.create_switch(net, bus, line, "l", type=kind)
    pm.create_crews(net, [0] * crews)
    if options:
        pm.set_options(net, **options)
    return net


def lost(net):
    """Write the order, and return what it leaves unserved."""
    summary = searched_order(net)
    assert summary.ac_ok, net.res_order_problem.text.tolist()
    assert summary.promised_energy_not_served_mwh == pytest.approx(summary.energy_not_served_mwh, rel=0.01)
    return 60 * summary.energy_not_served_mwh


def steps(net, *actions):
    return net.res_order[net.res_order.action.isin(actions)]


def exactly(mw_minutes):
    return pytest.approx(mw_minutes, rel=1e-4)


HEAD = (0, 0, "CB")


# Protection and switching


@pytest.mark.parametrize(
    ("kind", "tripped", "customers_off", "expected"),
    [
        ("CB", ("switch", 0), 3, 3 * (4 + 140 + 1)),
        ("recloser", ("switch", 0), 3, 3 * (4 + 140 + 1)),
        ("fuse", ("switch", 0), 3, 3 * (4 + 140 + 2 + 10)),  # the crew drives back to it
        # The assumed head breaker trips, and recloses once the crew has opened the switch.
        ("LBS", ("line", 0), 4, (2 + 10 + 1) + 3 * (2 + 10 + 2 + 140 + 2 + 10)),
    ],
)
def test_the_nearest_protective_device_trips(kind, tripped, customers_off, expected):
    net = feeder([1, 1, 1, 1], [(1, 1, kind)])
    pm.create_damage(net, 2, repair_h=2)
    assert lost(net) == exactly(expected)
    first = net.res_order.iloc[0]
    assert (first.action, first.element_type, first.element) == ("trip", *tripped)
    assert first.customers_off == customers_off


def test_a_net_with_no_switch_has_one_at_each_line_end():
    net = feeder([1, 1, 1])
    pm.create_damage(net, 1, repair_h=2)
    assert lost(net) == exactly((2 + 10 + 1) + 2 * (2 + 10 + 140 + 10))
    assert steps(net, "open", "earth", "repair", "unearth").bus.tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        ("remote", True, (1 + 1) + 3 * (4 + 140 + 1)),
        ("operate_h", 0.25, (2 + 15 + 1) + 3 * (2 + 15 + 2 + 140 + 2 + 15)),
        ("operate_h", 0.5, 4 * (4 + 140 + 1)),  # to use the switch would lose 33 + 3 × 206
    ],
)
def test_a_switch_is_as_quick_as_the_net_says(column, value, expected):
    net = feeder([1, 1, 1, 1], [(1, 1, "LBS")])
    net.switch[column] = value
    pm.create_damage(net, 2, repair_h=2)
    assert lost(net) == exactly(expected)


def ring(loads_mw, repair_h):
    """Line 1 is damaged between two switches. A tie from bus 0 is open at bus 3."""
    net = feeder(loads_mw, [(1, 1, "LBS"), (1, 2, "LBS")])
    net.line.loc[add_line(net, 3, 0, ohm=0.01, tie=True), "type"] = "cs"
    pm.create_damage(net, 1, repair_h=repair_h)
    return net


TRANSFERRED = (2 + 10 + 1) + 2 * (2 + 10 + 2 + 10 + 2 + 10)


def test_load_is_transferred_through_a_tie_and_comes_back_without_a_break():
    net = ring([1, 1, 1], 4)
    assert lost(net) == exactly(TRANSFERRED)
    assert net.res_order.customers_off.sum() == 3
    assert Referee(net, 12).network.is_normal()


def test_a_weak_transfer_is_undone_before_the_next_repair_since_load_waits_for_that():
    """The tie carries bus 2 alone. The repaired line has no load of its own, but bus 3 returns only through it.

    Leaving bus 2 off relieves the tie at the least loss, but not enough, and is needless once bus 3 is off.
    """
    net = feeder([0, 1, 3], [(1, 1, "LBS"), (1, 2, "LBS"), (2, 2, "LBS")], cold_load_factor=1)
    net.line.loc[add_line(net, 2, 0, ohm=0.01, tie=True, max_i_ka=1.5 / np.sqrt(3) / net.bus.vn_kv[0]), "type"] = "cs"
    spur = pp.create_bus(net, net.bus.vn_kv[0])
    pp.create_load(net, spur, 0.05)
    pm.create_damages(net, [1, add_line(net, 0, spur)], repair_h=[6, 8])
    assert quick_order(net).ac_ok
    order = net.res_order
    bus_3_back_h = order.query("action == 'close' and element_type == 'switch' and element == 2").end_h.max()
    assert len(order.query("action == 'close' and element_type == 'switch' and element == 3")) == 1
    assert bus_3_back_h < order.query("action == 'repair' and damage == 1").time_h.iloc[0]


@pytest.mark.parametrize(
    ("repair_h", "expected"), [(0.5, 13 + (2 + 10 + 10 + 30 + 10 + 10)), (8, 13 + (2 + 10 + 2 + 10 + 40 + 10))]
)
def test_a_transfer_far_away_pays_only_for_a_long_repair(repair_h, expected):
    net = ring([1, 1, 0], repair_h)
    net.line.loc[[2, 3], "length_km"] = 20.0
    assert lost(net) == exactly(expected)


@pytest.mark.parametrize(("pickup_ka", "expected"), [(0.4, TRANSFERRED), (2.0, 13 + 2 * (2 + 10 + 260 + 10))])
def test_a_back_feed_that_its_breaker_cannot_protect_is_refused(pickup_ka, expected):
    """100 MVA at 20 kV give 2.9 kA at most, which is less than 1.5 × 2 kA."""
    net = ring([1, 1, 1], 4)
    net.ext_grid[["s_sc_min_mva", "s_sc_max_mva", "rx_min", "rx_max"]] = 100.0, 100.0, 0.1, 0.1
    net.switch.loc[pp.create_switch(net, 0, 3, "l", type="CB"), "pickup_ka"] = pickup_ka
    assert lost(net) == exactly(expected)


def test_an_overhead_line_is_cut_clear_and_rejoined_dead():
    net = feeder([3, 1], [HEAD], overhead=True)
    pm.create_damage(net, 1, repair_h=4)
    assert lost(net) == pytest.approx(3 * ((2 + 30 + 1) + (30 + 1)) + (2 + 30 + 260 + 30 + 1), abs=1.01)
    assert steps(net, "cut", "rejoin")[["element", "bus"]].to_numpy().tolist() == [[1, 1], [1, 1]]
    assert Referee(net, 12).problems == []


def test_a_cable_is_not_cut():
    net = feeder([3, 1], [HEAD])
    pm.create_damage(net, 1, repair_h=4)
    assert lost(net) == exactly(4 * (2 + 260 + 1))


@pytest.mark.parametrize(("factor", "wait"), [(1.0, 0), (1.5, 24)])
def test_cold_load_is_picked_up_in_stages(factor, wait):
    """The head carries 2.6 MW. The second load's 1.5 fit once the first has faded to 1.1, after 24 of its 30 min."""
    net = feeder([1, 1], [HEAD, (1, 1, "recloser")], cold_load_factor=factor)
    net.line.loc[0, "max_i_ka"] = 2.6 / 20 / np.sqrt(3)
    pm.create_damage(net, 0, repair_h=3)
    assert 201 + (201 + wait) - 0.01 <= lost(net) <= 1.02 * (201 + (201 + wait))
    assert net.res_order_warning.empty


# Crews and damage


def test_a_crew_rests_after_16_hours():
    net = feeder([1], [HEAD])
    pm.create_damage(net, 0, repair_h=20)
    assert lost(net) == exactly(10 + 20 * 60 + 8 * 60 + 10 + 1)


def test_nothing_is_done_about_a_damage_until_it_is_found():
    net = feeder([1], [HEAD], patrol_h=2)
    pm.create_damage(net, 0, repair_h=2)
    assert lost(net) == exactly(120 + 140 + 1)


def test_damage_that_others_mend_is_only_kept_dead():
    net = feeder([1], [HEAD])
    pm.create_damage(net, 0, repaired_h=3)
    assert lost(net) == exactly(180 + 1)
    assert net.res_order.action.tolist() == ["trip", "close"]


def test_later_damage_trips_when_it_fails():
    net = feeder([1], [HEAD])
    pm.create_damage(net, 0, repair_h=2, failed_h=5)
    assert lost(net) == exactly(140 + 1)
    assert net.res_order.time_h.min() == 5


def test_damage_that_nobody_repairs_is_isolated():
    net = feeder([1, 1, 1])
    pm.create_damage(net, 1)
    assert lost(net) == exactly((2 + 10 + 1) + 2 * 720)
    assert searched_order(net).time_to_recover_h is None


def test_no_damage_needs_no_step():
    net = feeder([1, 1])
    assert lost(net) == 0
    assert net.res_order.empty


def test_a_lost_grid_connection_comes_back_by_its_breaker():
    net = feeder([1, 1])
    pm.create_damage(net, ext_grid=0, repaired_h=3)
    assert lost(net) == exactly(2 * (180 + 1))


def test_a_transformer_is_earthed_and_repaired():
    net = feeder([1, 1], [HEAD])
    net.ext_grid["bus"] = pp.create_bus(net, 110)
    pm.create_damage(net, trafo=pp.create_transformer(net, 3, 0, "25 MVA 110/20 kV"), repair_h=5)
    assert lost(net) == exactly(2 * (10 + 300 + 10 + 1))
    assert Referee(net, 12).problems == []


def test_each_crew_keeps_to_its_trade():
    net = feeder([1, 1, 1], crews=2)
    net.crew["switches"], net.crew["repairs"] = [True, False], [False, True]
    pm.create_damage(net, 1, repair_h=2)
    assert lost(net) <= 13 + 2 * (2 + 10 + 140 + 10) + 0.01
    assert set(steps(net, "open", "close").crew) == {-1, 0}
    assert set(steps(net, "earth", "repair", "unearth").crew) == {1}


def test_lost_energy_follows_the_profile():
    net = feeder([1], [HEAD])
    pm.create_power_profiles(net, pd.DataFrame({0: [1.0, 3.0, 3.0]}), step_h=1)
    pm.create_damage(net, 0, repair_h=2)
    assert lost(net) == exactly(1 * 60 + 3 * (141 - 60))


def test_under_ideal_rules_only_the_drive_and_the_repair_take_time():
    net = feeder([1, 1, 1], rules="ideal")
    pm.create_damage(net, 1, repair_h=2)
    assert lost(net) == exactly(2 * (2 + 120))


@pytest.mark.parametrize(("is_closed", "drive"), [(False, 30), (True, 48)])
def test_a_crew_takes_the_quickest_open_road(is_closed, drive):
    net = feeder([1, 1], [HEAD])
    pm.attach_roads(net, pd.DataFrame({"from_node": [0, 0, 1], "to_node": [1, 2, 2], "length_km": [15, 24, 20]}))
    net.road_edge.loc[net.road_edge.length_km == 15, "closed"] = is_closed
    pm.create_damage(net, 1, repair_h=2)
    assert lost(net) == exactly(2 * (drive + 140 + 1))


@pytest.mark.parametrize(("controllable", "start"), [(False, 4 + 10), (True, 2)])
def test_pv_is_taken_off_before_work(controllable, start):
    net = feeder([1, 1], [HEAD])
    pp.create_sgen(net, 2, 0.1, controllable=controllable)
    pm.create_damage(net, 1, repair_h=2)
    assert lost(net) == exactly(2 * (start + 140 + 1))
    assert steps(net, "curtail", "earth", "unearth", "release").action.tolist() == [
        "curtail",
        "earth",
        "unearth",
        "release",
    ]


# Islands


def cut_off(loads_mw, switches=(), repaired_h=None):
    """Line 0 is lost, and a breaker parts it from bus 1. There is no cold load."""
    net = feeder(loads_mw, [HEAD, (0, 1, "CB"), *switches], cold_load_factor=1)
    pm.create_damage(net, 0, repaired_h)
    return net


def test_an_island_grows_in_steps_and_keeps_its_reserve():
    """1 MW takes 0.5 in a step and 0.9 in all: one load at a time, and two of the three."""
    net = cut_off([0.32, 0.32, 0.32], [(1, 1, "CB"), (2, 2, "CB")])
    pm.create_mer(net, 1, 1.0)
    assert lost(net) == pytest.approx(0.32 * (60 + 61 + 720), rel=0.02)
    assert net.res_order.customers_back[net.res_order.customers_back > 0].tolist() == [1, 1]


@pytest.mark.parametrize(("step_percent", "minutes"), [(np.nan, 720), (70, 60)])
def test_a_generator_takes_no_load_above_its_step(step_percent, minutes):
    net = cut_off([0.6])
    pm.create_mer(net, 1, 1.0, max_step_percent=step_percent)
    assert lost(net) == exactly(0.6 * minutes)


def test_a_small_generator_goes_to_one_transformer():
    net = cut_off([2, 2, 2])
    low = pp.create_bus(net, 0.4)
    pp.create_switch(net, low, pp.create_transformer(net, 3, low, "0.25 MVA 20/0.4 kV"), "t")
    pp.create_load(net, low, 0.1)
    pm.create_mer(net, 0, 0.25)
    assert lost(net) == exactly(6 * 720 + 0.1 * (6 + 60))
    assert steps(net, "connect").bus.tolist() == [low]
    assert steps(net, "shed").empty


def test_pv_that_would_drive_the_generator_in_reverse_is_taken_off():
    net = cut_off([0.2])
    pp.create_sgen(net, 1, 0.5)
    pm.create_mer(net, 1, 1.0)
    assert lost(net) == exactly(0.2 * 60)
    assert steps(net, "curtail").end_h.item() <= steps(net, "connect").end_h.item()


@pytest.mark.parametrize(("controllable", "expected"), [(False, 720), (True, 60 + 0.55 * 660)])
def test_only_a_controllable_load_is_served_in_part(controllable, expected):
    net = cut_off([1])
    net.load["controllable"] = controllable
    pm.create_mer(net, 1, 0.5)
    assert 0.9999 * expected <= lost(net) <= 1.02 * expected


def test_a_generator_is_refuelled_before_its_tank_is_empty():
    """At 40% it burns (0.08145 + 0.4 × 0.246) / (0.08145 + 0.246) of its fuel at full load. It runs for 9 h."""
    net = cut_off([0.4], repaired_h=10)
    pm.create_mer(net, 1, 1.0, fuel_mwh=2.0)
    tank_h = 2.0 / ((0.08145 + 0.4 * 0.246) / (0.08145 + 0.246))
    assert 0.4 * 60 - 0.01 <= lost(net) <= 0.4 * (60 + 2)  # with a break to hand the load back
    full_h = steps(net, "connect", "refuel", "disconnect").end_h
    assert len(full_h) == 2 + 2
    assert np.diff(full_h).max() <= tank_h


def test_a_battery_runs_out_recharges_and_returns():
    """It serves for 120, and is away for 2 + 30 + 60 + 2 + 30. So it serves from 30, 274 and 518 on."""
    net = cut_off([0.5])
    pm.create_mer(net, 1, 1.0, "storage", max_e_mwh=1.0, efficiency=1.0, connect_h=0.5)
    last_part_charge = 12  # 638 + 64 + 6 leave so long
    assert 0.5 * (720 - 3 * 120 - last_part_charge) <= lost(net) <= 1.02 * 0.5 * (720 - 3 * 120)


def test_a_local_unit_forms_an_island_from_afar():
    net = cut_off([0.4])
    pp.create_sgen(net, 1, 1.0, sn_mva=1.25, grid_forming=True)
    assert lost(net) == exactly(0.4 * (1 + 1))
    assert steps(net, "connect")[["element_type", "mode", "crew"]].to_numpy().tolist() == [["sgen", "form", -1]]


def test_no_mer_connects_under_water():
    net = cut_off([0.2, 0.2])
    pm.create_mer(net, 0, 1.0)
    assert lost(net) == exactly(0.4 * (2 + 60))
    pm.attach_flood(net, pd.Series({0: 0.0, 1: 1.0, 2: 0.0}))
    assert lost(net) == exactly(0.4 * (4 + 60))
    assert steps(net, "connect").bus.tolist() == [2]
