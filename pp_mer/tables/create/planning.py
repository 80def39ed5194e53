"""``create_*`` for critical loads."""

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
