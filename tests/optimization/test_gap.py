"""The rule for slack and gap, and the check of a bound against the incumbent."""

import math

import pytest

from pp_mer.errors import SolverError
from pp_mer.optimization import gap


def test_slack_is_a_share_of_the_reference_with_a_floor():
    assert gap.absolute_gap(0.02, -50.0) == pytest.approx(1.0)
    assert gap.absolute_gap(0.02, 0.0, at_least=0.1) == 0.1


def test_the_gap_is_a_share_of_the_upper_value():
    assert gap.relative_gap(90.0, 100.0) == pytest.approx(0.1)
    assert gap.relative_gap(0.0, 1e-9, least_scale=1.0) == pytest.approx(1e-9)
    assert gap.relative_gap(0.0, 0.0) == 0
    assert gap.relative_gap(90.0, math.inf) == math.inf


def test_a_proof_counts_even_after_ctrl_c():
    assert gap.status_word(True, interrupted=True) == "optimal"
    assert gap.status_word(False, interrupted=True) == "interrupted"
    assert gap.status_word(False) == "feasible"


@pytest.mark.parametrize(("checked", "sign"), [(gap.checked_upper_bound, 1), (gap.checked_lower_bound, -1)])
def test_only_rounding_is_clamped(checked, sign, monkeypatch, caplog):
    monkeypatch.setenv("PP_MER_STRICT", "1")
    assert checked(100.0 + sign, 100.0) == 100.0 + sign
    assert checked(100.0 - sign * 1e-5, 100.0) == 100.0
    assert checked(-sign * 1e-5, 0.0, scale=100.0) == 0.0
    with pytest.raises(SolverError, match="invalid"):
        checked(100.0 - sign * 0.1, 100.0)

    monkeypatch.delenv("PP_MER_STRICT")
    assert checked(100.0 - sign * 0.1, 100.0) == sign * math.inf
    assert checked(100.0 - sign * 0.1, 100.0, trivial=100.0 + sign * 20) == 100.0 + sign * 20
    assert "given up" in caplog.text
