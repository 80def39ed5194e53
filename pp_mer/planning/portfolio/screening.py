"""A rough yearly benefit for each item, from one play with nothing bought. It says which are worth playing."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pp_mer.common.types import Array
from pp_mer.planning.portfolio.items import RATING_PER_LOAD, UNIT, Item, Portfolio, annual_cost, with_count
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import PortfolioPlayer
from pp_mer.recovery.storms import elements

_LOSS_PER_WORK = 1.5  # between 1, where crews are ample, and 2, where each repair also delays the others
_SWITCHING_H = 0.5  # that a remote switch saves: the drive, and the operation


def rough_benefits(player: PortfolioPlayer, sample: StormSample) -> Array:
    """Estimate each item's benefit on its own, as a share of the loss.

    Lines save their share of the repair work, and crews the share that they take over. A generator saves the load
    that it can pick up. A remote switch saves half an hour for the load between two switches.
    """
    case = player.case
    tally = player.tally_of_nothing(sample)
    loss = sample.per_year * tally.figure("cost")
    by_column = np.zeros(len(case.breaks))
    for storm, its_loss in zip(sample.storms(), loss):
        by_column[storm.column] += its_loss * storm.work_h / max(storm.work_h.sum(), 1e-300)
    broken = elements(case.feeder, case.breaks)
    is_line = (broken["element_type"] == "line").to_numpy()
    by_line = dict(zip(broken["element"][is_line], by_column[is_line]))

    load_mw = case.loads.mva.real
    by_load = tally.dark.mean * load_mw * case.weight
    by_load *= loss.sum() / max(by_load.sum(), 1e-300)
    worst_first = np.argsort(-tally.dark.mean * case.weight, kind="stable")
    mean_dark_h = max(tally.dark.mean.sum() / max(tally.dark.chance.sum(), 1e-300), _SWITCHING_H)
    n_switches = max(np.count_nonzero(case.devices.switch >= 0), 1)

    benefits = []
    for item in player.items:
        if item.kind == UNIT:
            picked_up_mw = item.p_mw / RATING_PER_LOAD
            benefit = np.interp(picked_up_mw, *np.cumsum([[0, *each[worst_first]] for each in (load_mw, by_load)], 1))
            benefit *= min(item.source.deliverable_mwh / (picked_up_mw * mean_dark_h), 1.0)
        elif item.kind == "generator":
            benefit = by_load[case.feeder.bus[case.loads.node] == item.bus].sum()
        elif item.kind == "crew":
            benefit = loss.sum() * item.crews / (item.crews + len(case.crews))
        elif item.kind == "remote_switch":
            benefit = loss.sum() * _SWITCHING_H / mean_dark_h * len(item.switches) / n_switches
        else:
            benefit = _LOSS_PER_WORK * (1 - item.factor) * sum(by_line.get(line, 0.0) for line in item.lines)
        benefits.append(benefit)
    return np.array(benefits)


def by_promise(items: Sequence[Item], positions: Sequence[int], benefit: Array, budget: float) -> list[int]:
    """Rank items by their rough net benefit or, within a budget, by their rough benefit-cost ratio."""
    cost = np.array([item.annual_cost for item in items])
    promise = benefit - cost if np.isinf(budget) else np.where(cost <= budget, benefit / (cost + 1e-9), -np.inf)
    return sorted(positions, key=lambda position: -promise[position])


def shortlist(items: Sequence[Item], ranked: Sequence[int], benefit: Array, count: int) -> list[int]:
    """Pick so many items, first those that seem to pay. The kinds take turns, since their estimates err differently."""
    seen: Counter[str] = Counter()
    turn = {}
    for position in ranked:
        item = items[position]
        turn[position] = (bool(benefit[position] <= item.annual_cost), seen[item.kind])
        seen[item.kind] += 1
    return sorted(sorted(ranked, key=lambda position: turn[position])[:count])


def line_programme(
    items: Sequence[Item], ranked: Sequence[int], benefit: Array, start: Portfolio, budget: float
) -> Portfolio:
    """Add to the start all line work that seems to pay, one measure to a line. Its parts are too small to play alone."""
    portfolio, treated = start, set[int]()
    for position in ranked:
        item, more = items[position], with_count(portfolio, position, 1)
        is_open = item.lines and treated.isdisjoint(item.lines) and annual_cost(items, more) <= budget
        if is_open and benefit[position] > item.annual_cost:
            portfolio = more
            treated.update(item.lines)
    return portfolio
