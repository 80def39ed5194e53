"""A MER as a source of the feeder. Every study makes its MERs here."""

import math

from pp_mer.feeder.injections import REACTIVE_SHARE, Unit

DEFAULT_HOURS = 2.0  # at full power: the capacity of a battery that states none


def capacity_mwh(max_e_mwh: float, max_p_mw: float) -> float:
    """Return a battery's capacity: as stated, or else the default for its rating."""
    return float(DEFAULT_HOURS * max_p_mw if math.isnan(max_e_mwh) else max_e_mwh)


def mer_unit(
    element: int,
    node: int,
    max_p_mw: float,
    *,
    table: str = "mer",
    max_charge_mw: float = 0.0,
    min_q_mvar: float | None = None,
    max_q_mvar: float | None = None,
    forming: bool = True,
) -> Unit:
    """Return an idle MER at a node. Unless it states a reactive rating, it gives or takes 0.75 Mvar per MW."""
    if max_q_mvar is None:
        max_q_mvar = REACTIVE_SHARE * max_p_mw
    if min_q_mvar is None:
        min_q_mvar = -max_q_mvar
    return Unit(
        table,
        element,
        node,
        p_mw=0.0,
        q_mvar=0.0,
        max_p_mw=max_p_mw,
        min_p_mw=-max_charge_mw,
        min_q_mvar=min_q_mvar,
        max_q_mvar=max_q_mvar,
        forming=forming,
    )
