"""A folder of results loses nothing of the user's, and keeps nothing of an earlier run."""

import gzip
import json
import os

import pandapower as pp
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from pp_mer.common.files import noting_inputs, readable
from pp_mer.common.results_folder import LIST_NAME, replacing_results
from tests.conftest import DATA
from tests.nets import chain


def write(folder, run, **texts):
    with replacing_results(folder, run) as scratch:
        for name, text in texts.items():
            (scratch / name).write_text(text)


def content(folder):
    return {file.name: file.read_text() for file in folder.iterdir() if file.name != LIST_NAME}


def test_a_run_replaces_its_own_kind_and_nothing_else(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, "study", sizing="1")
    write(tmp_path, "restoration", plan="1", comparison="1")
    write(tmp_path, "restoration", plan="2")
    assert content(tmp_path) == {"notes": "mine", "sizing": "1", "plan": "2"}


@pytest.mark.parametrize("how", ["own", "edited", "input", "damaged list"])
def test_a_users_file_is_refused_by_name(tmp_path, how):
    write(tmp_path, "restoration", trips="1", **({} if how == "own" else {"plan": "1"}))
    if how in ("own", "edited"):
        (tmp_path / "plan").write_text("mine")
    if how == "damaged list":
        (tmp_path / LIST_NAME).write_text('["plan"]')
    before = content(tmp_path)
    with noting_inputs(), pytest.raises(pm.InputError, match="plan"):
        if how == "input":
            readable(tmp_path / "plan")
        write(tmp_path, "restoration", plan="2", trips="2")
    assert content(tmp_path) == before


def test_an_edited_file_of_an_earlier_run_stays_and_is_named(tmp_path, caplog):
    write(tmp_path, "restoration", plan="1", comparison="1")
    (tmp_path / "comparison").write_text("with my notes")
    write(tmp_path, "restoration", plan="2")
    assert content(tmp_path) == {"plan": "2", "comparison": "with my notes"}
    assert "comparison" in caplog.text


def test_the_list_has_no_power_outside_its_folder(tmp_path):
    write(tmp_path, "study", mine="1")
    entry = json.loads((tmp_path / LIST_NAME).read_text())["mine"]
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / LIST_NAME).write_text(json.dumps({"../mine": entry}))
    write(tmp_path / "out", "study", sizing="1")
    assert (tmp_path / "mine").exists()


@pytest.mark.parametrize("failing_move", range(6))
def test_a_locked_file_leaves_the_earlier_run_whole(tmp_path, monkeypatch, failing_move):
    write(tmp_path, "study", a="1", b="1", stale="1")
    moves = iter(range(100))
    move = os.replace

    def locked(source, target):
        if next(moves) == failing_move:
            raise PermissionError(13, "In use by another program")
        move(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(pm.InputError, match="In use"):
        write(tmp_path, "study", a="2", b="2")
    assert content(tmp_path) == {"a": "1", "b": "1", "stale": "1"}
    write(tmp_path, "study", a="3")
    assert content(tmp_path) == {"a": "3"}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("last_move", range(6))
def test_a_run_that_is_killed_does_not_block_the_next(tmp_path, last_move):
    write(tmp_path, "study", a="1", b="1", stale="1")
    write(tmp_path, "restoration", plan="1")
    if (child := os.fork()) == 0:
        moves, move = iter(range(100)), os.replace
        os.replace = lambda *paths: os._exit(9) if next(moves) == last_move else move(*paths)
        try:
            write(tmp_path, "study", a="2", b="2")
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    write(tmp_path, "study", a="3", b="3")
    write(tmp_path, "restoration", plan="3")
    assert content(tmp_path) == {"a": "3", "b": "3", "plan": "3"}


def test_the_scratch_folder_of_a_live_run_stays(tmp_path):
    with replacing_results(tmp_path, "study") as scratch:
        (scratch / "a").write_text("1")
        write(tmp_path, "restoration", plan="1")
    assert content(tmp_path) == {"a": "1", "plan": "1"}


def test_neither_the_command_nor_an_export_replaces_the_damage_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = chain([0.2])
    pp.to_json(net, "net.json")
    (tmp_path / "restoration.csv").write_text("line,repaired_h\n0,1\n")
    before = content(tmp_path)
    result = CliRunner().invoke(app, "restore net.json --damage restoration.csv --periods 2 --out .")
    assert result.exit_code == 2
    assert "restoration.csv" in result.output

    pm.import_table(net, "damage", "restoration.csv")
    pm.run_restoration(net, periods=2)
    with pytest.raises(pm.InputError, match="restoration.csv"):
        pm.export_results(net, ".")
    assert content(tmp_path) == before


@pytest.mark.parametrize("edited_later", [False, True])
def test_the_results_of_release_0_1_0_are_replaced_unless_edited(tmp_path, edited_later):
    for name in ("sizing.csv", "study.html", "notes.csv"):
        (tmp_path / name).write_text("old")
    (net := tmp_path / "study_net.json").write_bytes(gzip.decompress((DATA / "format_1.json.gz").read_bytes()))
    if edited_later:
        os.utime(tmp_path / "sizing.csv", (net.stat().st_mtime + 60,) * 2)
        with pytest.raises(pm.InputError, match="sizing.csv"):
            write(tmp_path, "study", **{"sizing.csv": "new"})
    else:
        write(tmp_path, "study", **{"sizing.csv": "new"})
        assert content(tmp_path) == {"sizing.csv": "new", "notes.csv": "old"}
