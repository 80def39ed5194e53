"""``pp-mer recover``: how long the lights stay out, with and without the fleet."""

import logging
from contextlib import nullcontext
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_climate, load_flood, load_net, parse_repair_h, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.arguments import number
from pp_mer.common.parallel import on_cluster
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.io.opendss.origin import is_from_opendss
from pp_mer.tables.access import values

logger = logging.getLogger(__name__)


def _estimate_customers(net: Net, kw_per_customer: float) -> None:
    """Fill the gaps of ``net.load["customers"]`` with whole numbers, at least 1."""
    kw = number("--kw-per-customer", kw_per_customer, strict=True)
    demand_kw = 1000 * values(net.load, "p_mw", 0.0) * values(net.load, "scaling", 1.0)
    estimate = pd.Series(np.maximum(np.round(demand_kw / kw), 1.0), net.load.index)
    stated = net.load.get("customers", pd.Series(np.nan, net.load.index))
    if is_from_opendss(net) and (stated == 1).all():  # that is OpenDSS's default, for a script with no NumCust
        stated = stated * np.nan
    if stated.notna().all():
        logger.warning("--kw-per-customer changes nothing, since every load states its customers.")
    net.load["customers"] = stated.where(stated.notna(), estimate)


def recover(
    source: options.NetName,
    wind: options.WindSpeed = None,
    fleet: options.Fleet = None,
    crews: options.Crews = None,
    repair_h: options.RepairHours = None,
    kw_per_customer: Annotated[
        float | None, Option(help="Estimate the customers of loads that state none, from their demand.")
    ] = None,
    critical_loads: options.CriticalLoads = None,
    facilities: options.Facilities = None,
    stations: options.Stations = None,
    profiles: options.Profiles = None,
    roads: options.Roads = None,
    travel_times: options.TravelTimes = None,
    fragile: options.Fragile = None,
    curve: options.Curve = None,
    damage_factor: options.DamageFactor = None,
    track: options.Track = None,
    climate: options.Climate = None,
    track_error_km: options.TrackError = 0.0,
    wind_sigma: options.WindSigma = 0.0,
    flood: options.FloodFile = None,
    flood_unit: options.FloodUnit = None,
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
        ensure_fragility(net, fragile, curve, damage_factor)
        storm = None  # the wind speed then comes from the net's options
        if track is not None:
            storm = pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)

        if load_climate(net, climate, wind, track, encoding):
            outages = pm.sample_climate(net, scenarios, seed, wind_sigma=wind_sigma)
        else:
            outages = pm.sample_outages(net, storm, scenarios, seed, wind_sigma=wind_sigma)
        with nullcontext() if scheduler is None else on_cluster(scheduler):
            summary = pm.run_recovery(
                net, outages, repair_times, flood_h=flood_h, seed=seed, n_jobs=jobs, progress=True
            )
        write_and_print(net, "recovery", summary, out, as_json)
