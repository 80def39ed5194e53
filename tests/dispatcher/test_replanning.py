"""Going on from the field's log, and stopping the search."""

import copy

import numpy as np
import pandas as pd
import pytest

import pp_mer as pm
from tests.dispatcher.referee import Referee, assert_sound, quick_order, searched_order
from tests.dispatcher.test_by_hand import HEAD, exactly, feeder
from tests.dispatcher.test_nets import damaged
from tests.nets import relabelled, same

KEYS = ["time_h", "end_h", "crew", "action", "element_type", "element"]


@pytest.fixture(scope="module")
def _ordered():
    net = damaged("town", 1, count=3)
    return net, searched_order(net)


@pytest.fixture
def town(_ordered):
    return copy.deepcopy(_ordered[0])


@pytest.fixture
def first(_ordered):
    return _ordered[1]


def begun(net, now_h):
    return net.res_order[net.res_order.time_h < now_h]


def as_set(steps):
    return set(steps[steps.action != "trip"][KEYS].round(5).itertuples(index=False))


def go_on(net, done, now_h):
    """Order the rest. The past is the log, and what the last order has under way."""
    planned = as_set(begun(net, now_h))
    summary = quick_order(net, done=done, now_h=now_h)
    assert summary.ac_ok, net.res_order_problem.text.tolist()
    assert as_set(done) <= as_set(begun(net, now_h - 1e-9)) <= planned
    return summary


@pytest.mark.parametrize(("by", "share"), [("time_h", 0.01), ("end_h", 0.08), ("time_h", 0.55), ("end_h", 0.9)])
def test_with_no_news_the_rest_is_no_worse(town, first, by, share):
    now_h = share * first.end_h
    summary = go_on(town, town.res_order[town.res_order[by] < now_h], now_h)
    assert_sound(town, summary, solves=False)
    assert summary.revision == 2
    assert summary.weighted_energy_not_served_mwh <= first.weighted_energy_not_served_mwh + 1e-6


def test_an_empty_log_at_the_start_is_no_worse(town, first):
    summary = go_on(town, town.res_order.iloc[:0], 0.0)
    assert summary.weighted_energy_not_served_mwh <= first.weighted_energy_not_served_mwh + 1e-6


def test_a_log_needs_no_trips(town, first):
    done = begun(town, 2.0)
    summary = go_on(town, done[done.action != "trip"], 2.0)
    assert_sound(town, summary, solves=False)
    assert summary.weighted_energy_not_served_mwh <= first.weighted_energy_not_served_mwh + 1e-6


def test_a_log_can_be_a_file(town, first, tmp_path):
    begun(town, 2.0).to_csv(tmp_path / "log.csv", index=False)
    summary = quick_order(town, done=tmp_path / "log.csv", now_h=2.0)
    assert summary.ac_ok
    assert summary.weighted_energy_not_served_mwh <= first.weighted_energy_not_served_mwh + 1e-6


@pytest.mark.parametrize("start", [None, "2026-10-10 06:00"])
def test_a_log_with_only_its_header_means_that_nothing_is_done(one_repair, start, tmp_path):
    nothing = one_repair.res_order.iloc[:0]
    nothing.to_csv(tmp_path / "log.csv", index=False)
    expected = quick_order(one_repair, done=nothing, now_h=1.0)
    summary = quick_order(one_repair, done=tmp_path / "log.csv", now_h=1.0, start=start)
    assert summary.done_steps == expected.done_steps
    assert summary.energy_not_served_mwh == pytest.approx(expected.energy_not_served_mwh)
    with pytest.raises(pm.InputError, match="a header but no rows"):
        pm.validate_plan(one_repair, tmp_path / "log.csv", start=start)


@pytest.mark.parametrize("line", [0, 30])
def test_new_damage_is_repaired_too(town, line):
    pm.create_damage(town, line, repair_h=2.0, failed_h=3.0)
    assert_sound(town, go_on(town, begun(town, 3.0), 3.0), solves=False)


def test_a_mer_that_has_failed_gets_no_further_work(town):
    done = begun(town, 2.0)
    mer = done.element[done.action == "connect"].iloc[0]
    town.mer.loc[mer, "in_service"] = False
    summary = go_on(town, done, 2.0)
    rest = town.res_order[town.res_order.time_h >= 2.0]
    assert set(rest.action[(rest.element_type == "mer") & (rest.element == mer)]) <= {"trip", "disconnect"}
    assert Referee(town, summary.horizon_h, solves=False).network.is_normal()


def test_the_others_do_the_work_of_a_crew_that_has_left(town):
    order = town.res_order
    now_h = order.end_h[(order.crew == 0) & (order.action != "drive")].min()
    town.crew.loc[0, "in_service"] = False
    assert_sound(town, go_on(town, begun(town, now_h - 1e-9), now_h), solves=False)
    assert 0 not in set(town.res_order.crew[town.res_order.time_h >= now_h - 1e-9])


@pytest.fixture
def one_repair():
    """The crew earths from 0 to 10 min, repairs until 130, and has the earths off at 140."""
    net = feeder([1], [HEAD])
    pm.create_damage(net, 0, repair_h=2)
    quick_order(net)
    return net


def test_a_longer_repair_delays_the_rest(one_repair):
    one_repair.damage["repair_h"] = 5.0
    summary = quick_order(one_repair, done=begun(one_repair, 1.0), now_h=1.0)
    assert summary.ac_ok
    assert 60 * summary.energy_not_served_mwh == exactly(10 + 300 + 10 + 1)


def test_a_step_done_late_delays_the_rest(one_repair):
    done = begun(one_repair, 0.1).copy()
    done.loc[done.action == "earth", ["time_h", "end_h"]] += 0.5
    summary = quick_order(one_repair, done=done)
    assert summary.ac_ok
    assert 60 * summary.energy_not_served_mwh == exactly(30 + 140 + 1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.drop(columns="action"), "action"),
        (lambda log: log.replace({"action": {"earth": "paint"}}), "paint"),
        (lambda log: log.assign(element=99), "99"),
        (lambda log: log.assign(crew=log.crew.replace(0, 7)), "7"),
        (lambda log: log.assign(end_h=log.time_h - 0.05), "end_h"),
        (lambda log: log.assign(time_h=log.time_h + 2, end_h=log.end_h + 2), "now_h"),
    ],
)
def test_a_bad_log_is_refused_and_leaves_the_net_as_it_was(one_repair, spoil, message):
    before = copy.deepcopy(one_repair)
    with pytest.raises(pm.InputError, match=message):
        quick_order(one_repair, done=spoil(begun(one_repair, 1.0)), now_h=1.0)
    assert same(one_repair, before)


def test_now_h_needs_a_log(one_repair):
    with pytest.raises(pm.InputError, match="done"):
        quick_order(one_repair, now_h=1.0)


@pytest.mark.parametrize("seed", range(2))
def test_a_further_mer_gives_no_worse_order(seed):
    net = damaged("town", seed)
    fleet = net.mer.copy()
    lost_mwh = []
    for count in (1, 2, 3):
        net["mer"] = fleet[:count].copy()
        lost_mwh.append(searched_order(net).weighted_energy_not_served_mwh)
    assert (np.diff(lost_mwh) <= 0.01 * lost_mwh[0]).all()


def test_the_same_input_and_effort_give_the_same_order(town):
    again = damaged("town", 1, count=3)
    searched_order(again)
    pd.testing.assert_frame_equal(again.res_order, town.res_order)


def test_relabelling_changes_little(town):
    other, _, _ = relabelled(damaged("town", 1, count=3), 0)
    expected_mwh = quick_order(town).weighted_energy_not_served_mwh
    assert quick_order(other).weighted_energy_not_served_mwh == pytest.approx(expected_mwh, rel=0.02)


def test_the_time_limit_returns_the_best_so_far(town, ticking_clock):
    quick_mwh = quick_order(town).weighted_energy_not_served_mwh
    summary = searched_order(town, effort=1000, time_limit_s=0.5)
    assert summary.status == "time limit"
    assert summary.weighted_energy_not_served_mwh <= quick_mwh + 1e-6
    assert_sound(town, summary, solves=False)


def test_ctrl_c_returns_the_best_so_far(town):
    shares = []

    def interrupt(stage, share):
        if "search" in stage.lower():
            shares.append(share)
            if len(shares) == 3:
                raise KeyboardInterrupt

    quick_mwh = quick_order(town).weighted_energy_not_served_mwh
    summary = searched_order(town, effort=2, progress=interrupt)
    assert summary.status == "interrupted"
    assert summary.weighted_energy_not_served_mwh <= quick_mwh + 1e-6
    assert_sound(town, summary, solves=False)
