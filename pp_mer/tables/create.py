"""``create_*`` for loads, the fleet, damage, crews and investment options."""

from collections.abc import Iterable
from typing import Any

from pp_mer.common.types import Array, Net
from pp_mer.tables.edit import append, append_one


def create_critical_load(
    net: Net, bus: int, p_mw: float, weight: float = 1.0, *, index: int | None = None, **columns: Any
) -> int:
    """Mark ``p_mw`` MW of a bus's demand as critical, and return its index in ``net.critical_load``.

    In a short island the heaviest ``weight`` is served first. Further columns: ``name``, ``in_service``.
    """
    return append_one(net, "critical_load", {"bus": bus, "p_mw": p_mw, "weight": weight, **columns}, index)


def create_critical_loads(
    net: Net, buses: Iterable[int], p_mw: Any, weight: Any = 1.0, *, index: Any = None, **columns: Any
) -> Array:
    """Do :func:`create_critical_load` for many buses; ``p_mw`` (MW) and each column take one value or one a bus."""
    return append(net, "critical_load", {"bus": buses, "p_mw": p_mw, "weight": weight, **columns}, index)


def create_mer(
    net: Net, bus: int, max_p_mw: float, type: str = "generator", *, index: int | None = None, **columns: Any
) -> int:
    """Add a movable resource of ``max_p_mw`` MW that starts at ``bus``, and return its index in ``net.mer``.

    ``type`` is ``"generator"``, ``"storage"`` or ``"ev"``. Any column of the table can be given by keyword, such as
    ``max_e_mwh``, ``max_q_mvar``, ``fuel_mwh``, ``connect_h`` and ``name``.
    """
    return append_one(net, "mer", {"bus": bus, "max_p_mw": max_p_mw, "type": type, **columns}, index)


def create_mers(
    net: Net, buses: Iterable[int], max_p_mw: Any, type: Any = "generator", *, index: Any = None, **columns: Any
) -> Array:
    """Do :func:`create_mer` for many buses; ``max_p_mw`` (MW) and each column take one value or one a bus."""
    return append(net, "mer", {"bus": buses, "max_p_mw": max_p_mw, "type": type, **columns}, index)


def create_mer_station(net: Net, bus: int, *, index: int | None = None, **columns: Any) -> int:
    """Add a point where MERs can connect, and return its index in ``net.mer_station``.

    Further columns: ``capacity`` (units at once, 1 by default), ``generator``, ``storage`` and ``ev`` (whether it
    takes them), ``connect_h`` (hours), ``name``, ``in_service``.
    """
    return append_one(net, "mer_station", {"bus": bus, **columns}, index)


def create_mer_stations(net: Net, buses: Iterable[int], *, index: Any = None, **columns: Any) -> Array:
    """Do :func:`create_mer_station` for many buses; each column takes one value or one a bus."""
    return append(net, "mer_station", {"bus": buses, **columns}, index)


def create_travel_time(net: Net, from_bus: int, to_bus: int, time_h: float, type: str | None = None) -> int:
    """State a driving time in hours, both ways, and return its index in ``net.travel_time``.

    It takes precedence over the roads. ``type`` limits it to one type of MER, or to ``"crew"``.
    """
    return append_one(net, "travel_time", {"from_bus": from_bus, "to_bus": to_bus, "time_h": time_h, "type": type})


def create_travel_times(net: Net, from_buses: Any, to_buses: Any, time_h: Any, type: Any = None) -> Array:
    """Do :func:`create_travel_time` for many trips; ``time_h`` is in hours."""
    return append(net, "travel_time", {"from_bus": from_buses, "to_bus": to_buses, "time_h": time_h, "type": type})


def create_damage(
    net: Net, line: int, repaired_h: float | None = None, *, index: int | None = None, **columns: Any
) -> int:
    """Mark a line as damaged, and return its index in ``net.damage``.

    It carries power again ``repaired_h`` hours after the start, or never if that is None. ``repair_h`` is the hours of
    work that it needs, for an optimised repair order. Further columns: ``name``, ``in_service``.
    """
    return append_one(net, "damage", {"line": line, "repaired_h": repaired_h, **columns}, index)


def create_damages(
    net: Net, lines: Iterable[int], repaired_h: Any = None, *, index: Any = None, **columns: Any
) -> Array:
    """Do :func:`create_damage` for many lines; ``repaired_h`` (hours) and each column take one value or one a line."""
    return append(net, "damage", {"line": lines, "repaired_h": repaired_h, **columns}, index)


def create_crew(net: Net, bus: int, *, index: int | None = None, **columns: Any) -> int:
    """Add a repair crew with its depot at ``bus``, and return its index in ``net.crew``.

    Further columns: ``available_h`` (hours), ``travels``, ``name``, ``in_service``.
    """
    return append_one(net, "crew", {"bus": bus, **columns}, index)


def create_crews(net: Net, buses: Iterable[int], *, index: Any = None, **columns: Any) -> Array:
    """Do :func:`create_crew` for many depots; each column takes one value or one a crew."""
    return append(net, "crew", {"bus": buses, **columns}, index)


def create_candidate_gen(
    net: Net, bus: int, max_p_mw: float, cost: float, *, index: int | None = None, **columns: Any
) -> int:
    """Offer a backup generator of ``max_p_mw`` MW for ``cost``, and return its index in ``net.candidate_gen``.

    Further columns: ``sn_mva``, ``grid_forming``, ``name``, ``in_service``.
    """
    return append_one(net, "candidate_gen", {"bus": bus, "max_p_mw": max_p_mw, "cost": cost, **columns}, index)


def create_candidate_gens(
    net: Net, buses: Iterable[int], max_p_mw: Any, cost: Any, *, index: Any = None, **columns: Any
) -> Array:
    """Do :func:`create_candidate_gen` for many buses; ``max_p_mw`` (MW) and each column take one value or one a bus."""
    return append(net, "candidate_gen", {"bus": buses, "max_p_mw": max_p_mw, "cost": cost, **columns}, index)


def create_mer_depot(
    net: Net, bus: int, max_units: int, unit_p_mw: float, unit_e_mwh: float, *, index: int | None = None, **columns: Any
) -> int:
    """Add a depot for storage units of ``unit_p_mw`` MW and ``unit_e_mwh`` MWh; return its index in ``net.mer_depot``.

    Further columns: ``unit_cost``, ``efficiency``, ``congestion``, ``grid_forming``, ``name``, ``in_service``.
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
    """Do :func:`create_mer_depot` for many buses (MW, MWh); each column takes one value or one a depot."""
    sizes = {"max_units": max_units, "unit_p_mw": unit_p_mw, "unit_e_mwh": unit_e_mwh}
    return append(net, "mer_depot", {"bus": buses, **sizes, **columns}, index)
