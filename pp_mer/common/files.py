"""Opening files that exist and fit, and writing files whole or not at all."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError, MerError

_SCRATCH_PREFIX = ".pp_mer-"
_inputs: ContextVar[set[Path]] = ContextVar("inputs")


@contextmanager
def noting_inputs() -> Iterator[None]:
    """Remember each file that :func:`readable` admits within the block, so that no result replaces it."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def is_input(file: Path) -> bool:
    """Tell whether the current command has read this file."""
    return file.resolve() in _inputs.get(set())


def readable(path: PathLike, limit: str = "MB in a net, road or GIS file") -> Path:
    """Return the path of an existing file that is within the size limit."""
    file = Path(path)
    if not file.is_file():
        raise InputError(f"{file} is not a file. Check the path.")
    within_limit(limit, file.stat().st_size / 1e6)
    _inputs.get(set()).add(file.resolve())
    return file


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever a library's parser raises into a message that names the file."""
    try:
        yield
    except MerError:
        raise
    except BaseException as error:
        # A parser that is written in Rust fails with a PanicException, which is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{path} cannot be read as {what}: {str(error)[:300] or type(error).__name__}") from error


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Try to lock a folder for the time of a block, and yield whether that worked. The lock ends with its process."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        has_lock = False
        with suppress(OSError):  # another process has it, or the file system has no locks
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            has_lock = True
        yield has_lock
    finally:
        os.close(handle)


def remove_abandoned_scratch(folder: Path) -> None:
    """Delete the scratch folders of runs that were killed. A live run holds the lock on its own."""
    for scratch in folder.glob(f"{_SCRATCH_PREFIX}*"):
        with suppress(OSError), _locked(scratch) as is_abandoned:
            if is_abandoned:
                shutil.rmtree(scratch)


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder inside ``folder``, from which a file moves into place in one step."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=_SCRATCH_PREFIX) as scratch, _locked(Path(scratch)):
            yield Path(scratch)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}. Choose another place.") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces ``path`` only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder, so the file cannot be written. Move it.")
    with scratch_in(target.parent) as scratch:
        yield scratch / target.name
        os.replace(scratch / target.name, target)
