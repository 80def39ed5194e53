"""The branch-and-bound loop, and the search on HiGHS that uses it, against brute force on knapsacks."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_mer.optimization.branching import BranchAndBound, BranchingHints
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver, Task
from pp_mer.optimization.tree import Close, Requeue, Signal, Split, Tree

ITEMS = 9


class Knapsack:
    """Items with a negative cost, and two limits on their sizes. A node is the choices for the first items."""

    def __init__(self, seed, dive=False, interrupt_after=math.inf):
        rng = np.random.default_rng(seed)
        self.cost = -rng.uniform(1, 10, ITEMS)
        self.size = rng.uniform(1, 10, (2, ITEMS))
        self.room = 0.45 * self.size.sum(axis=1)
        self.dive = dive
        self.visits_left = interrupt_after
        self.best = 0.0

    def optimum(self):
        choices = np.array(list(itertools.product((0, 1), repeat=ITEMS)))
        fits = (choices @ self.size.T <= self.room).all(axis=1)
        return (choices[fits] @ self.cost).min()

    def bound(self, taken):
        return self.cost[: len(taken)] @ taken + self.cost[len(taken) :].sum()

    def visit(self, taken, bound):
        self.visits_left -= 1
        if self.visits_left < 0:
            raise KeyboardInterrupt
        if (self.size[:, : len(taken)] @ taken > self.room).any():
            return Close()
        if len(taken) == ITEMS:
            self.best = min(self.best, bound)
            return Close()
        without, with_it = ((self.bound(child), child) for child in ([*taken, 0], [*taken, 1]))
        return Split([without], dive=with_it) if self.dive else Split([without, with_it])


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.booleans(), st.sampled_from([0.0, 3.0]))
def test_a_finished_search_is_within_its_slack_of_brute_force(seed, dive, slack):
    case = Knapsack(seed, dive)
    tree = Tree([])
    tree.search(case.visit, cutoff=lambda: case.best - slack)
    assert min(tree.bound, case.best) <= case.optimum() + 1e-9
    assert case.best <= case.optimum() + slack + 1e-9
    assert tree.bound >= case.best - slack


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.booleans(), st.integers(0, ITEMS), st.booleans())
def test_the_bound_holds_after_a_limit_or_ctrl_c(seed, dive, visits, ctrl_c):
    case = Knapsack(seed, dive, interrupt_after=visits if ctrl_c else math.inf)
    tree = Tree([])
    tree.search(case.visit, max_visits=math.inf if ctrl_c else visits)
    assert tree.visits == visits
    assert tree.interrupted == ctrl_c
    assert tree.bound <= case.optimum() + 1e-9


def test_the_order_of_the_nodes():
    verdicts = [
        ("root", Split([(1.0, "older"), (1.0, "newer")], dive=(5.0, "dive"))),
        ("dive", Close(6.0)),
        ("older", Signal.AGAIN),
        ("older", Requeue(2.0, "requeued")),
        ("newer", Close()),
        ("requeued", Signal.STOP),
    ]

    def visit(node, _):
        expected, verdict = verdicts.pop(0)
        assert node == expected
        return verdict

    tree = Tree("root")
    tree.search(visit)
    assert not verdicts
    assert tree.open_nodes == [(2.0, "requeued")]
    assert tree.pruned == 6.0


@settings(max_examples=30)
@given(st.integers(0, 10_000), st.sampled_from([0.0, 3.0]), st.sampled_from([None, 0.5]))
def test_branching_on_highs_agrees_with_brute_force(seed, slack, up_above):
    case = Knapsack(seed)
    model = pyo.ConcreteModel()
    model.taken = pyo.Var(range(ITEMS), domain=pyo.Binary)
    model.spare = pyo.Var(bounds=(0, 1))  # for presolve to remove; with nothing to remove, HiGHS's own search runs
    taken = list(model.taken.values())
    model.fits = pyo.Constraint([0, 1], rule=lambda _, i: case.size[i] @ taken <= case.room[i])
    model.worth = pyo.Objective(expr=-case.cost @ taken, sense=pyo.maximize)
    matrix = Matrix(model)
    hints = BranchingHints(np.zeros(ITEMS + 1, int), np.arange(ITEMS + 1), np.ones(ITEMS + 1))

    task = Task(matrix.low, matrix.high, matrix.integer)
    tree = BranchAndBound(Solver(matrix), task)
    assert tree.root().bound >= -case.optimum() - 1e-6
    found = tree.search(hints, floor=-math.inf, gap=slack, fine=slack, up_above=up_above)
    assert found.value == pytest.approx(matrix.gain @ found.x)
    assert (case.size @ found.x[:ITEMS] <= case.room + 1e-6).all()
    assert found.value + slack + 1e-6 >= found.bound >= -case.optimum() - 1e-6
