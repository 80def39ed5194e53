"""The cheap estimate of a storm's loss, and what the study does with it, against hand calculation and played storms."""

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from pp_mer.common.progress import silent
from pp_mer.feeder.view import read_feeder
from pp_mer.planning.portfolio.estimate import LossEstimate
from pp_mer.planning.portfolio.items import UNIT, Item
from pp_mer.planning.portfolio.search import PortfolioSearch
from pp_mer.planning.portfolio.valuation import PlaySettings, PortfolioPlayer, Valuer
from pp_mer.planning.storms import StudyStorms
from pp_mer.recovery.storms import Storm
from tests.nets import chain

ISOLATING_H = 0.5  # and each repair takes 0.3 h more, for the drive


def pool_of(net, wind, count, seed=0):
    feeder = read_feeder(net)
    return StudyStorms(net, feeder, wind, 0.0, None, count, seed, None).pool(LossEstimate(net, feeder, None))


def estimated_mwh(net, hours_by_line, factors=None, more_crews=0):
    estimate = LossEstimate(net, read_feeder(net), 1.0)
    lines, hours = np.array(list(hours_by_line)), np.array(list(hours_by_line.values()))
    storm = Storm(lines, hours, np.ones(len(lines), int), hours, 0)
    (mwh,) = estimate.losses(estimate.breaks([storm], np.arange(len(net.line)), 0), factors, more_crews)
    return mwh


def forked():
    """Line 0 feeds 1 MW, and then 2 MW by line 1 and 4 MW by line 2, which is fused. One crew never rests."""
    net = chain([1.0, 2.0, 4.0], ohm=0.001)
    net.line.loc[2, "from_bus"] = 1
    pp.create_switch(net, 1, 2, "l", type="fuse")
    pm.set_options(net, patrol_h=2.0, earth_h=0.0, rest_h=0.0)
    pm.create_crew(net, 0)
    return net


@pytest.mark.parametrize(
    ("hours_by_line", "more_crews", "tripped_mw", "waiting_mwh"),
    [
        ({2: 5.0}, 0, 4, 4 * 5.3),  # the fuse spares the rest
        ({1: 5.0}, 0, 7, 2 * 5.3),
        ({1: 1.0, 2: 5.0}, 0, 7, 2 * 1.3 + 4 * 6.6),  # the most MW for each hour comes first
        ({1: 5.0, 2: 5.0}, 0, 7, 4 * 5.3 + 2 * 10.6),
        ({1: 5.0, 2: 5.0}, 1, 7, 6 * 5.3),
        ({0: 9.0, 2: 1.0}, 0, 7, 3 * 9.3 + 4 * 10.6),  # nothing beyond the trunk comes back before it
        ({0: 9.0, 2: 1.0}, 1, 7, 7 * 9.3),
    ],
)
def test_the_estimate_is_that_worked_by_hand(hours_by_line, more_crews, tripped_mw, waiting_mwh):
    expected_mwh = tripped_mw * (2.0 + ISOLATING_H) + waiting_mwh
    assert estimated_mwh(forked(), hours_by_line, None, more_crews) == pytest.approx(expected_mwh)


def test_a_buried_line_does_not_break():
    net = forked()
    assert estimated_mwh(net, {0: 9.0, 2: 5.0}, {0: 0.0}) == estimated_mwh(net, {2: 5.0})
    assert estimated_mwh(net, {0: 9.0}, {0: 0.0}) == 0


@pytest.fixture(scope="module")
def trimmed_town():
    """Return 400 storms on the town, and a player whose one item halves all breaks."""
    net = pm.networks.town()
    del net["mer"]
    pool = pool_of(net, 28.0, 400)
    trimming = Item("all", "trim", lines=tuple(net.line.index), factor=0.5)
    return pool, PortfolioPlayer(net, [trimming], pool.outages.breaks, 0, PlaySettings(None, 1))


def test_the_estimate_follows_the_played_loss(trimmed_town):
    pool, player = trimmed_town
    every = pool.sample(400)
    played, trimmed = player.costs(every, [(0,), (1,)])[:, 0]
    assert np.corrcoef(np.log(played + 1e3), np.log(pool.loss[every.rows] + 1e3))[0, 1] > 0.9
    share_left = pool.estimated_losses(dict.fromkeys(pool.net.line.index, 0.5)).sum() / pool.loss.sum()
    assert share_left == pytest.approx(trimmed.sum() / played.sum(), abs=0.08)


def test_taking_out_the_luck_of_line_work_keeps_the_mean_and_narrows_the_error(trimmed_town, monkeypatch):
    pool, player = trimmed_town

    def shares_saved():
        samples = [pool.sample(count) for count in range(10, 40)]
        return np.array([each.yearly(player.benefits(each, [(1,)])[0]) / loss(each) for each in samples])

    def loss(sample):
        return sample.yearly(player.costs(sample, [(0,)])[0, 0])

    steadied = shares_saved()
    monkeypatch.setattr(type(pool.sample(10)), "luck", lambda sample, _: np.zeros(len(sample)))
    plain = shares_saved()
    assert steadied.mean() == pytest.approx(plain.mean(), abs=0.06) and steadied.std() < 0.75 * plain.std()


class NoisyFleet(Valuer):
    """Each of up to eight units saves 3 and costs 1, but the second seems to save nothing."""

    def costs(self, sample, portfolios):
        losses = [100.0 - 3 * min(count - (count == 2), 8) for (count,) in portfolios]
        return np.array(
            [[np.full(len(sample), loss / sample.per_year.sum()), np.zeros(len(sample))] for loss in losses]
        )


def test_one_unlucky_unit_does_not_end_the_search_for_more(trimmed_town):
    pool, _ = trimmed_town
    fleet = NoisyFleet([Item("unit", UNIT, cost_per_year=1.0, most=20)])
    assert PortfolioSearch(fleet, pool.sample(100), [0], np.inf, 12, silent).run((0,)).portfolio == (8,)
