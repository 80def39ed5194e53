"""Played storms in words."""

import numpy as np
import pandas as pd

from pp_mer.case.rules import NO_LOAD_L_PER_KWH, OUTPUT_L_PER_KWH
from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import energy, power
from pp_mer.recovery.ideal.measure import LITRES_PER_MWH
from pp_mer.report.runs.recovery import forecast, observed
from pp_mer.report.runs.recovery.numbers import figure, span, with_error
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, plural, so_many
from pp_mer.tables.access import designations, has_rows, names, stored_summary

_FIGURE_NAMES = {
    "customers_interrupted": "Customers interrupted",
    "customer_hours": "Customer-hours without power",
    "customer_minutes": "Customer-minutes",
    "saifi": "SAIFI",
    "minutes_per_customer": "SAIDI, minutes per customer",
    "energy_not_served_mwh": "Energy not served, MWh",
    "critical_not_served_mwh": "Of critical load, MWh",
    "time_to_50_percent_h": "Hours until 50 % are back",
    "time_to_90_percent_h": "Hours until 90 % are back",
    "time_to_recover_h": "Hours until all are back",
}
_MOST_FACILITIES = 15  # the result table has them all


def _is_ideal(summary: Summary) -> bool:
    return summary.get("rules", "ideal") == "ideal"  # results that were stored without it are of those rules


def _setting(summary: Summary) -> str:
    """Name the storm and the rules."""
    if _is_ideal(summary):
        rules = "The rules are ideal: damage is known at once, switching takes no time, and crews never rest."
    else:
        rules = "The rules are the field's: protection trips, crews switch by hand and rest, and loads come back cold."
    return f"{summary.get('hazard', '')} {rules}".strip()


def _advice(summary: Summary) -> str:
    without = summary.customer_hours_without_mers
    if without == 0:
        return "No customer loses power in any of these storms."
    if not summary.mers:
        return (
            f"With {so_many(summary.crews, 'crew')} and no MERs, a storm costs {figure(without)} customer-hours, "
            f"and the last customer is back after {summary.time_to_recover_h:.1f} h."
        )
    if summary.weighted_energy_not_served_mwh >= summary.weighted_energy_not_served_without_mers_mwh:
        size = "" if _is_ideal(summary) else " A unit must also pick up a whole bus's cold load in one step."
        return (
            f"The fleet saves none of the {figure(without)} customer-hours that a storm costs. "
            f"Check that it can reach a station in the parts that are cut off, before the crews are done.{size}"
        )
    if summary.customer_hours_saved <= 0:
        return f"The fleet saves weighted energy, but none of the {figure(without)} customer-hours that a storm costs."
    saved = with_error(summary.customer_hours_saved, summary.customer_hours_saved_error)
    return (
        f"The fleet saves {saved} of the {figure(without)} customer-hours that a storm costs "
        f"({100 * summary.customer_hours_saved / without:.0f} %)."
    )


def _clear_winner(options: pd.DataFrame, saved: str, error: str) -> int | None:
    """Return the addition that saves more by more than the intervals allow, if there is one."""
    first, second = options[saved]
    return int(second > first) if abs(first - second) > np.hypot(*options[error].fillna(0.0)) + 1e-9 else None


def _next_step(net: Net) -> str:
    """Say whether one more crew or one more MER helps more."""
    options = net.res_recovery_option
    titles = options["option"].tolist()
    words = [title[0].lower() + title[1:] for title in titles]
    for_customers = _clear_winner(options, "customer_hours_saved", "customer_hours_error")
    for_load = _clear_winner(options, "weighted_saved_mwh", "weighted_error_mwh")
    if for_customers is not None:
        but = ", but less weighted energy" if for_load == 1 - for_customers else ""
        return f"{titles[for_customers]} saves more customer-hours than {words[1 - for_customers]}{but}."
    if for_load is not None:
        return f"{titles[for_load]} saves more weighted energy than {words[1 - for_load]}."
    return f"These storms show no clear difference between {words[0]} and {words[1]}."


def _range_sentence(net: Net, summary: Summary) -> list[str]:
    """Say how far a storm may lie from the mean and, in a climate, what a year costs."""
    if "with_mers_low" not in net.res_recovery or summary.storms == 1:
        return []
    hours = net.res_recovery.set_index("figure").loc["customer_hours"]
    sentences = [
        f"The median storm costs {figure(hours['with_mers_median'])} customer-hours, and 9 in 10 cost from "
        f"{span(hours['with_mers_low'], hours['with_mers_high'])}."
    ]
    if per_year := summary.storms_per_year:
        sentences.append(
            f"In a year, storms add {figure(per_year * summary.saifi)} to SAIFI, and "
            f"{figure(per_year * summary.saidi_minutes)} minutes to SAIDI."
        )
    return sentences


def _recommendation(net: Net, summary: Summary) -> list[str]:
    storms = net.res_recovery_storm
    repairs = storms["probability"] @ storms["repairs"]
    advice, *reasons = [*forecast.sentences(net, summary), *observed.sentences(net, summary), _advice(summary)]
    damage = f"A storm leaves {repairs:,.1f} repairs on average. " if storms["repairs"].nunique() > 1 else ""
    sentences = [
        advice,
        _setting(summary),
        *reasons,
        *_range_sentence(net, summary),
        f"{damage}With {so_many(summary.crews, 'crew')}, the last repair is done after {summary.last_repair_h:,.1f} h.",
    ]
    if summary.customer_hours_without_mers == 0:
        return sentences
    if "customers" not in net.load or (net.load["customers"] == 1).all():
        sentences.append(
            'Each load counts as one customer here. Give net.load["customers"] or --kw-per-customer for true counts.'
        )
    if summary.mers and len(net.res_recovery_facility):
        sentences.append(
            f"The critical loads lack {energy(summary.critical_not_served_mwh)} with the fleet, and "
            f"{energy(summary.critical_not_served_without_mers_mwh)} without it."
        )
    return [*sentences, _next_step(net)]


def _shown_figures(net: Net) -> pd.DataFrame:
    figures = net.res_recovery.set_index("figure")
    hidden = [] if len(net.res_recovery_facility) else ["critical_not_served_mwh"]
    return figures.loc[[name for name in _FIGURE_NAMES if name in figures.index and name not in hidden]]


def _columns(summary: Summary) -> dict[str, str]:
    with_fleet = {"with_mers": "With the fleet", "saved": "Saved"} if summary.mers else {}
    return {"without_mers": "Without MERs", **with_fleet}


def _figure_table(net: Net, summary: Summary) -> pd.DataFrame:
    figures = _shown_figures(net)
    cells = {
        title: list(map(with_error, figures[key], figures[f"{key}_error"])) for key, title in _columns(summary).items()
    }
    return pd.DataFrame({"In one storm": figures.index.map(_FIGURE_NAMES), **cells})


def _range_table(net: Net, summary: Summary) -> tuple[str, pd.DataFrame]:
    figures = _shown_figures(net)
    levels = {"low": "5 %", "median": "Median", "high": "95 %"}
    cells = {title: list(map(figure, figures[f"with_mers_{level}"])) for level, title in levels.items()}
    title = "The range over storms" + (", with the fleet" if summary.mers else "")
    return title, pd.DataFrame({"In one storm": figures.index.map(_FIGURE_NAMES), **cells})


def _class_table(net: Net, summary: Summary) -> pd.DataFrame:
    """Say what each class of the climate adds to a year."""
    storms = net.res_recovery_storm
    per_year = summary.storms_per_year * storms["probability"]
    yearly = storms[["saifi", "saidi_minutes", "saidi_minutes_without_mers"]].mul(per_year, axis=0)
    sums = yearly.assign(storms=per_year).groupby(storms["storm_class"]).sum()
    is_known = has_rows(net, "storm_class") and sums.index.isin(net.storm_class.index).all()
    columns = {
        "Class": names(net, "storm_class", sums.index) if is_known else sums.index,
        "Storms": [f"{rate:.2g}" for rate in sums["storms"]],
        "SAIFI": list(map(figure, sums["saifi"])),
        "SAIDI, minutes": list(map(figure, sums["saidi_minutes"])),
    }
    if summary.mers:
        columns["Without MERs"] = list(map(figure, sums["saidi_minutes_without_mers"]))
    return pd.DataFrame(columns)


def _option_table(net: Net) -> pd.DataFrame:
    options = net.res_recovery_option
    return pd.DataFrame(
        {
            "Addition": options["option"],
            "Customer-hours": list(map(with_error, options["customer_hours_saved"], options["customer_hours_error"])),
            "Weighted MWh": list(map(with_error, options["weighted_saved_mwh"], options["weighted_error_mwh"])),
            "Hours until all are back": list(map(with_error, options["time_saved_h"], options["time_error_h"])),
        }
    )


def _facility_table(net: Net, summary: Summary) -> tuple[str, pd.DataFrame]:
    facilities = net.res_recovery_facility.sort_values(["weight", "dark_without_mers_h"], ascending=False)
    title = "Hours in the dark"
    if len(facilities) > _MOST_FACILITIES:
        title += f": the {_MOST_FACILITIES} weightiest of {len(facilities):,} critical loads"
    rows = facilities.head(_MOST_FACILITIES)
    columns = {
        "Facility": designations(net, "critical_load", rows["critical_load"]),
        "Load": [power(p_mw) for p_mw in rows["p_mw"]],
        "Without MERs": list(map(with_error, rows["dark_without_mers_h"], rows["dark_without_mers_error_h"])),
    }
    if summary.mers:
        columns["With the fleet"] = list(map(with_error, rows["dark_h"], rows["dark_error_h"]))
    return title, pd.DataFrame(columns)


def _mer_table(net: Net) -> pd.DataFrame:
    mers = net.res_recovery_mer
    return pd.DataFrame(
        {
            "MER": designations(net, "mer", mers["mer"]),
            "Used in": [f"{100 * chance:.0f} %" for chance in mers["used_probability"]],
            "Runs out in": [f"{100 * chance:.0f} %" for chance in mers["empty_probability"]],
            "Running hours": list(map(with_error, mers["running_h"], mers["running_error_h"])),
            "MWh": list(map(with_error, mers["energy_mwh"], mers["energy_error_mwh"])),
            "Litres of fuel": list(map(with_error, mers["fuel_l"], mers["fuel_error_l"])),
        }
    )


def _more_tables(net: Net, summary: Summary) -> tuple[tuple[str, pd.DataFrame], ...]:
    tables = [*forecast.tables(net, summary), *observed.tables(net, summary)]
    if summary.customer_hours_without_mers == 0:
        return tuple(tables)
    if summary.storms > 1 and "with_mers_low" in net.res_recovery:
        tables.append(_range_table(net, summary))
    if summary.get("storms_per_year"):
        tables.append(("What each class of storms adds to a year", _class_table(net, summary)))
    storms = net.res_recovery_option["storms"].iloc[0]
    tables.append((f"What one more would save, in {so_many(storms, 'storm')}", _option_table(net)))
    if len(net.res_recovery_facility):
        tables.append(_facility_table(net, summary))
    if summary.mers:
        tables.append(("What each MER does in a storm", _mer_table(net)))
    return tuple(tables)


def _verdict_on_orders(summary: Summary) -> list[str]:
    way_out = f"--storm writes any storm's order; the typical one is number {summary.typical_storm}."
    if summary.ac_ok is None:
        return [f"No order was replayed in pandapower, since these storms are too large to do that quickly. {way_out}"]
    storms = summary.ac_storms
    orders = f"the {plural('order', len(storms))} of {plural('storm', len(storms))} {listing(sorted(storms))}"
    if summary.ac_ok:
        return [f"The replay in pandapower finds no unsafe step and no broken limit in {orders}.", way_out]
    return [f"The replay of {orders} finds problems: {listing(summary.ac_problems, MOST_AC_PROBLEMS)}.", way_out]


def _verdict(summary: Summary) -> list[str]:
    if summary.ac_ok and not summary.ac_states:
        return ["Nothing is damaged, so there is no state to check."]
    if not _is_ideal(summary):
        return _verdict_on_orders(summary)
    sampled = so_many(summary.ac_states, "sampled state")
    if summary.ac_ok:
        verdict = [f"pandapower's AC power flow finds no broken limit in {sampled}."]
    else:
        problems = listing(summary.ac_problems, MOST_AC_PROBLEMS)
        verdict = [
            f"pandapower's AC power flow finds broken limits in {len(summary.ac_problems)} of {sampled}: {problems}."
        ]
    if summary.beyond_limits_h > 0:
        verdict.append(
            f"For {summary.beyond_limits_h:.2g} h of a storm on average, no shedding keeps the limits, as when a fixed "
            "tap is too high for the load that is left. The load counts as served then."
        )
    return verdict


def _assumptions(net: Net, summary: Summary) -> list[str]:
    assumptions = [f"Figures are of one storm and {summary.customers:,.0f} customers."]
    if summary.storms > 1:
        assumptions = [
            f"Figures are means over {summary.storms:,} storms and {summary.customers:,.0f} customers. "
            "± is half the 95 % confidence interval, which covers the sampling and not the assumptions."
        ]
    if _is_ideal(summary):
        assumptions += [
            "All damage is there at hour 0, and is known at once, with its repair time. Switching takes no time.",
            "A load that is served in part counts with that share of its customers.",
        ]
        diesel = f"{LITRES_PER_MWH:g} litres of diesel for a MWh"
        general = list(GENERAL_ASSUMPTIONS)
    else:
        assumptions.append("Orders follow a quick rule, which knows each repair's time once the damage is found.")
        if summary.mers:
            assumptions.append("In a storm in which the fleet would raise the weighted loss, it stays parked.")
        diesel = f"{OUTPUT_L_PER_KWH:g} litres of diesel for a kWh, and {NO_LOAD_L_PER_KWH:.3f} an hour for each kW of rating"
        general = [GENERAL_ASSUMPTIONS[0], "The net is taken as balanced and in steady state."]
    if net.res_recovery_mer["fuel_l"].any():
        assumptions.append(f"A generator is taken to burn {diesel}.")
    return [*assumptions, *(note for note in summary.notes if note != summary.get("hazard")), *general]


def account(net: Net) -> Account:
    """Tell of played storms."""
    summary = stored_summary(net, "recovery")
    return Account(
        title="Storm recovery",
        recommendation=_recommendation(net, summary),
        table_title="What a storm costs",
        table=_figure_table(net, summary),
        ac_ok=bool(summary.ac_ok),
        verdict=_verdict(summary),
        assumptions=_assumptions(net, summary),
        more_tables=_more_tables(net, summary),
    )
