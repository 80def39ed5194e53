"""Results after they have been saved and opened."""

import pandapower as pp
import pytest

import pp_mer as pm
from pp_mer.tables.access import stored_summary
from tests.nets import chain


def test_empty_results_come_back_after_excel(tmp_path):
    net = chain([0.2])
    pm.create_damage(net, 0, repaired_h=1.0)
    summary = pm.run_restoration(net, periods=2)
    assert net.res_restoration_trip.empty
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    opened = pp.from_excel(str(tmp_path / "net.xlsx"))

    assert len(pm.restoration_snapshot(opened, 0).bus) == 2
    assert opened.res_restoration_trip.dtypes.equals(net.res_restoration_trip.dtypes)
    assert list(stored_summary(opened, "restoration")) == list(summary)


@pytest.mark.parametrize("through_excel", [False, True])
def test_a_blackout_with_no_source_has_a_snapshot(through_excel, tmp_path):
    net = chain([0.2])
    pm.create_damage(net, ext_grid=0, repaired_h=30.0)
    pm.run_restoration(net, periods=2)
    if through_excel:
        pp.to_excel(net, str(tmp_path / "net.xlsx"))
        net = pp.from_excel(str(tmp_path / "net.xlsx"))
    plain = pm.restoration_snapshot(net, 0)
    pp.runpp(plain, numba=False)
    assert plain.res_load.p_mw.sum() == 0


def test_a_stored_plan_follows_its_elements_when_their_rows_are_reordered():
    net = chain([0.2, 0.3, 0.1])
    pm.create_damage(net, 2, repaired_h=1.0)
    pm.run_restoration(net, periods=2)
    net.bus = net.bus.iloc[::-1]
    net.line = net.line.iloc[::-1]
    plain = pm.restoration_snapshot(net, 0)
    pp.runpp(plain, numba=False)
    assert plain.line.in_service.to_dict() == {0: True, 1: True, 2: False}
    assert plain.res_load.p_mw.tolist() == pytest.approx([0.2, 0.3, 0.0])
    net.line = net.line.drop(2)
    with pytest.raises(pm.InputError, match="net.line has changed"):
        pm.restoration_snapshot(net, 0)
