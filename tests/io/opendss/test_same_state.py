"""The replay and the exported commands put OpenDSS into the very state of the plan."""

import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.io.opendss.commands import PlanWriter
from pp_mer.io.opendss.limits import PhaseLimits
from pp_mer.io.opendss.replay import LOADING_COLUMNS, VM_COLUMNS, PhaseFlow
from tests.io.opendss.feeders import drawn_kw, ring
from tests.io.opendss.test_plans import after_the_plan, damaged, with_mer
from tests.nets import chain

FOUR_WIRES = """\
New Circuit.street basekv=0.4 bus1=sub isc3=20000 isc1=20000
New Reactor.earth phases=1 bus1=sub.4 bus2=sub.0 r=0.01 x=0
New Linecode.four nphases=4 units=km normamps=200 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37] xmatrix=[.76|.69 .76|.69 .69 .76|.69 .69 .69 .76]
New Line.first phases=4 bus1=sub.1.2.3.4 bus2=pillar.1.2.3.4 linecode=four length=0.08 units=km
New Line.second phases=4 bus1=pillar.1.2.3.4 bus2=houses.1.2.3.4 linecode=four length=0.04 units=km
New Load.one phases=1 bus1=houses.1.4 kv=0.23 kw=5 pf=0.95
New Load.two phases=1 bus1=houses.2.4 kv=0.23 kw=3 pf=0.95
New Load.three phases=1 bus1=houses.3.4 kv=0.23 kw=1 pf=0.95
Set voltagebases=[0.4]
Calcvoltagebases
"""


def guarded_tie(control):
    return ring(tie=f"New Line.tie bus1=b bus2=d linecode=trunk\nNew {control}\nOpen Line.tie term=1")


@pytest.mark.parametrize("then", ["", "Set mode=daily number=1"])
@pytest.mark.parametrize(
    "control",
    ["Recloser.r monitoredobj=Line.tie phasetrip=800 groundtrip=800", "Fuse.f monitoredobj=Line.tie ratedcurrent=400"],
)
def test_a_tie_with_a_control_stays_open(control, then, tmp_path):
    text = guarded_tie(control) + then
    net = damaged(tmp_path, text, "cd")
    pm.run_restoration(net, periods=1, max_switch_operations=0)
    assert pm.validate_phases(net).ok
    assert drawn_kw(after_the_plan(net, text), "load.d").sum() == pytest.approx(0, abs=0.1)


def test_a_state_that_differs_from_the_plan_is_found(tmp_path, monkeypatch):
    net = damaged(tmp_path, ring(), "cd")
    pm.run_restoration(net, periods=1, max_switch_operations=0)
    monkeypatch.setattr(PlanWriter, "preamble", lambda _: ["Close Line.tie term=2", "Solve"])
    assert not pm.validate_phases(net).ok
    assert "bus d is live" in net.res_restoration_phase.problem[0]


def test_names_with_spaces(tmp_path):
    more = 'New "Line.main st" bus1=d bus2="mill end" linecode=trunk\nNew "Load.the mill" bus1="mill end" kv=12.47 kw=100 pf=1'
    text = ring(more=more)
    net = with_mer(damaged(tmp_path, text, "main st"), "mill end", 0.06)
    pm.run_restoration(net, periods=1)
    assert pm.validate_phases(net).ok
    engine = after_the_plan(net, text)
    assert drawn_kw(engine, "load.the mill").sum() == pytest.approx(60, rel=0.01)
    assert drawn_kw(engine, "line.main st") == pytest.approx(0, abs=0.01)


def test_a_mer_runs_at_the_circuits_frequency(tmp_path):
    text = ring(tie="").replace("mvasc1=2100", "mvasc1=2100 frequency=50 basefreq=50\nSet frequency=50")
    net = with_mer(damaged(tmp_path, text, "ab"), "b", 1.5)
    pm.run_restoration(net, periods=1)
    assert pm.validate_phases(net).ok
    assert drawn_kw(after_the_plan(net, text), "load.b1").sum() == pytest.approx(400, rel=0.01)


def test_a_mers_star_point_lies_on_the_neutral_wire(tmp_path):
    net = with_mer(damaged(tmp_path, FOUR_WIRES, "first"), "pillar", 0.1)
    pm.run_restoration(net, periods=1)
    checked = pm.validate_phases(net)
    assert checked.ok and 0.98 < checked.min_vm_pu < checked.max_vm_pu < 1.03
    by_phase_mw = net.res_restoration_phase_source.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]]
    assert by_phase_mw.tolist() == pytest.approx([0.005, 0.003, 0.001], abs=5e-5)


def test_an_autotransformer_under_balanced_load_has_the_balanced_loading(tmp_path):
    auto = "New Autotrans.t buses=[d z] conns=[series wye] kvs=[12.47 11] kvas=[2000 2000] xhx=3 %loadloss=0.6"
    net = damaged(tmp_path, ring(tie="", more=f"{auto}\nNew Load.z bus1=z kv=11 kw=1500 pf=1"), "ab")
    pm.run_restoration(net, periods=1)
    pm.validate_phases(net)
    pp.runpp(snapshot := pm.restoration_snapshot(net, 0), numba=False)
    by_phase = net.res_restoration_phase_branch.query("element_type == 'trafo'").loading_a_percent.iloc[0]
    assert by_phase == pytest.approx(snapshot.res_trafo.loading_percent[0], abs=1)


@pytest.mark.parametrize(
    ("intact_percent", "percent", "holds"),
    [(99.96, 100.3, True), (99.96, 102.5, False), (90, 100.3, False), (90, 99.9, True), (120, 130, True)],
)
def test_a_line_that_is_full_anyway_may_carry_what_the_regulators_band_adds(intact_percent, percent, holds):
    def flow(loading_percent):
        bus = pd.DataFrame({"bus": [0, 1], **dict.fromkeys(VM_COLUMNS, 1.0)})
        line = pd.DataFrame({"element_type": ["line"], "element": 0, **dict.fromkeys(LOADING_COLUMNS, loading_percent)})
        return PhaseFlow(bus, line, pd.DataFrame())

    assert (not PhaseLimits(chain([0.1]), flow(intact_percent)).violations(flow(percent))) == holds
