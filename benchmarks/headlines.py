"""The README's headline figures. They are read from the benchmarks' own tables, so the two cannot disagree."""

import re

from benchmarks.tools import published


def cell(key, row, column):
    """Return a cell of a published table, by how its row's first cell and its header begin."""
    lines = [line for line in published(key).splitlines() if line.startswith("|")]
    header, *rows = ([text.strip() for text in line.strip("|").split("|")] for line in lines)
    cells = next(cells for cells in rows if cells[0].startswith(row))
    return next(text for name, text in zip(header, cells) if name.startswith(column))


def measure():
    greedy_mwh, searched_mwh = (float(cell("orders greedy", "Mean", column)) for column in ("Greedy", "Search"))
    search_time = re.search(r"Search, (\d+ s)", published("orders greedy"))[1]
    count, took = re.search(r"plays (\d+) hurricanes .* in (\d+ s)", published("hurricanes")).groups()
    median_gap, widest_gap = (cell("damages", "Its gap", column) for column in ("Median", "Largest"))
    lines = [
        f"The default study of mv_oberrhein (179 buses) takes {cell('studies', 'mv_oberrhein', 'Seconds')} s.",
        f"There, with six damages and no MERs, an order after {search_time} of search leaves "
        f"{1 - searched_mwh / greedy_mwh:.0%} less energy unserved than a greedy dispatcher's.",
        f"`recover` simulates {count} hurricanes on the IEEE 8500-node feeder in {took}.",
        f"An ideal schedule for mv_oberrhein, in AC, is proven within {median_gap} of the least energy not served in the "
        f"median, and {widest_gap} at worst.",
    ]
    yield "headlines", "\n".join(f"- {line}" for line in lines)
