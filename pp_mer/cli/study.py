"""``pp-mer study``: how many MERs, how large, and where they wait."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_flood, load_net, parse_repair_h, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.errors import InputError

Method = StrEnum("Method", ["catalogue", "published", "owned"])


def study(
    source: options.NetName,
    wind: options.WindSpeed = None,
    critical_loads: options.CriticalLoads = None,
    units: options.Units = None,
    fleet: Annotated[
        Path | None, Option(help="The MERs that you own, to stage and value: bus, max_p_kw, type.")
    ] = None,
    storms_per_year: Annotated[float, Option(help="How often such a storm comes.")] = 0.2,
    budget: Annotated[float | None, Option(help="The most that the fleet may cost a year.")] = None,
    method: Annotated[
        Method | None, Option(help="'catalogue' by default, and 'owned' with --fleet; 'published' is the papers'.")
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
    facilities: options.Facilities = None,
    scenarios: Annotated[int, Option(help="How many outage scenarios to draw.")] = 10_000,
    seed: options.Seed = 0,
    n_mers: Annotated[int | None, Option(help="Fix the number of MERs, all equal.")] = None,
    total_mw: Annotated[float | None, Option(help="Fix their total size.")] = None,
    voll: options.Voll = options.DEFAULT_VOLL_PER_MWH,
    lcoe: Annotated[float, Option(help="The published method's cost of MER energy per MWh.")] = 600.0,
    outage_h: Annotated[float, Option(help="How long the outage lasts, if there are no crews.")] = 72.0,
    crews: options.Crews = None,
    repair_h: options.RepairHours = None,
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Find which MERs to buy and where to park them; then check what they deliver in AC."""
    with messages(verbose):
        if wind is not None and track is not None:
            raise InputError("--wind and --track both give the wind. Keep one.")
        if fleet is not None and method not in (None, "owned"):
            raise InputError(f"--fleet stages the MERs that you own, and --method {method} buys others. Keep one.")
        check_writable(out, "study")

        files = table_files(critical_loads=critical_loads, units=units, fleet=fleet, stations=stations, crews=crews)
        net = load_net(source, files, roads, encoding, isolation=isolation, ties=ties, crs=crs, wind_m_per_s=wind)
        load_flood(net, flood, flood_unit)
        if facilities is not None:
            pm.create_critical_facilities(net, facilities)
        ensure_fragility(net, fragile, curve, damage_factor)
        storm = None  # the study then takes the wind speed from the net's options
        if track is not None:
            storm = pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)

        summary = pm.run_study(
            net,
            storm,
            method=str(method or ("catalogue" if fleet is None else "owned")),
            storms_per_year=storms_per_year,
            budget=budget,
            n_scenarios=scenarios,
            seed=seed,
            wind_sigma=wind_sigma,
            n_mers=n_mers,
            total_p_mw=total_mw,
            voll_per_mwh=voll,
            lcoe_per_mwh=lcoe,
            outage_h=outage_h,
            repair_h=parse_repair_h(repair_h),
            progress=True,
        )
        write_and_print(net, "study", summary, out, as_json)
