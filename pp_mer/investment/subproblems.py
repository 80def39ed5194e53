"""Smaller problems cut from one fault's model, and a branch and bound that suits them."""

import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.recourse import Recourse
from pp_mer.optimization.branching import BranchingHints, branch_and_bound
from pp_mer.optimization.solver import Solution, Task
from pp_mer.scheduling.model.names import Role

_VOLTAGE_AND_CURRENT = (Role.VOLTAGE_DROP, Role.LOSSES, Role.THERMAL_LIMIT)  # (4)-(6), (16): most of the model's size
_POWER_FLOW = (
    Role.POWER_BALANCE,
    Role.OPEN_BRANCH,
    Role.SUBSTATION_LIMIT,
    Role.RESPONSE_BAND,
)  # (2)-(3), (7)-(9), (18)
_LINKS_IN_TIME = (Role.PERSISTENCE, Role.RESPONSE_ENERGY)  # (17), (38), and that a served load stays served

# A dive picks a zone up only if the relaxation serves more than this share of it. Lower aims at better first
# solutions, but runs into more that are infeasible.
_PICK_UP_ABOVE = 0.9
_SWITCH_BRANCH_COST = (
    0.1  # of the largest zone's weighted energy per node; small, so that zones are branched on before switches
)


def relaxed(model: Recourse, with_voltages: bool) -> Task:
    """Let every decision be fractional. Without voltages, there are no losses and no thermal limits either."""
    task = model.full_model()
    rows = _rows_limited_to(model, () if with_voltages else _VOLTAGE_AND_CURRENT, [])
    return task._replace(integer=np.zeros_like(task.integer), rows=rows, interior=with_voltages)


def single_step(model: Recourse, period: int) -> Task:
    """Cut out a period's heaviest step. In it, a load counts with its weighted energy over the day.

    The step lacks (17), so demand response could lower every load for free. It is kept from lowering any.
    """
    problem = model.problem
    heaviest_step = max(problem.horizon.steps(period), key=lambda step: problem.loads.p_mw[step].sum())
    rows = _rows_limited_to(model, _VOLTAGE_AND_CURRENT + _POWER_FLOW, [heaviest_step])
    rows &= ~model.matrix.rows_with(*_LINKS_IN_TIME)

    shares = model.columns.share.where(period=period)
    gain = np.zeros(len(model.matrix.gain))
    gain[shares.at] = problem.weighted_mwh.sum(axis=0)[shares.axis("load")]

    integer = model.columns.master.mask(period=period) | model.columns.root.mask(period=period)
    integer[model.topology_columns[:, period]] = True

    # The row "lift >= demand_response * share" holds each load in the upper half of its band.
    lifts = model.columns.lift.where(step=heaviest_step)
    share_of_lift = shares.positions(load=len(problem.loads.node), period=period + 1)[lifts.axis("load"), period]
    at_least = np.column_stack([lifts.at, share_of_lift]), problem.settings.demand_response
    return model.full_model()._replace(rows=rows, integer=integer, gain=gain, at_least=at_least)


def branch_on_zones(model: Recourse, task: Task, floor_mwh: float) -> Solution:
    """Solve a task by branch and bound, seeking only solutions that serve more than ``floor_mwh``."""
    return branch_and_bound(model.solver, task, _branching_hints(model), floor_mwh, math.inf, _PICK_UP_ABOVE)


def _branching_hints(model: Recourse) -> BranchingHints:
    """Describe each zone and each switch as a series in time. A branch on a zone costs about its load."""
    problem = model.problem
    zones = model.columns.live
    switches = model.columns.closed
    n_columns = len(model.matrix.gain)

    series = np.full(n_columns, -1)  # any numbers do that keep zones, switches and this -1 apart
    series[zones.at] = zones.axis("zone") + 2
    series[switches.at] = -(switches.axis("branch") + 2)
    period = np.zeros(n_columns, int)
    period[zones.at] = zones.axis("period")
    period[switches.at] = switches.axis("period")

    zone_of_load = model.frame.layouts[0].zone[problem.loads.node]
    zone_mwh = np.bincount(zone_of_load, problem.weighted_mwh.mean(axis=0), len(problem.network.node) + 1)
    weight = np.full(n_columns, _SWITCH_BRANCH_COST * zone_mwh.max() / len(zone_mwh))
    weight[zones.at] += zone_mwh[zones.axis("zone")]
    return BranchingHints(series, period, weight)


def _rows_limited_to(model: Recourse, roles: tuple[Role, ...], steps: list[int]) -> Array:
    """Mark the rows to keep: those with one of these roles in these steps only, and all others."""
    step_of_row = model.matrix.row_axis("step", *roles)
    return ~model.matrix.rows_with(*roles) | np.isin(step_of_row, steps)
