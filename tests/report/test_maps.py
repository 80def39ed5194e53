"""Labels on maps, measured as Matplotlib draws them."""

import itertools

import pytest

from pp_mer.report.drawing import draw
from pp_mer.report.maps import paint
from pp_mer.report.scene import Scene, bus_marks
from tests.conftest import fresh


@pytest.mark.parametrize(
    ("name", "buses", "texts"),
    [
        ("mv_oberrhein", [221, 195, 238, 109, 40, 201, 205, 213, 194, 319], ["2 MW unit", "9 × 2 MW unit"]),
        ("case33", [7, 8, 18], ["2 MW unit"] * 3),
        ("case33", [], []),
    ],
)
def test_labels_name_every_unit_and_do_not_overlap(name, buses, texts):
    net = fresh(name)
    drawing = draw(net)
    marks = bus_marks(net, drawing, "mer", buses, ["2 MW unit"] * len(buses))
    figure = paint("Sites", drawing, Scene(["normal"] * len(net.line), [], marks))
    figure.draw_without_rendering()
    labels = figure.axes[0].texts
    assert sorted(label.get_text() for label in labels) == texts
    for one, other in itertools.combinations(labels, 2):
        assert not one.get_window_extent().overlaps(other.get_window_extent())
