"""Adding the features of GIS layers to a pandapower net: by their node IDs if they have them, or else by position."""

import json
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import shapely
from pandapower.topology import create_nxgraph, unsupplied_buses

from pp_mer.common.types import Array, Net
from pp_mer.feeder.geo import WGS84, transform
from pp_mer.io.gis.junctions import Spans

TRAFO_DEFAULTS = {"vk_percent": 6.0, "vkr_percent": 1.0, "pfe_kw": 0.0, "i0_percent": 0.0}
TRAFO_RATINGS = ("sn_mva", "vn_hv_kv", "vn_lv_kv")
_UNKNOWN_NODE = "no line leads to its node"
_NO_LINE_NEAR = "no line within the tolerance"


class Unconnected(NamedTuple):
    """A row of ``net.gis_unconnected``."""

    layer: str
    feature: Any
    name: Any
    reason: str


class _Transformer(NamedTuple):
    xy: Array
    hv_bus: int
    lv_bus: int


class NetFromLayers:
    """Adds one layer after the other to a net, and keeps a list of what finds no place.

    The lines come first, so that a node's number is its bus, and a span's number its line.
    """

    def __init__(self, net: Net, spans: Spans, crs: str, tolerance_m: float) -> None:
        self.net = net
        self.spans = spans
        self.crs = crs
        self.tolerance_m = tolerance_m
        self.left_out: list[Unconnected] = []
        self.transformers: list[_Transformer] = []
        self.regulators: list[_Transformer] = []  # those that stand in a line, which has yet to be parted there
        self.bus_with_id = dict(spans.node_with_id)
        self.bus_xy = list(spans.xy)
        self.needs_supply: list[tuple[str, Any, Any, int]] = []  # each line and load: layer, feature, name and a bus

    def _geodata(self, xy: Array) -> list[tuple[float, ...]]:
        return [tuple(place) for place in transform(xy, self.crs, WGS84).tolist()]

    def _add_bus(self, point: Array, kv: float, node_id: str | None = None) -> int:
        """Add a bus that lies on no line."""
        geodata = None if np.isnan(point).any() else self._geodata(point[None])[0]
        bus = int(pp.create_bus(self.net, kv, name=node_id, geodata=geodata))
        self.bus_xy.append(point)
        if node_id is not None:
            self.bus_with_id[node_id] = bus
        return bus

    def add_lines(self, fields: pd.DataFrame, drawn_m: Array) -> None:
        """Add a bus for each node and a line for each span. ``drawn_m`` is the length of each row's whole feature."""
        spans = self.spans
        pp.create_buses(self.net, len(spans.xy), spans.kv, geodata=self._geodata(spans.xy))
        self.net.bus.loc[list(self.bus_with_id.values()), "name"] = list(self.bus_with_id)
        rows = fields.iloc[spans.line]
        # A stated length holds sag and slack, so it is shared among the spans in proportion to their drawn lengths.
        span_km = shapely.length(spans.shape) / 1000
        stated_km = span_km * rows["length_km"] / (drawn_m[spans.line] / 1000)
        pp.create_lines_from_parameters(
            self.net,
            spans.ends[:, 0],
            spans.ends[:, 1],
            length_km=np.where(rows["length_km"].isna(), span_km, stated_km),
            r_ohm_per_km=rows["r_ohm_per_km"].to_numpy(float),
            x_ohm_per_km=rows["x_ohm_per_km"].to_numpy(float),
            c_nf_per_km=rows["c_nf_per_km"].to_numpy(float),
            max_i_ka=rows["max_i_ka"].to_numpy(float),
            in_service=rows["in_service"].ne(False).to_numpy(),  # an empty cell means in service
        )
        courses = shapely.transform(spans.shape, lambda points: transform(points, self.crs, WGS84))
        self.net.line["geo"] = [_geojson(course) for course in courses]
        self.net.line[["name", "std_type", "type"]] = rows[["name", "std_type", "type"]].to_numpy()

        for feature, name, bus in zip(rows.index, rows["name"], spans.ends[:, 0]):
            self.needs_supply.append(("lines", feature, name, bus))
        has_span = np.isin(np.arange(len(fields)), spans.line)
        for feature, name in fields["name"][~has_span].items():
            self.left_out.append(Unconnected("lines", feature, name, "both its ends fall on one bus"))

    def _terminal(self, node_id: str | None, point: Array, kv: float) -> int | None:
        """Find the bus of one side of a transformer; None if it has yet to be made."""
        if node_id is not None:
            return self.bus_with_id.get(node_id)
        return next(map(int, self.spans.nodes_near(point, self.tolerance_m, kv)), None)

    def add_transformers(self, fields: pd.DataFrame, xy: Array) -> None:
        for row, point in zip(fields.itertuples(), xy):
            hv_bus = self._terminal(row.hv_node, point, row.vn_hv_kv)
            lv_bus = self._terminal(row.lv_node, point, row.vn_lv_kv)
            has_id = row.hv_node is not None or row.lv_node is not None  # then a switch may yet lead to it
            if hv_bus is None and lv_bus is None and not has_id:
                reason = "no line of its voltages within the tolerance"
                self.left_out.append(Unconnected("transformers", row.Index, row.name, reason))
                continue
            if np.isnan(point).any() and (known := hv_bus if lv_bus is None else lv_bus) is not None:
                point = self.bus_xy[known]
            is_regulator = hv_bus is not None and hv_bus == lv_bus
            if hv_bus is None:
                hv_bus = self._add_bus(point, row.vn_hv_kv, row.hv_node)
            if lv_bus is None or is_regulator:
                lv_bus = self._add_bus(point, row.vn_lv_kv, None if is_regulator else row.lv_node)
            nameplate = {key: getattr(row, key) for key in (*TRAFO_RATINGS, *TRAFO_DEFAULTS)}
            pp.create_transformer_from_parameters(self.net, hv_bus, lv_bus, name=row.name, **nameplate)
            self.transformers.append(_Transformer(point, hv_bus, lv_bus))
            if is_regulator:
                self.regulators.append(self.transformers[-1])

    def part_lines_at_regulators(self) -> None:
        """Move the lines that lead away from the source to each regulator's other side, with their switches."""
        if not self.regulators:
            return
        lines, switches = self.net.line, self.net.switch
        hops = nx.multi_source_dijkstra_path_length(
            create_nxgraph(self.net), set(self.net.ext_grid["bus"]), weight=None
        )
        for _, hv_bus, lv_bus in self.regulators:
            touching = lines[(lines["from_bus"] == hv_bus) | (lines["to_bus"] == hv_bus)]
            far_ends = touching["from_bus"].where(touching["from_bus"] != hv_bus, touching["to_bus"])
            onward = touching.index
            if hops.get(hv_bus) != 0:  # at the source itself, no line leads back
                onward = onward.drop(far_ends.map(hops).fillna(np.inf).idxmin())
            for side in ("from_bus", "to_bus"):
                lines.loc[lines.index.isin(onward) & (lines[side] == hv_bus), side] = lv_bus
            on_them = (switches["et"] == "l") & switches["element"].isin(onward)
            switches.loc[on_them & (switches["bus"] == hv_bus), "bus"] = lv_bus

    def _bus_at(self, point: Array, highest: bool) -> int | None:
        """Find the bus of the highest or the lowest voltage at a point; of those, the nearest."""
        buses = self.spans.nodes_near(point, self.tolerance_m).tolist()
        for transformer in self.transformers:
            if np.hypot(*(transformer.xy - point)) <= self.tolerance_m:
                buses += [transformer.hv_bus, transformer.lv_bus]
        choose = max if highest else min
        return choose(buses, key=self.net.bus["vn_kv"].get, default=None)

    def _with_buses(self, layer: str, fields: pd.DataFrame, xy: Array, highest: bool) -> pd.DataFrame:
        """Return the rows that lie at a bus, with that bus. Note the others as left out."""
        buses = [
            self._bus_at(point, highest) if node_id is None else self.bus_with_id.get(node_id)
            for node_id, point in zip(fields["node"], xy)
        ]
        rows = fields.assign(bus=pd.Series(buses, fields.index, float))
        for row in rows[rows["bus"].isna()].itertuples():
            reason = _NO_LINE_NEAR if row.node is None else _UNKNOWN_NODE
            self.left_out.append(Unconnected(layer, row.Index, row.name, reason))
        return rows.dropna(subset="bus").astype({"bus": int})

    def add_loads(self, fields: pd.DataFrame, xy: Array) -> None:
        rows = self._with_buses("loads", fields, xy, highest=False)  # at a transformer, a load is on the lower side
        if len(rows):
            pp.create_loads(
                self.net,
                rows["bus"].to_numpy(),
                p_mw=rows["p_mw"].to_numpy(),
                q_mvar=rows["q_mvar"].fillna(0.0).to_numpy(),
                name=rows["name"].to_numpy(),
            )
            if rows["customers"].notna().any():
                self.net.load["customers"] = rows["customers"].to_numpy()
        for feature, name, bus in zip(rows.index, rows["name"], rows["bus"]):
            self.needs_supply.append(("loads", feature, name, bus))

    def add_sources(self, fields: pd.DataFrame, xy: Array) -> None:
        for row in self._with_buses("sources", fields, xy, highest=True).itertuples():
            vm_pu = 1.0 if np.isnan(row.vm_pu) else row.vm_pu
            pp.create_ext_grid(self.net, row.bus, vm_pu, name=row.name)

    def feed_substations(self) -> None:
        """Put a grid at each transformer whose upper side touches nothing else."""
        couplers = self.net.switch[self.net.switch["et"] == "b"]
        fed_otherwise = {*couplers["bus"], *couplers["element"], *self.net.trafo["lv_bus"]}
        for hv_bus in dict.fromkeys(transformer.hv_bus for transformer in self.transformers):
            if hv_bus >= len(self.spans.xy) and hv_bus not in fed_otherwise:
                pp.create_ext_grid(self.net, hv_bus)

    def add_switches(self, fields: pd.DataFrame, xy: Array) -> None:
        fields = fields.assign(
            closed=[not row.open if row.closed is None else row.closed for row in fields.itertuples()]
        )
        has_ids = (fields["from_node"].notna() & fields["to_node"].notna()).to_numpy()
        self._add_switches_between_nodes(list(zip(fields[has_ids].itertuples(), xy[has_ids])))
        self._add_switches_on_lines(fields[~has_ids], xy[~has_ids])

    def _add_switches_between_nodes(self, waiting: list[tuple[Any, Array]]) -> None:
        """Add switches by their IDs. A node that only switches touch takes the voltage of its neighbour."""
        while waiting:
            unreached = []
            for row, point in waiting:
                node_ids = (row.from_node, row.to_node)
                known = [self.bus_with_id[node_id] for node_id in node_ids if node_id in self.bus_with_id]
                if not known:
                    unreached.append((row, point))
                    continue
                place = self.bus_xy[known[0]] if np.isnan(point).any() else point
                for node_id in node_ids:
                    if node_id not in self.bus_with_id:
                        self._add_bus(place, self.net.bus.at[known[0], "vn_kv"], node_id)
                buses = [self.bus_with_id[node_id] for node_id in node_ids]
                pp.create_switch(self.net, *buses, "b", closed=row.closed, name=row.name)
            if len(unreached) == len(waiting):
                break
            waiting = unreached
        self.left_out += [Unconnected("switches", row.Index, row.name, _UNKNOWN_NODE) for row, _ in waiting]

    def _add_switches_on_lines(self, fields: pd.DataFrame, xy: Array) -> None:
        spans = self.spans
        tree = shapely.STRtree(spans.shape)
        for row, point in zip(fields.itertuples(), xy):
            beside = [each for each in self.regulators if np.hypot(*(each.xy - point)) <= self.tolerance_m]
            if beside and not row.closed and row.line is None:  # the regulator's bypass
                pp.create_switch(self.net, beside[0].hv_bus, beside[0].lv_bus, "b", closed=False, name=row.name)
                continue
            lines = tree.query(shapely.Point(point), "dwithin", distance=self.tolerance_m)
            if row.line is not None:
                lines = lines[self.net.line["name"].to_numpy()[lines] == row.line]
            if not len(lines):
                self.left_out.append(Unconnected("switches", row.Index, row.name, _NO_LINE_NEAR))
                continue
            distance_m = shapely.distance(shapely.Point(point), spans.shape[lines])
            # Between two lines, opening either has the same effect. Among three, it has not.
            equally_near = np.sum(distance_m <= distance_m.min() + 0.01)
            if not row.closed and equally_near > 2:
                reason = "it is open on a junction, so its line is unclear: name it in the field `line`"
                self.left_out.append(Unconnected("switches", row.Index, row.name, reason))
                continue
            nearest_first = np.lexsort((lines, distance_m.round(2)))  # to a centimetre, then by number
            line = int(lines[nearest_first[0]])
            bus = min(spans.ends[line], key=lambda node: np.hypot(*(spans.xy[node] - point)))
            pp.create_switch(self.net, int(bus), line, "l", closed=row.closed, name=row.name)

    def unsupplied(self) -> list[Unconnected]:
        """List the lines and loads that are in the net, but that no source reaches."""
        dead = unsupplied_buses(self.net)
        return [
            Unconnected(layer, feature, name, "no path to a source")
            for layer, feature, name, bus in self.needs_supply
            if bus in dead
        ]


def _geojson(course: shapely.LineString) -> str:
    return json.dumps({"coordinates": shapely.get_coordinates(course).tolist(), "type": "LineString"})
