"""The storms of one run: given, sampled, or listed in ``net.damage``."""

from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.climate import FEWEST_OF_A_CLASS, sample_climate
from pp_mer.hazard.sampling import sample_outages
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve, unpacked
from pp_mer.recovery import listed
from pp_mer.recovery.storms import Storm, draw_storms
from pp_mer.tables.checks import option, table

DEFAULT_STORMS = 1000
_FEWEST_STORMS = 20
_DRAWS_OF_REPAIR_TIMES = 200
_STORMS_FOR_ADDITIONS = 200  # each is compared with itself, so a few hundred rank one more crew against one more MER
# Under field rules, the effort of a storm grows with its damages times the net's buses.
_DEFAULT_EFFORT = 10_000_000  # about half a minute on one core
_EFFORT_OF_A_PLAY = 15  # on top of its damages, in damages
_LEAST_BUSES = 100
_SEARCH_FACTOR = 4  # a search for the number of crews plays each storm several times more


class StormSet(NamedTuple):
    """Storms with their repair times."""

    outages: ResolvedScenarios
    storms: list[Storm]
    title: str  # names them, in a sentence
    notes: list[str]


def _affordable(net: Net, damages: float, most: int, *, searches: bool) -> int:
    """Count the storms of this size that keep a run short, in round tens."""
    if option(net, "rules") == "ideal":
        return most
    effort = (damages + _EFFORT_OF_A_PLAY) * max(len(net.bus), _LEAST_BUSES) * (_SEARCH_FACTOR if searches else 1)
    return min(max(10 * int(_DEFAULT_EFFORT / effort / 10), _FEWEST_STORMS), most)


def storms_for_additions(net: Net, given: StormSet) -> int:
    """Count the first storms in which one more crew and one more MER are tried. Weighted scenarios all are."""
    damages = float(np.mean([len(storm.column) for storm in given.storms]))
    return len(given.outages.first(_affordable(net, damages, _STORMS_FOR_ADDITIONS, searches=False)).bits)


def sample_storms(
    net: Net, wind: Any, count: int | None, seed: int, *, wind_sigma: float = 0.0, searches: bool = False
) -> Scenarios:
    """Draw storms in this wind; else in the net's climate, or its wind. By default as many as keep a run short."""
    n_classes = len(table(net, "storm_class")) if wind is None else 0
    fewest = 2 * FEWEST_OF_A_CLASS * n_classes  # each class has at least half an even share of the first so many
    drawn = max(DEFAULT_STORMS, fewest) if count is None else count
    if n_classes:
        sample = sample_climate(net, drawn, seed, wind_sigma=wind_sigma)
    else:
        sample = sample_outages(net, wind, drawn, seed, wind_sigma=wind_sigma)
    if count is not None:
        return sample
    count = max(_affordable(net, unpacked(sample).sum() / drawn, drawn, searches=searches), fewest)
    if count == drawn:
        return sample
    fewer = sample[:count]
    fewer.notes.append(f"Only {count:,} storms are played, to keep the run short. More narrow the errors: --scenarios.")
    return fewer


def _listed_storms(net: Net, feeder: Feeder, repair_h: Any, seed: int, *, searches: bool) -> StormSet:
    damage = read_damage(net, feeder)
    n_drawn = int(listed.lacks_time(damage).sum())
    count = _affordable(net, len(damage), _DRAWS_OF_REPAIR_TIMES, searches=searches) if n_drawn else 1
    outages = listed.as_outages(damage, count)
    storms, repair_notes = draw_storms(net, feeder, outages, repair_h, seed)
    times = f"The repair time of {n_drawn:,} is unknown, and is drawn {count:,} times." if n_drawn else ""
    title = f"The storm is the listed damage to {len(damage):,} of the net's elements. {times}".strip()
    notes = [title, *(repair_notes if n_drawn else [])]
    return StormSet(outages, listed.with_listed_times(net, damage, storms), title, notes)


def read_storms(
    net: Net,
    feeder: Feeder,
    scenarios: Scenarios | None,
    repair_h: Any,
    seed: int,
    *,
    damage: bool = False,
    wind: Any = None,
    searches: bool = False,
) -> StormSet:
    """Read the arguments of ``run_recovery`` that say which storms it plays."""
    if not isinstance(damage, bool | np.bool_):
        raise InputError("damage must be True or False. Put the damage on the net with import_table or create_damage.")
    if damage and scenarios is not None:
        raise InputError("scenarios and damage=True both give the damage. Keep one.")
    if damage:
        return _listed_storms(net, feeder, repair_h, seed, searches=searches)
    if scenarios is None:
        scenarios = sample_storms(net, wind, None, seed, searches=searches)
    outages = resolve(net, feeder, scenarios)
    storms, repair_notes = draw_storms(net, feeder, outages, repair_h, seed)
    title = scenarios.notes[0] if scenarios.notes else "The storms are the given scenarios."
    return StormSet(outages, storms, title, [*scenarios.notes, *repair_notes])
