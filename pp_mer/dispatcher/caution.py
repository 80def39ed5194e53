"""Making a team more careful, where a judge has found fault with its order.

The dispatcher tests a balanced net at two corners of demand. A check by phase, or a profile, can still find a limit
broken. That limit is then tightened by the miss; a step that breaks a rule with no figure is forbidden.
"""

import numpy as np

from pp_mer.ac.operating_point import Flow, OperatingPoint
from pp_mer.ac.violation import Violation
from pp_mer.case.steps import Step
from pp_mer.dispatcher.dispatcher import Team
from pp_mer.dispatcher.kernel.planning import MOST_FAILURES

_VM_MARGIN_PU = 0.003  # both margins grow with the urgency, since the next order has other states
_RATING_MARGIN = 0.02


def _tighten_voltage(team: Team, violation: Violation, point: OperatingPoint, flow: Flow, urgency: int) -> bool:
    node = team.dispatcher.case.feeder.bus.get_loc(violation.element)
    if node not in point.nodes:
        return False
    miss = violation.limit - violation.value
    allowed = flow.vm_pu[np.searchsorted(point.nodes, node)] + miss + np.sign(miss) * _VM_MARGIN_PU * urgency
    for network in team.own_limits():
        field, pick = ("min_vm", max) if miss > 0 else ("max_vm", min)
        network.node[field][node] = pick(network.node[field][node], allowed)
    return True


def _tighten_branch(team: Team, violation: Violation, point: OperatingPoint, flow: Flow, urgency: int) -> bool:
    case = team.dispatcher.case
    branch = case.switchgear.link_of(violation.element_type, violation.element)
    if branch not in point.closed:
        return False
    loading = flow.branch[np.searchsorted(point.closed, branch), 0] / 100
    share = loading * violation.limit / violation.value * (1 - _RATING_MARGIN * urgency)
    for network in team.own_limits():
        record = network.branch[branch]
        record["max_current"] = np.minimum(
            record["max_current"], share * case.power_flow.electrical.max_current[branch]
        )
        record["safe_current_squared"] = -1.0
    return True


def _derate(team: Team, violation: Violation, urgency: int) -> bool:
    unit = team.dispatcher.case.index.unit_of.get((violation.element_type, violation.element))
    if unit not in team.units or not 0 < violation.limit < violation.value:
        return False
    mer = team.start.mer[team.units.index(unit)]
    for rating in ("max_mw", "step_mw", "phase_mva", "max_q"):
        mer[rating] *= violation.limit / violation.value * (1 - _RATING_MARGIN * urgency**2)
    return True


def tighten(team: Team, violation: Violation, point: OperatingPoint, flow: Flow | None, urgency: int) -> bool:
    """Tighten the limit that was broken in a state with this balanced flow. Tell whether there is such a limit."""
    if flow is None or np.isnan(violation.value):
        return False
    if violation.element_type == "bus":
        return violation.cause.endswith("voltage") and _tighten_voltage(team, violation, point, flow, urgency)
    if violation.element_type in ("line", "trafo", "trafo3w", "switch"):
        return violation.cause == "overload" and _tighten_branch(team, violation, point, flow, urgency)
    return _derate(team, violation, urgency)


def forbid(team: Team, step: Step) -> bool:
    """Forbid the tie that a step closes, or the site at which it connects a MER. Tell whether it is such a step."""
    case, graph, world = team.dispatcher.case, team.dispatcher.graph, team.start
    unit = case.index.unit_of.get((step.element_type, step.element))
    if step.action == "connect" and unit in team.units:
        stations = world.station[team.units.index(unit)]
        stations["node"][stations["node"] == case.feeder.bus.get_loc(step.bus)] = -1
        return True
    if step.action != "close":
        return False
    on_link = np.flatnonzero(graph.link == case.switchgear.link_of(step.element_type, step.element))
    ties = on_link[~graph.device["normal"][on_link]]
    world.prospect["failures"][ties] = MOST_FAILURES
    if not len(ties):  # a device of normal operation has to close, but it may do so after a break
        world.rules["parallel_h"] = 0.0
    return True
