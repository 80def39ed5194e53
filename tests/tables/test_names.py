"""A reader must find each element both in the field, by its name, and in the net, by its index."""

import pytest

import pp_mer as pm
from pp_mer.tables.access import designated
from tests.nets import chain


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ([None], "bus 1"),
        (["Bus 1"], "Bus 1"),
        (["Bus 7"], "Bus 7 [1]"),
        ([7], "bus 7 [1]"),
        (["Mill Road"], "bus Mill Road [1]"),
        ([None, " "], "buses 1 and 2"),
        (["Mill Road", None], "buses Mill Road [1] and 2"),
    ],
)
def test_an_element_is_written_with_its_name_and_its_index(given, written):
    net = chain([0.1, 0.1])
    buses = [1, 2][: len(given)]
    net.bus.loc[buses, "name"] = given
    assert designated(net, "bus", buses) == written


def test_a_note_on_a_broken_limit_has_both():
    net = chain([0.1, 0.1])
    net.bus["max_vm_pu"] = [1.1, 1.1, 0.95]
    net.bus.loc[2, "name"] = "Mill Road"
    assert any("overvoltage at bus Mill Road [2]" in note for note in pm.check_net(net).notes)
