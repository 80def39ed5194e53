"""What the runs' accounts share. An account is a run's outcome in plain words, for the terminal and the page."""

from typing import NamedTuple

import pandas as pd

GENERAL_ASSUMPTIONS = (
    "A bus with no min_vm_pu or max_vm_pu of its own keeps 0.9 to 1.1 pu.",
    "The net is taken as balanced and in steady state. Protection, earthing and the dynamics of synchronising "
    "are not checked.",
)
LONGEST_FIGURE = 24  # in letters. A column whose cells are no longer than this is not wrapped
MOST_AC_PROBLEMS = 5  # named in a verdict; the result tables have them all

_WHY_THE_SEARCH_ENDED = {
    "optimal": "",
    "feasible": " The time limit ended the search.",
    "interrupted": " The search was interrupted.",
}


class Account(NamedTuple):
    """What a reader needs, in the order in which they need it."""

    title: str
    recommendation: list[str]  # first the advice, then its reasons
    table_title: str
    table: pd.DataFrame
    ac_ok: bool
    verdict: list[str]
    assumptions: list[str]
    more_tables: tuple[tuple[str, pd.DataFrame], ...] = ()  # each under its title, after the first
    page_tables: tuple[tuple[str, pd.DataFrame], ...] = ()  # the same, but not printed in the terminal
    verdict_title: str = "AC verdict"
    caveats: tuple[str, ...] = ()  # what decides whether to act at all. They stand above all else


def plural(noun: str, count: float) -> str:
    """Return the noun in the form that goes with a count."""
    return noun if count == 1 else f"{noun}s"


def so_many(count: int, noun: str) -> str:
    """Write a count with its noun: '1 MER', '3 MERs'."""
    return f"{count} {plural(noun, count)}"


def proof(subject: str, status: str, gap: float) -> str:
    """Say how near the optimum a result is proven to be, and what ended the search if it was not the gap."""
    return f"{subject} is proven to lie within {100 * gap:.2f} % of the best possible.{_WHY_THE_SEARCH_ENDED[status]}"
