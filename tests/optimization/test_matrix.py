"""A Pyomo model as arrays, against Pyomo's own evaluation of it."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pp_mer.errors import InputError, SolverError
from pp_mer.optimization.matrix import Matrix


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(-5, 5))
    model.known = pyo.Var(initialize=2.5)
    model.known.fix()
    model.price = pyo.Param(initialize=3.0, mutable=True)
    model.total = pyo.Expression(expr=sum(model.x.values()) + 1)
    model.cost = pyo.Objective(expr=2 * model.total - model.price * model.x[1] + 7)
    return model


def test_rows_and_objective_have_the_values_that_pyomo_gives_them(model):
    x = model.x
    model.rules = pyo.ConstraintList()
    model.rules.add(x[0] + 2 * x[1] - x[0] <= 4)
    model.rules.add(-(x[0] - 3 * (x[2] + 1)) >= x[1] / 4)
    model.rules.add((-1, (x[0] + x[1] - 2) / 5 + model.known * x[2], model.price))
    model.rules.add(np.float64(1.5) * model.total == (x[1] - 1) * model.price + model.known)
    model.rules.add(x[0] <= -99).deactivate()
    model.part = pyo.Block()
    model.part.rule = pyo.Constraint(expr=model.known**2 * x[0] >= model.price**2)
    matrix = Matrix(model)

    point = np.array([0.3, -1.7, 4.1, 2.5])
    matrix.assign(point)
    active = list(model.component_data_objects(pyo.Constraint, active=True))
    assert matrix.row_high - matrix.rows @ point == pytest.approx([rule.uslack() for rule in active])
    assert matrix.rows @ point - matrix.row_low == pytest.approx([rule.lslack() for rule in active])
    assert matrix.gain @ point + matrix.offset == pytest.approx(-pyo.value(model.cost))
    assert matrix.low[3] == matrix.high[3] == 2.5


@pytest.mark.parametrize(
    ("part", "error", "words"),
    [
        (lambda x: pyo.Constraint(expr=2 * x[0] * x[1] <= 1), InputError, "linear, but extra is not"),
        (lambda x: pyo.SOSConstraint(var=x, sos=1), InputError, "SOSConstraint"),
        (lambda x: pyo.Objective(expr=x[0]), InputError, "exactly one active objective"),
        (lambda x: pyo.Constraint(expr=x[0] - x[0] >= 1), SolverError, "extra can never hold"),
    ],
)
def test_what_no_matrix_can_hold_is_refused(model, part, error, words):
    model.extra = part(model.x)
    with pytest.raises(error, match=words):
        Matrix(model)


def test_a_variable_of_another_model_is_refused(model):
    other = model.clone()
    model.extra = pyo.Constraint(expr=model.x[0] + other.x[1] <= 1)
    with pytest.raises(InputError, match="not of this model"):
        Matrix(model)
