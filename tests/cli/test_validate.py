"""``pp-mer validate``, and what ``pp-mer restore`` gives it."""

import json

import pandapower as pp
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from tests.nets import chain

INPUTS = "net.json --damage damage.csv --fleet fleet.csv --periods 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = chain([0.2, 0.2, 0.6])
    net.bus["name"] = ["1", "2", "3", "4"]  # a name that is another bus's index must not mislead the export
    pp.to_json(net, "net.json")
    (tmp_path / "damage.csv").write_text("line,repaired_h\n0,2\n")
    (tmp_path / "fleet.csv").write_text("bus_index,max_p_kw\n1,500\n")
    return tmp_path


def run(line, status):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in line else " ".join(result.output.split())


def test_the_comparison_is_printed_and_the_exported_order_passes(folder):
    text = run(f"restore {INPUTS} --compare", 0)
    assert "With no action: 2.00 MWh unserved. With switching only: 2.00 MWh unserved." in text
    assert "With switching and fleet: 1.0" in text
    assert text.index("run `pp-mer order`") < text.index("The plan has")
    planned = pp.from_json("pp_mer_results/restoration_net.json").res_restoration
    checked = run(f"validate {INPUTS} --plan pp_mer_results/restoration_action.csv --json", 0)
    assert checked["ok"] and checked["served_mwh"] == pytest.approx(planned.served_mw.sum(), abs=1e-3)
    written = {file.name for file in (folder / "pp_mer_results").iterdir()}
    assert {"plan.html", "plan_step.csv", "plan_feeder.png", "plan_timeline.png", "restoration.html"} < written


def test_a_replanned_order_keeps_its_past_and_passes(folder):
    run(f"restore {INPUTS} --json", 0)
    (folder / "later.csv").write_text("line,failed_h,repaired_h\n0,0,2\n2,1,\n")
    net_file = "pp_mer_results/restoration_net.json"
    planned = run(f"restore {net_file} --damage later.csv --replan-from-h 1 --out again --json", 0)
    before, after = (pp.from_json(f"{out}/restoration_net.json") for out in ("pp_mer_results", "again"))
    first_hour = [net.res_restoration_action.query("time_h < 1").text.tolist() for net in (before, after)]
    assert first_hour[0] == first_hour[1]
    checked = pm.validate_plan(after, after.res_restoration_action)
    assert checked.ok and checked.energy_not_served_mwh == pytest.approx(planned["energy_not_served_mwh"], abs=1e-3)


def test_a_plan_that_fails_and_one_that_cannot_be_read(folder):
    (folder / "order.csv").write_text("time_h,action,element_type,element\n0,isolate,line,0\n0.5,connect,mer,0\n")
    text = run(f"validate {INPUTS} --plan order.csv", 1)
    assert "The plan fails at step 2 (0:30): MER 0 gives 1.00 MW, over its rating of 500 kW." in text
    assert "fails the check" in (folder / "pp_mer_results" / "plan.html").read_text(encoding="utf-8")
    assert "order.csv row 3: it names a mer, but the net has none. Give the fleet" in run(
        "validate net.json --plan order.csv", 2
    )


def test_a_timed_log_by_the_clock_with_its_warnings_above_the_verdict(folder):
    (folder / "fleet.csv").write_text("bus_index,max_p_kw\n1,2100\n")
    (folder / "damage.csv").write_text("line,repair_h\n0,2\n")
    log = [
        "Start,End,Crew,Action,Element type,Element,Bus index",
        "23:00,23:00,protection,trip,line,0,0",
        "23:00,23:02,0,drive,crew,0,1",
        "23:02,23:12,0,open,line,0,1",
        "23:00,00:00,-1,connect,mer,0,1",
        "23:12,23:22,0,earth,line,0,1",
        "23:22,01:22,0,repair,line,0,1",
    ]
    (folder / "log.csv").write_text("\n".join(log))
    line = f"validate {INPUTS} --plan log.csv --start 2026-10-10T23:00"
    text = run(line, 0)
    assert text.index("Warning at step 4 (23:00): the island of MER 0 takes 1.25 MW") < text.index("The plan holds")
    assert "01:22 on 2026-10-11" in (folder / "pp_mer_results" / "plan.html").read_text(encoding="utf-8")
    assert not run(f"{line} --cold-load-factor 1.5 --json", 1)["warnings"]
    assert "needs 15 min for this step" in run(f"{line} --earth-h 0.25", 1)


def test_of_a_long_order_the_terminal_shows_where_it_fails_and_the_page_all(folder):
    steps = [f"{minute / 60},{('shed', 'pick up')[minute % 2]},load,2" for minute in range(50)] + ["1,repair,line,1"]
    (folder / "steps.csv").write_text("\n".join(["time_h,action,element_type,element", *steps]))
    (folder / "damage.csv").write_text("line,repair_h\n1,2\n")
    text = run("validate net.json --damage damage.csv --plan steps.csv", 1)
    assert "51 1:00 Repair line 1 until 3:00. FAILS" in text and "Shed" not in text
    assert (folder / "pp_mer_results/plan.html").read_text().count("Shed") >= 25
