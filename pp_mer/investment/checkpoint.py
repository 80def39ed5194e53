"""Work per scenario, fanned out, with finished results kept on disk so that an interrupted run resumes."""

import hashlib
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import pp_mer
from pp_mer.common.files import atomic
from pp_mer.common.parallel import fan_out
from pp_mer.common.types import PathLike
from pp_mer.investment.inputs import Fault, Study

R = TypeVar("R", bound=tuple[Any, ...])


def _numbers(thing: Any, digest: Any) -> None:
    """Feed all that a nest of dataclasses, containers and arrays holds into a hash."""
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        digest.update(np.ascontiguousarray(thing).tobytes())
    elif hasattr(thing, "__dataclass_fields__"):
        _numbers([getattr(thing, name) for name in thing.__dataclass_fields__], digest)
    elif isinstance(thing, list | tuple | dict):
        for part in thing.items() if isinstance(thing, dict) else thing:
            _numbers(part, digest)
    else:
        digest.update(repr(thing).encode())


@dataclass
class WorkerPool:
    """Runs tasks of one study on joblib's workers. A result is filed under all the data that it was made from."""

    study: Study
    solver: str
    n_jobs: int | None
    folder: PathLike | None

    def _file(self, work: Callable[..., Any], fault: Fault, key: Any) -> Path | None:
        if self.folder is None:
            return None
        digest = hashlib.sha256(pp_mer.__version__.encode())
        _numbers([work.__name__, self.study.problem(fault, 0.0), self.study.assets.item, key], digest)
        return Path(self.folder) / f"{digest.hexdigest()[:32]}.npz"

    def run(
        self, work: Callable[..., R], kind: Callable[..., R], tasks: Sequence[Any], keys: Sequence[Any]
    ) -> Iterator[tuple[int, R]]:
        """Yield each task's position and result: first those on disk, then the others as they finish."""
        files, left = [self._file(work, task.fault, key) for task, key in zip(tasks, keys)], []
        for position, file in enumerate(files):
            if (stored := _read(file)) is None:
                left.append(position)
            else:
                yield position, kind(*stored)
        for i, result in fan_out(work, [(self.study, tasks[position], self.solver) for position in left], self.n_jobs):
            if (file := files[left[i]]) is not None:
                with atomic(file) as scratch:
                    np.savez_compressed(scratch, *result)
            yield left[i], result


def _read(file: Path | None) -> list[Any] | None:
    """Return a stored result; None if there is none, or it is damaged and must be made again."""
    if file is None:
        return None
    try:
        with np.load(file) as stored:
            return [
                cells.item() if cells.ndim == 0 else cells
                for cells in (stored[f"arr_{i}"] for i in range(len(stored.files)))
            ]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
