"""The package's shape: layers, documentation and a light import."""

import ast
import inspect
import re
import subprocess
import sys

import pytest

import pp_mer as pm
from tests.conftest import ROOT

LAYERS = [
    "errors",
    "common",
    "tables",
    "feeder",
    "hazard",
    "roads",
    "ac",
    "planning",
    "restoration",
    "io",
    "networks",
    "report",
    "cli",
    "__main__",
]
UNITS = {"mw": "MW", "mwh": "MWh", "mvar": "Mvar", "km": "km", "h": "hour", "m_per_s": "m/s", "s": "second"}
PUBLIC = {name: getattr(pm, name) for name in pm.__all__ if name != "networks"}
PUBLIC |= {name: getattr(pm.networks, name) for name in pm.networks.__all__}


def test_imports_point_up_the_layers():
    checked = 0
    for file in (ROOT / "pp_mer").rglob("*.py"):
        own = file.relative_to(ROOT / "pp_mer").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pp_mer."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(own), f"{file} imports {node.module}"
                checked += 1
    assert checked > 300


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring_with_its_units(name):
    text = inspect.getdoc(PUBLIC[name])
    assert text
    for argument in inspect.signature(PUBLIC[name]).parameters if inspect.isfunction(PUBLIC[name]) else ():
        if unit := next((unit for suffix, unit in UNITS.items() if argument.endswith(f"_{suffix}")), None):
            assert re.search(unit, text, re.IGNORECASE), argument


def test_heavy_libraries_load_only_when_needed():
    program = "import sys, pandapower; before = set(sys.modules); import pp_mer; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[0] for name in loaded} == {"pp_mer"}
