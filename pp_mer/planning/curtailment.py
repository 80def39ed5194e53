"""Expected load curtailment (ELC) and its spread."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pp_mer.common.arguments import counted, number, within_limit
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.supply import Curtailed, curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.roads.routing import Router
from pp_mer.tables.access import has_rows, values


def read_mers(feeder: Feeder, mers: Any) -> tuple[Array, Array]:
    """Return the nodes and MW of MERs given as ``{bus: p_mw}``, a Series, or a table such as ``net.mer``."""
    if isinstance(mers, pd.DataFrame):
        if "bus" not in mers or not {"max_p_mw", "p_mw"} & set(mers):
            raise InputError("As a table, mers needs the columns bus and max_p_mw.")
        rows = mers[values(mers, "in_service", True)]
        mers = pd.Series(rows.get("max_p_mw", rows.get("p_mw")).to_numpy(), rows["bus"])
    if mers is not None and not hasattr(mers, "items"):
        raise InputError(f"mers is a {type(mers).__name__}, but must map buses to MW, as in {{7: 0.3}}.")
    sizes = pd.Series(mers, dtype=object)
    p_mw = pd.to_numeric(sizes, errors="coerce").to_numpy(float)
    if (wrong := ~np.isfinite(p_mw) | (p_mw < 0)).any():
        raise InputError(
            f"mers at {counted('bus', sizes.index[wrong])}: the power must be a number of 0 or more, in MW."
        )
    return feeder.nodes(sizes.index, "mers")[p_mw > 0], p_mw[p_mw > 0]


def _evaluate(
    net: Net, scenarios: Scenarios, mers: Any, moved: bool, isolation: str | None, ties: str | None
) -> tuple[Feeder, Array, Curtailed]:
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages, (sites, sizes), reachable = resolve(net, feeder, scenarios), read_mers(feeder, mers), None
    if moved:
        within_limit("MERs", len(sites))
        reachable = np.ones((len(sites), feeder.n_nodes), bool)
        if has_rows(net, "road_edge"):
            reachable[:] = False
            reachable[:, : len(feeder.bus)] = np.isfinite(
                Router(net).matrix(sites, np.arange(len(feeder.bus)), "length")
            )
    return feeder, outages[2], curtail(feeder, *outages, sites, sizes, reachable)


def expected_load_curtailment(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    moved: bool = False,
    isolation: str | None = None,
    ties: str | None = None,
) -> float:
    """Return the expected curtailment of critical load (ELC), in weighted MW.

    Parameters
    ----------
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs and where they wait. None means no MERs.
    moved : bool
        False keeps them in place, as published. True sends them, in each scenario, to the islands where they serve
        most, among those that a road leads to.
    isolation, ties
        Override the net's options; see :func:`set_options`.
    """
    _, chance, curtailed = _evaluate(net, scenarios, mers, moved, isolation, ties)
    return float(chance @ curtailed.weighted_mw)


def tail(losses: Array, chance: Array, level: float) -> tuple[float, float]:
    """Return the value at risk, and the mean of the worst ``1 - level`` of the probability."""
    order = np.argsort(losses)
    at_risk = losses[order][min(int(np.searchsorted(np.cumsum(chance[order]), level - 1e-12)), len(order) - 1)]
    return float(at_risk), float(at_risk + chance @ np.maximum(losses - at_risk, 0) / (1 - level))


def curtailment_risk(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    moved: bool = False,
    level: float = 0.95,
    isolation: str | None = None,
    ties: str | None = None,
) -> Summary:
    """Return the ELC with its confidence interval, its tail, and each critical load's risk.

    Takes the arguments of :func:`expected_load_curtailment`. ``level`` is that of both the interval and the tail.

    Returns
    -------
    Summary
        In weighted MW: ``elc_mw``, ``ci_low_mw``, ``ci_high_mw``, ``var_mw``, ``cvar_mw``, and ``by_scenario_mw``.
        ``loads`` is a table of the critical loads with ``probability_off_grid``, ``probability_curtailed`` and
        ``expected_curtailed_mw``. The interval treats the scenarios as independent draws.
    """
    level = number("level", level, high=0.999999, strict=True)
    feeder, chance, curtailed = _evaluate(net, scenarios, mers, moved, isolation, ties)
    losses, critical = curtailed.weighted_mw, feeder.critical
    mean, overlap = float(chance @ losses), float(chance @ chance)
    error = np.sqrt(chance**2 @ (losses - mean) ** 2 / (1 - overlap)) if overlap < 1 else 0.0
    half, (at_risk, beyond) = float(ndtri((1 + level) / 2) * error), tail(losses, chance, level)
    columns = {"element_type": critical.table.astype(object), "bus": feeder.bus[critical.node].to_numpy()}
    columns |= {"p_mw": critical.p_mw, "weight": critical.weight}
    columns |= dict(zip(("probability_off_grid", "probability_curtailed", "expected_curtailed_mw"), curtailed.loads.T))
    return Summary(
        elc_mw=mean,
        ci_low_mw=max(mean - half, 0.0),
        ci_high_mw=mean + half,
        var_mw=at_risk,
        cvar_mw=beyond,
        by_scenario_mw=losses,
        loads=pd.DataFrame(columns, critical.element),
        notes=feeder.notes,
    )
