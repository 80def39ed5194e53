"""Small damaged nets that several test files use."""

import pp_mer as pm
from tests.nets import add_line, chain


def cut_off(loads, **mer):
    """A chain whose first line is down for good; with arguments, a MER and a station just behind it."""
    net = chain(loads)
    pm.create_damage(net, 0)
    if mer:
        pm.create_mer(net, 1, **mer)
        pm.create_mer_station(net, 1)
    return net


def ring(loads, **options):
    """A chain with switches, and a tie from its far end back to the substation."""
    net = chain(loads, switches=True, **options)
    add_line(net, 0, len(loads), tie=True)
    return net
