"""Parts of the model under the net's own index labels, for users' constraints."""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.problem import Problem

View = dict[tuple[int, ...], Any]  # by index labels and period: a variable, an expression or a number


def _line_closed(model: Any, problem: Problem, feeder: Feeder) -> View:
    """Return, by line and period, whether the line is closed."""
    network = problem.network
    outages = problem.outages
    view: View = {}
    for branch, feeder_branch in enumerate(network.branch.tolist()):
        if feeder.branches.table[feeder_branch] != "line":
            continue
        line = int(feeder.branches.element[feeder_branch])
        repairs_h = [outages.repaired_h[outage] for outage in outages.branch_blockers[branch]]
        usable_from = max(map(problem.horizon.first_from, repairs_h), default=0)
        for period in range(problem.horizon.periods):
            if (branch, period) in model.closed:
                view[line, period] = model.closed[branch, period]
            else:  # the model has no choice here: the line is as in normal operation, once it is usable
                view[line, period] = int(network.normal[branch] and period >= usable_from)
    return view


def _mer_connected(model: Any, problem: Problem, feeder: Feeder) -> View:
    """Return, by MER, station's bus and period, whether the MER is connected there."""
    view: View = {}
    for position, source in enumerate(problem.sources):
        if source.vehicle is None:
            continue
        for node in source.places:
            bus = int(feeder.bus[problem.network.node[node]])
            for period in range(problem.horizon.periods):
                key = (position, node, period)  # the model has no variable where the MER cannot be
                view[source.unit.element, bus, period] = model.connected[key] if key in model.connected else 0
    return view


def _served_mw(model: Any, problem: Problem, feeder: Feeder) -> View:
    """Return, by bus and period, the MW served. Lumped loads count at the bus that they hang from."""
    view: View = defaultdict(int)
    for load, node in enumerate(problem.network.node[problem.loads.node].tolist()):
        if node >= len(feeder.bus):  # a transformer's star node has no label
            continue
        bus = int(feeder.bus[node])
        for period in range(problem.horizon.periods):
            served_mw = 0  # the model has no variable where nothing can reach the load
            if (load, period) in model.share:
                served_mw = float(problem.loads.p_mw[period, load]) * model.share[load, period]
            view[bus, period] += served_mw
    return dict(view)


def add_labelled_views(frame: Frame, feeder: Feeder) -> None:
    """Add ``line_closed``, ``mer_connected`` and ``served_mw``. What the damage has settled is a constant there."""
    builders = {"line_closed": _line_closed, "mer_connected": _mer_connected, "served_mw": _served_mw}
    for name, build in builders.items():
        view = build(frame.model, frame.problem, feeder)
        frame.model.add_component(name, pyo.Expression(list(view), initialize=view))
