"""``pp-mer restore``: the plan for one damage."""

import json
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import load_flood_damage, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.errors import InputError
from pp_mer.io.opendss.origin import is_from_opendss
from pp_mer.tables.access import has_rows, stored_summary

OptimizeRepairs = Annotated[bool, Option("--optimize-repairs", help="Choose the repair order, even if one is given.")]
ReplanFrom = Annotated[
    float | None, Option(help="Keep the plan in NET, a restoration_net.json, until this hour, and plan the rest anew.")
]
Gap = Annotated[float | None, Option(help="The gap at which to stop, as a share of all the energy served.")]
UnservedGap = Annotated[
    float | None, Option(help="The gap at which to stop, as a share of the energy not served. By default 0.05.")
]


def restore(
    source: options.NetName,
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
    replan_from_h: ReplanFrom = None,
    optimize_repairs: OptimizeRepairs = False,
    compare: Annotated[bool, Option("--compare", help="Also plan with no action, and with switching only.")] = False,
    linear: Annotated[bool, Option("--linear", help="Return the linear model's plan, even if it fails in AC.")] = False,
    whole_loads: Annotated[bool, Option("--whole-loads", help="Serve no load in part.")] = False,
    max_switch_operations: Annotated[int | None, Option(help="A cap over the whole horizon.")] = None,
    time_limit: Annotated[float, Option(help="Seconds for the whole plan, or the whole comparison.")] = 90.0,
    gap: Gap = None,
    unserved_gap: UnservedGap = None,
    solver: options.Solver = "highs",
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Find the ideal schedule: what perfect automation could restore, period by period. For crews, use order."""
    with messages(verbose):
        check_writable(out, "restoration")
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
        load_flood_damage(net, flood, flood_unit)
        if not has_rows(net, "damage"):
            raise InputError(
                "The net has no damage to restore. Give --damage, a table with the columns line and repaired_h."
            )

        run: Callable[..., Any] = pm.compare_restoration if compare else pm.run_restoration
        if is_from_opendss(net):
            from pp_mer.io.opendss.restore import restore_by_phase  # it needs the extra `opendss`

            run = partial(restore_by_phase, run=run)
        outcome = run(
            net,
            ac_feasible=not linear,
            # Without the flag the damage table decides. False would forbid the crews' scheduling.
            optimize_repairs=True if optimize_repairs else None,
            pickup="whole" if whole_loads else "partial",
            max_switch_operations=max_switch_operations,
            time_limit_s=time_limit,
            replan_from_h=replan_from_h,
            gap=gap,
            unserved_gap=unserved_gap,
            solver=solver,
            progress=True,
        )
        summary = dict(stored_summary(net, "restoration"))
        if compare:
            summary["comparison"] = json.loads(outcome.to_json(orient="index"))
        write_and_print(net, "restoration", summary, out, as_json)
