"""The rules of the field, as numbers. The papers' ideal is one set of them."""

from dataclasses import dataclass, replace
from math import inf, isnan, nan

from pp_mer.common.types import Net
from pp_mer.tables.checks import option

MINUTE_H = 1 / 60
# Diesel in litres an hour, for each kW of rating and each kW of output (Skarstein and Uhlen, as others quote them).
NO_LOAD_L_PER_KWH = 0.08145
OUTPUT_L_PER_KWH = 0.246
LEAST_FAULT_TO_PICKUP = 1.5  # a relay sees a fault only if its current is so many times the setting


@dataclass(frozen=True)
class Rules:
    """What crews and equipment can do. The defaults are those of the field: see docs/reference/assumptions.md."""

    name: str = "field"
    # Devices
    remote_h: float = MINUTE_H
    manual_h: float = 10 * MINUTE_H
    load_switch_h: float = 10 * MINUTE_H  # to take one bus's load or generation off, or to put it back
    is_automated: bool = False  # every switch is remote and clears faults, and every load can be set from afar
    # Work
    patrol_h: float = nan  # NaN: 0 for listed damage; in a sampled storm it follows from patrol_km_per_h
    patrol_km_per_h: float = 10.0
    cut_h: float = 30 * MINUTE_H
    earth_h: float = 10 * MINUTE_H
    shift_h: float = 16.0
    rest_h: float = 8.0
    parallel_h: float = 1.0  # a parallel is brief if it lasts less than this
    # Cold load
    cold_load_factor: float = 1.5
    cold_after_h: float = 2.0  # the outage after which the factor is reached; it rises evenly until then
    cold_fade_h: float = 30 * MINUTE_H  # it falls evenly
    # MERs
    connect_h: float = 1.0  # where neither the MER nor its station states a time
    generator_step_percent: float = 50.0
    inverter_step_percent: float = 100.0
    reserve_percent: float = 10.0
    no_load_fuel_share: float = NO_LOAD_L_PER_KWH / (NO_LOAD_L_PER_KWH + OUTPUT_L_PER_KWH)  # of the fuel at full load
    refuel_h: float = 15 * MINUTE_H
    # REopt.jl's defaults: 99.5 % of generators are available, and 0.94 % of those fail to start.
    start_failure_percent: float = 100 * (1 - 0.995 * (1 - 0.0094))
    replenishes: bool = True  # tanks are refilled, and batteries recharged
    stated: frozenset[str] = frozenset()  # the options that the user has set. The other numbers are assumptions

    def cold_excess(self, off_h: float, left_over: float = 0.0) -> float:
        """Return the share by which demand is above normal as it comes back.

        ``left_over`` is what had not yet faded, from an earlier outage, when it went off.
        """
        most = self.cold_load_factor - 1
        return min(left_over + most * off_h / self.cold_after_h, most)

    def faded(self, excess: float, on_h: float) -> float:
        """Return what is left of a cold load's excess once it has been on for so long."""
        return excess * max(1 - on_h / self.cold_fade_h, 0.0)

    def fuel_mw(self, rated_mw: float, p_mw: float) -> float:
        """Return how fast a running generator empties its tank, whose content counts at full load."""
        return self.no_load_fuel_share * rated_mw + (1 - self.no_load_fuel_share) * p_mw


FIELD = Rules()
IDEAL = Rules(
    name="ideal",
    remote_h=0.0,
    manual_h=0.0,
    load_switch_h=0.0,
    is_automated=True,
    patrol_h=0.0,
    cut_h=0.0,
    earth_h=0.0,
    shift_h=inf,
    rest_h=0.0,
    cold_load_factor=1.0,
    connect_h=0.0,
    generator_step_percent=100.0,
    reserve_percent=0.0,
    no_load_fuel_share=0.0,
    refuel_h=0.0,
    start_failure_percent=0.0,
    replenishes=False,
)
# The numbers that an option of the net replaces.
OPTIONS = (
    *("patrol_h", "patrol_km_per_h", "cut_h", "earth_h", "load_switch_h", "shift_h", "rest_h", "parallel_h"),
    *("cold_load_factor", "cold_after_h", "cold_fade_h", "reserve_percent", "refuel_h", "start_failure_percent"),
)


def read_rules(net: Net) -> Rules:
    """Read the net's rules, with the numbers that its options replace."""
    given = {key: option(net, key) for key in OPTIONS}
    stated = {key: value for key, value in given.items() if not isnan(value)}
    return replace(IDEAL if option(net, "rules") == "ideal" else FIELD, **stated, stated=frozenset(stated))
