"""Peak memory and time to lay a 2 GB depth raster over a net whose roads cross all of it."""

import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandapower.networks
import rasterio
import shapely

import pp_mer as pm
from benchmarks.tools import table, timed

SIDE = 23_296  # cells; in single precision, 2.17 GB
ROWS_AT_ONCE = 256
CRS = "EPSG:25832"
WEST_M, SOUTH_M, WIDTH_M = 400_000, 5_350_000, 30_000  # a square around mv_oberrhein
STREETS = 60  # each way, so that every tile has one
LAYOUTS = {"Tiles": {"tiled": True}, "Strips": {"tiled": False}}


def depth_m(east_m):
    """Valleys that run north, 1.5 m deep and 5 km apart."""
    return np.maximum(1.5 * np.sin(2 * np.pi * (east_m - WEST_M) / 5000), 0.0)


def write_raster(file, side, layout):
    cell_m = WIDTH_M / side
    grid = rasterio.transform.from_origin(WEST_M, SOUTH_M + WIDTH_M, cell_m, cell_m)
    row = depth_m(WEST_M + cell_m * (np.arange(side) + 0.5)).round(2).astype("float32")
    size = {"width": side, "height": side, "count": 1, "dtype": "float32"}
    with rasterio.open(file, "w", driver="GTiff", crs=CRS, transform=grid, compress="zstd", **size, **layout) as raster:
        for top in range(0, side, ROWS_AT_ONCE):
            raster.write(np.tile(row, (ROWS_AT_ONCE, 1)), 1, window=((top, top + ROWS_AT_ONCE), (0, side)))


def net_with_streets():
    net = pandapower.networks.mv_oberrhein()
    steps_m = np.linspace(100, WIDTH_M - 100, STREETS)
    crossings = np.stack(np.meshgrid(WEST_M + steps_m, SOUTH_M + steps_m), axis=-1)
    streets = shapely.linestrings(np.concatenate([crossings, crossings.swapaxes(0, 1)]))
    pm.attach_roads(net, gpd.GeoDataFrame(geometry=streets, crs=CRS))
    return net


def peak_mb():
    """Return this process's peak resident memory, on Linux. ``ru_maxrss`` would count its parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def attach(file):
    """Return the peak MB before and after attaching the flood, its seconds, and the worst error in m at a bus."""
    net = net_with_streets()
    before_mb = peak_mb()
    seconds, flood = timed(lambda: pm.attach_flood(net, file))
    after_mb = peak_mb()
    east_m = pm.to_geodataframes(net)["bus"].to_crs(CRS).geometry.x.to_numpy()
    return before_mb, after_mb, seconds, np.abs(flood.bus.to_numpy() - depth_m(east_m)).max()


def measure(side=SIDE):
    rows = []
    for name, layout in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "depth.tif"
            write_raster(file, side, layout)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
                before_mb, after_mb, seconds, error_m = fresh_process.submit(attach, file).result()
        assert error_m < 0.05
        rows.append((name, f"{4 * side**2 / 1e9:.2f}", f"{seconds:.0f}", f"{before_mb:.0f}", f"{after_mb:.0f}"))
    yield "flood", table("Stored in | Unpacked, GB | Time, s | Memory before, MB | Peak, MB", rows)
