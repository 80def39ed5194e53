"""``pp-mer invest``: which backup generators and mobile storage to buy."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.types import Net
from pp_mer.tables.access import has_rows, stored_summary

_QUICK_TIME_LIMIT_S = 120.0
_FULL_TIME_LIMIT_S = 900.0

Faults = Annotated[Path | None, Option(help="A table with scenario and line. By default the net's own, else a sample.")]
Events = Annotated[float | None, Option(help="The storms expected over the assets' life. By default the net's, or 1.")]
Full = Annotated[bool, Option("--full", help="Use all the net's periods and states, in place of a quick, coarser day.")]
TimeLimit = Annotated[float | None, Option(help="Seconds for the search. By default 120, or 900 with --full.")]


def _horizon(net: Net, periods: int | None, full: bool) -> tuple[int | None, float | None]:
    """Return the number of periods and their hours. None leaves the net's own."""
    from pp_mer.investment.inputs import coarse_day  # loads Pyomo, which --help need not wait for

    if full and periods is None:
        return None, None
    return coarse_day(net, periods)


def invest(
    source: options.NetName,
    candidates: options.Candidates = None,
    depots: options.Depots = None,
    faults: Faults = None,
    critical_loads: options.CriticalLoads = None,
    stations: options.Stations = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    wind: options.WindSpeed = None,
    fragile: options.Fragile = None,
    curve: options.Curve = None,
    damage_factor: options.DamageFactor = None,
    budget: Annotated[float | None, Option(help="The most to spend.")] = None,
    events: Events = None,
    life_years: Annotated[float, Option(help="That life, for the benefit a year and the payback time.")] = 20.0,
    voll: options.Voll = options.DEFAULT_VOLL_PER_MWH,
    full: Full = False,
    periods: options.Periods = None,
    compare: Annotated[bool, Option("--compare", help="Solve the cases I to IV.")] = False,
    time_limit: TimeLimit = None,
    gap: Annotated[float, Option(help="The relative gap at which to stop.")] = 0.02,
    jobs: Annotated[int, Option(help="Worker processes; -1 is one for each core.")] = -1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    checkpoint: Annotated[Path | None, Option(help="A folder for finished scenarios, to resume from.")] = None,
    seed: options.Seed = 0,
    solver: options.Solver = "highs",
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Choose backup generators and mobile storage for the least cost over many faults."""
    from pp_mer.common.parallel import on_cluster

    with messages(verbose), ExitStack() as stack:
        check_writable(out, "investment")
        files = table_files(
            critical_loads=critical_loads,
            candidates=candidates,
            depots=depots,
            faults=faults,
            stations=stations,
            travel_times=travel_times,
        )
        net = load_net(
            source, files, roads, encoding, isolation=isolation, ties=ties, crs=crs, wind_m_per_s=wind, events=events
        )
        # With no faults given, they are sampled, which takes fragility curves.
        if (fragile, curve, damage_factor) != (None, None, None) or not has_rows(net, "fault"):
            ensure_fragility(net, fragile, curve, damage_factor)
        if scheduler is not None:
            stack.enter_context(on_cluster(scheduler))
        periods, period_h = _horizon(net, periods, full)
        if time_limit is None:
            time_limit = _FULL_TIME_LIMIT_S if full else _QUICK_TIME_LIMIT_S

        run = pm.compare_investment if compare else pm.run_investment
        run(
            net,
            budget=budget,
            voll_per_mwh=voll,
            life_years=life_years,
            periods=periods,
            period_h=period_h,
            states=None if full else 1,
            gap=gap,
            time_limit_s=time_limit,
            solver=solver,
            n_jobs=jobs,
            checkpoint=checkpoint,
            seed=seed,
            progress=True,
        )
        # A comparison returns a table, so the summary is read from the net in both cases.
        write_and_print(net, "investment", stored_summary(net, "investment"), out, as_json)
