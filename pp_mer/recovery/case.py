"""All that the storms of one run share, read off the net once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits, eased, intact_notes, read_limits
from pp_mer.ac.state import intact
from pp_mer.common.arguments import number
from pp_mer.common.types import Array, Net
from pp_mer.feeder.timeline import Timeline
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.operation.model import DeliveryModel
from pp_mer.recovery.demand import Clock, read_customers, read_profiles, rest_priority
from pp_mer.recovery.resources import Crew, Mer, read_crews, read_mers, read_room, withdrawn
from pp_mer.recovery.travel import Travel, read_travel
from pp_mer.roads.routing import NO_ROADS
from pp_mer.scheduling.sources import is_passive, read_batteries, storage_notes
from pp_mer.tables.access import has_rows

FLOOD_H = 24.0  # an assumption: how long the water stands


@dataclass(frozen=True)
class Case:
    """A net that is ready for storms. It holds no pandapower net, so it is cheap to send to a worker."""

    model: DeliveryModel
    breaks: Array  # by bit of the scenarios: what it breaks
    timeline: Timeline
    clock: Clock
    load_mva: Array  # (levels, loads of the model), complex
    customers: Array  # by load of the model
    stored_mwh: dict[int, float]  # what the net's own batteries can deliver, by their index in net.storage
    crews: list[Crew]
    mers: list[Mer]
    room: Array  # by bus: how many MERs it takes
    travel: dict[str, Travel]  # by kind of vehicle

    @property
    def feeder(self) -> Feeder:
        return self.model.feeder

    @property
    def priority(self) -> Array:
        """By load: the weight by which crews and MERs rank it."""
        return self.model.loads.records["weight"]

    @property
    def weight(self) -> Array:
        """By load: its weight in the results, where the demand that is not critical counts once."""
        loads = self.model.loads.records
        return np.where(loads["critical"], loads["elc_weight"], 1.0)


def _limits(net: Net, feeder: Feeder, timeline: Timeline, power_flow: PowerFlow) -> tuple[Limits, list[str]]:
    """Ease the limits that the intact net breaks at its highest or its lowest load, so that no storm is blamed."""
    net_load_mw = timeline.p_mw.sum(axis=1) - timeline.normal_mw.sum(axis=1)
    levels = sorted({int(net_load_mw.argmax()), int(net_load_mw.argmin())})
    states = [intact(feeder, timeline.p_mw[k], timeline.q_mvar[k], timeline.units(feeder, k)) for k in levels]
    limits = read_limits(net, feeder)
    broken = []
    for state, flow in zip(states, power_flow.solve(states)):
        limits, broken_here = eased(feeder, limits, state, flow)
        broken += broken_here
    return limits, intact_notes(broken)


def _model(feeder: Feeder, timeline: Timeline, power_flow: PowerFlow, limits: Limits) -> DeliveryModel:
    """Build the model with each load and unit at its peak, so that none is left out for being idle at first."""
    peak_mw = zip(timeline.normal_mw.max(axis=0).tolist(), timeline.available_mw.max(axis=0).tolist())
    units = []
    for unit, (p_mw, max_p_mw) in zip(feeder.units, peak_mw):
        q_mvar = unit.q_mvar * p_mw / unit.p_mw if unit.p_mw else unit.q_mvar
        units.append(unit._replace(p_mw=p_mw, q_mvar=q_mvar, max_p_mw=max_p_mw))
    return DeliveryModel(
        feeder,
        power_flow.electrical,
        limits,
        rest_weight=rest_priority(feeder),
        p_mw=timeline.p_mw.max(axis=0),
        q_mvar=np.abs(timeline.q_mvar).max(axis=0),
        units=units,
    )


def _stored_mwh(net: Net, feeder: Feeder) -> dict[int, float]:
    """Return what each of the net's batteries can deliver, if the model lets it feed."""
    stored = {}
    for position, battery in read_batteries(net, feeder).items():
        unit = feeder.units[position]
        if unit.forming or unit.p_mw > 0:
            stored[unit.element] = (battery.initial_mwh - battery.min_mwh) * battery.efficiency
    return stored


def _notes(net: Net, case: Case) -> list[str]:
    """Say where the play is simpler than a reader would assume."""
    notes = storage_notes(net) if case.stored_mwh else []
    is_static = np.array([is_passive(unit) and unit.p_mw > 0 for unit in case.feeder.units], bool)
    if (is_static & (np.ptp(case.timeline.available_mw, axis=0) == 0)).any():
        notes.append("PV and other static generators with no profile can feed their p_mw by day and by night.")

    travel = case.travel["crew"]
    if has_rows(net, "road_edge"):
        notes.append("Where no open road leads to a damage, crews follow the lines.")
    elif not has_rows(net, "travel_time"):
        notes.append(NO_ROADS)
    if travel.dry_h:
        notes += flood_notes(net)
        notes.append(
            f"The water is taken to go after {travel.dry_h:g} h. Until then nobody works at a flooded bus. "
            "Crews and MERs that it would trap withdraw to high ground before the storm."
        )
    return notes


def read_case(
    net: Net, feeder: Feeder, breaks: Array, mers: pd.DataFrame, flood_h: float
) -> tuple[Case, PowerFlow, list[str]]:
    """Read a net with its crews, for these checked rows like those of ``net.mer``. Return also its judge, and notes."""
    flood_h = number("flood_h", flood_h)
    timeline, clock, profile_notes = read_profiles(net, feeder)
    power_flow = PowerFlow(net, feeder)
    limits, limit_notes = _limits(net, feeder, timeline, power_flow)
    model = _model(feeder, timeline, power_flow, limits)
    customers, customer_notes = read_customers(net, feeder, model.loads)
    crews, crew_notes = read_crews(net, feeder)
    room = read_room(net, feeder)
    fleet = read_mers(net, feeder, mers, room)
    if flood_h:
        crews, fleet = withdrawn(net, crews, fleet)
    node_mva = timeline.p_mw + 1j * timeline.q_mvar
    case = Case(
        model=model,
        breaks=breaks,
        timeline=timeline,
        clock=clock,
        load_mva=node_mva[:, model.loads.records["node"]] * model.loads.node_share,
        customers=customers,
        stored_mwh=_stored_mwh(net, feeder),
        crews=crews,
        mers=fleet,
        room=room,
        travel=read_travel(net, {"crew", *mers["type"]}, flood_h),
    )
    notes = [*crew_notes, *customer_notes, *feeder.notes, *limit_notes, *profile_notes, *_notes(net, case)]
    return case, power_flow, notes
