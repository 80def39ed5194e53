"""Properties of played storms, judged by brute force and by runpp."""

import copy
import itertools
import json

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.ac.snapshot import plain_net
from pp_mer.case.sources import read_mers
from pp_mer.cli.app import app
from pp_mer.common.parallel import on_cluster
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import resolve
from pp_mer.recovery.batch import prepare
from pp_mer.recovery.fleets import play_fleets
from pp_mer.recovery.ideal.player import IdealPlayer
from pp_mer.recovery.ideal.states import Situation
from pp_mer.recovery.storms import draw_storms
from pp_mer.recovery.variant import Variant
from pp_mer.tables.access import result_tables
from pp_mer.tables.checks import table
from tests.conftest import fresh
from tests.nets import chain, random_net, relabelled, same


def equipped(seed, rules="ideal"):
    """A random net with weak lines, two crews, a generator and a battery."""
    net = random_net(seed)
    net.line["max_i_ka"] = 0.03
    net.line.loc[0, "max_i_ka"] = 0.1
    pm.create_crew(net, 0)
    pm.create_crew(net, 5)
    pm.set_options(net, rules=rules)
    ratings_mw = [0.4, 0.3] if rules == "ideal" else [1.6, 1.2]  # in the field a unit must take a bus's whole load
    pm.create_mers(net, [0, 3], ratings_mw, ["generator", "storage"], connect_h=0.25)
    return net


def played(net, scenarios, repair_h):
    """Return the player, and each storm's play under ideal rules with the net's crews and MERs."""
    net = copy.deepcopy(net)
    pm.set_options(net, rules="ideal")
    feeder = read_feeder(net)
    outages = resolve(net, feeder, scenarios)
    case, _ = prepare(net, feeder, outages.breaks, read_mers(feeder, table(net, "mer")))
    player = IdealPlayer(case)
    means = Variant(tuple(case.crews), tuple(range(len(case.mers))))
    storms, _ = draw_storms(net, feeder, outages, repair_h, 0)
    return player, [player.play(storm, [means])[0] for storm in storms]


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_a_fleet_raises_no_storms_loss_and_a_battery_gives_no_more_than_it_holds(seed):
    net = equipped(seed)
    feeder = read_feeder(net)
    outages = resolve(net, feeder, pm.sample_outages(net, 40.0, 12, seed))
    found = play_fleets(net, feeder, outages, read_mers(feeder, net.mer), seed=seed)
    assert (found.energy_mwh[:, 1] <= found.energy_mwh[:, 0] + 1e-9).all()
    assert (found.mer_mwh[:, 1, 1] <= 0.6 * 0.95 + 1e-9).all() and found.mer_mwh.any()


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_on_a_tree_one_crews_order_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    loads_mw = rng.uniform(0, 0.5, 6) * (rng.random(6) < 0.7) + [0, 0, 0, 0, 0, 0.1]
    net = chain(loads_mw)
    parent = [int(rng.integers(i + 1)) for i in range(6)]
    net.line["from_bus"] = parent
    pm.create_crew(net, 0, travels=False)
    work_h = rng.uniform(1, 5, 6)

    def loss(order):
        done_h = dict(zip(order, np.cumsum(work_h[list(order)])))
        back_h = [0.0]
        for line in range(6):
            back_h.append(max(back_h[parent[line]], done_h[line]))
        return loads_mw @ back_h[1:]

    _, (storm,) = played(net, pm.Scenarios(line=[[True] * 6]), pd.Series(work_h))
    assert loss(np.argsort(storm.repairs.done_h)) == pytest.approx(min(map(loss, itertools.permutations(range(6)))))


def test_where_voltages_bind_the_order_is_near_the_best_of_all():
    net = fresh("restoration33")
    net.crew["travels"] = False
    del net["power_profile"], net["mer"]
    work_h = pd.Series({3: 5.0, 4: 3.0, 12: 4.0, 16: 5.0, 21: 3.5})
    scenarios = pm.Scenarios(line=pd.DataFrame(True, [0], work_h.index))
    player, (storm,) = played(net, scenarios, work_h)

    def loss(order):
        failed = [sum(1 << job for job in order[k:]) for k in range(len(order))]
        return sum(
            work_h.iloc[job] * player.states.served(Situation(bits, 0)).priority_mw for job, bits in zip(order, failed)
        )

    least = min(map(loss, itertools.permutations(range(len(work_h)))))
    assert loss(np.argsort(storm.repairs.done_h).tolist()) == pytest.approx(least, rel=0.01)


def test_no_mer_is_faster_than_the_roads():
    net = equipped(3)
    net.line["length_km"] = 10.0
    drive_h = pm.road_matrix(net, net.bus.index, weight="time")
    _, storms = played(net, pm.sample_outages(net, 45.0, 25), None)
    moves = 0
    for storm in storms:
        last_seen = {0: (0, 0.0), 1: (3, 0.0)}
        for interval in storm.intervals:
            for mer, bus, _ in interval.situation.mers:
                old_bus, left_h = last_seen[mer]
                if bus != old_bus:
                    moves += left_h > 0
                    assert interval.start_h >= left_h + drive_h.at[old_bus, bus] + 0.25 - 1e-9
                last_seen[mer] = bus, interval.end_h
    assert moves > 5


def test_sampled_states_pass_runpp():
    net = fresh("restoration33")
    player, storms = played(net, pm.sample_outages(net, 34.0, 5), 1.5)
    case = player.states.case
    with_mers = [interval for storm in storms for interval in storm.intervals if interval.situation.mers]
    assert len(with_mers) > 12
    for _, _, situation, served in with_mers[:: len(with_mers) // 6]:
        failed = np.zeros(len(case.feeder.branches), bool)
        failed[[branch for bit, branch in enumerate(case.breaks) if situation.failed >> bit & 1]] = True
        plain = plain_net(net, case.feeder, player.states.ac_state(situation), failed)
        pp.runpp(plain, numba=False)
        assert plain.res_bus.vm_pu.dropna().between(0.95 - 1e-6, 1.05 + 1e-6).all()
        assert not (plain.res_line.loading_percent > 100.001).any()
        assert not plain.res_line.i_ka.iloc[np.flatnonzero(failed)].gt(0).any()
        demand_mw = case.timeline.p_mw[situation.level].sum()
        assert plain.res_load.p_mw.sum() == pytest.approx(demand_mw - served.total_mw, abs=1e-6)
        fed_mw = sum(plain[f"res_{kind}"].p_mw[plain[kind].type == "mer"].sum() for kind in ("gen", "sgen"))
        assert 0 <= fed_mw + 1e-6 <= sum(mer.max_p_mw for mer in situation.mers) + 1e-5


@pytest.fixture(scope="module", params=["ideal", "field"])
def result(request):
    net = equipped(4, request.param)
    scenarios = pm.sample_outages(net, 40.0, 30)
    return net, scenarios, pm.run_recovery(net, scenarios, n_jobs=1)


def test_workers_change_nothing_and_progress_is_reported(result):
    net, scenarios, summary = result
    again = equipped(4, summary.rules)
    shares = []
    with joblib.parallel_config(backend="threading"):
        pm.run_recovery(again, scenarios, n_jobs=3, progress=lambda stage, done: shares.append(done))
    assert same(net, again)
    assert shares == sorted(shares) and len(set(shares)) > 3


@pytest.mark.slow
def test_a_cluster_gives_the_result_of_one_process(result):
    distributed = pytest.importorskip("distributed")
    net, scenarios, summary = result
    again = equipped(4, summary.rules)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, on_cluster(cluster.scheduler_address):
        pm.run_recovery(again, scenarios)
    assert same(net, again)


def test_a_storm_does_not_depend_on_those_before_it(result):
    net, scenarios, _ = result
    _, forward = played(net, scenarios, 3.0)
    _, backward = played(net, scenarios[::-1], 3.0)
    for one, other in zip(forward, backward[::-1]):
        assert [each.served.total_mw for each in one.intervals] == [each.served.total_mw for each in other.intervals]


def test_labels_change_nothing(result):
    net, scenarios, summary = result
    other, _, lines = relabelled(equipped(4, summary.rules), 1)
    renamed = pm.run_recovery(other, pm.Scenarios(line=scenarios.line.rename(columns=lines)))
    # All lines are alike, so the switching has equal choices, which it settles by position.
    weighted = "weighted_energy_not_served_without_mers_mwh"
    assert renamed[weighted] == pytest.approx(summary[weighted], rel=1e-3)
    assert renamed.energy_not_served_mwh == pytest.approx(summary.energy_not_served_mwh, rel=0.02)


def test_the_tables_agree_and_survive_a_file(result):
    net, _, summary = result
    storms = net.res_recovery_storm
    saved = storms.customer_hours_without_mers - storms.customer_hours
    assert summary.customer_hours_saved_error == pytest.approx(1.959964 * scipy.stats.sem(saved))
    assert net.res_recovery_bus.eval("customers * dark_h").sum() == pytest.approx(summary.customer_hours)
    assert net.res_recovery_facility.eval("p_mw * dark_h").sum() == pytest.approx(summary.critical_not_served_mwh)
    curve = net.res_recovery_curve.query("with_mers")
    assert scipy.integrate.trapezoid(curve.unserved_mw, curve.time_h) == pytest.approx(
        summary.energy_not_served_mwh, rel=0.03
    )
    loaded = pp.from_json_string(pp.to_json(net))
    for name in result_tables(net):
        pd.testing.assert_frame_equal(loaded[name], net[name], check_index_type=False)


def test_proposed_fleets_are_valued_as_run_recovery_does_and_the_net_stays(result):
    net, scenarios, summary = result
    bare = equipped(4, summary.rules)
    mers = bare.pop("mer")
    before = copy.deepcopy(bare)
    feeder = read_feeder(bare)
    found = play_fleets(bare, feeder, resolve(bare, feeder, scenarios), read_mers(feeder, mers), np.tri(2, dtype=bool))
    assert same(bare, before)
    assert found.customer_hours[:, 0] == pytest.approx(net.res_recovery_storm.customer_hours_without_mers)
    assert found.weighted_mwh[:, 2] == pytest.approx(net.res_recovery_storm.weighted_critical_not_served_mwh)
    assert not found.mer_mwh[:, 1, 1].any() and found.mer_mwh[:, 2, 1].any()


@pytest.mark.parametrize("repair_h", [(6.0, 2.0), scipy.stats.gamma(9, scale=2 / 3)])
def test_repair_times_follow_their_distribution(repair_h):
    net = chain([1.0])
    pm.create_critical_load(net, 1, 1.0)
    pm.create_crew(net, 0)
    pm.run_recovery(net, pm.Scenarios(line=np.ones((300, 1), bool)), repair_h, n_jobs=1)
    work_h = net.res_recovery_storm.work_h
    assert (work_h.mean(), work_h.std()) == pytest.approx((6.0, 2.0), abs=0.35)
    assert net.res_recovery_facility.dark_error_h[0] == pytest.approx(1.959964 * scipy.stats.sem(work_h))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"repair_h": 0}, "above 0"),
        ({"repair_h": "4"}, "must be a number"),
        ({"repair_h": {"lines": 4}}, "Did you mean 'line'"),
        ({"repair_h": (4, 2, 1)}, "mean and the standard deviation"),
        ({"repair_h": scipy.stats.norm(0, 1)}, "not above 0"),
        ({"repair_h": pd.Series({0: 4.0})}, "no time above 0 for line"),
        ({"flood_h": -1}, "flood_h"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(result, arguments, words):
    net, scenarios, _ = result
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=words):
        pm.run_recovery(net, scenarios, **arguments)
    assert same(net, before)


def test_customers_are_checked_and_gaps_are_noted():
    net = chain([1.0, 1.0])
    pm.set_options(net, rules="ideal")
    scenarios = pm.Scenarios(line=[[True, False]])
    net.load["customers"] = [5, "many"]
    with pytest.raises(pm.InputError, match="load row 1: customers"):
        pm.run_recovery(net, scenarios, 2.0)
    net.load["customers"] = [5, None]
    summary = pm.run_recovery(net, scenarios, 2.0)
    assert summary.customer_hours == pytest.approx(12.0)
    assert any("customers is empty" in note for note in summary.notes)
    assert any("No crews are given" in note for note in summary.notes)


@pytest.mark.parametrize("rules", ["ideal", "field"])
def test_a_storm_that_breaks_nothing_is_reported(rules, tmp_path):
    net = equipped(1, rules)
    summary = pm.run_recovery(net, pm.Scenarios(line=np.zeros((2, len(net.line)), bool)))
    assert summary.customer_hours == summary.time_to_recover_h == 0
    pm.write_report(net, tmp_path / "calm.html")
    assert "No customer loses power" in (tmp_path / "calm.html").read_text(encoding="utf-8")


def test_the_command_equals_the_call(tmp_path):
    net = equipped(4, "field")
    pp.to_json(net, str(tmp_path / "net.json"))
    arguments = [
        "recover",
        str(tmp_path / "net.json"),
        "--wind",
        "40",
        "--scenarios",
        "10",
        "--out",
        str(tmp_path / "out"),
    ]
    ran = CliRunner().invoke(app, [*arguments, "--repair-h", "line=3:1", "--kw-per-customer", "2", "--json"])
    net.load["customers"] = (500 * net.load.p_mw).round()
    expected = pm.run_recovery(net, pm.sample_outages(net, 40.0, 10), {"line": (3.0, 1.0)})
    assert json.loads(ran.stdout)["customer_hours"] == pytest.approx(expected.customer_hours)
    page = (tmp_path / "out" / "recovery.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("The fleet saves", "One more crew", "Hours in the dark", "Litres of fuel"))
    assert (tmp_path / "out" / "dark_hours.png").exists()
    refused = CliRunner().invoke(app, [*arguments, "--repair-h", "soon"])
    assert refused.exit_code == 2 and "--repair-h is 'soon'" in refused.stderr
