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
    summary = run("study net.json --wind 80 --scenarios 10 --units units.csv --storms-per-year 1 --budget 55000 --json")
    assert summary["fleet"] == [{"name": "Trailer", "p_mw": 1.0, "bus": 2}]
    assert summary["annual_benefit"] == pytest.approx(0.9 * 72 * 10_000)
    assert {"frontier.png", "methods.png", "fleet_sizing.csv"} < {file.name for file in folder.glob("pp_mer_results/*")}


def test_the_advice_to_buy_nothing_has_no_table_of_units(folder):
    printed = run("study net.json --wind 80 --scenarios 10 --voll 1")
    page = (folder / "pp_mer_results" / "study.html").read_text(encoding="utf-8")
    assert "Buy nothing" in printed and "Park at" not in printed + page


def test_a_fleet_file_is_staged_and_excludes_buying(folder):
    (folder / "fleet.csv").write_text("name,bus,max_p_kw\nOld diesel,0,1000\nVan,0,100\n")
    summary = run("study net.json --wind 80 --scenarios 10 --fleet fleet.csv --json")
    assert {unit["name"]: unit["bus"] for unit in summary["fleet"]} == {"Old diesel": 2, "Van": 1}
    run("study net.json --fleet fleet.csv --method published", status=2)
