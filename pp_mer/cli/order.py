"""``pp-mer order``: the switching order for one damage."""

import math
from datetime import datetime
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import load_flood_damage, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.files import readable
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.io.tables.clock_times import read_start
from pp_mer.io.tables.times import clock_hours
from pp_mer.tables.access import has_rows, stored_summary

ORDER_FAILS = 1  # the exit status

Done = Annotated[
    Path | None,
    Option(help="The log of the steps begun, such as the first rows of order.csv. The rest is ordered anew."),
]
Now = Annotated[
    str | None,
    Option(help="With --done, when to go on: hours since the start (3.5), 09:30, or '2026-10-11 09:30'."),
]
TimeLimit = Annotated[float, Option(help="Seconds for the search. 0 gives the quick rule's order.")]
Effort = Annotated[
    float | None, Option(help="How much to search. The same effort gives the same order. By default 0.4 a second.")
]


def _logged_until_h(net: Net, done: Path, start: str, encoding: str | None) -> float:
    from pp_mer.io.plans import read_done_steps  # it loads the replay, which --help does not need

    return max((step.time_h for step in read_done_steps(net, done, encoding, start)), default=0.0)


def _now_h(now: str, net: Net, done: Path, start: str | None, encoding: str | None) -> float:
    """Read ``--now``. A time of day is the one that lies nearest to the log's last step."""
    try:
        return float(now)
    except ValueError:
        hours = clock_hours(now.strip())
    if hours is not None and start is None:  # the order's own times read so too
        return hours
    wrong = InputError(
        f"--now is {now!r}. Give the hours since the start, such as 3.5; "
        "or, with --start, a time after that, such as 09:30 or '2026-10-11 09:30'."
    )
    if start is None or (hours is not None and hours > 24):
        raise wrong
    begin = read_start(start).tz_localize(None)
    if hours is not None:
        first_h = (hours - (begin - begin.normalize()) / pd.Timedelta(hours=1)) % 24
        return first_h + 24 * max(math.ceil((_logged_until_h(net, done, start, encoding) - 12 - first_h) / 24), 0)
    try:
        hours = (datetime.fromisoformat(now.strip()) - begin) / pd.Timedelta(hours=1)
    except (ValueError, TypeError) as error:
        raise wrong from error
    if hours < 0:
        raise wrong
    return hours


def order(
    source: options.NetName,
    damage: options.Damage = None,
    crews: options.Crews = None,
    fleet: options.Fleet = None,
    start: options.Start = None,
    done: Done = None,
    now: Now = None,
    critical_loads: options.CriticalLoads = None,
    stations: options.Stations = None,
    profiles: options.Profiles = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    flood: options.FloodFile = None,
    flood_unit: options.FloodUnit = None,
    time_limit: TimeLimit = 60.0,
    effort: Effort = None,
    rules: options.Rules = None,
    patrol_h: options.PatrolHours = None,
    cut_h: options.CutHours = None,
    earth_h: options.EarthHours = None,
    cold_load_factor: options.ColdLoadFactor = None,
    periods: options.Periods = None,
    period_h: options.PeriodHours = None,
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Write a switching order that your crews can carry out, ready to sign. The exit status is 1 if it does not hold."""
    with messages(verbose):
        check_writable(out, "order")
        if now is not None and done is None:
            raise InputError("--now says from when to go on after the steps in --done. Give that too.")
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
            source,
            files,
            roads,
            encoding,
            rules=rules,
            patrol_h=patrol_h,
            cut_h=cut_h,
            earth_h=earth_h,
            cold_load_factor=cold_load_factor,
            periods=periods,
            period_h=period_h,
            isolation=isolation,
            ties=ties,
            crs=crs,
        )
        load_flood_damage(net, flood, flood_unit)
        if not has_rows(net, "damage"):
            raise InputError("The net has no damage. Give --damage, a table with the columns line and repair_h.")
        now_h = None
        if done is not None:
            readable(done)
            if start is None and has_rows(net, "res_order_summary"):
                start = stored_summary(net, "order").start
            now_h = None if now is None else _now_h(now, net, done, start, encoding)
        check_writable(out, "order")  # again, now that the inputs are known: they may be an earlier order's files

        summary = pm.run_switching_order(
            net,
            time_limit_s=time_limit,
            effort=effort,
            done=done,
            now_h=now_h,
            start=start,
            encoding=encoding,
            progress=True,
        )
        write_and_print(net, "order", summary, out, as_json)
    if not summary.ac_ok:
        raise typer.Exit(ORDER_FAILS)
