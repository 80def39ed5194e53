"""Storms under field rules: worked out by hand, set against RBTS Bus 2, and judged by the replay."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import scipy.stats

import pp_mer as pm
from benchmarks.storms import in_pieces
from pp_mer.case.sources import read_mers
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import resolve
from pp_mer.hazard.thinning import thin
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.storms import draw_storms
from pp_mer.recovery.variant import Variant
from pp_mer.tables.checks import table
from tests.conftest import fresh
from tests.nets import add_line, chain, same
from tests.recovery.rbts import rbts_bus_2
from tests.recovery.test_by_hand import storm
from tests.recovery.test_storms import equipped

EARTHS_H = 20 / 60  # on and off
REMOTE_H = 1 / 60


def star(loads_mw, crews=1, **options):
    """Line i leads from the grid to bus i + 1, behind its own breaker. The crews need no time to drive."""
    net = chain(loads_mw)
    net.line["from_bus"] = 0
    for _ in range(crews):
        pm.create_crew(net, 0, travels=False)
    pm.set_options(net, **options)
    return net


def test_rbts_bus_2_has_its_known_indices():
    net, failures, per_year, repair_h = rbts_bus_2()
    summary = pm.run_recovery(net, failures, repair_h)
    assert per_year * summary.saifi == pytest.approx(0.248265, rel=0.005)
    assert per_year * summary.saidi_minutes / 60 == pytest.approx(0.765629, rel=0.005)
    assert per_year * summary.energy_not_served_mwh == pytest.approx(8.955629, rel=0.005)


def test_a_crew_patrols_earths_repairs_and_rests():
    net = star([1.0, 2.0])
    net.line["length_km"] = [15.0, 40.0]
    net.load["customers"] = [100, 300]
    summary = pm.run_recovery(net, storm(0), 20.0)
    back_h = 15 / 10 + EARTHS_H + 20 + 8 + REMOTE_H  # only line 0 is dark, and one night falls into the work
    assert (summary.energy_not_served_mwh, summary.time_to_recover_h) == pytest.approx((back_h, back_h))
    assert (summary.customers_interrupted, summary.saifi) == (100, 0.25)
    assert (summary.customer_minutes, summary.saidi_minutes) == pytest.approx((6000 * back_h, 15 * back_h))
    assert summary.rules == "field" and summary.ac_ok and summary.ac_storms == [0]


@pytest.mark.parametrize(
    ("available_h", "km", "found_h"),
    [([0.0, 0.0], 30.0, 1.5), ([0.0, 2.0], 30.0, 2.5), ([0.0], 200.0, 28.0), ([3.0], 10.0, 4.0)],
)
def test_crews_share_the_patrol_within_their_shifts(available_h, km, found_h):
    net = chain([1.0, 1.0, 1.0])
    net.line["length_km"] = km / 3
    for hours in available_h:
        pm.create_crew(net, 0, available_h=hours, travels=False)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.01
    assert pm.storm_net(net, storm(1, 2), 0, 1.0).mer_option.patrol_h[0] == pytest.approx(found_h)


def test_only_what_protection_darkens_is_patrolled():
    net = chain([1.0, 1.0, 1.0])
    net.line["length_km"] = [50.0, 7.0, 3.0]
    pp.create_switch(net, 1, 1, "l", type="fuse")
    assert pm.storm_net(net, storm(2), 0, 1.0, crews=1).mer_option.patrol_h[0] == pytest.approx(1.0)


def test_others_mend_the_grid_while_the_crew_repairs():
    net = star([1.0], patrol_h=0.0)
    summary = pm.run_recovery(net, pm.Scenarios(line=[[True]], ext_grid=[[True]]), {"line": 3.0, "ext_grid": 5.0})
    assert summary.energy_not_served_mwh == pytest.approx(5.0, abs=2.1 * REMOTE_H)
    assert net.res_recovery_event.crew.tolist() == [0, -1]


def test_several_crews_work_on_the_breaks_of_one_line():
    net = star([1.0], crews=30, patrol_h=0.0)
    net.line["length_km"] = 20.0
    pm.create_fragility(net)
    scenarios = pm.sample_outages(net, 30.0, 20)
    breaks = scenarios.line_breaks[0]
    several = int(breaks[breaks.between(3, 30)].index[0])
    pm.run_recovery(net, scenarios, 2.0)
    assert net.res_recovery_storm.energy_not_served_mwh[several] == pytest.approx(2.0 + EARTHS_H + REMOTE_H)

    stormy = pm.storm_net(net, scenarios, several, 2.0)
    order = stormy.res_order
    assert stormy.damage.repair_h.tolist() == [2.0 * breaks[several]] and pm.validate_plan(stormy, order).ok
    one_idle = order[order.crew != order.crew[order.action == "repair"].iloc[0]]
    assert not pm.validate_plan(stormy, one_idle).ok and "too quick" in stormy.res_plan_problem.cause.tolist()
    left_on = order.drop(order.index[order.action == "unearth"][0])
    assert not pm.validate_plan(stormy, left_on).ok and "closed onto an earth" in stormy.res_plan_problem.cause.tolist()


def test_splitting_the_lines_in_ten_changes_customer_hours_little():
    # With the spread between storms, one or two of them would decide the mean.
    whole_h, pieces_h = np.transpose(in_pieces(pn.mv_oberrhein(), 40.0, 60, [1, 3, 10], storm_sigma=0.0))
    assert pieces_h == pytest.approx(whole_h, rel=0.1)


def with_generator(**options):
    """A load behind a cable with a switch at its far end, and a generator that stands there."""
    net = star([0.2], patrol_h=0.0, **options)
    pp.create_switch(net, 1, 0, "l")
    net.switch["remote"] = True
    pm.create_mer(net, 1, 1.0, connect_h=0.5, fuel_mwh=2.0)
    return net


def test_a_generator_burns_fuel_at_no_load_too_and_is_refuelled():
    net = with_generator(start_failure_percent=0, shift_h=100)
    pm.run_recovery(net, storm(0), 60.0)
    mer = net.res_recovery_mer.iloc[0]
    litres_per_h = 0.08145 * 1000 + 0.246 * 200
    assert mer.running_h == pytest.approx(60.0, abs=0.5) and mer.empty_probability == 1
    assert mer.fuel_l == pytest.approx(litres_per_h * mer.running_h)
    by_day_l = litres_per_h * np.array([23.5, 24.0, mer.running_h - 47.5])
    assert net.res_recovery_fuel.bad_case_l.tolist() == pytest.approx(by_day_l, rel=0.002)


def test_generators_fail_to_start_at_their_rate_and_each_by_itself():
    net = with_generator(start_failure_percent=30)
    pm.run_recovery(net, pm.Scenarios(line=np.ones((400, 1), bool)), 8.0)
    failures = round(400 * (1 - net.res_recovery_mer.used_probability[0]))
    assert scipy.stats.binomtest(failures, 400, 0.3).pvalue > 0.001
    failed = net.res_recovery_storm.eval("customer_hours == customer_hours_without_mers")
    pm.create_mer(net, 1, 1.0, connect_h=0.5)
    pm.run_recovery(net, pm.Scenarios(line=np.ones((400, 1), bool)), 8.0)
    both_failed = net.res_recovery_storm.eval("customer_hours == customer_hours_without_mers")
    assert failed[both_failed].all() and scipy.stats.binomtest(both_failed.sum(), 400, 0.09).pvalue > 0.001


def flooded_town():
    net = fresh("town")
    depth_m = np.zeros(len(net.bus))
    depth_m[np.random.default_rng(0).choice(len(net.bus), len(net.bus) // 6, replace=False)] = 0.8
    pm.attach_flood(net, pd.Series(depth_m, net.bus.index))
    return net


def with_daily_profile():
    net = equipped(3, "field")
    shape = pd.DataFrame({"time_h": [0.0, 6.0, 12.0, 18.0], "share": [0.5, 0.8, 1.0, 0.7]})
    rows = shape.merge(net.load.p_mw.rename_axis("element").reset_index(), how="cross")
    net["power_profile"] = rows.assign(element_type="load", p_mw=rows.p_mw * rows.pop("share"))
    return net


@pytest.mark.parametrize(
    ("make", "wind"), [(lambda: equipped(4, "field"), 42.0), (with_daily_profile, 42.0), (flooded_town, 26.0)]
)
def test_a_storms_order_passes_the_replay_and_loses_what_was_counted(make, wind):
    net = make()
    scenarios = pm.sample_outages(net, wind, 6)
    pm.run_recovery(net, scenarios, crews=3, flood_h=10.0)
    before = copy.deepcopy(net)
    storms = net.res_recovery_storm
    assert (storms.weighted_energy_not_served_mwh <= storms.weighted_energy_not_served_without_mers_mwh).all()
    for number in storms.repairs.nlargest(2).index:
        stormy = pm.storm_net(net, scenarios, number, crews=3, flood_h=10.0)
        judged = pm.validate_plan(stormy, stormy.res_order)
        assert judged.ok, stormy.res_plan_problem.text.tolist()
        assert judged.energy_not_served_mwh == pytest.approx(storms.energy_not_served_mwh[number], rel=1e-6)
        assert judged.customer_hours == pytest.approx(storms.customer_hours[number], rel=1e-6)
    assert same(net, before)


def ring():
    net = chain([0.3, 0.4, 0.5, 0.2], switches=True)
    pp.create_switches(net, np.arange(1, 5), np.arange(4), "l")
    net.line.loc[3, "from_bus"] = net.switch.loc[3, "bus"] = 0
    add_line(net, 3, 4, tie=True)
    net.line["length_km"] = 5.0
    pm.create_fragility(net)
    pm.create_crew(net, 0)
    return net


def tallies(net, scenarios, *changes, **options):
    feeder = read_feeder(net)
    outages = resolve(net, feeder, scenarios)
    case, _ = prepare(net, feeder, outages.breaks, read_mers(feeder, table(net, "mer")))
    storms, _ = draw_storms(net, feeder, outages, None, 0)
    variants = [Variant(tuple(case.crews), **change) for change in changes]
    return play_storms(case, storms, outages.probability, variants, **options)


def test_a_variants_measures_play_as_they_do_on_a_net_that_has_them():
    scenarios = pm.sample_outages(ring(), 25.0, 40)

    def built(generators, remote):
        net = ring()
        pp.create_sgens(net, generators, 0.0, max_p_mw=2.0, grid_forming=True)
        net.switch["remote"] = [True if k in remote else None for k in net.switch.index]
        return net

    choices = [([], ()), ([], (1, 4, 8)), ([2], ()), ([2, 3], (2,))]
    changes = [{"absent_units": tuple(range(len(buses), 2)), "remote_switches": remote} for buses, remote in choices]
    found = [each.figure("customer_hours") for each in tallies(built([2, 3], ()), scenarios, *changes)]
    for choice, customer_hours in zip(choices, found):
        pm.run_recovery(net := built(*choice), scenarios)
        assert customer_hours == pytest.approx(net.res_recovery_storm.customer_hours.to_numpy())
    assert len({round(each.sum(), 6) for each in found}) == len(choices)


def test_thinned_storms_play_as_those_of_a_stronger_line_and_costs_go_by_load():
    net = ring()
    scenarios = pm.sample_outages(net, 25.0, 40)
    feeder = read_feeder(net)
    thinned, _ = draw_storms(net, feeder, thin(feeder, resolve(net, feeder, scenarios), {1: 0.0}), None, 0)
    price = np.array([0.0, 10.0, 0.0, 0.0])
    plain, stronger = tallies(net, scenarios, {}, {"storms": thinned}, cost=lambda mwh, _: (mwh * price).sum(axis=1))
    assert plain.figure("cost").mean() == pytest.approx(10 * 0.4 * plain.dark.mean[1])
    net.fragility.loc[net.fragility.element == 1, "factor"] = 0.0
    pm.run_recovery(net, pm.sample_outages(net, 25.0, 40))
    assert stronger.figure("customer_hours") == pytest.approx(net.res_recovery_storm.customer_hours.to_numpy())
    assert stronger.figure("customer_hours").mean() < plain.figure("customer_hours").mean()


def test_crews_that_only_switch_are_refused():
    net = star([1.0])
    net.crew["repairs"] = False
    with pytest.raises(pm.InputError, match="No crew of net.crew repairs"):
        pm.run_recovery(net, storm(0))
