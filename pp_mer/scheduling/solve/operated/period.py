"""One period in the compiled model: switch states, dispatch and served load within the limits of an AC power flow."""

from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.operation import records
from pp_mer.operation.limits import MARGIN
from pp_mer.operation.network import read_network, source_record
from pp_mer.operation.outages import Job, Tally, operate_outages
from pp_mer.operation.workspace import needs_room, workspace
from pp_mer.scheduling.problem import Problem, Resource, waiting

_LEAST_WEIGHT = 1e-3  # the compiled model's own costs are small only against this
_CRITICAL_EDGE = 1.001  # of equal weights the critical load goes first, even if it is the farthest
_SLACK_MARGIN = 2e-5  # of a slack's rating: left for what pandapower's losses may differ by
_FILLING_ROUNDS = 10  # with whole loads, so often is the room that a dropped load leaves offered to the next
_MOST_KEPT_NUMBERS = 2e7  # in all the states that are kept for reuse: about 160 MB


class Situation(NamedTuple):
    """All that bears on a period, but for the switches."""

    period: int
    down: Array  # by outage
    place: Array  # by source: its node, or -1
    battery_mw: Array  # by source: the most that a battery or a tank may give; if negative, what it should charge
    most_share: Array  # by load
    favour: Array  # by load: a factor on its weight
    local_mvar: bool = True  # the net's own units may leave their normal reactive power


class PeriodState(NamedTuple):
    """How a period is operated."""

    closed: Array  # by branch
    share: Array  # by load
    power: Array  # by source: complex MVA fed in
    slack: Array  # by source: it holds a microgrid's voltage
    vm_pu: Array  # by node; NaN where it is dead
    holds: bool  # every island keeps its limits


def _record_of(source: Resource, node: int, step: int) -> Array:
    """Describe a source as it can run in one step."""
    record = source_record(source.unit, int(records.LOCAL if source.vehicle is None else records.MER))
    normal_mw = source.normal_mw[step]
    if source.q_ratio is not None:
        normal_mvar = normal_mw * source.q_ratio[step]
    elif source.battery is None:
        normal_mvar = np.clip(source.unit.q_mvar, source.unit.min_q_mvar, source.unit.max_q_mvar)
    else:
        normal_mvar = 0.0
    record["node"] = node
    record["max_p"] = source.available_mw[step]
    record["normal"] = complex(normal_mw, normal_mvar)
    record["steers_q"] = source.q_ratio is None and source.available_mw[step] > 0
    return record


class PeriodModel:
    """Operates the periods of one problem, and remembers what it has worked out."""

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem = problem
        self._baseline = case
        self._load_order = np.argsort(problem.network.node[problem.loads.node], kind="stable")
        self._has_battery = np.array([source.battery is not None for source in problem.sources], bool)
        self._read_sources()
        self._read_networks()
        self._space = workspace(self._networks[0], self._sources[0])
        self._compilations = operate_outages.stats.cache_misses.total()
        self._known: dict[tuple, PeriodState] = {}
        self._gates: dict[bytes, tuple[Array, Array]] = {}
        self._most_known = _MOST_KEPT_NUMBERS / (len(problem.network.node) + 3 * len(problem.loads.node))

    def _read_sources(self) -> None:
        """Make each period's records in the compiled model's order: what stands still by node, then the MERs."""
        network = self.problem.network
        sources = self.problem.sources
        grids = [grid._replace(node=int(network.node[grid.node])) for grid in network.grids]
        homes = [records.NONE if source.vehicle else network.node[source.places[0]] for source in sources]
        nodes = np.array([*homes, *(grid.node for grid in grids)])
        order = np.argsort(np.where(nodes < 0, np.inf, nodes), kind="stable")
        self._source_slot, self._grid_slot = np.split(np.argsort(order), [len(sources)])
        self._standing = np.count_nonzero(nodes >= 0)

        timeline = self._baseline.timeline
        injections = np.hstack([timeline.p_mw, timeline.q_mvar, timeline.normal_mw, timeline.available_mw])
        rows = [row.tobytes() for row in injections]
        self.first_alike = [rows.index(row) for row in rows]  # by period: the first with the same demand and supply
        self._sources = {}
        for period in set(self.first_alike):
            found = [_record_of(source, int(home), period) for source, home in zip(sources, homes)]
            found += [source_record(grid, int(records.GRID)) for grid in grids]
            self._sources[period] = np.array(found, records.SOURCE)[order]

    def _read_networks(self) -> None:
        """Make the network's records, once for each set of limits."""
        loads = np.zeros(len(self._load_order), records.LOAD)
        loads["node"] = self.problem.network.node[self.problem.loads.node[self._load_order]]
        weight = self.problem.loads.weight
        self._weight = np.maximum(weight / weight[weight > 0].min(initial=1.0), _LEAST_WEIGHT)
        parts = self.problem.loads
        self._weight[np.unique(parts.part_load[parts.part_critical >= 0])] *= _CRITICAL_EDGE

        electrical = self._baseline.power_flow.electrical
        by_limits = {}
        self._networks = {}
        for period, sources in self._sources.items():
            limits = self._baseline.limits[period]
            key = limits.min_vm.tobytes(), limits.max_vm.tobytes(), limits.branch.tobytes()
            if key not in by_limits:
                by_limits[key] = read_network(
                    self._baseline.feeder, electrical, limits, loads, sources[: self._standing]
                )
            self._networks[period] = by_limits[key]

    @property
    def was_compiled_now(self) -> bool:
        """Whether numba has had to compile the model since this was made, as it found none in its cache."""
        return operate_outages.stats.cache_misses.total() > self._compilations

    def branch_records(self, period: int) -> Array:
        """Return the impedances, shunts and ratings of the problem's branches, as the compiled model has them."""
        return self._networks[self.first_alike[period]].branch[self.problem.network.branch]

    def available(self, down: Array) -> tuple[Array, Array]:
        """Mark the branches, and the grids, that do not wait for the repair of an outage that is ``down``."""
        key = down.tobytes()
        if key not in self._gates:
            outages = self.problem.outages
            self._gates[key] = ~waiting(outages.branch_blockers, down), ~waiting(outages.grid_blockers, down)
        return self._gates[key]

    def operate(self, situation: Situation, start: Array, movable: Array, exchange: bool = True) -> PeriodState:
        """Begin with the branches ``start`` closed, close ties to what is cut off, and serve the most that holds.

        Only ``movable`` branches change. With ``exchange``, open points move for as long as that serves more.
        """
        arrays = (*situation[1:], start, movable)
        key = self.first_alike[situation.period], exchange, *(np.asarray(array).tobytes() for array in arrays)
        if key not in self._known:
            if len(self._known) > self._most_known:
                self._known.clear()
            state = self._run(situation, start, movable, exchange)
            if self.problem.settings.pickup == "whole":
                state = self._with_whole_loads(situation, state, movable)
            else:
                state = self._with_slacks_at_rating(situation, state, movable)
            self._known[key] = state
        return self._known[key]

    def _with_slacks_at_rating(self, situation: Situation, state: PeriodState, movable: Array) -> PeriodState:
        """Use the margin that the compiled model leaves below the rating of a microgrid's slack, if that holds."""
        if not state.slack.any():
            return state
        most_mw = self._sources[self.first_alike[situation.period]]["max_p"][self._source_slot]
        most_mw = np.where(self._has_battery, np.clip(situation.battery_mw, 0.0, most_mw), most_mw)
        at_rating = state.slack & (state.power.real > (1 - 2 * MARGIN) * most_mw)
        if not at_rating.any():
            return state
        raised_mw = at_rating * np.maximum((1 - _SLACK_MARGIN) * most_mw - state.power.real, 0.0)
        fuller = self._run(situation, state.closed, movable, exchange=False, raised_mw=raised_mw)
        is_same = fuller.holds and np.array_equal(fuller.slack, state.slack)
        return (
            fuller if is_same and (fuller.power.real <= (1 - _SLACK_MARGIN / 2) * most_mw)[at_rating].all() else state
        )

    def _with_whole_loads(self, situation: Situation, state: PeriodState, movable: Array) -> PeriodState:
        """Drop the loads that are served in part, and offer their power to others, until none is."""
        rounds = 0
        while (partial := (state.share > 0) & (state.share < 1)).any():
            rounds += 1
            dropped = partial if rounds < _FILLING_ROUNDS else state.share < 1
            situation = situation._replace(most_share=np.where(dropped, 0.0, situation.most_share))
            state = self._run(situation, state.closed, movable, exchange=False)
        return state

    def _run(
        self, situation: Situation, start: Array, movable: Array, exchange: bool, raised_mw: Array | float = 0.0
    ) -> PeriodState:
        network = self._network_for(situation, start, movable)
        home = self._place_sources(situation)
        self._space.state.source["max_p"][self._source_slot] += raised_mw
        breaks = self.problem.outages.branch[situation.down].astype(np.int64)
        breaks = breaks[breaks < len(network.branch)]
        job = Job(
            breaks=breaks,
            bits=np.full((1, len(breaks) // 8 + 1), 255, np.uint8),  # all of them fail
            chance=np.zeros(1),
            home=home,
            owned=np.zeros((1, len(home)), bool),
            moved=False,
            by_zone=self._baseline.feeder.isolation == "zone",
            least_weight=float(self._weight.min()) if exchange else np.inf,
        )
        tally = Tally(
            weighted_mw=np.zeros((1, 1)),
            critical_mw=np.zeros((1, 1)),
            holds=np.zeros((1, 1), bool),
            site=np.zeros((1, len(home) - self._standing), np.int64),
            load_risk=np.zeros((1, len(network.load), 2)),
            need_count=np.zeros(0, np.int64),
            needs=needs_room(0, 0, 0),
        )
        operate_outages(network, *self._space, job, tally)
        return self._read_state(situation, bool(tally.holds[0, 0]))

    def _network_for(self, situation: Situation, start: Array, movable: Array) -> records.Network:
        """Write the demand and the switches' first states into the period's records."""
        loads = self.problem.loads
        branches = self.problem.network.branch
        network = self._networks[self.first_alike[situation.period]]
        demand = loads.p_mw[situation.period] + 1j * loads.q_mvar[situation.period]
        network.load["power"] = (demand * situation.most_share)[self._load_order]
        network.load["weight"] = (self._weight * situation.favour)[self._load_order]
        network.branch["normal"][branches] = start
        network.branch["switchable"][branches] = movable
        network.branch["tie"][branches] = movable & ~(start & self.problem.network.normal)
        return network._replace(ties=branches[movable & ~start].astype(np.int64))

    def _place_sources(self, situation: Situation) -> Array:
        """Write the sources' limits into the workspace, and return their nodes."""
        sources = self._space.state.source
        sources[:] = self._sources[self.first_alike[situation.period]]
        if not situation.local_mvar:
            sources["steers_q"][: self._standing] = False
        batteries = self._source_slot[self._has_battery]
        planned_mw = situation.battery_mw[self._has_battery]
        sources["max_p"][batteries] = np.clip(planned_mw, 0.0, sources["max_p"][batteries])
        sources["min_p"][batteries] = np.clip(planned_mw, sources["min_p"][batteries], 0.0)
        # What a source normally does gives way to any load, so a battery charges only with what is to spare.
        sources["normal"][batteries] = sources["min_p"][batteries]

        home = sources["node"].copy()
        home[self._source_slot] = np.where(
            situation.place < 0, records.NONE, self.problem.network.node[situation.place]
        )
        home[self._grid_slot[~self.available(situation.down)[1]]] = records.NONE
        return home

    def _read_state(self, situation: Situation, holds: bool) -> PeriodState:
        network = self.problem.network
        now = self._space.state
        live = now.node["supply"][network.node] != records.DEAD
        share = np.empty(len(self._load_order))
        share[self._load_order] = now.share
        usable, _ = self.available(situation.down)
        # A switch with no voltage on either side has no reason to be out of its normal state.
        closed = np.where(live[network.ends].any(axis=1), now.closed[network.branch], network.normal & usable)
        return PeriodState(
            closed=closed,
            share=share * situation.most_share,
            power=now.source["power"][self._source_slot],
            slack=now.source["slack"][self._source_slot],
            vm_pu=np.where(live, now.node["vm"][network.node], np.nan),
            holds=holds,
        )
