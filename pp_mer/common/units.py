"""Quantities as people read them."""


def power(mw: float) -> str:
    """Write a power in the unit that suits it."""
    return f"{mw:,.2f} MW" if mw >= 1 else f"{1000 * mw:,.{0 if mw >= 0.01 or not mw else 1}f} kW"


def energy(mwh: float) -> str:
    """Write an energy in the unit that suits it."""
    return power(mwh) + "h"


def clock(hours: float) -> str:
    """Write a time since the start as hours and minutes."""
    whole, minutes = divmod(round(60 * hours), 60)
    return f"{whole}:{minutes:02d}"
