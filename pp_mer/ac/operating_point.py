"""What an AC power flow takes and gives, by node and branch of a feeder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder

# How a source behaves, named by the pandapower table that stands for it.
FIXED = "sgen"  # gives its MW and Mvar
REGULATING = "gen"  # gives its MW, and holds its voltage
SLACK = "ext_grid"  # holds its voltage, and balances its island


class Setpoint(NamedTuple):
    """What a unit is told to do."""

    unit: Unit
    mode: str
    p_mw: float = 0.0
    q_mvar: float = 0.0
    vm_pu: float = 1.0


@dataclass(frozen=True)
class OperatingPoint:
    """Live nodes, each connected to a slack source."""

    nodes: Array  # ascending
    closed: Array  # branches
    stubs: Array  # open branches that still hang on a live node, and draw their charging current
    p_mw: Array  # demand served, along nodes
    q_mvar: Array
    sources: list[Setpoint]

    @property
    def key(self) -> tuple:
        """What is equal for two points just if they are the same."""
        arrays = (self.nodes, self.closed, self.stubs, self.p_mw, self.q_mvar)
        return *(array.tobytes() for array in arrays), *self.sources


@dataclass(frozen=True)
class Flow:
    """A converged power flow."""

    vm_pu: Array  # along the point's nodes
    branch: Array  # along its closed branches: percent loading, and the larger end's MW and Mvar
    source: Array  # along its sources: MW and Mvar
    va_degree: Array | None = None  # along its nodes; only pandapower gives them


def live_branches(feeder: Feeder, live: Array, closed: Array, failed: Array) -> tuple[Array, Array]:
    """Return the closed branches and the stubs on the nodes marked ``live``."""
    branches = feeder.branches
    live_end = live[branches.ends]
    attached = (live_end & ~branches.gap).any(axis=1)
    is_open = branches.present & ~closed & ~failed
    stubs = attached & is_open & (branches.table != "switch")
    return np.flatnonzero(closed & live_end[:, 0]), np.flatnonzero(stubs)


def grid_source(grid: Unit) -> Setpoint:
    """Put a connection to the upstream grid to work."""
    return Setpoint(grid, SLACK, vm_pu=grid.vm_pu)


def normal_source(unit: Unit) -> Setpoint:
    """Run a local unit as the net has it."""
    return Setpoint(unit, REGULATING if unit.table == "gen" else FIXED, unit.p_mw, unit.q_mvar, unit.vm_pu)


def intact(feeder: Feeder, p_mw: Array, q_mvar: Array, units: list[Unit]) -> OperatingPoint:
    """Return the undamaged net with this demand by node, and these units at their set points."""
    closed = feeder.branches.closed
    label = feeder.islands(closed)
    live = np.isin(label, label[[grid.node for grid in feeder.grids]])
    running = [unit for unit in units if live[unit.node] and (unit.p_mw or unit.q_mvar or unit.table == "gen")]
    sources = [*map(grid_source, feeder.grids), *map(normal_source, running)]
    branches = live_branches(feeder, live, closed, np.zeros(len(closed), bool))
    return OperatingPoint(np.flatnonzero(live), *branches, p_mw[live], q_mvar[live], sources)
