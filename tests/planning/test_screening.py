"""Placement on large nets: what is claimed holds for every candidate site."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.planning import placement
from tests.investment.test_investment import faults
from tests.nets import add_line, chain, random_net
from tests.scheduling.test_reduction import pad


def test_three_mers_stand_on_the_spur_of_a_large_net():
    net = chain([0.0, 0.0, 0.9])
    shops = pp.create_buses(net, 24, 20.0)
    drops = [add_line(net, 0, shop) for shop in shops]
    pm.create_critical_loads(net, [3, *shops], [0.9] + [0.05] * 24)
    scenarios = faults(pad(net, 620), [0], drops[:2], [], probability=[0.4, 0.3, 0.3])
    best = pm.place_mers(net, scenarios, 3, 0.9)
    assert best.optimal and list(best.mers) == [1, 2, 3] and best.bound_mw == pytest.approx(0.3 * 2 * 0.05)
    assert placement.read_siting(net, scenarios).exact


@settings(max_examples=4)
@given(st.integers(0, 10_000))
def test_the_bound_on_screened_sites_covers_all_sites(seed):
    net = random_net(seed, n=7, ties=1)
    scenarios = pm.sample_outages(net, 42.0, 30, seed=seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(placement, "MOST_SITES", 2)
        siting = placement.read_siting(net, scenarios, most_sites=2)
    found = siting.best_sites(2, 0.15)
    pairs = itertools.combinations(net.bus.index, 2)
    least_mw = np.min([pm.expected_load_curtailment(net, scenarios, dict.fromkeys(pair, 0.15)) for pair in pairs])
    assert not siting.exact and siting.table.elc_after(found.bound_mw) <= least_mw + 1e-9
    assert not found.proven or siting.table.elc_after(found.gain_mw) == pytest.approx(least_mw, abs=1e-6)
