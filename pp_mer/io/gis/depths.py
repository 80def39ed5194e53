"""Maps of water depth: a raster that is read tile by tile, or polygons with a depth.

Both answer the same questions, in metres and WGS 84: do they cover a place, how deep is the water on a shape, and
what is the water's outline.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import choice, counted, listing, whole
from pp_mer.common.files import readable, reading
from pp_mer.common.types import Array, PathLike
from pp_mer.errors import InputError, LimitError, MerError
from pp_mer.feeder.geo import WGS84, transform
from pp_mer.io.gis.layers import read_layer, with_geometry
from pp_mer.io.tables import cells
from pp_mer.io.tables.sheets import squeezed

logger = logging.getLogger(__name__)

# GDAL's drivers by the file's ending. Formats that only point to other files or to servers, such as VRT, are left out.
RASTER_DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".asc": "AAIGrid",
    ".img": "HFA",
    ".flt": "EHdr",
    ".bil": "EHdr",
    ".nc": "netCDF",
}
METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_UNIT_SPELLINGS = {
    "m": ("m", "meter", "meters", "metre", "metres"),
    "cm": ("cm", "centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("mm", "millimeter", "millimeters", "millimetre", "millimetres"),
    "ft": ("ft", "foot", "feet", "ftus", "usft", "ussurveyfoot"),
}
_UNIT_SPELT = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words}
_DEPTH_FIELD_WORDS = ("depth", "waterdepth", "flooddepth", "maxdepth")
_DEPTH_SPELLINGS = {word + unit: unit for word in _DEPTH_FIELD_WORDS for unit in ("", *_UNIT_SPELT)}
_UNIT_FIELDS = ("lenunit", "depthunit", "depthunits", "unit", "units")  # the first is FEMA's
_STATE_UNIT = "state the unit, as in unit='ft' or --flood-unit ft"

_TILE = 512  # cells along the side of one window that is read
_CACHE_BYTES = 8 * 2**20  # GDAL would otherwise keep blocks up to 5 % of the machine's memory
_MOST_BLOCK_MB = 64  # GDAL unpacks a block of the file whole
_STEP_CELLS = 0.5  # between the points along a road, so that none of the cells that it runs through is jumped
_OUTLINE_CELLS = 400  # along the longer side of the grid that the outline is traced on
_LEAST_PATCH_CELLS = 4  # smaller puddles and islands are not drawn
_NO_DATA_ABOVE = 1e30  # many programs mark empty cells with the largest float, and do not declare it
_NEAR_DEGREES = 0.1  # polygons farther than this, about 10 km, are for another place


class Outline(NamedTuple):
    """The water within a box."""

    areas: list[Any]  # for each of some depths, where the water is deeper
    wet_depths_m: Array  # of the wet cells or polygons


def _unit(given: str | None, declared: str | None, crs: Any, name: str) -> str:
    """Return the unit of the depths: the caller's, or else the one that the file declares, or else metres."""
    if given is not None:
        return choice("unit", _UNIT_SPELT.get(squeezed(str(given)), given), METRES_PER_UNIT)
    if declared:
        if squeezed(declared) not in _UNIT_SPELT:
            raise InputError(f"{name} holds values in {declared!r}. If they are depths of water, {_STATE_UNIT}.")
        return _UNIT_SPELT[squeezed(declared)]
    if heights := [axis for axis in crs.axis_info if axis.direction in ("up", "down")]:
        return _unit(None, heights[0].unit_name, crs, name)
    if any("foot" in axis.unit_name.lower() for axis in crs.axis_info):
        logger.warning(
            "%s has its coordinates in feet and names no unit for its depths, which may be metres or feet. "
            "They are read as metres; if they are not, %s.",
            name,
            _STATE_UNIT,
        )
    return "m"


def _sidecar_unit(raster: Path) -> str | None:
    """Return the ``Zunits`` of an Esri grid's .prj or .hdr file, which GDAL does not hand on."""
    for sidecar in (raster.with_suffix(ending) for ending in (".prj", ".PRJ", ".hdr", ".HDR")):
        if sidecar.is_file():
            text = readable(sidecar).read_text(errors="replace")
            stated = re.search(r"^\s*zunits\s+(\S+)", text, re.IGNORECASE | re.MULTILINE)
            if stated and stated[1].lower() not in ("no", "none"):
                return stated[1]
    return None


def _mapped(affine: Any, x: Array, y: Array) -> Array:
    """Apply a raster's affine map to points. The operator for this differs between releases of the library."""
    return np.column_stack([affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f])


class DepthRaster:
    """One band of an open raster. Cells with no data are dry."""

    def __init__(self, dataset: Any, name: str, unit: str | None, crs: Any, band: int | None) -> None:
        self.name = name
        self._dataset = dataset
        self._band = self._chosen_band(band)
        self._crs = self._coordinate_system(crs)
        self._check_blocks()
        if dataset.driver == "AAIGrid":
            # Sent to a row past the end of a text grid that is cut off, GDAL searches for ever. Read in order, it fails.
            for row in range(dataset.height):
                dataset.read(1, window=((row, row + 1), (0, 1)))
        tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(self._band)).items()}
        declared = dataset.units[self._band - 1] or tags.get("units") or tags.get("unit") or _sidecar_unit(Path(name))
        self.unit = _unit(unit, declared, self._crs, name)

    def _chosen_band(self, band: int | None) -> int:
        dataset = self._dataset
        if any(colour.name == "red" for colour in dataset.colorinterp) and band is None:
            raise InputError(f"{self.name} is a coloured picture, not a grid of depths. Export the raw values.")
        if band is None and dataset.count == 1:
            return 1
        if band is None or whole("band", band) > dataset.count:
            raise InputError(
                f"{self.name} has {dataset.count} bands. Say which holds the peak depth, as in band=1, "
                "or export that band alone."
            )
        return int(band)

    def _coordinate_system(self, stated: Any) -> Any:
        from pyproj import CRS

        if self._dataset.transform.is_identity:
            raise InputError(
                f"{self.name} has no coordinate system and no place on the earth. Export it as a GeoTIFF from your GIS."
            )
        if stated is None and not self._dataset.crs:
            raise InputError(
                f"{self.name} has no coordinate system. Assign it in your GIS, or state it, as in crs='EPSG:32616'."
            )
        return CRS.from_user_input(self._dataset.crs.to_wkt() if stated is None else stated)

    def _check_blocks(self) -> None:
        rows, columns = self._dataset.block_shapes[self._band - 1]
        block_mb = rows * columns * np.dtype(self._dataset.dtypes[self._band - 1]).itemsize / 1e6
        if block_mb > _MOST_BLOCK_MB:
            raise LimitError(
                f"{self.name} is stored in blocks of {block_mb:,.0f} MB, more than the limit of {_MOST_BLOCK_MB}. "
                "Save it in tiles, as with gdal_translate -co TILED=YES."
            )

    def _to_cells(self, lonlat: Array) -> Array:
        """Return the column and row, with fractions, of each place. One that the projection cannot hold lies outside."""
        x, y = transform(lonlat, WGS84, self._crs).T
        if self._crs.is_geographic and self._dataset.bounds.right > 180:  # longitudes that run from 0 to 360
            x = np.where(x < self._dataset.bounds.left, x + 360, x)
        with np.errstate(invalid="ignore"):
            found = _mapped(~self._dataset.transform, x, y)
        return np.where(np.isfinite(found), found, -1.0)

    def _to_lonlat(self, column_row: Array) -> Array:
        lonlat = transform(_mapped(self._dataset.transform, *column_row.T), self._crs, WGS84)
        lonlat[:, 0] = (lonlat[:, 0] + 180) % 360 - 180
        return lonlat

    def _read_m(self, left: int, top: int, right: int, bottom: int, shape: tuple[int, int] | None = None) -> Array:
        """Read a window, thinned to ``shape`` if that is given."""
        dataset = self._dataset
        stored = dataset.read(self._band, window=((top, bottom), (left, right)), out_shape=shape, masked=True)
        values = stored.astype(float).filled(np.nan) * dataset.scales[self._band - 1] + dataset.offsets[self._band - 1]
        is_wet = (values > 0) & (values < _NO_DATA_ABOVE)
        return np.where(is_wet, values, 0.0) * METRES_PER_UNIT[self.unit]

    def _window(self, bounds: Array) -> tuple[int, int, int, int]:
        """Return the left, top, right and bottom of the raster's cells within these bounds, given in cells."""
        size = (self._dataset.width, self._dataset.height)
        left, top = np.clip(np.floor(bounds[:2]), 0, size).astype(int).tolist()
        right, bottom = np.clip(np.floor(bounds[2:]) + 1, 0, size).astype(int).tolist()
        return left, top, right, bottom

    def centre(self) -> Array:
        """Return the longitude and latitude of the middle of the map."""
        return self._to_lonlat(np.array([[self._dataset.width, self._dataset.height]]) / 2)[0]

    def covers(self, lonlat: Array) -> Array:
        """Mark the places that lie on the map."""
        column_row = self._to_cells(lonlat)
        on_map = (column_row >= 0) & (column_row < (self._dataset.width, self._dataset.height))
        return on_map[:, 0] & on_map[:, 1]

    def _tiles(self, bounds: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the first column and row, and the end, of each tile within bounds that are given in cells.

        Tiles are made of the file's own blocks, be they squares or strips, so that none is unpacked twice.
        """
        block_rows, block_columns = self._dataset.block_shapes[self._band - 1]
        columns = block_columns * max(1, _TILE // block_columns)
        rows = block_rows * max(1, _TILE**2 // columns // block_rows)
        left, top, right, bottom = self._window(bounds)
        for row in range(top - top % rows, bottom, rows):
            for column in range(left - left % columns, right, columns):
                yield (
                    np.maximum((column, row), (left, top)),
                    np.minimum((column + columns, row + rows), (right, bottom)),
                )

    def deepest_m(self, shapes: Array) -> Array:
        """Return the greatest depth on each point or line. Only tiles that a shape touches are read, each once."""
        shapes = shapely.transform(shapes, self._to_cells)
        tree = shapely.STRtree(shapes)
        deepest_m = np.zeros(len(shapes))
        for corner, end in self._tiles(shapely.total_bounds(shapes)):
            around = (*(corner - 1), *(end + 1))  # clipping drops what lies exactly on the edge
            near = tree.query(shapely.box(*around))
            if not len(near):
                continue
            pieces = shapely.segmentize(shapely.clip_by_rect(shapes[near], *around), _STEP_CELLS)
            points, piece = shapely.get_coordinates(pieces, return_index=True)
            inside = ((points >= corner) & (points < end)).all(axis=1)
            if inside.any():
                column, row = (points[inside].astype(int) - corner).T
                tile_m = self._read_m(*corner.tolist(), *end.tolist())
                np.maximum.at(deepest_m, near[piece[inside]], tile_m[row, column])
        return deepest_m

    def outline(self, box: Any, depths_m: tuple[float, ...]) -> Outline:
        """Trace the water within a box, on a thinned grid."""
        from rasterio.features import shapes, sieve

        left, top, right, bottom = self._window(shapely.bounds(shapely.transform(box, self._to_cells)))
        size = np.array([right - left, bottom - top])
        if not size.all():
            return Outline([shapely.Polygon()] * len(depths_m), np.zeros(0))
        columns, rows = np.ceil(size * min(1.0, _OUTLINE_CELLS / size.max())).astype(int).tolist()
        grid_m = self._read_m(left, top, right, bottom, (rows, columns))
        is_fine = min(rows, columns) > _OUTLINE_CELLS / 4  # on a coarse grid, a few cells are no puddle
        areas = []
        for depth_m in depths_m:
            deeper = (grid_m > depth_m).astype(np.uint8)
            if is_fine:
                deeper = sieve(deeper, _LEAST_PATCH_CELLS)
            patches = [shapely.geometry.shape(patch) for patch, _ in shapes(deeper, deeper.astype(bool))]
            area = shapely.MultiPolygon(patches)
            areas.append(shapely.transform(area, lambda xy: self._to_lonlat(xy * size / (columns, rows) + (left, top))))
        return Outline(areas, grid_m[grid_m > 0])


def _depth_variable(subdatasets: list[str], variable: str | None, name: str) -> str:
    """Pick the depth among the variables of a netCDF file. Return the name by which GDAL opens it."""
    by_name = {subdataset.rpartition(":")[2]: subdataset for subdataset in subdatasets}
    if variable is not None:
        return by_name[choice("variable", variable, by_name)]
    found = [key for key in by_name if squeezed(key) in _DEPTH_SPELLINGS]
    if len(found) != 1:
        raise InputError(
            f"{name} has the variables {listing(by_name, 20)}. Say which holds the peak depth, as in "
            f"flood_from_raster(..., variable={next(iter(found or by_name))!r}), or export that variable alone."
        )
    return by_name[found[0]]


@contextmanager
def opened_raster(
    path: PathLike, unit: str | None, crs: Any, band: int | None, variable: str | None
) -> Iterator[DepthRaster]:
    """Open a raster of depths. Whatever GDAL cannot read, then or later, becomes a message that names the file."""
    try:
        import rasterio
    except ImportError as error:
        raise MerError("Reading a raster needs rasterio. Install it with: pip install 'pp_mer[flood]'") from error

    file = Path(path)
    if not file.is_file():  # a raster has no size limit, since it is never read whole
        raise InputError(f"{file} is not a file. Check the path.")
    if file.suffix.lower() not in RASTER_DRIVERS:
        raise InputError(
            f"{file} is no raster that pp_mer reads: {listing(RASTER_DRIVERS)}. Convert it to a GeoTIFF. "
            "For polygons, use attach_flood."
        )
    with reading(file, "a raster of depths"), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(file.resolve(), driver=RASTER_DRIVERS[file.suffix.lower()])
            if not dataset.count and dataset.subdatasets:
                with dataset:
                    chosen = _depth_variable(dataset.subdatasets, variable, str(file))
                dataset = rasterio.open(chosen, driver=dataset.driver)
        with dataset:
            yield DepthRaster(dataset, str(file), unit, crs, band)


def _depth_field(fields: list[Any], column: str | None, name: str) -> tuple[str, str | None]:
    """Return the field that holds the depth, and the unit in its name, if any."""
    if column is not None:
        choice("column", column, fields)
        last_word = str(column).replace("_", " ").split()[-1]
        return column, _UNIT_SPELT.get(squeezed(last_word))
    found = [field for field in fields if squeezed(str(field)) in _DEPTH_SPELLINGS]
    if len(found) != 1:
        raise InputError(
            f"{name} needs one field for the depth, such as depth_m or depth_ft. It has {listing(fields, 20) or 'none'}. "
            "Rename the right one, or name it with `column`."
        )
    return found[0], _DEPTH_SPELLINGS[squeezed(str(found[0]))]


def _unit_in_field(layer: Any, name: str) -> str | None:
    """Return the unit that a field of its own states for the depths."""
    for field in (field for field in layer.columns if squeezed(str(field)) in _UNIT_FIELDS):
        words = {squeezed(str(cell)) for cell in layer[field] if not cells.is_empty(cell)}
        stated = sorted({_UNIT_SPELT.get(word, word) for word in words} - {""})
        if squeezed(str(field)).startswith("unit") and not set(stated) <= set(METRES_PER_UNIT):
            continue  # a unit of another sort, such as a district
        if len(stated) > 1:
            raise InputError(
                f"{name} has several units in its field {field}: {listing(stated)}. Convert the depths to one."
            )
        if stated:
            return stated[0]
    return None


def _depth_values(raw: pd.Series, name: str) -> Array:
    """Read a field's cells as numbers. An empty one is refused, since a polygon of unknown depth is hardly dry."""
    decimal_marks = cells.decimal_marks(raw) or {"."}
    values = []
    for label, cell in raw.items():
        try:
            values.append(np.nan if cells.is_empty(cell) else cells.to_number(cell, decimal_marks))
        except cells.CellError as error:
            raise InputError(f"{name}, row {label}, {raw.name}: {error}.") from error
    depths = np.array(values, float)
    wrong = ~np.isfinite(depths) | (depths < 0)
    if wrong.any():
        raise InputError(f"{name}, {counted('row', raw.index[wrong])}: {raw.name} must be a number of 0 or more.")
    return depths


class DepthPolygons:
    """A layer of polygons, each with a depth. Where they overlap the deepest counts; outside them it is dry."""

    def __init__(self, source: Any, unit: str | None, crs: Any, column: str | None) -> None:
        self.name = str(source) if isinstance(source, str | Path) else "The flood layer"
        layer = with_geometry(read_layer(source, "flood", crs), "flooded areas")
        if layer.empty or not layer.geom_type.str.endswith("Polygon").all():
            kinds = listing(sorted(set(layer.geom_type))) or "nothing"
            raise InputError(
                f"{self.name} must hold only polygons, but has {kinds}. Choose the layer of flooded areas."
            )
        fields = [field for field in layer.columns if field != layer.geometry.name]
        field, declared = _depth_field(fields, column, self.name)
        if unit is None and not declared:
            declared = _unit_in_field(layer, self.name)
        self.unit = _unit(unit, declared, layer.crs, self.name)
        self._depths_m = _depth_values(layer[field], self.name) * METRES_PER_UNIT[self.unit]
        # By the default method, what two parts of one feature both cover would become a hole.
        self._polygons = shapely.make_valid(layer.geometry.to_crs(WGS84).to_numpy(), method="structure")

    def centre(self) -> Array:
        """Return the longitude and latitude of the middle of the map."""
        return shapely.total_bounds(self._polygons).reshape(2, 2).mean(axis=0)

    def covers(self, lonlat: Array) -> Array:
        """Mark the places that lie on the map: all, if any is near. Polygons do not say how far the dry land reaches."""
        extent = shapely.box(*shapely.total_bounds(self._polygons))
        return np.full(len(lonlat), shapely.dwithin(extent, shapely.points(lonlat), _NEAR_DEGREES).any())

    def deepest_m(self, shapes: Array) -> Array:
        """Return the greatest depth on each point or line."""
        polygon, shape = shapely.STRtree(shapes).query(self._polygons, "intersects")
        deepest_m = np.zeros(len(shapes))
        np.maximum.at(deepest_m, shape, self._depths_m[polygon])
        return deepest_m

    def outline(self, box: Any, depths_m: tuple[float, ...]) -> Outline:
        """Return the water within a box, simplified to what a map can show."""
        near = shapely.intersects(box, self._polygons)
        pieces = shapely.intersection(box, self._polygons[near])
        piece_depths_m = self._depths_m[near]
        tolerance = box.length / 8 / _OUTLINE_CELLS
        areas = [shapely.union_all(pieces[piece_depths_m > depth_m]).simplify(tolerance) for depth_m in depths_m]
        return Outline(areas, piece_depths_m[piece_depths_m > 0])
