"""A study by played storms in words: what to buy, what it is worth, and how sure that is."""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.planning.portfolio.items import MOST_OF_A_UNIT, UNIT
from pp_mer.planning.portfolio.sensitivity import ALL_ITEMS
from pp_mer.report.runs.study.words import frequency, money, wind_warning
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, plural, so_many
from pp_mer.tables.access import designations

ASSUMPTION_NAMES = {
    "damage_rate": "damage rate",
    "storm_rate": "storms a year",
    "repair_time": "repair times",
    "lost_load_cost": "cost of lost load",
}
_ALTERNATIVES = {"units": "MERs alone", "measures": "Measures alone", "ranked": "Each item that pays on its own"}
_MOST_NAMED = 4


def item_label(row: pd.Series) -> str:
    """Name an item of ``res_study_item``, with its number if it is a chosen unit."""
    return f"{row['count']} × {row['name']}" if row["kind"] == UNIT and row["count"] else str(row["name"])


def _chosen(net: Net) -> pd.DataFrame:
    return net.res_study_item.query("count > 0").sort_values("net_present_value", ascending=False, kind="stable")


def _with_error(amount: float, error: float) -> str:
    return f"{money(amount)} ± {money(float(f'{error:.2g}'))}" if np.isfinite(error) else money(amount)


def _advice(net: Net, summary: Summary) -> str:
    chosen = _chosen(net)
    if summary.method == "owned":
        return f"Park your {so_many(summary.n_mers, 'MER')} as listed below."
    if summary.annual_loss_before == 0 and chosen.empty:
        return "Buy nothing: these storms cut off no load that has a value."
    if chosen.empty:
        within = "" if summary.budget is None else " within the budget"
        return f"Buy nothing: nothing on offer{within} was found to save as much a year as it costs."
    units = chosen[chosen["kind"] == UNIT]
    # Quotes keep a name with a comma in one piece.
    parts = [f"{count} × {repr(name) if ',' in name else name}" for count, name in zip(units["count"], units["name"])]
    measures = chosen[chosen["kind"] != UNIT]
    if len(measures):
        parts.append(repr(measures["name"].iloc[0]) if len(measures) == 1 else f"{len(measures)} measures")
    if not summary.worthwhile:
        return f"Do not buy on these figures: the choice, {listing(parts)}, would cost more than it saves."
    return f"Buy {listing(parts)}, as listed below." + " No MER is chosen." * (not summary.fleet)


def _worth(summary: Summary) -> list[str]:
    benefit = f"{_with_error(summary.annual_benefit, summary.annual_benefit_error)} {summary.currency}"
    if summary.method == "owned":
        return [f"The fleet avoids {benefit} of lost load a year, before fuel."]
    verb = "gains" if summary.annual_net_benefit >= 0 else "loses"
    sentences = [
        f"That {verb} {money(abs(summary.annual_net_benefit))} {summary.currency} a year: it avoids {benefit} of lost "
        f"load after fuel and rent, and costs {money(summary.annual_cost)}."
    ]
    if np.isfinite(summary.net_present_value):
        capital = f"The capital is {money(summary.capital_cost)}. " * bool(summary.capital_cost)
        sentences.append(
            f"{capital}The net present value is {money(summary.net_present_value)}, over {summary.horizon_years:g} "
            f"years at {100 * summary.discount_rate:g} %."
        )
    if summary.annual_benefit_error > abs(summary.annual_net_benefit):
        sentences.append("Whether it pays is open: the sampling error exceeds the gain or loss. --effort narrows it.")
    if not summary.worthwhile:
        sentences.append("The figures below, apply_study and the saved net include that choice all the same.")
    return sentences


def _risk(summary: Summary, has_purchases: bool) -> list[str]:
    def change(key: str) -> str:
        before = money(summary[f"{key}_before"])
        return f"from {before} to {money(summary[key])}" if has_purchases else before

    goes, go = ("goes", "go") if has_purchases else ("is", "are")
    return [
        f"The loss to storms {goes} {change('annual_loss')} {summary.currency} in the average year, "
        f"{change('loss_1_in_10')} in a 1-in-10 year, and {change('loss_1_in_100')} in a 1-in-100 year.",
        f"The yearly customer-minutes {go} {change('annual_customer_minutes')}; "
        f"for each customer, {change('annual_saidi_minutes')}.",
    ]


def _failing_ends(rows: pd.DataFrame) -> list[str]:
    """Name the ends of the ranges at which an item does not pay, the worst first."""
    failing = rows[rows["annual_net_benefit"] < 0].sort_values("annual_net_benefit", kind="stable")
    return [f"{ASSUMPTION_NAMES[row.assumption]} × {row.factor:g}" for row in failing.itertuples()]


def _how_sure(net: Net, summary: Summary) -> list[str]:
    varied = net.res_study_sensitivity
    if varied.empty or summary.method == "owned":
        return []
    whole = varied[varied["item"] == ALL_ITEMS]
    failing = _failing_ends(whole)
    low, high = money(whole["annual_net_benefit"].min()), money(whole["annual_net_benefit"].max())
    verdict = f"It does not pay with {listing(failing)}." if failing else "It pays throughout."
    if not failing and (whole["annual_net_benefit"] < whole["error"]).any():
        verdict = "It pays throughout, though not everywhere by more than the sampling error."
    sentences = [f"With one assumption changed at a time, the yearly gain is from {low} to {high}. {verdict}"]
    by_item = varied[varied["item"] != ALL_ITEMS].groupby("item")["annual_net_benefit"]
    worst = by_item.min()[by_item.size() == len(whole)]
    if len(worst) > 1:
        tried = "" if len(worst) == len(by_item) else " that were valued in every case"
        sentences[0] += f" Items that pay throughout: {(worst >= 0).sum()} of {len(worst)}{tried}."
    return sentences


def _doubts(net: Net, summary: Summary) -> list[str]:
    """Point out where the storms behind the figures disagree with those of the choice."""
    if summary.method == "owned":
        return []
    items = net.res_study_item
    gain = items["annual_benefit"] - items["annual_cost"]
    sentences = []
    if len(doubtful := items["name"][(items["count"] > 0) & (gain < 0)]) and summary.worthwhile:
        sentences.append(
            f"In doubt, since in these storms each saves less than it costs: {listing(doubtful, _MOST_NAMED)}."
        )
    if len(missed := items["name"][(items["count"] == 0) & (gain > items["annual_benefit_error"])]):
        why = "in these storms" if summary.budget is None else "with a larger budget"
        sentences.append(f"Not chosen, but each would pay {why}: {listing(missed, _MOST_NAMED)}.")
    if len(capped := items["name"][items["count"] == MOST_OF_A_UNIT]):
        sentences.append(f"The study buys at most {MOST_OF_A_UNIT} of {listing(capped)}. Offer larger units too.")
    if (items["kind"] == UNIT).all() and summary.annual_loss_before > 0:
        sentences.append(
            "Only MERs were on offer. --measures auto lets line work, switches and crews compete with them."
        )
    return sentences


def _caveats(net: Net, summary: Summary) -> tuple[str, ...]:
    caveats = wind_warning(summary)
    assumed = []
    if net.res_study_item["assumed_price"].any():
        assumed.append("the prices marked * (--units, --measures)")
    if summary.lost_load_is_assumed:
        assumed.append("the cost of lost load (--voll)")
    in_dollars = bool(assumed)
    if summary.storm_rate_is_assumed:
        assumed.append(f"that this storm comes {frequency(summary.storms_per_year)} (--climate, --storms-per-year)")
    if summary.assumed_crews:
        assumed.append(f"that the net has {so_many(summary.assumed_crews, 'crew')} (--crews)")
    if assumed:
        caveats.append(f"Assumed, until you give your own: {listing(assumed)}.")
    if in_dollars and summary.currency != "USD":
        caveats.append(f"Assumed amounts are in US dollars, and are not converted to {summary.currency}.")
    return tuple(caveats)


def _priced_name(row: pd.Series) -> str:
    return item_label(row) + " *" * bool(row["assumed_price"])


def _saving(row: pd.Series) -> str:
    return "roughly " * (not row["played"]) + _with_error(row["annual_benefit"], row["annual_benefit_error"])


def _verdict_on_item(varied: pd.DataFrame, item: int) -> str:
    rows = varied[varied["item"] == item]
    if failing := _failing_ends(rows):
        return failing[0] + f", and {len(failing) - 1} more" * (len(failing) > 1)
    return "none" if len(rows) == (varied["item"] == ALL_ITEMS).sum() else "none of those tried"


def _chosen_table(net: Net, summary: Summary) -> pd.DataFrame:
    varied = net.res_study_sensitivity
    rows = []
    for item, row in _chosen(net).iterrows():
        cells = {
            "Item": _priced_name(row),
            "Saves a year": _saving(row),
        }
        if summary.method != "owned":
            cells |= {
                "Costs a year": money(row["annual_cost"]),
                "Benefit / cost": f"{row['benefit_cost_ratio']:.1f}" if row["annual_cost"] else "",
                "Capital": money(row["capital_cost"]),
            }
        if summary.method != "owned" and len(varied):
            cells["Fails with"] = _verdict_on_item(varied, int(str(item)))
        rows.append(cells)
    return pd.DataFrame(rows)


def _site_table(net: Net) -> pd.DataFrame:
    units = net.res_study_unit
    sites = designations(net, "bus", units["bus"])
    return pd.DataFrame({"Unit": units["name"].to_numpy(), "Park at": sites})


def _break_even(row: pd.Series) -> str:
    if row["annual_benefit"] <= 0:
        return "no price"
    if row["break_even_cost"] > 0:
        return f"{money(row['break_even_cost'])}, not {money(row['capital_cost'])}"
    return f"{money(row['annual_benefit'])} a year in all"


def _not_chosen_table(net: Net) -> pd.DataFrame:
    rest = net.res_study_item.query("count == 0").sort_values("benefit_cost_ratio", ascending=False, kind="stable")
    rows = []
    for _, row in rest.iterrows():
        rough = "" if row["played"] else "roughly "
        rows.append((_priced_name(row), _saving(row), money(row["annual_cost"]), rough + _break_even(row)))
    return pd.DataFrame(rows, columns=["Item", "Would save a year", "Costs a year", "Pays at a price of"])


def _alternative_table(net: Net) -> pd.DataFrame:
    rows = net.res_study_alternative
    rows = rows[rows["alternative"].isin(_ALTERNATIVES)]
    return pd.DataFrame(
        {
            "Way of choosing": rows["alternative"].map(_ALTERNATIVES),
            "Items": rows["items"],
            "Costs a year": rows["annual_cost"].map(money),
            "The choice gains more by": [_with_error(row.lead, row.lead_error) for row in rows.itertuples()],
        }
    )


def _class_table(net: Net) -> pd.DataFrame:
    rows = net.res_study_class
    if len(rows) < 2:
        return pd.DataFrame()
    return pd.DataFrame(
        {
            "Class": rows["name"],
            "Storms a year": [f"{rate:.3g}" for rate in rows["per_year"]],
            "Loss a year": rows["annual_loss_before"].map(money),
            "With the purchases": rows["annual_loss"].map(money),
            "Benefit a year": [_with_error(row.annual_benefit, row.annual_benefit_error) for row in rows.itertuples()],
        }
    )


def _verdict(summary: Summary) -> list[str]:
    count = summary.orders_replayed
    if not count:
        return [
            "No storm's order was replayed in pandapower: they are too long for a quick check, or there is no damage."
        ]
    replayed = f"The switching {plural('order', count)} of {so_many(count, 'storm')}, replayed in pandapower"
    if not summary.order_problems:
        return [f"{replayed}: every step holds."]
    return [f"{replayed}: {len(summary.order_problems)} failed.", *summary.order_problems[:MOST_AC_PROBLEMS]]


def _method(net: Net, summary: Summary) -> list[str]:
    sentences = [
        f"Of {summary.scenarios:,} drawn storms, {summary.scenarios_valued:,} are played to their last repair, large ones "
        f"more often than they come. A chosen item's figures rest on {summary.storms_for_items:,}. "
        "Intervals are 95 %, and cover the sampling alone.",
        "An item's benefit is what it adds beside all else that is chosen. Items overlap, so these do not add up.",
        f"All customers count, and critical load by its weight. An interrupted customer waits {summary.outage_h:.1f} h on "
        "average. Fair-weather faults are not counted.",
    ]
    if summary.method == "owned":
        return sentences
    search = "Every admissible combination was played" if summary.exhaustive else "A heuristic search made the choice"
    sentences.append(f"{search}, on {summary.storms_for_choice:,} other storms.")
    unplayed = net.res_study_item.query("not played")
    if len(unplayed):
        sentences.append(f"{so_many(len(unplayed), 'item')} went unplayed on their own; 'roughly' marks an estimate.")
    if unplayed["count"].any():
        sentences.append(
            "The chosen line work is played as a whole. Its parts are valued by a queue of repairs, scaled to the plays."
        )
    if summary.own_mers:
        sentences.append(f"The purchases come on top of the {so_many(summary.own_mers, 'MER')} in net.mer.")
    if len(varied := net.res_study_sensitivity):
        ends = varied.groupby("assumption", sort=False)["factor"].agg(["min", "max"]).itertuples()
        ranges = listing(f"{ASSUMPTION_NAMES[name]} × {low:g} to {high:g}" for name, low, high in ends)
        sentences.append(f"The ranges tried are: {ranges}.")
    if not summary.lost_load_is_assumed and summary.voll_per_mwh is not None:
        sentences.append(f"Lost load costs {summary.voll_per_mwh:,.0f} {summary.currency} per weighted MWh.")
    return sentences


def portfolio_account(net: Net, summary: Summary) -> Account:
    """Tell of a study by played storms."""
    has_purchases = not _chosen(net).empty
    recommendation = [_advice(net, summary)]
    if has_purchases:
        recommendation += _worth(summary)
    storm, *notes = summary.notes
    if len(net.res_study_class) == 1 and not summary.is_climate:
        storm += f" It comes {frequency(summary.storms_per_year)}."
    recommendation += [storm, *_risk(summary, has_purchases), *_how_sure(net, summary), *_doubts(net, summary)]
    more = {"Where the MERs wait": _site_table(net), "By class of storm": _class_table(net)}
    on_page = {"Not chosen": _not_chosen_table(net), "Simpler ways to choose": _alternative_table(net)}
    bought = "Your fleet" if summary.method == "owned" else "What to buy" if summary.worthwhile else "The choice"
    return Account(
        title="Planning study",
        recommendation=recommendation,
        table_title=f"{bought}, in {summary.currency}",
        table=_chosen_table(net, summary),
        ac_ok=not summary.order_problems,
        verdict=_verdict(summary),
        assumptions=[*_method(net, summary), *notes, GENERAL_ASSUMPTIONS[0]],
        more_tables=tuple((title, frame) for title, frame in more.items() if not frame.empty),
        page_tables=tuple(on_page.items()),
        caveats=_caveats(net, summary),
    )
