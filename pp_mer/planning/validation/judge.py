"""pandapower's verdict on many islands, in batches and on workers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.ac.batch import BUSES_PER_FLOW, PowerFlow
from pp_mer.ac.limits import Limits, violations
from pp_mer.ac.operating_point import OperatingPoint
from pp_mer.common.parallel import fan_out
from pp_mer.common.types import Array, Progress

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


def judge(power_flow: PowerFlow, limits: Limits, states: Sequence[OperatingPoint]) -> list[Verdict]:
    """Solve states together, and check their limits."""
    verdicts = []
    for state, flow in zip(states, power_flow.solve(states)):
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
