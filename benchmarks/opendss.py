"""The import of five public OpenDSS feeders, and ``study`` and ``restore`` on the three largest.

The feeders are no part of the repository. Set ``PP_MER_OPENDSS`` to a folder that holds them as in ``FEEDERS``.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import pp_mer as pm
from benchmarks.cases import fleet
from benchmarks.tools import table, timed, watched

FEEDERS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "34Bus/ieee34Mod1.dss",
    "IEEE 123": "123Bus/IEEE123Switches.dss",
    "EPRI ckt5": "ckt5/Master_ckt5.dss",
    "IEEE 8500": "8500-Node/Master.dss",
}
MER_MW = {"IEEE 123": 0.4, "EPRI ckt5": 0.8, "IEEE 8500": 1.0}  # the feeders on which the commands run


def agreement(name, net, seconds):
    found = pm.check_net(net)
    return (
        name,
        len(net.bus),
        f"{found.opendss_source_mw:.3f}",
        f"{found.opendss_source_error_percent:+.2f}",
        f"{found.opendss_vm_error_pu:+.4f}",
        f"{seconds:.1f}",
        "yes" if found.opendss_agrees else "**no**",
    )


def write_inputs(net, p_mw, folder):
    """Damage three lines of the three-phase primary and three laterals, and repair one an hour from hour 3 on."""
    primary = net.line[(net.line.from_bus.map(net.bus.vn_kv) > 1) & (net.line.type == "ol")]
    lines = pd.concat(
        [primary[(primary.phases == "abc") == trunk].sample(3, random_state=0) for trunk in (True, False)]
    )
    damage = pd.DataFrame({"line": lines.name.to_numpy(), "repaired_h": [8, 5, 3, 4, 6, 7]})
    damage.to_csv(folder / "damage.csv", index=False)
    fleet(net, 3, p_mw).to_csv(folder / "fleet.csv", index=False)


def command_rows(name, net, script):
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(net, MER_MW[name], Path(folder))
        (Path(folder) / "feeder.dss").write_text(f'Redirect "{script}"\n', encoding="utf-8")
        for command, options in (("study", ""), ("restore", "--damage damage.csv --fleet fleet.csv")):
            seconds, gb, summary = watched(f"{command} feeder.dss {options}", folder)
            yield name, f"`{command}`", f"{seconds:.0f}", f"{gb:.2f}", outcome(summary)


def outcome(summary):
    if "phases_ok" not in summary:
        return f"a fleet of {len(summary['fleet'])}"
    balanced, by_phase = ("holds" if summary[key] else "**fails**" for key in ("ac_ok", "phases_ok"))
    return f"balanced: {balanced}; by phase: {by_phase}, plan {summary['phase_rounds']}, at a cost of {summary['phase_cost']:.1%}"


def measure():
    if "PP_MER_OPENDSS" not in os.environ:
        print("opendss: skipped. Set PP_MER_OPENDSS to the folder of the public feeders.")
        return
    scripts = {name: Path(os.environ["PP_MER_OPENDSS"]).absolute() / file for name, file in FEEDERS.items()}
    nets = {}
    rows = []
    for name, script in scripts.items():
        seconds, nets[name] = timed(partial(pm.net_from_opendss, script))
        rows.append(agreement(name, nets[name], seconds))
    header = "Feeder | Buses | Source MW in OpenDSS | Difference, % of load | Largest difference, pu | Seconds | Agrees"
    yield "opendss-agreement", table(header, rows)
    rows = [row for name in MER_MW for row in command_rows(name, nets[name], scripts[name])]
    yield "opendss-commands", table("Feeder | Command | Seconds | GB | Result", rows)
