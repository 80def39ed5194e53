"""One fault's second stage as a matrix, and the smaller problems that can be cut from it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.inputs import Fault, Study
from pp_mer.optimization.branching import BranchingHints
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solution, Solver, Task
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.solve.search import ScheduleSearch

_PHYSICS = ("voltage_drop", "flow_in_pieces", "current_from_flows", "thermal_limit")
_FLOWS = ("active_balance", "reactive_balance", "open_branch_carries_nothing", "response_band", "substation_limit")
_LINKS = ("share_never_falls", "response_keeps_energy", "master_stays")
_USED_MW = 1e-6


class Recourse:
    """One fault's model, with the assets fixed."""

    def __init__(
        self, study: Study, fault: Fault, counts: Array, demand_response: float, solver: str, seconds: float
    ) -> None:
        self.assets, self.problem = study.assets, study.problem(fault, demand_response)
        self.frame, network, horizon = build(self.problem), self.problem.network, self.problem.horizon
        matrix = self.matrix = Matrix(self.frame.model)
        self.solver = Solver(matrix, solver, seconds)
        self.search, self.total = ScheduleSearch(self.frame, self.solver, 0.0), float(self.problem.worth.sum())
        self.asset = np.array([source.asset for source in self.problem.sources], int)
        self.own(study.assets.owned(counts))
        self.whole = matrix.integer & ~matrix.mask("charging")
        stays, self.parked = matrix["connected"], self.whole & False  # the stations in the last period
        self.parked[stays.at] = stays.keys[:, 2] == horizon.periods - 1
        self._physics, self._flows = (matrix.row_index(names, 1) for names in (_PHYSICS, _FLOWS))
        tables = (
            matrix.columns(name, (size, horizon.periods))
            for name, size in (("closed", len(network.branch)), ("live", len(network.node) + 1))
        )
        self.closed, self.live = (cells[cells[:, 0] >= 0] for cells in tables)  # columns, by switch or zone and period
        # Where the served load is settled, this cost keeps losses real, and prefers short ways for the power.
        self.thrift, currents = np.zeros(len(matrix.gain)), matrix["current_squared"]
        self.thrift[currents.at] = -(np.abs(network.r) + 0.1 * np.abs(network.x))[currents.keys[:, 0]]
        self.frugal, outputs = self.thrift.copy(), matrix["output_mw"]  # the same, and it spares stored energy
        stored = np.array([source.battery is not None for source in self.problem.sources], bool)
        self.frugal[outputs[stored[outputs.keys[:, 0]]].at] = -0.5
        parts = (matrix[name] for name in ("output_mw", "charge_mw", "give_mvar", "take_mvar"))
        self._outputs = [part[self.asset[part.keys[:, 0]] >= 0] for part in parts]

    def own(self, units: Array) -> None:
        """Fix which units are there."""
        self.search.low[self.matrix["owned"].at] = self.search.high[self.matrix["owned"].at] = units

    def detailed(self, task: Task, periods: Collection[int], flowing: Collection[int] | None = None) -> Task:
        """Keep voltages, losses and whole switch states in these periods only; and power flow in ``flowing``."""
        integer, states = self.matrix.mask("live"), self.problem.horizon.states
        integer[self.closed[:, sorted(periods)]] = True
        rows = np.isin(self._physics // states, [-1, *periods]) & (
            True if flowing is None else np.isin(self._flows // states, [-1, *flowing])
        )
        return task._replace(rows=rows, integer=integer)

    def one_step(self, task: Task, period: int, first: int) -> Task:
        """Cut out a period's heaviest step, in which a load is worth its energy from the period ``first`` to this one."""
        problem, shares = self.problem, self.matrix["share"]
        k = max(problem.horizon.steps(period), key=lambda step: problem.loads.p_mw[step].sum())
        rows = np.isin(self._physics, [-1, k]) & np.isin(self._flows, [-1, k]) & ~np.isin(self.matrix.row_names, _LINKS)
        gain, integer, now = np.zeros(len(self.whole)), self.whole & False, shares[shares.keys[:, 1] == period]
        gain[now.at] = problem.worth[first : period + 1].sum(axis=0)[now.keys[:, 0]]
        masters = self.matrix["master"]
        integer[[*self.closed[:, period], *self.live[:, period], *masters[masters.keys[:, 2] == period].at]] = True
        return task._replace(rows=rows, integer=integer, gain=gain)

    def all_day(self, x: Array, period: int) -> Array:
        """Give every period the zones, switches and masters of this one."""
        x, columns, masters = x.copy(), np.vstack([self.closed, self.live]), self.matrix["master"]
        x[columns] = x[columns[:, [period]]]
        chosen = masters.keys[(masters.keys[:, 2] == period) & (x[masters.at] > 0.5), 0]
        x[masters.at] = np.isin(masters.keys[:, 0], chosen)
        return x

    def sent_at_once(self, x: Array) -> Array:
        """Connect each storage unit, as early as it can, where ``x`` has most of it in the end."""
        stays, x = self.matrix["connected"], x.copy()
        for unit in np.unique(stays.keys[:, 0]):
            own = stays[stays.keys[:, 0] == unit]
            station = own.keys[np.argmax(x[own.at] * self.parked[own.at]), 1]
            x[own.at] = (own.keys[:, 1] == station) * (x[own.at].max() > 0.5)
        return x

    def unlowered(self) -> tuple[Array, float]:
        """Return the rows that keep demand response from lowering any load."""
        lifts, problem = self.matrix["lift"], self.problem
        shares = self.matrix.columns("share", (len(problem.loads.node), problem.horizon.periods))
        served = shares[lifts.keys[:, 0], lifts.keys[:, 1] // problem.horizon.states]
        return np.column_stack([lifts.at, served]), problem.settings.demand_response

    def kinship(self) -> BranchingHints:
        """Describe zones and switches as series in time. A branch on a zone costs about its load."""
        size, zones = len(self.matrix.gain), self.matrix["live"]
        kin = BranchingHints(np.full(size, -1), np.zeros(size, int), np.zeros(size))
        for sign, columns in ((1, zones), (-1, self.matrix["closed"])):
            kin.series[columns.at], kin.period[columns.at] = sign * (columns.keys[:, 0] + 2), columns.keys[:, 1]
        worth = np.bincount(
            self.frame.layouts[0].zone[self.problem.loads.node],
            self.problem.worth.mean(axis=0),
            len(self.problem.network.node) + 1,
        )
        kin.weight[:] = 0.1 * worth.max() / len(worth)
        kin.weight[zones.at] += worth[zones.keys[:, 0]]
        return kin

    def heaviest(self, x: Array) -> list[int]:
        """List the periods by the load that they serve, the heaviest first."""
        horizon, loads = self.problem.horizon, self.problem.loads
        share = np.repeat(
            self.matrix.table("share", x, (horizon.periods, len(loads.node)), (1, 0)), horizon.states, axis=0
        )
        served_mw = (share * loads.p_mw).sum(axis=1).reshape(horizon.periods, -1).max(axis=1)
        return np.argsort(served_mw.round(9), kind="stable")[::-1].tolist()

    def steady(self, x: Array) -> tuple[Array, set[int]]:
        """Pair the switches and zones of neighbouring periods that serve the same, and name each run's heaviest period."""
        same, columns = (np.diff(x[self.live] > 0.5, axis=1) == 0).all(axis=0), np.vstack([self.closed, self.live])
        run = np.append(0, np.cumsum(~same))
        peaks = {run[t]: t for t in reversed(self.heaviest(x))}
        return np.column_stack([columns[:, :-1][:, same].ravel(), columns[:, 1:][:, same].ravel()]), set(peaks.values())

    def settle(self, x: Array) -> Solution:
        """Dispatch the whole model with all decisions as in ``x``, leaving idle the units that are not needed."""
        gain = self.thrift.copy()
        for part in self._outputs:
            gain[part.at] = -1.0
        found = self.search.complete(self.search.fixing(x, self.whole, gain=gain))
        return Solution() if found.x is None else Solution(found.x, float(self.matrix.gain @ found.x))

    def idle(self) -> Solution:
        """Return the plan of taking no action. If even that breaks limits, it comes with no dispatch."""
        network, matrix, kept = self.problem.network, self.matrix, unaffected(self.problem)
        x, served = np.zeros(len(matrix.gain)), kept[self.problem.loads.node]
        states: dict[str, Any] = {"closed": network.normal & kept[network.ends].all(axis=1), "share": served}
        states["live"] = np.isin(np.arange(len(kept) + 1), self.frame.layouts[0].zone[kept])
        states["lift"] = self.problem.settings.demand_response * served
        for name, cells in states.items():
            x[matrix[name].at] = cells[matrix[name].keys[:, 0]]
        return found if (found := self.settle(x)).x is not None else Solution(x, float(matrix.gain @ x))

    def busy(self, x: Array) -> Array:
        """Mark the units that a plan needs."""
        active = np.zeros(len(self.assets.item), bool)
        for part in (*self._outputs, self.matrix["master"]):
            working = self.asset[part.keys[x[part.at] > _USED_MW, 0]]
            active[working[working >= 0]] = True
        return active

    def used(self, x: Array) -> Array:
        """Count them by asset."""
        return np.bincount(self.assets.item[self.busy(x)], minlength=len(self.assets.table))
