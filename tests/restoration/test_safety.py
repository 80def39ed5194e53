"""Orders that endanger a crew or a generator fail at the step that does so."""

import copy

import networkx as nx
import pandapower as pp
import pandapower.topology
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from tests.nets import add_line, chain

COLUMNS = ["time_h", "action", "element_type", "element", "bus", "p_mw"]


def problems(net, rows):
    """Return the step and the cause of each problem."""
    pm.validate_plan(net, pd.DataFrame([dict(zip(COLUMNS, row)) for row in rows], columns=COLUMNS), periods=4)
    return list(zip(net.res_plan_problem.step, net.res_plan_problem.cause))


@pytest.fixture
def net():
    """Line 1, from bus 1 to 2, takes 3 h to repair, and has no switch. Switch 0 stands at the head of line 0."""
    net = chain([0.1, 0.1, 0.1])
    pp.create_switch(net, 0, 0, "l")
    pm.create_damage(net, 1, repair_h=3.0)
    pm.create_crew(net, 1)
    return net


REPAIR = (0.5, "repair", "crew", 0, 1)


@pytest.mark.parametrize("isolation", [(0, "isolate", "line", 1), (0, "open", "switch", 0)])
def test_a_repair_needs_a_step_that_isolates(net, isolation):
    assert problems(net, [isolation, REPAIR]) == []
    assert problems(net, [REPAIR]) == [(0, "not isolated")]
    assert problems(net, [(0.5, "repair", "line", 1)]) == [(0, "not isolated")]
    assert problems(net, [REPAIR, (1, *isolation[1:])]) == [(0, "not isolated")]


def test_no_switch_closes_onto_a_crew(net):
    def closing_at(time_h):
        return problems(net, [(0, "open", "switch", 0), REPAIR, (time_h, "close", "switch", 0)])

    assert closing_at(1.0) == [(2, "damaged element energised")]
    assert closing_at(3.5) == []


def test_another_fault_is_no_isolation(net):
    pm.create_damage(net, 0)
    assert problems(net, [REPAIR]) == [(0, "not isolated")]
    assert problems(net, [(0, "isolate", "line", 0), REPAIR]) == []


def test_no_mer_feeds_back_onto_a_crew(net):
    pm.create_mer(net, 3, 0.5)
    found = problems(net, [(0, "open", "switch", 0), REPAIR, (1, "connect", "mer", 0, 3)])
    assert found == [(2, "damaged element energised")]


def test_a_crew_that_waits_for_later_damage_needs_isolation_only_then(net):
    net.damage["failed_h"] = 1.0
    assert problems(net, [REPAIR, (1, "isolate", "line", 1)]) == []
    assert problems(net, [REPAIR, (1.5, "isolate", "line", 1)]) == [(0, "not isolated")]


def test_a_crew_stays_until_its_repair_ends(net):
    def leaving_at(time_h):
        return problems(net, [(0, "isolate", "line", 1), REPAIR, (time_h, "drive", "crew", 0, 3)])

    assert leaving_at(3.0) == [(2, "still at work")]
    assert leaving_at(3.5) == []


def test_a_generator_that_was_left_in_the_dark_does_not_come_back_on_load():
    net = chain([0.4])
    pm.create_damage(net, 0, repaired_h=2.0)
    pm.create_mers(net, [1, 1], [0.5, 0.5])
    island = [(0, "isolate", "line", 0), (0, "connect", "mer", 0, 1), (0, "connect", "mer", 1, 1, 0.2)]
    back = [(2, "disconnect", "mer", 0), (2, "return", "line", 0)]
    assert problems(net, [*island, *back]) == [(4, "still connected")]
    assert problems(net, [*island, (2, "disconnect", "mer", 1), *back]) == []


@settings(max_examples=15)
@given(st.lists(st.integers(0, 9), max_size=6), st.integers(0, 3), st.integers(0, 6))
def test_work_is_safe_just_if_pandapower_finds_no_path_to_the_grid(toggled, line, before_work):
    net = chain([0.1] * 4, switches=True)
    add_line(net, 0, 4, tie=True)
    pm.create_damage(net, line, repair_h=3.0)
    plain = copy.deepcopy(net)
    toggled = [switch for switch in toggled if switch in net.switch.index]

    def is_fed():
        graph = pandapower.topology.create_nxgraph(plain)
        own = plain.switch[(plain.switch.element == line) & ~plain.switch.closed]
        ends = {plain.line.from_bus[line], plain.line.to_bus[line]} - set(own.bus)
        return any(nx.has_path(graph, 0, bus) for bus in ends)

    rows = []
    fed_during_work = []
    for switch in [*toggled[:before_work], None, *toggled[before_work:]]:
        if switch is None:
            rows.append((0, "repair", "line", line))
            fed_during_work = []
        else:
            plain.switch.loc[switch, "closed"] = closes = not plain.switch.closed[switch]
            rows.append((0, "close" if closes else "open", "switch", switch))
        fed_during_work.append(is_fed())
    first = len(toggled[:before_work])
    unsafe = [step for step, cause in problems(net, rows) if cause in ("not isolated", "damaged element energised")]
    expected = first + fed_during_work.index(True) if any(fed_during_work) else None
    assert min((step for step in unsafe if step >= first), default=None) == expected
