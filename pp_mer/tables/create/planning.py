"""``create_*`` for critical loads, and for the units on offer."""

from collections.abc import Iterable
from typing import Any

from pp_mer.common.types import Array, Net
from pp_mer.tables.edit import append, append_one


def create_critical_load(
    net: Net, bus: int, p_mw: float, weight: float = 1.0, *, index: int | None = None, **columns: Any
) -> int:
    """Mark part of a bus's demand as critical.

    In an island that is short of power, the heaviest ``weight`` is served first.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        The bus whose demand it is part of. An index label or a name in ``net.bus``.
    p_mw : float
        Its power, in MW.
    weight : float, default 1.0
        The worth of its MW against other MW.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.critical_load``.
    """
    return append_one(net, "critical_load", {"bus": bus, "p_mw": p_mw, "weight": weight, **columns}, index)


def create_critical_loads(
    net: Net, buses: Iterable[int], p_mw: Any, weight: Any = 1.0, *, index: Any = None, **columns: Any
) -> Array:
    """Mark part of the demand of many buses as critical.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        The bus whose demand it is part of. An index label or a name in ``net.bus``.
    p_mw : float or sequence of float
        Its power, in MW.
    weight : float or sequence of float, default 1.0
        The worth of its MW against other MW.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_critical_load`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.critical_load``.
    """
    return append(net, "critical_load", {"bus": buses, "p_mw": p_mw, "weight": weight, **columns}, index)


def create_mer_type(
    net: Net,
    name: str,
    max_p_mw: float,
    cost_per_year: float,
    type: str = "generator",
    *,
    index: int | None = None,
    **columns: Any,
) -> int:
    """Add a kind of unit to the catalogue from which :func:`run_fleet_sizing` and :func:`run_study` buy.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    name : str
        Your own name for it.
    max_p_mw : float
        Its rating, in MW.
    cost_per_year : float
        What one unit costs a year: capital and upkeep, or rent. In the currency of the value of lost load.
    type : {"generator", "storage", "ev"}
        What it is.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``max_q_mvar``: Most reactive output or intake. Empty: 0.75 × max_p_mw.
        - ``max_e_mwh``: Batteries: capacity. Empty: 2 h at max_p_mw.
        - ``efficiency``: Batteries: efficiency of discharging. Default: 0.95.
        - ``fuel_mwh``: Generators: the energy that their fuel yields. Empty: they are refuelled.
        - ``running_cost_per_mwh``: The cost of fuel or battery wear, in money. Default: 0.
        - ``max_units``: How many can be had. Empty: any number.
        - ``capital_cost``: Its purchase price, unless cost_per_year covers that. Default: 0.
        - ``life_years``: How long it lasts. Default: 15.
        - ``rent_per_day``: What it costs for each day that it is called out. Default: 0.
        - ``lead_h``: From the storm until it can leave its site. Default: 0.
        - ``connect_h``: The time that it takes to connect. Empty: as for a MER.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.mer_type``.
    """
    row = {"name": name, "max_p_mw": max_p_mw, "cost_per_year": cost_per_year, "type": type, **columns}
    return append_one(net, "mer_type", row, index)


def create_mer_types(
    net: Net,
    names: Iterable[str],
    max_p_mw: Any,
    cost_per_year: Any,
    type: Any = "generator",
    *,
    index: Any = None,
    **columns: Any,
) -> Array:
    """Add many kinds of unit to the catalogue.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    names : sequence of str
        Your own names for them.
    max_p_mw : float or sequence of float
        Their ratings, in MW.
    cost_per_year : float or sequence of float
        What one unit costs a year.
    type : str or sequence of str
        ``"generator"``, ``"storage"`` or ``"ev"``.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_mer_type`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.mer_type``.
    """
    rows = {"name": names, "max_p_mw": max_p_mw, "cost_per_year": cost_per_year, "type": type, **columns}
    return append(net, "mer_type", rows, index)
