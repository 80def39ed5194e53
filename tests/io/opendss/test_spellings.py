"""A script means what OpenDSS takes it to mean, however it is written."""

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.io.opendss.origin import read_origin
from tests.conftest import PUBLIC, needs_public
from tests.io.opendss.feeders import HEAD, TAIL, drawn_kw, ring, solved, write

OHMS_PER_M = "r1=0.0003 x1=0.0004 r0=0.0007 x0=0.0013 c1=0 c0=0"
POLE = """\
New Wiredata.w rac=0.3 runits=km gmrac=0.5 gmrunits=cm diam=1.5 radunits=cm
New Linegeometry.pole nconds=3 nphases=3
~ cond=1 wire=w x=1 h=9 units=m
~ cond=2 wire=w x=2 h=9 units=m
~ cond=3 wire=w x=3 h=9 units=m
"""
TRUNK_PER_KM = {"r1": 0.3, "x1": 0.4, "r0": 0.7, "x0": 1.3, "c1": 10, "c0": 5}
LINES = [("sa", "src", "a", 1.5), ("ab", "a", "b", 0.4), ("ac", "a", "c", 0.4)]
LOADS = [("b", 600), ("c", 250)]
PER_KM = {"km": 1, "m": 1000, "meter": 1000, "kft": 1 / 0.3048, "ft": 1000 / 0.3048, "miles": 1 / 1.609344}


def opened(folder, text):
    return pm.net_from_opendss(write(folder, text))


def written_line(rng, name, start, end, km):
    unit = rng.choice(list(PER_KM))
    length = f"{rng.choice(['length', 'len'])}={km * PER_KM[unit]!r} {rng.choice(['units', 'unit', 'u'])}={unit}"
    ohms = " ".join(f"{key}={value / PER_KM[unit]!r}" for key, value in TRUNK_PER_KM.items())
    impedance = rng.choice(["linecode=trunk", 'linec="trunk"', f"{ohms} normamps=300", f"{ohms} norma=300"])
    head = rng.choice([f"New Line.{name}", f'New "Line.{name}"', f"New object=Line.{name}"])
    ends = rng.choice(
        [
            f"bus1={start} bus2={end}",
            f"{start} {end}",
            f"bus2={end}.1.2.3, bus1 = {start}",
            f"bus1=\"{start}\" bus2='{end}'",
        ]
    )
    forms = [
        f"{head} {ends} {length} {impedance}",
        f"{head} {ends} {impedance} {length}"
        if "trunk" in impedance
        else f"{head} {ends}\n~ {length}\nmore {impedance}",
        f"{head} {ends}\nNew Linecode.after_{name} nphases=1\nEdit Line.{name} {length} {impedance}",
        f"var @end={end}\n{head} bus1={start} bus2=@end {length} {impedance} ! a remark",
    ]
    return rng.choice(forms)


def written_load(rng, bus, kw):
    head = f"New Load.{bus} bus1={bus} kv=12.47"
    return rng.choice(
        [
            f"{head} kw={kw} pf=1",
            f"var @half={kw / 2}\n{head} kw=(@half 2 *) pf=1",
            f"{head} kw=1 pf=1\nvar @which={bus}\nEdit Load.@which kw={kw}",
            f"{head} kw=1 pf=1\nLoad.{bus}.kw={kw}",
            f"{head} kw=1 pf=1\nEd 'Load.{bus}' kw={kw}",
        ]
    )


def written_feeder(rng):
    blocks = [written_line(rng, *line) for line in LINES]
    if rng.random() < 0.3:  # OpenDSS copies a line's impedance only from a line code, and in that code's unit
        blocks[1:] = ["New Line.ab a b linecode=trunk length=0.4 units=km\nNew Line.ac like=ab bus1=a bus2=c"]
    loads = [written_load(rng, *load) for load in LOADS]
    if rng.random() < 0.3:
        loads = [f"{loads[0]}\nNew Load.c like=b bus1=c kw=250"]
    blocks += loads
    rng.shuffle(blocks)
    text = "\n".join([HEAD, *blocks, TAIL])
    return rng.choice([str.lower, str.upper, str.swapcase, str])(text)


@given(st.randoms(use_true_random=False))
def test_one_feeder_written_in_many_ways_gives_one_net(tmp_path_factory, rng):
    net = opened(tmp_path_factory.mktemp("feeder"), written_feeder(rng))
    lines = net.line.set_index("name").loc[[name for name, *_ in LINES]]
    found = pd.DataFrame({side: net.bus.name[lines[side]].tolist() for side in ("from_bus", "to_bus")})
    assert found.to_numpy().tolist() == [[start, end] for _, start, end, _ in LINES]
    assert lines.length_km.tolist() == pytest.approx([km for *_, km in LINES], rel=1e-4)
    assert lines[["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]].to_numpy().ravel() == pytest.approx(
        [0.3, 0.4, 0.3] * 3, rel=1e-3
    )
    assert dict(zip(net.load.name, 1000 * net.load.p_mw)) == pytest.approx(dict(LOADS), rel=1e-3)
    assert dict(zip(net.load.name, net.bus.name[net.load.bus])) == {"b": "b", "c": "c"}
    assert dict(zip(net.bus.name, net.bus.vn_kv)) == pytest.approx(dict.fromkeys(("src", "a", "b", "c"), 12.47))
    assert len(net.line) == len(LINES) and net.switch.empty
    origin = read_origin(net)
    assert origin["agrees"] and "gives the same solution" in origin["notes"][0]


@pytest.mark.parametrize(
    "more",
    [
        f"{POLE}New Line.e bus1=d bus2=e length=500 geometry=pole",
        f"New Line.e bus1=d bus2=e\nNew Line.f bus1=e bus2=f switch=yes\nEdit Line.e length=500 units=m {OHMS_PER_M}",
        f"New Line.e bus1=d bus2=e\nBatchedit Line.^e length=500 units=m {OHMS_PER_M}",
    ],
)
def test_a_length_keeps_its_unit(more, tmp_path):
    assert opened(tmp_path, ring(more=more)).line.set_index("name").length_km["e"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("more", "then"),
    [
        (
            "var @low=shop\nNew Transformer.t buses=[d @low] kvs=[12.47 0.48] kvas=[500 500] xscarray=[2]\n"
            "New Load.shop bus1=shop kv=0.48 kw=400 pf=0.85",
            "",
        ),
        ("New Capacitor.bank bus1=d bus2=star.1.1.1 kv=12.47 kvar=600", ""),
        ("New Reactor.bank bus1=d bus2=star.4.4.4 kv=12.47 kvar=300", ""),
        ("New Vsource.backup bus1=b basekv=12.47 pu=1.05\nOpen Vsource.backup term=1", ""),
        (
            "New Load.estate bus1=a kv=12.47 xfkva=1000 allocationfactor=0.1 pf=0.95\n"
            "New Energymeter.head Line.sa 1 peakcurrent=[70 70 70]",
            "Solve\nEstimate",
        ),
    ],
)
def test_the_net_gives_what_opendss_does_with_the_plain_script(more, then, tmp_path):
    text = ring(more=more) + then
    engine = solved(text.replace("Estimate", "Allocateloads"))  # Estimate would also write a report
    net = opened(tmp_path, text)
    pp.runpp(net, numba=False)
    true_mw, true_mvar = (-power / 1000 for power in engine.Circuit.TotalPower())
    assert net.res_ext_grid.to_numpy().ravel() == pytest.approx([true_mw, true_mvar], abs=0.01)
    assert (net.res_bus.vm_pu - net.bus.dss_vm_pu).abs().max() < 0.003


@pytest.mark.parametrize("mode", ["time", "event"])
def test_a_delayed_regulator_moves(mode, tmp_path):
    regulator = """\
Edit Line.sc length=8
Edit Line.cd bus1=boosted
Edit Load.d kw=2000 pf=0.9
New Transformer.reg buses=[c boosted] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New Regcontrol.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60"""
    net = opened(tmp_path, ring(more=regulator) + f"Set mode=daily controlmode={mode}\nSolve")
    assert net.bus.set_index("name").dss_vm_pu["boosted"] == pytest.approx(124 / 120, abs=1.01 / 120)


@pytest.mark.parametrize("status", ["variable", "fixed", "exempt"])
def test_a_dead_load_has_the_power_that_it_would_draw(status, tmp_path):
    more = f"New Line.e bus1=d bus2=e linecode=trunk\nNew Load.pump bus1=e kv=12.47 kw=100 status={status}"
    text = ring(more=more) + "Set loadmult=0.5\n"
    p_mw = opened(tmp_path, text + "Open Line.e term=1").load.set_index("name").p_mw["pump"]
    assert 1000 * p_mw == pytest.approx(drawn_kw(solved(text), "load.pump").sum(), rel=1e-3)


def test_a_bus_takes_the_listed_base_that_is_nearest_to_its_winding(tmp_path):
    text = """New Circuit.vila basekv=13.8 pu=1.05
New Transformer.street buses=[sourcebus shop] conns=[delta wye] kvs=[13.8 0.22] kvas=[75 75] xhl=3.5
New Load.shop bus1=shop kv=0.22 kw=30 pf=0.92
Set voltagebases=[13.8 0.24 0.22]
Calcvoltagebases"""
    assert opened(tmp_path, text).bus.vn_kv.tolist() == [13.8, 0.22]


def test_a_harmless_complaint_is_named_and_the_rest_of_its_line_counts(tmp_path, caplog):
    net = opened(tmp_path, ring(more="New PVSystem.meadow bus1=d kv=12.47 model=7 daily=lost kva=400 pmpp=300"))
    assert net.sgen.p_mw[0] == pytest.approx(0.3, rel=1e-3)
    assert "meadow.Model" in caplog.text and "lost" in caplog.text


@pytest.mark.parametrize("command", ["Set cktmodel=positive", "Makeposseq"])
def test_a_positive_sequence_model_is_refused(command, tmp_path):
    with pytest.raises(pm.InputError, match="positive-sequence"):
        opened(tmp_path, ring() + command)


@pytest.mark.parametrize(
    ("length", "third", "words"),
    [
        ("length=0.5 units=km linecode=trunk", "", None),
        (f"length=500 {OHMS_PER_M}", "", "ohm/km, where"),
        ("length=0.5 units=kft linecode=trunk", "", "0.305 times as long"),
        ("length=0.5 units=km linecode=trunk", "length=500", "over 100 times for line l3"),
    ],
)
def test_lengths_that_do_not_fit_get_a_warning(length, third, words, tmp_path, caplog):
    buses = ["src", *(f"b{i}" for i in range(1, 7))]
    lines = [f"New Line.l{i} bus1={buses[i - 1]} bus2={buses[i]} {length} {third * (i == 3)}" for i in range(1, 7)]
    places = [f"Setbusxy bus={bus} x=8 y={50 + i * 0.5 / 111.2}" for i, bus in enumerate(buses)]
    opened(tmp_path, "\n".join([HEAD, *lines, "New Load.end bus1=b6 kv=12.47 kw=10", TAIL, *places]))
    assert words in caplog.text if words else "units of length" not in caplog.text


@needs_public
@pytest.mark.slow
@pytest.mark.parametrize("master", ["ieee9500/Master-unbal-initial-config.dss", "smartds_p1rhs0/Master.dss"])
def test_large_public_feeders_open_unedited_and_agree(master):
    assert pm.check_net(pm.net_from_opendss(PUBLIC / "opendss" / master)).opendss_agrees


@pytest.mark.parametrize(
    ("code", "per_km", "kind"),
    [
        ("4c_185", "r1=0.16 x1=0.074 r0=0.66 x0=0.09 c1=0 c0=0", "cs"),
        ("acsr", "r1=0.3 x1=0.3 r0=0.7 x0=1.3 c1=0 c0=0", "ol"),
        ("triplex", "r1=0.3 x1=0.1 r0=0.7 x0=0.3 c1=80 c0=50", "cs"),
        ("3ph_OH_triplex", "r1=0.3 x1=0.1 r0=0.7 x0=0.3 c1=80 c0=50", "ol"),
        ("ohm_table", "r1=0.3 x1=0.1 r0=0.7 x0=0.3 c1=80 c0=50", "cs"),
    ],
)
@pytest.mark.parametrize("length", ["length=120 units=m", "length=0.4 units=kft", "length=0.12"])
def test_a_cable_is_told_by_its_name_or_its_impedances(tmp_path, code, per_km, kind, length):
    text = f"""{HEAD}New Linecode.{code} nphases=3 {per_km} units=km
New Line.a bus1=src bus2=a linecode={code} {length}
New Load.a bus1=a kv=12.47 kw=40
{TAIL}"""
    assert opened(tmp_path, text).line.type.tolist() == [kind]
