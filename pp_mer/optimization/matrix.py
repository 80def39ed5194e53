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
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy.sparse import csr_array

from pp_mer.common.types import Array
from pp_mer.errors import InputError, SolverError
from pp_mer.optimization.columns import Columns

# Pyomo 6.11 renamed the option that keeps equalities and inequalities as they are.
_MIXED_FORM = (
    {"format": "MIXED_STANDARD_FORM"} if "format" in LinearStandardFormCompiler.CONFIG else {"mixed_form": True}
)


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


def _standard_form(model: Any) -> Any:
    """Let Pyomo write the model as a sparse maximisation."""
    try:
        form = LinearStandardFormCompiler().write(model, set_sense=pyo.maximize, **_MIXED_FORM)
    except InfeasibleConstraintException as error:
        raise SolverError(f"The model has no solution: {error}") from error
    except ValueError as error:
        raise InputError(f"The model must stay linear: {error}") from error
    if form.c.shape[0] != 1:
        raise InputError("The model needs exactly one active objective. Deactivate the others.")
    return form


class Matrix:
    """Maximise ``gain @ x + offset`` with ``row_low <= rows @ x <= row_high`` and ``low <= x <= high``."""

    def __init__(self, model: Any) -> None:
        self.variables = list(model.component_data_objects(pyo.Var))
        column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self._read_variables(model, column_of)

        # Pyomo orders the columns in its own way, and leaves out the variables that no row uses.
        form = _standard_form(model)
        our_column = np.array([column_of[id(variable)] for variable in form.columns], np.int32)
        self._read_rows(form, our_column)
        self.gain = np.zeros(len(self.variables))
        self.gain[our_column] = form.c.toarray()[0]
        self.offset = float(form.c_offset[0])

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

    def _read_rows(self, form: Any, our_column: Array) -> None:
        # A constraint with two sides comes as two neighbouring rows. Keep the first, with both bounds.
        constraints = [row.constraint for row in form.rows]
        is_first = np.array([this is not last for this, last in zip(constraints, [None, *constraints])], bool)
        our_row = np.cumsum(is_first) - 1
        n_rows = int(is_first.sum())

        side = np.array([row.bound_type for row in form.rows])  # -1 for >=, 0 for ==, 1 for <=
        right_hand = np.asarray(form.rhs, float)
        self.row_low = np.full(n_rows, -np.inf)
        self.row_low[our_row[side <= 0]] = right_hand[side <= 0]
        self.row_high = np.full(n_rows, np.inf)
        self.row_high[our_row[side >= 0]] = right_hand[side >= 0]

        kept = csr_array(form.A)[np.flatnonzero(is_first)]
        shape = n_rows, len(self.variables)
        self.rows = csr_array((kept.data.astype(float), our_column[kept.indices], kept.indptr), shape)

        self._constraints = [constraint for constraint, first in zip(constraints, is_first) if first]
        self._rows_by_role: dict[Enum | None, list[int]] = {}
        for row, constraint in enumerate(self._constraints):
            role = _declaration(constraint.parent_component()).role
            self._rows_by_role.setdefault(role, []).append(row)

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
