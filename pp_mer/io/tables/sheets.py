"""A text file or a workbook as rows of cells, however it was saved."""

import codecs
import csv
import datetime as dt
import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from pp_mer.common.arguments import listing, within_limit
from pp_mer.common.files import readable, reading
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError
from pp_mer.io.tables.workbooks import Merged, Workbook, open_workbook

logger = logging.getLogger(__name__)
Row = tuple[Any, list[Any]]  # its number in the file, and its cells
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_WITHIN = 50  # rows
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
COMPLETE = 100  # a header that has all that is required scores at least this


@dataclass(frozen=True)
class Sheet:
    """A table's header and body."""

    source: str
    header: list[str]
    rows: list[Row]
    separator: str = ""  # empty for a workbook

    def column(self, position: int) -> list[Any]:
        """Return a column's cells. A row that stops short of it has an empty one."""
        return [cells[position] if position < len(cells) else "" for _, cells in self.rows]


class _Header(NamedTuple):
    """The row that looks most like the header, under one separator or on one sheet."""

    where: str  # the separator, or the sheet's name
    score: float
    row_number: int
    cells: list[str]


def tidy(cell: Any) -> Any:
    """Trim a text, and undo the apostrophe that guards it in a spreadsheet. An empty cell becomes ''."""
    if type(cell) is dt.date:
        return dt.datetime.combine(cell, dt.time())  # calamine leaves out a time of midnight
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = cell.strip() if cell.isascii() and "\x1a" not in cell else _visible(cell)
    return text[1:] if text.startswith("'") and re.match(r"'[=+\-@\d]", text) else text


def _visible(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def squeezed(text: str) -> str:
    """Reduce a header or keyword to its letters and digits: 'P (MW)' and 'p_mw' are the same."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as UTF-16 or UTF-8 if it is that, else as Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # In UTF-16, each digit and separator has a zero byte. A few are only the padding of a fixed-width export.
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 10:
        encoding = "utf-16-le" if data[1:2000:2].count(0) > data[:2000:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").replace("\0", "")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{source} is not text in the encoding {encoding}. Save it as UTF-8 CSV or as .xlsx."
            ) from error
        return _western(data, source)


def _western(data: bytes, source: str) -> str:
    """Decode as Windows-1252, unless the bytes look like another script or like damaged UTF-8."""
    if odd := re.search(rb"[\xc2-\xdf][\x80-\xbf]|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        line = data.count(b"\n", 0, odd.start()) + 1
        raise InputError(
            f"{source} is neither UTF-8 nor, by line {line}, Windows-1252. "
            "Save it as UTF-8, or name its code page with `encoding` (--encoding)."
        )
    logger.warning("%s is not Unicode, and is read as Windows-1252. If names look wrong, give its encoding.", source)
    return data.decode("cp1252").replace("\0", "")


def _filled(rows: Iterable[tuple[int, list[Any]]]) -> Iterator[Row]:
    """Tidy the cells, cut off the empty ones at a row's end, and leave out empty rows."""
    for row_number, raw in rows:
        cells = [tidy(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield row_number, cells


def _best_header(where: str, rows: Iterable[Row], score: Callable[[list[str]], float]) -> _Header | None:
    best = None
    for row_number, cells in islice(rows, _HEADER_WITHIN):
        texts = [str(cell) for cell in cells]
        points = score(texts)
        if points > (best.score if best else 0):
            best = _Header(where, points, row_number, texts)
    return best


def _body(header: _Header, rows: Iterable[Row]) -> list[Row]:
    """Return the rows under the header, without its repeats, such as a report has on each page."""
    words = [squeezed(cell) for cell in header.cells]
    body = []
    for row_number, cells in rows:
        is_repeat = len(cells) == len(words) and all(squeezed(str(a)) == b for a, b in zip(cells, words))
        if row_number > header.row_number and not is_repeat:
            body.append((row_number, cells))
    return body


def _lines(text: str) -> Iterator[str]:
    """Yield the lines one by one, so that a large file is not copied."""
    return (line[1] + "\n" for line in re.finditer(r"(?=.)([^\r\n]*)(?:\r\r\n|\r\n?|\n|$)", text, re.DOTALL))


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    line_number = 1
    for cells in reader:
        yield line_number, cells
        line_number = reader.line_num + 1


def _check_quotes(source: str, body: list[Row], text: str) -> None:
    """Refuse a quotation mark that is never closed, since it swallows all later rows into one cell."""
    if body and text.count('"') % 2 and "\n" in body[-1][1][-1]:
        raise InputError(f"{source} row {body[-1][0]}: a quotation mark is never closed. Close or remove it.")


def _text_sheet(text: str, source: str, score: Callable[[list[str]], float]) -> Sheet | None:
    hint = re.match(r'"?sep=([^"\r\n])"?[,;]*\s*?[\r\n]', text, re.IGNORECASE)
    separators = (hint[1],) if hint else _SEPARATORS
    headers = [header for each in separators if (header := _best_header(each, _filled(_split(text, each)), score))]
    if not headers:
        return None
    # Spaces separate only if nothing else does: they also stand inside headers.
    header = max(headers, key=lambda each: (each.where != " " and len(each.cells) > 1, each.score))
    filled_lines = sum(1 for line in _lines(text) if line.strip(f"{header.where} \n"))
    within_limit("cells in a table file", filled_lines * len(header.cells))
    body = _body(header, _filled(_split(text, header.where)))
    _check_quotes(source, body, text)
    return Sheet(source, header.cells, body, header.where)


def _workbook_rows(book: Workbook, name: str) -> Iterator[Row]:
    width = 0
    for row_number, cells in _filled(enumerate(book.rows(name), 1)):
        width = max(width, len(cells))
        within_limit("cells in a table file", row_number * width)
        yield row_number, cells


def _fill_merged(source: str, body: list[Row], merged: list[Merged]) -> None:
    """Give each of some merged cells the value that they show. The file has it in the first alone."""
    from openpyxl.utils import get_column_letter

    cells_of = {row_number - 1: cells for row_number, cells in body}
    filled = []
    for rows, columns in merged:
        first = cells_of.get(rows[0], [])
        if columns[0] >= len(first) or first[columns[0]] == "":
            continue
        shared = [cells_of[row] for row in rows if row in cells_of]
        for cells in shared:
            cells += [""] * (columns.stop - len(cells))
            cells[columns.start : columns.stop] = [first[columns[0]]] * len(columns)
        filled.append(f"{get_column_letter(columns[0] + 1)}{rows[0] + 1}:{get_column_letter(columns.stop)}{rows.stop}")
    if filled:
        logger.warning(
            "%s: each of the merged cells %s gets the whole value. If it is their sum, split it.",
            source,
            listing(filled),
        )


def _workbook_sheet(
    book: Workbook, source: str, titles: Collection[str], score: Callable[[list[str]], float]
) -> Sheet | None:
    headers = [
        header for name in book.sheet_names() if (header := _best_header(name, _workbook_rows(book, name), score))
    ]
    if not headers:
        return None
    wanted = {squeezed(title).rstrip("s") for title in titles}
    named = [header for header in headers if squeezed(header.where).rstrip("s") in wanted]
    fitting = named or [header for header in headers if header.score >= COMPLETE] or headers
    if len(fitting) > 1:
        raise InputError(
            f"{source} has several sheets that fit: {listing(repr(header.where) for header in fitting)}. "
            f"Name the right one {next(iter(titles))!r}."
        )
    header = fitting[0]
    body = _body(header, _workbook_rows(book, header.where))
    _fill_merged(source, body, book.merged(header.where))
    width = max(len(cells) for _, cells in [(0, header.cells), *body])
    return Sheet(source, header.cells + [""] * (width - len(header.cells)), body)


def read_sheet(
    path: PathLike, titles: Collection[str], score: Callable[[list[str]], float], encoding: str | None = None
) -> Sheet | None:
    """Find the table in a file; None if no row looks like its header.

    ``score`` rates a row as the header. Among a workbook's sheets, one with a name in ``titles`` is preferred.
    """
    file = readable(path, "MB in a table file")
    with reading(file, "a table"):
        data = file.read_bytes()
        book = open_workbook(data, str(file))
        if book is not None:
            return _workbook_sheet(book, str(file), titles, score)
        return _text_sheet(decode(data, str(file), encoding).lstrip("\ufeff"), str(file), score)


def frame_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """Turn a DataFrame into a sheet, whose rows go by their index labels."""
    within_limit("cells in a table file", frame.size)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [(label, [tidy(cell) for cell in row]) for label, row in zip(frame.index, cells)]
    return Sheet(source, [str(key) for key in frame.columns], rows)
