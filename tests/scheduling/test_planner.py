"""The planner's promises: true bounds, its time limit, its starts, and the correction for a further check."""

import math
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from pp_mer.ac.violation import Violation
from pp_mer.optimization import clock
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program
from pp_mer.scheduling.solve.ac_bound.search import BoundSearch
from pp_mer.scheduling.solve.goal import Goal
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.operated.starts import Start
from pp_mer.scheduling.solve.planner import find_answer
from pp_mer.scheduling.solve.request import Request
from tests.nets import add_line, chain
from tests.restoration.cases import cut_off
from tests.scheduling.test_ac_bound import two_ties_to_one_load
from tests.scheduling.test_reduction import case_of

# Bounds


@pytest.fixture
def halved_linear_bound(monkeypatch):
    offer = MilpSearch.offer_bound
    monkeypatch.setattr(MilpSearch, "offer_bound", lambda search, bound: offer(search, bound / 2))


@pytest.mark.usefixtures("halved_linear_bound")
@pytest.mark.parametrize("ac_feasible", [True, False])
def test_a_wrong_linear_bound_raises_in_the_tests_and_proves_nothing_outside(ac_feasible, monkeypatch, caplog):
    net = two_ties_to_one_load()
    with pytest.raises(pm.SolverError, match="bound .* is invalid"):
        pm.run_restoration(net, 1, 1.0, ac_feasible=ac_feasible)
    monkeypatch.delenv("PP_MER_STRICT")
    summary = pm.run_restoration(net, 1, 1.0, ac_feasible=ac_feasible)
    assert "The bound is given up" in caplog.text
    assert summary.status == ("optimal" if ac_feasible else "feasible")  # in AC, the cuts give the proof


def test_a_wrong_bound_in_ac_raises(monkeypatch):
    run = BoundSearch.run
    monkeypatch.setattr(BoundSearch, "run", lambda *arguments, **options: run(*arguments, **options) / 2)
    with pytest.raises(pm.SolverError, match="bound .* is invalid"):
        pm.run_restoration(two_ties_to_one_load(), 1, 1.0)


# Time


@pytest.mark.usefixtures("ticking_clock")
def test_a_limit_that_binds_is_kept_and_more_time_serves_more():
    net = pm.networks.restoration33(5)
    limits_s = (0.5, 5.0, 100.0)
    summaries = [pm.run_restoration(net, 12, time_limit_s=limit_s) for limit_s in limits_s]
    assert all(summary.ac_ok for summary in summaries)
    assert [summary.status for summary in summaries[:2]] == ["feasible"] * 2
    assert summaries[0].solve_time_s <= 0.5 + 1.0  # the first bound gets a second in any case
    assert summaries[1].solve_time_s <= 5.0
    assert summaries[2].solve_time_s <= 100.0
    served = [summary.weighted_served_mwh for summary in summaries]
    assert served[0] <= served[1] < served[2]
    best_mwh = summaries[2].weighted_energy_not_served_mwh
    assert all(summary.weighted_energy_not_served_bound_mwh <= best_mwh for summary in summaries)


@pytest.mark.usefixtures("ticking_clock")
def test_no_solve_runs_without_a_limit(monkeypatch):
    limits_s = []
    for name in ("solve_linear", "solve_integer"):

        def watched(program, seconds=math.inf, solve=getattr(Program, name), **options):  # noqa: B008
            limits_s.append(seconds)
            return solve(program, seconds, **options)

        monkeypatch.setattr(Program, name, watched)
    assert pm.run_restoration(two_ties_to_one_load(), 2, 1.0, time_limit_s=50).status == "optimal"
    assert 0 < max(limits_s) <= 50


@pytest.mark.slow
def test_the_limit_holds_with_the_most_periods(monkeypatch):
    net = chain(np.random.default_rng(0).uniform(0.03, 0.12, 100), ohm=0.04)
    net.line.loc[50, "from_bus"] = 0
    pp.create_switches(net, np.arange(4, 100, 4), np.arange(3, 99, 4), "l")
    add_line(net, 50, 100, tie=True)
    pm.create_critical_loads(net, [15, 33, 47, 72, 90], 0.03, weight=5)
    pm.create_damages(net, [9, 29, 44, 64, 84], repaired_h=[3, 10, 6, 8, 11])
    pm.create_mers(net, [0, 0, 0], [0.5, 1.0, 0.3], ["generator", "generator", "storage"])
    pm.run_restoration(net, 2, time_limit_s=0)  # compiles
    monkeypatch.setattr(
        clock, "time", SimpleNamespace(monotonic=time.process_time)
    )  # which other processes leave alone
    summary = pm.run_restoration(net, 672, 12 / 672, time_limit_s=10)
    assert summary.ac_ok
    assert summary.solve_time_s < 15


# Starts


def request_for(net, periods, *starts, ac_feasible=True):
    incident = case_of(net, periods)
    given_h = incident.damage.repaired_h
    return Request(
        incident.problem, incident.unreduced, incident.case, given_h, Goal(None, 0.05), ac_feasible, "highs", starts
    )


def start_on_a_generator(share):
    """For ``cut_off([0.3, 0.4], ...)`` over two periods: the MER forms an island at bus 1, and serves these shares."""
    share = np.array(share, float)
    return Start(
        place=np.full((2, 1), 1),
        p_mw=share @ [[0.3], [0.4]],
        share=share,
        closed=np.array([[False, True]] * 2),
        q_mvar=np.zeros((2, 1)),
        slack_vm_pu=np.ones((2, 1)),
    )


@pytest.mark.parametrize("ac_feasible", [True, False])
def test_with_no_time_the_plan_is_no_worse_than_its_start(ac_feasible):
    net = cut_off([0.3, 0.4], max_p_mw=0.5)
    assert find_answer(request_for(net, 2, ac_feasible=ac_feasible), Clock(0)).served == 0
    # This is nearer to the rating than the local search dares to go.
    start = start_on_a_generator([[1.0, 0.49997]] * 2)
    answer = find_answer(request_for(net, 2, start, ac_feasible=ac_feasible), Clock(0))
    assert not answer.checked.failures
    assert answer.served >= 2 * (0.3 + 0.4 * 0.49997) - 1e-9


def test_a_start_does_not_keep_a_better_plan_out():
    request = request_for(cut_off([0.3, 0.4], max_p_mw=0.5), 2, start_on_a_generator([[0.1, 0.0]] * 2))
    assert find_answer(request, Clock()).served == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize(
    ("mer", "news", "share", "most_mwh"),
    [
        ({}, None, [[1, 1], [1, 1]], 1.0),
        ({"available_h": 1.0}, None, [[1, 0], [1, 0]], 0.5),
        ({"type": "storage", "max_e_mwh": 0.2}, None, [[1, 0], [1, 0]], 0.2),
        ({}, {"line": 1}, [[1, 0.4], [1, 0.4]], 0.6),
    ],
    ids=["above the rating", "the MER comes later", "the battery runs out", "a load is cut off"],
)
def test_a_start_that_does_not_hold_is_not_returned(mer, news, share, most_mwh):
    net = cut_off([0.3, 0.4], max_p_mw=0.5, **mer)
    if news:
        pm.create_damage(net, **news)
    answer = find_answer(request_for(net, 2, start_on_a_generator(share)), Clock(0))
    assert not answer.checked.failures
    assert 0.5 * most_mwh < answer.served <= most_mwh + 1e-9


def test_a_start_may_not_drop_a_load():
    start = start_on_a_generator([[1.0, 0.4], [0.0, 1.0]])
    answer = find_answer(request_for(cut_off([0.3, 0.4], max_p_mw=0.5), 2, start), Clock(0))
    assert (np.diff(answer.checked.plan.share, axis=0) >= 0).all()


# A further check


class OutputCheck:
    """Allows a MER 0.3 MW, and corrects by derating it to this share."""

    def __init__(self, kept_share):
        self.kept_share = kept_share

    def violations(self, answer):
        p_mw = answer.checked.p_mw.max()
        return [Violation("too hot", "mer", 0, p_mw, 0.3, p_mw / 0.3 - 1)] if p_mw > 0.3 else []

    def tightened(self, request, answer, round_number, rounds_left):
        if self.kept_share is None:
            return None
        (mer,) = request.unreduced.sources
        problem = replace(request.unreduced, sources=[replace(mer, available_mw=self.kept_share * mer.available_mw)])
        return request._replace(problem=problem, unreduced=problem)


@pytest.mark.parametrize(
    ("kept_share", "rounds", "served_mw", "holds"),
    [(0.7, 3, 0.5 * 0.7**2, True), (0.99, 8, 0.5 * 0.99**7, False), (None, 1, 0.5, False)],
    ids=["corrected", "out of rounds", "no correction"],
)
def test_a_plan_is_corrected_for_a_further_check(kept_share, rounds, served_mw, holds):
    request = request_for(cut_off([1.0], max_p_mw=0.5), 1)
    answer = find_answer(request, Clock(), check=OutputCheck(kept_share))
    assert answer.served == pytest.approx(served_mw, abs=1e-3)
    assert (answer.correction.rounds, not answer.correction.violations) == (rounds, holds)
    assert answer.correction.first_violations[0].value == pytest.approx(0.5, abs=1e-3)
    # The bound, and the ratings that the plan is checked against, are the user's.
    assert answer.bound == pytest.approx(0.5, abs=1e-3)
    assert not answer.proven  # it is either far from that bound, or fails the check
    assert answer.problem is request.unreduced
