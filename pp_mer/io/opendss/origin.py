"""What an imported net remembers of its script, in the table ``net.opendss``."""

import json
from typing import Any

import pandas as pd

from pp_mer.common.types import Net
from pp_mer.feeder.view import FILE_NOTES
from pp_mer.tables.access import has_rows

TABLE = "opendss"
_COMPARISON = ("agrees", "source_mw", "source_error_percent", "vm_error_pu", "vm_error_bus")


def store_origin(net: Net, **facts: Any) -> None:
    """Keep facts as JSON text. Wrapped in a list, a value stays text in Excel, whatever it looks like."""
    net[TABLE] = pd.DataFrame({"figure": list(facts), "json": [json.dumps([value]) for value in facts.values()]})


def is_from_opendss(net: Net) -> bool:
    """Tell whether ``net_from_opendss`` made this net."""
    return has_rows(net, TABLE)


def read_origin(net: Net) -> dict[str, Any]:
    """Return the script's ``path`` and ``digest``, the figures of the comparison, and the ``notes``."""
    return {figure: json.loads(text)[0] for figure, text in zip(net[TABLE]["figure"], net[TABLE]["json"])}


def import_report(net: Net) -> tuple[dict[str, Any], list[str]]:
    """Return how the import compared with OpenDSS, and its notes. Both are empty for any other net."""
    if not is_from_opendss(net):
        return {}, []
    origin = read_origin(net)
    return {f"opendss_{key}": origin[key] for key in _COMPARISON}, origin["notes"]


def note_disagreement(net: Net) -> None:
    """If the import disagreed with OpenDSS, have every result say so. Such a note is not saved with the net."""
    figures, notes = import_report(net)
    if figures and not figures["opendss_agrees"]:
        net[FILE_NOTES] = [*net.get(FILE_NOTES, ()), notes[0]]
