"""``pp-mer recover``: how long the lights stay out, with and without the fleet."""

import logging
import re
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandapower as pp
import pandas as pd
from typer import Option

import pp_mer as pm
from pp_mer.cli import options
from pp_mer.cli.loading import ensure_fragility, load_climate, load_flood, load_net, parse_repair_h, table_files
from pp_mer.cli.messages import messages
from pp_mer.cli.output import check_writable, write_and_print
from pp_mer.common.arguments import listing, number
from pp_mer.common.parallel import on_cluster
from pp_mer.common.progress import reporting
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


def _count_or_file(crews: str | None) -> tuple[int | None, Path | None]:
    """Read ``--crews``. The user's own file wins over a number of the same name."""
    if crews is None:
        return None, None
    if Path(crews).is_file() or not re.fullmatch(r"[-+]?[\d.]+", crews):
        return None, Path(crews)
    if not crews.isdecimal() or int(crews) < 1:
        raise InputError(f"--crews is {crews}, but must be a whole number of 1 or more, or a table.")
    return int(crews), None


def _write_storm(stormy: Net, folder: Path) -> None:
    from pp_mer.io.tables.write import with_names, write_csvs

    write_csvs({"storm_order": with_names(stormy, stormy.res_order)}, folder)
    pp.to_json(stormy, str(folder / "storm_net.json"))


def recover(
    source: options.NetName,
    wind: options.WindSpeed = None,
    fleet: options.Fleet = None,
    crews: Annotated[str | None, Option(help="How many crews there are, or a table of them: bus.")] = None,
    repair_h: options.RepairHours = None,
    damage: options.Damage = None,
    observed: Annotated[
        Path | None, Option(help="A table with time_h and customers_out, to set beside the played storms.")
    ] = None,
    start: Annotated[
        str | None, Option(help="When the storm struck, such as '2026-10-10 06:00', if --observed goes by the clock.")
    ] = None,
    restore_within_h: Annotated[
        float | None, Option(help="Find the crews that bring 90 % back in this time, the diesel, and where MERs wait.")
    ] = None,
    storm: Annotated[int | None, Option(help="Also write this storm's order, and the net with its damage.")] = None,
    rules: options.Rules = None,
    patrol_h: options.PatrolHours = None,
    cut_h: options.CutHours = None,
    earth_h: options.EarthHours = None,
    cold_load_factor: options.ColdLoadFactor = None,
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
    scenarios: Annotated[
        int | None, Option(help="How many storms to play. By default 1,000, or fewer large ones.")
    ] = None,
    seed: options.Seed = 0,
    jobs: Annotated[int | None, Option(help="Workers. By default all cores.")] = None,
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
    from pp_mer.recovery.inputs import sample_storms  # here, so that --help does not wait for it

    with messages(verbose):
        if wind is not None and track is not None:
            raise InputError("--wind and --track both give the wind. Keep one.")
        hazard = {"--wind": wind, "--track": track, "--climate": climate, "--scenarios": scenarios}
        curves = {"--fragile": fragile, "--curve": curve, "--damage-factor": damage_factor}
        sampling = [flag for flag, value in (hazard | curves).items() if value is not None]
        if damage is not None and sampling:
            raise InputError(f"--damage lists the damage, so none is sampled. Leave out {listing(sampling)}.")
        if start is not None and observed is None:
            raise InputError("--start is the hour 0 of --observed. Give that too.")
        repair_times = parse_repair_h(repair_h)
        n_crews, crew_file = _count_or_file(crews)
        check_writable(out, "recovery")

        files = table_files(
            critical_loads=critical_loads,
            damage=damage,
            fleet=fleet,
            crews=crew_file,
            stations=stations,
            profiles=profiles,
            travel_times=travel_times,
        )
        reading = {"isolation": isolation, "ties": ties, "crs": crs, "wind_m_per_s": wind, "rules": rules}
        numbers = {"patrol_h": patrol_h, "cut_h": cut_h, "earth_h": earth_h, "cold_load_factor": cold_load_factor}
        net = load_net(source, files, roads, encoding, **reading, **numbers)
        if observed is not None:
            pm.import_table(net, "observed_outage", observed, encoding=encoding, start=start)
        if kw_per_customer is not None:
            _estimate_customers(net, kw_per_customer)
        load_flood(net, flood, flood_unit)
        if facilities is not None:
            pm.create_critical_facilities(net, facilities)

        outages = None
        forecast = wind if track is None else pm.wind_from_track(net, track, track_error_km=track_error_km, seed=seed)
        if damage is None:
            ensure_fragility(net, fragile, curve, damage_factor)
            load_climate(net, climate, wind, track, encoding)
            searches = restore_within_h is not None
            with reporting(True) as report:
                report("Drawing storms", 0.0)
                outages = sample_storms(net, forecast, scenarios, seed, wind_sigma=wind_sigma, searches=searches)
        which: dict[str, Any] = {"damage": damage is not None, "crews": n_crews, "flood_h": flood_h, "seed": seed}
        stormy = None if storm is None else pm.storm_net(net, outages, storm, repair_times, **which)
        with nullcontext() if scheduler is None else on_cluster(scheduler):
            summary = pm.run_recovery(
                net,
                outages,
                repair_times,
                **which,
                wind_m_per_s=forecast,
                restore_within_h=restore_within_h,
                n_jobs=jobs,
                progress=True,
            )
        write_and_print(
            net, "recovery", summary, out, as_json, None if stormy is None else partial(_write_storm, stormy)
        )
