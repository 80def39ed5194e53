"""Plans on real and stressed nets, against pandapower's power flow."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from benchmarks.cases import damaged
from tests import replay
from tests.conftest import fresh
from tests.nets import add_line, chain


@pytest.mark.parametrize("name", ["case123", "create_cigre_network_mv", "mv_oberrhein"])
def test_real_nets(name):
    net = damaged(fresh(name), 4, 2, 1.0, seed=1)
    before = copy.deepcopy(net)
    summary = pm.run_restoration(net, 4, 2.0)
    assert summary.ac_ok and summary.gap < 0.02
    assert all(net[key].equals(before[key]) for key in ("bus", "line", "switch", "load", "sgen", "mer"))
    replay.check_schedule(net)
    replay.check_actions(net)
    if name != "create_cigre_network_mv":  # whose transformer is overloaded from the start
        replay.check_ac(net)


def test_the_linear_model_is_close_to_ac_across_voltage_levels():
    net = fresh("example_multivoltage")
    pm.create_damage(net, 10, 1.0)
    model = pm.build_restoration_model(net, periods=2)
    assert pm.solve_restoration_model(net, model).ac_ok
    assert net.res_restoration.served_percent[1] > 99
    plain = pm.restoration_snapshot(net, 1)
    pp.runpp(plain, numba=False)

    # The linear model's own voltages, which no AC result has touched.
    nodes = model.pp_mer.incident.problem.network.node
    linear_pu = {
        net.bus.index[nodes[node]]: math.sqrt(variable.value)
        for (node, step), variable in model.v_squared.items()
        if step == 1 and nodes[node] < len(net.bus)
    }
    error_pu = (pd.Series(linear_pu) - plain.res_bus.vm_pu).dropna()
    assert set(net.bus.vn_kv[error_pu.index]) == set(net.bus.vn_kv)
    assert 0 < error_pu.abs().max() < 0.035  # the largest error on this net is 0.030 pu
    reported_pu = net.res_restoration_bus.query("period == 1").vm_pu
    assert plain.res_bus.vm_pu.to_numpy() == pytest.approx(reported_pu, abs=1e-5, nan_ok=True)


def test_a_large_net_is_lumped_around_the_damage():
    net = chain([0.002] * 450, ohm=0.01)
    net.line["from_bus"] = np.where(
        net.line.index % 15 == 0, np.maximum(net.line.index - 14, 0), net.line.index
    ).astype(np.uint32)
    pm.create_damage(net, 225, 1.0)
    pm.create_mer(net, 0, 0.2, available_h=0.0)
    pm.create_travel_time(net, 0, 226, 0.0)
    pm.create_mer_station(net, 226)
    summary = pm.run_restoration(net, 2)
    assert summary.energy_not_served_mwh == pytest.approx(0.45 - 0.2, abs=1e-3)
    replay.check_ac(net)


def test_a_period_that_cannot_hold_is_named():
    net = chain([0.0, 6.0], ohm=2.0)
    net.ext_grid["vm_pu"], net.bus["max_vm_pu"] = 1.08, [1.1, 1.06, 1.1]
    pm.create_damage(net, 1, 1.0)
    summary = pm.run_restoration(net, 2)
    assert net.res_restoration.ac_ok.tolist() == [False, True] and "overvoltage at bus 1" in summary.notes[-1]


def test_an_unused_mer_joins_before_ac_sheds_load():
    net = chain([0.0, 7.2], ohm=2.5)  # 0.906 pu in the linear model, and less than 0.9 in AC
    net.line.loc[0, "length_km"] = 0.1
    add_line(net, 0, 1, ohm=2.5, tie=True)
    pm.create_damage(net, 0)
    pm.create_mer(net, 2, 0.5)
    pm.create_mer_station(net, 2)
    assert net.run_restoration(2, ac_feasible=False).mer_trips == 0 and not net.res_restoration.ac_ok.any()
    assert net.run_restoration(2).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    replay.check_ac(net)
