"""Shapley values and the core of a coalitional game."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import whole
from pp_mer.common.summary import Summary
from pp_mer.errors import InputError

EXACT_PLAYERS = 12


def _looked_up(game: Mapping[Any, float]) -> tuple[list[Hashable], Callable[[tuple[Any, ...]], float]]:
    keys = [tuple(key) if isinstance(key, tuple | frozenset) else (key,) for key in game]
    known = {frozenset(key): value for key, value in zip(keys, game.values())}

    def worth(coalition: tuple[Any, ...]) -> float:
        if frozenset(coalition) not in known:
            raise InputError(f"The game gives no value for the coalition {coalition}. Every coalition needs one.")
        return known[frozenset(coalition)]

    return list(dict.fromkeys(player for key in keys for player in key)), worth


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
    samples : int, optional
        The random orders to average over. By default the values are exact up to 12 players, and take 200 beyond.

    Returns
    -------
    Summary
        ``value`` and its ``standard_error`` (Series by player); ``in_core``; and ``core_excess``, the most that a
        coalition would gain by leaving. When sampling, the core is checked on the coalitions that were drawn.
    """
    named, worth = _looked_up(game) if isinstance(game, Mapping) else ([], game)
    named = named if players is None else list(players)
    if not (n := len(named)):
        raise InputError("The game has no players. Give `players`, or coalitions with their worth.")

    @cache
    def value(mask: int) -> float:
        return float(worth(tuple(player for i, player in enumerate(named) if mask >> i & 1))) if mask else 0.0

    if samples is None and n <= EXACT_PLAYERS:
        masks = np.arange(1 << n)
        worths, member = np.array([value(int(mask)) for mask in masks]), masks[:, None] >> np.arange(n) & 1
        weight = np.array([0.0] + [1 / (n * math.comb(n - 1, size - 1)) for size in range(1, n + 1)])[
            member.sum(axis=1)
        ]
        shares = np.array([(member[:, i] * weight) @ (worths - worths[masks & ~(1 << i)]) for i in range(n)])
        error, seen = np.zeros(n), masks.tolist()
    else:
        rng, seen = np.random.default_rng(seed), [1 << i for i in range(n)]
        gains = np.zeros((whole("samples", 200 if samples is None else samples, low=2), n))
        for row in gains:
            mask = 0
            for i in rng.permutation(n).tolist():
                row[i] = value(mask | 1 << i) - value(mask)
                mask |= 1 << i
                seen.append(mask)
        shares, error = gains.mean(axis=0), gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    excess = max(value(mask) - sum(shares[i] for i in range(n) if mask >> i & 1) for mask in set(seen))
    return Summary(
        value=pd.Series(shares, named),
        standard_error=pd.Series(error, named),
        in_core=excess <= 1e-9 * abs(shares.sum()),
        core_excess=max(excess, 0.0),
    )
