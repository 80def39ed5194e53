"""One fault: a schedule even when the slow searches find none, and bounds that are checked.

A search that runs out of time is played by one that returns nothing, so no verdict depends on the clock.
"""

import json
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.errors import SolverError
from pp_mer.investment import archive, heuristics, second_stage
from pp_mer.investment.attempt import FaultResult
from pp_mer.optimization.solver import Solution
from tests.conftest import fresh
from tests.investment.test_investment import EXACT, faults
from tests.nets import add_line, chain


@pytest.fixture
def slow_searches_find_nothing(monkeypatch):
    """The master problem and the search in the whole model run out of time, and no fault is tried twice."""
    monkeypatch.setattr(second_stage, "_solve_master", lambda *_: Solution())
    monkeypatch.setattr(heuristics, "_offer_or_trim", lambda attempt, x, _: attempt.offer(x))
    monkeypatch.setattr("pp_mer.investment.first_stage._MOST_RETRIES", 0)


def test_mv_oberrhein_gets_a_schedule_without_the_master_problem(slow_searches_find_nothing):
    net = fresh("mv_oberrhein")
    pm.create_candidate_gen(net, net.load.bus.iloc[0], 0.5, 1e9)
    summary = net.run_investment(faults(net, [62]), case="I", periods=1, **EXACT | {"gap": 0.02})
    assert summary.in_service_mwh > net.res_investment_scenario.in_service_before_mwh[0] + 1

    state = net.res_investment_period.iloc[0]
    net.switch.loc[net.switch.element.isin(json.loads(state.closed_ties)), "closed"] = True
    net.line.loc[[62, *json.loads(state.opened_lines)], "in_service"] = False
    pp.runpp(net, numba=False)
    assert net.res_load.p_mw.sum() == pytest.approx(state.served_mw)
    assert net.res_line.loading_percent.max() <= 100 and summary.ac_ok


def test_a_first_schedule_that_fits_the_sunny_peak_is_trimmed_for_the_night(slow_searches_find_nothing, monkeypatch):
    monkeypatch.setattr(second_stage, "_FEW_SWITCHES", 0)
    net = chain([0.5, 0.5, 0.5], switches=True)
    add_line(net, 0, 3, tie=True, max_i_ka=0.032)  # 1.1 MVA: all three loads with the sun, two without
    pp.create_sgen(net, 3, 0.6, type="PV")
    pm.create_candidate_gen(net, 2, 0.6, 1e9)
    day = {"period": [0, 1], "probability": 1.0, "demand_factor": [0.95, 1.0], "solar_factor": [0.0, 1.0]}
    pm.import_table(net, "operating_state", pd.DataFrame(day))
    summary = net.run_investment(faults(net, [0]), case="I", **EXACT)
    assert summary.in_service_mwh == pytest.approx(2 * 0.5 * (0.95 + 1.0)) and summary.ac_ok


def test_a_bound_that_a_schedule_beats_is_never_passed_off_as_a_proof(monkeypatch):
    def wrong(study, task, solver):
        return FaultResult(2.0, 2.0, math.inf, np.zeros(1, int), np.zeros(0, int), np.zeros(0))

    monkeypatch.setattr(archive, "solve_fault", wrong)
    net = chain([1.0], switches=True)  # taking no action sheds 1 MWh
    pm.create_candidate_gen(net, 1, 1.2, 100.0, grid_forming=True)
    monkeypatch.setenv("PP_MER_STRICT", "1")
    with pytest.raises(SolverError, match="invalid"):
        net.run_investment(faults(net, [0]), periods=1, **EXACT)
    monkeypatch.delenv("PP_MER_STRICT")
    summary = net.run_investment(faults(net, [0]), periods=1, **EXACT)
    assert (summary.status, summary.bound) == ("feasible", 0.0)
