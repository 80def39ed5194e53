"""The part of the last plan that counts as carried out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, number
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.restoration.inputs import read_horizon
from pp_mer.restoration.snapshot import period_rows
from pp_mer.scheduling.problem import SLACK_H, Horizon
from pp_mer.tables.access import has_rows, stored_summary

BY_ELEMENT = ("bus", "line", "trafo", "switch")  # the details with a row for each period and element of the net
BY_PERIOD = (*BY_ELEMENT, "source", "mer")


@dataclass(frozen=True)
class Past:
    """The last plan's results, cut off at the hour from which to plan again."""

    horizon: Horizon  # of the new plan, from the start of the old one
    periods: int  # that are kept
    by_period: pd.DataFrame
    details: dict[str, pd.DataFrame]  # those of BY_PERIOD, the drives that have begun, and the steps taken
    had_crews: bool  # the last plan scheduled the repairs itself

    @property
    def hours(self) -> float:
        """When the new part begins."""
        return self.periods * self.horizon.period_h

    @property
    def weighted_served_mwh(self) -> float:
        return float(self.by_period["weighted_served_mw"].sum() * self.horizon.period_h)

    def last(self, detail: str) -> pd.DataFrame:
        """Return the rows of the last period that is kept."""
        rows = self.details[detail]
        return rows[rows["period"] == self.periods - 1]


def _in_todays_order(net: Net, detail: str, periods: int) -> pd.DataFrame:
    """Return the first periods of a table of BY_ELEMENT, with the elements as the net now orders them."""
    stored = net[f"res_restoration_{detail}"]
    rows = [period_rows(net, detail, period).rename_axis(detail).reset_index() for period in range(periods)]
    return pd.concat(rows, ignore_index=True)[stored.columns]


def _check_fleet(net: Net, details: dict[str, pd.DataFrame]) -> None:
    """Refuse a net that has lost a MER or a crew of the last plan."""
    for name in ("mer", "crew"):
        gone = np.setdiff1d(details[name][name], net[name].index if has_rows(net, name) else [])
        if len(gone):
            raise InputError(
                f"The last plan uses {counted(name, gone)}, which net.{name} no longer has. "
                "To plan again without, keep the row and set in_service to False."
            )


def read_past(net: Net, from_h: float, periods: int | None, period_h: float | None) -> Past:
    """Cut the net's last plan at the first start of a period from ``from_h`` on.

    The horizon is by default that of the last plan.
    """
    from_h = number("replan_from_h", from_h)
    last = stored_summary(net, "restoration")
    horizon = read_horizon(
        net, last.periods if periods is None else periods, last.period_h if period_h is None else period_h
    )
    if abs(horizon.period_h - last.period_h) > SLACK_H:
        raise InputError(f"The last plan has periods of {last.period_h:g} h, which it must keep. Leave period_h out.")
    if from_h > last.periods * last.period_h + SLACK_H:
        raise InputError(
            f"replan_from_h is {from_h:g}, but the last plan ends at {last.periods * last.period_h:g} h. Give no more."
        )
    kept = horizon.first_from(from_h)
    if kept == horizon.periods:
        raise InputError(f"replan_from_h is {from_h:g}, which leaves none of {kept} periods to plan. Raise periods.")
    if not kept:
        return Past(horizon, 0, net.res_restoration.iloc[:0], {}, had_crews=False)
    if "res_restoration_trafo" not in net:
        raise InputError("The last plan was made by release 0.1.0, and lacks setpoints. Call run_restoration again.")

    before_h = kept * horizon.period_h - SLACK_H
    details = {detail: _in_todays_order(net, detail, kept) for detail in BY_ELEMENT}
    for detail, column, end in [
        ("source", "period", kept),
        ("mer", "period", kept),
        ("trip", "depart_h", before_h),
        ("crew", "depart_h", before_h),
        ("action", "time_h", before_h),
    ]:
        rows = net[f"res_restoration_{detail}"]
        details[detail] = rows[rows[column] < end]
    _check_fleet(net, details)
    return Past(horizon, kept, net.res_restoration.iloc[:kept], details, has_rows(net, "res_restoration_crew"))
