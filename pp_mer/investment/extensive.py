"""The extensive form: all faults in one model, as Home-Ortiz et al. solve it. It checks the decomposition on small cases."""

import logging

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Array, Progress
from pp_mer.investment.archive import FaultSchedule
from pp_mer.investment.first_stage import Decision, FirstStage, Purchase
from pp_mer.investment.recourse import Recourse
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver, Task

logger = logging.getLogger(__name__)


class _ExtensiveMatrix(Matrix):
    """The faults' matrices side by side, and a row for the budget. It maximises the negative of the cost (1).

    Each fault has its own copy of the first stage. The first fault's copy bears the prices and the budget.
    """

    def __init__(self, stage: FirstStage, models: list[Recourse]) -> None:
        matrices = [model.matrix for model in models]
        assets = stage.archive.study.assets
        self.first_columns = np.cumsum([0, *(len(matrix.gain) for matrix in matrices)])  # by fault, and the end
        self.owned = np.array([first + model.columns.owned.at for first, model in zip(self.first_columns, models)])
        bought = self.owned[0]
        price_by_unit = stage.unit_cost[assets.asset_of_unit]

        self.low = np.concatenate([matrix.low for matrix in matrices])
        self.high = np.concatenate([matrix.high for matrix in matrices])
        self.high[bought] = assets.owned(stage.max_units)
        self.integer = np.concatenate([matrix.integer for matrix in matrices])

        # Shedding costs what all demand would, less what is served.
        self.gain = np.concatenate([price * matrix.gain for price, matrix in zip(stage.cost_per_mwh, matrices)])
        self.gain[bought] -= price_by_unit
        self.offset = -stage.cost_of_all_demand

        budget_row = csr_array((price_by_unit, bought, [0, len(bought)]), (1, len(self.gain)))
        self.rows = vstack([block_diag([matrix.rows for matrix in matrices], "csr"), budget_row], "csr")
        self.row_low = np.concatenate([*(matrix.row_low for matrix in matrices), [-np.inf]])
        self.row_high = np.concatenate([*(matrix.row_high for matrix in matrices), [stage.terms.budget]])

    def nonanticipativity(self) -> Array:
        """Return the pairs of columns that must be equal, so that every fault has the same assets."""
        first, others = self.owned[0], self.owned[1:]
        return np.column_stack([np.tile(first, len(others)), others.ravel()])


def solve_extensive_form(stage: FirstStage, seconds: float, report: Progress) -> Decision:
    """Solve all faults and the first stage at once, and enter the schedules in the archive."""
    models = _build_models(stage, seconds, report)
    # The extensive form has no choice under which a fault breaks a limit, while the operator can always leave such a
    # fault alone. So its bound covers every choice only if every fault can be solved with nothing bought.
    bound_is_valid = all(_is_feasible_without_assets(model) for model in models)

    matrix = _ExtensiveMatrix(stage, models)
    logger.info("Solving the extensive form: %d rows and %d columns.", *matrix.rows.shape)
    solver = Solver(matrix, stage.archive.pool.solver, seconds, report, "Solving the whole model")
    task = Task(matrix.low, matrix.high, matrix.integer, seconds=seconds)
    with solver.interruptible():
        found = solver.solve(task._replace(equal=matrix.nonanticipativity(), relative=(stage.terms.gap, 0.0)))

    best = stage.priced(np.zeros_like(stage.max_units))
    if found.x is not None:
        choice = _enter_solution(stage, models, matrix, found.x)
        if choice.cost < best.cost:
            best = choice
    bound = max(-found.bound, 0.0) if bound_is_valid else 0.0
    return stage.decision(best, bound, solver.interrupted)


def _build_models(stage: FirstStage, seconds: float, report: Progress) -> list[Recourse]:
    """Build each fault's model. Refuse after the first one if all together would be too large."""
    pool = stage.archive.pool
    models = []
    for fault in stage.faults:
        models.append(Recourse(pool.study, fault, stage.max_units, stage.demand_response, pool.solver, seconds))
        within_limit("model variables", len(models[0].matrix.gain) * len(stage.faults))
        report("Building the whole model", len(models) / len(stage.faults))
    return models


def _is_feasible_without_assets(model: Recourse) -> bool:
    """Tell whether a schedule is found that keeps all limits with nothing bought."""
    model.fix_owned(np.zeros(len(model.assets.sources)))
    if model.dispatch(model.no_action()).x is not None:
        return True
    any_schedule = model.full_model()._replace(gain=np.zeros(len(model.matrix.gain)), seconds=model.solver.left_s)
    return model.solver.solve(any_schedule).x is not None


def _enter_solution(stage: FirstStage, models: list[Recourse], matrix: _ExtensiveMatrix, solution: Array) -> Purchase:
    """Enter each fault's part of a solution in the archive, and return the choice that it makes."""
    bought = solution[matrix.owned[0]] > 0.5
    for record, model, x in zip(stage.records, models, np.split(solution, matrix.first_columns[1:-1])):
        model.fix_owned(bought)
        dispatched = model.dispatch(x).x  # leaves idle the units that this fault does not need
        if dispatched is not None:
            x = dispatched
        shed_mwh = model.total_mwh - model.served_mwh(x)
        closed = tuple(model.closed_at_end(x).tolist())
        record.add_schedule(FaultSchedule(shed_mwh, model.counts_in_use(x), stage.demand_response, x, closed))
    return stage.priced(stage.archive.study.assets.counts(bought))
