"""Whether each repair is done on an element that the order has isolated, and keeps isolated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pp_mer.ac.violation import Violation
from pp_mer.case.steps import SAME_TIME_H, Order
from pp_mer.replay.checks import ENERGISED
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import trace

NOT_ISOLATED = "not isolated"


class Repair(NamedTuple):
    """The work that a step begins."""

    position: int  # of that step
    link: int
    start_h: float
    end_h: float


def _fed_from(snapshot: Snapshot, link: int) -> int | None:
    """Return a node from which a source can reach a link; None if the order's own steps keep all sources off.

    Neither tripped protection nor another fault counts as isolation: one may reclose, and the other may conduct.
    """
    state = snapshot.state.copy()
    state.down[:] = False
    state.cuts = {cause: ends for cause, ends in state.cuts.items() if cause in state.isolated}
    topology = trace(snapshot.case, state)
    ends = snapshot.case.switchgear.ends[link]
    reached = topology.attached[link] & topology.live[ends]
    return int(ends[reached][0]) if reached.any() else None


def _during(repair: Repair, steps: Order) -> list[int]:
    """List the positions of the steps whose states the work meets. The first is the state in which it starts."""
    first = repair.position
    if repair.start_h > steps[first].time_h + SAME_TIME_H:  # the crew waits for damage that is still to come
        first = max(position for position, step in enumerate(steps) if step.time_h <= repair.start_h + SAME_TIME_H)
    later = range(first + 1, len(steps))
    return [first, *(position for position in later if steps[position].time_h < repair.end_h - SAME_TIME_H)]


def live_work(
    repair: Repair, steps: Order, after_steps: Sequence[Snapshot], names: ElementNames
) -> Iterator[tuple[int, Violation]]:
    """Find the steps that start the work without isolation, or undo its isolation, each with its position."""
    first, *later = _during(repair, steps)
    element_type, element = after_steps[first].case.switchgear.link_keys[repair.link]
    name = names.of(element_type, element)
    node = _fed_from(after_steps[first], repair.link)
    if node is not None:
        text = f"work starts on {name}, which no step has isolated from {names.node(node)}"
        yield repair.position, Violation(NOT_ISOLATED, element_type, element, text=text)
    for position in later:
        if after_steps[position].topology is after_steps[position - 1].topology:  # nothing was switched
            continue
        was_isolated = node is None
        node = _fed_from(after_steps[position], repair.link)
        if was_isolated and node is not None:
            text = f"{name} is energised from {names.node(node)} while it is being repaired"
            yield position, Violation(ENERGISED, element_type, element, text=text)
