"""Calibration against records whose curve is known, and the readers of those records."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import pp_mer as pm
from benchmarks.calibration import TRUE, customers_cut_off, fused_feeders, simulated_records
from pp_mer.calibration.fit import fit_curve
from pp_mer.calibration.outcomes import LOG_RATES, Exposure
from pp_mer.calibration.protection import read_protection_zones
from pp_mer.cli.app import app
from tests.conftest import PUBLIC, needs_public
from tests.nets import add_line, chain, same


def storms(**columns):
    return pd.DataFrame({key: value if isinstance(value, list) else [value] for key, value in columns.items()})


def test_the_simulated_share_is_what_protection_trips():
    net = fused_feeders()
    shares = Exposure(read_protection_zones(net), net.line.length_km.to_numpy()).shares.mean(axis=0)
    exposed_km = net.line.length_km.to_numpy() @ customers_cut_off(net)
    exact = np.average(1 - np.exp(-np.outer(np.exp(LOG_RATES), exposed_km)), 1, net.load.customers)
    assert shares == pytest.approx(exact, abs=0.005)


def test_a_tie_trips_the_side_that_keeps_it_live_and_a_mesh_is_noted():
    net = chain([1, 1])
    pp.create_switch(net, 1, 1, "l", type="recloser")
    tie = add_line(net, 0, 2, tie=True)
    zones = read_protection_zones(net)
    assert zones.of_line[tie] == zones.of_line[1] != zones.of_line[0] and "two sides" not in str(zones.notes)
    net.switch["closed"] = True
    assert "two sides" in str(read_protection_zones(net).notes)


def test_one_storm_scales_the_default_and_says_what_it_leaves_open():
    net = fused_feeders()
    pm.create_fragility(net, curve="gautam_line")
    net.fragility.loc[:9, "factor"] = 3.0
    fit = pm.calibrate(net, storms(wind_m_per_s=36, damages=400))
    assert (fit.exponent, fit.storm_sigma) == pytest.approx((5.5, 1.2), rel=0.01)
    assert pm.sample_outages(net, 36, 4000).line_breaks.sum(axis=1).median() == pytest.approx(400, rel=0.1)
    assert (net.fragility.factor[:10] == 3).all() and "rises with the wind and how much storms differ" in fit.unsettled[
        0
    ]
    assert pm.calibrate(net, storms(wind_m_per_s=36, damages=400)).rate_per_km == pytest.approx(fit.rate_per_km)


@pytest.mark.parametrize("figure", ["damages", "peak_share_out"])
def test_a_known_curve_is_recovered(figure):
    records = simulated_records(60, **TRUE)[["wind_m_per_s", figure]].assign(storm=np.arange(360) % 3)
    fit = pm.calibrate(fused_feeders(), records)
    assert {name: fit[name] for name in TRUE} == pytest.approx(TRUE, rel=0.2)
    assert 0.85 < fit.share_in_band < 0.98


def test_the_intervals_cover_as_often_as_they_claim():
    # Each trial has another true curve. One that lay near the default would be covered by the prior alone.
    rng = np.random.default_rng(0)
    held = []
    for _ in range(400):
        rate, exponent, sigma = rng.lognormal(np.log(0.05), 0.7), rng.normal(5.5, 1.5), rng.lognormal(np.log(1.2), 0.5)
        winds = rng.uniform(20, 40, 12)
        damages = rng.poisson(100 * np.minimum(rng.lognormal(np.log(rate * (winds / 30) ** exponent), sigma), 20))
        likelihood = stats.poisson.logpmf(damages[:, None], 100 * np.exp(LOG_RATES))
        low, high = fit_curve(winds, likelihood - likelihood.max(axis=1, keepdims=True)).interval
        held.append([low[name] <= truth <= high[name] for name, truth in zip(TRUE, (rate, exponent, sigma))])
    assert np.mean(held, axis=0) == pytest.approx([0.9] * 3, abs=0.045)


def test_a_storm_is_predicted_without_itself():
    medians = []
    for last in (5, 500):
        net = fused_feeders()
        pm.calibrate(net, storms(wind_m_per_s=[28, 30, 32], damages=[4, 9, last]))
        medians.append(net.res_calibration["median"].tolist())
    assert medians[0][2] == pytest.approx(medians[1][2], abs=1) and medians[1][0] > 2 * medians[0][0]


def test_a_record_of_a_larger_area_counts_by_its_customers():
    net = fused_feeders()
    own = pm.calibrate(net, storms(wind_m_per_s=30, damages=200))
    area = pm.calibrate(net, storms(wind_m_per_s=30, damages=2000, customers=10 * net.load.customers.sum()))
    assert area.rate_per_km == pytest.approx(own.rate_per_km, rel=0.05)


def test_customer_hours_give_the_rate_of_the_played_storms_within_their_stated_error():
    net = fused_feeders()
    pm.create_fragility(net, rate_per_km=0.5, storm_sigma=0.0)
    pm.run_recovery(net, pm.sample_outages(net, 30, 12), n_jobs=1)
    fit = pm.calibrate(
        net, storms(wind_m_per_s=[30] * 12, customer_hours=net.res_recovery_storm.customer_hours.tolist())
    )
    assert 0.25 < fit.rate_per_km < 1.0 and "estimated, not played" in str(fit.notes)


@pytest.mark.parametrize(("record", "sign"), [({"damages": 0}, -1), ({"peak_share_out": 1.0}, 1)])
def test_a_record_that_is_only_a_bound_moves_the_rate_a_little_and_says_so(record, sign):
    fit = pm.calibrate(fused_feeders(), storms(wind_m_per_s=30, **record))
    assert 0 < sign * np.log(fit.rate_per_km / 0.2) < 3 and "one side only" in fit.unsettled[0]


def test_a_track_stands_for_its_wind():
    net = chain([1, 1])
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{lon}, 30.0]}}' for lon in (-85.0, -84.99, -84.98)]
    pm.set_options(net, crs="EPSG:4326")
    track = pd.DataFrame(
        {"time": ["2030-10-10", "2030-10-11"], "lon": -85.8, "lat": [29.0, 31.0], "wind_m_per_s": 50.0}
    )
    by_track = pm.calibrate(net, pd.DataFrame([{"track": track, "damages": 30}]))
    by_speed = pm.calibrate(net, storms(wind_m_per_s=pm.wind_from_track(net, track).line.mean(), damages=30))
    assert by_track.rate_per_km == pytest.approx(by_speed.rate_per_km, rel=0.05)


@pytest.mark.parametrize(
    "text",
    [
        "storm,wind_m_per_s,peak_share_out\nAda,26.8224,0.35\n",
        "Name;Wind (mph);Peak share (%)\nAda;60;35\n",
        "Event;Wind speed [km/h];Share out\nAda;96,56064;35 %\n",
        "storm,gust_kt,peak_share_out\nAda,67.78015,0.35\n",
    ],
)
def test_a_record_means_the_same_in_any_unit(text, tmp_path):
    (tmp_path / "storms.csv").write_text(text)
    pm.calibrate(net := chain([1]), tmp_path / "storms.csv")
    assert net.res_calibration.loc[0, ["storm", "wind_m_per_s", "recorded"]].tolist() == [
        "Ada",
        pytest.approx(26.8224),
        0.35,
    ]


def test_tickets_give_the_repair_times_that_recovery_uses():
    work_h = stats.lognorm(0.9, scale=5).ppf((np.arange(400) + 0.5) / 400)
    on_site_h = work_h + 8 * (work_h // 16)
    tickets = pd.DataFrame({"on_site_h": [*on_site_h, np.nan, 10.0], "kind": ["overhead"] * 401 + ["cable"]})
    net = chain([1])
    fit = pm.calibrate(net, tickets=tickets)
    times = net.repair_time.set_index("kind")
    assert tuple(times.loc["overhead", ["mean_h", "std_h"]]) == pytest.approx((7.5, 8.37), rel=0.01)
    assert fit.tickets == 401 and "'cable'" in fit.unsettled[0] and "fragility" not in net
    summary = pm.run_recovery(net, pm.Scenarios(line=[[True]]), n_jobs=1)
    assert "± 8.37 h (lognormal) for an overhead line, by 400 tickets" in str(summary.notes)


@needs_public
def test_the_default_repair_time_is_that_of_the_storms_tickets():
    tickets = pd.read_csv(PUBLIC / "outages" / "pge_tickets.csv").query("window < '2022'")
    pm.calibrate(net := chain([1]), tickets=tickets[["on_site_h"]])
    assert tuple(net.repair_time.loc[0, ["mean_h", "std_h", "tickets"]]) == pytest.approx((8.0, 14.7, 4126), rel=0.01)


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (None, "No ticket has"),
        ([30], "storms is a list"),
        (storms(damages=3), "no column for wind_m_per_s"),
        (storms(wind_m_per_s=30), "nothing is known"),
        (storms(wind_m_per_s=130, damages=3), "mph"),
        (storms(wind_m_per_s=30, peak_share_out=35), "from 0 to 1"),
        (storms(wind_m_per_s=30, track="a.txt", damages=3), "Keep one"),
        (storms(track="absent.txt", damages=3), "absent.txt"),
    ],
)
def test_bad_records_name_the_cause_and_leave_the_net(records, cause):
    net = chain([1])
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=cause):
        pm.calibrate(net, records, pd.DataFrame({"on_site_h": [0.0 if records is None else 3.0]}))
    assert same(net, before)


def test_the_command_prints_the_fit_and_saves_a_net_that_carries_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(fused_feeders(), "net.json")
    (tmp_path / "storms.csv").write_text("storm,wind_m_per_s,damages,customer_hours\nAda,25,3,900\nBen,35,40,\n")
    (tmp_path / "tickets.csv").write_text("on site (h)\n7.5E-01\n4\n")
    result = CliRunner().invoke(app, "calibrate net.json --storms storms.csv --tickets tickets.csv --out out")
    assert result.exit_code == 0 and "as predicted without it" in result.output and "cannot settle" in result.output
    saved = pp.from_json("out/calibration_net.json")
    assert saved.fragility.rate_per_km.between(0.2, 0.4).all() and saved.repair_time.tickets.tolist() == [2]
    assert (tmp_path / "out" / "calibration.png").is_file() and len(pm.plot(saved, "calibration").axes) == 4
    assert CliRunner().invoke(app, "calibrate net.json --tickets tickets.csv --out out").exit_code == 0
    assert CliRunner().invoke(app, "calibrate net.json").exit_code == 2
