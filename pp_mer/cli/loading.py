"""From a command's arguments to a net that holds the user's options, tables and roads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pp_mer as pm
from pp_mer.cli.options import FragileLines
from pp_mer.common.types import Net
from pp_mer.io.nets import read_net
from pp_mer.networks import NET_NAMES
from pp_mer.tables.access import has_rows

TABLE_OF_OPTION = {
    "critical_loads": "critical_load",
    "damage": "damage",
    "fleet": "mer",
    "units": "mer_type",
    "stations": "mer_station",
    "crews": "crew",
    "profiles": "power_profile",
    "travel_times": "travel_time",
    "candidates": "candidate_gen",
    "depots": "mer_depot",
    "faults": "fault",
}


def table_files(**options: Path | None) -> dict[str, Path]:
    """Return the files that the user gave, each under the name of the table that it fills."""
    return {TABLE_OF_OPTION[option]: file for option, file in options.items() if file is not None}


def _open_net(source: str) -> Net:
    """Build a bundled case, or read a net. The user's own file wins over a case of the same name."""
    if source in NET_NAMES and not Path(source).is_file():
        return getattr(pm.networks, source)()
    return read_net(source, list(NET_NAMES))


def load_net(source: str, files: Mapping[str, Path], roads: str | None, encoding: str | None, **options: Any) -> Net:
    """Open the net, and put the user's options, tables and roads on it.

    ``files`` comes from :func:`table_files`. ``options`` go to ``set_options``; None leaves the net's own value.
    """
    net = _open_net(source)
    # The options come first, since they say how the net is read: roads need its coordinate system.
    given = {name: value for name, value in options.items() if value is not None}
    if given:
        pm.set_options(net, **given)
    for table, file in files.items():
        pm.import_table(net, table, file, encoding=encoding)
    if roads == "download":
        pm.attach_roads(net, pm.download_roads(net))
    elif roads is not None:
        pm.attach_roads(net, roads)
    return net


def ensure_fragility(net: Net, fragile: FragileLines | None) -> None:
    """Give lines the default fragility curve, unless the net has its own curves and ``--fragile`` is absent."""
    if fragile is None and has_rows(net, "fragility"):
        return
    net.pop("fragility", None)
    lines = net.line.index if fragile == "all" else None  # None stands for the overhead lines
    pm.create_fragility(net, lines)
