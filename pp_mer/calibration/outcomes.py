"""What a storm's record would show at each rate of breaks, and so how well each rate explains a record."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit, logsumexp
from scipy.stats import poisson

from pp_mer.calibration.protection import ProtectionZones
from pp_mer.common.types import Array
from pp_mer.hazard.curves import MOST_BREAKS_PER_KM

# The logarithm of a storm's breaks per km, from as good as none to one in every span.
LOG_RATES = np.linspace(-16.0, np.log(MOST_BREAKS_PER_KM), 381)
TRIALS = 2000  # simulated storms at each rate
FIGURES = ("damages", "peak_share_out", "customer_hours")
SHARE_RANGE = (0.01, 0.99)  # a record cannot tell less from the outages of any day, or more from everybody
NEARLY_ALL = 0.95  # a share above this says only that the storm was at least so bad
# Assumed errors, as standard deviations: of a recorded share's log-odds, and of the estimated hours' logarithm.
_SHARE_ERROR = 0.25
HOURS_ERROR = 0.7
_LEAST_H_PER_CUSTOMER = 0.001

# From the shares that are cut off and the breaks on the net, the hours without power for each of all its customers.
HoursModel = Callable[[Array, Array], Array]


class RepairQueue(NamedTuple):
    """An estimate that plays no storm: customers come back evenly between the first repair and the last.

    It knows no switching, patrol or travel, and no order of repairs.
    """

    crews: int
    repair_h: float  # the mean for one break, with the crew's rests

    def hours(self, share: Array, breaks: Array) -> Array:
        """Return the hours for each customer; see ``HoursModel``."""
        last_h = self.repair_h * np.maximum(breaks / self.crews, 1.0)
        return share * (self.repair_h + last_h) / 2


class Exposure:
    """A net under one pattern of wind. ``line_km`` is each line's length times its rate relative to the others."""

    def __init__(self, zones: ProtectionZones, line_km: Array) -> None:
        self.zones = zones
        self.line_km = line_km

    @cached_property
    def shares(self) -> Array:
        """Simulate the share of the customers who are cut off, by trial and rate."""
        zones = self.zones
        is_live = zones.of_line >= 0
        zone_km = np.bincount(zones.of_line[is_live], self.line_km[is_live], len(zones.parent))
        # A zone's first break comes at an exponential rate. Stratified draws give each zone its exact frequency.
        exponential = -np.log1p(-(np.arange(TRIALS) + 0.5) / TRIALS)
        rng = np.random.default_rng(0)
        dark_from = np.full((len(zone_km), TRIALS), len(LOG_RATES), np.int16)  # as positions in LOG_RATES
        goes_dark = np.zeros((TRIALS, len(LOG_RATES) + 1))
        for zone, (parent, km, customers) in enumerate(zip(zones.parent, zone_km, zones.customers)):
            if km > 0:
                dark_from[zone] = rng.permutation(np.searchsorted(LOG_RATES, np.log(exponential / km)))
            if parent >= 0:
                dark_from[zone] = np.minimum(dark_from[zone], dark_from[parent])
            if customers:
                goes_dark[np.arange(TRIALS), dark_from[zone]] += customers
        return np.cumsum(goes_dark[:, :-1], axis=1) / zones.customers.sum()

    @cached_property
    def _running_sums(self) -> Array:
        return np.cumsum(np.vstack([np.zeros(len(LOG_RATES)), self.shares, self.shares]), axis=0)

    def shares_of(self, nets: float, trial: Array, rate: Array | slice) -> Array:
        """Return the share in an area of so many such nets, each with its own luck: the mean of as many trials."""
        count = int(np.clip(round(nets), 1, TRIALS))
        return np.clip((self._running_sums[trial + count, rate] - self._running_sums[trial, rate]) / count, 0.0, 1.0)


class PastStorm(NamedTuple):
    """One row of the records."""

    name: str
    wind_m_per_s: float  # the even wind that does the same damage
    exposure: Exposure
    nets: float  # how many nets like this one the record covers
    recorded: dict[str, float]  # those of FIGURES that are known

    @property
    def customers(self) -> float:
        return float(self.nets * self.exposure.zones.customers.sum())

    @property
    def km(self) -> float:
        return float(self.nets * self.exposure.line_km.sum())

    @property
    def used(self) -> list[str]:
        """List the figures that the fit reads. Once the breaks are counted, the others say no more of their rate."""
        known = [figure for figure in FIGURES if figure in self.recorded]
        is_saturated = known[0] == "peak_share_out" and self.recorded["peak_share_out"] >= NEARLY_ALL
        return known if is_saturated else known[:1]


def _log_kernel(simulated: Array, recorded: float, error: float) -> Array:
    """Return by rate the logarithm of the trials' density at the record, but for a constant."""
    return logsumexp(-0.5 * ((simulated - recorded) / error) ** 2, axis=0)


def _log_likelihood(storm: PastStorm, figure: str, hours: HoursModel) -> Array:
    recorded = storm.recorded[figure]
    breaks = storm.km * np.exp(LOG_RATES)
    if figure == "damages":
        return poisson.logpmf(recorded, breaks)
    shares = storm.exposure.shares_of(storm.nets, np.arange(TRIALS), slice(None))
    if figure == "peak_share_out":
        return _log_kernel(logit(np.clip(shares, *SHARE_RANGE)), logit(np.clip(recorded, *SHARE_RANGE)), _SHARE_ERROR)
    simulated = np.log(hours(shares, breaks / storm.nets) + _LEAST_H_PER_CUSTOMER)
    return _log_kernel(simulated, np.log(recorded / storm.customers + _LEAST_H_PER_CUSTOMER), HOURS_ERROR)


def log_likelihood(storm: PastStorm, hours: HoursModel) -> Array:
    """Return how well each of ``LOG_RATES`` explains a record. The best has 0."""
    total = np.sum([_log_likelihood(storm, figure, hours) for figure in storm.used], axis=0)
    return total - total.max()


def simulate(storm: PastStorm, figure: str, log_rates: Array, hours: HoursModel) -> Array:
    """Draw one figure of a record at each of so many rates, at most ``TRIALS``."""
    rng = np.random.default_rng(1)
    log_rates = np.minimum(log_rates, LOG_RATES[-1])
    breaks = storm.km * np.exp(log_rates)
    if figure == "damages":
        return rng.poisson(breaks)
    nearest = np.round(np.interp(log_rates, LOG_RATES, np.arange(len(LOG_RATES)))).astype(int)
    shares = storm.exposure.shares_of(storm.nets, np.arange(len(nearest)), nearest)
    if figure == "peak_share_out":
        return shares
    return storm.customers * hours(shares, breaks / storm.nets) * rng.lognormal(0.0, HOURS_ERROR, len(shares))
