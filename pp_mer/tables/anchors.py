"""Catching a net that was renumbered behind pp_mer's back, so that old indices name other elements."""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import references
from pp_mer.tables.schema import TABLES

_TARGETS = ("bus", "line")


def _marks(net: Net, target: str, positions: Array | slice) -> Array:
    # The prefix keeps a name such as 7 a text through Excel. An element without a name has no mark.
    cells = net[target]["name"].to_numpy()[positions]
    return np.array(["" if gap else f"name {cell}" for cell, gap in zip(cells, pd.isna(cells))], object)


def anchors(net: Net, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Record the name of each bus and line that the net's tables, updated by ``tables``, refer to."""
    used = {target: np.zeros(len(net[target]), bool) for target in _TARGETS}
    for name in TABLES:
        frame = tables.get(name, net.get(name))
        if frame is not None and len(frame):
            for key, target, mask in references(name, frame):
                if target in used:
                    used[target] |= net[target].index.isin(frame[key].to_numpy()[mask])
    parts = [
        pd.DataFrame({"element_type": target, "element": net[target].index[mask], "mark": _marks(net, target, mask)})
        for target, mask in used.items()
    ]
    frame = pd.concat(parts, ignore_index=True).astype({"element": "int64"})
    return frame[frame["mark"] != ""].reset_index(drop=True)


def _moved(net: Net, target: str) -> list[int]:
    """List the recorded indices whose name now stands at another. A name that is gone was only edited."""
    recorded = net["mer_anchor"]
    rows = recorded["element_type"].to_numpy() == target
    labels = recorded["element"].to_numpy()[rows]
    marks = recorded["mark"].to_numpy()[rows]
    positions = net[target].index.get_indexer(labels)
    found = positions >= 0  # the check of each table reports the others, with their rows
    changed = _marks(net, target, positions[found]) != marks[found]
    if not changed.any():
        return []
    present = set(_marks(net, target, slice(None)))
    return [label for label, mark in zip(labels[found][changed], marks[found][changed]) if mark in present]


def check_anchors(net: Net) -> None:
    """Raise if a recorded name has left its index and now stands at another."""
    if not has_rows(net, "mer_anchor"):
        return
    for target in _TARGETS:
        if moved := _moved(net, target):
            function = "reindex_buses" if target == "bus" else "reindex_lines"
            raise InputError(
                f"pp_mer's tables name {counted(target, moved)}, but the names that stood there now stand at "
                f"other indices: net.{target} was renumbered. Use pp_mer.{function}, which updates these tables too. "
                "If you only swapped names, delete net['mer_anchor']."
            )
