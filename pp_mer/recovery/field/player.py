"""Storms under field rules, with several variants."""

from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Played
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.measure import follow, measure
from pp_mer.recovery.field.teams import StormTeam, start_failures
from pp_mer.recovery.outcome import StormOutcome, unharmed
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant, damage_key

_KEPT_TEAMS = 2  # with and without its MERs. On a large net, each takes tens of MB
_KEPT_LOADS = 3_000_000  # times plays without MERs: about 50 MB


class _Result(NamedTuple):
    weighted_mwh: float
    outcome: StormOutcome


class FieldPlayer:
    """Plays storms on one case. Each thread needs its own.

    The quick rule is a heuristic, so it can lose more with MERs than without. An operator would then leave them
    parked. So each storm is played both ways, and the play that loses less weighted energy counts.
    """

    def __init__(self, case: FieldCase) -> None:
        self._case = case
        self._team = lru_cache(_KEPT_TEAMS)(partial(StormTeam, case))
        self._known: dict[Hashable, _Result] = {}

    def play(self, storm: Storm, variant: Variant) -> tuple[StormTeam, Played]:
        """Return the play that counts for one storm, and the team that played it."""
        (fails,) = start_failures(self._case, [storm])
        teams = self._team(variant._replace(mers=())), self._team(variant)
        return min(((team, team.play(storm, fails)) for team in teams), key=lambda pair: pair[1].weighted_lost_mwh)

    def outcomes(
        self, plays: Sequence[tuple[Variant, Sequence[Storm]]], *, detailed: bool
    ) -> Iterator[list[StormOutcome]]:
        """Play each variant's storms. What variants share, such as a storm that thinning has spared, is played once."""
        for variant, storms in plays:
            results = self._results(variant._replace(first=None, mers=()), storms, [None] * len(storms), detailed)
            if variant.mers:
                results = self._results(variant._replace(first=None), storms, results, detailed)
            yield [result.outcome for result in results]

    def _results(
        self, variant: Variant, storms: Sequence[Storm], parked: Sequence[_Result | None], detailed: bool
    ) -> list[_Result]:
        case = self._case
        if len(case.parked_plays) * len(case.loads.node) > _KEPT_LOADS:
            case.parked_plays.clear()
        known = self._known if variant.mers or detailed else case.parked_plays
        results = []
        for storm, fails, without_mers in zip(storms, start_failures(case, storms), parked):
            key = variant, damage_key(storm)
            result = known.get(key) or self._result(variant, storm, fails, without_mers, detailed)
            known[key] = result
            results.append(result)
        return results

    def _result(self, variant: Variant, storm: Storm, fails: Array, parked: _Result | None, detailed: bool) -> _Result:
        if parked is not None and parked.weighted_mwh == 0:
            return parked
        if not len(storm.column):
            return _Result(0.0, unharmed(self._case, detailed=detailed))
        team = self._team(variant)
        played = team.play(storm, fails)
        if parked is not None and parked.weighted_mwh <= played.weighted_lost_mwh:
            return parked
        outcome = measure(self._case, team, played)
        if detailed:
            course = follow(self._case, team, played, outcome, parked.outcome.course if parked else None)
            outcome = outcome._replace(course=course)
        return _Result(played.weighted_lost_mwh, outcome)
