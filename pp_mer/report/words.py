"""A run's outcome in plain words, for the terminal and the report."""

import math
from typing import NamedTuple

import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Net
from pp_mer.common.units import clock, energy, power
from pp_mer.tables.access import names, stored_summary
from pp_mer.tables.checks import option, table

_ALWAYS = (
    "A bus with no min_vm_pu or max_vm_pu of its own keeps 0.9 to 1.1 pu.",
    "The net is taken as balanced and in steady state. Protection, earthing and synchronisation are not checked.",
)
_OPEN_TO = {
    "I": "switching alone",
    "II": "switching and backup generators",
    "III": "switching, storage and demand response",
    "IV": "switching, backup generators, storage and demand response",
}
_STRONGEST_M_PER_S = 90.0  # a stronger wind is more likely a speed in km/h


class Account(NamedTuple):
    """What a reader needs, in the order in which they need it."""

    title: str
    recommendation: list[str]
    table_title: str
    table: pd.DataFrame
    ac_ok: bool
    verdict: list[str]
    assumptions: list[str]


def _so_many(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _proof(status: str, gap: float) -> str:
    ending = {
        "optimal": "",
        "feasible": " The time limit ended the search.",
        "interrupted": " The search was interrupted.",
    }[status]
    return f"It is proven to lie within {100 * gap:.2f} % of the best possible.{ending}"


def study(net: Net) -> Account:
    """Tell of a planning study."""
    s, staged, risk = (
        stored_summary(net, "study"),
        stored_summary(net, "prepositioning"),
        net.res_study.set_index("mers"),
    )
    fleet = f"{_so_many(s.n_mers, 'MER')} of {power(s.total_p_mw)}{' in all' * (s.n_mers > 1)}"
    said = [f"Own {fleet}, and stage {'them' if s.n_mers > 1 else 'it'} as listed below."]
    if not s.worthwhile:
        said = [
            f"At these prices, MERs cost more than the outages that they prevent. "
            f"If you own some anyway, stage {fleet} as listed below."
        ]
    if s.elc_without_mers_mw == 0:
        said = ["This storm cuts off no critical load in any scenario, so no MERs are needed."]
    said += [
        f"The storm cuts off {power(s.elc_without_mers_mw)} of weighted critical load on average. The fleet lowers that to "
        f"{power(s.elc_mw)} where it stands "
        f"(95 % interval: {power(risk.at['fixed', 'ci_low_mw'])} to {power(risk.at['fixed', 'ci_high_mw'])}), "
        f"or to {power(s.moved_elc_mw)} if it drives to the best islands afterwards.",
        f"In the worst 5 % of storms, the loss falls from {power(risk.at['none', 'cvar_mw'])} "
        f"to {power(risk.at['fixed', 'cvar_mw'])}. "
        f"Sites ranked one at a time, as in the published method, would leave {power(s.published_elc_mw)} on average.",
        f"The mean way to a critical load is {staged.response_km:.2f} km ({60 * staged.response_h:.1f} min) "
        f"from the nearest site, "
        f"against {staged.depot_response_km:.2f} km ({60 * staged.depot_response_h:.1f} min) from the depot.",
    ]
    if ((critical := table(net, "critical_load"))["weight"] != 1).any():
        said.insert(
            2,
            f"These figures count each kW times its weight: all {power(critical['p_mw'].sum())} of critical load "
            f"count as {power(critical['p_mw'] @ critical['weight'])}.",
        )
    if s.ac_elc_mw > s.elc_mw + 0.05 * s.elc_without_mers_mw:
        said.insert(
            2,
            f"Take care: with voltages and ratings kept in AC, {power(s.ac_elc_mw)} stay cut off. See the AC verdict.",
        )
    sites = net.res_prepositioning.query("recommended and p_mw > 0")
    listed = pd.DataFrame(
        {
            "Site": names(net, "bus", sites["bus"]),
            "Bus index": sites["bus"].to_numpy(),
            "Size": sites["p_mw"].map(power).to_numpy(),
        }
    )
    listed["From the depot"] = [f"{km:.2f} km" for km in sites["distance_km"]]
    verdict = [
        f"All islands hold as planned in {math.floor(1000 * s.ac_ok_probability + 1e-6) / 10:g} % "
        f"of the {s.ac_scenarios:,} scenarios checked in AC."
    ]
    if s.ac_causes:
        verdict.append(f"Islands fail by {listing(f'{cause} ({count})' for cause, count in s.ac_causes.items())}.")
        verdict.append(f"After shedding what AC demands, the expected curtailment is {power(s.ac_elc_mw)}.")
        fed = net.res_study_island.query("supply == 'grid'")
        if (shed_mw := float(fed["probability"] @ fed["shed_mw"])) > 0.01 * s.ac_elc_mw:
            verdict.append(
                f"Of that, {power(shed_mw)} is shed where the grid still feeds, because the lines that are left cannot "
                "carry it. That loss comes with or without MERs, which the study runs in microgrids only."
            )
    kind = {"sustained": "sustained", "gust": "as a gust", None: "as the fragility curves define it"}[s.wind_kind]
    value = "varies with the duration" if s.voll_per_mwh is None else f"costs {s.voll_per_mwh:,.0f} per weighted MWh"
    assumed = [
        f"{s.scenarios:,} scenarios over {len(net.res_study_hazard):,} fragile elements, "
        f"at up to {s.wind_m_per_s:.1f} m/s, {kind}.",
        f"The outage lasts {s.outage_h:g} h. Lost load {value}, and MER energy {s.lcoe_per_mwh:,.0f} per MWh.",
    ]
    if s.wind_m_per_s > _STRONGEST_M_PER_S:
        said.append(f"A wind of {s.wind_m_per_s:g} m/s is {3.6 * s.wind_m_per_s:.0f} km/h. Check its unit.")
    return Account("Planning study", said, "Sites", listed, not s.ac_causes, verdict, [*assumed, *s.notes, *_ALWAYS])


def restoration(net: Net) -> Account:
    """Tell of a restoration plan."""
    s, periods, actions = stored_summary(net, "restoration"), net.res_restoration, net.res_restoration_action
    end = (
        f"All load is back after {s.time_to_recover_h:g} h."
        if s.time_to_recover_h is not None
        else f"After {s.periods * s.period_h:g} h, {periods['served_percent'].iloc[-1]:.0f} % of the load is back."
    )
    said = [
        f"Follow the {_so_many(len(actions), 'action')} below, "
        f"with {_so_many(s.switch_operations, 'switch operation')} and {_so_many(s.mer_trips, 'MER trip')}. {end}",
        f"The damage cuts off {s.lambda_percent:.0f} % of the load. "
        f"The plan serves {energy(s.served_mwh)} and leaves {energy(s.energy_not_served_mwh)} unserved.",
        _proof(s.status, s.gap).replace("It is", "In the linear model, it is"),
    ]
    verdict = [
        f"All {s.periods} periods hold in an AC power flow."
        if s.ac_ok
        else f"The plan fails in AC in {counted('period', periods.index[~periods['ac_ok']])}."
    ]
    verdict += [f"Period {period}: {text}." for period, text in periods["ac_problem"].dropna().head(5).items()]
    if periods["min_vm_pu"].notna().any():
        verdict.append(
            f"Voltages stay between {periods['min_vm_pu'].min():.3f} and {periods['max_vm_pu'].max():.3f} pu, "
            f"and loading reaches {periods['max_loading_percent'].max():.0f} %."
        )
    verdict += [f"Holding in AC costs {100 * s.ac_cost:.2f} % of what the linear model promised."] * (s.ac_cost >= 5e-5)
    assumed = [
        f"{s.periods} periods of {s.period_h:g} h. A MER connects, and a line returns, at the start of a period.",
        "A load's served share never falls, and cold-load pickup is not modelled.",
    ]
    return Account(
        "Restoration plan",
        said,
        "Actions",
        pd.DataFrame({"Time": actions["time_h"].map(clock), "Action": actions["text"]}),
        s.ac_ok,
        verdict,
        [*assumed, *s.notes, *_ALWAYS],
    )


def investment(net: Net) -> Account:
    """Tell of an investment."""
    s, rows, faults = (
        stored_summary(net, "investment"),
        net.res_investment,
        net.res_investment_scenario.query("not fresh"),
    )
    sites, units = (
        names(net, "bus", rows.query("element_type == 'candidate_gen' and units > 0")["bus"]),
        sum(s.storage_units.values()),
    )
    parts = [f"buy {_so_many(len(sites), 'backup generator')} (at {listing(sites)})"] * bool(sites) + [
        f"keep {_so_many(units, 'storage unit')} at the depots"
    ] * bool(units)
    advice = (
        " and ".join(parts) + f", for {s.investment_cost:,.0f}."
        if parts
        else "buy nothing: no candidate was found to save more than it costs."
    )
    said = [
        advice[0].upper() + advice[1:],
        f"On average, {energy(s.in_service_mwh)} of {energy(s.demand_mwh)} stay in service. The expected total cost is "
        f"{s.total_cost:,.0f}, against {s.cost_without_action:,.0f} with no action at all. {_proof(s.status, s.gap)}",
    ]
    if s.fresh_total_cost is not None:
        spread = "" if s.fresh_standard_error is None else f" ± {s.fresh_standard_error:,.0f} (one standard error)"
        idle = s.get("fresh_cost_without_action")  # a saved net may lack it
        against = "" if idle is None else f", against {idle:,.0f} with no action"
        said.append(
            f"On {_so_many(s.fresh_scenarios, 'fresh scenario')} that the choice never saw, "
            f"it costs {s.fresh_total_cost:,.0f}{spread}{against}."
        )
    listed = pd.DataFrame(
        {
            "Asset": rows["element_type"].map({"candidate_gen": "Generator", "mer_depot": "Storage depot"}),
            "At": names(net, "bus", rows["bus"]),
        }
    )
    listed["Units"], listed["Each"] = (
        [f"{a} of {b}" for a, b in zip(rows["units"], rows["max_units"])],
        rows["unit_p_mw"].map(power),
    )
    listed["Cost"] = [f"{cost:,.0f}" for cost in rows["cost"]]
    verdict = [
        f"The schedules of {faults['ac_ok'].sum()} of the {len(faults)} fault scenarios hold in AC, in every period and state."
    ]
    verdict += [f"Scenario {row.scenario}: {row.ac_problem}." for row in faults[~faults["ac_ok"]].head(5).itertuples()]
    assumed = [
        f"{s.scenarios} fault scenarios, each lasting {s.periods} periods of {s.period_h:g} h, "
        f"are met with {_OPEN_TO[s.case]} (case {s.case}).",
        "A section between switches is served whole or not at all, so a generator for one load needs a switch beside it.",
        f"{s.events:g} such storm{'s' * (s.events != 1)} expected; lost load costs {s.voll_per_mwh:,.0f} per weighted MWh.",
    ]
    if "demand response" in _OPEN_TO[s.case]:
        assumed.append(
            f"Demand response moves a load by up to {100 * option(net, 'demand_response'):g} %, and keeps its energy."
        )
    return Account("Investment", said, "Assets", listed, s.ac_ok, verdict, [*assumed, *s.notes, *_ALWAYS])


ACCOUNTS = {"study": study, "restoration": restoration, "investment": investment}
