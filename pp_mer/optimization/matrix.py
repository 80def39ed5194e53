"""A Pyomo model as arrays, so that it can be solved many times with other bounds and fewer integers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy.sparse import csr_array

from pp_mer.common.types import Array
from pp_mer.errors import InputError, SolverError

# Pyomo 6.11 renamed the option that keeps equalities and inequalities as they are.
_MIXED_FORM = (
    {"format": "MIXED_STANDARD_FORM"} if "format" in LinearStandardFormCompiler.CONFIG else {"mixed_form": True}
)


@dataclass(frozen=True)
class Columns:
    """The variables of one name."""

    keys: Array  # a row of indices for each
    at: Array  # its column

    def __getitem__(self, mask: Any) -> "Columns":
        return Columns(self.keys[mask], self.at[mask])


class Matrix:
    """Maximise ``gain @ x + offset`` with ``row_low <= rows @ x <= row_high`` and ``low <= x <= high``."""

    def __init__(self, model: Any) -> None:
        self.variables, self._named = list(model.component_data_objects(pyo.Var)), {}
        column = {id(variable): i for i, variable in enumerate(self.variables)}
        for component in model.component_objects(pyo.Var, descend_into=False):
            self._named[component.name] = (list(component), [column[id(variable)] for variable in component.values()])
        try:
            form = LinearStandardFormCompiler().write(model, set_sense=pyo.maximize, **_MIXED_FORM)
        except InfeasibleConstraintException as error:
            raise SolverError(f"The model has no solution: {error}") from error
        except ValueError as error:
            raise InputError(f"The model must stay linear: {error}") from error
        if form.c.shape[0] != 1:
            raise InputError("The model needs exactly one active objective. Deactivate the others.")
        order = np.array([column[id(variable)] for variable in form.columns], np.int32)
        # A constraint with two sides comes as two rows in a row; keep the first, with both bounds.
        new = np.array(
            [i == 0 or row.constraint is not form.rows[i - 1].constraint for i, row in enumerate(form.rows)], bool
        )
        sides, row_of, rhs = (
            np.array([row.bound_type for row in form.rows]),
            np.cumsum(new) - 1,
            np.asarray(form.rhs, float),
        )
        self.row_low, self.row_high = np.full(new.sum(), -np.inf), np.full(new.sum(), np.inf)
        self.row_low[row_of[sides <= 0]], self.row_high[row_of[sides >= 0]] = rhs[sides <= 0], rhs[sides >= 0]
        rows = csr_array(form.A)[np.flatnonzero(new)]
        self.rows = csr_array((rows.data.astype(float), order[rows.indices], rows.indptr), (new.sum(), len(column)))
        self._constraints = [row.constraint for row, first in zip(form.rows, new) if first]
        self.row_names = np.array([row.parent_component().local_name for row in self._constraints], object)
        self.gain, self.offset = np.zeros(len(column)), float(form.c_offset[0])
        self.gain[order] = form.c.toarray()[0]
        bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in self.variables], float).reshape(-1, 2)
        self.low, self.high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
        self.integer = np.array([variable.is_integer() for variable in self.variables], bool)

    def __getitem__(self, name: str) -> Columns:
        keys, at = self._named.get(name, ([], []))
        return Columns(np.array(keys, int).reshape(len(keys), -1) if keys else np.zeros((0, 5), int), np.array(at, int))

    def mask(self, *names: str) -> Array:
        """Mark the columns of these variables."""
        marked = np.zeros(len(self.gain), bool)
        for name in names:
            marked[self._named.get(name, ([], []))[1]] = True
        return marked

    def table(self, name: str, x: Array, shape: tuple[int, ...], axes: tuple[int, ...], fill: float = 0.0) -> Array:
        """Arrange a variable's values in an array, whose axes are these parts of its index. The other parts add up."""
        columns, cells = self[name], np.full(shape, fill)
        where = tuple(columns.keys[:, axis] for axis in axes)
        cells[where] = 0.0
        np.add.at(cells, where, x[columns.at])
        return cells

    def columns(self, name: str, shape: tuple[int, ...]) -> Array:
        """Arrange a variable's columns by its index; -1 where it has none."""
        named, cells = self[name], np.full(shape, -1)
        cells[tuple(named.keys[:, axis] for axis in range(len(shape)))] = named.at
        return cells

    def row_index(self, names: tuple[str, ...], position: int) -> Array:
        """Return by row one part of its index, if it belongs to these constraints; else -1."""
        return np.array(
            [row.index()[position] if name in names else -1 for row, name in zip(self._constraints, self.row_names)],
            int,
        )

    def assign(self, x: Array) -> None:
        """Give the Pyomo model's variables their values."""
        for variable, value in zip(self.variables, x.tolist()):
            variable.set_value(value, skip_validation=True)
