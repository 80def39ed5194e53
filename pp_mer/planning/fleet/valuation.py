"""What fleets are worth a year: by the delivered model, and by a quick estimate that guides the search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.operation.expectation import Unserved, deliver
from pp_mer.operation.model import DeliveryModel, Fleet, Sites
from pp_mer.operation.operator import Delivered
from pp_mer.planning.fleet.catalogue import Offer
from pp_mer.tables.schema import MER_TYPES

_PILOT_OUTAGES = 48


class Losses(NamedTuple):
    """What each outage costs with each fleet. The first fleet is that of no MERs."""

    weighted_mwh: Array  # critical load that is not served
    critical_mwh: Array  # the same, unweighted
    customer_hours: Array | None = None  # known only where storms are played


class Valued(NamedTuple):
    """Fleets after many outages. The first of ``delivered``'s fleets is that of no MERs."""

    delivered: Delivered
    losses: Losses
    benefit: Array  # (outages, fleets) a year, less the running cost; without that first fleet


@dataclass(frozen=True)
class Valuation:
    """A net's delivered model, with the prices that turn its MW into money. Every outage lasts ``outage_h``."""

    model: DeliveryModel
    stations: Sites  # with a class for each of MER_TYPES
    depot: int
    storms_per_year: float
    outage_h: float
    voll_per_mwh: float
    bounded: ClassVar[bool] = True  # by ``Estimate.ceiling``

    def staged_at(self, nodes: Array) -> "Valuation":
        """Let the units wait at these nodes. That changes nothing here, since the drive takes no time."""
        return self

    def _losses(self, outages: ResolvedScenarios, units: Sequence[Offer], owned: Array, delivered: Delivered) -> Losses:
        return Losses(self.outage_h * delivered.weighted_mw, self.outage_h * delivered.critical_mw)

    def fleet(self, units: Sequence[Offer]) -> Fleet:
        """Return units as MERs that drive from the depot."""
        sources = [offer.unit(number, self.depot) for number, offer in enumerate(units)]
        return Fleet(sources, self.stations, [MER_TYPES.index(offer.type) for offer in units])

    def value(self, outages: ResolvedScenarios, units: Sequence[Offer], owned: Array) -> Valued:
        """Value the fleets whose ``units`` are marked in the rows of ``owned``."""
        with_none = np.vstack([np.zeros((1, len(units)), bool), owned])
        delivered = deliver(self.model, outages, self.fleet(units), with_none)
        losses = self._losses(outages, units, owned, delivered)
        weighted_gain = losses.weighted_mwh[:, :1] - losses.weighted_mwh[:, 1:]
        plain_gain = losses.critical_mwh[:, :1] - losses.critical_mwh[:, 1:]
        # The units burn fuel for the critical load that they save, each in proportion to its size.
        sizes = owned * np.array([offer.sustained_mw for offer in units])
        fuel = sizes @ np.array([offer.running_cost_per_mwh for offer in units]) / np.maximum(sizes.sum(axis=1), 1e-300)
        return Valued(delivered, losses, self.storms_per_year * (self.voll_per_mwh * weighted_gain - fuel * plain_gain))

    def expected_benefit(self, outages: ResolvedScenarios, units: Sequence[Offer]) -> float:
        """Return the yearly benefit of one fleet."""
        return float(outages.probability @ self.value(outages, units, np.ones((1, len(units)), bool)).benefit[:, 0])

    def work_per_outage(self, outages: ResolvedScenarios, units: Sequence[Offer]) -> float:
        """Measure the effort of one outage with one fleet. Repeated outages are operated once, so they are cheap."""
        pilot = outages.take(np.flatnonzero(outages.probability)[:_PILOT_OUTAGES])
        return max(deliver(self.model, pilot, self.fleet(units)).work / len(pilot.bits), 1.0)


class Estimate:
    """A fleet's benefit if each MER served the load that the net alone leaves unserved, MW for MW.

    It takes microseconds an outage, since nothing is switched or solved again.
    """

    def __init__(self, valuation: Valuation, outages: ResolvedScenarios) -> None:
        self._unserved = Unserved(valuation.model, outages, valuation.fleet([]))
        self.elc_mw = self._unserved.elc_mw
        self._chance = outages.probability
        self._per_mw = valuation.storms_per_year * valuation.outage_h * valuation.voll_per_mwh

    def benefit(self, units: Sequence[Offer]) -> Array:
        """Return the yearly benefit by outage."""
        classes = [MER_TYPES.index(offer.type) for offer in units]
        return self._per_mw * self._unserved.gains([offer.sustained_mw for offer in units], classes)

    def ceiling(self) -> tuple[Array, Array]:
        """Bound the expected benefit of any fleet by its total MW. Return the corners of that concave curve.

        In a part that has no source of its own, no more can be served than the MERs there and the generation that
        follows them feed. So let all these MW be pooled and go to the heaviest loads, and count all other unserved
        load as saved by the smallest MER.
        """
        outage, mw, weight, following_mw = self._unserved.in_sourceless_parts()
        order = np.lexsort((-weight, outage))
        outage = outage[order]
        mw = mw[order]
        weight = weight[order]
        total_mw = np.bincount(outage, mw, len(self._chance))
        ends = np.cumsum(mw) - (np.cumsum(total_mw) - total_mw)[outage] - following_mw[outage]
        starts = np.maximum(ends - mw, 0.0)
        ends = np.maximum(ends, 0.0)
        # Between its start and its end, each step adds its weight to the curve's slope.
        corners, at = np.unique(np.concatenate([[0.0], starts, ends]), return_inverse=True)
        slopes = self._chance[outage] * weight
        slope = np.cumsum(np.bincount(at, np.concatenate([[0.0], slopes, -slopes])))
        gain = np.append(0.0, np.cumsum(slope[:-1] * np.diff(corners)))
        return corners, self._per_mw * (gain + self._chance @ self.elc_mw - gain[-1])
