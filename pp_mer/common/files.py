"""Opening files that exist and fit, and writing files whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError, MerError


def readable(path: PathLike, limit: str = "MB in a net, road or GIS file") -> Path:
    """Return the path of an existing file that is within the size limit."""
    file = Path(path)
    if not file.is_file():
        raise InputError(f"{file} is not a file. Check the path.")
    within_limit(limit, file.stat().st_size / 1e6)
    return file


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever a library's parser raises into a message that names the file."""
    try:
        yield
    except MerError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {what}: {str(error)[:300] or type(error).__name__}") from error


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into ``folder`` only if the block succeeds."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target, prefix=".pp_mer-") as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            for file in files:
                if (target / file.name).is_dir():
                    raise InputError(f"{target / file.name} is a folder, so the file cannot be written. Move it.")
            for file in files:
                os.replace(file, target / file.name)
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror or error}. Choose another place.") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces ``path`` only if the block succeeds."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name
