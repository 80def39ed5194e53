"""Timing, memory, and tables in Markdown."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil

DOCS = Path(__file__).parents[1] / "docs"


def _block(key):
    """Return the one page that has a figure's two marks, and the match of what stands between them."""
    marks = re.compile(rf"<!-- {key} -->\n(.*?)<!-- end -->", re.DOTALL)
    pages = [DOCS.parent / "README.md", *DOCS.rglob("*.md")]
    (found,) = ((page, match) for page in pages if (match := marks.search(page.read_text(encoding="utf-8"))))
    return found


def published(key):
    """Return a figure as the manual has it."""
    return _block(key)[1][1].strip()


def publish(key, text):
    """Replace a figure in the manual."""
    page, match = _block(key)
    page.write_text(f"{match.string[: match.start(1)]}{text}\n{match.string[match.end(1) :]}", encoding="utf-8")


def timed(call, repeats=1):
    """Return the least seconds of so many calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def table(header, rows):
    """Lay rows out under a header whose cells are separated by ' | '."""
    lines = [header, " | ".join("---" for _ in header.split(" | ")), *(" | ".join(map(str, row)) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines)


def count_of(verdicts):
    """Say how many hold, as in '19 of 20'."""
    verdicts = list(verdicts)
    return f"{sum(map(bool, verdicts))} of {len(verdicts)}"


def watched(line, folder):
    """Run a command. Return its seconds, the most GB that it and its workers held together, and its summary."""
    start, most = time.perf_counter(), 0
    command = [sys.executable, "-m", "pp_mer", *line.split(), "--json"]
    with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                most = max(most, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
        return time.perf_counter() - start, most / 1e9, json.load(process.stdout)
