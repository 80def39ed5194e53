"""The published clusterings of outage vectors. Equation numbers are those of Gautam and Benidris (SEGAN 2023)."""

import warnings

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import InputError

METHODS = ("kmeans", "kmedians", "fuzzy")
# More rounds and a finer tolerance let the centres settle further, and take longer.
_KMEDIANS_ROUNDS = 100
_FUZZY_ROUNDS = 150
_FUZZY_TOLERANCE = 1e-3
_COLLAPSED_SHARE = 1 / 4  # of k; with fewer distinct centres, the result is no reduction to k scenarios
_SILHOUETTE_SCENARIOS = 10_000  # its cost grows with the square of this


def _kmeans(points: Array, probability: Array, k: int, seed: int) -> tuple[Array, Array]:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):  # threads would reorder its sums
        fitted = KMeans(k, n_init=1, random_state=seed).fit(points, sample_weight=probability)
    return fitted.cluster_centers_, fitted.labels_


def _kmedians(points: Array, probability: Array, k: int, seed: int) -> tuple[Array, Array]:
    distinct = np.unique(points, axis=0)
    centres = distinct[np.random.default_rng(seed).choice(len(distinct), k, replace=False)]
    for _ in range(_KMEDIANS_ROUNDS):
        # Between vectors of 0 and 1, the L1 distance is |x| + |c| - 2 x.c, and the median is the majority.
        labels = np.argmin(centres.sum(axis=1) - 2 * points @ centres.T, axis=1)
        cluster_mass = np.bincount(labels, probability, k)[:, None]
        failed_mass = np.zeros_like(centres)
        np.add.at(failed_mass, labels, points * probability[:, None])
        tied = np.isclose(2 * failed_mass, cluster_mass, rtol=1e-9, atol=0)  # as is every cell of an empty cluster
        medians = np.where(tied, centres, 2 * failed_mass > cluster_mass)
        if (medians == centres).all():
            break
        centres = medians
    return centres, labels


def _fuzzy(points: Array, k: int, seed: int, fuzzifier: float) -> tuple[Array, Array]:
    """Run fuzzy c-means, eqs. (9) to (11). Each scenario then joins the cluster of its highest membership."""
    from skfuzzy.cluster import cmeans

    start = np.random.default_rng(seed).random((k, len(points)))  # its own seed would reset NumPy's global generator
    start /= start.sum(axis=0)
    centres, membership, *_ = cmeans(points.T, k, fuzzifier, error=_FUZZY_TOLERANCE, maxiter=_FUZZY_ROUNDS, init=start)
    return centres, membership.argmax(axis=0)


def cluster(failed: Array, probability: Array, k: int, method: str, seed: int, fuzzifier: float) -> tuple[Array, Array]:
    """Return the centres, rounded to outages, and each scenario's cluster. Raise if the centres collapse."""
    points = failed.astype(float)
    if method == "fuzzy":
        centres, labels = _fuzzy(points, k, seed, fuzzifier)
    elif method == "kmeans":
        centres, labels = _kmeans(points, probability, k, seed)
    else:
        centres, labels = _kmedians(points, probability, k, seed)
    rounded = centres > 0.5
    distinct = len(np.unique(rounded[np.unique(labels)], axis=0))
    all_alike = distinct == 1 and k > 1
    if all_alike or distinct < _COLLAPSED_SHARE * k:
        way_out = "Lower the fuzzifier toward 1, or use" if method == "fuzzy" else "Lower k, or use"
        raise InputError(
            f"The {method} clustering collapsed: its {k} centres round to {distinct} distinct outage patterns. "
            f"{way_out} method='stratified'."
        )
    return rounded, labels


def indices(failed: Array, labels: Array, seed: int) -> dict[str, float]:
    """Score a partition by silhouette, eq. (12), Davies-Bouldin, eq. (13), and Calinski-Harabasz, eq. (14)."""
    from sklearn import metrics

    points = failed.astype(float)
    sample_size = min(len(points), _SILHOUETTE_SCENARIOS)
    return {
        "silhouette": metrics.silhouette_score(points, labels, sample_size=sample_size, random_state=seed),
        "calinski_harabasz": metrics.calinski_harabasz_score(points, labels),
        "davies_bouldin": metrics.davies_bouldin_score(points, labels),
    }
