"""Whether demand response and storage can shift enough energy for a fractional solution. If not, at what prices.

This is the subproblem of a Benders decomposition. The operating states share nothing here, so each has its own.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from pp_mer.common.types import Array
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.equipment import CHARGE, GENERATE, GIVE, LIFT, OUTPUT, TAKE, StoragePool
from pp_mer.optimization.arrays import Entries, Numbering
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program

_MARGIN = 0.002  # of the peak demand. A dispatch this far within the known cuts seldom breaks another
_MOST_ROUNDS = 25  # of cuts
_LEAST_GROWTH = 1.1  # an overload that a round raises by less is taken as it is
_KEPT_CUTS = 6  # for each tree and step, from one solution to the next
_ROUNDING_MW = 1e-7


class FractionalSolution(NamedTuple):
    """Trees in periods, each with its weight; and the units that are sent, by placement."""

    tree: Array
    period: Array
    weight: Array
    sent: Array


class EnergyPrices(NamedTuple):
    """Prices of energy in one state. At any such prices, no schedule's trees cost more than its units bring.

    A tree costs what its sections do, less the best value of its controls.
    """

    state: int
    section_cost: Array  # (sections, periods)
    control_value: Array  # (steps, controls)
    unit_value: Array  # by placement


class EnergySubproblem:
    """The rows that link the periods of one state. Each is a sum that is at most 0."""

    def __init__(self, catalogue: Catalogue, state: int) -> None:
        horizon = catalogue.problem.horizon
        self.catalogue = catalogue
        self.state = state
        self._power = catalogue.equipment.power[state :: horizon.states]  # (periods, controls)
        self._margin_mw = _MARGIN * catalogue.problem.loads.p_mw.sum(axis=1).max(initial=0.0)
        self._known_cuts: dict[tuple[int, int], list[Array]] = defaultdict(list)  # by tree and period

        self._rows = Numbering()
        self._energies = Numbering()
        self._section_at = np.arange(catalogue.forest.n_sections * horizon.periods).reshape(-1, horizon.periods)
        self._control_at = np.arange(self._power.size).reshape(self._power.shape)
        of_section, of_control, of_energy, of_unit = (Entries() for _ in range(4))
        self._define_response(of_section, of_control)
        for position, store in enumerate(catalogue.stores):
            self._define_store(position, store, of_control, of_energy, of_unit)
        n_rows = len(self._rows)
        self._of_section = of_section.matrix(n_rows, self._section_at.size)
        self._of_control = of_control.matrix(n_rows, self._control_at.size)
        self._of_energy = of_energy.matrix(n_rows, len(self._energies))
        self._of_unit = of_unit.matrix(n_rows, len(catalogue.placements))

    def _define_response(self, of_section: Entries, of_control: Entries) -> None:
        """Give each load at least its energy: Home-Ortiz (17)."""
        controls = self.catalogue.equipment.control
        lifts = np.flatnonzero(controls["kind"] == LIFT)
        rows = self._rows.new((len(lifts), 1))
        band_mw = -self._power.T[lifts].real
        of_section.add(rows, self._section_at[controls["section"][lifts]], band_mw / 2)
        of_control.add(rows, self._control_at.T[lifts], -band_mw)

    def _define_store(
        self, position: int, store: StoragePool, of_control: Entries, of_energy: Entries, of_unit: Entries
    ) -> None:
        """Keep a store within the power and the energy of the units that have come: Home-Ortiz (27)-(32)."""
        controls = self.catalogue.equipment.control
        horizon = self.catalogue.problem.horizon
        battery = store.source.battery
        unit = store.source.unit
        assert battery is not None
        by_period = (horizon.periods,)
        energy_mwh = self._energies.new(by_period, 0.0, math.inf)  # above its least, at the period's end
        balance = self._rows.new(by_period)
        capacity = self._rows.new(by_period)
        of_energy.add(balance, energy_mwh, 1.0)
        of_energy.add(balance[1:], energy_mwh[:-1], -1.0)
        of_energy.add(capacity, energy_mwh, 1.0)

        rating = {OUTPUT: unit.max_p_mw, CHARGE: unit.min_p_mw, GIVE: unit.max_q_mvar, TAKE: unit.min_q_mvar}
        drawn_per_mw = {OUTPUT: 1 / battery.efficiency, CHARGE: battery.efficiency, GIVE: 0.0, TAKE: 0.0}
        units_needed = []
        for kinds in ((OUTPUT, CHARGE), (GIVE, TAKE)):
            own = np.flatnonzero((controls["store"] == position) & np.isin(controls["kind"], kinds))
            if len(own):
                units_needed.append(self._rows.new(by_period))
            for control, kind in zip(own, controls["kind"][own]):
                power = self._power[:, control]
                at = self._control_at[:, control]
                of_control.add(units_needed[-1], at, np.abs(power / rating[kind]))
                of_control.add(balance, at, power.real * horizon.period_h * drawn_per_mw[kind])

        for placement in store.placements:
            first = self.catalogue.placements[placement].first_period
            of_unit.add(balance[first], placement, battery.min_mwh - battery.initial_mwh)
            of_unit.add(capacity[first:], placement, battery.min_mwh - battery.max_mwh)
            for rows in units_needed:
                of_unit.add(rows[first:], placement, -1.0)

    def shortage(self, fractional: FractionalSolution, tolerated_mw: float, clock: Clock) -> EnergyPrices | None:
        """Return prices at which a solution takes more than it has. Return None if it overloads by no more than tolerated.

        The linear program sets each tree's loads and stores, within its weight, for the least overload of the worst cut.
        """
        catalogue = self.catalogue
        controls = catalogue.equipment.control
        is_free = (catalogue.member[fractional.tree][:, controls["section"]] > 0) & (controls["kind"] != GENERATE)
        is_free &= self._power[fractional.period] != 0  # (trees of the solution, controls)
        if not is_free.any():
            return None
        program = self._program(fractional, is_free)
        cuts = [
            (case, cut) for case, key in enumerate(_keys(fractional)) for cut in self._known_cuts[key][-_KEPT_CUTS:]
        ]
        overload_mw = 0.0
        for _ in range(_MOST_ROUNDS):
            self._add_cuts(program, fractional, is_free, cuts)
            x = program.solve_linear(clock.left_s, recheck=True).x
            if x is None:
                return None
            duals = program.shadow_prices()
            has_stalled = tolerated_mw < x[-1] < _LEAST_GROWTH * overload_mw
            overload_mw = x[-1]
            if has_stalled:
                break
            cuts = self._new_cuts(fractional, is_free, x, max(overload_mw, tolerated_mw / 2))
            if not cuts:
                break
        return self._prices(np.maximum(duals[: len(self._rows)], 0.0)) if overload_mw > tolerated_mw else None

    def _program(self, fractional: FractionalSolution, is_free: Array) -> Program:
        """Set the program up without cuts. Its columns are the free controls, the stored energies, and the overload."""
        live = np.zeros(self._section_at.shape[::-1])
        np.add.at(live, fractional.period, self.catalogue.member[fractional.tree] * fractional.weight[:, None])
        limit = -self._of_section @ live.T.ravel() - self._of_unit @ np.maximum(fractional.sent, 0.0)
        program = Program(presolve=False, simplex="auto")
        program.add_rows(self._rows.low, limit)

        case, control = np.nonzero(is_free)
        of_controls = self._of_control[:, self._control_at[fractional.period[case], control]]
        entries = hstack([of_controls, self._of_energy, csc_array((len(limit), 1))], "csc")
        low = np.append(np.zeros(entries.shape[1] - 1), -self._margin_mw)
        high = np.concatenate([fractional.weight[case], self._energies.high, [math.inf]])
        program.add_columns(np.append(np.zeros(len(low) - 1), -1.0), low, high, entries)
        return program

    def _add_cuts(
        self, program: Program, fractional: FractionalSolution, is_free: Array, cuts: list[tuple[int, Array]]
    ) -> None:
        """Add cuts, each for one tree of the solution, and scaled by its weight."""
        if not cuts:
            return
        cases = np.array([case for case, _ in cuts])
        rows = np.array([cut for _, cut in cuts])
        column = np.cumsum(is_free).reshape(is_free.shape) - 1
        overload = is_free.sum() + len(self._energies)
        row, control = np.nonzero(rows[:, :-1] * is_free[cases])
        entries = Entries()
        entries.add(row, column[cases[row], control], rows[row, control])
        entries.add(np.arange(len(rows)), overload, -1.0)
        matrix = csr_array(entries.matrix(len(rows), overload + 1))
        program.add_rows(np.full(len(rows), -math.inf), rows[:, -1] * fractional.weight[cases], matrix)

    def _new_cuts(
        self, fractional: FractionalSolution, is_free: Array, x: Array, overload_mw: float
    ) -> list[tuple[int, Array]]:
        """Find the cuts that a solution breaks by more than this. They are scaled to the MW that relieve them best."""
        settings = np.zeros(is_free.shape)
        settings[is_free] = x[: is_free.sum()]
        settings = np.clip(settings / fractional.weight[:, None], 0.0, 1.0)
        steps = fractional.period * self.catalogue.problem.horizon.states + self.state
        cuts = self.catalogue.broken_limits(fractional.tree, steps, settings)
        size_mw = np.where(is_free, np.abs(self._power[fractional.period]), math.inf)
        cuts /= np.maximum((np.abs(cuts[:, :-1]) / size_mw).max(axis=1, keepdims=True), _ROUNDING_MW)
        excess_mw = fractional.weight * ((cuts[:, :-1] * settings).sum(axis=1) - cuts[:, -1])
        broken = np.flatnonzero(np.isfinite(excess_mw) & (excess_mw > overload_mw + _ROUNDING_MW)).tolist()
        keys = _keys(fractional)
        for case in broken:
            self._known_cuts[keys[case]].append(cuts[case].copy())
        return [(case, cuts[case]) for case in broken]

    def _prices(self, by_row: Array) -> EnergyPrices:
        horizon = self.catalogue.problem.horizon
        control_value = np.zeros(self.catalogue.equipment.power.shape)
        control_value[self.state :: horizon.states] = -(by_row @ self._of_control).reshape(self._power.shape)
        section_cost = (by_row @ self._of_section).reshape(self._section_at.shape)
        return EnergyPrices(self.state, section_cost, control_value, -(by_row @ self._of_unit))


def _keys(fractional: FractionalSolution) -> list[tuple[int, int]]:
    return list(zip(fractional.tree.tolist(), fractional.period.tolist()))
