"""Orders on real nets and on random ones, held to a replay in plain pandapower."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from tests.conftest import PUBLIC, fresh, needs_public
from tests.dispatcher.referee import Referee, assert_sound, quick_order, searched_order
from tests.nets import random_net

MER_MW = {"mv_oberrhein": 1.0, "1-MV-rural--0-sw": 1.0, "town": 0.5, "123Bus/IEEE123Master.dss": 0.5}


@cache
def _read(name):
    if name.endswith(".dss"):
        return pm.net_from_opendss(PUBLIC / "opendss" / name)
    if name.startswith("1-"):
        net = pytest.importorskip("simbench").get_simbench_net(name)
        del net["profiles"]
        return net
    net = fresh(name)
    for table in ("damage", "mer"):  # the town comes with its own
        net.pop(table, None)
    return net


def damage(net, seed, count):
    rng, lines = np.random.default_rng(seed), net.line.index[net.line.in_service]
    pm.create_damages(net, rng.choice(lines, count, replace=False), repair_h=rng.uniform(2, 8, count).round(1))
    return net


def damaged(name, seed, count=6):
    """Three crews, two generators and a battery wait at the substation."""
    net, p_mw = copy.deepcopy(_read(name)), MER_MW[name]
    depots = [net.ext_grid.bus.iloc[0] if name.endswith(".dss") else net.trafo.lv_bus.iloc[0]] * 3
    kinds, fuel_mwh = ["generator", "generator", "storage"], [8 * p_mw, np.nan, np.nan]
    pm.create_crews(net, depots)
    pm.create_mers(net, depots, [2 * p_mw, p_mw, p_mw], kinds, fuel_mwh=fuel_mwh)
    return damage(net, seed, count)


def cases(names, seeds, quick):
    for name in names:
        for seed in seeds:
            marks = [pytest.mark.slow] * ((name, seed) not in quick) + [needs_public] * name.endswith(".dss")
            yield pytest.param(name, seed, marks=marks)


@pytest.mark.parametrize(("name", "seed"), list(cases(MER_MW, range(20), quick=[("town", 0), ("mv_oberrhein", 0)])))
def test_an_order_keeps_its_promise_in_both_replays(name, seed):
    net = damaged(name, seed)
    summary = searched_order(net) if seed % 2 else quick_order(net)
    assert_sound(net, summary)
    check = pm.validate_plan(net, net.res_order)
    assert check.ok
    assert check.energy_not_served_mwh == pytest.approx(summary.promised_energy_not_served_mwh, rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda order: order[~order.action.isin(["earth", "unearth"])], "repairs with no earths"),
        (lambda order: order[~order.action.isin(["cut", "rejoin"])], "can feed the work"),
        (lambda order: order.assign(crew=order.crew.clip(upper=0)), "still busy"),
        (lambda order: order.assign(end_h=order.end_h.mask(order.action == "drive", order.time_h)), "cannot be there"),
    ],
)
def test_the_plain_replay_finds_a_spoiled_order(spoil, problem):
    net = damaged("town", 1, count=3)
    summary = quick_order(net)
    net.res_order = spoil(net.res_order)
    assert any(problem in text for text in Referee(net, summary.horizon_h, solves=False).problems)


def closed_ring():
    net = pn.simple_mv_open_ring_net()
    net.switch["closed"] = True
    return net


def stranger(name, seed):
    """The net as it comes. With an odd seed it has crews and MERs, and a transformer is damaged too."""
    made = {"closed ring": closed_ring, "cigre with DER": lambda: pn.create_cigre_network_mv("all")}
    net = damage(made[name]() if name in made else copy.deepcopy(_read(name)), seed, 3)
    if seed % 2:
        depots, p_mw = [net.ext_grid.bus.iloc[0]] * 2, net.load.p_mw.sum() / 5
        pm.create_crews(net, depots)
        pm.create_mers(net, depots, [p_mw, p_mw / 2], ["generator", "storage"])
        pm.create_damages(net, trafos=net.trafo.index[-1:], repair_h=8.0)
    return net


STRANGERS = (
    "cigre with DER",  # with ties that are open at both ends
    "create_cigre_network_lv",
    "example_simple",  # with a gen
    "example_multivoltage",  # with a three-winding transformer, and switches between buses
    "create_kerber_landnetz_freileitung_1",
    "simple_mv_open_ring_net",
    "closed ring",
    "case33bw",  # with no switch, and ties that are out of service
    "13Bus/IEEE13Nodeckt.dss",
)
LARGER = (
    "1-MV-comm--0-no_sw",
    "1-LV-rural1--2-sw",
    "1-MV-semiurb--2-sw",
    "34Bus/ieee34Mod1.dss",
    "iowa240/iowa240.dss",
)


@pytest.mark.parametrize(
    ("name", "seed"), list(cases(STRANGERS + LARGER, (1, 2), quick=[(name, 1) for name in STRANGERS]))
)
def test_a_net_with_none_of_the_new_columns_gets_a_sound_order(name, seed):
    net = stranger(name, seed)
    summary = quick_order(net)
    assert_sound(net, summary, solves=False)
    assert any("Assumed" in note for note in summary.notes)


def random_incident(seed):
    """A small tree with ties, PV, some switches and cables, and one to three damages, of which one may come later."""
    rng, net = np.random.default_rng(seed), random_net(seed)
    net.sgen["grid_forming"] = False
    net.line["type"] = rng.choice(["ol", "cs"], len(net.line))
    net.line["max_i_ka"] = rng.choice([0.09, 1.0])
    for line in net.line.index[:7]:
        for bus in net.line.loc[line, ["from_bus", "to_bus"]][rng.random(2) < 0.4]:
            pp.create_switch(net, bus, line, "l", type=rng.choice(["LBS", "LBS", "fuse", "recloser"]))
    damage(net, seed, rng.integers(1, 4))
    net.damage.loc[0, "failed_h"] = rng.choice([0.0, 0.0, 1.3])
    pm.create_crews(net, rng.choice(net.bus.index, rng.integers(1, 4)))
    for kind in rng.choice(["generator", "storage"], rng.integers(3)):
        pm.create_mer(net, rng.choice(net.bus.index), rng.choice([0.5, 2.0]), kind)
    return net


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_a_random_net_gets_a_sound_order(seed):
    net = random_incident(seed)
    assert_sound(net, searched_order(net, 0.01), solves=False)


@pytest.mark.slow
@needs_public
def test_an_order_holds_by_phase_beside_a_generator_that_holds_its_voltage():
    """OpenDSS finds no solution with this feeder's steam generator regulating while two of its parts are dark."""
    net = pm.net_from_opendss(PUBLIC / "opendss" / "ieee9500" / "Master-unbal-initial-config.dss")
    pm.create_damages(net, ["ln6413567-2", "ln5744335-1", "ln5679770-3", "ln6660515-2"], repair_h=4.0)
    summary = quick_order(net)
    assert summary.phases_ok and summary.ends_normal
