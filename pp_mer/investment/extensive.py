"""All faults in one model, as the paper solves it. It checks the decomposition on small cases."""

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Progress
from pp_mer.investment.decomposition import Decision, FirstStage, Schedule
from pp_mer.investment.recourse import Recourse
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver, Task


class _Stacked(Matrix):
    """The faults' models side by side, with the first one's ``owned`` as the first stage."""

    def __init__(self, stage: FirstStage, parts: list[Recourse]) -> None:
        matrices, assets = [part.matrix for part in parts], parts[0].assets
        self.starts = np.cumsum([0, *(len(matrix.gain) for matrix in matrices)])
        self.owned = np.array([start + matrix["owned"].at for start, matrix in zip(self.starts, matrices)])
        for name in ("low", "high", "integer", "row_low", "row_high"):
            setattr(self, name, np.concatenate([getattr(matrix, name) for matrix in matrices]))
        self.high[self.owned[0]] = assets.owned(stage.most)
        self.gain = np.concatenate([weight * matrix.gain for weight, matrix in zip(stage.weight, matrices)])
        self.offset, prices = -float(stage.weight @ [part.total for part in parts]), stage.unit_cost[assets.item]
        self.gain[self.owned[0]] -= prices
        spending = csr_array((prices, self.owned[0], [0, len(prices)]), (1, self.starts[-1]))
        self.rows = vstack([block_diag([matrix.rows for matrix in matrices], "csr"), spending], "csr")
        self.row_low, self.row_high = np.append(self.row_low, -np.inf), np.append(self.row_high, stage.budget)


def solve_whole(stage: FirstStage, seconds: float, report: Progress) -> Decision:
    """Solve the extensive form, and enter its plans in the ledger."""
    workshop, parts = stage.ledger.workshop, list[Recourse]()
    for fault in stage.faults:
        parts.append(Recourse(workshop.study, fault, stage.most, stage.response, workshop.solver, seconds))
        within_limit("model variables", len(parts[0].matrix.gain) * len(stage.faults))
        report("Building the whole model", len(parts) / len(stage.faults))
    matrix, idle = _Stacked(stage, parts), stage.priced(0 * stage.most)
    pairs = np.column_stack([np.tile(matrix.owned[0], len(parts) - 1), matrix.owned[1:].ravel()])
    solver = Solver(matrix, workshop.solver, seconds, report, "Solving the whole model")
    with solver.interruptible():
        found = solver.solve(
            Task(matrix.low, matrix.high, matrix.integer, seconds=seconds, equal=pairs, relative=(stage.gap, 0.0))
        )
    best = idle
    if found.x is not None:
        counts = np.bincount(parts[0].assets.item, found.x[matrix.owned[0]], len(stage.most)).round().astype(int)
        for fault, part, x in zip(stage.faults, parts, np.split(found.x, matrix.starts[1:-1])):
            part.own(x[part.matrix["owned"].at])
            x = x if (settled := part.settle(x).x) is None else settled
            stage.ledger.plans[fault.broken].append(
                Schedule(part.total - part.matrix.gain @ x, part.used(x), stage.response, x)
            )
        best = min(idle, stage.priced(counts), key=lambda decision: decision.cost)
    return Decision(best.counts, best.cost, float(np.clip(-found.bound, 0, best.cost)), solver.interrupted)
