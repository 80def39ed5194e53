"""What fleets are worth where crews repair the damage: each storm is played to its last repair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_mer.case.sources import Source
from pp_mer.common.types import Array, Net
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.planning.fleet.catalogue import Offer
from pp_mer.planning.fleet.valuation import Losses, Valuation
from pp_mer.recovery.fleets import PlayedFleets, play_fleets

_PILOT_STORMS = 100  # that say how long an outage lasts; this only guides the search
# What playing costs, in the delivered model's unit of effort: for each storm, and for each repair and node.
_WORK_PER_STORM = 1.5e5
_WORK_PER_REPAIR_AND_NODE = 100


@dataclass(frozen=True)
class RepairSettings:
    """A net with crews, and how long their work takes."""

    net: Net
    repair_h: Any
    seed: int

    def play(self, valuation: Valuation, outages: ResolvedScenarios, mers: list[Source], owned: Array) -> PlayedFleets:
        feeder = valuation.model.feeder
        return play_fleets(self.net, feeder, outages, mers, owned, repair_h=self.repair_h, seed=self.seed)


@dataclass(frozen=True, kw_only=True)
class PlayedValuation(Valuation):
    """Counts the energy that is lost until the last repair. ``outage_h`` only scales the search's quick estimate."""

    repairs: RepairSettings
    sites: Array | None = None  # the nodes at which the units wait; by default the depot
    bounded = False  # the estimate's ceiling knows nothing of which outages last longest

    def staged_at(self, nodes: Array) -> Valuation:
        return replace(self, sites=nodes)

    def _losses(self, outages: ResolvedScenarios, units: Sequence[Offer], owned: Array, _: Any) -> Losses:
        nodes = np.full(len(units), self.depot) if self.sites is None else self.sites
        mers = [offer.source.at(node) for offer, node in zip(units, nodes.tolist())]
        played = self.repairs.play(self, outages, mers, owned)
        return Losses(played.weighted_mwh, played.critical_mwh, played.customer_hours)

    def work_per_outage(self, outages: ResolvedScenarios, units: Sequence[Offer]) -> float:
        repairs = np.unpackbits(outages.bits[:_PILOT_STORMS]).sum() / len(outages.bits[:_PILOT_STORMS])
        playing = _WORK_PER_STORM + _WORK_PER_REPAIR_AND_NODE * repairs * self.model.feeder.n_nodes
        return super().work_per_outage(outages, units) + playing


def with_repairs(
    valuation: Valuation, repairs: RepairSettings, outages: ResolvedScenarios
) -> tuple[PlayedValuation, list[str]]:
    """Return a valuation by played storms, with notes. Its ``outage_h`` is what a cut-off MW waits on average."""
    pilot = outages.first(_PILOT_STORMS)
    no_fleet = np.zeros((0, 0), bool)
    played = repairs.play(valuation, pilot, [], no_fleet)
    cut_off_mw = pilot.probability @ valuation.value(pilot, [], no_fleet).delivered.weighted_mw[:, 0]
    outage_h = float(pilot.probability @ played.weighted_mwh[:, 0] / cut_off_mw) if cut_off_mw else 0.0
    fields: dict[str, Any] = vars(valuation) | {"outage_h": outage_h or valuation.outage_h}
    return PlayedValuation(**fields, repairs=repairs), played.notes
