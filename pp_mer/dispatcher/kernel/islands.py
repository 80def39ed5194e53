"""Where a free MER should form an island."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices, regions
from pp_mer.dispatcher.kernel.energy import cabling_h, mer_arrival_h, usable_mwh
from pp_mer.dispatcher.kernel.pickups import fit_region, set_terms
from pp_mer.dispatcher.kernel.records import DARK, GOAL, YES, World
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_SITES_TRIED = 3
_PARTED = 0.6  # of the value is left where more must be switched off to fit the load to the unit


@inner
def _sum_dark_load(w: World) -> None:
    """Add up the dark load in and beyond each section, as far as it hangs together."""
    section = w.section
    for number in w.affected[: w.clock[0].affected]:
        here = section[number]
        is_open_to_it = here.supply[GOAL] == DARK and not regions.is_off_limits(w, here)
        here.beyond_mw = here.mw if is_open_to_it else -1.0
        here.beyond_weighted_mw = here.weighted_mw - here.off_weighted_mw
    for number in w.affected[: w.clock[0].affected][::-1]:
        here = section[number]
        if here.beyond_mw > 0 and section[here.parent].beyond_mw >= 0 and w.device[here.parent_device].level[GOAL] > 0:
            section[here.parent].beyond_mw += here.beyond_mw
            section[here.parent].beyond_weighted_mw += here.beyond_weighted_mw
    w.clock[0].work += w.clock[0].affected


@inner
def _carried_mw(here: Any, room_mw: float) -> float:
    """Estimate the weighted load that a unit with so much room can carry from a section: all beyond, or a part."""
    if here.beyond_mw <= room_mw:
        return here.beyond_weighted_mw
    own_mw = here.weighted_mw - here.off_weighted_mw
    if 0 < here.mw <= room_mw:
        return max(_PARTED * own_mw, _PARTED**2 * here.beyond_weighted_mw * room_mw / here.beyond_mw)
    is_one_load = here.stop_tap - here.first_tap == 1 and here.mw > 0
    return (_PARTED**4 if is_one_load else _PARTED**3) * here.beyond_weighted_mw * room_mw / here.beyond_mw


@inner
def _set_island_terms(w: World, m: int, section: int) -> None:
    mer, terms = w.mer[m], w.terms[0]
    node = w.station[m, section].node
    set_terms(w, NONE, m, w.rules[0].grids + m, node, mer_arrival_h(w, mer, node) + cabling_h(w, m, node))
    terms.most_h = usable_mwh(w, mer) / (mer.step_mw / (1 + w.rules[0].cold_excess))
    terms.worth = choices.factor(w, choices.ISLAND_WORTH, choices.pair(m, mer.trips))


@inner
def _scatter(seed: float, section: int) -> float:
    """Return a number from -1 to 1 that is the same for the same arguments, and otherwise as good as random."""
    return ((int(abs(seed) * 1e6) + 1) * (2 * section + 1) * 2_654_435_761 >> 12) % 1001 / 500 - 1


@inner
def _rate_sites(w: World, m: int) -> None:
    """Put into ``beyond_mw`` a rough value of an island from each section; 0 where there can be none."""
    mer, rules = w.mer[m], w.rules[0]
    _sum_dark_load(w)
    sway = choices.choice(w, choices.ISLAND_SITE, choices.pair(m, mer.trips))
    for number in w.affected[: w.clock[0].affected]:
        here = w.section[number]
        node = w.station[m, number].node
        value = 0.0
        if here.beyond_mw > 0 and node != NONE and here.transformers >= w.node[node].transformers:
            _set_island_terms(w, m, number)
            hours = regions.hours_gained(w, here, w.terms[0].time_h)
            value = hours * _carried_mw(here, mer.step_mw / (1 + rules.cold_excess))
            if sway != 0:
                value *= np.exp(sway * _scatter(sway, number))
            if mer.is_cabled and node == mer.place:  # its old island still stands ready
                value *= 1 / _PARTED
        here.beyond_mw = value


@inner
def _draft_at(w: World, m: int, section: int) -> float:
    _set_island_terms(w, m, section)
    node = w.node[w.terms[0].anchor]
    if not w.mer[m].mobile and w.device[node.generation].level[GOAL] == 0:
        return 0.0
    regions.lay_out(w, section, 2 * w.mer[m].step_mw, node.transformers)
    return max(fit_region(w, YES), 0.0)


@inner
def draft_island(w: World, m: int) -> float:
    """Draft the island of the highest value among the most promising sites. Return the score."""
    _rate_sites(w, m)
    best, best_value = NONE, -np.inf
    score = 0.0
    site = NONE
    for _ in range(_SITES_TRIED):
        site = np.int64(0)
        for number in w.affected[: w.clock[0].affected]:
            if w.section[number].beyond_mw > w.section[site].beyond_mw:
                site = number
        if w.section[site].beyond_mw <= 0:
            break
        w.section[site].beyond_mw = 0.0
        score = _draft_at(w, m, site)
        if score > 0 and w.section[site].value > best_value:
            best, best_value = site, w.section[site].value
    if best == NONE:
        return 0.0
    return score if best == site else _draft_at(w, m, best)
