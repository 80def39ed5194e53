"""An operator's log as it is typed, units that only a cell's format shows, and advice that works when followed."""

import re

import pytest

import pp_mer as pm
from pp_mer.io.plans import read_steps
from tests.io.tables.typed import imported, ods, ods_cell, village, xlsx

STEP = "action,element_type,element"


def steps_of(folder, text, net=None):
    (file := folder / "order.csv").write_text(text)
    return read_steps(net or village(), file)


def numbered_from_1():
    net = village()
    net.bus["name"] = ["1", "2", "3", "4"]
    return net


@pytest.mark.parametrize(
    ("header", "times", "hours"),
    [
        ("time_h", ["0000", "0030", "0130"], [0, 0.5, 1.5]),
        ("Time (hhmm)", ["0", "30", "130"], [0, 0.5, 1.5]),
        ("time_h", ["1400", "1415", "1530"], [14, 14.25, 15.5]),
        ("time_h", ["0", "30", "130"], [0, 30, 130]),
    ],
)
def test_clock_times_without_a_colon(header, times, hours, tmp_path):
    text = f"{header},{STEP}\n" + "".join(f"{time},shed,bus,Schule\n" for time in times)
    assert [step.time_h for step in steps_of(tmp_path, text)] == hours


def test_a_log_that_passes_midnight_is_refused_and_a_long_repair_is_no_clock_time(tmp_path):
    with pytest.raises(pm.InputError, match="could be a time of day"):
        steps_of(tmp_path, f"time_h,{STEP}\n2330,shed,bus,Schule\n0015,pick up,bus,Schule\n")
    assert imported(tmp_path, "damage", "line,repaired_h\nL-A,1000\n").repaired_h.tolist() == [1000]


@pytest.mark.parametrize(
    ("row", "column", "cell"),
    [("shed,bus,Schule", "bus", "Mühle"), ("open,line,L-A", "share", "0.5"), ("isolate,line,L-A", "p_mw", "0.1")],
)
def test_a_cell_that_the_action_does_not_use_is_named(row, column, cell, tmp_path, caplog):
    steps_of(tmp_path, f"time_h,{STEP},{column}\n0,{row},{cell}\n")
    assert f"row 2: {column} is passed over" in caplog.text


@pytest.mark.parametrize("more", [("", ""), (",period", ",1"), (",period,text", ",1,mine")])
def test_the_advice_on_an_ambiguous_element_works(more, tmp_path):
    def order(header):
        return f"time_h,action,element_type,{header}{more[0]}\n0,shed,bus,2{more[1]}\n"

    with pytest.raises(pm.InputError) as refusal:
        steps_of(tmp_path, order("element"), numbered_from_1())
    headers = re.search(r"Call the column (\w+) or (\w+)", str(refusal.value)).groups()
    assert [steps_of(tmp_path, order(header), numbered_from_1())[0].element for header in headers] == [2, 1]


def test_the_advice_on_an_ambiguous_end_of_a_trip_works(tmp_path):
    with pytest.raises(pm.InputError, match="from_bus_index or from_bus_name"):
        imported(tmp_path, "travel_time", "from_bus,to_bus,time_h\n2,0,1\n", numbered_from_1())
    rows = imported(tmp_path, "travel_time", "from_bus_name,to_bus,time_h\n2,0,1\n", numbered_from_1())
    assert rows.from_bus.tolist() == [1]


def test_no_advice_asks_for_the_unit_that_the_header_has(tmp_path, caplog):
    imported(tmp_path, "mer", "bus,max_p_kw\n1,500000\n")
    imported(tmp_path, "mer", "bus,max_p_mw\n1,0.0005\n")
    assert caplog.text.count("Check the values") == 2 and "say so in the header" not in caplog.text


def test_none_is_not_taken_for_no_limit_in_silence(tmp_path, caplog):
    with pytest.raises(pm.InputError, match="row 2.*no units, or no limit"):
        imported(tmp_path, "mer_type", "max_p_kw,cost_per_year,Units available\n100,12000,none\n")
    imported(tmp_path, "mer", "bus,max_p_kw,fuel_kwh\n1,100,None\n")
    assert "'none' is read as an empty cell" in caplog.text


@pytest.mark.parametrize(
    ("value", "shown", "hours"),
    [
        (30, '0 "min"', 0.5),
        (30, r"0\ \m\i\n", 0.5),
        (2, '0.0 "days";-0.0 "days"', 48),
        (2, '0 "h"', 2),
        (2, '"ca. "0', 2),
    ],
)
def test_a_unit_in_a_cells_format_counts(value, shown, hours, tmp_path):
    file = xlsx(tmp_path, [["bus", "available_h"], ["Schule", value]], {"B2": shown})
    assert imported(tmp_path, "crew", file).available_h.tolist() == [hours]


def test_a_format_may_scale_and_a_unit_of_another_kind_is_refused(tmp_path):
    file = xlsx(tmp_path, [["bus", "max_p_kw"], ["Schule", 1500]], {"B2": '0.0, "MW"'})
    assert imported(tmp_path, "mer", file).max_p_mw.tolist() == [1.5]
    with pytest.raises(pm.InputError, match="shows 500 kVA, which is no power"):
        imported(tmp_path, "mer", xlsx(tmp_path, [["bus", "max_p_kw"], ["Schule", 500]], {"B2": '0 "kVA"'}))


def test_a_unit_in_an_ods_cells_format_counts(tmp_path):
    cell = ods_cell("30 min", 'office:value-type="float" office:value="30"')
    assert imported(tmp_path, "crew", ods(tmp_path, [["bus", "available_h"], ["Schule", cell]])).available_h[0] == 0.5
