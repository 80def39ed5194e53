"""Fewer scenarios that stand for many, and what the reduction costs in ELC."""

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
from pp_mer.hazard.scenarios import Scenarios, like, resolve, unpacked

METHODS = ("stratified", *clustering.METHODS)
_PROBES = 32


def _features(feeder: Feeder, outages: tuple[Array, Array, Array], seed: int) -> Array:
    """Return each scenario's curtailment without MERs, then with random trial fleets."""
    rng, bare = np.random.default_rng(seed), curtail(feeder, *outages)
    columns, risk = [bare.weighted_mw], bare.loads[:, 2]
    for _ in range(_PROBES if risk.any() else 0):
        count = rng.integers(1, 9)
        sites = rng.choice(feeder.critical.node, count, p=risk / risk.sum())
        sizes = np.full(count, rng.uniform(0.5, 1.5) * risk.sum() / count)
        columns.append(curtail(feeder, *outages, sites, sizes).weighted_mw)
    return np.column_stack(columns)


def _stratified(features: Array, chance: Array, k: int) -> tuple[Array, Array, Array]:
    """Cut the scenarios into strata by severity, and pick one of each so that all features keep their means."""
    order = np.lexsort((features.sum(axis=1), features[:, 0]))
    order = order[chance[order] > 0]
    # Strata hold equal probability, but get narrower where severity climbs, so that a rare disaster keeps its own.
    mass = chance[order] * (1 + features[order, 0] / max(chance @ features[:, 0], 1e-300))
    position = (np.cumsum(mass) - mass / 2) / mass.sum()
    strata = np.split(order, np.flatnonzero(np.diff((position * k).astype(int))) + 1)
    weights, means = np.array([chance[rows].sum() for rows in strata]), chance @ features
    relative = features / np.where(means > 0, means, np.inf)
    relative[:, 0] *= 5  # the ELC without MERs matters most
    picks = np.array([rows[len(rows) // 2] for rows in strata])
    miss = weights @ relative[picks] - chance @ relative
    for _ in range(10):
        for i, rows in enumerate(strata):
            trial = miss + weights[i] * (relative[rows] - relative[picks[i]])
            best = np.argmin((trial**2).sum(axis=1))
            picks[i], miss = rows[best], trial[best]
    labels = np.zeros(len(chance), int)
    labels[order] = np.repeat(np.arange(len(strata)), [len(rows) for rows in strata])
    return picks, weights, labels


def _reduce(
    net: Net, scenarios: Scenarios, k: int, method: str, seed: int, fuzzifier: float
) -> tuple[Scenarios, Array]:
    k, seed, feeder = whole("k", k), whole("seed", seed, low=0), read_feeder(net)
    choice("method", method, METHODS)
    outages = _, bits, chance = resolve(net, feeder, scenarios)
    _, first, labels = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True)
    if len(first) <= k:
        few, weights = scenarios[first], np.bincount(labels, chance)
    elif method == "stratified":
        picks, weights, labels = _stratified(_features(feeder, outages, seed), chance, k)
        few = scenarios[picks]
    else:
        within_limit("clustering cells", len(bits) * max(8 * bits.shape[1], k))
        fuzzifier = number("fuzzifier", fuzzifier, low=1.0, strict=True)
        centres, labels = clustering.cluster(unpacked(scenarios), chance, k, method, seed, fuzzifier)
        weights = np.bincount(labels, chance, k)
        few, weights = like(scenarios, centres[weights > 0], weights[weights > 0]), weights[weights > 0]
    few.probability = weights / weights.sum()
    full = float(chance @ curtail(feeder, *outages).weighted_mw)
    kept = float(few.probability @ curtail(feeder, *resolve(net, feeder, few)).weighted_mw)
    error = (kept - full) / full if full else 0.0
    few.reduction = Summary(method=method, n_full=len(bits), elc_full_mw=full, elc_reduced_mw=kept, elc_error=error)
    return few, labels


def reduce_scenarios(
    net: Net, scenarios: Scenarios, k: int = 200, *, method: str = "stratified", seed: int = 0, fuzzifier: float = 1.05
) -> Scenarios:
    """Replace scenarios by at most ``k`` weighted ones.

    Parameters
    ----------
    method : {"stratified", "kmeans", "kmedians", "fuzzy"}
        ``"stratified"`` keeps the ELC. The three published clusterings bias it low.
    fuzzifier : float
        For fuzzy c-means. Much above 1.05, its centres collapse, which is an error.

    Returns
    -------
    Scenarios
        Its ``reduction`` holds ``elc_full_mw``, ``elc_reduced_mw`` and their relative difference ``elc_error``.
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
    """Reduce by each method, and tabulate its cluster indices beside its ELC (MW) and relative ELC error."""
    rows = {}
    for method in methods:
        few, labels = _reduce(net, scenarios, k, method, seed, fuzzifier)
        if not 1 < len(np.unique(labels)) < len(labels):
            raise InputError(
                f"Cluster indices need more than one cluster and fewer than the {len(labels)} scenarios. Change k."
            )
        within_limit("clustering cells", len(labels) * 8 * scenarios._bits.shape[1])
        figures = {key: value for key, value in (few.reduction or {}).items() if key.startswith("elc")}
        rows[method] = {"scenarios": len(few), **clustering.indices(unpacked(scenarios), labels, seed), **figures}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
