"""Life with pandapower: saving, opening, renumbering and cutting a net."""

import copy
import gzip
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import read_feeder
from pp_mer.tables.access import result_tables, stored_summary
from pp_mer.tables.schema import TABLES
from tests.conftest import DATA, fresh
from tests.nets import same

RUNS = ("study", "sizing", "prepositioning", "restoration", "investment")


def version_1():
    """The town with every table and every result, as format version 1 saved it. Never write this file again."""
    return pp.from_json_string(gzip.decompress((DATA / "format_1.json.gz").read_bytes()).decode())


def version_2():
    """A small net with every table and result, as format version 2 saved it. Never write this file again."""
    return pp.from_json_string(gzip.decompress((DATA / "format_2.json.gz").read_bytes()).decode())


def stored_tables(net):
    return [*(name for name in TABLES if name in net), *result_tables(net)]


def cells(frame):
    return frame.astype(object).where(frame.notna(), None)


def assert_same_cells(found, expected, name):
    options = {"check_index_type": False, "check_dtype": False, "atol": 1e-9, "obj": name}
    pd.testing.assert_frame_equal(cells(found), cells(expected), **options)


def through(kind, net, folder):
    if kind == "deepcopy":
        return copy.deepcopy(net)
    file = str(folder / {"json": "net.json", "excel": "net.xlsx", "pickle": "net.p"}[kind])
    getattr(pp, f"to_{kind}")(net, file)
    return getattr(pp, f"from_{kind}")(file)


def test_format_1_opens_whole_and_gives_its_own_results(tmp_path):
    net = version_1()
    assert pm.check_net(net).ok
    before = {run: stored_summary(net, run) for run in RUNS}
    scenarios = pm.Scenarios.load(DATA / "format_1_scenarios.npz")
    assert pm.expected_load_curtailment(net, scenarios, before["study"].mers) == pytest.approx(before["study"].elc_mw)
    pm.write_report(net, tmp_path / "old.html", "investment")
    assert net.run_restoration().weighted_served_mwh == pytest.approx(
        before["restoration"].weighted_served_mwh, rel=0.002
    )


def test_format_2_opens_whole_and_gives_its_own_results(tmp_path):
    net, saved = version_2(), version_2()
    assert pm.check_net(net).ok
    for key in stored_tables(saved):
        assert_same_cells(net[key][saved[key].columns], saved[key], key)
    for run in ("study", "restoration", "plan", "recovery", "investment"):
        pm.write_report(net, tmp_path / f"{run}.html", run)
    pp.runpp(plain := pm.restoration_snapshot(net, 1), numba=False)
    assert plain.res_load.p_mw.sum() == pytest.approx(saved.res_restoration.served_mw[1])
    assert pm.validate_plan(net, saved.res_restoration_action).ok
    planned_mwh = stored_summary(saved, "restoration").weighted_served_mwh
    assert net.run_restoration(replan_from_h=1.0).weighted_served_mwh == pytest.approx(planned_mwh, rel=0.002)


@pytest.mark.parametrize("build", [version_1, version_2])
def test_an_earlier_format_keeps_its_rules_and_all_its_results_can_be_exported(build, tmp_path):
    net, saved = build(), build()
    pm.export_results(net, tmp_path)
    assert net.mer_option["rules"].tolist() == ["ideal"]
    for key in result_tables(saved):
        if len(saved[key]) and not key.endswith("_summary"):
            written = pd.read_csv(tmp_path / f"{key.removeprefix('res_')}.csv")
            assert len(written) == len(saved[key]) and set(saved[key]) <= set(written), key


@pytest.mark.parametrize("run", ["study", "restoration"])
def test_format_1_gives_its_other_reports_too(run, tmp_path):
    pm.write_report(version_1(), page := tmp_path / "old.html", run)
    assert "Recommendation" in page.read_text(encoding="utf-8")


def test_format_1_gets_back_the_empty_results_that_excel_drops(tmp_path):
    net = version_1()
    emptied = ["res_restoration_crew", "res_restoration_critical_load", "res_investment_dispatch"]
    net.update({key: net[key][:0] for key in emptied})
    opened = through("excel", net, tmp_path)
    assert not set(emptied) & set(opened)
    pm.write_report(opened, tmp_path / "old.html", "restoration")
    assert all(set(net[key]) <= set(opened[key]) for key in emptied)


@pytest.mark.parametrize("version", [1, 2])
def test_saved_scenarios_open_whole(version):
    scenarios = pm.Scenarios.load(DATA / f"format_{version}_scenarios.npz")
    with np.load(DATA / f"format_{version}_scenarios.npz") as stored:
        assert stored["format_version"] == version
        assert scenarios.line.columns.tolist() == stored["line"].tolist()
        assert scenarios.probability == pytest.approx(stored["probability"])
        failed = np.hstack([scenarios.line, scenarios.trafo, scenarios.ext_grid]).astype(bool)
        assert failed.any() and np.array_equal(np.packbits(failed, axis=1, bitorder="little"), stored["bits"])


@pytest.mark.parametrize("kind", ["json", "excel", "pickle", "deepcopy"])
def test_tables_and_results_survive(kind, tmp_path):
    net = version_1()
    loaded = through(kind, net, tmp_path)
    pm.check_net(loaded)  # any call migrates it
    for key in stored_tables(net):
        assert_same_cells(loaded[key][net[key].columns], net[key], key)
        assert set(TABLES.get(key, ())) <= set(loaded[key])
    assert (loaded.damage.failed_h == 0).all() and loaded.damage[["trafo", "ext_grid"]].isna().all(axis=None)
    assert all(dict(stored_summary(loaded, run)) == dict(stored_summary(net, run)) for run in RUNS)
    assert pm.check_net(loaded).ok and loaded.pp_mer_format_version == 3
    pp.runpp(plain := pm.restoration_snapshot(loaded, 1), numba=False)
    assert plain.res_load.p_mw.sum() == pytest.approx(net.res_restoration.served_mw[1])
    pm.write_report(loaded, tmp_path / "report.html", "restoration")


@pytest.mark.parametrize("kind", ["json", "excel"])
def test_damage_of_every_kind_survives(kind, tmp_path):
    net = pn.simple_four_bus_system()
    pm.create_damage(net, "line2", 3.0)
    pm.create_damage(net, trafo=0, repair_h=8.0)
    pm.create_damages(net, ext_grids=[0], failed_h=2.0)
    loaded = through(kind, net, tmp_path)
    pm.reindex_lines(loaded, {1: 7})
    damage = read_damage(loaded, read_feeder(loaded))
    assert list(zip(damage.element_type, damage.element)) == [("line", 7), ("trafo", 0), ("ext_grid", 0)]
    assert damage.failed_h.tolist() == [0, 0, 2] and damage.ends.tolist() == [[2, 3], [0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({}, "exactly one of line, trafo and ext_grid"),
        ({"line": 0, "trafo": 0}, "exactly one of line, trafo and ext_grid"),
        ({"trafo": 4}, "no trafo 4 in net.trafo"),
        ({"line": 0, "failed_h": 3.0, "repaired_h": 2.0}, "before failed_h"),
        ({"ext_grid": 0, "repair_h": 2.0}, "give repaired_h"),
    ],
)
def test_damage_that_makes_no_sense_is_refused(case33, columns, words):
    with pytest.raises(pm.InputError, match=words):
        pm.create_damage(case33, **columns)
    assert "damage" not in case33


def test_a_saved_net_runs_without_pp_mer(tmp_path):
    pp.to_json(version_1(), str(tmp_path / "net.json"))
    program = (
        "import sys; sys.modules['pp_mer'] = None; import pandapower as pp; net = pp.from_json('net.json');"
        "pp.runpp(net, numba=False); print(round(net.res_load.p_mw.sum(), 3), len(net.critical_load))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["4.345", "6"]


@pytest.mark.parametrize(
    "call",
    [
        pm.check_net,
        pm.run_study,
        pm.run_restoration,
        pm.run_investment,
        pm.create_fragility,
        pm.plot,
        lambda net: pm.road_distances(net, 1),
    ],
)
def test_a_newer_format_is_refused(call):
    net = fresh("town")
    net["pp_mer_format_version"] = 4
    with pytest.raises(pm.InputError, match=r"format version 4.*Upgrade"):
        call(net)


def test_dropping_and_selecting_keep_the_tables_true():
    net = fresh("restoration33")
    pm.create_fragility(net)
    part = pm.select_subnet(net, range(1, 19))
    pm.drop_buses(net, range(19, 34))
    for each in (net, part):
        assert set(each.fragility.element) == set(each.line.index) and set(each.damage.line) < set(each.line.index)
        assert each.mer_station.bus.max() <= 18 and pm.check_net(each).ok
    line = net.damage.line.iloc[0]
    pm.drop_lines(net, [line])
    assert line not in {*net.damage.line, *net.fragility.element}


def test_what_pandapowers_own_tools_leave_stale_is_caught(case33, reference):
    dropped, swapped = copy.deepcopy(case33), copy.deepcopy(case33)
    pp.toolbox.drop_buses(dropped, [case33.critical_load.bus[0]])
    with pytest.raises(pm.InputError, match="critical_load row 0: no bus"):
        pm.expected_load_curtailment(dropped, pm.Scenarios(line=pd.DataFrame({1: [True]})))
    pp.toolbox.reindex_buses(swapped, {bus: 34 - bus for bus in swapped.bus.index})
    with pytest.raises(pm.InputError, match="was renumbered"):
        pm.expected_load_curtailment(swapped, reference)


def test_a_failed_renumbering_changes_nothing(case33):
    with pytest.raises(pm.InputError, match="two elements"):
        pm.reindex_buses(case33, {1: 2})
    assert same(case33, fresh("case33"))
