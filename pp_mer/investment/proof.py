"""What the recorded bounds prove about the user's own net, once the search has ended.

The search steers by the bounds of each fault's model. Where that model is lumped inexactly, they say nothing about
the unreduced feeder, and only the weaker bounds of the transport relaxation count here.
"""

import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.decomposition import Box
from pp_mer.investment.first_stage import Decision, FirstStage, one_fewer
from pp_mer.optimization.gap import checked_lower_bound
from pp_mer.optimization.tree import Close, Signal, Split, Tree, Verdict

_MOST_BOXES = 500  # nothing is solved for them. With fewer the bound stays valid, but may be lower


def least_cost(stage: FirstStage, other_than: Array | None = None) -> float:
    """Return what every choice within the budget is proven to cost at least; inf if there is none.

    ``other_than`` leaves one purchase out. Units that cost nothing are no part of a purchase.
    """
    has_price = stage.unit_cost > 0

    def bound(box: Box) -> float:
        return stage.investment(box.low) + float(stage.cost_per_mwh @ stage.proven_shed_mwh(box.high))

    def visit(box: Box, _: float) -> Verdict:
        spread = stage.unit_cost * (box.high - box.low)
        if not spread.any():  # a single choice, and no box has a lower bound
            is_left_out = other_than is not None and (box.low == other_than)[has_price].all()
            return Close() if is_left_out else Signal.STOP
        asset = int(np.argmax(spread))
        with_last_unit = box.low.copy()
        with_last_unit[asset] = box.high[asset]
        parts = [Box(with_last_unit, box.high), Box(box.low, one_fewer(box.high, asset))]
        return Split([(bound(part), part) for part in parts if stage.investment(part.low) <= stage.terms.budget])

    root = Box(np.where(has_price, 0, stage.max_units), stage.max_units)
    tree = Tree(root, bound(root))
    tree.search(visit, max_visits=_MOST_BOXES)
    return tree.bound


def on_unreduced_feeder(stage: FirstStage, decision: Decision) -> Decision:
    """Return the decision with a bound that holds however the faults' models were lumped."""
    if stage.is_exact:
        return decision
    bound = checked_lower_bound(least_cost(stage), decision.cost, trivial=0.0, scale=stage.cost_of_all_demand)
    return decision._replace(bound=bound)


def most_saved_by_another_purchase(stage: FirstStage, decision: Decision) -> float:
    """Return by how much any other purchase could still be cheaper than the one chosen."""
    rival_cost = max(least_cost(stage, other_than=decision.counts), decision.bound)
    return 0.0 if math.isinf(rival_cost) else max(decision.cost - rival_cost, 0.0)
