"""A case as a graph: sections, which nothing can part, and the devices between them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from pp_mer.case import devices as kinds
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.dispatcher.kernel import records
from pp_mer.feeder.graph import components, looped, sparse_graph
from pp_mer.operation.records import NONE


class SectionGraph(NamedTuple):
    """The sections and devices as the net normally stands. Their loads are still to be filled in."""

    section: Array
    device: Array  # the grid connections, the other switches and the cuts, and then the taps
    incident: Array
    switches: int  # the devices before the taps
    link: Array  # by device before the taps
    section_of_node: Array
    section_of_link: Array
    transformers: Array  # by node: between it and the grid


class Subtrees(NamedTuple):
    """The sections in normal operation, ranked depth first: all in and beyond one has a run of ranks."""

    first: Array  # by section: its own rank
    stop: Array  # the rank after the last section beyond it
    head: Array  # the first section behind the device that protects it

    def totals(self, amounts: Array) -> Array:
        """Return by section the sum of an amount in and beyond it."""
        running = np.append(0.0, np.cumsum(amounts[np.argsort(self.first)]))
        return running[self.stop] - running[self.first]


def read_subtrees(graph: SectionGraph) -> Subtrees:
    """Rank the sections depth first."""
    parents = graph.section["parent"].tolist()
    is_protected = np.append(graph.device["protective"], True)[graph.section["parent_device"]].tolist()
    size = np.ones(len(parents), int)  # the sections in and beyond each
    for section in reversed(range(len(parents))):
        if parents[section] != NONE:
            size[parents[section]] += size[section]

    rank = np.zeros(len(parents), int)
    next_rank = np.zeros(len(parents) + 1, int)  # by parent; the last is for sections with none
    head = np.arange(len(parents))
    for section, parent in enumerate(parents):
        rank[section] = next_rank[parent]
        next_rank[parent] += size[section]
        next_rank[section] = rank[section] + 1
        if not is_protected[section]:
            head[section] = head[parent]
    return Subtrees(rank, rank + size, head)


def _transformers_from_grid(case: Case) -> Array:
    """Count by node the transformers, regulators among them, on its normal way from the grid. 0 if it has none."""
    branches = case.feeder.branches
    weights = np.isin(branches.table[branches.closed], ("trafo", "trafo3w")) + 1e-9
    graph = sparse_graph(case.feeder.n_nodes, branches.ends[branches.closed], weights)
    count = dijkstra(graph, directed=False, indices=case.switchgear.grid_nodes, min_only=True)
    return np.round(np.nan_to_num(count, posinf=0.0)).astype(int)


def _parted_ends(case: Case) -> tuple[Array, Array]:
    """Mark by link and side the ends that have a device, and those that are joined to their node for good."""
    branches, gear = case.feeder.branches, case.switchgear
    exists = np.append(branches.present | branches.tie, np.ones(len(gear.grid_nodes), bool))
    reaches = exists[:, None] & case.feeder.active[gear.ends]
    has_device = reaches & (case.devices.kind != kinds.NOTHING)
    has_device[: len(branches), 1] &= branches.present  # a tie that is out of service goes in as a whole
    is_joined = reaches & ~has_device
    is_joined[len(branches) :] = False
    return has_device, is_joined


def _is_normally_closed(case: Case, link: Array, side: Array) -> Array:
    in_service = np.append(case.feeder.branches.present, np.ones(len(case.feeder.grids), bool))
    return np.append(case.switchgear.normally_closed, True)[case.devices.switch[link, side]] & in_service[link]


def _switch_records(case: Case, link: Array, side: Array) -> Array:
    """Describe the devices at these link ends, apart from their sections."""
    gear, devices = case.switchgear, case.devices
    is_grid = link >= gear.n_branches
    found = np.zeros(len(link), records.DEVICE)
    found["kind"] = np.where(devices.kind[link, side] == kinds.CUT, records.CUT, records.SWITCH)
    found["node"] = gear.ends[link, side]
    found["branch"] = np.where(is_grid, NONE, link)
    found["side"] = side
    found["grid"] = np.where(is_grid, link - gear.n_branches, NONE)
    found["normal"] = _is_normally_closed(case, link, side)
    found["protective"] = devices.protective[link, side]
    found["remote"] = devices.remote[link, side]
    found["operate_h"] = devices.operate_h[link, side]

    is_open = ~gear.normally_closed & (gear.switch_link >= 0)
    open_switches = np.bincount(2 * gear.switch_link[is_open] + gear.switch_side[is_open], minlength=gear.ends.size)
    may_close = np.append(case.feeder.branches.tie, np.zeros(len(gear.grid_nodes), bool))[link]
    found["operable"] = found["normal"] | (may_close & (open_switches[2 * link + side] <= 1))
    return found


def _tap_records(case: Case, section_of_node: Array) -> Array:
    """Describe what takes each bus's load off, and its generation, sorted by section."""
    loads = np.flatnonzero(case.timeline.has_demand)
    units = np.unique([unit.node for unit in case.feeder.units]).astype(int)
    node = np.append(loads, units)
    found = np.zeros(len(node), records.DEVICE)
    found["kind"] = np.repeat([records.LOAD, records.GENERATION], [len(loads), len(units)])
    found["section"] = section_of_node[node, None]
    found["node"] = node
    found["branch"] = found["grid"] = NONE
    found["normal"] = found["operable"] = True
    found["remote"] = np.append(case.devices.remote_load[loads], case.devices.remote_generation[units])
    found["operate_h"] = np.where(found["remote"], case.rules.remote_h, case.rules.load_switch_h)
    return found[np.argsort(section_of_node[node], kind="stable")]


def _number_outward(labels: Array, closed_edges: Array) -> Array:
    """Renumber sections breadth first from that of the last vertex, the upstream grid. Those it does not reach follow."""
    distinct, labels = np.unique(labels, return_inverse=True)
    reached = breadth_first_order(sparse_graph(len(distinct), labels[closed_edges]), labels[-1], False, False)
    rank = np.argsort(np.append(reached, np.setdiff1d(np.arange(len(distinct)), reached)))
    return rank[labels]


def _set_parents(section: Array, switch: Array) -> None:
    """Give each section the lowest-numbered one from which a closed device feeds it."""
    closed = np.flatnonzero(switch["normal"] & (switch["section"][:, 0] < switch["section"][:, 1]))
    closed = closed[np.argsort(-switch["section"][closed, 0], kind="stable")]  # the last one prevails
    group = components(len(section), switch["section"][closed])
    closed = closed[group[switch["section"][closed, 0]] == records.UPSTREAM]
    section["parent"] = section["parent_device"] = NONE
    section["parent"][switch["section"][closed, 1]] = switch["section"][closed, 0]
    section["parent_device"][switch["section"][closed, 1]] = closed
    section["spare_group"] = np.where(group == records.UPSTREAM, NONE, group)


def _forbid_cuts_in_meshes(section: Array, switch: Array) -> None:
    """A cut is rejoined behind one open switch. In a mesh, that would not make it dead."""
    closed = np.flatnonzero(switch["normal"])
    on_loop = np.zeros(len(switch), bool)
    on_loop[closed] = looped(len(section), switch["section"][closed])
    is_cut = switch["kind"] == records.CUT
    if not (on_loop.any() and is_cut.any()):
        return
    is_meshed = np.zeros(len(section), bool)
    for number, (parent, device) in enumerate(zip(section["parent"].tolist(), section["parent_device"].tolist())):
        if parent != NONE:
            is_meshed[number] = on_loop[device] or (is_cut[device] and is_meshed[parent])
    switch["operable"] &= ~(is_cut & (on_loop | is_meshed[switch["section"][:, 0]]))


def read_sections(case: Case) -> SectionGraph:
    """Find the sections between all that can be switched or cut."""
    gear, n_nodes = case.switchgear, case.feeder.n_nodes
    has_device, is_joined = _parted_ends(case)
    # The vertices are the nodes, the branches, and last the upstream grid, which all grid connections share.
    link_vertex = n_nodes + np.minimum(np.arange(len(gear.ends)), gear.n_branches)
    joined, joined_side = np.nonzero(is_joined)
    labels = components(link_vertex[-1] + 1, np.column_stack([link_vertex[joined], gear.ends[joined, joined_side]]))

    link, side = np.nonzero(has_device)
    grids_first = np.argsort(link < gear.n_branches, kind="stable")
    link, side = link[grids_first], side[grids_first]
    switch = _switch_records(case, link, side)
    vertices = np.column_stack([link_vertex[link], switch["node"]])
    labels = _number_outward(labels, vertices[switch["normal"]])
    switch["section"] = np.sort(labels[vertices], axis=1)

    section = np.zeros(labels.max() + 1, records.SECTION)
    _set_parents(section, switch)
    _forbid_cuts_in_meshes(section, switch)
    taps = _tap_records(case, labels[:n_nodes])
    numbers = np.arange(len(section) + 1)
    tap_edges = len(switch) + np.searchsorted(taps["section"][:, 0], numbers)
    section["first_tap"], section["stop_tap"] = tap_edges[:-1], tap_edges[1:]
    ends = switch["section"].ravel()
    incident = np.argsort(ends, kind="stable")
    end_edges = np.searchsorted(ends[incident], numbers)
    section["first_end"], section["stop_end"] = end_edges[:-1], end_edges[1:]

    transformers = _transformers_from_grid(case)
    fewest = np.full(len(section), transformers.max())
    np.minimum.at(fewest, labels, np.append(transformers, transformers[gear.ends].min(axis=1))[: len(labels)])
    section["transformers"] = np.where(section["parent"] == NONE, 0, fewest)

    device = np.concatenate([switch, taps], dtype=records.DEVICE)
    device["level"] = device["normal"][:, None]
    device["in_flow"] = device["normal"]
    # A lost grid connection counts where it feeds.
    section_of_link = labels[np.append(link_vertex[: gear.n_branches], gear.grid_nodes)]
    return SectionGraph(section, device, incident, len(switch), link, labels[:n_nodes], section_of_link, transformers)
