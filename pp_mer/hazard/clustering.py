"""The published clusterings of outage vectors."""

import warnings

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import InputError

METHODS = ("kmeans", "kmedians", "fuzzy")


def _kmeans(points: Array, chance: Array, k: int, seed: int) -> tuple[Array, Array]:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):  # threads would reorder its sums
        fitted = KMeans(k, n_init=1, random_state=seed).fit(points, sample_weight=chance)
    return fitted.cluster_centers_, fitted.labels_


def _kmedians(points: Array, chance: Array, k: int, seed: int) -> tuple[Array, Array]:
    distinct = np.unique(points, axis=0)
    centres = distinct[np.random.default_rng(seed).choice(len(distinct), k, replace=False)]
    for _ in range(100):
        # Between vectors of 0 and 1, the L1 distance is |x| + |c| - 2 x.c, and the median is the majority.
        labels = np.argmin(centres.sum(axis=1) - 2 * points @ centres.T, axis=1)
        failed, mass = np.zeros_like(centres), np.bincount(labels, chance, k)[:, None]
        np.add.at(failed, labels, points * chance[:, None])
        moved = np.where(np.isclose(2 * failed, mass, rtol=1e-9, atol=0), centres, 2 * failed > mass)
        if (moved == centres).all():
            break
        centres = moved
    return centres, labels


def _fuzzy(points: Array, k: int, seed: int, fuzzifier: float) -> tuple[Array, Array]:
    from skfuzzy.cluster import cmeans

    start = np.random.default_rng(seed).random((k, len(points)))  # its own seed would reset NumPy's global generator
    centres, membership, *_ = cmeans(points.T, k, fuzzifier, error=1e-3, maxiter=150, init=start / start.sum(axis=0))
    return centres, membership.argmax(axis=0)


def cluster(failed: Array, chance: Array, k: int, method: str, seed: int, fuzzifier: float) -> tuple[Array, Array]:
    """Return the centres, rounded to outages, and each scenario's cluster. Raise if the centres collapse."""
    points = failed.astype(float)
    if method == "fuzzy":
        centres, labels = _fuzzy(points, k, seed, fuzzifier)
    else:
        centres, labels = (_kmeans if method == "kmeans" else _kmedians)(points, chance, k, seed)
    rounded = centres > 0.5
    distinct = len(np.unique(rounded[np.unique(labels)], axis=0))
    if distinct < k / 4 or distinct == 1 < k:
        way_out = "Lower the fuzzifier toward 1, or use" if method == "fuzzy" else "Lower k, or use"
        raise InputError(
            f"The {method} clustering collapsed: its {k} centres round to {distinct} distinct outage patterns. "
            f"{way_out} method='stratified'."
        )
    return rounded, labels


def indices(failed: Array, labels: Array, seed: int) -> dict[str, float]:
    """Score a partition. The silhouette is taken on at most 10,000 scenarios."""
    from sklearn import metrics

    points = failed.astype(float)
    return {
        "silhouette": metrics.silhouette_score(points, labels, sample_size=min(len(points), 10_000), random_state=seed),
        "calinski_harabasz": metrics.calinski_harabasz_score(points, labels),
        "davies_bouldin": metrics.davies_bouldin_score(points, labels),
    }
