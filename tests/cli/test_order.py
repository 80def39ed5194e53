"""``pp-mer order``: its account, its files, and the way from those back in."""

import json

import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from pp_mer.common.summary import Summary
from tests.nets import chain

INPUTS = "net.json --damage damage.csv --crews crews.csv --fleet fleet.csv"
QUICK = "--time-limit 0"
START = "--start 2026-10-10T22:00"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = chain([0.2, 0.2, 0.2])
    net.bus["name"] = ["1", "2", "3", "4"]  # a name that is another's index must not mislead the export
    net.line["name"] = ["2", "0", "1"]
    pp.to_json(net, "net.json")
    (tmp_path / "damage.csv").write_text("line_index,repair_h\n1,6\n")
    (tmp_path / "crews.csv").write_text("name,bus_index\n1,0\n0,0\n")
    (tmp_path / "fleet.csv").write_text("name,bus_index,max_p_kw\nBig Red,0,2000\n")
    return tmp_path


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in line else " ".join(result.output.split())


def write_log(folder, until_h):
    """Copy the first rows of the order, as text."""
    header, *rows = (folder / "pp_mer_results/order.csv").read_text().splitlines()
    begun = [row for row in rows if float(row.split(",")[0]) <= until_h]
    (folder / "log.csv").write_text("\n".join([header, *begun]))
    return len(begun)


def test_the_account_puts_its_caveats_first_and_claims_no_optimum(folder):
    text = run(f"order net.json --damage damage.csv {QUICK} {START}")
    assert text.index("Before you act") < text.index("one assumed crew") < text.index("The order holds")
    assert "The outage reaches 3 of 3 customers." in text and "optim" not in text
    back_h = pp.from_json("pp_mer_results/order_net.json").res_order_bus.restored_h.max()
    back = (pd.Timestamp("2026-10-10 22:00") + pd.Timedelta(hours=back_h)).round("min")
    assert 6 < back_h < 12 and f"at {back:%H:%M} on 2026-10-11" in text
    written = {file.name for file in (folder / "pp_mer_results").iterdir()}
    assert {"order.html", "order_sheet.html", "order_crews.png", "order_switches.png", "order_line.csv"} < written


def test_the_written_order_passes_validate_unedited():
    ordered = run(f"order {INPUTS} {QUICK} --json")
    assert ordered["islands"] == 1
    for inputs in (INPUTS, "pp_mer_results/order_net.json"):
        checked = run(f"validate {inputs} --plan pp_mer_results/order.csv --json")
        assert checked["energy_not_served_mwh"] == pytest.approx(ordered["energy_not_served_mwh"])


@pytest.mark.parametrize("now", ["3.5", "01:30", "2026-10-11T01:30"])
def test_its_first_rows_go_back_in_as_the_log(folder, now):
    first = run(f"order {INPUTS} {QUICK} {START} --json")
    begun = write_log(folder, 3.5)
    second = run(f"order pp_mer_results/order_net.json --done log.csv --now {now} {QUICK} --out again --json")
    assert (second["revision"], second["done_steps"], second["replanned_from_h"]) == (2, begun, 3.5)
    assert second["energy_not_served_mwh"] <= first["energy_not_served_mwh"] + 1e-6
    sheet = (folder / "again/order_sheet.html").read_text()
    assert "Revision 2" in sheet and "goes on from 01:30 on 2026-10-11" in sheet
    steps = sheet.split('class="crew"')[0]
    assert (steps.count('class="step done'), steps.count('class="step begun')) == (begun - 1, 1)  # the repair goes on


def test_a_log_with_no_rows_means_that_nothing_is_done(folder):
    (folder / "log.csv").write_text("time_h,action,element_type,element\n")
    assert run(f"order {INPUTS} {QUICK} {START} --done log.csv --now 23:00 --json")["replanned_from_h"] == 1


def test_the_rules_flags_reach_the_order():
    run(f"order {INPUTS} {QUICK} --patrol-h 2 --earth-h 0.75 --json")
    earth = pd.read_csv("pp_mer_results/order.csv").query("action == 'earth'").iloc[0]
    assert earth.time_h >= 2 and earth.end_h - earth.time_h == pytest.approx(0.75)


def test_an_order_that_does_not_hold_says_so_first_and_exits_with_1(folder, monkeypatch):
    def failing(net, **options):
        summary = Summary(**{**run_switching_order(net, **options), "ac_ok": False})
        net.res_order_summary.loc[net.res_order_summary.figure == "ac_ok", "json"] = "[false]"
        net.res_order_problem.loc[0] = [3.0, 0.5, "overload", "line", 0, "line 0 is overloaded"]
        return summary

    run_switching_order = pm.run_switching_order
    monkeypatch.setattr(pm, "run_switching_order", failing)
    text = run(f"order {INPUTS} {QUICK}", 1)
    assert text.startswith(
        "Before you act - Do not issue this order. It fails at step 4 (0:30 h): line 0 is overloaded"
    )
    sheet = (folder / "pp_mer_results/order_sheet.html").read_text()
    assert "DO NOT ISSUE" in sheet and "FAILS: line 0 is overloaded" in sheet


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("net.json", "no damage"),
        (f"{INPUTS} --now 3", "--done"),
        (f"{INPUTS} --start tomorrow", "2026-10-10 06:00"),
        (f"{INPUTS} --done nowhere.csv", "nowhere.csv"),
        (f"{INPUTS} --done damage.csv --now noon", "--now is 'noon'"),
        (f"{INPUTS} --done damage.csv --now 2026-10-11T01:30", "with --start"),
        (f"{INPUTS} --done damage.csv --now 2026-10-09T01:30 {START}", "a time after that"),
    ],
)
def test_bad_input_names_the_way_out(folder, flags, words):
    assert words in run(f"order {flags} {QUICK}", 2)
    assert not (folder / "pp_mer_results").exists()


def test_an_order_does_not_replace_the_net_that_it_reads():
    run(f"order {INPUTS} {QUICK} --json")
    assert "choose another folder" in run("order pp_mer_results/order_net.json", 2)
