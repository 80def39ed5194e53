"""The sentences of each run's account, on saved results whose figures are set to the case at hand."""

import json

import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.report.runs import RUNS
from tests.nets import chain
from tests.tables.test_storage import version_1


@pytest.fixture(scope="module")
def saved():
    return version_1()


@pytest.fixture
def net(saved):
    """A net that shares the saved tables. A test replaces a table, and never edits one."""
    return type(saved)(dict(saved))


def told(net, run, **figures):
    """Return a run's account as one text, with these figures in its summary."""
    key = f"res_{run}_summary"
    cells = net[key].set_index("figure")["json"].to_dict()
    cells |= {name: json.dumps([value]) for name, value in figures.items()}
    net[key] = pd.DataFrame({"figure": list(cells), "json": list(cells.values())})
    account = RUNS[run].account(net)
    return " ".join([*account.recommendation, *account.verdict, *account.assumptions])


@pytest.mark.parametrize(
    ("figures", "sentence"),
    [
        ({"worthwhile": True, "n_mers": 1, "total_p_mw": 0.25}, "advises 1 MER, 250 kW, parked as"),
        ({"worthwhile": True, "n_mers": 3, "total_p_mw": 1.5}, "advises 3 MERs, 1.50 MW in all, parked"),
        ({"worthwhile": False, "n_mers": 1, "total_p_mw": 0.25}, "MERs cost more than they save."),
        ({"elc_without_mers_mw": 0.0}, "Buy nothing:"),
        ({"wind_m_per_s": 150.0}, "A wind of 150 m/s is 540 km/h. Check its unit."),
        ({"wind_kind": "gust"}, "m/s, as a gust."),
        ({"voll_per_mwh": None}, "lost load varies with the duration."),
        ({"ac_ok_probability": 0.9996, "ac_causes": {"overload": 1}}, "99.9 % hold as planned"),
        ({"ac_causes": {"overload": 2, "undervoltage": 1}}, "Islands fail by overload (2) and undervoltage (1)."),
    ],
)
def test_a_study_says(net, figures, sentence):
    assert sentence in told(net, "study", **figures)


@pytest.mark.parametrize(("ac_elc_mw", "warns"), [(0.12, False), (0.14, True)])
def test_a_study_warns_where_ac_takes_back_a_noticeable_part_of_the_loss(net, ac_elc_mw, warns):
    text = told(net, "study", elc_without_mers_mw=1.0, elc_mw=0.1, ac_elc_mw=ac_elc_mw)
    assert ("Take care" in text) == warns


def test_a_study_explains_weights_only_where_there_are_some(net):
    net.critical_load = net.critical_load.iloc[:2].assign(p_mw=0.1, weight=1.0)
    assert "times its weight" not in told(net, "study")
    net.critical_load = net.critical_load.assign(weight=[1.0, 3.0])
    assert "all 200 kW of critical load count as 400 kW." in told(net, "study")


def test_the_first_screen_says_what_to_buy_where_to_park_it_and_what_it_gains():
    net = chain([0.09, 0.9], ohm=0.001)
    net.bus["name"] = ["Substation", "Mill Lane", "High Street"]
    pm.create_critical_loads(net, [1, 2], [0.09, 0.9], name=["Clinic", "Hospital"])
    pm.create_mer_types(net, ["Van", "Trailer"], [0.1, 1.0], [20_000, 50_000])
    pm.run_study(net, 80.0, n_scenarios=10, outage_h=72.0)  # both lines fail for sure
    account = RUNS["study"].account(net)
    assert account.recommendation[:5] == [
        "Buy 1 × Trailer, and park it as listed below.",
        "The fleet gains 79,600 a year: it avoids 130,000 (± 0) of lost load after fuel, and costs 50,000.",
        "A storm cuts off 990 kW (71.28 MWh) of critical load on average, and with the fleet 90 kW (6.48 MWh).",
        "Still at risk, with the share of its power that each lacks in the average storm: Clinic [0] (100 %).",
        "Checked in AC on 10 storms: every one holds.",
    ]
    assert account.table["Park at"].tolist() == ["bus High Street [2]"]
    assert "Such a storm comes once in 5 years (--storms-per-year)." in account.assumptions
    assert "Whether it pays is open" not in told(net, "study", annual_benefit_error=79_000.0)
    assert "Whether it pays is open: with 10 storms" in told(net, "study", annual_benefit_error=80_000.0)


def test_a_last_unit_that_does_not_pay_is_pointed_out():
    net = chain([0.09, 0.9], ohm=0.001)
    pm.create_mer_type(net, "Trailer", 0.5, 70_000)
    pm.run_study(net, 80.0, n_scenarios=10, n_mers=2, outage_h=72.0)
    # The second trailer feeds the other 400 kW of the larger load: 0.4 MW × 72 h × 10,000 × 0.2 = 57,600 a year.
    assert net.res_fleet_sizing.annual_benefit.diff().iloc[-1] == pytest.approx(57_600, rel=1e-3)
    assert "in doubt" not in told(net, "study", worthwhile=False)  # the advice has said more already
    assert "it costs 12,400 a year more than it saves" in told(net, "study", worthwhile=True)


@pytest.mark.parametrize(
    ("figures", "sentence"),
    [
        ({"time_to_recover_h": 2.5}, "All load is back after 2.5 h."),
        ({"time_to_recover_h": None, "periods": 4, "period_h": 0.5}, "After 2 h, "),
        (
            {"switch_operations": 1, "mer_trips": 0},
            "with 1 switch operation besides isolating the damage, and 0 MER trips.",
        ),
        ({"status": "feasible", "gap": 0.0123}, "within 1.23 % of the best possible. The time limit ended the search."),
        ({"status": "interrupted"}, "The search was interrupted."),
        ({"ac_cost": 0.004}, "Holding in AC costs 0.40 % of"),
    ],
)
def test_a_restoration_says(net, figures, sentence):
    assert sentence in told(net, "restoration", **figures)


def test_a_restoration_names_the_period_that_fails(net):
    fails = net.res_restoration.index == 1
    problems = ["a line is overloaded" if failing else None for failing in fails]
    net.res_restoration = net.res_restoration.assign(ac_ok=~fails, ac_problem=problems)
    assert "The plan fails in AC in period 1. Period 1: a line is overloaded." in told(net, "restoration", ac_ok=False)


def test_an_investment_with_no_generator_says_what_else_to_do(net):
    net.res_investment = net.res_investment.assign(units=0)
    assert told(net, "investment", storage_units={}).startswith("Buy nothing:")
    text = told(net, "investment", storage_units={0: 2}, investment_cost=3000.0)
    assert text.startswith("Keep 2 storage units at the depots, for 3,000.")


@pytest.mark.parametrize(
    ("error", "without_action", "ending"),
    [(None, None, "."), (30.0, 5000.0, " ± 30 (one standard error), against 5,000 with no action.")],
)
def test_an_investment_gives_its_cost_on_fresh_scenarios(net, error, without_action, ending):
    figures = {"fresh_standard_error": error, "fresh_cost_without_action": without_action}
    text = told(net, "investment", fresh_scenarios=6, fresh_total_cost=1200.0, **figures)
    assert f"On 6 fresh scenarios that the choice never saw, it costs 1,200{ending}" in text


@pytest.mark.parametrize(("case", "has_it"), [("I", False), ("II", False), ("III", True), ("IV", True)])
def test_an_investment_assumes_demand_response_in_the_cases_that_have_it(net, case, has_it):
    assert ("Demand response moves" in told(net, "investment", case=case)) == has_it
