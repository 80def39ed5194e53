"""A net as immutable arrays. Planning, restoration and AC validation all work from this view."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import ENDS, Branches, read_branches
from pp_mer.feeder.graph import components
from pp_mer.feeder.injections import DEMAND_TABLES, Critical, Demand, Unit, read_critical, read_demand, read_sources
from pp_mer.feeder.pf_options import option_notes
from pp_mer.feeder.phases import barred_tie_notes, barred_ties
from pp_mer.tables.access import check_format, has_rows, values
from pp_mer.tables.anchors import check_anchors
from pp_mer.tables.checks import option

logger = logging.getLogger(__name__)
FILE_NOTES = "_pp_mer_file_notes"  # the key under which a file's reader leaves its notes; pandapower does not save it
UNMODELLED = (
    *("dcline", "tcsc", "svc", "ssc", "vsc", "b2b_vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "source_dc", "load_dc", "controller"),
)


@dataclass(frozen=True)
class Feeder:
    """Nodes are the positions of ``net.bus``, followed by one star node for each three-winding transformer."""

    bus: pd.Index
    active: Array  # by node: in service
    branches: Branches
    demand: Demand
    critical: Critical
    grids: list[Unit]
    units: list[Unit]
    isolation: str
    notes: list[str]

    @property
    def n_nodes(self) -> int:
        return len(self.active)

    def nodes(self, buses: Any, what: str) -> Array:
        """Find buses in service by their index labels; ``what`` names the argument in a message."""
        labels = np.array(list(buses) if pd.api.types.is_list_like(buses) else [buses], object)
        nodes = self.bus.get_indexer(labels)
        if (nodes < 0).any():
            raise InputError(
                f"{what}: no {counted('bus', labels[nodes < 0])} in net.bus. Use the labels of net.bus.index."
            )
        if not self.active[nodes].all():
            raise InputError(f"{what}: {counted('bus', labels[~self.active[nodes]])} out of service. Choose another.")
        return nodes

    def find(self, table: str, labels: Any, what: str) -> Array:
        """Find the branches of one table by their index labels."""
        ids = self.branches.of(table)
        labels = np.array(list(labels), object)
        found = pd.Index(self.branches.element[ids]).get_indexer(labels)
        if (found < 0).any():
            raise InputError(
                f"{what}: no {counted(table, labels[found < 0])} in net.{table}. Use the labels of its index."
            )
        return ids[found]

    @cached_property
    def node_demand(self) -> tuple[Array, Array]:
        """MW and Mvar at each node, at least its critical load."""
        p_mw = np.bincount(self.demand.node, self.demand.p_mw, self.n_nodes)
        q_mvar = np.bincount(self.demand.node, self.demand.q_mvar, self.n_nodes)
        critical_mw = np.bincount(self.critical.node, self.critical.p_mw, self.n_nodes)
        return np.maximum(p_mw, critical_mw), q_mvar.astype(float)

    @cached_property
    def node_weight(self) -> Array:
        """The mean weight of each node's demand. What is not critical counts once."""
        critical, demand_mw = self.critical, self.node_demand[0]
        beyond_mw = np.bincount(critical.node, critical.p_mw * (critical.weight - 1), self.n_nodes)
        return 1 + np.divide(beyond_mw, demand_mw, out=np.zeros(self.n_nodes), where=demand_mw > 0)

    @cached_property
    def zones(self) -> tuple[Array, Array]:
        """Label the nodes and the branches by the section between switches that they lie in."""
        branches = self.branches
        n = self.n_nodes
        # Each branch is a vertex too, after the nodes, and is joined to the ends at which it has no switch.
        branch, side = np.nonzero(~branches.guarded & branches.present[:, None])
        labels = components(n + len(branches), np.column_stack([n + branch, branches.ends[branch, side]]))
        return labels[:n], labels[n:]

    def islands(self, closed: Array) -> Array:
        """Label the nodes by what the ``closed`` branches connect."""
        return components(self.n_nodes, self.branches.ends[closed])

    def parts(self, closed: Array, sources: list[int]) -> tuple[Array, Array]:
        """Mark the busbars that no line separates from the ``sources``, and label the feeders that leave them."""
        near = components(self.n_nodes, self.branches.ends[closed[self.branches.table[closed] != "line"]])
        busbar = np.isin(near, near[sources])
        ends = self.branches.ends[closed]
        return busbar, components(self.n_nodes, ends[~busbar[ends].any(axis=1)])

    def blocked(self, failed: Array) -> Array:
        """Mark the nodes that cannot be live while the branches ``failed`` are."""
        if self.isolation == "line":
            return ~self.active
        node_zone, branch_zone = self.zones
        return ~self.active | np.isin(node_zone, branch_zone[failed])


def _unmodelled(net: Net) -> list[str]:
    """Note each element that is left out or simplified."""
    notes = []
    for table in UNMODELLED:
        if has_rows(net, table) and (used := values(net[table], "in_service", True)).any():
            notes.append(
                f"Not modelled, and treated as out of service: {table} {counted('row', net[table].index[used])}."
            )
    dependent = [values(net.load, key, 0.0) != 0 for key in net.load.columns if key.startswith("const_")]
    if np.any(dependent):
        rows = net.load.index[np.any(dependent, axis=0)]
        notes.append(f"Voltage-dependent loads are taken at constant power: load {counted('row', rows)}.")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if has_rows(net, table):
            notes.append(f"The three phases are added up, as in runpp: {table} {counted('row', net[table].index)}.")
    for table in ("ward", "xward"):
        if has_rows(net, table):
            notes.append(
                f"Not counted as demand, never shed, and no source for an island: {table} {counted('row', net[table].index)}."
            )
    return notes


def _approximated(net: Net) -> list[str]:
    """Note the elements that only pandapower's own power flow gets exactly right."""
    notes = []
    pairs = [("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu"), ("gf_pu", "gt_pu"), ("bf_pu", "bt_pu")]
    lopsided = np.any([values(net.impedance, a, 0.0) != values(net.impedance, b, 0.0) for a, b in pairs], axis=0)
    if lopsided.any():
        rows = counted("row", net.impedance.index[lopsided])
        notes.append(f"Outside the AC check, an impedance is the same in both directions: impedance {rows}.")
    for table in ("trafo", "trafo3w"):
        tabled = net[table][values(net[table], "tap_dependency_table", False)]
        if len(tabled) > 1 and "id_characteristic_table" in tabled:
            steps = tabled.groupby("id_characteristic_table")["tap_pos"].transform("nunique")
            if (steps > 1).any():
                notes.append(
                    f"{table} {counted('row', tabled.index[steps > 1])} share a tap table at different steps, of which "
                    "pandapower reads only one. Give each its own id_characteristic_table."
                )
    return notes


def _negative_load_notes(units: list[Unit]) -> list[str]:
    notes = []
    for table in DEMAND_TABLES:
        if rows := [unit.element for unit in units if unit.table == table]:
            notes.append(f"A negative load counts as generation that holds no island: {table} {counted('row', rows)}.")
    return notes


def read_topology(net: Net, ties: str | None = None) -> tuple[Array, Branches, list[str]]:
    """Read which nodes are in service and what connects them."""
    check_format(net)
    for table in ("bus", *ENDS):
        if not net[table].index.is_unique:
            twice = net[table].index[net[table].index.duplicated()]
            raise InputError(f"{table} {counted('row', twice)}: the index is used twice. Renumber the table.")
    check_anchors(net)
    active = np.concatenate([values(net.bus, "in_service", True), values(net.trafo3w, "in_service", True)])
    branches, notes = read_branches(net, active, option(net, "ties", ties))
    barred = barred_ties(net, branches)
    branches = replace(branches, tie=branches.tie & ~barred, barred=barred)
    return active, branches, notes + barred_tie_notes(net, branches, barred)


def read_feeder(net: Net, *, isolation: str | None = None, ties: str | None = None) -> Feeder:
    """Interpret a net, or say what it lacks. The arguments override the net's options."""
    active, branches, notes = read_topology(net, ties)
    demand = read_demand(net, active)
    grids, units = read_sources(net, active)
    critical, critical_notes = read_critical(net, demand, active)
    notes += critical_notes + _negative_load_notes(units) + _unmodelled(net) + _approximated(net)
    notes += option_notes(net) + list(net.get(FILE_NOTES, ()))
    for note in notes:
        logger.info(note)
    return Feeder(
        net.bus.index, active, branches, demand, critical, grids, units, option(net, "isolation", isolation), notes
    )
