"""The check by phase of any switching order: the states that its replay went through, run in OpenDSS."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_mer.ac.operating_point import SLACK, OperatingPoint
from pp_mer.ac.violation import Violation
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import MerError
from pp_mer.io.opendss.limits import PhaseLimits
from pp_mer.io.opendss.origin import is_from_opendss
from pp_mer.io.opendss.periods import DssPeriod, dss_period, labels_by_dss_name, model_of, planned_loads
from pp_mer.io.opendss.replay import replay
from pp_mer.replay.checks import CheckedSnapshot, fingerprint, limit_of
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.result import ReplayResult
from pp_mer.replay.snapshot import Snapshot
from pp_mer.restoration.plan import SourceOutput

logger = logging.getLogger(__name__)
_MOST_BUS_STATES = 200_000  # buses times states. One state of 5,000 buses takes about a second


@dataclass
class _LastingState:
    """A distinct state of an order."""

    checked: CheckedSnapshot
    excess: Array | None  # its cold load, if it is checked with that
    start_h: float  # when it first holds
    hours: float = 0.0

    @property
    def urgency(self) -> tuple[bool, bool, float]:
        """Islands come first, then back-feeds; and of each kind those that last longest."""
        snapshot = self.checked.snapshot
        has_tie = not snapshot.case.feeder.branches.closed[snapshot.point.closed].all()
        return bool(snapshot.state.formers), has_tie, self.hours


PARTLY_CHECKED = "Each phase is checked in OpenDSS, but only"  # how that note begins


def _lasting_states(result: ReplayResult) -> dict[tuple, _LastingState]:
    """List each state at its normal demand, and with its cold load if the user has stated that."""
    is_cold_stated = "cold_load_factor" in result.replay.case.rules.stated
    states: dict[tuple, _LastingState] = {}
    for interval in result.replay.lasting_intervals:
        checked = interval.lasting
        if checked.flow is None:  # it has failed already
            continue
        points: list[tuple[OperatingPoint, Array | None]] = [(checked.snapshot.point, None)]
        if is_cold_stated and checked.flow_excess is not None:
            points.append((checked.snapshot.cold_point(checked.flow_excess), checked.flow_excess))
        for point, excess in points:
            states.setdefault(
                fingerprint(point), _LastingState(checked, excess, interval.start_h)
            ).hours += interval.hours
    return states


def _sources(checked: CheckedSnapshot) -> Iterator[SourceOutput]:
    assert checked.flow is not None
    buses = checked.snapshot.case.feeder.bus
    for (unit, setpoint), (p_mw, q_mvar) in zip(checked.snapshot.feeding, checked.flow.source):
        identity = setpoint.unit.table, setpoint.unit.element, buses[setpoint.unit.node]
        yield SourceOutput(*identity, p_mw, q_mvar, setpoint.mode == SLACK, unit < 0, setpoint.vm_pu, np.nan)


class OrderPhaseCheck:
    """Checks orders on a net from ``net_from_opendss``. It keeps its verdicts, so a like order costs little.

    On a large feeder only ``most_states`` new states of an order are run, and the result's notes say so.
    """

    def __init__(self, net: Net, script: PathLike | None = None, most_states: int | None = None) -> None:
        self._net = net
        self._model = model_of(net, script)
        self._most_states = most_states or max(_MOST_BUS_STATES // len(net.bus), 1)
        self._labels = {table: labels_by_dss_name(net, table) for table in {link.table for link in self._model.links}}
        self._broken: dict[tuple, list[Violation]] = {}

    def __call__(self, result: ReplayResult) -> list[StepViolation]:
        """Return the limits that single phases break, each against the step with which that begins."""
        states = _lasting_states(result)
        new = sorted(
            (key for key in states if key not in self._broken), key=lambda key: states[key].urgency, reverse=True
        )
        chosen = set(new[: self._most_states])
        if chosen:
            self._run({key: state for key, state in states.items() if key in chosen})
        checked = [key for key in states if key in self._broken]
        note = f"Each phase is checked in OpenDSS, in all {len(states)} states that last."
        if len(checked) < len(states):
            note = (
                f"{PARTLY_CHECKED} in {len(checked)} of the {len(states)} states that last: "
                "those with islands first, then those with back-feeds, and of each the longest."
            )
        result.further_notes.append(note)

        found = []
        known: set[tuple] = set()
        for key in checked:
            start_h = states[key].start_h
            position = result.replay.history.in_force(start_h)
            found += [
                StepViolation(position, start_h, each) for each in self._broken[key] if limit_of(each) not in known
            ]
            known = set(map(limit_of, self._broken[key]))
        return found

    def _run(self, states: dict[tuple, _LastingState]) -> None:
        flows = replay(self._net, self._model, map(self._period, states.values()))
        _, intact = next(flows)
        limits = PhaseLimits(self._net, intact)
        for (_, flow), (key, state) in zip(flows, states.items()):
            worst: dict[tuple, Violation] = {}
            for each in limits.violations(flow):
                if state.excess is None or not limits.is_eased(each):
                    worst.setdefault(limit_of(each), each)
            self._broken[key] = list(worst.values())

    def _open_at(self, snapshot: Snapshot) -> dict[str, list[str]]:
        """Find where each link of the script is open. One that is damaged, or gone from the net, is so at all ends."""
        gear = snapshot.case.switchgear
        branches = snapshot.case.feeder.branches
        bus_name = self._net.bus["dss_name"].to_numpy()
        is_out = snapshot.state.down | ~snapshot.state.in_service
        is_apart = ~snapshot.topology.attached | is_out[:, None]
        apart: dict[tuple[str, int], list[str]] = {}
        for branch, side in np.argwhere(is_apart[: len(branches)] & (branches.ends < len(bus_name))).tolist():
            apart.setdefault(gear.link_keys[branch], []).append(bus_name[branches.ends[branch, side]])
        open_at = {}
        for link in self._model.links:
            label = self._labels[link.table].get(link.dss_name)
            open_at[link.dss_name] = link.buses if label is None else apart.get((link.table, label), [])
        return open_at

    def _period(self, state: _LastingState) -> DssPeriod:
        snapshot = state.checked.snapshot
        case = snapshot.case
        period = snapshot.state.period
        factor = snapshot.topology.live * (1.0 if state.excess is None else 1 + state.excess)
        element_mva = case.timeline.element_mw[period] + 1j * case.timeline.element_mvar[period]
        served_mva = element_mva * snapshot.state.load_share * factor[case.feeder.demand.node]
        p_mw, q_mvar = snapshot.demand_on()
        loads = planned_loads(self._net, case.feeder.demand, served_mva, (p_mw + 1j * q_mvar) * factor)
        sources = list(_sources(state.checked))
        return dss_period(self._net, self._model, period, state.start_h, loads, sources, self._open_at(snapshot))


def phase_check_if_possible(net: Net, script: PathLike | None = None) -> OrderPhaseCheck | None:
    """Return the check for a net from OpenDSS. If its script cannot be run, or no longer fits, warn and return None."""
    if not is_from_opendss(net):
        return None
    try:
        return OrderPhaseCheck(net, script)
    except MerError as error:
        logger.warning("The order is not checked by phase. %s", error)
        return None
