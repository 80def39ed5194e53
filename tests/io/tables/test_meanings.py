"""Cells and headers mean what their writer meant, or the message names both readings."""

import datetime as dt
from math import nan

import openpyxl
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.common.arguments import LIMITS
from pp_mer.io.tables.read import read_rows
from tests.io.tables.typed import imported, ods, ods_cell, village, xlsx

DEPOT = "bus,max_units,unit_p_kw,unit_e_kwh"
STEP = "action,element_type,element"


def holds(frame, **columns):
    for key, wanted in columns.items():
        assert frame[key].tolist() == pytest.approx(wanted, nan_ok=True), key
    return True


@pytest.mark.parametrize(
    ("table", "text", "wanted"),
    [
        # Headers
        ("mer", "Bus No.,Capacity (kW),Capacity (kWh),Type\n1,500,900,BESS", {"max_p_mw": [0.5], "max_e_mwh": [0.9]}),
        ("mer", "bus,kW rating,Efficiency [%],SoC\n1,500,90,80", {"efficiency": [0.9], "soc_percent": [80]}),
        ("mer", "bus,Power,Efficiency,SoC\n1,500 kW,90 %,0.5%", {"max_p_mw": [0.5], "efficiency": [0.9]}),
        ("mer", "Bus;Power;Setup time\n-;[kW];min\n1;500;30", {"max_p_mw": [0.5], "connect_h": [0.5]}),
        ("mer_depot", f"{DEPOT},Cost (EUR)\n1,2,300,1000,5000", {"unit_cost": [5000]}),
        ("mer_depot", f"{DEPOT},Price in k€\n1,2,300,1000,5", {"unit_cost": [5000]}),
        ("candidate_gen", 'bus;p_kw;Rating (kVA);cost\n1;200;250;"10.000,- €"', {"sn_mva": [0.25], "cost": [1e4]}),
        ("candidate_gen", 'bus,p_kw,cost,Grid forming (yes/no)\n1,200,"₹1,00,000",yes', {"cost": [1e5]}),
        ("damage", "Line,Repair time (h)\nL-A,4", {"repair_h": [4], "repaired_h": [nan]}),
        ("damage", "Transformer,Failed at (h),Restored after (days)\nT1,2,1.5", {"failed_h": [2], "repaired_h": [36]}),
        ("damage", "line,trafo,repaired_h\nL-B,,26:30\n,T1,1:15", {"line": [1, nan], "repaired_h": [26.5, 1.25]}),
        ("travel_time", "From,To,Driving time\n0,1,0:45", {"time_h": [0.75]}),
        (
            "mer_type",
            'Model,Size (kW),Cost ($/year),Fuel cost ($/kWh),Quantity\nA,500,"$12,000.00",$0.30,3\nB,1000,20000,0.25,',
            {
                "name": ["A", "B"],
                "cost_per_year": [12e3, 20e3],
                "running_cost_per_mwh": [300, 250],
                "max_units": [3, nan],
            },
        ),
        ("mer_type", "Name;MW;Annual cost (kEUR)\nA;0,5;12", {"max_p_mw": [0.5], "cost_per_year": [12e3]}),
        # Ticks
        ("mer_station", "bus,generator,storage,ev\n1,x,,\n2,,X,", {"storage": [False, True], "ev": [False, False]}),
        ("mer_station", "bus,generator,ev,in_service\n1,✓,x,\n2,✗,✔,", {"ev": [False, True], "in_service": [True] * 2}),
        ("mer_station", "bus,ev\n1,no\n2,", {"ev": [False, True]}),
        # Comments and numbers
        ("critical_load", "name,bus,p_kw\n# checked in May\n#1 Pump,1,100", {"name": ["#1 Pump"]}),
        ("critical_load", "bus,p_mw\n1,1.125", {"p_mw": [1.125]}),
        ("candidate_gen", "bus;max_p_mw;cost\n1;0,2;10.000", {"cost": [1e4]}),
        ("critical_load", "name,bus,p_kw\n---,-,-\nPump,1,60\nClinic,2,40\nTotal,3,20\n```", {"bus": [1, 2, 3]}),
        # Profiles
        ("power_profile", "Date,Time,Mill (kW)\n31.01.2025,23:00,900\n31.01.2025,24:00,800", {"time_h": [0, 1]}),
        ("power_profile", "Time,Date,Mill\n11:30 PM,1/31/2025,1\n12:00 AM,2/1/2025,1", {"time_h": [0, 0.5]}),
        ("power_profile", "time,Mill\n2025-03-30T01:00+01:00,1\n2025-03-30T03:00+02:00,1", {"time_h": [0, 1]}),
        ("power_profile", "time,Mill\n0:00,1\n12:00,1\n0:00,1\n12:00,1", {"time_h": [0, 12, 24, 36]}),
        ("power_profile", "Date,31.01.2025\nHour,Mill,School\n,kW,MW\n0,900,1", {"p_mw": [0.9, 1]}),
        ("power_profile", "time_h,Mill\n2,1\n0,1\n1,1\n0.5,1", {"time_h": [2, 0, 1, 0.5]}),
    ],
)
def test_what_is_plain_is_read_without_a_word(tmp_path, caplog, table, text, wanted):
    assert holds(imported(tmp_path, table, text), **wanted)
    assert not caplog.text


@pytest.mark.parametrize(
    ("table", "text", "wanted", "words"),
    [
        ("mer", "bus,max_p_kw,max_e_kwh\n2,500,100\n2,500,", {"type": ["storage", "generator"]}, "row 2.*no type"),
        ("mer", "bus,kW,kWh,type\n2,500,100,diesel", {"type": ["generator"]}, "fuel_kwh"),
        ("critical_load", "name,bus,p_kw\n# 1 Pump,1,100\nClinic,3,50", {"bus": [1, 3]}, "row 2: read as data"),
        ("critical_load", "bus,p_kw\n# 1,100\n# new, see 2\n3,50", {"bus": [3]}, "rows 2 and 3: skipped"),
        ("critical_load", "bus,p_kw\n1,1.250\n2,60", {"p_mw": [0.00125, 0.06]}, "1250 or about 1"),
        ("critical_load", "bus,p_kw,weight,Priority\n1,60,5,1", {"weight": [5]}, "not using.*'Priority'"),
        ("critical_load", "bus,,p_kw\n1,7,60", {"p_mw": [0.06]}, "number 2 .it has no header"),
        ("mer", "bus,kW,Lead time (h),Cost,Fuel\n1,500,2,9000,diesel", {"available_h": [0]}, "if it is available_h"),
        ("mer_station", "bus,ev\n1,yes\n2,", {"ev": [True, True]}, "could mean no, but counts as yes"),
        ("damage", "line,repaired_h\n0,14:30", {"repaired_h": [14.5]}, "time of day, or 14.5 h since the damage"),
        ("damage", "line,Note: hours\n0,4", {"repair_h": [nan]}, "not using"),
        ("power_profile", "time,Mill\n22:00,1\n23:00,1\n00:00,1\n01:00,1", {"time_h": [0, 1, 2, 3]}, "times of day"),
        (
            "power_profile",
            "element,time_h,p_mw\n0,23:00,1\n0,0:30,1\n1,23:00,1\n1,0:30,1",
            {"time_h": [0, 1.5, 0, 1.5]},
            "times of day",
        ),
        ("power_profile", "time,Mill\n01/02/2025 23:00,1\n02/02/2025,1", {"time_h": [0, 1]}, "1 h or 721 h"),
        ("critical_load", "name,bus,p_kw\nPump,1,60\nClinic,2,40\nTotal,3,100", {"bus": [1, 2]}, "row 4: skipped"),
        ("damage", "index,line\n0,2", {"line": [2]}, "not using the columns 'index'"),
        # Magnitudes
        ("mer", "bus,max_p_mw\n1,500", {"max_p_mw": [500]}, "If that is kW"),
        ("mer_type", "max_p_kw,cost_per_year\n0.5,9000", {"max_p_mw": [0.0005]}, "If that is MW"),
        ("critical_load", "bus,p_mw\n1,0.1\n2,35", {"p_mw": [0.1, 35]}, "row 3.*If that is kW"),
        ("mer", "bus,type,max_p_kw,max_e_mwh\n1,ev,500,1000", {"max_e_mwh": [1000]}, "kWh against MWh"),
        ("travel_time", "from,to,time_h\n0,1,40", {"time_h": [40]}, "minutes"),
        ("power_profile", "time_h,Mill (MW)\n0,1800", {"p_mw": [1800]}, "in kW or in MW"),
        ("power_profile", "time_h,Mill (kW)\n0,1.8", {"p_mw": [0.0018]}, "MW is given as kW"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, caplog, table, text, wanted, words):
    assert holds(imported(tmp_path, table, text), **wanted)
    assert pd.Series(caplog.messages, dtype=str).str.contains(words).any(), caplog.text


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("critical_load", "bus,p_kw,Priority\n1,100,1", "rank, where 1 comes first, or a weight"),
        ("critical_load", "bus,p_kw,Criticality\n1,100,high", "rank.*weight"),
        ("critical_load", "bus,p_kw,Weight (1 = first)\n1,100,1", "If it is weight"),
        ("critical_load", "bus,Load (kVA)\n1,100", "apparent power.*p_kw.*power factor"),
        ("critical_load", 'bus,p_kw,name\n1,100,"Pump\n2,100,Clinic\n', "row 2: a quotation mark"),
        ("candidate_gen", "bus,Rating (kVA),cost\n1,500,9", "apparent power.*max_p_kw"),
        ("candidate_gen", "bus,max_p_kw,cost\n1,200,10.000", "10000 or about 10"),
        ("candidate_gen", "bus;max_p_mw;cost\n1;0.2;$10.000", "10000 or about 10"),
        ("mer", "bus,kW,available_h\n1,500,never", "'never' is no number"),
        ("power_profile", "time,Mill\n2025-01-31,1\nsoon,1", "row 3 has 'soon'"),
        ("mer", "bus,Capacity\n1,500", "max_p_kw or max_p_mw"),
        ("mer", "bus,kW,Quantity\n1,500,3", "a row of its own"),
        ("mer", "bus,kW,Fuel (l)\n1,500,900", "fuel_kwh"),
        ("mer", "bus,kW,Usable pack (kWh)\n1,500,900", "max_e_kwh"),
        ("mer", "bus,kW,type,soc_percent\n1,500,storage,0.8", "fraction, 80 %, or 0.8 %"),
        ("mer_station", "bus,Capacity (kW)\n1,500", "in kW, which does not fit"),
        ("mer_depot", f"{DEPOT},Cost (€/kW)\n1,2,300,1000,50", "unit_cost"),
        ("mer_type", "kW,Cost\n500,90000", "If it is cost_per_year"),
        ("mer_type", "kW,Rent per month ($)\n500,900", "If it is cost_per_year"),
        ("damage", "line,ETR\n0,4", "repaired_h or repair_h"),
        ("damage", "line,Repaired at (h)\n0,14:30\n1,01:15", "time of day, or 14.5 h"),
        ("damage", "line,repaired_h\n0,2 pm", "time of day"),
        ("damage", "line,failed_h\n0,2025-01-31 14:00", "hours since the damage"),
        ("power_profile", "time_h,Mill,School\n0,1800,1500", "kW or in MW. State the unit"),
        ("power_profile", "time_h,Mill (kWh)\n0,450", "kWh is energy"),
        ("power_profile", "time_h,Mill\n22,1\n23,1\n0,1\n1,1", "midnight"),
        ("power_profile", "time,Mill\n0:00,1\n2:00,1\n1:00,1", "not in rising order"),
        ("power_profile", "time_h,Mill,School\n0,1,\n", "row 2: in 'School', the cell is empty"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, table, text, words):
    with pytest.raises(pm.InputError, match=words):
        imported(tmp_path, table, text)


def test_a_switching_order_with_times_and_shares(tmp_path):
    file = tmp_path / "plan.csv"
    file.write_text(f"Time,{STEP},Share\n0:00,shed,load,Mill,50 %\n1:30,pick up,load,Mill,1\n")
    assert holds(read_rows(village(), "plan", file)[1], time_h=[0, 1.5], share=[0.5, 1])
    file.write_text(f"Time,{STEP}\n23:30,open,line,0\n00:15,close,line,0\n")
    with pytest.raises(pm.InputError, match="time of day"):
        read_rows(village(), "plan", file)


@pytest.mark.parametrize(
    ("name", "cell", "bus"), [("003", "003", 1), ("007", "7", 1), ("003", "3", None), ("3", "03", None)]
)
def test_leading_zeros_never_pick_another_bus(tmp_path, name, cell, bus):
    net = village()
    net.bus.loc[1, "name"] = name
    if bus is None:
        with pytest.raises(pm.InputError, match="leading zeros"):
            imported(tmp_path, "crew", f"bus\n{cell}", net)
    else:
        assert holds(imported(tmp_path, "crew", f"bus\n{cell}", net), bus=[bus])


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    net = village()
    net.bus.loc[1, "name"] = "003"
    rows = [
        ["Fleet of 2025"],
        ["bus", "type", "max_p_kw", "soc_percent", "Efficiency (%)", "connect_h"],
        [3, "storage", 500, 0.8, 0.9, dt.time(0, 30)],
        [2, None, 250, 60, 85, dt.timedelta(hours=26)],
    ]
    formats = {"A3": "000", "D3": "0%", "E3": "0.0%", "D4": '0"%"'}
    fleet = imported(tmp_path, "mer", xlsx(tmp_path, rows, formats, merged=["A1:F1", "B3:B4"]), net)
    assert holds(fleet, bus=[1, 2], type=["storage"] * 2, soc_percent=[80, 60], efficiency=[0.9, 0.85])
    assert holds(fleet, connect_h=[0.5, 26])


@pytest.mark.parametrize(
    ("row", "shown", "words"),
    [
        ([0, dt.time(14, 30)], "h:mm AM/PM", "time of day"),
        ([0, "#REF!"], "General", "'#REF!' is no number"),
        ([0, "=2+2"], "General", "no number"),
        ([0, 0.5], "0%", "shows 50 %"),
        ([dt.datetime(2025, 1, 2), 4], "General", "turned a name into the date"),
    ],
)
def test_a_workbooks_cell_that_is_no_number(tmp_path, row, shown, words):
    with pytest.raises(pm.InputError, match=words):
        imported(tmp_path, "damage", xlsx(tmp_path, [["line", "repaired_h"], row], {"B2": shown}))


def test_one_workbook_serves_all_tables(tmp_path):
    book = openpyxl.Workbook()
    for title, rows in {"Fleet": [["bus", "kW"], [1, 500]], "Storm": [["line"], [2]], "Crews": [["bus"], [3]]}.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := tmp_path / "all.xlsx")
    assert holds(imported(tmp_path, "mer", file), max_p_mw=[0.5])
    assert holds(imported(tmp_path, "damage", file), line=[2])
    assert holds(imported(tmp_path, "crew", file), bus=[3])
    with pytest.raises(pm.InputError, match="'Fleet' and 'Crews'"):
        imported(tmp_path, "mer_station", file)


def test_libreoffices_own_format(tmp_path):
    power = ods_cell("500", 'office:value-type="float" office:value="500" table:number-rows-spanned="2"')
    percent = ods_cell("80%", 'office:value-type="percentage" office:value="0.8" table:number-columns-repeated="2"')
    rows = [
        ["bus", "max_p_kw", "soc_percent", "efficiency"],
        ["Mühle", power, percent],
        ["Schule", "<table:covered-table-cell/>", "60"],
    ]
    fleet = imported(tmp_path, "mer", ods(tmp_path, rows))
    assert holds(fleet, bus=[1, 3], max_p_mw=[0.5, 0.5], soc_percent=[80, 60], efficiency=[0.8, 0.95])

    error = ods_cell("#REF!", 'office:value-type="string" office:string-value="" calcext:value-type="error"')
    with pytest.raises(pm.InputError, match="row 4.*#REF!"):
        imported(tmp_path, "damage", ods(tmp_path, [["line", "repaired_h"], ["L-A", error]]))


def test_the_limit_comes_before_any_cell_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "cells in a table file", (300, ""))
    unreadable = "x" * 200_000  # longer than the csv module allows
    with pytest.raises(pm.LimitError):
        imported(tmp_path, "power_profile", "time_h,Mill\n" + "0,1\n" * 200 + unreadable)
    with pytest.raises(pm.LimitError):
        imported(tmp_path, "crew", xlsx(tmp_path, [["bus"], [1], [*[None] * 200, "stray"]]))


def test_metered_kilowatts_are_no_factors_and_no_megawatts(caplog):
    net = village()
    with pytest.raises(pm.InputError, match="factors"):
        pm.create_operating_states(net, pd.DataFrame({"demand": [900, 1600]}), periods=2, k=1, step_h=12)
    pm.create_power_profiles(net, pd.DataFrame({0: [1800.0]}), step_h=1)
    assert "in kW or in MW" in caplog.text


def test_a_critical_load_is_held_against_the_load_at_its_own_bus(tmp_path, caplog):
    net = village()
    net.load.loc[0, "p_mw"] = 0.006
    imported(tmp_path, "critical_load", "bus,p_mw\n1,5\n2,1.5\n0,0.3", net)
    assert "row 2: p_mw is up to 5.00 MW" in caplog.text
