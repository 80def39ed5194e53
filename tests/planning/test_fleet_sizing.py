"""The fleet from a catalogue, against hand calculation and brute force."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from tests.conftest import fresh
from tests.nets import chain, random_net, same

WORTH = 0.2 * 72 * 10_000  # of a weighted MW a year, at the default prices


def always_failing(net, lines):
    return pm.Scenarios(pd.DataFrame(True, [0], lines))


def net_benefit(net, scenarios, sizes, cost):
    fleet = pd.DataFrame({"bus": 0, "max_p_mw": sizes})
    without, with_fleet = (
        pm.expected_load_curtailment(net, scenarios, mers, moved=True, model="delivered") for mers in (None, fleet)
    )
    return WORTH * (without - with_fleet) - cost


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.sampled_from([None, 45_000]))
@pytest.mark.slow
def test_the_fleet_is_the_best_by_brute_force(seed, budget):
    net = random_net(seed)
    net.line[["r_ohm_per_km", "max_i_ka"]] = 3.0, 0.07
    sizes, prices = np.array([0.15, 0.4]), np.array([13_000, 27_000])
    pm.create_mer_types(net, ["small", "large"], sizes, prices, max_units=3)
    scenarios = pm.sample_outages(net, 40, 30, seed)
    fleets = [counts for counts in itertools.product(range(4), repeat=2) if prices @ counts <= (budget or np.inf)]
    best = max(net_benefit(net, scenarios, np.repeat(sizes, counts), prices @ counts) for counts in fleets)
    chosen = pm.run_fleet_sizing(net, scenarios, budget=budget)
    assert chosen.exhaustive and chosen.annual_net_benefit_gap == 0
    assert chosen.annual_benefit - chosen.annual_cost == pytest.approx(best, abs=1e-3)


def test_the_bound_holds_where_the_search_is_not_exhaustive(monkeypatch):
    net = random_net(5)
    pm.create_mer_types(net, ["small", "large"], [0.15, 0.4], [13_000, 27_000])
    scenarios = pm.sample_outages(net, 40, 30)
    best = pm.run_fleet_sizing(net, scenarios)
    monkeypatch.setattr("pp_mer.planning.fleet.search._MOST_LISTED", 1)
    quick = pm.run_fleet_sizing(net, scenarios)
    assert best.exhaustive and not quick.exhaustive
    assert quick.annual_net_benefit + quick.annual_net_benefit_gap >= best.annual_net_benefit > 0


def test_sizes_are_mixed_and_staged_where_they_are_needed():
    net = chain([0.09, 0.9], ohm=0.001)
    pm.create_mer_types(net, ["small", "large"], [0.1, 1.0], [10_000, 50_000])
    chosen = net.run_fleet_sizing(always_failing(net, [0, 1]))
    assert chosen.fleet == [{"name": "large", "p_mw": 1.0, "bus": 2}, {"name": "small", "p_mw": 0.1, "bus": 1}]
    assert chosen.annual_benefit == pytest.approx(0.99 * WORTH) and chosen.annual_cost == 60_000
    assert net.res_fleet_sizing.delivered_elc_mw.tolist() == pytest.approx([0.99, 0.09, 0.0])
    assert net.res_fleet_sizing.annual_cost.tolist() == [0, 50_000, 60_000] and chosen.drive_h == 0


def test_a_battery_and_a_tank_count_for_their_energy():
    for columns, mwh in (({"type": "storage", "max_e_mwh": 20.0}, 19.0), ({"fuel_mwh": 36.0}, 36.0)):
        net = chain([1.0], ohm=0.001)
        pm.create_mer_type(net, "unit", 1.0, 1000, max_units=1, **columns)
        chosen = pm.run_fleet_sizing(net, always_failing(net, [0]))
        assert chosen.annual_benefit == pytest.approx(0.2 * mwh * 10_000, rel=2e-3)


def test_fuel_is_paid_for():
    net = chain([0.5], ohm=0.001)
    pm.create_mer_type(net, "unit", 1.0, 1000, running_cost_per_mwh=400)
    assert pm.run_fleet_sizing(net, always_failing(net, [0])).annual_benefit == pytest.approx(0.2 * 36 * 9600)


def test_a_bus_that_no_road_reaches_gets_no_mer():
    net = chain([1.0, 1.0], ohm=0.001)
    pm.attach_roads(net, pd.DataFrame({"from_bus": [0], "to_bus": [1], "length_km": [1.0]}))
    pm.create_mer_type(net, "unit", 1.1, 1000)
    chosen = pm.run_fleet_sizing(net, always_failing(net, [0, 1]))
    assert [unit["bus"] for unit in chosen.fleet] == [1] and chosen.delivered_elc_mw == pytest.approx(1.0)


def test_a_breeze_buys_nothing(case33):
    study = pm.run_study(case33, 1.8, n_scenarios=300)
    assert study.fleet == [] and study.mers == {} and study.n_mers == 0 and not study.worthwhile
    assert study.annual_cost == study.annual_benefit == 0


def test_a_large_sample_is_split_so_that_the_figures_are_fresh():
    net = chain([1.0], ohm=0.001)
    pm.create_mer_type(net, "unit", 1.1, 1000)
    scenarios = pm.Scenarios(line=(np.arange(1000) < 500)[:, None])  # only the half that the choice sees fails
    chosen = pm.run_fleet_sizing(net, scenarios)
    assert len(chosen.fleet) == 1 and chosen.annual_benefit == 0 and chosen.scenarios_valued == 500


def test_the_study_delivers_what_it_promises_and_beats_the_published_fleet():
    net = fresh("case33")
    study = pm.run_study(net, n_scenarios=300)
    assert study.ac_ok_probability == pytest.approx(1) and study.ac_elc_mw == pytest.approx(study.delivered_elc_mw)
    assert study.mers == {unit["bus"]: unit["p_mw"] for unit in study.fleet} and study.n_mers == len(study.fleet) > 0
    assert study.moved_elc_mw <= study.delivered_elc_mw < study.delivered_elc_without_mers_mw
    compared = net.res_study_comparison.set_index("method").annual_net_benefit
    assert compared["catalogue"] == pytest.approx(study.annual_net_benefit) and compared.idxmax() == "catalogue"


@pytest.mark.parametrize("fixed", [{"n_mers": 3, "total_p_mw": 0.6}, {"n_mers": 3}, {"total_p_mw": 0.6}])
def test_number_and_total_fix_equal_units(fixed):
    net = random_net(1)
    study = pm.run_study(net, n_scenarios=50, **fixed)
    assert len({unit["p_mw"] for unit in study.fleet}) == 1
    assert {key: study[key] for key in fixed} == pytest.approx(fixed)


def test_a_fleet_that_is_owned_is_staged_and_valued():
    net = random_net(1)
    pm.create_mers(net, [0, 0], [0.5, 0.2], name=["Old diesel", "Van"])
    study = pm.run_study(net, n_scenarios=50, method="owned", outage_h=72.0)
    assert {unit["name"]: unit["p_mw"] for unit in study.fleet} == {"Old diesel": 0.5, "Van": 0.2}
    scenarios = pm.sample_outages(net, n=50)
    assert study.annual_benefit == pytest.approx(net_benefit(net, scenarios, [0.5, 0.2], 0)) and study.annual_cost == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"storms_per_year": 0}, "storms_per_year"),
        ({"budget": -1}, "budget"),
        ({"method": "owned"}, "no fleet"),
        ({"n_mers": 3, "budget": 10}, "no 3 equal units"),
    ],
)
def test_a_failed_study_names_the_cause_and_leaves_the_net(options, cause):
    net = random_net(1)
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=cause):
        pm.run_study(net, n_scenarios=20, **options)
    assert same(net, before)


@pytest.mark.parametrize(("repair_h", "bought"), [(2.0, 0), (20.0, 1)])
def test_with_crews_the_repair_time_takes_the_place_of_the_outages_length(repair_h, bought):
    net = chain([0.5], ohm=0.001)
    pm.set_options(net, rules="ideal")
    pm.create_mer_type(net, "unit", 0.6, 10_000)
    pm.create_crew(net, 0)
    pm.create_fragility(net, curve="gautam_line")  # one break, for certain
    study = pm.run_study(net, 80.0, n_scenarios=10, repair_h=repair_h)
    assert study.outage_h == pytest.approx(repair_h, abs=0.1)  # and the crew's short drive
    assert study.curtailed_without_mers_mwh == pytest.approx(0.5 * repair_h, abs=0.05) and len(study.fleet) == bought
    assert study.annual_benefit == pytest.approx(bought * 0.2 * 0.5 * repair_h * 10_000, rel=0.01)


@pytest.mark.parametrize(
    ("columns", "served_mwh"),
    [
        ({"available_h": 6.0}, 0.5 * (10 - 6)),
        ({"type": "storage", "max_e_mwh": 2.0, "efficiency": 0.9, "travel_p_mw": 0.3}, 0.9 * (2.0 - 0.3 * 2)),
    ],
)
def test_with_crews_an_owned_unit_keeps_its_late_start_and_its_energy_for_driving(columns, served_mwh):
    net = chain([0.5], ohm=0.001)
    pm.set_options(net, rules="ideal")
    pm.create_crew(net, 0, travels=False)
    pm.create_mer(net, 0, 0.6, **columns)
    waits_at = 1
    if "travel_p_mw" in columns:
        waits_at = 0
        net.line["length_km"] = 60.0  # two hours' drive
    pm.create_fragility(net, curve="gautam_line")  # one break, for certain
    study = pm.run_study(net, 80.0, method="owned", n_scenarios=10, repair_h=10.0, candidates=[waits_at])
    assert study.curtailed_without_mers_mwh - study.curtailed_mwh == pytest.approx(served_mwh, rel=0.01)


def test_a_gap_is_unknown_unless_it_is_proven():
    net = chain([0.3, 0.4])
    pm.create_fragility(net, [0, 1], curve="gautam_line")
    given = pm.run_study(net, 45.0, n_scenarios=20, total_p_mw=0.6)
    assert given.status == "feasible" and np.isnan(given.gap)
    pm.create_crew(net, 0)
    played = pm.run_study(net, 45.0, n_scenarios=20)
    assert played.status == "feasible" and np.isnan(played.gap) and played.annual_net_benefit_gap is None
