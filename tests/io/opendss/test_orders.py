"""Any switching order on an imported feeder, checked phase by phase."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from pp_mer.io.opendss.orders import OrderPhaseCheck
from pp_mer.io.plans import read_steps
from pp_mer.restoration.validation import check_order
from tests.io.opendss import feeders
from tests.io.opendss.feeders import ring, write
from tests.nets import chain

COLUMNS = ["time_h", "action", "element_type", "element", "bus", "share"]
ISLAND = [(0, "isolate", "line", "ab"), (1, "connect", "mer", "truck", "b")]


def order(rows):
    return pd.DataFrame([dict(zip(COLUMNS, row)) for row in rows], columns=COLUMNS)


def damaged(folder, text):
    net = pm.net_from_opendss(write(folder, text))
    pm.create_damage(net, "ab")
    pm.create_mer(net, "b", 0.72, name="truck")  # 900 kVA: 300 on each phase
    return net


def test_an_island_that_holds_balanced_fails_on_one_phase(tmp_path):
    net = damaged(tmp_path, ring(tie=""))
    assert pm.validate_plan(net, order(ISLAND)).ok
    summary = pm.validate_plan(net, order(ISLAND), by_phase=True)
    assert (summary.ok, summary.phases_ok, summary.first_failed_step) == (False, False, 1)
    assert "phase rating at truck [0], phase a: 0.4" in net.res_plan_problem.text[0]
    lighter = order([(0, "shed", "load", "b1", None, 0.7), *ISLAND])  # 280 kW on phase a
    assert pm.validate_plan(net, lighter, by_phase=True).phases_ok
    pm.set_options(net, cold_load_factor=1.2)  # after 1 h, 308 kW
    assert not pm.validate_plan(net, lighter, by_phase=True).phases_ok


def test_a_back_feed_overloads_one_phase_as_opendss_itself_finds(tmp_path):
    text = ring(more="Edit Line.cd normamps=55")
    net = damaged(tmp_path, text)
    rows = [
        (0, 0, -1, "trip", "line", "sa", "src"),
        (0.1, 0.6, 0, "cut", "line", "ab", "b"),
        (0.6, 1, 0, "close", "switch", "tie"),
    ]
    steps = pd.DataFrame(rows, columns=["time_h", "end_h", "crew", *COLUMNS[1:5]])
    assert pm.validate_plan(net, steps).ok
    assert pm.validate_plan(net, steps, by_phase=True).first_failed_step == 2
    engine = feeders.solved(text, "Disable Line.sa\nDisable Line.ab\nClose Line.tie term=2\nSolve")
    engine.Circuit.SetActiveElement("Line.cd")
    percent = 100 * engine.CktElement.CurrentsMagAng()[0] / 55
    assert net.res_plan_problem.text[0].startswith(f"overload at line cd [3], phase a: {percent:.4g}")


def test_where_not_all_states_can_be_run_the_islands_come_first(tmp_path):
    net = damaged(tmp_path, ring(tie=""))
    steps = read_steps(net, order([*ISLAND, (1.1, "disconnect", "mer", "truck")]))
    summary = check_order(net, steps, None, None, None, phase_check=OrderPhaseCheck(net, most_states=1))
    assert not summary.phases_ok and any("only in 1 of the 2 states" in note for note in summary.notes)


def test_only_an_imported_net_has_phases():
    with pytest.raises(pm.InputError, match="no OpenDSS model"):
        pm.validate_plan(chain([0.1]), order([]), by_phase=True)


def test_the_command_checks_by_phase(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, ring(tie=""))
    write(tmp_path, "line\nab\n", "damage.csv")
    write(tmp_path, "name,bus,max_p_kw\ntruck,b,720\n", "fleet.csv")
    order(ISLAND).to_csv("order.csv", index=False)
    line = "validate Master.dss --plan order.csv --damage damage.csv --fleet fleet.csv --periods 2 --json"
    for more, status, phases_ok in (("", 1, False), (" --balanced", 0, None)):
        result = CliRunner().invoke(app, (line + more).split(), catch_exceptions=False)
        assert (result.exit_code, json.loads(result.stdout)["phases_ok"]) == (status, phases_ok)
