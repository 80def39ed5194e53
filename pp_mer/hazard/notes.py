"""The sentences by which every report names its storm, and says what that storm can break."""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.hazard.curves import DEFAULT_RATE, REFERENCE_M_PER_S
from pp_mer.hazard.exposure import overhead_lines, overhead_notes
from pp_mer.hazard.flood import Flood
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.wind import Wind, speeds_at
from pp_mer.tables.access import values

_WIND_KINDS = {"sustained": ", sustained", "gust": ", in gusts", None: ""}


def _span(numbers: Array | pd.Series) -> str:
    low, high = f"{np.min(numbers):.3g}", f"{np.max(numbers):.3g}"
    return low if low == high else f"{low} to {high}"


def _storm_note(net: Net, curves: Curves, wind: Wind, wind_sigma: float, flood: Flood | None) -> str:
    parts = []
    if len(curves.rows):
        given = wind if wind.line is not None or not wind.members else wind.members[0]
        speeds = f"a wind of {_span(speeds_at(net, curves, given))} m/s{_WIND_KINDS[given.kind]}"
        parts.append(f"{wind.name}, with {speeds}" if wind.name else speeds)
    if flood is not None:
        parts.append(f"a flood up to {flood.bus.max():.2g} m deep")
    note = f"The storm is {', and '.join(parts)}."
    if wind.members:
        note += f" Each scenario takes one of {len(wind.members)} forecasts of it."
    if wind_sigma:
        note += f" Its wind is uncertain by {100 * wind_sigma:g} %."
    return note


def _rate_note(rows: pd.DataFrame) -> str:
    note = (
        f"In the median storm, a km of line breaks {_span(rows['rate_per_km'] * rows['factor'])} times at "
        f"{REFERENCE_M_PER_S:g} m/s, and that rises with the wind to the power of {_span(rows['exponent'])}."
    )
    if rows["storm_sigma"].any():
        note += f" One storm in six does over {_span(np.exp(rows['storm_sigma']))} times that damage."
    if all((rows[column] == value).all() for column, value in DEFAULT_RATE.items()):
        note += " This curve is an assumption: calibrate fits it to your own storms."
    return note


def damage_notes(net: Net, curves: Curves | None) -> list[str]:
    """Say how many km count as overhead and why, and by which curves they fail."""
    notes = overhead_notes(net)
    if curves is None:
        return notes
    lines = curves.rows[(curves.rows["element_type"] == "line") & (curves.rows["factor"] > 0)]
    km = values(net.line, "length_km", 0.0)
    is_fragile = net.line.index.isin(lines["element"])
    is_overhead = net.line.index.isin(overhead_lines(net))
    exceptions = {"of cable can fail too": is_fragile & ~is_overhead, "overhead cannot fail": is_overhead & ~is_fragile}
    if found := [f"{km[marked].sum():,.1f} km {words}" for words, marked in exceptions.items() if marked.any()]:
        notes.append(f"By the net's curves, {listing(found)}.")

    by_rate = lines["curve"] == "rate"
    if by_rate.any():
        notes.append(_rate_note(lines[by_rate]))
    if whole_lines := int((~by_rate & lines["per_km"].isna()).sum()):
        notes.append(
            f"Lines whose curve ignores their length ({whole_lines:,}) fail more often the more finely they are drawn."
        )
    return notes


def hazard_notes(net: Net, curves: Curves, wind: Wind, wind_sigma: float, flood: Flood | None) -> list[str]:
    """Name the storm in the first note, and say in the others what it can break."""
    return [_storm_note(net, curves, wind, wind_sigma, flood), *damage_notes(net, curves)]
