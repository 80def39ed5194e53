"""Normal operation in each step, by an AC power flow of the intact net."""

from dataclasses import dataclass

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits, eased, intact_notes, read_limits
from pp_mer.ac.state import intact
from pp_mer.common.types import Array, Net
from pp_mer.feeder.timeline import Timeline
from pp_mer.feeder.view import Feeder


@dataclass(frozen=True)
class Baseline:
    """The intact net in each step: what a plan is checked with, and against."""

    power_flow: PowerFlow
    timeline: Timeline
    limits: list[Limits]  # by step
    vm_pu: Array  # (steps, nodes); NaN where the intact net is dead
    notes: list[str]

    @property
    def feeder(self) -> Feeder:
        """The whole net, with nothing lumped."""
        return self.power_flow.feeder


def read_baseline(net: Net, feeder: Feeder, timeline: Timeline) -> Baseline:
    """Solve the intact net once for each distinct step, and ease the limits that it breaks."""
    power_flow = PowerFlow(net, feeder)
    stated = read_limits(net, feeder)
    injections = [row.tobytes() for row in np.hstack([timeline.p_mw, timeline.q_mvar, timeline.normal_mw])]
    first_alike = [injections.index(each) for each in injections]  # by step: the first step that equals it
    distinct = sorted(set(first_alike))
    states = [intact(feeder, timeline.p_mw[k], timeline.q_mvar[k], timeline.units(feeder, k)) for k in distinct]
    limits = {}
    vm_pu = np.full((len(injections), feeder.n_nodes), np.nan)
    broken = []
    for step, state, flow in zip(distinct, states, power_flow.solve(states)):
        limits[step], found = eased(feeder, stated, state, flow)
        broken += found
        if flow is not None:
            vm_pu[step, state.nodes] = flow.vm_pu
    by_step = [limits[step] for step in first_alike]
    return Baseline(power_flow, timeline, by_step, vm_pu[first_alike], intact_notes(broken))
