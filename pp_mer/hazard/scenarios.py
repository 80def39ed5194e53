"""Outage scenarios, held as one bit for each element that can fail, and a count where a line breaks more than once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.files import atomic, readable, reading
from pp_mer.common.statistics import Draws
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.outages import failing
from pp_mer.feeder.view import Feeder
from pp_mer.tables.schema import FORMAT_VERSION

ELEMENTS = ("line", "trafo", "ext_grid")


@dataclass(frozen=True, eq=False)
class ResolvedScenarios:
    """Scenarios in the terms of one feeder. It unpacks to its first three arrays, which the compiled loops take."""

    breaks: Array  # what each bit breaks
    bits: Array  # a packed row for each scenario
    probability: Array
    further_breaks: csr_array | None = None  # by scenario and bit: a failed line's breaks beyond its first
    draws: Draws | None = None
    storms_per_year: float | None = None  # of a climate, whose classes are the strata of the draws
    thinned: int = 0  # how often hazard.thinning has been applied

    def __iter__(self) -> Iterator[Array]:
        return iter((self.breaks, self.bits, self.probability))

    @property
    def origin(self) -> Draws:
        """The draws of the scenarios; independent ones if none are known."""
        return Draws.independent(len(self.bits)) if self.draws is None else self.draws

    def break_counts(self, scenario: Array, column: Array) -> Array:
        """Return in how many places these failed elements are broken."""
        counts = np.ones(len(scenario), np.int64)
        if self.further_breaks is not None and len(scenario):
            counts += np.ravel(self.further_breaks[scenario, column])
        return counts

    @property
    def is_sample(self) -> bool:
        """Tell whether all of a stratum are equally likely, so that a part with some of each stands for the whole."""
        stratum = self.origin.stratum
        return all(np.ptp(self.probability[stratum == each]) == 0 for each in np.unique(stratum))

    def first(self, count: float) -> "ResolvedScenarios":
        """Return so many of a sample, or more if it takes more to have two of each stratum.

        Scenarios that each have their own probability are all kept.
        """
        if not self.is_sample or count >= len(self.bits):
            return self
        stratum = self.origin.stratum
        seconds = [np.flatnonzero(stratum == each)[:2][-1] for each in np.unique(stratum)]
        return self.take(slice(max(int(count), max(seconds) + 1 if len(seconds) > 1 else 0)))

    def take(self, rows: Any) -> "ResolvedScenarios":
        """Select scenarios, and scale their probabilities to add up to 1. The strata keep their proportions."""
        probability = _selected_probability(self.probability, self.origin.stratum, rows)
        return replace(
            self,
            bits=self.bits[rows],
            probability=probability / probability.sum(),
            further_breaks=_rows_of(self.further_breaks, rows),
            draws=self.origin.take(rows),
            storms_per_year=self.storms_per_year and self.storms_per_year * float(probability.sum()),
        )


def _selected_probability(probability: Array, stratum: Array, rows: Any) -> Array:
    """Give the selected scenarios of each stratum the probability of the whole stratum."""
    strata, of_scenario = np.unique(stratum, return_inverse=True)
    if len(strata) == 1:
        return probability[rows] / (probability[rows].sum() or 1.0)
    selected = np.bincount(of_scenario[rows], probability[rows], len(strata))
    scale = np.bincount(of_scenario, probability) / np.where(selected > 0, selected, 1.0)
    return probability[rows] * scale[of_scenario[rows]]


def _rows_of(further_breaks: csr_array | None, rows: Any) -> csr_array | None:
    return None if further_breaks is None else further_breaks[np.arange(further_breaks.shape[0])[rows]]


def each_break(counts: Array) -> tuple[Array, Array]:
    """List the breaks of failures that have these counts: each one's failure, and its number there, from 0."""
    failure = np.repeat(np.arange(len(counts)), counts)
    return failure, np.arange(len(failure)) - (np.cumsum(counts) - counts)[failure]


def _column_labels(name: str, failed: pd.DataFrame) -> Array:
    labels = pd.to_numeric(failed.columns, errors="coerce")
    if labels.hasnans or not labels.is_unique or (labels % 1 != 0).any():
        raise InputError(f"The columns of {name} must be distinct index labels of net.{name}.")
    return labels.to_numpy(np.int64)


def _pack(failed: Array) -> Array:
    return np.packbits(failed, axis=1, bitorder="little")


def _booleans(name: str, failed: Any) -> Array:
    try:
        cells = np.asarray(failed)
    except ValueError as error:
        raise InputError(f"{name}: the rows differ in length. Give one column for each element.") from error
    if cells.ndim != 2 or not len(cells):
        raise InputError(f"{name} has the shape {cells.shape}, but needs a row per scenario and a column per element.")
    if cells.dtype == bool:
        return cells
    wrong = ~np.isin(cells, (0, 1)).all(axis=1)
    if wrong.any():
        raise InputError(f"{name} {counted('row', np.flatnonzero(wrong))}: cells must be True (failed) or False.")
    return cells.astype(bool)


def _normalised(probability: Any, count: int) -> Array:
    try:
        weights = np.ones(count) if probability is None else np.array(probability, float)
    except (TypeError, ValueError) as error:
        raise InputError("probability must hold numbers, one for each scenario.") from error
    if weights.shape != (count,):
        raise InputError(f"probability has {weights.size} values for {count} scenarios. Give one for each.")
    wrong = ~np.isfinite(weights) | (weights < 0)
    if wrong.any() or not weights.any():
        raise InputError(
            f"probability {counted('row', np.flatnonzero(wrong))}: values must be 0 or more, and not all 0."
        )
    return weights / weights.sum()


class Scenarios:
    """Which elements fail together, and how likely that is.

    Parameters
    ----------
    line, trafo, ext_grid : DataFrame or array of bool
        A row per scenario, a column per element; True means failed. A DataFrame's columns are index labels, and the
        elements that it omits never fail. An array has a column for every row of the net's table, in its order.
    probability : array, optional
        One weight per scenario; they are scaled to sum to 1. All are equal by default.

    Attributes
    ----------
    probability : array
        Each scenario's probability; they sum to 1.
    reduction : Summary or None
        Set by :func:`reduce_scenarios`: the method, and the ELC in MW before and after.
    notes : list of str
        Set by :func:`sample_outages`: the first names the storm, and the others say what it can break.
    storms_per_year : float or None
        Set by :func:`sample_climate`: how many storms a year all scenarios stand for together.
    """

    def __init__(self, line: Any = None, *, trafo: Any = None, ext_grid: Any = None, probability: Any = None) -> None:
        given = {name: failed for name, failed in zip(ELEMENTS, (line, trafo, ext_grid)) if failed is not None}
        parts = {name: _booleans(name, failed) for name, failed in given.items()}
        counts = {name: len(cells) for name, cells in parts.items()}
        if len(set(counts.values())) != 1:
            raise InputError(f"Give line, trafo or ext_grid, each with the same number of scenarios; got {counts}.")
        within_limit("scenarios", max(counts.values()))
        self._labels: dict[str, Array] = {}  # by table, in the order of the bits
        self._by_position: list[str] = []  # the tables whose labels are only positions, until a net resolves them
        for name, failed in given.items():
            if isinstance(failed, pd.DataFrame):
                self._labels[name] = _column_labels(name, failed)
            else:
                self._labels[name] = np.arange(parts[name].shape[1])
                self._by_position.append(name)
        self._bits = np.ascontiguousarray(_pack(np.hstack(list(parts.values()))))
        self.probability = _normalised(probability, len(self._bits))
        self.reduction: Summary | None = None
        self.notes: list[str] = []
        self.storms_per_year: float | None = None
        self._further_breaks: csr_array | None = None  # see ResolvedScenarios
        self._draws = Draws.independent(len(self._bits))

    def __len__(self) -> int:
        return len(self._bits)

    def __repr__(self) -> str:
        columns = ", ".join(f"{len(labels)} {name}s" for name, labels in self._labels.items())
        return f"<Scenarios: {len(self)} of {columns}>"

    def __getitem__(self, rows: Any) -> "Scenarios":
        """Select scenarios by position; their probabilities are scaled to sum to 1. Classes keep their proportions."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        probability = _selected_probability(np.asarray(self.probability), self._draws.stratum, rows)
        selected = packed(
            self._labels,
            self._bits[rows],
            probability,
            self._by_position,
            further_breaks=_rows_of(self._further_breaks, rows),
            draws=self._draws.take(rows),
        )
        selected.notes = list(self.notes)
        selected.storms_per_year = self.storms_per_year and self.storms_per_year * float(probability.sum())
        return selected

    @property
    def storm_class(self) -> Array | None:
        """Each scenario's index in ``net.storm_class``; None unless they are a sample of a climate."""
        return None if self.storms_per_year is None or self.reduction else self._draws.stratum

    @property
    def per_year(self) -> Array | None:
        """How many storms a year each scenario stands for; None unless they are from a climate."""
        return None if self.storms_per_year is None else self.storms_per_year * self.probability

    def _frame(self, name: str) -> pd.DataFrame:
        table_of_column = np.repeat(list(self._labels), [len(labels) for labels in self._labels.values()])
        return pd.DataFrame(unpacked(self)[:, table_of_column == name], columns=self._labels.get(name, []))

    @property
    def line(self) -> pd.DataFrame:
        """The failed lines, a row per scenario."""
        return self._frame("line")

    @property
    def line_breaks(self) -> pd.DataFrame:
        """In how many places each line is broken, a row per scenario."""
        failed = self.line.astype(np.int32)
        if self._further_breaks is None:
            return failed
        return failed + self._further_breaks[:, : failed.shape[1]].toarray()  # the lines' bits come first

    @property
    def trafo(self) -> pd.DataFrame:
        """The failed transformers, a row per scenario."""
        return self._frame("trafo")

    @property
    def ext_grid(self) -> pd.DataFrame:
        """The lost connections to the upstream grid, a row per scenario."""
        return self._frame("ext_grid")

    def save(self, path: PathLike) -> None:
        """Write the scenarios to a compressed NumPy archive.

        Parameters
        ----------
        path : str or Path
            The file, usually ``.npz``. An existing one is replaced only once the new one is whole.
        """
        arrays: dict[str, Any] = {"bits": self._bits, "probability": self.probability, **self._labels}
        arrays |= {"format_version": FORMAT_VERSION, "by_position": np.array(self._by_position, str)}
        arrays |= {f"reduction_{key}": value for key, value in (self.reduction or {}).items()}
        arrays |= {f"draw_{name}": column for name, column in self._draws._asdict().items()}
        if self.storms_per_year is not None:
            arrays["storms_per_year"] = self.storms_per_year
        arrays["notes"] = np.array(self.notes, str)
        if self._further_breaks is not None:
            further = self._further_breaks.tocoo()
            arrays["further_breaks"] = np.array([further.row, further.col, further.data])
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @staticmethod
    def load(path: PathLike) -> "Scenarios":
        """Read scenarios that :meth:`save` wrote.

        Parameters
        ----------
        path : str or Path
            The ``.npz`` file.

        Returns
        -------
        Scenarios
            With their probabilities and, if they were reduced, their ``reduction``.
        """
        with reading(path, "saved scenarios"), np.load(readable(Path(path))) as file:
            if file["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {file['format_version']}, newer than this pp_mer. Upgrade it."
                )
            labels = {name: file[name] for name in ELEMENTS if name in file}
            bits = file["bits"]
            n_bytes = (sum(map(len, labels.values())) + 7) // 8
            if bits.dtype != np.uint8 or bits.shape[1:] != (n_bytes,):
                raise ValueError("its columns do not match its labels")
            scenarios = packed(labels, bits, file["probability"], file["by_position"].tolist())
            if "draw_key" in file:  # the earlier formats know none of these
                _read_origin(scenarios, file)
            figures = {key.removeprefix("reduction_"): file[key].item() for key in file if key.startswith("reduction_")}
        scenarios.reduction = Summary(**figures) if figures else None
        return scenarios


def _read_origin(scenarios: Scenarios, file: Any) -> None:
    """Add a file's draws, notes and further breaks to the scenarios that were read from it."""
    scenarios._draws = Draws(*(file[f"draw_{name}"] for name in Draws._fields))
    if any(column.shape != (len(scenarios),) for column in scenarios._draws):
        raise ValueError("its draws do not match its scenarios")
    scenarios.notes = file["notes"].tolist()
    if "storms_per_year" in file:
        scenarios.storms_per_year = float(file["storms_per_year"])
    if "further_breaks" in file:
        scenario, column, count = file["further_breaks"]
        shape = (len(scenarios), sum(map(len, scenarios._labels.values())))
        scenarios._further_breaks = csr_array((count.astype(np.int32), (scenario, column)), shape)


def packed(
    labels: dict[str, Array],
    bits: Array,
    probability: Any = None,
    by_position: list[str] | None = None,
    *,
    further_breaks: csr_array | None = None,
    draws: Draws | None = None,
) -> Scenarios:
    """Make scenarios from rows of bits, whose columns are ``labels`` in order."""
    scenarios = Scenarios.__new__(Scenarios)  # the constructor would need the bits unpacked, at 8 times the memory
    scenarios._labels = labels
    scenarios._bits = np.ascontiguousarray(bits)
    scenarios._by_position = by_position or []
    scenarios.probability = _normalised(probability, len(bits))
    scenarios.reduction = None
    scenarios.notes = []
    scenarios.storms_per_year = None
    scenarios._further_breaks = further_breaks
    scenarios._draws = Draws.independent(len(bits)) if draws is None else draws
    return scenarios


def unpacked(scenarios: Scenarios) -> Array:
    """Return all columns as booleans."""
    width = sum(map(len, scenarios._labels.values()))
    return np.unpackbits(scenarios._bits, axis=1, count=width, bitorder="little").view(bool)


def with_same_elements(scenarios: Scenarios, failed: Array, probability: Array) -> Scenarios:
    """Make other scenarios over the same columns. Each of their failures is one break."""
    others = packed(scenarios._labels, _pack(failed), probability, scenarios._by_position)
    others.notes = list(scenarios.notes)
    return others


def resolve(net: Net, feeder: Feeder, scenarios: Scenarios) -> ResolvedScenarios:
    """Return what each bit breaks in this feeder, the bits, and the probabilities."""
    if not isinstance(scenarios, Scenarios):
        raise InputError(
            f"scenarios is a {type(scenarios).__name__}. Use sample_outages(net), or wrap booleans in Scenarios(line=...)."
        )
    labels = dict(scenarios._labels)
    for name in scenarios._by_position:
        if len(labels[name]) != len(net[name]):
            raise InputError(
                f"The scenarios have {len(labels[name])} {name} columns, and net.{name} has {len(net[name])} rows. "
                "Give a column for each, or a DataFrame whose columns are index labels."
            )
        labels[name] = net[name].index.to_numpy()
    unknown = [label for label in labels.get("ext_grid", ()) if label not in net.ext_grid.index]
    if unknown:
        raise InputError(
            f"The scenarios: no {counted('ext_grid', unknown)} in net.ext_grid. Use the labels of its index."
        )
    breaks = failing(feeder, labels, "The scenarios")
    probability = _normalised(scenarios.probability, len(scenarios))  # the user may have set it anew
    return ResolvedScenarios(
        breaks, scenarios._bits, probability, scenarios._further_breaks, scenarios._draws, scenarios.storms_per_year
    )
