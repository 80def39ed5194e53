"""From checked records to the net's curves and repair times, and the tables that show the fit."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.calibration.fit import DEFAULT_FIT, LEVEL, CurveFit, fit_curve
from pp_mer.calibration.outcomes import (
    FIGURES,
    HOURS_ERROR,
    Exposure,
    HoursModel,
    PastStorm,
    RepairQueue,
    log_likelihood,
    simulate,
)
from pp_mer.calibration.protection import ProtectionZones, read_protection_zones
from pp_mer.calibration.tickets import FEWEST_FOR_TAIL, fit_repair_times
from pp_mer.case.rules import read_rules
from pp_mer.common.arguments import listing
from pp_mer.common.progress import silent
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.curves import DEFAULT_RATE, NAMED_CURVES
from pp_mer.hazard.exposure import overhead_notes
from pp_mer.hazard.fragility import Curves, create_fragility
from pp_mer.hazard.wind import Wind, curve_speeds
from pp_mer.recovery.storms import default_crews, repair_times
from pp_mer.tables.access import result_tables, store_results, values
from pp_mer.tables.checks import table
from pp_mer.tables.edit import extended, replace
from pp_mer.tables.schema import TABLES

logger = logging.getLogger(__name__)

_BAND = ((1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2)
_PREDICTED = ["low", "median", "high"]
_STORM_COLUMNS = ["storm", "wind_m_per_s", "km", "customers", "figure", "used", "recorded", *_PREDICTED, "in_band"]
_ROUNDING = 1e-9
_CURVE_POINTS = 40
_PARAMETER_WORDS = {"exponent": "how the damage rises with the wind", "storm_sigma": "how much storms differ"}


def _put_rate_on_lines(net: Net, curve: dict[str, float]) -> None:
    """Give this rate to the lines that have any curve, or else to the overhead lines. Their proportions stay."""
    if not (table(net, "fragility")["element_type"] == "line").any():
        create_fragility(net, curve="rate")
    rows = table(net, "fragility").copy()
    is_line = rows["element_type"] == "line"
    rates = rows["rate_per_km"].where(rows["curve"] == "rate")[is_line]
    relative = (rates / rates[rates > 0].median()).fillna(1.0) if (rates > 0).any() else 1.0
    columns = NAMED_CURVES["rate"] | curve | {"rate_per_km": curve["rate_per_km"] * relative, "per_km": np.nan}
    for column, value in columns.items():
        rows.loc[is_line, column] = value
    replace(net, {"fragility": rows})


def past_storms(net: Net, zones: ProtectionZones, records: pd.DataFrame, winds: Sequence[Wind]) -> list[PastStorm]:
    """Lay each record's wind on a net whose lines have the default rate, but for their proportions."""
    curves = Curves(net)
    rows = curves.rows[curves.by_rate]
    position = net.line.index.get_indexer(rows["element"])
    relative = (rows["rate_per_km"] * rows["factor"]).to_numpy() / DEFAULT_RATE["rate_per_km"]
    km = values(net.line, "length_km", 0.0)[position] * relative
    if not km.sum() > 0:
        raise InputError(
            "No line of this net can break, so there is no rate to fit. Check the lines' types and lengths."
        )

    even = Exposure(zones, np.bincount(position, km, len(net.line)))
    exponent = DEFAULT_RATE["exponent"]  # it weighs the lines within one storm, whose wind differs little between them
    storms = []
    for number, (record, wind) in enumerate(zip(records.to_dict("records"), winds), 1):
        damage = curve_speeds(net, curves, wind)[curves.by_rate] ** exponent
        mean = np.average(damage, weights=km)
        exposure = (
            Exposure(zones, np.bincount(position, km * damage / mean, len(net.line)))
            if np.ptp(damage) and mean
            else even
        )
        name = f"storm {number}" if pd.isna(record["storm"]) else record["storm"]
        nets = 1.0 if pd.isna(record["customers"]) else record["customers"] / zones.customers.sum()
        recorded = {figure: record[figure] for figure in FIGURES if pd.notna(record[figure])}
        storms.append(PastStorm(name, mean ** (1 / exponent), exposure, nets, recorded))
    return storms


def _repair_queue(net: Net) -> tuple[RepairQueue, str]:
    """Return the estimate of the hours without power, and a note that states it."""
    rules = read_rules(net)
    crews = len(table(net, "crew")) or default_crews(net)[0]
    mean_h = repair_times(net)["overhead"][0]
    note = (
        f"Customer-hours are estimated, not played: with the net's crews ({crews:,}) and {mean_h:.3g} h for a break, "
        f"customers come back evenly from the first repair to the last, give or take a factor of {np.exp(HOURS_ERROR):.0f}."
    )
    return RepairQueue(crews, mean_h * (1 + rules.rest_h / rules.shift_h)), note


def predicted_band(storm: PastStorm, figure: str, fit: CurveFit, hours: HoursModel) -> Array:
    """Return the low end, the median and the high end of what a curve predicts for one figure of a record."""
    return np.quantile(simulate(storm, figure, fit.log_rates(storm.wind_m_per_s), hours), _BAND)


def _left_out_table(storms: list[PastStorm], likelihood: Array, fit: CurveFit, hours: HoursModel) -> pd.DataFrame:
    """Predict each recorded figure by the fit to the other storms. Rows of one name are left out together."""
    names = np.array([storm.name for storm in storms])
    winds = np.array([storm.wind_m_per_s for storm in storms])
    without = {name: fit_curve(winds[names != name], likelihood[names != name], fit) for name in set(names)}
    rows = []
    for storm in storms:
        about = (storm.name, storm.wind_m_per_s, storm.km, storm.customers)
        for figure, recorded in storm.recorded.items():
            low, median, high = predicted_band(storm, figure, without[storm.name], hours)
            in_band = bool(low - _ROUNDING <= recorded <= high + _ROUNDING)
            rows.append((*about, figure, figure in storm.used, recorded, low, median, high, in_band))
    return pd.DataFrame(rows, columns=_STORM_COLUMNS)


def _curve_table(storms: list[PastStorm], fit: CurveFit, hours: HoursModel) -> pd.DataFrame:
    """Tabulate the fitted band by wind, and the default's median, for a record of the usual size."""
    typical = sorted(storms, key=lambda storm: storm.nets)[len(storms) // 2]
    winds = [storm.wind_m_per_s for storm in storms]
    rows = []
    for figure in (figure for figure in FIGURES if any(figure in storm.recorded for storm in storms)):
        for wind in np.linspace(0.7 * min(winds), 1.2 * max(winds), _CURVE_POINTS):
            storm = typical._replace(wind_m_per_s=wind)
            default = predicted_band(storm, figure, DEFAULT_FIT, hours)[1]
            rows.append((figure, wind, storm.km, storm.customers, *predicted_band(storm, figure, fit, hours), default))
    return pd.DataFrame(rows, columns=["figure", "wind_m_per_s", "km", "customers", *_PREDICTED, "default"])


def _unsettled(storms: list[PastStorm], fit: CurveFit) -> list[str]:
    """Say what these records cannot settle."""
    found = []
    if "rate_per_km" in fit.unsettled:
        found.append(
            "The records bound the rate from one side only: add a storm that cut off some customers, but not all."
        )
    if open_parts := [_PARAMETER_WORDS[name] for name in fit.unsettled if name in _PARAMETER_WORDS]:
        found.append(f"The records say little of {listing(open_parts)}, so the default largely decides that.")
    if not any("damages" in storm.recorded for storm in storms):
        found.append(
            "No record counts the damages. Customers out fix only the rate times the line that each depends on, so the "
            "number of repairs is only as true as the net's fuses and reclosers."
        )
    if len({storm.name for storm in storms}) < len(storms):
        found.append("Rows of one storm count as independent, so the parameters' intervals are too narrow.")
    low, high = (f"{pick(storm.wind_m_per_s for storm in storms):.0f}" for pick in (min, max))
    span = low if low == high else f"{low} to {high}"
    return [*found, f"The records have winds of {span} m/s, and cannot show other winds, or which lines are weakest."]


def _likelihoods(storms: list[PastStorm], hours: HoursModel, report: Progress) -> Array:
    """Return each record's log-likelihood by rate."""
    rows = []
    for done, storm in enumerate(storms):
        report("Fitting the past storms", done / len(storms) / 2)
        rows.append(log_likelihood(storm, hours))
    return np.array(rows)


def _fit_storms(
    net: Net, records: pd.DataFrame, winds: Sequence[Wind], hours: HoursModel | None, report: Progress
) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]:
    """Fit the rate and put it on the net. Return the summary's figures, and the tables by storm and by wind."""
    _put_rate_on_lines(net, DEFAULT_RATE)
    zones = read_protection_zones(net)
    if not zones.customers.sum() > 0:
        raise InputError("The net supplies no load, so no record can be set against it. Give its loads a p_mw.")
    storms = past_storms(net, zones, records, winds)
    notes = overhead_notes(net)
    if any(set(storm.recorded) != {"damages"} for storm in storms):
        notes += ["The peak share out is all that protection trips, before any switching or repair.", *zones.notes]
    if "customers" not in net.load and records[["customers", "customer_hours"]].notna().any(axis=None):
        logger.warning(
            'The records count customers, but the net has no load["customers"]. Add it, or the fit is far off.'
        )
    if hours is None:
        queue, note = _repair_queue(net)
        hours = queue.hours
        notes += [note] * any("customer_hours" in storm.recorded for storm in storms)

    likelihood = _likelihoods(storms, hours, report)
    report("Predicting each storm from the others", 1 / 2)
    fit = fit_curve(np.array([storm.wind_m_per_s for storm in storms]), likelihood)
    _put_rate_on_lines(net, fit.curve)
    left_out = _left_out_table(storms, likelihood, fit, hours)
    low, high = fit.interval
    figures = {
        "storms": len({storm.name for storm in storms}),
        **fit.curve,
        "low": low,
        "high": high,
        "share_in_band": left_out["in_band"].mean(),
        "unsettled": _unsettled(storms, fit),
        "notes": notes,
    }
    return figures, left_out, _curve_table(storms, fit, hours)


def _fit_tickets(net: Net, tickets: pd.DataFrame) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Fit the repair times and put them on the net. Return their table, what stays unsettled, and notes."""
    fitted, notes = fit_repair_times(tickets, read_rules(net))
    others = ~table(net, "repair_time")["kind"].isin(fitted["kind"]).to_numpy()
    replace(net, {"repair_time": extended(net, "repair_time", fitted[list(TABLES["repair_time"])], others)})
    few = fitted["kind"][fitted["tickets"] < FEWEST_FOR_TAIL]
    return (
        fitted,
        [
            f"The kind {kind!r} has under {FEWEST_FOR_TAIL} tickets, so it keeps the default's long tail. "
            "Its mean may lie well above your tickets'."
            for kind in few
        ],
        notes,
    )


def calibrate_to(
    net: Net,
    records: pd.DataFrame | None,
    winds: Sequence[Wind],
    tickets: pd.DataFrame | None,
    hours: HoursModel | None = None,
    report: Progress = silent,
) -> Summary:
    """Fit the net to checked rows of ``past_storm``, each with its wind, and of ``ticket``; see ``calibrate``.

    ``hours`` replaces the estimate of the hours without power, for example by one from played storms.
    """
    work = type(net)(dict(net))  # the net is changed only once all stands
    figures: dict[str, Any] = {"storms": 0, **dict.fromkeys([*DEFAULT_RATE, "low", "high", "share_in_band"])}
    figures |= {"tickets": 0, "unsettled": [], "notes": []}
    by_storm = pd.DataFrame(columns=_STORM_COLUMNS)
    details = {}
    unsettled: list[str] = []
    notes: list[str] = []
    if tickets is not None:  # these come first, since the customer-hours of a storm depend on them
        details["repair"], unsettled, notes = _fit_tickets(work, tickets)
        figures["tickets"] = details["repair"]["tickets"].sum()
    if records is not None:
        of_storms, by_storm, details["curve"] = _fit_storms(work, records, winds, hours, report)
        figures |= of_storms
    summary = Summary(**figures | {"unsettled": figures["unsettled"] + unsettled, "notes": figures["notes"] + notes})
    store_results(work, "calibration", summary, by_storm, **details)
    for key in result_tables(net, "res_calibration"):
        del net[key]
    net.update(work)
    return summary
