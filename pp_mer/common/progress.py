"""Progress reports, to a bar on the terminal or to the caller's function."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from pp_mer.common.types import Progress

_COMPILING = "Compiling, only on first use"


class _CompilingRow(event.Listener):  # type: ignore[misc]
    """Shows a second row under a bar while numba compiles pp_mer's code. It tells of nothing that its cache has."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar
        self._task = bar.add_task(_COMPILING, total=None, visible=False)
        self._depth = 0  # a function's callees are compiled within it

    def on_start(self, compiling: Any) -> None:
        self._count(compiling, 1)

    def on_end(self, compiling: Any) -> None:
        self._count(compiling, -1)

    def _count(self, compiling: Any, change: int) -> None:
        if not compiling.data["dispatcher"].py_func.__module__.startswith("pp_mer."):
            return  # such as pandapower's, which is compiled in every run
        if self._depth == 0:
            self._bar.reset(self._task, visible=True)
        self._depth += change
        if self._depth == 0:
            self._bar.update(self._task, visible=False)


def silent(stage: str, done: float) -> None:
    """Report nothing."""


@contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """Yield the function to report to: the caller's own, a bar on standard error (True), or none (False)."""
    if callable(progress):
        yield progress
        return
    if not progress:
        yield silent
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as bar:
        task = bar.add_task("Starting", total=1.0)
        with event.install_listener("numba:compile", _CompilingRow(bar)):
            yield lambda stage, done: bar.update(task, description=stage, completed=min(done, 0.999))
