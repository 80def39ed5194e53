"""A table in a narrow terminal. No name is cut short, and no figure is parted."""

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.table import Column, Table

from pp_mer.report.words import LONGEST_FIGURE

_MOST_ROWS = 40  # the report has them all
_GAP = 2
_NARROWEST = 12
_LEAST_TEXT_WIDTH = 32  # text is hard to read in a narrower column
_SHORTEST_SENTENCE = 40


def _two_line_width(header: str) -> int:
    """Return the least width in which a header takes two lines."""
    words = header.split()
    halves = [(" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words) + 1)]
    return min(max(map(cell_len, lines)) for lines in halves)


def _column_widths(frame: pd.DataFrame, room: int) -> dict[str, int]:
    """Give each column of figures its full width, and share what is left of the room among the texts."""
    widths = {name: max(map(cell_len, [name, *frame[name]])) for name in frame}
    if sum(widths.values()) + _GAP * (len(widths) - 1) <= room:
        return widths
    widths = {name: max([_two_line_width(name), *map(cell_len, frame[name])]) for name in frame}
    texts = sorted((name for name in widths if widths[name] > LONGEST_FIGURE), key=widths.__getitem__)
    room -= _GAP * (len(widths) - 1) + sum(width for name, width in widths.items() if name not in texts)
    for done, name in enumerate(texts):
        widths[name] = min(widths[name], max(room // (len(texts) - done), _NARROWEST))
        room -= widths[name]
    return widths


def _cramped_column(frame: pd.DataFrame, room: int) -> str | None:
    """Return the column of names or of sentences that would get too little room beside the others, if any."""
    for name, width in _column_widths(frame, room).items():
        longest = max(map(cell_len, frame[name]), default=0)
        is_main_text = name == frame.columns[0] or longest > _SHORTEST_SENTENCE
        if is_main_text and width < min(longest, _LEAST_TEXT_WIDTH):
            return name
    return None


def _grid(frame: pd.DataFrame, widths: dict[str, int], show_header: bool = True) -> Table:
    columns = [Column(name, width=width, overflow="fold") for name, width in widths.items()]
    table = Table(*columns, box=None, pad_edge=False, show_header=show_header)
    for row in frame[list(widths)].itertuples(index=False):
        table.add_row(*row)
    return table


def _print_in_two_lines(console: Console, frame: pd.DataFrame, text: str) -> None:
    """Print one column on a line of its own: names above their figures, and sentences below."""
    is_name = text == frame.columns[0]
    indent = (0, 0, 0, _GAP)
    widths = _column_widths(frame.drop(columns=text), console.width - _GAP * is_name)
    header = (text, _grid(frame[:0], widths), "bold")
    rows = [(frame[text].iloc[row], _grid(frame[row : row + 1], widths, False), "") for row in range(len(frame))]
    for words, figures, style in (header, *rows):
        if is_name:
            console.print(words, style=style)
            console.print(Padding(figures, indent, expand=False))
        else:
            console.print(figures)
            console.print(Padding(words, indent, style=style or "none", expand=False))


def print_table(console: Console, frame: pd.DataFrame) -> None:
    """Print the first rows of a table."""
    shown = frame.head(_MOST_ROWS).map(str)
    if text := _cramped_column(shown, console.width):
        _print_in_two_lines(console, shown, text)
    else:
        console.print(_grid(shown, _column_widths(shown, console.width)))
    if len(frame) > _MOST_ROWS:
        console.print(f"... and {len(frame) - _MOST_ROWS} more in the report.")
