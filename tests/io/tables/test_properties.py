"""Whatever is written in a known way is read back; whatever else is written ends in an InputError."""

import contextlib
import datetime as dt
import random
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.io.tables import cells
from pp_mer.io.tables.headers import COLUMNS, meaning
from pp_mer.io.tables.read import read_rows, read_table
from pp_mer.io.tables.times import clock_hours, date_readings
from tests.io.tables.typed import ods, village, xlsx

many = settings(max_examples=100)
# column's ending: its units, each with its size in that of the column
UNITS = {"_mw": {"MW": 1, "kW": 1e-3}, "_mwh": {"MWh": 1, "kWh": 1e-3}, "_h": {"h": 1, "min": 1 / 60}}
QUANTITIES = [
    (table, key, ending)
    for table, columns in COLUMNS.items()
    for key in columns
    for ending in UNITS
    if key.endswith(ending) and "_per_" not in key
]


@many
@given(st.integers(-(10**9), 10**9), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "\u202f,", "'.", " ."]))
def test_a_number_in_any_locale_is_read_right_or_refused(digits, decimals, marks):
    thousands, decimal = marks
    value = digits / 10**decimals
    text = f"{value:,.{decimals}f}".translate({ord(","): thousands, ord("."): decimal})
    assert cells.to_number(text, {decimal}) == value
    assert cells.decimal_marks([text]) <= {decimal}
    try:
        assert cells.to_number(text, set()) == value
    except cells.CellError as error:
        assert "could be" in str(error)


@many
@given(
    st.sampled_from(QUANTITIES),
    st.sampled_from(["{}_{}", "{} ({})", "{} [{}]", " {} in {} ", "{}, {}"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.data(),
)
def test_a_header_gives_its_column_in_its_unit(quantity, form, case, data):
    table, key, ending = quantity
    unit, size = data.draw(st.sampled_from(list(UNITS[ending].items())))
    words = key.removesuffix(ending).replace("_", " ")
    assert meaning(table, case(form.format(words, unit)))[:2] == (key, size)
    assert meaning(table, words) is None  # the unit is never guessed


def test_every_column_goes_by_its_own_name():
    for table, columns in COLUMNS.items():
        assert all(meaning(table, key)[:2] == (key, 1) for key in columns), table


@many
@given(st.times())
def test_both_clocks_agree(time):
    hours = time.hour + time.minute / 60
    half = "AM" if time.hour < 12 else "p.m."
    assert clock_hours(f"{time:%H:%M}") == pytest.approx(hours)
    assert clock_hours(f"{time:%I:%M} {half}") == pytest.approx(hours)


@given(
    st.dates(dt.date(2000, 1, 1), dt.date(2040, 1, 1)),
    st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M"]),
)
@settings(max_examples=40)
def test_a_night_keeps_its_hours_however_the_date_is_written(day, form):
    evening = dt.datetime.combine(day, dt.time(22))
    texts = [(evening + dt.timedelta(hours=hours)).strftime(form) for hours in range(4)]
    assert date_readings(texts)[0] == [0, 1, 2, 3]


SAMPLES = {
    "critical_load": "name,bus,P (kW),weight\nPump,Mühle,60,2.5\n# 1,2,1.250,1",
    "damage": "from,to,line,trafo,Repaired (h),repair_h\n0,1,,,1:30,2\n,,,T1,never,\n,,L-C,,4,1",
    "mer": "bus,type,Power,kWh,soc,efficiency\n1,storage,500 kW,900,80%,0.9",
    "mer_type": "name,kW,Cost (k€/year),max_units\nA,500,12,3",
    "mer_station": "bus,capacity,generator,ev\n1,2,x,\n2,1,,✓",
    "fault": "scenario,line\n1,0\n2,L-B",
    "road_edge": "from,to,length\n,,m\n0,Corner,450",
    "power_profile": "Date,Time,Mill (kW),School\n31.01.2025,23:00,900,1\n01.02.2025,0:00,800,1",
    "plan": "time,action,element_type,element,share\n0:00,shed,load,Mill,50%",
}
SCRAPS = [
    *',;\t"\n\r#%-.:()€\0 ',
    "",
    "1e999",
    "9" * 30,
    "24:00",
    "0001-01-01",
    "time",
    "element",
    "kVA",
    "٣",
    "²",
    "nan",
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice(SCRAPS) + text[start + rng.choice([0, 1, 4, 12]) :]
    return text


def fuzz(table, folder, rounds):
    net = village()
    rng = random.Random(table)
    read = read_rows if table == "plan" else read_table
    file = folder / "table.csv"
    file.write_text(SAMPLES[table], encoding="utf-8")
    read(net, table, file)
    for _ in range(rounds):
        file.write_text(damaged(SAMPLES[table], rng), encoding="utf-8")
        with contextlib.suppress(pm.InputError):
            read(net, table, file)


@pytest.mark.parametrize("table", SAMPLES)
def test_a_damaged_text_gives_rows_or_an_input_error(tmp_path, table):
    fuzz(table, tmp_path, 40)


@pytest.mark.parametrize(("save", "part"), [(xlsx, "xl/worksheets/sheet1.xml"), (ods, "content.xml")])
def test_a_damaged_workbook_gives_rows_or_an_input_error(tmp_path, save, part):
    net = village()
    rng = random.Random(0)
    file = save(tmp_path, [["bus", "p_kw"], ["1", "60"]])
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for _ in range(20):
        with zipfile.ZipFile(file, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, damaged(text, rng) if name == part else text)
        with contextlib.suppress(pm.InputError):
            read_table(net, "critical_load", file)
