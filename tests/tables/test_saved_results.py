"""Results after they have been saved and opened."""

import pandapower as pp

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
