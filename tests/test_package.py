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
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


def sections(docstring):
    """The sections of a NumPy docstring, by heading."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2]))


def documented_names(section):
    """The names that head a section's entries, as in ``p_mw, q_mvar : float`` or ``**options``."""
    headings = [line.partition(":")[0] for line in section.splitlines() if line and not line.startswith(" ")]
    return {name for heading in headings for name in re.findall(r"\w+", heading)}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring(name):
    assert PUBLIC[name].__doc__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_public_function_documents_its_parameters_their_units_and_its_result(name):
    docstring = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    found = sections(docstring)
    documented = documented_names(found.get("Parameters", "") + found.get("Other Parameters", ""))
    assert not set(signature.parameters) - documented, "these are missing under Parameters"
    if signature.return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip(), "the section Returns is missing"
    for parameter in signature.parameters:
        units = [unit for suffix, unit in UNITS.items() if parameter.endswith(f"_{suffix}")]
        if units:
            assert re.search(units[0], docstring, re.IGNORECASE), f"{parameter} has no unit"


def test_heavy_libraries_load_only_when_needed():
    program = "import sys, pandapower; before = set(sys.modules); import pp_mer; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {"pp_mer", "lazy_loader"}
