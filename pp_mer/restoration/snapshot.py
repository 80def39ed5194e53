"""One period of a stored plan as a plain pandapower net."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches
from pp_mer.ac.snapshot import plain_net
from pp_mer.common.arguments import whole
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.injections import Demand, Unit
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.tables.access import has_rows, stored_summary


def period_rows(net: Net, detail: str, period: int, run: str = "restoration") -> pd.DataFrame:
    """Return one period of a detail table, on the index of the net's own table where there is one."""
    frame = net[f"res_{run}_{detail}"]
    rows = frame[frame["period"] == period]
    if detail not in ("bus", "line", "trafo", "switch"):
        return rows
    if len(rows) != len(net[detail]) or not rows[detail].isin(net[detail].index).all():
        call = "validate_plan" if run == "plan" else "run_restoration"
        raise InputError(f"net.{detail} has changed since the plan was made. Call {call} again.")
    return rows.set_index(detail).loc[net[detail].index]


def checked_period(net: Net, period: int) -> int:
    """Check that the net has a plan with this period."""
    periods = stored_summary(net, "restoration").periods
    if whole("period", period, low=0) >= periods:
        raise InputError(f"period is {period}, but the plan has the periods 0 to {periods - 1}.")
    return int(period)


def _switched_as_planned(net: Net, period: int) -> Net:
    """Return a view of the net in which the period's switches and branches are the normal ones."""
    in_service = period_rows(net, "line", period)["in_service"].to_numpy(bool)
    closed = period_rows(net, "switch", period)["closed"].to_numpy(bool)
    planned = {"line": net.line.assign(in_service=in_service), "switch": net.switch.assign(closed=closed)}
    if has_rows(net, "res_restoration_trafo"):  # a plan of format version 1 has none
        planned["trafo"] = net.trafo.assign(in_service=period_rows(net, "trafo", period)["in_service"].to_numpy(bool))
    return type(net)({**net, **planned})


def _sources(feeder: Feeder, rows: pd.DataFrame) -> list[Setpoint]:
    """Read back the sources of a period, each at the power that the AC flow found for it."""
    grids = rows[rows["grid"]]
    live_grids = set(zip(grids["element_type"], grids["element"]))
    sources = [grid_source(grid) for grid in feeder.grids if (grid.table, grid.element) in live_grids]
    for row in rows[~rows["grid"]].itertuples():
        node = feeder.bus.get_loc(row.bus)
        unit = Unit(row.element_type, row.element, node, row.p_mw, row.q_mvar, max_p_mw=np.inf)
        sources.append(Setpoint(unit, SLACK if row.slack else FIXED, row.p_mw, row.q_mvar, row.vm_pu))
    return sources


def _state(feeder: Feeder, buses: pd.DataFrame, sources: list[Setpoint]) -> OperatingPoint:
    """Return the state of a feeder that is switched as planned."""
    closed = feeder.branches.closed
    island = feeder.islands(closed)
    live = np.isin(island, island[[source.unit.node for source in sources]])
    conducting, stubs = live_branches(feeder, live, closed, failed=np.zeros(len(closed), bool))
    star_nodes = (0, feeder.n_nodes - len(buses))
    p_mw = np.pad(buses["served_mw"].to_numpy(float), star_nodes)
    q_mvar = np.pad(buses["served_mvar"].to_numpy(float), star_nodes)
    return OperatingPoint(np.flatnonzero(live), conducting, stubs, p_mw[live], q_mvar[live], sources)


def _served(net: Net, feeder: Feeder, period: int, buses: pd.DataFrame) -> Demand:
    """Give each element of the demand its bus's share of what it asks for in the period."""
    timeline = read_timeline(net, feeder, period + 1, stored_summary(net, "restoration").period_h)
    share = buses["served_share"].to_numpy()[feeder.demand.node]
    return replace(
        feeder.demand, p_mw=timeline.element_mw[period] * share, q_mvar=timeline.element_mvar[period] * share
    )


def restoration_snapshot(net: Net, period: int) -> Net:
    """Return one period of the plan as a plain pandapower net, on which ``runpp`` works as it is.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of :func:`run_restoration`. It is not changed.
    period : int
        The period, from 0.

    Returns
    -------
    pandapowerNet
        Switches, lines and loads (MW, Mvar) stand as planned, and dead buses get no voltage. Each microgrid has one
        slack ``gen``; every other MER at work is an ``sgen``. Both carry the unit's name, and its table in ``type``.
    """
    period = checked_period(net, period)
    buses = period_rows(net, "bus", period)
    planned = _switched_as_planned(net, period)
    feeder = read_feeder(planned)
    state = _state(feeder, buses, _sources(feeder, period_rows(net, "source", period)))
    return plain_net(planned, feeder, state, served=_served(net, feeder, period, buses))
