"""The commands of ``pp-mer``. Each has a module of its own, which parses, calls the library, and prints."""

import typer

from pp_mer.cli.calibrate import calibrate
from pp_mer.cli.check import check
from pp_mer.cli.invest import invest
from pp_mer.cli.order import order
from pp_mer.cli.recover import recover
from pp_mer.cli.restore import restore
from pp_mer.cli.study import study
from pp_mer.cli.validate import validate

app = typer.Typer(
    help="Size, stage and dispatch movable energy resources (MERs) on a pandapower net.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

# --help lists the commands in this order, which is that of the work.
app.command()(check)
app.command()(calibrate)
app.command()(study)
app.command()(recover)
app.command()(order)
app.command()(validate)
app.command()(restore)
app.command()(invest)
