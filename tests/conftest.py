import copy
import itertools
import os
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower.networks as pn
import pytest
from hypothesis import HealthCheck, settings

import pp_mer as pm
from pp_mer.optimization import clock

os.environ["MPLBACKEND"] = "Agg"
os.environ["PP_MER_STRICT"] = "1"  # an invalid bound raises, so that it cannot pass as a gap of 0
settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
PUBLIC = Path(os.environ.get("PP_MER_PUBLIC_DATA", ROOT.parent / "shared" / "data" / "public"))
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public sample files are absent")


def pytest_configure(config):
    """numba notices an edit only in the file of a cached function, not in those of the functions that it calls."""
    for index in ROOT.glob("pp_mer/**/__pycache__/*.nbi"):
        folders = [index.parents[1], *[ROOT / "pp_mer" / "operation"] * (index.parents[1].name == "kernel")]
        files = [file for folder in folders for file in folder.glob("*.py")]
        sources = [file for file in files if re.search("^@inner|^inner = ", file.read_text(), re.M)]
        if any(file.stat().st_mtime > index.stat().st_mtime for file in sources):
            index.unlink()


def pytest_collection_modifyitems(items):
    """The second worker begins in the middle. It reads files there, while the first compiles the delivered model for both."""
    folders = [ROOT / "tests" / name for name in ("io", "io/tables", "hazard")]
    readers = [item for item in items if item.path.parent in folders]
    others = [item for item in items if item.path.parent not in folders]
    middle = len(items) // 2
    items[:] = others[:middle] + readers + others[middle:]


@cache
def _built(name):
    return getattr(pm.networks, name, None) and getattr(pm.networks, name)() or getattr(pn, name)()


def fresh(name):
    """A private copy of a bundled case or of a net in pandapower.networks."""
    return copy.deepcopy(_built(name))


@pytest.fixture
def ticking_clock(monkeypatch):
    """Let 10 ms pass each time that a search reads the time, so that a limit binds at the same point on any machine."""
    readings = itertools.count()
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: 0.01 * next(readings)))


@pytest.fixture
def case33():
    return fresh("case33")


@pytest.fixture(scope="session")
def reference():
    """The scenarios that the recomputed figures rest on."""
    return pm.Scenarios(line=np.random.default_rng(1).random((10_000, 37)) < 0.3268)
