"""A pandapower net from a utility's GIS layers."""

import json
import logging
from collections.abc import Mapping
from typing import Any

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

logger = logging.getLogger("pp_mer")
_LINE_TYPES = dict.fromkeys(("cs", "cable", "underground", "ug"), "cs") | dict.fromkeys(
    ("ol", "overhead", "oh", "line"), "ol"
)
_TRAFO_DEFAULTS = {"vk_percent": 6.0, "vkr_percent": 1.0, "pfe_kw": 0.0, "i0_percent": 0.0}


class _Builder:
    """Adds one layer after the other to a net, and keeps a list of what finds no place."""

    def __init__(self, net: Net, spans: Spans, crs: str, tolerance: float) -> None:
        self.net, self.spans, self.crs, self.tolerance = net, spans, crs, tolerance
        self.loose: list[tuple[str, Any, Any, str]] = []
        self.stations: list[tuple[Array, int, int]] = []  # each transformer's place, and its two buses
        self.origin: list[tuple[str, Any, Any, int]] = []  # each line and load, with a bus of it

    def _buses(self, xy: Array, kv: Array) -> Array:
        places = [tuple(place) for place in transform(xy, self.crs, WGS84).tolist()]
        return pp.create_buses(self.net, len(xy), kv, geodata=places)

    def lines(self, fields: pd.DataFrame, drawn_m: Array) -> None:
        spans, rows = self.spans, fields.iloc[self.spans.line]
        self._buses(spans.xy, spans.kv)
        km = shapely.length(spans.shape) / 1000
        km = np.where(rows["length_km"].isna(), km, km * rows["length_km"] / (drawn_m[spans.line] / 1000))
        electrical = (rows[key].to_numpy(float) for key in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"))
        pp.create_lines_from_parameters(
            self.net, *spans.ends.T, km, *electrical, in_service=rows["in_service"].ne(False).to_numpy()
        )
        courses = shapely.transform(spans.shape, lambda points: transform(points, self.crs, WGS84))
        self.net.line["geo"] = [
            json.dumps({"coordinates": shapely.get_coordinates(c).tolist(), "type": "LineString"}) for c in courses
        ]
        self.net.line[["name", "std_type", "type"]] = rows[["name", "std_type", "type"]].to_numpy()
        self.origin += [
            ("lines", label, name, bus) for label, name, bus in zip(rows.index, rows["name"], spans.ends[:, 0])
        ]
        for label, name in fields["name"][~np.isin(np.arange(len(fields)), spans.line)].items():
            self.loose.append(("lines", label, name, "both its ends fall on one bus"))

    def transformers(self, fields: pd.DataFrame, xy: Array) -> None:
        for row, point in zip(fields.itertuples(), xy):
            sides = [self.spans.nodes_near(point, self.tolerance, kv) for kv in (row.vn_hv_kv, row.vn_lv_kv)]
            if not any(map(len, sides)):
                self.loose.append(("transformers", row.Index, row.name, "no line of its voltages within the tolerance"))
                continue
            hv, lv = (
                int(near[0] if len(near) else self._buses(point[None], np.array([kv]))[0])
                for near, kv in zip(sides, (row.vn_hv_kv, row.vn_lv_kv))
            )
            plate = {key: getattr(row, key) for key in ("sn_mva", "vn_hv_kv", "vn_lv_kv", *_TRAFO_DEFAULTS)}
            pp.create_transformer_from_parameters(self.net, hv, lv, name=row.name, **plate)
            self.stations.append((point, hv, lv))

    def _bus_at(self, point: Array, highest: bool) -> int | None:
        """Find the bus of the highest or the lowest voltage at a point; of those, the nearest."""
        near = self.spans.nodes_near(point, self.tolerance).tolist()
        near += [
            bus for place, *buses in self.stations if np.hypot(*(place - point)) <= self.tolerance for bus in buses
        ]
        return (max if highest else min)(near, key=self.net.bus["vn_kv"].get, default=None)

    def _placed(self, what: str, fields: pd.DataFrame, xy: Array, highest: bool) -> pd.DataFrame:
        rows = fields.assign(bus=pd.Series([self._bus_at(point, highest) for point in xy], fields.index, float))
        self.loose += [
            (what, label, name, "no line within the tolerance")
            for label, name in rows["name"][rows["bus"].isna()].items()
        ]
        return rows.dropna(subset="bus").astype({"bus": int})

    def loads(self, fields: pd.DataFrame, xy: Array) -> None:
        rows = self._placed("loads", fields, xy, highest=False)
        if len(rows):
            pp.create_loads(
                self.net,
                *(cells.to_numpy() for cells in (rows["bus"], rows["p_mw"], rows["q_mvar"].fillna(0.0))),
                name=rows["name"].to_numpy(),
            )
        self.origin += [("loads", *cells) for cells in zip(rows.index, rows["name"], rows["bus"])]

    def sources(self, fields: pd.DataFrame, xy: Array) -> None:
        for row in self._placed("sources", fields, xy, highest=True).itertuples():
            pp.create_ext_grid(self.net, row.bus, 1.0 if np.isnan(row.vm_pu) else row.vm_pu, name=row.name)

    def switches(self, fields: pd.DataFrame, xy: Array) -> None:
        spans, tree = self.spans, shapely.STRtree(self.spans.shape)
        for row, point in zip(fields.itertuples(), xy):
            near = tree.query(shapely.Point(point), "dwithin", distance=self.tolerance)
            near = near if row.line is None else near[self.net.line["name"].to_numpy()[near] == row.line]
            apart = shapely.distance(shapely.Point(point), spans.shape[near])
            closed = not row.open if row.closed is None else row.closed
            if not len(near) or (not closed and np.sum(apart <= apart.min() + 0.01) > 2):
                why = (
                    "it is open on a junction, so its line is unclear: name it in the field `line`"
                    if len(near)
                    else "no line within the tolerance"
                )
                self.loose.append(("switches", row.Index, row.name, why))
                continue
            line = int(near[np.lexsort((near, apart.round(2)))[0]])
            bus = min(spans.ends[line], key=lambda node: np.hypot(*(spans.xy[node] - point)))
            pp.create_switch(self.net, int(bus), line, "l", closed=bool(closed), name=row.name)


def _line_fields(net: Net, layer: Any, mapping: Mapping[str, Any], vn_kv: float | None) -> pd.DataFrame:
    fields = with_standard_types(read_fields(layer, "lines", mapping), "lines", net.std_types["line"])
    fields = fields.fillna(
        {"vn_kv": np.nan if vn_kv is None else number("vn_kv", vn_kv, strict=True), "c_nf_per_km": 0.0}
    )
    require(fields, "lines", ("vn_kv", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"))
    kinds = [
        None if pd.isna(kind) else _LINE_TYPES[choice("A line's type", squeezed(kind), _LINE_TYPES)]
        for kind in fields["type"]
    ]
    return fields.assign(type=kinds)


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
    """Build a pandapower net from GIS layers. ``net.gis_unconnected`` lists each feature that is left out or unsupplied.

    Parameters
    ----------
    lines, transformers, loads, switches, sources
        Each a GeoDataFrame, a GeoPackage, Shapefile or GeoJSON file, or ``(file, layer name)``. All but the lines are
        points. With no ``sources``, the grid feeds each transformer whose upper side touches no line.
    columns : {layer: {pandapower's name: field}}
        In place of a field's name, a constant or a function of the layer will do. docs/gis.md lists the names.
    vn_kv : float
        The voltage of the lines that state none.
    tolerance_m : float
        Line ends and devices within so many metres connect, also in mid-line.
    f_hz, crs
        The frequency, and the coordinate system of layers that have none.
    """
    tolerance, mapping = number("tolerance_m", tolerance_m, strict=True), dict(columns or {})
    for what in mapping:
        choice("A key of columns", what, FIELDS)
    net, drawn = pp.create_empty_network(f_hz=f_hz), read_layer(lines, "lines", crs)
    parts = drawn.set_geometry(drawn.geometry.line_merge().where(drawn.geom_type == "MultiLineString", drawn.geometry))
    whole_m = parts.geometry.to_crs(flat := local_crs(shapely.get_coordinates(parts.geometry.to_crs(WGS84)))).length
    fields = _line_fields(
        net,
        parts := parts.assign(_drawn_m=whole_m)[
            parts.geom_type.isin(["LineString", "MultiLineString"]) & (whole_m > 0)
        ].explode(),
        mapping.get("lines", {}),
        vn_kv,
    )
    if fields.empty:
        raise InputError("The layer of lines holds no lines. Check that it is the right one.")
    devices, skipped = {}, [("lines", label, None, "it is no line") for label in drawn.index.difference(parts.index)]
    for what, source in {
        "transformers": transformers,
        "loads": loads,
        "sources": sources,
        "switches": switches,
    }.items():
        if source is not None:
            layer = read_layer(source, what, crs).to_crs(flat)
            present = layer.geometry.notna() & ~layer.is_empty
            skipped += [(what, label, None, "it has no geometry") for label in layer.index[~present]]
            devices[what] = (
                read_fields(layer[present], what, mapping.get(what, {})),
                layer.geometry[present].centroid.to_numpy(),
            )
    if "transformers" in devices:
        plates = with_standard_types(devices["transformers"][0], "transformers", net.std_types["trafo"]).fillna(
            _TRAFO_DEFAULTS
        )
        require(plates, "transformers", ("sn_mva", "vn_hv_kv", "vn_lv_kv"))
        devices["transformers"] = plates, devices["transformers"][1]
    if "loads" in devices:
        require(devices["loads"][0], "loads", ("p_mw",))
    points = np.concatenate([np.zeros(0, object), *(shapes for _, shapes in devices.values())])
    spans = cut(
        shapely.force_2d(parts.geometry.to_crs(flat).to_numpy()), fields["vn_kv"].to_numpy(float), points, tolerance
    )
    if not len(spans.line):
        raise InputError(f"Every line is shorter than the tolerance of {tolerance} m. Lower tolerance_m.")
    builder = _Builder(net, spans, flat, tolerance)
    builder.lines(fields, parts["_drawn_m"].to_numpy())
    for what, (rows, shapes) in devices.items():
        getattr(builder, what)(rows, shapely.get_coordinates(shapes))
    for _, hv, _ in builder.stations if sources is None else ():
        if hv >= len(spans.xy):
            pp.create_ext_grid(net, hv)
    if net.ext_grid.empty:
        raise InputError(
            "The feeder has no source. Give `sources` on a line, or a substation transformer; or raise tolerance_m."
        )
    dark = unsupplied_buses(net)
    rows = [
        *skipped,
        *builder.loose,
        *((*cells, "no path to a source") for *cells, bus in builder.origin if bus in dark),
    ]
    net["gis_unconnected"] = pd.DataFrame(rows, columns=["layer", "feature", "name", "reason"]).drop_duplicates(
        ignore_index=True
    )
    if rows:
        logger.warning("%d features are left out or unsupplied. See net.gis_unconnected.", len(net.gis_unconnected))
    set_options(net, crs=WGS84)
    return net
