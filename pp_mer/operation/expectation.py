"""Many outages at once: on all cores, or through joblib on a cluster."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pp_mer.common.parallel import fan_out, threaded, workers
from pp_mer.common.types import Array
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.operation.model import Delivered, DeliveryModel, Fleet
from pp_mer.operation.records import Needs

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
    return model.session(fleet).deliver(breaks, bits, chance, owned)


def deliver(model: DeliveryModel, outages: ResolvedScenarios, fleet: Fleet, owned: Array | None = None) -> Delivered:
    """Operate every outage; see ``Session.deliver``."""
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


def _needs(breaks: Array, bits: Array, _: Array, model: DeliveryModel, fleet: Fleet) -> tuple[Needs, Array, Array]:
    return model.session(fleet).needs(breaks, bits)


def list_needs(model: DeliveryModel, outages: ResolvedScenarios, fleet: Fleet) -> tuple[Needs, Array, Array]:
    """List what every outage leaves unserved without MERs; see ``Session.needs``."""
    parts, counts, weighted_mw = zip(*_in_tasks(_needs, outages, model, fleet))
    steps_before = 0
    for part in parts:
        part.need["first_step"] += steps_before
        part.need["stop_step"] += steps_before
        steps_before += len(part.step)
    need = np.concatenate([part.need for part in parts], dtype=parts[0].need.dtype)
    step = np.concatenate([part.step for part in parts])
    return Needs(need, step, parts[0].target), np.concatenate(counts), np.concatenate(weighted_mw)
