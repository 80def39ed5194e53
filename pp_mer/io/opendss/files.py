"""Finding and reading the files that a script names, wherever it was written."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from pp_mer.common.files import readable
from pp_mer.errors import InputError

# Where script_lines and OpenDSS could disagree on where a line or a comment begins. A NUL that ends a line is
# harmless, and so is a Ctrl-Z that ends the file.
_ODD_LINES = re.compile(r"^[ \t]+/\*|\0[^\0\n]|[\v\f\x1c-\x1e\x85\u2028\u2029]|\x1a\s*[^\s\x1a]", re.MULTILINE)


def _entry(folder: Path, name: str) -> Path | None:
    """Find a file or folder in any letter case. The exact spelling wins."""
    if (folder / name).exists():
        return folder / name
    if not folder.is_dir():
        return None
    return min((entry for entry in folder.iterdir() if entry.name.casefold() == name.casefold()), default=None)


def _follow(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        entry = _entry(folder, part)
        if entry is None:
            return None
        folder = entry
    return folder


def find(folder: Path, written: str) -> Path | None:
    """Find what a script in ``folder`` means by a path, which may have backslashes and any letter case."""
    path = PureWindowsPath(written)
    if not path.anchor:
        return _follow(folder, path.parts)
    # An absolute path is often that of the author's computer. Its end may still lead to the file from here.
    tails = (_follow(folder, path.parts[start:]) for start in range(1, len(path.parts)))
    here = Path(written.replace("\\", "/"))
    if here.is_absolute() and (found := _follow(Path(here.anchor), here.parts[1:])):
        return found
    return next(filter(None, tails), None)


def find_file(folder: Path, written: str) -> Path:
    """Find a file as ``find`` does. Like OpenDSS, try the ending .dss too."""
    for spelling in (written, f"{written}.dss"):
        file = find(folder, spelling)
        if file is not None and file.is_file():
            return readable(file)
    raise InputError(f"the file {written} is missing. It was looked for from {folder}, in any letter case.")


def is_as_written(file: Path, folder: Path, written: str) -> bool:
    """Tell whether a path leads to this file and to no other, without the search that ``find`` makes."""
    spellings = (folder / written, folder / written.replace("\\", "/"))
    return {path.resolve() for path in spellings if path.exists()} == {file.resolve()}


def read_text(file: Path) -> str:
    """Decode a file as UTF-16 if it says so, else as UTF-8, else as Windows' Western code page."""
    content = file.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def has_plain_lines(file: Path) -> bool:
    """Tell whether OpenDSS, reading the file itself, gets the lines that ``script_lines`` yields."""
    return not _ODD_LINES.search(read_text(file).replace("\r", "\n"))


def script_lines(file: Path) -> Iterator[tuple[int, str]]:
    """Yield the lines outside block comments, with their numbers. As in OpenDSS, such a comment takes whole lines."""
    in_comment = False
    for number, raw in enumerate(read_text(file).splitlines(), start=1):
        line = raw.replace("\0", " ").strip(" \t\x1a")  # old editors end a file with Ctrl-Z
        in_comment = in_comment or line.startswith("/*")
        if line and not in_comment:
            yield number, line
        if "*/" in line:
            in_comment = False
