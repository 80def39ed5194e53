"""A flood: how deep the water stands, and how likely it is to take out transformers and grid connections."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import completed, designated, empty, has_rows, values
from pp_mer.tables.checks import table

BUS_OF_ELEMENT = {"trafo": "lv_bus", "ext_grid": "bus"}  # the column that says where it stands


@dataclass(frozen=True)
class Flood:
    """The peak depth of water above the ground, in m.

    Attributes
    ----------
    bus : Series by bus
        The depth at each bus; 0 where it is dry.
    road : Series by road
        The greatest depth along each row of ``net.road_edge``. It is empty if the roads have no coordinates.
    areas : DataFrame
        The water's outline for maps, as rows of ``flood_area``.
    """

    bus: pd.Series
    road: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    areas: pd.DataFrame = field(default_factory=lambda: empty("flood_area"))

    def __repr__(self) -> str:
        wet = f"{(self.bus > 0).sum()} of {len(self.bus)} buses and {(self.road > 0).sum()} of {len(self.road)} roads"
        return f"<Flood: water at {wet}, up to {self.bus.max():.2f} m deep at a bus>"


def has_flood(net: Net) -> bool:
    """Tell whether a flood is attached to the net."""
    return has_rows(net, "flood_bus")


def as_flood(net: Net, given: Any) -> Flood | None:
    """Read a Flood, or depths in m by bus. With neither, return the net's own depths, or None if it has no flood."""
    if given is None:
        return as_flood(net, table(net, "flood_bus").set_index("bus")["depth_m"]) if has_flood(net) else None
    if not isinstance(given, Flood | pd.Series | Mapping):
        raise InputError(
            f"flood is a {type(given).__name__}. Give flood_from_raster(net, file), or depths in m by bus."
        )
    stated = pd.Series(given.bus if isinstance(given, Flood) else given, dtype=object)
    unknown = ~stated.index.isin(net.bus.index) | stated.index.duplicated()
    if unknown.any():
        raise InputError(
            f"The flood names {counted('bus', stated.index[unknown])} twice, or net.bus lacks them. "
            "Read the flood for this net."
        )
    depth_m = pd.to_numeric(stated, errors="coerce").astype(float)
    wrong = ~np.isfinite(depth_m) | (depth_m < 0)
    if wrong.any():
        raise InputError(f"The flood at {designated(net, 'bus', depth_m.index[wrong])}: a depth must be 0 m or more.")
    return given if isinstance(given, Flood) else Flood(depth_m.reindex(net.bus.index, fill_value=0.0))


def flooded_buses(net: Net) -> Array:
    """Mark, by position in ``net.bus``, the buses at which the water is too deep for a vehicle to stand."""
    rows = table(net, "flood_bus")
    return net.bus.index.isin(rows["bus"][rows["flooded"]])


def floodable_elements(net: Net) -> list[tuple[str, int]]:
    """List all elements that can have a depth curve, each as its table and index label."""
    return [(element_type, label) for element_type in BUS_OF_ELEMENT for label in net[element_type].index]


def _depth_curves(net: Net) -> pd.DataFrame:
    """Return the net's depth curves or, if it has none, the default curve for every element that can have one."""
    if has_rows(net, "flood_fragility"):
        return table(net, "flood_fragility")
    return completed("flood_fragility", pd.DataFrame(floodable_elements(net), columns=["element_type", "element"]))


def _read_curve(curve: Any, water_m: float, points: pd.DataFrame) -> float:
    """Return the failure probability of one row of ``flood_fragility``, at a height of water above its plinth."""
    if curve.curve == "table":
        own_points = points[points["curve_id"] == curve.curve_id]
        if own_points.empty:
            raise InputError(
                f"flood_fragility row {curve.Index}: curve_id is not in flood_fragility_point. Add its points."
            )
    if water_m <= 0:
        return 0.0
    if curve.curve == "table":
        return float(np.interp(water_m, own_points["depth_m"], own_points["probability"]))
    if curve.curve == "lognormal":
        return float(ndtr(np.log(water_m / curve.depth_median_m) / curve.beta))
    return min(water_m / curve.depth_collapse_m, 1.0)


def flood_probabilities(net: Net, flood: Flood) -> pd.DataFrame:
    """Return ``element_type``, ``element``, ``depth_m`` and ``probability`` of each element with a depth curve."""
    curves = _depth_curves(net)
    points = table(net, "flood_fragility_point").sort_values("depth_m")
    rows = []
    for curve in curves.itertuples():
        bus = net[curve.element_type].at[curve.element, BUS_OF_ELEMENT[curve.element_type]]
        depth_m = flood.bus.get(bus, 0.0)
        probability = _read_curve(curve, depth_m - curve.plinth_m, points)
        rows.append((curve.element_type, curve.element, depth_m, probability))
    frame = pd.DataFrame(rows, columns=["element_type", "element", "depth_m", "probability"])
    return frame.astype({"element": np.int64, "depth_m": float, "probability": float})


def flood_notes(net: Net) -> list[str]:
    """Say what the net's flood does, and what is assumed about it. A net with no flood gets no note."""
    flood = as_flood(net, None)
    if flood is None:
        return []
    flooded = flooded_buses(net)
    at_risk = flood_probabilities(net, flood).query("probability > 0")
    notes = [
        f"The flood stands up to {flood.bus.max():.1f} m deep. It is too deep for a MER at {flooded.sum():,} of "
        f"{len(flooded):,} buses, and tops the plinth of {len(at_risk):,} of the transformers and grid connections."
    ]
    if len(at_risk) and not has_rows(net, "flood_fragility"):
        default = _depth_curves(net).iloc[0]
        notes.append(
            f"Their depth curve is an assumption: no failure up to a plinth of {default['plinth_m']:g} m, and certain "
            f"failure {default['depth_collapse_m']:g} m above it. State your own with create_fragility."
        )
    if has_rows(net, "road_edge"):
        closed = values(net.road_edge, "flooded", False)
        notes.append(f"The water closes {closed.sum():,} of {len(closed):,} road sections.")
    else:
        notes.append("The net has no roads, so the water blocks no drive.")
    wet_stations = np.isin(table(net, "mer_station")["bus"], net.bus.index[flooded])
    if wet_stations.any():
        buses = table(net, "mer_station")["bus"][wet_stations]
        notes.append(f"Flooded, and out of use: the MER stations at {designated(net, 'bus', buses)}.")
    if has_rows(net, "trafo3w"):
        notes.append("Three-winding transformers are taken to withstand the water.")
    return notes
