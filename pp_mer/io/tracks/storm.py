"""One storm's lines in a file of tracks, and the cells that all formats share."""

import re
from dataclasses import dataclass, field

import numpy as np

NAUTICAL_MILE_KM = 1.852

Line = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass
class StormLines:
    """The lines of one storm in a file."""

    id: str = ""
    name: str = ""
    is_atcf: bool = False
    announced: int = 0  # how many fixes a HURDAT2 header says will follow
    rows: list[Line] = field(default_factory=list)


def split(line: str) -> list[str]:
    """Return a line's cells. A file that went through a spreadsheet has other separators, quotes and stray marks."""
    return [cell.strip(' \t"\ufeff\xa0\x1a') for cell in re.split("[,;\t]", line)]


def cell_at(cells: list[str], position: int) -> str:
    """Return a cell that a line may end before."""
    return cells[position] if position < len(cells) else ""


def measured(cell: str) -> float:
    """Read a number that may be unknown, which HURDAT2 writes as -99 or -999, and ATCF as 0."""
    return float(cell) if cell and float(cell) > 0 else np.nan


def radius_km(cell: str) -> float:
    """Read a wind radius in nautical miles. It is 0 in a quadrant that has no such wind."""
    return float(cell) * NAUTICAL_MILE_KM if cell and float(cell) >= 0 else np.nan
