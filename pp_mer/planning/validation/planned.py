"""The islands as the connectivity model plans them, judged by pandapower, and what those that fail must shed."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits
from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches, normal_source
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.outages import contract, outcome
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.operation.model import DeliveryModel, Fleet
from pp_mer.planning.validation.delivered import DeliveredIslands
from pp_mer.planning.validation.judge import Checked, Judge, Occurrences, Verdict, judge, screened_flows

_TINY = 1e-300  # keeps a divisor off 0


def _available_mw(unit: Unit) -> float:
    """Return what a unit can feed into a microgrid. A storage that only follows keeps its set point."""
    if unit.table == "storage" and not unit.forming:
        return max(unit.p_mw, 0.0)
    return unit.max_p_mw


@dataclass
class PlannedIsland:
    """A grid-fed part serves all its demand, and a microgrid the critical load that its capacity covers."""

    feeder: Feeder
    nodes: Array  # sorted
    closed: Array  # the branches that carry power
    stubs: Array  # the branches that are live at one end only
    grids: list[Unit]
    units: list[Unit]
    weighted_mw: float = field(init=False)  # the critical load that it serves

    def __post_init__(self) -> None:
        critical = self.feeder.critical
        inside = np.isin(critical.node, self.nodes)
        weight = critical.weight[inside]
        served_mw = critical.p_mw[inside]
        if not self.grids:
            served_mw = self._within_capacity(served_mw, weight)
        self.weighted_mw = float(served_mw @ weight)
        positions = np.searchsorted(self.nodes, critical.node[inside])
        self._critical_mw = np.bincount(positions, served_mw, len(self.nodes)).astype(float)

    def _within_capacity(self, load_mw: Array, weight: Array) -> Array:
        """Keep the load that the ELC counts as served: the heaviest first, and equal weights share a shortage."""
        capacity_mw = sum(_available_mw(unit) for unit in self.units)
        _, weight_class = np.unique(-weight, return_inverse=True)
        class_mw = np.bincount(weight_class, load_mw)
        left_for_class_mw = capacity_mw - np.cumsum(class_mw) + class_mw
        share = np.clip(left_for_class_mw / np.maximum(class_mw, _TINY), 0, 1)
        return load_mw * share[weight_class]

    def state(self, limits: Limits, loss: complex = 0j) -> OperatingPoint:
        """Return the loads and the dispatch. A microgrid's units share the ``loss``, in MW and Mvar."""
        p_mw, q_mvar = (demand[self.nodes] for demand in self.feeder.node_demand)
        if self.grids:
            sources = [*map(grid_source, self.grids), *map(normal_source, self.units)]
            return OperatingPoint(self.nodes, self.closed, self.stubs, p_mw, q_mvar, sources)
        # A node keeps its power factor. One that draws no active power is off.
        q_mvar = q_mvar * np.divide(self._critical_mw, p_mw, out=np.zeros(len(p_mw)), where=p_mw > 0)
        sources = self._microgrid_dispatch(complex(self._critical_mw.sum(), q_mvar.sum()) + loss, limits)
        return OperatingPoint(self.nodes, self.closed, self.stubs, self._critical_mw, q_mvar, sources)

    def _microgrid_dispatch(self, drawn: complex, limits: Limits) -> list[Setpoint]:
        """Make the largest MER the slack. All units share P by rating, and those that form the grid share Q."""
        forming = [unit for unit in self.units if unit.forming]
        slack = max(forming, key=lambda unit: (unit.table == "mer", unit.max_p_mw))
        ratings = [_available_mw(unit) for unit in self.units]
        q_rating = max(sum(unit.max_q_mvar for unit in forming), _TINY)
        p_share = min(drawn.real / sum(ratings), 1.0)
        q_share = np.clip(drawn.imag / q_rating, -1, 1)
        vm_pu = float(np.clip(1.0, limits.min_vm[slack.node], limits.max_vm[slack.node]))
        sources = []
        for unit, rating in zip(self.units, ratings):
            role = SLACK if unit is slack else FIXED
            unit_q_mvar = max(q_share * unit.max_q_mvar, unit.min_q_mvar) if unit.forming else 0.0
            sources.append(Setpoint(unit, role, p_share * rating, unit_q_mvar, vm_pu))
        return sources


def _live_islands(
    feeder: Feeder, breaks: Array, bits: Array, mers: list[Unit]
) -> tuple[list[PlannedIsland], Occurrences]:
    """Find the distinct live islands, and which of them each scenario has."""
    contracted = contract(feeder, breaks)
    critical = np.isin(np.arange(feeder.n_nodes), feeder.critical.node)
    local_units = [unit for unit in feeder.units if unit.max_p_mw or unit.p_mw or unit.q_mvar]
    units = mers + local_units
    unit_nodes = np.array([unit.node for unit in units], int)
    is_local = np.arange(len(units)) >= len(mers)
    forming_nodes = np.array([unit.node for unit in units if unit.forming and unit.max_p_mw > 0], int)

    position_of: dict[bytes, int] = {}
    islands: list[PlannedIsland] = []
    pairs = []
    for scenario, row in enumerate(bits):
        after = outcome(feeder, contracted, breaks, row)
        root_of = feeder.islands(after.closed)
        grid_fed = {root_of[grid.node] for grid, live in zip(feeder.grids, after.grids) if live}
        formed = root_of[forming_nodes[~after.blocked[forming_nodes]]]
        for root in sorted(grid_fed.union(formed)):
            live = root_of == root
            if root not in grid_fed and not critical[live].any():  # no microgrid is started for ordinary load
                continue
            closed, stubs = live_branches(feeder, live, after.closed, after.failed)
            grids = [i for i, grid in enumerate(feeder.grids) if after.grids[i] and live[grid.node]]
            key = np.concatenate([[root], closed, [-1], stubs, [-1], grids]).tobytes()  # -1 keeps the lists apart
            if key not in position_of:
                position_of[key] = len(islands)
                running = live[unit_nodes]
                if grids:  # MERs stay off where the grid still feeds
                    running &= is_local
                live_grids = [feeder.grids[i] for i in grids]
                live_units = [units[i] for i in np.flatnonzero(running)]
                islands.append(PlannedIsland(feeder, np.flatnonzero(live), closed, stubs, live_grids, live_units))
            pairs.append((scenario, position_of[key]))
    return islands, Occurrences(*np.array(pairs, int).reshape(-1, 2).T)


def _judge_as_planned(power_flow: PowerFlow, limits: Limits, islands: list[PlannedIsland]) -> list[Verdict]:
    states = [island.state(limits) for island in islands]
    # Several sources share the losses, which only a first flow can tell. Else the slack would carry them alone.
    sharing = [i for i, island in enumerate(islands) if not island.grids and len(island.units) > 1]
    for i, flow in zip(sharing, screened_flows(power_flow, [states[i] for i in sharing])):
        if flow is not None:
            loss = complex(*flow.source.sum(axis=0)) - complex(states[i].p_mw.sum(), states[i].q_mvar.sum())
            states[i] = islands[i].state(limits, loss)
    return judge(power_flow, limits, states)


def _shed_in_scenario(islands: list[PlannedIsland], holds: Array, served_mw: Array) -> Array:
    """Return what each island of one scenario loses, if ``served_mw`` by node is all that can be served."""
    lost_mw = np.array([max(island.weighted_mw - served_mw[island.nodes].sum(), 0.0) for island in islands])
    on_grid = np.array([bool(island.grids) for island in islands])
    failing_grids = np.flatnonzero(on_grid & ~holds)
    if len(failing_grids):  # a sound part may shed to take over heavier load from one that fails
        lost_mw[failing_grids[0]] += lost_mw[on_grid & holds].sum()
    return np.where(holds, 0.0, lost_mw)


def check_planned(judge: Judge, model: DeliveryModel, fleet: Fleet, outages: ResolvedScenarios) -> Checked:
    """Judge the islands as planned. Where one fails, the delivered model says what it can serve instead."""
    feeder = model.feeder
    islands, occurs = _live_islands(feeder, outages.breaks, outages.bits, list(fleet.units))
    verdicts = judge.verdicts(islands, _judge_as_planned)
    holds = verdicts["ac_ok"].to_numpy()

    failing = np.unique(occurs.scenario[~holds[occurs.island]])
    instead = DeliveredIslands(judge, model, fleet, outages.breaks, outages.bits[failing])
    expected_shed_mw = np.zeros(len(islands))
    holds_after = np.ones(len(islands), bool)
    for position, scenario in enumerate(failing):
        present = occurs.island[occurs.scenario == scenario]
        served_mw, fails = instead.confirmed(position)
        shed_mw = _shed_in_scenario([islands[i] for i in present], holds[present], served_mw)
        expected_shed_mw[present] += outages.probability[scenario] * shed_mw
        holds_after[present] &= holds[present] | [not fails[islands[i].nodes].any() for i in present]

    chance = np.bincount(occurs.island, outages.probability[occurs.scenario], len(islands))
    places = pd.DataFrame(
        {
            "supply": np.array(["grid" if island.grids else "microgrid" for island in islands], object),
            "bus": feeder.bus[[(island.grids or island.units)[0].node for island in islands]],
            "n_buses": np.array([len(island.nodes) for island in islands], int),
        }
    )
    table = places.join(verdicts).assign(
        served_mw=np.array([island.weighted_mw for island in islands]),
        shed_mw=expected_shed_mw / np.maximum(chance, _TINY),
        ac_ok_after_shedding=holds_after,
    )
    return Checked(table, occurs)
