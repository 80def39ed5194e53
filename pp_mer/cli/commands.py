"""The four commands. Each parses, calls the library, and prints."""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import pp_mer as pm
from pp_mer.cli.shell import BAD_INPUT, console, finish, load, messages, print_json, writable
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.tables.access import has_rows, stored_summary

app = typer.Typer(
    help="Size, stage and dispatch movable energy resources (MERs) on a pandapower net.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
Fragile = StrEnum("Fragile", ["overhead", "all"])

NetName = Annotated[
    str,
    typer.Argument(
        metavar="NET", help="A pandapower JSON or Excel file, a bundled case, or a name in pandapower.networks."
    ),
]
CriticalLoads = Annotated[Path | None, Option(help="A table with bus, p_mw or p_kw, and optionally weight.")]
Roads = Annotated[
    str | None,
    Option(help="An .osm, GraphML or GIS file, an edge table, or 'download' to fetch them from OpenStreetMap."),
]
Damage = Annotated[Path | None, Option(help="A table with line (or from_bus and to_bus), and repaired_h or repair_h.")]
Fleet = Annotated[
    Path | None, Option(help="A table with bus, max_p_mw or max_p_kw, and optionally type and max_e_mwh.")
]
Crews = Annotated[Path | None, Option(help="A table of repair crews: bus.")]
Candidates = Annotated[Path | None, Option(help="A table of backup generators: bus, max_p_mw or max_p_kw, and cost.")]
Depots = Annotated[
    Path | None, Option(help="A table with bus, max_units, unit_p_mw, unit_e_mwh, and optionally unit_cost.")
]
Stations = Annotated[Path | None, Option(help="A table of connection points: bus, and optionally capacity.")]
TravelTimes = Annotated[Path | None, Option(help="A table with from_bus, to_bus and time_h.")]
Crs = Annotated[str | None, Option(help="The coordinate system of the net's geodata, such as EPSG:31467.")]
Isolation = Annotated[
    str | None, Option(help="'line' cuts a failed line clear; 'zone' drops all up to the nearest switches.")
]
Ties = Annotated[str | None, Option(help="What may close: auto, switches, lines, all or none.")]
Encoding = Annotated[str | None, Option(help="The tables' code page, if not Unicode or Windows-1252.")]
WindSpeed = Annotated[float | None, Option("--wind", help="Wind speed in m/s. By default the net's, or 38.")]
WhatFails = Annotated[
    Fragile | None, Option(help="The lines that get the default curve. By default the net's own curves, else overhead.")
]
Voll = Annotated[float, Option(help="The value of lost load per weighted MWh.")]
Seed = Annotated[int, Option(help="The seed of the scenarios.")]
Periods = Annotated[int | None, Option(help="The number of periods.")]
PeriodH = Annotated[float | None, Option(help="The hours of a period.")]
TimeLimit = Annotated[float, Option(help="Seconds for the search.")]
Solver = Annotated[str, Option(help="A Pyomo solver's name.")]
Out = Annotated[Path, Option(help="The folder for the report, tables, figures and the net.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
_OUT = Path("pp_mer_results")


def _make_fragile(net: Net, fragile: Fragile | None) -> None:
    if fragile is not None or not has_rows(net, "fragility"):
        net.pop("fragility", None)
        pm.create_fragility(net, net.line.index if fragile == "all" else None)


@app.command()
def study(
    source: NetName,
    wind: WindSpeed = None,
    critical_loads: CriticalLoads = None,
    roads: Roads = None,
    fragile: WhatFails = None,
    track: Annotated[Path | None, Option(help="A HURDAT2 file of one storm, in place of --wind.")] = None,
    track_error_km: Annotated[float, Option(help="The uncertainty of the track's position.")] = 0.0,
    wind_sigma: Annotated[float, Option(help="The relative uncertainty of the wind speed.")] = 0.0,
    facilities: Annotated[
        Path | None, Option(help="A GIS layer of hospitals and the like, to add as critical loads.")
    ] = None,
    scenarios: Annotated[int, Option(help="How many outage scenarios to draw.")] = 10_000,
    seed: Seed = 0,
    n_mers: Annotated[int | None, Option(help="Fix the number of MERs.")] = None,
    total_mw: Annotated[float | None, Option(help="Fix their total size.")] = None,
    voll: Voll = 10_000.0,
    lcoe: Annotated[float, Option(help="The cost of MER energy per MWh.")] = 600.0,
    outage_h: Annotated[float, Option(help="How long the outage lasts.")] = 72.0,
    isolation: Isolation = None,
    ties: Ties = None,
    crs: Crs = None,
    encoding: Encoding = None,
    out: Out = _OUT,
    as_json: AsJson = False,
) -> None:
    """Find how many MERs to own, how large, and where they wait; then check their islands in AC."""
    with messages():
        if wind is not None and track is not None:
            raise InputError("--wind and --track both give the wind. Keep one.")
        writable(out)
        net = load(
            source,
            {"critical_load": critical_loads},
            roads,
            encoding,
            isolation=isolation,
            ties=ties,
            crs=crs,
            wind_m_per_s=wind,
        )
        if facilities is not None:
            pm.create_critical_facilities(net, facilities)
        _make_fragile(net, fragile)
        storm = None if track is None else pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)
        summary = pm.run_study(
            net, storm, n_scenarios=scenarios, seed=seed, wind_sigma=wind_sigma, n_mers=n_mers, total_p_mw=total_mw,
            voll_per_mwh=voll, lcoe_per_mwh=lcoe, outage_h=outage_h, progress=True,
        )  # fmt: skip
        finish(net, "study", summary, out, as_json)


@app.command()
def restore(
    source: NetName,
    damage: Damage = None,
    fleet: Fleet = None,
    critical_loads: CriticalLoads = None,
    stations: Stations = None,
    crews: Crews = None,
    profiles: Annotated[Path | None, Option(help="A table with time_h and a column of MW for each load.")] = None,
    roads: Roads = None,
    travel_times: TravelTimes = None,
    periods: Periods = None,
    period_h: PeriodH = None,
    optimize_repairs: Annotated[
        bool, Option("--optimize-repairs", help="Choose the repair order, even if one is given.")
    ] = False,
    compare: Annotated[bool, Option("--compare", help="Also plan with no action, and with switching only.")] = False,
    linear: Annotated[bool, Option("--linear", help="Return the linear model's plan, even if it fails in AC.")] = False,
    whole_loads: Annotated[bool, Option("--whole-loads", help="Serve no load in part.")] = False,
    max_switch_operations: Annotated[int | None, Option(help="A cap over the whole horizon.")] = None,
    time_limit: TimeLimit = 90.0,
    gap: Annotated[
        float | None, Option(help="The relative gap at which to stop. By default 0.001, or 0.02 on large models.")
    ] = None,
    solver: Solver = "highs",
    isolation: Isolation = None,
    ties: Ties = None,
    crs: Crs = None,
    encoding: Encoding = None,
    out: Out = _OUT,
    as_json: AsJson = False,
) -> None:
    """Plan who drives where and which switch moves when, so that every period holds in AC."""
    with messages():
        writable(out)
        tables = {
            "critical_load": critical_loads,
            "damage": damage,
            "mer": fleet,
            "mer_station": stations,
            "crew": crews,
        }
        tables |= {"power_profile": profiles, "travel_time": travel_times}
        net = load(
            source, tables, roads, encoding, isolation=isolation, ties=ties, crs=crs, periods=periods, period_h=period_h
        )
        if not has_rows(net, "damage"):
            raise InputError(
                "The net has no damage to restore. Give --damage, a table with the columns line and repaired_h."
            )
        (pm.compare_restoration if compare else pm.run_restoration)(
            net, ac_feasible=not linear, optimize_repairs=optimize_repairs or None, pickup="whole" if whole_loads else "partial",
            max_switch_operations=max_switch_operations, time_limit_s=time_limit, gap=gap, solver=solver, progress=True,
        )  # fmt: skip
        finish(net, "restoration", stored_summary(net, "restoration"), out, as_json)


@app.command()
def invest(
    source: NetName,
    candidates: Candidates = None,
    depots: Depots = None,
    faults: Annotated[
        Path | None, Option(help="A table with scenario and line. By default the net's own, else a sample.")
    ] = None,
    critical_loads: CriticalLoads = None,
    stations: Stations = None,
    roads: Roads = None,
    travel_times: TravelTimes = None,
    wind: WindSpeed = None,
    fragile: WhatFails = None,
    budget: Annotated[float | None, Option(help="The most to spend.")] = None,
    events: Annotated[
        float | None, Option(help="The storms expected over the assets' life. By default the net's, or 1.")
    ] = None,
    voll: Voll = 10_000.0,
    full: Annotated[
        bool, Option("--full", help="Use all the net's periods and states, in place of a quick, coarser day.")
    ] = False,
    periods: Periods = None,
    compare: Annotated[bool, Option("--compare", help="Solve the cases I to IV.")] = False,
    time_limit: Annotated[
        float | None, Option(help="Seconds for the search. By default 45, or 900 with --full.")
    ] = None,
    gap: Annotated[float, Option(help="The relative gap at which to stop.")] = 0.02,
    jobs: Annotated[int, Option(help="Worker processes; -1 is one for each core.")] = -1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    checkpoint: Annotated[Path | None, Option(help="A folder for finished scenarios, to resume from.")] = None,
    seed: Seed = 0,
    solver: Solver = "highs",
    isolation: Isolation = None,
    ties: Ties = None,
    crs: Crs = None,
    encoding: Encoding = None,
    out: Out = _OUT,
    as_json: AsJson = False,
) -> None:
    """Choose backup generators and mobile storage for the least cost over many faults."""
    from pp_mer.common.parallel import on_cluster
    from pp_mer.investment.inputs import coarse_day

    with messages(), ExitStack() as stack:
        writable(out)
        tables = {"critical_load": critical_loads, "candidate_gen": candidates, "mer_depot": depots, "fault": faults}
        tables |= {"mer_station": stations, "travel_time": travel_times}
        net = load(
            source, tables, roads, encoding, isolation=isolation, ties=ties, crs=crs, wind_m_per_s=wind, events=events
        )
        if fragile is not None or not has_rows(net, "fault"):
            _make_fragile(net, fragile)
        if scheduler is not None:
            stack.enter_context(on_cluster(scheduler))
        count, hours = coarse_day(net, periods) if periods is not None or not full else (None, None)
        (pm.compare_investment if compare else pm.run_investment)(
            net, budget=budget, voll_per_mwh=voll, periods=count, period_h=hours, states=None if full else 1, gap=gap,
            time_limit_s=(900.0 if full else 45.0) if time_limit is None else time_limit,
            solver=solver, n_jobs=jobs, checkpoint=checkpoint, seed=seed, progress=True,
        )  # fmt: skip
        finish(net, "investment", stored_summary(net, "investment"), out, as_json)


@app.command()
def check(
    source: NetName,
    critical_loads: CriticalLoads = None,
    damage: Damage = None,
    fleet: Fleet = None,
    stations: Stations = None,
    crews: Crews = None,
    candidates: Candidates = None,
    depots: Depots = None,
    roads: Roads = None,
    ties: Ties = None,
    crs: Crs = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Say what pp_mer makes of a net, and what the net lacks. Exits with 2 if something stops all methods."""
    with messages():
        tables = {
            "critical_load": critical_loads,
            "damage": damage,
            "mer": fleet,
            "mer_station": stations,
            "crew": crews,
        }
        tables |= {"candidate_gen": candidates, "mer_depot": depots}
        summary = pm.check_net(load(source, tables, roads, encoding, ties=ties, crs=crs))
    if as_json:
        print_json(summary)
    else:
        screen, lists = console(), {"problems": "Problems", "lacks": "What it lacks", "notes": "How it is read"}
        screen.print(repr(pm.Summary(**{key: value for key, value in summary.items() if key not in lists})))
        for key in (key for key in lists if summary[key]):
            screen.print(f"\n{lists[key]}", style="bold")
            screen.print("\n".join(f"- {sentence}" for sentence in summary[key]))
    if not summary.ok:
        raise typer.Exit(BAD_INPUT)
