"""Named axes and roles, against the Pyomo model that they describe."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest

import pp_mer as pm
from pp_mer.optimization.matrix import Matrix, declare
from pp_mer.scheduling.model.names import ModelColumns, Role
from tests.nets import add_line, chain

PERIODS = 4


@pytest.fixture
def model():
    net = chain([0.3, 0.2, 0.4], switches=True)
    add_line(net, 1, 3, tie=True)
    pm.create_damage(net, 0, 3.0)
    pm.create_mer(net, 0, 0.5)
    pm.create_mer_stations(net, [1, 3])
    return pm.build_restoration_model(net, periods=PERIODS, period_h=1.0)


def test_axes_address_the_models_own_variables(model):
    matrix = Matrix(model)
    connected = ModelColumns.of(matrix).connected
    marked = [matrix.variables[column].name for column in np.flatnonzero(connected.mask(period=PERIODS - 1))]
    assert len(marked) == 2
    assert marked == [variable.name for (_, _, t), variable in model.connected.items() if t == PERIODS - 1]

    x = np.arange(len(matrix.gain), dtype=float)
    matrix.assign(x)
    by_period = [sum(v.value for (_, _, t), v in model.connected.items() if t == period) for period in range(PERIODS)]
    assert connected.table(x, period=PERIODS, source=1)[:, 0].tolist() == by_period
    positions = connected.positions(period=PERIODS, node=4, source=1)
    assert all(positions[t, node, s] == variable.value for (s, node, t), variable in model.connected.items())


def test_every_variable_is_listed_and_an_unneeded_one_is_empty(model):
    built = {variable.name for variable in model.component_objects(pyo.Var)}
    assert built == {field.name for field in dataclasses.fields(ModelColumns)}
    follows = ModelColumns.of(Matrix(model)).follows
    assert len(follows.axis("crew")) == 0
    assert not follows.mask().any()


def test_wrong_names_raise(model):
    matrix = Matrix(model)
    columns = ModelColumns.of(matrix)
    with pytest.raises(KeyError, match="conected"):
        matrix.variable("conected")
    with pytest.raises(KeyError, match="no axis 'step'"):
        columns.connected.mask(step=0)
    with pytest.raises(KeyError, match="no axis 'team'"):
        columns.follows.axis("team")
    with pytest.raises(KeyError, match="a size for each"):
        columns.connected.positions(period=PERIODS)
    with pytest.raises(KeyError, match="no axis 'period'"):
        matrix.row_axis("period", Role.VOLTAGE_DROP)
    with pytest.raises(TypeError, match="not a role"):
        matrix.rows_with("voltage_drop")
    with pytest.raises(ValueError, match="does not match"):
        declare(model.connected, ("source", "period"))


def test_roles_mark_their_rows_and_never_a_users(model):
    steps = Matrix(model).row_axis("step", Role.VOLTAGE_DROP)
    assert steps[steps >= 0].tolist() == [k for _, k, _ in model.voltage_drop]

    model.del_component("voltage_drop")
    model.voltage_drop = pyo.Constraint(expr=sum(model.connected.values()) <= 1)  # the user's, under a name of ours
    matrix = Matrix(model)
    assert not matrix.rows_with(Role.VOLTAGE_DROP).any()
    assert np.flatnonzero(~matrix.rows_with(*Role)).tolist() == [len(matrix.row_low) - 1]
