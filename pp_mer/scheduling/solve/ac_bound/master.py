"""The fleet's routes and the loads' pickup over the periods, on islands that lose nothing and have no limits."""

import itertools
from collections import defaultdict

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program, Terms, times, total
from pp_mer.scheduling.layout import arrival, legs
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem, Resource, waiting
from pp_mer.scheduling.solve.ac_bound.cuts import Cut, Reach
from pp_mer.scheduling.solve.ac_bound.folding import IslandGraph, constant_supply

Connection = tuple[int, int, int]  # a source, a node and a period


def islands_by_period(problem: Problem, periods: int) -> list[list[IslandGraph]]:
    """Divide the nodes by what switching could join, with every repair at its earliest. Unloaded parts count too."""
    network = problem.network
    outages = problem.outages
    ports = [node for source in problem.sources if source.vehicle or source.battery for node in source.places]
    crew_job = np.isin(np.arange(len(outages.branch)), [] if outages.crews is None else outages.crews.jobs)
    may_open = network.switchable | waiting(outages.branch_blockers, crew_job)  # its repair may come later
    found = []
    for period, down in enumerate(outages.down(problem.horizon)[:periods]):
        usable = np.flatnonzero(~waiting(outages.branch_blockers, down))
        label = components(len(network.node), network.ends[usable])
        feeding = np.flatnonzero(~waiting(outages.grid_blockers, down)).tolist()
        islands = []
        for each in np.unique(label[~waiting(outages.node_blockers, down)]):
            nodes = np.flatnonzero(label == each)
            branches = usable[label[network.ends[usable, 0]] == each]
            grids = [grid for grid in feeding if label[network.grids[grid].node] == each]
            islands.append(
                IslandGraph(period, nodes, branches, may_open[branches], grids, np.intersect1d(nodes, ports))
            )
        found.append(islands)
    return found


def _periods_apart(problem: Problem, source: Resource) -> Array:
    """Count the least periods between a connection at one place and a connection at another, even by way of a third."""
    apart = legs(problem, source)
    for via in range(len(apart)):
        apart = np.minimum(apart, apart[:, [via]] + 1 + apart[[via]])
    return apart


class RoutingMaster:
    """The master problem of the decomposition. Its objective is the weighted MWh served."""

    def __init__(self, problem: Problem, plan: Plan, clock: Clock) -> None:
        """The last periods, in which a known ``plan`` serves all, count as served. Raise OutOfTime if time runs out."""
        periods = int(np.flatnonzero((plan.share < 1).any(axis=1)).max(initial=0)) + 1
        self.program = Program(offset=float(np.maximum(problem.weighted_mwh[periods:], 0.0).sum()))
        self.islands = [island for islands in islands_by_period(problem, periods) for island in islands]
        self._problem = problem
        self._periods = periods
        self._clock = clock
        self._connected: dict[Connection, int] = {}
        self._power: dict[Connection, Terms] = {}
        for i, source in enumerate(problem.sources):
            if source.vehicle is not None and source.places:
                self._define_route(i)
            if source.vehicle is not None or source.battery is not None:
                self._define_output(i)
        self._connections_at: dict[tuple[int, int], list[Connection]] = defaultdict(list)
        for connection in self._power:
            self._connections_at[connection[1:]].append(connection)
        self._define_capacity()
        self._define_demand()

    def _of_vehicles(self, connections: list[Connection]) -> list[int]:
        """Return the binary columns of those of the connections that a vehicle can make."""
        return [self._connected[each] for each in connections if each in self._connected]

    def _define_route(self, i: int) -> None:
        """Keep a vehicle at one station at a time, and away for long enough before it arrives at the next."""
        program = self.program
        source = self._problem.sources[i]
        apart = _periods_apart(self._problem, source)
        busy = defaultdict(list)  # by period: connected, or on the way
        for j, (node, first) in enumerate(zip(source.places, arrival(self._problem, source).tolist())):
            self._clock.raise_if_up()
            least_away = int(np.delete(apart[:, j], j).min(initial=self._periods))
            for t in range(first, self._periods):
                here = self._connected[i, node, t] = program.variable(high=1.0, integer=True)
                busy[t].append(here)
                arrives = here
                if t > first:
                    arrives = program.variable(high=1.0)
                    program.at_most([(1.0, here), (-1.0, self._connected[i, node, t - 1]), (-1.0, arrives)])
                for before in range(max(t - least_away, 0), t):
                    busy[before].append(arrives)
        for columns in busy.values():
            program.at_most(total(columns), 1.0)

        # Longer drives than the shortest to a station
        for j, node in enumerate(source.places):
            self._clock.raise_if_up()
            others = np.delete(apart[:, j], j)
            longer = range(others.min(initial=self._periods) + 1, others.max(initial=0) + 1)
            for t, back in itertools.product(range(self._periods), longer):
                too_far = [source.places[k] for k in np.flatnonzero(apart[:, j] >= back) if k != j]
                connections = [(i, node, t), *((i, origin, t - back) for origin in too_far)]
                if connections[0] in self._connected and t >= back:
                    program.at_most(total(self._of_vehicles(connections)), 1.0)

    def _define_output(self, i: int) -> None:
        """Let a MER or a battery feed and charge where it is, within its energy. Driving takes none."""
        program = self.program
        source = self._problem.sources[i]
        battery = source.battery
        period_h = self._problem.horizon.period_h
        most_charge_mw = -source.unit.min_p_mw
        stored: Terms = []
        for t in range(self._periods):
            for node in source.places:
                connection = i, node, t
                if source.vehicle is not None and connection not in self._connected:
                    continue
                most_mw = float(source.available_mw[t])
                if battery is None:  # more never serves less, since a surplus may be thrown away
                    self._power[connection] = [(most_mw, self._connected[connection])]
                    continue
                given = program.variable(high=most_mw)
                charged = program.variable(high=most_charge_mw)
                self._power[connection] = [(1.0, given), (-1.0, charged)]
                stored += [(-period_h / battery.efficiency, given), (period_h * battery.efficiency, charged)]
                if source.vehicle is not None:
                    loadings = [
                        (1 / most, power) for most, power in ((most_mw, given), (most_charge_mw, charged)) if most
                    ]
                    program.at_most([*loadings, (-1.0, self._connected[connection])])
            if battery is not None:
                energy = program.variable(battery.min_mwh, battery.max_mwh)
                program.equal([(1.0, energy), *times(-1, stored)], 0.0 if t else battery.initial_mwh)
                stored = [(1.0, energy)]

    def _define_capacity(self) -> None:
        for (node, _), connections in self._connections_at.items():
            mers = self._of_vehicles(connections)
            if mers and len(mers) > self._problem.capacity[node]:
                self.program.at_most(total(mers), self._problem.capacity[node])

    def _load_classes(self) -> Array:
        """Label the loads that the master cannot tell apart: in the same islands, and of the same weight and profile."""
        loads = self._problem.loads
        label = np.full((self._periods, len(self._problem.network.node)), -1)
        for island in self.islands:
            label[island.period, island.nodes] = island.nodes[0]
        p_mw = loads.p_mw[: self._periods]
        shape = np.round(p_mw / np.maximum(np.abs(p_mw).max(axis=0), 1e-300), 9)
        traits = np.vstack([label[:, loads.node], shape, loads.weight]).T
        return np.unique(traits, axis=0, return_inverse=True)[1].ravel()

    def _define_demand(self) -> None:
        """Serve no more in an island than its sources give, and nothing unless one of them can form it."""
        program = self.program
        problem = self._problem
        network = problem.network
        class_of = self._load_classes()
        class_node = problem.loads.node[np.unique(class_of, return_index=True)[1]]
        local_formers = [source for source in problem.sources if source.vehicle is None and source.unit.forming]
        share_column = np.full((self._periods, len(class_node)), -1)
        self._served: list[Terms] = []  # along the islands
        for t, islands in itertools.groupby(self.islands, lambda island: island.period):
            self._clock.raise_if_up()
            weighted_mwh = np.bincount(class_of, problem.weighted_mwh[t])
            p_mw = np.bincount(class_of, problem.loads.p_mw[t])
            # Negative shunts and wards feed too, and a bound must count them.
            supply_mw = constant_supply(problem, t)[:, 0] + np.maximum(-network.shunt.real, 0.0) * network.max_v[t]
            supply_mw += np.maximum(-network.ward_mva.real, 0.0)
            for island in islands:
                classes = np.flatnonzero(np.isin(class_node, island.nodes))
                shares = [program.variable(high=1.0, gain=each) for each in weighted_mwh[classes]]
                share_column[t, classes] = shares
                self._served.append(list(zip(weighted_mwh[classes].tolist(), shares)))
                if island.grids or not shares:
                    continue
                connections = [
                    connection for node in island.ports.tolist() for connection in self._connections_at[node, t]
                ]
                fed = [term for connection in connections for term in self._power[connection]]
                program.at_most([*zip(p_mw[classes].tolist(), shares), *times(-1, fed)], supply_mw[island.nodes].sum())
                if not any(source.places[0] in island.nodes for source in local_formers):
                    mers = total(self._of_vehicles(connections), -1.0)
                    for share in shares:
                        program.at_most([(1.0, share), *mers])
        self._let_no_share_fall(share_column)

    def _let_no_share_fall(self, share_column: Array) -> None:
        """Keep served load on until new damage comes. The columns go by period and load class; -1 where there is none."""
        for t in range(1, self._periods):
            if not self._problem.new_damage[t]:
                for before, share in zip(share_column[t - 1].tolist(), share_column[t].tolist()):
                    if before >= 0 and share >= 0:
                        self.program.at_most([(1.0, before), (-1.0, share)])

    def _inputs(self, island: IslandGraph) -> list[Terms]:
        """Return an island's inputs, row after row. A port's Mvar are the most that the MERs there can give."""
        given_mw = []
        charged_mw = []
        q_mvar = []
        for node in island.ports.tolist():
            connections = self._connections_at[node, island.period]
            mers = [connection for connection in connections if connection in self._connected]
            power = [term for connection in connections for term in self._power[connection]]
            given_mw.append([term for term in power if term[0] > 0])
            charged_mw.append([term for term in power if term[0] < 0])
            q_mvar.append([(self._problem.sources[key[0]].unit.max_q_mvar, self._connected[key]) for key in mers])
        return given_mw + charged_mw + q_mvar

    def reach(self, position: int) -> Reach:
        """Return the inputs that the island at this position can get."""
        island = self.islands[position]
        by_port = [self._connections_at[node, island.period] for node in island.ports.tolist()]
        totals = np.zeros(2)
        for i in sorted({connection[0] for connections in by_port for connection in connections}):
            source = self._problem.sources[i]
            totals += source.available_mw[island.period], source.unit.max_q_mvar if source.vehicle else 0.0
        return Reach(np.array([len(connections) > 0 for connections in by_port], bool), totals)

    def add_cut(self, position: int, cut: Cut) -> None:
        """Limit what the island at this position serves."""
        inputs = self._inputs(self.islands[position])
        allowed = [term for slope, terms in zip(cut.slopes.ravel().tolist(), inputs) for term in times(-slope, terms)]
        self.program.at_most([*self._served[position], *allowed], cut.level)

    # Reading a solution

    def routes_in(self, x: Array) -> tuple[Array, Array]:
        """Return by period and source where an integer solution connects each MER, or -1; and each source's MW."""
        shape = self._problem.horizon.periods, len(self._problem.sources)
        place = np.full(shape, -1)
        for (i, node, t), column in self._connected.items():
            if x[column] > 0.5:
                place[t, i] = node
        p_mw = np.zeros(shape)
        for (i, _, t), terms in self._power.items():
            p_mw[t, i] += _value(terms, x)
        return place, p_mw

    def served_in(self, position: int, x: Array) -> float:
        """Return the weighted MWh that the island at this position serves."""
        return _value(self._served[position], x)

    def inputs_in(self, position: int, x: Array) -> Array:
        """Return the inputs of the island at this position."""
        return np.array([_value(terms, x) for terms in self._inputs(self.islands[position])]).reshape(3, -1)


def _value(terms: Terms, x: Array) -> float:
    return float(sum(factor * x[column] for factor, column in terms))
