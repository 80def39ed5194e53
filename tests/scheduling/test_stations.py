"""Where MERs connect in a net that names no stations."""

import pytest

import pp_mer as pm
from tests.nets import chain


def test_a_mer_connects_where_it_stands():
    net = chain([0.1, 0.1, 0.6])
    pm.create_damage(net, 0)
    pm.create_mer(net, 1, 1.0)
    assert pm.run_restoration(net, 2, 1.0).energy_not_served_mwh == pytest.approx(0, abs=1e-4)


def test_a_mer_connects_at_a_critical_load_far_from_the_load_centre():
    net = chain([0.3, 2.0])
    net.line.loc[1, "length_km"] = 70.0
    pm.create_critical_load(net, 1, 0.3, weight=3)
    pm.create_damage(net, 0)
    pm.create_mer(net, 0, 0.32)
    pm.run_restoration(net, 4, 1.0)
    assert net.res_restoration_critical_load.energy_not_served_mwh.sum() == pytest.approx(0.3, abs=1e-3)
