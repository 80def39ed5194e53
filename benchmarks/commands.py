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
from benchmarks.tools import met, table, timed

IMPORTS = (
    "from time import perf_counter as t; a = t(); import pandapower; b = t(); import pp_mer; print((t() - b) / (b - a))"
)
RESTORE = "restore {0} --damage {0}_damage.csv --fleet {0}_fleet.csv --periods 12"
LINES = {  # with the gap and the seconds allowed
    RESTORE.format("mv_oberrhein"): (0.02, 120),
    RESTORE.format("case123"): (0.02, 120),
    "invest investment33": (0.02, None),
    "invest mv_oberrhein --candidates candidates.csv --depots depots.csv --wind 31 --fragile all": (0.05, None),
}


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


def row(line, gap, limit_s, folder):
    seconds, output = timed(lambda: python("-m", "pp_mer", *line.split(), "--json", folder=folder))
    summary = json.loads(output)
    verdict = "holds" if summary["ac_ok"] else "fails in part"
    print(output, flush=True)
    good = seconds <= (limit_s or seconds) and summary["gap"] <= gap and summary["ac_ok"]
    target = f"{gap:.0%} in {limit_s} s" if limit_s else f"{gap:.0%}"
    return (
        f"`{line}`",
        f"{seconds:.0f}",
        f"{summary['gap']:.2%}",
        verdict,
        f"{target}, {met(good)}",
    )


def measure():
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        rows = [row(line, *target, folder) for line, target in LINES.items()]
    yield "commands", table("pp-mer … | Seconds | Gap | AC | Target", rows)
    share = statistics.median(float(python("-c", IMPORTS)) for _ in range(5))
    yield "import", f"`import pp_mer` adds {share:.2%} to `import pandapower`. Target: 20%, {met(share <= 0.2)}."
