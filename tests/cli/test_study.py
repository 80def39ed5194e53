"""``pp-mer study`` with a catalogue, a budget, and a fleet that is owned."""

import pandapower as pp
import pytest

from tests.cli.test_cli import run
from tests.nets import chain


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(chain([0.09, 0.9], ohm=0.001), "net.json")
    return tmp_path


def test_a_catalogue_is_bought_from_within_a_budget(folder):
    (folder / "units.csv").write_text("Name;Rating (kW);Cost per year\nVan;100;10000\nTrailer;1000;50000\n")
    summary = run(
        "study net.json --wind 80 --scenarios 10 --units units.csv --storms-per-year 1 --budget 55000 --outage-h 72 --json"
    )
    assert summary["fleet"] == [{"name": "Trailer", "p_mw": 1.0, "bus": 2}]
    assert summary["annual_benefit"] == pytest.approx(0.9 * 72 * 10_000)
    assert {"frontier.png", "methods.png", "fleet_sizing.csv"} < {file.name for file in folder.glob("pp_mer_results/*")}


def test_the_advice_to_buy_nothing_has_no_table_of_units(folder):
    printed = run("study net.json --wind 80 --scenarios 10 --voll 1")
    page = (folder / "pp_mer_results" / "study.html").read_text(encoding="utf-8")
    assert "Buy nothing" in printed and "Park at" not in printed + page


def test_a_fleet_file_is_staged_and_excludes_buying(folder):
    (folder / "fleet.csv").write_text("name,bus,max_p_kw\nOld diesel,0,1000\nVan,0,100\n")
    summary = run("study net.json --wind 80 --scenarios 10 --fleet fleet.csv --outage-h 72 --json")
    assert {unit["name"]: unit["bus"] for unit in summary["fleet"]} == {"Old diesel": 2, "Van": 1}
    run("study net.json --fleet fleet.csv --method published", status=2)


def test_the_saved_net_has_the_chosen_measures_and_recover_takes_it(folder):
    (folder / "climate.csv").write_text("wind_m_per_s,per_year\n30,1\n40,0.1\n")
    (folder / "prices.csv").write_text("name,kind,lines,cost,life_years\nMill Road,underground,0 1,1000,40\n")
    summary = run(
        "study net.json --climate climate.csv --measures prices.csv --scenarios 12 --currency EUR --jobs 1 --json"
    )
    assert summary["measures"] == ["Mill Road"] and summary["annual_loss"] == 0 < summary["annual_loss_before"]
    assert {"budget.png", "risk_map.png", "study_item.csv"} < {file.name for file in folder.glob("pp_mer_results/*")}
    assert "not converted to EUR" in (folder / "pp_mer_results" / "study.html").read_text(encoding="utf-8")
    assert run("recover pp_mer_results/study_net.json --scenarios 12 --out after --json")["customer_hours"] == 0
