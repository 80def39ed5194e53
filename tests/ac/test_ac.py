"""AC validation against runpp on the plain net."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from tests.conftest import fresh
from tests.nets import add_line, chain


def check(net, lines, mers=None):
    return pm.validate_islands(net, pm.Scenarios(line=net.line.index.isin(lines)[None]), mers=mers)


@pytest.mark.parametrize("name", ["case123", "mv_oberrhein", "create_cigre_network_mv", "example_multivoltage"])
def test_grid_fed_parts_equal_runpp(name):
    net, rng = fresh(name), np.random.default_rng(3)
    for count in (0, 1, 3):
        failed = rng.choice(net.line.index, count, replace=False)
        islands, after = check(net, failed).islands, copy.deepcopy(net)
        after.line.loc[failed, "in_service"] = False
        after.switch.loc[pm.reconfigure(net, failed).closed_switches, "closed"] = True
        try:
            pp.runpp(after, numba=False)
        except pp.LoadflowNotConverged:
            assert "no AC solution" in islands.cause.tolist()
            continue
        assert islands.min_vm_pu.min() == pytest.approx(after.res_bus.vm_pu.min(), abs=1e-6)
        assert islands.max_vm_pu.max() == pytest.approx(after.res_bus.vm_pu.max(), abs=1e-6)
        loading = np.nanmax(
            np.concatenate([after[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")])
        )
        assert islands.max_loading_percent.max() == pytest.approx(loading, abs=1e-3)


def test_losses_overload_a_mer_at_its_rating():
    net = chain([0, 1], ohm=10)
    result = check(net, [0], {1: 1.0})
    assert result.elc_mw == 0 and not result.ac_ok and result.causes == {"source P rating": 1}
    island = chain([1 - result.ac_elc_mw], ohm=10)
    pp.runpp(island, numba=False)
    assert 0.993 < island.res_ext_grid.p_mw[0] <= 1
    assert check(net, [0], {1: 1.05}).ac_ok


def test_mers_share_by_rating():
    net = chain([0, 0.9, 0], ohm=5)
    assert check(net, [0], {1: 0.61, 3: 0.305}).ac_ok
    net.load.loc[1, "q_mvar"] = 0.8
    assert check(net, [0], {1: 0.62, 3: 0.31}).causes == {"source Q rating": 1}


def test_voltage_and_collapse_are_cured_by_shedding():
    for load, cause in ((5, "undervoltage"), (30, "no AC solution")):
        net = chain([0, load], ohm=0.01, max_i_ka=9)
        pp.create_switch(net, 0, pp.create_line_from_parameters(net, 0, 2, 1, 10, 10, 0, 9), "l", closed=False)
        result = check(net, [1])
        assert result.causes == {cause: 1} and result.islands.ac_ok_after_shedding.all()
        rest = chain([load - result.ac_elc_mw], ohm=10)
        pp.runpp(rest, numba=False)
        assert 0.9 <= rest.res_bus.vm_pu.min() < 0.915


def test_an_overload_by_export_is_cured_without_shedding():
    net = chain([0.2, 0.2])
    add_line(net, 0, 2, tie=True, max_i_ka=0.03)  # about 1 MVA
    pp.create_sgen(net, 2, 1.8)
    result = check(net, [0])
    assert result.causes == {"overload": 1} and result.ac_elc_mw == 0


def test_what_the_intact_net_breaks_is_reported_and_tolerated():
    result = check(fresh("example_multivoltage"), [])
    assert result.ac_ok and any("already breaks" in note for note in result.notes)


def test_a_zero_length_line_is_no_obstacle():
    net = chain([1, 1])
    net.line.loc[1, "length_km"] = 0.0
    assert check(net, []).ac_ok and net.line.length_km[1] == 0


def test_a_sample_is_stated(case33, reference):
    result = pm.validate_islands(case33, reference, {8: 0.5}, max_scenarios=50)
    assert result.scenarios_checked == 50 and "sample of 50" in result.notes[-1]
    assert result.ac_elc_mw > result.elc_mw
