"""Equivalents for laterals make a play quicker, and change nothing in it."""

import numpy as np
import pytest

from pp_mer.dispatcher import laterals
from pp_mer.restoration.field.incident import read_field_incident
from tests.conftest import needs_public
from tests.dispatcher.test_nets import damaged


def played(net, monkeypatch, fewest_nodes):
    """Return the quick rule's log, and how many buses its power flows visited."""
    monkeypatch.setattr(laterals, "_FEWEST_NODES", fewest_nodes)
    incident = read_field_incident(net)
    team = incident.dispatcher.team()
    return team.play(incident.faults).log, team.world.tree.count["work"][0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["mv_oberrhein", pytest.param("123Bus/IEEE123Master.dss", marks=needs_public)])
def test_a_play_is_the_same_with_equivalents_as_without(name, seed, monkeypatch):
    net = damaged(name, seed, count=10)
    (full, full_work), (lumped, lumped_work) = (played(net, monkeypatch, nodes) for nodes in (np.inf, 1))
    assert lumped.tolist() == full.tolist()
    assert lumped_work != full_work
