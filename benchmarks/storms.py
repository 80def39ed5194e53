"""How long ``run_recovery`` takes on mv_oberrhein with 3 crews and 3 MERs."""

from functools import partial

import pandapower.networks as pn
from joblib.externals.loky import get_reusable_executor

import pp_mer as pm
from benchmarks.cases import fleet
from benchmarks.tools import met, table, timed


def equipped(all_lines):
    net = pn.mv_oberrhein()
    pm.create_fragility(net, net.line.index if all_lines else None, curve="gautam_line")
    units = fleet(net, 3, 1.5)
    pm.create_mers(net, units.bus, units.max_p_mw, units.type, connect_h=0.5)
    for bus in units.bus:
        pm.create_crew(net, bus)
    return net


def measure(storms=1000):
    net = equipped(all_lines=False)
    pm.run_recovery(net, pm.sample_outages(net, n=2))  # compiles
    rows = []
    seconds = []
    for all_lines, count in ((False, storms), (False, 10 * storms), (True, storms)):
        net = equipped(all_lines)
        get_reusable_executor().shutdown()  # each run pays for starting its workers
        took_s, _ = timed(partial(pm.run_recovery, net, pm.sample_outages(net, 38.0, count)))
        seconds.append(took_s)
        fragile = "All 181 lines" if all_lines else "The 10 overhead lines"
        rows.append((fragile, f"{count:,}", f"{net.res_recovery_storm['repairs'].mean():.1f}", f"{took_s:.1f}"))
    growth = seconds[1] / seconds[0]
    verdict = (
        f"Target for {storms:,} storms: 60 s, {met(seconds[0] < 60)}; with all lines fragile, {met(seconds[2] < 60)}. "
        f"Ten times as many take {growth:.1f} times as long. Target: 12, {met(growth <= 12)}."
    )
    yield "storms", f"{table('Fragile | Storms | Repairs in a storm | Seconds', rows)}\n\n{verdict}"
