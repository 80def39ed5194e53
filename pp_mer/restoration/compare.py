"""Restoration under different strategies and repair plans, side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.restoration.run import run_restoration
from pp_mer.tables.access import result_tables, store
from pp_mer.tables.checks import table
from pp_mer.tables.edit import replace


def _compare(net: Net, cases: dict[str, tuple[Net, dict[str, Any]]], kept: str | None) -> pd.DataFrame:
    """Run each case on its own copy. The net gets the plan of ``kept``, else of the best, and all recovery curves."""
    summaries: dict[str, Summary] = {name: run_restoration(copy, **options) for name, (copy, options) in cases.items()}
    frame = pd.DataFrame([{**summary, "strategy": name} for name, summary in summaries.items()]).drop(columns="notes")
    frame = frame.set_index("strategy")
    columns = ["start_h", "served_mw", "served_percent", "weighted_served_mw"]
    curves = pd.concat(
        {name: copy.res_restoration[columns] for name, (copy, _) in cases.items()}, names=["strategy", "period"]
    )
    source = cases[kept or frame["weighted_served_mwh"].idxmax()][0]
    for key in result_tables(net, "res_restoration"):
        del net[key]
    results = {key: source[key] for key in result_tables(source, "res_restoration")}
    store(net, results | {"res_restoration_comparison": curves.reset_index()})
    return frame


def compare_restoration(net: Net, **options: Any) -> pd.DataFrame:
    """Plan with no action, with switching only, and with switching and the fleet; return a row of metrics for each.

    ``options`` go to :func:`run_restoration`; the time limit in seconds holds for each run. The net gets the plan with
    the fleet, and the three recovery curves in ``net.res_restoration_comparison``.
    """
    changes: dict[str, dict[str, Any]] = {
        "no action": {"use_mers": False, "max_switch_operations": 0},
        "switching only": {"use_mers": False},
    }
    changes["switching and fleet"] = {"use_mers": True}
    return _compare(
        net, {name: (type(net)(dict(net)), options | change) for name, change in changes.items()}, "switching and fleet"
    )


def compare_repair_plans(net: Net, plans: Mapping[str, Mapping[int, float]], **options: Any) -> pd.DataFrame:
    """Plan for each repair plan, ``{name: {line: repaired_h}}`` in hours; return a row of metrics for each.

    A damaged line that a plan omits is never repaired in it. ``options`` go to :func:`run_restoration`. The net gets
    the best plan's results, and all recovery curves in ``net.res_restoration_comparison``.
    """
    damage, cases = table(net, "damage"), {}
    if not plans:
        raise InputError("plans is empty. Give at least one, as in {'north first': {12: 2.0, 7: 5.0}}.")
    for name, plan in plans.items():
        if unknown := set(dict(plan)) - set(damage["line"]):
            raise InputError(
                f"Plan {name!r} repairs {counted('line', unknown)}, which net.damage does not list. Add or drop it."
            )
        cases[name] = type(net)(dict(net)), options | {"optimize_repairs": False}
        replace(cases[name][0], {"damage": damage.assign(repaired_h=damage["line"].map(dict(plan)))})
    return _compare(net, cases, None)
