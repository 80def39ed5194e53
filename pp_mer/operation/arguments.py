"""MERs as the public calls take them, and the places where they can connect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.mers import mer_unit
from pp_mer.feeder.phases import check_three_phase, three_phase_buses
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flooded_buses
from pp_mer.operation.model import Fleet, Stations
from pp_mer.roads.routing import Router, travel_hours
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.checks import table

_ANY_NUMBER = 1000  # of MERs at a bus that is no station
_MEDIUM_VOLTAGE_KV = 52.0  # a trailer's step-up transformer reaches no higher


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


def fit_for_mers(net: Net) -> Array:
    """Mark, by position in ``net.bus``, the buses at which a MER can stand and connect."""
    return three_phase_buses(net) & ~flooded_buses(net)


def at_distribution_voltage(net: Net, feeder: Feeder) -> Array:
    """Mark the buses up to medium voltage or, in a net with loads above that, up to theirs."""
    kv = values(net.bus, "vn_kv", 0.0)
    return kv <= kv[feeder.critical.node].max(initial=_MEDIUM_VOLTAGE_KV)


def read_stations(
    net: Net, feeder: Feeder, router: Router, starts: Sequence[int], kinds: Sequence[str]
) -> tuple[Stations, list[int]]:
    """Find where MERs of these ``kinds`` can connect if they set out from the nodes ``starts``, and each one's class.

    These are the stations of ``net.mer_station`` or, if there are none, all buses up to medium voltage;
    in both cases only those that a road leads to, that have three phases and that are not flooded.
    """
    buses = np.arange(len(feeder.bus))
    room = np.zeros(feeder.n_nodes, np.int64)
    room[buses] = _ANY_NUMBER * at_distribution_voltage(net, feeder)
    stations = table(net, "mer_station")
    station_nodes = feeder.bus.get_indexer(stations["bus"])
    if has_rows(net, "mer_station"):
        room[:] = 0
        room[station_nodes] = stations["capacity"]
    check_three_phase(net, stations["bus"], "mer_station")
    room[buses] *= fit_for_mers(net)

    def open_to(start: int, kind: str) -> Array:
        usable = room > 0
        usable[station_nodes] &= stations[kind].to_numpy(bool)
        if router.on_roads:
            usable[buses] &= np.isfinite(travel_hours(net, router, np.array([start]), buses, kind)[0])
        return usable

    classes = {pair: number for number, pair in enumerate(dict.fromkeys(zip(starts, kinds)))}
    rows = np.array([open_to(*pair) for pair in classes], bool).reshape(-1, feeder.n_nodes)
    return Stations(rows, room), [classes[pair] for pair in zip(starts, kinds)]


def read_fleet(net: Net, feeder: Feeder, mers: Any, moved: bool) -> Fleet:
    """Read MERs as ``mer_table`` does. Each counts at its rating, whatever energy it holds."""
    rows = mer_table(feeder, mers)
    labels = rows.index if pd.api.types.is_integer_dtype(rows.index) else range(len(rows))
    q_limits = {key: values(rows, key, np.nan) for key in ("min_q_mvar", "max_q_mvar")}
    units = []
    for i, (label, node, p_mw) in enumerate(zip(labels, rows["node"].tolist(), rows["max_p_mw"].tolist())):
        stated = {key: float(cells[i]) for key, cells in q_limits.items() if not np.isnan(cells[i])}
        units.append(mer_unit(int(label), node, p_mw, **stated))  # type: ignore[arg-type]
    if not moved:
        check_three_phase(net, rows["bus"], "mers")
        return Fleet(units)
    within_limit("MERs", len(units))
    kinds = rows["type"].tolist() if "type" in rows else ["generator"] * len(rows)
    return Fleet(units, *read_stations(net, feeder, Router(net), rows["node"].tolist(), kinds))
