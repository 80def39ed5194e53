"""A plain runpp as the judge of an operated state."""

import numpy as np
import pandapower as pp
import pandapower.topology as top
import pytest

# The dispatch's sweeps end once no voltage changes by more than this. Each sweep shrinks the error by about the voltage
# drop over the voltage, which is below a half in a state that holds. So what is left is less than the last change.
VM_TOLERANCE_PU = 2e-6


def assert_holds(net, state):
    """Check limits, ratings and the served load on the snapshot, with nothing of pp_mer's own power flow."""
    plain = state.snapshot()
    pp.runpp(plain, numba=False)
    vm = plain.res_bus.vm_pu.dropna()
    low = plain.bus.get("min_vm_pu", 0 * plain.bus.vn_kv).fillna(0).replace(0, 0.9)
    high = plain.bus.get("max_vm_pu", 0 * plain.bus.vn_kv + 2).fillna(2).replace(2, 1.1)
    assert (vm >= low[vm.index] - 1e-6).all() and (vm <= high[vm.index] + 1e-6).all()
    for table in ("line", "trafo", "trafo3w"):
        assert not (plain[f"res_{table}"].loading_percent > 100 + 1e-4).any()
    demand = (net.load.p_mw * net.load.scaling * net.load.in_service).sum()
    assert demand - plain.res_load.p_mw.sum() == pytest.approx(state.unserved_mw, abs=1e-6)
    assert (
        np.allclose(vm, state.buses.vm_pu[vm.index], rtol=0, atol=VM_TOLERANCE_PU)
        and len(vm) == state.buses.vm_pu.count()
    )
    assert loops(plain) <= loops(net)
    return plain


def assert_within_ratings(plain, mers):
    """Check what the MERs, given as {bus: p_mw}, feed in the solved snapshot."""
    for table in ("gen", "sgen"):
        for index, bus in plain[table].bus[plain[table].type == "mer"].items():
            p_mw, q_mvar = plain[f"res_{table}"].loc[index, ["p_mw", "q_mvar"]]
            assert -1e-6 <= p_mw <= mers[bus] + 1e-6 and abs(q_mvar) <= 0.75 * mers[bus] + 1e-6


def loops(net):
    """Count the independent loops, with all grids as one bus."""
    graph = top.create_nxgraph(net)
    graph.add_edges_from(("grid", bus) for bus in net.ext_grid.bus[net.ext_grid.in_service])
    return graph.number_of_edges() - graph.number_of_nodes() + len(list(top.connected_components(graph)))
