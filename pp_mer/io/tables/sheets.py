"""A CSV or Excel file as rows of cells, however it was saved."""

import codecs
import csv
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pp_mer.common.files import readable, reading
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError

logger = logging.getLogger("pp_mer")
Rows = list[tuple[int, list[Any]]]  # each with its line or row number in the file
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_WITHIN = 50  # rows
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True)
class Sheet:
    """A table's header and body."""

    source: str
    header: list[str]
    rows: Rows
    separator: str = ""  # empty for a workbook


def tidy(cell: Any) -> Any:
    """Trim a text, and undo the apostrophe that guards it in a spreadsheet. An empty cell becomes ''."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    return text[1:] if re.match(r"'[=+\-@\d]", text) else text


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as UTF-16 or UTF-8 if it is that, else as Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2000]:
        encoding = "utf-16-le" if data[1:2000:2].count(0) > data[:2000:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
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
    return data.decode("cp1252")


def _text_readings(text: str) -> Iterator[tuple[str, Rows]]:
    hint = re.match(r'\ufeff?"?sep=(.)"?[,;]*\s*?\n', text, re.IGNORECASE)
    text = re.sub(r"\r\r?\n?", "\n", text.lstrip("\ufeff"))
    for separator in (hint[1],) if hint else _SEPARATORS:
        reader, rows, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), [], 1
        for cells in reader:
            rows.append((line, [tidy(cell) for cell in cells]))
            line = reader.line_num + 1
        yield separator, rows


def _workbook_readings(file: Path) -> Iterator[tuple[str, Rows]]:
    import openpyxl

    with file.open("rb") as stream:
        results, formulas = (openpyxl.load_workbook(stream, read_only=True, data_only=only) for only in (True, False))
        for sheet in results.worksheets:
            sheet.reset_dimensions()
            formulas[sheet.title].reset_dimensions()
            pairs = zip(sheet.iter_rows(values_only=True), formulas[sheet.title].iter_rows(values_only=True))
            # A formula that was never calculated stays its text, so that it cannot pass for an empty cell.
            yield (
                sheet.title,
                [(i, [tidy(b if a is None else a) for a, b in zip(*pair)]) for i, pair in enumerate(pairs, 1)],
            )


def read_sheet(
    path: PathLike, what: str, is_header: Callable[[list[str]], int], expected: str, encoding: str | None = None
) -> Sheet:
    """Find the table in a file: the separator or the sheet, and the row that ``is_header`` scores highest."""
    file = readable(path, "MB in a table file")
    data = file.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file} is an old or protected Excel file. Save it as .xlsx or CSV.")
    workbook, found = data.startswith(b"PK\x03\x04"), []
    with reading(file, "a table"):
        readings = _workbook_readings(file) if workbook else _text_readings(decode(data, str(file), encoding))
        for label, rows in readings:
            rows = [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
            scores = [is_header([str(cell) for cell in cells]) for _, cells in rows[:_HEADER_WITHIN]]
            if any(scores):
                start = scores.index(max(scores))
                found.append((max(scores), label, [str(cell) for cell in rows[start][1]], rows[start + 1 :]))
    if not found:
        raise InputError(f"{file} has no header row that names {expected}. Add one above the values.")
    if workbook and len(found) > 1:
        named = [item for item in found if squeezed(item[1]).rstrip("s") == squeezed(what)]
        if len(named) != 1:
            raise InputError(
                f"{file} has several sheets that fit: {[item[1] for item in found]}. Name the right one {what!r}."
            )
        found = named
    # Spaces separate only if nothing else does: they also stand inside headers.
    _, label, header, body = max(found, key=lambda item: (item[1] != " " and len(item[2]) > 1, item[0]))
    key = [squeezed(cell) for cell in header]
    body = [(n, cells) for n, cells in body if [squeezed(str(c)) for c in cells] != key and not _is_comment(cells)]
    return Sheet(str(file), header, body, "" if workbook else label)


def _is_comment(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and re.match(r"#(\s|$)", cells[0]) is not None


def squeezed(text: str) -> str:
    """Reduce a header or keyword to its letters and digits: 'P (MW)' and 'p_mw' are the same."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())
