"""From a feeder to the arrays of the compiled model."""

from collections.abc import Sequence

import numpy as np

from pp_mer.ac.limits import Limits
from pp_mer.case.sources import is_passive
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.graph import kruskal, looped
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.operation import records
from pp_mer.operation.loads import LoadBlocks
from pp_mer.operation.records import NetArrays


def _ranges(owner: Array, n_nodes: int) -> tuple[Array, Array]:
    """Return where each node's entries start and stop, in an array that is sorted by node."""
    edges = np.searchsorted(owner, np.arange(n_nodes + 1))
    return edges[:-1], edges[1:]


def _switchable(feeder: Feeder) -> Array:
    """Mark the ties and the branches with a switch. Loops that are normally closed stay closed."""
    branches = feeder.branches
    to_grid = np.array([[grid.node, feeder.n_nodes] for grid in feeder.grids])
    on_loop = np.zeros(len(branches), bool)
    closed_ends = branches.ends[branches.closed]
    on_loop[branches.closed] = looped(feeder.n_nodes + 1, np.vstack([closed_ends, to_grid]))[: len(closed_ends)]
    has_switch = branches.guarded.any(axis=1) & (branches.table != "trafo3w")
    return branches.tie | (branches.closed & has_switch & ~on_loop)


def read_branches(feeder: Feeder, electrical: Electrical) -> Array:
    """Return the branches' circuits, with the ratings at 100 % loading."""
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
    found["transformer"] = np.isin(branches.table, ("trafo", "trafo3w"))

    # Seen from the first end, an admittance behind the ideal transformer shrinks by the ratio's square.
    through_ratio = np.column_stack([np.abs(found["ratio"]) ** -2, np.ones(len(found))])
    halves = np.conj(electrical.shunt)[:, None] / 2
    found["shunt"] = halves * through_ratio
    hangs = ~branches.gap & (branches.present & (branches.table != "switch"))[:, None]
    found["stub"] = (halves + halves / (1 + halves * found["z"][:, None])) * through_ratio * hangs
    found["max_current"] = electrical.max_current
    return found


def limit_branches(branch: Array, electrical: Electrical, limits: Limits) -> None:
    """Write the limits into the result of ``read_branches``."""
    loading_percent, branch["max_p"], branch["max_q"] = limits.branch.T
    branch["max_current"] = electrical.max_current * loading_percent[:, None] / 100
    # An end's current is at most the series current, through the ratio, plus what its shunt draws at 1.5 pu.
    first_end, second_end = (branch["max_current"] - 1.5 * np.abs(branch["shunt"])).T
    by_current = np.minimum(first_end * np.abs(branch["ratio"]), second_end)
    by_power = np.minimum(branch["max_p"], branch["max_q"]) / 2 - np.abs(electrical.shunt)
    safe = np.minimum(by_current, by_power)
    branch["safe_current_squared"] = np.where(safe > 0, safe**2, -1.0)


def read_sources(units: Sequence[Unit], kind: int) -> Array:
    """Describe grids, local units or MERs."""
    found = np.zeros(len(units), records.SOURCE)
    found["kind"] = kind
    found["home"] = [unit.node for unit in units]
    found["in_service"] = True
    found["forming"] = [unit.forming for unit in units]
    found["setpoint"] = [complex(min(unit.p_mw, unit.max_p_mw), unit.q_mvar) for unit in units]
    found["min_p"] = [unit.min_p_mw for unit in units]
    found["max_p"] = [_most_mw(unit) for unit in units]
    found["min_q"] = [unit.min_q_mvar for unit in units]
    found["max_q"] = [unit.max_q_mvar for unit in units]
    found["max_s"] = [unit.sn_mva for unit in units]
    found["q_control"] = [not is_passive(unit) for unit in units]
    found["holds_voltage"] = [kind == records.LOCAL and unit.table == "gen" for unit in units]
    found["set_v"] = [unit.vm_pu for unit in units] * np.exp(1j * np.radians([unit.va_degree for unit in units]))
    return found


def _most_mw(unit: Unit) -> float:
    """A battery that cannot form an island feeds no more than it is set to."""
    return max(unit.p_mw, 0.0) if unit.table == "storage" and not unit.forming else unit.max_p_mw


def waive_limits(sources: Array, waived: Array) -> None:
    """Take all limits from the sources at these positions."""
    for field in ("max_p", "max_q", "max_s"):
        sources[field][waived] = np.inf
    for field in ("min_p", "min_q"):
        sources[field][waived] = -np.inf


def _read_loads(loads: LoadBlocks) -> Array:
    found = np.zeros(len(loads.node), records.LOAD)
    found["node"] = loads.node
    found["power"] = loads.mva
    found["weight"] = loads.priority
    found["critical"] = loads.critical
    found["elc_weight"] = loads.weight
    return found


def _read_xwards(electrical: Electrical) -> Array:
    found = np.zeros(len(electrical.wards.source_node), records.XWARD)
    found["node"] = electrical.wards.source_node
    found["z"] = electrical.wards.source_z
    found["set_vm"] = electrical.wards.source_vm_pu
    return found


def count_loops(feeder: Feeder, closed: Array) -> int:
    """Count the independent loops that these closed branches make."""
    return int(np.count_nonzero(~kruskal(feeder.n_nodes, feeder.branches.ends[closed])[1]))


def read_network(feeder: Feeder, electrical: Electrical, loads: LoadBlocks, source_nodes: Array) -> NetArrays:
    """Put the network together, with sources that stand at these nodes. It has no limits yet, no MER and no station."""
    branch = read_branches(feeder, electrical)
    load = _read_loads(loads)
    ends = branch["node"].ravel()
    incident = np.argsort(ends, kind="stable")
    sources_by_node = np.argsort(source_nodes, kind="stable")

    node = np.zeros(feeder.n_nodes, records.NODE)
    node["shunt"] = np.conj(electrical.node_shunt)
    node["ward"] = electrical.wards.constant_mva
    node["active"] = feeder.active
    node["zone"] = feeder.zones[0]
    node["first_end"], node["stop_end"] = _ranges(ends[incident], len(node))
    node["first_load"], node["stop_load"] = _ranges(loads.node, len(node))
    node["first_source"], node["stop_source"] = _ranges(source_nodes[sources_by_node], len(node))
    return NetArrays(
        node,
        branch,
        incident,
        ties=np.flatnonzero(branch["tie"]),
        load=load,
        by_weight=np.argsort(-load["weight"], kind="stable"),
        site=np.zeros(len(node), records.SITE),
        xward=_read_xwards(electrical),
        sources_by_node=sources_by_node,
        by_size=np.zeros(0, np.int64),
    )
