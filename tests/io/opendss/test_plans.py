"""Plans on imported feeders, replayed phase by phase."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from tests.io.opendss import feeders
from tests.io.opendss.feeders import ring, write
from tests.io.opendss.test_import import TIES

LATERAL = """\
New Line.bl bus1=b.1 bus2=l.1 linecode=lateral length=1 units=km
New Load.l bus1=l.1 phases=1 kv=7.2 kw=50 pf=1
New Line.tie bus1=d.1 bus2=l.1 phases=1 switch=yes enabled=no
"""


def damaged(folder, text, line, repaired_h=None):
    net = pm.net_from_opendss(write(folder, text))
    pm.create_damage(net, line, repaired_h=repaired_h)
    return net


def with_mer(net, bus, max_p_mw):
    pm.create_mer(net, bus, max_p_mw, name="truck")
    pm.create_mer_station(net, bus)
    return net


def after_the_plan(net, text, **options):
    return feeders.solved(text, pm.export_opendss(net, **options))


def test_a_mer_that_holds_balanced_fails_on_one_phase_and_the_plan_is_corrected(tmp_path):
    text = ring(tie="")
    net = with_mer(damaged(tmp_path, text, "ab"), "b", 0.72)  # 900 kVA: 300 on each phase
    balanced = pm.run_restoration(net, periods=1)
    assert balanced.ac_ok
    assert balanced.energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    assert not pm.validate_phases(net).ok
    assert "phase rating at truck [0], phase a: 0.4" in net.res_restoration_phase.problem[0]
    by_phase = net.res_restoration_phase_source.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]]
    assert by_phase.tolist() == pytest.approx([0.4, 0.1, 0.1], rel=2e-3)

    corrected = pm.restore_by_phase(net, periods=1)
    assert (corrected.phases_ok, corrected.ac_ok, corrected.status) == (True, True, "feasible")
    assert corrected.weighted_energy_not_served_bound_mwh == pytest.approx(0, abs=1e-3)
    assert net.mer.max_p_mw[0] == 0.72
    # Three quarters of b's load put 300 kW on phase a.
    assert 290 < feeders.drawn_kw(after_the_plan(net, text), "load.b1").sum() <= 300
    assert corrected.phase_cost == pytest.approx(0.15 / 0.9, abs=0.02)


def test_mers_side_by_side_share_the_unbalance_by_their_ratings(tmp_path):
    net = damaged(tmp_path, ring(tie=""), "ab")
    pm.create_mers(net, ["b", "b"], [0.48, 0.24])
    pm.create_mer_station(net, "b", capacity=2)
    assert pm.restore_by_phase(net, periods=1).phases_ok
    sources = net.res_restoration_phase_source.set_index("element")
    unbalance_mw = sources.p_a_mw - sources.p_b_mw
    assert unbalance_mw[0] == pytest.approx(2 * unbalance_mw[1], rel=0.03)
    assert net.res_restoration.mer_mw[0] == pytest.approx(0.45, rel=0.05)


def test_restore_corrects_an_overloaded_phase_and_writes_the_commands(tmp_path):
    text = ring(more="Line.cd.normamps=50")  # 900 kW are 41 A balanced, but 68 A on phase a
    damage = write(tmp_path, "line\nAB\n", "damage.csv")
    arguments = ["restore", write(tmp_path, text), "--damage", damage, "--periods", 1, "--out", tmp_path / "out"]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    printed = " ".join(result.output.split())
    assert "failed phase by phase (overload at line cd [3], phase a" in printed
    assert "Phase by phase, in OpenDSS, every period holds" in printed
    engine = feeders.solved(text, (tmp_path / "out" / "restoration.dss").read_text())
    engine.Circuit.SetActiveElement("line.cd")
    assert 28 < engine.CktElement.CurrentsMagAng()[0] <= 50.05  # d's own load draws 14 A


def test_a_phase_that_sags_below_its_limit_is_corrected(tmp_path):
    text = ring(more="Line.cd.length=10")
    net = damaged(tmp_path, text, "ab")
    net.bus["min_vm_pu"] = 0.99
    summary = pm.restore_by_phase(net, periods=1)
    assert summary.phases_ok
    assert any("undervoltage" in note for note in summary.notes)
    assert 0.989 <= min(pu for pu in after_the_plan(net, text).Circuit.AllBusMagPu()) < 0.996


@pytest.mark.parametrize("tie", ["control", "disabled", "dummy bus"])
def test_the_exported_commands_close_each_kind_of_tie_and_open_it_again(tie, tmp_path):
    text = ring(TIES[tie])
    net = damaged(tmp_path, text, "ab", repaired_h=1.0)
    pm.run_restoration(net, periods=2)
    during = after_the_plan(net, text, period=0)
    assert feeders.drawn_kw(during, "line.cd")[:3] == pytest.approx([500, 200, 200], rel=0.01)
    assert feeders.drawn_kw(after_the_plan(net, text), "line.ab")[:3] == pytest.approx([400, 100, 100], rel=0.01)


@pytest.mark.parametrize(("line", "not_served_mwh"), [("bl", 0.0), ("ab", 0.65)])
def test_a_single_phase_tie_feeds_its_lateral_but_no_three_phase_section(line, not_served_mwh, tmp_path):
    net = damaged(tmp_path, ring(LATERAL), line)
    assert pm.run_restoration(net, periods=1).energy_not_served_mwh == pytest.approx(not_served_mwh, abs=1e-3)
    assert pm.validate_phases(net).ok


def test_the_replay_finds_a_dead_phase(tmp_path):
    net = damaged(tmp_path, ring(LATERAL), "ab")
    net.switch["phases"] = "abc"  # so that the balanced plan closes the tie
    pm.run_restoration(net, periods=1)
    assert not pm.validate_phases(net).ok
    assert "dead phase at bus b" in net.res_restoration_phase.problem[0]


def test_a_mer_cannot_connect_on_a_lateral(tmp_path):
    net = with_mer(damaged(tmp_path, ring(LATERAL), "ab"), "l", 0.5)
    with pytest.raises(pm.InputError, match="three-phase MER cannot connect at bus l "):
        pm.run_restoration(net, periods=1)


@pytest.mark.parametrize(("name", "line", "bus"), [("WYE", "l1", "20"), ("DELTA", "l2", "c")])
def test_a_microgrid_carries_the_same_power_in_both_models(name, line, bus, tmp_path):
    net = with_mer(damaged(tmp_path, getattr(feeders, name), line, repaired_h=1.0), bus, 6.0)
    pm.run_restoration(net, periods=2, ties="none")
    assert pm.validate_phases(net).ok
    (by_phase,) = net.res_restoration_phase_source.query("period == 0")[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy()
    assert by_phase.sum() == pytest.approx(net.res_restoration.mer_mw[0], rel=0.03)
    assert np.ptp(by_phase) > 0.05


def test_a_saved_net_is_checked_against_its_script_or_says_why_not(tmp_path):
    net = damaged(tmp_path, ring(), "ab")
    with pytest.raises(pm.InputError, match="run_restoration first"):
        pm.validate_phases(net)
    pm.run_restoration(net, periods=1)
    reopened = pp.from_json_string(pp.to_json(net))
    assert pm.validate_phases(reopened).min_vm_pu == pytest.approx(pm.validate_phases(net).min_vm_pu)
    with pytest.raises(pm.InputError, match="own scripts"):
        pm.export_opendss(net, tmp_path / "Master.dss")

    moved = (tmp_path / "Master.dss").rename(tmp_path / "moved.dss")
    with pytest.raises(pm.InputError, match="no longer there"):
        pm.validate_phases(reopened)
    assert pm.validate_phases(reopened, script=moved).ok
    with pytest.raises(pm.InputError, match="differs from the one"):
        pm.validate_phases(reopened, script=write(tmp_path, ring(more="Load.d.kw=1")))
    pp.create_bus(reopened, 12.47)
    with pytest.raises(pm.InputError, match="bus row 5: not in moved.dss"):
        pm.validate_phases(reopened, script=moved)


def test_a_tie_that_would_leave_a_phase_dead_is_kept_open(tmp_path):
    on_another_phase = """\
New Line.de bus1=d.2 bus2=e.2 linecode=lateral length=1 units=km
New Line.bl bus1=b.1 bus2=l.1 linecode=lateral length=1 units=km
New Load.l bus1=l.1 phases=1 kv=7.2 kw=50 pf=1
New Line.tie bus1=e.1 bus2=l.1 phases=1 switch=yes enabled=no
"""
    net = damaged(tmp_path, ring(on_another_phase), "bl")
    summary = pm.restore_by_phase(net, periods=1)
    assert (summary.phases_ok, summary.phase_rounds, summary.switch_operations) == (True, 2, 0)
    assert summary.energy_not_served_mwh == pytest.approx(0.05, abs=1e-3)
    assert any("dead phase at bus l" in note for note in summary.notes)


def test_a_plan_that_no_limit_can_correct_is_not_called_optimal(tmp_path):
    net = damaged(tmp_path, ring(LATERAL), "ab")
    net.switch["phases"] = "abc"  # so that the balanced plan closes the tie, and nothing bars it
    summary = pm.restore_by_phase(net, periods=1)
    assert (summary.phases_ok, summary.status, summary.phase_rounds) == (False, "feasible", 1)


def test_the_stored_verdict_is_that_of_the_plan_that_is_kept(tmp_path):
    net = with_mer(damaged(tmp_path, ring(tie=""), "ab"), "b", 0.72)
    pm.restore_by_phase(net, periods=2)
    reopened = pp.from_json_string(pp.to_json(net))
    assert pm.validate_phases(reopened).ok
    pd.testing.assert_frame_equal(reopened.res_restoration_phase_source, net.res_restoration_phase_source, atol=1e-6)


def test_a_replan_corrects_only_the_periods_that_are_still_to_come(tmp_path):
    net = with_mer(damaged(tmp_path, ring(tie=""), "ab"), "b", 0.72)
    pm.run_restoration(net, periods=2)
    summary = pm.restore_by_phase(net, replan_from_h=1.0)
    assert net.res_restoration_phase.ok.tolist() == [False, True] and not summary.phases_ok
    assert net.res_restoration.served_mw.tolist() == pytest.approx([0.9, 0.75], abs=0.02)

    net.mer["in_service"] = False  # it has broken down, but ran in the first period
    pm.restore_by_phase(net, replan_from_h=1.0)
    assert net.res_restoration_phase_source.period.tolist() == [0]


def test_each_plan_of_a_comparison_holds_phase_by_phase(tmp_path):
    net = with_mer(damaged(tmp_path, ring(tie=""), "ab"), "b", 0.72)
    compared = pm.restore_by_phase(net, pm.compare_restoration, periods=1)
    assert compared.phases_ok.all() and net.res_restoration_phase.ok.all()
    assert compared.served_mwh.tolist() == pytest.approx([0.3, 0.3, 0.75], abs=0.02)
    assert net.res_restoration_comparison.served_mw.tolist() == pytest.approx(compared.served_mwh.tolist())
