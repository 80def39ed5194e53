"""What to arrange before landfall, in words."""

import numpy as np
import pandas as pd

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import minutes
from pp_mer.report.runs.recovery.numbers import figure
from pp_mer.report.words import so_many
from pp_mer.tables.access import designations, has_rows

_DAYS_SHOWN = 7  # the result table has them all


def _crew_sentences(net: Net, summary: Summary) -> list[str]:
    aim = f"90 % of the customers back within {summary.restore_within_h:g} h"
    median, bad = summary.crews_in_median, summary.crews_in_bad_case
    most = net.res_recovery_crew.iloc[-1]
    why = "Single long repairs then decide, since one crew works on each break."
    if median is None:
        return [
            f"No number of crews brings {aim}: with {most['crews']:,.0f}, the median storm takes "
            f"{figure(most['median_h'])} h.",
            why,
        ]
    if bad is None:
        return [
            f"It takes {so_many(median, 'crew')} to bring {aim} in the median storm. In a bad case, no number does.",
            f"With {most['crews']:,.0f} crews, 1 storm in 10 still takes over {figure(most['bad_case_h'])} h. {why}",
        ]
    return [
        f"It takes {so_many(median, 'crew')} to bring {aim} in the median storm, and {so_many(bad, 'crew')} in a bad "
        "case, which 1 storm in 10 exceeds."
    ]


def sentences(net: Net, summary: Summary) -> list[str]:
    """Say how many crews and how much diesel are needed, if that was asked."""
    if not has_rows(net, "res_recovery_crew"):
        return []
    found = _crew_sentences(net, summary)
    fuel = net.res_recovery_fuel
    if fuel["bad_case_l"].any():
        found.append(
            f"The generators burn {fuel['median_l'].sum():,.0f} litres of diesel in the median storm, and "
            f"{fuel['bad_case_l'].sum():,.0f} in a bad case."
        )
    found.append(
        f"Apart from that search, all figures are for {so_many(summary.crews, 'crew')}; --crews sets the number."
    )
    return found


def _crew_table(net: Net) -> pd.DataFrame:
    rows = net.res_recovery_crew
    titles = {"median_h": "Median storm", "bad_case_h": "Bad case", "customer_hours": "Mean customer-hours"}
    return pd.DataFrame({"Crews": rows["crews"], **{title: rows[key].map(figure) for key, title in titles.items()}})


def _fuel_table(net: Net) -> pd.DataFrame:
    fuel = net.res_recovery_fuel
    litres = fuel.groupby(fuel["day"].clip(upper=_DAYS_SHOWN + 1))[["median_l", "bad_case_l"]].sum()
    days = [str(day) for day in litres.index]
    if len(fuel) > len(litres):
        days[-1] += f" to {len(fuel)}"
    cells = litres.map("{:,.0f}".format).set_axis(["Median storm", "Bad case"], axis=1).reset_index(drop=True)
    return pd.concat([pd.Series(days, name="Day"), cells], axis=1)


def _drive(hours: float) -> str:
    return "never used" if np.isnan(hours) else "no road" if np.isinf(hours) else minutes(round(60 * hours) / 60)


def _staging_table(net: Net) -> pd.DataFrame:
    rows = net.res_recovery_staging
    columns = {"MER": designations(net, "mer", rows["mer"]), "Waits at": designations(net, "bus", rows["bus"])}
    if rows["wind_m_per_s"].notna().all():
        columns["Wind, m/s"] = rows["wind_m_per_s"].map(figure)
    columns["First drive"] = rows["drive_h"].map(_drive)
    columns["Played from"] = designations(net, "bus", rows["played_bus"])
    columns["Drive from there"] = rows["played_drive_h"].map(_drive)
    return pd.DataFrame(columns)


def tables(net: Net, summary: Summary) -> list[tuple[str, pd.DataFrame]]:
    """Return the crews, the diesel and the MERs' yards, if they were asked for."""
    if not has_rows(net, "res_recovery_crew"):
        return []
    found = [("Hours until 90 % are back", _crew_table(net))]
    if net.res_recovery_fuel["bad_case_l"].any():
        found.append((f"Litres of diesel to order, with {so_many(summary.crews, 'crew')}", _fuel_table(net)))
    if summary.mers:
        found.append(("Where the MERs should wait: dry, in the least wind, and near their work", _staging_table(net)))
    return found
