"""pandapower's verdict on many islands, in batches and on workers."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.ac.batch import BUSES_PER_FLOW, PowerFlow
from pp_mer.ac.limits import Limits, violations
from pp_mer.ac.operating_point import REGULATING, SLACK, Flow, OperatingPoint
from pp_mer.common.parallel import fan_out
from pp_mer.common.types import Array, Progress
from pp_mer.operation.point_flow import PointFlow

_WORTH_WORKERS = 500_000  # buses to solve, from which starting local processes pays
_BUSES_PER_TASK = 2 * BUSES_PER_FLOW  # larger tasks fill their power flows better; smaller ones spread more evenly


class Verdict(NamedTuple):
    """The AC result of one island."""

    ac_ok: bool
    cause: str | None
    detail: str | None
    min_vm_pu: float
    max_vm_pu: float
    max_loading_percent: float


class Occurrences(NamedTuple):
    """Which island occurs in which of the checked scenarios, as pairs of positions."""

    scenario: Array
    island: Array


class Checked(NamedTuple):
    """Distinct islands with their verdicts."""

    islands: pd.DataFrame  # supply, bus, n_buses, the fields of Verdict, served_mw, shed_mw, ac_ok_after_shedding
    occurs: Occurrences


def _is_plain_tree(point: OperatingPoint) -> bool:
    """Tell whether each island is radial, with one slack and no other voltage control."""
    modes = [source.mode for source in point.sources]
    return len(point.closed) == len(point.nodes) - modes.count(SLACK) and REGULATING not in modes


def screened_flows(power_flow: PowerFlow, points: Sequence[OperatingPoint]) -> list[Flow | None]:
    """Return pandapower's flows of points of which many may collapse. One of those would stop all in its batch.

    The compiled flow finds them first. On a plain tree it converges right up to the collapse, so its word is final.
    Other points that it cannot solve go to pandapower one by one.
    """
    compiled = PointFlow(power_flow.feeder, power_flow.electrical)
    has_xward = len(power_flow.electrical.wards.source_node) > 0
    solvable = [compiled.solve(point) is not None for point in points]
    together = iter(power_flow.solve(list(compress(points, solvable))))
    flows: list[Flow | None] = []
    for point, is_solvable in zip(points, solvable):
        if is_solvable:
            flows.append(next(together))
        elif _is_plain_tree(point) and not has_xward:
            flows.append(None)
        else:
            flows += power_flow.solve([point])
    return flows


def judge(power_flow: PowerFlow, limits: Limits, states: Sequence[OperatingPoint]) -> list[Verdict]:
    """Solve states together, and check their limits."""
    verdicts = []
    for state, flow in zip(states, screened_flows(power_flow, states)):
        broken = violations(power_flow.feeder, limits, state, flow)
        verdicts.append(
            Verdict(
                ac_ok=not broken,
                cause=broken[0].cause if broken else None,
                detail=str(broken[0]) if broken else None,
                min_vm_pu=np.nan if flow is None else flow.vm_pu.min(),
                max_vm_pu=np.nan if flow is None else flow.vm_pu.max(),
                max_loading_percent=np.nan if flow is None else flow.branch[:, 0].max(initial=0),
            )
        )
    return verdicts


class Judge(NamedTuple):
    """A net's power flow and limits, and how the work is shared out and shown."""

    power_flow: PowerFlow
    limits: Limits
    n_jobs: int | None
    report: Progress

    def verdicts(self, islands: Sequence[Any], check: Callable[..., list[Verdict]] = judge) -> pd.DataFrame:
        """Call ``check(power_flow, limits, batch)`` on batches of about equal size, on workers where that pays."""
        n_buses = np.array([len(island.nodes) for island in islands], int)
        task_of = np.cumsum(n_buses) // _BUSES_PER_TASK
        tasks = []
        for task in np.unique(task_of):
            batch = [islands[i] for i in np.flatnonzero(task_of == task).tolist()]
            tasks.append((self.power_flow, self.limits, batch))
        done: dict[int, list[Verdict]] = {}
        self.report("AC validation", 0.0)
        for position, verdicts in fan_out(check, tasks, self.n_jobs, n_buses.sum() > _WORTH_WORKERS):
            done[position] = verdicts
            self.report("AC validation", len(done) / len(tasks))
        rows = [verdict for position in sorted(done) for verdict in done[position]]
        return pd.DataFrame(rows, columns=list(Verdict._fields)).astype({"ac_ok": bool})
