"""The bundled cases. A bus's index is its published node number."""

from pp_mer.networks.planning import case33, case123
from pp_mer.networks.restoration import restoration33

__all__ = ["case33", "case123", "restoration33"]
