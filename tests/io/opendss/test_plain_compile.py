"""The import is checked against OpenDSS's own reading of the files, where that is safe."""

import os

import pytest

import pp_mer as pm
from pp_mer.io.opendss.engine import new_engine
from pp_mer.io.opendss.origin import read_origin
from tests.io.opendss.feeders import DELTA, WYE, drawn_kw, ring, solved, write

# Setting the mode resets the relay, which closes its line. pp_mer leaves that option out.
RECLOSED = f"""{ring()}
New Line.spare bus1=a bus2=d linecode=trunk
New Relay.spare monitoredobj=Line.spare
Open Line.spare term=1
Solve mode=snap
"""


@pytest.fixture
def verdict(tmp_path, monkeypatch):
    """Import a script, see that no file comes of it, and return whether it agrees and the words for that."""
    monkeypatch.chdir(tmp_path)

    def of(script):
        master = write(tmp_path / "my feeder", script)
        before = sorted(tmp_path.rglob("*"))
        net = pm.net_from_opendss(master)
        assert sorted(tmp_path.rglob("*")) == before and os.getcwd() == str(tmp_path)
        return pm.check_net(net).opendss_agrees, read_origin(net)["notes"][0]

    return of


@pytest.mark.parametrize(
    "script",
    [
        WYE,
        DELTA + "Solve\nSummary\nSet markercode=3",
        "/* Show voltages\nExport voltages */\nCompile parts/ring.dss\nNew Energymeter.m Line.sa 1\nSolve",
        ring() + "New Loadshape.day npts=2 interval=1 mult=[2 1] action=normalize ! padded\0\r\nSolve",
    ],
    ids=["wye", "delta", "nested", "normalize"],
)
def test_a_safe_script_is_compiled(script, verdict, tmp_path):
    write(tmp_path / "my feeder", ring(), "parts/ring.dss")
    agrees, words = verdict(script)
    assert agrees and "gives the same solution" in words


def test_a_script_that_opendss_reads_otherwise_disagrees(verdict, caplog):
    assert abs(drawn_kw(solved(RECLOSED), "line.spare")).max() > 10  # OpenDSS alone has it closed
    agrees, words = verdict(RECLOSED)
    assert not agrees and "DISAGREES" in words and "at bus d" in words and "agrees with" not in words
    assert words in caplog.text


def test_the_saved_copy_that_the_message_advises_agrees(tmp_path):
    with new_engine() as engine:
        engine.Text.Command(f'redirect "{write(tmp_path, RECLOSED)}"')
        engine.Text.Command(f'save circuit dir="{tmp_path / "copy"}"')
    net = pm.net_from_opendss(tmp_path / "copy" / "Master.dss")
    assert pm.check_net(net).opendss_agrees
    assert net.line.set_index("name").in_service["spare"] and net.switch.closed[net.switch.et == "l"].all()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("Solve\nExp voltages {folder}/v.csv", "export"),
        ("var @do=save\n@do circuit dir={folder}/saved", "save"),
        ("Redirect report.dss", "export"),
        ("Redirect NOTHING.dss", "inexact path"),
        ("New Energymeter.m Line.sa 1\nSolve\nEstimate", "estimate"),
        ("New Generator.g bus1=d kv=12.47 kw=10 debugtrace=yes", "generator debugtrace"),
        ("New Loadshape.day npts=2 interval=1 mult=[1 0.5] action=dblsave", "loadshape action"),
        ("Set datapath={folder}/results", "change of folder"),
        ("Solve mode=yearly", "set mode"),
        ("Set controlmode=time", "controlmode=time"),
        ("! a page break\f/*\nExport voltages {folder}/v.csv\n*/", "control character"),
        ("  /* hidden\nExport voltages {folder}/v.csv\n*/", "indented block comment"),
        ("New PVSystem.p bus1=d kv=12.47 model=7", "complains"),
    ],
)
def test_any_other_is_not_compiled_and_the_verdict_says_so(more, cause, verdict, tmp_path):
    write(tmp_path / "my feeder", f"Solve\nExport voltages {tmp_path}/v.csv", "report.dss")
    write(tmp_path / "my feeder", "! nothing", "nothing.dss")
    if "NOTHING" in more and (tmp_path / "my feeder/NOTHING.dss").exists():
        pytest.skip("this file system ignores the letter case")
    agrees, words = verdict(ring() + more.format(folder=tmp_path))
    assert agrees and "not checked against a plain compile" in words and cause in words


def test_a_script_at_which_opendss_alone_stops_still_opens(verdict, tmp_path):
    write(tmp_path / "my feeder", "src, 1, 2", "xy.csv")
    agrees, words = verdict(ring() + r"Buscoords C:\Users\planner\xy.csv")
    assert agrees and "OpenDSS alone stops" in words
