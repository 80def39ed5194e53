"""The rules that phases put on a balanced net: which ties may close, and where a MER can connect.

They read the column ``phases`` of the buses, lines, transformers and switches, which holds letters such as "abc" or
"b". ``net_from_opendss`` writes it, and so may anyone. An element without such letters has three phases.
"""

import re

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import Branches
from pp_mer.feeder.graph import components
from pp_mer.tables.access import designations

ALL_PHASES = 3
_LETTERS = re.compile("[abc]{1,3}", re.IGNORECASE)


def phases_used(frame: pd.DataFrame) -> Array:
    """Mark, by row, which of the phases a, b and c it has."""
    if "phases" not in frame.columns:
        return np.ones((len(frame), ALL_PHASES), bool)
    codes, spellings = pd.factorize(frame["phases"].astype(str))
    letters = [text.lower() if _LETTERS.fullmatch(text) else "abc" for text in spellings]
    return np.array([[phase in text for phase in "abc"] for text in letters], bool).reshape(-1, ALL_PHASES)[codes]


def _phase_counts(frame: pd.DataFrame) -> Array:
    return phases_used(frame).sum(axis=1)


def branch_phase_counts(net: Net, branches: Branches) -> Array:
    """Count the phases of each branch."""
    counts = np.full(len(branches), ALL_PHASES)
    for table in ("line", "trafo", "switch"):
        ids = branches.of(table)
        counts[ids] = _phase_counts(net[table])[branches.row[ids]]
    return counts


def _node_phase_counts(net: Net) -> Array:
    star_nodes = np.full(len(net.trafo3w), ALL_PHASES)
    return np.concatenate([_phase_counts(net.bus), star_nodes])


def three_phase_buses(net: Net) -> Array:
    """Mark, by position in ``net.bus``, the buses at which a MER can connect. Every MER has three phases."""
    return _phase_counts(net.bus) == ALL_PHASES


def check_three_phase(net: Net, buses: Array | pd.Series, what: str) -> None:
    """Refuse buses, given by their labels, at which a MER cannot connect. ``what`` names their table or argument."""
    narrow = net.bus.index[~three_phase_buses(net) & net.bus.index.isin(buses)]
    if len(narrow):
        raise InputError(
            f"{what}: a three-phase MER cannot connect at {listing(designations(net, 'bus', narrow))}, with fewer than three "
            'phases. Choose a bus whose net.bus.phases is "abc".'
        )


def barred_ties(net: Net, branches: Branches) -> Array:
    """Mark the ties with fewer than three phases. After some damage or other, each would feed a three-phase section."""
    return branches.tie & (branch_phase_counts(net, branches) < ALL_PHASES)


def barred_tie_notes(net: Net, branches: Branches, barred: Array) -> list[str]:
    """Name the barred ties."""
    ties = [designations(net, str(branches.table[tie]), [branches.element[tie]])[0] for tie in np.flatnonzero(barred)]
    if not ties:
        return []
    return [
        f"Ties with fewer than three phases stay open, unless a restoration feeds a lateral alone: {listing(ties)}."
    ]


def lateral_ties(net: Net, branches: Branches, barred: Array, failed: Array, grid_nodes: list[int]) -> Array:
    """Mark those of the ``barred`` ties that may close after all, while the branches ``failed`` are damaged.

    Such a tie leads from where the grid still reaches into a cut-off part that has no more phases than the tie.
    The part is taken with all its lines repaired, so that the order of the repairs does not matter.
    """
    allowed = np.zeros(len(branches), bool)
    if not barred.any():
        return allowed
    node_phases = _node_phase_counts(net)
    sound = branches.closed.copy()
    sound[failed] = False
    island = components(len(node_phases), branches.ends[sound])
    fed = np.isin(island, island[grid_nodes])
    cut_off = branches.closed & ~fed[branches.ends].any(axis=1)
    part = components(len(node_phases), branches.ends[cut_off])

    tie_phases = branch_phase_counts(net, branches)
    for tie in np.flatnonzero(barred):
        ends = branches.ends[tie]
        if fed[ends].sum() != 1:
            continue
        (dead_end,) = ends[~fed[ends]]
        allowed[tie] = node_phases[part == part[dead_end]].max() <= tie_phases[tie]
    return allowed


def underfed_nodes(net: Net, branches: Branches, closed: Array, source_nodes: list[int]) -> Array:
    """Mark the nodes that the ``closed`` branches connect to a source, but with fewer phases than they have."""
    node_phases = _node_phase_counts(net)
    branch_phases = branch_phase_counts(net, branches)
    # What is closed in normal operation is taken as it is: two phases can feed an open-delta bank, which gives three.
    branch_phases[branches.closed] = ALL_PHASES
    supplied_phases = np.zeros(len(node_phases), int)
    for count in range(1, ALL_PHASES + 1):
        island = components(len(node_phases), branches.ends[closed & (branch_phases >= count)])
        supplied_phases[np.isin(island, island[source_nodes])] = count
    return (supplied_phases > 0) & (supplied_phases < node_phases)
