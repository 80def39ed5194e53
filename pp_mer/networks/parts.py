"""What the bundled cases share."""

from importlib.resources import files

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.roads.edges import edge_table
from pp_mer.tables.edit import replace, set_options

PUBLISHED_SPEED_KM_PER_H = 30 * 0.3048 * 3.6  # 30 ft/s
BARAN_WU_KV = 12.66
NO_AMPACITY_KA = 99_999.0  # as pandapower's case33bw has it


def read_data(name: str) -> pd.DataFrame:
    """Read one of the bundled tables."""
    with files("pp_mer.networks").joinpath("data", f"{name}.csv").open() as file:
        return pd.read_csv(file)


def net_of_buses(name: str, buses: pd.DataFrame, vn_kv: float, f_hz: float = 60.0) -> Net:
    """Make a net of buses and their loads, from the columns bus, x, y, p_mw and q_mvar."""
    net = pp.create_empty_network(name, f_hz=f_hz)
    geodata = list(zip(buses["x"].astype(float), buses["y"].astype(float)))
    numbers = buses["bus"].to_numpy()
    names = buses["bus"].astype(str).to_numpy()
    pp.create_buses(net, len(buses), vn_kv, index=numbers, name=names, geodata=geodata)
    loads = buses[buses["p_mw"] > 0]
    load_buses = loads["bus"].to_numpy()
    pp.create_loads(net, load_buses, loads["p_mw"].to_numpy(), loads["q_mvar"].to_numpy(), index=load_buses)
    set_options(net, crs="schematic", rules="ideal")
    return net


def add_lines(net: Net, lines: pd.DataFrame) -> None:
    """Add overhead lines, numbered from 1. A line given by its whole impedance is 1 km long."""
    pp.create_lines_from_parameters(
        net,
        lines["from_bus"].to_numpy(),
        lines["to_bus"].to_numpy(),
        length_km=np.asarray(lines.get("length_km", np.ones(len(lines)))),
        r_ohm_per_km=lines.get("r_ohm_per_km", lines.get("r_ohm")).to_numpy(),
        x_ohm_per_km=lines.get("x_ohm_per_km", lines.get("x_ohm")).to_numpy(),
        c_nf_per_km=0.0,
        max_i_ka=np.asarray(lines.get("max_i_ka", np.full(len(lines), NO_AMPACITY_KA))),
        name=[f"{a}-{b}" for a, b in zip(lines["from_bus"], lines["to_bus"])],
        index=np.arange(1, len(lines) + 1),
        type="ol",
    )


def add_switches(net: Net, remote: np.ndarray, tie: np.ndarray) -> None:
    """Put a switch on the lines marked ``remote``. A tie is open there, or out of service if it has none."""
    lines = net.line[remote]
    names = [f"S{name}" for name in lines["name"]]
    pp.create_switches(net, lines["from_bus"].to_numpy(), lines.index.to_numpy(), "l", closed=~tie[remote], name=names)
    net.line["in_service"] = remote | ~tie


def add_roads(net: Net, name: str) -> None:
    """Attach one of the published road tables."""
    set_options(net, speed_km_per_h=PUBLISHED_SPEED_KM_PER_H)
    replace(net, edge_table(net, read_data(name)))


def baran_wu(name: str, scale: float = 1.0) -> tuple[Net, pd.DataFrame]:
    """Make the 33-node feeder's buses and loads. Return with it its lines as pandapower's case33bw has them."""
    buses = read_data("buses33")
    buses[["p_mw", "q_mvar"]] *= scale
    net = net_of_buses(name, buses, BARAN_WU_KV)
    pp.create_ext_grid(net, 1, name="Substation")
    return net, read_data("lines33")
