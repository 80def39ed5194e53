"""A study and a restoration on 10,458 buses. Each runs in a process of its own, whose memory is watched."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandapower as pp
import psutil

import pp_mer as pm
from benchmarks.cases import damaged, medium_voltage_lines, urban
from benchmarks.tools import met, table


def watched(line, folder):
    """Run a command. Return its seconds, the most GB that it and its workers held together, and its summary."""
    start, most = time.perf_counter(), 0
    command = [sys.executable, "-m", "pp_mer", *line.split(), "--json"]
    with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                most = max(most, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
        return time.perf_counter() - start, most / 1e9, json.load(process.stdout)


def measure():
    net = urban()
    net.pop("profiles")
    pm.create_fragility(net, net.line.index, p_normal=0.02)
    damaged(net, 10, 5, 1.0, lines=medium_voltage_lines(net))
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, str(Path(folder) / "urban.json"))
        lines = (
            "study urban.json --wind 0",
            "study urban.json --wind 0 --scenarios 100000",
            "restore urban.json --periods 12",
        )
        (one_s, one_gb, _), (ten_s, ten_gb, _), (plan_s, _, plan) = runs = [watched(line, folder) for line in lines]
    targets = (
        f"120 s and 2 GB, {met(one_s < 120 and one_gb < 2)}",
        f"12 × the time and 2 × the memory, {met(ten_s <= 12 * one_s and ten_gb < 2 * one_gb)}",
        f"300 s and AC-feasible, {met(plan_s < 300 and plan['ac_ok'])}",
    )
    rows = [
        (f"`{line}`", f"{s:.0f}", f"{gb:.2f}", f"{summary['gap']:.1%}", aim)
        for line, (s, gb, summary), aim in zip(lines, runs, targets)
    ]
    yield "scale", table("pp-mer … | Seconds | GB | Gap | Target", rows)
