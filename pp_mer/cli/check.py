"""``pp-mer check``: how a net and its tables are read."""

import typer

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_net, table_files
from pp_mer.cli.messages import BAD_INPUT, messages
from pp_mer.cli.output import plain_console, print_json, print_section
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary

# The summary's keys that hold lists of sentences, with their headings.
_SECTIONS = {"problems": "Problems", "lacks": "What it lacks", "notes": "How it is read"}


def _print_findings(summary: Summary) -> None:
    console = plain_console()
    figures = {key: value for key, value in summary.items() if key not in _SECTIONS}
    console.print(repr(Summary(**figures)))
    for key, heading in _SECTIONS.items():
        if summary[key]:
            print_section(console, heading, summary[key])


def check(
    source: options.NetName,
    critical_loads: options.CriticalLoads = None,
    damage: options.Damage = None,
    fleet: options.Fleet = None,
    stations: options.Stations = None,
    crews: options.Crews = None,
    candidates: options.Candidates = None,
    depots: options.Depots = None,
    roads: options.Roads = None,
    fragile: options.Fragile = None,
    curve: options.Curve = None,
    damage_factor: options.DamageFactor = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Say what pp_mer makes of a net, and what the net lacks. Exits with 2 if something stops all methods."""
    with messages(verbose):
        files = table_files(
            critical_loads=critical_loads,
            damage=damage,
            fleet=fleet,
            stations=stations,
            crews=crews,
            candidates=candidates,
            depots=depots,
        )
        net = load_net(source, files, roads, encoding, ties=ties, crs=crs)
        if (fragile, curve, damage_factor) != (None, None, None):
            ensure_fragility(net, fragile, curve, damage_factor)
        with reporting(True) as report:
            report("Checking the net", 0.0)
            summary = pm.check_net(net)
    if as_json:
        print_json(summary)
    else:
        _print_findings(summary)
    if not summary.ok:
        raise typer.Exit(BAD_INPUT)
