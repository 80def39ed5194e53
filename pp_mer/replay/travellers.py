"""A MER or a crew on its way through an order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.travel import CREW, Travel


class Place(NamedTuple):
    """Where a MER or a crew is, or is heading, and when it is free there."""

    node: int
    free_h: float
    cabled: bool  # a MER has been connected there, and has not driven since


@dataclass
class Traveller:
    """A MER or a crew."""

    kind: str | None  # of its vehicle; None for a crew whose repairs include the drive
    node: int  # where it is, or is heading
    free_h: float  # when it is there, and has nothing else to do
    working_until_h: float = 0.0  # when its last work ends
    work: str = ""  # what that is
    visit: tuple[int, float, float] | None = None  # that work's node and times, if it is on the generation there
    connected: bool = False
    cabled: bool = False

    def __post_init__(self) -> None:
        self.stay_until(self.free_h)

    @property
    def place(self) -> Place:
        return Place(int(self.node), float(self.free_h), self.cabled)

    def stay_until(self, free_h: float) -> None:
        """Keep it where it is, with its last drive behind it."""
        self.from_node = self.node  # of its last drive
        self.depart_h = free_h
        self.free_h = free_h

    def work_until(self, end_h: float, work: str) -> None:
        """Keep it where it is, and busy."""
        self.working_until_h = end_h
        self.work = work
        self.stay_until(end_h)

    def hours_to(self, travel: Travel, node: int, depart_h: float) -> float:
        """Return how long it takes from where it is, with any wait for a flood to go."""
        if self.node == node or self.kind is None:
            return 0.0
        if 0 < travel.dry_h < np.inf and depart_h < np.inf:
            arrival_h = travel.arrival_h(self.kind, np.array([self.node]), np.array([node]), np.array([depart_h]))
            return arrival_h.item() - depart_h
        return float(travel.hours_from(self.kind, self.node)[node])

    def drive(self, travel: Travel, node: int, depart_h: float) -> float:
        """Send it off, as soon as it is free from this time on. Return the hours of its drive."""
        if self.node == node:
            return 0.0
        self.depart_h = max(depart_h, self.free_h)
        hours = self.hours_to(travel, node, self.depart_h)
        self.from_node = self.node
        self.node = node
        self.free_h = self.depart_h + hours
        self.cabled = False
        return hours


def travellers(case: Case) -> dict[tuple[str, int], Traveller]:
    """Return the MERs and crews where they start, by their table and label."""
    found = {}
    for mer in case.mers:
        assert mer.vehicle is not None
        found["mer", mer.unit.element] = Traveller(mer.vehicle.kind, mer.unit.node, mer.vehicle.available_h)
    for crew in case.crews:
        found["crew", crew.element] = Traveller(CREW if crew.travels else None, crew.depot, crew.available_h)
    return found
