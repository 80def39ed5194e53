"""The laterals of a net: radial parts that hang on one branch, with no tie and nothing that holds a voltage."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.sections import SectionGraph
from pp_mer.feeder.graph import sparse_graph
from pp_mer.operation.records import NONE

_FEWEST_NODES = 8  # the equivalent of a smaller lateral saves nothing
_MOST_NODES = 150  # a larger one is too seldom at rest, so its branches are taken one by one


def _normal_tree(case: Case) -> tuple[Array, Array, Array]:
    """Return the supplied nodes outward from the grids, and by node its parent and the branch to that."""
    branches, n_nodes = case.feeder.branches, case.feeder.n_nodes
    closed = np.flatnonzero(branches.closed)
    grids = case.switchgear.grid_nodes
    edges = np.vstack([branches.ends[closed], np.column_stack([grids, np.full(len(grids), n_nodes)])])
    order, parent = breadth_first_order(sparse_graph(n_nodes + 1, edges), n_nodes, directed=False)
    branch = np.full(n_nodes, NONE)
    for here, there in (branches.ends[closed].T, branches.ends[closed].T[::-1]):
        is_fed = parent[here] == there
        branch[here[is_fed]] = closed[is_fed]
    return order[1:], parent, branch


def read_laterals(case: Case, graph: SectionGraph, node: Array, regulated: Array) -> Array:
    """Describe the laterals, and give each node and device the one that it lies in. ``regulated`` lists nodes."""
    branches = case.feeder.branches
    order, parent, branch = _normal_tree(case)
    size = np.ones(len(parent))  # in nodes, of what lies beyond each; inf where that is no lateral
    is_off_tree = (branches.present | branches.tie) & ~np.isin(np.arange(len(branches)), branch)
    size[branches.ends[is_off_tree]] = size[regulated] = size[case.switchgear.grid_nodes] = np.inf
    for here in order[::-1].tolist():
        size[parent[here]] += size[here]
    is_root = (size[order] >= _FEWEST_NODES) & (size[order] <= _MOST_NODES) & (size[parent[order]] > _MOST_NODES)
    roots = order[is_root]

    inside = np.full(len(parent), NONE)
    inside[roots] = np.arange(len(roots))
    for here in order[~is_root].tolist():
        inside[here] = inside[parent[here]]
    node["lateral"] = inside[:-1]
    device = graph.device
    on_branch = np.append(inside[branches.ends].max(axis=1), NONE)[device["branch"]]
    device["lateral"] = np.maximum(inside[device["node"]], on_branch)

    lateral = np.zeros(len(roots), records.LATERAL)
    lateral["branch"] = branch[roots]
    lateral["node"] = parent[roots]
    lateral["section"] = graph.section_of_node[parent[roots]]
    return lateral
