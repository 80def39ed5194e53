"""Bad input gets a message with the place and the way out, and changes nothing."""

import copy

import numpy as np
import pandas as pd
import pytest

import pp_mer as pm
from tests.nets import chain, same

CALLS = {
    r"critical_load row 20: no bus 140 in net.bus.*reindex_buses": lambda net, _: pm.create_critical_load(
        net, 140, 0.1
    ),
    r"critical_load rows 20 and 21: p_mw is -1.0 and nan": lambda net, _: pm.create_critical_loads(
        net, [2, 3], [-1, np.nan]
    ),
    r"mer row 0: type is diesel.*'generator'": lambda net, _: pm.create_mer(net, 2, 1.0, type="diesel"),
    r"mer row 0: max_p_mw is big": lambda net, _: pm.create_mer(net, 2, "big"),
    r"Did you mean 'max_e_mwh'": lambda net, _: pm.create_mer(net, 2, 1.0, max_e_kwh=1),
    r"differ in length": lambda net, _: pm.create_mers(net, [2, 3], [1, 2, 3]),
    r"critical_load row 0: the index is used twice": lambda net, _: pm.create_critical_load(net, 2, 0.1, index=0),
    r"no line 99 in net.line": lambda net, _: pm.create_fragility(net, [1, 99], points={1: 0.5}),
    r"lognormal curve needs": lambda net, _: pm.create_fragility(net, curve="lognormal"),
    r"n_mers is 34, but there are only 33.*Lower": lambda net, few: pm.place_mers(net, few, 34, 1.0),
    r"n_mers is 3, but there are only 2": lambda net, few: pm.run_prepositioning(net, few, 3, 1.0, candidates=[4, 5]),
    r"total_p_mw is nan": lambda net, few: pm.place_mers(net, few, 2, np.nan),
    r"mers: no bus 0 in net.bus": lambda net, few: pm.expected_load_curtailment(net, few, {0: 1.0}),
    r"mers at bus 2: the power": lambda net, few: pm.expected_load_curtailment(net, few, {2: -1.0}),
    r"no line 0 in net.line": lambda net, _: pm.expected_load_curtailment(
        net, pm.Scenarios(line=pd.DataFrame({0: [True]}))
    ),
    r"2 line columns.*37 rows": lambda net, _: pm.expected_load_curtailment(net, pm.Scenarios(line=[[True, False]])),
    r"True \(failed\) or False": lambda net, _: pm.Scenarios(line=[[0.3]]),
    r"voll_per_mwh is -1": lambda net, few: pm.run_sizing(net, few, voll_per_mwh=-1),
    r"wind_m_per_s is -3": lambda net, _: pm.run_study(net, -3),
    r"more than the limit": lambda net, _: pm.sample_outages(net, n=10**10),
    r"isolation is 'zones'": lambda net, _: pm.reconfigure(net, [1], isolation="zones"),
}


@pytest.mark.parametrize("message", CALLS)
def test_a_bad_call_is_named_and_changes_nothing(case33, reference, message):
    before = copy.deepcopy(case33)
    with pytest.raises(pm.InputError, match=message):
        CALLS[message](case33, reference[:20])
    assert same(case33, before)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "p_mw", np.nan, "load rows 0 and 1: the power or its scaling is NaN"),
        ("load", "p_mw", -1.0, "no load.*create_critical_load"),
        ("load", "p_mw", 0.0, "no load.*create_critical_load"),
        ("load", "bus", 7, "load rows 0 and 1: no buses 7"),
        ("ext_grid", "in_service", False, "no source.*rows 0.*create_ext_grid"),
        ("line", "type", "cs", "Nothing in this net is fragile.*lines=net.line.index"),
        ("line", "r_ohm_per_km", np.nan, "line rows 0 and 1: a length, impedance"),
    ],
)
def test_a_bad_net_is_named(table, column, value, message):
    net = chain([1, 1])
    net[table][column] = value
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=message):
        pm.run_study(net, n_scenarios=10)
    assert same(net, before)


def test_create_takes_names_unless_they_are_unknown_or_shared():
    net = chain([1.0, 1.0, 1.0])
    net.bus["name"], net.line["name"] = ["Grid", "Hospital", "Farm", "Farm"], ["a", "b", "c"]
    pm.create_critical_loads(net, ["Hospital", 3], 0.5)
    pm.create_damage(net, "c")
    assert net.critical_load.bus.tolist() == [1, 3] and net.damage.line.tolist() == [2]
    for name in ("Farm", "School"):
        with pytest.raises(pm.InputError, match=f"bus is {name}, but must be an index of net.bus"):
            pm.create_mer(net, name, 1.0)
