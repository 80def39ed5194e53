"""The columns of one variable, addressed by the names of its axes.

A model declares each variable with the names of its index's parts, such as ``("source", "node", "period")``.
A search then never needs to know their order::

    connected.at                                     # the positions in x of all its entries
    connected.axis("source")                         # along ``at``: each entry's source
    connected.tuples("source", "node")               # the same for several axes, as a list of tuples
    connected.where(source=2, period=range(4, 9))    # some of its entries; a collection means "any of these"
    connected[x[connected.at] > 0.5]                 # some of its entries, by a mask along ``at``
    connected.mask(period=last)                      # a new boolean array along x; combine masks with |
    connected.table(x, period=24, source=3)          # its values in a (24, 3) array, summed over the nodes
    connected.positions(source=3, node=9, period=24) # its positions in x in a (3, 9, 24) array, -1 where it has none

An axis that the variable does not have raises ``KeyError``, even if the variable has no entries.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_mer.common.types import Array


@dataclass(frozen=True, eq=False)
class Columns:
    """The entries of one variable, or some of them."""

    name: str
    axes: tuple[str, ...]
    keys: Array  # (entries, axes): each entry's index
    at: Array  # by entry: its column in the matrix
    n_columns: int  # of the whole matrix

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, selected: Array) -> "Columns":
        return replace(self, keys=self.keys[selected], at=self.at[selected])

    def axis(self, name: str) -> Array:
        """Return each entry's place on this axis."""
        if name not in self.axes:
            raise KeyError(f"The variable {self.name} has no axis {name!r}. It has {', '.join(self.axes)}.")
        return self.keys[:, self.axes.index(name)]

    def tuples(self, *names: str) -> list[tuple[Any, ...]]:
        """Return each entry's places on these axes."""
        return list(zip(*(self.axis(name).tolist() for name in names)))

    def where(self, **places: int | Iterable[int]) -> "Columns":
        """Keep the entries that lie, on each named axis, at the given place or at one of the given places."""
        selected = np.ones(len(self), bool)
        for name, place in places.items():
            wanted = list(place) if isinstance(place, Iterable) else [place]
            selected &= np.isin(self.axis(name), wanted)
        return self[selected]

    def mask(self, **places: int | Iterable[int]) -> Array:
        """Mark, among all the matrix's columns, the entries that ``where`` keeps."""
        marked = np.zeros(self.n_columns, bool)
        marked[self.where(**places).at] = True
        return marked

    def table(self, x: Array, fill: float = 0.0, **sizes: int) -> Array:
        """Arrange the variable's values in an array with these axes, in the order given.

        The values add up over the axes that are left out. A cell with no entry holds ``fill``.
        """
        cell = tuple(self.axis(name) for name in sizes)
        values = np.full(tuple(sizes.values()), fill, float)
        values[cell] = 0.0
        np.add.at(values, cell, x[self.at])
        return values

    def positions(self, **sizes: int) -> Array:
        """Arrange the variable's columns in an array with all its axes, in the order given; -1 where it has none."""
        cell = tuple(self.axis(name) for name in sizes)
        if len(sizes) < len(self.axes):
            raise KeyError(f"The positions of {self.name} need a size for each of {', '.join(self.axes)}.")
        columns = np.full(tuple(sizes.values()), -1)
        columns[cell] = self.at
        return columns
