"""A price list of measures, from a table."""

import re
from typing import Any

import pandas as pd

from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.io.tables.cells import CellError, Finder
from pp_mer.io.tables.read import read_rows
from pp_mer.tables.access import check_format
from pp_mer.tables.checks import checked
from pp_mer.tables.create.measures import add_measures, element_problem


def _elements(finder: Finder, cell: Any, column: str) -> list[int]:
    """Read a cell's elements. Commas, semicolons, bars and spaces part them, unless they are part of a name."""
    if pd.isna(cell):
        return []
    parts = [str(cell).strip().strip("[]")]
    for separator in (r"[;|\n]", ",", r"\s+"):
        pieces = ([part] if finder.knows(part) else re.split(separator, part) for part in parts)
        parts = [piece.strip() for each in pieces for piece in each if piece.strip()]
    return [finder.find(part, column=column) for part in parts]


def import_measures(net: Net, source: PathLike | pd.DataFrame, *, encoding: str | None = None) -> None:
    """Replace the net's measures by those of a CSV file, a spreadsheet or a DataFrame.

    Parameters
    ----------
    net : pandapowerNet
        The net that gets them. If a row is wrong, it stays as it was.
    source : path or DataFrame
        A row for each measure, with the columns of :func:`create_measure`, as :func:`import_table` reads them. A cell of
        ``lines`` or ``switches`` lists indices or names, as ``3 4 7`` or ``Mill Road 1; Mill Road 2``.
    encoding : str
        Only needed for a code page other than Windows-1252.
    """
    check_format(net)
    name, rows, _ = read_rows(net, "measure", source, encoding)
    columns = checked(net, "measure", rows.drop(columns=["lines", "switches"]), source=name)
    finders = {"lines": Finder(net, "line"), "switches": Finder(net, "switch")}
    measures = []
    for number, measure in zip(rows.index, columns.to_dict("records")):
        try:
            measure |= {key: _elements(finder, rows.at[number, key], key) for key, finder in finders.items()}
        except (CellError, LookupError) as error:
            raise InputError(f"{name} row {number}: {error}.") from error
        if problem := element_problem(net, measure["kind"], measure):
            raise InputError(f"{name} row {number}: {problem}.")
        measures.append(measure)
    add_measures(net, measures, keep=False)
