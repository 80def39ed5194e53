"""``pp-mer study``: which MERs and measures to buy, and what they are worth."""

from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_climate, load_flood, load_net, parse_repair_h, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.parallel import on_cluster
from pp_mer.errors import InputError

Method = StrEnum("Method", ["catalogue", "published", "owned"])


def study(
    source: options.NetName,
    wind: options.WindSpeed = None,
    critical_loads: options.CriticalLoads = None,
    units: options.Units = None,
    measures: Annotated[
        str | None,
        Option(
            help="A table of what else the money could buy: name, kind, lines, cost, life_years. "
            "'auto' proposes measures at assumed prices."
        ),
    ] = None,
    fleet: Annotated[
        Path | None, Option(help="The MERs that you own, to stage and value: bus, max_p_kw, type.")
    ] = None,
    storms_per_year: Annotated[float | None, Option(help="How often such a storm comes. By default 0.2.")] = None,
    climate: options.Climate = None,
    budget: Annotated[float | None, Option(help="The most that the purchases may cost a year.")] = None,
    discount_rate: Annotated[float, Option(help="Per year; 0.05 is 5 %.")] = 0.05,
    currency: Annotated[str, Option(help="The name of the money that your prices are in.")] = "USD",
    method: Annotated[
        Method | None,
        Option(metavar="<name>", help="'catalogue' by default, and 'owned' with --fleet; 'published' is the papers'."),
    ] = None,
    stations: options.Stations = None,
    roads: options.Roads = None,
    fragile: options.Fragile = None,
    curve: options.Curve = None,
    damage_factor: options.DamageFactor = None,
    track: options.Track = None,
    track_error_km: options.TrackError = 0.0,
    wind_sigma: options.WindSigma = 0.0,
    flood: options.FloodFile = None,
    flood_unit: options.FloodUnit = None,
    flood_h: Annotated[float | None, Option(help="The hours until the water has gone. By default 24.")] = None,
    facilities: options.Facilities = None,
    scenarios: Annotated[int, Option(help="How many outage scenarios to draw.")] = 10_000,
    seed: options.Seed = 0,
    n_mers: Annotated[int | None, Option(help="Fix the number of MERs, all equal.")] = None,
    total_mw: Annotated[float | None, Option(help="Fix their total size.")] = None,
    voll: Annotated[
        float | None,
        Option(help="The value of lost load per weighted MWh. By default by each load's customer_class, or 10,000."),
    ] = None,
    lcoe: Annotated[float, Option(help="The published method's cost of MER energy per MWh.")] = 600.0,
    outage_h: Annotated[
        float | None, Option(help="A fixed duration, in place of played storms. Where one is needed, 72 by default.")
    ] = None,
    crews: options.Crews = None,
    repair_h: options.RepairHours = None,
    rules: options.Rules = None,
    effort: Annotated[float, Option(help="A factor on the storms that are played. More narrow the intervals.")] = 1.0,
    jobs: Annotated[int | None, Option(help="Workers that play storms. By default all cores.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to send the storms to.")] = None,
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Find which MERs and measures are worth buying against storms, and what they gain."""
    with messages(verbose):
        if wind is not None and track is not None:
            raise InputError("--wind and --track both give the wind. Keep one.")
        if fleet is not None and method not in (None, "owned"):
            raise InputError(f"--fleet stages the MERs that you own, and --method {method} buys others. Keep one.")
        check_writable(out, "study")

        files = table_files(critical_loads=critical_loads, units=units, fleet=fleet, stations=stations, crews=crews)
        stated = {"isolation": isolation, "ties": ties, "crs": crs, "rules": rules, "flood_h": flood_h}
        net = load_net(source, files, roads, encoding, wind_m_per_s=wind, **stated)
        load_flood(net, flood, flood_unit)
        if facilities is not None:
            pm.create_critical_facilities(net, facilities)
        ensure_fragility(net, fragile, curve, damage_factor)
        if measures == "auto":
            pm.propose_measures(net)
        elif measures is not None:
            pm.import_measures(net, measures, encoding=encoding)
        load_climate(net, climate, wind, track, encoding)
        storm: Any = wind  # with none, the study takes the net's climate, or else the wind of its options
        if track is not None:
            storm = pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)

        # The study tells a default from the same number given, so what is not given is not passed on.
        given: dict[str, Any] = {"storms_per_year": storms_per_year, "voll_per_mwh": voll, "outage_h": outage_h}
        with nullcontext() if scheduler is None else on_cluster(scheduler):
            summary = pm.run_study(
                net,
                storm,
                method=str(method or ("catalogue" if fleet is None else "owned")),
                budget=budget,
                n_scenarios=scenarios,
                seed=seed,
                wind_sigma=wind_sigma,
                n_mers=n_mers,
                total_p_mw=total_mw,
                lcoe_per_mwh=lcoe,
                repair_h=parse_repair_h(repair_h),
                discount_rate=discount_rate,
                currency=currency,
                effort=effort,
                n_jobs=jobs,
                progress=True,
                **{key: value for key, value in given.items() if value is not None},
            )
        write_and_print(pm.apply_study(net) if summary.played else net, "study", summary, out, as_json)
