"""What fleets are worth where crews repair the damage: each storm is played to its last repair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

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
class Repairs:
    """A net with crews, and how long their work takes."""

    net: Net
    repair_h: Any
    seed: int

    def play(self, valuation: Valuation, outages: ResolvedScenarios, mers: pd.DataFrame, owned: Array) -> PlayedFleets:
        feeder = valuation.model.feeder
        return play_fleets(self.net, feeder, outages, mers, owned, repair_h=self.repair_h, seed=self.seed)


def _as_mers(units: Sequence[Offer], buses: Any) -> pd.DataFrame:
    """Write offers as rows of ``net.mer``. Their energy is what they can deliver, so no further loss is counted."""
    energy_mwh = np.array([offer.energy_mwh for offer in units], float)
    burns_fuel = np.array([offer.type == "generator" for offer in units], bool)
    return pd.DataFrame(
        {
            "bus": buses,
            "max_p_mw": [offer.p_mw for offer in units],
            "type": np.array([offer.type for offer in units], object),
            "max_q_mvar": [offer.max_q_mvar for offer in units],
            "fuel_mwh": np.where(burns_fuel & np.isfinite(energy_mwh), energy_mwh, np.nan),
            "max_e_mwh": np.where(burns_fuel, np.nan, np.maximum(energy_mwh, 1e-9)),
            "efficiency": 1.0,
            "connect_h": [offer.connect_h for offer in units],
            "available_h": [offer.available_h for offer in units],
            "travel_p_mw": [offer.driving_mw for offer in units],
        }
    )


@dataclass(frozen=True, kw_only=True)
class PlayedValuation(Valuation):
    """Counts the energy that is lost until the last repair. ``outage_h`` only scales the search's quick estimate."""

    repairs: Repairs
    sites: Array | None = None  # the nodes at which the units wait; by default the depot
    bounded = False  # the estimate's ceiling knows nothing of which outages last longest

    def staged_at(self, nodes: Array) -> Valuation:
        return replace(self, sites=nodes)

    def _losses(self, outages: ResolvedScenarios, units: Sequence[Offer], owned: Array, _: Any) -> Losses:
        nodes = np.full(len(units), self.depot) if self.sites is None else self.sites
        played = self.repairs.play(self, outages, _as_mers(units, self.model.feeder.bus[nodes]), owned)
        return Losses(played.weighted_mwh, played.critical_mwh, played.customer_hours)

    def work_per_outage(self, outages: ResolvedScenarios, units: Sequence[Offer]) -> float:
        repairs = np.unpackbits(outages.bits[:_PILOT_STORMS]).sum() / len(outages.bits[:_PILOT_STORMS])
        playing = _WORK_PER_STORM + _WORK_PER_REPAIR_AND_NODE * repairs * self.model.feeder.n_nodes
        return super().work_per_outage(outages, units) + playing


def with_repairs(
    valuation: Valuation, repairs: Repairs, outages: ResolvedScenarios
) -> tuple[PlayedValuation, list[str]]:
    """Return a valuation by played storms, with notes. Its ``outage_h`` is what a cut-off MW waits on average."""
    pilot = outages.first(_PILOT_STORMS)
    no_fleet = np.zeros((0, 0), bool)
    played = repairs.play(valuation, pilot, _as_mers([], np.zeros(0, np.int64)), no_fleet)
    cut_off_mw = pilot.probability @ valuation.value(pilot, [], no_fleet).delivered.weighted_mw[:, 0]
    outage_h = float(pilot.probability @ played.weighted_mwh[:, 0] / cut_off_mw) if cut_off_mw else 0.0
    fields: dict[str, Any] = vars(valuation) | {"outage_h": outage_h or valuation.outage_h}
    return PlayedValuation(**fields, repairs=repairs), played.notes
