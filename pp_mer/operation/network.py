"""From a feeder to the arrays of the compiled model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.ac.limits import Limits
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.graph import looped
from pp_mer.feeder.injections import STATIC_TABLES, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.operation import records

# Against the lightest critical load. Demand of no weight is still served where it takes nothing from the rest.
LEAST_WEIGHT = 1e-3


class Loads(NamedTuple):
    """The demand, in parts that are served as one: at each node, one for each weight."""

    records: Array
    node_share: Array  # by load: its share of its node's demand
    of_critical: Array  # by critical load of the feeder: the load that it is part of
    weight_unit: float  # the weight that the records count as 1


def _ranges(owner: Array, n_nodes: int) -> tuple[Array, Array]:
    """Return where each node's entries start and stop, in an array that is sorted by node."""
    edges = np.searchsorted(owner, np.arange(n_nodes + 1))
    return edges[:-1], edges[1:]


def read_loads(feeder: Feeder, p_mw: Array, q_mvar: Array, rest_weight: float) -> Loads:
    """Split each node's demand into its critical loads and the rest, which weighs ``rest_weight``."""
    critical = feeder.critical
    nominal_mw = feeder.node_demand[0]
    critical_share = critical.p_mw / np.maximum(nominal_mw[critical.node], 1e-300)
    rest_share = 1 - np.bincount(critical.node, critical_share, feeder.n_nodes)
    with_rest = np.flatnonzero((rest_share > 1e-9) & ((p_mw != 0) | (q_mvar != 0)))

    node = np.append(critical.node, with_rest)
    weight = np.append(critical.weight, np.full(len(with_rest), rest_weight))
    is_critical = np.arange(len(node)) < len(critical.node)
    keys, part_of = np.unique(np.column_stack([node, weight, is_critical]), axis=0, return_inverse=True)
    part_of = part_of.ravel()
    share = np.bincount(part_of, np.append(critical_share, rest_share[with_rest]))

    loads = np.zeros(len(keys), records.LOAD)
    loads["node"] = keys[:, 0]
    loads["power"] = share * (p_mw + 1j * q_mvar)[loads["node"]]
    loads["critical"] = keys[:, 2]
    loads["elc_weight"] = keys[:, 1]
    weight_unit = float(keys[keys[:, 1] > 0, 1].min())
    loads["weight"] = np.maximum(keys[:, 1] / weight_unit, LEAST_WEIGHT)
    loads["weight"][loads["critical"] & (keys[:, 1] == rest_weight)] *= 1.001  # of equal weights, the critical first
    return Loads(loads, share, part_of[: len(critical.node)], weight_unit)


def _switchable(feeder: Feeder) -> Array:
    """Mark the ties and the branches with a switch. Loops that are normally closed stay closed."""
    branches = feeder.branches
    to_grid = np.array([[grid.node, feeder.n_nodes] for grid in feeder.grids])
    on_loop = np.zeros(len(branches), bool)
    closed_ends = branches.ends[branches.closed]
    on_loop[branches.closed] = looped(feeder.n_nodes + 1, np.vstack([closed_ends, to_grid]))[: len(closed_ends)]
    has_switch = branches.guarded.any(axis=1) & (branches.table != "trafo3w")
    return branches.tie | (branches.closed & has_switch & ~on_loop)


def _read_branches(feeder: Feeder, electrical: Electrical, limits: Limits) -> Array:
    branches = feeder.branches
    found = np.zeros(len(branches), records.BRANCH)
    found["node"] = branches.ends
    found["z"] = np.nan_to_num(electrical.r + 1j * electrical.x)
    found["ratio"] = np.nan_to_num(electrical.ratio * np.exp(1j * electrical.shift), nan=1.0)
    found["length"] = np.abs(found["z"]) + 1e-12
    found["zone"] = feeder.zones[1]
    found["normal"] = branches.closed
    found["tie"] = branches.tie
    found["switchable"] = _switchable(feeder)
    found["line"] = branches.table == "line"

    # Seen from the first end, an admittance behind the ideal transformer shrinks by the ratio's square.
    through_ratio = np.column_stack([np.abs(found["ratio"]) ** -2, np.ones(len(found))])
    halves = np.conj(electrical.shunt)[:, None] / 2
    found["shunt"] = halves * through_ratio
    hangs = ~branches.gap & (branches.present & (branches.table != "switch"))[:, None]
    found["stub"] = (halves + halves / (1 + halves * found["z"][:, None])) * through_ratio * hangs

    loading_percent, found["max_p"], found["max_q"] = limits.branch.T
    found["max_current"] = electrical.max_current * loading_percent[:, None] / 100
    # An end's current is at most the series current, through the ratio, plus what its shunt draws at 1.5 pu.
    series_room = (found["max_current"] - 1.5 * np.abs(found["shunt"])) / np.sqrt(through_ratio)
    safe = np.minimum(
        series_room.min(axis=1), np.minimum(found["max_p"], found["max_q"]) / 2 - np.abs(electrical.shunt)
    )
    found["safe_current_squared"] = np.where(safe > 0, safe**2, -1.0)
    return found


def source_record(unit: Unit, kind: int, waived: bool = False) -> Array:
    """Describe a grid, a local unit or a MER. A grid whose limits the intact net breaks is ``waived`` of them."""
    source = np.zeros((), records.SOURCE)
    source["kind"] = kind
    source["node"] = unit.node
    source["forming"] = unit.forming
    source["set_v"] = unit.vm_pu * np.exp(1j * np.radians(unit.va_degree))
    ranges = {"p": (unit.min_p_mw, unit.max_p_mw), "q": (unit.min_q_mvar, unit.max_q_mvar)}
    for key, (low, high) in ranges.items():
        source[f"min_{key}"] = -np.inf if waived else low
        source[f"max_{key}"] = np.inf if waived else high
    source["max_s"] = np.inf if waived else unit.sn_mva
    if unit.table == "storage" and not unit.forming:  # its charge is unknown, so it feeds no more than it is set to
        source["max_p"] = max(unit.p_mw, 0.0)
    source["normal"] = complex(min(unit.p_mw, unit.max_p_mw), unit.q_mvar)
    follows_weather = unit.table in STATIC_TABLES and not unit.forming and unit.max_p_mw <= max(unit.p_mw, 0.0)
    source["steers_q"] = not follows_weather
    return source


def read_sources(feeder: Feeder, units: Sequence[Unit], limits: Limits) -> tuple[list[Unit], Array]:
    """Return the grids and the local units that can feed anything, by node, and their records."""
    kinds = [(grid, records.GRID) for grid in feeder.grids]
    kinds += [
        (unit, records.LOCAL) for unit in units if unit.max_p_mw or unit.p_mw or unit.q_mvar or unit.table == "gen"
    ]
    kinds.sort(key=lambda pair: pair[0].node)
    found = [
        source_record(unit, int(kind), kind == records.GRID and (unit.table, unit.element) in limits.waived)
        for unit, kind in kinds
    ]
    return [unit for unit, _ in kinds], np.array(found, records.SOURCE)


def read_network(
    feeder: Feeder, electrical: Electrical, limits: Limits, loads: Array, sources: Array
) -> records.Network:
    """Put the network together, with no station for MERs yet."""
    branch = _read_branches(feeder, electrical, limits)
    ends = branch["node"].ravel()
    incident = np.argsort(ends, kind="stable")

    node = np.zeros(feeder.n_nodes, records.NODE)
    node["min_vm"] = limits.min_vm
    node["max_vm"] = limits.max_vm
    node["shunt"] = np.conj(electrical.node_shunt)
    node["active"] = feeder.active
    node["zone"] = feeder.zones[0]
    node["first_end"], node["stop_end"] = _ranges(ends[incident], len(node))
    node["first_load"], node["stop_load"] = _ranges(loads["node"], len(node))
    node["first_source"], node["stop_source"] = _ranges(sources["node"], len(node))
    return records.Network(
        node,
        branch,
        incident,
        ties=np.flatnonzero(branch["tie"]),
        load=loads,
        by_weight=np.argsort(-loads["weight"], kind="stable"),
        site=np.zeros(len(node), records.SITE),
    )
