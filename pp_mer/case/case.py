"""The case: a net's feeder, limits, sources, stations, crews, travel and rules, read once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits, eased, intact_notes, read_limits
from pp_mer.ac.operating_point import Flow, OperatingPoint, intact
from pp_mer.ac.violation import Violation
from pp_mer.case.devices import Devices, read_devices
from pp_mer.case.equipment import SourceIndex, Switchgear
from pp_mer.case.rules import IDEAL, Rules, read_rules
from pp_mer.case.sources import Source, read_local_sources, read_mers
from pp_mer.case.stations import Stations, read_stations
from pp_mer.case.travel import Travel, read_travel
from pp_mer.common.types import Array, Net
from pp_mer.feeder.timeline import Timeline
from pp_mer.feeder.view import Feeder
from pp_mer.tables.checks import table


class Crew(NamedTuple):
    """A crew."""

    element: int  # its index in net.crew
    depot: int  # a node
    available_h: float = 0.0
    travels: bool = True  # False if the hours of a repair include the drive
    switches: bool = True  # it operates switches, and takes load and generation off
    repairs: bool = True  # it cuts, earths and repairs


@dataclass(frozen=True)
class Case:
    """What every study reads. It holds no pandapower net, so it is cheap to send to a worker."""

    power_flow: PowerFlow  # pandapower, as the judge of an operating point
    timeline: Timeline
    limits: list[Limits]  # by row of the timeline, eased where the intact net breaks them
    vm_pu: Array  # of the intact net, by row of the timeline and node; NaN where it is dead, or was not solved
    local_sources: list[Source]  # along the feeder's units
    mers: list[Source]
    switchgear: Switchgear
    rules: Rules  # the net's. The studies that are ideal by definition do not read them
    devices: Devices  # under those rules
    stations: Stations
    crews: list[Crew]
    travel: Travel
    notes: list[str]  # on the limits that were eased

    @property
    def feeder(self) -> Feeder:
        """The whole net, with nothing lumped."""
        return self.power_flow.feeder

    @property
    def sources(self) -> list[Source]:
        """The net's own units, and then the MERs."""
        return [*self.local_sources, *self.mers]

    @cached_property
    def index(self) -> SourceIndex:
        """The sources as arrays, and by their labels."""
        return SourceIndex([source.unit for source in self.sources], self.timeline)

    def connect_h(self, mer: Source, rules: Rules = IDEAL) -> Array:
        """Return by bus how long a MER takes to connect; inf where it may not."""
        assert mer.vehicle is not None
        hours = self.stations.connect_h + mer.vehicle.connect_h
        if not mer.vehicle.states_connect_h:
            hours = np.where(hours > 0, hours, rules.connect_h)
        return np.where(self.stations.open_to(mer.kind), hours, np.inf)


def read_crews(net: Net, feeder: Feeder) -> list[Crew]:
    """Read ``net.crew``."""
    rows = table(net, "crew")
    depots = feeder.bus.get_indexer(rows["bus"]).tolist()
    return [
        Crew(row.Index, depot, row.available_h, row.travels, row.switches, row.repairs)
        for row, depot in zip(rows.itertuples(), depots)
    ]


class _IntactNet:
    """The undamaged net at some rows of the timeline, solved."""

    def __init__(self, power_flow: PowerFlow, timeline: Timeline, rows: list[int]) -> None:
        self._feeder = feeder = power_flow.feeder
        points = [intact(feeder, timeline.p_mw[k], timeline.q_mvar[k], timeline.units(feeder, k)) for k in rows]
        self._solved: dict[int, tuple[OperatingPoint, Flow | None]] = dict(
            zip(rows, zip(points, power_flow.solve(points)))
        )
        self.vm_pu = np.full(timeline.p_mw.shape, np.nan)
        self.broken: list[Violation] = []

    def ease(self, limits: Limits, row: int) -> Limits:
        """Ease the limits that it breaks at one row, so that no outage is blamed for them."""
        point, flow = self._solved[row]
        limits, broken = eased(self._feeder, limits, point, flow)
        assert flow is not None  # eased has refused a net without one
        self.vm_pu[row, point.nodes] = flow.vm_pu
        self.broken += broken
        return limits


def _limits_by_row(
    power_flow: PowerFlow, timeline: Timeline, stated: Limits
) -> tuple[list[Limits], Array, list[Violation]]:
    """Ease the limits for each distinct row of the timeline. Return with them the intact voltages, and what breaks."""
    injections = [row.tobytes() for row in np.hstack([timeline.p_mw, timeline.q_mvar, timeline.normal_mw])]
    first_alike = [injections.index(each) for each in injections]  # by row: the first row that equals it
    distinct = sorted(set(first_alike))
    normal = _IntactNet(power_flow, timeline, distinct)
    limits = {row: normal.ease(stated, row) for row in distinct}
    return [limits[row] for row in first_alike], normal.vm_pu[first_alike], normal.broken


def _limits_throughout(
    power_flow: PowerFlow, timeline: Timeline, stated: Limits
) -> tuple[list[Limits], Array, list[Violation]]:
    """Ease the limits for the lowest and the highest net load, and let the result hold for every row."""
    net_load_mw = timeline.p_mw.sum(axis=1) - timeline.normal_mw.sum(axis=1)
    extremes = sorted({int(net_load_mw.argmin()), int(net_load_mw.argmax())})
    normal = _IntactNet(power_flow, timeline, extremes)
    limits = stated
    for row in extremes:
        limits = normal.ease(limits, row)
    return [limits] * len(net_load_mw), normal.vm_pu, normal.broken


def read_case(
    net: Net,
    feeder: Feeder,
    timeline: Timeline,
    *,
    mers: list[Source] | None = None,
    travel: Travel | None = None,
    constant_limits: bool = False,
) -> Case:
    """Read a net, and solve it intact.

    ``mers`` stand in for ``net.mer``, and ``travel`` for that of the net's options.
    ``constant_limits`` is for a study that holds one set of limits however the demand changes.
    """
    power_flow = PowerFlow(net, feeder)
    ease = _limits_throughout if constant_limits else _limits_by_row
    limits, vm_pu, broken = ease(power_flow, timeline, read_limits(net, feeder))
    notes = intact_notes(net, broken)
    switchgear = Switchgear(net, feeder)
    rules = read_rules(net)
    return Case(
        power_flow=power_flow,
        timeline=timeline,
        limits=limits,
        vm_pu=vm_pu,
        local_sources=read_local_sources(net, feeder),
        mers=read_mers(feeder, table(net, "mer")) if mers is None else mers,
        switchgear=switchgear,
        rules=rules,
        devices=read_devices(net, feeder, switchgear, rules),
        stations=read_stations(net, feeder),
        crews=read_crews(net, feeder),
        travel=travel or read_travel(net),
        notes=notes,
    )
