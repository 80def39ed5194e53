"""An investment in words, on the map and in charts."""

import json

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import energy, power
from pp_mer.optimization.gap import OPTIMAL
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import Mark, Scene, bus_marks, fixed_marks, kw_labels
from pp_mer.report.style import GREY, INK, canvas, legend
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, plural, proof, so_many
from pp_mer.scheduling.problem import SLACK_H
from pp_mer.tables.access import designations, has_rows, stored_summary
from pp_mer.tables.checks import option

_MEANS_OF_CASE = {
    "I": "switching alone",
    "II": "switching and backup generators",
    "III": "switching, storage and demand response",
    "IV": "switching, backup generators, storage and demand response",
}
_ASSET_NAMES = {"candidate_gen": "Generator", "mer_depot": "Storage depot"}
_MOST_TICKS = 30  # roughly; more would overlap
_SURE_SHARE = 0.9  # of the benefit; if less is proven, the reader is told
_GAP_WORTH_NAMING = 0.02
_MOST_FAULTS_NAMED = 3


def _planning_faults(net: Net) -> pd.DataFrame:
    """Return the faults on which the choice was made, without the fresh ones that only test it."""
    return net.res_investment_scenario.query("not fresh")


def _rows_of_fault(results: pd.DataFrame, scenario: int) -> pd.DataFrame:
    return results.query("not fresh and scenario == @scenario")


def _bought(net: Net, element_type: str) -> pd.DataFrame:
    return net.res_investment.query("element_type == @element_type and units > 0")


# Words


def _advice(net: Net, summary: Summary) -> str:
    sites = designations(net, "bus", _bought(net, "candidate_gen")["bus"])
    storage_units = sum(summary.storage_units.values())
    purchases = []
    if sites:
        purchases.append(f"buy {so_many(len(sites), 'backup generator')} (at {listing(sites)})")
    if storage_units:
        purchases.append(f"keep {so_many(storage_units, 'storage unit')} at the depots")
    if not purchases:
        return "Buy nothing: no candidate was found to save more than it costs."
    advice = f"{' and '.join(purchases)}, for {summary.investment_cost:,.0f}."
    return advice[0].upper() + advice[1:]  # str.capitalize would put the buses' names in lower case


def _payback(years: float | None) -> str:
    return "" if years is None else f", and pays back in {years:.3g} years"


def _benefit(summary: Summary) -> list[str]:
    """Say what the choice saves against switching alone."""
    if summary.annual_benefit <= 0:
        return []
    has_response = "demand response" in _MEANS_OF_CASE[summary.case]
    subject = "With demand response, this" if has_response else "This"
    if not summary.generators and not any(summary.storage_units.values()):
        subject = "Demand response"
    sentences = [
        f"{subject} saves {summary.annual_benefit:,.0f} a year against switching alone{_payback(summary.payback_years)}."
    ]
    if summary.annual_benefit_at_least < _SURE_SHARE * summary.annual_benefit:
        sentences.append(
            f"Better switching may exist, so only {summary.annual_benefit_at_least:,.0f} of that is proven."
        )
    return sentences


def _settled(net: Net, summary: Summary) -> str:
    if summary.purchase_settled:
        return "The purchase is settled: no other can be cheaper."
    sentence = (
        f"The purchase is not settled: another could be up to {summary.most_saved_by_another_purchase:,.0f} cheaper."
    )
    if summary.status != OPTIMAL:
        faults = _planning_faults(net).set_index("scenario")
        open_mwh = faults["probability"] * (faults["weighted_shed_mwh"] - faults["weighted_shed_bound_mwh"])
        widest = open_mwh[faults["gap"] > _GAP_WORTH_NAMING].nlargest(_MOST_FAULTS_NAMED).index
        if len(widest):
            gaps = listing(f"{scenario} ({100 * faults.at[scenario, 'gap']:.0f} %)" for scenario in widest)
            sentence += f" The gaps that cost most are in {plural('scenario', len(widest))} {gaps}."
    return sentence


def _with_error(amount: float, error: float | None) -> str:
    return f"{amount:,.0f}" if error is None else f"{amount:,.0f} ± {error:,.0f} (one standard error)"


def _out_of_sample(summary: Summary) -> str:
    scenarios = so_many(summary.fresh_scenarios, "fresh scenario")
    cost = _with_error(summary.fresh_total_cost, summary.fresh_standard_error)
    sentence = f"On {scenarios} that the choice never saw, it costs {cost}"
    cost_without_action = summary.get("fresh_cost_without_action")
    if "annual_benefit" not in summary and cost_without_action is not None:  # as saved by release 0.1.0
        sentence += f", against {cost_without_action:,.0f} with no action"
    sentence += "."
    if summary.get("annual_benefit"):
        benefit = _with_error(summary.fresh_annual_benefit, summary.fresh_annual_benefit_standard_error)
        sentence += f" There it saves {benefit} a year{_payback(summary.fresh_payback_years)}."
    return sentence


def _recommendation(net: Net, summary: Summary) -> list[str]:
    knows_case_i = "annual_benefit" in summary  # results saved by release 0.1.0 do not
    if knows_case_i:
        against = f"{summary.cost_with_switching_alone:,.0f} with switching alone"
    else:
        against = f"{summary.cost_without_action:,.0f} with no action at all"
    cost = (
        f"On average, {energy(summary.in_service_mwh)} of {energy(summary.demand_mwh)} stay in service. "
        f"The expected total cost is {summary.total_cost:,.0f}, against {against}. "
        f"{proof('It', summary.status, summary.gap)}"
    )
    sentences = [_advice(net, summary), cost]
    if knows_case_i:
        sentences = [" ".join([sentences[0], *_benefit(summary)]), cost, _settled(net, summary)]
    if summary.fresh_total_cost is not None:
        sentences.append(_out_of_sample(summary))
    return sentences


def _asset_table(net: Net) -> pd.DataFrame:
    assets = net.res_investment
    return pd.DataFrame(
        {
            "Asset": assets["element_type"].map(_ASSET_NAMES),
            "At": designations(net, "bus", assets["bus"]),
            "Units": [f"{units} of {most}" for units, most in zip(assets["units"], assets["max_units"])],
            "Each": assets["unit_p_mw"].map(power),
            "Cost": [f"{cost:,.0f}" for cost in assets["cost"]],
        }
    )


def _verdict(net: Net) -> list[str]:
    faults = _planning_faults(net)
    verdict = [
        f"The schedules of {faults['ac_ok'].sum()} of the {len(faults)} fault scenarios hold in AC, "
        "in every period and state."
    ]
    for fault in faults[~faults["ac_ok"]].head(MOST_AC_PROBLEMS).itertuples():
        verdict.append(f"Scenario {fault.scenario}: {fault.ac_problem}.")
    return verdict


def _assumptions(net: Net, summary: Summary) -> list[str]:
    means = _MEANS_OF_CASE[summary.case]
    life = f" in {summary.life_years:g} years" if "life_years" in summary else ""
    assumptions = [
        f"{summary.scenarios} fault scenarios, each lasting {so_many(summary.periods, 'period')} of {summary.period_h:g} h, "
        f"are met with {means} (case {summary.case}).",
        "A section between switches is served whole or not at all, so a generator for one load needs a switch beside it.",
        f"{summary.events:g} such {plural('storm', summary.events)} expected{life}; "
        f"lost load costs {summary.voll_per_mwh:,.0f} per weighted MWh.",
    ]
    if "demand response" in means:
        percent = 100 * option(net, "demand_response")
        assumptions.append(f"Demand response moves a load by up to {percent:g} %, and keeps its energy.")
    return [*assumptions, *summary.notes, *GENERAL_ASSUMPTIONS]


def account(net: Net) -> Account:
    """Tell of an investment."""
    summary = stored_summary(net, "investment")
    return Account(
        title="Investment",
        recommendation=_recommendation(net, summary),
        table_title="Assets",
        table=_asset_table(net),
        ac_ok=summary.ac_ok,
        verdict=_verdict(net),
        assumptions=_assumptions(net, summary),
    )


# The map


def _most_restored_fault(net: Net) -> int:
    """Return the fault in which the assets win back most energy beyond switching alone; if none, the schedule does."""
    faults = _planning_faults(net).set_index("scenario")
    by_assets_mwh = faults.get("weighted_shed_with_switching_alone_mwh", 0.0) - faults.get("weighted_shed_mwh", 0.0)
    if np.max(by_assets_mwh) > 0:  # results stored by 0.1.0 have neither column
        return int(by_assets_mwh.idxmax())
    return int((faults["in_service_mwh"] - faults["in_service_before_mwh"]).idxmax())


def _asset_marks(net: Net, drawing: Drawing) -> list[Mark]:
    generators = _bought(net, "candidate_gen")
    depots = _bought(net, "mer_depot")
    marks = bus_marks(net, drawing, "generator", generators["bus"], kw_labels(generators["unit_p_mw"]))
    marks += bus_marks(net, drawing, "depot", depots["bus"], [f"{units} × storage" for units in depots["units"]])
    return marks


def _listed_in(labels: pd.Index | pd.Series, cell: str) -> Array:
    """Tell which labels a cell lists. A result table holds a list as JSON text."""
    return np.asarray(labels.isin(json.loads(cell)))


def _line_kinds(net: Net, drawing: Drawing, fault: pd.Series, period: pd.Series) -> list[str]:
    lines = net.line.index
    open_ties = drawing.tie & ~_listed_in(lines, period["closed_ties"])
    # The first that holds gives a line its kind.
    conditions = {
        "damaged": _listed_in(lines, fault["failed_lines"]),
        "open": _listed_in(lines, period["opened_lines"]) | open_ties,
        "dead": _listed_in(net.line["from_bus"], period["dead_buses"]),
        "microgrid": _listed_in(net.line["from_bus"], period["microgrid_buses"]),
    }
    return np.select(list(conditions.values()), list(conditions), default="grid").tolist()


def _fault_scenes(net: Net, drawing: Drawing, scenario: int) -> list[tuple[str, Scene]]:
    """Show what is bought, in each period of one fault scenario."""
    fault = _planning_faults(net).set_index("scenario").loc[scenario]
    fixed = fixed_marks(net, drawing) + _asset_marks(net, drawing)
    sent = _rows_of_fault(net.res_investment_dispatch, scenario)
    depot_buses = [net.mer_depot.at[depot, "bus"] for depot in sent["depot"]]
    routes = drawing.routes(net, pd.DataFrame({"from_bus": depot_buses, "to_bus": sent["bus"].to_numpy()}))

    scenes = []
    for _, period in _rows_of_fault(net.res_investment_period, scenario).iterrows():
        connected = (sent["connected_h"] <= period["start_h"] + SLACK_H).to_numpy()
        under_way = [routes[unit] for unit in np.flatnonzero(~connected)]
        marks = fixed + bus_marks(net, drawing, "mer", sent["bus"][connected])
        caption = (
            f"Fault scenario {scenario}, period {period['period']}, "
            f"from {period['start_h']:g} h: {power(period['served_mw'])} served"
        )
        scenes.append((caption, Scene(_line_kinds(net, drawing, fault, period), under_way, marks)))
    return scenes


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the state of the net in each period of the fault in which the schedule wins back most."""
    return _fault_scenes(net, drawing, _most_restored_fault(net))


def investment_map(net: Net) -> Figure:
    """Draw what is bought, at the end of the fault in which the schedule wins back most."""
    stored_summary(net, "investment")  # raises if there are no results
    drawing = draw(net)
    scenario = _most_restored_fault(net)
    _, last_scene = _fault_scenes(net, drawing, scenario)[-1]
    return paint(f"The investment at work in fault scenario {scenario}", drawing, last_scene)


# Charts


def energy_in_service(net: Net) -> Figure:
    """Draw the energy in service in each fault scenario; for each case after a comparison."""
    summary = stored_summary(net, "investment")
    if has_rows(net, "res_investment_comparison"):
        faults = net.res_investment_comparison
        column_of_case = {case: f"case_{case}_mwh" for case in _MEANS_OF_CASE}
    else:
        faults = _planning_faults(net)
        column_of_case = {summary.case: "in_service_mwh"}

    figure, axes = canvas("Energy in service", size=(10, 4.5))
    centres = np.arange(len(faults))
    group_width = 0.8
    bar_width = group_width / len(column_of_case)
    for position, (case, column) in enumerate(column_of_case.items()):
        x = centres - group_width / 2 + (position + 0.5) * bar_width
        axes.bar(x, faults[column], bar_width, label=f"Case {case}")
    before_mwh = faults["in_service_before_mwh"]
    axes.hlines(before_mwh, centres - 0.45, centres + 0.45, INK, linewidth=2, label="Before any action")
    axes.axhline(summary.demand_mwh, color=GREY, linestyle="--", linewidth=1, label="Demand")
    tick_step = max(1, len(faults) // _MOST_TICKS)
    axes.set_xticks(centres[::tick_step], faults["scenario"][::tick_step])
    axes.set(xlabel="Fault scenario", ylabel="MWh", xlim=(-0.7, len(faults) - 0.3))
    legend(figure, columns=6)
    return figure


REPORT = RunReport(
    account=account,
    figures={"investment": investment_map, "energy_in_service": energy_in_service},
    chart_names=lambda net: ["energy_in_service"],
    captioned_scenes=captioned_scenes,
    draw_map=investment_map,
    map_file="investment",
    table_prefixes=("res_investment",),
)
