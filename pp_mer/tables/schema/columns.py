"""The words in which a table is declared: its columns, and its rules across columns."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import Any, NamedTuple

import pandas as pd

REQUIRED: Any = object()  # the default of a column that has none


class Range(NamedTuple):
    """The numbers that a column allows."""

    low: float
    high: float
    excludes_low: bool
    words: str


RULES = {
    "any": Range(-inf, inf, False, "a finite number"),
    "nonnegative": Range(0.0, inf, False, "a number of 0 or more"),
    "positive": Range(0.0, inf, True, "a number above 0"),
    "one_or_more": Range(1.0, inf, False, "a number of 1 or more"),
    "fraction": Range(0.0, 1.0, False, "a number from 0 to 1"),
    "efficiency": Range(0.0, 1.0, True, "a number above 0 and at most 1"),
    "percent": Range(0.0, 100.0, False, "a number from 0 to 100"),
}


class RowRule(NamedTuple):
    """A rule across columns or rows. It is checked once every cell is valid by itself."""

    problem: str  # what is wrong and the way out, with no full stop
    broken_by: Callable[[pd.DataFrame], Any]  # marks the rows that break it


@dataclass(frozen=True)
class Column:
    """A column. A number may be empty only if its default is NaN."""

    dtype: str
    doc: str
    default: Any = REQUIRED
    rule: str = "any"  # a key of RULES
    choices: tuple[str, ...] = ()
    refers: str = ""  # the table whose index it names; "element_type" if that column says which


def real(doc: str, default: Any = REQUIRED, rule: str = "nonnegative") -> Column:
    """Declare a column of real numbers."""
    return Column("float64", doc, default, rule)


def count(doc: str, default: Any = REQUIRED, rule: str = "nonnegative") -> Column:
    """Declare a column of whole numbers."""
    return Column("int64", doc, default, rule)


def flag(doc: str, default: bool) -> Column:
    """Declare a column of True or False."""
    return Column("bool", doc, default)


def text(doc: str, default: Any = None, choices: tuple[str, ...] = ()) -> Column:
    """Declare a column of text, free or among ``choices``."""
    return Column("object", doc, default, choices=choices)


def index_of(table: str, doc: str, *, optional: bool = False) -> Column:
    """Declare a column of index labels of another table. While an optional one has gaps, it holds floats."""
    return Column("int64", doc, nan if optional else REQUIRED, refers=table)


NAME = text("Your own name for it.")
IN_SERVICE = flag("False leaves it out of every study.", True)
ELEMENT = index_of("element_type", "Its index in that table.")
