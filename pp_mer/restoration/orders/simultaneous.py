"""Finds the steps that hold only together with the next one."""

from collections.abc import Iterator

from pp_mer.ac.limits import violations
from pp_mer.ac.operating_point import Flow, OperatingPoint
from pp_mer.case.case import Case
from pp_mer.case.steps import Step
from pp_mer.restoration.orders.step_log import StepLog
from pp_mer.restoration.orders.supply import operating_point

# Half of what validate_plan allows. The other half is for the charging of a line that is open at one end only.
_TOLERANCE = 5e-4

_Excesses = dict[tuple, float]  # by broken limit; of all buses with a low or a high voltage, the worst stands


def _excesses(case: Case, period: int, point: OperatingPoint, flow: Flow | None) -> _Excesses:
    worst: _Excesses = {}
    for each in violations(case.feeder, case.limits[period], point, flow):
        worst.setdefault((each.cause,) if each.element_type == "bus" else each.subject, each.excess)
    return worst


def _marked(log: StepLog, excesses: list[_Excesses]) -> Iterator[Step]:
    """Mark each step that breaks a limit. No order can help one that is broken before the first step or after the last."""
    first, *after_steps = excesses
    last = after_steps[-1]
    for step, broken in zip(log.steps, after_steps):
        is_worse = (
            excess > max(first.get(key, 0.0), last.get(key, 0.0)) + _TOLERANCE for key, excess in broken.items()
        )
        yield step._replace(with_next=any(is_worse))


def with_simultaneous_marked(case: Case, logs: list[StepLog]) -> list[Step]:
    """Run the state after each step through pandapower, and return all steps with their ``with_next``."""
    # A single step leads straight to the plan's state.
    points = {log: [operating_point(case, *each) for each in log.history] for log in logs if len(log.steps) > 1}
    distinct = {point.key: point for some in points.values() for point in some}
    flows = dict(zip(distinct, case.power_flow.solve(list(distinct.values())))) if distinct else {}
    steps: list[Step] = []
    for log in logs:
        if log in points:
            steps += _marked(log, [_excesses(case, log.state.period, point, flows[point.key]) for point in points[log]])
        else:
            steps += log.steps
    return steps
