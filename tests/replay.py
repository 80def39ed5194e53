"""Checks of a stored plan that use only the net's tables and pandapower, never the model."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import topology

import pp_mer as pm
from pp_mer.tables.access import stored_summary

EPS = 1e-5


def loops(net, buses):
    graph = topology.create_nxgraph(net).subgraph(buses).copy()
    graph.add_edges_from(("grid", bus) for bus in net.ext_grid.bus if bus in graph)
    return graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)


def check_ac(net, periods=None, normal_loops=None):
    """Each period: supply, voltage, loading, source ratings with losses, and no new loop."""
    allowed = loops(net, net.bus.index) if normal_loops is None else normal_loops
    for period in net.res_restoration.index if periods is None else periods:
        plain = pm.restoration_snapshot(net, period)
        pp.runpp(plain, numba=False)
        voltage = plain.res_bus.vm_pu.dropna()
        drawn = sum(plain[f"res_{table}"].p_mw.sum() for table in ("load", "motor", "asymmetric_load"))
        assert drawn == pytest.approx(net.res_restoration.served_mw[period], abs=EPS)
        limits = plain.bus.reindex(index=voltage.index, columns=["min_vm_pu", "max_vm_pu"])
        assert voltage.between(limits.min_vm_pu.fillna(0.9) - EPS, limits.max_vm_pu.fillna(1.1) + EPS).all()
        assert not any((plain[f"res_{table}"].loading_percent > 100.001).any() for table in ("line", "trafo"))
        for limit, flow in (("max_p_mw", ["p_from_mw", "p_to_mw"]), ("max_q_mvar", ["q_from_mvar", "q_to_mvar"])):
            assert (
                limit not in plain.line or not (plain.res_line[flow].abs().max(axis=1) > plain.line[limit] + EPS).any()
            )
        assert loops(plain, voltage.index) <= allowed
        slacks = [
            *plain.ext_grid.bus[plain.ext_grid.in_service],
            *plain.gen.bus[plain.gen.slack & plain.gen.in_service],
        ]
        for part in topology.connected_components(topology.create_nxgraph(plain).subgraph(voltage.index)):
            assert sum(bus in part for bus in slacks) == 1 or allowed
        planned = net.res_restoration_mer.query("period == @period").set_index("mer")
        for index, mer in net.mer.iterrows() if len(planned) else ():
            name = mer["name"] or f"MER {index}"
            rows = [plain[f"res_{table}"][plain[table].name == name] for table in ("gen", "sgen")]
            p, q = (sum(row[key].sum() for row in rows) for key in ("p_mw", "q_mvar"))
            most_q = 0.75 * mer.max_p_mw if np.isnan(mer.max_q_mvar) else mer.max_q_mvar
            assert (0 if mer.type == "generator" else -mer.max_p_mw) - EPS <= p <= mer.max_p_mw + EPS
            assert (-most_q if np.isnan(mer.min_q_mvar) else mer.min_q_mvar) - EPS <= q <= most_q + EPS
            assert p == pytest.approx(planned.p_mw[index], abs=EPS)


def drive_h(net, kind, a, b):
    if "travel_time" in net:
        rows = net.travel_time[net.travel_time.type.isin([kind, None])]
        stated = rows.time_h[((rows.from_bus == a) & (rows.to_bus == b)) | ((rows.from_bus == b) & (rows.to_bus == a))]
        if len(stated):
            return stated.iloc[0]
    return pm.road_distances(net, a, weight="time")[b]


def check_schedule(net, energy=True):
    """Travel times, stations, energy, repair times, and served shares that never fall."""
    period_h = float(net.res_restoration.start_h.diff().max()) if len(net.res_restoration) > 1 else 1.0
    stations = net.mer_station.set_index("bus") if "mer_station" in net else None
    connected = net.res_restoration_mer.query("state == 'connected'")
    for (_, bus), there in connected.groupby(["period", "bus"]) if stations is not None else ():
        assert len(there) <= stations.capacity[bus]
        assert all(stations.at[bus, net.mer.type[mer]] for mer in there.mer)
    for index, rows in net.res_restoration_mer.groupby("mer"):
        mer = net.mer.loc[index]
        bus, free_h, battery = mer.bus, mer.available_h, mer.type != "generator"
        most = (
            (2 * mer.max_p_mw if np.isnan(mer.max_e_mwh) else mer.max_e_mwh)
            if battery
            else np.nan_to_num(mer.fuel_mwh, nan=np.inf)
        )
        stored, efficiency = (most * mer.soc_percent / 100, mer.efficiency) if battery else (most, 1.0)
        for row in rows.itertuples():
            if row.state != "connected":
                assert row.p_mw == 0 == row.q_mvar
                continue
            if row.bus != bus or free_h != row.period * period_h or row.period == 0:
                hours = drive_h(net, mer.type, bus, row.bus)
                hooking = np.nansum([mer.connect_h, 0 if stations is None else stations.connect_h[row.bus]])
                assert free_h + hours + hooking <= row.period * period_h + 1e-9
                stored -= battery * mer.travel_p_mw * hours
            stored -= period_h * (row.p_mw / efficiency if row.p_mw > 0 else row.p_mw * efficiency)
            assert not energy or battery * mer.min_e_mwh - EPS <= stored <= most + EPS
            bus, free_h = row.bus, (row.period + 1) * period_h
    back = net.damage.set_index("line").repaired_h.fillna(np.inf)
    for crew, jobs in net.res_restoration_crew.groupby("crew"):
        bus, free_h = net.crew.bus[crew], net.crew.available_h[crew]
        for job in jobs.itertuples():
            assert job.to_bus in net.line.loc[job.line, ["from_bus", "to_bus"]].tolist()
            free_h += (
                net.crew.travels[crew] * drive_h(net, "crew", bus, job.to_bus)
                + net.damage.set_index("line").repair_h[job.line]
            )
            bus, back[job.line] = job.to_bus, free_h
            assert job.finish_h == pytest.approx(free_h)
    lines = net.res_restoration_line.query("closed and line in @back.index")
    assert (lines.period.to_numpy() * period_h >= back[lines.line].to_numpy() - 1e-9).all()
    assert (net.res_restoration_bus.groupby("bus").served_share.diff().dropna() > -1e-6).all()


def _buses_of(work, step):
    if step.element_type == "island":
        return list(topology.connected_component(topology.create_nxgraph(work), step.element))
    return [step.element] if pd.isna(step.buses) else [int(bus) for bus in step.buses.split(",")]


def _switch(net, work, step):
    """Carry out a step on a switch, a branch or a grid connection."""
    if step.element_type == "switch":
        work.switch.loc[step.element, "closed"] = step.action == "close"
    else:
        normal = net[step.element_type].in_service[step.element]
        on = step.action == "close" or (step.action == "return" and normal)
        work[step.element_type].loc[step.element, "in_service"] = on


def _run_unit(net, work, step):
    """Take a unit off, and put a plain gen or sgen in its place. One with no setpoint runs as the net has it."""
    key = f"{step.element_type} {step.element}"
    for table in ("gen", "sgen"):
        work[table] = work[table][work[table].name != key]
    if step.element_type != "mer":
        as_normal = step.mode == "follow" and np.isnan(step.p_mw)
        work[step.element_type].loc[step.element, "in_service"] = as_normal
        if as_normal:
            return
    index = 1000 + max([0, *work.gen.index, *work.sgen.index])
    if step.mode == "form":
        pp.create_gen(work, int(step.bus), 0.0, step.vm_pu, name=key, slack=True, index=index)
    elif step.mode == "follow":
        pp.create_sgen(work, int(step.bus), step.p_mw, step.q_mvar, name=key, index=index)


def carried_out(net):
    """Yield each step of the net's own order with the solved net after it.

    For nets with no profiles and at most one battery of their own, whose damage is cut clear at its ends.
    """
    work = copy.deepcopy(net)
    pp.create_ext_grid(work, pp.create_bus(work, 1.0))  # runpp needs a slack even when all is dark
    forming = net.sgen.get("grid_forming", pd.Series(False, net.sgen.index)).eq(True)
    for step in net.res_restoration_action.itertuples():
        if step.action in ("shed", "pick up"):
            work.load.loc[work.load.bus.isin(_buses_of(work, step)), "scaling"] = step.share
        elif step.action in ("curtail", "release"):
            work.sgen.loc[net.sgen.index[~forming & net.sgen.bus.isin(_buses_of(work, step))], "scaling"] = step.share
        elif step.action in ("connect", "set", "disconnect"):
            _run_unit(net, work, step)
        elif step.action not in ("drive", "repair"):
            _switch(net, work, step)
        pp.runpp(work, numba=False)
        yield step, work


def check_steps(net):
    """No step but one that goes with the next overloads a line or a forming unit, and each period serves as planned.

    The damage must be there from the start. Until it is all isolated, the steps act on what protection has left.
    """
    served_mw = {}
    for step, plain in carried_out(net):
        served_mw[step.period] = plain.res_load.p_mw.sum()
        if step.with_next or step.action in ("isolate", "drive", "repair"):
            continue
        assert not (plain.res_line.loading_percent > 100.1).any(), step.text
        for index, name in plain.gen.name[plain.gen.slack].items():
            table, label = name.split()
            if table == "mer":
                mer = net.mer.loc[int(label)]
                low_mw = 0.0 if mer.type == "generator" else -mer.max_p_mw
                spare_mw = 1e-3 * mer.max_p_mw
                assert low_mw - spare_mw <= plain.res_gen.p_mw[index] <= mer.max_p_mw + spare_mw, step.text
                assert abs(plain.res_gen.q_mvar[index]) <= 0.75 * mer.max_p_mw + spare_mw, step.text
    for period, p_mw in served_mw.items():
        if period in net.res_restoration.index:  # a repair may begin after the last
            assert p_mw == pytest.approx(net.res_restoration.served_mw[period], abs=1e-3)


def check_actions(net):
    """The order closes no new loop, ends each period in the planned state, and passes the check of a plan."""
    work = copy.deepcopy(net)
    allowed = loops(work, net.bus.index)
    actions = net.res_restoration_action
    assert actions.time_h.round(9).is_monotonic_increasing
    switching = actions[actions.element_type.isin(["line", "trafo", "switch"])]
    for period in net.res_restoration.index:
        for step in switching[switching.period == period].itertuples():
            _switch(net, work, step)
            assert step.action in ("open", "isolate") or loops(work, net.bus.index) <= allowed
        assert work.switch.closed.tolist() == net.res_restoration_switch.query("period == @period").closed.tolist()

    planned = stored_summary(net, "restoration")
    checked_net = type(net)(dict(net))
    checked = pm.validate_plan(checked_net, actions)
    assert checked.ok or not planned.ac_ok, checked_net.res_plan_problem.text.tolist()
    if checked.ok:
        for key in ("energy_not_served_mwh", "weighted_energy_not_served_mwh"):
            assert checked[key] == pytest.approx(planned[key], rel=1e-3, abs=1e-3)


def itineraries(stations, periods, first, between):
    """Every way for one vehicle to be connected over time; the arguments count periods away."""
    for stays in itertools.product([None, *stations], repeat=periods):
        last, free, possible = None, 0, True
        for t, bus in enumerate(stays):
            if bus is not None:
                possible &= t >= free + (first[bus] if last is None else between[last, bus])
                last, free = bus, t + 1
        if possible:
            yield stays
