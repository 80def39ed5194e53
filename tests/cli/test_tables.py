"""Tables in a narrow terminal."""

import io
from collections import Counter

import pandas as pd
import pytest
from rich.console import Console

from pp_mer.cli.tables import print_table

ITEMS = pd.DataFrame(
    {
        "Item": ["Trim 12 km from line mdv201_107104_107105_overhead [1042] *", "4 × 2.00 MW generator, rented *"],
        "Saves a year": ["1,175,000 ± 85,000", "216,000 ± 59,000"],
        "Costs a year": ["43,600", "114,000"],
        "Benefit / cost": ["27.0", "1.9"],
        "Capital": ["748,000", "0"],
        "Fails with": ["none", "cost of lost load × 0.5, and 3 more"],
    }
)


def printed(frame, width):
    console = Console(file=io.StringIO(), width=width, markup=False)
    print_table(console, frame)
    return console.file.getvalue()


@pytest.mark.parametrize("width", [80, 100, 200])
def test_names_and_figures_stay_in_one_piece(width):
    text = printed(ITEMS, width)
    assert all(figure in text for figure in ITEMS["Saves a year"])
    assert "mdv201_107104_107105_overhead" in text and max(map(len, text.splitlines())) <= width


@pytest.mark.parametrize("width", [40, 60, 80, 200])
@pytest.mark.parametrize("step", [1, -1])
def test_no_letter_is_lost_however_narrow(width, step):
    frame = ITEMS.iloc[:, ::step]
    letters = Counter("".join([*frame.columns, *frame.to_numpy().ravel()]).replace(" ", ""))
    assert Counter("".join(printed(frame, width).split())) == letters
