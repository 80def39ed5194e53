"""Nets by name or from a file, and back to a file."""

import inspect
import re
from pathlib import Path

import pandapower as pp
import pandapower.networks as pandapower_networks
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from pp_mer.common.arguments import listing
from pp_mer.common.files import readable, reading
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import FILE_NOTES
from pp_mer.io.opendss.importer import net_from_opendss
from pp_mer.io.opendss.origin import note_disagreement
from pp_mer.io.screening import Screen
from pp_mer.io.tables.sheets import decode
from pp_mer.tables.access import check_format, has_rows


def named_net(name: str) -> Net | None:
    """Build a net of ``pandapower.networks`` that needs no arguments; None if there is none of this name."""
    make = getattr(pandapower_networks, name, None) if re.fullmatch(r"[A-Za-z]\w*", name) else None
    if not inspect.isfunction(make) or not make.__module__.startswith("pandapower.networks"):
        return None
    try:
        inspect.signature(make).bind()
    except TypeError:
        return None
    with reading(name, "a net of pandapower.networks"):
        return make()


def _read_excel(file: Path, screen: Screen) -> Net:
    """Do what ``pandapower.from_excel`` does, with the screen between the reading and the decoding."""
    sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    net = from_dict_of_dfs({name: screen.sheet(sheet) for name, sheet in sheets.items()})
    pp.convert_format(net)
    return net


def _leave_out(net: Net, objects: list[str]) -> None:
    """Drop what remains of the objects that were screened out, and keep a note for the results."""
    # to_json would turn such a text into an object, in the net that a command writes.
    texts = [key for key, value in net.items() if isinstance(value, str) and "_module" in value and "{" in value]
    for key in texts:
        net[key] = ""
    names = [*dict.fromkeys(objects), *(f"net.{key}" for key in texts)]
    if not names:
        return
    if has_rows(net, "controller"):
        net.controller = net.controller[net.controller["object"].notna()]
    net[FILE_NOTES] = [
        f"The net file names code that is not pandapower's. It was not loaded, and is left out: {listing(names)}."
    ]


def _read_file(path: str) -> Net:
    file = readable(path)
    ending = file.suffix.lower()
    if ending in (".p", ".pkl", ".pickle"):
        raise InputError(f"{file} is a pickle, which can run code when opened. Save the net with pandapower.to_json.")
    if ending == ".dss":
        return net_from_opendss(file)
    screen = Screen()
    with reading(file, "a pandapower net (JSON or Excel)"):
        if ending == ".xlsx":
            net = _read_excel(file, screen)
        else:
            text = decode(file.read_bytes(), str(file)).lstrip("\ufeff")
            net = pp.from_json_string(screen.text(text), convert=True)
        _leave_out(net, screen.left_out)
        note_disagreement(net)
    return net


def read_net(source: str, bundled: list[str]) -> Net:
    """Read a pandapower or OpenDSS file, or build a net of ``pandapower.networks``. ``bundled`` is for the message."""
    if Path(source).is_file():
        net = _read_file(source)
    elif (net := named_net(source)) is None:
        raise InputError(
            f"{source} is no file, no bundled case ({listing(bundled)}), and no net in pandapower.networks."
        )
    if not isinstance(net, pp.pandapowerNet) or not has_rows(net, "bus"):
        raise InputError(f"{source} holds no pandapower net with buses. Save one with pandapower.to_json.")
    check_format(net)
    return net
