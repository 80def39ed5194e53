"""What a purchase saves against case I, in which nothing is bought and the faults are met by switching alone."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.first_stage import Terms


class ShedComparison(NamedTuple):
    """The weighted MWh that some faults shed. Every array runs along those faults."""

    probability: Array
    shed_mwh: Array  # with the purchase
    switching_shed_mwh: Array  # in case I
    switching_bound_mwh: Array  # no switching sheds less

    @property
    def saved_mwh(self) -> Array:
        return self.switching_shed_mwh - self.shed_mwh


def standard_error(values: Array, probability: Array) -> float | None:
    """Return that of the weighted mean of independent draws; None if there are too few."""
    if len(values) < 2:
        return None
    return float(np.sqrt(np.cov(values, aweights=probability) * (probability**2).sum()))


def _payback_years(investment_cost: float, annual_benefit: float) -> float | None:
    """Return the simple payback time, without interest; None if nothing is bought or nothing saved."""
    return investment_cost / annual_benefit if investment_cost > 0 and annual_benefit > 0 else None


def benefit_figures(
    planned: ShedComparison, fresh: ShedComparison, investment_cost: float, terms: Terms
) -> dict[str, float | None]:
    """Return the summary's figures on the benefit. Those of the fresh faults are None if there are none."""
    per_year = terms.price_per_mwh / terms.life_years  # of one weighted MWh that is saved in every event
    annual_benefit = per_year * float(planned.probability @ planned.saved_mwh)
    # Case I is solved only to a gap, and a better schedule there would leave the assets less to save.
    surely_saved_mwh = float(planned.probability @ (planned.switching_bound_mwh - planned.shed_mwh))
    fresh_benefit = per_year * float(fresh.probability @ fresh.saved_mwh) if len(fresh.probability) else None
    return {
        "cost_with_switching_alone": terms.price_per_mwh * float(planned.probability @ planned.switching_shed_mwh),
        "annual_benefit": annual_benefit,
        "annual_benefit_at_least": per_year * max(surely_saved_mwh, 0.0),
        "payback_years": _payback_years(investment_cost, annual_benefit),
        "fresh_annual_benefit": fresh_benefit,
        # Both cases meet the same faults, so this is the error of their difference, which is the smaller.
        "fresh_annual_benefit_standard_error": standard_error(per_year * fresh.saved_mwh, fresh.probability),
        "fresh_payback_years": _payback_years(investment_cost, fresh_benefit or 0.0),
    }
