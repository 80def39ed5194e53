"""Two baselines for a net from restoration33, in kW and periods.

One is Yang's formulation as written (equations 3.1 to 3.39). The other is the plain compact model that a modeller would
write today: the same network with its one flow for radiality, but routes as a flow through time, and no products.
"""

import itertools
import time
from collections import defaultdict

import networkx as nx
import numpy as np
import pyomo.environ as pyo

PERIODS, PERIOD_H, BASE_KV = 24, 0.5, 12.66


def fleet_as_written(m, net):
    """Equations 3.2 to 3.16, 3.38 and 3.39. Return the terms that the fleet feeds in, and its cost."""
    mers, stations, periods = net.mer, net.mer_station.set_index("bus"), range(PERIODS)
    nodes = {u: stations.index[stations[kind]].tolist() for u, kind in mers.type.items()}
    places = [(u, i, t) for u in nodes for i in nodes[u] for t in periods]
    m.mu, m.phi = pyo.Var(places, domain=pyo.Binary), pyo.Var(mers.index, periods, domain=pyo.Binary)
    batteries = mers.index[mers.type != "generator"]
    m.c, m.d = pyo.Var(batteries, periods, domain=pyo.Binary), pyo.Var(batteries, periods, domain=pyo.Binary)
    m.soc = pyo.Var(batteries, periods, bounds=lambda _, u, t: (1e3 * mers.min_e_mwh[u], 1e3 * mers.max_e_mwh[u]))
    kinds = [(u, kind) for u in mers.index for kind in (("out", "in", "q") if u in batteries else ("out", "q"))]
    m.power = pyo.Var(kinds, periods, domain=pyo.NonNegativeReals)
    m.product = pyo.Var(
        [(u, kind, i, t) for u, kind in kinds for i in nodes[u] for t in periods], domain=pyo.NonNegativeReals
    )
    add, fed = m.rules.add, {}
    for u, row in mers.iterrows():
        m.mu[u, row.bus, 0].fix(1)
        trips = net.travel_time[net.travel_time.type == row.type]
        for t in periods:
            there = sum(m.mu[u, i, t] for i in nodes[u])
            add(there <= 1)
            add(m.phi[u, t] == 1 - there)
            for a, b, hours in zip(trips.from_bus, trips.to_bus, trips.time_h):
                for (i, j), tau in itertools.product(((a, b), (b, a)), range(1, round(hours / PERIOD_H) + 1)):
                    if t + tau < PERIODS:
                        add(m.mu[u, i, t + tau] + m.mu[u, j, t] <= 1)
            gates = {"out": there, "q": there}
            if u in batteries:
                gates |= {"out": m.d[u, t], "in": m.c[u, t]}
                add(m.c[u, t] + m.d[u, t] <= there)
                gain = row.efficiency * m.power[u, "in", t] - m.power[u, "out", t] / row.efficiency
                gain -= 1e3 * row.travel_p_mw * m.phi[u, t]
                add(m.soc[u, t] == (m.soc[u, t - 1] if t else 1e3 * row.max_e_mwh) + gain * PERIOD_H)
            for kind, gate in gates.items():
                most = 1e3 * (row.max_q_mvar if kind == "q" else row.max_p_mw)
                add(m.power[u, kind, t] <= most * gate)
                for i in nodes[u]:
                    product = m.product[u, kind, i, t]
                    add(product <= most * m.mu[u, i, t])
                    add(product <= m.power[u, kind, t])
                    add(product >= m.power[u, kind, t] + (m.mu[u, i, t] - 1) * most)
                    fed.setdefault((kind == "q", i, t), []).append(-product if kind == "in" else product)
    for i, t in itertools.product(stations.index, periods):
        add(sum(m.mu[u, i, t] for u in nodes if i in nodes[u]) <= stations.capacity[i])
    return fed, sum(m.phi.values()) + 0.1 * sum(power for (_, kind, _), power in m.power.items() if kind != "q")


def compact_fleet(m, net):
    """Send each MER as one unit of flow through stations and periods. Return the terms that it feeds in, and its cost."""
    stations = net.mer_station.set_index("bus")
    periods = range(PERIODS)
    m.binaries = pyo.VarList(domain=pyo.Binary)
    m.reals = pyo.VarList(domain=pyo.NonNegativeReals)
    add = m.rules.add
    fed = defaultdict(list)
    at_station = defaultdict(list)
    costs = []
    for _, mer in net.mer.iterrows():
        nodes = stations.index[stations[mer.type]].tolist()
        there = {(i, t): m.binaries.add() for i in nodes for t in periods}
        _route(m, net, mer, nodes, there)
        energy = 1e3 * mer.max_e_mwh
        for t in periods:
            away = 1 - sum(there[i, t] for i in nodes)
            given = []
            charged = []
            for i in nodes:
                at_station[i, t].append(there[i, t])
                given.append(_up_to(m, 1e3 * mer.max_p_mw * there[i, t]))
                fed[False, i, t].append(given[-1])
                fed[True, i, t].append(_up_to(m, 1e3 * mer.max_q_mvar * there[i, t]))
                if mer.type != "generator":
                    charged.append(_up_to(m, 1e3 * mer.max_p_mw * there[i, t]))
                    fed[False, i, t].append(-charged[-1])
            costs.append(away + 0.1 * (sum(given) + sum(charged)))
            if mer.type != "generator":
                charging = m.binaries.add()
                add(sum(charged) <= 1e3 * mer.max_p_mw * charging)
                add(sum(given) <= 1e3 * mer.max_p_mw * (1 - charging))
                gain = mer.efficiency * sum(charged) - sum(given) / mer.efficiency - 1e3 * mer.travel_p_mw * away
                before = energy
                energy = m.reals.add()
                energy.bounds = 1e3 * mer.min_e_mwh, 1e3 * mer.max_e_mwh
                add(energy == before + gain * PERIOD_H)
    for (i, _), units in at_station.items():
        add(sum(units) <= stations.capacity[i])
    return fed, sum(costs)


def _up_to(m, limit):
    variable = m.reals.add()
    m.rules.add(variable <= limit)
    return variable


def _route(m, net, mer, nodes, there):
    """From each station and period, a MER stays, or drives and is at another station some periods later."""
    trips = net.travel_time[net.travel_time.type == mer.type]
    periods_away = {}
    for a, b, hours in zip(trips.from_bus, trips.to_bus, trips.time_h):
        periods_away[a, b] = periods_away[b, a] = round(hours / PERIOD_H)
    leaving = defaultdict(list)
    arriving = defaultdict(list)
    for (i, t), j in itertools.product(there, nodes):
        arrival = t + 1 + periods_away.get((i, j), 0)
        if arrival < PERIODS:
            flow = m.reals.add()
            leaving[i, t].append(flow)
            arriving[j, arrival].append(flow)
    for (i, t), connected in there.items():
        m.rules.add(connected == (sum(arriving[i, t]) if t else int(i == mer.bus)))
        if leaving[i, t]:
            m.rules.add(sum(leaving[i, t]) <= connected)


def build(net, fleet):
    """Return the model, with one of the two forms of the fleet. Its expression ``served`` is in priority × MWh."""
    m, lines, buses, periods = pyo.ConcreteModel(), net.line, net.bus.index.tolist(), range(PERIODS)
    m.rules = pyo.ConstraintList()
    add, (fed, cost) = m.rules.add, fleet(m, net)
    profile = net.power_profile.query("element_type == 'load'").pivot(index="time_h", columns="element")
    demand = [
        1e3 * profile[key].reindex(np.arange(PERIODS) * PERIOD_H, method="ffill").reset_index(drop=True)
        for key in ("p_mw", "q_mvar")
    ]
    priority, back = net.critical_load.set_index("bus").weight, net.damage.set_index("line").repaired_h / PERIOD_H
    remote, ends = (
        set(net.switch.element),
        {line: (int(row.from_bus), int(row.to_bus)) for line, row in lines.iterrows()},
    )
    m.alpha = pyo.Var(lines.index, periods, domain=pyo.Binary)
    m.pf, m.qf, m.fl = (pyo.Var(lines.index, periods) for _ in range(3))
    m.pg, m.qg = pyo.Var(periods, domain=pyo.NonNegativeReals), pyo.Var(periods, domain=pyo.NonNegativeReals)
    m.pd = pyo.Var(priority.index, periods, bounds=lambda _, i, t: (0, demand[0].at[t, i]))
    m.v = pyo.Var(buses, periods, bounds=(0.95**2, 1.05**2))
    for t in periods:
        m.v[1, t].fix(1.05**2)
        graph = nx.empty_graph(buses)
        for line, (a, b) in ends.items():
            alpha, row = m.alpha[line, t], lines.loc[line]
            if back.get(line, 0) > t or not row.in_service:
                add(alpha == 0)
            else:
                graph.add_edge(a, b)
                if line not in remote:
                    add(alpha == 1)
            for flow, most in ((m.pf, 1e3 * row.max_p_mw), (m.qf, 1e3 * row.max_q_mvar), (m.fl, len(buses))):
                add(flow[line, t] <= most * alpha)
                add(flow[line, t] >= -most * alpha)
            drop = 2e-3 * (row.r_ohm_per_km * m.pf[line, t] + row.x_ohm_per_km * m.qf[line, t]) / BASE_KV**2
            add(m.v[a, t] - m.v[b, t] <= (1 - alpha) + drop)
            add(m.v[a, t] - m.v[b, t] >= (alpha - 1) + drop)
        roots = {min(island) for island in nx.connected_components(graph)}
        add(sum(m.alpha[line, t] for line in ends) == len(buses) - len(roots))
        for i in buses:
            inflow = [
                sum(((b == i) - (a == i)) * flow[k, t] for k, (a, b) in ends.items() if i in (a, b))
                for flow in (m.pf, m.qf, m.fl)
            ]
            if i not in roots:
                add(inflow[2] == 1)
            drawn = (
                (-m.pg[t], -m.qg[t]) if i == 1 else (m.pd[i, t], demand[1].at[t, i] / demand[0].at[t, i] * m.pd[i, t])
            )
            for reactive in (False, True):
                add(inflow[reactive] == drawn[reactive] - sum(fed.get((reactive, i, t), ())))
            if t and i != 1:
                add(m.pd[i, t - 1] / demand[0].at[t - 1, i] <= m.pd[i, t] / demand[0].at[t, i])
    supplied = sum(priority[i] * power for (i, _), power in m.pd.items())
    m.served = pyo.Expression(expr=supplied * PERIOD_H / 1e3)
    m.objective = pyo.Objective(expr=supplied - cost, sense=pyo.maximize)
    return m


def solve(net, fleet, gap, limit_s):
    """Build and solve on HiGHS. Return the seconds taken, and the priority × MWh served; NaN if the time ran out."""
    start = time.perf_counter()
    m = build(net, fleet)
    options = {"mip_rel_gap": gap, "time_limit": limit_s}
    results = pyo.SolverFactory("appsi_highs").solve(m, options=options, load_solutions=False)
    seconds = time.perf_counter() - start
    if not pyo.check_optimal_termination(results):
        return seconds, float("nan")
    m.solutions.load_from(results)
    return seconds, pyo.value(m.served)
