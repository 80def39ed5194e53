"""The tutorials and the manual's examples run, and its links, tables and assumed numbers are true."""

import inspect
import io
import re
import runpy
import shlex

import nbformat
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import rasterio
import typer
from nbclient import NotebookClient
from typer.testing import CliRunner

import pp_mer as pm
from benchmarks import headlines
from benchmarks.tools import published
from pp_mer.ac import limits, short_circuit
from pp_mer.case import rules, sources
from pp_mer.cli.app import app
from pp_mer.feeder.injections import REACTIVE_SHARE
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.curves import DEFAULT_RATE
from pp_mer.io.gis.facilities import WEIGHTS
from pp_mer.planning.fleet.catalogue import DEFAULT_CATALOGUE
from pp_mer.planning.portfolio import items, lost_load
from pp_mer.recovery import storms
from pp_mer.recovery.ideal.measure import LITRES_PER_MWH
from pp_mer.replay.parallels import MOST_ANGLE_DEGREE
from pp_mer.replay.protection import PICKUP_TO_LOAD
from pp_mer.tables.access import result_tables
from pp_mer.tables.schema import TABLES
from pp_mer.tables.schema.planning import DAMAGE_LEFT
from tests.conftest import ROOT, fresh
from tests.io.opendss import feeders
from tests.io.test_tracks import BEST
from tests.manual import PAGES, assert_columns_listed, blocks, table_rows, text
from tests.tables.test_storage import version_1

WITH_EXAMPLES = [page for page in PAGES if any(language in ("python", "sh") for language, _, _ in blocks(page))]
RUN_BY_CI = ("python -m pip install", "python -m pytest", "python -m sphinx", "bash .ci/run")


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda file: file.stem)
def test_a_tutorial_runs_and_draws(file, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # an installed copy would compile all over again
    book = NotebookClient(nbformat.read(file, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in book.cells:
        if cell.cell_type == "code" and "pm.plot(" in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """A folder with the files that a reader would bring: a script, a track, a flood map and the town's layers."""
    monkeypatch.chdir(tmp_path)
    feeders.write(tmp_path, feeders.WYE)
    (tmp_path / "storm.txt").write_text(BEST)
    layers = pm.networks.town_layers()
    layers["lines"].to_file("lines.gpkg")
    layers["roads"].to_file("roads.gpkg")
    layers["transformers"].to_file("assets.gpkg", layer="stations")
    layers["loads"].assign(PEAK=1000 * layers["loads"].p_mw)[["PEAK", "geometry"]].to_file("customers.gpkg")
    grid = rasterio.transform.from_bounds(*layers["roads"].buffer(500).total_bounds, 50, 50)
    with rasterio.open("surge.tif", "w", "GTiff", 50, 50, 1, layers["roads"].crs, grid, "float32") as raster:
        raster.write(np.tile(np.linspace(-4, 2, 50).clip(0), (50, 1)).T, 1)
    return tmp_path


def run_shell(code):
    for command in re.split(r"&&|\n", code.strip()):
        if command.strip().startswith(RUN_BY_CI):
            continue
        arguments = re.fullmatch(r" *(?:pp-mer|python -m pp_mer) (.*)", command)[1]
        result = CliRunner().invoke(app, shlex.split(arguments, comments=True), catch_exceptions=False)
        assert result.exit_code == 0, f"{command}\n{result.output}"


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_a_pages_examples_run_in_their_order(page, readers_folder):
    names = {"pp": pp, "pm": pm}
    for language, code, file in blocks(page):
        assert language in ("csv", "python", "sh", "text")
        if language == "csv":
            (readers_folder / file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            run_shell(code)


def test_the_readmes_example_writes_an_order_that_holds(capsys):
    (code,) = (code for language, code, _ in blocks("README.md") if language == "python")
    exec(code, names := {})
    assert names["order"].ac_ok and "Protection trips" in capsys.readouterr().out


def test_each_sample_row_of_a_table_file_is_read():
    samples = [[cell.strip("`") for cell in row] for row in table_rows("docs/data/table_files.md") if len(row) == 4]
    assert samples
    for _, table, header, row in samples:
        net, rows = fresh("town"), pd.read_csv(io.StringIO(f"{header}\n{row}"))
        if table == "road_edge":
            pm.attach_roads(net, rows)
        else:
            pm.import_table(net, table, rows)
        assert 1 <= len(net[table]) <= 2, table


def test_the_result_tables_have_the_listed_columns():
    net = version_1()
    assert_columns_listed(net, result_tables(net))


@pytest.fixture(scope="module")
def expand():
    return runpy.run_path(str(ROOT / "docs/_extensions/generated.py"))["expand"]


def test_the_reference_has_every_public_name_option_and_column(expand):
    python, commands, tables = (expand(text(f"docs/reference/{name}.md")) for name in ("python", "commands", "tables"))
    assert set(re.findall(r"auto\w+:: (\w+)", python)) == {*pm.__all__, *pm.networks.__all__} - {"networks"}
    for name, command in typer.main.get_command(app).commands.items():
        section = commands.split(f"## {name}\n")[1].split("\n## ")[0]
        assert all(f"| `{option.opts[0]}`" in section for option in command.params[1:] if not option.hidden), name
    for name, columns in TABLES.items():
        section = tables.split(f"## {name}\n")[1].split("\n## ")[0]
        assert all(f"| `{key}` |" in section and column.doc in section for key, column in columns.items()), name


def test_links_lead_somewhere(expand):
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            assert (file := page.parent / (target or page.name)).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", expand(text(file)), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
                assert anchor in slugs, (page, target, anchor)


def test_the_code_names_only_pages_and_options_that_exist():
    for file in (*ROOT.glob("pp_mer/**/*.py"), *ROOT.glob("benchmarks/*.py"), *ROOT.glob("tutorials/*.ipynb")):
        assert all((ROOT / page).exists() for page in re.findall(r"docs/[\w/]+\.md", text(file))), file
    commands = typer.main.get_command(app).commands.values()
    options = {name for command in commands for option in command.params for name in option.opts}
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z-]+)", text(page))) <= {*options, "--help"}, page
        assert set(re.findall(r"\bpm\.(\w+)", text(page))) <= set(pm.__all__), page


def test_the_readmes_figures_are_those_of_the_benchmarks():
    for key, figures in headlines.measure():
        assert published(key) == figures


def test_each_reason_for_a_difference_from_the_papers_is_both_cited_and_given():
    page = "docs/papers/published_figures.md"
    cited = {row[-1] for row in table_rows(page) if re.fullmatch("[A-Z]", row[-1])}
    assert cited and cited == set(re.findall(r"\*\*([A-Z])\.\*\*", text(page)))


def test_the_table_of_breaks_by_wind_follows_the_default_curve():
    winds, breaks = re.search(
        r"Sustained wind, m/s(.*)\n.*\n.*median storm(.*)", text("docs/prepare/hazard.md")
    ).groups()
    winds, breaks = (np.array(re.findall(r"[\d.]+", row), float) for row in (winds, breaks))
    assert breaks == pytest.approx(
        100 * DEFAULT_RATE["rate_per_km"] * (winds / 30) ** DEFAULT_RATE["exponent"], rel=0.06
    )


def default(function, argument):
    return inspect.signature(function).parameters[argument].default


def column(table, name):
    return TABLES[table][name].default


def assumed_prices():
    """By the first cell of each row of prices, the numbers that the study really offers on the town."""
    net = fresh("town")
    units = items.read_units(net, read_feeder(net), 0.05)
    generator = max((unit for unit in units if unit.capital_cost), key=lambda unit: unit.p_mw)
    (rented,) = (unit for unit in units if unit.rent_per_day)
    (battery,) = (unit for unit in units if unit.mer["type"] == "storage")
    price, base = generator.capital_cost, items.generator_price(0.0)
    pm.propose_measures(net)
    measures = net.measure.reset_index().groupby("kind").first()

    def elements(kind):
        return net.measure_element.element[net.measure_element.measure == measures.at[kind, "index"]]

    def line_work(kind):
        return [measures.cost[kind] / net.line.length_km[elements(kind)].sum(), measures.life_years[kind]]

    fixed = DEFAULT_CATALOGUE[DEFAULT_CATALOGUE.type == "generator"]
    switches = len(elements("remote_switch"))
    return {
        "Generator": [base, (price - base) / generator.p_mw / 1000, generator.running_cost_per_mwh],
        "Battery of 500 kW and 1 MWh": [battery.capital_cost],
        "A unit's life and upkeep": [generator.life_years, 100 * generator.cost_per_year / price],
        "Rented generator": [
            *(100 * cost / price for cost in (rented.rent_per_day, rented.cost_per_year)),
            rented.most,
            rented.mer["available_h"],
        ],
        "Units for a fixed duration": [100 * (fixed.cost_per_year / items.generator_price(fixed.max_p_mw)).max()],
        "Undergrounding": line_work("underground"),
        "Hardening": [*line_work("harden"), DAMAGE_LEFT["harden"]],
        "Tree trimming": [*line_work("trim"), DAMAGE_LEFT["trim"]],
        "Remote switch": [measures.cost["remote_switch"] / switches, measures.life_years["remote_switch"]],
        "Fixed generator": [measures.life_years["generator"]],
        "Crew": list(measures.loc["crew", ["cost", "life_years", "cost_per_year"]]),
    }


def assumed_numbers():
    """By the first cell of each row, the numbers that the code uses."""
    field, net = rules.FIELD, fresh("town")
    net_limits = limits.read_limits(net, read_feeder(net))
    (lv_kv, lv_mva), (mv_kv, mv_mva), (_, hv_mva) = short_circuit._ASSUMED_GRID_MVA
    return {
        "Wind": [column("mer_option", "wind_m_per_s"), default(pm.run_fleet_sizing, "storms_per_year")],
        "Breaks a km at 30 m/s, in the median storm": [DEFAULT_RATE["rate_per_km"]],
        "Wind exponent, and spread between storms": [DEFAULT_RATE["exponent"], DEFAULT_RATE["storm_sigma"]],
        "Gust over sustained wind": [default(pm.Wind, "gust_factor")],
        "Flooded equipment": [column("flood_fragility", name) for name in ("plinth_m", "depth_collapse_m")],
        "Water that stops a vehicle": [default(pm.attach_flood, "max_depth_m")],
        "Flood duration in a simulated storm": [default(pm.run_recovery, "flood_h")],
        **{name.title(): list(np.ravel(list(hours.values()))) for name, hours in storms.DEFAULT_REPAIR_H.items()},
        "Crews in a simulated storm": [storms.OVERHEAD_KM_PER_CREW],
        "Shift and rest": [field.shift_h, field.rest_h],
        "Driving": [column("mer_option", "speed_km_per_h")],
        "Patrol": [field.patrol_km_per_h],
        "Remote and manual switch": [60 * field.remote_h, 60 * field.manual_h],
        "Cut or rejoin": [60 * field.cut_h],
        "Earth or unearth": [60 * field.earth_h],
        "Switching a bus's load": [60 * field.load_switch_h],
        "Brief parallel": [field.parallel_h, MOST_ANGLE_DEGREE],
        "Cold load": [field.cold_load_factor, field.cold_after_h, 60 * field.cold_fade_h],
        "Connecting": [field.connect_h],
        "Load step": [field.generator_step_percent, field.inverter_step_percent],
        "Reserve": [field.reserve_percent],
        "Reactive rating": [REACTIVE_SHARE],
        "Battery": [sources.DEFAULT_HOURS, column("mer", "efficiency")],
        "Diesel, litres an hour": [rules.NO_LOAD_L_PER_KWH, rules.OUTPUT_L_PER_KWH, LITRES_PER_MWH],
        "Refuelling": [60 * field.refuel_h],
        "Failure to start": [round(field.start_failure_percent, 1)],
        "Voltage and loading": [
            net_limits.min_vm.min(),
            net_limits.max_vm.max(),
            limits._BRANCH_LIMITS["max_loading_percent"],
        ],
        "A MER's fault current": [100 * short_circuit.GENERATOR_REACTANCE_PU, short_circuit.INVERTER_CURRENT_PU],
        "The grid's fault level": [lv_mva, lv_kv, mv_mva, mv_kv, hv_mva, short_circuit._RX],
        "A faulted line's temperature": [short_circuit._END_TEMPERATURE_DEGREE],
        "Breaker setting": [PICKUP_TO_LOAD, rules.LEAST_FAULT_TO_PICKUP],
        "Discount rate": [100 * default(pm.run_study, "discount_rate")],
        **assumed_prices(),
        "Fixed duration, and LCOE": [default(pm.run_sizing, name) for name in ("outage_h", "lcoe_per_mwh")],
        "Investment": [
            column("mer_option", "events"),
            default(pm.run_investment, "life_years"),
            100 * column("mer_option", "demand_response"),
            column("mer_option", "pv_power_factor"),
        ],
        "Facilities' weights": [WEIGHTS["hospital"], WEIGHTS["school"]],
        **{f"`{name}`": [cost / 1000 for cost in by.values()] for name, by in lost_load.CLASS_COST_PER_MWH.items()},
        "`other`, or empty": [lost_load.OTHER_COST_PER_MWH / 1000] * 4,
    }


def test_the_assumed_numbers_are_those_of_the_code():
    written = {
        what: [float(number.replace(",", "")) for number in re.findall(r"\d+(?:[.,]\d+)*", " ".join(cells))]
        for what, *cells in table_rows("docs/reference/assumptions.md")
    }
    assert written == {what: pytest.approx(numbers, rel=1e-3) for what, numbers in assumed_numbers().items()}
    assert all(f"`{option}`" in text("docs/reference/assumptions.md") for option in rules.OPTIONS)
