"""How a net stands at one instant, as plain data. Whoever moves it brings the rules."""

import copy
from dataclasses import dataclass
from math import nan
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array

LinkEnd = tuple[int, int]  # a link, and its side: 0 or 1


class UnitSetting(NamedTuple):
    """How a connected unit runs. With no ``p_mw``, a unit that follows runs as the net has it."""

    node: int
    forms: bool = False
    p_mw: float = nan
    q_mvar: float = nan
    vm_pu: float = 1.0
    earthing: bool | None = None  # whether its star point is earthed; None leaves that to the rules


@dataclass
class State:
    """Switches, faults, loads and setpoints. ``case.equipment`` says how links, switches and units are counted."""

    period: int  # the row of the timeline whose demand holds
    switch_closed: Array
    in_service: Array  # by link
    down: Array  # by link: failed, and not yet repaired
    cuts: dict[int, frozenset[LinkEnd]]  # by link: the ends that protection or isolation keeps apart for its sake
    isolated: set[int]  # the links that a step has isolated, and none has returned
    open_ends: set[LinkEnd]  # where a device is open that the rules assume, and net.switch does not have
    cut_ends: set[LinkEnd]  # where a crew has cut the conductor
    bus_share: Array  # by node: the share of its demand that is switched on
    load_share: Array  # the same by element of the demand; it differs for a load that was switched on its own
    generation_share: Array  # by unit: the share of what is available; it counts for the passive ones
    running: dict[int, UnitSetting]  # the other units, while they are connected
    synchronised: set[int]  # the units whose island may be closed onto another source

    @property
    def formers(self) -> list[int]:
        """The units that form an island."""
        return [unit for unit, setting in self.running.items() if setting.forms]

    def copy(self) -> "State":
        """Return a state that moves on its own."""
        return State(**{field: copy.copy(value) for field, value in vars(self).items()})


def normal_state(case: Case) -> State:
    """Return the net as it stands, with nothing damaged and all load on."""
    feeder = case.feeder
    return State(
        period=0,
        switch_closed=case.switchgear.normally_closed.copy(),
        in_service=np.append(feeder.branches.present, np.ones(len(feeder.grids), bool)),
        down=np.zeros(len(case.switchgear.ends), bool),
        cuts={},
        isolated=set(),
        open_ends=set(),
        cut_ends=set(),
        bus_share=np.ones(feeder.n_nodes),
        load_share=np.ones(len(feeder.demand.node)),
        generation_share=np.ones(len(case.index.units)),
        running={i: UnitSetting(unit.node) for i, unit in enumerate(feeder.units) if not case.index.passive[i]},
        synchronised=set(),
    )
