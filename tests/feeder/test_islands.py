"""Reconfiguration against pandapower.topology, and the rules for real nets."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import topology

import pp_mer as pm
from tests.conftest import fresh
from tests.nets import add_line, chain, relabelled


def loops(net):
    graph = topology.create_nxgraph(net)
    graph.add_edges_from(("grid", bus) for bus in net.ext_grid.bus)
    return graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)


def elc(net, lines, **options):
    return pm.expected_load_curtailment(net, pm.Scenarios(line=net.line.index.isin(lines)[None]), **options)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    "name", ["case33", "case123", "mv_oberrhein", "create_cigre_network_mv", "example_multivoltage"]
)
def test_islands_agree_with_pandapower(name, shuffle):
    net, rng = fresh(name), np.random.default_rng(0)
    net = relabelled(net, 1)[0] if shuffle else net
    critical = net.critical_load if "critical_load" in net else net.load.assign(p_mw=net.load.p_mw * net.load.scaling)
    for _ in range(6):
        failed = net.line.index[rng.random(len(net.line)) < rng.uniform(0.02, 0.3)]
        state, after = pm.reconfigure(net, failed), copy.deepcopy(net)
        after.line.loc[failed, "in_service"] = False
        before = loops(after)
        after.line.loc[state.closed_ties, "in_service"] = True
        after.switch.loc[state.closed_switches, "closed"] = True
        parts = {frozenset(part) for part in topology.connected_components(topology.create_nxgraph(after))}
        assert parts == {frozenset(buses) for buses in state.island.groupby(state.island).groups.values()}
        assert loops(after) == before
        dark = topology.unsupplied_buses(after)
        assert dark == set(state.supply.index[state.supply != "grid"])
        assert elc(net, failed) == pytest.approx(critical.p_mw[critical.bus.isin(dark)].sum())
        after.switch["closed"] = True  # no tie that stayed open would have helped
        after.line["in_service"] = ~after.line.index.isin(failed)
        assert topology.unsupplied_buses(after) == dark


def test_out_of_service_lines_are_ties_only_without_open_switches():
    net = chain([1, 1, 1])
    spare = add_line(net, 0, 3)
    net.line.loc[spare, "in_service"] = False
    assert pm.reconfigure(net, [0]).closed_ties == [spare]
    assert pm.reconfigure(net, [0], ties="none").closed_ties == []
    add_line(net, 1, 3, tie=True)
    assert elc(net, [0]) == 3
    pm.set_options(net, ties="all")
    assert elc(net, [0]) == 0


def test_no_tie_joins_two_live_grids_and_a_slack_gen_is_a_grid():
    net = chain([1, 1, 1], switches=True)
    pp.create_gen(net, 3, 0.0, slack=True)
    net.switch.loc[1, "closed"] = False
    assert pm.reconfigure(net, []).closed_ties == []
    assert pm.reconfigure(net, [0]).closed_ties == [1]
    assert pm.reconfigure(net, [], failed_ext_grids=[0]).closed_ties == [1]


def test_zone_isolation_drops_all_up_to_the_switches():
    net = chain([1, 2, 4, 8])
    pp.create_switch(net, 1, 1, "l")
    pp.create_switch(net, 3, 3, "l")
    add_line(net, 0, 4, tie=True)
    assert elc(net, [2]) == 0
    assert elc(net, [2], isolation="zone") == 6 == elc(net, [2], isolation="zone", mers={2: 10})
    assert pm.reconfigure(net, [2], isolation="zone").island.tolist() == [0, 0, -1, -1, 0]


def test_generation_holds_an_island_only_if_it_forms_the_grid():
    net = chain([1, 1])
    pp.create_sgen(net, 2, 1.0, scaling=0.5)
    assert elc(net, [0]) == 2
    assert elc(net, [0], mers={1: 1.0}) == 0.5
    net.sgen["grid_forming"] = True
    assert elc(net, [0]) == 1.5
    assert pm.reconfigure(net, [0]).supply.tolist() == ["grid", "microgrid", "microgrid"]


def test_heaviest_weights_are_served_first():
    net = chain([1, 1, 1])
    pm.create_critical_loads(net, [1, 2, 3], 0.5, [1, 5, 2])
    assert elc(net, [0], mers={1: 0.75}) == pytest.approx(0.25 * 2 + 0.5)


def test_transformers_and_the_grid_can_fail():
    net = fresh("create_cigre_network_mv")
    total = net.load.p_mw.sum()
    assert pm.expected_load_curtailment(
        net, pm.Scenarios(ext_grid=[[True], [False]], probability=[1, 3])
    ) == pytest.approx(total / 4)
    assert pm.expected_load_curtailment(net, pm.Scenarios(trafo=pd.DataFrame({0: [True]}))) == 0
    assert pm.expected_load_curtailment(net, pm.Scenarios(trafo=[[True, True]])) == pytest.approx(total)
