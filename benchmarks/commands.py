"""The command line from start to finish, and the cost of the import."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandapower.networks as pn

import pp_mer as pm
from benchmarks.cases import fleet, storm_damage
from benchmarks.tools import table, timed

IMPORTS = (
    "from time import perf_counter as t; a = t(); import pandapower; b = t(); import pp_mer; print((t() - b) / (b - a))"
)
RESTORE = "restore {0} --damage {0}_damage.csv --fleet {0}_fleet.csv --periods 12"
LINES = (
    RESTORE.format("mv_oberrhein"),
    RESTORE.format("case123"),
    "invest investment33",
    "invest mv_oberrhein --candidates candidates.csv --depots depots.csv --wind 31 --fragile all",
)


def write_inputs(folder):
    oberrhein = pn.mv_oberrhein()
    for name, net, p_mw in (("mv_oberrhein", oberrhein, 1.5), ("case123", pm.networks.case123(), 0.4)):
        storm_damage(net, 8).to_csv(folder / f"{name}_damage.csv", index=False)
        fleet(net, 3, p_mw).to_csv(folder / f"{name}_fleet.csv", index=False)
    candidates = oberrhein.load.sample(3, random_state=0)[["bus"]].assign(max_p_kw=1500, cost=5000, grid_forming=True)
    candidates.to_csv(folder / "candidates.csv", index=False)
    (folder / "depots.csv").write_text("bus,max_units,unit_p_kw,unit_e_kwh,unit_cost\n39,2,500,1000,1000\n")


def python(*arguments, folder=None):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=True).stdout


def row(line, folder):
    seconds, output = timed(lambda: python("-m", "pp_mer", *line.split(), "--json", folder=folder))
    summary = json.loads(output)
    verdict = "holds" if summary["ac_ok"] else "fails in part"
    print(output, flush=True)
    if "unserved_gap" in summary:
        gap = f"{summary['unserved_gap']:.1%} of the energy not served"
    else:
        gap = f"{summary['gap']:.1%} of the total cost"
    return f"`{line}`", f"{seconds:.0f}", gap, verdict


def measure():
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        rows = [row(line, folder) for line in LINES]
    yield "commands", table("pp-mer … | Seconds | Gap | AC", rows)
    share = statistics.median(float(python("-c", IMPORTS)) for _ in range(5))
    yield "import", f"`import pp_mer` adds {share:.2%} to `import pandapower`."
