"""The study by played storms, against hand calculation, brute force and ``run_recovery``."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.planning.portfolio import effort, run
from pp_mer.planning.portfolio.outcome import rare_years
from pp_mer.planning.portfolio.search import PortfolioChoice
from pp_mer.report.runs import RUNS
from tests.nets import add_line, chain, same
from tests.planning.test_estimate import pool_of

NO_RANGES = dict.fromkeys(("damage_rate", "storm_rate", "repair_time", "lost_load_cost"))
DARK_H = 10 + 1 / 60  # a repair, and closing the breaker


def study(net, *wind, **options):
    return pm.run_study(net, *wind, **{"ranges": NO_RANGES, "n_jobs": 1} | options)


def one_line(load_mw=0.5):
    """At 80 m/s its line breaks once, for certain. Nothing but the repair takes time, and no unit pays."""
    net = chain([load_mw], ohm=0.001)
    net.load["customers"] = 100
    pm.set_options(net, patrol_h=0.0, earth_h=0.0, start_failure_percent=0.0)
    pm.create_crew(net, 0, travels=False)
    pm.create_fragility(net, curve="gautam_line")
    pm.create_mer_type(net, "gold", 2.0, 1e9)
    return net


def certain(net, **options):
    return study(net, 80.0, **{"n_scenarios": 6, "repair_h": 10.0, "storms_per_year": 2.0} | options)


def feeder():
    """Four switched sections and a tie, with a hospital, two units and four measures."""
    net = chain([0.1, 0.3, 0.2, 0.15], ohm=0.01, switches=True)
    add_line(net, 0, 4, tie=True)
    pm.set_options(net, start_failure_percent=0.0)
    pm.create_crew(net, 0)
    pm.create_critical_load(net, 3, 0.1, 5.0, name="Hospital")
    pm.create_fragility(net)
    pm.create_mer_types(net, ["small", "large"], [0.7, 2.0], [3000, 9000], max_units=1)
    return net


def test_burying_a_line_has_the_net_present_value_worked_by_hand():
    net = one_line()
    pm.create_measure(net, "underground", lines=[0], cost=1e6, life_years=40, name="Mill Road")
    found = certain(net, discount_rate=0.04, currency="EUR")
    yearly = 2 * 0.5 * DARK_H * 10_000
    assert found.measures == ["Mill Road"] and found.fleet == [] and found.capital_cost == 1e6
    assert found.annual_benefit == pytest.approx(yearly, rel=1e-3)
    assert found.net_present_value == pytest.approx(sum(yearly / 1.04**year for year in range(1, 41)) - 1e6, rel=5e-3)
    assert found.annual_customer_minutes_before == pytest.approx(2 * 100 * 60 * DARK_H, rel=1e-3)
    assert found.annual_customer_minutes == found.loss_1_in_100 == 0
    # Poisson with 2 a year: 4 storms or fewer in 94.7 % of the years, 3 in 85.7 %; 6 in 99.5 %, 5 in 98.3 %.
    assert (found.loss_1_in_10_before, found.loss_1_in_100_before) == pytest.approx((2 * yearly, 3 * yearly), rel=1e-3)


@pytest.mark.parametrize(("share", "is_chosen"), [(0.99, True), (1.01, False)])
def test_a_measure_is_chosen_just_below_its_break_even_price(share, is_chosen):
    net = one_line()
    pm.create_measure(net, "underground", [0], 1e8, 40, cost_per_year=5000)
    assert certain(net).measures == [] and "Buy nothing" in RUNS["study"].account(net).recommendation[0]
    net.measure["cost"] = share * net.res_study_item.set_index("kind").break_even_cost["underground"]
    assert bool(certain(net).measures) == is_chosen


def test_a_measure_with_no_life_has_that_of_its_kind():
    net = one_line()
    pm.create_measures(net, ["trim", "harden"], [0, 0], 1000.0)
    certain(net, discount_rate=0.0)
    assert net.res_study_item.annual_cost.tolist()[1:] == [1000 / 4, 1000 / 40]


def test_a_rented_unit_comes_after_its_lead_time_and_is_paid_by_the_day():
    net = one_line()
    net.load["p_mw"] = 0.2
    pp.create_switch(net, 1, 0, "l")
    pm.create_mer_type(net, "hire", 1.0, 100.0, rent_per_day=700.0, lead_h=24.0, connect_h=2.0, max_units=1)
    pm.set_options(net, rest_h=0.0)
    pm.create_crew(net, 0)  # to switch for it, while the other repairs
    found = certain(net, repair_h=60.0, candidates=[1])
    assert [unit["name"] for unit in found.fleet] == ["hire"]
    assert found.annual_running_cost == pytest.approx(2 * 3 * 700)
    assert found.curtailed_mwh == pytest.approx(0.2 * (24 + 2), abs=0.2 * 0.6)  # and the switching


def test_all_customers_count_and_a_hospital_by_its_weight():
    net = one_line()
    pm.create_critical_load(net, 1, 0.1, 10.0)
    assert certain(net).annual_loss == pytest.approx(2 * (0.4 + 0.1 * 10) * DARK_H * 10_000, rel=1e-3)


@pytest.mark.parametrize(
    ("voll", "per_mwh"),
    [
        ({}, 0.6 * 1375 + 0.4 * 12_850),  # a quarter of the way from 8 to 16 h
        ({"voll_per_mwh": {"residential": {0: 0, 20: 4000}}}, 0.6 * 2000 + 0.4 * 12_850),
        ({"voll_per_mwh": 10_000.0}, 10_000),
        ({"voll_per_mwh": lambda hours: 100 * hours}, 1000),
    ],
)
def test_lost_load_costs_by_class_and_duration(voll, per_mwh):
    net = one_line(0.3)
    pp.create_load(net, 1, 0.2)
    net.load["customer_class"] = ["residential", "large_business"]
    assert certain(net, **voll).annual_loss == pytest.approx(2 * 0.5 * DARK_H * per_mwh, rel=3e-3)


def test_a_buried_line_makes_a_generator_needless():
    net = one_line()
    pp.create_switch(net, 1, 0, "l")
    pm.create_measure(net, "generator", bus=1, p_mw=1.5, cost_per_year=30_000, name="generator")
    assert certain(net).measures == ["generator"]
    pm.create_measure(net, "underground", [0], cost_per_year=20_000, name="cable")
    assert certain(net).measures == ["cable"]
    assert net.res_study_alternative.set_index("alternative").lead["ranked"] == pytest.approx(30_000)


def with_purchases(net, names):
    """Build them by hand, in plain tables."""
    net = copy.deepcopy(net)
    for name, p_mw in (("small", 0.7), ("large", 2.0)):
        if name in names:
            pm.create_mer(net, 0, p_mw)
    if "crew" in names:
        pm.create_crew(net, 0)
    if "remote" in names:
        net.switch["remote"] = [np.nan, 1, 1, 1, 1]
    if "standby" in names:
        pp.create_sgen(net, 3, 0.0, max_p_mw=0.6, grid_forming=True)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 9000.0])
def test_the_choice_is_the_best_by_brute_force_with_recover(budget):
    net = feeder()
    prices = {"small": 3000, "large": 9000, "crew": 8000, "remote": 300, "standby": 4000}
    pm.create_measure(net, "crew", cost_per_year=8000, name="crew")
    pm.create_measure(net, "remote_switch", switches=[1, 2, 3, 4], cost_per_year=300, name="remote")
    pm.create_measure(net, "generator", bus=3, p_mw=0.6, cost_per_year=4000, name="standby")
    storms = pm.sample_outages(net, 38.0, 12, seed=1)  # those of the choice

    def yearly_cost(names):
        lost = pm.run_recovery(with_purchases(net, names), storms, seed=1, n_jobs=1).weighted_energy_not_served_mwh
        return 0.2 * 10_000 * lost + sum(prices[name] for name in names)

    subsets = [names for count in range(6) for names in itertools.combinations(prices, count)]
    best = min((names for names in subsets if sum(map(prices.get, names)) <= (budget or np.inf)), key=yearly_cost)
    found = study(net, 38.0, n_scenarios=12, budget=budget)
    assert found.exhaustive and 0 < len(best) < 5
    assert {*found.measures, *(unit["name"] for unit in found.fleet)} == set(best)


def with_all_kinds():
    net = feeder()
    pm.create_measure(net, "underground", [0], 1e5, 40)
    pm.create_measure(net, "harden", [1, 2], 3e4, 40)
    pm.create_measure(net, "trim", [2, 3, 4], 2e3, 4)
    pm.create_measure(net, "remote_switch", switches=[2, 4], cost=1e3, life_years=15)
    pm.create_measure(net, "generator", bus=3, p_mw=0.6, cost=2e4, life_years=20)
    pm.create_measure(net, "crew", cost_per_year=5e3)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 8000.0])
def test_the_heuristic_comes_near_to_trying_everything(monkeypatch, budget):
    choices = []
    choose = run._choose

    def watched(player, offers, pool, *rest):
        found, seen = choose(player, offers, pool, *rest), pool.sample(24)
        (benefit,) = player.benefits(seen, [found[0].portfolio])
        choices.append((found[0].exhaustive, seen.yearly(benefit) - run.annual_cost(offers.items, found[0].portfolio)))
        return found

    monkeypatch.setattr(run, "_choose", watched)
    for plays in (300, 30):
        monkeypatch.setattr(run.Effort, "for_study", lambda *_, plays=plays: run.Effort(24, plays, True))
        study(with_all_kinds(), 38.0, n_scenarios=200, budget=budget)
    (is_exhaustive, best), (is_also_exhaustive, found) = choices
    assert is_exhaustive and not is_also_exhaustive and 0.95 * best <= found <= best


def test_on_a_large_net_screening_finds_the_line_work_that_pays(monkeypatch):
    monkeypatch.setattr(run.Effort, "for_study", lambda *_: run.Effort(16, 12, False))
    net = chain([0.1] * 10, ohm=0.01)
    pm.create_mer_type(net, "gold", 2.0, 1e9)
    prices = [10.0, 1e7] * 5
    pm.create_measures(net, "underground", range(10), cost_per_year=prices, name=[f"cable {k}" for k in range(10)])
    found = study(net, 45.0, n_scenarios=100)
    assert found.measures == [f"cable {k}" for k in range(0, 10, 2)] and not found.exhaustive
    assert not net.res_study_item.played.all() and "went unplayed" in " ".join(RUNS["study"].account(net).assumptions)


@pytest.mark.slow
def test_estimated_line_work_has_the_figures_of_played_line_work(monkeypatch):
    def items_and_ranges(effort):
        monkeypatch.setattr(run.Effort, "for_study", lambda *_: effort)
        net = chain([0.1] * 6, ohm=0.01)
        pm.create_mer_type(net, "gold", 2.0, 1e9)
        pm.create_measures(net, "underground", range(6), cost_per_year=[10.0, 1e7] * 3)
        study(net, 38.0, n_scenarios=1000, ranges=NO_RANGES | {"damage_rate": (0.5, 2)})
        return net.res_study_item.query("measure >= 0"), net.res_study_sensitivity.query("item >= 0")

    estimated, estimated_ends = items_and_ranges(run.Effort(100, 12, False))
    played, played_ends = items_and_ranges(run.Effort(400, 30, True))
    assert not estimated.played.any() and played.played.all() and estimated["count"].equals(played["count"])
    assert estimated.annual_benefit.tolist() == pytest.approx(played.annual_benefit.tolist(), rel=0.3)
    assert estimated_ends.annual_net_benefit.tolist() == pytest.approx(
        played_ends.annual_net_benefit.tolist(), rel=0.35
    )


@pytest.mark.slow
def test_more_effort_plays_more_storms_and_narrows_the_interval():
    less, more = (study(feeder(), 38.0, effort=effort, n_mers=1) for effort in (0.1, 0.5))
    assert more.scenarios_valued > 4 * less.scenarios_valued and more.annual_benefit_error < less.annual_benefit_error


def test_recover_on_the_saved_net_confirms_the_benefit(tmp_path, monkeypatch):
    monkeypatch.setattr(effort, "_EFFORT_OF_A_SMALL_NET", 0)
    monkeypatch.setattr(effort, "_MOST_STORMS", 24)
    net = with_all_kinds()
    del net["crew"]
    net.measure[["cost", "cost_per_year"]] *= 0.2
    elements = {key: net[key].copy() for key in ("line", "switch", "sgen", "fragility", "measure")}
    found = study(net, 38.0, n_scenarios=2000)
    assert all(net[key].equals(frame) for key, frame in elements.items()) and len(found.measures) > 2
    pp.to_json(pm.apply_study(net), str(tmp_path / "net.json"))
    saved = pp.from_json(str(tmp_path / "net.json"))
    assert same(pm.apply_study(saved), saved) and not saved.measure.in_service.all()

    losses = []
    for each in (net, saved):
        pm.run_recovery(each, pm.sample_outages(each, 38.0, 1500, seed=5), seed=5, n_jobs=1)
        losses.append(0.2 * 10_000 * each.res_recovery_storm.weighted_energy_not_served_mwh)
    error = 1.96 * np.hypot(*(loss.sem() for loss in losses))
    assert abs(losses[0].mean() - losses[1].mean() - found.annual_benefit) < error + found.annual_benefit_error
    assert error + found.annual_benefit_error < 0.5 * found.annual_benefit and not found.order_problems


def test_where_every_storm_is_played_the_figures_are_those_of_recover():
    net = feeder()
    pm.create_mer(net, 0, 0.4)  # the purchases come on top of it
    found = study(net, 40.0, n_scenarios=15, seed=3)
    before, after = (
        pm.run_recovery(each, pm.sample_outages(each, 40.0, 15, seed=3), seed=3, n_jobs=1)
        for each in (net, pm.apply_study(net))
    )
    assert found.fleet and after.mers == 1 + len(found.fleet)
    saved_mwh = before.weighted_energy_not_served_mwh - after.weighted_energy_not_served_mwh
    assert found.annual_benefit == pytest.approx(0.2 * 10_000 * saved_mwh)
    assert found.customer_hours == pytest.approx(after.customer_hours)


def test_an_owned_fleet_is_moved_and_valued_as_recover_values_it():
    net = feeder()
    pm.create_mers(net, [0, 0], [0.7, 2.0], name=["Van", "Trailer"], index=[7, 3])
    found = study(net, 40.0, n_scenarios=15, method="owned")
    staged = pm.apply_study(net)
    assert dict(zip(staged.mer.name, staged.mer.bus)) == {unit["name"]: unit["bus"] for unit in found.fleet}
    played = pm.run_recovery(staged, pm.sample_outages(net, 40.0, 15), n_jobs=1)
    saved_mwh = played.weighted_energy_not_served_without_mers_mwh - played.weighted_energy_not_served_mwh
    assert found.annual_benefit == pytest.approx(0.2 * 10_000 * saved_mwh) and found.annual_cost == 0


@pytest.mark.slow
def test_a_few_played_storms_stand_for_all_and_their_interval_covers_the_truth():
    net = feeder()
    pm.create_storm_classes(net, wind_m_per_s=[25, 35, 50], per_year=[2, 0.2, 0.01])

    def loss(pool, rows):
        """Stand in for a play: near the estimate, but with a trend and a noise that the strata do not know."""
        storms = [pool.storms[row] for row in rows]
        return pool.loss[rows] * [len(storm.column) ** 0.25 * (0.25 + storm.key % 16 / 10) for storm in storms]

    many = pool_of(net, None, 60_000, 99)
    truth = many.per_year @ loss(many, range(60_000))
    samples = [pool_of(net, None, 1500, seed).sample(40, by_class=seed % 2 == 0) for seed in range(40)]
    means = np.array([sample.yearly(loss(sample.pool, sample.rows)) for sample in samples])
    errors = np.array([sample.error(loss(sample.pool, sample.rows)) for sample in samples])
    assert means.mean() == pytest.approx(truth, rel=0.06) and (abs(means - truth) < errors).mean() >= 0.85
    assert errors.mean() < 3 * means.std()
    (tail,) = rare_years(samples[0], [np.ones(len(samples[0]))])
    assert 0 < tail[0] < tail[1]


def test_a_climate_adds_up_by_class():
    net = one_line()
    pm.create_storm_classes(net, wind_m_per_s=[70, 80], per_year=[1.5, 0.25])
    found = study(net, n_scenarios=8, repair_h=10.0)
    assert found.storms_per_year == 1.75 and found.wind_m_per_s >= 70
    assert net.res_study_class.name.tolist() == ["70 m/s", "80 m/s"]
    of_storm = 0.5 * DARK_H * 10_000
    assert net.res_study_class.annual_loss.tolist() == pytest.approx([1.5 * of_storm, 0.25 * of_storm], rel=1e-3)
    assert pm.plot(net, "storm_classes").axes
    with pytest.raises(pm.InputError, match="climate says how often"):
        study(net, storms_per_year=0.2)


def test_each_assumption_is_varied_and_the_one_that_decides_is_named():
    net = one_line()
    pm.create_measure(net, "underground", [0], cost_per_year=60_000)
    ranges = {"storm_rate": (0.8, 3), "lost_load_cost": (0.7, 1.1), "repair_time": (0.5, 1.5), "damage_rate": None}
    certain(net, ranges=ranges)
    whole = net.res_study_sensitivity.query("item == -1")
    assert whole.annual_net_benefit.tolist() == pytest.approx((1e5 * whole.factor - 60_000).tolist(), abs=600)
    account = RUNS["study"].account(net)
    assert "It does not pay with repair times × 0.5." in " ".join(account.recommendation)
    assert account.table["Fails with"].tolist() == ["repair times × 0.5"]
    assert not {"methods", "elc_matrix"} & set(RUNS["study"].draw_charts(net))


def test_one_fleet_serves_two_substations():
    net = one_line()
    first, second = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, first)
    pp.create_load(net, second, 0.5)
    add_line(net, first, second)
    pp.create_switches(net, [1, second], [0, 1], "l")
    del net["fragility"]
    pm.create_fragility(net)
    pm.create_mer_type(net, "unit", 2.0, 1.0, max_units=1)
    study(net, 30.0, n_scenarios=60, repair_h=10.0)
    lines = net.res_study_line
    assert (lines.dark_h_per_year < 0.8 * lines.dark_h_per_year_before).all()


@pytest.mark.parametrize("case", ["calm", "nothing pays", "owned", "bought"])
def test_every_outcome_is_drawn_and_survives_a_workbook(case, tmp_path):
    net = with_all_kinds()
    pm.create_mer(net, 0, 1.0)
    options = {"nothing pays": {"voll_per_mwh": 1e-3}, "owned": {"method": "owned"}}.get(case, {})
    found = study(net, 0.0 if case == "calm" else 45.0, n_scenarios=4, budget=6000, **options)
    assert bool(found.measures or found.fleet) == (case in ("owned", "bought"))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    built = pm.apply_study(pp.from_excel(str(tmp_path / "net.xlsx")))
    assert len(built.mer) == 1 + len(found.fleet) * (case != "owned")
    assert RUNS["study"].account(built).recommendation == RUNS["study"].account(net).recommendation
    assert all(draw(built).axes for draw in RUNS["study"].figures.values())


def test_no_unit_waits_where_a_chosen_generator_does_the_work():
    net = chain([0.3, 0.2], ohm=0.001)
    net.line["from_bus"] = np.zeros(2, np.uint32)
    pp.create_switches(net, [1, 2], [0, 1], "l")
    pm.create_crews(net, [0, 0])
    pm.create_fragility(net, curve="gautam_line")
    pm.create_mer_type(net, "unit", 1.0, 1000.0, max_units=1)
    assert list(certain(net).mers) == [1]
    pm.create_measure(net, "generator", bus=1, p_mw=1.0, cost_per_year=1.0, name="standby")
    found = certain(net)
    assert found.measures == ["standby"] and list(found.mers) == [2]


def test_the_number_of_workers_changes_nothing():
    one, two = (study(feeder(), 38.0, n_scenarios=30, n_jobs=jobs) for jobs in (1, 2))
    assert one.fleet == two.fleet and one.annual_benefit == two.annual_benefit > 0


@pytest.mark.parametrize(("outage_h", "warns"), [(72.0, True), (12.0, False)])
def test_a_fixed_duration_says_where_it_contradicts_the_repair_times(outage_h, warns):
    net = one_line()
    assert not certain(net, outage_h=outage_h).played
    assert any("about 10 h" in caveat for caveat in RUNS["study"].account(net).caveats) == warns
    with pytest.raises(pm.InputError, match="fixed duration"):
        pm.apply_study(net)


@pytest.mark.parametrize("load_mw", [0.01, 0.3, 2.5])
def test_the_default_catalogue_has_a_generator_that_can_pick_up_a_bus(load_mw):
    net = one_line(load_mw)
    pp.create_switch(net, 1, 0, "l")
    del net["mer_type"]
    found = certain(net, voll_per_mwh=1e6)
    assert found.curtailed_mwh < 0.3 * found.curtailed_without_mers_mwh
    assert net.res_study_item.assumed_price.all() and "prices marked *" in RUNS["study"].account(net).caveats[0]


def test_a_service_drop_is_no_area_of_its_own():
    net = chain([0.0] * 6)
    for bus in range(1, 7):
        low, house = pp.create_buses(net, 2, 0.4)
        pp.create_transformer(net, bus, low, "0.25 MVA 20/0.4 kV")
        pp.create_line(net, low, house, 0.02, "48-AL1/8-ST1A 0.4")
        pp.create_load(net, house, 0.01)
    pm.propose_measures(net, areas=2)
    assert 1 <= (net.measure.kind == "trim").sum() <= 3


def test_proposed_measures_cover_each_overhead_line_once():
    net = pm.networks.town()
    added = pm.propose_measures(net)
    assert set(net.measure.kind) == {"underground", "harden", "trim", "remote_switch", "generator", "crew"}
    assert net.measure.assumed.all() and len(added) == len(net.measure) and not len(pm.propose_measures(net))
    burying = net.measure.query("kind == 'underground'")
    buried = net.measure_element.element[net.measure_element.measure.isin(burying.index)]
    assert sorted(buried) == net.line.query("type != 'cs' and in_service").index.tolist()
    assert burying.cost.sum() == pytest.approx(1.15e6 * net.line.length_km[buried].sum())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda net: pm.create_measure(net, "bury", [0], 1), "kind is bury"),
        (lambda net: pm.create_measure(net, "harden", cost=1), "needs lines"),
        (lambda net: pm.create_measure(net, "harden", [9], 1), "no line 9"),
        (lambda net: pm.create_measure(net, "harden", [0]), "needs a price"),
        (lambda net: pm.create_measure(net, "harden", [0], -1), "cost is -1"),
        (lambda net: pm.create_measure(net, "crew", [0], 1), "has no lines"),
        (lambda net: pm.create_measure(net, "generator", cost=1, bus=1), "needs bus and p_mw"),
        (lambda net: pm.create_measures(net, "trim", [[0], [0]], [1, 2, 3]), "differ in length"),
        (lambda net: certain(net, discount_rate=5), "discount_rate is 5"),
        (lambda net: certain(net, effort=0), "effort is 0"),
        (lambda net: certain(net, ranges={"wind": (1, 2)}), "key of ranges"),
        (lambda net: certain(net, voll_per_mwh={"homes": 5}), "class in voll_per_mwh"),
        (lambda net: certain(net, voll_per_mwh={"other": 5}, outage_h=3), "by class only"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_the_net(call, cause):
    net = one_line()
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=cause):
        call(net)
    assert same(net, before)


def test_a_price_list_is_read_and_follows_a_renumbering(tmp_path):
    net = feeder()
    net.line["name"] = ["Mill Road 1", "Mill Road 2", "Hill, north", "L3", "L4"]
    file = tmp_path / "prices.csv"
    file.write_text(
        "Name,Kind,Lines,Switches,Bus,Power (kW),Cost (k€),Life (years)\n"
        "Mill,Bury,Mill Road 1; Mill Road 2,,,,2000,40\n"
        'Hill,trim,"Hill, north",,,,5,4\n'
        'Rest,harden,"3, 4",,,,90,\n'
        "Tie,remote switch,,2 4,,,50,15\n"
        "Diesel,generator,,,3,600,300,20\n",
        encoding="utf-8",
    )
    pm.create_measure(net, "trim", [0], 1)
    pm.import_measures(net, file)
    assert net.measure.cost.tolist() == [2e6, 5e3, 9e4, 5e4, 3e5] and net.measure.p_mw[4] == 0.6
    pm.reindex_lines(net, {0: 10})
    elements = net.measure_element.groupby("measure").element.agg(list).to_dict()
    assert elements == {0: [10, 1], 1: [2], 2: [3, 4], 3: [2, 4]}
    with pytest.raises(pm.InputError, match="no line '7'"):
        pm.import_measures(net, pd.DataFrame({"kind": ["trim"], "lines": ["1 7"], "cost": [1]}))


def searching_finds(monkeypatch, names):
    """Let the search return these items, as if its storms had flattered them."""

    def found(search, *_):
        return PortfolioChoice(tuple(int(item.name in names) for item in search._items), False, {})

    monkeypatch.setattr(run.PortfolioSearch, "run", found)


def test_an_item_that_was_only_lucky_in_the_search_is_dropped(monkeypatch):
    monkeypatch.setattr(run.Effort, "for_study", lambda *_: run.Effort(8, 40, True))
    searching_finds(monkeypatch, ["cheap", "dear"])
    net = feeder()
    pm.create_measures(net, "underground", [0, 3], cost_per_year=[10.0, 1e6], name=["cheap", "dear"])
    assert study(net, 45.0, n_scenarios=100).measures == ["cheap"]


def test_nothing_is_bought_if_the_choice_loses_money_in_the_unseen_storms(monkeypatch):
    searching_finds(monkeypatch, ["dear"])
    net = one_line()
    pm.create_measure(net, "underground", [0], cost_per_year=1e6, name="dear")
    found = certain(net)
    assert found.measures == [] and found.annual_net_benefit == 0 and "The search chose dear" in " ".join(found.notes)
    assert pm.apply_study(net).line.type[0] == "ol"


def test_a_fleet_of_a_given_number_that_loses_money_is_not_advised():
    net = one_line()
    pm.create_mer_type(net, "Trailer", 0.5, cost_per_year=1e7)
    assert not certain(net, n_mers=1).worthwhile
    account = RUNS["study"].account(net)
    assert account.recommendation[0].startswith("Do not buy") and "to buy" not in account.table_title
