"""Impedances, ratings and voltage limits of a feeder, per unit on 1 MVA."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import Branches, bus_positions
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import has_rows, values

MIN_REACTANCE_PU = 1e-7  # below this, runpp divides by zero or loses its precision


@dataclass(frozen=True)
class Electrical:
    """By branch, unless marked. An ideal transformer of ``ratio`` sits at the first end, before the impedance."""

    r: Array
    x: Array
    ratio: Array
    shift: Array  # radians by which the second end lags
    shunt: Array  # complex MVA drawn at 1 pu, half at each end
    rating_mva: Array  # at 100 % loading and 1 pu; inf if there is none
    max_current: Array  # (branches, 2): the current at each end at 100 % loading
    node_shunt: Array  # by node: complex MVA that shunts and wards draw at 1 pu


def mended_lines(net: Net) -> pd.DataFrame:
    """Return ``net.line``, with a tiny reactance on the lines that have none."""
    floor_ohm = MIN_REACTANCE_PU * values(net.bus, "vn_kv", np.nan)[bus_positions(net, "line", "from_bus")] ** 2
    length, per_km = values(net.line, "length_km", np.nan), values(net.line, "x_ohm_per_km", np.nan)
    short = np.abs(length * per_km) < floor_ohm
    if not short.any():
        return net.line
    length = np.where(short, np.maximum(length, 1e-5), length)
    return net.line.assign(length_km=length, x_ohm_per_km=np.where(short, floor_ohm / length, per_km))


def _tap(frame: pd.DataFrame, side: str) -> Array:
    """Return the factor that the tap changer puts on one winding's voltage."""
    steps = values(frame, "tap_pos", np.nan) - values(frame, "tap_neutral", np.nan)
    acts = frame.get("tap_changer_type", pd.Series("Ratio", frame.index)).isin(["Ratio", "Symmetrical"])
    acts &= frame["tap_side"] == side
    return 1 + np.nan_to_num(steps * values(frame, "tap_step_percent", 0.0) / 100) * acts.to_numpy()


def _no_load(frame: pd.DataFrame, sn_mva: Array) -> Array:
    iron = values(frame, "pfe_kw", 0.0) / 1000
    return iron + 1j * np.sqrt(np.maximum((values(frame, "i0_percent", 0.0) / 100 * sn_mva) ** 2 - iron**2, 0))


def _short_circuit(frame: pd.DataFrame, winding: str, sn_mva: Array) -> Array:
    vk, vkr = (values(frame, f"{key}{winding}_percent", np.nan) / 100 for key in ("vk", "vkr"))
    return (vkr + 1j * np.sign(vk) * np.sqrt(np.abs(vk**2 - vkr**2))) / sn_mva


def _line(net: Net, rows: Array, kv: Array) -> tuple[Array, ...]:
    line = net.line
    length, parallel = values(line, "length_km", np.nan), values(line, "parallel", 1.0)
    z = (values(line, "r_ohm_per_km", np.nan) + 1j * values(line, "x_ohm_per_km", np.nan)) * length / parallel
    y = values(line, "g_us_per_km", 0.0) * 1e-6 - 2j * np.pi * net.f_hz * values(line, "c_nf_per_km", np.nan) * 1e-9
    rating = np.sqrt(3) * kv[:, 0] * values(line, "max_i_ka", np.inf) * values(line, "df", 1.0) * parallel
    return (
        np.where(length < 0, np.nan, z) / kv[:, 0] ** 2,
        np.ones(len(rows)),
        y * length * parallel * kv[:, 0] ** 2,
        rating,
    )


def _trafo(net: Net, rows: Array, kv: Array) -> tuple[Array, ...]:
    trafo = net.trafo
    sn, parallel = values(trafo, "sn_mva", np.nan), values(trafo, "parallel", 1.0)
    hv, lv = (
        values(trafo, f"vn_{side}_kv", np.nan) * _tap(trafo, side) / kv[:, i] for i, side in enumerate(("hv", "lv"))
    )
    z = _short_circuit(trafo, "", sn) * lv**2 / parallel
    return z, hv / lv, _no_load(trafo, sn) * parallel, sn * parallel * values(trafo, "df", 1.0)


def _impedance(net: Net, rows: Array, kv: Array) -> tuple[Array, ...]:
    z = values(net.impedance, "rft_pu", np.nan) + 1j * values(net.impedance, "xft_pu", np.nan)
    return z / values(net.impedance, "sn_mva", np.nan), np.ones(len(z)), np.zeros(len(z)), np.full(len(z), np.inf)


def _switch(net: Net, rows: Array, kv: Array) -> tuple[Array, ...]:
    z = values(net.switch, "z_ohm", 0.0)[rows] / kv[:, 0] ** 2 * (2 + 1j) / np.sqrt(5)  # runpp's default R/X is 2
    return z, np.ones(len(z)), np.zeros(len(z)), np.full(len(z), np.inf)


def _trafo3w(net: Net, rows: Array, kv: Array) -> tuple[Array, ...]:
    frame, sides = net.trafo3w, ("hv", "mv", "lv")
    sn = [values(frame, f"sn_{side}_mva", np.nan) for side in sides]
    pair = [_short_circuit(frame, f"_{side}", np.minimum(sn[i], sn[(i + 1) % 3])) for i, side in enumerate(sides)]
    z = np.concatenate([(pair[i] + pair[i - 1] - pair[(i + 1) % 3]) / 2 for i in range(3)])
    ratio = np.concatenate([values(frame, f"vn_{side}_kv", np.nan) * _tap(frame, side) for side in sides]) / kv[:, 0]
    return z, ratio, np.concatenate([_no_load(frame, sn[0]), np.zeros(2 * len(frame))]), np.concatenate(sn)


def _node_shunts(net: Net, kv: Array) -> Array:
    drawn = np.zeros(len(kv), complex)
    for table in (table for table in ("shunt", "ward", "xward") if has_rows(net, table)):
        frame, nodes = net[table], bus_positions(net, table, "bus")
        kinds = ("",) if table == "shunt" else ("s", "z")
        power = np.sum([values(frame, f"p{k}_mw", 0.0) + 1j * values(frame, f"q{k}_mvar", 0.0) for k in kinds], axis=0)
        if table == "shunt":
            power *= (
                values(frame, "step", 1.0) * np.nan_to_num(kv[nodes] / values(frame, "vn_kv", np.nan), nan=1.0) ** 2
            )
        np.add.at(drawn, nodes, power * values(frame, "in_service", True))
    return drawn


def _phase_shifts(net: Net, branches: Branches) -> Array:
    degrees = np.zeros(len(branches))
    degrees[branches.of("trafo")] = values(net.trafo, "shift_degree", 0.0)
    # A leg runs from its winding to the star node, which is in phase with the high-voltage side.
    lags = [values(net.trafo3w, f"shift_{side}_degree", 0.0) for side in ("mv", "lv")]
    degrees[branches.of("trafo3w")] = -np.concatenate([np.zeros(len(net.trafo3w)), *lags])
    return np.radians(degrees)


def _max_currents(net: Net, branches: Branches, kv: Array, rating_mva: Array) -> Array:
    """A transformer's rated current follows from its own rated voltage, which may differ from its bus's."""
    end_kv = kv[branches.ends]
    rated_kv = end_kv.copy()
    for end, side in enumerate(("hv", "lv")):
        rated_kv[branches.of("trafo"), end] = values(net.trafo, f"vn_{side}_kv", np.nan)
    legs = branches.of("trafo3w")
    rated_kv[legs, 0] = np.concatenate([values(net.trafo3w, f"vn_{side}_kv", np.nan) for side in ("hv", "mv", "lv")])
    with np.errstate(all="ignore"):
        current = rating_mva[:, None] * end_kv / rated_kv
    current[legs, 1] = np.inf  # the star node has no terminal
    return np.where(current > 0, current, np.inf)


def read_electrical(net: Net, feeder: Feeder) -> Electrical:
    """Read the branches' parameters, or name the rows that a power flow cannot use."""
    branches = feeder.branches
    for key in ("f_hz", "sn_mva"):
        number(f"net.{key}", net.get(key), strict=True)
    kv = np.append(values(net.bus, "vn_kv", np.nan), np.ones(len(net.trafo3w)))
    if (wrong := ~(kv > 0) & feeder.active).any():
        raise InputError(f"bus {counted('row', feeder.bus[np.flatnonzero(wrong)])}: vn_kv must be above 0. Correct it.")
    z, shunt = np.zeros((2, len(branches)), complex)
    ratio, rating = np.ones((2, len(branches)))
    readers = {"line": _line, "trafo": _trafo, "impedance": _impedance, "switch": _switch, "trafo3w": _trafo3w}
    for table, reader in readers.items():
        if len(ids := branches.of(table)):
            with np.errstate(all="ignore"):
                z[ids], ratio[ids], shunt[ids], rating[ids] = reader(net, branches.row[ids], kv[branches.ends[ids]])
            if (
                wrong := ~np.isfinite(z + ratio + shunt)[ids] & (branches.closed | branches.tie | branches.barred)[ids]
            ).any():
                raise InputError(
                    f"{table} {counted('row', np.unique(branches.element[ids][wrong]))}: a length, impedance or rated "
                    "value is NaN, negative or zero where a power flow needs it. Correct the rows."
                )
    rating = np.where(rating > 0, rating, np.inf)
    return Electrical(
        r=z.real,
        x=z.imag,
        ratio=ratio,
        shift=_phase_shifts(net, branches),
        shunt=np.nan_to_num(shunt),
        rating_mva=rating,
        max_current=_max_currents(net, branches, kv, rating),
        node_shunt=_node_shunts(net, kv),
    )
