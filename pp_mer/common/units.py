"""Quantities as people read them, and the constants of their units."""

from datetime import datetime, timedelta

DAY_H = 24.0
LOW_VOLTAGE_KV = 1.0  # where low voltage ends, by IEC 60038


def power(mw: float) -> str:
    """Write a power in the unit that suits it."""
    if mw >= 1:
        return f"{mw:,.2f} MW"
    decimals = 0 if mw >= 0.01 or mw == 0 else 1
    return f"{1000 * mw:,.{decimals}f} kW"


def energy(mwh: float) -> str:
    """Write an energy in the unit that suits it."""
    return power(mwh) + "h"


def clock(hours: float, start: datetime | None = None) -> str:
    """Write a time since the start as hours and minutes; given the ``start``, as a time of day, on later days dated."""
    if start is not None:
        moment = start + timedelta(minutes=round(60 * hours))
        return f"{moment:%H:%M}" if moment.date() == start.date() else f"{moment:%H:%M} on {moment:%Y-%m-%d}"
    whole, minutes = divmod(round(60 * hours), 60)
    return f"{whole}:{minutes:02d}"


def minutes(hours: float) -> str:
    """Write a short duration."""
    return f"{round(60 * hours, 1):,g} min"
