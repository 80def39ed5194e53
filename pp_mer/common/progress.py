"""Progress reports, to a bar on the terminal or to the caller's function."""

from collections.abc import Iterator
from contextlib import contextmanager

from pp_mer.common.types import Progress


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
        yield lambda stage, done: bar.update(task, description=stage, completed=min(done, 0.999))
