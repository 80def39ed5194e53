"""The most probable curve, given how well each rate explains each storm.

A storm's log rate is normal about ``log(rate_per_km) + exponent × log(wind / 30 m/s)``, and is integrated out. The
default curve is the prior, so that what the records do not settle stays as it was. Intervals are Laplace's: from the
curvature at the optimum.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.special import log_ndtr, logsumexp, ndtri
from scipy.stats import norm

from pp_mer.calibration.outcomes import LOG_RATES, TRIALS
from pp_mer.common.types import Array
from pp_mer.errors import SolverError
from pp_mer.hazard.curves import DEFAULT_RATE, REFERENCE_M_PER_S

LEVEL = 0.9  # of all intervals and bands
# The parameters are the rate's logarithm, the exponent, and the spread's logarithm.
_DEFAULT = np.array(
    [np.log(DEFAULT_RATE["rate_per_km"]), DEFAULT_RATE["exponent"], np.log(DEFAULT_RATE["storm_sigma"])]
)
_IS_LOGARITHM = np.array([True, False, True])
_PRIOR_STD = np.array([10.0, 1.5, 0.5])  # assumptions. The first is so wide that one storm sets the rate
_ONE_SIDED_STD = 1.5  # of the rate, where the records bound it from one side only and would drive it without end
_BOUNDS = [(-20.0, 10.0), (0.5, 15.0), (np.log(0.1), np.log(5.0))]
_STEP = LOG_RATES[1] - LOG_RATES[0]
_EXPLAINS = -2.0  # a rate with a log likelihood above this is not ruled out
_CALM_M_PER_S = 0.1  # calm has no logarithm
_SETTLED = 0.7  # a parameter is settled once its uncertainty has shrunk to this share of the prior's


def log_wind(wind_m_per_s: Array | float) -> Array:
    """Return the logarithm of the wind, relative to that at which a rate is stated."""
    return np.log(np.maximum(wind_m_per_s, _CALM_M_PER_S) / REFERENCE_M_PER_S)


def _natural(parameters: Array) -> dict[str, float]:
    return dict(zip(DEFAULT_RATE, np.where(_IS_LOGARITHM, np.exp(parameters), parameters).tolist()))


class CurveFit(NamedTuple):
    """A curve, and how uncertain it is."""

    parameters: Array
    covariance: Array
    is_one_sided: bool = False

    @property
    def curve(self) -> dict[str, float]:
        """The columns of ``net.fragility``."""
        return _natural(self.parameters)

    @property
    def interval(self) -> tuple[dict[str, float], dict[str, float]]:
        """The low and the high end for each of those columns."""
        margin = ndtri((1 + LEVEL) / 2) * np.sqrt(np.diag(self.covariance))
        return _natural(self.parameters - margin), _natural(self.parameters + margin)

    @property
    def unsettled(self) -> list[str]:
        """List the columns on which the records say little more than the prior did."""
        is_open = np.sqrt(np.diag(self.covariance)) > _SETTLED * _PRIOR_STD
        is_open[0] = self.is_one_sided
        return [name for name, marked in zip(DEFAULT_RATE, is_open) if marked]

    def log_rates(self, wind_m_per_s: float) -> Array:
        """Draw the log rates of storms of this wind, with both the spread between storms and the fit's uncertainty."""
        rng = np.random.default_rng(2)
        log_rate, exponent, log_sigma = rng.multivariate_normal(self.parameters, self.covariance, TRIALS).T
        severity = rng.permutation(ndtri((np.arange(TRIALS) + 0.5) / TRIALS))
        return log_rate + exponent * log_wind(wind_m_per_s) + np.exp(log_sigma) * severity


DEFAULT_FIT = CurveFit(_DEFAULT, np.zeros((3, 3)))


def _log_evidence(parameters: Array, log_winds: Array, likelihood: Array) -> tuple[float, Array]:
    """Return the log probability of all records, and its gradient."""
    log_rate, exponent, log_sigma = parameters
    sigma = np.exp(log_sigma)
    z = (LOG_RATES - (log_rate + exponent * log_winds)[:, None]) / sigma
    log_mass = np.log(_STEP / sigma / np.sqrt(2 * np.pi)) - z**2 / 2
    by_mean, by_spread = z.copy(), z**2 - 1  # the derivatives of log_mass by mean / sigma, and by log_sigma
    for end, outward in ((0, -1), (-1, 1)):  # the first and the last rate stand for all beyond them
        edge = outward * z[:, end] - _STEP / sigma / 2
        log_mass[:, end] = log_ndtr(-edge)
        mills_ratio = np.exp(norm.logpdf(edge) - log_mass[:, end])
        by_mean[:, end], by_spread[:, end] = outward * mills_ratio, edge * mills_ratio

    joint = log_mass + likelihood
    by_storm = logsumexp(joint, axis=1)
    weight = np.exp(joint - by_storm[:, None])
    pull = (weight * by_mean).sum(axis=1) / sigma
    return by_storm.sum(), np.array([pull.sum(), pull @ log_winds, (weight * by_spread).sum()])


def fit_curve(wind_m_per_s: Array, likelihood: Array, start: CurveFit = DEFAULT_FIT) -> CurveFit:
    """Fit the curve to storms. ``likelihood`` has a row of ``log_likelihood`` for each; with none, the default stays."""
    if not len(likelihood):
        return DEFAULT_FIT
    log_winds = log_wind(wind_m_per_s)
    is_one_sided = bool((likelihood[:, [0, -1]] > _EXPLAINS).all(axis=0).any())
    prior_std = np.append(_ONE_SIDED_STD, _PRIOR_STD[1:]) if is_one_sided else _PRIOR_STD
    # The rate uses up one storm. This term allows for that, as dividing by n - 1 does in a sample's variance.
    correction = np.array([0.0, 0.0, 0.0 if is_one_sided else 1.0])

    def cost(parameters: Array) -> tuple[float, Array]:
        evidence, gradient = _log_evidence(parameters, log_winds, likelihood)
        off_default = (parameters - _DEFAULT) / prior_std
        value = off_default @ off_default / 2 - evidence - correction @ parameters
        return value, off_default / prior_std - gradient - correction

    best = minimize(cost, start.parameters, jac=True, method="L-BFGS-B", bounds=_BOUNDS)
    if not np.isfinite(best.fun):
        raise SolverError(f"The fit to the past storms failed: {best.message}. Check their winds and their units.")
    curvature = approx_fprime(best.x, lambda parameters: cost(parameters)[1], 1e-5)
    # In units of the prior, no direction may be flatter than the prior itself.
    scale = np.outer(prior_std, prior_std)
    steepness, directions = np.linalg.eigh(scale * (curvature + curvature.T) / 2)
    covariance = scale * (directions / np.maximum(steepness, 1.0) @ directions.T)
    return CurveFit(best.x, covariance, is_one_sided)
