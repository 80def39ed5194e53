"""What MERs and local units can give."""

import pandapower as pp
import pytest

import pp_mer as pm
from tests import replay
from tests.restoration.cases import cut_off


def test_batteries_and_fuel_run_out():
    battery = cut_off([1.0], max_p_mw=1.0, type="storage", max_e_mwh=1.2, min_e_mwh=0.2, efficiency=0.9)
    assert pm.run_restoration(battery, 4).served_mwh == pytest.approx(0.9, abs=1e-3)
    assert pm.run_restoration(cut_off([1.0], max_p_mw=1.0, fuel_mwh=1.5), 4).served_mwh == pytest.approx(1.5, abs=1e-3)
    replay.check_schedule(battery)


def test_time_to_connect_and_energy_for_travel():
    net = cut_off([1.0])
    pm.create_mer(net, 0, 1.0, "ev", max_e_mwh=1.0, efficiency=1.0, travel_p_mw=0.2, connect_h=0.3)
    pm.create_mer_station(net, 1, connect_h=0.3)
    pm.create_travel_time(net, 0, 1, 1.5)
    assert pm.run_restoration(net, 5).served_mwh == pytest.approx(0.7, abs=1e-4)
    assert net.res_restoration.served_mw[:3].sum() == 0
    replay.check_schedule(net)


def test_only_a_grid_forming_source_brings_a_part_to_life():
    net = cut_off([1.0, 1.0])
    pp.create_sgen(net, 2, 0.5)
    assert pm.run_restoration(net, 1).served_mwh == 0
    pp.create_storage(net, 1, 0.0, 1.0, soc_percent=50.0, min_p_mw=-0.3, max_p_mw=0.3)
    assert pm.run_restoration(net, 1).served_mwh == 0
    net.storage["grid_forming"] = True
    assert pm.run_restoration(net, 1).served_mwh == pytest.approx(0.8, abs=1e-3)
    replay.check_ac(net)


def test_assumed_and_odd_ratings_are_named():
    notes = " ".join(cut_off([1.0], max_p_mw=500.0, type="storage", name="Truck").run_restoration(1).notes)
    assert "Truck [0]: no max_e_mwh" in notes and "Truck [0]: rated at over ten times" in notes
