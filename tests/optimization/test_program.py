"""The wrapper of HiGHS, against programs solved by hand and by enumeration."""

import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csc_array, csr_array

from pp_mer.errors import SolverError
from pp_mer.optimization.program import Program
from tests.conftest import ROOT


def test_terms_and_blocks_make_one_program_that_changes_between_solves():
    program = Program(offset=10.0)
    x = program.variable(high=3.0, gain=3.0)
    y = program.variable(gain=2.0)
    program.at_most([(1.0, x), (0.5, y), (0.5, y)], 4.0)
    assert program.solve_linear().value == pytest.approx(10 + 9 + 2)
    assert (program.shadow_prices()[0], program.slopes(np.array([x]))[0]) == pytest.approx((2.0, 1.0))

    program.add_columns(np.array([5.0]), np.zeros(1), np.array([math.inf]), csc_array([[2.0]]))
    assert program.solve_linear().x == pytest.approx([3.0, 0.0, 0.5])
    program.add_rows(np.array([5.0]), np.array([math.inf]), csr_array([[0.0, 1.0, 0.0]]))
    assert program.solve_linear(recheck=True).x is None and program.is_infeasible
    program.drop_rows(np.array([1]))
    program.drop_columns(np.array([x]))
    assert program.solve_linear().value == pytest.approx(10 + 10) and not program.is_infeasible


def knapsack(items, limits):
    rng = np.random.default_rng(0)
    gain, size = rng.uniform(1, 10, items), rng.uniform(1, 10, (limits, items))
    program = Program()
    program.add_columns(gain, np.zeros(items), np.ones(items), integer=True)
    program.add_rows(np.full(limits, -math.inf), 0.4 * size.sum(axis=1), csr_array(size))
    return program, gain, size


def test_an_integer_solve_equals_enumeration_and_leaves_the_relaxation_as_it_was():
    program, gain, size = knapsack(10, 2)
    choices = np.array(list(itertools.product((0, 1), repeat=10)))
    best = (choices[(choices @ size.T <= 0.4 * size.sum(axis=1)).all(axis=1)] @ gain).max()
    relaxed = program.solve_linear().value
    assert program.solve_integer()[1:] == pytest.approx((best, best))
    assert program.solve_linear().value == pytest.approx(relaxed) and relaxed > best


def test_a_solve_with_no_time_claims_nothing():
    program, _, _ = knapsack(200, 30)
    for solve in (program.solve_linear, program.solve_integer):
        assert solve(0.0) == (None, -math.inf, math.inf) and not program.is_infeasible
    assert program.solve_linear().x is not None


def test_a_block_that_highs_refuses_is_an_error():
    program, _, _ = knapsack(2, 1)
    with pytest.raises(SolverError, match="too large"):
        program.add_rows(np.zeros(1), np.ones(1), csr_array([[1e30, 1.0]]))


FORK = """
import multiprocessing, highspy, numpy as np
from scipy.sparse import csr_array
from pp_mer.optimization.program import Program

def solve():
    size = np.random.default_rng(0).uniform(1, 10, (6, 40))
    program = Program()
    program.add_columns(size[0], np.zeros(40), np.ones(40), integer=True)
    program.add_rows(np.zeros(5), 0.4 * size[1:].sum(axis=1), csr_array(size[1:]))
    return program.solve_integer().value

highs = highspy.Highs()
highs.setOptionValue("threads", 4)  # starts the scheduler's threads, however few cores there are
highs.run()
in_parent = solve()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(solve).get(30) - in_parent) < 1e-6
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_child_solves_after_its_parent_has():
    subprocess.run([sys.executable, "-c", FORK], check=True, cwd=ROOT, timeout=120)
