"""Small OpenDSS feeders, and OpenDSS's own answer for them without pp_mer."""

import numpy as np
import opendssdirect

HEAD = """\
Clear
New Circuit.test basekv=12.47 pu=1.02 bus1=src mvasc3=2000 mvasc1=2100
New Linecode.trunk nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=10 c0=5 normamps=300
New Linecode.lateral nphases=1 units=km rmatrix=[0.9] xmatrix=[0.8] cmatrix=[7] normamps=90
"""
TAIL = """\
Set voltagebases=[69 12.47 4.8 4.16 0.48 0.208]
Calcvoltagebases
"""

# Laterals of one and two phases, a centre-tapped secondary, a regulator bank, and each kind of device.
WYE = f"""{HEAD}
New Linecode.pair nphases=2 units=km rmatrix=[0.8|0.15 0.8] xmatrix=[0.85|0.35 0.85] cmatrix=[8|-2 8] normamps=90
New Linecode.buried nphases=3 units=km r1=0.25 x1=0.12 r0=0.8 x0=0.3 c1=250 c0=250
New Linecode.triplex nphases=2 units=kft rmatrix=[0.41|0.12 0.41] xmatrix=[0.17|0.13 0.17] cmatrix=[3|-2.4 3] normamps=156
New Reactor.limiter bus1=src bus2=head r=0.02 x=0.5
New Line.L1 bus1=head bus2=10 linecode=trunk length=6 units=km
New Transformer.ra phases=1 bank=reg buses=[10.1 10r.1] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.01 %loadloss=0.001
New Transformer.rb like=ra bank=reg buses=[10.2 10r.2]
New Transformer.rc like=ra bank=reg buses=[10.3 10r.3]
New Regcontrol.ra transformer=ra winding=2 vreg=124 band=2 ptratio=60
New Regcontrol.rb transformer=rb winding=2 vreg=124 band=2 ptratio=60
New Regcontrol.rc transformer=rc winding=2 vreg=124 band=2 ptratio=60
New Line.L2 bus1=10r bus2=20 linecode=trunk length=3 units=km
New Recloser.R1 monitoredobj=Line.L2 phasetrip=800 groundtrip=800
New Line.cable bus1=20 bus2=30 linecode=buried length=1500 units=m
New Line.one bus1=20.2 bus2=21.2 linecode=lateral length=2 units=km
New Fuse.F1 monitoredobj=Line.one ratedcurrent=100
New Line.two bus1=20.3.1 bus2=22.3.1 linecode=pair length=2 units=km
New Transformer.pole phases=1 windings=3 buses=[21.2 x21.1.0 x21.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=0.2 %imag=0.5
New Line.drop bus1=x21.1.2 bus2=house.1.2 linecode=triplex length=100 units=ft
New Transformer.plant buses=[30 plant] conns=[delta wye] kvs=[12.47 0.48] kvas=[1500 1500] xhl=5 %loadloss=1
New Load.house bus1=house.1.2 phases=2 kv=0.208 kw=25 pf=0.95 numcust=4
New Load.farm bus1=21.2 phases=1 kv=7.2 kw=300 pf=0.9 model=2
New Load.pump bus1=22.3.1 phases=2 kv=12.47 kw=400 pf=0.9 model=5
New Load.plant bus1=plant kv=0.48 kw=1100 pf=0.88
New Load.town bus1=20 kv=12.47 kw=2000 pf=0.92 conn=delta
New Capacitor.bank bus1=20 kv=12.47 kvar=600
New Capacitor.spare bus1=30 kv=12.47 kvar=300 states=[0]
New Reactor.shunt bus1=30 kv=12.47 kvar=100
New PVSystem.roof bus1=22.1 phases=1 kv=7.2 kva=120 pmpp=100 irradiance=0.8
New Generator.diesel bus1=30 kv=12.47 kw=200 pf=0.95
New Storage.battery bus1=plant kv=0.48 kva=100 kwrated=100 kwhrated=400 %stored=60 state=discharging %discharge=50
{TAIL}"""

# Three wires, with an open-delta regulator and its jumper, a two-wire lateral, and a disabled tie.
DELTA = f"""\
Clear
New Circuit.delta basekv=69 pu=1.0 bus1=src
New Linecode.trunk nphases=3 units=km r1=0.3 x1=0.35 r0=0.6 x0=1.2 c1=10 c0=5
New Linecode.pair nphases=2 units=km rmatrix=[0.8|0.15 0.8] xmatrix=[0.85|0.35 0.85] cmatrix=[8|-2 8] normamps=100
New Transformer.sub buses=[src a] conns=[delta delta] kvs=[69 4.8] kvas=[3000 3000] xhl=7 %loadloss=1
New Line.L1 bus1=a bus2=b linecode=trunk length=1.5 units=km
New Transformer.r1 phases=1 bank=reg buses=[b.1.2 br.1.2] conns=[delta delta] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1
New Transformer.r2 like=r1 bank=reg buses=[b.3.2 br.3.2]
New Regcontrol.r1 transformer=r1 winding=2 vreg=122 band=2 ptratio=40
New Regcontrol.r2 transformer=r2 winding=2 vreg=122 band=2 ptratio=40
New Line.jumper phases=1 bus1=b.2 bus2=br.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
New Line.L2 bus1=br bus2=c linecode=trunk length=1.5 units=km
New Line.L3 bus1=c.1.2 bus2=d.1.2 linecode=pair length=1 units=km
New Line.L4 bus1=a bus2=e linecode=trunk length=1 units=km
New Line.tie bus1=e bus2=c linecode=trunk length=0.5 units=km enabled=no
New Transformer.pole phases=1 buses=[d.1.2 xd.1.2] kvs=[4.8 0.24] kvas=[50 50] xhl=2 %loadloss=1
New Load.xd bus1=xd.1.2 phases=1 conn=delta kv=0.24 kw=30 pf=0.95
New Load.c bus1=c conn=delta kv=4.8 kw=1000 pf=0.9
New Load.ca bus1=c.3.1 phases=1 conn=delta kv=4.8 kw=250 pf=0.9 model=2
New Load.d bus1=d.1.2 phases=1 conn=delta kv=4.8 kw=150 pf=0.9 model=4
New Load.e bus1=e conn=delta kv=4.8 kw=300 pf=0.9
{TAIL}"""

# A three-winding transformer, an autotransformer, an open-wye open-delta bank, and a neutral of its own. No bases.
TRANSFORMERS = """\
Clear
New Circuit.stations basekv=69 bus1=src
New Transformer.main windings=3 buses=[src t a] conns=[wye delta wye] kvs=[69 4.16 12.47] kvas=[10000 3000 8000]
~ xhl=12 xht=8 xlt=5 %rs=[0.3 0.5 0.3] taps=[1 1 1.025]
New Wiredata.w rac=0.3 runits=km gmrac=0.5 gmrunits=cm diam=1.5 radunits=cm normamps=300
New Linegeometry.pole nconds=4 nphases=4 units=m
~ cond=1 wire=w x=-1 h=9 units=m
~ cond=2 wire=w x=0 h=9
~ cond=3 wire=w x=1 h=9
~ cond=4 wire=w x=0 h=7
New Line.L1 bus1=a.1.2.3.0 bus2=b.1.2.3.4 geometry=pole length=3 units=km
New Reactor.earth phases=1 bus1=b.4 bus2=b.0 r=1 x=0
New Autotrans.auto buses=[b c] conns=[series wye] kvs=[12.47 4.16] kvas=[2000 2000] xhx=3 %loadloss=0.6
New Transformer.o1 phases=1 buses=[b.1 shop.1.2] kvs=[7.2 0.48] kvas=[100 100] xhl=2 %loadloss=1
New Transformer.o2 like=o1 buses=[b.2 shop.2.3]
New Load.shop bus1=shop conn=delta kv=0.48 kw=100 pf=0.9
New Load.t bus1=t conn=delta kv=4.16 kw=1500 pf=0.9
New Load.b bus1=b.1.2.3.4 kv=12.47 kw=2500 pf=0.9
New Load.c bus1=c kv=4.16 kw=1200 pf=0.9
"""

# All load on one phase of a long three-phase line.
LOPSIDED = f"""{HEAD}
New Line.L1 bus1=src bus2=a linecode=trunk length=6 units=km
New Line.L2 bus1=a bus2=b linecode=trunk length=4 units=km
New Load.b bus1=b.1 phases=1 kv=7.2 kw=900 pf=0.95 vminpu=0.7
{TAIL}"""


def ring(tie="New Line.tie bus1=b bus2=d switch=yes\nOpen Line.tie term=2", more=""):
    """Two branches, src-a-b and src-c-d, with a tie. Phase a carries most of b's load."""
    return f"""{HEAD}
New Line.sa bus1=src bus2=a linecode=trunk length=1 units=km
New Line.ab bus1=a bus2=b linecode=trunk length=1 units=km
New Line.sc bus1=src bus2=c linecode=trunk length=1 units=km
New Line.cd bus1=c bus2=d linecode=trunk length=1 units=km
New Load.b1 bus1=b.1 phases=1 kv=7.2 kw=400 pf=1
New Load.b2 bus1=b.2 phases=1 kv=7.2 kw=100 pf=1
New Load.b3 bus1=b.3 phases=1 kv=7.2 kw=100 pf=1
New Load.d bus1=d kv=12.47 kw=300 pf=1
{tie}
{more}
{TAIL}"""


def write(folder, text, name="Master.dss"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def solved(*texts):
    """Give the lines to OpenDSS as they are."""
    may_change_folder = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.dss.NewContext()
    opendssdirect.Basic.AllowChangeDir(may_change_folder)
    for line in "\n".join([*texts, "Set maxiterations=100 maxcontroliter=100", "Solve"]).splitlines():
        engine.Text.Command(line)
    return engine


def positive_sequence_kv(engine, bus):
    engine.Circuit.SetActiveBus(bus)
    volts = dict(zip(engine.Bus.Nodes(), np.array(engine.Bus.Voltages()).view(complex)))
    turn = np.exp(2j * np.pi / 3)
    return abs(volts[1] + turn * volts[2] + turn**2 * volts[3]) / np.sqrt(3) / 1000


def drawn_kw(engine, element):
    """By conductor."""
    engine.Circuit.SetActiveElement(element)
    return np.array(engine.CktElement.Powers()[::2])
