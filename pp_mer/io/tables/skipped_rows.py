"""Rows that are no part of the table: comments, rules and totals."""

import logging
import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from pp_mer.common.arguments import counted
from pp_mer.common.types import Net
from pp_mer.io.tables import cells as parse
from pp_mer.io.tables.ambiguous_cells import file_marks
from pp_mer.io.tables.headers import COLUMNS, lacking, meanings
from pp_mer.io.tables.sheets import Sheet, squeezed

logger = logging.getLogger(__name__)
_RULE = re.compile(r"[-–—=_`]*")
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")


def _is_data(net: Net, table: str, header: list[str], cells: list[Any]) -> bool:
    """Tell whether a row that starts with ``#`` is one of the table, such as that of "# 1 Pump"."""
    known = meanings(table, header)
    filled = set()
    for position, cell in enumerate(cells):
        if position in known and cell != "" and (not known[position].unit or re.search(r"\d", str(cell))):
            filled.add(known[position].column)
    if lacking(table, filled):
        return False
    if 0 not in known or known[0].column == "name":
        return True
    target = COLUMNS[table][known[0].column].refers
    return parse.Finder(net, "bus" if target == "road_node" else target).knows(cells[0])


def _without_comments(net: Net, table: str, sheet: Sheet) -> Sheet:
    """Leave out the rows that start with ``# `` and are no data. Name each row whose kind might be mistaken."""
    kept = []
    as_data = []
    as_comment = []
    for row_number, cells in sheet.rows:
        if not (cells and isinstance(cells[0], str) and re.match(r"#(\s|$)", cells[0])):
            kept.append((row_number, cells))
        elif _is_data(net, table, sheet.header, cells):
            kept.append((row_number, cells))
            as_data.append(row_number)
        elif len(cells) > 1 or len(sheet.header) == 1:
            as_comment.append(row_number)
    if as_data:
        rows = counted("row", as_data)
        logger.warning("%s %s: read as data, in spite of the #. Delete what is a comment.", sheet.source, rows)
    if as_comment:
        logger.warning("%s %s: skipped as a comment, because of the #.", sheet.source, counted("row", as_comment))
    return replace(sheet, rows=kept)


def _sums_the_rest(sheet: Sheet, position: int) -> bool:
    marks = file_marks(sheet, [position]) or {"."}  # either reading of 1.250 will do, if it is the same for all
    *above, last = sheet.column(position)
    try:
        parts = [parse.to_number(cell, marks) for cell in above if not parse.is_empty(cell)]
        return math.isclose(sum(parts), parse.to_number(last, marks), rel_tol=1e-3) and sum(parts) > 0
    except parse.CellError:
        return False


def without_total(sheet: Sheet, elements: Collection[int] = ()) -> Sheet:
    """Leave out a last row of sums. Its label alone is no proof, since a filling station may be called Total.

    ``elements`` are the columns that name elements, whose numbers may add up by chance.
    """
    if len(sheet.rows) < 3:
        return sheet
    row_number, cells = sheet.rows[-1]
    has_label = any(squeezed(str(cell)) in _TOTALS for cell in cells)
    if not has_label or not any(_sums_the_rest(sheet, i) for i in range(len(cells)) if i not in elements):
        return sheet
    logger.warning("%s row %s: skipped as the total of the rows above.", sheet.source, row_number)
    return replace(sheet, rows=sheet.rows[:-1])


def without_rules(sheet: Sheet) -> Sheet:
    """Leave out the rows of dashes."""
    return replace(sheet, rows=[row for row in sheet.rows if not all(_RULE.fullmatch(str(cell)) for cell in row[1])])


def without_skipped_rows(net: Net, table: str, sheet: Sheet) -> Sheet:
    """Leave out comments, rows of dashes, and a total."""
    elements = {i for i, known in meanings(table, sheet.header).items() if COLUMNS[table][known.column].refers}
    return without_total(_without_comments(net, table, without_rules(sheet)), elements)
