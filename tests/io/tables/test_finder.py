"""Finding an element by the name in a cell."""

import pytest

from pp_mer.io.tables.cells import Finder
from pp_mer.tables.access import designations
from tests.nets import chain


@pytest.fixture
def net():
    net = chain([0.2, 0.2, 0.2])
    net.bus["name"] = ["Mill Road", "Mill Road", "Bus 19", "Quarry"]
    return net


def test_an_element_is_found_as_the_reports_print_it(net):
    assert list(map(Finder(net, "bus").find, designations(net, "bus", net.bus.index))) == [0, 1, 2, 3]


def test_a_name_with_the_index_of_another_element_is_refused(net):
    with pytest.raises(LookupError, match="no bus 'Quarry"):
        Finder(net, "bus").find("Quarry [2]")


def test_a_misspelt_name_gets_a_suggestion(net):
    with pytest.raises(LookupError, match="Check the spelling; the net has 'Quarry'$"):
        Finder(net, "bus").find("quary")
