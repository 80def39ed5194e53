"""The parts of a ``Program`` that is written in blocks: numbered rows and variables, and a sparse matrix."""

import math

import numpy as np
from scipy.sparse import coo_array, csc_array

from pp_mer.common.types import Array


class Entries:
    """The entries of a sparse matrix, as they are gathered."""

    def __init__(self) -> None:
        self._parts = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]]

    def add(self, rows: Array | int, columns: Array | int, values: Array | float) -> None:
        """Add entries. The three arguments are broadcast against each other."""
        self._parts.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, n_rows: int, n_columns: int) -> csc_array:
        """Return the matrix. Entries at one place add up."""
        rows, columns, values = map(np.concatenate, zip(*self._parts))
        matrix = csc_array(coo_array((values, (rows, columns)), (n_rows, n_columns)))
        matrix.eliminate_zeros()
        return matrix


class Numbering:
    """Hands out the numbers of rows or of variables, and keeps their limits."""

    def __init__(self) -> None:
        self.low = np.zeros(0)
        self.high = np.zeros(0)

    def __len__(self) -> int:
        return len(self.low)

    def new(self, shape: tuple[int, ...], low: Array | float = -math.inf, high: Array | float = 0.0) -> Array:
        """Return new numbers in this shape."""
        first = len(self)
        self.low = np.append(self.low, np.broadcast_to(low, shape))
        self.high = np.append(self.high, np.broadcast_to(high, shape))
        return np.arange(first, len(self)).reshape(shape)
