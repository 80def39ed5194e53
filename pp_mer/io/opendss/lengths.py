"""Whether the lines' lengths fit their impedances and coordinates. A wrong unit leaves the power flow as it is, but
the lengths decide the wind damage and the drives."""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.common.units import LOW_VOLTAGE_KV
from pp_mer.feeder.geo import bus_xy, distance_km

_SHORTEST_KM = 0.005  # shorter lines are jumpers and switches, with a made-up length
_USUAL_OHM_PER_KM = (0.04, 1.5)  # the reactance of three-phase lines, from a large cable to a thin overhead wire
_FEWEST_LINES = 5  # from which a median says something
_MOST_STRETCH = 3.0  # of lengths over distances in the median, either way; a km is 3.3 kft
_MOST_STRETCH_OF_ONE = 100.0  # of one line against the others; a wrong prefix is a factor of 1,000
_LEAST_ERROR_KM = 0.5  # of one line; the two ends of a short one are often drawn at one pole
_MOST_SPREAD = 2.0  # between the quartiles of that ratio; a drawing that is not to scale has more
_ADVICE = "Check the units of length in the script, since they decide the wind damage and the drives."


def _against_impedances(net: Net, lines: pd.DataFrame) -> list[str]:
    is_primary = lines["from_bus"].map(net.bus["vn_kv"]) > LOW_VOLTAGE_KV
    reactance = lines["x_ohm_per_km"][is_primary & (lines["phases"] == "abc")]
    if reactance.empty or _USUAL_OHM_PER_KM[0] <= reactance.median() <= _USUAL_OHM_PER_KM[1]:
        return []
    return [f"At their lengths, the three-phase lines have {reactance.median():.3g} ohm/km, where 0.1 to 0.5 is usual."]


def _are_degrees(xy: Array) -> bool:
    """Tell whether coordinates are surely longitude and latitude: close together, and far from a drawing's origin."""
    low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
    return bool((np.abs([low, high]) <= (180, 90)).all() and (high - low).max() < 3 < np.abs(low).max())


def _against_coordinates(net: Net, lines: pd.DataFrame, placed: set[str]) -> list[str]:
    xy = bus_xy(net)
    xy[~net.bus["name"].isin(placed)] = np.nan  # the others are drawn at a neighbour
    if np.isnan(xy).all():
        return []
    start, end = (xy[net.bus.index.get_indexer(lines[side])] for side in ("from_bus", "to_bus"))
    in_degrees = _are_degrees(xy)
    apart = distance_km(start, end) if in_degrees else np.linalg.norm(start - end, axis=1)
    stretch = lines["length_km"][apart > 0] / apart[apart > 0]
    if len(stretch) < _FEWEST_LINES or stretch.quantile(0.75) > _MOST_SPREAD * stretch.quantile(0.25):
        return []
    found = []
    if in_degrees and not 1 / _MOST_STRETCH < stretch.median() < _MOST_STRETCH:
        found.append(f"The lines are {stretch.median():.3g} times as long as their buses lie apart.")
    is_odd = np.abs(np.log(stretch / stretch.median())) > np.log(_MOST_STRETCH_OF_ONE)
    is_odd &= (lines["length_km"][stretch.index] * (1 - stretch.median() / stretch)).abs() > _LEAST_ERROR_KM
    if is_odd.any():
        odd = counted("line", lines.loc[stretch.index[is_odd], "name"])
        found.append(f"Length and coordinates differ by over {_MOST_STRETCH_OF_ONE:g} times for {odd}.")
    return found


def length_warnings(net: Net, placed: set[str]) -> list[str]:
    """Say where the lengths disagree with the rest of the script. ``placed`` names the buses that it gives coordinates."""
    lines = net.line[net.line["length_km"] > _SHORTEST_KM]
    if lines.empty:
        return []
    found = _against_impedances(net, lines) + _against_coordinates(net, lines, placed)
    return [" ".join([*found, _ADVICE])] if found else []
