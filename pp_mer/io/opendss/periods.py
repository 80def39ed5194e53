"""A plan, period by period, in the terms of the model that its net was imported from."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.sources import read_mer_types
from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.branches import SWITCHED_AS
from pp_mer.feeder.injections import Demand
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import read_feeder
from pp_mer.io.opendss.links import Link
from pp_mer.io.opendss.model import Model, read_model
from pp_mer.io.opendss.origin import is_from_opendss, read_origin
from pp_mer.restoration.plan import RestorationPlan, SourceOutput
from pp_mer.restoration.snapshot import served_demand, switched_as_planned
from pp_mer.tables.access import check_format, has_rows, values
from pp_mer.tables.checks import checked

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
_ROUNDING_MVA = 1e-9  # less than this gets no load of its own


class PlannedLoad(NamedTuple):
    """What a load of the net draws in a period."""

    label: int
    dss_name: str | None  # None if the script does not have it
    bus: str
    mva: complex


@dataclass(frozen=True)
class DssPeriod:
    """One period of a plan. Buses and links go by their names in the script."""

    number: int
    start_h: float
    loads: list[PlannedLoad]
    sources: pd.DataFrame  # a row for each SourceOutput, with the name of its ``slack_bus``
    open_at: dict[str, list[str]]  # by a link's dss_name: the buses at which it is open
    fed_through: dict[str, Link | None]  # by live bus: the link towards its source


def _branch_rows(net: Net, table: str) -> pd.DataFrame:
    """Return the rows that are branches of their own. A switch on a line is part of that line."""
    return net.switch[net.switch["et"] == "b"] if table == "switch" else net[table]


def labels_by_dss_name(net: Net, table: str) -> dict[str, int]:
    """Find the rows of a table that came from the script."""
    rows = _branch_rows(net, table)
    return dict(zip(rows.get("dss_name", ()), rows.index))


def _check_nothing_added(net: Net, model: Model) -> None:
    known: dict[str, set[str]] = {"bus": set(model.buses)} | {table: set() for table in _BRANCH_TABLES}
    for link in model.links:
        known[link.table].add(link.dss_name)
    for table, dss_names in known.items():
        rows = _branch_rows(net, table)
        given = rows.get("dss_name", pd.Series(None, rows.index, object))
        if len(added := rows.index[~given.isin(dss_names) | given.duplicated()]):
            raise InputError(
                f"{table} {counted('row', added)}: not in {model.circuit.path.name}, so OpenDSS cannot replay the plan. "
                "Make such changes in the script, and import it again."
            )


def model_of(net: Net, script: PathLike | None) -> Model:
    """Read the script that a net came from, or say why its plans cannot be replayed."""
    check_format(net)
    if not is_from_opendss(net):
        raise InputError("The net has no OpenDSS model with its phases. Import it with net_from_opendss.")
    origin = read_origin(net)
    if script is None and not Path(origin["path"]).is_file():
        raise InputError(
            f"The net was imported from {origin['path']}, which is no longer there. The phases are in that script "
            "alone. Pass its new place as script=, or import it again."
        )
    model = read_model(origin["path"] if script is None else script)
    if model.circuit.digest != origin["digest"]:
        raise InputError(
            f"{model.circuit.path}, or a script that it runs, differs from the one that the net was imported from. "
            "Import it again, and plan on the new net."
        )
    _check_nothing_added(net, model)
    return model


def source_ratings(net: Net, element_type: str, element: int) -> tuple[float, float]:
    """Return a source's MW and MVA. A MER's MVA are those at its full active and reactive power together."""
    if element_type != "mer":
        return np.inf, float(values(net[element_type].loc[[element]], "sn_mva", np.inf)[0])
    if not has_rows(net, "mer") or element not in net.mer.index:
        raise InputError(f"The plan uses mer {element}, which net.mer no longer has. Call run_restoration again.")
    # It may be out of service by now, and still have run in the periods that a replan has kept.
    (mer,) = read_mer_types(checked(net, "mer", net.mer.loc[[element]]))
    return mer.unit.max_p_mw, float(np.hypot(mer.unit.max_p_mw, mer.unit.max_q_mvar))


def _open_ends(switched: Net, model: Model) -> dict[str, list[str]]:
    """Find where each link is open. One that is out of service, or was dropped from the net, is open at all ends."""
    bus_name = switched.bus["dss_name"]
    in_use = set(bus_name[values(switched.bus, "in_service", True)])
    opened = switched.switch[~values(switched.switch, "closed", True)]
    open_switches = defaultdict(list)
    for label, switch in opened.iterrows():
        branch = label if switch["et"] == "b" else switch["element"]
        open_switches[switch["et"], branch].append(bus_name[switch["bus"]])

    open_at = {}
    for table in _BRANCH_TABLES:
        labels = labels_by_dss_name(switched, table)
        serving = set(switched[table].index[values(switched[table], "in_service", True)])
        for link in model.links_in(table):
            label = labels.get(link.dss_name)
            is_there = label in serving and in_use.issuperset(link.buses)
            open_at[link.dss_name] = open_switches[SWITCHED_AS.get(table, "b"), label] if is_there else link.buses
    return open_at


def _ways_to_source(
    model: Model, open_at: dict[str, list[str]], slack_buses: list[str]
) -> tuple[dict[str, Link | None], dict[str, str]]:
    """Return, by live bus, the link towards its source and that source's bus."""
    closed_at = defaultdict(list)
    for link in model.links:
        for bus in set(link.buses) - set(open_at[link.dss_name]):
            closed_at[bus].append(link)
    fed_through: dict[str, Link | None] = dict.fromkeys(slack_buses)
    slack_bus = {bus: bus for bus in slack_buses}
    queue = list(fed_through)
    for bus in queue:  # it grows as it is read
        for link in closed_at[bus]:
            for end in link.buses:
                if end not in fed_through and end not in open_at[link.dss_name]:
                    fed_through[end] = link
                    slack_bus[end] = slack_bus[bus]
                    queue.append(end)
    return fed_through, slack_bus


def planned_loads(net: Net, served: Demand, served_mva: Array, bus_mva: Array) -> list[PlannedLoad]:
    """List the net's loads, and a new one at each bus that is served more than its elements ask for.

    ``served_mva`` goes by element of the demand, and ``bus_mva`` by bus.
    """
    bus_name = net.bus["dss_name"].to_numpy()
    is_load = served.table == "load"
    load_mva = np.zeros(len(net.load), complex)
    load_mva[served.row[is_load]] = served_mva[is_load]
    dss_names = net.load.get("dss_name", [None] * len(net.load))
    buses = bus_name[net.bus.index.get_indexer(net.load["bus"])]
    loads = list(map(PlannedLoad, net.load.index, dss_names, buses, load_mva))

    beyond_mva = bus_mva.copy()  # that is a critical load larger than its bus's demand
    np.subtract.at(beyond_mva, served.node, served_mva)
    first_label = max(net.load.index, default=-1) + 1
    for label, bus in enumerate(np.flatnonzero(np.abs(beyond_mva) > _ROUNDING_MVA), first_label):
        loads.append(PlannedLoad(label, None, bus_name[bus], beyond_mva[bus]))
    return loads


def dss_period(
    net: Net,
    model: Model,
    number: int,
    start_h: float,
    loads: list[PlannedLoad],
    outputs: list[SourceOutput],
    open_at: dict[str, list[str]],
) -> DssPeriod:
    """Trace which source feeds each bus of a state, and gather that state."""
    bus_name = net.bus["dss_name"]
    slack_buses = [bus_name[source.bus] for source in outputs if source.slack]
    fed_through, slack_bus = _ways_to_source(model, open_at, slack_buses)
    sources = pd.DataFrame(outputs, columns=list(SourceOutput._fields))
    sources["slack_bus"] = [slack_bus.get(bus_name[source.bus]) for source in outputs]
    return DssPeriod(number, start_h, loads, sources, open_at, fed_through)


def plan_periods(net: Net, model: Model, plan: RestorationPlan) -> Iterator[DssPeriod]:
    """Put each period of a plan into the script's terms."""
    feeder = read_feeder(net)
    timeline = read_timeline(net, feeder, len(plan.periods), plan.period_h)
    for number, period in enumerate(plan.periods):
        open_at = _open_ends(switched_as_planned(net, period), model)
        served = served_demand(feeder, timeline, number, period)
        loads = planned_loads(net, served, served.p_mw + 1j * served.q_mvar, period.served_mw + 1j * period.served_mvar)
        yield dss_period(net, model, number, number * plan.period_h, loads, period.sources, open_at)
