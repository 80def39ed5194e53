"""Orders and logs that go by the clock."""

import datetime as dt

import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.io.plans import read_steps
from tests.nets import chain

START = "2026-10-10 22:00"
NET = chain([0.1], switches=True)


def read(folder, header, cells, start=START):
    lines = [f"{header};action;element_type;element", *(f"{cell};open;switch;0" for cell in cells)]
    (folder / "log.csv").write_text("\n".join(lines))
    return read_steps(NET, folder / "log.csv", start=start)


@pytest.mark.parametrize(
    ("header", "cells", "hours"),
    [
        ("time_h", ["22:00", "23:30", "00:15", "9:00", "21:30", "1:00"], [0, 1.5, 2.25, 11, 23.5, 27]),
        ("Time", ["10:30 PM", "12:30 AM"], [0.5, 2.5]),
        ("Time", ["2230", "0030"], [0.5, 2.5]),
        ("time_h", ["00:10", "23:50", "24:00"], [2 + 1 / 6, 2 - 1 / 6, 2]),  # one row came in late
        ("time_h", ["0.5", "23:00", "30"], [0.5, 1, 30]),
        ("time_h", ["0:00", "1:30", "26:00"], [0, 1.5, 26]),
        ("Start", ["2026-10-10 23:00", "2026-10-13T06:00", "07:00"], [1, 56, 57]),
        ("time_h", ["10/11/2026 01:00", "11/10/2026 02:00", "12.10.2026 22:00"], [3, 4, 48]),
        ("time_h", ["46305.9167", "46306,25"], [0, 8]),  # a spreadsheet's count of days
        ("Timestamp", ["46305.9167", "46306.25"], [0, 8]),
        ("Date;Time", ["2026-10-10;23:00", "12.10.2026;06:00", ";06:30"], [1, 32, 32.5]),
    ],
)
def test_times_of_day_and_dates(tmp_path, header, cells, hours):
    assert [step.time_h for step in read(tmp_path, header, cells)] == pytest.approx(hours)


@pytest.mark.parametrize(
    ("counts", "customers"),
    [
        (['"12,500"', '"4,300"', "0"], [12500, 4300, 0]),
        (["12.500", "4.300", "950"], [12500, 4300, 950]),
        (["12.500", "4.25", "0.125"], [12.5, 4.25, 0.125]),  # means, which are not whole
    ],
)
def test_an_outage_curve_may_group_its_thousands(tmp_path, counts, customers):
    rows = [f"2026-10-11 0{hour}:00,{count}" for hour, count in enumerate(counts)]
    (tmp_path / "out.csv").write_text("\n".join(["Timestamp,Customers out", *rows]))
    net = chain([0.1])
    pm.import_table(net, "observed_outage", tmp_path / "out.csv", start=START)
    assert net.observed_outage.time_h.tolist() == [2, 3, 4]
    assert net.observed_outage.customers_out.tolist() == customers


def test_a_step_may_end_after_midnight(tmp_path):
    steps = read(tmp_path, "Start;End", ["23:00;14:00", "23:30;23:40", "23:45;2026-10-12 22:00"])
    assert [(step.time_h, step.end_h) for step in steps] == [(1, 16), (1.5, pytest.approx(5 / 3)), (1.75, 48)]


def test_a_spreadsheets_own_times_and_a_change_of_the_clocks(tmp_path):
    times = [dt.time(23, 0), dt.datetime(2026, 10, 25, 4, 0)]
    frame = pd.DataFrame({"time_h": times, "action": "open", "element_type": "switch", "element": 0})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    assert [step.time_h for step in read_steps(NET, tmp_path / "log.xlsx", start="2026-10-24 22:00")] == [1, 6]
    in_berlin = pd.Timestamp("2026-10-24 22:00", tz="Europe/Berlin")
    assert [step.time_h for step in read_steps(NET, frame, start=in_berlin)] == [1, 7]


@pytest.mark.parametrize(
    ("cells", "start", "words"),
    [
        (["21:30"], START, "row 2: 21:30 lies before the start"),
        (["2026-10-09 23:00"], START, "lies before the start"),
        (["23:00", "9:00", "3:00"], START, "row 4: 3:00 could be earlier on the day of the row above"),
        (["23:00", "26:00"], START, "no time of day"),
        (["23:00", "00:30"], None, "or give the start"),
        (["23:00"], "10/11/2026", "such as '2026-10-10 06:00'"),
        (["23:00"], 6, "start is 6"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(tmp_path, cells, start, words):
    with pytest.raises(pm.InputError, match=words):
        read(tmp_path, "time_h", cells, start)
