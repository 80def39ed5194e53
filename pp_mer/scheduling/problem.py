"""Everything that the restoration model is built from, as plain data.

Time has two indices. Switches, vehicles and pickup are decided by *period*. Power is decided by *step*: one for each
period and operating state, numbered ``period * states + state``. Restoration has one state.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_mer.case.energy import EnergyStore
from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit

SLACK_H = 1e-9  # times that differ by less are the same


@dataclass(frozen=True)
class Horizon:
    """The periods, and the probability of each step."""

    periods: int
    period_h: float
    chance: Array  # by step; the steps of one period add up to 1

    @cached_property
    def states(self) -> int:
        """The number of operating states in each period."""
        return len(self.chance) // self.periods

    def steps(self, period: int) -> range:
        """Return the steps of a period."""
        return range(period * self.states, (period + 1) * self.states)

    def first_from(self, hours: float) -> int:
        """Return the first period that starts at or after this time; ``periods`` if there is none."""
        return int(min(np.ceil(hours / self.period_h - SLACK_H), self.periods))

    @cached_property
    def start_h(self) -> Array:
        """When each period starts."""
        return np.arange(self.periods) * self.period_h


@dataclass(frozen=True)
class Network:
    """The part of a feeder that the model sees. Its nodes and branches have their own numbers."""

    node: Array  # by node: its number in the feeder
    anchor: Array  # by node of the feeder: the node that stands for it, or -1
    min_v: Array  # (steps, nodes), squared pu
    max_v: Array
    shunt: Array  # by node: complex MVA drawn at 1 pu while it is live
    ward_mva: Array  # the same at any voltage; for an xward's source, as in the intact net
    has_xward: Array  # by node
    branch: Array  # by branch: its number in the feeder
    ends: Array  # (branches, 2): its nodes
    r: Array  # pu on a base of 1 MVA
    x: Array
    ratio: Array  # off-nominal turns ratio; 1 for a line
    branch_shunt: Array  # complex MVA drawn while it is live, half at each end
    limits: Array  # (steps, branches, 3): MVA, MW, Mvar
    normal: Array  # closed in normal operation
    before: Array  # closed just before the first period, or waiting to be; as normal unless a plan is under way
    on_loop: Array  # of normal operation, or between two grids
    switchable: Array  # the plan may open or close it
    operations: Array  # how many switch operations that takes
    grids: list[Unit]  # with the model's node numbers

    # What lumping has given up, for a bound on the whole feeder.
    exact: bool  # nothing that could make a plan better
    dropped_ends: Array  # (ties, 2): the nodes that stand for the ends of the ties that are left out
    dropped_limits: Array  # (steps, ties, 3)
    shunt_feed_mw: Array  # by node: the most that the shunts and wards in its lump feed


@dataclass(frozen=True)
class Loads:
    """Parts of the demand that are served as one."""

    node: Array
    weight: Array  # what one of its MWh counts for in the objective
    p_mw: Array  # (steps, loads)
    q_mvar: Array
    part_load: Array  # by part of a bus's demand: the load that it belongs to
    part_node: Array  # its node in the feeder
    part_share: Array  # its share of that node's demand
    part_weight: Array
    part_critical: Array  # its position among the feeder's critical loads, or -1


@dataclass(frozen=True)
class VehicleTimes:
    """When a movable source can be at which of its places."""

    first_h: Array  # by place: the drive from its start
    between_h: Array  # by pair of places; inf where it cannot or may not go
    connect_h: Array  # by place
    available_h: float  # when it can leave its start
    cost_per_h: float  # of driving, in weighted MWh
    head_start: tuple[int, float] | None = None  # a place at which a plan under way connects it, and by when

    @cached_property
    def ready_h(self) -> Array:
        """When it can be connected at each place, if it drives there first."""
        ready_h = self.available_h + self.first_h + self.connect_h
        if self.head_start is not None:
            place, hours = self.head_start
            ready_h[place] = hours
        return ready_h


@dataclass(frozen=True)
class Resource:
    """A MER, a local unit, or a unit that could be bought. ``sources.py`` makes them from the case's sources."""

    unit: Unit  # its identity and ratings; ``node`` is where it stands or starts in the feeder
    places: list[int]  # the model's nodes at which it can connect
    available_mw: Array  # by step
    normal_mw: Array  # by step: what it costs to deviate from
    cost_per_mwh: float
    q_ratio: Array | None = None  # by step: Mvar per MW, for a unit with no reactive control
    q_band: float | None = None  # the most Mvar per MW either way, for PV with a power factor range
    battery: EnergyStore | None = None  # or a generator's tank
    vehicle: VehicleTimes | None = None
    members: tuple[int, ...] = ()  # the feeder's units that it stands for
    asset: int = -1  # the first-stage decision that it needs


@dataclass(frozen=True)
class Crews:
    """Crews, and the outages whose order is to be chosen."""

    jobs: Array  # positions among the outages
    work_h: Array  # by job
    first_h: Array  # (crews, jobs): the earliest arrival straight from the depot
    between_h: Array  # (crews, jobs, jobs)
    element: Array  # by crew: its index in net.crew
    depot: Array  # by crew: its node in the feeder
    site: Array  # by job: the node that a crew drives to
    available_h: Array  # by crew
    failed_h: Array  # by job: work cannot begin sooner

    def finish_h(self, routes: list[list[int]]) -> Array:
        """Return when each job is done if each crew works through its route without a pause."""
        finish = np.full(len(self.jobs), np.inf)
        for crew, route in enumerate(routes):
            previous = None
            for job in route:
                if previous is None:
                    arrival_h = self.first_h[crew, job]
                else:
                    arrival_h = finish[previous] + self.between_h[crew, previous, job]
                finish[job] = max(arrival_h, self.failed_h[job]) + self.work_h[job]
                previous = job
        return finish


@dataclass(frozen=True)
class Outages:
    """Failed branches and grid connections, and what must wait for their repair."""

    branch: Array  # in the feeder; past its branches, a grid connection (see ``feeder.damage.broken_masks``)
    failed_h: Array
    repaired_h: Array  # inf for never; for a crew's job, the earliest possible
    branch_blockers: list[tuple[int, ...]]  # by branch of the model: the outages that keep it open
    node_blockers: list[tuple[int, ...]]  # by node of the model: the outages that keep it dead
    grid_blockers: list[tuple[int, ...]]  # by grid of the model: the outages that keep it from feeding
    crews: Crews | None = None

    def begun(self, horizon: Horizon) -> Array:
        """Mark by period the outages that have begun. One that begins within a period counts for all of it."""
        return self.failed_h < horizon.start_h[:, None] + horizon.period_h * (1 - SLACK_H)

    def down(self, horizon: Horizon, repaired_h: Array | None = None) -> Array:
        """Mark by period the outages that have begun and are not repaired, at these times or else the earliest."""
        back_h = self.repaired_h if repaired_h is None else repaired_h
        back_from = np.array([horizon.first_from(hours) for hours in back_h], int)
        return self.begun(horizon) & (np.arange(horizon.periods)[:, None] < back_from)


def waiting(blockers: list[tuple[int, ...]], down: Array) -> Array:
    """Mark the elements of which a blocking outage is ``down``. The last axis turns from outages into elements."""
    waits = np.zeros((*down.shape[:-1], len(blockers)), bool)
    for position, outages in enumerate(blockers):
        if outages:
            waits[..., position] = down[..., list(outages)].any(axis=-1)
    return waits


@dataclass(frozen=True)
class Settings:
    """The choices that tell the published formulations apart. The defaults are Yang's."""

    pickup: str = "partial"  # or "whole", load by load; or "section": all that is live is served
    keep_unaffected: bool = False  # what the grid still reaches before any action stays served
    one_master: bool = False  # one source, the same throughout, holds each microgrid at its set voltage
    losses: bool = False  # the model holds the branches' losses, piecewise linear
    demand_response: float = 0.0  # the share of a load that may move to another hour
    max_switch_operations: int | None = None
    preference_costs: bool = True  # small costs on switching, driving and output


@dataclass(frozen=True)
class Problem:
    """One damage, and all that can be done about it."""

    horizon: Horizon
    network: Network
    loads: Loads
    sources: list[Resource]
    outages: Outages
    capacity: dict[int, int]  # by station's node
    settings: Settings = field(default_factory=Settings)

    @property
    def exact(self) -> bool:
        """Whether a bound on this problem's model holds for the whole feeder. If not, ``bound.most_served`` does."""
        return self.network.exact

    @cached_property
    def weighted_mwh(self) -> Array:
        """The weighted MWh of each load in each period."""
        by_step = self.loads.p_mw * self.loads.weight * self.horizon.chance[:, None] * self.horizon.period_h
        return by_step.reshape(self.horizon.periods, self.horizon.states, -1).sum(axis=1)

    @cached_property
    def begun(self) -> Array:
        """Whether each outage has begun, by period."""
        return self.outages.begun(self.horizon)

    @cached_property
    def new_damage(self) -> Array:
        """Whether something fails in each period. Only then may a load lose what it was served before."""
        return np.diff(self.begun.sum(axis=1), prepend=0) > 0


def check_size(problem: Problem) -> Problem:
    """Refuse a problem whose model would be too large, before it is built."""
    network = problem.network
    # Rough counts of the variables in one step.
    per_branch = 18 if problem.settings.losses else 5
    for_network = 3 * len(network.node) + per_branch * len(network.branch)
    for_routes = sum(len(source.places) * (2 * len(source.places) + 4) for source in problem.sources)
    within_limit("model variables", (for_network + for_routes) * len(problem.horizon.chance))
    return problem
