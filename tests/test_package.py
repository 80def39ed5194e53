"""The package's shape: documentation and a light import."""

import inspect
import re
import subprocess
import sys

import pytest

import pp_mer as pm

UNITS = {"mw": "MW", "mwh": "MWh", "mvar": "Mvar", "km": "km", "h": "hour", "m_per_s": "m/s", "s": "second"}
PUBLIC = {name: getattr(pm, name) for name in pm.__all__ if name != "networks"}
PUBLIC |= {name: getattr(pm.networks, name) for name in pm.networks.__all__}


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
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {"pp_mer", "lazy_loader"}
