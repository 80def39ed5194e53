"""Proposed fleets in played storms, for the studies that choose among them."""

from typing import Any, NamedTuple

import numpy as np

from pp_mer.case.sources import Source
from pp_mer.common.progress import silent
from pp_mer.common.types import Array, Net, Progress
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.case import FLOOD_H
from pp_mer.recovery.storms import draw_storms
from pp_mer.recovery.variant import Variant


class PlayedFleets(NamedTuple):
    """The first two axes are the storm and the fleet, unless marked. Fleet 0 is that of no MERs."""

    weighted_mwh: Array  # critical load that is not served
    critical_mwh: Array  # the same, unweighted
    energy_mwh: Array  # all load that is not served
    customer_hours: Array
    time_to_recover_h: Array
    mer_mwh: Array  # (storms, fleets, MERs): what each feeds, to all load
    dark_h: Array  # (fleets, critical loads of the feeder): the expected hours without power
    notes: list[str]


def play_fleets(
    net: Net,
    feeder: Feeder,
    outages: ResolvedScenarios,
    mers: list[Source],
    owned: Array | None = None,
    *,
    repair_h: Any = None,
    flood_h: float = FLOOD_H,
    seed: int = 0,
    n_jobs: int | None = None,
    report: Progress = silent,
) -> PlayedFleets:
    """Play storms with no MERs, and with each of several fleets, all on the same damage. The net is not changed.

    Each row of ``owned`` marks the MERs of one fleet; by default one has them all. See ``run_recovery`` for the rest.
    """
    breaks, _, chance = outages
    owned = np.ones((1, len(mers)), bool) if owned is None else owned
    storms, repair_notes = draw_storms(net, feeder, outages, repair_h, seed)
    case, notes = prepare(net, feeder, breaks, mers, flood_h=flood_h)
    fleets = [(), *(tuple(np.flatnonzero(marked).tolist()) for marked in owned)]
    variants = [Variant(tuple(case.crews), fleet) for fleet in fleets]
    tallies = play_storms(case, storms, chance, variants, detailed=True, n_jobs=n_jobs, report=report)

    def by_fleet(name: str) -> Array:
        return np.column_stack([tally.figure(name) for tally in tallies])

    return PlayedFleets(
        weighted_mwh=by_fleet("weighted_critical_not_served_mwh"),
        critical_mwh=by_fleet("critical_not_served_mwh"),
        energy_mwh=by_fleet("energy_not_served_mwh"),
        customer_hours=by_fleet("customer_hours"),
        time_to_recover_h=by_fleet("time_to_recover_h"),
        mer_mwh=np.stack([tally.mer_mwh for tally in tallies], axis=1),
        dark_h=np.array([tally.dark.mean[case.loads.of_critical] for tally in tallies]),
        notes=[*repair_notes, *notes],
    )
