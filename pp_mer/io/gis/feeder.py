"""A pandapower net from a utility's GIS layers."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import shapely

from pp_mer.common.arguments import choice, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, local_crs
from pp_mer.io.gis.builder import TRAFO_DEFAULTS, TRAFO_RATINGS, NetFromLayers, Unconnected
from pp_mer.io.gis.diagnosis import joined_circuits, why_dark
from pp_mer.io.gis.fields import FIELDS, NODE_FIELDS, node_fields, read_fields, require, with_standard_types
from pp_mer.io.gis.junctions import DrawnLines, Spans, cut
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


class _Layer(NamedTuple):
    """A layer's fields under pandapower's names, and its geometries in metres."""

    fields: pd.DataFrame
    shapes: Array


def _single_lines(layer: Any, mapping: Mapping[str, Any]) -> tuple[Any, str]:
    """Return a row for each unbroken line, with its feature's length as ``_drawn_m``; and a metric system for them."""
    merged = layer.geometry.line_merge().where(layer.geom_type == "MultiLineString", layer.geometry)
    # A line between two named nodes is one line, in however many pieces it is drawn.
    in_pieces = (merged.geom_type == "MultiLineString") & _has_ids(node_fields(layer, "lines", mapping))
    merged[in_pieces] = [shapely.LineString(shapely.get_coordinates(pieces)) for pieces in merged[in_pieces]]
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


def _has_ids(fields: pd.DataFrame) -> Array:
    """Mark the devices that need no position, since they name their nodes."""
    named = fields[fields.columns.intersection(NODE_FIELDS)].notna()
    return (named.all(axis=1) if "from_node" in named else named.any(axis=1)).to_numpy()


def _xy(points: Array) -> Array:
    """Return each point's coordinates; NaN where a feature has none."""
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def _read_devices(
    net: Net, given: Mapping[str, Any], columns: Mapping[str, Any], crs: Any, metric_crs: str
) -> tuple[dict[str, _Layer], list[Unconnected]]:
    """Read the layers of points that are given. Return them, and the features that have no geometry."""
    devices = {}
    left_out = []
    for what, source in given.items():
        if source is None:
            continue
        layer = read_layer(source, what, crs, may_lack_geometry=True).to_crs(metric_crs)
        has_geometry = layer.geometry.notna() & ~layer.is_empty
        placed = has_geometry | _has_ids(node_fields(layer, what, columns.get(what, {})))
        if len(layer) and not placed.any():
            raise InputError(
                f"The {what} have no geometries and no node IDs. Give points, or IDs to them and to the lines."
            )
        left_out += [Unconnected(what, feature, None, "it has no geometry") for feature in layer.index[~placed]]
        fields = read_fields(layer[placed], what, columns.get(what, {}))
        if what == "transformers":
            fields = with_standard_types(fields, what, net.std_types["trafo"]).fillna(TRAFO_DEFAULTS)
            require(fields, what, TRAFO_RATINGS)
        if what == "loads":
            require(fields, what, ("p_mw",))
        devices[what] = _Layer(fields, layer.geometry.where(has_geometry)[placed].centroid.to_numpy())
    return devices, left_out


def _cut_lines(lines: _Layer, devices: dict[str, _Layer], tolerance_m: float) -> Spans:
    by_position = [point for layer in devices.values() for point in layer.shapes[~_has_ids(layer.fields)]]
    sources = devices["sources"].shapes if "sources" in devices else np.array([], object)
    fields = lines.fields
    node_ids = fields[["from_node", "to_node"]].to_numpy()
    drawn = DrawnLines(lines.shapes, fields["vn_kv"].to_numpy(float), node_ids, fields["feeder"].to_numpy())
    spans = cut(drawn, np.array(by_position, object), sources, tolerance_m)
    if not len(spans.line):
        raise InputError(f"Every line is shorter than the tolerance of {tolerance_m} m. Lower tolerance_m.")
    return spans


def _add_devices(builder: NetFromLayers, devices: dict[str, _Layer]) -> None:
    # Transformers and switches come first, since loads and sources may stand at the buses that they add.
    steps = {
        "transformers": builder.add_transformers,
        "switches": builder.add_switches,
        "loads": builder.add_loads,
        "sources": builder.add_sources,
    }
    for what, add in steps.items():
        if what in devices:
            add(devices[what].fields, _xy(devices[what].shapes))
    if "sources" not in devices:
        builder.feed_substations()
    if builder.net.ext_grid.empty:
        raise InputError(
            "The feeder has no source. Give `sources` on a line, or a substation transformer; or raise tolerance_m."
        )
    builder.part_lines_at_regulators()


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
        In place of a field's name, a constant or a function of the layer will do. docs/data/gis.md lists the names.
    vn_kv : float
        The voltage, in kV, of the lines that state none.
    tolerance_m : float
        Line ends and devices within so many metres connect, also in mid-line. Those with node IDs connect by these.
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
    parts, metric_crs = _single_lines(drawn, columns.get("lines", {}))
    no_lines = [Unconnected("lines", feature, None, "it is no line") for feature in drawn.index.difference(parts.index)]
    fields = _line_fields(net, parts, columns.get("lines", {}), vn_kv)
    courses = shapely.force_2d(parts.geometry.to_crs(metric_crs).to_numpy())
    given = {"transformers": transformers, "loads": loads, "sources": sources, "switches": switches}
    if not fields[["from_node", "to_node"]].notna().any(axis=None):
        # A device's field `node` then refers to nothing, and its position counts.
        for what in given:
            columns[what] = {**columns.get(what, {}), **{key: None for key in FIELDS[what] if key in NODE_FIELDS}}
    devices, unplaced = _read_devices(net, given, columns, crs, metric_crs)

    spans = _cut_lines(_Layer(fields, courses), devices, tolerance_m)
    builder = NetFromLayers(net, spans, metric_crs, tolerance_m)
    builder.add_lines(fields, parts["_drawn_m"].to_numpy())
    _add_devices(builder, devices)

    unconnected = no_lines + unplaced + builder.left_out + builder.unsupplied()
    net["gis_unconnected"] = pd.DataFrame(unconnected, columns=Unconnected._fields).drop_duplicates(ignore_index=True)
    if unconnected:
        logger.warning("%d features are left out or unsupplied. See net.gis_unconnected.", len(net.gis_unconnected))
    for warning in [*why_dark(net, np.array(builder.bus_xy), tolerance_m), *joined_circuits(net)]:
        logger.warning("%s", warning)
    set_options(net, crs=WGS84)
    return net
