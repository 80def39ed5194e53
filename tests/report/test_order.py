"""A switching order's waits, tables, sheet, map and GIS layers."""

import copy
import json
import re

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.replay.work import BACK_FEED, ENERGISED, NOT_EARTHED, NOT_ISOLATED
from pp_mer.report.drawing import draw
from pp_mer.report.runs import RUNS
from pp_mer.tables.access import result_tables
from tests.conftest import fresh
from tests.manual import assert_columns_listed
from tests.nets import chain
from tests.report.test_report import CHROMIUM, PATIENCE_MS, SCRIPT

START = pd.Timestamp("2026-10-10 06:00")
UNSAFE = {"live work", "closed onto an earth", NOT_ISOLATED, ENERGISED, BACK_FEED, NOT_EARTHED}


@pytest.fixture(scope="module")
def net():
    """The town with six lines down, three crews and two generators, and its order."""
    net = fresh("town")
    for table in ("damage", "mer", "crew"):
        net.pop(table, None)
    net.name = SCRIPT
    net.line.loc[9, "name"] = SCRIPT
    net.bus.loc[8, "name"] = SCRIPT
    pm.create_damages(net, [46, 31, 59, 28, 9, 2], repair_h=[7, 4.5, 5, 2, 6.5, 5])
    for name in (SCRIPT, "North", "South"):
        pm.create_crew(net, 0, name=name)
    pm.create_mers(net, [0, 0], [1.0, 0.5])
    pm.run_switching_order(net, time_limit_s=0, start=START)
    return net


def late_order(net, seed, waits):
    """Retime the order as a field would work it that keeps only to its turns and waits, and is late at random."""
    steps = net.res_order
    who = [
        ("crew", step.crew) if step.crew >= 0 else ("mer", step.element) if step.element_type == "mer" else step.Index
        for step in steps.itertuples()
    ]
    graph = nx.DiGraph()
    graph.add_nodes_from(steps.index)
    graph.add_edges_from(zip(waits.after_step.astype(int), waits.step))
    for _, own in steps[steps.action != "refuel"].groupby(lambda row: str(who[row])):
        nx.add_path(graph, own.index)
    random = np.random.default_rng(seed)
    late = steps.copy()
    for row in nx.topological_sort(graph):  # this raises if the waits go round in a circle
        if steps.action[row] != "trip":
            ready_h = max((late.end_h[other] for other in graph.predecessors(row)), default=0.0)
            start_h = ready_h + 0.01 + random.exponential(6) * (random.random() < 0.15)
            late.loc[row, ["time_h", "end_h"]] = start_h, start_h + steps.end_h[row] - steps.time_h[row]
    return late[late.action != "refuel"].sort_values("time_h", kind="stable")


def unsafe_causes(net, steps):
    net = copy.deepcopy(net)
    pm.validate_plan(net, steps)
    return UNSAFE & set(net.res_plan_problem.cause)


@pytest.mark.parametrize("seed", range(4))
def test_a_field_that_keeps_to_the_waits_is_safe_however_late_it_is(net, seed):
    assert not unsafe_causes(net, late_order(net, seed, net.res_order_wait))


def test_without_the_waits_it_is_not(net):
    assert unsafe_causes(net, late_order(net, 0, net.res_order_wait[:0]))


def test_crews_that_isolate_and_drive_wait_for_nobody(net):
    steps = net.res_order
    first_close = steps.index[steps.action.isin(["close", "connect"])][0]
    early = steps[:first_close].query("action in ('cut', 'open', 'shed')").index
    free = {*early, *steps.index[steps.action == "drive"]}
    assert len(early) and not free & set(net.res_order_wait.step)


def test_nobody_goes_off_for_a_rejoin_before_its_repair_is_done():
    net = chain([0.2, 0.2, 0.2], switches=True)
    net.switch.loc[1, "bus"] = 2  # so line 1 must be cut at bus 1, and rejoined with that bus dead
    pm.create_damage(net, 1, repair_h=8)
    pm.create_crews(net, [0, 0])
    pm.run_switching_order(net, time_limit_s=0)
    for seed in range(6):
        late = late_order(net, seed, net.res_order_wait)
        second_outage = late.query("customers_off > 0 and action != 'trip'").iloc[0]
        assert second_outage.end_h > late.query("action == 'repair'").end_h.max()


def test_the_times_of_restoration_of_a_chain():
    net = chain([0.2, 0.2, 0.2])
    pm.create_damage(net, 1, repair_h=4)
    pm.run_switching_order(net, time_limit_s=0)
    back = net.res_order.query("customers_back > 0")
    buses, lines = net.res_order_bus.set_index("bus"), net.res_order_line.set_index("line")
    assert back.customers_back.iloc[0] == 1 and back.end_h.iloc[0] < 1 < 4 < back.end_h.iloc[-1]
    assert buses.first_restored_h.tolist() == pytest.approx(back.end_h.iloc[[0, -1, -1]].tolist())
    assert lines.first_restored_h.tolist() == buses.first_restored_h.tolist()  # line k feeds bus k + 1
    assert buses.outages.sum() == net.res_order.customers_off.sum()


def test_the_gis_layers_give_clock_times(net, tmp_path):
    import geopandas as gpd

    pm.to_geopackage(net, tmp_path / "order.gpkg")
    for layer, shape in (("order_line", "LineString"), ("order_bus", "Point")):
        rows = gpd.read_file(tmp_path / "order.gpkg", layer=layer)
        assert set(rows.geom_type) == {shape} and len(rows) == len(net[f"res_{layer}"])
        for column in ("first_restored", "restored", "on_grid"):
            hours = (pd.to_datetime(rows[f"{column}_at"]) - START) / pd.Timedelta(hours=1)
            assert hours.to_numpy() == pytest.approx(rows[f"{column}_h"], abs=1 / 119)


def test_the_slider_ends_with_the_net_as_pandapower_has_it(net):
    scenes = RUNS["order"].captioned_scenes(net, draw(net))
    assert len(scenes) == 1 + (net.res_order.action != "drive").sum()
    in_use = {key[1] for *_, key in top.create_nxgraph(net).edges(keys=True) if key[0] == "line"}
    normal = ["grid" if line in in_use else "open" for line in net.line.index]
    assert scenes[0][1].line_kinds == scenes[-1][1].line_kinds == normal
    assert scenes[-1][0].endswith("Customers out: 0.")
    for step in net.res_order.query("action == 'repair'").itertuples():
        (scene,) = (scene for caption, scene in scenes if f"after step {step.Index + 1}." in caption)
        assert scene.line_kinds[step.element] == "earthed"


def test_the_page_writes_each_state_once_for_lines_that_switch_together(net, tmp_path):
    pm.write_report(net, tmp_path / "order.html", "order")
    data = json.loads(re.search(r"const data = (.*);", (tmp_path / "order.html").read_text())[1])
    for frame, (_, scene) in zip(data["frames"], RUNS["order"].captioned_scenes(net, draw(net)), strict=True):
        assert [data["kinds"][int(frame["lines"][group], 36)] for group in data["groups"]] == scene.line_kinds
        assert len(frame["lines"]) < len(net.line) / 2


def test_the_curve_of_customers_out_holds_the_customer_hours(net):
    out, edges_h, _ = pm.plot(net, "order_customers").axes[0].patches[0].get_data()
    assert out @ np.diff(edges_h) == pytest.approx(net.res_order_bus.customers @ net.res_order_bus.dark_h)


def test_the_ideal_is_worded_as_a_bound_on_ideal_schedules(net):
    net = copy.deepcopy(net)
    figures = net.res_order_summary.set_index("figure")
    figures.loc[["ideal_weighted_mwh", "ideal_bound_mwh", "ideal_period_h"], "json"] = ["[21]", "[20]", "[0.75]"]
    net.res_order_summary = figures.reset_index()
    assert (
        "the same repairs, in whole periods of 0.75 h, no ideal schedule leaves less than 20.00 MWh weighted, "
        "and the best found leaves 21.00 MWh"
    ) in " ".join(RUNS["order"].account(net).recommendation)


@pytest.mark.parametrize(
    ("repair", "words"),
    [({}, "The order does not repair line 1."), ({"repaired_h": 3}, "Others are taken to hand back line 1 at 3:00 h.")],
)
def test_damage_that_no_crew_repairs_is_a_caveat(repair, words, tmp_path):
    net = chain([0.2, 0.2, 0.2])
    pm.create_damage(net, 1, **repair)
    pm.run_switching_order(net, time_limit_s=0)
    pp.to_excel(net, tmp_path / "net.xlsx")  # this loses the empty tables
    net = pp.from_excel(tmp_path / "net.xlsx")
    for write in (pm.write_report, pm.write_order_sheet):
        write(net, tmp_path / "page.html")
        assert words in (tmp_path / "page.html").read_text()


def test_no_line_is_closed_before_others_hand_it_back(tmp_path):
    net = chain([0.2, 0.2, 0.2])
    damage = pm.create_damage(net, 1, repaired_h=3)
    pm.run_switching_order(net, time_limit_s=0)
    closing = net.res_order.query("action == 'close' and element == 1").index
    assert len(closing) and set(net.res_order_wait.query(f"after_damage == {damage}").step) == set(closing)
    pm.write_order_sheet(net, tmp_path / "sheet.html")
    assert re.search(r"word after [^<]*the hand-back of line 1\.", (tmp_path / "sheet.html").read_text())


def test_an_order_with_no_steps_can_be_shown(tmp_path):
    net = chain([0.2, 0.2])
    pm.run_switching_order(net, time_limit_s=0, start=START)
    for write in (pm.write_report, pm.write_order_sheet):
        write(net, tmp_path / "page.html")
        assert "No customer loses power." in (tmp_path / "page.html").read_text()
    pm.export_results(net, tmp_path / "order.xlsx")


def test_a_sheet_with_no_order_says_what_to_run(tmp_path):
    with pytest.raises(pm.InputError, match="run_switching_order"):
        pm.write_order_sheet(chain([0.2]), tmp_path / "sheet.html")


def test_the_manual_lists_the_columns(net):
    assert_columns_listed(net, result_tables(net, "res_order"))


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH, or its path in PP_MER_CHROMIUM")
def test_the_sheet_and_the_page_in_chromium(net, tmp_path):
    from playwright.sync_api import sync_playwright

    pm.write_order_sheet(net, tmp_path / "sheet.html")
    pm.write_report(net, tmp_path / "order.html", "order")
    steps = net.res_order
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[offline], timeout=PATIENCE_MS)
        page, errors = browser.new_page(), []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "sheet.html").as_uri())
        assert page.locator("script, img").count() == 0 and SCRIPT in page.inner_text("h1")
        assert page.locator("#steps .step .text").all_inner_texts() == [f"{text}." for text in steps.text]
        assert page.locator("#islands tbody tr").count() == len(net.res_order_island) > 0

        crew = page.locator(".crew").first
        own = steps[steps.crew == 0]
        assert crew.locator("h1").inner_text() == f"{SCRIPT} [0]"
        assert crew.locator(".step th").all_inner_texts() == [str(row + 1) for row in own.index]
        waits = net.res_order_wait[net.res_order_wait.step.isin(own.index)]
        row = crew.locator(".step").nth(own.index.get_loc(waits.step.iloc[0])).inner_text()
        lon, lat = json.loads(net.bus.geo[own.bus[waits.step.iloc[0]]])["coordinates"]
        assert re.search(rf"on the control room's word after steps? .*{waits.after_step.iloc[0] + 1:.0f}", row)
        assert f"{lat:.5f}, {lon:.5f}" in row
        assert f"{(START + pd.Timedelta(hours=own.time_h[waits.step.iloc[0]])).round('min'):%H:%M}" in row

        page.goto((tmp_path / "order.html").as_uri())
        page.press("#period", "ArrowRight")
        assert "after step 1." in page.inner_text("#caption") and page.locator("#lines .dead").count() > 0
        assert page.locator("script").count() == 1 and not errors
        browser.close()


@pytest.mark.parametrize("bound_mwh", [0, 21])
def test_a_bound_that_adds_nothing_is_left_out(net, bound_mwh):
    net = copy.deepcopy(net)
    figures = net.res_order_summary.set_index("figure")
    figures.loc[["ideal_weighted_mwh", "ideal_bound_mwh", "ideal_period_h"], "json"] = ["[21]", f"[{bound_mwh}]", "[1]"]
    net.res_order_summary = figures.reset_index()
    text = " ".join(RUNS["order"].account(net).recommendation)
    assert (
        f"the best ideal schedule {'' if bound_mwh else 'found '}leaves 21.00 MWh" in text and "less than" not in text
    )
