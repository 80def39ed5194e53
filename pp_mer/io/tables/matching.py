"""A sheet's header against a table's columns. A column that looks meant for pp_mer is never just dropped."""

import difflib
import logging
import re
from dataclasses import replace
from typing import Any

from pp_mer.common.arguments import listing
from pp_mer.errors import InputError
from pp_mer.io.tables.cells import is_empty
from pp_mer.io.tables.headers import COLUMNS, Meaning, lacking, meaning, meanings, spellings, stems
from pp_mer.io.tables.sheets import Sheet
from pp_mer.io.tables.times import clock_hours
from pp_mer.io.tables.units import UNITS, spelling, split_currency, split_unit, stem_and_kind

logger = logging.getLogger(__name__)
_LIKE_A_TYPO = 0.82  # difflib's ratio; "wieght" has 0.83
_REMARKS = re.compile("note|remark|comment|unnamed")
_RANKS = re.compile("priorit|prio$|rank|tier$|importance|criticality")
_COUNTS = re.compile("(quantity|qty|count|units|(number|no)of(units|crews|mers|trucks))$")
# Words that betray a header's kind of quantity, where it states no unit that is known.
_KIND_OF_WORDS = {
    "money": re.compile("cost|price|capex"),
    "time": re.compile("time|duration|hours|repair|restor|^et[ar]$"),
    "energy": re.compile("energy|kwh|mwh"),
    "power": re.compile("power(?!factor)|kw|mw"),
}
_SERVICE_WORDS = re.compile("availab|status|service")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")


def _unit_in_cells(cells: list[Any]) -> str | None:
    """Return the unit that every cell states, as in ``500 kW``. Times such as ``1:30`` are in hours."""
    symbols = set()
    for cell in cells:
        if clock_hours(cell) is not None:
            symbols.add("h")
        elif not is_empty(cell):
            typed = re.fullmatch(r"[\d\s.,'’+-]+([^\d\s].*)", str(cell))
            unit = UNITS.get(spelling(typed[1])) if typed else None
            if unit is None:
                return None
            symbols.add(unit.symbol)
    return symbols.pop() if len(symbols) == 1 else None


def _is_unit(text: str) -> bool:
    return spelling(text) in UNITS or split_currency(text)[1] is not None


def _is_row_of_units(table: str, header: list[str], cells: list[Any]) -> bool:
    texts = {position: str(cell) for position, cell in enumerate(cells) if spelling(str(cell)) or _is_unit(str(cell))}
    if any(re.search(r"\d", text) for text in texts.values()):
        return False
    # A bus may be called W, and a crew M.
    names_something = any(position in texts for position, known in meanings(table, header).items() if not known.unit)
    return any(map(_is_unit, texts.values())) and not names_something


def with_row_of_units(table: str, sheet: Sheet) -> Sheet:
    """Join a row of units under the header to the header."""
    if not sheet.rows or not _is_row_of_units(table, sheet.header, sheet.rows[0][1]):
        return sheet
    header = list(sheet.header)
    for position, cell in enumerate(sheet.rows[0][1][: len(header)]):
        text = str(cell).strip("()[]")
        _, stated = split_unit(header[position])
        if _is_unit(text) and (stated is None or stated != UNITS.get(spelling(text))):
            header[position] += f" ({text})"
    return replace(sheet, header=header, rows=sheet.rows[1:])


def _known_columns(table: str, sheet: Sheet) -> dict[int, Meaning]:
    """Return the meaning of each known header, also of one that leaves its unit to the cells."""
    found = meanings(table, sheet.header)
    for position, header in enumerate(sheet.header):
        if header and position not in found and (unit := _unit_in_cells(sheet.column(position))):
            known = meaning(table, f"{header} ({unit})")
            if known and all(known.column != other.column for other in found.values()):
                found[position] = known
    return found


def without_doubles(sheet: Sheet, found: dict[int, Meaning]) -> dict[int, Meaning]:
    """Keep one position for each column. Of ``bus`` and ``bus_name``, as an export has them, the index counts."""
    kept = {}
    for column in {known.column for known in found.values()}:
        positions = [i for i, known in found.items() if known.column == column]
        not_by_name = [i for i in positions if found[i].by != "name"]
        own_names = [i for i in positions if not found[i].is_synonym]
        if len(positions) == 2 and len(not_by_name) == 1:
            kept[not_by_name[0]] = found[not_by_name[0]]._replace(by="index")
        elif len(positions) == 1 or len(own_names) == 1 or (column == "name" and not own_names):
            position = (own_names or positions)[0]
            kept[position] = found[position]
        else:
            headers = listing(repr(sheet.header[i]) for i in positions)
            raise InputError(f"{sheet.source}: the columns {headers} both give {column}. Keep one.")
    return kept


def _either(keys: list[str]) -> str:
    """Offer columns. A power or an energy comes in both units, so that kW is not simply renamed to MW."""
    offers = [re.sub(r"(.*)_m(wh?|var|va)$", r"\1_k\2 or \1_m\2", key) for key in keys]
    return " or ".join(offers)


def _active_power(keys: list[str]) -> str:
    return f"Add {_either(keys)}: the apparent power times the power factor, often 0.8"


class _SpareColumn:
    """A column whose header is unknown, and what it may be meant for."""

    def __init__(self, table: str, header: str, cells: list[Any], present: set[str]) -> None:
        self.table = table
        self.header = header
        self.present = present
        self.cells = [cell for cell in cells if not is_empty(cell)]
        self.has_numbers = any(re.match(r"\W{0,3}\d", str(cell)) for cell in self.cells)
        self.kinds = {key: stem_and_kind(key, column)[1] for key, column in COLUMNS[table].items()}

        text, scale = split_currency(header)
        words, self.unit = split_unit(text)
        self.spelt = spelling(header)
        self.words = spelling(_BRACKETS.sub("", words))
        if self.unit is not None and scale is None:
            self.kind = self.unit.kind
        elif scale is not None:
            self.kind = "money"
        else:
            self.kind = next((kind for kind, words in _KIND_OF_WORDS.items() if words.search(self.spelt)), "")

        # Words cannot be meant for a column of numbers, and a missing name does no harm.
        absent = [key for key in COLUMNS[table] if key not in present and key != "name"]
        self.absent = [
            key for key in absent if self.has_numbers or not self.kinds[key] or key in lacking(table, present)
        ]

    def _misfit(self) -> str | None:
        """Explain a column that is meant for the table, but holds something else than the table needs."""
        if self.table == "critical_load" and "weight" not in self.present and _RANKS.search(self.words):
            return (
                "could be a rank, where 1 comes first, or a weight, where the largest comes first. "
                "Call it weight, and give the most important load the largest number, such as 100, 10 and 1"
            )
        is_count = self.has_numbers and _COUNTS.match(self.words)
        if self.table in ("mer", "crew") and is_count and any(cell not in (1, "1") for cell in self.cells):
            return "counts several in one row. Give each a row of its own, and remove the column"
        powers = [key for key in lacking(self.table, self.present) if self.kinds.get(key) == "power"]
        if powers and self.kind == "apparent power":
            return f"is apparent power, but the active power is needed. {_active_power(powers)}"
        return None

    def _named(self) -> list[str]:
        """List the absent columns that the header names without a fitting unit, or with a typing error."""
        named = [key for key in self.absent if self.words and self.words in stems(self.table, key)]
        if self.kind == "money" and "per" not in self.spelt:  # a plain price is no cost per MWh
            named = [key for key in named if self.kinds[key] == "money"]
        if named:
            return [key for key in named if self.kinds[key] == self.kind] or named
        known = {
            text: found.column
            for text, found in spellings(self.table).items()
            if text[0] == self.spelt[:1]  # few typing errors are in the first letter, but many chance likenesses
            and found.column in self.absent
            and (self.unit is None or self.kinds[found.column] == self.kind)
        }
        return [known[text] for text in difflib.get_close_matches(self.spelt, known, n=1, cutoff=_LIKE_A_TYPO)]

    def alike(self) -> list[str]:
        """List the absent columns that hold the same kind of thing."""
        if not self.has_numbers:
            return [key for key in self.absent if key == "in_service" and _SERVICE_WORDS.search(self.words)]
        return [key for key in self.absent if self.kind and self.kinds[key] == self.kind]

    def _is_sorely_missed(self) -> bool:
        """Tell whether the table has no value of this kind, so that units would be free or lines never repaired."""
        if self.kind == "time":
            return self.table == "damage" and not self.present & {"repair_h", "repaired_h"}
        return self.kind in ("power", "energy", "money") and all(self.kinds[key] != self.kind for key in self.present)

    def problem(self) -> str | None:
        """Say why the column cannot be set aside; None if it can."""
        if misfit := self._misfit():
            return misfit
        meant = self._named() or (self.alike() if self._is_sorely_missed() else [])
        if not meant:
            return None
        if self.unit is None:
            cause = "is unknown or has no unit that pp_mer knows"
        elif self.kinds[meant[0]] == self.kind:
            cause = "is unknown"
        else:
            cause = f"is in {self.unit.symbol}, which does not fit"
        return (
            f"{cause}. If it is {_either(meant)}, call it that and give it in that unit; "
            "else remove it, or start its header with 'note'"
        )


def _review_spare_columns(table: str, sheet: Sheet, used: set[int], present: set[str]) -> list[str]:
    """Raise for the unused columns that are meant for the table. Return a description of each other one."""
    problems = []
    spare = []
    for position, header in enumerate(sheet.header):
        cells = sheet.column(position)
        if position in used or (not header and (position == 0 or all(map(is_empty, cells)))):
            continue  # a first column with no header numbers the rows
        column = _SpareColumn(table, header, cells, present)
        if not header:
            spare.append(f"number {position + 1} (it has no header)")
        elif _REMARKS.match(column.spelt) or meaning(table, header):
            spare.append(repr(header))
        elif problem := column.problem():
            problems.append(f"{sheet.source}: the column {header!r} {problem}.")
        elif alike := column.alike():
            spare.append(f"{header!r} (rename it if it is {_either(alike)})")
        else:
            spare.append(repr(header))
    if problems:
        raise InputError("\n".join(problems))
    return spare


def match_header(table: str, sheet: Sheet) -> dict[int, Meaning]:
    """Return the meaning of each column that is used, by position; or say what is missing, doubled or misspelt."""
    known = _known_columns(table, sheet)
    found = without_doubles(sheet, known)
    present = {each.column for each in found.values()}
    names_beside_indices = {position for position, each in known.items() if each.by == "name"}
    spare = _review_spare_columns(table, sheet, set(found) | names_beside_indices, present)
    if missing := lacking(table, present):
        way_out = "Add or rename one."
        if "max_p_mw" in missing and "sn_mva" in present:
            way_out = f"Beside the apparent power, the active power is needed. {_active_power(['max_p_mw'])}."
        raise InputError(
            f"{sheet.source} has no column for {listing(missing)}. Its header is {sheet.header}. {way_out}"
        )
    if spare:
        logger.warning("%s: not using the columns %s.", sheet.source, listing(spare, 30))
    return found
