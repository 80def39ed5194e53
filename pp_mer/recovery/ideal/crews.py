"""When each repair is done: the crews take the jobs in their order, each going to whoever can start it first."""

import math
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Crew
from pp_mer.case.travel import CREW, Travel
from pp_mer.common.types import Array
from pp_mer.recovery.ideal.case import IdealCase
from pp_mer.recovery.storms import Storm


class Repairs(NamedTuple):
    """By job."""

    crew: Array
    site: Array  # the node at which it works
    done_h: Array


def work_sites(case: IdealCase) -> list[list[int]]:
    """List, for each column of the scenarios, the nodes from which its damage can be repaired: a branch's two ends."""
    feeder = case.feeder
    ends = [*feeder.branches.ends.tolist(), *([grid.node] for grid in feeder.grids), []]
    return [ends[broken] for broken in case.breaks.tolist()]


class _Team:
    """Where each crew is, and when it is free."""

    def __init__(self, crews: list[Crew], travel: Travel) -> None:
        self._crews = crews
        self._travel = travel
        self.place = [crew.depot for crew in crews]
        self.free_h = [crew.available_h for crew in crews]

    def first_to_start(self, sites: list[int], in_flood: bool) -> tuple[float, int, int]:
        """Return the time, the crew and the site of the earliest start. ``in_flood`` asks who can before the water goes."""
        travel = self._travel
        best = (math.inf, 0, 0)
        for number, crew in enumerate(self._crews):
            drive_h = travel.hours_from(CREW, self.place[number], dry=not in_flood)
            for site in sites:
                if in_flood and (travel.flooded[site] or self.free_h[number] >= travel.dry_h):
                    continue
                start_h = self.free_h[number] + (float(drive_h[site]) if crew.travels else 0.0)
                best = min(best, (start_h, number, site))
        return best

    def next_job(self, waiting: list[int], sites: list[list[int]]) -> tuple[int, float, int, int]:
        """Return the first job that can be reached, with its start, crew and site."""
        dry_h = self._travel.dry_h
        if min(self.free_h) < dry_h:
            for job in waiting:
                start_h, crew, site = self.first_to_start(sites[job], in_flood=True)
                if start_h < math.inf:
                    return job, start_h, crew, site
            self.free_h = [max(hours, dry_h) for hours in self.free_h]
        return waiting[0], *self.first_to_start(sites[waiting[0]], in_flood=False)


def schedule(crews: list[Crew], travel: Travel, sites: list[list[int]], storm: Storm, order: list[int]) -> Repairs:
    """Time a storm's jobs. One that the flood keeps the crews from is passed over until the water has gone."""
    sites_of_job = [sites[column] for column in storm.column.tolist()]
    repairs = Repairs(np.zeros(len(order), int), np.zeros(len(order), int), np.zeros(len(order)))
    team = _Team(crews, travel)
    waiting = list(order)
    while waiting:
        job, start_h, crew, site = team.next_job(waiting, sites_of_job)
        waiting.remove(job)
        team.place[crew] = site
        team.free_h[crew] = start_h + float(storm.work_h[job])
        repairs.crew[job] = crew
        repairs.site[job] = site
        repairs.done_h[job] = team.free_h[crew]
    return repairs
