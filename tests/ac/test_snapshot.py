"""A state's plain net, under runpp, against the stacked power flow of the same state."""

import numpy as np
import pandapower as pp
import pytest

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches, normal_source
from pp_mer.ac.snapshot import plain_net
from pp_mer.case.sources import generator
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.view import read_feeder
from tests.conftest import fresh
from tests.nets import add_line, chain


def state_of(feeder, closed, failed, sources, share):
    island = feeder.islands(closed)
    live = np.isin(island, [island[source.unit.node] for source in sources if source.mode == SLACK])
    p_mw, q_mvar = feeder.node_demand
    running = [source for source in sources if live[source.unit.node]]
    branches = live_branches(feeder, live, closed, failed)
    return OperatingPoint(np.flatnonzero(live), *branches, share * p_mw[live], share * q_mvar[live], running)


def solved_alike(net, feeder, state, failed):
    flow = PowerFlow(net, feeder).solve([state])[0]
    plain = plain_net(net, feeder, state, failed)
    pp.runpp(plain, numba=False)
    is_bus = state.nodes < len(feeder.bus)
    vm_pu = plain.res_bus.vm_pu.loc[net.bus.index].dropna()
    assert vm_pu.index.tolist() == feeder.bus[state.nodes[is_bus]].tolist()
    assert vm_pu.to_numpy() == pytest.approx(flow.vm_pu[is_bus], abs=1e-6)
    is_line = feeder.branches.table[state.closed] == "line"
    loading = plain.res_line.loading_percent.to_numpy()[state.closed[is_line]]
    assert loading == pytest.approx(flow.branch[is_line, 0], abs=1e-3)
    return plain


@pytest.mark.parametrize("name", ["case123", "mv_oberrhein", "example_multivoltage"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_damaged_and_switched_net_with_mers_gives_the_stacked_flow(name, seed):
    net = fresh(name)
    feeder = read_feeder(net)
    branches = feeder.branches
    rng = np.random.default_rng(seed)
    failed = np.zeros(len(branches), bool)
    failed[rng.choice(branches.of("line"), 3)] = True
    failed[branches.of("trafo")[-1:]] = seed == 0
    closed = branches.closed & ~failed
    switched = np.flatnonzero(closed & branches.gap.any(axis=1))
    closed[rng.permutation(switched)[:3]] = False
    order = np.append(np.flatnonzero(closed), np.flatnonzero(branches.tie & ~failed))
    closed[order[kruskal(feeder.n_nodes, branches.ends[order])[1]]] = True

    sources = [*map(grid_source, feeder.grids[seed:]), *map(normal_source, feeder.units)]
    island = feeder.islands(closed)
    fed = [island[grid.node] for grid in feeder.grids[seed:]]
    for number, root in enumerate(np.setdiff1d(island, fed)[:2]):
        sources.append(Setpoint(generator(5.0).unit._replace(element=number, node=root), SLACK, vm_pu=1.02))
        sources.append(
            Setpoint(
                generator(1.0).unit._replace(element=9, node=np.flatnonzero(island[: len(net.bus)] == root)[-1]),
                FIXED,
                0.01,
                0.005,
            )
        )
    solved_alike(net, feeder, state_of(feeder, closed, failed, sources, share=0.2), failed)


def test_a_line_opens_at_its_switch_and_a_failed_one_goes_out_of_service():
    net = chain([0.1, 0.2, 0.3])
    opened = pp.create_switch(net, 2, 1, "l")
    add_line(net, 0, 2, tie=True)
    feeder = read_feeder(net)
    closed = np.array([True, False, False, True])
    failed = np.array([False, False, True, False])
    sources = [grid_source(feeder.grids[0]), Setpoint(generator(1.0).at(3).unit, SLACK)]
    plain = solved_alike(net, feeder, state_of(feeder, closed, failed, sources, share=1.0), failed)
    assert plain.line.in_service.tolist() == [True, True, False, True]
    assert plain.switch.index[~plain.switch.closed].tolist() == [opened]
    assert plain.gen[["name", "bus", "slack"]].to_numpy().tolist() == [["MER 0", 3, True]]
    assert plain.res_gen.p_mw[0] == pytest.approx(0.3)
    assert net.switch.closed[opened] and net.line.in_service[2] and net.gen.empty


def test_a_dark_net_still_solves():
    net = chain([1.0])
    feeder = read_feeder(net)
    failed = np.zeros(1, bool)
    plain = plain_net(net, feeder, state_of(feeder, ~failed, failed, [], share=1.0))
    pp.runpp(plain, numba=False)
    assert plain.res_bus.vm_pu.loc[net.bus.index].isna().all()
