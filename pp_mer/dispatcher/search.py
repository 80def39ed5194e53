"""The search for a better order: simulated annealing on the numbers that sway the quick rule.

Every trial is a whole play, and so an order that crews can carry out. Effort is counted in sections and buses visited,
not in seconds, so the same input and effort give the same order on any machine.
"""

import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Team
from pp_mer.dispatcher.kernel import choices
from pp_mer.optimization.clock import Clock

WORK_PER_EFFORT = 6e7  # about a second
_WORK_OF_A_CALL = 3000
_TRIALS_PER_CHOICE = 60  # a small damage has few choices, and is done after so many trials for each
_MOST_CHANGES = 14  # in one trial. Most single ones change no decision
_UNUSED_WEIGHT = 0.1  # of a choice that was read, but went into no job
_FIRST_TEMPERATURE = 0.02  # as a share of the cost
_LAST_TEMPERATURE = 0.0005
_COLD_LOAD_PENALTY = 0.02  # of the cost, for each pickup that breaks a limit at the assumed cold load
_LAST_STEP_SHARE = 0.1  # an hour more of work counts as this share of an operation
_TRIALS_PER_REPORT = 50
_MERS_ONE_BY_ONE = 3  # any further ones join together
_EFFORT_OF_A_MER = 0.25  # of that for the order without MERs


def cost(team: Team) -> float:
    """Play as the team's choices stand, and return the weighted energy lost. Fewer operations break a tie."""
    if not team.run():
        return math.inf
    clock, rules = team.world.clock[0], team.world.rules[0]
    work = clock["manual_operations"] + _LAST_STEP_SHARE * clock["last_step_h"]
    mwh = clock["weighted_lost_mwh"] + rules["operation_mwh"] * work
    flaws = _COLD_LOAD_PENALTY * clock["despite_cold_load"] + clock["left_undone"]
    return float(mwh * (1 + flaws))


class _Neighbours:
    """The choices that mattered in one play."""

    def __init__(self, team: Team) -> None:
        use = team.world.choice_use
        self.read = np.flatnonzero(use)
        self.swayed = self.read[team.choice[self.read] != 0]
        # Each kind of decision gets a like share: the few on repairs and islands matter more than the many on devices.
        decision = self.read // choices.PLACES_OF_A_DECISION
        weight = np.where(use[self.read] >= choices.USED, 1.0, _UNUSED_WEIGHT)
        self._bounds = np.cumsum(weight / np.bincount(decision, weight)[decision])

    def change(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a few places and new numbers for them. 0 gives a choice back to the quick rule."""
        kind, size, spread = rng.random(3)
        if kind < 0.1 and len(self.swayed):
            return self.swayed[rng.integers(len(self.swayed), size=1)], np.zeros(1)
        count = 1 + int(_MOST_CHANGES * size**2)
        places = self.read[np.searchsorted(self._bounds, self._bounds[-1] * rng.random(count))]
        return places, rng.normal(0.0, 1.0 if spread < 0.5 else 3.0, count)


def improve(team: Team, effort: float, clock: Clock, seed: int = 0) -> tuple[float, int]:
    """Leave the team with the best choices found from its present ones. Return their cost, and the number of trials."""
    rng = np.random.default_rng(seed)
    best = present = cost(team)
    best_choice = team.choice.copy()
    neighbours = _Neighbours(team)
    most_trials = _TRIALS_PER_CHOICE * len(neighbours.read)
    work = trials = 0
    while best > 0 and not clock.is_up():
        done = max(work / max(effort * WORK_PER_EFFORT, 1.0), trials / most_trials) if effort else 1.0
        if done >= 1:
            break
        if trials % _TRIALS_PER_REPORT == 0:
            clock.tell_share("Searching for a better order", done)
        places, numbers = neighbours.change(rng)
        before = team.choice[places]
        team.choice[places] = numbers
        trial = cost(team)
        work += team.work + _WORK_OF_A_CALL
        trials += 1

        temperature = best * _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** done
        # A change that does nothing now would only mislead the rule later.
        is_idle = trial == present and numbers.any()
        if is_idle or not trial <= present + temperature * rng.exponential():
            team.choice[places] = before
            continue
        present = trial
        neighbours = _Neighbours(team)
        if present < best:
            best, best_choice = present, team.choice.copy()
    team.choice[:] = best_choice
    return best, trials


def improve_with_growing_fleet(team: Team, effort: float, clock: Clock) -> tuple[int, bool]:
    """Search without MERs, and go on with one more after another. Return the trials, and whether time cut any short.

    The search for a fleet thus begins with the whole search for its first MERs, and cannot end worse than that does.
    The team is left with the best choices, and with the MERs parked that those do without.
    """
    mer, ready = team.start.mer, team.start.mer.copy()
    mobile = np.flatnonzero(ready["mobile"])
    sizes = sorted({*range(min(len(mobile), _MERS_ONE_BY_ONE) + 1), len(mobile)})
    shares = [1.0, *[_EFFORT_OF_A_MER] * (len(sizes) - 1)]
    least, best_choice, best_mer = math.inf, team.choice.copy(), ready
    all_trials, is_cut_short = 0, False
    for stage, size in enumerate(sizes):
        mer[:] = ready
        mer["step_mw"][mobile[size:]] = mer["charge_mw"][mobile[size:]] = 0.0
        stage_clock = clock.part(shares[stage] / sum(shares[stage:]))
        stage_clock.report = clock.report
        found, trials = improve(team, effort * shares[stage], stage_clock, seed=stage)
        all_trials += trials
        is_cut_short |= stage_clock.is_up()
        if found < least:
            least, best_choice, best_mer = found, team.choice.copy(), mer.copy()
        team.choice[:] = best_choice
    mer[:] = best_mer
    return all_trials, is_cut_short
