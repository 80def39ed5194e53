"""The delivered model of one net, as the studies call it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits
from pp_mer.case.case import Case, read_case
from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.timeline import steady_timeline
from pp_mer.feeder.view import Feeder
from pp_mer.operation import records
from pp_mer.operation.loads import LoadBlocks, split_demand
from pp_mer.operation.network import count_loops, read_network, read_sources, waive_limits


class Sites(NamedTuple):
    """Where MERs that drive can connect."""

    open_to: Array  # (classes, buses): a MER of this class can get there, and is taken there. At most 63 classes
    capacity: Array  # by bus: how many at once


@dataclass(frozen=True)
class Fleet:
    """MERs. With no ``stations``, each stays at its node; with them, it drives to where the outage needs it."""

    units: Sequence[Unit] = ()
    stations: Sites | None = None
    classes: Sequence[int] = ()  # by unit: its row of ``stations.open_to``


class DeliveryModel:
    """One net with its limits, loads and local units, for an ``Operator``. It is cheap to send to a worker.

    Without ``gens_hold_voltage``, a gen starts from the Mvar of its set point, as any other unit does.
    """

    def __init__(
        self,
        power_flow: PowerFlow,
        limits: Limits,
        loads: LoadBlocks,
        local_units: Sequence[Unit],
        *,
        gens_hold_voltage: bool = True,
    ) -> None:
        self.feeder = feeder = power_flow.feeder
        self.electrical = power_flow.electrical
        self.limits = limits
        self.loads = loads
        self.units = [*feeder.grids, *local_units]

        grids = read_sources(feeder.grids, int(records.GRID))
        waive_limits(grids, np.array([(grid.table, grid.element) in limits.waived for grid in feeder.grids]))
        self.sources = np.concatenate([grids, read_sources(local_units, int(records.LOCAL))], dtype=records.SOURCE)
        self.sources["holds_voltage"] &= gens_hold_voltage
        self.network = read_network(feeder, self.electrical, loads, self.sources["home"])
        # No switching adds a loop, so there are at most those of normal operation, and one for each further grid.
        self.most_loops = count_loops(feeder, feeder.branches.closed) + len(feeder.grids)


def peak_model(case: Case, rest_weight: float = 0.0, outage_h: float | None = None) -> DeliveryModel:
    """Build a case's model, with each load and unit at the peak of its timeline, and the limits of its first step.

    A caller that plays the timeline scales them down from there. ``rest_weight`` is the priority weight of the demand
    that is not critical. The net's own batteries count for what they can sustain through ``outage_h``.
    """
    feeder, timeline = case.feeder, case.timeline
    peak_mw = zip(timeline.normal_mw.max(axis=0).tolist(), timeline.available_mw.max(axis=0).tolist())
    units = []
    for source, (p_mw, max_p_mw) in zip(case.local_sources, peak_mw):
        unit = source.unit
        q_mvar = unit.q_mvar * p_mw / unit.p_mw if unit.p_mw else unit.q_mvar
        at_peak = replace(source, unit=unit._replace(p_mw=p_mw, q_mvar=q_mvar, max_p_mw=max_p_mw))
        units.append(at_peak.sustained(outage_h))
    peak_mvar = timeline.q_mvar[np.abs(timeline.q_mvar).argmax(axis=0), np.arange(feeder.n_nodes)]
    loads = split_demand(feeder, timeline.p_mw.max(axis=0), peak_mvar, rest_weight)
    return DeliveryModel(case.power_flow, case.limits[0], loads, units)


def read_model(net: Net, feeder: Feeder, outage_h: float | None = None) -> tuple[DeliveryModel, PowerFlow, list[str]]:
    """Return the model of a net as it stands, pandapower's flow of it, and notes on the limits that were eased."""
    case = read_case(net, feeder, steady_timeline(feeder), mers=[])
    return peak_model(case, outage_h=outage_h), case.power_flow, case.notes
