"""``pp-mer validate``: the check of an operator's own switching order."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import load_flood_damage, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print

PLAN_FAILS = 1  # the exit status

PlanFile = Annotated[
    Path,
    Option(
        help="A table with time_h, action, element_type and element; and end_h, crew, bus, share or p_mw where needed."
    ),
]


def validate(
    source: options.NetName,
    plan: PlanFile,
    damage: options.Damage = None,
    fleet: options.Fleet = None,
    critical_loads: options.CriticalLoads = None,
    stations: options.Stations = None,
    crews: options.Crews = None,
    profiles: options.Profiles = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    flood: options.FloodFile = None,
    flood_unit: options.FloodUnit = None,
    periods: options.Periods = None,
    period_h: options.PeriodHours = None,
    isolation: options.Isolation = None,
    rules: options.Rules = None,
    patrol_h: options.PatrolHours = None,
    cut_h: options.CutHours = None,
    earth_h: options.EarthHours = None,
    cold_load_factor: options.ColdLoadFactor = None,
    start: options.Start = None,
    balanced: Annotated[bool, Option("--balanced", help="On an OpenDSS feeder, leave out the check by phase.")] = False,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Replay your own switching order in AC, step by step. The exit status is 1 if a step fails."""
    with messages(verbose):
        check_writable(out, "plan")
        files = table_files(
            critical_loads=critical_loads,
            damage=damage,
            fleet=fleet,
            stations=stations,
            crews=crews,
            profiles=profiles,
            travel_times=travel_times,
        )
        field = {"rules": rules, "patrol_h": patrol_h, "cut_h": cut_h, "earth_h": earth_h}
        net = load_net(
            source, files, roads, encoding, isolation=isolation, crs=crs, cold_load_factor=cold_load_factor, **field
        )
        load_flood_damage(net, flood, flood_unit)
        by_phase = False if balanced else None
        summary = pm.validate_plan(
            net,
            plan,
            periods=periods,
            period_h=period_h,
            encoding=encoding,
            start=start,
            by_phase=by_phase,
            progress=True,
        )
        write_and_print(net, "plan", summary, out, as_json)
    if not summary.ok:
        raise typer.Exit(PLAN_FAILS)
