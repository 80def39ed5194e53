"""Work per fault, spread over workers, with finished results kept on disk so that an interrupted run resumes."""

import hashlib
import logging
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import pp_mer
from pp_mer.common.files import atomic
from pp_mer.common.parallel import fan_out
from pp_mer.common.types import PathLike
from pp_mer.investment.study import Fault, Study

logger = logging.getLogger(__name__)

Result = TypeVar("Result", bound=tuple[Any, ...])  # a NamedTuple of numbers, text and arrays

# Part of every file's name, so that files of another layout are never opened. A stored solution is a vector over the
# model's columns: raise this number when they change.
_LAYOUT = 5


@dataclass
class WorkerPool:
    """Runs tasks of one study on joblib's workers. A result is filed under a hash of all that it was made from."""

    study: Study
    solver: str
    n_jobs: int | None
    folder: PathLike | None  # None keeps nothing on disk

    def run(
        self, work: Callable[..., Result], result_type: type[Result], tasks: Sequence[Any], keys: Sequence[Any]
    ) -> Iterator[tuple[int, Result]]:
        """Yield each task's position and result: first those on disk, then the others as they finish.

        A worker calls ``work(study, task, solver)``. Each task has a ``fault``, and a key that holds whatever else
        tells its result from another's.
        """
        files = [self._file(work, task.fault, key) for task, key in zip(tasks, keys)]
        unsolved = []
        for position, file in enumerate(files):
            stored = None if file is None else _read(file, result_type)
            if stored is None:
                unsolved.append(position)
            else:
                yield position, stored
        if len(unsolved) < len(tasks):
            logger.info("Read %d of %d results from %s.", len(tasks) - len(unsolved), len(tasks), self.folder)

        arguments = [(self.study, tasks[position], self.solver) for position in unsolved]
        for finished, result in fan_out(work, arguments, self.n_jobs):
            position = unsolved[finished]
            file = files[position]
            if file is not None:
                _write(file, result)
            yield position, result

    def _file(self, work: Callable[..., Any], fault: Fault, key: Any) -> Path | None:
        """Name the file of a result. Any change in the net's data gives another name."""
        if self.folder is None:
            return None
        problem = self.study.problem(fault, demand_response=0.0)
        digest = hashlib.sha256(pp_mer.__version__.encode())
        _add_to_hash(digest, [_LAYOUT, work.__name__, problem, self.study.assets.asset_of_unit, key])
        return Path(self.folder) / f"{digest.hexdigest()[:32]}.npz"


def _add_to_hash(digest: Any, data: Any) -> None:
    """Feed all that a nest of dataclasses, containers and arrays holds into a hash."""
    if isinstance(data, np.ndarray) and data.dtype != object:
        digest.update(np.ascontiguousarray(data).tobytes())
    elif is_dataclass(data):
        _add_to_hash(digest, [getattr(data, field.name) for field in fields(data)])
    elif isinstance(data, dict):
        _add_to_hash(digest, list(data.items()))
    elif isinstance(data, list | tuple):
        for part in data:
            _add_to_hash(digest, part)
    else:
        digest.update(repr(data).encode())


def _write(file: Path, result: Any) -> None:
    """Store a result's fields under their names. A run that is killed leaves no half-written file."""
    with atomic(file) as scratch:
        np.savez_compressed(scratch, **result._asdict())


def _read(file: Path, result_type: Any) -> Any:
    """Return a stored result. Return None if there is none, or if it is damaged and must be made again."""
    try:
        with np.load(file) as stored:
            arrays = [stored[name] for name in result_type._fields]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return result_type(*(array.item() if array.ndim == 0 else array for array in arrays))
