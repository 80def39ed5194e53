"""From sampled outages to storms: what is broken, and how many hours of work each damage takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.exposure import overhead_lines

# Assumptions, not measurements: the mean and the standard deviation of a lognormal time, in hours of one crew's work.
ASSUMED_REPAIR_H = {"overhead": (5.0, 2.5), "cable": (12.0, 6.0), "trafo": (24.0, 12.0), "ext_grid": (12.0, 6.0)}
_NOUNS = {"overhead": "an overhead line", "cable": "a cable", "trafo": "a transformer", "ext_grid": "a grid connection"}
_STREAM = 100  # keeps the repair times apart from the draws that made the outages under the same seed
_ROWS_AT_ONCE = 4096  # of unpacked bits


class Storm(NamedTuple):
    """One scenario's damage, in jobs."""

    column: Array  # by job: its bit in the scenarios
    work_h: Array


def elements(feeder: Feeder, breaks: Array) -> pd.DataFrame:
    """Return the ``element_type`` and ``element`` of each bit, and whether it ``needs_repair`` once it has failed."""
    branches = feeder.branches
    grids = feeder.grids
    in_use = branches.present | branches.closed | branches.tie
    # The last entries stand for a bit that breaks nothing.
    columns = {
        "element_type": [*branches.table.tolist(), *(grid.table for grid in grids), ""],
        "element": [*branches.element.tolist(), *(grid.element for grid in grids), -1],
        "needs_repair": [*in_use.tolist(), *[True] * len(grids), False],
    }
    return pd.DataFrame(columns).iloc[breaks].reset_index(drop=True)


def _by_kind(repair_h: Any) -> dict[str, Any]:
    """Return what the caller says of each kind of element; a kind that is left out gets no entry."""
    if repair_h is None:
        return {}
    if isinstance(repair_h, pd.Series):
        return {"overhead": repair_h, "cable": repair_h}
    if not isinstance(repair_h, Mapping):
        return dict.fromkeys(ASSUMED_REPAIR_H, repair_h)
    given = {choice("A key of repair_h", kind, ("line", *ASSUMED_REPAIR_H)): time for kind, time in repair_h.items()}
    if "line" in given:
        line = given.pop("line")
        given = {"overhead": line, "cable": line} | given
    return given


def _stated_hours(kind: str, time: Any, labels: Array) -> Array:
    hours = pd.to_numeric(pd.Series(time, dtype=object), errors="coerce")
    if not hours.index.is_unique:
        raise InputError(f"repair_h names an element of the kind {kind!r} twice. Keep one time for each.")
    hours = hours.reindex(labels).to_numpy(float)
    wrong = ~(np.isfinite(hours) & (hours > 0))
    if wrong.any():
        noun = kind if kind in ("trafo", "ext_grid") else "line"
        raise InputError(
            f"repair_h has no time above 0 for {counted(noun, np.unique(labels[wrong]))}. Give one for each."
        )
    return hours


def _draw(kind: str, time: Any, labels: Array, quantile: Array) -> tuple[Array, str]:
    """Return the hours of these jobs of one kind, and words for their distribution."""
    name = f"repair_h for {_NOUNS[kind]}"
    if isinstance(time, pd.Series | Mapping):
        return _stated_hours(kind, time, labels), "its own stated time"
    if hasattr(time, "ppf"):
        hours = np.asarray(time.ppf(quantile), float)
        if not (np.isfinite(hours) & (hours > 0)).all():
            raise InputError(f"{name} gave times that are not above 0. Use a distribution such as scipy.stats.lognorm.")
        return hours, f"{time.mean():.3g} h on average"
    if isinstance(time, tuple | list):
        if len(time) != 2:
            raise InputError(f"{name} is {time}, but a pair must hold the mean and the standard deviation, in hours.")
        mean_h = number(name, time[0], strict=True)
        deviation_h = number(f"The standard deviation of {name}", time[1])
        sigma = np.sqrt(np.log1p((deviation_h / mean_h) ** 2))
        return mean_h * np.exp(sigma * ndtri(quantile) - sigma**2 / 2), f"{mean_h:g} ± {deviation_h:g} h (lognormal)"
    fixed_h = number(name, time, strict=True)
    return np.full(len(labels), fixed_h), f"{fixed_h:g} h"


def _jobs(bits: Array, needs_repair: Array) -> tuple[Array, Array]:
    """Return the storm and the column of every job, storm by storm."""
    storms = []
    columns = []
    for start in range(0, len(bits), _ROWS_AT_ONCE):
        failed = np.unpackbits(bits[start : start + _ROWS_AT_ONCE], axis=1, count=len(needs_repair), bitorder="little")
        storm, column = np.nonzero(failed & needs_repair)
        storms.append(start + storm)
        columns.append(column)
    return np.concatenate(storms), np.concatenate(columns)


def draw_storms(
    net: Net, feeder: Feeder, breaks: Array, bits: Array, repair_h: Any, seed: int
) -> tuple[list[Storm], list[str]]:
    """Give each damage its hours of work; see ``run_recovery`` for ``repair_h``. Return the storms, and notes."""
    given = _by_kind(repair_h)
    broken = elements(feeder, breaks)
    is_line = broken["element_type"] == "line"
    line_kind = np.where(broken["element"].isin(overhead_lines(net)), "overhead", "cable")
    kind_of_column = np.where(is_line, line_kind, broken["element_type"])

    storm, column = _jobs(bits, broken["needs_repair"].to_numpy())
    rng = np.random.default_rng([whole("seed", seed, low=0), _STREAM])
    quantile = np.maximum(rng.random(len(column)), 1e-16)
    work_h = np.zeros(len(column))
    stated: list[str] = []
    assumed: list[str] = []
    for kind, default in ASSUMED_REPAIR_H.items():
        of_kind = (kind_of_column == kind)[column]
        labels = broken["element"].to_numpy()[column[of_kind]]
        work_h[of_kind], words = _draw(kind, given.get(kind, default), labels, quantile[of_kind])
        if of_kind.any():
            (stated if kind in given else assumed).append(f"{words} for {_NOUNS[kind]}")

    notes = []
    if stated:
        notes.append(f"A repair takes one crew {listing(stated)}.")
    if assumed:
        notes.append(f"Repair times are assumptions: {listing(assumed)}. Give yours with --repair-h or repair_h.")
    first_jobs = np.searchsorted(storm, np.arange(1, len(bits)))
    return [Storm(*jobs) for jobs in zip(np.split(column, first_jobs), np.split(work_h, first_jobs))], notes
