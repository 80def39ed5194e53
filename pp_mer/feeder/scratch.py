"""Nets made only to be handed to pandapower, and made fast."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Array, Net


@cache
def _templates() -> tuple[Net, Net]:
    """Return an empty net, and one with a row of each kind that is copied for its columns."""
    blank = pp.create_empty_network(add_stdtypes=False)
    sample = copy.deepcopy(blank)
    bus = pp.create_bus(sample, 1.0)
    pp.create_ext_grid(sample, bus)
    for create in (pp.create_load, pp.create_sgen, pp.create_gen):
        create(sample, bus, 0.0)
    return blank, sample


def net_settings(net: Net) -> dict[str, Any]:
    """Return what a net's branches and shunts depend on, beyond their own rows."""
    named = ("f_hz", "sn_mva", "characteristic")
    return {key: net[key] for key in net if key in named or key.endswith("characteristic_table")}


def blank_net(settings: dict[str, Any]) -> Net:
    """Return a net with no elements, and with these ``net_settings``."""
    blank, _ = _templates()
    net = copy.deepcopy(blank)
    net.update(settings)
    return net


def copied_rows(frame: pd.DataFrame, rows: Array, **columns: Any) -> pd.DataFrame:
    """Copy rows by position, under a new index and with some columns replaced."""
    return frame.take(rows).reset_index(drop=True).assign(**columns)


def new_rows(table: str, count: int, **columns: Array) -> pd.DataFrame:
    """Make rows with pandapower's defaults, many times faster than its create functions do."""
    _, sample = _templates()
    return copied_rows(sample[table], np.zeros(count, int), **columns)
