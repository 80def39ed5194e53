"""What a search may claim: the gap that it is allowed, the one that it reached, and its status.

The *incumbent* is the best solution found, and the *bound* is what no solution can beat. When a search ends::

    bound = checked_upper_bound(bound, served, trivial=all_demand)    # checked_lower_bound for a cost
    gap = relative_gap(lower=served, upper=bound)                     # lower=bound, upper=cost for a cost
    status = status_word(proven=bound - served <= absolute_gap(wanted_gap, served), interrupted=False)

A bound that the incumbent beats is wrong. With the environment variable ``PP_MER_STRICT`` set, as in the tests,
it raises. Otherwise it is logged and given up, so that the user keeps the solution and is promised nothing false.
"""

import logging
import math
import os

from pp_mer.errors import SolverError

logger = logging.getLogger(__name__)

OPTIMAL = "optimal"  # proven to be within the gap that was asked for
FEASIBLE = "feasible"  # a limit ended the search before the proof
INTERRUPTED = "interrupted"  # Ctrl-C did

# By how much, as a share of the objective's size, rounding may let a solution beat a valid bound. HiGHS keeps rows and
# integers to 1e-6, and such errors add up. A smaller share raises false alarms; a larger one hides wrong bounds.
BOUND_TOLERANCE = 1e-5
_ZERO = 1e-12


def absolute_gap(gap: float, reference: float, at_least: float = 0.0) -> float:
    """Return how far the incumbent may stay from the bound, in the objective's unit.

    That is the share ``gap`` of ``reference``. ``at_least`` lets a search end whose reference is near zero.
    """
    return max(gap * abs(reference), at_least)


def relative_gap(lower: float, upper: float, least_scale: float = 0.0) -> float:
    """Return the distance between incumbent and bound, as a share of the upper one or of ``least_scale`` if larger.

    Check the bound first: one on the wrong side of the incumbent would read as no gap.
    """
    if math.isinf(lower) or math.isinf(upper):
        return math.inf
    return max(upper - lower, 0.0) / max(abs(upper), least_scale, _ZERO)


def status_word(proven: bool, interrupted: bool = False) -> str:
    """Return the word for how a search ended."""
    if proven:
        return OPTIMAL
    return INTERRUPTED if interrupted else FEASIBLE


def checked_upper_bound(bound: float, incumbent: float, trivial: float = math.inf, scale: float = 0.0) -> float:
    """Return a bound of a maximisation that is not below the incumbent.

    ``trivial`` is a bound that holds without any search, and replaces an invalid one. ``scale`` is the size of the
    objective's terms; it sets the tolerance where the incumbent itself is near zero.
    """
    if bound >= incumbent or _is_rounding(bound, incumbent, scale):
        return max(bound, incumbent)
    _report_invalid(bound, incumbent)
    return trivial if trivial >= incumbent else math.inf


def checked_lower_bound(bound: float, incumbent: float, trivial: float = -math.inf, scale: float = 0.0) -> float:
    """Return a bound of a minimisation that is not above the incumbent. See ``checked_upper_bound``."""
    if bound <= incumbent or _is_rounding(bound, incumbent, scale):
        return min(bound, incumbent)
    _report_invalid(bound, incumbent)
    return trivial if trivial <= incumbent else -math.inf


def _is_rounding(bound: float, incumbent: float, scale: float) -> bool:
    return abs(bound - incumbent) <= BOUND_TOLERANCE * max(abs(incumbent), scale) + 1e-9


def _report_invalid(bound: float, incumbent: float) -> None:
    message = f"The bound {bound:.9g} is invalid: a solution of {incumbent:.9g} beats it."
    if os.environ.get("PP_MER_STRICT"):
        raise SolverError(message)
    logger.warning("%s The bound is given up, so the solution is not proven to be the best.", message)
