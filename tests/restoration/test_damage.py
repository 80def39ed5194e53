"""Damage to transformers and grid connections, and damage that comes later. The energies are worked out by hand."""

import pandapower as pp
import pytest

import pp_mer as pm
from tests.nets import add_line, chain


def substation(standby):
    """A transformer, perhaps with a second behind an open switch, feeds 0.9 MW."""
    net = chain([])
    pp.create_buses(net, 2, 10.0)
    for _ in range(1 + standby):
        pp.create_transformer_from_parameters(net, 0, 1, 2.0, 20, 10, 1.0, 6.0, 0, 0)
    if standby:
        pp.create_switch(net, 1, 1, "t", closed=False)
    add_line(net, 1, 2)
    pp.create_load(net, 2, 0.9, 0.2)
    return net


def served_mw(net, periods, **options):
    """Plan, and return what each period serves, once pandapower has confirmed it."""
    assert pm.run_restoration(net, periods, 1.0, **options).ac_ok
    for period, planned_mw in net.res_restoration.served_mw.items():
        if planned_mw:
            pp.runpp(plain := pm.restoration_snapshot(net, period), numba=False)
            assert plain.res_load.p_mw.sum() == pytest.approx(planned_mw)
    return pytest.approx(net.res_restoration.served_mw.tolist(), abs=1e-4)


def test_a_standby_transformer_takes_over():
    net = substation(standby=True)
    pm.create_damage(net, trafo=0)
    assert served_mw(net, 1) == [0.9]
    assert net.res_restoration_trafo.closed.tolist() == [False, True]
    assert not pm.restoration_snapshot(net, 0).trafo.in_service[0]


def test_a_crew_repairs_a_transformer_only_after_it_has_failed():
    net = substation(standby=False)
    pm.create_damage(net, trafo=0, failed_h=1.0, repair_h=2.0)
    pm.create_crew(net, 0)
    assert served_mw(net, 4) == [0.9, 0, 0, 0.9]
    assert net.res_restoration_crew[["arrive_h", "finish_h", "damage"]].to_numpy().tolist() == [[1, 3, 0]]


def test_a_mer_bridges_the_loss_of_the_grid():
    net = chain([0.2, 0.3])
    pm.create_damage(net, ext_grid=0, failed_h=1.0, repaired_h=3.0)
    assert served_mw(net, 4) == [0.5, 0, 0, 0.5]
    pm.create_mer(net, 2, 0.6)
    assert served_mw(net, 4) == [0.5] * 4


def test_a_second_grid_takes_over_until_the_first_is_back():
    net = chain([0.2, 0.3])
    other = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, other)
    add_line(net, other, 2, tie=True)
    pm.create_damage(net, ext_grid=0, repaired_h=2.0)
    assert served_mw(net, 3) == [0.5] * 3
    assert net.res_restoration_switch.closed.tolist() == [True, True, False]


def test_a_failure_within_a_period_counts_for_all_of_it():
    net = chain([0.2, 0.3])
    pm.create_damage(net, 1, failed_h=1.5)
    assert served_mw(net, 3) == [0.5, 0.2, 0.2]
