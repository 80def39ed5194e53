"""The result tables of ``run_recovery``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_mer.common.statistics import half_width
from pp_mer.common.types import Array, Net
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.outcome import FIGURES, Curve, StormTally
from pp_mer.recovery.storms import Storm
from pp_mer.tables.access import names

_CURVE_POINTS = 201
BAND = (0.05, 0.95)  # of the storms
_WITHOUT = "without_mers"
_UNITS = ("_mwh", "_mw", "_h", "_percent")


def without_mers(name: str) -> str:
    """Name a figure's twin. The unit stays at the end: ``energy_not_served_without_mers_mwh``."""
    unit = next((unit for unit in _UNITS if name.endswith(unit)), "")
    return f"{name.removesuffix(unit)}_{_WITHOUT}{unit}"


def mean(by_storm: Array, chance: Array) -> float:
    """Return the mean over the storms."""
    return float((chance * by_storm).sum())


def error(by_storm: Array, outages: ResolvedScenarios) -> float:
    """Return half the 95 % interval of the mean over the storms."""
    return half_width(by_storm, outages.probability, draws=outages.draws)


def figure_table(bare: StormTally, helped: StormTally, outages: ResolvedScenarios) -> pd.DataFrame:
    """Tabulate each figure's mean with half its 95 % interval, and its range. What is saved goes storm by storm."""
    rows = []
    for name in FIGURES:
        row: dict[str, object] = {"figure": name}
        by_storm = {"with_mers": helped.figure(name), _WITHOUT: bare.figure(name)}
        by_storm["saved"] = by_storm[_WITHOUT] - by_storm["with_mers"]
        for column, values in by_storm.items():
            row[column] = mean(values, outages.probability)
            row[f"{column}_error"] = error(values, outages)
        for column, values in by_storm.items():
            low, median, high = quantiles(values, outages.probability, (BAND[0], 0.5, BAND[1]))
            row |= {f"{column}_low": low, f"{column}_median": median, f"{column}_high": high}
        rows.append(row)
    return pd.DataFrame(rows)


def storm_table(
    bare: StormTally, helped: StormTally, storms: Sequence[Storm], outages: ResolvedScenarios
) -> pd.DataFrame:
    """Tabulate each storm's figures."""
    columns = {
        "storm": np.arange(len(storms)),
        "probability": outages.probability,
        "repairs": [storm.n_breaks.sum() for storm in storms],
        "work_h": [storm.work_h.sum() for storm in storms],
    }
    for name in FIGURES:
        columns[name] = helped.figure(name)
        if name != "last_repair_h":  # all but the same either way
            columns[without_mers(name)] = bare.figure(name)
    if outages.storms_per_year:
        columns["storm_class"] = outages.origin.stratum
    return pd.DataFrame(columns)


def on_grid(curves: Sequence[Curve], times_h: Array) -> Array:
    """Return the customers out and the MW lost, by storm and time."""
    found = np.zeros((2, len(curves), len(times_h)))
    for storm, curve in enumerate(curves):
        interval = np.searchsorted(curve.end_h, times_h, side="right")
        ongoing = interval < len(curve.end_h)
        found[0, storm, ongoing] = curve.customers_out[interval[ongoing]]
        found[1, storm, ongoing] = curve.lost_mw[interval[ongoing]]
    return found


def quantiles(by_storm: Array, chance: Array, levels: Sequence[float]) -> Array:
    """Return the values that these shares of the storms do not exceed."""
    order = np.argsort(by_storm, kind="stable")
    position = np.searchsorted(np.cumsum(chance[order]), np.array(levels) - 1e-12)
    return by_storm[order[np.minimum(position, len(order) - 1)]]


def curve_table(case: RecoveryCase, bare: StormTally, helped: StormTally, outages: ResolvedScenarios) -> pd.DataFrame:
    """Tabulate the recovery curve, until 99 % of the storms are over."""
    chance = outages.probability
    recovered_h = bare.figure("time_to_recover_h")
    end_h = quantiles(recovered_h, chance, [0.99])[0] or recovered_h.max() or 1.0
    times_h = np.linspace(0, 1.02 * end_h, _CURVE_POINTS)
    rows = []
    for with_mers, played in ((False, bare), (True, helped)):
        out, lost_mw = on_grid([course.curve for course in played.courses], times_h)
        percent = 100 * (1 - out / case.customers.sum())
        for k, time_h in enumerate(times_h):
            low, high = quantiles(percent[:, k], chance, BAND)
            supplied = mean(percent[:, k], chance), error(percent[:, k], outages)
            rows.append((with_mers, time_h, *supplied, low, high, mean(lost_mw[:, k], chance)))
    columns = ["with_mers", "time_h", "supplied_percent", "error_percent", "low_percent", "high_percent", "unserved_mw"]
    return pd.DataFrame(rows, columns=columns)


def _dark_error_h(case: RecoveryCase, played: StormTally, outages: ResolvedScenarios) -> Array | float:
    """Return the error of each critical load's hours without power. Unless the net names any, they are not kept."""
    if not case.feeder.critical.given:
        return np.nan
    return np.array([error(by_storm, outages) for by_storm in played.facility_dark_h.T])


def facility_table(
    net: Net, case: RecoveryCase, bare: StormTally, helped: StormTally, outages: ResolvedScenarios
) -> pd.DataFrame:
    """Tabulate each critical load's hours without power. It is empty if the net names none."""
    critical = case.feeder.critical
    load = case.loads.of_critical
    columns = {
        "critical_load": critical.element,
        "name": names(net, "critical_load", critical.element) if critical.given else "",
        "bus": case.feeder.bus[critical.node],
        "p_mw": critical.p_mw,
        "weight": critical.weight,
        "outage_probability": bare.dark.chance[load],
        "dark_h": helped.dark.mean[load],
        "dark_error_h": _dark_error_h(case, helped, outages),
        "dark_without_mers_h": bare.dark.mean[load],
        "dark_without_mers_error_h": _dark_error_h(case, bare, outages),
    }
    frame = pd.DataFrame(columns)
    return frame if critical.given else frame.iloc[:0]


def bus_table(case: RecoveryCase, bare: StormTally, helped: StormTally) -> pd.DataFrame:
    """Tabulate the expected hours without power of each bus that has demand."""
    loads = case.loads
    nodes, of_load = np.unique(loads.node, return_inverse=True)
    columns = {
        "bus": case.feeder.bus[nodes],
        "customers": np.bincount(of_load, case.customers),
        "dark_h": np.bincount(of_load, loads.node_share * helped.dark.mean),
        "dark_without_mers_h": np.bincount(of_load, loads.node_share * bare.dark.mean),
    }
    return pd.DataFrame(columns)


def mer_table(
    net: Net, case: RecoveryCase, fleet: Sequence[int], helped: StormTally, outages: ResolvedScenarios
) -> pd.DataFrame:
    """Tabulate what each MER does in a storm, on average. Its ``bus`` is where it waits."""
    mers = [case.mers[number] for number in fleet]
    labels = np.array([mer.unit.element for mer in mers], np.int64)
    running_h = helped.mer_running_h.T[list(fleet)]
    energy_mwh = helped.mer_mwh.T[list(fleet)]
    fuel_l = helped.mer_fuel_l.T[list(fleet)]

    def means(by_mer: Array) -> Array:
        return np.array([mean(by_storm, outages.probability) for by_storm in by_mer])

    def errors(by_mer: Array) -> Array:
        return np.array([error(by_storm, outages) for by_storm in by_mer])

    columns = {
        "mer": labels,
        "name": np.array(names(net, "mer", labels) if mers else [], object),
        "bus": case.feeder.bus[[mer.unit.node for mer in mers]],
        "used_probability": means(running_h > 0),
        "empty_probability": means(np.array([course.mer_ran_out for course in helped.courses]).T[list(fleet)]),
        "running_h": means(running_h),
        "running_error_h": errors(running_h),
        "energy_mwh": means(energy_mwh),
        "energy_error_mwh": errors(energy_mwh),
        "fuel_l": means(fuel_l),
        "fuel_error_l": errors(fuel_l),
    }
    return pd.DataFrame(columns)


def option_table(helped: StormTally, options: dict[str, StormTally], outages: ResolvedScenarios) -> pd.DataFrame:
    """Tabulate what each addition would save, on the storms that were played with it."""
    rows = []
    for option, played in options.items():
        count = len(played.mer_mwh)
        theirs = outages.take(slice(count))
        row: list[object] = [option, count]
        for name in ("customer_hours", "weighted_energy_not_served_mwh", "time_to_recover_h"):
            saved = helped.figure(name)[:count] - played.figure(name)
            row += [mean(saved, theirs.probability), error(saved, theirs)]
        rows.append(row)
    columns = ["option", "storms", "customer_hours_saved", "customer_hours_error"]
    columns += ["weighted_saved_mwh", "weighted_error_mwh", "time_saved_h", "time_error_h"]
    return pd.DataFrame(rows, columns=columns)


def event_frame(rows: list[tuple], end_h: Array, customers_out: Array) -> pd.DataFrame:
    """Tabulate one storm's events by time, each with the customers out after it, by a curve's intervals."""
    frame = pd.DataFrame(rows, columns=["time_h", "action", "element_type", "element", "bus", "crew"])
    frame = frame.astype({"time_h": float, "element": np.int64, "bus": np.int64, "crew": np.int64})
    frame = frame.sort_values("time_h", kind="stable", ignore_index=True)
    frame["customers_out"] = np.append(customers_out, 0.0)[np.searchsorted(end_h, frame["time_h"] + 1e-9)]
    return frame
