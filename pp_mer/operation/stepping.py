"""The delivered model for a study that steps through time, where each state depends on the one before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import typeof

from pp_mer.ac.operating_point import OperatingPoint
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.operation.model import DeliveryModel, Fleet, Session
from pp_mer.operation.outages import Job, Tally, operate_outages
from pp_mer.operation.records import DEAD, NONE, Network
from pp_mer.operation.workspace import needs_room


class Step(NamedTuple):
    """The net in one state."""

    share: Array  # by load of the model: how much of it is served
    unit_mw: Array  # by unit of the stepper: what it feeds
    unit_runs: Array  # also if it only holds the voltage, or only gives Mvar
    island: Array  # by node: a node that stands for its island, or NONE if it cannot be live
    price: Array  # by node: the weighted MW that one more MW here would serve; inf where it is dead
    holds: bool


class Stepper(Session):
    """A session whose demand, ratings and MER places change from call to call. All load is worth switching for.

    ``units`` lists the grids, then the local units that can feed anything, then the MERs in the order given.
    """

    def __init__(self, model: DeliveryModel, mers: Sequence[Unit], breaks: Array) -> None:
        # A session orders its MERs by size, for driving. These stay where they are put, so they keep their order.
        session = model.session(Fleet([mer._replace(max_p_mw=0.0) for mer in mers]), all_load=True)
        vars(self).update(vars(session))
        # The loads are written to. And joblib hands large arrays over read-only, for which numba would compile anew.
        self._network = Network(*(np.array(array) for array in self._network))
        self._units[self._first_mer :] = mers
        self.units: Sequence[Unit] = self._units
        self.first_mer = self._first_mer

        self._bits = np.zeros((1, (len(breaks) + 7) // 8), np.uint8)
        job = Job(
            breaks=model.source_breaks(breaks),
            bits=self._bits,
            chance=np.zeros(1),
            home=self._home,
            owned=np.zeros((1, len(self._home)), bool),
            moved=False,
            by_zone=model.feeder.isolation == "zone",
            least_weight=self._least_weight,
        )
        self._tally = Tally(
            weighted_mw=np.zeros((1, 1)),
            critical_mw=np.zeros((1, 1)),
            holds=np.zeros((1, 1), bool),
            site=np.zeros((1, len(mers)), np.int64),
            load_risk=np.zeros((1, len(self._network.load), 2)),
            need_count=np.zeros(0, np.int64),
            needs=needs_room(0, 0, 0),
        )
        self._arguments = (self._network, *self._space, job, self._tally)
        # numba would work out these types anew in each call, which takes longer than most states do.
        self._operate = operate_outages.compile(tuple(typeof(argument) for argument in self._arguments))

    def step(self, failed: int, load_mva: Array, normal_mva: Array, max_p_mw: Array, mer_nodes: Array) -> Step:
        """Operate the net while the columns of ``breaks`` whose bits are set in ``failed`` are out.

        ``load_mva`` is by load of the model; ``normal_mva``, the set point, and ``max_p_mw`` are by unit.
        A MER that is not connected has the node NONE.
        """
        now = self._space.state
        self._bits[0] = np.frombuffer(failed.to_bytes(self._bits.size, "little"), np.uint8)
        self._network.load["power"] = load_mva
        now.source["normal"] = normal_mva
        now.source["max_p"] = max_p_mw
        self._home[self._first_mer :] = mer_nodes
        self._operate(*self._arguments)
        return Step(
            share=now.share.copy(),
            unit_mw=now.source["power"].real.copy(),
            unit_runs=now.source["slack"] | (now.source["power"] != 0),
            island=np.where(now.node["blocked"], NONE, now.node["root"]),
            price=np.where(now.node["supply"] == DEAD, np.inf, now.node["price"]),
            holds=bool(self._tally.holds[0, 0]),
        )

    def ratings(self) -> tuple[Array, Array]:
        """Return each unit's complex set point and its most MW, as the model has them. Call it before any step."""
        sources = self._space.state.source
        max_p_mw = sources["max_p"].copy()
        max_p_mw[self._first_mer :] = [mer.max_p_mw for mer in self._units[self._first_mer :]]
        return sources["normal"].copy(), max_p_mw

    def last_state(self) -> OperatingPoint:
        """Return the last step for pandapower, with each unit at the rating that it had there."""
        state = self._ac_state()
        max_p_mw = self._space.state.source["max_p"]
        rating = {(unit.table, unit.element): float(mw) for unit, mw in zip(self._units, max_p_mw)}
        sources = []
        for source in state.sources:
            unit = source.unit._replace(max_p_mw=rating[source.unit.table, source.unit.element])
            sources.append(source._replace(unit=unit))
        return replace(state, sources=sources)
