"""Sources, stations and travel, against figures worked out by hand."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.case.energy import EnergyStore
from pp_mer.case.sources import read_mers
from pp_mer.case.stations import read_stations
from pp_mer.case.travel import Travel
from pp_mer.feeder.view import read_feeder
from tests.nets import chain


def test_a_battery_loses_on_the_way_out_on_the_way_in_and_on_the_road():
    store = EnergyStore(initial_mwh=1.0, min_mwh=0.2, max_mwh=2.0, efficiency=0.8, travel_mw=0.1)
    assert store.drawn_mwh(np.array([0.4, -0.4, 0.0]), 2.0) == pytest.approx([1.0, -0.64, 0.0])
    assert store.drawn_mwh(0.0, 0.0, driving_h=1.5) == pytest.approx(0.15)


@given(st.floats(0.2, 2.0), st.floats(0.5, 1.0))
def test_what_a_store_can_deliver_or_absorb_takes_it_to_its_limit(stored_mwh, efficiency):
    store = EnergyStore(1.0, 0.2, 2.0, efficiency)
    assert stored_mwh - store.drawn_mwh(store.deliverable_mwh(stored_mwh), 1.0) == pytest.approx(0.2)
    assert stored_mwh - store.drawn_mwh(-store.absorbable_mwh(stored_mwh), 1.0) == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("columns", "at_once_mw", "for_10_h_mw", "mvar"),
    [
        ({}, 1.0, 1.0, 0.75),
        ({"fuel_mwh": 4.0}, 1.0, 0.4, 0.75),
        ({"fuel_mwh": 0.0}, 0.0, 0.0, 0.0),
        ({"type": "storage"}, 1.0, 0.19, 0.75),
        ({"type": "ev", "max_e_mwh": 4.0, "soc_percent": 50.0, "min_e_mwh": 1.0, "efficiency": 0.9}, 1.0, 0.09, 0.75),
        ({"type": "storage", "soc_percent": 0.0}, 0.0, 0.0, 0.75),  # its inverter still gives Mvar
    ],
)
def test_a_mer_sustains_what_its_energy_allows(columns, at_once_mw, for_10_h_mw, mvar):
    net = chain([1.0])
    pm.create_mer(net, 1, 1.0, **columns)
    (mer,) = read_mers(read_feeder(net), net.mer)
    assert mer.sustained(None).max_p_mw == at_once_mw
    assert mer.sustained(10.0).max_p_mw == pytest.approx(for_10_h_mw)
    assert mer.sustained(10.0).max_q_mvar == mvar


def test_a_refusal_names_the_rule_that_a_bus_breaks():
    net = chain([0.1] * 4)
    net.bus["phases"] = ["abc", "abc", "abc", "abc", "b"]
    high = pp.create_bus(net, 110.0)
    pm.attach_flood(net, {3: 1.0})
    stations = read_stations(net, read_feeder(net))
    assert np.flatnonzero(stations.open_to("storage")).tolist() == [0, 1, 2]
    assert "under water" in stations.refusal(3, "ev") and stations.dry().refusal(3, "ev") is None
    assert "three phases" in stations.refusal(4, "ev")
    assert "above medium voltage" in stations.refusal(high, "ev")

    pm.create_mer_station(net, 1, storage=False)
    pm.create_mer_station(net, high)  # the user's own station has the transformer that it needs
    stations = read_stations(net, read_feeder(net))
    assert np.flatnonzero(stations.open_to("generator")).tolist() == [1, high]
    assert "no station that takes it" in stations.refusal(1, "storage")
    assert "full" in stations.refusal(1, "generator", connected=1)


def test_a_stated_time_comes_before_the_road_and_a_kinds_own_before_all():
    net = chain([0.1] * 2)
    pm.attach_roads(net, pd.DataFrame({"from_node": [0, 1], "to_node": [1, 2], "length_km": 15.0}))
    pm.create_travel_time(net, 0, 2, 3.0)
    pm.create_travel_time(net, 2, 0, 5.0, type="ev")
    travel = pickle.loads(pickle.dumps(Travel(net)))  # as a worker gets it
    buses = np.arange(3)
    assert travel.hours("crew", buses, buses).tolist() == [[0, 0.5, 3], [0.5, 0, 0.5], [3, 0.5, 0]]
    assert travel.hours_from("ev", 0).tolist() == [0, 0.5, 5]
    assert travel.km(buses[:1], buses).tolist() == [[0, 15, 30]]
