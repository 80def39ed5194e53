"""``pp-mer recover``: how long the lights stay out, with and without the fleet."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.flood import FloodFile, FloodUnit, load_flood
from pp_mer.cli.loading import ensure_fragility, load_net, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.arguments import number
from pp_mer.common.parallel import on_cluster
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.tables.access import values

RepairHours = Annotated[
    str | None,
    Option(
        "--repair-h",
        help="The hours of work on one damage: 4, or 4:2 for a mean and a standard deviation, or by kind, as in "
        "overhead=4:2,cable=12,trafo=48,ext_grid=8. By default assumed times.",
    ),
]


def _hours(text: str) -> float | tuple[float, ...]:
    numbers = tuple(float(part) for part in text.split(":"))
    return numbers[0] if len(numbers) == 1 else numbers


def parse_repair_h(text: str | None) -> Any:
    """Turn ``--repair-h`` into the ``repair_h`` of ``run_recovery``."""
    if text is None:
        return None
    try:
        if "=" not in text:
            return _hours(text)
        pairs = [part.split("=") for part in text.split(",")]
        return {kind.strip(): _hours(hours) for kind, hours in pairs}
    except ValueError as error:
        raise InputError(
            f"--repair-h is {text!r}. Write hours as 4 or 4.5, a mean and a standard deviation as 4:2, "
            "or times by kind as line=4:2,trafo=48."
        ) from error


def _estimate_customers(net: Net, kw_per_customer: float) -> None:
    """Fill the gaps of ``net.load["customers"]`` with whole numbers, at least 1."""
    kw = number("--kw-per-customer", kw_per_customer, strict=True)
    demand_kw = 1000 * values(net.load, "p_mw", 0.0) * values(net.load, "scaling", 1.0)
    estimate = pd.Series(np.maximum(np.round(demand_kw / kw), 1.0), net.load.index)
    stated = net.load.get("customers")
    net.load["customers"] = estimate if stated is None else stated.where(stated.notna(), estimate)


def recover(
    source: options.NetName,
    wind: options.WindSpeed = None,
    fleet: options.Fleet = None,
    crews: options.Crews = None,
    repair_h: RepairHours = None,
    kw_per_customer: Annotated[
        float | None, Option(help="Estimate the customers of loads that state none, from their demand.")
    ] = None,
    critical_loads: options.CriticalLoads = None,
    facilities: Annotated[Path | None, Option(help="A GIS layer of hospitals and the like, as critical loads.")] = None,
    stations: options.Stations = None,
    profiles: Annotated[Path | None, Option(help="A table with time_h and a column of MW for each load.")] = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    fragile: options.Fragile = None,
    track: Annotated[Path | None, Option(help="A HURDAT2 or ATCF file of one storm, in place of --wind.")] = None,
    track_error_km: Annotated[float, Option(help="The uncertainty of the track's position.")] = 0.0,
    wind_sigma: Annotated[float, Option(help="The relative uncertainty of the wind speed.")] = 0.0,
    flood: FloodFile = None,
    flood_unit: FloodUnit = None,
    flood_h: Annotated[float, Option(help="The hours until the water has gone.")] = 24.0,
    scenarios: Annotated[int, Option(help="How many storms to play.")] = 1000,
    seed: options.Seed = 0,
    jobs: Annotated[int | None, Option(help="Worker processes. By default all cores, unless the run is short.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to send the storms to.")] = None,
    isolation: options.Isolation = None,
    ties: options.Ties = None,
    crs: options.Crs = None,
    encoding: options.Encoding = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Play storms to the last repair: customer-hours and time to recover, with and without the fleet."""
    with messages(verbose):
        if wind is not None and track is not None:
            raise InputError("--wind and --track both give the wind. Keep one.")
        repair_times = parse_repair_h(repair_h)
        check_writable(out, "recovery")

        files = table_files(
            critical_loads=critical_loads,
            fleet=fleet,
            crews=crews,
            stations=stations,
            profiles=profiles,
            travel_times=travel_times,
        )
        net = load_net(source, files, roads, encoding, isolation=isolation, ties=ties, crs=crs, wind_m_per_s=wind)
        if kw_per_customer is not None:
            _estimate_customers(net, kw_per_customer)
        load_flood(net, flood, flood_unit)
        if facilities is not None:
            pm.create_critical_facilities(net, facilities)
        ensure_fragility(net, fragile)
        storm = None  # the wind speed then comes from the net's options
        if track is not None:
            storm = pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)

        outages = pm.sample_outages(net, storm, scenarios, seed, wind_sigma=wind_sigma)
        with nullcontext() if scheduler is None else on_cluster(scheduler):
            summary = pm.run_recovery(
                net, outages, repair_times, flood_h=flood_h, seed=seed, n_jobs=jobs, progress=True
            )
        write_and_print(net, "recovery", summary, out, as_json)
