"""A rough yearly benefit for each item, from one play with nothing bought. It says which are worth playing."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.planning.portfolio.items import RATING_PER_LOAD, UNIT
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import PortfolioPlayer
from pp_mer.recovery.storms import elements

_SWITCHING_H = 0.5  # that a remote switch saves: the drive, and the operation


def rough_benefits(player: PortfolioPlayer, sample: StormSample) -> Array:
    """Estimate each item's benefit on its own, as a share of the loss.

    Lines save their share of the repair work, and crews the share that they take over. A generator saves the load
    that it can pick up. A remote switch saves half an hour for the load between two switches.
    """
    case = player.case
    (tally,) = player.tallies(sample, [player.nothing])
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
            benefit = (1 - item.factor) * sum(by_line.get(line, 0.0) for line in item.lines)
        benefits.append(benefit)
    return np.array(benefits)
