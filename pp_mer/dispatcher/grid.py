"""A case's demand, generation and circuits, as the dispatcher tests them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_mer.ac.limits import Limits, eased, read_limits
from pp_mer.ac.no_load import no_load_voltages
from pp_mer.ac.operating_point import OperatingPoint, intact
from pp_mer.ac.short_circuit import grid_fault_source
from pp_mer.case.case import Case
from pp_mer.case.rules import LEAST_FAULT_TO_PICKUP
from pp_mer.common.types import Array, Net
from pp_mer.common.units import LOW_VOLTAGE_KV
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.laterals import read_laterals
from pp_mer.dispatcher.sections import SectionGraph
from pp_mer.feeder.phases import phases_used
from pp_mer.feeder.view import Feeder
from pp_mer.operation import records as flow_records
from pp_mer.operation.loads import LoadBlocks
from pp_mer.operation.network import count_loops, limit_branches, read_network, read_sources, waive_limits
from pp_mer.operation.records import NONE, IslandTree, NetArrays, StateArrays
from pp_mer.operation.workspace import allocate_island, allocate_state
from pp_mer.tables.access import values

_NO_LOADS = LoadBlocks(np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0), np.zeros(0, bool))
_COLD_SHARE = 0.995  # of a rating: how fast cold load fades is known only roughly
_SERVICE_SHARE = 0.1  # of the net's demand
_NEAR_LIMIT_PU = 0.02  # with less between the voltage at no load and its limit, light load may break it


class PowerFlowArrays(NamedTuple):
    """What the power flow works on."""

    network: NetArrays
    cold_network: NetArrays
    state: StateArrays
    tree: IslandTree
    end: Array
    lateral: Array
    grid_z: Array
    has_eased_limits: bool
    has_loops: bool
    may_rise_too_high: bool  # at light load, even with no generation


def unit_range(case: Case) -> tuple[Array, Array]:
    """Return the least and the most that each of the net's own units feeds when left to itself, in MVA."""
    units, timeline = case.feeder.units, case.timeline
    passive = case.index.passive[: len(units)]
    p_mw = np.where(passive, timeline.available_mw, timeline.normal_mw)
    is_battery = case.index.stationary_battery[: len(units)]  # it stops once it is empty or full
    least_mw = np.where(is_battery, np.minimum(p_mw.min(axis=0), 0.0), p_mw.min(axis=0))
    most_mw = np.where(is_battery, np.maximum(p_mw.max(axis=0), 0.0), p_mw.max(axis=0))
    set_mw = np.array([unit.p_mw for unit in units])
    set_mvar = np.array([unit.q_mvar for unit in units])

    def with_mvar(mw: Array) -> Array:
        return mw + 1j * np.where(set_mw != 0, set_mvar * mw / np.where(set_mw != 0, set_mw, 1.0), set_mvar * ~passive)

    return with_mvar(least_mw), with_mvar(most_mw)


def _phase_shares(net: Net, feeder: Feeder) -> Array:
    """Return by node the share of its demand that each phase carries."""
    demand = feeder.demand
    used = np.ones((len(demand.node), 3), bool)
    used[demand.table == "load"] = phases_used(net.load)[demand.row[demand.table == "load"]]
    by_phase = np.full((feeder.n_nodes, 3), 1e-12)
    np.add.at(by_phase, demand.node, used * (demand.p_mw / used.sum(axis=1))[:, None])
    return by_phase / by_phase.sum(axis=1, keepdims=True)


def _set_breaks(section: Array, device: Array) -> None:
    """Give each switch the load behind it, and each cut that of the switch before it, which opens for its rejoin."""
    parents, feeding = section["parent"].tolist(), section["parent_device"].tolist()
    behind_mw = section["weighted_mw"].tolist()
    for number in range(len(section) - 1, 0, -1):
        if parents[number] != NONE:
            behind_mw[parents[number]] += behind_mw[number]
    is_cut = device["kind"] == records.CUT
    for number in np.flatnonzero((section["parent"] != NONE) & is_cut[feeding]).tolist():
        behind_mw[number] = behind_mw[parents[number]]
    device["break_mw"] = np.array(behind_mw)[np.where(is_cut, device["section"][:, 0], device["section"][:, 1])]


def read_nodes(net: Net, case: Case, graph: SectionGraph, customers: Array) -> Array:
    """Describe each node's demand and generation, and add them up by section."""
    feeder, timeline = case.feeder, case.timeline
    node = np.zeros(feeder.n_nodes, records.NODE)
    node["section"] = graph.section_of_node
    node["transformers"] = graph.transformers
    node["flooded"][: len(feeder.bus)] = case.travel.flooded
    for name, kind in (("load", records.LOAD), ("generation", records.GENERATION)):
        taps = np.flatnonzero(graph.device["kind"] == kind)
        node[name] = NONE
        node[name][graph.device["node"][taps]] = taps

    demand = timeline.p_mw + 1j * timeline.q_mvar
    everywhere = np.arange(feeder.n_nodes)
    node["most"] = demand[np.abs(demand).argmax(axis=0), everywhere]
    node["least"] = demand[np.abs(demand).argmin(axis=0), everywhere]
    for name, fed in zip(("least_fed", "most_fed"), unit_range(case)):
        np.add.at(node[name], case.index.node[: len(fed)], fed)
    node["mean_mw"] = timeline.p_mw.mean(axis=0)
    node["weight"] = feeder.node_weight
    node["weighted_mw"] = node["weight"] * node["mean_mw"]
    node["customers"] = customers
    node["phase_share"] = _phase_shares(net, feeder)
    node["served"] = 1.0
    node["supply"] = records.DARK

    section = graph.section
    section["mw"] = np.bincount(node["section"], node["most"].real, len(section))
    section["weighted_mw"] = np.bincount(node["section"], node["weighted_mw"], len(section))
    section["changed_h"] = -np.inf
    _set_breaks(section, graph.device)
    return node


def _corners(case: Case, node: Array) -> list[OperatingPoint]:
    """Return the intact net at the most demand with the least generation, and the other way round."""
    points = []
    for demand, fed in zip((node["most"], node["least"]), unit_range(case)):
        units = [unit._replace(p_mw=mva.real, q_mvar=mva.imag) for unit, mva in zip(case.feeder.units, fed.tolist())]
        points.append(intact(case.feeder, demand.real, demand.imag, units))
    return points


def _limits_at_corners(case: Case, node: Array, corners: list[OperatingPoint]) -> Limits:
    """Ease the limits for both corners, so that the intact net always passes."""
    limits = case.limits[0]
    if (node["most"] == node["least"]).all() and (node["most_fed"] == node["least_fed"]).all():
        return limits
    for point, flow in zip(corners, case.power_flow.solve(corners)):
        limits, _ = eased(case.feeder, limits, point, flow)
    return limits


def _service_nodes(net: Net, case: Case, node: Array) -> Array:
    """Mark the low-voltage nodes behind each transformer that serves a small part of the net."""
    feeder = case.feeder
    is_low = np.append(values(net.bus, "vn_kv", np.inf), np.full(len(net.trafo3w), np.inf)) < LOW_VOLTAGE_KV
    secondary = feeder.islands(feeder.branches.closed & is_low[feeder.branches.ends].all(axis=1))
    demand_mw = node["most"].real
    return is_low & (np.bincount(secondary, demand_mw, len(node))[secondary] < _SERVICE_SHARE * demand_mw.sum())


def _limits_at_cold_load(case: Case, limits: Limits, stated: Limits, is_service: Array) -> Limits:
    """Lift the limits that cold load is not held against.

    Those are the ones that the intact net breaks, and those of a service transformer and what it feeds. No crew brings
    its houses back one by one, so the replay can only warn of it.
    """
    is_lifted = (limits.branch != stated.branch).any(axis=1) | is_service[case.feeder.branches.ends].any(axis=1)
    min_vm = np.where((limits.min_vm < stated.min_vm) | is_service, 0.0, limits.min_vm)
    return replace(limits, min_vm=min_vm, branch=np.where(is_lifted[:, None], np.inf, _COLD_SHARE * limits.branch))


def _limited(case: Case, network: NetArrays, limits: Limits) -> NetArrays:
    """Return a copy of a network, with these limits."""
    network = network._replace(node=network.node.copy(), branch=network.branch.copy())
    network.node["min_vm"] = limits.min_vm
    network.node["max_vm"] = limits.max_vm
    limit_branches(network.branch, case.power_flow.electrical, limits)
    return network


def _read_sources(case: Case, limits: Limits) -> Array:
    """List the grids, the gens, which hold a voltage, and one place for whichever unit forms the island at hand."""
    feeder = case.feeder
    grids = read_sources(feeder.grids, int(flow_records.GRID))
    waive_limits(grids, np.array([(grid.table, grid.element) in limits.waived for grid in feeder.grids]))
    units = [unit for unit in feeder.units if unit.table == "gen"]
    gens = read_sources(units, int(flow_records.LOCAL))
    is_limited = case.power_flow.electrical.enforces_q_limits
    for gen, unit in zip(gens, units):
        gen["min_q"], gen["max_q"] = unit.stated_q_mvar if is_limited else (-np.inf, np.inf)
    former = np.zeros(1, flow_records.SOURCE)
    former["kind"] = flow_records.MER
    former["home"] = NONE
    sources = np.concatenate([grids, gens, former], dtype=flow_records.SOURCE)
    sources["node"] = sources["home"]
    return sources


def _read_ends(net: Net, case: Case, graph: SectionGraph, network: NetArrays, node: Array) -> Array:
    """Describe each end of each branch, and put the charging of open branches on their nodes."""
    branches, devices = case.feeder.branches, case.devices
    end = np.zeros(branches.ends.shape, records.END)
    end["attached"] = (branches.present | branches.tie)[:, None] & case.feeder.active[branches.ends]
    opened = graph.device[: graph.switches][~graph.device["normal"][: graph.switches]]
    end["attached"][opened["branch"], opened["side"]] = False
    end["stub"] = 2 * network.branch["shunt"] * branches.present[:, None]
    hangs = end["attached"] & ~end["attached"][:, ::-1]
    np.add.at(node["hanging"], branches.ends[hangs], end["stub"][hangs])

    kv = np.append(values(net.bus, "vn_kv", 1.0), np.ones(len(net.trafo3w)))[branches.ends]
    end["protective"] = devices.protective[: len(branches)]
    end["least_fault"] = LEAST_FAULT_TO_PICKUP * np.nan_to_num(devices.pickup_ka[: len(branches)]) * np.sqrt(3) * kv
    return end


def read_circuits(net: Net, case: Case, graph: SectionGraph, node: Array) -> PowerFlowArrays:
    """Set up the delivered model's power flow for the net as it normally stands."""
    feeder, electrical = case.feeder, case.power_flow.electrical
    corners = _corners(case, node)
    limits = _limits_at_corners(case, node, corners)
    cold_limits = _limits_at_cold_load(case, limits, read_limits(net, feeder), _service_nodes(net, case, node))
    sources = _read_sources(case, limits)
    network = read_network(feeder, electrical, _NO_LOADS, sources["home"][:-1])

    end = _read_ends(net, case, graph, network, node)
    state = allocate_state(network, sources)
    state.closed[:] = end["attached"].all(axis=1)
    state.failed[:] = True  # the charging of open branches stands on the nodes
    most_loops = count_loops(feeder, np.ones(len(feeder.branches), bool)) + len(feeder.grids)

    no_load_vm = no_load_voltages(feeder, electrical.ratio, corners[:1])
    grid_islands = feeder.islands(state.closed)[case.switchgear.grid_nodes]
    has_capacitors = (electrical.node_shunt.imag < 0).any()
    return PowerFlowArrays(
        network=_limited(case, network, limits),
        cold_network=_limited(case, network, cold_limits),
        state=state,
        tree=allocate_island(network, len(sources), most_loops, len(sources)),
        end=end,
        lateral=read_laterals(case, graph, node, np.append(sources["home"][:-1], network.xward["node"])),
        grid_z=np.array([1j / grid_fault_source(net, grid).s_sc_mva for grid in feeder.grids]),
        has_eased_limits=bool(
            (cold_limits.min_vm != limits.min_vm).any() or (cold_limits.branch > limits.branch).any()
        ),
        has_loops=count_loops(feeder, state.closed) > 0 or len(set(grid_islands)) < len(grid_islands),
        may_rise_too_high=bool(has_capacitors or (no_load_vm > limits.max_vm[corners[0].nodes] - _NEAR_LIMIT_PU).any()),
    )
