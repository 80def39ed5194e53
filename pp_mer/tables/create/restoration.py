"""``create_*`` for the fleet, its stations and travel times, damage and crews."""

import logging
from collections.abc import Iterable
from typing import Any

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.tables.edit import append, append_one

logger = logging.getLogger(__name__)


def _warn_of_generators_with_capacity(net: Net, rows: Any) -> None:
    added = net.mer.loc[rows]
    mistaken = added.index[(added["type"] == "generator") & added["max_e_mwh"].notna()]
    if len(mistaken):
        logger.warning(
            "mer %s: a generator ignores max_e_mwh. For a battery give type='storage'; for a tank, fuel_mwh.",
            counted("row", mistaken),
        )


def create_mer(
    net: Net, bus: int, max_p_mw: float, type: str = "generator", *, index: int | None = None, **columns: Any
) -> int:
    """Add a movable energy resource to the fleet.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        Where it starts. An index label or a name in ``net.bus``.
    max_p_mw : float
        Its rating, in MW.
    type : str, default "generator"
        What it is. One of ``"generator"``, ``"storage"``, ``"ev"``.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``max_q_mvar``: Most reactive output, in Mvar. None: 0.75 × max_p_mw.
        - ``min_q_mvar``: Least reactive output, in Mvar. None: −max_q_mvar.
        - ``max_e_mwh``: Batteries: capacity, in MWh. None: 2 h at max_p_mw.
        - ``min_e_mwh``: Batteries: the energy that must remain, in MWh. Default: 0.0.
        - ``soc_percent``: Batteries: the charge at the start, in percent. Default: 100.0.
        - ``max_charge_mw``: Batteries: most charging power, in MW. None: max_p_mw.
        - ``efficiency``: Batteries: efficiency each way. Default: 0.95.
        - ``travel_p_mw``: Batteries: what driving draws, in MW. Default: 0.0.
        - ``fuel_mwh``: Generators: the energy that their fuel yields, in MWh. None: they are refuelled.
        - ``available_h``: When it can first leave or connect, in hours. Default: 0.0.
        - ``connect_h``: The time that it takes to connect, in hours. None: its station's, or else 1 h under
          field rules.
        - ``travel_cost_per_h``: The cost of driving, in weighted MWh. Default: 0.001.
        - ``cost_per_mwh``: The cost of fuel or battery wear, in weighted MWh. Default: 0.1.
        - ``max_step_percent``: The most load that it takes in one step, in percent of its rating. None: 50 for a
          generator, 100 for a battery.
        - ``earthing``: Whether it can give its island an earth reference. Default: True.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.mer``.
    """
    row = append_one(net, "mer", {"bus": bus, "max_p_mw": max_p_mw, "type": type, **columns}, index)
    _warn_of_generators_with_capacity(net, [row])
    return row


def create_mers(
    net: Net, buses: Iterable[int], max_p_mw: Any, type: Any = "generator", *, index: Any = None, **columns: Any
) -> Array:
    """Add many movable energy resources to the fleet.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        Where it starts. An index label or a name in ``net.bus``.
    max_p_mw : float or sequence of float
        Its rating, in MW.
    type : str or sequence of str, default "generator"
        What it is. One of ``"generator"``, ``"storage"``, ``"ev"``.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_mer`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.mer``.
    """
    rows = append(net, "mer", {"bus": buses, "max_p_mw": max_p_mw, "type": type, **columns}, index)
    _warn_of_generators_with_capacity(net, rows)
    return rows


def create_mer_station(net: Net, bus: int, *, index: int | None = None, **columns: Any) -> int:
    """Add a point where MERs can connect.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        Where MERs connect. An index label or a name in ``net.bus``.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``capacity``: How many at once. Default: 1.
        - ``generator``: Whether it takes generators. Default: True.
        - ``storage``: Whether it takes storage. Default: True.
        - ``ev``: Whether it takes EV fleets. Default: True.
        - ``connect_h``: The time to connect here, on top of the MER's own, in hours. Default: 0.0.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.mer_station``.
    """
    return append_one(net, "mer_station", {"bus": bus, **columns}, index)


def create_mer_stations(net: Net, buses: Iterable[int], *, index: Any = None, **columns: Any) -> Array:
    """Add many points where MERs can connect.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        Where MERs connect. An index label or a name in ``net.bus``.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_mer_station`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.mer_station``.
    """
    return append(net, "mer_station", {"bus": buses, **columns}, index)


def create_travel_time(net: Net, from_bus: int, to_bus: int, time_h: float, type: str | None = None) -> int:
    """State the driving time between two buses, both ways.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    from_bus : int
        The start. An index label or a name in ``net.bus``.
    to_bus : int
        The end. A row serves both ways unless the way back has its own. An index label or a name in ``net.bus``.
    time_h : float
        Driving time, in hours. It takes precedence over the roads.
    type : str, optional
        Who it holds for. None: everyone. One of ``"generator"``, ``"storage"``, ``"ev"``, ``"crew"``.

    Returns
    -------
    int
        The new row's index label in ``net.travel_time``.
    """
    return append_one(net, "travel_time", {"from_bus": from_bus, "to_bus": to_bus, "time_h": time_h, "type": type})


def create_travel_times(net: Net, from_buses: Any, to_buses: Any, time_h: Any, type: Any = None) -> Array:
    """State the driving times of many trips.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    from_buses : sequence of int
        The start. An index label or a name in ``net.bus``.
    to_buses : sequence of int
        The end. A row serves both ways unless the way back has its own. An index label or a name in ``net.bus``.
    time_h : float or sequence of float
        Driving time, in hours. It takes precedence over the roads.
    type : str or sequence of str, optional
        Who it holds for. None: everyone. One of ``"generator"``, ``"storage"``, ``"ev"``, ``"crew"``.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.travel_time``.
    """
    return append(net, "travel_time", {"from_bus": from_buses, "to_bus": to_buses, "time_h": time_h, "type": type})


def create_damage(
    net: Net,
    line: int | None = None,
    repaired_h: float | None = None,
    *,
    trafo: int | None = None,
    ext_grid: int | None = None,
    index: int | None = None,
    **columns: Any,
) -> int:
    """Mark one line, transformer or grid connection as damaged.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    line : int, optional
        The damaged line. An index label or a name in ``net.line``.
    repaired_h : float, optional
        When it can carry power again under the given plan, in hours from the plan's start. None: never.
    trafo : int, optional
        In place of ``line``: the damaged transformer. An index label or a name in ``net.trafo``.
    ext_grid : int, optional
        In place of ``line``: the lost connection to the upstream grid. An index label or a name in ``net.ext_grid``.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``failed_h``: When it fails, in hours from the plan's start. Default: 0.0.
        - ``repair_h``: How long a crew works on a line or transformer, in hours. Needed to optimise the order.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.damage``.
    """
    element = {"line": line, "trafo": trafo, "ext_grid": ext_grid}
    return append_one(net, "damage", {**element, "repaired_h": repaired_h, **columns}, index)


def create_damages(
    net: Net,
    lines: Iterable[int] | None = None,
    repaired_h: Any = None,
    *,
    trafos: Iterable[int] | None = None,
    ext_grids: Iterable[int] | None = None,
    index: Any = None,
    **columns: Any,
) -> Array:
    """Mark many lines, or many transformers, or many grid connections as damaged.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    lines : sequence of int, optional
        The damaged lines. Index labels or names in ``net.line``.
    repaired_h : float or sequence of float, optional
        When each can carry power again under the given plan, in hours from the plan's start. None: never.
    trafos, ext_grids : sequence of int, optional
        In place of ``lines``: index labels or names in ``net.trafo``, or in ``net.ext_grid``.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_damage`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.damage``.
    """
    elements = {"line": lines, "trafo": trafos, "ext_grid": ext_grids}
    return append(net, "damage", {**elements, "repaired_h": repaired_h, **columns}, index)


def create_crew(net: Net, bus: int, *, index: int | None = None, **columns: Any) -> int:
    """Add a crew.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        Its depot. An index label or a name in ``net.bus``.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``available_h``: When it can leave, in hours. Default: 0.0.
        - ``travels``: False if repair_h already includes the drive. Default: True.
        - ``switches``: False if it operates no switch, and takes no load off. Default: True.
        - ``repairs``: False if it does no line work: cuts, earths and repairs. Default: True.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.crew``.
    """
    return append_one(net, "crew", {"bus": bus, **columns}, index)


def create_crews(net: Net, buses: Iterable[int], *, index: Any = None, **columns: Any) -> Array:
    """Add many crews.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        Its depot. An index label or a name in ``net.bus``.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_crew`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.crew``.
    """
    return append(net, "crew", {"bus": buses, **columns}, index)
