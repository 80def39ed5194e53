"""The islands as the delivered model runs them, judged by pandapower."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.ac.operating_point import SLACK, OperatingPoint
from pp_mer.common.types import Array
from pp_mer.feeder.view import Feeder
from pp_mer.operation.model import DeliveryModel, Fleet
from pp_mer.operation.operator import Operator
from pp_mer.operation.records import FED
from pp_mer.planning.validation.judge import Checked, Judge, Occurrences


class _DeliveredIsland(NamedTuple):
    state: OperatingPoint
    on_grid: bool
    weighted_mw: Array  # along the state's nodes: the critical load that is served


def _split(feeder: Feeder, whole: OperatingPoint, supply: Array, weighted_mw: Array) -> Iterator[_DeliveredIsland]:
    """Take an operated net apart into its islands."""
    ends = feeder.branches.ends
    label = feeder.islands(whole.closed)
    source_label = label[[source.unit.node for source in whole.sources]]
    for island in np.unique(label[whole.nodes]):
        inside = label[whole.nodes] == island
        hanging = (label[ends[whole.stubs]] == island) & ~feeder.branches.gap[whole.stubs]
        state = OperatingPoint(
            nodes=whole.nodes[inside],
            closed=whole.closed[label[ends[whole.closed, 0]] == island],
            stubs=whole.stubs[hanging.any(axis=1)],
            p_mw=whole.p_mw[inside],
            q_mvar=whole.q_mvar[inside],
            sources=[whole.sources[s] for s in np.flatnonzero(source_label == island)],
        )
        yield _DeliveredIsland(state, bool(supply[state.nodes[0]] == FED), weighted_mw[state.nodes])


def _fingerprint(island: _DeliveredIsland) -> bytes:
    state = island.state
    sources = [(*source.unit[:3], source.mode, source.p_mw, source.q_mvar, source.vm_pu) for source in state.sources]
    parts = [array.tobytes() for array in (state.nodes, state.closed, state.stubs, state.p_mw, state.q_mvar)]
    return hashlib.blake2b(b"|".join([*parts, repr(sources).encode()])).digest()


class DeliveredIslands:
    """The distinct islands of some outages, each with its verdict."""

    def __init__(self, judge: Judge, model: DeliveryModel, fleet: Fleet, breaks: Array, bits: Array) -> None:
        self._feeder = model.feeder
        self._islands: list[_DeliveredIsland] = []
        operator = Operator(model, fleet)
        asked_mw = model.loads.elc_mw
        position_of: dict[bytes, int] = {}
        self._of_scenario: list[list[int]] = []
        for row in bits:
            operated = operator.operate(breaks[np.unpackbits(row, count=len(breaks), bitorder="little") > 0])
            weighted_mw = np.bincount(model.loads.node, asked_mw * operated.share, self._feeder.n_nodes)
            positions = []
            for island in _split(self._feeder, operator.operating_point(), operated.supply, weighted_mw):
                positions.append(position_of.setdefault(_fingerprint(island), len(self._islands)))
                if positions[-1] == len(self._islands):
                    self._islands.append(island)
            self._of_scenario.append(positions)
        self._verdicts = judge.verdicts([island.state for island in self._islands])
        self._holds = self._verdicts["ac_ok"].to_numpy()

    def confirmed(self, scenario: int) -> tuple[Array, Array]:
        """Return, by node, the weighted critical MW that are served in AC, and whether its island fails there."""
        served_mw = np.zeros(self._feeder.n_nodes)
        fails = np.zeros(self._feeder.n_nodes, bool)
        for position in self._of_scenario[scenario]:
            island = self._islands[position]
            served_mw[island.state.nodes] = island.weighted_mw * self._holds[position]
            fails[island.state.nodes] = not self._holds[position]
        return served_mw, fails

    def checked(self) -> Checked:
        """Describe the islands. One that fails counts as wholly lost, since the model knows no better way to run it."""
        slacks = [next(s.unit.node for s in island.state.sources if s.mode == SLACK) for island in self._islands]
        served_mw = np.array([island.weighted_mw.sum() for island in self._islands])
        places = pd.DataFrame(
            {
                "supply": np.array(["grid" if island.on_grid else "microgrid" for island in self._islands], object),
                "bus": self._feeder.bus[slacks],
                "n_buses": np.array([len(island.state.nodes) for island in self._islands], int),
            }
        )
        table = places.join(self._verdicts).assign(
            served_mw=served_mw, shed_mw=served_mw * ~self._holds, ac_ok_after_shedding=self._holds
        )
        pairs = [(scenario, island) for scenario, islands in enumerate(self._of_scenario) for island in islands]
        return Checked(table, Occurrences(*np.array(pairs, int).reshape(-1, 2).T))
