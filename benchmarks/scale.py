"""A study and a restoration on 10,458 buses. Each runs in a process of its own, whose memory is watched."""

import tempfile
from pathlib import Path

import pandapower as pp

import pp_mer as pm
from benchmarks.cases import damaged, medium_voltage_lines, urban
from benchmarks.tools import met, table, watched


def verdict(summary):
    if "ac_ok" in summary:
        return "holds" if summary["ac_ok"] else "fails in part"
    return f"{summary['ac_ok_probability']:.1%} of {summary['ac_scenarios']} hold"


def measure():
    net = urban()
    net.pop("profiles")
    pm.create_fragility(net, net.line.index, p_normal=0.02)
    damaged(net, 10, 5, 1.0, lines=medium_voltage_lines(net))
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, str(Path(folder) / "urban.json"))
        lines = (
            "study urban.json --wind 0 --outage-h 72",
            "study urban.json --wind 0 --outage-h 72 --scenarios 100000",
            "restore urban.json --periods 12",
            "study urban.json --wind 0",
        )
        runs = [watched(line, folder) for line in lines]
    (one_s, one_gb, study), (ten_s, ten_gb, _), (plan_s, _, plan), (played_s, played_gb, _) = runs
    checked = study["ac_scenarios"] >= 100
    targets = (
        f"120 s, 2 GB and 100 scenarios in AC, {met(one_s < 120 and one_gb < 2 and checked)}",
        f"12 × the time and 2 × the memory, {met(ten_s <= 12 * one_s and ten_gb < 2 * one_gb)}",
        f"300 s and AC-feasible, {met(plan_s < 300 and plan['ac_ok'])}",
        f"600 s and 2 GB, {met(played_s < 600 and played_gb < 2)}",
    )
    rows = [
        (f"`{line}`", f"{s:.0f}", f"{gb:.2f}", verdict(summary), aim)
        for line, (s, gb, summary), aim in zip(lines, runs, targets)
    ]
    yield "scale", table("pp-mer … | Seconds | GB | AC | Target", rows)
