"""Reports in a real browser, figures, and exported tables."""

import os
import shutil

import openpyxl
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.report.figures import FIGURES
from tests.conftest import fresh
from tests.nets import chain
from tests.tables.test_storage import version_1

CHROMIUM = os.environ.get("PP_MER_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE_MS = 600_000  # ends a hang, but is never reached by a machine that is only busy
SCRIPT, FORMULA = "<script>document.title='hacked'</script><img src=x>$^", "=1+1"


@pytest.fixture(scope="module")
def net():
    """A town whose buses have hostile names."""
    net = version_1()
    net.bus["name"], net.name = SCRIPT, SCRIPT
    net.bus.loc[net.critical_load.bus[0], "name"] = FORMULA
    net.mer["name"] = [SCRIPT, FORMULA]
    net.run_study(n_scenarios=30, method="owned")
    net.run_restoration(time_limit_s=3600)  # the gap ends the search, however busy the machine is
    pm.validate_plan(net, net.res_restoration_action)
    if "crew" not in net or net.crew.empty:
        pm.create_crew(net, net.ext_grid.bus.iloc[0])
    pm.run_switching_order(net, time_limit_s=0)
    net.run_recovery(pm.sample_outages(net, n=4), n_jobs=1)
    return net


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH, or its path in PP_MER_CHROMIUM")
def test_the_reports_in_chromium(net, tmp_path):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[offline], timeout=PATIENCE_MS)
        for run in ("study", "restoration", "investment"):
            pm.write_report(net, file := tmp_path / f"{run}.html", run)
            page, errors, requests = browser.new_page(), [], []
            page.set_default_timeout(PATIENCE_MS)
            for event, seen in (("console", errors), ("pageerror", errors), ("request", requests)):
                page.on(event, lambda item, seen=seen: seen.append(item))
            page.goto(file.as_uri())
            headings = ["Before you act"] * (run == "restoration") + ["Recommendation", "Map"]
            assert page.locator("h2").all_inner_texts()[: len(headings)] == headings
            assert page.locator("script").count() == 1 and page.title() != "hacked"
            assert SCRIPT in page.inner_text("table") and SCRIPT in page.text_content("#marks")
            assert page.get_attribute("#roads", "d") and page.locator("#lines path").count() == len(net.line)
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            if run != "study":
                before = page.inner_html("#map"), page.inner_text("#caption")
                page.press("#period", "End")
                assert page.inner_html("#map") != before[0] and page.inner_text("#caption") != before[1]
            assert not errors
            assert [request.url for request in requests if not request.url.startswith("data:")] == [file.as_uri()]
        browser.close()


def test_a_formula_stays_text_in_csv_and_excel(net, tmp_path):
    pm.export_results(net, tmp_path / "csv")
    assert set(pd.read_csv(tmp_path / "csv" / "restoration_bus.csv").bus_name) == {SCRIPT, f"'{FORMULA}"}
    pm.export_results(net, tmp_path / "all.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "all.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == FORMULA} == {"s"}
    assert not any(cell.data_type == "f" for cell in cells)


@pytest.fixture(scope="module")
def played():
    """Results under field rules, which ``net`` does not have."""
    net = chain([0.1, 0.2], switches=True)
    pm.create_measure(net, "underground", [0], 1000.0, name=FORMULA)
    net.run_study(45.0, n_scenarios=4, n_jobs=1)
    pm.import_table(net, "observed_outage", pd.DataFrame({"time_h": [0.0, 8.0], "customers_out": [2, 0]}))
    net.run_recovery(pm.sample_outages(net, 45.0, n=4), restore_within_h=48.0, n_jobs=1)
    pm.calibrate(net, pd.DataFrame({"wind_m_per_s": [30.0], "damages": [1]}))
    return net


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_draws(name, tmp_path, request):
    of_study = ("budget", "benefit_cost", "ranges", "storm_classes", "risk_map")
    needs_field_rules = name in (*of_study, "observed_curve", "crews_needed", "calibration")
    figure = pm.plot(request.getfixturevalue("played" if needs_field_rules else "net"), name)
    figure.savefig(tmp_path / "figure.png", dpi=30)
    assert figure.get_suptitle() and figure.axes[0].has_data()


def test_the_recovery_curve_is_the_tables(net):
    assert (
        pm.plot(net, "recovery").axes[0].lines[0].get_ydata()[:-1].tolist()
        == net.res_restoration.served_percent.tolist()
    )


def test_a_figure_or_report_with_no_results_says_what_to_run(tmp_path):
    with pytest.raises(pm.InputError, match="run_restoration"):
        pm.plot(fresh("case33"), "recovery")
    with pytest.raises(pm.InputError, match="run_study"):
        pm.write_report(fresh("case33"), tmp_path / "report.html")
    assert not list(tmp_path.iterdir())
