"""The bar on a terminal."""

import pandas as pd
import pytest
from numba import njit
from rich.progress import Progress

import pp_mer as pm
from pp_mer.common.progress import reporting
from tests.nets import chain


@pytest.fixture
def shown(monkeypatch):
    """The rows that are visible after each change of the bar."""
    rows = []

    def watched(change):
        def method(bar, *arguments, **options):
            change(bar, *arguments, **options)
            rows.append([task.description for task in bar.tasks if task.visible])

        return method

    monkeypatch.setattr(Progress, "update", watched(Progress.update))
    monkeypatch.setattr(Progress, "reset", watched(Progress.reset))
    return rows


def compiled_in(module):
    def add(a, b):
        return a + b

    add.__module__ = module
    return njit(add)


def test_compiling_has_a_row_of_its_own_while_it_lasts(shown):
    ours, others = compiled_in("pp_mer.errors"), compiled_in("pandapower")
    with reporting(True) as report:
        report("Playing", 0.5)
        others(1, 2)
        ours(1, 2)
        ours(3, 4)
    assert shown == [["Playing"], ["Playing", "Compiling, only on first use"], ["Playing"]]


@pytest.mark.parametrize("call", ["calibrate", "validate_plan"])
def test_the_share_done_only_rises(call):
    net = chain([0.1, 0.1], switches=True)
    given = {
        "calibrate": {"wind_m_per_s": [25.0, 35.0], "damages": [1, 4]},
        "validate_plan": {"time_h": [0.0], "action": "open", "element_type": "switch", "element": 1},
    }
    shares = []
    getattr(pm, call)(net, pd.DataFrame(given[call]), progress=lambda stage, done: shares.append(done))
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] <= 1
