"""The dispatcher's team for a variant, and the faults that it meets in a storm."""

from collections.abc import Sequence

import numpy as np

from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Faults, Played, Team
from pp_mer.dispatcher.kernel import records
from pp_mer.hazard.keyed_random import Stream, key, uniform
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.patrol import Patrol
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant


def _make_remote(case: FieldCase, team: Team, switches: tuple[int, ...]) -> None:
    graph, device = team.dispatcher.graph, team.start.device
    drawn = case.devices.switch[graph.link, device["side"][: graph.switches]]
    chosen = np.flatnonzero(np.isin(drawn, switches) & ~device["remote"][: graph.switches])
    device["remote"][chosen] = True
    device["operate_h"][chosen] = case.rules.remote_h
    device["operable"][chosen] = graph.device["operable"][chosen]


def _remove_units(case: FieldCase, team: Team, absent: tuple[int, ...]) -> None:
    """Spare the crews from taking these units off before a repair. The units feed nothing in normal operation."""
    nodes = [source.unit.node for number, source in enumerate(case.local_sources) if number not in absent]
    device = team.start.device
    gone = (device["kind"] == records.GENERATION) & ~np.isin(device["node"], nodes)
    device["level"][gone] = 0.0
    device["normal"][gone] = device["operable"][gone] = False
    team.start.rules["has_units"] = bool(nodes)


def start_failures(case: FieldCase, storms: Sequence[Storm]) -> Array:
    """Mark, by storm and source, the generators that fail to start. MERs and local units are drawn apart."""
    n_local = len(case.local_sources)
    number = np.arange(len(case.sources))
    unit = np.where(number < n_local, 2 * number + 1, 2 * (number - n_local))
    is_engine = np.array([source.kind in ("generator", "gen") for source in case.sources], bool)
    storm_keys = np.array([storm.key for storm in storms], np.uint64)
    luck = uniform(key(Stream.START, storm_keys[:, None], unit))
    is_sampled = np.array([storm.listed is None for storm in storms], bool)
    return is_sampled[:, None] & is_engine & (100 * luck < case.rules.start_failure_percent)


class StormTeam:
    """The crews, MERs and measures of one variant, ready for storm after storm."""

    def __init__(self, case: FieldCase, variant: Variant) -> None:
        self._case = case
        dispatcher = case.dispatcher
        own = [i for i, unit in enumerate(dispatcher.units) if i >= len(case.mers) and unit not in variant.absent_units]
        self.team = Team(dispatcher, list(variant.crews), [*variant.mers, *own])
        self.mers = list(variant.mers)
        if variant.remote_switches:
            _make_remote(case, self.team, variant.remote_switches)
        if variant.absent_units:
            _remove_units(case, self.team, variant.absent_units)
        self._patrol = Patrol(case.dark_lines, variant.crews, case.rules)
        self._step_mw = self.team.start.mer["step_mw"].copy()

    def faults(self, storm: Storm) -> Faults:
        """Turn a storm into faults. Each break is one, so that several crews can work on a long line.

        A lost grid connection needs no patrol, and is mended by others. Listed damage is known at once, as for an order.
        """
        case = self._case
        link = case.breaks[storm.column].repeat(storm.n_breaks)
        is_grid = link >= case.switchgear.n_branches
        if storm.listed is None:
            failed_h, mended_h = np.zeros(len(link)), np.full(len(link), np.inf)
            patrol_h = self._patrol.end_h(link[~is_grid])
        else:
            failed_h, mended_h = storm.listed
            patrol_h = np.nan_to_num(case.rules.patrol_h)
        mended_h = np.where(is_grid & np.isinf(mended_h), failed_h + storm.break_h, mended_h)
        work_h = np.where(np.isinf(mended_h), storm.break_h, np.inf)
        return Faults(link, work_h, failed_h, failed_h + patrol_h, mended_h)

    def play(self, storm: Storm, fails: Array) -> Played:
        """Play a storm. The sources that ``fails`` marks form no island in it."""
        self.team.start.mer["step_mw"] = self._step_mw * ~fails[self.team.units]
        return self.team.play(self.faults(storm))
