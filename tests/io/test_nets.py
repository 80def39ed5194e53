"""Net files: what they name is never run, and what they hold arrives whole."""

import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl, SplineCharacteristic
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

import pp_mer as pm
from pp_mer.feeder.view import read_feeder
from pp_mer.io.nets import read_net
from pp_mer.io.screening import Screen
from tests.nets import chain

NET = ("pandapower.auxiliary", "pandapowerNet")
NAMED = {"_module": "feeder_notes", "_class": "Note", "_object": "{}"}


class NightSetback(Controller):
    """A user's own class."""


def signature(module, name, content, **more):
    return {"_module": module, "_class": name, "_object": content, **more}


def frame(cell):
    content = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return signature("pandas.core.frame", "DataFrame", content, orient="split")


def series(cells):
    content = json.dumps({"index": list(cells), "data": list(cells.values())})
    return signature("pandas.core.series", "Series", content, orient="split", typ="series")


@pytest.fixture
def module_beside(tmp_path, monkeypatch):
    """A module that could be imported, and that no test may import."""
    (tmp_path / "feeder_notes.py").write_text("Note = remark = None\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert sys.modules.pop("feeder_notes", None) is None


def saved_net():
    content = json.loads(pp.to_json(chain([1.0])))
    kept = ("bus", "line", "load", "ext_grid", "version", "format_version")  # reading the empty tables takes long
    return content | {"_object": {key: content["_object"][key] for key in kept}}


def with_remark(tmp_path, remark):
    content = saved_net()
    content["_object"]["remark"] = remark
    file = tmp_path / "net.json"
    file.write_text(json.dumps(content))
    return str(file)


PLACES = {
    "class": NAMED,
    "function": signature("feeder_notes", "function", "remark"),
    "cell": frame(NAMED),
    "escaped": frame(NAMED) | {"_object": frame(NAMED)["_object"].replace("_module", "\\u005fmodule")},
    "inner net": signature(*NET, json.dumps(signature(*NET, {"note": NAMED}))),
    "attribute": signature("pandapower.control.basic_controller", "Controller", json.dumps({"note": NAMED})),
    "table as a signature": signature("numpy", "array", [series(NAMED)]),
    "text": json.dumps(NAMED),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_named_module_is_left_out_with_a_note(tmp_path, module_beside, place):
    net = read_net(with_remark(tmp_path, PLACES[place]), [])
    assert any("was not loaded" in note for note in read_feeder(net).notes)
    assert "feeder_notes" not in pp.to_json(net)


def test_a_named_call_is_not_made(tmp_path):
    made = tmp_path / "made.txt"
    net = read_net(with_remark(tmp_path, signature("logging", "FileHandler", str(made))), [])
    assert net.remark is None and not made.exists()


def test_a_table_cannot_point_to_another_file(tmp_path, module_beside):
    other = tmp_path / "other.json"
    other.write_text(frame(NAMED)["_object"])
    with pytest.raises(pm.InputError, match="cannot be read"):
        read_net(with_remark(tmp_path, frame(0) | {"_object": str(other)}), [])


@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
def test_pandapowers_objects_arrive_and_a_users_own_controller_is_skipped(tmp_path, name, save):
    net = chain([0.1 + 0.2, 1 / 3])
    net.bus["name"] = ["pv_module", "Süd", "{"]
    SplineCharacteristic(net, [0, 1, 2], np.array([0.0, 1.0, 4.0]))
    ConstControl(net, "load", "p_mw", [0], profile_name=["a"], data_source=DFData(pd.DataFrame({"a": [0.5]})))
    NightSetback(net)
    save(net, str(tmp_path / name))
    found = read_net(str(tmp_path / name), [])
    assert found.load.p_mw.tolist() == pytest.approx(net.load.p_mw.tolist(), abs=1e-14)
    assert found.bus.name.tolist() == net.bus.name.tolist()
    assert found.characteristic.object[0](1.5) == pytest.approx(2.25)
    assert [type(each) for each in found.controller.object] == [ConstControl]
    assert found.controller.object[0].data_source.df.a[0] == 0.5
    assert any("NightSetback" in note for note in read_feeder(found).notes)


_WORDS = st.sampled_from(
    ["_module", "_class", "_object", "_state", "pandas", "DataFrame", "numpy", "array", "feeder_notes", "{}"]
)
_JSON = st.recursive(
    st.none() | st.integers() | _WORDS | st.just(NAMED),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_WORDS, inner, max_size=4) | inner.map(frame),
    max_leaves=8,
)


@settings(max_examples=60)
@given(_JSON)
def test_no_nesting_hides_a_signature(content):
    try:
        screened = Screen().text(json.dumps(content))
    except ValueError:
        return
    assert "Note" not in screened


def test_a_mangled_file_ends_in_a_net_or_an_input_error(tmp_path):
    whole = saved_net()
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(8):
        content = copy.deepcopy(whole)
        part = [content, content["_object"], content["_object"]["bus"]][rng.integers(3)]
        part[rng.choice(list(part))] = [None, [], "x", 7, NAMED][rng.integers(5)]
        (tmp_path / "net.json").write_text(json.dumps(content))
        try:
            assert len(read_net(str(tmp_path / "net.json"), []).bus) == 2
        except pm.InputError:
            refused += 1
    assert refused
