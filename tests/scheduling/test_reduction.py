"""Lumping, and the bounds that go with it, against the same problem with nothing lumped."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver, Task
from pp_mer.restoration.inputs import read_horizon, read_incident
from pp_mer.scheduling import reduction
from pp_mer.scheduling.bound import most_served
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.problem import Settings
from tests.investment.test_investment import EXACT, NEVER_S, faults
from tests.nets import add_line, chain, random_net

KA_PER_MVA = 1 / (3**0.5 * 20)


def pad(net, count, p_mw=0.0, at=0):
    """Hang a further feeder of so many buses on one bus."""
    buses = pp.create_buses(net, count, 20.0)
    pp.create_lines_from_parameters(net, [at, *buses[:-1]], buses, 0.01, 0.1, 0.1, 0.0, 0.4, type="cs")
    pp.create_loads(net, buses, p_mw)
    return net


def three_feeders():
    """The second feeder can take the first one's 1 MW only once the third has taken its own. Line 0 feeds the first."""
    net = chain([1.0, 0.0, 1.0, 0.5])
    net.line["from_bus"] = np.array([0, 0, 2, 0], np.uint32)
    net.line.loc[1, "max_i_ka"] = 1.1 * KA_PER_MVA
    pp.create_switch(net, 2, 2, "l")
    add_line(net, 2, 1, tie=True)
    add_line(net, 4, 3, tie=True)
    return net


def case_of(net, periods, pickup="partial", crews=False):
    settings = Settings(pickup=pickup, preference_costs=False)
    return read_incident(net, read_horizon(net, periods, 1.0), settings, True, crews, None, None)


def optimum(problem):
    matrix = Matrix(build(problem).model)
    return Solver(matrix).solve(Task(matrix.low, matrix.high, matrix.integer)).value


@pytest.mark.parametrize(("p_mw", "at"), [(0.0, 0), (0.0, 3), (0.001, 0)])
def test_a_feeder_that_takes_no_part_is_lumped_exactly(p_mw, at):
    net = pad(three_feeders(), 420, p_mw, at)
    pm.create_damage(net, 0)
    problem = case_of(net, 1).problem
    assert problem.exact and len(problem.network.node) == 5
    assert optimum(problem) == pytest.approx(2.5 + 420 * p_mw)


def test_whole_loads_stay_apart_in_a_large_net():
    net = chain([0.0, 0.6, 0.5])
    add_line(net, 0, 1, tie=True, max_i_ka=0.7 * KA_PER_MVA)
    pm.create_damage(pad(net, 420), 0)
    summary = pm.run_restoration(net, 1, pickup="whole", ac_feasible=False)
    assert summary.status == "optimal" and summary.energy_not_served_mwh == pytest.approx(0.5)


def test_the_bound_counts_a_tie_that_the_model_has_dropped(monkeypatch):
    monkeypatch.setattr(reduction, "LUMP_ABOVE", 2)
    net = three_feeders()
    pm.create_damage(net, 0)
    problem = case_of(net, 1).problem
    assert not problem.exact and optimum(problem) == pytest.approx(1.6)
    assert most_served(problem, NEVER_S) == pytest.approx(2.5)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.01]), st.sampled_from(["partial", "whole"]), st.booleans())
def test_no_plan_on_the_whole_feeder_beats_the_bound(seed, padding_mw, pickup, crews):
    rng = np.random.default_rng(seed)
    net = random_net(seed, n=8)
    net.line["max_i_ka"] = rng.uniform(0.3, 2.5, len(net.line)) * KA_PER_MVA
    pad(net, 6, padding_mw, at=rng.choice([0, 0, 4]))
    lines = rng.choice(7, 2, replace=False)
    pm.create_damages(net, lines, repair_h=rng.uniform(0.5, 2, 2), failed_h=[0.0, float(rng.integers(2))])
    pm.create_crew(net, 0)
    pm.create_mer(net, 0, 0.3, rng.choice(["generator", "storage"]))
    pm.create_mer_station(net, rng.integers(1, 8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "LUMP_ABOVE", rng.choice([2, 9]))
        case = case_of(net, 3, pickup, crews)
    best_mwh = optimum(case.unreduced)
    assert most_served(case.problem, 0.0) >= most_served(case.problem, NEVER_S) >= best_mwh - 1e-5
    if case.problem.exact:
        assert optimum(case.problem) == pytest.approx(best_mwh, abs=1e-5)


@pytest.mark.parametrize("method", ["decomposition", "whole"])
def test_an_investments_bound_holds_for_the_whole_feeder(method, monkeypatch):
    """Two transfers do the generator's job. A spur of 0.25 MW is lost for an hour in any case."""
    net = three_feeders()
    spur = add_line(net, 0, pp.create_bus(net, 20.0))
    pp.create_load(net, 5, 0.25)
    pm.create_candidate_gen(net, 1, 1.2, 3000.0, grid_forming=True)
    options = EXACT | {"periods": 1, "method": method}
    best = pm.run_investment(net, faults(net, [0, spur]), **options)
    assert (best.status, best.total_cost, best.purchase_settled) == ("optimal", pytest.approx(2500), True)

    monkeypatch.setattr(reduction, "LUMP_ABOVE", 2)
    lumped = pm.run_investment(net, faults(net, [0, spur]), **options)
    assert lumped.total_cost == pytest.approx(5500) and lumped.bound <= 2500 + 1e-6
    assert lumped.status == "feasible" and not lumped.purchase_settled
    if method == "decomposition":
        assert lumped.bound == pytest.approx(2500) and lumped.most_saved_by_another_purchase == pytest.approx(3000)
