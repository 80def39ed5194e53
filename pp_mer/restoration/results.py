"""A checked plan as the tables ``net.res_restoration`` and ``net.res_restoration_*``."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_mer.ac.state import SLACK
from pp_mer.common.types import Array, Net
from pp_mer.restoration.inputs import Case
from pp_mer.restoration.itinerary import crew_jobs, mer_trips, whereabouts
from pp_mer.scheduling.plan import feeder_branches
from pp_mer.scheduling.solve.verification import Checked
from pp_mer.tables.access import values


def _long(key: str, labels: Iterable[int], **columns: Array) -> pd.DataFrame:
    """Stack arrays of (periods, elements) into a row for each period and element."""
    labels, periods = np.array(labels, np.int64), len(next(iter(columns.values())))
    head = {"period": np.repeat(np.arange(periods), len(labels)), key: np.tile(labels, periods)}
    return pd.DataFrame(head | {name: np.asarray(cells).ravel() for name, cells in columns.items()})


def _network_tables(net: Net, case: Case, checked: Checked) -> dict[str, pd.DataFrame]:
    problem, baseline, plan = case.problem, case.baseline, checked.plan
    feeder, branches, periods = baseline.feeder, baseline.feeder.branches, problem.horizon.periods
    n, lines = len(feeder.bus), len(net.line)
    vm, loading = np.full((periods, feeder.n_nodes), np.nan), np.full((periods, len(branches)), np.nan)
    live, fed = np.zeros((2, periods, feeder.n_nodes), bool)
    closed, damaged, in_service = np.zeros((3, periods, len(branches)), bool)
    switches, served = (
        np.tile(values(net.switch, "closed", True), (periods, 1)),
        np.array([m.served for m in checked.step_states]),
    )
    for t, (each, flow) in enumerate(zip(checked.step_states, checked.flows)):
        live[t, each.state.nodes] = True
        fed[t] = each.fed
        if flow is not None:
            vm[t, each.state.nodes], loading[t, each.state.closed] = flow.vm_pu, flow.branch[:, 0]
        closed[t], out = feeder_branches(problem, baseline, plan, t)
        damaged[t, problem.outages.branch[~plan.repaired[t]]] = True
        in_service[t] = (branches.present | closed[t]) & ~damaged[t]
        opened = (branches.gap & (branches.closed & ~closed[t] & ~out)[:, None]) | (out & ~damaged[t])[:, None]
        for mask, state in ((opened, False), ((closed[t] & ~branches.closed)[:, None], True)):
            operators = branches.operator[mask & (branches.operator >= 0)]
            switches[t, operators] = state
    p, q = baseline.timeline.p_mw[:, :n], baseline.timeline.q_mvar[:, :n]
    supply = np.where(fed, "grid", np.where(live, "microgrid", "dead"))[:, :n].astype(object)
    demand = {
        "demand_mw": p,
        "served_mw": p * served[:, :n],
        "served_mvar": q * served[:, :n],
        "served_share": served[:, :n],
    }
    states = {"closed": closed, "damaged": damaged, "in_service": in_service, "loading_percent": loading}
    return {
        "bus": _long("bus", feeder.bus, supply=supply, **demand, vm_pu=vm[:, :n]),
        "line": _long("line", net.line.index, **{name: cells[:, :lines] for name, cells in states.items()}),
        "switch": _long("switch", net.switch.index, closed=switches),
    }


def _source_table(case: Case, checked: Checked) -> pd.DataFrame:
    rows, bus = [], case.baseline.feeder.bus
    for t, (each, flow) in enumerate(zip(checked.step_states, checked.flows)):
        for i, source in enumerate(each.state.sources):
            power = (source.p_mw, source.q_mvar) if flow is None else flow.source[i]
            s, unit = each.owner[i], source.unit
            energy = checked.energy_mwh[t, s] if s >= 0 else np.nan
            rows.append(
                (t, unit.table, unit.element, bus[unit.node], *power, source.mode == SLACK, s < 0, source.vm_pu, energy)
            )
    return pd.DataFrame(
        rows,
        columns=["period", "element_type", "element", "bus", "p_mw", "q_mvar", "slack", "grid", "vm_pu", "energy_mwh"],
    )


def _mer_table(case: Case, checked: Checked, trips: pd.DataFrame) -> pd.DataFrame:
    horizon, rows = case.problem.horizon, []
    for s, source in enumerate(case.problem.sources):
        mine, start = trips[trips["mer"] == source.unit.element], case.baseline.feeder.bus[source.unit.node]
        for t in range(horizon.periods) if source.vehicle is not None else ():
            energy = checked.energy_mwh[t, s]
            charge = 100 * energy / source.battery.max_mwh if source.battery and source.battery.max_mwh else np.nan
            where = whereabouts(mine, start, t * horizon.period_h, horizon.period_h)
            rows.append((t, source.unit.element, *where, checked.p_mw[t, s], checked.q_mvar[t, s], energy, charge))
    frame = pd.DataFrame(rows, columns=["period", "mer", "state", "bus", "p_mw", "q_mvar", "energy_mwh", "soc_percent"])
    return frame.sort_values("period", kind="stable", ignore_index=True)


def part_power(case: Case, share: Array) -> tuple[Array, Array]:
    """Return the demand and the served MW of each part of a bus's demand, by step."""
    loads = case.problem.loads
    demand = case.baseline.timeline.p_mw[:, loads.part_node] * loads.part_share
    return demand, demand * share[:, loads.part_load]


def _critical_table(case: Case, share: Array) -> pd.DataFrame:
    """Tabulate the outage of each critical load, or of each bus's demand if the net names none."""
    loads, feeder, period_h = case.problem.loads, case.baseline.feeder, case.problem.horizon.period_h
    demand, served = part_power(case, share)
    columns = {"bus": feeder.bus[loads.part_node], "weight": loads.part_weight}
    columns["outage_h"] = (served < demand * (1 - 1e-6)).sum(axis=0) * period_h
    columns["dark_h"] = ((served <= 0) & (demand > 0)).sum(axis=0) * period_h
    frame = pd.DataFrame(columns | {"energy_not_served_mwh": (demand - served).sum(axis=0) * period_h})
    if not feeder.critical.given:
        return frame
    named = loads.part_critical >= 0
    return frame[named].set_axis(feeder.critical.element[loads.part_critical[named]])


def tables(net: Net, case: Case, checked: Checked) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the row for each period, and the detail tables by name."""
    problem, plan, feeder = case.problem, checked.plan, case.baseline.feeder
    trips, (demand, served) = mer_trips(problem, feeder, plan), part_power(case, plan.share)
    details = _network_tables(net, case, checked) | {"source": _source_table(case, checked), "trip": trips}
    details |= {"mer": _mer_table(case, checked, trips), "crew": crew_jobs(problem, feeder, plan)}
    details["critical_load"] = _critical_table(case, plan.share)
    main = pd.DataFrame({"start_h": np.arange(len(demand)) * problem.horizon.period_h, "demand_mw": demand.sum(axis=1)})
    main["served_mw"] = served.sum(axis=1)
    main["served_percent"] = (100 * main["served_mw"] / main["demand_mw"]).fillna(100.0)
    main["weighted_demand_mw"], main["weighted_served_mw"] = (
        demand @ problem.loads.part_weight,
        served @ problem.loads.part_weight,
    )
    main["mer_mw"] = checked.p_mw[:, [source.vehicle is not None for source in problem.sources]].sum(axis=1)
    voltages = details["bus"].groupby("period")["vm_pu"]
    main["min_vm_pu"], main["max_vm_pu"] = voltages.min(), voltages.max()
    main["max_loading_percent"] = [
        np.nan if flow is None else flow.branch[:, 0].max(initial=0.0) for flow in checked.flows
    ]
    main["ac_ok"] = [not broken for broken in checked.broken]
    main["ac_problem"] = pd.Series(["; ".join(map(str, broken[:3])) or None for broken in checked.broken], dtype=object)
    return main, details
