"""An operator that is set anew gives what a new one gives for a net that was changed in the same way."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from pp_mer.feeder.view import read_feeder
from pp_mer.operation.arguments import read_fleet
from pp_mer.operation.model import read_model
from pp_mer.operation.operator import Operator
from pp_mer.operation.records import DEAD, FED, MICROGRID, NONE
from tests.nets import add_line, chain, random_net


def operator_of(net, mers=None):
    feeder = read_feeder(net)
    return Operator(read_model(net, feeder)[0], read_fleet(net, feeder, mers, moved=False), all_load=True)


@pytest.mark.parametrize("seed", range(2))
def test_nothing_is_left_over_from_the_outage_before(seed):
    net, rng = random_net(seed), np.random.default_rng(seed)
    operator = operator_of(net, {1: 1.0})
    for _ in range(4):
        failed, bus = rng.choice(7, 3, replace=False), int(rng.integers(1, 8))
        scale, mer_mw = rng.uniform(1.0, 2.0), rng.uniform(0.1, 0.5)
        operator.set_demand(scale * operator.model.loads.mva)
        operator.set_sources([operator.first_mer], max_p_mw=[mer_mw])
        operator.place_mers([bus])
        operator.operate(failed)
        changed = copy.deepcopy(net)
        changed.load["p_mw"] *= scale
        changed.critical_load["p_mw"] *= scale
        expected = pm.operate(changed, failed, {bus: mer_mw}).buses.served_mw.sum()
        assert operator.operating_point().p_mw.sum() == pytest.approx(expected, abs=1e-6)


def test_a_source_out_of_service_feeds_nothing():
    net = chain([0.2, 0.2])
    pp.create_sgen(net, 2, 0.0, max_p_mw=1.0, grid_forming=True)
    operator = operator_of(net, {1: 0.1})
    operator.place_mers([NONE])
    assert operator.operate([0]).supply.tolist() == [FED, MICROGRID, MICROGRID]
    operator.set_sources(in_service=[True, False, True])
    assert operator.operate([0]).supply.tolist() == [FED, DEAD, DEAD]


def test_only_movable_switches_leave_the_states_that_were_set():
    net = chain([0.2, 0.2], switches=True)
    add_line(net, 0, 2, tie=True)
    operator = operator_of(net)
    closed = np.array([True, False, False])
    operator.set_switches(closed, movable=np.zeros(3, bool))
    assert operator.operate().share.tolist() == [1, 0]
    operator.set_switches(closed, movable=np.array([False, False, True]))
    operated = operator.operate()
    assert operated.share.tolist() == [1, 1] and operated.closed.tolist() == [True, False, True]
