"""A checked plan as the tables ``net.res_restoration`` and ``net.res_restoration_*``."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_mer.ac.operating_point import SLACK
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import Branches
from pp_mer.feeder.damage import broken_masks
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.itinerary import crew_jobs, mer_trips, whereabouts
from pp_mer.restoration.orders.plant import switch_places
from pp_mer.scheduling.plan import feeder_branches
from pp_mer.scheduling.solve.verification import Checked
from pp_mer.tables.access import values

_LOADING = 0  # the column of a flow's branch results that holds the loading in percent
_MOST_VIOLATIONS = 3  # named for one period
_SHARE_TOLERANCE = 1e-6  # a load that lacks less is served in full
_SOURCE_COLUMNS = ["period", "element_type", "element", "bus", "p_mw", "q_mvar", "slack", "grid", "vm_pu", "energy_mwh"]
MER_COLUMNS = ["period", "mer", "state", "bus", "p_mw", "q_mvar", "energy_mwh", "soc_percent"]


def by_period_and_element(key: str, labels: Iterable[int], **columns: Array) -> pd.DataFrame:
    """Stack arrays of (periods, elements) into a row for each period and element."""
    elements = np.array(labels, np.int64)
    n_periods = len(next(iter(columns.values())))
    cells = {"period": np.repeat(np.arange(n_periods), len(elements)), key: np.tile(elements, n_periods)}
    for name, column in columns.items():
        cells[name] = np.asarray(column).ravel()
    return pd.DataFrame(cells)


def _bus_table(incident: Incident, checked: Checked) -> pd.DataFrame:
    feeder = incident.case.feeder
    shape = (incident.problem.horizon.periods, feeder.n_nodes)
    supply = np.full(shape, "dead", object)
    vm_pu = np.full(shape, np.nan)
    for period, (step, flow) in enumerate(zip(checked.step_states, checked.flows)):
        supply[period, step.state.nodes] = "microgrid"
        supply[period, step.fed] = "grid"
        if flow is not None:  # it converged
            vm_pu[period, step.state.nodes] = flow.vm_pu

    buses = slice(len(feeder.bus))  # of the feeder's nodes, the buses come first
    share = np.array([step.served[buses] for step in checked.step_states])
    demand_mw = incident.case.timeline.p_mw[:, buses]
    demand_mvar = incident.case.timeline.q_mvar[:, buses]
    return by_period_and_element(
        "bus",
        feeder.bus,
        supply=supply[:, buses],
        demand_mw=demand_mw,
        served_mw=demand_mw * share,
        served_mvar=demand_mvar * share,
        served_share=share,
        vm_pu=vm_pu[:, buses],
    )


def _damaged_branches(incident: Incident, checked: Checked, period: int) -> Array:
    """Mark the feeder's branches that have failed and are not yet repaired."""
    down = incident.problem.begun[period] & ~checked.plan.repaired[period]
    damaged, _ = broken_masks(incident.case.feeder, incident.damage.broken[down])
    return damaged


def _branch_table(incident: Incident, checked: Checked, element_type: str) -> pd.DataFrame:
    """Tabulate the lines, or the transformers."""
    branches = incident.case.feeder.branches
    shape = (incident.problem.horizon.periods, len(branches))
    closed = np.zeros(shape, bool)
    damaged = np.zeros(shape, bool)
    loading_percent = np.full(shape, np.nan)
    for period, (step, flow) in enumerate(zip(checked.step_states, checked.flows)):
        closed[period], _ = feeder_branches(incident.problem, incident.case, checked.plan, period)
        damaged[period] = _damaged_branches(incident, checked, period)
        if flow is not None:
            loading_percent[period, step.state.closed] = flow.branch[:, _LOADING]
    in_service = (branches.present | closed) & ~damaged  # a spare line enters service when it closes

    ids = branches.of(element_type)
    return by_period_and_element(
        element_type,
        branches.element[ids],
        closed=closed[:, ids],
        damaged=damaged[:, ids],
        in_service=in_service[:, ids],
        loading_percent=loading_percent[:, ids],
    )


def _switches_at(branches: Branches, ends: Array) -> Array:
    """Return the positions in ``net.switch`` of the switches at the marked branch ends."""
    return branches.operator[ends & (branches.operator >= 0)]


def _switch_table(net: Net, incident: Incident, checked: Checked) -> pd.DataFrame:
    """Turn the plan's open and closed branches into the states of the net's own switches."""
    branches = incident.case.feeder.branches
    n_periods = incident.problem.horizon.periods
    branch_of, _ = switch_places(net, branches)
    switch_closed = np.tile(values(net.switch, "closed", True), (n_periods, 1))
    for period in range(n_periods):
        closed, awaits_repair = feeder_branches(incident.problem, incident.case, checked.plan, period)
        opened = branches.closed & ~closed & ~awaits_repair
        closed_ties = closed & ~branches.closed
        # A sound branch that must wait for a repair isolates the fault, so all its switches are open.
        damaged = _damaged_branches(incident, checked, period)
        isolating = awaits_repair & ~damaged
        open_ends = (branches.gap & opened[:, None]) | isolating[:, None]
        switch_closed[period, _switches_at(branches, open_ends)] = False
        switch_closed[period, np.isin(branch_of, np.flatnonzero(closed_ties))] = True
        if period:  # the switches of a damaged branch stay as its isolation found them
            frozen = np.isin(branch_of, np.flatnonzero(damaged))
            switch_closed[period, frozen] = switch_closed[period - 1, frozen]
    return by_period_and_element("switch", net.switch.index, closed=switch_closed)


def _source_table(incident: Incident, checked: Checked) -> pd.DataFrame:
    """Tabulate each running source, with its AC output; with the planned one where the flow did not converge."""
    rows = []
    for period, (step, flow) in enumerate(zip(checked.step_states, checked.flows)):
        for position, (source, owner) in enumerate(zip(step.state.sources, step.owner)):
            p_mw, q_mvar = (source.p_mw, source.q_mvar) if flow is None else flow.source[position]
            is_grid = owner < 0
            rows.append(
                {
                    "period": period,
                    "element_type": source.unit.table,
                    "element": source.unit.element,
                    "bus": incident.case.feeder.bus[source.unit.node],
                    "p_mw": p_mw,
                    "q_mvar": q_mvar,
                    "slack": source.mode == SLACK,
                    "grid": is_grid,
                    "vm_pu": source.vm_pu,
                    "energy_mwh": np.nan if is_grid else checked.energy_mwh[period, owner],
                }
            )
    return pd.DataFrame(rows, columns=_SOURCE_COLUMNS)


def _mer_table(incident: Incident, checked: Checked, trips: pd.DataFrame) -> pd.DataFrame:
    horizon = incident.problem.horizon
    rows = []
    for position, source in enumerate(incident.problem.sources):
        if source.vehicle is None:
            continue
        own_trips = trips[trips["mer"] == source.unit.element]
        start_bus = incident.case.feeder.bus[source.unit.node]
        capacity_mwh = source.battery.max_mwh if source.battery else 0.0
        for period in range(horizon.periods):
            state, bus = whereabouts(own_trips, start_bus, period * horizon.period_h, horizon.period_h)
            energy_mwh = checked.energy_mwh[period, position]
            rows.append(
                {
                    "period": period,
                    "mer": source.unit.element,
                    "state": state,
                    "bus": bus,
                    "p_mw": checked.p_mw[period, position],
                    "q_mvar": checked.q_mvar[period, position],
                    "energy_mwh": energy_mwh,
                    "soc_percent": 100 * energy_mwh / capacity_mwh if capacity_mwh else np.nan,
                }
            )
    return pd.DataFrame(rows, columns=MER_COLUMNS).sort_values("period", kind="stable", ignore_index=True)


def part_power(incident: Incident, share: Array) -> tuple[Array, Array]:
    """Return the demand and the served MW of each part of a bus's demand, by step."""
    loads = incident.problem.loads
    demand_mw = incident.case.timeline.p_mw[:, loads.part_node] * loads.part_share
    return demand_mw, demand_mw * share[:, loads.part_load]


def critical_load_table(incident: Incident, share: Array) -> pd.DataFrame:
    """Tabulate the outage of each critical load, or of each bus's demand if the net names none."""
    loads = incident.problem.loads
    feeder = incident.case.feeder
    period_h = incident.problem.horizon.period_h
    demand_mw, served_mw = part_power(incident, share)
    curtailed = served_mw < demand_mw * (1 - _SHARE_TOLERANCE)
    dark = (served_mw <= 0) & (demand_mw > 0)
    frame = pd.DataFrame(
        {
            "bus": feeder.bus[loads.part_node],
            "weight": loads.part_weight,
            "outage_h": curtailed.sum(axis=0) * period_h,
            "dark_h": dark.sum(axis=0) * period_h,
            "energy_not_served_mwh": (demand_mw - served_mw).sum(axis=0) * period_h,
        }
    )
    if not feeder.critical.given:
        return frame
    is_critical = loads.part_critical >= 0
    return frame[is_critical].set_axis(feeder.critical.element[loads.part_critical[is_critical]])


def _period_table(incident: Incident, checked: Checked, buses: pd.DataFrame) -> pd.DataFrame:
    problem = incident.problem
    demand_mw, served_mw = part_power(incident, checked.plan.share)
    is_mer = [source.vehicle is not None for source in problem.sources]
    voltages = buses.groupby("period")["vm_pu"]
    loadings = [np.nan if flow is None else flow.branch[:, _LOADING].max(initial=0.0) for flow in checked.flows]
    problems = ["; ".join(map(str, violations[:_MOST_VIOLATIONS])) for violations in checked.broken]

    frame = pd.DataFrame({"start_h": np.arange(len(demand_mw)) * problem.horizon.period_h})
    frame["demand_mw"] = demand_mw.sum(axis=1)
    frame["served_mw"] = served_mw.sum(axis=1)
    frame["served_percent"] = (100 * frame["served_mw"] / frame["demand_mw"]).fillna(100.0)  # no demand, no outage
    frame["weighted_demand_mw"] = demand_mw @ problem.loads.part_weight
    frame["weighted_served_mw"] = served_mw @ problem.loads.part_weight
    frame["mer_mw"] = checked.p_mw[:, is_mer].sum(axis=1)
    frame["min_vm_pu"] = voltages.min()
    frame["max_vm_pu"] = voltages.max()
    frame["max_loading_percent"] = loadings
    frame["ac_ok"] = [not violations for violations in checked.broken]
    frame["ac_problem"] = pd.Series([text or None for text in problems], dtype=object)
    return frame


def tables(net: Net, incident: Incident, checked: Checked) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the row for each period, and the detail tables by name."""
    feeder = incident.case.feeder
    trips = mer_trips(incident.problem, feeder, checked.plan)
    details = {
        "bus": _bus_table(incident, checked),
        "line": _branch_table(incident, checked, "line"),
        "trafo": _branch_table(incident, checked, "trafo"),
        "switch": _switch_table(net, incident, checked),
        "source": _source_table(incident, checked),
        "trip": trips,
        "mer": _mer_table(incident, checked, trips),
        "crew": crew_jobs(incident.problem, feeder, incident.damage, checked.plan),
        "critical_load": critical_load_table(incident, checked.plan.share),
    }
    return _period_table(incident, checked, details["bus"]), details
