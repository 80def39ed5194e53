"""Impedances and ratings of a feeder, per unit on 1 MVA."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import SWITCHED_AS, Branches, bus_positions
from pp_mer.feeder.circuit import read_circuits
from pp_mer.feeder.pf_options import pf_option
from pp_mer.feeder.view import Feeder
from pp_mer.feeder.wards import Wards, read_wards
from pp_mer.tables.access import values

MIN_REACTANCE_PU = 1e-7  # below this, runpp divides by zero or loses its precision
_WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class Electrical:
    """By branch, unless marked. An ideal transformer of ``ratio`` sits at the first end, before the impedance.

    A branch is at 100 % loading when it reaches its own rating, or sooner if one of its switches does.
    """

    r: Array
    x: Array
    ratio: Array
    shift: Array  # radians by which the second end lags
    shunt: Array  # complex MVA drawn at 1 pu, half at each end
    rating_mva: Array  # at 100 % loading and 1 pu; inf if there is none
    max_current: Array  # (branches, 2): the current at each end at 100 % loading
    switch_ka: Array  # (branches, 2): the same in kA where a switch sets it, else inf
    node_shunt: Array  # by node: complex MVA that shunts, and the impedances of wards, draw at 1 pu
    wards: Wards
    enforces_q_limits: bool  # in a power flow, a gen at a limit of its Mvar lets its voltage go


def _least_ohm(net: Net, table: str, column: str) -> Array:
    return MIN_REACTANCE_PU * values(net.bus, "vn_kv", np.nan)[bus_positions(net, table, column)] ** 2


def lines_with_reactance(net: Net) -> pd.DataFrame:
    """Return ``net.line``, with a tiny reactance on the lines that have none."""
    floor_ohm = _least_ohm(net, "line", "from_bus")
    length = values(net.line, "length_km", np.nan)
    per_km = values(net.line, "x_ohm_per_km", np.nan)
    short = np.abs(length * per_km) < floor_ohm
    if not short.any():
        return net.line
    length = np.where(short, np.maximum(length, 1e-5), length)
    return net.line.assign(length_km=length, x_ohm_per_km=np.where(short, floor_ohm / length, per_km))


def switches_with_impedance(net: Net) -> pd.DataFrame:
    """Return ``net.switch``, with a tiny impedance on rated bus-bus switches: without one, runpp finds no current."""
    z_ohm = values(net.switch, "z_ohm", 0.0)
    fused = (net.switch["et"].to_numpy() == "b") & (values(net.switch, "in_ka", 0.0) > 0) & (z_ohm <= 0)
    if not fused.any():
        return net.switch
    return net.switch.assign(z_ohm=np.where(fused, 10 * _least_ohm(net, "switch", "bus"), z_ohm))


def _by_leg(net: Net, column: str) -> Array:
    return np.concatenate([values(net.trafo3w, column.format(side), np.nan) for side in _WINDINGS])


def _stated(rating: Array) -> Array:
    """Take a rating that is NaN or 0 for none."""
    return np.where(rating > 0, rating, np.inf)


def _own_ratings(net: Net, branches: Branches, end_kv: Array) -> Array:
    """Return each branch's rating in MVA, without its switches."""
    rating = np.full(len(branches), np.inf)
    lines = branches.of("line")
    rating[lines] = np.sqrt(3) * end_kv[lines, 0] * values(net.line, "max_i_ka", np.inf)
    rating[branches.of("trafo")] = values(net.trafo, "sn_mva", np.nan)
    for table in ("line", "trafo"):
        rating[branches.of(table)] *= values(net[table], "df", 1.0) * values(net[table], "parallel", 1.0)
    rating[branches.of("trafo3w")] = _by_leg(net, "sn_{}_mva")
    return _stated(rating)


def _own_currents(net: Net, branches: Branches, end_kv: Array, rating_mva: Array) -> Array:
    """A transformer's rated current follows from its own rated voltage, which may differ from its bus's."""
    rated_kv = end_kv.copy()
    for end, side in enumerate(("hv", "lv")):
        rated_kv[branches.of("trafo"), end] = values(net.trafo, f"vn_{side}_kv", np.nan)
    legs = branches.of("trafo3w")
    rated_kv[legs, 0] = _by_leg(net, "vn_{}_kv")
    current = rating_mva[:, None] * end_kv / rated_kv
    current[legs, 1] = np.inf  # the star node has no terminal
    return _stated(current)


def _switch_ratings(net: Net, branches: Branches) -> Array:
    """Return, for each end of each branch, the kA at which the weakest switch there loads the branch to 100 %."""
    switch_ka = np.full(branches.ends.shape, np.inf)
    in_ka = _stated(values(net.switch, "in_ka", np.inf))
    if np.isinf(in_ka).all():
        return switch_ka
    couplers = branches.of("switch")
    switch_ka[couplers] = in_ka[branches.row[couplers], None]

    nodes = bus_positions(net, "switch", "bus")
    weakest = pd.Series(in_ka).groupby([net.switch["et"].to_numpy(), net.switch["element"].to_numpy(), nodes]).min()
    for table, kind in SWITCHED_AS.items():
        ids = branches.of(table)
        # A branch's max_loading_percent does not apply to its switches, so it is divided out beforehand.
        stated = values(net[table], "max_loading_percent", 100.0)[branches.row[ids]]
        allowed_share = np.where((stated > 0) & np.isfinite(stated), stated, 100.0) / 100
        for end in (0, 1):
            places = pd.MultiIndex.from_arrays(
                [np.full(len(ids), kind), branches.element[ids], branches.ends[ids, end]]
            )
            switch_ka[ids, end] = weakest.reindex(places, fill_value=np.inf).to_numpy() / allowed_share
    lines = branches.of("line")
    switch_ka[lines] = switch_ka[lines].min(axis=1, keepdims=True)  # runpp gives a switch its line's larger current
    return switch_ka


def _node_kv(net: Net, feeder: Feeder) -> Array:
    kv = np.append(values(net.bus, "vn_kv", np.nan), np.ones(len(net.trafo3w)))
    if (wrong := ~(kv > 0) & feeder.active).any():
        raise InputError(f"bus {counted('row', feeder.bus[np.flatnonzero(wrong)])}: vn_kv must be above 0. Correct it.")
    return np.where(kv > 0, kv, 1.0)  # the others are out of service


def _ratings(net: Net, branches: Branches, kv: Array) -> tuple[Array, Array, Array]:
    """Return ``rating_mva``, ``max_current`` and ``switch_ka`` of ``Electrical``."""
    end_kv = kv[branches.ends]
    with np.errstate(all="ignore"):
        own_mva = _own_ratings(net, branches, end_kv)
        own_current = _own_currents(net, branches, end_kv, own_mva)
    switch_ka = _switch_ratings(net, branches)
    switch_current = np.sqrt(3) * end_kv * switch_ka
    return (
        np.minimum(own_mva, switch_current.min(axis=1)),
        np.minimum(own_current, switch_current),
        np.where(switch_current < own_current, switch_ka, np.inf),
    )


def limited_by_switch(net: Net, feeder: Feeder) -> Array:
    """Mark the lines and transformers that have a switch of a lower rating than their own."""
    _, _, switch_ka = _ratings(net, feeder.branches, _node_kv(net, feeder))
    return np.isfinite(switch_ka).any(axis=1) & (feeder.branches.table != "switch")


def read_electrical(net: Net, feeder: Feeder) -> Electrical:
    """Read the branches' parameters, or name the rows that a power flow cannot use."""
    branches = feeder.branches
    for key in ("f_hz", "sn_mva"):
        number(f"net.{key}", net.get(key), strict=True)
    kv = _node_kv(net, feeder)
    circuits = read_circuits(net, branches, kv[: len(net.bus)])
    rating_mva, max_current, switch_ka = _ratings(net, branches, kv)
    wards = read_wards(net, kv)
    return Electrical(
        r=circuits.z.real,
        x=circuits.z.imag,
        ratio=circuits.ratio,
        shift=circuits.shift,
        shunt=np.nan_to_num(circuits.shunt),
        rating_mva=rating_mva,
        max_current=max_current,
        switch_ka=switch_ka,
        node_shunt=circuits.node_shunt + wards.shunt_mva,
        wards=wards,
        enforces_q_limits=bool(pf_option(net, "enforce_q_lims")),
    )
