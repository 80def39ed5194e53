"""A folder of results, in which pp_mer replaces only what it wrote itself.

A hidden list in the folder holds the checksum of each such file, and the kind of run that wrote it. A file that is
not on the list, or has changed since, is the user's.
"""

import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from pp_mer.common.arguments import listing
from pp_mer.common.files import is_input, remove_abandoned_scratch, scratch_in
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError

LIST_NAME = ".pp_mer_files.json"
# Release 0.1.0 kept no list. These are its runs, with their figures.
_UNLISTED_FIGURES = {
    "study": ("feeder", "fragility", "elc_matrix", "cost_curve", "sensitivities"),
    "restoration": ("restoration_feeder", "recovery", "timeline", "dispatch"),
    "investment": ("investment", "energy_in_service"),
}
_UNLISTED_TABLES = {"study": "study|sizing|prepositioning", "restoration": "restoration", "investment": "investment"}
_WRITING_S = 600  # that release wrote a run's files within this time, and the net last
logger = logging.getLogger(__name__)


class _Entry(NamedTuple):
    run: str
    sha256: str


def _checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _unlisted_results(folder: Path, run: str) -> dict[str, _Entry]:
    """Recognise the files of a run by release 0.1.0: by its net, their names, and that none was saved after the net."""
    net_file = folder / f"{run}_net.json"
    if not (net_file.is_file() and (folder / f"{run}.html").is_file()):
        return {}
    text = net_file.read_text(encoding="utf-8", errors="replace")
    if not re.search(r'"pp_mer_format_version": 1\b', text) or f'"res_{run}_summary"' not in text:
        return {}
    names = [net_file.name, f"{run}.html", f"{run}.gpkg", *(f"{figure}.png" for figure in _UNLISTED_FIGURES[run])]
    names += [f"{table}.csv" for table in re.findall(rf'"res_((?:{_UNLISTED_TABLES[run]})\w*)"', text)]
    ended = net_file.stat().st_mtime
    files = [folder / name for name in names if (folder / name).is_file()]
    return {file.name: _Entry(run, _checksum(file)) for file in files if 0 <= ended - file.stat().st_mtime < _WRITING_S}


def _read_list(folder: Path) -> dict[str, _Entry]:
    """Return the entries of the files that are still there. A list that is damaged vouches for none."""
    try:
        if not (folder / LIST_NAME).exists():
            return {name: entry for run in _UNLISTED_FIGURES for name, entry in _unlisted_results(folder, run).items()}
        stored = json.loads((folder / LIST_NAME).read_text(encoding="utf-8"))
        return {file.name: _Entry(**stored[file.name]) for file in folder.iterdir() if file.name in stored}
    except (OSError, ValueError, TypeError):
        return {}


def _why_kept(file: Path, entry: _Entry | None) -> str | None:
    """Say why a file may be neither replaced nor deleted; None if it may."""
    if is_input(file):
        return "an input of this run"
    if entry is None or file.is_symlink() or not file.is_file():
        return "not on pp_mer's list of its own files"
    if _checksum(file) != entry.sha256:
        return "changed since pp_mer wrote it"
    return None


def check_replaceable(folder: Path, names: Collection[str]) -> None:
    """Refuse if writing files of these names would destroy one of the user's."""
    entries = _read_list(folder)
    names_by_reason: dict[str, list[str]] = {}
    for name in sorted(names):
        if os.path.lexists(folder / name) and (reason := _why_kept(folder / name, entries.get(name))):
            names_by_reason.setdefault(reason, []).append(name)
    if names_by_reason:
        files = "; ".join(f"{listing(kept, 30)} ({reason})" for reason, kept in names_by_reason.items())
        raise InputError(
            f"The results would replace files in {folder.absolute()}: {files}. "
            "Nothing was written. Move these files, or choose another folder (--out)."
        )


def _swap(folder: Path, scratch: Path, names: list[str], stale: list[str], attic: Path) -> None:
    """Move the old files to the attic and the new ones in. If a move fails, as on a file open in Excel, undo all.

    The list changes in one step, after the old files have left and before the new ones come. So wherever the process
    is killed, the list vouches for every file of pp_mer's that is in the folder.
    """
    if (folder / LIST_NAME).is_file():
        shutil.copy(folder / LIST_NAME, attic)
    moves = [(folder / name, attic / name) for name in [*stale, *names] if os.path.lexists(folder / name)]
    moves += [(scratch / name, folder / name) for name in [LIST_NAME, *names]]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        if (attic / LIST_NAME).exists():
            os.replace(attic / LIST_NAME, folder / LIST_NAME)
        raise


@contextmanager
def replacing_results(folder: PathLike, run: str) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files replace all that this kind of run left in ``folder``."""
    target = Path(folder)
    with scratch_in(target) as scratch, scratch_in(target) as attic:
        yield scratch
        written = {file.name: _Entry(run, _checksum(file)) for file in scratch.iterdir()}
        check_replaceable(target, written)

        entries = _read_list(target)
        earlier = [name for name, entry in entries.items() if entry.run == run and name not in written]
        stale = [name for name in earlier if _why_kept(target / name, entries[name]) is None]
        listed = {name: entry._asdict() for name, entry in (entries | written).items() if name not in stale}
        (scratch / LIST_NAME).write_text(json.dumps(listed, indent=1, sort_keys=True), encoding="utf-8")
        _swap(target, scratch, sorted(written), stale, attic)
    remove_abandoned_scratch(target)
    if kept := sorted(set(earlier) - set(stale)):
        logger.warning("%s: from an earlier run, and kept because you changed or used them: %s.", target, listing(kept))
