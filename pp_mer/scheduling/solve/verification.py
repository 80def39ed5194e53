"""AC in the loop: check each step of a plan, move the model's limits by what it got wrong, and solve again."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_mer.ac.limits import TOLERANCE, Violation, violations
from pp_mer.ac.state import FIXED, Flow
from pp_mer.common.types import Array
from pp_mer.scheduling.network import Baseline
from pp_mer.scheduling.plan import Plan, StepState, read_plan, step_state
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.search import ScheduleSearch
from pp_mer.scheduling.solve.tidying import polish, release_idle, unused_stays

ROUNDS = 14
_FRESH_ROUNDS = 3
# Losses, as shares of the objective, that are worth a try with other switch states, and with an unused MER.
_NOTABLE, _WORTH_A_MER = 0.003, 1e-4


@dataclass(frozen=True)
class Checked:
    """A plan with the AC power flow of each step."""

    plan: Plan
    step_states: list[StepState]
    flows: list[Flow | None]
    broken: list[list[Violation]]
    p_mw: Array  # (steps, sources), with the losses
    q_mvar: Array
    energy_mwh: Array

    @property
    def failures(self) -> int:
        return sum(map(bool, self.broken))


def check(problem: Problem, baseline: Baseline, plan: Plan) -> Checked:
    """Run every step through pandapower, and follow each battery with the losses that it covers."""
    horizon = problem.horizon
    step_states = [step_state(problem, baseline, plan, k) for k in range(len(horizon.chance))]
    flows = baseline.power_flow.solve([each.state for each in step_states])
    broken = [
        violations(baseline.feeder, limits, each.state, flow)
        for limits, each, flow in zip(baseline.limits, step_states, flows)
    ]
    p, q, energy = plan.p_mw.copy(), plan.q_mvar.copy(), plan.energy_mwh.copy()
    for k, (each, flow) in enumerate(zip(step_states, flows)):
        for source, s, power in zip(each.state.sources, each.owner, flow.source if flow is not None else ()):
            if s >= 0 and source.mode != FIXED:
                p[k, s], q[k, s] = power
    for s, battery in enumerate(source.battery for source in problem.sources):
        if battery is not None:
            real, planned = (
                np.where(mw > 0, mw / battery.efficiency, mw * battery.efficiency) for mw in (p[:, s], plan.p_mw[:, s])
            )
            energy[:, s] -= np.cumsum((real - planned).reshape(horizon.periods, -1), axis=0).ravel() * horizon.period_h
            limit = np.clip(energy[:, s], battery.min_mwh, battery.max_mwh)
            excess = np.abs(energy[:, s] - limit) / max(battery.max_mwh, 1e-3)
            for k in np.flatnonzero(excess > TOLERANCE).tolist():
                broken[k].append(
                    Violation(
                        "stored energy", source.unit.table, source.unit.element, energy[k, s], limit[k], excess[k]
                    )
                )
    return Checked(plan, step_states, flows, broken, p, q, energy)


class _Margins:
    """Tightens a search's bounds, so that each quantity keeps the room to its limit that the AC flow shows."""

    def __init__(self, search: ScheduleSearch, baseline: Baseline, caution: float) -> None:
        assert search.best.x is not None
        self.search, self.baseline, self.problem, self.x, self.caution = (
            search,
            baseline,
            search.frame.problem,
            search.best.x,
            caution,
        )
        network, horizon = self.problem.network, self.problem.horizon
        steps, nodes, sources = len(horizon.chance), len(network.node), len(self.problem.sources)
        shapes: dict[str, tuple[int, ...]] = {
            "v_squared": (nodes, steps),
            "energy_mwh": (sources, steps),
            "share": (len(self.problem.loads.node), horizon.periods),
        }
        shapes |= dict.fromkeys(("p_mw", "q_mvar"), (len(network.branch), steps))
        shapes |= dict.fromkeys(("grid_mw", "grid_mvar"), (len(network.grids), steps))
        shapes |= dict.fromkeys(("output_mw", "charge_mw", "give_mvar", "take_mvar"), (sources, nodes, steps))
        self.columns = {name: search.matrix.columns(name, shape) for name, shape in shapes.items()}

    def _careful(self, room: Array | float) -> Array:
        """Aim a little inside a limit that is broken, and further with each round."""
        return np.where(np.asarray(room) < -1e-9, room * (1 + self.caution) - 2e-6, np.maximum(room, 0.0))

    def leave(self, columns: Array, below: Array | float, above: Array | float, shift: Array | float = 0.0) -> None:
        """Let variables fall and rise from their values by no more than this room."""
        low, high = self.search.low, self.search.high
        used = (columns >= 0) & (low[columns] < high[columns])
        value = self.x[columns] + shift
        least, most = ((value + sign * self._careful(room))[used] for sign, room in ((-1, below), (1, above)))
        at = columns[used]
        low[at] = np.minimum(np.maximum(low[at], least), high[at])
        high[at] = np.maximum(np.minimum(high[at], most), low[at])

    def leave_signed(self, positive: int, negative: int, below: float, above: float) -> None:
        """Do the same for a quantity that is one variable less another; -1 stands for none."""
        value = sum(sign * self.x[column] for sign, column in ((1, positive), (-1, negative)) if column >= 0)
        least, most = value - self._careful(below), value + self._careful(above)
        for column, (low, high) in ((positive, (least, most)), (negative, (-most, -least))):
            if column >= 0:
                self.search.high[column] = max(min(self.search.high[column], high), self.search.low[column])
                self.search.low[column] = min(max(self.search.low[column], low), self.search.high[column])

    def scale(self, columns: Array, factor: float) -> None:
        """Cap variables at a share of their values."""
        at = columns[columns >= 0]
        self.search.high[at] = np.maximum(np.minimum(self.search.high[at], self.x[at] * factor), self.search.low[at])

    def voltages(self, k: int, each: StepState, flow: Flow) -> None:
        network, limits, nodes = self.problem.network, self.baseline.limits[k], each.state.nodes
        anchors, (below, above) = network.anchor[nodes], np.full((2, len(network.node)), np.inf)
        up = limits.max_vm[nodes] ** 2 - flow.vm_pu**2
        for node in np.unique(anchors[(up < -1e-9) & (network.node[anchors] != nodes)]):
            # The model does not see that generation inside a lumped part raises the voltage there.
            local = self.columns["output_mw"][[s.q_ratio is not None for s in self.problem.sources], node, k]
            if self.x[local[local >= 0]].sum() > 1e-4:
                self.scale(local, 0.6)
                up[anchors == node] = np.maximum(up[anchors == node], 0.0)
        np.minimum.at(below, anchors, flow.vm_pu**2 - limits.min_vm[nodes] ** 2)
        np.minimum.at(above, anchors, up)
        self.leave(self.columns["v_squared"][:, k], below, above, each.v_shift)

    def branches(self, k: int, each: StepState, flow: Flow) -> None:
        network, closed = self.problem.network, each.state.closed
        limits, t = self.baseline.limits[k].branch[closed], k // self.problem.horizon.states
        modelled, use = np.isin(closed, network.branch), flow.branch / limits
        for branch, worst in zip(closed[~modelled], use[~modelled].max(axis=1)):
            if worst > 1 + TOLERANCE:
                node = network.anchor[self.baseline.feeder.branches.ends[branch, 0]]
                self.scale(
                    self.columns["share"][self.problem.loads.node == node, t], 0.999 / worst ** (1 + self.caution)
                )
        near = modelled & (use.max(axis=1) > 0.9)
        ids = np.searchsorted(network.branch, closed[near])
        columns = np.array([self.columns[name][ids, k] for name in ("p_mw", "q_mvar")])
        size, room = np.abs(self.x[columns]), (limits - flow.branch)[near, 1:].T
        allowed = np.hypot(*size) / np.maximum(use[near, 0], 1e-9)  # the larger of the two flows must give way
        larger = np.array([size[0] >= size[1], size[0] < size[1]])
        room = np.minimum(
            room, np.where(larger, np.sqrt(np.maximum(allowed**2 - size[::-1] ** 2, 0.25 * size**2)) - size, np.inf)
        )
        forth = self.x[columns] >= 0
        self.leave(columns, np.where(forth, np.inf, room), np.where(forth, room, np.inf))

    def sources(self, k: int, each: StepState, flow: Flow) -> None:
        for source, s, (p, q) in zip(each.state.sources, each.owner, flow.source):
            unit = source.unit
            if s >= 0 and self.problem.sources[s].q_ratio is not None:
                continue
            rooms = [[p - unit.min_p_mw, unit.max_p_mw - p], [q - unit.min_q_mvar, unit.max_q_mvar - q]]
            if math.hypot(p, q) > 0.9 * unit.sn_mva:
                i, (larger, other) = int(abs(q) > abs(p)), sorted((p, q), key=abs, reverse=True)
                room = math.sqrt(max(unit.sn_mva**2 - other**2, 0.0)) - abs(larger)
                rooms[i][int(larger > 0)] = min(rooms[i][int(larger > 0)], room)
            if s < 0:
                self.leave(
                    np.array([self.columns[name][~s, k] for name in ("grid_mw", "grid_mvar")]), *np.array(rooms).T
                )
                continue
            node = self.problem.network.anchor[unit.node]
            for names, (below, above) in zip((("output_mw", "charge_mw"), ("give_mvar", "take_mvar")), rooms):
                self.leave_signed(self.columns[names[0]][s, node, k], self.columns[names[1]][s, node, k], below, above)

    def apply(self, checked: Checked) -> None:
        """Tighten all that a check calls for."""
        for k, (each, flow) in enumerate(zip(checked.step_states, checked.flows)):
            if flow is None:
                self.scale(self.columns["share"][:, k // self.problem.horizon.states], 0.85)
                continue
            for tighten in (self.voltages, self.branches, self.sources):
                tighten(k, each, flow)
        for s, source in enumerate(self.problem.sources):
            if source.battery is not None:
                energy = checked.energy_mwh[:, s]
                self.leave(
                    self.columns["energy_mwh"][s], energy - source.battery.min_mwh, source.battery.max_mwh - energy
                )


def verify(search: ScheduleSearch, baseline: Baseline, repair: bool) -> tuple[Checked, Array]:
    """Check the best plan in AC and, to ``repair`` it, tighten and solve until it holds.

    Return the plan with the fewest failing steps, and its solution.
    """
    frame, matrix, tried = search.frame, search.matrix, []
    for round_ in range(ROUNDS + 1):
        x = search.best.x
        assert x is not None
        search.solver.stage = f"AC check, round {round_ + 1}"
        search.solver.tell()
        tried.append((check(frame.problem, baseline, read_plan(frame, matrix, x, search.low, search.high)), x))
        if not tried[-1][0].failures or not repair or round_ == ROUNDS:
            break
        before = search.low.copy(), search.high.copy()
        _Margins(search, baseline, 0.03 * 1.6**round_).apply(tried[-1][0])
        if np.array_equal(before, (search.low, search.high)) or (again := search.mended(x)).x is None:
            break
        lost, search.best = search.best.value - again.value, again
        reserves = lost > _WORTH_A_MER * abs(again.value) and bool(unused_stays(search, again.x).any())
        notable = search.small and lost > max(search.slack, _NOTABLE * abs(again.value))
        if round_ < _FRESH_ROUNDS and (notable or reserves):
            polish(search, reserves)
    checked, x = min(tried, key=lambda pair: pair[0].failures)
    x, plan = release_idle(search, x, checked.plan, checked.step_states)
    return replace(checked, plan=plan), x
