"""What a street's tags say: whether a truck can use it, which way, and how fast.

The tags are OpenStreetMap's, in the spellings in which OSMnx, Geofabrik's extracts and GDAL hand them on.
"""

import re
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.errors import InputError

Tags = Mapping[str, Any]

ACCESS_TAGS = ("hgv", "motorcar", "motor_vehicle", "vehicle", "access")  # each overrides those after it
# What OSMnx leaves out of its network "drive_service", and a few rarer kinds.
_NO_TRUCKS = {
    *("footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "track", "via_ferrata", "ladder"),
    *("corridor", "platform", "elevator", "escalator", "bus_stop", "busway", "bus_guideway"),
    *("construction", "proposed", "planned", "abandoned", "disused", "razed", "no"),
    *("raceway", "rest_area", "services", "ferry", "runway", "taxiway"),
}
_NO_THROUGH_SERVICE = {"emergency_access", "parking", "parking_aisle", "private"}
_OTHER_LINES = ("waterway", "railway", "aerialway", "aeroway", "barrier", "power", "boundary", "natural", "man_made")
_ONE_WAY_JUNCTIONS = {"roundabout", "circular"}
_NO = {"no", "n", "false", "f", "0", "0.0"}
# Values of `oneway`. F and T are Geofabrik's, FT and TF Esri's.
_FORWARD = {"yes", "y", "true", "1", "1.0", "f", "ft"}
_BACKWARD = {"-1", "-1.0", "reverse", "t", "tf"}

_KM_PER_MILE = 1.609344
_SPEED_TAGS = {"speed_km_per_h": 1.0, "speed_kph": 1.0, "speed_mph": _KM_PER_MILE, "maxspeed": 1.0}  # the first counts
_MOST_KM_PER_H = 200.0  # a higher number, such as 999, is a code for "unknown" or "no limit"
_SHAPEFILE_NAMES = {tag[:10]: tag for tag in (*ACCESS_TAGS, *_SPEED_TAGS)}  # a Shapefile keeps ten letters


def _words(cell: Any) -> list[str]:
    """Return a tag's values in lower case. There are several in ``50;70``, and where OSMnx merged ways into a list."""
    if cell is None:
        return []
    if isinstance(cell, list | tuple | np.ndarray):
        return [word for item in cell for word in _words(item)]
    text = "" if cell is pd.NA or cell != cell else str(cell).strip().lower()
    separators = "[;|,]" if text.startswith("[") else "[;|]"  # a file holds a list as text; else a comma is decimal
    words = [part.strip("[]'\" ") for part in re.split(separators, text)]
    return [word for word in words if word not in ("", "nan")]


def layer_tags(fields: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each feature's fields as tags, together with those that GDAL packs into ``other_tags``."""
    keys = [str(field).lower() for field in fields.columns]
    keys = [_SHAPEFILE_NAMES.get(key, key) for key in keys]
    features = []
    for cells in fields.to_numpy(object):
        tags = dict(zip(keys, cells))
        packed = re.findall(r'"([^"]+)"=>"([^"]*)"', str(tags.get("other_tags", "")))
        features.append(dict(packed) | tags)
    return features


def _kinds(tags: Tags) -> list[str]:
    return _words(tags.get("highway")) or _words(tags.get("fclass"))


def is_drivable(tags: Tags) -> bool:
    """Tell whether a truck can use all of a way. One with no tags counts as a street, unless it is from OpenStreetMap."""
    kinds = _kinds(tags)
    is_osm_line = "highway" in tags and "osm_id" in tags  # GDAL's layer of all ways, of which streets have that tag
    if not kinds and (is_osm_line or any(_words(tags.get(key)) for key in _OTHER_LINES)):
        return False
    if "ferry" in _words(tags.get("route")):
        return False
    if any(kind in _NO_TRUCKS or kind.startswith("track_grade") for kind in kinds):
        return False
    if _words(tags.get("area")) == ["yes"] or _NO_THROUGH_SERVICE.intersection(_words(tags.get("service"))):
        return False
    stated = [words for key in ACCESS_TAGS if (words := _words(tags.get(key)))]
    return not (stated and {"no", "private"}.intersection(stated[0]))


def is_bridge(tags: Tags) -> bool:
    """Tell whether a way is a bridge that stands above the water."""
    words = set(_words(tags.get("bridge")))
    return bool(words) and not words & {*_NO, "low_water_crossing"}


def direction(tags: Tags) -> int:
    """Return 1 for one way along the line, -1 for one way against it, and 0 for both ways."""
    stated = set(_words(tags.get("oneway")))
    if stated & _BACKWARD:
        return -1
    if not stated:  # OpenStreetMap implies it for these
        return int("motorway" in _kinds(tags) or bool(_ONE_WAY_JUNCTIONS.intersection(_words(tags.get("junction")))))
    return 1 if stated & _FORWARD else 0


def directions(features: list[dict[str, Any]]) -> list[int]:
    """Return each feature's ``direction``, unless the layer's codes for it have two readings."""
    codes = {word for tags in features for word in _words(tags.get("oneway"))}
    if codes and codes <= {"t", "f"} and "fclass" not in features[0]:
        raise InputError(
            "The roads' field oneway holds only T and F. That could be true and false or, as in Geofabrik's extracts, "
            "against and along the line. Write yes and no, or -1 for against the line."
        )
    return [direction(tags) for tags in features]


def stated_speed(tags: Tags) -> float | None:
    """Return the km/h that a way states, as in 50 or "30 mph"; of several limits, their mean, as OSMnx takes it."""
    for key, factor in _SPEED_TAGS.items():
        speeds = []
        for word in _words(tags.get(key)):
            if found := re.search(r"-?[0-9]+([.,][0-9]+)?", word):
                speeds.append(float(found[0].replace(",", ".")) * (_KM_PER_MILE if "mph" in word else factor))
        speeds = [speed for speed in speeds if 0 < speed <= _MOST_KM_PER_H]
        if speeds:
            return fmean(speeds)
    return None
