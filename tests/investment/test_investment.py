"""Investment: the paper's figures, the whole model, enumeration, and work that is spread or interrupted."""

import itertools
import json
import os
import signal

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.investment import checkpoint
from tests.conftest import fresh
from tests.nets import add_line, chain

NEVER_S = 1e6  # a time limit that no busy machine reaches: every search here ends by its gap
EXACT = {"gap": 0.0, "fresh_scenarios": 0, "n_jobs": 1, "time_limit_s": NEVER_S}


def faults(net, *line_sets, probability=None):
    failed = pd.DataFrame([net.line.index.isin(lines) for lines in line_sets], columns=net.line.index)
    return pm.Scenarios(line=failed, probability=probability)


def bundled_faults(net, labels):
    return faults(net, *(net.fault.line[net.fault.scenario == label] for label in labels))


def small_case(seed):
    """Five switched sections, a tie, two candidates, a depot and three faults."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0.1, 0.4, 5).round(2), switches=True)
    add_line(net, 1, 4, tie=True)
    sites, sizes, prices = (
        rng.choice(np.arange(1, 6), 2, replace=False),
        rng.uniform(0.2, 0.9, 2),
        rng.uniform(500, 6000, 2),
    )
    pm.create_candidate_gens(net, sites, sizes, prices, grid_forming=[True, seed % 2 == 0])
    pm.create_mer_depot(net, 0, 2, 0.2, 0.4, unit_cost=rng.uniform(100, 1500))
    pm.create_mer_stations(net, [2, 5], capacity=2)
    pm.set_options(net, periods=2)
    return net, faults(net, *(rng.choice(5, 2, replace=False) for _ in range(3)), probability=rng.uniform(1, 3, 3))


def test_table_1_of_the_paper():
    net = fresh("investment33")
    summary = net.run_investment(
        bundled_faults(net, [10, 14, 21]), case="I", time_limit_s=0, fresh_scenarios=0, n_jobs=1
    )
    assert round(summary.demand_mwh, 2) == 95.96
    assert net.res_investment_scenario.in_service_before_mwh.round(2).tolist() == [9.56, 0, 32.03]


def energy_in_service_mwh(net):
    """By scenario, from the dead buses of each period and the net's own tables of load and operating states."""
    states = net.operating_state
    demand_factor = (states.probability * states.demand_factor).groupby(states.period).sum().to_numpy()
    energies = []
    for _, periods in net.res_investment_period.groupby("scenario"):
        live_mw = [net.load.p_mw[~net.load.bus.isin(json.loads(dead))].sum() for dead in periods.dead_buses]
        live_mw = np.repeat(live_mw, len(demand_factor) // len(periods))
        energies.append(live_mw @ demand_factor * 24 / len(demand_factor))
    return energies


def test_richer_cases_cost_less():
    """Each case is solved by itself, so no schedule or bound of one reaches another."""
    net, labels = fresh("investment33"), [10]
    options = EXACT | {"periods": 2, "states": 1, "gap": 0.1}
    solved = {}
    for case in ("I", "II", "III", "IV"):
        solved[case] = net.run_investment(bundled_faults(net, labels), case=case, **options)
        assert solved[case].status == "optimal" and solved[case].ac_ok
        rows = net.res_investment_scenario
        assert rows.in_service_mwh.tolist() == pytest.approx(energy_in_service_mwh(net), rel=1e-3)
        assert (rows.in_service_mwh >= rows.in_service_before_mwh).all()
    for poorer, richer in [("I", "II"), ("I", "III"), ("II", "IV"), ("III", "IV")]:
        assert solved[richer].bound <= solved[poorer].total_cost * (1 + 1e-6)
    assert solved["IV"].total_cost < solved["I"].total_cost


def test_switching_alone_on_53_nodes():
    net = fresh("investment53")
    options = EXACT | {"periods": 2, "states": 1, "gap": 0.1}
    assert net.run_investment(bundled_faults(net, [4]), case="I", **options).ac_ok
    assert net.res_investment_scenario.in_service_mwh.tolist() == pytest.approx(energy_in_service_mwh(net), rel=1e-3)


def test_each_case_of_a_comparison_equals_its_whole_model():
    net, scenarios = small_case(0)
    table = pm.compare_investment(net, scenarios, **EXACT)
    energy = net.res_investment_comparison
    for case, row in table.iterrows():
        whole = net.run_investment(scenarios, case=case, method="whole", **EXACT)
        assert (row.total_cost, row.bound) == pytest.approx((whole.total_cost, whole.total_cost), rel=1e-5)
        assert energy.probability @ energy[f"case_{case}_mwh"] == pytest.approx(whole.in_service_mwh)
    assert table.total_cost.IV < table.total_cost.I


def test_a_fault_that_always_breaks_a_limit_does_not_make_buying_nothing_optimal():
    net = chain([1.5, 0.1], switches=True, max_i_ka=0.032)  # 1.1 MVA: without the sgen, line 0 is overloaded
    pp.create_sgen(net, 2, 1.0)
    pm.create_candidate_gen(net, 2, 0.8, 100.0, grid_forming=True)
    net.line.loc[1, "max_i_ka"] = 1.0
    scenarios = faults(net, [0], [1])
    ours = net.run_investment(scenarios, periods=1, **EXACT)
    whole = net.run_investment(scenarios, periods=1, method="whole", **EXACT)
    assert ours.total_cost == pytest.approx(100.0 + 0.5 * 0.1 * 10_000)
    assert whole.bound <= ours.total_cost


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([None, 3000.0]))
def test_decomposition_equals_the_whole_model(seed, budget):
    net, scenarios = small_case(seed)
    ours, whole = (
        net.run_investment(scenarios, budget=budget, method=way, **EXACT) for way in ("decomposition", "whole")
    )
    assert (ours.total_cost, ours.bound) == pytest.approx((whole.total_cost, whole.total_cost), rel=1e-5)
    assert ours.status == "optimal" and ours.investment_cost <= (budget or np.inf)


def test_decomposition_equals_enumeration():
    seed = 0
    (net, scenarios), costs = small_case(seed), []
    for *bought, units in itertools.product([False, True], [False, True], range(3)):
        given = small_case(seed)[0]
        price = net.candidate_gen.cost @ bought + units * net.mer_depot.unit_cost[0]
        given.candidate_gen[["in_service", "cost"]] = pd.DataFrame({"in_service": bought, "cost": 0.0})
        given.mer_depot[["max_units", "unit_cost"]] = units, 0.0
        costs.append(price + given.run_investment(scenarios, method="whole", **EXACT).total_cost)
    assert net.run_investment(scenarios, **EXACT).total_cost == pytest.approx(min(costs), rel=1e-5)
    assert min(costs) < costs[0]


def island(demand_factors):
    """One load of 1 MW, cut off for an hour a factor."""
    net = chain([1.0], switches=True)
    states = {"period": range(len(demand_factors)), "probability": 1.0, "demand_factor": demand_factors}
    pm.import_table(net, "operating_state", pd.DataFrame(states))
    return net, faults(net, [0])


def test_demand_response_flattens_a_peak_and_keeps_the_energy():
    net, cut = island([0.9, 1.05])
    pm.create_candidate_gen(net, 1, 1.0, 100.0, grid_forming=True)
    assert net.run_investment(cut, case="II", **EXACT).in_service_mwh == 0
    assert net.run_investment(cut, case="IV", **EXACT).in_service_mwh == pytest.approx(1.95)
    served = net.res_investment_period.served_mw
    assert served.sum() == pytest.approx(1.95) and served.max() <= 1 + 1e-6


def test_storage_arrives_late_in_congestion_and_needs_a_master():
    net, cut = island([1.0] * 4)
    pm.create_mer_depot(net, 0, 1, 1.5, 10.0, congestion=2.0)
    pm.create_mer_station(net, 1, connect_h=0.5)
    pm.create_travel_time(net, 0, 1, 0.75)
    assert net.run_investment(cut, **EXACT).in_service_mwh == 0
    net.mer_depot["grid_forming"] = True
    assert net.run_investment(cut, **EXACT).in_service_mwh == pytest.approx(2.0)
    assert net.res_investment_dispatch.connected_h.tolist() == [2.0]


@pytest.mark.parametrize(("power_factor", "served_mwh"), [(1.0, 0.0), (0.8, 1.0)])
def test_pv_relieves_an_apparent_power_limit(power_factor, served_mwh):
    net, cut = island([1.0])
    net.load["q_mvar"] = 0.6
    pp.create_sgen(net, 1, 0.6, type="PV")
    pm.create_candidate_gen(net, 1, 0.5, 1.0, sn_mva=0.55, grid_forming=True)
    pm.set_options(net, pv_power_factor=power_factor)
    summary = net.run_investment(cut, **EXACT)
    assert summary.in_service_mwh == pytest.approx(served_mwh) and summary.ac_ok


def test_a_master_at_its_voltage_limit_does_not_take_in_a_surplus_of_pv():
    """The master's set point of 1 pu is moved up to the limit, where the correction of the dispatch must leave it."""
    net = pp.create_empty_network()
    pp.create_buses(net, 9, 20.0, min_vm_pu=1.013, max_vm_pu=1.0622)
    pp.create_ext_grid(net, 0, vm_pu=1.04)
    starts, ends = [1, 1, 3, 1, 4, 3, 2, 3], [0, 2, 2, 4, 5, 6, 7, 8]
    km = [0.8443, 0.8486, 0.6608, 0.9127, 0.5804, 0.3948, 0.6998, 0.4017]
    ohm_per_km = [0.2291, 0.6104, 0.2144, 0.4671, 0.1453, 0.1955, 0.6002, 0.1722]
    ka = [0.0456, 0.0448, 0.0202, 0.0122, 0.0183, 0.0333, 0.0259, 0.0109]
    lines = pp.create_lines_from_parameters(net, starts, ends, km, ohm_per_km, 0.11, 280.0, ka)
    pp.create_switches(net, starts, lines, "l")
    p_mw = np.array([0.471, 0.317, 0.587, 0.4, 0.575, 0.705, 0.314])
    pp.create_loads(net, [1, 2, 4, 5, 6, 7, 8], p_mw, 0.2 * p_mw)
    pp.create_sgens(net, [4, 1, 3], [1.2414, 0.1552, 1.2002], type="PV")
    pm.create_candidate_gen(net, 6, 0.611, 1000, grid_forming=True)
    summary = net.run_investment(faults(net, [0, 7]), periods=2, period_h=2.0, **EXACT)
    assert summary.ac_ok and summary.generators == [0]


def test_schedules_hold_in_runpp_and_fresh_scenarios_are_scored():
    net = chain([0.5, 0.5, 0.5], switches=True)
    tie = add_line(net, 0, 3, tie=True, max_i_ka=0.032)  # 1.1 MVA
    pm.create_candidate_gen(net, 2, 0.6, 1e6)
    unseen = faults(net, [0, tie], [2])
    summary = net.run_investment(faults(net, [0]), periods=1, fresh_scenarios=unseen, n_jobs=1, time_limit_s=NEVER_S)
    assert (summary.total_cost, summary.fresh_total_cost) == pytest.approx((5000, 7500))
    assert (summary.cost_without_action, summary.fresh_cost_without_action) == pytest.approx((15_000, 10_000))
    state = net.res_investment_period.iloc[0]
    net.switch["closed"] = True
    net.line.loc[[0, *json.loads(state.opened_lines)], "in_service"] = False
    pp.runpp(net, numba=False)
    assert net.res_load.p_mw.sum() == pytest.approx(state.served_mw) and net.res_line.loading_percent.max() < 100


def test_the_benefit_leaves_out_what_switching_does_for_free():
    """A tie brings back 1 of the 1.5 MW behind line 0, and the generator the rest. Line 2 cuts off nothing else."""
    net = chain([0.5, 0.5, 0.5], switches=True)
    add_line(net, 0, 3, tie=True, max_i_ka=0.032)  # 1.1 MVA
    pm.create_candidate_gen(net, 1, 0.6, 4000.0, grid_forming=True)
    options = EXACT | {"periods": 1, "events": 4, "life_years": 10, "fresh_scenarios": faults(net, [0], [2])}
    summary = net.run_investment(faults(net, [0]), case="II", **options)
    assert (summary.cost_without_action, summary.cost_with_switching_alone) == pytest.approx((60_000, 20_000))
    assert (summary.annual_benefit, summary.annual_benefit_at_least) == pytest.approx((2000, 2000), rel=1e-4)
    assert (summary.payback_years, summary.fresh_payback_years) == pytest.approx((2, 4))
    assert (summary.fresh_annual_benefit, summary.fresh_annual_benefit_standard_error) == pytest.approx((1000, 1000))
    assert summary.purchase_settled and not net.res_investment_scenario.gap.round(6).any()


def test_a_history_is_reduced_by_k_means():
    net = chain([1.0])
    history = pd.DataFrame(
        {"demand": np.repeat([0.5, 0.5, 0.5, 1.0], 24)}, pd.date_range("2030-01-01", periods=96, freq="h")
    )
    pm.create_operating_states(net, history, periods=2)
    assert sorted(
        map(tuple, net.operating_state.query("period == 1")[["demand_factor", "probability"]].to_numpy())
    ) == [(0.5, 0.75), (1, 0.25)]


def test_an_interrupted_run_resumes_from_its_finished_scenarios(tmp_path, monkeypatch):
    (net, scenarios), solved, spread = small_case(0), [], checkpoint.fan_out

    def counting(work, tasks, n_jobs):
        solved.extend(tasks)
        return spread(work, tasks, n_jobs)

    def ctrl_c(stage, done):
        if "Fault" in stage and done > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "fan_out", counting)
    expected, all_tasks = net.run_investment(scenarios, **EXACT), len(solved)
    assert net.run_investment(scenarios, checkpoint=tmp_path, progress=ctrl_c, **EXACT).status == "interrupted"
    solved.clear()
    assert net.run_investment(scenarios, checkpoint=tmp_path, **EXACT).total_cost == expected.total_cost
    assert len(solved) <= all_tasks - 2
    net.load["p_mw"] *= 1.3  # other data must not reuse the files
    assert (
        net.run_investment(scenarios, checkpoint=tmp_path, **EXACT).total_cost
        == net.run_investment(scenarios, **EXACT).total_cost
    )


def test_faults_that_were_solved_just_before_ctrl_c_count():
    net, cut = island([1.0])
    pm.create_candidate_gen(net, 1, 1.2, 100.0, grid_forming=True)

    def ctrl_c(stage, done):
        if "Fault" in stage and done == 1:
            raise KeyboardInterrupt

    summary = net.run_investment(cut, progress=ctrl_c, **EXACT)
    assert (summary.generators, summary.total_cost) == ([0], pytest.approx(100.0))


def test_checkpoints_of_another_layout_are_solved_again(tmp_path):
    net, cut = island([1.0])
    pm.create_candidate_gen(net, 1, 1.2, 100.0, grid_forming=True)
    net.run_investment(cut, checkpoint=tmp_path, **EXACT)
    files = list(tmp_path.glob("*.npz"))
    for file in files:  # release 0.1.0 stored its arrays by position
        np.savez_compressed(file, 0.0, 0.0, np.zeros(1, int), np.zeros(0, int), np.ones(7))
    assert files and net.run_investment(cut, checkpoint=tmp_path, **EXACT).total_cost == pytest.approx(100.0)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_result_even_if_a_worker_dies(case33):
    distributed = pytest.importorskip("distributed")
    net, _ = small_case(0)
    scenarios, killed = faults(net, *itertools.combinations(range(5), 2)), []
    local, rows = net.run_investment(scenarios, **EXACT), net.res_investment_scenario
    storms = pm.sample_outages(case33, n=60)
    islands = pm.validate_islands(case33, storms, {7: 0.3}, n_jobs=1).islands
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        workers = list(client.run(os.getpid).values())

        def kill_one(_, done):
            if 0 < done < 1 and not killed:
                killed.append(os.kill(workers[0], signal.SIGKILL))

        with joblib.parallel_config(backend="dask"), distributed.get_task_stream() as stream:
            remote = net.run_investment(scenarios, progress=kill_one, **EXACT | {"n_jobs": None})
            pd.testing.assert_frame_equal(pm.validate_islands(case33, storms, {7: 0.3}).islands, islands)
    assert killed and len(stream.data) >= 10 and os.getpid() not in workers
    assert (remote.total_cost, remote.generators, remote.storage_units) == (
        local.total_cost,
        local.generators,
        local.storage_units,
    )
    pd.testing.assert_frame_equal(net.res_investment_scenario, rows)
