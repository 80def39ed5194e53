"""Transformers behind open switches."""

import pandapower as pp
import pytest

import pp_mer as pm
from tests.nets import add_line, chain


def substation(shift_degree=150.0, vn_lv_kv=10.0):
    """Line 0 feeds the main transformer. The standby one hangs on the grid's bus."""
    net = chain([0.0])
    pp.create_buses(net, 2, 10.0)
    pp.create_transformer_from_parameters(net, 1, 2, 2.0, 20, 10, 1.0, 6.0, 0, 0, shift_degree=150.0)
    standby = pp.create_transformer_from_parameters(net, 0, 2, 2.0, 20, vn_lv_kv, 1.0, 6.0, 0, 0, shift_degree)
    pp.create_switch(net, 2, standby, "t", closed=False)
    add_line(net, 2, 3)
    pp.create_load(net, 3, 0.9, 0.2)
    return net


@pytest.mark.parametrize("shift_degree", [150.0, -210.0])
def test_a_standby_transformer_takes_over(shift_degree):
    net = substation(shift_degree)
    assert pm.reconfigure(net, []).closed_switches == []
    assert pm.reconfigure(net, [0]).closed_switches == [0]
    plain = pm.operate(net, [0]).snapshot()
    pp.runpp(plain, numba=False)
    assert plain.res_trafo.p_hv_mw[1] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(("change", "why"), [({"shift_degree": 0.0}, "phase shift"), ({"vn_lv_kv": 0.4}, "voltages")])
def test_one_that_does_not_match_stays_open(change, why):
    operated = pm.operate(substation(**change), [0])
    assert operated.unserved_mw == pytest.approx(0.9)
    assert any(why in note and "trafo row 1" in note for note in operated.notes)


def test_a_three_winding_transformer_stands_by_too():
    net = substation()
    net.trafo.loc[1, "in_service"] = False
    tertiary = pp.create_bus(net, 6.0)
    standby = pp.create_transformer3w_from_parameters(
        net, 0, 2, tertiary, 20, 10, 6, 2, 2, 1, 6, 6, 6, 1, 1, 1, 0, 0, shift_mv_degree=150.0
    )
    switches = [pp.create_switch(net, bus, standby, "t3", closed=False) for bus in (0, 2)]
    operated = pm.operate(net, [0])
    assert operated.closed_switches == switches
    plain = operated.snapshot()
    pp.runpp(plain, numba=False)
    assert plain.res_trafo3w.p_hv_mw[0] == pytest.approx(0.9, abs=0.01)
