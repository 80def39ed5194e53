"""From sampled outages to storms: what is broken, how many hours of work it takes, and how many crews there are."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.exposure import overhead_lines
from pp_mer.hazard.fragility import present_curves
from pp_mer.hazard.keyed_random import Stream, key, uniform
from pp_mer.hazard.scenarios import ELEMENTS, ResolvedScenarios, each_break
from pp_mer.tables.access import values
from pp_mer.tables.checks import option, table
from pp_mer.tables.schema.hazard import REPAIR_KINDS

# The mean and the standard deviation of a lognormal time, in hours of one crew's work on one damage.
DEFAULT_REPAIR_H = {
    # The overhead line's is fitted to 4,126 of PG&E's tickets in two storms; see docs/reference/assumptions.md.
    # The other means are assumptions, and so is that they have the same tail.
    "field": {"overhead": (8.0, 14.7), "cable": (12.0, 22.0), "trafo": (24.0, 44.0), "ext_grid": (12.0, 22.0)},
    "ideal": {"overhead": (5.0, 2.5), "cable": (12.0, 6.0), "trafo": (24.0, 12.0), "ext_grid": (12.0, 6.0)},
}
OVERHEAD_KM_PER_CREW = 20.0  # an assumption, with help from other utilities included
_NOUNS = {"overhead": "an overhead line", "cable": "a cable", "trafo": "a transformer", "ext_grid": "a grid connection"}
_STREAM = 100  # keeps the repair times apart from the draws that made the outages under the same seed
_ROWS_AT_ONCE = 4096  # of unpacked bits


class ListedTimes(NamedTuple):
    """What a known storm's damage states beside its work, by job."""

    failed_h: Array
    mended_h: Array  # when others have repaired it; inf where they have not


class Storm(NamedTuple):
    """One scenario's damage, in jobs. A job is an element that has failed."""

    column: Array  # by job: its bit in the scenarios
    work_h: Array  # by job: of all its breaks together
    n_breaks: Array  # by job
    break_h: Array  # by break, job after job
    key: int  # its further random draws follow from this
    listed: ListedTimes | None = None  # None for a sampled storm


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


def repair_times(net: Net) -> dict[str, tuple[float, float]]:
    """Return the mean and the standard deviation of each kind's hours: the net's own, or else those of its rules."""
    stored = table(net, "repair_time")
    return DEFAULT_REPAIR_H[option(net, "rules")] | dict(zip(stored["kind"], zip(stored["mean_h"], stored["std_h"])))


def _by_kind(repair_h: Any) -> dict[str, Any]:
    """Return what the caller says of each kind of element; a kind that is left out gets no entry."""
    if repair_h is None:
        return {}
    if isinstance(repair_h, pd.Series):
        return {"overhead": repair_h, "cable": repair_h}
    if not isinstance(repair_h, Mapping):
        return dict.fromkeys(REPAIR_KINDS, repair_h)
    given = {choice("A key of repair_h", kind, ("line", *REPAIR_KINDS)): time for kind, time in repair_h.items()}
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
        return mean_h * np.exp(
            sigma * ndtri(quantile) - sigma**2 / 2
        ), f"{mean_h:.3g} ± {deviation_h:.3g} h (lognormal)"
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


def _element_keys(net: Net, broken: pd.DataFrame) -> Array:
    """Name each element by its table and its position there, which renumbering does not change."""
    keys = np.zeros(len(broken), np.uint64)
    for rank, name in enumerate(ELEMENTS):
        of_table = (broken["element_type"] == name).to_numpy()
        keys[of_table] = key(rank, net[name].index.get_indexer(broken["element"][of_table]))
    return keys


def _quantiles(net: Net, seed: int, storm_key: Array, element_key: Array, ordinal: Array) -> Array:
    """Draw for each break where its time lies in its distribution. It depends on no other break."""
    quantile = uniform(key(Stream.REPAIR, seed, storm_key, element_key, ordinal))
    if option(net, "rules") == "ideal":  # these rules keep their results, and so their one stream of draws in a row
        first = ordinal == 0
        quantile[first] = np.maximum(np.random.default_rng([seed, _STREAM]).random(first.sum()), 1e-16)
    return quantile


def _notes(net: Net, words: dict[str, str], given: Collection[str]) -> list[str]:
    """Say how long the repairs of each kind take, and where that comes from."""
    stored = table(net, "repair_time").set_index("kind")
    stated = [text for kind, text in words.items() if kind in given or kind in stored.index]
    assumed = {kind: text for kind, text in words.items() if kind not in given and kind not in stored.index}
    notes = []
    if stated:
        tickets = stored["tickets"][[kind in words and kind not in given for kind in stored.index]].sum()
        notes.append(f"A repair takes one crew {listing(stated)}" + (f", by {tickets:,} tickets." if tickets else "."))
    if assumed:
        note = f"Repair times are assumptions: {listing(assumed.values())}."
        if option(net, "rules") == "field":
            note += " Their long tail, and an overhead line's mean, are those of one utility's tickets in two storms."
        notes.append(f"{note} Give yours with --repair-h or repair_h.")
    return notes


def draw_storms(
    net: Net, feeder: Feeder, outages: ResolvedScenarios, repair_h: Any, seed: int
) -> tuple[list[Storm], list[str]]:
    """Give each break its hours of work; see ``run_recovery`` for ``repair_h``. Return the storms, and notes.

    Under field rules, a break's time depends only on the seed, its storm, its element and its number there.
    """
    given = _by_kind(repair_h)
    broken = elements(feeder, outages.breaks)
    labels = broken["element"].to_numpy()
    line_kind = np.where(broken["element"].isin(overhead_lines(net)), "overhead", "cable")
    kind_of_column = np.where(broken["element_type"] == "line", line_kind, broken["element_type"])
    element_key = _element_keys(net, broken)

    storm, column = _jobs(outages.bits, broken["needs_repair"].to_numpy())
    n_breaks = outages.break_counts(storm, column)
    job, ordinal = each_break(n_breaks)
    seed = whole("seed", seed, low=0)
    quantile = _quantiles(net, seed, outages.origin.key[storm[job]], element_key[column[job]], ordinal)
    break_h = np.zeros(len(job))
    words = {}
    for kind, time in (repair_times(net) | given).items():
        of_kind = (kind_of_column == kind)[column[job]]
        break_h[of_kind], distribution = _draw(kind, time, labels[column[job[of_kind]]], quantile[of_kind])
        if of_kind.any():
            words[kind] = f"{distribution} for {_NOUNS[kind]}"

    work_h = np.bincount(job, break_h, len(column)).astype(float)  # with no job at all, it would hold integers
    first_jobs = np.searchsorted(storm, np.arange(1, len(outages.bits)))
    by_storm = (np.split(by_job, first_jobs) for by_job in (column, work_h, n_breaks))
    by_break = np.split(break_h, np.searchsorted(job, first_jobs))
    keys = key(seed, outages.origin.key).tolist()
    return list(map(Storm, *by_storm, by_break, keys)), _notes(net, words, given)


def default_crews(net: Net) -> tuple[int, str]:
    """Return how many crews a net is taken to have if it lists none, and a note that says so."""
    way_out = "Give yours with --crews or create_crew."
    if option(net, "rules") == "ideal":
        return 1, f"No crews are given, so one is assumed. {way_out}"
    curves = present_curves(net).query("element_type == 'line' and factor > 0")
    is_exposed = net.line.index.isin(overhead_lines(net)) | net.line.index.isin(curves["element"])
    count = max(1, round(values(net.line, "length_km", 0.0)[is_exposed].sum() / OVERHEAD_KM_PER_CREW))
    basis = f"one for each {OVERHEAD_KM_PER_CREW:g} km of overhead or fragile line, and at least one"
    return count, f"No crews are given, so the net is assumed to have {count:,}: {basis}. {way_out}"
