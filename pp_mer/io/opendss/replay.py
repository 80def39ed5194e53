"""Running a plan in OpenDSS, and reading each phase."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.io.opendss.commands import PlanWriter, stand_in_names
from pp_mer.io.opendss.elements import PHASE_NODES, Series
from pp_mer.io.opendss.engine import Engine, as_complex, complaint, node_voltages, solve
from pp_mer.io.opendss.lines import balanced_line
from pp_mer.io.opendss.links import Link
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.periods import DssPeriod, labels_by_dss_name
from pp_mer.io.opendss.script import run_script
from pp_mer.io.opendss.voltages import LIVE_ABOVE_PU, NEUTRAL_NODE, SQRT3, phase_pu, sequence_pu
from pp_mer.tables.access import values

VM_COLUMNS = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
CURRENT_COLUMNS = ["i_a_ka", "i_b_ka", "i_c_ka"]
LOADING_COLUMNS = ["loading_a_percent", "loading_b_percent", "loading_c_percent"]
P_COLUMNS = ["p_a_mw", "p_b_mw", "p_c_mw"]
Q_COLUMNS = ["q_a_mvar", "q_b_mvar", "q_c_mvar"]
S_COLUMNS = ["s_a_mva", "s_b_mva", "s_c_mva"]
_RATED_TABLES = ("line", "trafo", "trafo3w")


@dataclass(frozen=True)
class PhaseFlow:
    """OpenDSS's solution, under the net's labels. What is dead in the plan has no row."""

    bus: pd.DataFrame
    branch: pd.DataFrame
    source: pd.DataFrame  # the MERs, and the local units that hold a microgrid
    failure: str | None = None


def _rated_amps(element: Series) -> float:
    """Return the current of 100 % loading. A transformer's normal current is a share above that of its rated power."""
    if element.kind == "autotrans":  # its normal current is that of the series winding, not of a terminal
        winding = element.windings[0]
        return winding.kva / winding.kv / (SQRT3 if element.n_phases > 1 else 1.0)
    if element.windings:
        return element.normal_amps * element.windings[0].kva / element.numbers["normhkva"]
    return element.normal_amps or np.inf


class _Meter:
    """Reads an engine's solution."""

    def __init__(self, engine: Engine, net: Net, model: Model) -> None:
        self._engine = engine
        self._net = net
        self._model = model
        self._bus_labels = labels_by_dss_name(net, "bus")
        self._branches = list(self._rated_branches())

    def _rated_branches(self) -> Iterator[tuple[Link, int, float]]:
        """Yield each link with its label, and with the factor by which the user has changed its rating in the net."""
        for table in _RATED_TABLES:
            frame = self._net[table]
            labels = labels_by_dss_name(self._net, table)
            max_i_ka = dict(zip(frame.index, values(frame, "max_i_ka", np.inf) * values(frame, "df", 1.0)))
            for link in self._model.links_in(table):
                if (label := labels.get(link.dss_name)) is None:
                    continue
                imported_ka = balanced_line(link, self._model.buses).max_i_ka if table == "line" else 0.0
                yield link, label, max_i_ka[label] / imported_ka if imported_ka else 1.0

    def _buses(self, volts: dict[str, dict[int, complex]], live: list[str]) -> pd.DataFrame:
        rows = np.full((len(live), 4), np.nan)
        for row, name in zip(rows, live):
            bus = self._model.buses[name]
            row[:3] = phase_pu(volts.get(name, {}), set(bus.nodes), bus.wiring, bus.vn_kv)
            if bus.is_three_phase:
                positive, negative = sequence_pu(volts.get(name, {}), bus.vn_kv)
                row[3] = 100 * abs(negative) / max(abs(positive), 1e-9)
        frame = pd.DataFrame(rows, columns=[*VM_COLUMNS, "unbalance_percent"])
        frame.insert(0, "bus", np.array([self._bus_labels[name] for name in live], np.int64))
        return frame

    def _link_currents(self, link: Link) -> tuple[Array, Array]:
        """Return the kA of each phase at a link's first bus, and the percent loading of the conductor or unit on it."""
        amps = np.zeros(3, complex)
        loading = np.full(3, np.nan)
        for element in link.members:
            self._engine.Circuit.SetActiveElement(element.full_name)
            currents = as_complex(self._engine.CktElement.Currents()).tolist()
            for node, current in zip(element.terminals[0].nodes, currents):
                if node in PHASE_NODES:
                    amps[node - 1] += current
                    loading[node - 1] = np.fmax(loading[node - 1], 100 * abs(current) / _rated_amps(element))
        return np.where(np.isnan(loading), np.nan, np.abs(amps) / 1000), loading

    def _branch_rows(self, conducting: set[str]) -> pd.DataFrame:
        rows = []
        for link, label, rating_factor in self._branches:
            if link.dss_name in conducting:
                i_ka, loading = self._link_currents(link)
                rows.append((link.table, label, *i_ka, *(loading / rating_factor)))
        return pd.DataFrame(rows, columns=["element_type", "element", *CURRENT_COLUMNS, *LOADING_COLUMNS])

    def _sources(self, volts: dict[str, dict[int, complex]], sources: pd.DataFrame) -> pd.DataFrame:
        rows = []
        for source in sources.itertuples():
            if source.grid or not (source.slack or source.element_type == "mer"):
                continue
            name = self._net.bus.at[source.bus, "dss_name"]
            bus = self._model.buses[name]
            amps = np.zeros(3, complex)
            for element in stand_in_names(source, bus):
                if self._engine.Circuit.SetActiveElement(element) < 0 or not self._engine.CktElement.Enabled():
                    continue
                phases = slice(self._engine.CktElement.NumPhases())
                nodes = np.array(self._engine.CktElement.NodeOrder()[phases])
                amps[nodes - 1] -= as_complex(self._engine.CktElement.Currents())[phases]
            phase_volts = np.array([volts[name].get(node, 0j) for node in PHASE_NODES])
            if bus.is_three_phase:  # to the machine's own star point, which in a delta system need not be at ground
                phase_volts -= phase_volts.mean()
            else:
                phase_volts -= volts[name].get(NEUTRAL_NODE, 0j)
            slack_bus = self._bus_labels[source.slack_bus]
            mva = phase_volts * amps.conj() / 1e6
            rows.append(
                (source.element_type, source.element, source.bus, slack_bus, *mva.real, *mva.imag, *np.abs(mva))
            )
        return pd.DataFrame(
            rows, columns=["element_type", "element", "bus", "slack_bus", *P_COLUMNS, *Q_COLUMNS, *S_COLUMNS]
        )

    def difference_from(self, period: DssPeriod) -> str | None:
        """Read the state back, and name a bus that is live in the engine although the plan has it dark."""
        volts = node_voltages(self._engine)
        for name, bus in self._model.buses.items():
            if name in period.fed_through:
                continue
            if (phase_pu(volts.get(name, {}), set(bus.nodes), bus.wiring, bus.vn_kv) > LIVE_ABOVE_PU).any():
                return f"OpenDSS does not stand as the plan has it: bus {name} is live"
        return None

    def read(self, live: set[str], closed: list[Link], sources: pd.DataFrame, failure: str | None = None) -> PhaseFlow:
        volts = node_voltages(self._engine)
        conducting = {link.dss_name for link in closed if link.buses[0] in live}
        buses = [name for name in self._bus_labels if name in live]
        return PhaseFlow(
            self._buses(volts, buses), self._branch_rows(conducting), self._sources(volts, sources), failure
        )


def _run(engine: Engine, commands: list[str]) -> None:
    for command in commands:
        try:
            engine.Text.Command(command)
        except engine.DSSException as error:
            raise InputError(f"OpenDSS refuses the plan's command {command!r}: {complaint(error)}") from error


def _solve_from_either_start(engine: Engine) -> str | None:
    """Solve from the last state's voltages, or else afresh: those of a part that was dark can lead OpenDSS astray."""
    if solve(engine) is None:
        return None
    engine.Text.Command("init")
    return solve(engine)


def replay(net: Net, model: Model, periods: Iterable[DssPeriod]) -> Iterator[tuple[DssPeriod | None, PhaseFlow]]:
    """Yield the flow of the intact feeder, with None for its period, and then that of each of these periods."""
    writer = PlanWriter(net, model)
    no_sources = pd.DataFrame()
    with run_script(model.circuit.path) as run:
        engine = run.engine
        meter = _Meter(engine, net, model)
        _run(engine, writer.preamble())
        supplied = {name for name, bus in model.buses.items() if bus.supplied}
        yield None, meter.read(supplied, [link for link in model.links if link.closed], no_sources)

        flow = None
        for period in periods:
            commands = writer.changes(period)
            if commands or flow is None:
                _run(engine, commands)
                failure = None
                if period.fed_through:  # with no source, there is nothing to solve
                    failure = _solve_from_either_start(engine) or meter.difference_from(period)
                if failure:
                    flow = meter.read(set(), [], no_sources, failure)
                    engine.Text.Command("init")  # so that the next period does not start from the wreck
                else:
                    closed = [link for link in model.links if not period.open_at[link.dss_name]]
                    flow = meter.read(set(period.fed_through), closed, period.sources)
            yield period, flow
