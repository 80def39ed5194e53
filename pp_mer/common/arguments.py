"""Checks of arguments and of size, and the wording that their messages share."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

from pp_mer.errors import InputError, LimitError

# name: (limit, the way out)
LIMITS = {
    "scenarios": (2_000_000, "Draw fewer; the confidence interval shows how many are enough."),
    "scenario cells": (8_000_000_000, "Draw fewer scenarios, or make fewer elements fragile."),
    "island memberships": (200_000_000, "Name fewer candidates, or use reduce_scenarios."),
    "clustering cells": (50_000_000, "Use the default method, 'stratified', or fewer scenarios."),
    "profile values": (5_000_000, "Pass only the time steps of the study: see `start` and `steps`."),
    "periods": (672, "Use longer periods."),
    "MERs": (60, "Count units that travel together as one."),
    "crews": (2_000, "Play one part of the territory at a time."),
    "fault scenarios": (2_000, "Use reduce_scenarios first."),
    "model variables": (2_000_000, "Use fewer periods, stations or MERs."),
    "rows in a sheet": (1_048_575, "Export to a folder of CSV files instead."),
    "cells in a table file": (5_000_000, "Keep only the rows and columns that the study needs."),
    "MB in a table file": (200, "Export only the rows and columns that the study needs."),
    "MB in a net, road or GIS file": (2_000, "Cut the file down to the area of the study."),
}


def within_limit(what: str, size: float) -> None:
    """Refuse a request that is past a stated limit."""
    limit, way_out = LIMITS[what]
    if size > limit:
        raise LimitError(f"{size:,.0f} {what} are more than the limit of {limit:,}. {way_out}")


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join items as prose: '3, 7 and 9'."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    leading = ", ".join(words[:-1])
    last = "".join(words[-1:])
    return f"{leading} and {last}" if leading and last else leading or last


def counted(noun: str, items: Collection[Any], most: int = 8) -> str:
    """Name items with their noun: 'row 3', 'buses 3 and 7'."""
    plural = noun + ("es" if noun.endswith(("s", "ch")) else "s")
    return f"{noun if len(items) == 1 else plural} {listing(items, most)}"


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return ``value`` if it is among ``allowed``."""
    if not isinstance(value, str) or value not in allowed:
        near = difflib.get_close_matches(str(value), allowed, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{name} is {value!r}, but must be one of {listing(map(repr, allowed), 40)}.{hint}")
    return value


def number(name: str, value: Any, *, low: float = 0.0, high: float = math.inf, strict: bool = False) -> float:
    """Return ``value`` if it is a finite number in range; ``strict`` excludes ``low`` itself."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not low <= value <= high or (strict and value == low):
        upper = f" and at most {high:g}" if high < math.inf else ""
        shown = repr(value) if isinstance(value, str) else value  # or the text "5" would pass for the number
        raise InputError(
            f"{name} is {shown}, but must be a number {'above' if strict else 'of at least'} {low:g}{upper}."
        )
    return float(value)


def whole(name: str, value: Any, *, low: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``low``."""
    if number(name, value, low=low) != int(value):
        raise InputError(f"{name} is {value}, but must be a whole number.")
    return int(value)
