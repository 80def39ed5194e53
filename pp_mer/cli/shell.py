"""What the commands share: loading, printing, writing, and ending on bad input."""

import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandapower as pp
import typer
from rich.console import Console
from rich.table import Table

import pp_mer as pm
from pp_mer.common.files import staged
from pp_mer.common.types import Net
from pp_mer.errors import InputError, MerError
from pp_mer.io.nets import read_net
from pp_mer.networks import NET_NAMES

BAD_INPUT, INTERRUPTED = 2, 130
_MOST_ROWS = 40


def console() -> Console:
    """Return a console that prints names as they are."""
    return Console(markup=False, highlight=False, emoji=False)


@contextmanager
def messages() -> Iterator[None]:
    """Show pp_mer's warnings but not the libraries', and end bad input with a message and status 2."""
    handler, ours = logging.StreamHandler(sys.stderr), logging.getLogger("pp_mer")
    handler.setLevel(logging.WARNING)
    ours.addHandler(handler)
    libraries = [logging.getLogger(name) for name in ("pandapower", "pyomo", "matplotlib")]
    levels = [logger.level for logger in libraries]
    for logger in libraries:
        logger.setLevel(logging.CRITICAL)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (MerError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from error
    except KeyboardInterrupt as error:
        typer.echo("Interrupted. No results were written.", err=True)
        raise typer.Exit(INTERRUPTED) from error
    finally:
        ours.removeHandler(handler)
        for logger, level in zip(libraries, levels):
            logger.setLevel(level)


def load(
    source: str,
    tables: Mapping[str, Path | None],
    roads: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Net:
    """Build or read the net, and put the user's options, roads and tables on it."""
    bundled = source in NET_NAMES and not Path(source).is_file()
    net = getattr(pm.networks, source)() if bundled else read_net(source, list(NET_NAMES))
    if given := {key: value for key, value in options.items() if value is not None}:
        pm.set_options(net, **given)
    for name, file in tables.items():
        if file is not None:
            pm.import_table(net, name, file, encoding=encoding)
    if roads is not None:
        pm.attach_roads(net, pm.download_roads(net) if roads == "download" else roads)
    return net


def writable(out: Path) -> None:
    """Fail before the work, not after it, if the results could not be written."""
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"Cannot write to {out}: {existing} is no folder that may be written to. Choose another --out."
        )


def print_json(summary: Mapping[str, Any]) -> None:
    """Print a summary as one JSON object."""
    typer.echo(
        json.dumps({key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in summary.items()})
    )


def _write(net: Net, run: str, out: Path) -> None:
    from pp_mer.feeder.geo import why_unplaced
    from pp_mer.io.tables.write import readable_results, write_csvs
    from pp_mer.report.figures import charts_of

    prefixes = ("res_study", "res_sizing", "res_prepositioning") if run == "study" else (f"res_{run}",)
    figures = {name: pm.plot(net, name) for name in charts_of(net, run)}
    if run == "restoration":
        busiest = int(net.res_restoration["mer_mw"].idxmax())
        figures["restoration_feeder"] = pm.plot(net, period=busiest)
    else:
        figures["feeder" if run == "study" else "investment"] = pm.plot(
            net, "feeder" if run == "study" else "investment"
        )
    with staged(out) as scratch:
        write_csvs(readable_results(net, prefixes), scratch)
        for name, figure in figures.items():
            figure.savefig(scratch / f"{name}.png", dpi=130)
        pm.write_report(net, scratch / f"{run}.html", run)
        if not why_unplaced(net):
            pm.to_geopackage(net, scratch / f"{run}.gpkg")
        pp.to_json(net, str(scratch / f"{run}_net.json"))


def finish(net: Net, run: str, summary: Mapping[str, Any], out: Path, as_json: bool) -> None:
    """Write the results, then print them."""
    from pp_mer.report.words import ACCOUNTS

    _write(net, run, out)
    if as_json:
        print_json(summary)
        return
    account, screen = ACCOUNTS[run](net), console()
    screen.print(account.recommendation[0], style="bold")
    screen.print("\n".join(account.recommendation[1:]), end="\n\n")
    table = Table(*account.table.columns, box=None, pad_edge=False)
    for row in account.table.head(_MOST_ROWS).itertuples(index=False):
        table.add_row(*map(str, row))
    screen.print(table)
    if len(account.table) > _MOST_ROWS:
        screen.print(f"... and {len(account.table) - _MOST_ROWS} more in the report.")
    for heading, sentences in (("AC verdict", account.verdict), ("Assumptions", account.assumptions)):
        screen.print(f"\n{heading}", style="bold")
        screen.print("\n".join(f"- {sentence}" for sentence in sentences))
    screen.print(f"\nThe report is {out / f'{run}.html'}. Tables, figures and the net stand beside it.", soft_wrap=True)
