"""One period of a stored plan as a plain pandapower net."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.arguments import whole
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.electrical import mended_lines
from pp_mer.feeder.injections import UNIT_TABLES
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import UNMODELLED, read_feeder
from pp_mer.tables.access import has_rows, names, result_tables, stored_summary
from pp_mer.tables.schema import TABLES, VERSION_KEY


def period_rows(net: Net, detail: str, period: int) -> pd.DataFrame:
    """Return one period of a detail table, on the index of the net's own table where there is one."""
    frame = net[f"res_restoration_{detail}"]
    rows = frame[frame["period"] == period]
    if detail not in ("bus", "line", "switch"):
        return rows
    if len(rows) != len(net[detail]) or not rows[detail].isin(net[detail].index).all():
        raise InputError(f"net.{detail} has changed since the plan was made. Call run_restoration again.")
    return rows.set_index(detail).loc[net[detail].index]


def checked_period(net: Net, period: int) -> int:
    """Check that the net has a plan with this period."""
    periods = stored_summary(net, "restoration").periods
    if whole("period", period, low=0) >= periods:
        raise InputError(f"period is {period}, but the plan has the periods 0 to {periods - 1}.")
    return int(period)


def _set_demand(plain: Net, net: Net, period: int, buses: pd.DataFrame) -> None:
    """Share each bus's served power among its loads. What no load stands for gets a new one."""
    feeder = read_feeder(net)
    timeline = read_timeline(net, feeder, period + 1, stored_summary(net, "restoration").period_h)
    demand, share = feeder.demand, buses["served_share"].to_numpy()
    p, q = timeline.element_mw[period] * share[demand.node], timeline.element_mvar[period] * share[demand.node]
    plain.load[["p_mw", "q_mvar", "scaling"]] = 0.0, 0.0, 1.0
    plain.load[[key for key in plain.load.columns if key.startswith("const_")]] = 0.0
    own = demand.table == "load"
    plain.load.loc[plain.load.index[demand.row[own]], ["p_mw", "q_mvar"]] = np.column_stack([p[own], q[own]])
    for table, row, node in zip(demand.table[~own], demand.row[~own], demand.node[~own]):
        plain[table].loc[plain[table].index[row], "scaling"] *= share[node]
    rest = buses["served_mw"] - np.bincount(demand.node, p, len(buses))
    if (extra := rest > 1e-9).any():
        pp.create_loads(plain, buses.index[extra], rest[extra].to_numpy(), name="critical load")


def _set_sources(plain: Net, net: Net, sources: pd.DataFrame) -> None:
    for table in (table for table in ("ext_grid", *UNIT_TABLES) if has_rows(plain, table)):
        grids = sources.loc[sources["grid"] & (sources["element_type"] == table), "element"]
        plain[table]["in_service"] = plain[table].index.isin(grids)
    local = sources[~sources["grid"]]
    for table, sign in (("sgen", 1), ("storage", -1)):
        rows = local[(local["element_type"] == table) & ~local["slack"]]
        plain[table].loc[rows["element"], ["p_mw", "q_mvar"]] = sign * rows[["p_mw", "q_mvar"]].to_numpy(float)
        plain[table].loc[rows["element"], ["scaling", "in_service"]] = 1.0, True
        local = local.drop(rows.index)
    for row in local.itertuples():
        name = names(net, row.element_type, [row.element])[0]
        if row.slack:
            pp.create_gen(plain, row.bus, row.p_mw, row.vm_pu, slack=True, name=name, type=row.element_type)
        else:
            pp.create_sgen(plain, row.bus, row.p_mw, row.q_mvar, name=name, type=row.element_type)


def restoration_snapshot(net: Net, period: int) -> Net:
    """Return one period of the plan as a plain pandapower net, on which ``runpp`` works as it is.

    Switches, lines and loads (MW, Mvar) stand as planned, and dead buses get no voltage. Each microgrid has one
    slack ``gen``; every other MER at work is an ``sgen``. Both carry the unit's name, and its table in ``type``.
    """
    period = checked_period(net, period)
    buses, lines, switches = (period_rows(net, detail, period) for detail in ("bus", "line", "switch"))
    ours = {*TABLES, *result_tables(net), VERSION_KEY, "profiles"}
    plain = copy.deepcopy(type(net)({key: value for key, value in net.items() if key not in ours}))
    plain.line = mended_lines(plain).assign(in_service=lines["in_service"].to_numpy(bool))
    plain.switch["closed"] = switches["closed"].to_numpy(bool)
    for table in (table for table in UNMODELLED if has_rows(plain, table)):
        plain[table]["in_service"] = False
    _set_demand(plain, net, period, buses)
    sources = period_rows(net, "source", period)
    _set_sources(plain, net, sources)
    if sources.empty:  # runpp needs a slack, even with all the net dark
        bus = pp.create_bus(plain, 1.0, name="stand-in for the grid")
        pp.create_ext_grid(plain, bus, name="stand-in for the grid")
    return plain
