"""Expected load curtailment (ELC) and its spread.

The ELC is the probability-weighted sum of each scenario's weighted curtailment: eqs. (2) and (3) of CIGRE 2022,
(9) and (10) of Electronics 2023, and (15) and (16) of SEGAN 2023.
"""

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
        mers = _ratings_by_bus(mers)
    if mers is not None and not hasattr(mers, "items"):
        raise InputError(f"mers is a {type(mers).__name__}, but must map buses to MW, as in {{7: 0.3}}.")
    sizes = pd.Series(mers, dtype=object)
    p_mw = pd.to_numeric(sizes, errors="coerce").to_numpy(float)
    wrong = ~np.isfinite(p_mw) | (p_mw < 0)
    if wrong.any():
        raise InputError(
            f"mers at {counted('bus', sizes.index[wrong])}: the power must be a number of 0 or more, in MW."
        )
    nodes = feeder.nodes(sizes.index, "mers")
    rated = p_mw > 0
    return nodes[rated], p_mw[rated]


def _ratings_by_bus(mers: pd.DataFrame) -> pd.Series:
    """Read the MW of a table's rows in service: ``max_p_mw`` as in ``net.mer``, or ``p_mw`` as in a result."""
    if "bus" not in mers or not {"max_p_mw", "p_mw"} & set(mers):
        raise InputError("As a table, mers needs the columns bus and max_p_mw.")
    rows = mers[values(mers, "in_service", True)]
    rating = rows.get("max_p_mw", rows.get("p_mw"))
    return pd.Series(rating.to_numpy(), rows["bus"])


def _reachable(net: Net, feeder: Feeder, sites: Array) -> Array:
    """Mark, for each MER, the nodes that it can drive to. Without roads, that is all of them."""
    if not has_rows(net, "road_edge"):
        return np.ones((len(sites), feeder.n_nodes), bool)
    n_buses = len(feeder.bus)
    distance_km = Router(net).matrix(sites, np.arange(n_buses), "length")
    reachable = np.zeros((len(sites), feeder.n_nodes), bool)
    reachable[:, :n_buses] = np.isfinite(distance_km)
    return reachable


def _evaluate(
    net: Net, scenarios: Scenarios, mers: Any, moved: bool, isolation: str | None, ties: str | None
) -> tuple[Feeder, Array, Curtailed]:
    """Return the feeder, each scenario's probability, and what each curtails."""
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = resolve(net, feeder, scenarios)
    sites, sizes_mw = read_mers(feeder, mers)
    reachable = None
    if moved:
        within_limit("MERs", len(sites))
        reachable = _reachable(net, feeder, sites)
    return feeder, outages.probability, curtail(feeder, *outages, sites, sizes_mw, reachable)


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
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The outages, as from :func:`sample_outages`.
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs' ratings in MW, and where they wait. None means no MERs.
    moved : bool
        False keeps them in place, as published. True sends them, in each scenario, to the islands where they serve
        most, among those that a road leads to.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    float
        Each critical load's curtailed MW times its weight, summed, and averaged over the scenarios by probability.
    """
    _, probability, curtailed = _evaluate(net, scenarios, mers, moved, isolation, ties)
    return float(probability @ curtailed.weighted_mw)


def tail_risk(losses: Array, probability: Array, level: float) -> tuple[float, float]:
    """Return the value at risk (VaR), and the mean of the worst ``1 - level`` of the probability (CVaR)."""
    order = np.argsort(losses)
    cumulative = np.cumsum(probability[order])
    # The margin lets a sum that rounding left just short of the level count as reaching it.
    position = int(np.searchsorted(cumulative, level - 1e-12))
    value_at_risk = losses[order][min(position, len(order) - 1)]
    expected_excess = probability @ np.maximum(losses - value_at_risk, 0)
    return float(value_at_risk), float(value_at_risk + expected_excess / (1 - level))


def _standard_error(losses: Array, probability: Array, mean: float) -> float:
    """Estimate the error of a weighted mean. With equal weights, this is the usual s / sqrt(n)."""
    sum_of_squares = float(probability @ probability)
    if sum_of_squares >= 1:  # one scenario holds all the probability, so there is no spread to estimate
        return 0.0
    return float(np.sqrt(probability**2 @ (losses - mean) ** 2 / (1 - sum_of_squares)))


def _load_table(feeder: Feeder, curtailed: Curtailed) -> pd.DataFrame:
    critical = feeder.critical
    off_grid, short, expected_mw = curtailed.loads.T
    columns = {
        "element_type": critical.table.astype(object),
        "bus": feeder.bus[critical.node].to_numpy(),
        "p_mw": critical.p_mw,
        "weight": critical.weight,
        "probability_off_grid": off_grid,
        "probability_curtailed": short,
        "expected_curtailed_mw": expected_mw,
    }
    return pd.DataFrame(columns, critical.element)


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

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The outages, as from :func:`sample_outages`.
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs' ratings in MW, and where they wait. None means no MERs.
    moved : bool
        Whether they drive to the islands where they serve most; see :func:`expected_load_curtailment`.
    level : float
        The confidence level of both the interval and the tail, between 0 and 1.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Summary
        In weighted MW: ``elc_mw``, ``ci_low_mw``, ``ci_high_mw``, ``var_mw``, ``cvar_mw``, and ``by_scenario_mw``.
        ``loads`` is a table of the critical loads with ``probability_off_grid``, ``probability_curtailed`` and
        ``expected_curtailed_mw``. The interval treats the scenarios as independent draws.
    """
    level = number("level", level, high=0.999999, strict=True)
    feeder, probability, curtailed = _evaluate(net, scenarios, mers, moved, isolation, ties)
    losses = curtailed.weighted_mw
    elc_mw = float(probability @ losses)
    half_width = float(ndtri((1 + level) / 2) * _standard_error(losses, probability, elc_mw))
    var_mw, cvar_mw = tail_risk(losses, probability, level)
    return Summary(
        elc_mw=elc_mw,
        ci_low_mw=max(elc_mw - half_width, 0.0),
        ci_high_mw=elc_mw + half_width,
        var_mw=var_mw,
        cvar_mw=cvar_mw,
        by_scenario_mw=losses,
        loads=_load_table(feeder, curtailed),
        notes=feeder.notes,
    )
