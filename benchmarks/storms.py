"""How fast storms are played, and whether the way a line is drawn matters."""

import copy
import tempfile
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import pp_mer as pm
from benchmarks.cases import fleet
from benchmarks.sweep import PUBLIC
from benchmarks.tools import table, timed, watched
from pp_mer.case.sources import read_mers
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.exposure import overhead_lines
from pp_mer.hazard.scenarios import resolve
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.case import crews_in_turn
from pp_mer.recovery.storms import draw_storms, elements
from pp_mer.recovery.variant import Variant

LARGE_FEEDER = PUBLIC / "opendss" / "8500-Node" / "Master.dss"
PIECES = 10


def equipped():
    """mv_oberrhein with 3 crews and 3 MERs."""
    net = pn.mv_oberrhein()
    units = fleet(net, 3, 1.5)
    pm.create_mers(net, units.bus, units.max_p_mw, units.type, connect_h=0.5)
    for bus in units.bus:
        pm.create_crew(net, bus)
    return net


def prepared(net, scenarios):
    """Return the case, the storms, and their scenarios."""
    feeder = read_feeder(net)
    outages = resolve(net, feeder, scenarios)
    case, _ = prepare(net, feeder, outages.breaks, read_mers(feeder, net.mer) if "mer" in net else [])
    return case, draw_storms(net, feeder, outages, None, 0)[0], outages


def seconds_a_storm(net, damages, count):
    """Time storms of about so many damaged lines, each with and without the fleet, on one core."""
    failed = np.random.default_rng(0).random((count, len(net.line))) < damages / len(net.line)
    case, storms, outages = prepared(net, pm.Scenarios(line=failed))
    variants = [Variant(tuple(case.crews)), Variant(tuple(case.crews), tuple(range(len(case.mers))))]
    case.compile()
    return timed(partial(play_storms, case, storms, outages.probability, variants, n_jobs=1), repeats=2)[0] / count


def speed(storms):
    net = equipped()
    runpp_s, _ = timed(partial(pp.runpp, net), repeats=20)
    few_s, many_s = seconds_a_storm(net, 6, storms), seconds_a_storm(net, 60, max(storms // 10, 2))
    rows = [
        (damages, f"{1000 * each_s:.2f}", f"{runpp_s / each_s:.1f}") for damages, each_s in ((6, few_s), (60, many_s))
    ]
    verdict = f"One `runpp` takes {1000 * runpp_s:.1f} ms."
    return f"{table('Damages | Milliseconds a storm | Storms in one `runpp`', rows)}\n\n{verdict}"


def hurricanes(count):
    """Time the whole command on the 8500-node feeder, with its default crews and two generators."""
    net = pm.net_from_opendss(LARGE_FEEDER)
    generators = pd.DataFrame({"bus_index": net.ext_grid.bus.iloc[0], "max_p_mw": [1.0, 1.0]})
    with tempfile.TemporaryDirectory() as folder:
        generators.to_csv(f"{folder}/fleet.csv", index=False)
        seconds, gb, summary = watched(
            f"recover {LARGE_FEEDER} --wind 38 --fleet fleet.csv --scenarios {count}", folder
        )
        repairs = pd.read_csv(f"{folder}/pp_mer_results/recovery_storm.csv")["repairs"]
    return (
        f"`pp-mer recover` plays {count} hurricanes of 38 m/s on the IEEE 8500-node feeder, with {summary['crews']} crews "
        f"and 2 MERs, in {seconds:.0f} s and {gb:.2f} GB. They leave {repairs.mean():.0f} repairs on average, and up to "
        f"{repairs.max():,}."
    )


def split(net):
    """Return a copy whose overhead lines are each drawn in ten pieces, and by piece the line that it is part of."""
    net = copy.deepcopy(net)
    line_of = {}
    for line in overhead_lines(net):
        row = net.line.loc[line]
        buses = [row.from_bus, *pp.create_buses(net, PIECES - 1, net.bus.vn_kv[row.from_bus]), row.to_bus]
        labels = [line, *(net.line.index.max() + np.arange(1, PIECES))]
        pieces = net.line.loc[[line] * PIECES].set_axis(labels)
        pieces = pieces.assign(from_bus=buses[:-1], to_bus=buses[1:], length_km=row.length_km / PIECES)
        net.line = pd.concat([net.line.drop(line), pieces])
        at_far_end = (net.switch.et == "l") & (net.switch.element == line) & (net.switch.bus == row.to_bus)
        net.switch.loc[at_far_end, "element"] = labels[-1]
        line_of |= dict.fromkeys(labels, line)
    return net, line_of


def on_whole_lines(storm, column_of):
    """Gather the breaks of a storm's pieces by their lines."""
    of_break = column_of[storm.column].repeat(storm.n_breaks)
    column, job, n_breaks = np.unique(of_break, return_inverse=True, return_counts=True)
    break_h = storm.break_h[np.argsort(job, kind="stable")]
    return storm._replace(column=column, work_h=np.bincount(job, storm.break_h), n_breaks=n_breaks, break_h=break_h)


def in_pieces(net, wind, count, crew_counts, **curve):
    """Return for each number of crews the mean customer-hours with whole lines, and with split ones.

    Both meet the same breaks with the same repair times, so that less sampling error is left in the difference.
    """
    fine, line_of = split(net)
    pm.create_fragility(fine, **curve)
    fine_case, fine_storms, outages = prepared(fine, pm.sample_outages(fine, wind, count))
    case, _, _ = prepared(net, pm.Scenarios(line=np.zeros((1, len(net.line)), bool)))
    column_of = net.line.index.get_indexer(elements(fine_case.feeder, outages.breaks)["element"].map(line_of))
    storms = [on_whole_lines(storm, column_of) for storm in fine_storms]

    def customer_hours(case, storms):
        variants = [Variant(tuple(crews_in_turn(case.crews, crews))) for crews in crew_counts]
        return [
            each.figure("customer_hours").mean() for each in play_storms(case, storms, outages.probability, variants)
        ]

    return list(zip(customer_hours(case, storms), customer_hours(fine_case, fine_storms)))


def splitting(count):
    crew_counts = (1, 3, 10)
    by_wind = {wind: in_pieces(pn.mv_oberrhein(), wind, count, crew_counts) for wind in (30.0, 38.0)}
    changes = {wind: [pieces_h / whole_h - 1 for whole_h, pieces_h in pairs] for wind, pairs in by_wind.items()}
    rows = [(f"{wind:g}", *(f"{100 * change:+.1f}%" for change in row)) for wind, row in changes.items()]
    return f"{table('Wind, m/s | 1 crew | 3 crews | 10 crews', rows)}\n\nOver {count} storms."


def ideal_net(all_lines):
    net = equipped()
    pm.set_options(net, rules="ideal")
    pm.create_fragility(net, net.line.index if all_lines else None)
    return net


def ideal_runs(storms):
    """Time whole calls under ideal rules."""
    net = ideal_net(all_lines=False)
    pm.run_recovery(net, pm.sample_outages(net, n=2))  # compiles
    rows = []
    for all_lines, count in ((True, storms), (False, storms), (False, 10 * storms)):
        net = ideal_net(all_lines)
        get_reusable_executor().shutdown()  # each run pays for starting its workers
        took_s, _ = timed(partial(pm.run_recovery, net, pm.sample_outages(net, 38.0, count)))
        fragile = "All 181 lines" if all_lines else "Only the 10 overhead lines"
        rows.append((fragile, f"{count:,}", f"{net.res_recovery_storm['repairs'].mean():.1f}", f"{took_s:.1f}"))
    return table("Lines that can fail | Storms | Repairs in a storm | Seconds", rows)


def measure(storms=1000, n_hurricanes=100):
    yield "storms", speed(storms)
    yield "split_lines", splitting(storms)
    if n_hurricanes and LARGE_FEEDER.exists():
        yield "hurricanes", hurricanes(n_hurricanes)
    yield "ideal_storms", ideal_runs(storms)
