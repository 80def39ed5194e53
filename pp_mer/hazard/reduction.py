"""Fewer scenarios that stand for many, and what the reduction costs in ELC."""

import logging
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, number, whole, within_limit
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.supply import curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard import clustering
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve, unpacked, with_same_elements

logger = logging.getLogger(__name__)

METHODS = ("stratified", *clustering.METHODS)
_TRIAL_FLEETS = 32  # more keep the ELC of more placements; each costs a pass over all scenarios
_MOST_TRIAL_UNITS = 8
_NO_MER_EMPHASIS = 5  # the error in the ELC without MERs counts this many times that of a trial fleet
_BALANCING_ROUNDS = 10  # more can lower the error that is left, and take longer


def _trial_curtailments(feeder: Feeder, outages: ResolvedScenarios, seed: int) -> Array:
    """Return each scenario's curtailment without MERs (column 0), then with random trial fleets."""
    rng = np.random.default_rng(seed)
    without_mers = curtail(feeder, *outages)
    columns = [without_mers.weighted_mw]
    expected_mw = without_mers.loads[:, 2]  # curtailed, by critical load
    if expected_mw.any():
        # Like a real fleet, a trial one waits where load is at risk, and is about as large as the risk.
        for _ in range(_TRIAL_FLEETS):
            n_units = rng.integers(1, _MOST_TRIAL_UNITS + 1)
            sites = rng.choice(feeder.critical.node, n_units, p=expected_mw / expected_mw.sum())
            sizes_mw = np.full(n_units, rng.uniform(0.5, 1.5) * expected_mw.sum() / n_units)
            columns.append(
                curtail(feeder, outages.breaks, outages.bits, outages.probability, sites, sizes_mw).weighted_mw
            )
    return np.column_stack(columns)


def _strata(curtailments: Array, probability: Array, k: int) -> list[Array]:
    """Cut the possible scenarios into at most ``k`` strata of rising severity."""
    severity = curtailments[:, 0]
    order = np.lexsort((curtailments.sum(axis=1), severity))
    order = order[probability[order] > 0]
    # Strata hold equal probability, but get narrower where severity climbs, so that a rare disaster keeps its own.
    mean_severity = max(probability @ severity, 1e-300)
    mass = probability[order] * (1 + severity[order] / mean_severity)
    midpoint = (np.cumsum(mass) - mass / 2) / mass.sum()
    stratum = (midpoint * k).astype(int)
    return np.split(order, np.flatnonzero(np.diff(stratum)) + 1)


def _stratified(curtailments: Array, probability: Array, k: int) -> tuple[Array, Array, Array]:
    """Pick one scenario of each stratum so that all columns keep their means. Return picks, weights and labels."""
    strata = _strata(curtailments, probability, k)
    weights = np.array([probability[rows].sum() for rows in strata])
    means = probability @ curtailments
    relative = curtailments / np.where(means > 0, means, np.inf)
    relative[:, 0] *= _NO_MER_EMPHASIS
    # Start from each stratum's median. Then let each in turn pick what best cancels the error of the others.
    picks = np.array([rows[len(rows) // 2] for rows in strata])
    error = weights @ relative[picks] - probability @ relative
    for _ in range(_BALANCING_ROUNDS):
        for i, rows in enumerate(strata):
            error_if_picked = error + weights[i] * (relative[rows] - relative[picks[i]])
            best = np.argmin((error_if_picked**2).sum(axis=1))
            picks[i] = rows[best]
            error = error_if_picked[best]
    labels = np.zeros(len(probability), int)
    for i, rows in enumerate(strata):
        labels[rows] = i
    return picks, weights, labels


def _elc_mw(feeder: Feeder, outages: ResolvedScenarios, probability: Array) -> float:
    return float(probability @ curtail(feeder, *outages).weighted_mw)


def _reduce(
    net: Net, scenarios: Scenarios, k: int, method: str, seed: int, fuzzifier: float
) -> tuple[Scenarios, Array]:
    """Return the reduced scenarios, and the cluster of each original one."""
    k = whole("k", k)
    seed = whole("seed", seed, low=0)
    feeder = read_feeder(net)
    choice("method", method, METHODS)
    outages = resolve(net, feeder, scenarios)
    probability = outages.probability
    n_scenarios, n_bytes = outages.bits.shape
    patterns = outages.bits.view(f"V{n_bytes}").ravel()  # each row as one value, which sorts much faster
    _, distinct, labels = np.unique(patterns, return_index=True, return_inverse=True)
    if len(distinct) <= k:  # merging the repeats is enough, and keeps every island
        reduced = scenarios[distinct]
        weights = np.bincount(labels, probability)
    elif method == "stratified":
        picks, weights, labels = _stratified(_trial_curtailments(feeder, outages, seed), probability, k)
        reduced = scenarios[picks]
    else:
        within_limit("clustering cells", n_scenarios * max(8 * n_bytes, k))
        fuzzifier = number("fuzzifier", fuzzifier, low=1.0, strict=True)
        centres, labels = clustering.cluster(unpacked(scenarios), probability, k, method, seed, fuzzifier)
        weights = np.bincount(labels, probability, k)
        used = weights > 0
        weights = weights[used]
        reduced = with_same_elements(scenarios, centres[used], weights)
    reduced.probability = weights / weights.sum()
    reduced.storms_per_year = scenarios.storms_per_year
    # One that is kept stands for others of any class.
    reduced._draws = reduced._draws._replace(stratum=np.zeros(len(reduced), np.int64))

    full_mw = _elc_mw(feeder, outages, probability)
    reduced_mw = _elc_mw(feeder, resolve(net, feeder, reduced), reduced.probability)
    logger.info("Reduced %d scenarios to %d: ELC %.6g MW, was %.6g MW", n_scenarios, len(reduced), reduced_mw, full_mw)
    reduced.reduction = Summary(
        method=method,
        n_full=n_scenarios,
        elc_full_mw=full_mw,
        elc_reduced_mw=reduced_mw,
        elc_error=(reduced_mw - full_mw) / full_mw if full_mw else 0.0,
    )
    return reduced, labels


def reduce_scenarios(
    net: Net, scenarios: Scenarios, k: int = 200, *, method: str = "stratified", seed: int = 0, fuzzifier: float = 1.05
) -> Scenarios:
    """Replace scenarios by at most ``k`` weighted ones.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The full set.
    k : int
        The most scenarios to keep.
    method : {"stratified", "kmeans", "kmedians", "fuzzy"}
        ``"stratified"`` keeps the ELC. The three published clusterings bias it low.
    seed : int
        The same seed gives the same reduction.
    fuzzifier : float
        For fuzzy c-means. Much above 1.05, its centres collapse, which is an error.

    Returns
    -------
    Scenarios
        Its ``reduction`` holds ``elc_full_mw``, ``elc_reduced_mw`` and their relative difference ``elc_error``.
        A scenario that is picked keeps its numbers of breaks. In a cluster's centre, each failed line has one.
    """
    return _reduce(net, scenarios, k, method, seed, fuzzifier)[0]


def compare_reductions(
    net: Net,
    scenarios: Scenarios,
    k: int = 200,
    *,
    methods: Iterable[str] = METHODS,
    seed: int = 0,
    fuzzifier: float = 1.05,
) -> pd.DataFrame:
    """Reduce by each method, and tabulate its cluster indices beside its ELC.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The full set.
    k : int
        The most scenarios to keep.
    methods : iterable of str
        Those of :func:`reduce_scenarios`; by default all.
    seed : int
        The same seed gives the same reductions.
    fuzzifier : float
        For fuzzy c-means; see :func:`reduce_scenarios`.

    Returns
    -------
    DataFrame
        By method: the ``scenarios`` kept; ``silhouette``, ``calinski_harabasz`` and ``davies_bouldin``;
        ``elc_full_mw`` and ``elc_reduced_mw`` in weighted MW; and their relative difference ``elc_error``.
    """
    rows = {}
    for method in methods:
        reduced, labels = _reduce(net, scenarios, k, method, seed, fuzzifier)
        if not 1 < len(np.unique(labels)) < len(labels):
            raise InputError(
                f"Cluster indices need more than one cluster and fewer than the {len(labels)} scenarios. Change k."
            )
        within_limit("clustering cells", len(labels) * 8 * scenarios._bits.shape[1])
        figures = {key: value for key, value in (reduced.reduction or {}).items() if key.startswith("elc")}
        rows[method] = {"scenarios": len(reduced), **clustering.indices(unpacked(scenarios), labels, seed), **figures}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
