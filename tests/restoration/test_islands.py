"""What an island's units can take, its earth reference, and the fault levels of islands and back-feeds."""

import copy

import numpy as np
import pandapower as pp
import pandapower.shortcircuit
import pandas as pd
import pytest

import pp_mer as pm
from tests.nets import add_line, chain

COLUMNS = ["time_h", "action", "element_type", "element", "bus", "p_mw", "mode", "earthing"]
TRIP = (0, "trip", "line", 0, 0)
OPEN = (0, "open", "switch", 0)
CONNECT = (0, "connect", "mer", 0, 1)


def check(net, rows, crew=-1):
    """Return the step and the cause of the problems, and of the warnings."""
    steps = pd.DataFrame([dict(zip(COLUMNS, row)) for row in rows], columns=COLUMNS)
    pm.validate_plan(net, steps.assign(crew=crew), periods=4)
    return tuple(list(zip(frame.step, frame.cause)) for frame in (net.res_plan_problem, net.res_plan_warning))


@pytest.fixture(scope="module")
def feeder():
    """0.2 and 0.25 MW behind line 0, which is down, and has a remote switch at bus 1. A 1 MW generator stands there."""
    net = chain([0.2, 0.25], ohm=2.0)
    net.load["controllable"] = True
    pp.create_switch(net, 1, 0, "l")
    net.switch["remote"] = True
    pm.create_damage(net, 0)
    pm.create_mer(net, 1, 1.0, connect_h=0.0)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def test_a_load_step_is_gross_and_counts_the_cold_load(net):
    assert check(net, [TRIP, OPEN, CONNECT]) == ([], [])
    late = (1, *CONNECT[1:])  # 1.25 times 450 kW
    assert check(net, [TRIP, OPEN, late]) == ([], [(2, "load step")])
    in_two_steps = [TRIP, OPEN, (0, "shed", "bus", 2), late, (1, "pick up", "bus", 2)]
    assert check(net, in_two_steps) == ([], [])

    net.load["p_mw"] = 0.3, 0.25
    pp.create_sgen(net, 2, 0.2)
    assert check(net, [TRIP, OPEN, CONNECT]) == ([(2, "load step")], [])
    assert check(net, [TRIP, OPEN, CONNECT], crew=None) == ([], [(2, "load step")])
    net.mer["max_step_percent"] = 50.0
    assert check(net, [TRIP, OPEN, CONNECT], crew=None) == ([(2, "load step")], [])
    net.mer["max_step_percent"] = 60.0
    assert check(net, [TRIP, OPEN, CONNECT]) == ([], [])


def test_a_tenth_stays_in_reserve(net):
    net.mer[["max_p_mw", "max_step_percent"]] = 0.49, 100.0
    assert check(net, [TRIP, OPEN, CONNECT]) == ([(2, "reserve")], [])
    assert check(net, [TRIP, OPEN, CONNECT], crew=None) == ([], [(2, "reserve")])
    net.mer["max_p_mw"] = 0.51
    assert check(net, [TRIP, OPEN, CONNECT]) == ([], [])


def test_pv_that_nobody_controls_drives_no_unit_into_reverse(net):
    pp.create_sgen(net, 2, 0.5, controllable=False)
    assert check(net, [TRIP, OPEN, CONNECT])[0] == [(2, "source P minimum")]
    net.mer[["type", "soc_percent"]] = "storage", 50.0
    assert check(net, [TRIP, OPEN, CONNECT])[0] == [(2, "reverse power")]
    net.sgen["controllable"] = True
    assert check(net, [TRIP, OPEN, CONNECT])[0] == []


def with_substation(vector_group):
    """The grid is lost above a transformer, which has a breaker on its 20 kV side."""
    net = chain([0.2])
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    net.trafo["vector_group"] = vector_group
    pp.create_switch(net, 0, 0, "t", type="CB")
    pm.create_damage(net, ext_grid=0)
    pm.create_mer(net, 1, 1.0, connect_h=0.0)
    return net


def test_an_island_energises_no_transformer_toward_the_grid():
    net = with_substation("YNd5")
    lost = (0, "trip", "ext_grid", 0)
    assert check(net, [lost, CONNECT])[0] == [(1, "transformer back-fed")]
    assert check(net, [lost, OPEN, CONNECT]) == ([], [])


def test_an_island_has_one_earth_reference(net):
    second = (0, "connect", "mer", 1, 2, 0.0, "follow")
    pm.create_mer(net, 2, 1.0, connect_h=0.0, name="Second")
    assert check(net, [TRIP, OPEN, CONNECT, second]) == ([], [])
    assert net.res_plan_island.earthing.tolist() == ["MER 0"]
    assert check(net, [TRIP, OPEN, CONNECT, (*second, True)]) == ([], [])
    assert net.res_plan_island.earthing.tolist() == ["Second [1]"]
    earthed = (*CONNECT, None, None, True)
    assert check(net, [TRIP, OPEN, earthed, (*second, True)], crew=None)[0] == [(3, "two earth references")]
    assert check(net, [TRIP, OPEN, (*CONNECT, None, None, False)])[0] == [(2, "no earth reference")]
    net.mer["earthing"] = False
    assert check(net, [TRIP, OPEN, CONNECT])[0] == [(2, "no earth reference")]

    # An earthing transformer in the island gives the reference in place of the unit.
    pp.create_transformer(net, 2, pp.create_bus(net, 0.4), "0.25 MVA 20/0.4 kV")
    net.trafo["vector_group"] = "ZNyn5"
    assert check(net, [TRIP, OPEN, CONNECT]) == ([], [])
    assert net.res_plan_island.earthing.tolist() == ["trafo 0"]
    net.mer["earthing"] = True
    assert check(net, [TRIP, OPEN, earthed])[0] == [(2, "two earth references")]


def test_the_forming_role_is_handed_over_with_no_break(net):
    pm.create_mer(net, 2, 1.0, connect_h=0.0)
    relief = [(1, "connect", "mer", 1, 2, 0.0, "follow"), (2, "set", "mer", 1, None, None, "form")]
    assert check(net, [TRIP, OPEN, CONNECT, *relief, (2, "disconnect", "mer", 0)]) == ([], [])
    assert net.res_plan_step.text[4].startswith("Hand the island over from MER 0 to MER 1")
    assert (net.res_plan_step.served_mw[2:] == 0.45).all()
    assert net.res_plan_island.element.tolist() == [0, 1]
    assert check(net, [TRIP, OPEN, CONNECT, (1, "connect", "mer", 1, 2, None, "form")])[0] == [
        (3, "two sources joined")
    ]


def test_the_fault_level_of_an_island_by_hand(net):
    check(net, [TRIP, OPEN, CONNECT])
    source_ohm = 0.21 * 20**2 / 1.25 * (0.1 + 1j) / np.hypot(0.1, 1)
    least_ka = 20 / 2 / abs(source_ohm + 2.0 * (1 + 0.004 * 60) + 2.0j)
    load_ka = 0.45 / 20 / 3**0.5
    (island,) = net.res_plan_island.itertuples()
    assert (island.kind, island.step, island.start_h, island.end_h, island.fault_bus) == ("island", 2, 0, 4, 2)
    assert (island.least_fault_ka, island.load_ka) == pytest.approx((least_ka, load_ka), rel=1e-6)
    assert (island.min_pickup_ka, island.max_pickup_ka) == pytest.approx((1.2 * load_ka, least_ka / 1.5), rel=1e-6)
    assert "set the breaker of MER 0 between 16 A and 96 A" in island.text


def test_overcurrent_protection_cannot_work_on_a_loaded_inverter(net):
    net.mer[["type", "max_p_mw", "max_e_mwh"]] = "storage", 0.52, 10.0
    assert check(net, [TRIP, OPEN, CONNECT]) == ([], [(2, "no overcurrent protection")])
    assert net.res_plan_island.least_fault_ka[0] == pytest.approx(1.2 * 0.65 / 20 / 3**0.5, rel=0.01)


def test_a_back_feed_against_pandapower_and_against_a_stated_pickup(net):
    far = pp.create_bus(net, 20.0)
    add_line(net, 0, far, ohm=3.0)
    pp.create_switch(net, 0, 2, "l", type="CB", name="Head")
    add_line(net, far, 2, ohm=4.0, tie=True)
    add_line(net, 2, pp.create_bus(net, 20.0), ohm=1.0)  # a spur, nearer than bus 1
    net.switch["remote"] = True
    net.ext_grid[["s_sc_min_mva", "rx_min"]] = 300.0, 0.2
    net.line["endtemp_degree"] = 160.0
    plain = copy.deepcopy(net)
    plain.line.loc[0, "in_service"] = False
    plain.switch["closed"] = True
    pandapower.shortcircuit.calc_sc(plain, fault="2ph", case="min")
    least_ka = plain.res_bus_sc.ikss_ka.min()

    rows = [TRIP, OPEN, (0, "close", "switch", 2)]
    assert check(net, rows) == ([], [])
    (row,) = net.res_plan_island.itertuples()
    assert (row.kind, row.element, row.fault_bus, row.buses) == ("back-feed", 3, 1, 4)
    assert row.least_fault_ka == pytest.approx(least_ka) and "Head" in row.breaker
    net.switch["pickup_ka"] = np.nan, least_ka / 1.51, np.nan
    assert check(net, rows)[0] == []
    net.switch.loc[1, "pickup_ka"] = least_ka / 1.49
    assert check(net, rows)[0] == [(2, "fault level")]
    net.switch.loc[1, "pickup_ka"] = 100.0  # what normal supply misses too is not held against the order
    assert check(net, rows[:2])[0] == []
    net.switch.loc[2, "type"] = "recloser"  # the zone of the head breaker ends there
    assert check(net, rows)[0] == []


def test_a_relay_within_an_island_sees_no_fault(net):
    pp.create_switch(net, 1, 1, "l", type="recloser")
    net.switch["pickup_ka"] = np.nan, 0.2
    assert check(net, [TRIP, OPEN, CONNECT])[0] == [(2, "fault level")]


def test_how_long_the_crews_need_for_an_order_that_names_none():
    net = chain([0.1, 0.1, 0.1])
    pp.create_switch(net, 0, 0, "l")
    pm.create_damage(net, 1, repair_h=2.0)
    rows = [(0, "isolate", "line", 1), (0, "shed", "bus", 3), (0, "repair", "line", 1), (2, "return", "line", 1)]
    steps = pd.DataFrame(rows, columns=COLUMNS[:4])
    summary = pm.validate_plan(net, steps)
    # Each line takes 2 minutes. Cut, cut and earth; one load; the repair; and the same three again.
    minutes = (2 + 30 + 2 + 30 + 10) + (2 + 10) + (2 + 120) + (2 + 30 + 2 + 30 + 10)
    assert (summary.manual_operations, 60 * summary.crews_need_h) == pytest.approx((7, minutes))
    pm.create_crews(net, [1, 2])
    assert 120 < 60 * pm.validate_plan(net, steps).crews_need_h <= minutes - 2 * 30
    pm.set_options(net, rules="ideal")
    assert pm.validate_plan(net, steps).crews_need_h is None
