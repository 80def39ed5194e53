"""Tables as people type and save them. Each must equal the clean file."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_mer as pm
from tests.io.tables.typed import imported, village
from tests.nets import add_line, same


def is_clean(loads):
    return loads[["bus", "p_mw", "weight"]].to_numpy().tolist() == [[1, 0.06, 2.5], [2, 1.25, 1.0]]


@pytest.mark.parametrize(
    "content",
    [
        "bus,p_mw,weight\n1,0.06,2.5\n2,1.25,1\n",
        "\ufeffBUS ; P (kW) ; Weight\r\n1 ; 60 ; 2,5\r\n2 ; 1.250,0 ;\r\n",
        "Critical loads, 2025\n\n\nbus\tp_kw\tweight\n\n1.0\t60\t2.5\n\t\t\n2\t1 250\t1\n",
        'sep=;\nBus name;P [MW];Weight;Remark\n mühle ;0,06;2,5;x\n"Klinik, Süd";1,25;1;\n'.encode("cp1252"),
        'weight,p_kw,node\n2.5,60 kW,Mühle\n1,"1,250.0","KLINIK, SÜD"\n'.encode("utf-16"),
        ",bus,p_mw,weight\r0,1,6e-2,2.5\r1,2,1.25,1\r",
    ],
)
def test_spellings_of_one_table(tmp_path, content):
    assert is_clean(imported(tmp_path, "critical_load", content))


@given(
    st.lists(st.integers(1, 10**6), min_size=1, max_size=4),
    st.sampled_from(";\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_separator_mark_and_encoding(tmp_path, watts, separator, mark, encoding):
    rows = [f"Mühle{separator}{w / 1e6:.6f}".replace(".", mark) for w in watts]
    loads = imported(tmp_path, "critical_load", "\n".join([f"bus{separator}p_mw", *rows]).encode(encoding))
    assert loads.p_mw.tolist() == [w / 1e6 for w in watts] and set(loads.bus) == {1}


def test_a_workbook_with_a_title_and_other_sheets(tmp_path):
    book, net = openpyxl.Workbook(), village()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Loads")
    for row in (
        ["Storm plan"],
        [],
        [None, "Bus", "P (kW)", "Weight"],
        [None, "Mühle", 60, "2,5"],
        [],
        [None, 2.0, 1250],
    ):
        sheet.append(row)
    book.save(tmp_path / "loads.xlsx")
    pm.import_table(net, "critical_load", tmp_path / "loads.xlsx")
    assert is_clean(net.critical_load)


@pytest.mark.parametrize(
    "content",
    [
        "line,repaired_h\n1,1.5\n2,\n",
        "Line;Repaired (min)\nl-b;90\nL-C;never\n",
        "from bus,to bus,repaired_h\n2,Mühle,1:30\n2,3,\n",
    ],
)
def test_lines_by_index_name_or_buses(tmp_path, content):
    damage = imported(tmp_path, "damage", content)
    assert damage.line.tolist() == [1, 2] and damage.repaired_h.fillna(-1).tolist() == [1.5, -1]


def test_the_other_tables(tmp_path):
    fleet = imported(
        tmp_path, "mer", "Name;Bus;Type;Power (kW);Energy (kWh)\nA;0;Diesel;500;\nB;Schule;BATTERY;250;400\n"
    )
    assert (
        fleet.type.tolist() == ["generator", "storage"]
        and fleet.max_p_mw.tolist() == [0.5, 0.25]
        and fleet.max_e_mwh[1] == 0.4
    )
    assert imported(tmp_path, "mer_station", "bus,capacity,ev\n1,2,no\n").loc[
        0, ["capacity", "ev", "storage"]
    ].tolist() == [2, False, True]
    assert imported(tmp_path, "candidate_gen", 'bus,p_kw,cost\n1,200,"$10,000.50"\n').cost[0] == 10_000.5
    profile = imported(
        tmp_path,
        "power_profile",
        "Time ; School (MW) ; Mill (kW) ; Remark\n31.01.2025 23:30;1,5;500;windy\n01.02.2025 00:00;1;600\n",
    )
    assert profile[["element", "time_h", "p_mw"]].to_numpy().tolist() == [
        [0, 0, 0.5],
        [2, 0, 1.5],
        [0, 0.5, 0.6],
        [2, 0.5, 1],
    ]
    net = village()
    (tmp_path / "roads.csv").write_text("From;To;Length (m)\nUmspannwerk;Corner;500\ncorner;3;250\n")
    pm.attach_roads(net, tmp_path / "roads.csv")
    assert pm.road_distances(net, 3).tolist() == [0.75, np.inf, np.inf, 0]


@pytest.mark.parametrize(
    ("table", "content", "message"),
    [
        ("critical_load", "bus;p_kw\n1;60\n2;1.250\n", r"row 3.*could be 1250 or about 1"),
        ("critical_load", "bus,p_mw\n1,0,06\n", "row 2.*more cells"),
        ("critical_load", "bus,p\n1,60\n", "'p' is unknown or has no unit"),
        ("critical_load", "bus,p_mw,wieght\n1,1,2\n", "'wieght'.*weight"),
        ("critical_load", "bus,p_mw,p_kw\n1,1,2\n", "both give p_mw"),
        ("critical_load", "Title\nbus,p_mw\nNowhere,1\n", "row 3: no bus 'Nowhere'"),
        ("critical_load", "bus,p_mw\n1,1\n2,-1\n", "row 3"),
        ("critical_load", "bus,p_mw\n1,60 kW\n", "row 2.*no number"),
        ("critical_load", "bus,p_mw\n1,\n", "row 2: p_mw is empty"),
        ("critical_load", "bus,p_mw\n", "no rows"),
        ("critical_load", "1,0.5\n", "no header row"),
        ("critical_load", b"\x89PNG\r\n\x1a\n\0\0\0\xff\xd8", "table.csv"),
        ("critical_load", "name,bus,p_mw\nБольница,1,1\n".encode("cp1251"), "line 2.*encoding"),
        ("critical_load", "bus,p_mw\nMühle,1\n".encode() + b"\xff", "neither UTF-8"),
        ("damage", "from_bus,to_bus\n0,1\n", "row 2: the lines 0 and 3 all join"),
        ("mer", "bus,max_p_mw,type\n0,1,horse\n", "row 2.*'horse' is none of"),
    ],
)
def test_what_is_ambiguous_is_named_and_changes_nothing(tmp_path, table, content, message):
    net, before = village(), village()
    for each in (net, before):
        add_line(each, 0, 1)
        pm.create_critical_load(each, 1, 0.5)
    with pytest.raises(pm.InputError, match=message):
        imported(tmp_path, table, content, net)
    assert same(net, before)


def test_a_number_that_is_both_an_index_and_a_name():
    net = village()
    net.bus["name"] = [1, 2, 3, 4]
    with pytest.raises(pm.InputError, match="bus_index or bus_name"):
        pm.import_table(net, "critical_load", pd.DataFrame({"bus": [2], "p_mw": 1}))
    pm.import_table(net, "critical_load", pd.DataFrame({"bus_name": [2], "p_mw": 1}))
    assert net.critical_load.bus.tolist() == [1]
