"""One fault's loads, sources and branches, as the arrays that the compiled search reads.

A *control* runs from 0 to 1, and feeds that share of its power in at its node. A load stands at the foot of its band,
and its control raises it to the top. A store has a control for each direction of active and reactive power. A
generator has one for each edge of its capability curve, so that its ratings need no cuts.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.sections import LINK, NONE, Forest
from pp_mer.scheduling.layout import Layout, arrival
from pp_mer.scheduling.model.flow_ranges import chord_breaks
from pp_mer.scheduling.model.generation import facets
from pp_mer.scheduling.problem import Problem, Resource

GENERATE, LIFT, OUTPUT, CHARGE, GIVE, TAKE = range(6)  # the kinds of control
_ROUNDING_MW = 1e-10
_UNLIMITED_MVAR = 1e4  # beyond any distribution net

_BRANCH = np.dtype(
    [
        ("first_node", int),
        ("impedance", complex),
        ("tap", float),  # what a transformer does to the squared voltage of its first end
        ("rated_mva", float),
        ("max_mw", float),
        ("max_mvar", float),
        ("rated_current", float),  # squared, at 1 pu
        ("most_current", float),  # squared: the most that the model's chords can add up to
    ],
    align=True,
)
_ENTRY = np.dtype(
    [("section", int), ("source_node", int), ("is_slack", bool), ("first_link", int), ("stop_link", int)], align=True
)
_CONTROL = np.dtype(
    [
        ("node", int),
        ("section", int),
        ("kind", int),
        ("store", int),  # or NONE
        ("is_mobile_output", bool),
    ],
    align=True,
)


class TreeEquipment(NamedTuple):
    """All that a sweep needs. The controls are in the order of their sections."""

    link: Array
    entry: Array
    control: Array
    first_control: Array  # by section, and one more for the end
    branch: Array  # (steps, branches)
    breaks: Array  # (steps, ...): as ``chord_breaks``
    demand: Array  # (steps, nodes): complex MVA drawn with all controls at 0
    power: Array  # (steps, controls): complex MVA fed in at 1
    min_v: Array  # (steps, nodes), squared pu
    root_v: Array  # (steps, roots)
    fleet_mw: float  # of all mobile storage together


class UnitPlacement(NamedTuple):
    """A place for a source. Like units that come from one depot count as one source."""

    units: tuple[int, ...]  # the problem's sources
    node: int
    first_period: int


@dataclass
class StoragePool:
    """Batteries of one make at one node, which act as one."""

    source: Resource  # any one of them
    node: int
    placements: list[int] = field(default_factory=list)
    most_units: int = 0


def list_placements(problem: Problem, layout: Layout, asset_of_source: Array, is_there: Array) -> list[UnitPlacement]:
    """List where the sources that are there can run. ``asset_of_source`` is negative for the net's own."""
    alike: dict[tuple[int, int], list[int]] = {}
    for s in np.flatnonzero(is_there).tolist():
        key = (asset_of_source[s], NONE) if asset_of_source[s] >= 0 else (NONE, s)
        alike.setdefault(key, []).append(s)
    placements = []
    for units in alike.values():
        source = problem.sources[units[0]]
        for node, first_period in zip(source.places, arrival(problem, source).tolist()):
            if (units[0], node) in layout.present:
                placements.append(UnitPlacement(tuple(units), node, first_period))
    return placements


def list_stores(problem: Problem, placements: list[UnitPlacement]) -> list[StoragePool]:
    """Pool the mobile batteries that differ only in their depot."""
    stores: dict[tuple[object, ...], StoragePool] = {}
    for position, placement in enumerate(placements):
        source = problem.sources[placement.units[0]]
        if source.battery is None:
            continue
        make = source.unit._replace(element=NONE, node=NONE) if source.vehicle else placement.units
        store = stores.setdefault((placement.node, make, source.battery), StoragePool(source, placement.node))
        store.placements.append(position)
        store.most_units += len(placement.units)
        if source.vehicle:
            store.most_units = min(store.most_units, problem.capacity[placement.node])
    return list(stores.values())


class _Controls:
    """The controls as they are gathered, and what the nodes draw with all of them at 0."""

    def __init__(self, problem: Problem, shunt: Array) -> None:
        self.problem = problem
        self.records: list[tuple[int, int, int, int, bool]] = []
        self.powers: list[Array] = []
        self.demand = np.tile(shunt, (len(problem.horizon.chance), 1))

    def add_load(self, section: int, load: int) -> None:
        """Let a load move within its band, at its power factor: Home-Ortiz (18)-(19)."""
        loads = self.problem.loads
        node = loads.node[load]
        power = loads.p_mw[:, load] + 1j * loads.q_mvar[:, load]
        band = self.problem.settings.demand_response * (power.real > 0)
        self.demand[:, node] += (1 - band) * power
        self._add((node, section, LIFT, NONE, False), -2 * band * power)

    def add_generator(self, section: int, source: Resource, node: int) -> None:
        """Let a generator run along the edges of its curve, each as far as it likes.

        That reaches every point within the curve. It also reaches the mirror image, where it draws power to no avail.
        """
        if source.q_ratio is None:
            curves = {mw: _capability_curve(self.problem, source, mw) for mw in set(source.available_mw.tolist())}
            by_step = [curves[mw] for mw in source.available_mw.tolist()]
            corners = np.array(list(itertools.zip_longest(*by_step, fillvalue=np.nan)))  # (corners, steps)
            self.demand[:, node] -= corners[0]
            edges = np.nan_to_num(np.diff(corners, axis=0))
        else:
            edges = np.array([source.available_mw * (1 + 1j * source.q_ratio)])
        for edge in edges:
            self._add((node, section, GENERATE, NONE, False), edge)

    def add_store(self, section: int, position: int, store: StoragePool, units: Array) -> None:
        """Add a store of which so many ``units`` can be there in each step."""
        unit = store.source.unit
        available_mw = store.source.available_mw
        running = units * (available_mw > 0)
        powers = {
            OUTPUT: units * available_mw,
            CHARGE: running * min(unit.min_p_mw, 0.0),
            GIVE: 1j * running * max(unit.max_q_mvar, 0.0),
            TAKE: 1j * running * min(unit.min_q_mvar, 0.0),
        }
        for kind, power in powers.items():
            is_mobile_output = kind == OUTPUT and store.source.vehicle is not None
            self._add((store.node, section, kind, position, is_mobile_output), power)

    def _add(self, record: tuple[int, int, int, int, bool], power: Array) -> None:
        if power.any():
            self.records.append(record)
            self.powers.append(power)


def _capability_curve(problem: Problem, source: Resource, available_mw: float) -> list[complex]:
    """Return the corners of a generator's limits in ``generation``, from its least Mvar at 0 MW round to its most.

    A power factor range is widened to a box, which is the same at full output.
    """
    unit = source.unit
    reach_mvar = source.q_band * available_mw if source.q_band else np.inf
    min_mvar = max(min(unit.min_q_mvar, 0.0), -reach_mvar, -_UNLIMITED_MVAR) if available_mw else 0.0
    max_mvar = min(max(unit.max_q_mvar, 0.0), reach_mvar, _UNLIMITED_MVAR) if available_mw else 0.0
    corners = [1j * min_mvar, available_mw + 1j * min_mvar, available_mw + 1j * max_mvar, 1j * max_mvar]
    for cos, sin, mva in facets(problem, unit):
        corners = _clipped(corners, complex(cos, sin), mva)
    first = min(range(len(corners)), key=lambda corner: (corners[corner].real > _ROUNDING_MW, corners[corner].imag))
    return corners[first:] + corners[:first]


def _clipped(corners: list[complex], normal: complex, mva: float) -> list[complex]:
    """Cut from a convex polygon what reaches beyond ``mva`` along ``normal`` (Sutherland and Hodgman)."""
    kept = []
    for start, end in itertools.pairwise([corners[-1], *corners]):
        start_excess = (start * normal.conjugate()).real - mva
        end_excess = (end * normal.conjugate()).real - mva
        if min(start_excess, end_excess) < -_ROUNDING_MW and max(start_excess, end_excess) > _ROUNDING_MW:
            kept.append(start + (end - start) * start_excess / (start_excess - end_excess))
        if end_excess <= _ROUNDING_MW:
            kept.append(end)
    return kept


def read_equipment(
    problem: Problem,
    layouts: list[Layout],
    forest: Forest,
    placements: list[UnitPlacement],
    stores: list[StoragePool],
    root_v: Array,
) -> TreeEquipment:
    """Put a fault's problem into arrays."""
    controls = _gather_controls(problem, layouts[-1], forest, placements, stores)
    control = np.array(controls.records, _CONTROL)
    link, entry = _entry_records(forest)
    steps = range(len(problem.horizon.chance))
    breaks = np.array([chord_breaks(problem, layouts[k // problem.horizon.states], k) for k in steps])
    fleet = {s for placement in placements for s in placement.units if problem.sources[s].vehicle}
    return TreeEquipment(
        link=link,
        entry=entry,
        control=control,
        first_control=np.searchsorted(control["section"], np.arange(forest.n_sections + 1)),
        branch=_branch_records(problem, breaks),
        breaks=breaks,
        demand=controls.demand,
        power=np.ascontiguousarray(np.array(controls.powers, complex).reshape(-1, len(steps)).T),
        min_v=np.ascontiguousarray(problem.network.min_v),
        root_v=np.ascontiguousarray(root_v),
        fleet_mw=float(sum(problem.sources[s].unit.max_p_mw for s in fleet)),
    )


def _gather_controls(
    problem: Problem, layout: Layout, forest: Forest, placements: list[UnitPlacement], stores: list[StoragePool]
) -> _Controls:
    period = np.arange(len(problem.horizon.chance)) // problem.horizon.states
    controls = _Controls(problem, layout.shunt)
    for section in range(forest.n_sections):
        for load in np.flatnonzero(forest.section[problem.loads.node] == section).tolist():
            controls.add_load(section, load)
        for placement in placements:
            source = problem.sources[placement.units[0]]
            if forest.section[placement.node] == section and source.battery is None:
                controls.add_generator(section, source, placement.node)
        for position, store in enumerate(stores):
            if forest.section[store.node] == section:
                arrived = sum(
                    len(placements[p].units) * (period >= placements[p].first_period) for p in store.placements
                )
                controls.add_store(section, position, store, np.minimum(arrived, store.most_units))
    return controls


def _entry_records(forest: Forest) -> tuple[Array, Array]:
    links: list[tuple[int, int, int]] = []
    entries = []
    for entry in forest.entries:
        first = len(links)
        links += entry.links
        entries.append((entry.section, entry.source_node, entry.branch == NONE, first, len(links)))
    return np.array(links, LINK), np.array(entries, _ENTRY)


def _branch_records(problem: Problem, breaks: Array) -> Array:
    """Give each branch the impedance and the limits that it has in ``scheduling.model.power_flow``."""
    network = problem.network
    rated_mva = network.limits[:, :, 0]
    branch = np.zeros(rated_mva.shape, _BRANCH)
    branch["first_node"] = network.ends[:, 0]
    branch["impedance"] = network.r + 1j * network.x
    branch["tap"] = network.ratio**-2.0
    branch["rated_mva"] = rated_mva
    branch["max_mw"] = np.minimum(network.limits[:, :, 1], rated_mva)
    branch["max_mvar"] = np.minimum(network.limits[:, :, 2], rated_mva)
    branch["rated_current"] = rated_mva**2 / np.maximum(branch["tap"], 1.0)
    branch["most_current"] = (breaks[..., -1] ** 2).sum(axis=(2, 3))
    return branch
