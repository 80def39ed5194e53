"""A Pyomo model as arrays, so that it can be solved many times with other bounds, fewer rows and fewer integers.

Whoever builds the model calls ``declare`` on its components. A search can then ask for::

    matrix.variable(name)                      # a variable's ``Columns``
    matrix.rows_with(role, other_role)         # a mask along the rows
    matrix.row_axis("step", role, other_role)  # by row: its step if it has one of these roles, else -1

A constraint that was not declared, such as a user's own, has no role. So no relaxation ever drops it.
"""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_mer.common.types import Array
from pp_mer.errors import InputError, SolverError
from pp_mer.optimization.columns import Columns
from pp_mer.optimization.linear import linear_rows

# All that a linear model may hold. Any other part, such as a disjunction, would be passed over in silence.
_LINEAR_PARTS = {
    pyo.Block,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.Constraint,
    pyo.Expression,
    pyo.Objective,
    pyo.Param,
    pyo.RangeSet,
    pyo.Set,
    pyo.SetOf,
    pyo.Suffix,
    pyo.Var,
}
_ROUNDING = 1e-8


class _Declaration(NamedTuple):
    axes: tuple[str, ...]
    role: Enum | None


def declare(component: Any, axes: tuple[str, ...], role: Enum | None = None) -> None:
    """Name the parts of a Pyomo variable's or constraint's index, and give a constraint its role."""
    if len(component) and component.dim() != len(axes):
        raise ValueError(f"The index of {component.name} does not match its axes {axes}.")
    # Kept on the component, so that it survives a clone, and does not pass to a user's component of the same name.
    component.pp_mer_declaration = _Declaration(axes, role)


def _declaration(component: Any) -> _Declaration:
    return getattr(component, "pp_mer_declaration", _Declaration((), None))


def _check_parts(model: Any) -> None:
    if others := model.collect_ctypes(active=True) - _LINEAR_PARTS:
        names = ", ".join(sorted(kind.__name__ for kind in others))
        raise InputError(f"The model must stay linear, but has parts of the kind {names}. Write them as constraints.")


class Matrix:
    """Maximise ``gain @ x + offset`` with ``row_low <= rows @ x <= row_high`` and ``low <= x <= high``."""

    def __init__(self, model: Any) -> None:
        _check_parts(model)
        self.variables = list(model.component_data_objects(pyo.Var))
        column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self._read_variables(model, column_of)
        self._read_rows(model, column_of)
        self._read_objective(model, column_of)

    def _read_variables(self, model: Any, column_of: dict[int, int]) -> None:
        pairs = [(variable.value,) * 2 if variable.fixed else variable.bounds for variable in self.variables]
        bounds = np.array(pairs, float).reshape(-1, 2)  # a missing bound is None, which becomes NaN
        self.low = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
        self.high = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])
        self.integer = np.array([variable.is_integer() for variable in self.variables], bool)

        self._declared: dict[str, Columns] = {}
        for component in model.component_objects(pyo.Var, descend_into=False):
            if axes := _declaration(component).axes:
                keys = np.array(list(component), int).reshape(-1, len(axes))
                at = np.array([column_of[id(variable)] for variable in component.values()], int)
                self._declared[component.name] = Columns(component.name, axes, keys, at, len(self.variables))

    def _read_rows(self, model: Any, column_of: dict[int, int]) -> None:
        self._constraints: list[Any] = []
        self._rows_by_role: dict[Enum | None, list[int]] = {}
        for component in model.component_objects(pyo.Constraint, active=True):
            first_row = len(self._constraints)
            self._constraints += [constraint for constraint in component.values() if constraint.active]
            rows = self._rows_by_role.setdefault(_declaration(component).role, [])
            rows += range(first_row, len(self._constraints))

        relations = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in self._constraints]
        self.rows, constants = linear_rows([body for _, body, _ in relations], self._constraints, column_of)
        self.row_low = np.array([-np.inf if low is None else low for low, _, _ in relations], float) - constants
        self.row_high = np.array([np.inf if high is None else high for _, _, high in relations], float) - constants
        is_empty = np.diff(self.rows.indptr) == 0
        is_broken = is_empty & ((self.row_low > _ROUNDING) | (self.row_high < -_ROUNDING))
        if is_broken.any():
            raise SolverError(
                f"The model has no solution: {self._constraints[is_broken.argmax()].name} can never hold."
            )

    def _read_objective(self, model: Any, column_of: dict[int, int]) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError("The model needs exactly one active objective. Deactivate the others.")
        gains, constants = linear_rows([objectives[0].expr], objectives, column_of)
        sign = 1.0 if objectives[0].sense == pyo.maximize else -1.0
        self.gain = sign * gains.toarray()[0]
        self.offset = sign * float(constants[0])

    def variable(self, name: str) -> Columns:
        """Return the columns of a declared variable."""
        if name not in self._declared:
            raise KeyError(f"The model declares no variable {name!r}.")
        return self._declared[name]

    def rows_with(self, *roles: Enum) -> Array:
        """Mark the rows that have one of these roles."""
        marked = np.zeros(len(self.row_low), bool)
        for role in roles:
            if not isinstance(role, Enum):
                raise TypeError(f"{role!r} is not a role. Pass a member of the model's enumeration of roles.")
            marked[self._rows_by_role.get(role, [])] = True
        return marked

    def row_axis(self, axis: str, *roles: Enum) -> Array:
        """Return each row's place on an axis if it has one of these roles, and -1 for all other rows."""
        places = np.full(len(self.row_low), -1)
        for row in np.flatnonzero(self.rows_with(*roles)).tolist():
            constraint = self._constraints[row]
            axes = _declaration(constraint.parent_component()).axes
            if axis not in axes:
                raise KeyError(f"The constraint {constraint.name} has no axis {axis!r}. It has {', '.join(axes)}.")
            index = constraint.index()
            places[row] = index[axes.index(axis)] if len(axes) > 1 else index
        return places

    def assign(self, x: Array) -> None:
        """Give the Pyomo model's variables their values."""
        for variable, value in zip(self.variables, x.tolist()):
            variable.set_value(value, skip_validation=True)
