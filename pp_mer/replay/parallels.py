"""A brief parallel: a loop that one step closes, and that a later one opens in time."""

from collections.abc import Sequence

from pp_mer.ac.violation import Violation
from pp_mer.case.steps import SAME_TIME_H, UNIT_TYPES, Step
from pp_mer.common.types import Net
from pp_mer.feeder.pf_options import model_options
from pp_mer.replay.checks import JOINED, LOOP, CheckedSnapshot, misstep
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import operated_end

MOST_ANGLE_DEGREE = 10.0  # across the open point; a common setting of a synchronism check


def joins_live_parts(before: Snapshot, step: Step) -> bool:
    """Tell whether a step closes the last open point of a branch whose two ends the grid feeds."""
    gear = before.case.switchgear
    topology = before.topology
    link = gear.link_of(step.element_type, step.element)
    if topology.closed[link] or before.state.down[link] or not topology.fed[gear.ends[link]].all():
        return False
    if step.element_type == "switch":
        side = gear.switch_side[gear.switches.get_loc(step.element)]
    elif end := operated_end(before.case, step):
        side = end[1]
    else:
        return True
    return bool(topology.attached[link, 1 - side])


def _loops(checked: CheckedSnapshot) -> set[tuple]:
    """List the loops, and the paths between grid connections. An island that meets another source is neither."""
    return {
        each.subject
        for each in checked.violations
        if each.cause in (LOOP, JOINED) and each.element_type not in UNIT_TYPES
    }


def _angle_degree(net: Net, before: CheckedSnapshot, step: Step) -> float:
    """Return the angle across the link that a step closes; 0 if it is not known."""
    case = before.snapshot.case
    gear = case.switchgear
    link = gear.link_of(step.element_type, step.element)
    if link < 0 or before.flow is None or before.flow.va_degree is None:
        return 0.0
    table, label = gear.link_keys[link]
    if table == "trafo3w" or not before.snapshot.topology.live[gear.ends[link]].all():
        return 0.0
    first, second = before.flow.va_degree[before.snapshot.point.nodes.searchsorted(gear.ends[link])]
    if link >= gear.n_branches:
        second = case.feeder.grids[link - gear.n_branches].va_degree
    elif table == "trafo" and model_options(net).get("calculate_voltage_angles", True):
        second += net.trafo.at[label, "shift_degree"]
    return abs((first - second + 180) % 360 - 180)


def _out_of_phase(net: Net, before: CheckedSnapshot, step: Step, names: ElementNames) -> list[Violation]:
    angle_degree = _angle_degree(net, before, step)
    if not angle_degree > MOST_ANGLE_DEGREE + 1e-6:
        return []
    words = f"closes a parallel across {angle_degree:.1f} degrees, against a limit of {MOST_ANGLE_DEGREE:g}"
    return [misstep(step, "parallel angle", words, names)._replace(value=angle_degree, limit=MOST_ANGLE_DEGREE)]


def allow_brief_parallels(net: Net, history: Sequence[CheckedSnapshot], names: ElementNames) -> None:
    """Take the loops that do not last off the snapshots' violations, and check the angle at which each is closed."""
    judged = [each for each in history if each.is_judged]
    loops = [_loops(each) for each in judged]
    for first in range(1, len(judged)):
        closing = judged[first]
        for subject in loops[first] - loops[first - 1]:
            ended = next((k for k in range(first, len(judged)) if subject not in loops[k]), None)
            if ended is None or closing.step is None:
                continue
            if judged[ended].time_h - closing.time_h >= closing.snapshot.case.rules.parallel_h - SAME_TIME_H:
                continue
            for each in judged[first:ended]:
                each.violations = [violation for violation in each.violations if violation.subject != subject]
                each.is_parallel = True
            closing.violations += _out_of_phase(net, judged[first - 1], closing.step, names)
