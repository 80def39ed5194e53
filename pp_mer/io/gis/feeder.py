"""A pandapower net from a utility's GIS layers."""

import json
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import shapely
from pandapower.topology import unsupplied_buses

from pp_mer.common.arguments import choice, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, local_crs, transform
from pp_mer.io.gis.fields import FIELDS, read_fields, require, with_standard_types
from pp_mer.io.gis.junctions import Spans, cut
from pp_mer.io.gis.layers import read_layer
from pp_mer.io.tables.sheets import squeezed
from pp_mer.tables.edit import set_options

logger = logging.getLogger(__name__)
_LINE_TYPES = {
    "cs": "cs",
    "cable": "cs",
    "underground": "cs",
    "ug": "cs",
    "ol": "ol",
    "overhead": "ol",
    "oh": "ol",
    "line": "ol",
}
_TRAFO_DEFAULTS = {"vk_percent": 6.0, "vkr_percent": 1.0, "pfe_kw": 0.0, "i0_percent": 0.0}
_TRAFO_RATINGS = ("sn_mva", "vn_hv_kv", "vn_lv_kv")
_NO_LINE_NEAR = "no line within the tolerance"


class _Layer(NamedTuple):
    """A layer's fields under pandapower's names, and its geometries in metres."""

    fields: pd.DataFrame
    shapes: Array


class _Unconnected(NamedTuple):
    """A row of ``net.gis_unconnected``."""

    layer: str
    feature: Any
    name: Any
    reason: str


class _Transformer(NamedTuple):
    xy: Array
    hv_bus: int
    lv_bus: int


class _NetFromLayers:
    """Adds one layer after the other to a net, and keeps a list of what finds no place.

    The lines come first, so that a node's number is its bus, and a span's number its line.
    """

    def __init__(self, net: Net, spans: Spans, crs: str, tolerance_m: float) -> None:
        self.net = net
        self.spans = spans
        self.crs = crs
        self.tolerance_m = tolerance_m
        self.left_out: list[_Unconnected] = []
        self.transformers: list[_Transformer] = []
        self.needs_supply: list[tuple[str, Any, Any, int]] = []  # each line and load: layer, feature, name and a bus

    def _add_buses(self, xy: Array, kv: Array) -> Array:
        places = [tuple(place) for place in transform(xy, self.crs, WGS84).tolist()]
        return pp.create_buses(self.net, len(xy), kv, geodata=places)

    def add_lines(self, fields: pd.DataFrame, drawn_m: Array) -> None:
        """Add a bus for each node and a line for each span. ``drawn_m`` is the length of each row's whole feature."""
        spans = self.spans
        self._add_buses(spans.xy, spans.kv)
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
            self.left_out.append(_Unconnected("lines", feature, name, "both its ends fall on one bus"))

    def add_transformers(self, fields: pd.DataFrame, xy: Array) -> None:
        for row, point in zip(fields.itertuples(), xy):
            hv_nodes = self.spans.nodes_near(point, self.tolerance_m, row.vn_hv_kv)
            lv_nodes = self.spans.nodes_near(point, self.tolerance_m, row.vn_lv_kv)
            if not len(hv_nodes) and not len(lv_nodes):
                reason = "no line of its voltages within the tolerance"
                self.left_out.append(_Unconnected("transformers", row.Index, row.name, reason))
                continue
            hv_bus = self._terminal_bus(hv_nodes, point, row.vn_hv_kv)
            lv_bus = self._terminal_bus(lv_nodes, point, row.vn_lv_kv)
            nameplate = {key: getattr(row, key) for key in (*_TRAFO_RATINGS, *_TRAFO_DEFAULTS)}
            pp.create_transformer_from_parameters(self.net, hv_bus, lv_bus, name=row.name, **nameplate)
            self.transformers.append(_Transformer(point, hv_bus, lv_bus))

    def _terminal_bus(self, nodes: Array, point: Array, kv: float) -> int:
        """Return the nearest of the nodes, or a new bus for a transformer's side that touches no line."""
        if len(nodes):
            return int(nodes[0])
        return int(self._add_buses(point[None], np.array([kv]))[0])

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
        buses = [self._bus_at(point, highest) for point in xy]
        rows = fields.assign(bus=pd.Series(buses, fields.index, float))
        for feature, name in rows["name"][rows["bus"].isna()].items():
            self.left_out.append(_Unconnected(layer, feature, name, _NO_LINE_NEAR))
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
        """Put a grid at each transformer whose upper side touches no line."""
        for transformer in self.transformers:
            if transformer.hv_bus >= len(self.spans.xy):
                pp.create_ext_grid(self.net, transformer.hv_bus)

    def add_switches(self, fields: pd.DataFrame, xy: Array) -> None:
        spans = self.spans
        tree = shapely.STRtree(spans.shape)
        for row, point in zip(fields.itertuples(), xy):
            lines = tree.query(shapely.Point(point), "dwithin", distance=self.tolerance_m)
            if row.line is not None:
                lines = lines[self.net.line["name"].to_numpy()[lines] == row.line]
            if not len(lines):
                self.left_out.append(_Unconnected("switches", row.Index, row.name, _NO_LINE_NEAR))
                continue
            closed = not row.open if row.closed is None else row.closed
            distance_m = shapely.distance(shapely.Point(point), spans.shape[lines])
            # Between two lines, opening either has the same effect. Among three, it has not.
            equally_near = np.sum(distance_m <= distance_m.min() + 0.01)
            if not closed and equally_near > 2:
                reason = "it is open on a junction, so its line is unclear: name it in the field `line`"
                self.left_out.append(_Unconnected("switches", row.Index, row.name, reason))
                continue
            nearest_first = np.lexsort((lines, distance_m.round(2)))  # to a centimetre, then by number
            line = int(lines[nearest_first[0]])
            bus = min(spans.ends[line], key=lambda node: np.hypot(*(spans.xy[node] - point)))
            pp.create_switch(self.net, int(bus), line, "l", closed=bool(closed), name=row.name)

    def unsupplied(self) -> list[_Unconnected]:
        """List the lines and loads that are in the net, but that no source reaches."""
        dead = unsupplied_buses(self.net)
        return [
            _Unconnected(layer, feature, name, "no path to a source")
            for layer, feature, name, bus in self.needs_supply
            if bus in dead
        ]


def _geojson(course: shapely.LineString) -> str:
    return json.dumps({"coordinates": shapely.get_coordinates(course).tolist(), "type": "LineString"})


def _single_lines(layer: Any) -> tuple[Any, str]:
    """Return a row for each unbroken line, with its feature's length as ``_drawn_m``; and a metric system for them."""
    merged = layer.geometry.line_merge().where(layer.geom_type == "MultiLineString", layer.geometry)
    layer = layer.set_geometry(merged)
    metric_crs = local_crs(shapely.get_coordinates(layer.geometry.to_crs(WGS84)))
    drawn_m = layer.geometry.to_crs(metric_crs).length
    is_line = layer.geom_type.isin(["LineString", "MultiLineString"]) & (drawn_m > 0)
    return layer.assign(_drawn_m=drawn_m)[is_line].explode(), metric_crs


def _line_type(word: Any) -> str | None:
    if pd.isna(word):
        return None
    return _LINE_TYPES[choice("A line's type", squeezed(word), _LINE_TYPES)]


def _line_fields(net: Net, layer: Any, mapping: Mapping[str, Any], vn_kv: float | None) -> pd.DataFrame:
    fields = with_standard_types(read_fields(layer, "lines", mapping), "lines", net.std_types["line"])
    default_kv = np.nan if vn_kv is None else number("vn_kv", vn_kv, strict=True)
    fields = fields.fillna({"vn_kv": default_kv, "c_nf_per_km": 0.0})
    require(fields, "lines", ("vn_kv", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"))
    if fields.empty:
        raise InputError("The layer of lines holds no lines. Check that it is the right one.")
    return fields.assign(type=[_line_type(word) for word in fields["type"]])


def _read_devices(
    net: Net, given: Mapping[str, Any], columns: Mapping[str, Any], crs: Any, metric_crs: str
) -> tuple[dict[str, _Layer], list[_Unconnected]]:
    """Read the layers of points that are given. Return them, and the features that have no geometry."""
    devices = {}
    left_out = []
    for what, source in given.items():
        if source is None:
            continue
        layer = read_layer(source, what, crs).to_crs(metric_crs)
        placed = layer.geometry.notna() & ~layer.is_empty
        left_out += [_Unconnected(what, feature, None, "it has no geometry") for feature in layer.index[~placed]]
        fields = read_fields(layer[placed], what, columns.get(what, {}))
        if what == "transformers":
            fields = with_standard_types(fields, what, net.std_types["trafo"]).fillna(_TRAFO_DEFAULTS)
            require(fields, what, _TRAFO_RATINGS)
        if what == "loads":
            require(fields, what, ("p_mw",))
        devices[what] = _Layer(fields, layer.geometry[placed].centroid.to_numpy())
    return devices, left_out


def _cut_lines(lines: _Layer, devices: dict[str, _Layer], tolerance_m: float) -> Spans:
    points = np.array([point for layer in devices.values() for point in layer.shapes], object)
    spans = cut(lines.shapes, lines.fields["vn_kv"].to_numpy(float), points, tolerance_m)
    if not len(spans.line):
        raise InputError(f"Every line is shorter than the tolerance of {tolerance_m} m. Lower tolerance_m.")
    return spans


def _add_devices(builder: _NetFromLayers, devices: dict[str, _Layer]) -> None:
    # Transformers come first, since loads and sources may stand at the buses that they add.
    steps = {
        "transformers": builder.add_transformers,
        "loads": builder.add_loads,
        "sources": builder.add_sources,
        "switches": builder.add_switches,
    }
    for what, add in steps.items():
        if what in devices:
            add(devices[what].fields, shapely.get_coordinates(devices[what].shapes))
    if "sources" not in devices:
        builder.feed_substations()
    if builder.net.ext_grid.empty:
        raise InputError(
            "The feeder has no source. Give `sources` on a line, or a substation transformer; or raise tolerance_m."
        )


def net_from_gis(
    lines: Any,
    *,
    transformers: Any = None,
    loads: Any = None,
    switches: Any = None,
    sources: Any = None,
    columns: Mapping[str, Mapping[str, Any]] | None = None,
    vn_kv: float | None = None,
    tolerance_m: float = 1.0,
    f_hz: float = 50.0,
    crs: Any = None,
) -> Net:
    """Build a pandapower net from GIS layers.

    Parameters
    ----------
    lines, transformers, loads, switches, sources
        Each a GeoDataFrame, a GeoPackage, Shapefile or GeoJSON file, or ``(file, layer name)``. All but the lines are
        points. With no ``sources``, the grid feeds each transformer whose upper side touches no line.
    columns : {layer: {pandapower's name: field}}
        In place of a field's name, a constant or a function of the layer will do. docs/gis.md lists the names.
    vn_kv : float
        The voltage, in kV, of the lines that state none.
    tolerance_m : float
        Line ends and devices within so many metres connect, also in mid-line.
    f_hz : float
        The frequency in Hz.
    crs : str or pyproj.CRS
        The coordinate system of layers that have none.

    Returns
    -------
    pandapowerNet
        With geodata in WGS 84. Its table ``gis_unconnected`` lists each feature that is left out or unsupplied.
    """
    tolerance_m = number("tolerance_m", tolerance_m, strict=True)
    columns = dict(columns or {})
    for what in columns:
        choice("A key of columns", what, FIELDS)
    net = pp.create_empty_network(f_hz=f_hz)

    drawn = read_layer(lines, "lines", crs)
    parts, metric_crs = _single_lines(drawn)
    no_lines = [
        _Unconnected("lines", feature, None, "it is no line") for feature in drawn.index.difference(parts.index)
    ]
    fields = _line_fields(net, parts, columns.get("lines", {}), vn_kv)
    courses = shapely.force_2d(parts.geometry.to_crs(metric_crs).to_numpy())
    given = {"transformers": transformers, "loads": loads, "sources": sources, "switches": switches}
    devices, unplaced = _read_devices(net, given, columns, crs, metric_crs)

    spans = _cut_lines(_Layer(fields, courses), devices, tolerance_m)
    builder = _NetFromLayers(net, spans, metric_crs, tolerance_m)
    builder.add_lines(fields, parts["_drawn_m"].to_numpy())
    _add_devices(builder, devices)

    unconnected = no_lines + unplaced + builder.left_out + builder.unsupplied()
    net["gis_unconnected"] = pd.DataFrame(unconnected, columns=_Unconnected._fields).drop_duplicates(ignore_index=True)
    if unconnected:
        logger.warning("%d features are left out or unsupplied. See net.gis_unconnected.", len(net.gis_unconnected))
    set_options(net, crs=WGS84)
    return net
