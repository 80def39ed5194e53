"""The balanced net against OpenDSS's own solution, and against hand calculations."""

import json
import logging

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from tests.io.opendss import feeders
from tests.io.opendss.feeders import HEAD, TAIL, ring, write


def assert_agrees(net, text, share=0.02, pu=0.015):
    engine = feeders.solved(text)
    pp.runpp(net, numba=False)
    source_mw = -engine.Circuit.TotalPower()[0] / 1000
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(source_mw, abs=share * net.load.p_mw.sum())
    for label, bus in net.bus[(net.bus.phases == "abc") & (net.bus.vn_kv > 1)].iterrows():
        expected = feeders.positive_sequence_kv(engine, bus["name"]) / bus.vn_kv
        assert net.res_bus.vm_pu[label] == pytest.approx(expected, abs=pu), bus["name"]


def named(frame):
    return frame.set_index("name")


@pytest.fixture(scope="module")
def wye(tmp_path_factory):
    return pm.net_from_opendss(write(tmp_path_factory.mktemp("wye"), feeders.WYE))


@pytest.mark.parametrize("name", ["WYE", "DELTA", "TRANSFORMERS"])
def test_the_power_flow_agrees_with_no_correction(name, tmp_path):
    text = getattr(feeders, name)
    net = pm.net_from_opendss(write(tmp_path, text))
    assert_agrees(net, text, share=0.005, pu=0.005)
    assert "losses of unbalance" not in set(net.shunt.name)


def test_a_lopsided_feeder_gets_its_losses_of_unbalance(tmp_path):
    net = pm.net_from_opendss(write(tmp_path, feeders.LOPSIDED))
    assert_agrees(net, feeders.LOPSIDED, share=0.002, pu=0.002)
    assert any("unbalance costs" in note for note in pm.check_net(net).notes)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(20, 500)), min_size=2, max_size=6))
def test_any_tree_agrees(tmp_path_factory, sections):
    lines = []
    phase_of = [0]  # 0 stands for all three
    for bus, (parent, phase, kw) in enumerate(sections, start=1):
        parent %= bus
        phase_of.append(phase_of[parent] or phase)
        node = f".{phase_of[bus]}" if phase_of[bus] else ""
        start = f"n{parent}" if parent else "src"
        code, load = ("lateral", "phases=1 kv=7.2") if node else ("trunk", "kv=12.47")
        lines.append(f"New Line.l{bus} bus1={start}{node} bus2=n{bus}{node} linecode={code} length=2 units=km")
        lines.append(f"New Load.l{bus} bus1=n{bus}{node} {load} kw={kw} pf=0.9")
    text = HEAD + "\n".join(lines) + "\n" + TAIL
    assert_agrees(pm.net_from_opendss(write(tmp_path_factory.mktemp("tree"), text)), text)


def test_laterals_and_secondaries_drop_as_their_real_phases_do(wye):
    pp.runpp(wye, numba=False)
    vm_pu = wye.res_bus.vm_pu.set_axis(wye.bus.name)
    real = named(wye.bus).dss_vm_pu
    assert vm_pu["21"] - vm_pu["house"] == pytest.approx(real["21"] - real["house"], abs=5e-4)
    lateral = named(wye.line).loc["one"]
    assert lateral.r_ohm_per_km == pytest.approx(3 * 0.9)
    assert lateral.max_i_ka == pytest.approx(0.090 / 3)


def test_names_phases_customers_and_kinds_are_kept(wye):
    assert named(wye.bus).phases[["20", "21", "22", "house"]].tolist() == ["abc", "b", "ac", "b"]
    assert wye.bus.name[[10, 20, 30]].tolist() == ["10", "20", "30"]
    assert named(wye.load).customers["house"] == 4
    assert wye.line.name[wye.line.type == "cs"].tolist() == ["cable"]
    assert named(wye.line).length_km["cable"] == pytest.approx(1.5)
    assert named(wye.switch).type.to_dict() == {"r1": "recloser", "f1": "fuse"}
    assert named(wye.sgen).p_mw.to_dict() == pytest.approx({"roof": 0.08, "diesel": 0.2}, rel=1e-3)
    assert wye.storage.loc[0, ["p_mw", "max_e_mwh", "soc_percent"]].tolist() == pytest.approx(
        [-0.05, 0.4, 60], rel=1e-3
    )
    assert named(wye.shunt).in_service.to_dict() == {"bank": True, "spare": False, "shunt": True}
    assert named(wye.shunt).q_mvar["bank"] == pytest.approx(-0.6, rel=1e-3)


def test_a_bank_stands_at_its_solved_taps_and_a_load_at_its_solved_power(wye):
    engine = feeders.solved(feeders.WYE)
    taps = [control.TapNumber() for control in engine.RegControls]
    assert min(taps) > 0
    assert named(wye.trafo).tap_pos["reg"] == pytest.approx(np.mean(taps))
    assert named(wye.load).p_mw["farm"] == pytest.approx(feeders.drawn_kw(engine, "load.farm").sum() / 1000, rel=1e-3)


def test_a_unit_before_the_impedances_still_counts(tmp_path):
    net = pm.net_from_opendss(write(tmp_path, ring(more="New Line.x bus1=d bus2=e length=2 units=mi r1=0.3 x1=0.6")))
    assert named(net.line).length_km["x"] == pytest.approx(2 * 1.609344)


TIES = {
    "open": "New Line.tie bus1=b bus2=d switch=yes\nOpen Line.tie term=2",
    "disabled": "New Line.tie bus1=b bus2=d linecode=trunk length=0.1 units=km enabled=no",
    "dummy bus": "New Line.tie bus1=b bus2=D_OPEN r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001",
    "control": "New Line.tie bus1=b bus2=d switch=yes\nNew SwtControl.s switchedobj=Line.tie normal=open state=open",
}


@pytest.mark.parametrize("tie", TIES)
def test_each_way_of_writing_a_tie_gives_a_tie(tie, tmp_path):
    net = pm.net_from_opendss(write(tmp_path, ring(TIES[tie])))
    assert sorted(net.bus.name) == ["a", "b", "c", "d", "src"]
    assert net.switch.closed.tolist() == [False]
    summary = pm.check_net(net)
    assert (summary.ties, summary.normal_loops, summary.opendss_agrees) == (1, 0, True)


def test_a_bus_without_coordinates_is_drawn_at_the_one_upstream(tmp_path):
    write(tmp_path, "src, 1000, 2000\na, 1500, 2000\n", "xy.csv")
    net = pm.net_from_opendss(write(tmp_path, ring() + "Buscoords xy.csv"))
    assert json.loads(named(net.bus).geo["b"])["coordinates"] == [1500, 2000]


def test_a_net_that_disagrees_says_so_everywhere(tmp_path, caplog):
    master = write(tmp_path, ring(more="New Isource.odd bus1=d amps=10"))
    with caplog.at_level(logging.WARNING, "pp_mer"):
        net = pm.net_from_opendss(master)
    assert "DISAGREES" in caplog.text
    assert not pm.check_net(pp.from_json_string(pp.to_json(net))).opendss_agrees
    printed = " ".join(CliRunner().invoke(app, ["check", str(master)]).output.split())
    assert "DISAGREES" in printed
    assert "nothing like them: isource.odd" in printed
