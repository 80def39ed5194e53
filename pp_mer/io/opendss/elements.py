"""A solved OpenDSS circuit as plain records, with all its phases."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, PathLike
from pp_mer.hazard.exposure import has_cable_impedance
from pp_mer.io.opendss.engine import Engine, as_complex, node_voltages
from pp_mer.io.opendss.script import Run, run_script

PHASE_NODES = (1, 2, 3)  # node 0 is the ground, and any above 3 a neutral
TRANSFORMERS = ("transformer", "autotrans")
SWITCH_CONTROLS = ("swtcontrol", "fuse", "recloser", "relay")
MOST_LISTED = 50  # in a note on what is left out
_SERIES_OR_SHUNT = ("reactor", "capacitor")
_DEVICES = ("vsource", "load", "generator", "pvsystem", "storage", *_SERIES_OR_SHUNT)
_METERS = ("monitor", "energymeter", "sensor")
_WHOLE_MATRIX = 2  # an option of BuildYMatrix
_CONTROLS_OFF = -1  # a value of ControlMode
_MOST_BUSES = 3  # of a transformer
# The properties that are kept of each kind of device.
_NUMBERS = {
    "vsource": ("basekv", "mvasc3"),
    "load": ("kv", "kw", "kvar", "numcust"),
    "generator": ("kv", "kw", "kvar", "kva", "model"),
    "pvsystem": ("kv", "kva"),
    "storage": ("kv", "kva", "kwrated", "kwhrated", "%stored", "%reserve"),
    "capacitor": ("kv",),
    "reactor": ("kv",),
}
# In the order of OpenDSS's numbers for them, from 1.
_KM_PER_UNIT = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
_ASSUMED_UNIT = "kft"  # OpenDSS's default impedances are per kft
_CABLE_BELOW_OHM_PER_KM = 0.15  # of reactance. No bare overhead line has less than about 0.25
# Underground, underground residential, direct buried, and the like, as a word of a name.
_CABLE_NAME = re.compile(r"(?<![a-z])(ug|urd|db|underground|xlpe|epr)(?![a-z])", re.IGNORECASE)
_OVERHEAD_NAME = re.compile(r"(?<![a-z])(oh|ohl|overhead|aerial)(?![a-z])", re.IGNORECASE)


@dataclass
class Terminal:
    """Where an element meets a bus."""

    bus: str
    nodes: list[int]  # by conductor
    is_open: list[bool]  # by phase conductor

    @property
    def phases(self) -> set[int]:
        return set(self.nodes) & set(PHASE_NODES)

    @property
    def written(self) -> str:
        """The bus with its nodes, as a script names it."""
        return ".".join([self.bus, *map(str, self.nodes)])


@dataclass
class Element:
    """What every element has."""

    kind: str  # its class, in lower case
    name: str
    n_phases: int
    enabled: bool
    terminals: list[Terminal] = field(default_factory=list)

    @property
    def full_name(self) -> str:
        return f"{self.kind}.{self.name}"


@dataclass
class Device(Element):
    """A source, load, generator, capacitor or reactor at one bus."""

    drawn_mva: complex = 0j  # in the solution
    numbers: dict[str, float] = field(default_factory=dict)
    is_delta: bool = False
    follows_load_multiplier: bool = True

    @property
    def generates(self) -> bool:
        """Whether it is a local unit. Scripts also write generation as a negative load."""
        return self.kind in ("generator", "pvsystem", "storage") or (self.kind == "load" and self.numbers["kw"] < 0)


@dataclass
class Winding:
    """One winding of a transformer."""

    kv: float
    kva: float
    r_percent: float
    tap: float
    is_delta: bool


@dataclass
class Series(Element):
    """A line, transformer, or series reactor or capacitor."""

    admittance: Array = field(default_factory=lambda: np.zeros((0, 0)))  # siemens, by conductor, with all closed
    normal_amps: float = 0.0
    # Lines
    length_km: float = 0.0
    has_unit: bool = True
    is_switch: bool = False
    is_cable: bool = False
    # Transformers
    windings: list[Winding] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    bank: str = ""
    # A tie that the script leads to a dummy bus: the position of that terminal. Its ``bus`` is the real one.
    dummy_terminal: int | None = None

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(terminal.bus for terminal in self.terminals))

    @property
    def open_terminals(self) -> list[int]:
        opened = [i for i, terminal in enumerate(self.terminals) if all(terminal.is_open)]
        return opened if self.dummy_terminal is None else [self.dummy_terminal]

    @property
    def closed(self) -> bool:
        return self.enabled and not self.open_terminals


@dataclass(frozen=True)
class Control:
    """A control, and the terminal (from 0) of the element that it acts on."""

    kind: str
    name: str
    element: str
    terminal: int


@dataclass
class Circuit:
    """All that the import and the replay need to know of a script."""

    name: str
    path: Path
    files: set[Path]  # all its scripts
    digest: str
    hz: float
    load_multiplier: float
    controls_act: bool
    volts: dict[str, dict[int, complex]]  # to ground, by bus and node
    voltage_bases: list[float]  # in kV, as the script lists them
    bars_to_compile: list[str]  # why OpenDSS is not to read the script itself
    base_kv: dict[str, float] = field(default_factory=dict)  # line to line; 0 where the script sets none
    xy: dict[str, tuple[float, float]] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    controls: list[Control] = field(default_factory=list)  # of regulators and switches
    notes: list[str] = field(default_factory=list)
    complaints: list[str] = field(default_factory=list)  # of OpenDSS, about properties that it passed over

    def devices_of(self, *kinds: str) -> list[Device]:
        return [device for device in self.devices if device.kind in kinds]


def _words(engine: Engine, name: str) -> list[str]:
    """Read a property of the active element that holds a list."""
    return engine.Properties.Value(name).strip("[]() ").replace(",", " ").split()


def _number(engine: Engine, name: str) -> float:
    """Read a property of the active element. A list, such as a capacitor's steps, is added up."""
    return sum(map(float, _words(engine, name)))


def _bus_names(engine: Engine) -> list[str]:
    return [written.split(".")[0].lower() for written in engine.CktElement.BusNames()]


def _ends_in_star_point(engine: Engine) -> bool:
    """Tell whether the active element joins all its phases at one node of its second bus, as a bank in wye does."""
    nodes = engine.CktElement.BusNames()[-1].split(".")[1:]
    return len(nodes) > 1 and len(set(nodes)) == 1


def _open_conductors(engine: Engine) -> list[list[bool]]:
    element = engine.CktElement
    phases = range(1, element.NumPhases() + 1)
    terminals = range(1, element.NumTerminals() + 1)
    return [[element.IsOpen(terminal, phase) for phase in phases] for terminal in terminals]


def _terminals(engine: Engine, is_open: list[list[bool]]) -> list[Terminal]:
    """Read the terminals of the active element, which must be enabled."""
    nodes = np.reshape(engine.CktElement.NodeOrder(), (len(is_open), -1)).tolist()
    return [Terminal(*terminal) for terminal in zip(_bus_names(engine), nodes, is_open)]


def _read_device(engine: Engine, kind: str, name: str) -> Device:
    element = engine.CktElement
    device = Device(kind, name, element.NumPhases(), True, _terminals(engine, _open_conductors(engine)))
    device.drawn_mva = complex(as_complex(element.Powers()).sum()) / 1000
    device.numbers = {key: _number(engine, key) for key in _NUMBERS[kind]}
    if kind in _SERIES_OR_SHUNT:
        device.numbers["kvar"] = _number(engine, "kvar")
    device.is_delta = kind != "vsource" and engine.Properties.Value("conn").lower() in ("delta", "ll")
    if kind == "load":
        device.follows_load_multiplier = engine.Properties.Value("status").lower() == "variable"
    return device


def _read_control(engine: Engine, kind: str, name: str) -> Control:
    value = engine.Properties.Value
    if kind == "regcontrol":
        return Control(kind, name, value("transformer").lower(), int(value("winding")) - 1)
    return Control(kind, name, value("switchedobj").lower(), int(value("switchedterm")) - 1)


def _spelt_unit(written: str) -> str | None:
    """Read a unit of length as OpenDSS does, by its first two letters: "meter" and "miles" too."""
    return next((unit for unit in _KM_PER_UNIT if unit[:2] == written[:2].replace("me", "m")), None)


def _length_unit(run: Run, name: str) -> str | None:
    """Return the unit of a line's length: its own, or else that of its line code, its geometry or its template."""
    engine = run.engine
    seen = set()
    while name and name not in seen:
        seen.add(name)
        engine.Lines.Name(name)
        number = int(engine.Lines.Units())
        if not number and (written := _spelt_unit(run.line_units.get(name, ""))):
            return written
        if not number and engine.Lines.LineCode():
            engine.LineCodes.Name(engine.Lines.LineCode())
            number = int(engine.LineCodes.Units())
        if number:
            return list(_KM_PER_UNIT)[number - 1]
        if engine.Lines.Geometry() or engine.Lines.Spacing():
            return "m"  # OpenDSS works their impedances out per metre
        name = run.line_templates.get(name, "")
    return None


def _is_cable(engine: Engine, hz: float, unit: str | None) -> bool:
    """Tell a cable by the active line's type or, since few scripts give that, by its code's name or its impedances."""
    construction = engine.Lines.LineCode() or engine.Lines.Geometry()
    if engine.Properties.Value("linetype").lower().startswith("ug") or _CABLE_NAME.search(construction):
        return True
    if _OVERHEAD_NAME.search(construction):  # twisted overhead conductors have the impedances of a cable
        return False
    reactance = engine.Lines.XMatrix()[0]
    susceptance = 2 * np.pi * hz * engine.Lines.CMatrix()[0] * 1e-9
    if susceptance == 0 and unit:  # European models often leave the capacitance out
        return bool(0 < reactance / _KM_PER_UNIT[unit] < _CABLE_BELOW_OHM_PER_KM)
    return bool(has_cable_impedance(reactance, susceptance))


def _read_line(run: Run, line: Series, hz: float) -> None:
    engine = run.engine
    unit = _length_unit(run, line.name)
    engine.Lines.Name(line.name)
    line.is_switch = engine.Lines.IsSwitch()
    line.is_cable = _is_cable(engine, hz, unit)
    line.has_unit = bool(unit)
    line.length_km = engine.Lines.Length() * _KM_PER_UNIT[unit or _ASSUMED_UNIT]


def _read_transformer(engine: Engine, transformer: Series) -> None:
    columns = [map(float, _words(engine, key)) for key in ("kvs", "kvas", "%rs", "taps")]
    for kv, kva, r_percent, tap, connection in zip(*columns, _words(engine, "conns")):
        transformer.windings.append(Winding(kv, kva, r_percent, tap, connection.lower() == "delta"))
    transformer.numbers = {key: _number(engine, key) for key in ("%noloadloss", "%imag", "normhkva")}
    # These are the reactances that OpenDSS solves with. XHL and its like show only what was set through them.
    pairs = [f"x{first}{second}" for first, second in combinations(range(1, len(transformer.windings) + 1), 2)]
    transformer.numbers |= dict(zip(pairs, map(float, _words(engine, "xscarray"))))
    transformer.bank = engine.Properties.Value("bank").lower()


def _complete_series(run: Run, circuit: Circuit, is_open: dict[str, list[list[bool]]]) -> None:
    """Read the series elements' nodes and parameters. OpenDSS gives these only if they conduct, so all are closed."""
    engine = run.engine
    for element in circuit.series:
        engine.Circuit.SetActiveElement(element.full_name)
        if not element.enabled:
            engine.CktElement.Enabled(True)
        for terminal, conductors in enumerate(is_open[element.full_name], start=1):
            if any(conductors):
                engine.CktElement.Close(terminal, 0)
    engine.Text.Command("makebuslist")
    engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    for element in circuit.series:
        engine.Circuit.SetActiveElement(element.full_name)
        element.terminals = _terminals(engine, is_open[element.full_name])
        admittance = as_complex(engine.CktElement.YPrim())
        element.admittance = admittance.reshape(round(len(admittance) ** 0.5), -1)
        element.normal_amps = engine.CktElement.NormalAmps()
        if element.kind == "line":
            _read_line(run, element, circuit.hz)
        elif element.kind in TRANSFORMERS:
            _read_transformer(engine, element)


def _read_buses(engine: Engine, circuit: Circuit) -> None:
    for position, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(position)
        circuit.base_kv[bus] = engine.Bus.kVBase() * np.sqrt(3)
        if engine.Bus.Coorddefined():
            circuit.xy[bus] = (engine.Bus.X(), engine.Bus.Y())


def _read_elements(run: Run, circuit: Circuit) -> None:
    """Sort the elements into series elements, devices and controls, and note all others."""
    engine = run.engine
    is_open = {}
    others = defaultdict(list)  # by what is said of them
    for full_name in engine.Circuit.AllElementNames():
        kind, _, name = full_name.lower().partition(".")
        if kind in _METERS:
            continue
        engine.Circuit.SetActiveElement(full_name)
        enabled = engine.CktElement.Enabled()
        n_buses = 1 if kind in _SERIES_OR_SHUNT and _ends_in_star_point(engine) else len(set(_bus_names(engine)))
        is_series = kind == "line" or kind in _SERIES_OR_SHUNT
        if (is_series and n_buses == 2) or (kind in TRANSFORMERS and 2 <= n_buses <= _MOST_BUSES):
            circuit.series.append(Series(kind, name, engine.CktElement.NumPhases(), enabled))
            is_open[full_name.lower()] = _open_conductors(engine)
        elif not enabled:
            others["Left out, since they are disabled"].append(full_name.lower())
        elif kind == "vsource" and any(map(all, _open_conductors(engine))):
            others["Left out, since the script opens them"].append(full_name.lower())
        elif kind in _DEVICES and n_buses == 1:
            circuit.devices.append(_read_device(engine, kind, name))
        elif kind in SWITCH_CONTROLS:
            circuit.controls.append(_read_control(engine, kind, name))
        elif kind.endswith(("control", "controller", "dispatcher")):
            others["In the balanced net, these controls stay where OpenDSS left them"].append(full_name.lower())
            if kind == "regcontrol":
                circuit.controls.append(_read_control(engine, kind, name))
        else:
            others["Left out, since the balanced net has nothing like them"].append(full_name.lower())
    circuit.notes += [f"{what}: {listing(elements, MOST_LISTED)}." for what, elements in others.items()]
    _complete_series(run, circuit, is_open)


def read_circuit(path: PathLike) -> Circuit:
    """Run a script, and read its solved circuit."""
    with run_script(path) as run:
        engine = run.engine
        circuit = Circuit(
            name=engine.Circuit.Name(),
            path=run.path,
            files=run.files,
            digest=run.digest,
            hz=engine.Solution.Frequency(),
            load_multiplier=engine.Solution.LoadMult(),
            controls_act=engine.Solution.ControlMode() != _CONTROLS_OFF,
            volts=node_voltages(engine),
            voltage_bases=list(engine.Settings.VoltageBases()),
            bars_to_compile=run.bars_to_compile,
            complaints=run.complaints,
        )
        if run.skipped:
            circuit.notes.append(
                f"Skipped in the script, as no part of a snapshot: {listing(run.skipped, MOST_LISTED)}."
            )
        _read_buses(engine, circuit)
        _read_elements(run, circuit)
    return circuit
