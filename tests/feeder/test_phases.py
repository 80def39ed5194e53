"""The rules on phases, on a net that is tagged by hand."""

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from pp_mer.feeder import phases
from pp_mer.feeder.view import read_topology

TIE = 4


def trunk_and_lateral():
    """A trunk 0-1-2, a lateral 2-3-4 on phase a, and a single-phase tie from the source to the lateral's end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 12.47, phases=["abc", "abc", "abc", "a", "a"])
    pp.create_ext_grid(net, 0)
    pp.create_lines(
        net, [0, 1, 2, 3, 0], [1, 2, 3, 4, 4], 1.0, "48-AL1/8-ST1A 20.0", phases=["abc", "abc", "a", "a", "a"]
    )
    pp.create_switch(net, 4, TIE, "l", closed=False)
    pp.create_loads(net, [2, 4], 0.1)
    return net


def test_a_net_without_letters_has_three_phases_everywhere():
    net = trunk_and_lateral()
    assert phases.three_phase_buses(net).tolist() == [True, True, True, False, False]
    net.bus["phases"] = [3, 1, None, "L1", np.nan]
    assert phases.three_phase_buses(net).all()


def test_a_station_on_a_lateral_is_refused_by_name():
    with pytest.raises(pm.InputError, match="mer_station: a three-phase MER cannot connect at bus 3"):
        phases.check_three_phase(trunk_and_lateral(), [1, 3], "mer_station")


@pytest.mark.parametrize(
    ("failed", "may_close"), [([3], True), ([2], True), ([1], False), ([1, 3], False), ([], False)]
)
def test_a_single_phase_tie_may_feed_its_lateral_but_not_the_trunk(failed, may_close):
    net = trunk_and_lateral()
    _, branches, _ = read_topology(net)
    barred = np.arange(len(branches)) == TIE
    assert phases.lateral_ties(net, branches, barred, np.array(failed, int), [0])[TIE] == may_close


def test_the_trunk_is_underfed_through_the_lateral():
    net = trunk_and_lateral()
    _, branches, _ = read_topology(net)
    closed = np.array([False, True, True, True, True])
    assert np.flatnonzero(phases.underfed_nodes(net, branches, closed, [0])).tolist() == [1, 2]
    assert not phases.underfed_nodes(net, branches, branches.closed, [0]).any()
