"""The quick power flow, against pandapower's."""

import pandapower as pp
import pandapower.networks as pn
import pytest

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.estimate import Estimator
from pp_mer.ac.operating_point import intact
from pp_mer.feeder.view import read_feeder


def estimate(net):
    feeder = read_feeder(net)
    state = intact(feeder, *feeder.node_demand, feeder.units)
    return state, Estimator(feeder, PowerFlow(net, feeder).electrical).flow(state)


@pytest.mark.parametrize("meshed", [False, True])
def test_it_finds_what_runpp_does(meshed):
    net = pn.create_cigre_network_mv(with_der="pv_wind")  # with phase shifts, and cables that are open at one end
    net.switch["closed"] |= meshed
    pp.create_shunt(net, 5, -0.3)
    pp.create_gen(net, 9, 0.5, vm_pu=0.97)
    state, flow = estimate(net)
    pp.runpp(net, numba=False)
    assert flow.vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
    assert flow.branch[:, 0].max() == pytest.approx(net.res_trafo.loading_percent.max(), abs=1e-2)
    for source, power in zip(state.sources, flow.source):
        solved = net[f"res_{source.unit.table}"].loc[source.unit.element, ["p_mw", "q_mvar"]]
        assert power == pytest.approx(solved.to_numpy(), abs=1e-4)


def test_a_collapse_has_no_flow():
    net = pn.case33bw()
    net.load["scaling"] = 10.0
    assert estimate(net)[1] is None
