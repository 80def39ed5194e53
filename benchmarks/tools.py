"""Timing, and tables in Markdown."""

import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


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


def met(holds):
    return "met" if holds else "**missed**"
