"""The wind of a track with wind radii, at points that pyproj places around the centre."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

from pp_mer.hazard.cyclone import peak_wind
from pp_mer.hazard.wind_radii import RADIUS_COLUMNS

KNOT = 1852 / 3600
BEARINGS = (45, 135, 225, 315)  # of the quadrants' middles


def fix(knots, radii_km, lat=27.0, time="2031-09-14", **more):
    row = {"time": pd.Timestamp(time), "lon": -85.0, "lat": lat, "wind_m_per_s": knots * KNOT, **more}
    return pd.DataFrame([row | dict(zip(RADIUS_COLUMNS, np.ravel(radii_km)))])


def knots_at(track, bearing, km):
    km = np.atleast_1d(km).astype(float)
    each = np.ones(len(km))
    lon, lat, _ = Geod(ellps="sphere").fwd(track.lon[0] * each, track.lat[0] * each, bearing * each, 1000 * km)
    return peak_wind(track, np.column_stack([lon, lat])) / KNOT


@pytest.mark.parametrize("lat", [27.0, -18.0])
def test_the_wind_meets_each_radius_in_its_quadrant(lat):
    radii_km = np.array([[400, 300, 150, 250], [200, 150, 90, 120], [110, 80, 45, 60]])
    track = fix(120, radii_km, lat)
    for bearing, own_km in zip(BEARINGS, radii_km.T):
        assert knots_at(track, bearing, own_km) == pytest.approx([34, 50, 64], rel=0.02)


def test_a_quadrant_with_no_radius_has_no_such_wind():
    track = fix(75, [[200, 200, 100, 0], [100, 100, 0, 0], [50, 0, 0, 0]])
    peaks = [knots_at(track, bearing, np.geomspace(5, 300, 300)).max() for bearing in BEARINGS]
    assert peaks == pytest.approx([75, 64, 50, 34], rel=0.02)


def test_radii_of_zero_all_round_are_unknown():
    km = [20, 60, 200]
    assert knots_at(fix(100, np.zeros(12)), 45, km) == pytest.approx(knots_at(fix(100, []), 45, km))


def test_a_storm_that_grows_is_not_held_to_its_last_radii():
    weak = fix(55, [[100] * 4, [40, 40, 0, 0], [0] * 4], lat=20.0)
    track = pd.concat([fix(120, [], time="2031-09-16"), weak], ignore_index=True).sort_values("time")
    assert knots_at(track, 270, np.geomspace(5, 100, 50)).max() > 100


@settings(max_examples=40)
@given(
    st.floats(25, 160),
    st.floats(8, 200),
    st.lists(st.sampled_from([np.nan, 0, 15, 40, 90, 400]), min_size=12, max_size=12),
)
def test_any_radii_give_one_peak_that_is_no_higher_than_the_track_s(knots, rmax_km, radii_km):
    wind = knots_at(fix(knots, radii_km, rmax_km=rmax_km), 45, np.geomspace(1, 700, 100))
    assert (wind >= 0).all() and wind.max() <= knots * (1 + 1e-9)
    assert (np.diff(wind[wind.argmax() :]) <= 0.02 * knots).all()
