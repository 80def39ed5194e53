"""Timing, memory, and tables in Markdown."""

import json
import subprocess
import sys
import time
from pathlib import Path

import psutil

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
