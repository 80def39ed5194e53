"""Scripts as users have them: with reports and plots, saved on Windows, or broken."""

import os
import sys

import pytest

import pp_mer as pm
from pp_mer.io.opendss.origin import read_origin
from tests.io.opendss.feeders import ring, write


def test_a_script_starts_nothing_and_writes_nothing(tmp_path, monkeypatch):
    feeder = tmp_path / "feeder"
    script = f"""{ring()}
New Loadshape.day npts=2 interval=1 mult=[1 0.5] act=dblsave
New Generator.g bus1=d kv=12.47 kw=10 debugtrace=yes usermodel=model.dll
New Energymeter.m Line.sa 1 save
Set datapath="{feeder}" demandinterval=yes tracecontrol=yes recorder=yes
Set editor=notepad
Solve mode=yearly number=8760
Sh voltages
Export voltages "{feeder / "v.csv"}"
Save circuit dir="{feeder / "saved"}"
DOScmd echo done > "{feeder / "shell.txt"}"
Fileedit Master.dss
Plot profile
"""
    master = write(feeder, script)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    before = sorted(tmp_path.rglob("*"))
    net = pm.net_from_opendss(master)
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(tmp_path / "work")
    (skipped,) = (note for note in read_origin(net)["notes"] if note.startswith("Skipped"))
    for word in ("show", "export", "save", "doscmd", "generator usermodel", "energymeter action", "set mode"):
        assert word in skipped


def test_files_saved_on_windows_are_found(tmp_path):
    folder = tmp_path / "Netz (alt) ü"
    write(folder, ring(), "Parts/Ring.DSS")
    write(folder, "1\n0.5\n", "Parts/Day Shape.csv")
    (folder / "Parts/XY.csv").write_bytes("src, 1000, 2000\r\n".encode("utf-16"))
    shapes = (
        'New Loadshape.a npts=2 mult=(file="day shape.CSV")\r\nNew Loadshape.b npts=2 csvfile="DAY shape.csv" ! 90°'
    )
    (folder / "Parts/shapes.dss").write_bytes(shapes.encode("cp1252"))
    master = (
        "/* a comment\r\nof two lines */\r\nvar @kw=123\r\nRedirect .\\parts\\ring.dss\r\n"
        "Redirect C:\\Users\\planner\\feeder\\PARTS\\Shapes.dss\r\nBuscoords parts\\xy.csv\r\nLoad.d.kw=@kw\r\n"
    )
    (folder / "Master.dss").write_bytes(master.encode("utf-8-sig"))
    net = pm.net_from_opendss(folder / "Master.dss")
    assert net.load.set_index("name").p_mw["d"] == pytest.approx(0.123, rel=1e-3)
    assert net.bus.geo.notna().all()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Clear\nRedirect Lines.dss", r"Master.dss, line 2: the file Lines.dss is missing"),
        (ring() + "Nwe Line.x", r"line \d+: 'Nwe' is no OpenDSS command"),
        (ring() + "New Line.x bus1=a bus2=z lenght=2", r"line \d+: OpenDSS refuses it.*lenght"),
        (ring() + "New Line.x bus1=a bus2=z linecode=none_such", "none_such"),
        ("Redirect master.dss", "redirects to itself"),
        ("! nothing", "defines no circuit"),
        (ring(more="New Load.big bus1=d kv=12.47 kw=900000 vminpu=0 vlowpu=0"), "does not converge"),
    ],
    ids=["file", "command", "property", "code", "loop", "empty", "collapse"],
)
def test_a_broken_script_names_the_cause(script, message, tmp_path):
    with pytest.raises(pm.InputError, match=message):
        pm.net_from_opendss(write(tmp_path, script))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(pm.InputError, match=r"pp_mer\[opendss\]"):
        pm.net_from_opendss(write(tmp_path, ring()))
