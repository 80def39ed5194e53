"""The balanced pandapower net of a model."""

import json
from collections.abc import Callable, Iterable
from itertools import count
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Net
from pp_mer.feeder.branches import SWITCHED_AS
from pp_mer.io.opendss import transformers
from pp_mer.io.opendss.buses import letters, solved_pu
from pp_mer.io.opendss.elements import Device
from pp_mer.io.opendss.lines import balanced_line, used_conductors
from pp_mer.io.opendss.links import Link, phases_at
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.voltages import sequence_pu

Row = dict[str, Any]

MAX_VM_PU = 1.1  # pp_mer's default for a bus
_LEAST_REACTANCE_PU = 1e-6  # on 1 MVA; with less, runpp cannot reach its tolerance
_LEAST_LENGTH_KM = 1e-6
_TAP_STEP_PERCENT = 0.625  # of a step regulator: 16 steps for 10 %
_LARGEST_NAME_AS_INDEX = 99_999  # pandapower makes arrays as long as the largest index


def _labels(names: Iterable[str]) -> list[int]:
    """Choose indices such that a number is never one element's name and another's index: bus "650" gets 650."""
    numbers = [int(name) if name.isdecimal() and name == str(int(name)) else None for name in names]
    taken = set(numbers)
    free = (label for label in count() if label not in taken)
    return [next(free) if number is None or number > _LARGEST_NAME_AS_INDEX else number for number in numbers]


def _create(net: Net, create: Callable[..., Any], table: str, rows: list[Row], **arguments: str) -> list[int]:
    """Add rows with one of pandapower's bulk functions. ``arguments`` are its names for some of the columns."""
    if not rows:
        return []
    frame = pd.DataFrame(rows)
    own = [column for column in frame.columns if column in ("phases", "dss_name", "customers")]
    columns = {arguments.get(key, key): frame[key].tolist() for key in frame.columns if key not in own}
    labels = list(create(net, **columns))
    for column in own:
        net[table][column] = frame[column].set_axis(labels)
    return labels


class _NetBuilder:
    """Fills a net, table by table."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.circuit = model.circuit
        self.net = pp.create_empty_network(name=self.circuit.name, f_hz=self.circuit.hz)
        self.label = dict(zip(model.buses, _labels(model.buses)))
        self.vm_pu = {name: solved_pu(self.circuit, name, bus) for name, bus in model.buses.items()}
        self.switch_rows: list[Row] = []

    def add_buses(self) -> None:
        buses = self.model.buses.values()
        net = self.net
        vn_kv = [bus.vn_kv for bus in buses]
        pp.create_buses(net, len(buses), vn_kv, index=list(self.label.values()), name=list(self.label), type="n")
        points = [bus.xy and json.dumps({"coordinates": bus.xy, "type": "Point"}) for bus in buses]
        net.bus["geo"] = pd.Series(points, net.bus.index, object)
        net.bus["phases"] = [bus.phases for bus in buses]
        net.bus["dss_name"] = list(self.label)
        net.bus["dss_vm_pu"] = [self.vm_pu[name] if bus.supplied else np.nan for name, bus in self.model.buses.items()]
        # The taps are fixed in this net. Where load is lost, the voltage behind a boosting regulator rises, which the
        # real one would undo. So that rise does not count here, while each real phase keeps the plain limit.
        net.bus["max_vm_pu"] = [MAX_VM_PU * bus.boost for bus in buses]
        net.bus["max_phase_vm_pu"] = MAX_VM_PU

    def _identity(self, link: Link) -> Row:
        bus = self.model.buses[link.buses[0]]
        if link.is_transformer:
            nodes = set().union(*(phases_at(element, link.buses[0]) for element in link.elements))
        else:
            conductors = [(each, used_conductors(each, self.model.buses)) for each in link.members]
            nodes = {each.terminals[0].nodes[i] for each, used in conductors for i in used}
        return {"name": link.name, "phases": letters(bus.primary_nodes or nodes), "dss_name": link.dss_name}

    def _add_switches_of(self, links: list[Link], labels: list[int]) -> None:
        for link, label in zip(links, labels):
            for bus, (name, kind) in link.switches.items():
                row = {"bus": self.label[bus], "element": label, "et": SWITCHED_AS[link.table]}
                row |= {"closed": bus not in link.open_buses, "type": kind}
                self.switch_rows.append(row | self._identity(link) | {"name": name})

    def _series_ohm(self, link: Link, ohm: complex) -> complex:
        least = _LEAST_REACTANCE_PU * self.model.buses[link.buses[0]].vn_kv ** 2
        return complex(max(ohm.real, 0.0), ohm.imag if abs(ohm.imag) > least else least)

    def _line_row(self, link: Link) -> Row:
        line = balanced_line(link, self.model.buses)
        ohm = self._series_ohm(link, line.ohm)
        length_km = max(link.first.length_km, _LEAST_LENGTH_KM)
        return self._identity(link) | {
            "from_buses": self.label[link.buses[0]],
            "to_buses": self.label[link.buses[1]],
            "length_km": length_km,
            "r_ohm_per_km": ohm.real / length_km,
            "x_ohm_per_km": ohm.imag / length_km,
            "c_nf_per_km": max(line.charging_siemens, 0.0) / (2 * np.pi * self.circuit.hz) * 1e9 / length_km,
            "max_i_ka": line.max_i_ka if line.max_i_ka > 0 else np.inf,
            "type": "cs" if link.first.is_cable else "ol",
        }

    def add_lines(self) -> None:
        links = self.model.links_in("line")
        labels = _labels(link.name for link in links)
        rows = [self._line_row(link) | {"index": label} for link, label in zip(links, labels)]
        self._add_switches_of(links, _create(self.net, pp.create_lines_from_parameters, "line", rows))
        if no_unit := [link.name for link in links if not link.first.has_unit]:
            self.circuit.notes.append(
                f"No unit of length is given for {counted('line', no_unit)}, so kft is assumed. "
                "That bears on distances and wind damage, but not on the power flow."
            )

    def add_impedances(self) -> None:
        for link in self.model.links_in("impedance"):
            ohm = self._series_ohm(link, balanced_line(link, self.model.buses).ohm)
            z_pu = ohm / self.model.buses[link.buses[0]].vn_kv ** 2
            ends = [self.label[bus] for bus in link.buses]
            pp.create_impedance(self.net, *ends, z_pu.real, z_pu.imag, sn_mva=1.0, **self._identity(link))

    def _shift_degree(self, hv: str, lv: str) -> float:
        """Read a transformer's vector group off the solution, to the nearest 30 degrees."""
        if not all(self.model.buses[bus].is_three_phase and self.model.buses[bus].supplied for bus in (hv, lv)):
            return 0.0
        high, low = (sequence_pu(self.circuit.volts[bus], 1.0)[0] for bus in (hv, lv))
        return 30.0 * round(np.angle(high / low, deg=True) / 30)

    def _trafo_row(self, link: Link) -> Row:
        hv, lv = link.buses
        if not transformers.is_regulator(link) and transformers.side(link, lv).kv > transformers.side(link, hv).kv:
            lv, hv = link.buses
        high = transformers.side(link, hv)
        low = transformers.side(link, lv)
        sn_mva, percent = transformers.rating(link)
        percent = complex(percent.real, max(percent.imag, 100 * _LEAST_REACTANCE_PU * sn_mva))
        return self._identity(link) | {
            "hv_buses": self.label[hv],
            "lv_buses": self.label[lv],
            "sn_mva": sn_mva,
            "vn_hv_kv": high.kv,
            "vn_lv_kv": low.kv,
            "vk_percent": abs(percent),
            "vkr_percent": percent.real,
            **transformers.no_load(link, sn_mva),
            "shift_degree": self._shift_degree(hv, lv),
            "tap_side": "lv",
            "tap_changer_type": "Ratio",
            "tap_neutral": 0,
            "tap_step_percent": _TAP_STEP_PERCENT,
            "tap_pos": round(100 * (low.tap / high.tap - 1) / _TAP_STEP_PERCENT, 9),  # a bank's mean need not be whole
            "max_loading_percent": 100 * link.first.numbers["normhkva"] / link.first.windings[0].kva,
        }

    def add_trafos(self) -> None:
        links = self.model.links_in("trafo")
        rows = [self._trafo_row(link) for link in links]
        self._add_switches_of(links, _create(self.net, pp.create_transformers_from_parameters, "trafo", rows))

    def _add_trafo3w(self, link: Link) -> int:
        unit = link.first
        order = sorted(range(3), key=lambda winding: -transformers.side(link, link.buses[winding]).kv)
        row = self._identity(link)
        for level, winding, following in zip(("hv", "mv", "lv"), order, [*order[1:], order[0]]):
            bus = link.buses[winding]
            side = transformers.side(link, bus)
            # pandapower refers each pair's impedance to the smaller winding of the two, and OpenDSS to the first of all.
            rebased = min(unit.windings[winding].kva, unit.windings[following].kva) / unit.windings[0].kva
            percent = transformers.short_circuit_percent(unit, *sorted((winding, following))) * rebased
            row[f"{level}_bus"] = self.label[bus]
            row[f"vn_{level}_kv"] = side.kv * side.tap
            row[f"sn_{level}_mva"] = sum(each.windings[winding].kva for each in link.members) / 1000
            row[f"vk_{level}_percent"] = abs(percent)
            row[f"vkr_{level}_percent"] = percent.real
            if level != "hv":
                row[f"shift_{level}_degree"] = self._shift_degree(link.buses[order[0]], bus)
        row |= transformers.no_load(link, row["sn_hv_mva"])
        return int(pp.create_transformer3w_from_parameters(self.net, **row))

    def add_trafo3ws(self) -> None:
        links = self.model.links_in("trafo3w")
        self._add_switches_of(links, [self._add_trafo3w(link) for link in links])

    def add_switches(self) -> None:
        for link in self.model.links_in("switch"):
            start, end = (self.label[bus] for bus in link.buses)
            _, kind = next(iter(link.switches.values()))
            row = {"bus": start, "element": end, "et": "b", "closed": link.closed, "type": kind}
            self.switch_rows.append(row | self._identity(link))
        _create(self.net, pp.create_switches, "switch", self.switch_rows, bus="buses", element="elements")

    def _device_row(self, device: Device) -> Row:
        terminal = device.terminals[0]
        phases = letters(self.model.buses[terminal.bus].primary_nodes or terminal.phases)
        return {"bus": self.label[terminal.bus], "name": device.name, "phases": phases, "dss_name": device.full_name}

    def add_grids(self) -> None:
        """Hold each source's bus at its solved voltage. Three single-phase sources at one bus are one grid."""
        by_bus = {source.terminals[0].bus: source for source in reversed(self.model.devices("vsource"))}
        for bus, source in reversed(by_bus.items()):
            angle = np.angle(sequence_pu(self.circuit.volts[bus], 1.0)[0], deg=True)
            row = self._device_row(source) | {"phases": self.model.buses[bus].phases}
            pp.create_ext_grid(self.net, vm_pu=self.vm_pu[bus], va_degree=angle, **row)

    def add_loads_and_generators(self) -> None:
        loads = []
        generators = []
        for device in self.model.devices("load", "generator", "pvsystem"):
            drawn = self.model.normal_mva(device)
            row = self._device_row(device)
            if not device.generates:
                customers = int(device.numbers["numcust"])
                loads.append(row | {"p_mw": max(drawn.real, 0.0), "q_mvar": drawn.imag, "customers": customers})
            else:
                row |= {"p_mw": -drawn.real, "q_mvar": -drawn.imag, "sn_mva": device.numbers.get("kva", np.nan) / 1000}
                generators.append(row | {"type": "PV" if device.kind == "pvsystem" else device.kind})
        _create(self.net, pp.create_loads, "load", loads, bus="buses")
        _create(self.net, pp.create_sgens, "sgen", generators, bus="buses")

    def add_storage(self) -> None:
        for device in self.model.devices("storage"):
            numbers = device.numbers
            drawn = self.model.normal_mva(device)
            pp.create_storage(
                self.net,
                p_mw=drawn.real,
                q_mvar=drawn.imag,
                sn_mva=numbers["kva"] / 1000,
                max_p_mw=numbers["kwrated"] / 1000,
                min_p_mw=-numbers["kwrated"] / 1000,
                max_e_mwh=numbers["kwhrated"] / 1000,
                min_e_mwh=numbers["kwhrated"] / 1000 * numbers["%reserve"] / 100,
                soc_percent=numbers["%stored"],
                **self._device_row(device),
            )

    def add_shunts(self) -> None:
        """Give each shunt the admittance that draws its solved power. One that is off or dead gets its rating."""
        for device in self.model.devices("capacitor", "reactor"):
            bus = device.terminals[0].bus
            rated_mvar = device.numbers["kvar"] / 1000 * (-1 if device.kind == "capacitor" else 1)
            supplied = self.model.buses[bus].supplied
            is_on = supplied and abs(device.drawn_mva) > 1e-6
            drawn = device.drawn_mva / self.vm_pu[bus] ** 2 if is_on else complex(0.0, rated_mvar)
            row = self._device_row(device) | {"in_service": is_on or not supplied}
            pp.create_shunt(self.net, q_mvar=drawn.imag, p_mw=max(drawn.real, 0.0), **row)

    def note_assumptions(self) -> None:
        notes = self.circuit.notes
        placed = [name for name, bus in self.model.buses.items() if bus.xy and name not in self.circuit.xy]
        if placed:
            notes.append(
                f"{len(placed)} buses have no coordinates, and are drawn at the nearest one upstream that has."
            )
        dead = [load.name for load in self.model.devices("load") if not self.model.is_supplied(load)]
        if dead:
            notes.append(f"Not supplied in the script, and taken at their rated power: loads {listing(dead)}.")


def build_net(model: Model) -> Net:
    """Build the net, and add to the circuit's notes what that assumes."""
    builder = _NetBuilder(model)
    builder.add_buses()
    builder.add_lines()
    builder.add_impedances()
    builder.add_trafos()
    builder.add_trafo3ws()
    builder.add_switches()
    builder.add_grids()
    builder.add_loads_and_generators()
    builder.add_storage()
    builder.add_shunts()
    builder.note_assumptions()
    net = builder.net
    net.bus = net.bus.sort_index()
    net.line = net.line.sort_index()
    return net
