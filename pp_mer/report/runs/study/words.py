"""A planning study in words: what to buy, where to park it, what it gains, and what stays at risk."""

import math
from collections import Counter
from typing import Any

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import energy, power
from pp_mer.planning.sites import staged_sites
from pp_mer.report.words import GENERAL_ASSUMPTIONS, Account, plural, so_many
from pp_mer.tables.access import designated, designation, designations, names, stored_summary
from pp_mer.tables.checks import table

_STRONGEST_M_PER_S = 90.0  # a stronger wind is more likely a speed in km/h
_AC_WARNING_SHARE = 0.03  # of the curtailment with no MERs: if AC adds more, the recommendation warns
_AT_RISK = 0.01  # a load that lacks less than this share of its power, on average, is not named
_MOST_NAMED = 5
_CONTRADICTING_FACTOR = 2.0  # between the fixed duration and the time that the repairs take
_WIND_KINDS = {"sustained": "sustained", "gust": "as a gust", None: "as the fragility curves define it"}


def money(amount: float) -> str:
    """Write an amount to three figures, which is more than its error allows."""
    return f"{float(f'{amount:.3g}') + 0.0:,.0f}".replace("-", "−")


def method_of(net: Net) -> str:
    """Name the method of the stored study. One saved by release 0.1.0 names none, and has no delivered figures."""
    return stored_summary(net, "study").get("method", "published")


def _shopping_list(summary: Summary) -> str:
    kinds = Counter(unit["name"] for unit in summary.fleet)
    return listing(f"{count} × {name}" for name, count in kinds.items())


def _advice(net: Net, summary: Summary) -> str:
    them = "it" if summary.n_mers == 1 else "them"
    fleet = f"{so_many(summary.n_mers, 'MER')}, {power(summary.total_p_mw)}" + (" in all" if summary.n_mers > 1 else "")
    if method_of(net) == "owned":
        return f"Park your {fleet}, as listed below."
    if summary.get("delivered_elc_without_mers_mw", summary.elc_without_mers_mw) == 0:
        return "Buy nothing: this storm cuts off no critical load in any scenario."
    if method_of(net) == "published":
        if not summary.worthwhile:
            return (
                f"By the published method, MERs cost more than they save. Its best fleet is {fleet}, parked as below."
            )
        return f"The published method advises {fleet}, parked as listed below."
    if not summary.fleet:
        within = "" if summary.budget is None else " within the budget"
        return f"Buy nothing: no unit on offer{within} saves as much a year as it costs."
    if not summary.worthwhile:
        return (
            f"{_shopping_list(summary)} would cost more than it saves. If you buy {them}, park {them} as listed below."
        )
    return f"Buy {_shopping_list(summary)}, and park {them} as listed below."


def _gain(summary: Summary) -> str:
    benefit = f"{money(summary.annual_benefit)} (± {money(summary.annual_benefit_error)}) of lost load"
    if summary.method == "owned":
        return f"The fleet avoids {benefit} a year."
    verb = "gains" if summary.annual_net_benefit >= 0 else "loses"
    return (
        f"The fleet {verb} {money(abs(summary.annual_net_benefit))} a year: "
        f"it avoids {benefit} after fuel, and costs {money(summary.annual_cost)}."
    )


def _too_few_storms(summary: Summary) -> list[str]:
    if summary.method == "owned" or summary.annual_benefit_error <= abs(summary.annual_net_benefit):
        return []
    return [
        f"Whether it pays is open: with {summary.scenarios_valued:,} storms, the sampling error exceeds the gain or loss."
    ]


def _last_unit(net: Net, summary: Summary) -> list[str]:
    """Point out a last unit that does not pay, as may happen since the choice saw other storms than the figures."""
    if summary.method != "catalogue" or len(summary.fleet) < 2 or not summary.worthwhile:
        return []
    without_it, with_it = net.res_fleet_sizing["annual_net_benefit"].iloc[-2:]
    if with_it >= without_it:
        return []
    return [
        "The last unit is in doubt: in the storms behind these figures, "
        f"it costs {money(without_it - with_it)} a year more than it saves."
    ]


def _curtailment(summary: Summary) -> str:
    without = f"{power(summary.curtailed_without_mers_mw)} ({energy(summary.curtailed_without_mers_mwh)})"
    sentence = f"A storm cuts off {without} of critical load on average"
    if not summary.fleet:
        return f"{sentence}."
    sentence += f", and with the fleet {power(summary.curtailed_mw)} ({energy(summary.curtailed_mwh)})."
    if summary.customer_hours_without_mers:
        sentence += f" Customer-hours fall from {money(summary.customer_hours_without_mers)} to {money(summary.customer_hours)}."
    return sentence


def _load_at_risk(net: Net, row: Any) -> str:
    """Name a row of the loads' risks. A load with no name of its own goes by its bus."""
    if [row.name] == names(net, row.element_type, [row.element]):
        return designation(row.element_type, row.name, row.element)
    return f"load at {designated(net, 'bus', [row.bus])}"


def _at_risk(net: Net) -> str:
    loads = net.res_fleet_sizing_load
    loads = loads.assign(lacking=loads["expected_curtailed_mw"] / loads["p_mw"])
    exposed = loads[loads["lacking"] >= _AT_RISK]
    if exposed.empty:
        return f"No critical load lacks as much as {100 * _AT_RISK:g} % of its power in the average storm."
    loss = exposed["expected_curtailed_mw"] * exposed["weight"]
    worst = exposed.loc[loss.nlargest(_MOST_NAMED).index]
    named = [f"{_load_at_risk(net, row)} ({100 * row.lacking:.0f} %)" for row in worst.itertuples()]
    if len(exposed) > len(worst):
        named.append(f"and {len(exposed) - len(worst):,} more")
    return f"Still at risk, with the share of its power that each lacks in the average storm: {', '.join(named)}."


def _ac_check(summary: Summary) -> str:
    checked = f"Checked in AC on {summary.ac_scenarios:,} {plural('storm', summary.ac_scenarios)}"
    if not summary.ac_causes:
        return f"{checked}: every one holds."
    # Rounded down, so that 99.96 % never reads as 100 %.
    percent = math.floor(1000 * summary.ac_ok_probability + 1e-6) / 10
    return f"{checked}: {percent:g} % hold as planned."


def _ac_warning(net: Net, summary: Summary) -> list[str]:
    promised = summary.elc_mw
    without = summary.elc_without_mers_mw
    if method_of(net) != "published":
        promised = summary.delivered_elc_mw
        without = summary.delivered_elc_without_mers_mw
    if summary.ac_elc_mw <= promised + _AC_WARNING_SHARE * without:
        return []
    return [f"Take care: the AC check leaves {power(summary.ac_elc_mw)} cut off (weighted), not {power(promised)}."]


def _proof(summary: Summary) -> list[str]:
    if not summary.fleet:
        return []
    if summary.annual_net_benefit_gap is None:  # either nothing was chosen, or nothing is proven
        from_catalogue = summary.method == "catalogue"
        return ["How far this fleet lies from the best of all is unknown."] if from_catalogue else []
    if summary.exhaustive:
        return ["On the storms that it was chosen for, no other admissible fleet from the catalogue gains more."]
    return [
        "This is the best fleet found. Not all could be tried; the proof is only that none gains more than "
        f"{money(summary.annual_net_benefit_gap)} a year beyond it."
    ]


def _other_method(net: Net, summary: Summary) -> list[str]:
    if summary.method == "owned" or summary.delivered_elc_without_mers_mw == 0:
        return []
    other = net.res_study_comparison.query("method != @summary.method").iloc[0]
    whose = "The published method's fleet" if other["method"] == "published" else "The best fleet from the catalogue"
    verb = "gain" if other["annual_net_benefit"] >= 0 else "lose"
    return [
        f"{whose} ({so_many(other['n_mers'], 'MER')}, {power(other['total_p_mw'])}) would leave "
        f"{power(other['curtailed_mw'])} cut off, and {verb} {money(abs(other['annual_net_benefit']))} a year."
    ]


def _weights(net: Net) -> list[str]:
    critical = table(net, "critical_load")
    if (critical["weight"] == 1).all():
        return []
    return [
        f"Money and weighted figures count each kW times its weight: all {power(critical['p_mw'].sum())} of critical "
        f"load count as {power(critical['p_mw'] @ critical['weight'])}."
    ]


def _published_promise(summary: Summary) -> str:
    return (
        f"Counting what is connected as served, it lowers the weighted curtailment from "
        f"{power(summary.elc_without_mers_mw)} to {power(summary.elc_mw)} where the units stand, "
        f"or to {power(summary.moved_elc_mw)} if they drive."
    )


def wind_warning(summary: Summary) -> list[str]:
    """Ask about a wind that is too strong to be meant."""
    if summary.wind_m_per_s <= _STRONGEST_M_PER_S:
        return []
    return [f"A wind of {summary.wind_m_per_s:g} m/s is {3.6 * summary.wind_m_per_s:.0f} km/h. Check its unit."]


def _duration_caveats(summary: Summary) -> tuple[str, ...]:
    """Say so if the fixed duration contradicts the repair times."""
    repairs_h = summary.get("repairs_take_h", math.nan)
    if summary.get("customer_hours") is not None or math.isnan(repairs_h):
        return ()
    if repairs_h / _CONTRADICTING_FACTOR <= summary.outage_h <= repairs_h * _CONTRADICTING_FACTOR:
        return ()
    return (
        f"Every outage is taken to last {summary.outage_h:g} h, but the crews would need about {repairs_h:,.0f} h for "
        "the average storm's repairs. To play them instead, use field rules and the catalogue, with no --outage-h.",
    )


def _recommendation(net: Net, summary: Summary) -> list[str]:
    sentences = [_advice(net, summary), *wind_warning(summary)]
    if method_of(net) == "published":
        sentences.append(_published_promise(summary))
    if "fleet" not in summary:
        return [*sentences, _ac_check(summary), *_ac_warning(net, summary), *_weights(net)]
    if summary.fleet:
        sentences += [_gain(summary), *_too_few_storms(summary), *_last_unit(net, summary)]
    sentences += [_curtailment(summary), _at_risk(net), _ac_check(summary), *_ac_warning(net, summary)]
    return [*sentences, *_proof(summary), *_other_method(net, summary), *_weights(net)]


def _site_table(net: Net, summary: Summary) -> pd.DataFrame:
    if "fleet" not in summary:
        sites = staged_sites(net)
        sizes = [power(p_mw) for p_mw in sites["p_mw"]]
        return pd.DataFrame({"Unit": sizes, "Park at": designations(net, "bus", sites["bus"])})
    frontier = net.res_fleet_sizing
    units = frontier.iloc[1:]
    columns = {
        "Unit": units["name"].to_numpy(),
        "Park at": designations(net, "bus", units["bus"]),
        "Costs a year": [money(cost) for cost in units["cost_per_year"]],
        "Saves a year": [money(benefit) for benefit in frontier["annual_benefit"].diff().iloc[1:]],
        "Then cut off": [power(p_mw) for p_mw in units["curtailed_mw"]],
    }
    if summary.method == "owned":
        del columns["Costs a year"]
    return pd.DataFrame(columns)


def _verdict(summary: Summary) -> list[str]:
    verdict = [f"{_ac_check(summary)} pandapower judged the voltages, the loading and each source's rating."]
    if summary.ac_causes:
        causes = listing(f"{cause} ({count})" for cause, count in summary.ac_causes.items())
        verdict.append(f"Islands fail by {causes}.")
        verdict.append(f"Within the AC limits, the weighted curtailment is {power(summary.ac_elc_mw)}.")
    return verdict


def _duration(summary: Summary) -> str:
    if summary.get("customer_hours") is None:
        return f"The outage lasts {summary.outage_h:g} h"
    return f"Each storm is played to the last repair: a cut-off critical load waits {summary.outage_h:.1f} h on average"


def frequency(per_year: float) -> str:
    """Write a yearly rate in words."""
    if per_year < 1:
        return f"once in {round(1 / per_year, 2):,g} years"
    return "once a year" if per_year == 1 else f"{per_year:g} times a year"


def _assumptions(net: Net, summary: Summary) -> list[str]:
    voll = summary.voll_per_mwh
    value = "varies with the duration" if voll is None else f"costs {voll:,.0f} per weighted MWh"
    sentences = [
        f"{summary.scenarios:,} scenarios over {len(net.res_study_hazard):,} fragile elements, "
        f"at up to {summary.wind_m_per_s:.1f} m/s, {_WIND_KINDS[summary.wind_kind]}.",
        f"{_duration(summary)}, and lost load {value}.",
    ]
    if method_of(net) == "published":
        sentences.append(f"The published method prices MER energy at {summary.lcoe_per_mwh:,.0f} per MWh.")
    if "fleet" in summary:
        sentences.append(f"Such a storm comes {frequency(summary.storms_per_year)} (--storms-per-year).")
    if summary.get("fleet") and method_of(net) != "published":
        sentences.append(
            f"After the storm each unit drives to where it serves most: {60 * summary.drive_h:.1f} min on average from "
            f"its site, against {60 * summary.depot_drive_h:.1f} min from the depot. The figures rest on "
            f"{summary.scenarios_valued:,} scenarios that the choice did not see."
        )
    return [*sentences, *summary.notes, *GENERAL_ASSUMPTIONS]


def account(net: Net) -> Account:
    """Tell of a planning study over a fixed duration."""
    summary = stored_summary(net, "study")
    return Account(
        title="Planning study",
        recommendation=_recommendation(net, summary),
        table_title="Units and sites",
        table=_site_table(net, summary),
        ac_ok=not summary.ac_causes,
        verdict=_verdict(summary),
        assumptions=_assumptions(net, summary),
        caveats=_duration_caveats(summary),
    )
