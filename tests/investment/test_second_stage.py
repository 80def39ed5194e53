"""One fault: the search over trees against the whole model and enumeration, and schedules where there are many sections."""

import itertools
import json
import math
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pp_mer as pm
from pp_mer.case.sources import generator
from pp_mer.errors import SolverError
from pp_mer.investment import first_stage, second_stage
from pp_mer.investment.attempt import FaultResult
from pp_mer.investment.study import HOME_ORTIZ
from pp_mer.investment.trees.equipment import _capability_curve
from pp_mer.scheduling.model.generation import facets
from tests.conftest import fresh
from tests.investment.test_investment import EXACT, faults
from tests.nets import add_line, chain


@pytest.fixture
def no_full_model(monkeypatch):
    """The solver's search of the whole model, which would make up for any other step, does nothing."""
    monkeypatch.setattr(second_stage, "_solve_full_model", lambda attempt: None)
    monkeypatch.setattr("pp_mer.investment.first_stage._MOST_RETRIES", 0)


@pytest.fixture
def no_trees(monkeypatch):
    monkeypatch.setattr(second_stage, "read_catalogue", lambda *_: None)


def set_day(net, demand_factor, solar_factor=0.0, states=1):
    period = np.arange(len(demand_factor)) // states
    day = {"period": period, "probability": 1 / states, "demand_factor": demand_factor, "solar_factor": solar_factor}
    pm.import_table(net, "operating_state", pd.DataFrame(day))


def strained_feeder(rng, padded):
    """Five sections behind line 0, and two long, thin ties. Ratings, voltages and losses all come near to binding."""
    net = chain(rng.uniform(0.2, 0.6, 5).round(2), switches=True)
    net.load["q_mvar"] = rng.uniform(0, 0.4) * net.load.p_mw
    for ends in ((0, 5), (3, 0)):
        tie = add_line(net, *ends, tie=True, max_i_ka=rng.uniform(0.01, 0.03))
        net.line.loc[tie, ["length_km", "r_ohm_per_km", "x_ohm_per_km"]] = rng.uniform(10, 40), 1.0, 0.5
    net.bus["min_vm_pu"] = 0.95
    for load_mw in (0.0, 0.001) if padded else ():
        bus = pp.create_bus(net, net.bus.vn_kv[0])
        pp.create_switch(net, bus, add_line(net, 0, bus), "l")
        pp.create_load(net, bus, load_mw)
    return net


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.booleans())
def test_the_trees_give_the_optimum_of_the_whole_model(seed, padded):
    rng = np.random.default_rng(seed)
    net = strained_feeder(rng, padded)
    pp.create_sgen(net, 4, 0.2, type="PV")
    pm.create_candidate_gen(net, int(rng.integers(1, 6)), rng.uniform(0.2, 0.5), 0.0, grid_forming=seed % 2 == 0)
    pm.create_mer_depot(net, 0, 2, 0.15, 0.2, grid_forming=seed % 3 == 0)
    pm.create_mer_stations(net, [2, 4], capacity=2)
    states = 1 + padded
    set_day(net, rng.uniform(0.8, 1.2, 3 * states), rng.uniform(0, 1, 3 * states), states)
    cut = faults(net, [0])
    whole = net.run_investment(cut, method="whole", **EXACT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(second_stage, "_solve_full_model", lambda attempt: None)
        ours = net.run_investment(cut, **EXACT)
    assert (ours.total_cost, ours.bound) == pytest.approx((whole.total_cost, whole.total_cost), rel=1e-4, abs=0.1)


@given(
    st.floats(0.1, 3), st.floats(0.5, 1.5), st.floats(0, 2), st.floats(0, 2), st.floats(0.1, 1), st.floats(-1.5, 1.5)
)
def test_a_capability_curve_reaches_as_far_as_the_model_s_limits(max_mw, sn_share, give, take, available, angle):
    sn_mva = sn_share * max_mw
    unit = generator(max_mw).at(0).unit._replace(min_q_mvar=-take * sn_mva, max_q_mvar=give * sn_mva, sn_mva=sn_mva)
    problem = SimpleNamespace(settings=HOME_ORTIZ)
    corners = _capability_curve(problem, SimpleNamespace(unit=unit, q_band=None), available * max_mw)
    sides = np.array([*facets(problem, unit), (0, 0, 1)])
    limits = [(0, available * max_mw), (unit.min_q_mvar, unit.max_q_mvar)]
    farthest = linprog([-math.cos(angle), -math.sin(angle)], sides[:, :2], sides[:, 2], bounds=limits)
    reach = max(corner.real * math.cos(angle) + corner.imag * math.sin(angle) for corner in corners)
    assert reach == pytest.approx(-farthest.fun, abs=1e-6)
    assert (corners[0].real, corners[-1].real) == pytest.approx((0, 0), abs=1e-9)


def least_shed_mw(net, failed):
    """Try every state of the switches in pandapower, with ratings and voltage drops 10% looser, and 10% tighter."""
    switches = net.switch.index[~net.switch.element.isin(failed) & (net.switch.element < 7)]
    net.line.loc[failed, "in_service"] = False
    least = np.full(2, net.load.p_mw.sum())
    seen = set()
    for closed in itertools.product([False, True], repeat=len(switches)):
        net.switch.loc[switches, "closed"] = closed
        graph = top.create_nxgraph(net)
        live = graph.subgraph(top.connected_component(graph, 0))
        shed_mw = net.load.p_mw[~net.load.bus.isin(list(live))].sum()
        lines = frozenset(key for _, _, key in live.edges(keys=True))
        if len(lines) < len(live) and lines not in seen and shed_mw < least.max():
            seen.add(lines)
            pp.runpp(net, numba=False)
            strain = max(net.res_line.loading_percent.max() / 100, (1 - net.res_bus.vm_pu.min()) / 0.05)
            least = np.where(strain <= np.array([1.1, 0.9]), np.minimum(least, shed_mw), least)
    return least


@pytest.mark.parametrize(("seed", "padded"), [(1, False), (2, True)])
def test_the_bound_is_the_optimum_that_enumeration_finds_in_runpp(no_full_model, seed, padded):
    net = strained_feeder(np.random.default_rng(seed), padded)
    pm.create_candidate_gen(net, 1, 0.1, 1.0)
    summary = net.run_investment(faults(net, [0]), case="I", periods=1, period_h=1.0, voll_per_mwh=1.0, **EXACT)
    loose_mw, tight_mw = least_shed_mw(net, [0])
    assert 0 < loose_mw - 1e-6 <= summary.bound <= summary.total_cost <= tight_mw + 1e-6
    assert summary.status == "optimal"


def test_a_substation_s_rating_holds_although_the_trees_know_nothing_of_it():
    net = chain([0.5, 0.5, 0.5], switches=True)
    other = pp.create_bus(net, net.bus.vn_kv[0])
    pp.create_ext_grid(net, other, max_p_mw=1.2)
    add_line(net, other, 3, tie=True)
    pm.create_candidate_gen(net, 2, 0.6, 1e9)
    summary = net.run_investment(faults(net, [0]), case="I", periods=1, period_h=1.0, **EXACT)
    assert (summary.in_service_mwh, summary.status, summary.ac_ok) == (pytest.approx(1.0), "optimal", True)


def test_mv_oberrhein_gets_a_schedule_without_the_slow_searches(no_full_model, monkeypatch):
    monkeypatch.setattr(second_stage, "switch_freely", lambda attempt: None)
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


def behind_a_thin_tie():
    net = chain([0.5, 0.5, 0.5], switches=True)
    add_line(net, 0, 3, tie=True, max_i_ka=0.032)  # 1.1 MVA
    pm.create_candidate_gen(net, 2, 0.6, 1e9)
    return net


def test_a_first_schedule_that_fits_the_sunny_peak_is_trimmed_for_the_night(no_trees, no_full_model):
    net = behind_a_thin_tie()
    pp.create_sgen(net, 3, 0.6, type="PV")
    set_day(net, [0.95, 1.0], [0.0, 1.0])
    summary = net.run_investment(faults(net, [0]), case="I", **EXACT)
    assert summary.in_service_mwh == pytest.approx(2 * 0.5 * 0.95 + 3 * 0.5) and summary.ac_ok


def test_a_sun_that_sets_only_to_within_rounding_gives_a_model_that_highs_takes():
    net = behind_a_thin_tie()
    pp.create_sgen(net, 3, 0.6, type="PV")
    set_day(net, [1.0], [math.sin(math.pi)])
    assert net.run_investment(faults(net, [0]), case="I", **EXACT).in_service_mwh == pytest.approx(1.0)


def test_without_trees_more_is_served_after_the_peak_and_with_storage(no_trees, no_full_model):
    net = behind_a_thin_tie()
    set_day(net, [1.0, 0.7, 0.7])
    assert net.run_investment(faults(net, [0]), case="I", **EXACT).in_service_mwh == pytest.approx(1.0 + 2 * 1.05)
    net = behind_a_thin_tie()
    set_day(net, [1.0, 1.0, 1.0])
    pm.create_mer_depot(net, 0, 1, 0.5, 0.5)
    pm.create_mer_station(net, 2)
    assert net.run_investment(faults(net, [0]), case="III", **EXACT).in_service_mwh == pytest.approx(3.5)


def test_a_bound_that_a_schedule_beats_is_never_passed_off_as_a_proof(monkeypatch):
    def wrong(study, task, solver):
        return FaultResult(2.0, 2.0, math.inf, np.zeros(1, int), np.zeros(0), np.zeros(0, int))

    monkeypatch.setattr(first_stage, "solve_fault", wrong)
    net = chain([1.0], switches=True)  # taking no action sheds 1 MWh
    pm.create_candidate_gen(net, 1, 1.2, 100.0, grid_forming=True)
    monkeypatch.setenv("PP_MER_STRICT", "1")
    with pytest.raises(SolverError, match="invalid"):
        net.run_investment(faults(net, [0]), periods=1, **EXACT)
    monkeypatch.delenv("PP_MER_STRICT")
    summary = net.run_investment(faults(net, [0]), periods=1, **EXACT)
    assert (summary.status, summary.bound) == ("feasible", 0.0)


def test_a_net_with_too_many_loops_to_list_gets_a_schedule_from_a_single_step(no_full_model, monkeypatch):
    monkeypatch.setattr("pp_mer.scheduling.layout._loops", lambda links: None)
    net = behind_a_thin_tie()
    add_line(net, 1, 3, tie=True)
    set_day(net, [1.0, 1.0])
    summary = net.run_investment(faults(net, [0]), case="I", **EXACT)
    assert (summary.in_service_mwh, summary.status) == (pytest.approx(2.0), "optimal")


def test_assets_are_not_credited_with_switching_that_case_i_had_no_time_to_find(monkeypatch):
    """The tie brings back 1 of the 1.5 MW, and the generator only the rest."""
    net = behind_a_thin_tie()
    net.candidate_gen["cost"] = 100.0

    def only_with_assets(study, task, solver):
        if any(task.counts):
            return second_stage.solve_fault(study, task, solver)
        return FaultResult(0.0, 0.0, math.inf, np.zeros(1, int), np.zeros(0), np.zeros(0, int))

    monkeypatch.setattr(first_stage, "solve_fault", only_with_assets)
    summary = net.run_investment(faults(net, [0]), case="II", periods=1, period_h=1.0, life_years=1, **EXACT)
    assert (summary.total_cost, summary.annual_benefit) == pytest.approx((100.0, 0.5 * 10_000))
