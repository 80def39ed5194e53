"""What can part each link from each of its buses under a net's rules, and what protects it.

Models often leave devices out, so some are assumed: a breaker at each feeder head, fuses on laterals, and switches in
a net that has none. A step names an assumed device by its branch and its ``bus``.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.case.equipment import Switchgear
from pp_mer.case.rules import Rules
from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.graph import components
from pp_mer.feeder.phases import ALL_PHASES, branch_phase_counts, three_phase_buses
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.exposure import overhead_lines
from pp_mer.tables.access import values

NOTHING, CUT, SWITCH, FUSE, RECLOSER, BREAKER = range(6)  # from FUSE on, each kind clears faults
NOUNS = {CUT: "cut", SWITCH: "switch", FUSE: "fuse", RECLOSER: "recloser", BREAKER: "breaker"}
_KIND_OF_TYPE = {"cb": BREAKER, "recloser": RECLOSER, "fuse": FUSE}
SAME_VOLTAGE = 1.25  # a transformer between buses that differ by less is a regulator, and starts no feeder


@dataclass(frozen=True)
class Devices:
    """One device for each end of each link, in arrays of shape (links, 2). ``Switchgear`` says what a link is.

    A switch between buses, a grid connection and a tie that is out of service each have theirs at side 0.
    """

    kind: Array
    switch: Array  # its position in net.switch; -1 for one that is assumed. Of several: an open one, else the best
    remote: Array
    operate_h: Array
    pickup_ka: Array  # NaN where none is stated
    switch_remote: Array  # by position in net.switch
    switch_operate_h: Array
    overhead: Array  # by link: it can be cut
    upstream_side: Array  # by link: the end through which it is fed in normal operation; -1 if it is open or dead
    remote_load: Array  # by node: all its demand can be set from afar, and in part
    remote_generation: Array  # by node: the same for all its own units
    notes: list[str]  # on what is assumed

    @property
    def protective(self) -> Array:
        """Mark the devices that open on a fault."""
        return self.kind >= FUSE


def _stated_numbers(net: Net, column: str) -> Array:
    """Read a column of ``net.switch`` that pandapower does not know; NaN where it says nothing."""
    numbers = values(net.switch, column, np.nan)
    if column in net.switch:
        wrong = net.switch[column].notna().to_numpy() & ~(np.isfinite(numbers) & (numbers >= 0))
        if column == "remote":
            wrong |= ~np.isnan(numbers) & ~np.isin(numbers, (0, 1))
        if wrong.any():
            allowed = "True or False" if column == "remote" else "a number of 0 or more"
            raise InputError(f"switch {counted('row', net.switch.index[wrong])}: {column} must be {allowed}, or empty.")
    return numbers


def _switch_kinds(net: Net) -> Array:
    types = net.switch.get("type", pd.Series(None, net.switch.index, object))
    return np.array([_KIND_OF_TYPE.get(str(each).strip().lower(), SWITCH) for each in types], int)


def _upstream_sides(feeder: Feeder, gear: Switchgear) -> Array:
    """Return by link the end that is fewer branches from a grid in normal operation; -1 if it is open or dead."""
    branches = feeder.branches
    first, second = branches.ends[branches.closed].T.astype(np.int32)
    graph = coo_array((np.ones(len(first)), (first, second)), (feeder.n_nodes, feeder.n_nodes)).tocsr()
    depth = dijkstra(graph, directed=False, indices=gear.grid_nodes, min_only=True)[gear.ends]
    is_fed = np.append(branches.closed, np.ones(len(feeder.grids), bool)) & np.isfinite(depth[:, 0])
    return np.where(is_fed, depth.argmin(axis=1), -1)


def _feeder_heads(net: Net, feeder: Feeder, gear: Switchgear, upstream_side: Array) -> Array:
    """List the lines that leave a busbar: the buses that no line parts from a grid, or from a transformer that feeds."""
    branches = feeder.branches
    side = upstream_side[: len(branches)]
    kv = np.append(values(net.bus, "vn_kv", 1.0), np.full(len(net.trafo3w), np.inf))[branches.ends]
    steps_voltage = kv.max(axis=1) > SAME_VOLTAGE * kv.min(axis=1)
    feeding = np.flatnonzero(np.isin(branches.table, ("trafo", "trafo3w")) & steps_voltage & (side >= 0))
    supplied = np.append(gear.grid_nodes, branches.ends[feeding, 1 - side[feeding]])

    is_joint = branches.closed & (branches.table != "line") & ~steps_voltage
    busbar = components(feeder.n_nodes, branches.ends[is_joint])
    lines = np.flatnonzero((branches.table == "line") & (side >= 0))
    return lines[np.isin(busbar[branches.ends[lines, side[lines]]], busbar[supplied])]


def _laterals(net: Net, feeder: Feeder, upstream_side: Array) -> Array:
    """List the one- and two-phase lines that leave a three-phase bus."""
    branches = feeder.branches
    narrow = (branch_phase_counts(net, branches) < ALL_PHASES) & (branches.table == "line")
    lines = np.flatnonzero(narrow & (upstream_side[: len(branches)] >= 0))
    return lines[three_phase_buses(net)[branches.ends[lines, upstream_side[lines]]]]


def _set_from_afar(net: Net, feeder: Feeder) -> tuple[Array, Array]:
    """Mark the nodes whose loads, and those whose units, are all ``controllable``."""
    demand = feeder.demand
    is_load = demand.table == "load"
    controllable = np.zeros(len(is_load), bool)
    controllable[is_load] = values(net.load, "controllable", False)[demand.row[is_load]]
    some = np.bincount(demand.node[controllable], minlength=feeder.n_nodes) > 0
    loads = some & (np.bincount(demand.node[~controllable], minlength=feeder.n_nodes) == 0)

    remote = {
        table: set(net[table].index[values(net[table], "controllable", False)])
        for table in {unit.table for unit in feeder.units}
    }
    generation = np.ones(feeder.n_nodes, bool)
    generation[[unit.node for unit in feeder.units if unit.element not in remote[unit.table]]] = False
    return loads, generation


class _Kinds:
    """The kind of device at each link end, as the assumed ones are added to those that the net draws."""

    def __init__(self, gear: Switchgear, switch_kind: Array) -> None:
        self.switch = np.full(gear.ends.shape, -1)
        placed = np.flatnonzero(gear.switch_link >= 0)
        # Of several at one end, the last prevails.
        placed = placed[np.lexsort((switch_kind[placed], ~gear.normally_closed[placed]))]
        self.switch[gear.switch_link[placed], gear.switch_side[placed]] = placed
        self.kind = np.append(switch_kind, NOTHING)[self.switch]

    def assume(self, kind: int, links: Array, sides: Array | int) -> int:
        """Put this kind wherever nothing protects yet, and count those places. A drawn switch there takes its role."""
        before = self.kind[links, sides]
        is_new = (before < FUSE) & (before < kind)
        self.kind[links, sides] = np.where(is_new, kind, before)
        return int(is_new.sum())


def read_devices(net: Net, feeder: Feeder, gear: Switchgear, rules: Rules) -> Devices:
    """Read the net's switches, and add the devices that the rules assume."""
    branches = feeder.branches
    switch_kind = _switch_kinds(net)
    found = _Kinds(gear, switch_kind)
    upstream_side = _upstream_sides(feeder, gear)
    notes = []

    found.assume(BREAKER, np.arange(len(branches), len(gear.ends)), 0)
    found.assume(SWITCH, np.flatnonzero(branches.tie & ~branches.present), 0)
    heads = _feeder_heads(net, feeder, gear, upstream_side)
    if count := found.assume(BREAKER, heads, upstream_side[heads]):
        notes.append(f"Feeder heads with no protective device in net.switch ({count:,}) are taken to have a breaker.")
    if not (switch_kind == FUSE).any():
        laterals = _laterals(net, feeder, upstream_side)
        if count := found.assume(FUSE, laterals, upstream_side[laterals]):
            notes.append(f"The net has no fuses, so each one- or two-phase lateral ({count:,}) is taken to have one.")

    clears_at_the_span = rules.is_automated and feeder.isolation == "line"
    lines = np.flatnonzero((branches.table == "line") & branches.present)
    if clears_at_the_span or net.switch.empty:
        parted = np.flatnonzero(branches.present & (branches.table != "switch")) if clears_at_the_span else lines
        for side in (0, 1):
            found.assume(SWITCH, parted, side)
        notes.append("The net has no switches, so each line is taken to have a manual one at each end.")
    if rules.is_automated:
        found.kind[found.kind >= SWITCH] = BREAKER
        notes = []

    overhead = np.zeros(len(gear.ends), bool)
    overhead[lines] = net.line.index.isin(overhead_lines(net))[branches.row[lines]]
    if not rules.is_automated:
        found.kind[overhead[:, None] & (found.kind == NOTHING)] = CUT

    # A drawn switch is as remote as the role that it has, unless the net says otherwise.
    drawn = found.switch >= 0
    switch_kind[found.switch[drawn]] = found.kind[drawn]
    stated_remote = _stated_numbers(net, "remote")
    stated_h = _stated_numbers(net, "operate_h")
    switch_remote = np.where(np.isnan(stated_remote), switch_kind >= RECLOSER, stated_remote > 0) | rules.is_automated
    switch_h = np.where(switch_remote, rules.remote_h, rules.manual_h)
    switch_h = switch_h if rules.is_automated else np.where(np.isnan(stated_h), switch_h, stated_h)
    if len(net.switch) and np.isnan(stated_remote).all() and not rules.is_automated:
        notes.append('The net has no switch["remote"], so breakers and reclosers are remote, and the rest manual.')

    assumed_remote = found.kind >= RECLOSER
    assumed_h = np.where(found.kind == CUT, rules.cut_h, np.where(assumed_remote, rules.remote_h, rules.manual_h))
    remote_load, remote_generation = _set_from_afar(net, feeder)
    pickup_ka = _stated_numbers(net, "pickup_ka")
    return Devices(
        kind=found.kind,
        switch=found.switch,
        remote=np.where(drawn, np.append(switch_remote, False)[found.switch], assumed_remote),
        operate_h=np.where(drawn, np.append(switch_h, 0.0)[found.switch], assumed_h),
        pickup_ka=np.append(np.where(pickup_ka > 0, pickup_ka, np.nan), np.nan)[found.switch],
        switch_remote=switch_remote,
        switch_operate_h=switch_h,
        overhead=overhead,
        upstream_side=upstream_side,
        remote_load=remote_load | rules.is_automated,
        remote_generation=remote_generation | rules.is_automated,
        notes=notes,
    )
