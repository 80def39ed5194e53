"""``create_*`` for backup generators and storage depots on offer."""

from collections.abc import Iterable
from typing import Any

from pp_mer.common.types import Array, Net
from pp_mer.tables.edit import append, append_one


def create_candidate_gen(
    net: Net, bus: int, max_p_mw: float, cost: float, *, index: int | None = None, **columns: Any
) -> int:
    """Offer a backup generator to the investment study.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        Where it would stand. An index label or a name in ``net.bus``.
    max_p_mw : float
        Its rating, in MW.
    cost : float
        Its price.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``sn_mva``: Its apparent power, in MVA. None: max_p_mw / 0.8.
        - ``grid_forming``: Whether it can be a microgrid's master. Default: False.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.candidate_gen``.
    """
    return append_one(net, "candidate_gen", {"bus": bus, "max_p_mw": max_p_mw, "cost": cost, **columns}, index)


def create_candidate_gens(
    net: Net, buses: Iterable[int], max_p_mw: Any, cost: Any, *, index: Any = None, **columns: Any
) -> Array:
    """Offer many backup generators to the investment study.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        Where it would stand. An index label or a name in ``net.bus``.
    max_p_mw : float or sequence of float
        Its rating, in MW.
    cost : float or sequence of float
        Its price.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_candidate_gen`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.candidate_gen``.
    """
    return append(net, "candidate_gen", {"bus": buses, "max_p_mw": max_p_mw, "cost": cost, **columns}, index)


def create_mer_depot(
    net: Net, bus: int, max_units: int, unit_p_mw: float, unit_e_mwh: float, *, index: int | None = None, **columns: Any
) -> int:
    """Offer a depot for storage units to the investment study.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    bus : int
        The bus from which its travel times count. An index label or a name in ``net.bus``.
    max_units : int
        How many storage units it has room for.
    unit_p_mw : float
        One unit's rating, in MW.
    unit_e_mwh : float
        One unit's capacity, in MWh. It leaves the depot full.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``unit_cost``: One unit's price. Default: 0.0.
        - ``efficiency``: Efficiency each way. Default: 0.95.
        - ``congestion``: The factor on its driving times. Default: 1.0.
        - ``grid_forming``: Whether a unit can be a microgrid's master. Default: False.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.mer_depot``.
    """
    sizes = {"max_units": max_units, "unit_p_mw": unit_p_mw, "unit_e_mwh": unit_e_mwh}
    return append_one(net, "mer_depot", {"bus": bus, **sizes, **columns}, index)


def create_mer_depots(
    net: Net,
    buses: Iterable[int],
    max_units: Any,
    unit_p_mw: Any,
    unit_e_mwh: Any,
    *,
    index: Any = None,
    **columns: Any,
) -> Array:
    """Offer many depots for storage units to the investment study.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    buses : sequence of int
        The bus from which its travel times count. An index label or a name in ``net.bus``.
    max_units : int or sequence of int
        How many storage units it has room for.
    unit_p_mw : float or sequence of float
        One unit's rating, in MW.
    unit_e_mwh : float or sequence of float
        One unit's capacity, in MWh. It leaves the depot full.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_mer_depot`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.mer_depot``.
    """
    sizes = {"max_units": max_units, "unit_p_mw": unit_p_mw, "unit_e_mwh": unit_e_mwh}
    return append(net, "mer_depot", {"bus": buses, **sizes, **columns}, index)
