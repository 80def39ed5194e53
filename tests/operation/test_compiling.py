"""The shortened way to compile, against plain Python. It leans on numba's private steps, which a release may change."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.operation.compiling import IS_SHORTENED, by_reference, call, inner


class Line(NamedTuple):
    ohm: np.ndarray
    ka: np.ndarray


class Feeder(NamedTuple):
    line: Line
    loss_mw: np.ndarray


@inner
def loss_mw(line, i):
    return 3 * line.ohm[i] * line.ka[i] ** 2


@inner
def fill_losses(feeder):
    for i in range(len(feeder.loss_mw)):
        feeder.loss_mw[i] = loss_mw(feeder.line, i)


@njit(_nrt=False)
def solve(feeder):
    fill_losses(by_reference(feeder))


def test_inner_functions_get_machine_code_only_as_part_of_their_entry_point():
    line = Line(np.array([1.0, 2.0]), np.array([0.1, 0.3]))
    feeder = Feeder(line, np.zeros(2))
    call(solve, feeder)
    assert np.allclose(feeder.loss_mw, 3 * line.ohm * line.ka**2)
    (compiled,) = loss_mw.overloads.values()
    assert not IS_SHORTENED or compiled.library._compiled_object is None
