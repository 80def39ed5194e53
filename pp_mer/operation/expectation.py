"""Many outages at once: on all cores, or through joblib on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from pp_mer.common.parallel import fan_out, threaded, workers
from pp_mer.common.types import Array
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.operation.deficits import sum_gains
from pp_mer.operation.model import DeliveryModel, Fleet
from pp_mer.operation.operator import Delivered, Operator
from pp_mer.operation.records import SOURCE, Deficits

R = TypeVar("R")
# Tasks depend on the outages alone, so that sums do not depend on the number of workers.
_TASKS = 16
_SMALLEST_TASK = 8
_LARGEST_TASK = 1000


def _distinct(outages: ResolvedScenarios) -> tuple[ResolvedScenarios, Array]:
    """Keep each outage once. Return with them the row that stands for each of the given ones."""
    known: dict[bytes, int] = {}
    stands_for = np.array([known.setdefault(row.tobytes(), len(known)) for row in outages.bits])
    first = np.unique(stands_for, return_index=True)[1]
    return ResolvedScenarios(
        outages.breaks, outages.bits[first], np.bincount(stands_for, outages.probability)
    ), stands_for


def _in_tasks(work: Callable[..., R], outages: ResolvedScenarios, *arguments: Any) -> Iterator[R]:
    """Call ``work(breaks, bits, chance, *arguments)`` on runs of outages, and yield the results in order."""
    size = int(np.clip(-(-len(outages.bits) // _TASKS), _SMALLEST_TASK, _LARGEST_TASK))
    runs = [slice(start, start + size) for start in range(0, len(outages.bits), size)]
    tasks = [(outages.breaks, outages.bits[run], outages.probability[run], *arguments) for run in runs]
    if workers(None, large=False) == 1:  # no cluster; the compiled loop releases the GIL, so threads will do
        yield from threaded(lambda task: work(*task), tasks)
        return
    done = dict(fan_out(work, tasks, None))
    yield from (done[position] for position in range(len(tasks)))


def _deliver(breaks: Array, bits: Array, chance: Array, model: DeliveryModel, fleet: Fleet, owned: Any) -> Delivered:
    return Operator(model, fleet).deliver(breaks, bits, chance, owned)


def deliver(model: DeliveryModel, outages: ResolvedScenarios, fleet: Fleet, owned: Array | None = None) -> Delivered:
    """Operate every outage; see ``Operator.deliver``."""
    distinct, rows = _distinct(outages)
    parts = list(_in_tasks(_deliver, distinct, model, fleet, owned))
    return Delivered(
        weighted_mw=np.concatenate([part.weighted_mw for part in parts])[rows],
        critical_mw=np.concatenate([part.critical_mw for part in parts])[rows],
        holds=np.concatenate([part.holds for part in parts])[rows],
        mer_node=np.concatenate([part.mer_node for part in parts])[rows],
        load_risk=np.sum([part.load_risk for part in parts], axis=0),
        work=sum(part.work for part in parts),
    )


def _list_deficits(
    breaks: Array, bits: Array, _: Array, model: DeliveryModel, fleet: Fleet
) -> tuple[Deficits, Array, Array]:
    return Operator(model, fleet).list_deficits(breaks, bits)


class Unserved:
    """What each outage leaves unserved without MERs, to estimate their gain with no switching and no power flow.

    ``fleet`` gives only the stations. ``elc_mw`` is the weighted critical load that each outage loses.
    """

    def __init__(self, model: DeliveryModel, outages: ResolvedScenarios, fleet: Fleet) -> None:
        parts, counts, elc_mw = zip(*_in_tasks(_list_deficits, outages, model, fleet))
        blocks_before = 0
        for part in parts:
            part.deficit["first_block"] += blocks_before
            part.deficit["stop_block"] += blocks_before
            blocks_before += len(part.block)
        self.elc_mw: Array = np.concatenate(elc_mw)
        self._deficit = np.concatenate([part.deficit for part in parts], dtype=parts[0].deficit.dtype)
        self._block = np.concatenate([part.block for part in parts])
        self._counts = np.concatenate(counts)
        self._first = np.append(0, np.cumsum(self._counts))
        self._lightest_weight = model.loads.lightest_weight

    def gains(self, max_p_mw: Sequence[float], classes: Sequence[int]) -> Array:
        """Estimate by outage the weighted MW that MERs serve, each of a power and a class of ``Sites``."""
        mers = np.zeros(len(max_p_mw), SOURCE)
        mers["max_p"] = max_p_mw
        mers["reach"] = classes
        mers["spare"] = True
        by_size = np.argsort(-mers["max_p"], kind="stable")
        gains = np.zeros(len(self._counts))
        sum_gains(self._deficit, self._block, self._first, mers, by_size, np.zeros(len(mers), np.int64), gains)
        return gains * self._lightest_weight

    def in_sourceless_parts(self) -> tuple[Array, Array, Array, Array]:
        """List the load that only a MER could energise, as each block's outage, MW and weight.

        Return last, by outage, the MW of the generation there that would follow the MERs.
        """
        deficit = self._deficit
        outage = np.repeat(np.arange(len(self._counts)), self._counts)
        following_mw = np.bincount(outage, deficit["following_mw"] * deficit["sourceless"], len(self._counts))
        of_block = np.repeat(np.arange(len(deficit)), deficit["stop_block"] - deficit["first_block"])
        chosen = deficit["sourceless"][of_block]
        block = self._block[chosen]
        return outage[of_block][chosen], block["mw"], block["weight"] * self._lightest_weight, following_mw
