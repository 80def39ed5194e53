"""Renumbering, dropping and selecting elements so that pp_mer's tables stay true."""

import copy
from collections.abc import Callable, Iterable, Mapping

import pandas as pd
from pandapower import toolbox

from pp_mer.common.arguments import counted
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.tables.access import has_rows, result_tables, store
from pp_mer.tables.anchors import anchors, check_anchors
from pp_mer.tables.checks import references, table
from pp_mer.tables.schema import TABLES


def _known(net: Net, target: str, labels: Iterable[int]) -> list[int]:
    """Check the net's tables, and that it has these elements."""
    for name in TABLES:
        table(net, name)
    check_anchors(net)
    labels = list(labels)
    if missing := [label for label in labels if label not in net[target].index]:
        raise InputError(f"There is no {counted(target, missing)} in net.{target}. Check the indices.")
    return labels


def _carry(source: Net, net: Net, renamed: str = "", lookup: Mapping[int, int] | None = None) -> None:
    """Give ``net`` those rows of ``source``'s tables whose elements it has. Results no longer hold, and go."""
    tables = {}
    for name in TABLES:
        if not has_rows(source, name):
            continue
        frame = source[name].copy()
        keep = pd.Series(True, frame.index)
        for key, target, mask in references(name, frame):
            if target == renamed and lookup:
                frame.loc[mask, key] = [lookup.get(label, label) for label in frame[key][mask]]
            if target not in TABLES:
                keep &= ~mask | frame[key].isin(net[target].index)
        tables[name] = frame[keep]
    for key in result_tables(net):
        del net[key]
    store(net, {**tables, "mer_anchor": anchors(net, tables)})


def _apply(
    net: Net, change: Callable[[Net], object], renamed: str = "", lookup: Mapping[int, int] | None = None
) -> None:
    """Make a change on a copy first, so that a failure leaves the net as it was."""
    trial = copy.deepcopy(net)
    change(trial)
    _carry(net, trial, renamed, lookup)
    net.clear()
    net.update(trial)


def _lookup(net: Net, target: str, lookup: Mapping[int, int]) -> dict[int, int]:
    pairs = dict(lookup)
    _known(net, target, pairs)
    after = pd.Index([pairs.get(label, label) for label in net[target].index])
    if not after.is_unique:
        raise InputError(
            f"The lookup gives {counted('index', after[after.duplicated()])} to two elements. Make it unique."
        )
    return dict(zip(net[target].index, after))


def reindex_buses(net: Net, lookup: Mapping[int, int]) -> None:
    """Renumber buses in pandapower's tables and in pp_mer's.

    Parameters
    ----------
    net : pandapowerNet
        It is changed in place, and pp_mer's results are dropped. A call that fails leaves it as it was.
    lookup : mapping of int to int
        ``{old: new}`` index labels of ``net.bus``. Those not named keep theirs.
    """
    pairs = _lookup(net, "bus", lookup)
    _apply(net, lambda trial: toolbox.reindex_buses(trial, dict(pairs)), "bus", pairs)


def reindex_lines(net: Net, lookup: Mapping[int, int]) -> None:
    """Renumber lines in pandapower's tables and in pp_mer's.

    Parameters
    ----------
    net : pandapowerNet
        It is changed in place, and pp_mer's results are dropped. A call that fails leaves it as it was.
    lookup : mapping of int to int
        ``{old: new}`` index labels of ``net.line``. Those not named keep theirs.
    """
    pairs = _lookup(net, "line", lookup)
    _apply(net, lambda trial: toolbox.reindex_elements(trial, "line", lookup=dict(pairs)), "line", pairs)


def drop_buses(net: Net, buses: Iterable[int]) -> None:
    """Drop buses with all that hangs on them, pp_mer's rows included.

    Parameters
    ----------
    net : pandapowerNet
        It is changed in place, and pp_mer's results are dropped. A call that fails leaves it as it was.
    buses : iterable of int
        Index labels of ``net.bus``.
    """
    labels = _known(net, "bus", buses)
    _apply(net, lambda trial: toolbox.drop_buses(trial, labels))


def drop_lines(net: Net, lines: Iterable[int]) -> None:
    """Drop lines with their switches and pp_mer's rows.

    Parameters
    ----------
    net : pandapowerNet
        It is changed in place, and pp_mer's results are dropped. A call that fails leaves it as it was.
    lines : iterable of int
        Index labels of ``net.line``.
    """
    labels = _known(net, "line", lines)
    _apply(net, lambda trial: toolbox.drop_lines(trial, labels))


def select_subnet(net: Net, buses: Iterable[int]) -> Net:
    """Return a new net of these buses and what lies between them.

    Parameters
    ----------
    net : pandapowerNet
        It is not changed.
    buses : iterable of int
        Index labels of ``net.bus``.

    Returns
    -------
    pandapowerNet
        With pp_mer's rows for these elements and all roads, but none of its results.
    """
    part = copy.deepcopy(toolbox.select_subnet(net, _known(net, "bus", buses)))
    part.sn_mva = net.sn_mva
    _carry(net, part)
    return part
