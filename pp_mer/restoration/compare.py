"""Restoration under different strategies and repair plans, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.optimization.clock import Clock
from pp_mer.restoration.run import TIME_LIMIT_S, run_restoration
from pp_mer.tables.access import designated, result_tables, store
from pp_mer.tables.checks import table
from pp_mer.tables.edit import replace

# What each strategy changes in the options of run_restoration.
_STRATEGIES: dict[str, dict[str, Any]] = {
    "no action": {"use_mers": False, "max_switch_operations": 0},
    "switching only": {"use_mers": False},
    "switching and fleet": {"use_mers": True},
}
_STRATEGY_TIME = (1.0, 3.0, 6.0)  # their parts of the time limit. What one does not use passes to the next
_CURVE_COLUMNS = ["start_h", "served_mw", "served_percent", "weighted_served_mw"]


def _shallow_copy(net: Net) -> Net:
    """Return a net that shares this one's tables. That is safe, since a run replaces tables and edits none."""
    return type(net)(dict(net))


def _run_all(
    runs: Mapping[str, tuple[Net, dict[str, Any]]], time_parts: Sequence[float], time_limit_s: float
) -> dict[str, Summary]:
    """Plan for each net with its options, within one time limit. After Ctrl-C, the rest get only their first plans."""
    clock = Clock(number("time_limit_s", time_limit_s))
    summaries = {}
    with clock.interruptible():
        for position, (name, (net, options)) in enumerate(runs.items()):
            timed = dict(options)
            timed["time_limit_s"] = clock.left_s * time_parts[position] / sum(time_parts[position:])
            summaries[name] = run_restoration(net, **timed)
    return summaries


def _metrics_table(summaries: Mapping[str, Summary]) -> pd.DataFrame:
    rows = [{**summary, "strategy": name} for name, summary in summaries.items()]
    return pd.DataFrame(rows).drop(columns="notes").set_index("strategy")


def _store_comparison(net: Net, solved: Mapping[str, Net], kept: str) -> None:
    """Give the net the results of the copy named ``kept``, and the recovery curves of all."""
    curve_by_name = {name: copy.res_restoration[_CURVE_COLUMNS] for name, copy in solved.items()}
    curves = pd.concat(curve_by_name, names=["strategy", "period"]).reset_index()
    results = {key: solved[kept][key] for key in result_tables(solved[kept], "res_restoration")}
    for key in result_tables(net, "res_restoration"):
        del net[key]
    store(net, results | {"res_restoration_comparison": curves})


def compare_restoration(net: Net, **options: Any) -> pd.DataFrame:
    """Plan with no action, with switching only, and with switching and the fleet.

    Parameters
    ----------
    net : pandapowerNet
        A net with ``net.damage``. It gets the results of the plan with the fleet, and the three recovery curves in
        ``net.res_restoration_comparison``.
    **options
        Those of :func:`run_restoration`. The time limit in seconds holds for the three runs together.

    Returns
    -------
    pandas.DataFrame
        A row for each of ``"no action"``, ``"switching only"`` and ``"switching and fleet"``. The columns are the
        figures of :func:`run_restoration`'s summary, without ``notes``; their names give their units.
    """
    copies = {name: _shallow_copy(net) for name in _STRATEGIES}
    runs = {name: (copies[name], options | changes) for name, changes in _STRATEGIES.items()}
    summaries = _run_all(runs, _STRATEGY_TIME, options.get("time_limit_s", TIME_LIMIT_S))
    metrics = _metrics_table(summaries)
    _store_comparison(net, copies, kept="switching and fleet")
    return metrics


def _with_repair_plan(net: Net, damage: pd.DataFrame, name: str, repaired_h: dict[int, float]) -> Net:
    """Return a copy of the net whose damage is repaired at these times."""
    unknown = set(repaired_h) - set(damage["line"])
    if unknown:
        raise InputError(
            f"Plan {name!r} repairs {designated(net, 'line', unknown)}, which net.damage does not list. Add or drop it."
        )
    copy = _shallow_copy(net)
    planned_h = damage["line"].map(repaired_h).where(damage["line"].notna(), damage["repaired_h"])
    replace(copy, {"damage": damage.assign(repaired_h=planned_h)})
    return copy


def compare_repair_plans(net: Net, plans: Mapping[str, Mapping[int, float]], **options: Any) -> pd.DataFrame:
    """Plan the restoration for each of several repair plans.

    Parameters
    ----------
    net : pandapowerNet
        A net with ``net.damage``, which is left as it is. The net gets the results of the plan that serves most
        weighted energy, and all recovery curves in ``net.res_restoration_comparison``.
    plans : mapping
        ``{name: {line: repaired_h}}``: for each plan, the hours after the damage at which each line, by its index, is
        back. A damaged line that a plan omits is never repaired in it. Other damage keeps its ``repaired_h``.
    **options
        Those of :func:`run_restoration`, but ``optimize_repairs`` is always False. The time limit in seconds holds
        for all runs together.

    Returns
    -------
    pandas.DataFrame
        A row for each plan, under its name. The columns are the figures of :func:`run_restoration`'s summary, without
        ``notes``; their names give their units.

    Raises
    ------
    InputError
        If there is no plan, or one repairs a line that is not damaged.
    """
    damage = table(net, "damage")
    if not plans:
        raise InputError("plans is empty. Give at least one, as in {'north first': {12: 2.0, 7: 5.0}}.")
    # All plans are checked before the first is solved.
    copies = {name: _with_repair_plan(net, damage, name, dict(plan)) for name, plan in plans.items()}
    options["optimize_repairs"] = False
    runs = {name: (copy, options) for name, copy in copies.items()}
    summaries = _run_all(runs, [1.0] * len(runs), options.get("time_limit_s", TIME_LIMIT_S))
    metrics = _metrics_table(summaries)
    _store_comparison(net, copies, kept=metrics["weighted_served_mwh"].idxmax())
    return metrics
