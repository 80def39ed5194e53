"""Many storms, each with several variants: on all cores, or through joblib on a cluster."""

from collections.abc import Sequence

import numpy as np

from pp_mer.case.sources import Source
from pp_mer.common.parallel import fan_out, fan_out_sharing
from pp_mer.common.progress import silent
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError, LimitError
from pp_mer.feeder.view import Feeder
from pp_mer.recovery.case import FLOOD_H, RecoveryCase, read_recovery_case
from pp_mer.recovery.field.case import FieldCase, field_notes, with_dispatcher
from pp_mer.recovery.field.player import FieldPlayer
from pp_mer.recovery.ideal.case import IdealCase, with_model
from pp_mer.recovery.ideal.player import IdealPlayer
from pp_mer.recovery.ideal.states import States
from pp_mer.recovery.outcome import LostLoadCost, StormTally, joined, tally
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant

PreparedCase = FieldCase | IdealCase

# Tasks depend on the storms alone, so that sums do not depend on the number of workers.
_TASKS = 20
_SMALLEST_TASK = 5
# Work is counted in repairs times nodes. Under ideal rules, 100,000 of it take about a second.
_NODES_FOR_PYTHON = 100  # what is not compiled takes about as long as this many more nodes would
_WORK_OF_A_TASK = 500_000  # more would leave the progress bar standing
_WORTH_PROCESSES = 400_000  # below this, starting worker processes takes longer than it saves
_LARGEST_IDEAL_STORM = 10_000_000  # all its states are in memory at once, about 1.5 GB


def prepare(
    net: Net,
    feeder: Feeder,
    breaks: Array,
    mers: list[Source],
    *,
    flood_h: float = FLOOD_H,
    n_crews: int | None = None,
) -> tuple[PreparedCase, list[str]]:
    """Read a net once, for any of these MERs, and for scenarios whose bits break these links. Return with it notes."""
    case, notes = read_recovery_case(net, feeder, breaks, mers, flood_h, n_crews)
    if case.rules.is_automated:
        return with_model(case), notes
    return with_dispatcher(net, case), [*notes, *field_notes(case)]


def work_of_a_repair(feeder: Feeder) -> int:
    """Estimate the work that each repair adds to playing a storm."""
    return feeder.n_nodes + _NODES_FOR_PYTHON


def _storm_work(case: RecoveryCase, storms: Sequence[Storm]) -> Array:
    return np.array([len(storm.column) for storm in storms]) * work_of_a_repair(case.feeder)


def _check_ideal(case: IdealCase, storms: Sequence[Storm], variants: Sequence[Variant]) -> None:
    work = _storm_work(case, storms)
    if work.max() > _LARGEST_IDEAL_STORM:
        raise LimitError(
            f"A storm with {len(storms[int(work.argmax())].column):,} repairs is too large to play on "
            f"{len(case.feeder.bus):,} buses. Check the wind and the fragility curves, or play one feeder at a time."
        )
    if any(variant.absent_units for variant in variants):
        raise InputError('Standby generators are compared only under field rules. Set the option rules="field".')


def _play_task(
    case: PreparedCase,
    plays: list[tuple[Variant, Sequence[Storm]]],
    chance: Array,
    detailed: bool,
    cost: LostLoadCost | None,
) -> list[StormTally | None]:
    player = FieldPlayer(case) if isinstance(case, FieldCase) else IdealPlayer(case)
    by_variant = player.outcomes(plays, detailed=detailed)
    return [tally(case, outcomes, chance[: len(outcomes)], cost) if outcomes else None for outcomes in by_variant]


def play_storms(
    case: PreparedCase,
    storms: Sequence[Storm],
    chance: Array,
    variants: Sequence[Variant],
    *,
    detailed: bool = False,
    cost: LostLoadCost | None = None,
    n_jobs: int | None = None,
    report: Progress = silent,
) -> list[StormTally]:
    """Play the storms, and return a tally for each of the variants. ``detailed`` adds each storm's course in time."""
    work = _storm_work(case, storms)
    even_size = max(-(-len(storms) // _TASKS), _SMALLEST_TASK)
    size = max(min(even_size, int(_WORK_OF_A_TASK / max(work.mean(), 1.0))), 1)
    plays = [(variant._replace(storms=None), (variant.storms or storms)[: variant.first]) for variant in variants]
    parts = [slice(start, start + size) for start in range(0, len(storms), size)]
    parts.sort(key=lambda part: -work[part].sum())  # or else all workers would wait for the largest at the end
    tasks = [([(variant, its[part]) for variant, its in plays], chance[part], detailed, cost) for part in parts]

    stage = f"Playing {len(storms):,} storms"
    report(stage, 0.0)
    if isinstance(case, FieldCase):
        case.compile()  # once, if it must be, and not in every thread
        finished = fan_out_sharing(_play_task, case, tasks, n_jobs)
    else:
        _check_ideal(case, storms, variants)
        large = bool(work.sum() > _WORTH_PROCESSES)
        if large:
            States(case)  # compiles likewise
        finished = fan_out(_play_task, [(case, *task) for task in tasks], n_jobs, large)
    done = {}
    for position, tallies in finished:
        done[parts[position].start] = tallies
        report(stage, len(done) / len(tasks))
    by_variant = zip(*(done[start] for start in sorted(done)))
    return [joined([part for part in tallies if part is not None]) for tallies in by_variant]
