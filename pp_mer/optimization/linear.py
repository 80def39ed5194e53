"""Pyomo's linear expressions as the rows of a sparse matrix.

Pyomo's own compiler takes several times as long. The forms that plain sums and multiples take are read here, and all
others are left to Pyomo.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    native_numeric_types,
)
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from pp_mer.common.types import Array
from pp_mer.errors import InputError


def linear_rows(expressions: Sequence[Any], owners: Sequence[Any], column_of: dict[int, int]) -> tuple[Any, Array]:
    """Return the expressions' coefficients, a row for each, and their constant terms.

    ``column_of`` gives each variable's column by its ``id``. An error names the expression's owner.
    """
    columns: list[int] = []
    coefficients: list[float] = []

    def add(term: Any, factor: float) -> float:
        """Append a multiple of a term's variables to the last row, and return that multiple of its constant."""
        kind = type(term)
        if kind is MonomialTermExpression or kind is ProductExpression:
            first, second = term.args
            if type(first) in native_numeric_types:
                return add(second, factor * first)
        elif kind is LinearExpression or kind is SumExpression:
            return sum([add(part, factor) for part in term.args], 0.0)
        elif kind is NegationExpression:
            return add(term.args[0], -factor)
        elif kind in native_numeric_types:
            return factor * float(term)
        elif (column := column_of.get(id(term))) is not None:
            columns.append(column)
            coefficients.append(factor)
            return 0.0
        elif term.is_named_expression_type():
            return add(term.expr, factor)
        return add_by_pyomo(term, factor)

    def add_by_pyomo(term: Any, factor: float) -> float:
        form = generate_standard_repn(term, quadratic=False)
        if not form.is_linear():
            raise InputError(f"The model must stay linear, but {owners[len(constants)].name} is not.")
        for coefficient, variable in zip(form.linear_coefs, form.linear_vars):
            if id(variable) not in column_of:
                raise InputError(f"{owners[len(constants)].name} uses {variable.name}, which is not of this model.")
            add(variable, factor * coefficient)
        return factor * float(form.constant)

    row_starts = [0]
    constants: list[float] = []
    for expression in expressions:
        constants.append(add(expression, 1.0))
        row_starts.append(len(columns))
    entries = np.array(coefficients, float), np.array(columns, np.int32), np.array(row_starts, np.int32)
    rows = csr_array(entries, (len(constants), len(column_of)))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows, np.array(constants, float)
