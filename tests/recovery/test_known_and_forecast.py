"""A known storm beside its records, what a forecast asks for, and a climate."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from tests.nets import chain, same
from tests.recovery.test_by_hand import storm
from tests.recovery.test_field import EARTHS_H, REMOTE_H, ring, star, with_generator

AROUND_H = EARTHS_H + REMOTE_H


def test_a_known_storm_keeps_its_own_times_and_equals_the_quick_order():
    net = star([1.0, 2.0, 4.0])
    pm.create_damage(net, 0, repair_h=3.0)
    pm.create_damage(net, 1, repaired_h=6.0)
    pm.create_damage(net, 2, repair_h=1.0, failed_h=8.0)
    summary = pm.run_recovery(net, damage=True)
    by_hand_mwh = 1 * (3 + AROUND_H) + 2 * (6 + REMOTE_H) + 4 * (1 + AROUND_H)
    assert summary.storms == 1 and summary.ac_ok and summary.energy_not_served_mwh == pytest.approx(by_hand_mwh)
    assert pm.run_switching_order(net, time_limit_s=0).energy_not_served_mwh == pytest.approx(by_hand_mwh)


@pytest.mark.parametrize(("rules", "around_h"), [("field", AROUND_H), ("ideal", 0.0)])
def test_the_times_that_a_known_storm_lacks_are_drawn(rules, around_h):
    net = star([1.0, 1.0], crews=2, rules=rules)
    pm.create_damages(net, [0, 1], repair_h=[3.0, np.nan])
    summary = pm.run_recovery(net, repair_h=(5.0, 1.0), damage=True)
    assert summary.storms == 200 and net.res_recovery_bus.dark_h[0] == pytest.approx(3 + around_h, abs=0.01)
    assert net.res_recovery_bus.dark_h[1] == pytest.approx(5 + around_h, abs=0.25)
    row = net.res_recovery.set_index("figure").loc["customer_hours"]
    by_storm = net.res_recovery_storm.customer_hours
    expected = np.quantile(by_storm, [0.05, 0.5, 0.95], method="inverted_cdf")
    assert [row.with_mers_low, row.with_mers_median, row.with_mers_high] == pytest.approx(expected)


def test_the_command_sets_a_known_storm_beside_the_customers_out(tmp_path):
    net = star([1.0, 1.0])
    net.load["customers"] = [300, 100]
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "damage.csv").write_text("line,repair_h\n0,2\n1,3\n")
    readings = {"06:00": 400, "08:00": 400, "10:00": 300, "12:00": 100, "14:00": 0}
    lines = [f"2026-10-10 {time},{out}" for time, out in readings.items()]
    (tmp_path / "out.csv").write_text("\n".join(["Time,Customers out", *lines]))
    files = ["--damage", tmp_path / "damage.csv", "--observed", tmp_path / "out.csv", "--out", tmp_path / "out"]
    arguments = ["recover", str(tmp_path / "net.json"), *map(str, files)]
    ran = CliRunner().invoke(app, [*arguments, "--start", "2026-10-10 06:00", "--storm", "0"])
    assert ran.exit_code == 0, ran.stderr
    curves = pd.read_csv(tmp_path / "out" / "recovery_observed.csv")
    assert curves.time_h.tolist() == [0, 2, 4, 6, 8] and curves.played.tolist() == [400, 400, 100, 0, 0]
    assert "1,400 customer-hours, against 2,000: 30 % fewer" in " ".join(ran.stdout.split())
    assert (tmp_path / "out" / "observed_curve.png").exists()
    stormy = pp.from_json(str(tmp_path / "out" / "storm_net.json"))
    assert pm.validate_plan(stormy, tmp_path / "out" / "storm_order.csv").ok
    for wrong, words in ((["--wind", "30"], "Leave out --wind"), (["--crews", "0"], "whole number"), ([], "start")):
        refused = CliRunner().invoke(app, [*arguments, *wrong])
        assert refused.exit_code == 2 and words in " ".join(refused.stderr.split())


@pytest.mark.parametrize("rules", ["field", "ideal"])
@pytest.mark.parametrize(
    ("within_h", "median", "bad_case"), [(14.0, 2, 4), (10.0, 2, 6), (5.0, 4, 11), (3.0, None, None)]
)
def test_the_crews_that_bring_90_percent_back_in_time(rules, within_h, median, bad_case):
    """A storm of n equal repairs of 4 h, with c crews, takes n / c rounds. Of 12 customers, one may still be out."""
    net = star([0.1] * 12, rules=rules, patrol_h=0.0)
    damages = np.array([2, 4, 4, 4, 12])
    scenarios = pm.Scenarios(line=np.arange(12) < damages[:, None])
    summary = pm.run_recovery(net, scenarios, 4.0, restore_within_h=within_h)
    assert (summary.crews_in_median, summary.crews_in_bad_case) == (median, bad_case)
    if median is not None:
        tried = net.res_recovery_crew.set_index("crews").customer_hours[median]
        assert pm.run_recovery(net, scenarios, 4.0, crews=median).customer_hours == pytest.approx(tried)


def test_diesel_is_ordered_for_the_median_storm_and_a_bad_one():
    net = with_generator(start_failure_percent=0, shift_h=1000)
    pm.run_recovery(net, pm.Scenarios(line=np.ones((50, 1), bool)), (40.0, 20.0))
    litres = (0.08145 * 1000 + 0.246 * 200) * net.res_recovery_storm.work_h
    fuel = net.res_recovery_fuel
    expected = np.quantile(litres, [0.5, 0.9], method="inverted_cdf")
    assert [fuel.median_l.sum(), fuel.bad_case_l.sum()] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("wind", "depth_m", "yard"), [([30] * 4, 0.0, 3), ([30, 30, 45, 45], 0.0, 1), ([30] * 4, 1.0, 1)]
)
def test_a_mer_waits_near_its_work_but_out_of_wind_and_water(wind, depth_m, yard):
    net = chain([0.1, 0.0, 0.0, 0.2], switches=True)
    net.line["length_km"] = [15.0, 15.0, 5.0, 5.0]
    pp.create_switch(net, 4, 3, "l")
    pm.create_mer_stations(net, [1, 3])
    pm.create_mer(net, 0, 1.0)
    if depth_m:
        pm.attach_flood(net, pd.Series({3: depth_m}))
    pm.run_recovery(net, storm(1), 30.0, wind_m_per_s=pd.Series(wind), restore_within_h=24, flood_h=0.1)
    assert net.res_recovery_staging.bus.tolist() == [yard]


def test_a_climate_gives_a_years_indices_by_class(tmp_path):
    pp.to_json(ring(), str(tmp_path / "net.json"))
    (tmp_path / "climate.csv").write_text("name,wind_m_per_s,per_year\nGale,20,2\nHurricane,35,0.1\n")
    files = ["--climate", str(tmp_path / "climate.csv"), "--out", str(tmp_path / "out")]
    options = ["--scenarios", "40", "--crews", "3", "--restore-within-h", "48", "--json"]
    summary = json.loads(CliRunner().invoke(app, ["recover", str(tmp_path / "net.json"), *files, *options]).stdout)
    by_class = pd.read_csv(tmp_path / "out" / "recovery_storm.csv").groupby("storm_class").saifi.mean()
    assert summary["storms_per_year"] * summary["saifi"] == pytest.approx(by_class @ [2, 0.1]) and summary["crews"] == 3
    page = (tmp_path / "out" / "recovery.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("In a year, storms add", "Hurricane", "back within 48 h", "rules are"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda net: pm.run_recovery(net, damage=True), "lists no damage"),
        (lambda net: pm.run_recovery(net, damage="damage.csv"), "True or False"),
        (lambda net: pm.run_recovery(net, storm(0), damage=True), "Keep one"),
        (lambda net: pm.run_recovery(net, storm(0), crews=0), "crews"),
        (lambda net: pm.run_recovery(net, storm(0), crews=2.5), "whole number"),
        (lambda net: pm.run_recovery(net, storm(0), restore_within_h=0), "restore_within_h"),
        (lambda net: pm.storm_net(net, storm(0), 1), "numbered from 0 to 0"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(call, words):
    before = copy.deepcopy(net := star([1.0]))
    with pytest.raises(pm.InputError, match=words):
        call(net)
    assert same(net, before)


def test_ideal_rules_refuse_what_they_cannot_play():
    net = star([1.0], rules="ideal")
    with pytest.raises(pm.InputError, match="no order"):
        pm.storm_net(net, storm(0), 0)
    pm.create_damage(net, 0, repaired_h=4.0)
    with pytest.raises(pm.InputError, match="under ideal rules"):
        pm.run_recovery(net, damage=True)
