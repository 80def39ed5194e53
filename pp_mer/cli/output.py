"""A run's results, written to ``--out`` and printed.

The report's modules are imported where they are used, so that ``--help`` and ``check`` do not wait for Matplotlib.
"""

import json
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandapower as pp
import typer
from rich.console import Console

import pp_mer as pm
from pp_mer.common.progress import reporting
from pp_mer.common.results_folder import check_replaceable, replacing_results
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError

logger = logging.getLogger(__name__)
_FIGURE_DPI = 130
_ORDER_SHEET = "order_sheet.html"


def plain_console() -> Console:
    """Return a console that prints names as they are."""
    return Console(markup=False, highlight=False, emoji=False)


def check_writable(out: Path, run: str | None = None) -> None:
    """Fail before the work, not after it, if the results could not be written.

    With ``run``, the files that every such run writes are checked too. The rest are known only at the end.
    """
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"Cannot write to {out}: {existing} is no folder that may be written to. Choose another --out."
        )
    if run is not None:
        check_replaceable(out, [f"{run}{ending}" for ending in (".html", ".csv", "_summary.csv", "_net.json")])


def _json_value(value: Any) -> Any:
    """Turn NaN and infinity, which JSON lacks, into null."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(summary: Mapping[str, Any]) -> None:
    """Print a summary as one JSON object."""
    typer.echo(json.dumps({key: _json_value(value) for key, value in summary.items()}))


def print_section(console: Console, heading: str, sentences: Iterable[str]) -> None:
    """Print a heading with a list of sentences."""
    console.print(f"\n{heading}", style="bold")
    console.print("\n".join(f"- {sentence}" for sentence in sentences))


def _print_account(net: Net, run: str, out: Path) -> None:
    from pp_mer.cli.tables import print_table
    from pp_mer.report.runs import RUNS

    account = RUNS[run].account(net)
    console = plain_console()
    if account.caveats:
        print_section(console, "Before you act", account.caveats)
        console.print()
    advice, *reasons = account.recommendation
    console.print(advice, style="bold")
    console.print("\n".join(reasons))
    if not account.table.empty:
        says_its_title = account.table_title == account.table.columns[0]
        console.print("" if says_its_title else f"\n{account.table_title}", style="bold")
        print_table(console, account.table)
    for title, frame in account.more_tables:
        console.print(f"\n{title}", style="bold")
        print_table(console, frame)
    print_section(console, account.verdict_title, account.verdict)
    print_section(console, "Assumptions", account.assumptions)
    page = out / f"{run}.html"
    # With a soft wrap, a long path stays in one piece that can be copied.
    console.print(f"\nThe report is {page}. Tables, figures and the net stand beside it.", soft_wrap=True)
    if run == "calibration":
        console.print(f"Give {out / f'{run}_net.json'} as NET to the next command.", soft_wrap=True)
    if run == "order":
        console.print(f"The order to print and sign is {out / _ORDER_SHEET}.", soft_wrap=True)


def _write_opendss_commands(net: Net, file: Path) -> None:
    """Write the plan for OpenDSS, if the net came from there. The other results do not depend on that."""
    from pp_mer.io.opendss.export import export_opendss
    from pp_mer.io.opendss.origin import is_from_opendss

    if not is_from_opendss(net):
        return
    try:
        commands = export_opendss(net)
    except InputError as error:  # such as a saved net whose scripts have moved
        logger.warning("%s is not written. %s", file.name, error)
    else:
        file.write_text(commands, encoding="utf-8")


def _write_results(
    net: Net, run: str, out: Path, write_more: Callable[[Path], None] | None, progress: Progress
) -> None:
    """Write the tables, the figures, the page, the GIS layers and the net: all of them, or none."""
    from pp_mer.feeder.geo import why_unplaced
    from pp_mer.io.tables.write import readable_results, write_csvs
    from pp_mer.report.runs import RUNS

    report = RUNS[run]
    progress("Drawing the figures", 0.0)
    figures = report.draw_charts(net)
    figures[report.map_file] = report.draw_map(net)
    with replacing_results(out, run) as scratch:
        progress("Writing the results", 1 / 4)
        write_csvs(readable_results(net, report.table_prefixes), scratch)
        for name, figure in figures.items():
            figure.savefig(scratch / f"{name}.png", dpi=_FIGURE_DPI)
        progress("Writing the results", 1 / 2)
        pm.write_report(net, scratch / f"{run}.html", run)
        progress("Writing the results", 3 / 4)
        if not why_unplaced(net):
            pm.to_geopackage(net, scratch / f"{run}.gpkg")
        if run == "order":
            pm.write_order_sheet(net, scratch / _ORDER_SHEET)
        if run == "restoration":
            _write_opendss_commands(net, scratch / "restoration.dss")
        if write_more is not None:
            write_more(scratch)
        pp.to_json(net, str(scratch / f"{run}_net.json"))


def write_and_print(
    net: Net,
    run: str,
    summary: Mapping[str, Any],
    out: Path,
    as_json: bool,
    write_more: Callable[[Path], None] | None = None,
) -> None:
    """Write the results of a run (a key of ``report.runs.RUNS``), then print them. ``write_more`` adds files."""
    with reporting(True) as progress:
        _write_results(net, run, out, write_more, progress)
    if as_json:
        print_json(summary)
    else:
        _print_account(net, run, out)
