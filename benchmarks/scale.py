"""A study and a restoration on 10,458 buses. Each runs in a process of its own, whose memory is watched."""

import tempfile
from pathlib import Path

import pandapower as pp

import pp_mer as pm
from benchmarks.cases import damaged, medium_voltage_lines, urban
from benchmarks.tools import table, watched


def verdict(summary):
    if "ac_ok" in summary:
        return "holds" if summary["ac_ok"] else "fails in part"
    if summary["played"]:
        replayed = summary["orders_replayed"]
        passed = replayed - len(summary["order_problems"])
        return f"{passed} of {replayed} orders hold" if replayed else "no order replayed"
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
    rows = [(f"`{line}`", f"{s:.0f}", f"{gb:.2f}", verdict(summary)) for line, (s, gb, summary) in zip(lines, runs)]
    yield "scale", table("pp-mer … | Seconds | GB | AC", rows)
