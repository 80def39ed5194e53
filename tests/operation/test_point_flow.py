"""The compiled power flow, against runpp on the user's own net."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_mer.ac.operating_point import intact
from pp_mer.feeder.electrical import read_electrical
from pp_mer.feeder.view import read_feeder
from pp_mer.operation.point_flow import PointFlow
from tests.nets import add_line, chain

# The sweeps end at a change of 1e-9 pu, and runpp at a mismatch of 1e-8 MVA. This leaves room for slow convergence.
VM_PU = 1e-7
# A PV bus's Mvar are off by the error of its voltage over its reactance, which is at least 1e-3 pu in these nets.
MVA = VM_PU / 1e-3


def solved(net):
    feeder = read_feeder(net)
    point = intact(feeder, *feeder.node_demand, feeder.units)
    return feeder, point, PointFlow(feeder, read_electrical(net, feeder)).solve(point)


def assert_as_runpp(net):
    feeder, point, flow = solved(net)
    pp.runpp(net, numba=False)
    buses = point.nodes < len(net.bus)
    assert flow.vm_pu[buses] == pytest.approx(net.res_bus.vm_pu.dropna().to_numpy(), abs=VM_PU)
    for table, sides in {"line": ("from", "to"), "trafo": ("hv", "lv")}.items():
        chosen = feeder.branches.table[point.closed] == table
        result = net[f"res_{table}"].loc[feeder.branches.element[point.closed[chosen]]]
        assert flow.branch[chosen, 0] == pytest.approx(result.loading_percent.to_numpy(), abs=1e-2)
        for column, name in ((1, "p_{}_mw"), (2, "q_{}_mvar")):
            larger_end = result[[name.format(side) for side in sides]].abs().max(axis=1)
            assert flow.branch[chosen, column] == pytest.approx(larger_end.to_numpy(), abs=MVA)
    for source, power in zip(point.sources, flow.source):
        expected = net[f"res_{source.unit.table}"].loc[source.unit.element, ["p_mw", "q_mvar"]]
        assert power == pytest.approx(expected.to_numpy(), abs=MVA)


def random_feeder(seed, loops, gens, wards, second_grid):
    """Cables behind a tapped transformer, with an open tie, a capacitor and PV."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0, 1.0, 9), max_i_ka=0.4)
    net.load["q_mvar"] = rng.uniform(-0.1, 0.4, 9)
    net.line["from_bus"] = np.array([rng.integers(max(0, i - 3), i + 1) for i in range(9)], np.uint32)
    for extra in range(loops + 1):
        add_line(net, *rng.choice(10, 2, replace=False), tie=extra == 0, max_i_ka=0.4)
    net.line["r_ohm_per_km"] = rng.uniform(0.2, 1.0, len(net.line))
    net.line["x_ohm_per_km"] = rng.uniform(0.8, 1.5, len(net.line))
    net.line["c_nf_per_km"] = rng.uniform(0, 400, len(net.line))
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    pp.create_transformer(net, 10, 0, "25 MVA 110/20 kV", tap_pos=int(rng.integers(-2, 3)))
    pp.create_shunt(net, rng.integers(10), -0.3)
    pp.create_sgen(net, rng.integers(10), rng.uniform(0, 2), 0.1)
    *holding, other = rng.choice(np.arange(1, 10), gens + 1, replace=False)
    for bus in holding:
        pp.create_gen(net, bus, rng.uniform(0, 2), vm_pu=rng.uniform(0.99, 1.01))
    if wards:
        pp.create_ward(net, rng.integers(10), *rng.uniform(-0.5, 1.0, 4))
        pp.create_xward(net, rng.integers(10), *rng.uniform(-0.5, 1.0, 4), 1.0, 8.0, rng.uniform(0.98, 1.03))
    if second_grid:
        pp.create_ext_grid(net, other, va_degree=-net.trafo.shift_degree[0])
    return net


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.integers(0, 2), st.integers(0, 3), st.booleans(), st.booleans())
def test_random_feeders(seed, loops, gens, wards, second_grid):
    assert_as_runpp(random_feeder(seed, loops, gens, wards, second_grid))


@given(st.integers(0, 10_000), st.floats(0.1, 3.0))
def test_a_gen_at_its_limit_lets_its_voltage_go(seed, most_mvar):
    net = random_feeder(seed, loops=1, gens=1, wards=False, second_grid=False)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -most_mvar, most_mvar
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert_as_runpp(net)


@pytest.mark.parametrize("meshed", [False, True])
def test_the_cigre_net(meshed):
    net = pn.create_cigre_network_mv(with_der="pv_wind")  # with phase shifts, and cables that are open at one end
    net.switch["closed"] |= meshed
    pp.create_gens(net, [9, 9], [0.5, 0.2], vm_pu=0.97)
    assert_as_runpp(net)


def test_a_net_of_four_voltage_levels_with_wards_and_a_three_winding_transformer():
    net = pn.example_multivoltage()
    _, _, flow = solved(net)
    pp.runpp(net, numba=False)
    assert flow.vm_pu[: len(net.bus)] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=VM_PU)


@pytest.mark.parametrize(("share", "has_flow"), [(0.99, True), (1.01, False), (10.0, False)])
def test_there_is_a_flow_up_to_the_nose_of_the_pv_curve(share, has_flow):
    nose_mw = 20.0**2 / (2 * (np.hypot(10.0, 10.0) + 10.0))  # V^2 / 2 (|Z| + R), for a load with no Mvar
    assert (solved(chain([share * nose_mw], ohm=10.0))[2] is not None) == has_flow
