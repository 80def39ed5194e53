"""The public calls: added constraints, other solvers, stopping early, and bad input."""

import copy
import itertools
import signal

import pyomo.environ as pyo
import pytest

import pp_mer as pm
from tests import replay
from tests.nets import chain, same
from tests.restoration.cases import cut_off


def test_a_user_adds_a_constraint():
    net = cut_off([1.0, 1.0], max_p_mw=0.5)
    model = pm.build_restoration_model(net, periods=3)
    model.late = pyo.Constraint(expr=model.mer_connected[0, 1, 0] == 0)
    model.first = pyo.Constraint(expr=model.served_mw[2, 2] >= 0.4)
    assert pm.solve_restoration_model(net, model).served_mwh == pytest.approx(1.0, abs=1e-3)
    assert pyo.value(model.served_mw[2, 2]) >= 0.4 - 1e-9 and pyo.value(model.line_closed[1, 2]) == 1
    model.impossible = pyo.Constraint(expr=model.served_mw[1, 2] >= 0.4)
    with pytest.raises(pm.SolverError, match="constraints that you added"):
        pm.solve_restoration_model(net, model)


def test_another_pyomo_solver():
    assert pm.run_restoration(cut_off([1.0], max_p_mw=0.5), 2, solver="appsi_highs").served_mwh == pytest.approx(
        1.0, abs=1e-3
    )
    with pytest.raises(pm.SolverError, match="no solver named 'nonesuch'"):
        pm.run_restoration(cut_off([1.0]), solver="nonesuch")


def test_there_is_a_plan_with_no_time_and_after_ctrl_c():
    net = pm.networks.restoration33(5)
    hurried = pm.run_restoration(net, time_limit_s=0)
    assert hurried.status == "feasible" and hurried.ac_ok
    assert hurried.weighted_served_mwh / (1 - hurried.gap) >= 179.4
    calls = itertools.count()

    def press_ctrl_c_once(stage, share):
        if next(calls) == 60:  # counted in the solver's steps, not in seconds
            signal.raise_signal(signal.SIGINT)

    stopped = pm.run_restoration(net, progress=press_ctrl_c_once)
    assert stopped.status == "interrupted" and stopped.ac_ok
    assert stopped.weighted_served_mwh > hurried.weighted_served_mwh
    replay.check_schedule(net)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimize_repairs": True}, "net.crew is empty"),
        ({"periods": 0}, "periods is 0"),
        ({"periods": 5000}, "limit"),
        ({"pickup": "all"}, "pickup"),
    ],
)
def test_inconsistent_data_is_named_before_solving(options, message):
    net = cut_off([1.0], max_p_mw=1.0)
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=message):
        pm.run_restoration(net, **options)
    assert same(net, before)


def test_hours_of_work_without_a_crew_are_refused():
    net = chain([1.0])
    pm.create_damage(net, 0, repair_h=2.0)
    with pytest.raises(pm.InputError, match="line 0, but net.crew is empty.*repaired_h"):
        net.run_restoration()
