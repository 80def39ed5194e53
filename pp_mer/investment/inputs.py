"""Reading an investment problem off a net: what can be bought, the faults, and the day that each fault spoils."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.timeline import Timeline, read_timeline
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.scenarios import Scenarios, resolve, unpacked
from pp_mer.roads.routing import NO_ROADS, Router, travel_hours
from pp_mer.scheduling.network import Baseline, read_baseline, read_loads, read_network, read_outages
from pp_mer.scheduling.problem import Battery, Horizon, Problem, Resource, Settings, Vehicle, check_size
from pp_mer.scheduling.sources import choose_stations, is_passive, local_sources, read_batteries, storage_notes
from pp_mer.tables.access import completed, has_rows
from pp_mer.tables.checks import option, table

PAPER = Settings("section", keep_unaffected=True, one_master=True, losses=True, preference_costs=False)


@dataclass(frozen=True)
class Fault:
    """What fails, as positions among the feeder's branches and past them its grid connections."""

    label: int
    probability: float
    broken: tuple[int, ...]


@dataclass(frozen=True)
class Assets:
    """The first stage: for each candidate generator and each depot, how many units to own."""

    table: pd.DataFrame  # element_type, element, bus, most, unit_cost, unit_p_mw
    sources: list[Resource]  # one for each unit, with places as nodes of the feeder
    item: Array  # by unit: its row in ``table``
    rank: Array  # by unit: it is owned if more than so many of its item are

    def owned(self, counts: Array) -> Array:
        return self.rank < counts[self.item]


@dataclass(frozen=True)
class Study:
    """All that the fault scenarios share."""

    baseline: Baseline
    horizon: Horizon
    assets: Assets
    capacity: dict[int, int]  # by station's node in the feeder
    batteries: dict[int, Battery]  # of the net's own storage
    pv: frozenset[int]  # positions among the feeder's units
    pv_band: float
    notes: list[str]

    def problem(self, fault: Fault, demand_response: float) -> Problem:
        """Set up the second stage of one fault, which lasts the whole horizon."""
        feeder = self.baseline.feeder
        count = len(feeder.branches)
        failed = np.array([b for b in fault.broken if b < count], int)
        keep = [unit.node for unit in feeder.units if not is_passive(unit)] + [
            n for s in self.assets.sources for n in s.places
        ]
        network = read_network(self.baseline, failed, keep, frozenset(b - count for b in fault.broken if b >= count))
        sources = [self._with_band(source) for source in local_sources(self.baseline, network, self.batteries)]
        sources += [replace(source, places=network.anchor[source.places].tolist()) for source in self.assets.sources]
        outages = read_outages(feeder, network, failed, np.full(len(failed), np.inf))
        capacity = {int(network.anchor[node]): units for node, units in self.capacity.items()}
        settings = replace(PAPER, demand_response=demand_response)
        return check_size(
            Problem(self.horizon, network, read_loads(self.baseline, network), sources, outages, capacity, settings)
        )

    def _with_band(self, source: Resource) -> Resource:
        """Give a single PV unit its power factor range."""
        if len(source.members) != 1 or source.members[0] not in self.pv or source.q_ratio is None or not self.pv_band:
            return source
        most = float(source.available_mw.max())
        unit = self.baseline.feeder.units[source.members[0]]
        unit = unit._replace(
            max_p_mw=most, min_q_mvar=-self.pv_band * most, max_q_mvar=self.pv_band * most, sn_mva=math.inf
        )
        return replace(source, unit=unit, q_ratio=None, q_band=self.pv_band)


def read_faults(net: Net, feeder: Feeder, scenarios: Scenarios | None) -> list[Fault]:
    """Take the caller's scenarios, or else ``net.fault``."""
    if scenarios is None:
        groups = table(net, "fault").groupby("scenario")["line"]
        return [
            Fault(label, 1 / len(groups), tuple(np.unique(feeder.find("line", lines, "fault")).tolist()))
            for label, lines in groups
        ]
    breaks, _, chance = resolve(net, feeder, scenarios)
    within_limit("fault scenarios", len(chance))
    rows = (np.unique(breaks[row & (breaks >= 0)]) for row in unpacked(scenarios))
    return [Fault(i, float(p), tuple(row.tolist())) for i, (p, row) in enumerate(zip(chance, rows)) if p > 0]


def coarse_day(net: Net, periods: int | None = None) -> tuple[int, float]:
    """Cut the net's horizon into so many periods; by default into the most, up to 4, that divide it."""
    stated = table(net, "operating_state")
    known = int(stated["period"].max()) + 1 if len(stated) else option(net, "periods")
    count = max(n for n in range(1, 5) if known % n == 0) if periods is None else option(net, "periods", periods)
    return count, known * option(net, "period_h") / count


def _states(net: Net, periods: int | None, period_h: float | None, states: int | None) -> tuple[Horizon, Array]:
    """Return the horizon, and the factors on demand and sun in each step."""
    stated, count = table(net, "operating_state"), option(net, "periods", periods)
    within_limit("periods", count)
    if stated.empty:
        return Horizon(count, option(net, "period_h", period_h), np.ones(count)), np.ones((count, 2))
    known, totals = int(stated["period"].max()) + 1, stated.groupby("period")["probability"].sum()
    if len(wrong := np.flatnonzero(~np.isclose(totals.reindex(range(known), fill_value=0), 1, atol=1e-3))):
        raise InputError(
            f"operating_state: the probabilities of {counted('period', wrong)} do not add up to 1. Correct them."
        )
    count = known if periods is None else count
    if known % count:
        raise InputError(f"periods is {count}, but must divide the {known} periods of net.operating_state.")
    width = int(stated.groupby("period").size().max())
    cells: Array = np.zeros((known, width, 3))
    for t, rows in stated.groupby("period"):  # a period with fewer states splits its last one
        picks = np.minimum(np.arange(width), len(rows) - 1)
        cells[t] = rows[["probability", "demand_factor", "solar_factor"]].to_numpy()[picks]
        cells[t, :, 0] /= np.bincount(picks)[picks] * totals[t]
    cells[..., 1:] *= cells[..., :1]  # merging periods or states keeps the expected energy
    cells = cells.reshape(count, -1, width, 3).mean(axis=1)
    cells = np.stack(
        [part.sum(axis=1) for part in np.array_split(cells, min(states or width, width), axis=1)], axis=1
    ).reshape(-1, 3)
    hours = option(net, "period_h") * known / count if period_h is None else option(net, "period_h", period_h)
    return Horizon(count, hours, cells[:, 0]), cells[:, 1:] / np.maximum(cells[:, :1], 1e-300)


def _timeline(net: Net, feeder: Feeder, horizon: Horizon, factors: Array) -> tuple[Timeline, frozenset[int]]:
    words = (
        net.sgen.reindex(columns=["type", "profile"]).astype(str).agg(" ".join, axis=1)
        if len(net.sgen)
        else pd.Series(dtype=str)
    )
    solar = net.sgen.index[words.str.contains("pv|solar|photovolt", case=False).to_numpy(bool)]
    pv = np.array([unit.table == "sgen" and unit.element in solar for unit in feeder.units], bool)
    base, demand, sun = (
        read_timeline(net, feeder, horizon.periods, horizon.period_h),
        factors[:, :1],
        np.where(pv, factors[:, 1:], 1.0),
    )
    scaled = {
        key: np.repeat(cells, horizon.states, axis=0) * (sun if key in ("normal_mw", "available_mw") else demand)
        for key, cells in vars(base).items()
    }
    return Timeline(**scaled), frozenset(np.flatnonzero(pv).tolist())


def _stations(
    net: Net, baseline: Baseline, depots: pd.DataFrame, faults: list[Fault]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the net's own stations for storage or, if it has none, the load centres that are cut off most."""
    feeder = baseline.feeder
    if has_rows(net, "mer_station") or depots.empty:
        stations = table(net, "mer_station").query("storage and capacity > 0")
        nodes = feeder.bus.get_indexer(stations["bus"])
        return stations.assign(node=nodes)[feeder.active[nodes]], []
    reach = Router(net).matrix(feeder.bus.get_indexer(depots["bus"]), np.arange(len(feeder.bus)), "time")
    votes = np.zeros(len(feeder.bus))
    for fault in faults:
        failed = np.array([b for b in fault.broken if b < len(feeder.branches)], int)
        votes[choose_stations(baseline, failed, np.isfinite(reach.min(axis=0)), 3)] += fault.probability
    nodes = np.argsort(-votes, kind="stable")[: min(5, np.count_nonzero(votes))]
    frame = pd.DataFrame({"bus": feeder.bus[nodes], "capacity": depots["max_units"].sum(), "node": nodes})
    return completed("mer_station", frame), [
        f"No stations are given, so storage connects at {counted('bus', frame['bus']) if len(nodes) else 'no bus'}."
    ]


def _assets(net: Net, feeder: Feeder, steps: int, depots: pd.DataFrame, stations: pd.DataFrame) -> Assets:
    rows: list[tuple[str, int, int, int, float, float]] = []
    units: list[tuple[int, int, Resource]] = []
    candidates, idle = table(net, "candidate_gen"), np.zeros(steps)
    for row, node in zip(candidates.itertuples(), feeder.nodes(candidates["bus"], "candidate_gen").tolist()):
        mva = row.max_p_mw / 0.8 if np.isnan(row.sn_mva) else row.sn_mva
        unit = Unit("candidate_gen", row.Index, node, 0.0, 0.0, row.max_p_mw, 0.0, -mva, mva, mva, row.grid_forming)
        units.append((len(rows), 0, Resource(unit, [node], idle + row.max_p_mw, idle, 0.0)))
        rows.append(("candidate_gen", row.Index, row.bus, 1, row.cost, row.max_p_mw))
    within_limit("MERs", depots["max_units"].sum())
    starts, nodes = feeder.bus.get_indexer(depots["bus"]), stations["node"].to_numpy(int)
    for row, start, hours in zip(
        depots.itertuples(), starts.tolist(), travel_hours(net, Router(net), starts, nodes, "storage")
    ):
        near, q = (
            np.isfinite(hours),
            0.75 * row.unit_p_mw * row.grid_forming,
        )  # as published, a follower gives active power only
        vehicle = Vehicle(
            hours[near] * row.congestion,
            np.full((near.sum(),) * 2, np.inf),
            stations["connect_h"].to_numpy()[near],
            0.0,
            0.0,
        )
        unit = Unit(
            "mer_depot", row.Index, start, 0.0, 0.0, row.unit_p_mw, -row.unit_p_mw, -q, q, forming=row.grid_forming
        )
        battery = Battery(row.unit_e_mwh, 0.0, row.unit_e_mwh, row.efficiency)
        source = Resource(unit, nodes[near].tolist(), idle + row.unit_p_mw, idle, 0.0, battery=battery, vehicle=vehicle)
        units += [(len(rows), rank, source) for rank in range(row.max_units)]
        rows.append(("mer_depot", row.Index, row.bus, row.max_units, row.unit_cost, row.unit_p_mw))
    frame = pd.DataFrame(rows, columns=["element_type", "element", "bus", "most", "unit_cost", "unit_p_mw"])
    item, rank = (np.array([unit[i] for unit in units], int) for i in (0, 1))
    return Assets(frame, [replace(unit[2], asset=i) for i, unit in enumerate(units)], item, rank)


def read_study(
    net: Net, scenarios: Scenarios | None, periods: int | None, period_h: float | None, states: int | None
) -> tuple[Study, list[Fault]]:
    """Gather all but the choice of case."""
    feeder, depots = read_feeder(net), table(net, "mer_depot")
    if depots.empty and table(net, "candidate_gen").empty:
        raise InputError(
            "There is nothing to invest in: net.candidate_gen and net.mer_depot are empty. "
            "Use create_candidate_gen or create_mer_depot, or --candidates or --depots."
        )
    faults, (horizon, factors) = read_faults(net, feeder, scenarios), _states(net, periods, period_h, states)
    timeline, pv = _timeline(net, feeder, horizon, factors)
    baseline = read_baseline(net, feeder, timeline)
    stations, notes = _stations(net, baseline, depots, faults)
    if len(depots) and not has_rows(net, "road_edge") and not has_rows(net, "travel_time"):
        notes.append(NO_ROADS)
    assets, capacity = (
        _assets(net, feeder, len(horizon.chance), depots, stations),
        dict(zip(stations["node"], stations["capacity"])),
    )
    band = math.tan(math.acos(option(net, "pv_power_factor")))
    notes = feeder.notes + notes + baseline.notes + storage_notes(net)
    return Study(baseline, horizon, assets, capacity, read_batteries(net, feeder), pv, band, notes), faults
