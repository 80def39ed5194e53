"""Nets by name or from a file, and back to a file."""

import inspect
import re
from pathlib import Path

import pandapower as pp
import pandapower.networks as pandapower_networks

from pp_mer.common.arguments import listing
from pp_mer.common.files import readable, reading
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.io.tables.sheets import decode
from pp_mer.tables.access import check_format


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


def _read_file(path: str) -> Net:
    file = readable(path)
    ending = file.suffix.lower()
    if ending in (".p", ".pkl", ".pickle"):
        raise InputError(f"{file} is a pickle, which can run code when opened. Save the net with pandapower.to_json.")
    with reading(file, "a pandapower net (JSON or Excel)"):
        if ending == ".xlsx":
            return pp.from_excel(str(file))
        text = decode(file.read_bytes(), str(file)).lstrip("\ufeff")
        return pp.from_json_string(text, convert=True)


def read_net(source: str, bundled: list[str]) -> Net:
    """Read a pandapower JSON or Excel file, or build a net of ``pandapower.networks``. ``bundled`` is for the message."""
    if Path(source).is_file():
        net = _read_file(source)
    elif (net := named_net(source)) is None:
        raise InputError(
            f"{source} is no file, no bundled case ({listing(bundled)}), and no net in pandapower.networks."
        )
    if not isinstance(net, pp.pandapowerNet) or not len(net.get("bus", ())):
        raise InputError(f"{source} holds no pandapower net with buses. Save one with pandapower.to_json.")
    check_format(net)
    return net
