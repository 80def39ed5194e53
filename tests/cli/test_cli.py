"""The command line, from files to files."""

import json
import logging
import re

import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from benchmarks.cases import fleet, storm_damage
from pp_mer.cli.app import app
from pp_mer.cli.messages import messages
from pp_mer.common.progress import reporting
from tests import replay
from tests.conftest import PUBLIC, fresh, needs_public
from tests.nets import chain

NO_TIME_LIMIT = "--time-limit 3600"  # the gap ends each search, however busy the machine is


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in line else result.output


def test_study_of_a_saved_net_with_a_file_of_critical_loads(folder):
    pp.to_json(chain([0.2, 0.3]), "net.json")
    (folder / "loads.csv").write_text("Bus;P (kW)\n2;100\n")
    summary = run(
        "study net.json --critical-loads loads.csv --wind 42.5 --curve gautam_line --method published --out here --json"
    )
    assert summary["elc_without_mers_mw"] == pytest.approx(0.1 * (1 - 0.495**2), rel=0.03)
    assert list(summary["mers"]) == ["2"] and summary["elc_mw"] == pytest.approx(0, abs=1e-9)
    files = {
        "feeder.png",
        "fragility.png",
        "elc_matrix.png",
        "cost_curve.png",
        "sensitivities.png",
        "sizing.csv",
        "study.html",
    }
    assert files < {file.name for file in (folder / "here").iterdir()}
    assert len(pp.from_json("here/study_net.json").res_sizing) == len(pd.read_csv("here/sizing.csv"))


def test_restore_from_a_damage_file_and_a_fleet_file():
    net = fresh("case123")
    storm_damage(net, 8).to_csv("damage.csv", index=False)
    fleet(net, 3, 0.4).to_csv("fleet.csv", index=False)
    text = run(f"restore case123 --damage damage.csv --fleet fleet.csv --periods 6 {NO_TIME_LIMIT}")
    assert "All 6 periods hold" in text and "Drive MER" in text
    replay.check_ac(pp.from_json("pp_mer_results/restoration_net.json"), periods=[1, 5])


@pytest.mark.slow
def test_invest_on_a_users_net(folder):
    (folder / "candidates.csv").write_text("bus,max_p_kw,cost,grid_forming\n13,1500,2000,yes\n5,100,9000000,yes\n")
    (folder / "depots.csv").write_text("bus,max_units,unit_p_kw,unit_e_kwh,unit_cost\n1,1,500,1000,1000\n")
    (folder / "faults.csv").write_text("scenario,line\n1,10\n1,14\n2,3\n")
    summary = run(
        "invest create_cigre_network_mv --candidates candidates.csv --depots depots.csv --faults faults.csv "
        f"--periods 2 {NO_TIME_LIMIT} --jobs 1 --json"
    )
    assert summary["bound"] <= summary["total_cost"] < summary["cost_without_action"] and 1 not in summary["generators"]


def test_check_says_what_a_net_lacks():
    summary = run("check case33bw --json")
    assert (summary["buses"], summary["ties"]) == (33, 5) and any("damage" in text for text in summary["lacks"])


def test_check_says_what_counts_as_overhead_for_want_of_a_type():
    net = chain([0.1, 0.1, 0.1])
    net.line["length_km"] = [2.0, 1.5, 4.0]
    net.line["type"] = [None, None, "cs"]
    net.line["x_ohm_per_km"] = [0.38, 0.12, 0.12]
    net.line["c_nf_per_km"] = [10.0, 300.0, 300.0]
    summary = pm.check_net(net)
    total, note = (note for note in summary.notes if "overhead" in note)
    assert summary.overhead_km == 3.5 and total.startswith("3.5 of 7.5 km")
    assert note.startswith("3.5 km") and "1.5 km have the impedances of a cable: line 1." in note
    net.line["type"] = ["ol", "cs", "cs"]
    (total,) = (note for note in pm.check_net(net).notes if "overhead" in note)
    assert total.startswith("2.0 of 7.5 km") and "2.0 km have the type 'ol', and 5.5 km are cables" in total


@pytest.mark.parametrize(("stated", "customers"), [("", 150), ("numcust=7", 14)])
def test_customers_are_estimated_for_a_script_that_states_none(folder, stated, customers):
    (folder / "feeder.dss").write_text(f"""New Circuit.suburb basekv=12.47
New Line.a bus1=sourcebus bus2=north r1=0.3 x1=0.4 length=2 units=km
New Load.north bus1=north kv=12.47 kw=500 {stated}
New Load.south bus1=north kv=12.47 kw=250 {stated}
Set voltagebases=[12.47]
Calcvoltagebases
""")
    result = run("recover feeder.dss --kw-per-customer 5 --scenarios 2 --jobs 1 --out out")
    assert pd.read_csv(folder / "out/recovery_bus.csv").customers.sum() == customers
    assert ("changes nothing" in result) == bool(stated)


def test_check_reads_the_files_of_the_other_commands(folder):
    (folder / "damage.csv").write_text("line,repaired_h\n3,2\n")
    assert not any("--damage" in text for text in run("check case33bw --damage damage.csv --json")["lacks"])
    assert "max_p_mw" in run("check case33bw --fleet damage.csv", 2)


@pytest.mark.parametrize("command", ["study", "restore", "invest", "check"])
@pytest.mark.parametrize("flag", ["", "-v", "--verbose"])
def test_only_verbose_shows_info_records(command, flag, monkeypatch):
    def logs_and_fails():
        logger = logging.getLogger("pp_mer.scheduling")
        logger.debug("a detail")
        logger.info("a bound")
        logger.warning("a warning")
        raise pm.InputError("enough")

    monkeypatch.setattr(pm.networks, "case33", logs_and_fails)
    level = logging.getLogger("pp_mer").level
    result = CliRunner().invoke(app, f"{command} case33 {flag}".split(), catch_exceptions=False)
    info = r" *\d+\.\d s  a bound\n" if flag else ""
    assert re.fullmatch(info + "a warning\nError: enough\n", result.stderr)
    assert result.stdout == ""
    assert logging.getLogger("pp_mer").level == level


def test_a_record_clears_the_progress_bar_before_it_prints(capsys, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    with messages(verbose=True), reporting(True):
        logging.getLogger("pp_mer").info("a bound")
    erase_line = re.escape("\x1b[2K")
    assert re.search(erase_line + r" *\d+\.\d s  a bound\n", capsys.readouterr().err)


@needs_public
def test_a_net_with_no_load_is_told_so():
    assert "p_mw" in run(f"study {PUBLIC / 'nets' / 'pylovo_ortskern.json'} --fragile all", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study nowhere.json", "is no file"),
        ("study broken.json", "cannot be read"),
        ("check table.json", "as a pandapower net"),
        ("study case33 --wind -3", "wind_m_per_s"),
        ("study case33 --critical-loads absent.csv", "absent.csv is not a file"),
        ("study case33 --scenarios 90000000", "limit"),
        ("study case33 --out broken.json", "Cannot write"),
        ("study create_kerber_dorfnetz", "cables"),
        ("restore case33", "no damage"),
        ("restore restoration33 --periods 100000", "limit"),
        ("invest case33", "nothing to invest in"),
    ],
)
def test_bad_input_ends_with_a_message_and_status_2(folder, line, message):
    (folder / "broken.json").write_text("{")
    (folder / "table.json").write_text('{"a": 1}')
    assert message in run(line, 2)
    assert not (folder / "pp_mer_results").exists()


def test_a_failed_write_leaves_the_earlier_results(folder, monkeypatch):
    def disk_full(*_):
        raise OSError("No space left")

    pp.to_json(chain([0.2, 0.3]), "net.json")
    run("study net.json --scenarios 50 --out here")
    before = {file: file.read_bytes() for file in (folder / "here").iterdir()}
    monkeypatch.setattr(pp, "to_json", disk_full)
    assert "No space left" in run("study net.json --scenarios 70 --out here", 2)
    assert before == {file: file.read_bytes() for file in (folder / "here").iterdir()}


def test_the_curve_is_chosen_and_scaled_and_the_report_names_the_storm(folder):
    pp.to_json(chain([0.1, 0.1]), "net.json")
    assert "breaks 0.6 times" in " ".join(run("check net.json --damage-factor 3 --json")["notes"])
    assert "ignores their length" in " ".join(run("check net.json --curve gautam_line --json")["notes"])
    assert "Did you mean 'rate'" in run("check net.json --curve rates", 2)
    assert "--damage-factor is -1" in run("check net.json --damage-factor -1", 2)
    run("recover net.json --wind 43 --curve gautam_line --damage-factor 0.5 --scenarios 3 --jobs 1 --out out")
    saved = pp.from_json("out/recovery_net.json")
    assert pm.failure_probabilities(saved, 55).probability.tolist() == [0.5, 0.5]
    page = (folder / "out" / "recovery.html").read_text(encoding="utf-8")
    assert "a wind of 43 m/s" in page and "2.0 of 2.0 km of line count as overhead" in page
