"""``create_*`` for measures: what else the money could buy."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, completed
from pp_mer.tables.checks import table
from pp_mer.tables.edit import by_index, extended, new_rows, replace
from pp_mer.tables.schema.planning import DAMAGE_LEFT

_LISTS = {"lines": "line", "switches": "switch"}  # with the table of their elements


def _labels(net: Net, element_type: str, given: Any) -> list[Any]:
    """List one element or several, each once, with indices in place of names."""
    known = net[element_type]["name"].drop_duplicates(keep=False)
    by_name = dict(zip(known, known.index))
    cells = list(given) if pd.api.types.is_list_like(given) else [] if pd.isna(given) else [given]
    return list(dict.fromkeys(by_name.get(cell, cell) if isinstance(cell, str) else cell for cell in cells))


def element_problem(net: Net, kind: str, measure: Mapping[str, Any]) -> str | None:
    """Say what is wrong with a measure's ``lines`` and ``switches``, if anything."""
    for key, element_type in _LISTS.items():
        labels = _labels(net, element_type, measure.get(key))
        is_needed = kind in DAMAGE_LEFT if key == "lines" else kind == "remote_switch"
        if is_needed and not labels:
            return f"a measure of the kind {kind!r} needs {key}. Name at least one"
        if labels and not is_needed:
            return f"a measure of the kind {kind!r} has no {key}. Leave them out, or make them a measure of their own"
        if unknown := [label for label in labels if label not in net[element_type].index]:
            return f"no {element_type} {unknown[0]!r} in net.{element_type}. Use an index, or a name that only one has"
    return None


def add_measures(net: Net, measures: Sequence[Mapping[str, Any]], index: Any = None, *, keep: bool = True) -> Array:
    """Put measures on the net, and return their labels. Each holds its columns, and its ``lines`` or ``switches``.

    Unless ``keep``, the old ones go.
    """
    check_format(net)
    if not measures:
        raise InputError("There is no measure to add. Give at least one.")
    rows = []
    for measure in measures:
        columns = {key: value for key, value in measure.items() if key not in _LISTS}
        if many := [key for key, value in columns.items() if pd.api.types.is_list_like(value)]:
            raise InputError(f"{many[0]} must be one value. For several measures, use create_measures.")
        if columns.get("cost") is None and columns.get("cost_per_year") is None:
            raise InputError("A measure needs a price. Give cost or cost_per_year.")
        rows.append(completed("measure", by_index(net, "measure", new_rows("measure", columns))))
    others = net if keep else {name: part for name, part in net.items() if not name.startswith("measure_")}
    others = others if keep else {name: part for name, part in others.items() if name != "measure"}
    frame = extended(others, "measure", pd.concat(rows), index=index)
    labels = frame.index[-len(measures) :]

    old = table(others, "measure_element")
    elements = old[old["measure"].isin(frame.index.difference(labels))].to_dict("records")  # one may have been dropped
    for label, measure in zip(labels, measures):
        if problem := element_problem(net, measure["kind"], measure):
            raise InputError(f"measure row {label}: {problem}.")
        for key, element_type in _LISTS.items():
            named = _labels(net, element_type, measure.get(key))
            elements += [{"measure": label, "element_type": element_type, "element": element} for element in named]
    replace(net, {"measure": frame, "measure_element": pd.DataFrame(elements, columns=old.columns)})
    return labels.to_numpy()


def create_measure(
    net: Net,
    kind: str,
    lines: Any = None,
    cost: float | None = None,
    life_years: float | None = None,
    *,
    switches: Any = None,
    index: int | None = None,
    **columns: Any,
) -> int:
    """Offer :func:`run_study` something else to spend the money on.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    kind : {"underground", "harden", "trim", "remote_switch", "generator", "crew"}
        The first three lower the damage of ``lines``. ``"remote_switch"`` motorises ``switches``. ``"generator"`` is a
        fixed standby unit of ``p_mw`` at ``bus``. ``"crew"`` adds ``crews``.
    lines : sequence of int, optional
        Index labels or names in ``net.line``.
    cost : float
        What it costs at the start of each life, in the currency of the value of lost load. It may be left out if
        ``cost_per_year`` is given.
    life_years : float, optional
        How long it lasts. Empty: 40 buried or hardened, 4 trimmed, 15 a switch, 20 a generator, 10 a crew.
    switches : sequence of int, optional
        Index labels or names in ``net.switch``.
    index : int, optional
        The new row's index label. By default it follows the highest.
    **columns
        Further columns:

        - ``name``: Your own name for it.
        - ``cost_per_year``: What it costs each year on top of that: upkeep, or wages. Default: 0.
        - ``factor``: Lines: the share of their breaks that is left. Empty: 0 underground, 0.5 hardened, 0.75 trimmed.
        - ``bus``: Where a generator stands, or crews wait. Empty: with the first crew.
        - ``p_mw``: A generator's rating.
        - ``crews``: How many crews it adds. Default: 1.
        - ``assumed``: Whether its price is only an assumption. Default: False.
        - ``in_service``: False leaves it out of every study. Default: True.

    Returns
    -------
    int
        The new row's index label in ``net.measure``. Its lines and switches stand in ``net.measure_element``.
    """
    measure = {"kind": kind, "lines": lines, "cost": cost, "life_years": life_years, "switches": switches, **columns}
    return int(add_measures(net, [measure], index)[0])


def create_measures(
    net: Net,
    kinds: Any,
    lines: Iterable[Any] | None = None,
    cost: Any = None,
    life_years: Any = None,
    *,
    switches: Iterable[Any] | None = None,
    index: Any = None,
    **columns: Any,
) -> Array:
    """Offer many measures.

    Each column takes one value for all rows, or one for each.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    kinds : str or sequence of str
        As for :func:`create_measure`.
    lines : sequence, optional
        For each measure its line, its lines, or None.
    cost : float or sequence of float
        What each costs at the start of each life.
    life_years : float or sequence of float, optional
        How long each lasts.
    switches : sequence, optional
        For each measure its switch, its switches, or None.
    index : sequence of int, optional
        The new rows' index labels. By default they follow the highest.
    **columns
        Further columns, as for :func:`create_measure`.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.measure``.
    """
    given = {"kind": kinds, "lines": lines, "cost": cost, "life_years": life_years, "switches": switches, **columns}
    lists = {key: list(value) for key, value in given.items() if pd.api.types.is_list_like(value)}
    lengths = {key: len(value) for key, value in lists.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns for measure differ in length: {lengths}. Give one value, or one for each row.")
    count = max(lengths.values(), default=1)
    return add_measures(net, [given | {key: value[row] for key, value in lists.items()} for row in range(count)], index)
