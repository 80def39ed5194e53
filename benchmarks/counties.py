"""The rate of breaks beside the outage records of counties in five hurricanes, on public OpenDSS feeders.

Neither is part of the repository. Set ``PP_MER_PUBLIC_DATA`` to a folder with ``outages/county_outages.csv``, and the
feeders under ``opendss/``.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pp_mer as pm
from benchmarks.tools import table
from pp_mer.calibration.protection import read_protection_zones
from pp_mer.hazard.curves import DEFAULT_RATE

FEEDERS = {"IEEE 8500": "8500-Node/Master.dss", "EPRI ckt5": "ckt5/Master_ckt5.dss", "EPRI K1": "K1/Master_NoPV.dss"}
STRONG_M_PER_S = 20
CALM_M_PER_S = (5, 10)


def _folder():
    return Path(os.environ["PP_MER_PUBLIC_DATA"])


def feeder(name):
    return pm.net_from_opendss(_folder() / "opendss" / FEEDERS[name])


def counties():
    """Return a row for each county, utility and storm."""
    rows = pd.read_csv(_folder() / "outages" / "county_outages.csv")
    return rows.rename(columns={"wind_by_radii_m_per_s": "wind_m_per_s", "peak_share": "peak_share_out"})


def as_records(rows):
    return rows[["storm", "wind_m_per_s", "peak_share_out", "customers"]]


def mean_share_out(net, zones, wind_m_per_s):
    """Return the mean share that protection cuts off, over storms: a zone is dark unless its whole path stands."""
    rows = net.fragility.set_index("element").reindex(net.line.index)
    breaks = (rows.rate_per_km * (wind_m_per_s / 30) ** rows.exponent * net.line.length_km).fillna(0).to_numpy()
    on_path = np.bincount(zones.of_line[zones.of_line >= 0], breaks[zones.of_line >= 0], len(zones.parent))
    for zone, parent in enumerate(zones.parent[1:], 1):
        on_path[zone] += on_path[parent]
    severities, weights = np.polynomial.hermite_e.hermegauss(40)
    dark = -np.expm1(-np.outer(np.exp(rows.storm_sigma.max() * severities), on_path))
    return np.average(np.average(dark, 1, zones.customers), weights=weights)


def measure():
    records = counties()
    strong = (records.wind_m_per_s > STRONG_M_PER_S).to_numpy()
    rows, calm_rows, predicted = [], [], {}
    for name in FEEDERS:
        net = feeder(name)
        zones = read_protection_zones(net)
        pm.create_fragility(net)
        calm = [mean_share_out(net, zones, wind) for wind in CALM_M_PER_S]
        fit = pm.calibrate(net, as_records(records))
        calm += [mean_share_out(net, zones, wind) for wind in CALM_M_PER_S]
        calm_rows.append((name, *(f"{share:.2%}" for share in calm)))

        found = net.res_calibration
        predicted[name] = found["median"]
        error = (found["median"] - found.recorded).abs()[strong].mean()
        in_band = found.in_band
        curve = ", ".join(f"{fit[key]:.2g}" for key in DEFAULT_RATE)
        figures = f"{error:.2f}", f"{in_band.mean():.0%}"
        rows.append((name, f"{pm.check_net(net).overhead_km:.0f}", curve, *figures, f"{in_band[strong].mean():.0%}"))
    header = (
        "Feeder | Overhead km | Rate, exponent, spread | Mean error above 20 m/s | In the band | Of those above 20 m/s"
    )
    yield "counties", table(header, rows)
    yield "calm", table("Feeder | Default, 5 m/s | Default, 10 m/s | Fitted, 5 m/s | Fitted, 10 m/s", calm_rows)

    rows = []
    for (storm, utility), group in records.assign(**predicted).groupby(["storm", "utility"]):
        shares = (f"{share:.1%}" for share in group[["peak_share_out", *FEEDERS]].median())
        above = group[group.wind_m_per_s > STRONG_M_PER_S]
        error = above[list(FEEDERS)].sub(above.peak_share_out, axis=0).abs().mean(axis=None)
        wind = f"{group.wind_m_per_s.median():.0f}"
        rows.append((storm.title(), utility, len(group), wind, *shares, f"{error:.2f} in {len(above)}"))
    yield (
        "county storms",
        table("Storm | Utility | Counties | m/s | Recorded | " + " | ".join(FEEDERS) + " | Error above 20 m/s", rows),
    )
