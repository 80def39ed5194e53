"""The way of one case: choose, score on fresh faults, compare with switching alone, and validate in AC."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.arguments import choice
from pp_mer.common.types import Array, Net, Progress
from pp_mer.investment.archive import Archive
from pp_mer.investment.decomposition import solve_by_decomposition
from pp_mer.investment.extensive import solve_extensive_form
from pp_mer.investment.first_stage import Decision, FirstStage, Terms
from pp_mer.investment.proof import on_unreduced_feeder
from pp_mer.investment.results import CaseResults, RestoredFault, case_results
from pp_mer.investment.study import Fault
from pp_mer.investment.validation import Validated, ValidationTask, validate_schedule
from pp_mer.optimization.clock import Clock
from pp_mer.tables.checks import option

logger = logging.getLogger(__name__)


class CaseScope(NamedTuple):
    """What a case may use besides switching."""

    generators: bool
    storage_and_demand_response: bool


# Home-Ortiz et al., section 3.
CASES = {
    "I": CaseScope(generators=False, storage_and_demand_response=False),
    "II": CaseScope(generators=True, storage_and_demand_response=False),
    "III": CaseScope(generators=False, storage_and_demand_response=True),
    "IV": CaseScope(generators=True, storage_and_demand_response=True),
}
METHODS = {"decomposition": solve_by_decomposition, "whole": solve_extensive_form}

_SEARCH_SHARE = 0.8  # of the time limit. The rest restores the fresh faults, whose score is too poor without it
# Of the time limit, on top of it: for case I on the same faults. With less, its poor schedules overstate the benefit.
_SWITCHING_SHARE = 0.5


@dataclass
class CaseSolver:
    """A study with its faults and terms, for one case after another."""

    net: Net
    archive: Archive
    faults: list[Fault]
    fresh_faults: list[Fault]
    terms: Terms
    has_solved_case_i: bool = False

    def solve_case(self, case: str, method: str, time_limit_s: float, report: Progress) -> CaseResults:
        """Choose the assets, restore the fresh faults with them, and validate all schedules in AC."""
        clock = Clock()
        stage = self._first_stage(case, self.faults)
        logger.info("Case %s: choosing among %d units for %d faults.", case, stage.max_units.sum(), len(stage.faults))
        search_limit_s = time_limit_s * _SEARCH_SHARE if self.fresh_faults else time_limit_s
        decision = on_unreduced_feeder(stage, METHODS[method](stage, search_limit_s, report))
        search_time_s = clock.elapsed_s
        logger.info("Case %s costs %.6g; the bound is %.6g.", case, decision.cost, decision.bound)

        fresh_faults = [] if decision.interrupted else self.fresh_faults
        if fresh_faults:
            logger.info("Case %s: scoring the choice on %d fresh faults.", case, len(fresh_faults))
            left_s = time_limit_s - min(search_time_s, search_limit_s)  # a search that overran takes none of it
            self._first_stage(case, fresh_faults).refine(decision.counts, left_s, report, "Fresh scenarios")

        self.has_solved_case_i |= case == "I"
        if case != "I" and not decision.interrupted:
            decision = self._after_switching_alone(stage, decision, _SWITCHING_SHARE * time_limit_s, report)

        logger.info("Case %s: validating the schedules in AC.", case)
        restored = self._restored(fresh_faults, decision.counts, stage.demand_response, report)
        return case_results(self.net, case, stage, decision, restored, search_time_s)

    def _after_switching_alone(
        self, stage: FirstStage, decision: Decision, seconds: float, report: Progress
    ) -> Decision:
        """Solve case I where it has a gap, and price the decision with what that finds.

        Case I also gets the switching that was found with the assets, so that they are not credited with it.
        """
        switching = self._first_stage("I", self.faults + self.fresh_faults)
        with suppress(KeyboardInterrupt):  # the choice stands, and the benefit says how much of it is proven
            if not self.has_solved_case_i:
                switching.refine(switching.max_units, seconds, report, "Switching alone", retry=True)
            chosen = [record.best_schedule(decision.counts, stage.demand_response) for record in switching.records]
            switching.adopt_switching(chosen, report, "Switching alone")
        choices = stage.priced(decision.counts), stage.priced(switching.max_units)
        return stage.decision(min(choices, key=lambda choice: choice.cost), decision.bound, decision.interrupted)

    def _first_stage(self, case: str, faults: list[Fault]) -> FirstStage:
        """Pose the choice among the assets that a case allows."""
        allowed = CASES[choice("case", case, CASES)]
        assets = self.archive.study.assets
        is_generator = assets.table["element_type"] == "candidate_gen"
        on_offer = np.where(is_generator, allowed.generators, allowed.storage_and_demand_response)
        demand_response = option(self.net, "demand_response") if allowed.storage_and_demand_response else 0.0
        return FirstStage(self.archive, faults, np.where(on_offer, assets.max_units, 0), demand_response, self.terms)

    def _restored(
        self, fresh_faults: list[Fault], counts: Array, demand_response: float, report: Progress
    ) -> list[RestoredFault]:
        """Take the best schedule of every fault, and validate it. Faults that break the same are validated once."""
        faults = self.faults + fresh_faults
        tasks = {}
        for fault in faults:
            schedule = self.archive.record(fault).best_schedule(counts, demand_response)
            tasks[fault.broken] = ValidationTask(fault, schedule)
        validated = self._validated(list(tasks.values()), report)
        no_units = np.zeros_like(counts)
        restored = []
        for position, fault in enumerate(faults):
            record = self.archive.record(fault)
            restored.append(
                RestoredFault(
                    fault,
                    fresh=position >= len(self.faults),
                    weighted_shed_mwh=tasks[fault.broken].schedule.shed_mwh,
                    weighted_shed_bound_mwh=record.proven_shed_mwh(counts, demand_response),
                    weighted_shed_without_action_mwh=record.no_action.shed_mwh,
                    switching_shed_mwh=record.best_schedule(no_units, 0.0).shed_mwh,
                    switching_bound_mwh=record.proven_shed_mwh(no_units, 0.0),
                    validated=validated[fault.broken],
                )
            )
        return restored

    def _validated(self, tasks: list[ValidationTask], report: Progress) -> dict[tuple[int, ...], Validated]:
        """Have the workers validate schedules in AC. Return the results by what each fault breaks."""
        keys = [task.schedule for task in tasks]
        validated = {}
        for position, result in self.archive.pool.run(validate_schedule, Validated, tasks, keys):
            validated[tasks[position].fault.broken] = result
            report("AC validation", len(validated) / len(tasks))
        return validated
