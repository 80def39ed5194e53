"""A case with the delivered model, which plays its storms under ideal rules."""

from dataclasses import dataclass
from functools import cached_property

from pp_mer.common.types import Array
from pp_mer.operation.model import DeliveryModel, peak_model
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.demand import rest_priority


@dataclass(frozen=True)
class IdealCase(RecoveryCase):
    """A case that is ready for storms under ideal rules."""

    model: DeliveryModel
    load_mva: Array  # (levels, loads), complex

    @cached_property
    def priority(self) -> Array:
        """By load: the weight by which crews and MERs rank it."""
        return self.model.loads.priority

    @cached_property
    def mer_connect_h(self) -> list[Array]:
        """By MER and bus: the time to connect there; inf where it may not."""
        return [self.connect_h(mer) for mer in self.mers]


def with_model(case: RecoveryCase) -> IdealCase:
    """Build the delivered model of a case."""
    node_mva = case.timeline.p_mw + 1j * case.timeline.q_mvar
    load_mva = node_mva[:, case.loads.node] * case.loads.node_share
    return IdealCase(**case.fields(), model=peak_model(case, rest_priority(case.feeder)), load_mva=load_mva)
