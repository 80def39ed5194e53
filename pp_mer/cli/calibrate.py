"""``pp-mer calibrate``: fit the damage and the repair times to a utility's records."""

from pathlib import Path
from typing import Annotated

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print


def calibrate(
    source: options.NetName,
    storms: Annotated[
        Path | None,
        Option(
            help="A table of past storms: wind_m_per_s or track, and any of damages, peak_share_out, customer_hours."
        ),
    ] = None,
    tickets: Annotated[Path | None, Option(help="A table of repairs: on_site_h, and optionally kind.")] = None,
    fragile: options.Fragile = None,
    crews: options.Crews = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Fit the rate of breaks to past storms, and repair times to tickets. The saved net carries both."""
    with messages(verbose):
        check_writable(out, "calibration")
        net = load_net(source, table_files(crews=crews), None, encoding, crs=crs)
        if fragile is not None:
            ensure_fragility(net, fragile, None, None)
        summary = pm.calibrate(net, storms, tickets, encoding=encoding, progress=True)
        write_and_print(net, "calibration", summary, out, as_json)
