"""A replay of ``net.res_order`` in networkx and plain pandapower. It shares no code with pp_mer.

Each line, transformer and grid connection is a vertex of its own, so that one can be live or dead apart from its buses.
"""

import copy
from collections import defaultdict

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

import pp_mer as pm

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "ext_grid": ("bus",),
}
TABLE_OF_SWITCH = {"l": "line", "t": "trafo", "t3": "trafo3w"}
SWITCH_OF_TABLE = {table: et for et, table in TABLE_OF_SWITCH.items()}
SWITCH_COLUMNS = ["bus", "element", "et", "closed", "z_ohm"]
ADDS_FLOW = ("close", "synchronise", "connect", "set", "pick up", "release")
LEAST_H = {"cut": 0.5, "rejoin": 0.5, "earth": 1 / 6, "unearth": 1 / 6}
MINUTE_H = 1 / 60
SECOND_H = MINUTE_H / 60


def rows(net, table):
    return net[table][net[table].in_service] if table in net else pd.DataFrame()


def damaged_element(damage):
    (table,) = (table for table in ("line", "trafo", "ext_grid") if pd.notna(damage[table]))
    return table, int(damage[table])


def road_graph(net):
    """The hours along the roads, or else along the lines at 30 km/h; with the vertex of each bus."""
    graph = nx.MultiDiGraph()
    if len(net.get("road_edge", ())):
        for road in net.road_edge[~net.road_edge.closed].itertuples():
            hours = road.length_km / road.speed_km_per_h * road.congestion
            graph.add_edge(road.from_node, road.to_node, weight=hours)
            if not road.oneway:
                graph.add_edge(road.to_node, road.from_node, weight=hours)
        return graph, dict(zip(net.road_access.bus, net.road_access.node))
    graph = nx.MultiGraph()
    graph.add_nodes_from(net.bus.index)
    graph.add_weighted_edges_from(zip(net.line.from_bus, net.line.to_bus, net.line.length_km / 30))
    for table in ("trafo", "trafo3w", "impedance"):
        for first, *others in net[table][list(ENDS[table])].to_numpy():
            graph.add_edges_from([(first, other) for other in others], weight=0.0)
    graph.add_edges_from(net.switch.loc[net.switch.et == "b", ["bus", "element"]].to_numpy(), weight=0.0)
    return graph, {bus: bus for bus in net.bus.index}


class Network:
    """Which devices are open, which units run, and so what is live."""

    def __init__(self, net):
        self.net = net
        self.closed = net.switch.closed.to_dict()
        self.parted = set()  # (table, element, bus, whether by a cut), where no switch is drawn
        self.out = {(table, each) for table in ENDS for each in net[table].index[~net[table].in_service]}
        self.running = {}  # the step that last set each unit, with its bus and mode
        self.disconnected = set()
        self.load_share, self.generation_share = defaultdict(lambda: 1.0), defaultdict(lambda: 1.0)
        self.switches_at = defaultdict(list)
        for switch in net.switch[net.switch.et != "b"].itertuples():
            self.switches_at[TABLE_OF_SWITCH[switch.et], switch.element, switch.bus].append(switch.Index)
        self.ends = [
            (table, each, bus) for table in ENDS for column in ENDS[table] for each, bus in net[table][column].items()
        ]
        self.couplers = list(net.switch.loc[net.switch.et == "b", ["bus", "element"]].itertuples())
        self.units = {
            (table, each): bus for table in ("sgen", "gen", "storage") for each, bus in rows(net, table).bus.items()
        }
        self.buses = set(net.bus.index[net.bus.in_service])
        self.trace()

    def trace(self):
        graph = nx.MultiGraph()
        graph.add_nodes_from([*self.net.bus.index, *(end[:2] for end in self.ends)])
        parted = {each[:3] for each in self.parted}
        for end in self.ends:
            is_closed = end not in parted and all(self.closed[each] for each in self.switches_at.get(end, ()))
            if is_closed and end[:2] not in self.out and end[2] in self.buses:
                graph.add_edge(end[:2], end[2])
        graph.add_edges_from((a, b) for each, a, b in self.couplers if self.closed[each] and {a, b} <= self.buses)
        self.graph = graph
        self.zone = {vertex: zone for zone in map(frozenset, nx.connected_components(graph)) for vertex in zone}

    def operate(self, step):
        element = step.element_type, step.element
        if step.action == "trip" and not self.is_device(step):
            step = step._replace(action="disconnect")
        if (
            step.action in ("trip", "open", "close", "cut", "rejoin")
            or step.action == "synchronise"
            and self.is_device(step)
        ):
            closes = step.action in ("close", "rejoin", "synchronise")
            if step.element_type == "switch":
                assert self.closed[step.element] != closes, f"row {step.Index} changes nothing"
                self.closed[step.element] = closes
            elif element[0] == "line" and not self.net.line.in_service[step.element] and step.action not in LEAST_H:
                (self.out.remove if closes else self.out.add)(element)
            else:
                bus = self.net.ext_grid.bus[step.element] if element[0] == "ext_grid" else int(step.bus)
                end = (*element, bus, step.action in ("cut", "rejoin"))
                assert (end in self.parted) == closes, f"row {step.Index} changes nothing"
                self.parted ^= {end}
            self.trace()
        elif step.action in ("shed", "pick up", "curtail", "release"):
            assert step.element_type == "bus"
            shares = self.load_share if step.action in ("shed", "pick up") else self.generation_share
            shares[step.element] = step.share if pd.notna(step.share) else float(step.action in ("pick up", "release"))
        elif step.action == "connect":
            bus = int(step.bus) if element[0] == "mer" else self.net[element[0]].bus[step.element]
            self.running[element] = step._replace(bus=bus)
            self.disconnected.discard(element)
        elif step.action in ("set", "synchronise"):
            if element in self.running:
                before = self.running[element]
                mode = "follow" if step.action == "synchronise" else step.mode or before.mode
                self.running[element] = step._replace(bus=before.bus, mode=mode)
        elif step.action == "disconnect":
            self.running.pop(element, None)
            self.disconnected.add(element)
        else:
            assert step.action in ("drive", "earth", "unearth", "repair", "refuel"), step.action

    @staticmethod
    def is_device(step):
        return step.element_type in ("switch", *ENDS)

    def formers(self):
        return {unit: step for unit, step in self.running.items() if step.mode == "form"}

    def live(self, down):
        grids = [("ext_grid", each) for each in self.net.ext_grid.index]
        sources = [grid for grid in grids if grid not in down] + [step.bus for step in self.formers().values()]
        return frozenset().union(*{self.zone[source] for source in sources})

    def sources_in(self, zone):
        """List all that could feed a work site: grids, units that are connected, and generation that is not off."""
        found = [each for each in zone if isinstance(each, tuple) and each[0] == "ext_grid"]
        found += [unit for unit, step in self.running.items() if step.bus in zone]
        found += [unit for unit, bus in self.units.items() if bus in zone and self.generation_share[bus] > 0]
        return set(found) - self.disconnected

    def is_normal(self):
        normal = Network(self.net)
        is_all_on = all(share == 1 for shares in (self.load_share, self.generation_share) for share in shares.values())
        has_mers = any(table == "mer" for table, _ in self.running)
        is_all_on &= all(table == "mer" for table, _ in self.disconnected)
        return (self.closed, self.out) == (normal.closed, normal.out) and is_all_on and not (self.parted or has_mers)


class PowerFlow:
    """``runpp`` on a copy of the net, against its limits. One that the intact net breaks is eased to what that does."""

    def __init__(self, net):
        self.given, self.net = net, copy.deepcopy(net)
        pp.runpp(self.net, numba=False)
        vm_pu, stated = self.net.res_bus.vm_pu, net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
        self.min_vm_pu = np.fmin(stated.min_vm_pu.fillna(0.9), vm_pu) - 0.002
        self.max_vm_pu = np.fmax(stated.max_vm_pu.fillna(1.1), vm_pu) + 0.002
        self.max_percent, self.is_eased = {}, {}
        for table in ("line", "trafo"):
            limit = net[table].reindex(columns=["max_loading_percent"]).iloc[:, 0].astype(float).fillna(100.0)
            intact = self.net[f"res_{table}"].loading_percent
            self.max_percent[table] = limit.mask(intact > limit, 1.02 * intact / 0.9) * 1.002
            self.is_eased[table] = intact > limit

    def problems(self, network, down, factor):
        """Solve a state in which each bus's demand has this factor."""
        net, given = self.net, self.given
        parted = [end for end in network.parted if end[0] != "ext_grid"]
        added = [(bus, element, SWITCH_OF_TABLE[table], False, 0.0) for table, element, bus, _ in parted]
        drawn = given.switch.assign(closed=list(network.closed.values()))[SWITCH_COLUMNS].itertuples(index=False)
        switches = pd.DataFrame([*drawn, *added], columns=SWITCH_COLUMNS).reindex(columns=given.switch.columns)
        net.switch = switches.astype(given.switch.dtypes[SWITCH_COLUMNS])
        net.ext_grid, net.sgen = given.ext_grid.copy(), given.sgen.copy()
        out = network.out | down | {end[:2] for end in network.parted if end[0] == "ext_grid"}
        for table in ("line", "trafo", "ext_grid"):
            net[table]["in_service"] = np.array([(table, each) not in out for each in net[table].index], bool)
        net.load["scaling"] = given.load.scaling * given.load.bus.map(factor).fillna(0.0)
        net.sgen["scaling"] = given.sgen.scaling * [network.generation_share[bus] for bus in given.sgen.bus]
        slacks = {}
        for unit, step in network.running.items():
            if step.mode == "form":
                slacks[unit] = pp.create_ext_grid(net, step.bus, step.vm_pu)
            else:
                pp.create_sgen(net, step.bus, np.nan_to_num(step.p_mw), np.nan_to_num(step.q_mvar))
            if unit[0] == "sgen":
                net.sgen.loc[unit[1], "in_service"] = False
        pp.runpp(net, init="dc", numba=False, tolerance_mva=1e-5)

        vm_pu = net.res_bus.vm_pu
        for bus in vm_pu.index[(vm_pu < self.min_vm_pu) | (vm_pu > self.max_vm_pu)][:1]:
            yield f"bus {bus} is at {vm_pu[bus]:.4f} pu"
        for table, limit in self.max_percent.items():
            percent = net[f"res_{table}"].loading_percent
            # A branch that is overloaded anyway has no rating that cold load could be held to.
            for each in percent.index[percent > limit.mask(self.is_eased[table], limit * max(factor.max(), 1))][:1]:
                yield f"{table} {each} carries {percent[each]:.1f}%"
        for (table, each), slack in slacks.items():
            p_mw = net.res_ext_grid.p_mw[slack]
            if table == "mer" and p_mw > 0.901 * given.mer.max_p_mw[each]:
                yield f"MER {each} gives {p_mw:.3f} MW, which leaves no reserve"
            if table == "mer" and given.mer.type[each] == "generator" and p_mw < -1e-3:
                yield f"MER {each} is driven in reverse, by {-p_mw:.3f} MW"


def travel_problems(net):
    """Follow each crew and MER: it does one thing at a time, where it is, and drives no faster than it can."""
    graph, vertex = road_graph(net)
    order = net.res_order
    crews = net.crew.bus if len(net.get("crew", ())) else {0: net.ext_grid.bus.iloc[0]}
    # One visit takes all the generation of a bus off, or puts it back, though each unit has a row.
    is_on_units = order.action.isin(["curtail", "release"]) | order.element_type.isin(["gen", "sgen", "storage"])
    visits = order.drop(order.index[is_on_units][order[is_on_units].duplicated(["time_h", "end_h", "crew", "bus"])])
    travellers = [(f"crew {each}", bus, visits[visits.crew == each]) for each, bus in crews.items()]
    for each, bus in rows(net, "mer").get("bus", {}).items():
        is_own = (order.element_type == "mer") & (order.element == each) & ~order.action.isin(["refuel", "set"])
        travellers.append((f"MER {each}", bus, order[is_own]))
    for who, bus, steps in travellers:
        free_h = 0.0
        for step in steps.itertuples():
            if step.time_h < free_h - SECOND_H:
                yield f"row {step.Index}: {who} is still busy"
            start, end = vertex.get(bus), vertex.get(step.bus)
            if step.bus != bus and start in graph and end in graph and nx.has_path(graph, start, end):
                given_h = step.end_h - step.time_h if step.action == "drive" else step.time_h - free_h
                if given_h < nx.shortest_path_length(graph, start, end, "weight") - SECOND_H:
                    yield f"row {step.Index}: {who} cannot be there"
            bus, free_h = step.bus, step.end_h


def duration_problems(net):
    """Hold each step to the assumed times, and manual work to a crew at its place."""
    for step in net.res_order.itertuples():
        least_h = LEAST_H.get(step.action, 0.0)
        if step.action in ("open", "close", "shed", "pick up", "curtail", "release"):
            least_h = 10 * MINUTE_H if step.crew >= 0 else MINUTE_H
        if step.action == "repair":
            least_h = net.damage.repair_h[step.damage]
        if step.end_h - step.time_h < least_h - SECOND_H:
            yield f"row {step.Index}: too quick"
        if step.action in (*LEAST_H, "repair"):
            places = net[step.element_type].loc[step.element, list(ENDS[step.element_type])].tolist()
            if step.crew < 0 or step.bus not in places:
                yield f"row {step.Index}: no crew is there"
        if step.action == "cut" and net.line.type[step.element] == "cs":
            yield f"row {step.Index}: cuts a cable"


class Referee:
    """Walk through the order. ``problems`` lists what is wrong, and ``unserved_mwh`` counts until ``horizon_h``."""

    def __init__(self, net, horizon_h, *, solves=True):
        self.net, self.network = net, Network(net)
        self.problems = [*travel_problems(net), *duration_problems(net)]
        self.unserved_mwh = 0.0
        self._steps = list(net.res_order.itertuples())
        self._flow = PowerFlow(net) if solves else None
        self._solved = defaultdict(list)
        self._read_work()
        loads = rows(net, "load")
        demand = (loads.p_mw * loads.scaling).clip(lower=0).groupby(loads.bus).sum()
        self._demand = demand[demand.index.isin(self.network.live(set()))]
        self._walk(horizon_h)

    def _read_work(self):
        repairs = {step.damage: step for step in self._steps if step.action == "repair"}
        self._damage = []
        for each, damage in rows(self.net, "damage").iterrows():
            mended_h = repairs[each].end_h if each in repairs else np.nan_to_num(damage.repaired_h, nan=np.inf)
            self._damage.append((damaged_element(damage), damage.failed_h, mended_h))
        self._earths, placed = [], {}
        for step in self._steps:
            element = step.element_type, step.element
            if step.action == "earth":
                placed[element] = step
            elif step.action == "unearth":
                self._earths.append((element, placed.pop(element), step))
        self.problems += [f"the earths stay on {element}" for element in placed]
        for step in repairs.values():
            spans = [(on.end_h, off.time_h) for element, on, off in self._earths if element[1] == step.element]
            if not any(on_h - SECOND_H <= step.time_h and step.end_h <= off_h + SECOND_H for on_h, off_h in spans):
                self.problems.append(f"row {step.Index}: repairs with no earths")

    def _walk(self, horizon_h):
        times = {0.0, horizon_h, *(h for _, *span in self._damage for h in span)}
        times |= {h for step in self._steps for h in (step.time_h, step.end_h)}
        times = sorted({round(h, 7) for h in times if h <= horizon_h})
        ending = defaultdict(list)
        for step in self._steps:
            ending[round(step.end_h, 7)].append(step)
        excess = pd.Series(0.0, self._demand.index)  # cold load: 0.5 after 2 h off, and gone within 30 min on
        for now_h, next_h in zip(times, times[1:]):
            for step in ending[now_h]:
                self.network.operate(step)
            middle_h = (now_h + next_h) / 2
            down = {element for element, failed_h, mended_h in self._damage if failed_h < middle_h < mended_h}
            live = self.network.live(down)
            share = pd.Series([self.network.load_share[bus] * (bus in live) for bus in excess.index], excess.index)
            found = list(self._dangers(middle_h, down, live))
            if self._flow and live and any(step.action in ADDS_FLOW for step in ending[now_h]):
                found += self._limits(down, live, share * (1 + excess))
            self.problems += [f"{now_h:.3f} h: {problem}" for problem in found]
            self.unserved_mwh += (self._demand * (1 - share)).sum() * (next_h - now_h)
            excess = (excess + np.where(share > 0, -1.0, 0.25) * (next_h - now_h)).clip(0, 0.5)
        for step in ending[times[-1]]:
            self.network.operate(step)

    def _dangers(self, now_h, down, live):
        yield from (f"damaged {element} is live" for element in down & live)
        for element, on, off in self._earths:
            if on.time_h < now_h < off.end_h:
                sources = self.network.sources_in(self.network.zone[element]) - {element}
                yield from (f"{source} can feed the work on {element}" for source in sources)
        for step in self._steps:
            is_cutting = step.action in ("cut", "rejoin") and step.time_h < now_h < step.end_h
            if is_cutting and live & {("line", step.element), step.bus}:
                yield f"row {step.Index} works on a live line"

    def _limits(self, down, live, factor):
        """Solve a state unless it has been solved with as much load."""
        network = self.network
        links = frozenset(edge for edge in network.graph.edges() if edge[0] in live)
        curtailed = frozenset(item for item in network.generation_share.items() if item[1] < 1)
        solved = self._solved[links, tuple(step.Index for step in network.running.values()), curtailed]
        if any((factor <= before + 1e-9).all() for before in solved):
            return []
        solved.append(factor)
        return list(self._flow.problems(network, down, factor))


def quick_order(net, **options):
    return pm.run_switching_order(net, **{"time_limit_s": 0, "ideal": False} | options)


def searched_order(net, effort=0.05, **options):
    return pm.run_switching_order(net, effort=effort, ideal=False, **options)


def assert_sound(net, summary, *, solves=True):
    """The order holds by both replays, keeps its promise, repairs everything, and leaves the net as it found it."""
    assert summary.ac_ok, net.res_order_problem.text.tolist()
    referee = Referee(net, summary.horizon_h, solves=solves)
    assert referee.problems == []
    assert referee.network.is_normal() == summary.ends_normal
    assert summary.ends_normal
    assert sorted(net.res_order.damage[net.res_order.action == "repair"]) == list(net.damage.repair_h.dropna().index)
    for claimed_mwh in (summary.energy_not_served_mwh, summary.promised_energy_not_served_mwh):
        if claimed_mwh is not None:
            assert abs(claimed_mwh - referee.unserved_mwh) <= 0.01 * referee.unserved_mwh + 1e-6, (
                f"{claimed_mwh} MWh against {referee.unserved_mwh}"
            )
