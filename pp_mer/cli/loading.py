"""From a command's arguments to a net that holds the user's options, tables, roads and hazards."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pp_mer as pm
from pp_mer.cli.options import FragileLines
from pp_mer.common.arguments import choice, number
from pp_mer.common.progress import reporting
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.hazard.curves import NAMED_CURVES
from pp_mer.io.nets import read_net
from pp_mer.networks import NET_NAMES
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import table as checked_table
from pp_mer.tables.edit import replace

logger = logging.getLogger(__name__)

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
    with reporting(True) as report:
        report("Reading the net", 0.0)
        net = _open_net(source)
        # The options come first, since they say how the net is read: roads need its coordinate system.
        given = {name: value for name, value in options.items() if value is not None}
        if given:
            pm.set_options(net, **given)
        report("Reading the tables", 1 / 3)
        for table, file in files.items():
            pm.import_table(net, table, file, encoding=encoding)
        if roads is not None:
            report("Reading the roads", 2 / 3)
            pm.attach_roads(net, pm.download_roads(net) if roads == "download" else roads)
    return net


def ensure_fragility(net: Net, fragile: FragileLines | None, curve: str | None, damage_factor: float | None) -> None:
    """Give lines a fragility curve, and scale it. The net's own curves stay unless ``--fragile`` or ``--curve`` is given."""
    if fragile is not None or curve is not None or not has_rows(net, "fragility"):
        net.pop("fragility", None)
        lines = net.line.index if fragile == "all" else None  # None stands for the overhead lines
        pm.create_fragility(net, lines, curve=None if curve is None else choice("--curve", curve, NAMED_CURVES))
    if damage_factor is not None:
        rows = checked_table(net, "fragility")
        replace(net, {"fragility": rows.assign(factor=rows["factor"] * number("--damage-factor", damage_factor))})


def load_climate(net: Net, file: Path | None, wind: float | None, track: Path | None, encoding: str | None) -> bool:
    """Put the user's climate on the net. Tell whether the storms come from a climate, and not from one wind."""
    is_one_storm = wind is not None or track is not None
    if file is not None:
        if is_one_storm:
            raise InputError("--climate gives all storms, and --wind or --track a single one. Keep one.")
        pm.import_climate(net, file, encoding=encoding)
    return has_rows(net, "storm_class") and not is_one_storm


def load_flood(net: Net, file: Path | None, unit: str | None) -> None:
    """Put the user's flood on a net that already has its roads."""
    if file is None:
        if unit is not None:
            raise InputError("--flood-unit is the unit of --flood. Give that too.")
        return
    from pp_mer.io.floods import attach_flood  # the GIS libraries are slow to load, and most runs have no flood

    attach_flood(net, file, unit=unit)


def load_flood_damage(net: Net, flood: Path | None, unit: str | None) -> None:
    """Put the user's flood on the net, and add what it drowns to the damage."""
    load_flood(net, flood, unit)
    if flood is not None:
        from pp_mer.io.floods import damage_flooded  # the GIS libraries are slow to load

        for note in damage_flooded(net):
            logger.warning(note)


def _hours(text: str) -> float | tuple[float, ...]:
    numbers = tuple(float(part) for part in text.split(":"))
    return numbers[0] if len(numbers) == 1 else numbers


def parse_repair_h(text: str | None) -> Any:
    """Turn ``--repair-h`` into the ``repair_h`` of ``run_recovery``."""
    if text is None:
        return None
    try:
        if "=" not in text:
            return _hours(text)
        pairs = [part.split("=") for part in text.split(",")]
        return {kind.strip(): _hours(hours) for kind, hours in pairs}
    except ValueError as error:
        raise InputError(
            f"--repair-h is {text!r}. Write hours as 4 or 4.5, a mean and a standard deviation as 4:2, "
            "or times by kind as line=4:2,trafo=48."
        ) from error
