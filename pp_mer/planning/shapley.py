"""Shapley values and the core of a coalitional game.

Inside this module a coalition is an integer, whose bit i says whether player i belongs to it.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import whole
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array
from pp_mer.errors import InputError

EXACT_PLAYERS = 12  # each further player doubles the coalitions that exact values need
_DEFAULT_SAMPLES = 200  # four times as many halve the standard error
_CORE_TOLERANCE = 1e-9  # of the grand coalition's worth; a smaller excess is rounding


def _read_game(game: Mapping[Any, float]) -> tuple[list[Hashable], Callable[[tuple[Any, ...]], float]]:
    """Return the players of a tabulated game, in order of appearance, and its characteristic function."""
    players: dict[Hashable, None] = {}
    known = {}
    for key, value in game.items():
        members = tuple(key) if isinstance(key, tuple | frozenset) else (key,)
        players.update(dict.fromkeys(members))
        known[frozenset(members)] = value

    def worth(coalition: tuple[Any, ...]) -> float:
        if frozenset(coalition) not in known:
            raise InputError(f"The game gives no value for the coalition {coalition}. Every coalition needs one.")
        return known[frozenset(coalition)]

    return list(players), worth


def _members(coalition: int, n_players: int) -> list[int]:
    return [player for player in range(n_players) if (coalition >> player) & 1]


def _exact_values(worth: Callable[[int], float], n_players: int) -> Array:
    """Sum each player's marginal contributions over all coalitions: eq. (2) of SEGAN 2023."""
    coalitions = np.arange(1 << n_players)
    worths = np.array([worth(int(coalition)) for coalition in coalitions])
    is_member = (coalitions[:, None] >> np.arange(n_players)) & 1
    weight_by_size = np.zeros(n_players + 1)
    for size in range(1, n_players + 1):
        weight_by_size[size] = 1 / (n_players * math.comb(n_players - 1, size - 1))  # (size - 1)! (n - size)! / n!
    weight = weight_by_size[is_member.sum(axis=1)]
    values = np.zeros(n_players)
    for player in range(n_players):
        without_player = coalitions & ~(1 << player)
        values[player] = (is_member[:, player] * weight) @ (worths - worths[without_player])
    return values


def _sampled_values(
    worth: Callable[[int], float], n_players: int, samples: int, seed: int
) -> tuple[Array, Array, set[int]]:
    """Average the marginal contributions over random orders. Return values, standard errors and the coalitions met."""
    rng = np.random.default_rng(seed)
    met = {1 << player for player in range(n_players)}
    contributions = np.zeros((samples, n_players))
    for sample in range(samples):
        coalition = 0
        for player in rng.permutation(n_players).tolist():
            joined = coalition | (1 << player)
            contributions[sample, player] = worth(joined) - worth(coalition)
            met.add(joined)
            coalition = joined
    standard_error = contributions.std(axis=0, ddof=1) / np.sqrt(samples)
    return contributions.mean(axis=0), standard_error, met


def _largest_excess(worth: Callable[[int], float], values: Array, coalitions: Iterable[int]) -> float:
    """Return the most that a coalition is worth beyond its shares. In the core, eq. (1) of SEGAN 2023, none is."""
    largest = -math.inf
    for coalition in coalitions:
        shares = sum(values[player] for player in _members(coalition, len(values)))
        largest = max(largest, worth(coalition) - shares)
    return largest


def shapley_values(
    game: Mapping[Any, float] | Callable[[tuple[Any, ...]], float],
    players: Iterable[Hashable] | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
) -> Summary:
    """Share a coalition's worth among its players, in the game's own unit.

    Parameters
    ----------
    game : {coalition: worth} or function
        Coalitions are tuples of players. The empty one is worth 0. A function needs ``players``.
    players : iterable, optional
        The players, under any hashable names. By default those that the coalitions of ``game`` name.
    samples : int, optional
        The random orders to average over. By default the values are exact up to 12 players, and take 200 beyond.
    seed : int
        For the random orders.

    Returns
    -------
    Summary
        ``value`` and its ``standard_error`` (Series by player); ``in_core``; and ``core_excess``, the most that a
        coalition would gain by leaving. When sampling, the core is checked on the coalitions that were drawn.
    """
    named, characteristic = _read_game(game) if isinstance(game, Mapping) else ([], game)
    if players is not None:
        named = list(players)
    n_players = len(named)
    if not n_players:
        raise InputError("The game has no players. Give `players`, or coalitions with their worth.")

    @cache
    def worth(coalition: int) -> float:
        if not coalition:
            return 0.0
        members = tuple(named[player] for player in _members(coalition, n_players))
        return float(characteristic(members))

    if samples is None and n_players <= EXACT_PLAYERS:
        values = _exact_values(worth, n_players)
        standard_error = np.zeros(n_players)
        coalitions = set(range(1 << n_players))
    else:
        samples = whole("samples", _DEFAULT_SAMPLES if samples is None else samples, low=2)
        values, standard_error, coalitions = _sampled_values(worth, n_players, samples, seed)
    excess = _largest_excess(worth, values, coalitions)
    return Summary(
        value=pd.Series(values, named),
        standard_error=pd.Series(standard_error, named),
        in_core=excess <= _CORE_TOLERANCE * abs(values.sum()),
        core_excess=max(excess, 0.0),
    )
