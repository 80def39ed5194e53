"""``pp-mer restore``: the plan for one damage."""

from pathlib import Path
from typing import Annotated

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.errors import InputError
from pp_mer.tables.access import has_rows, stored_summary

Profiles = Annotated[Path | None, Option(help="A table with time_h and a column of MW for each load.")]
OptimizeRepairs = Annotated[bool, Option("--optimize-repairs", help="Choose the repair order, even if one is given.")]
Gap = Annotated[
    float | None, Option(help="The relative gap at which to stop. By default 0.001, or 0.02 on large models.")
]


def restore(
    source: options.NetName,
    damage: options.Damage = None,
    fleet: options.Fleet = None,
    critical_loads: options.CriticalLoads = None,
    stations: options.Stations = None,
    crews: options.Crews = None,
    profiles: Profiles = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    periods: options.Periods = None,
    period_h: Annotated[float | None, Option(help="The hours of a period.")] = None,
    optimize_repairs: OptimizeRepairs = False,
    compare: Annotated[bool, Option("--compare", help="Also plan with no action, and with switching only.")] = False,
    linear: Annotated[bool, Option("--linear", help="Return the linear model's plan, even if it fails in AC.")] = False,
    whole_loads: Annotated[bool, Option("--whole-loads", help="Serve no load in part.")] = False,
    max_switch_operations: Annotated[int | None, Option(help="A cap over the whole horizon.")] = None,
    time_limit: Annotated[float, Option(help="Seconds for the search.")] = 90.0,
    gap: Gap = None,
    solver: options.Solver = "highs",
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Plan who drives where and which switch moves when, so that every period holds in AC."""
    with messages(verbose):
        check_writable(out)
        files = table_files(
            critical_loads=critical_loads,
            damage=damage,
            fleet=fleet,
            stations=stations,
            crews=crews,
            profiles=profiles,
            travel_times=travel_times,
        )
        net = load_net(
            source, files, roads, encoding, isolation=isolation, ties=ties, crs=crs, periods=periods, period_h=period_h
        )
        if not has_rows(net, "damage"):
            raise InputError(
                "The net has no damage to restore. Give --damage, a table with the columns line and repaired_h."
            )

        run = pm.compare_restoration if compare else pm.run_restoration
        run(
            net,
            ac_feasible=not linear,
            # Without the flag the damage table decides. False would forbid the crews' scheduling.
            optimize_repairs=True if optimize_repairs else None,
            pickup="whole" if whole_loads else "partial",
            max_switch_operations=max_switch_operations,
            time_limit_s=time_limit,
            gap=gap,
            solver=solver,
            progress=True,
        )
        # A comparison returns a table, so the summary is read from the net in both cases.
        write_and_print(net, "restoration", stored_summary(net, "restoration"), out, as_json)
