"""A small dual simplex for one island: many controls between 0 and 1, and the few limits that bind.

It starts with every control where it gains most, as if there were no limits. Rows are added, and their bounds moved,
as the power flow finds them broken. Neither spoils the dual feasibility of the basis, so each solve goes on from the
last. A solver's library would spend more on the call than this spends on the answer.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE, Simplex

_FEASIBLE = 1e-9
_LEAST_PIVOT = 1e-9
_MOST_PIVOTS = 1000  # guards against cycling; the power flow judges the result in any case


@inner
def add_column(simplex: Simplex, variable: int, gain: float, high: float) -> None:
    """Add a variable from 0 to ``high`` that no row holds yet."""
    count, new = simplex.count[0], simplex.variable[variable]
    new.low = 0.0
    new.high = high
    new.at_high = gain > 0
    new.value = high if new.at_high else 0.0
    simplex.column[count.columns].variable = variable
    simplex.column[count.columns].reduced_gain = gain
    for r in range(count.rows):
        simplex.tableau[r, count.columns] = 0.0
    count.columns += 1


@inner
def add_row(simplex: Simplex, control: Array, penalty: float) -> None:
    """Add a row with the controls' ``slope``. It may overshoot at a ``penalty``, so there always is a solution."""
    count, tableau = simplex.count[0], simplex.tableau
    new, overshoot = count.rows, count.controls + 2 * count.rows
    add_column(simplex, overshoot, -penalty, np.inf)
    for j in range(count.columns):
        variable = simplex.column[j].variable
        tableau[new, j] = control[variable].slope if variable < count.controls else 0.0
    tableau[new, count.columns - 1] = -1.0
    for r in range(count.rows):
        if simplex.basic[r] < count.controls and control[simplex.basic[r]].slope != 0:
            slope = control[simplex.basic[r]].slope
            for j in range(count.columns):
                tableau[new, j] += slope * tableau[r, j]
    activity = simplex.variable[overshoot + 1]
    activity.low = -np.inf
    activity.high = np.inf
    activity.value = 0.0  # only its changes matter
    activity.at_high = False
    simplex.basic[new] = overshoot + 1
    count.rows += 1


@inner
def allow(simplex: Simplex, row: int, headroom: float) -> None:
    """Let a row rise by ``headroom`` from where the controls now put it. Negative headroom makes it fall."""
    overshoot = simplex.count[0].controls + 2 * row
    activity = simplex.variable[overshoot + 1]
    activity.high = activity.value + simplex.variable[overshoot].value + headroom


@inner
def binds(simplex: Simplex, row: int) -> bool:
    return simplex.variable[simplex.count[0].controls + 2 * row + 1].at_high


@inner
def overshoot(simplex: Simplex, row: int) -> float:
    return simplex.variable[simplex.count[0].controls + 2 * row].value


@inner
def shadow_price(simplex: Simplex, row: int) -> float:
    """Return what one more unit of headroom in a row would gain."""
    count = simplex.count[0]
    if binds(simplex, row):
        for j in range(count.columns):
            if simplex.column[j].variable == count.controls + 2 * row + 1:
                return simplex.column[j].reduced_gain
    return 0.0


@inner
def _move(simplex: Simplex, column: int, change: float) -> None:
    """Change a nonbasic variable, and the basic ones with it."""
    simplex.variable[simplex.column[column].variable].value += change
    for r in range(simplex.count[0].rows):
        simplex.variable[simplex.basic[r]].value += simplex.tableau[r, column] * change


@inner
def _sift_down(heap: Array, size: int, hole: int) -> None:
    column, ratio = heap[hole].column, heap[hole].ratio
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and heap[child + 1].ratio < heap[child].ratio:
            child += 1
        if heap[child].ratio >= ratio:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole].column = column
    heap[hole].ratio = ratio


@inner
def _ratio_test(simplex: Simplex, row: int, shortfall: float) -> int:
    """Change a basic variable by ``shortfall``, giving up the cheapest variables first.

    Those that are used up go to their other bound. Return the column of the one that is used in part.
    """
    heap, size = simplex.heap, 0
    for j in range(simplex.count[0].columns):
        effect = simplex.tableau[row, j]
        if abs(effect) > _LEAST_PIVOT:
            at_high = simplex.variable[simplex.column[j].variable].at_high
            if (effect * shortfall > 0) != at_high:
                heap[size].column = j
                heap[size].ratio = abs(simplex.column[j].reduced_gain / effect)
                size += 1
    for hole in range(size // 2 - 1, -1, -1):
        _sift_down(heap, size, hole)
    while size:
        j = heap[0].column
        variable = simplex.variable[simplex.column[j].variable]
        change = shortfall / simplex.tableau[row, j]
        span = variable.high - variable.low
        if abs(change) <= span or size == 1:
            _move(simplex, j, change)
            return j
        change = -span if variable.at_high else span
        _move(simplex, j, change)
        variable.at_high = not variable.at_high
        shortfall -= change * simplex.tableau[row, j]
        size -= 1
        heap[0] = heap[size]
        _sift_down(heap, size, 0)
    return NONE


@inner
def _pivot(simplex: Simplex, row: int, column: int) -> None:
    """Exchange a row's basic variable for a column's."""
    count, tableau = simplex.count[0], simplex.tableau
    inverse = 1 / tableau[row, column]
    tableau[row, column] = -1.0
    for j in range(count.columns):
        tableau[row, j] *= -inverse
    for r in range(count.rows):
        factor = tableau[r, column]
        if r != row and factor != 0:
            tableau[r, column] = 0.0
            for j in range(count.columns):
                tableau[r, j] += factor * tableau[row, j]
    factor = simplex.column[column].reduced_gain
    simplex.column[column].reduced_gain = 0.0
    for j in range(count.columns):
        simplex.column[j].reduced_gain += factor * tableau[row, j]
    entering = simplex.column[column].variable
    simplex.column[column].variable = simplex.basic[row]
    simplex.basic[row] = entering
    simplex.variable[entering].at_high = False
    count.work += count.rows * count.columns // 8


@inner
def solve(simplex: Simplex) -> None:
    """Bring every variable within its bounds, at the least loss."""
    count = simplex.count[0]
    for j in range(count.columns):  # a row that binds follows its bound
        variable = simplex.variable[simplex.column[j].variable]
        if variable.at_high and variable.value != variable.high:
            _move(simplex, j, variable.high - variable.value)
    for _ in range(_MOST_PIVOTS):
        row, shortfall = NONE, _FEASIBLE
        for r in range(count.rows):
            variable = simplex.variable[simplex.basic[r]]
            beyond = min(max(variable.value, variable.low), variable.high) - variable.value
            if abs(beyond) > abs(shortfall):
                row, shortfall = r, beyond
        if row == NONE:
            return
        column = _ratio_test(simplex, row, shortfall)
        if column == NONE:
            return
        simplex.variable[simplex.basic[row]].at_high = shortfall < 0
        _pivot(simplex, row, column)
