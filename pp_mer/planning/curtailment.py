"""Expected load curtailment (ELC) and its spread.

The ELC is the probability-weighted sum of each scenario's weighted curtailment: eqs. (2) and (3) of CIGRE 2022,
(9) and (10) of Electronics 2023, and (15) and (16) of SEGAN 2023.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.travel import Travel
from pp_mer.common.arguments import choice, number, within_limit
from pp_mer.common.statistics import half_width, tail_risk
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.feeder.supply import curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.operation.arguments import mer_table, read_fleet
from pp_mer.operation.expectation import deliver
from pp_mer.operation.model import read_model
from pp_mer.tables.access import has_rows

MODELS = ("connectivity", "delivered")


class _Losses(NamedTuple):
    """What a model curtails."""

    outages: ResolvedScenarios
    weighted_mw: Array  # by scenario
    loads: pd.DataFrame
    notes: list[str]


def read_mers(feeder: Feeder, mers: Any) -> tuple[Array, Array]:
    """Return the nodes and MW of MERs given as ``{bus: p_mw}``, a Series, or a table such as ``net.mer``."""
    rows = mer_table(feeder, mers)
    return rows["node"].to_numpy(), rows["max_p_mw"].to_numpy(float)


def _reachable(net: Net, feeder: Feeder, sites: Array) -> Array:
    """Mark, for each MER, the nodes that it can drive to. Without roads, that is all of them."""
    if not has_rows(net, "road_edge"):
        return np.ones((len(sites), feeder.n_nodes), bool)
    n_buses = len(feeder.bus)
    distance_km = Travel(net).km(sites, np.arange(n_buses))
    reachable = np.zeros((len(sites), feeder.n_nodes), bool)
    reachable[:, :n_buses] = np.isfinite(distance_km)
    return reachable


def _load_table(feeder: Feeder, off_grid: Array, short: Array, expected_mw: Array) -> pd.DataFrame:
    critical = feeder.critical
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


def sampling_error(by_scenario: Array, outages: ResolvedScenarios, level: float) -> float:
    """Return half the confidence interval of a mean over outages. A single outage is taken as known, not sampled."""
    if np.count_nonzero(outages.probability) == 1:
        return 0.0
    return half_width(by_scenario, outages.probability, level, draws=outages.draws)


def _connected(net: Net, feeder: Feeder, outages: ResolvedScenarios, mers: Any, moved: bool) -> _Losses:
    """Count what is connected to a source with enough MW as served, as published."""
    sites, sizes_mw = read_mers(feeder, mers)
    reachable = None
    if moved:
        within_limit("MERs", len(sites))
        reachable = _reachable(net, feeder, sites)
    curtailed = curtail(feeder, outages.breaks, outages.bits, outages.probability, sites, sizes_mw, reachable)
    return _Losses(outages, curtailed.weighted_mw, _load_table(feeder, *curtailed.loads.T), feeder.notes)


def _delivered(net: Net, feeder: Feeder, outages: ResolvedScenarios, mers: Any, moved: bool) -> _Losses:
    """Count what can be served within the limits of an AC power flow."""
    fleet = read_fleet(net, feeder, mers, moved)
    model, _, notes = read_model(net, feeder)
    delivered = deliver(model, outages, fleet)
    short, lost_share = delivered.load_risk[0, model.loads.of_critical].T
    off_grid = curtail(feeder, *outages).loads[:, 0]
    loads = _load_table(feeder, off_grid, short, lost_share * feeder.critical.p_mw)
    return _Losses(outages, delivered.weighted_mw[:, 0], loads, feeder.notes + notes)


def _evaluate(
    net: Net, scenarios: Scenarios, mers: Any, moved: bool, model: str, isolation: str | None, ties: str | None
) -> _Losses:
    choice("model", model, MODELS)
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = resolve(net, feeder, scenarios)
    evaluate = _delivered if model == "delivered" else _connected
    return evaluate(net, feeder, outages, mers, moved)


def expected_load_curtailment(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    moved: bool = False,
    model: str = "connectivity",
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
    model : {"connectivity", "delivered"}
        ``"connectivity"`` counts what is connected to enough MW as served, as published, and so gives a lower bound.
        ``"delivered"`` also keeps voltages and ratings, as :func:`operate` does. It uses all cores, or the active
        joblib backend.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    float
        Each critical load's curtailed MW times its weight, summed, and averaged over the scenarios by probability.
    """
    losses = _evaluate(net, scenarios, mers, moved, model, isolation, ties)
    return float(losses.outages.probability @ losses.weighted_mw)


def curtailment_risk(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    moved: bool = False,
    model: str = "connectivity",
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
    model : {"connectivity", "delivered"}
        What counts as served; see :func:`expected_load_curtailment`.
    level : float
        The confidence level of both the interval and the tail, between 0 and 1.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Summary
        In weighted MW: ``elc_mw``, ``ci_low_mw``, ``ci_high_mw``, ``var_mw``, ``cvar_mw``, and ``by_scenario_mw``.
        ``loads`` is a table of the critical loads with ``probability_off_grid``, ``probability_curtailed`` and
        ``expected_curtailed_mw``. In the interval, scenarios that share a shifted track count as one draw.
    """
    level = number("level", level, high=0.999999, strict=True)
    losses = _evaluate(net, scenarios, mers, moved, model, isolation, ties)
    elc_mw = float(losses.outages.probability @ losses.weighted_mw)
    error_mw = sampling_error(losses.weighted_mw, losses.outages, level)
    var_mw, cvar_mw = tail_risk(losses.weighted_mw, losses.outages.probability, level)
    return Summary(
        elc_mw=elc_mw,
        ci_low_mw=max(elc_mw - error_mw, 0.0),
        ci_high_mw=elc_mw + error_mw,
        var_mw=var_mw,
        cvar_mw=cvar_mw,
        by_scenario_mw=losses.weighted_mw,
        loads=losses.loads,
        notes=losses.notes,
    )
