"""MERs as the public calls take them, and the places where they can connect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.sources import read_mers
from pp_mer.case.stations import Stations, read_stations
from pp_mer.case.travel import Travel
from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.phases import check_three_phase
from pp_mer.feeder.view import Feeder
from pp_mer.operation.model import Fleet, Sites
from pp_mer.tables.access import values


def mer_table(feeder: Feeder, mers: Any) -> pd.DataFrame:
    """Read ``{bus: p_mw}``, a Series, or a table such as ``net.mer``. Return the MERs' ``node`` and ``max_p_mw``.

    A table keeps its index and its other columns.
    """
    if isinstance(mers, pd.DataFrame):
        if "bus" not in mers or not {"max_p_mw", "p_mw"} & set(mers):
            raise InputError("As a table, mers needs the columns bus and max_p_mw.")
        rows = mers[values(mers, "in_service", True)]
        rows = rows.assign(max_p_mw=rows.get("max_p_mw", rows.get("p_mw")))
    elif mers is None or hasattr(mers, "items"):
        sizes = pd.Series(mers, dtype=object)
        rows = pd.DataFrame({"bus": sizes.index, "max_p_mw": sizes.to_numpy()})
    else:
        raise InputError(f"mers is a {type(mers).__name__}, but must map buses to MW, as in {{7: 0.3}}.")
    p_mw = pd.to_numeric(rows["max_p_mw"], errors="coerce").to_numpy(float)
    wrong = ~np.isfinite(p_mw) | (p_mw < 0)
    if wrong.any():
        raise InputError(
            f"mers at {counted('bus', rows['bus'][wrong])}: the power must be a number of 0 or more, in MW."
        )
    return rows.assign(node=feeder.nodes(rows["bus"], "mers"), max_p_mw=p_mw)[p_mw > 0]


def open_sites(stations: Stations, travel: Travel, starts: Sequence[tuple[int, str]]) -> tuple[Sites, list[int]]:
    """Find where MERs can get to and connect, each given as its start and its kind. Return also each one's class."""
    classes = {pair: number for number, pair in enumerate(dict.fromkeys(starts))}
    open_to = [stations.open_to(kind) & np.isfinite(travel.hours_from(kind, start)) for start, kind in classes]
    sites = Sites(np.array(open_to, bool).reshape(-1, len(stations.capacity)), stations.capacity)
    return sites, [classes[pair] for pair in starts]


def read_fleet(net: Net, feeder: Feeder, mers: Any, moved: bool, outage_h: float | None = None) -> Fleet:
    """Read MERs as ``mer_table`` does. Each counts for what it can sustain through ``outage_h``."""
    rows = mer_table(feeder, mers)
    if not pd.api.types.is_integer_dtype(rows.index):
        rows = rows.reset_index(drop=True)
    sources = read_mers(feeder, rows)
    units = [source.sustained(outage_h) for source in sources]
    if not moved:
        check_three_phase(net, rows["bus"], "mers")
        return Fleet(units)
    within_limit("MERs", len(units))
    starts = [(source.unit.node, source.kind) for source in sources]
    return Fleet(units, *open_sites(read_stations(net, feeder), Travel(net), starts))
