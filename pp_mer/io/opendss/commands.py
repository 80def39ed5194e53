"""The OpenDSS commands that take a model from one period of a plan to the next."""

from collections.abc import Iterable, Iterator
from typing import Any

from pp_mer.common.types import Net
from pp_mer.io.opendss.buses import Bus
from pp_mer.io.opendss.elements import SWITCH_CONTROLS, Device
from pp_mer.io.opendss.engine import LEAST_ITERATIONS
from pp_mer.io.opendss.links import Link
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.periods import DssPeriod, source_ratings
from pp_mer.io.opendss.script import Token
from pp_mer.io.opendss.voltages import NEUTRAL_NODE, SQRT3, LoadConnection, turns_forward

# What a command sets, and the command. Only those that differ from the period before are given.
Command = tuple[str, str]

_LOCAL_UNITS = ("generator", "pvsystem", "storage")
_SAME_MVA = 1e-7
_HOLDS_VOLTAGE = 3  # a generator's model
_SOURCE_REACTANCE_PU = 1e-5  # on 1 MVA: a source holds its voltage, as in the balanced plan
# Units that run side by side share a microgrid's unbalance through their negative- and zero-sequence reactances. These
# are per unit of each one's rating, and so small that the units stay nearly as stiff as one that runs alone.
_SHARING_REACTANCE_PU = 0.02
_BLOCKING_FACTOR = 1e5  # times that reactance lets no positive sequence through
_EARTHING_OHM = 1.0  # of a unit's star point. The neutral carries the current, so this only fixes its potential
_CONSTANT_POWER = "model=1 vminpu=0.7 vmaxpu=1.3"  # beyond these voltages, OpenDSS turns it into an impedance


def _quoted(name: str) -> Token:
    """Put a name in quotes if it needs them."""
    return Token("", name)


def _at(name: str, nodes: Iterable[int] = ()) -> Token:
    """Name nodes of a bus."""
    return _quoted(".".join([name, *map(str, nodes)]))


def _connection(name: str, bus: Bus, neutral: int) -> str:
    """Connect a new load or generator evenly to all phases of a bus."""
    nodes = sorted(bus.nodes)
    if bus.wiring is LoadConnection.DELTA:
        return f"bus1={_at(name, nodes)} phases={3 if bus.is_three_phase else 1} conn=delta kv={bus.vn_kv:g}"
    kv = bus.vn_kv if len(bus.nodes) > 1 else bus.vn_kv / SQRT3
    return f"bus1={_at(name, [*nodes, neutral])} phases={len(bus.nodes)} conn=wye kv={kv:g}"


def _own_connection(device: Device) -> str:
    conn = "delta" if device.is_delta else "wye"
    return (
        f"bus1={_quoted(device.terminals[0].written)} phases={device.n_phases} conn={conn} kv={device.numbers['kv']:g}"
    )


def _power(mva: complex) -> str:
    return f"kw={1000 * mva.real:.7g} kvar={1000 * mva.imag:.7g}"


def stand_in_names(source: Any, bus: Bus) -> list[str]:
    """Name the new elements that may play a source of the plan."""
    name = f"pp_mer_{source.element_type}_{source.element}"
    if not source.slack:
        return [f"generator.{name}", f"reactor.{name}"]
    return [f"vsource.{name}"] if bus.is_three_phase else [f"vsource.{name}_{node}" for node in sorted(bus.nodes)]


def _voltage_sources(source: Any, name: str, bus: Bus, neutral: int, sharing_ohm: float) -> Iterator[Command]:
    """Hold a microgrid's voltage: with one source, or on a lateral with one for each phase."""
    ohm = _SOURCE_REACTANCE_PU * bus.vn_kv**2
    other_ohm = max(sharing_ohm, ohm)
    common = f"pu={source.vm_pu:.6g} z1=[0 {ohm:.4g}] z2=[0 {other_ohm:.4g}] z0=[0 {other_ohm:.4g}]"
    elements = stand_in_names(source, bus)
    if neutral:
        earthing = f"bus1={_at(name, [neutral])} phases=1 r={_EARTHING_OHM:g} x=0"
        yield f"reactor.pp_mer_earth_{source.element_type}_{source.element}", earthing
    if bus.is_three_phase:
        yield elements[0], f"bus1={_at(name)} bus2={_at(name, [neutral] * 3)} phases=3 basekv={bus.vn_kv:g} {common}"
        return
    step_degree = 180 if bus.wiring is LoadConnection.SPLIT else 120
    for element, node in zip(elements, sorted(bus.nodes)):
        angle = -step_degree * (node - 1)
        ends = f"bus1={_at(name, [node])} bus2={_at(name, [neutral])}"
        yield element, f"{ends} phases=1 basekv={bus.vn_kv / SQRT3:g} angle={angle} {common}"


def _switching(link: Link, open_at: list[str]) -> Iterator[Command]:
    for element in link.elements:
        name = _quoted(element.full_name)
        if link.closed:
            for number, terminal in enumerate(element.terminals, start=1):
                yield f"{name} {number}", f"{'Open' if terminal.bus in open_at else 'Close'} {name} term={number}"
            continue
        # A tie opens again in the way in which the script has it open.
        if not element.enabled:
            yield element.full_name, f"{'Disable' if open_at else 'Enable'} {name}"
        if element.dummy_terminal is not None and not open_at:
            terminal = element.terminals[element.dummy_terminal]
            yield f"{name} bus", f"Edit {name} bus{element.dummy_terminal + 1}={_quoted(terminal.written)}"
        for position in element.open_terminals:
            yield f"{name} {position + 1}", f"{'Open' if open_at else 'Close'} {name} term={position + 1}"


def _load_command(load: Device, p_factor: float, q_factor: float) -> Command:
    """Scale a load's rating, so that it keeps its dependence on the voltage."""
    rated_mva = complex(load.numbers["kw"] * round(p_factor, 7), load.numbers["kvar"] * round(q_factor, 7)) / 1000
    return load.full_name, f"Edit {_quoted(load.full_name)} {_power(rated_mva + 0j)}"


def _factor(planned: float, normal: float) -> float:
    return planned / normal if abs(normal) > 1e-12 else 1.0


def _runs_as_planned(unit: Device, output_mva: complex) -> bool:
    """Tell whether the script's own unit gives this output.

    One that holds its voltage would not. OpenDSS's iteration for its Mvar also fails once much of a feeder is dark.
    """
    return unit.numbers.get("model") != _HOLDS_VOLTAGE and abs(output_mva + unit.drawn_mva) < _SAME_MVA


class PlanWriter:
    """Remembers how the circuit stands, and writes what each period changes."""

    def __init__(self, net: Net, model: Model) -> None:
        self._net = net
        self._model = model
        self._loads = [load for load in model.devices("load") if not load.generates]
        self._units = {unit.full_name: unit for unit in model.devices("load", *_LOCAL_UNITS) if unit.generates}
        self._created: set[str] = set()
        self._settings = dict(self._normal_settings())

    def _normal_settings(self) -> Iterator[Command]:
        for link in self._model.links:
            yield from _switching(link, link.open_buses)
        for load in self._loads:
            yield _load_command(load, 1.0, 1.0)
        regulators = [f"regcontrol.{each.name}" for each in self._model.circuit.controls if each.kind == "regcontrol"]
        for name in [*self._units, *(grid.full_name for grid in self._model.devices("vsource")), *regulators]:
            yield name, f"Enable {_quoted(name)}"

    def preamble(self) -> list[str]:
        """Keep the fuses and switch controls from moving what the plan sets, and solve the intact feeder."""
        circuit = self._model.circuit
        controls = [each for each in circuit.controls if each.kind in SWITCH_CONTROLS]
        # Setting the mode closes what an enabled control acts on. The script itself may have done that to a tie.
        controlled = {control.element for control in controls}
        ties = [link for link in self._model.links if not link.closed and link.first.full_name in controlled]
        limits = f"maxiterations={LEAST_ITERATIONS} maxcontroliter={LEAST_ITERATIONS}"
        return [
            *(f"Disable {_quoted(f'{control.kind}.{control.name}')}" for control in controls),
            f"Set mode=snapshot controlmode={'static' if circuit.controls_act else 'off'} {limits}",
            *(command for link in ties for _, command in _switching(link, link.open_buses)),
            "Solve",
        ]

    def _neutral(self, bus: str) -> int:
        """Return the node on which a new element's star point lies: the neutral wire if there is one, or the ground."""
        return NEUTRAL_NODE if NEUTRAL_NODE in self._model.circuit.volts.get(bus, {}) else 0

    def _regulators(self, period: DssPeriod) -> Iterator[Command]:
        """Let a regulator act while power comes from its source side. Fed backwards or dead, it would run to its limit."""
        units = {unit.name: (link, unit) for link in self._model.links if link.is_transformer for unit in link.members}
        for control in self._model.circuit.controls:
            if control.kind != "regcontrol" or control.element not in units:
                continue
            link, unit = units[control.element]
            name = f"regcontrol.{control.name}"
            if period.fed_through.get(unit.terminals[control.terminal].bus) is link:
                yield name, f"Enable {_quoted(name)}"
            else:
                taps = " ".join(f"{winding.tap:.7g}" for winding in unit.windings)
                yield name, f"Disable {_quoted(name)}\nEdit {_quoted(unit.full_name)} taps=[{taps}]"

    def _demand(self, period: DssPeriod, new: dict[str, str]) -> Iterator[Command]:
        """Set the script's loads, and put into ``new`` those that only the net has."""
        known = {load.full_name for load in self._loads}
        planned = {}
        for label, name, bus, mva in period.loads:
            if name in known and name not in planned:
                planned[name] = mva
            elif mva and bus in period.fed_through:
                connection = _connection(bus, self._model.buses[bus], self._neutral(bus))
                new[f"load.pp_mer_load_{label}"] = f"{connection} {_power(mva)} {_CONSTANT_POWER} status=fixed"
        for load in self._loads:
            if load.terminals[0].bus in period.fed_through:  # a dead load needs no command
                mva = planned.get(load.full_name, 0j)
                normal = self._model.normal_mva(load)
                yield _load_command(load, _factor(mva.real, normal.real), _factor(mva.imag, normal.imag))

    def _own_unit(self, source: Any) -> Device | None:
        """Return the script's generator, PV system or battery behind a source of the plan."""
        frame = self._net[source.element_type]
        return self._units.get(frame.at[source.element, "dss_name"]) if "dss_name" in frame.columns else None

    def _sharing_ohm(self, period: DssPeriod, source: Any, bus: Bus) -> float:
        """Return the reactance through which a unit takes its part of the unbalance; 0 if there is none to share."""
        island = period.sources[period.sources["slack_bus"] == source.slack_bus]
        forming = island["slack"].astype(bool) | (island["element_type"] == "mer")
        if island["grid"].any() or forming.sum() < 2 or not forming[source.Index] or not bus.is_three_phase:
            return 0.0
        _, sn_mva = source_ratings(self._net, source.element_type, source.element)
        return _SHARING_REACTANCE_PU * bus.vn_kv**2 / sn_mva

    def _unbalance_sink(self, source: Any, name: str, ohm: float) -> str:
        """Describe a reactor that draws only the negative and the zero sequence."""
        volts = self._model.circuit.volts
        same_order = turns_forward(volts.get(name, {})) == turns_forward(volts.get(source.slack_bus, {}))
        ends = f"bus1={_at(name, (1, 2, 3) if same_order else (1, 3, 2))} bus2={_at(name, [self._neutral(name)] * 3)}"
        return f"{ends} phases=3 z1=[0 {ohm * _BLOCKING_FACTOR:.4g}] z2=[0 {ohm:.4g}] z0=[0 {ohm:.4g}]"

    def _supply(self, period: DssPeriod, new: dict[str, str]) -> Iterator[Command]:
        """Switch the script's sources, and put into ``new`` the MERs and stand-ins for units that change their output."""
        running = set()
        for source in period.sources.itertuples():
            name = self._net.bus.at[source.bus, "dss_name"]
            bus = self._model.buses[name]
            unit = self._own_unit(source)
            output_mva = complex(source.p_mw, source.q_mvar)
            grids = [grid.full_name for grid in self._model.devices("vsource") if grid.terminals[0].bus == name]
            sharing_ohm = self._sharing_ohm(period, source, bus)
            if source.grid and grids:
                running.update(grids)
            elif source.slack:
                new.update(_voltage_sources(source, name, bus, self._neutral(name), sharing_ohm))
            elif unit is not None and _runs_as_planned(unit, output_mva):
                running.add(unit.full_name)
            else:
                connection = _own_connection(unit) if unit else _connection(name, bus, self._neutral(name))
                generator, reactor = stand_in_names(source, bus)
                new[generator] = f"{connection} {_power(output_mva)} {_CONSTANT_POWER} status=fixed"
                if sharing_ohm:
                    new[reactor] = self._unbalance_sink(source, name, sharing_ohm)
        for name in [*self._units, *(grid.full_name for grid in self._model.devices("vsource"))]:
            yield name, f"{'Enable' if name in running else 'Disable'} {_quoted(name)}"

    def changes(self, period: DssPeriod) -> list[str]:
        """Return the commands that lead to this period from the last one written, or from the intact feeder."""
        new: dict[str, str] = {}  # the properties of the elements that the script does not have
        settings = [each for link in self._model.links for each in _switching(link, period.open_at[link.dss_name])]
        settings += [*self._regulators(period), *self._demand(period, new), *self._supply(period, new)]
        hz = self._model.circuit.hz  # a new element would get OpenDSS's default, and a source then gives no voltage
        for name in new:
            new[name] += f" basefreq={hz:g} frequency={hz:g}" if name.startswith("vsource") else f" basefreq={hz:g}"
        settings += [(name, f"Disable {name}") for name in sorted(self._created - set(new))]
        settings += [(name, f"Edit {name} {properties} enabled=yes") for name, properties in new.items()]

        commands = []
        for key, command in settings:
            if self._settings.get(key) == command:
                continue
            self._settings[key] = command
            is_first_use = key in new and key not in self._created
            commands += [f"New {key} {new[key]}"] if is_first_use else command.split("\n")
        self._created.update(new)
        return commands
