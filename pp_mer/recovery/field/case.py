"""A case with the dispatcher, which plays its storms under field rules."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pp_mer.case.rules import NO_LOAD_L_PER_KWH, OUTPUT_L_PER_KWH
from pp_mer.common.types import Array, Net
from pp_mer.common.units import minutes
from pp_mer.dispatcher.dispatcher import Dispatcher, Faults
from pp_mer.errors import InputError
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.field.patrol import DarkLines, overhead_km

_KW_PER_MW = 1000


@dataclass(frozen=True)
class FieldCase(RecoveryCase):
    """A case that is ready for storms under field rules."""

    dispatcher: Dispatcher
    dark_lines: DarkLines
    # Recent plays without MERs. A study compares one fleet after another with the same ones.
    parked_plays: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def litres(self) -> tuple[Array, Array]:
        """By MER: the diesel that it burns in each running hour, and on top of that for each MWh."""
        burns_fuel = _KW_PER_MW * np.array([mer.burns_fuel for mer in self.mers])
        rated_mw = np.array([mer.unit.max_p_mw for mer in self.mers])
        return burns_fuel * NO_LOAD_L_PER_KWH * rated_mw, burns_fuel * OUTPUT_L_PER_KWH

    def compile(self) -> None:
        """Have the dispatcher compiled, or loaded, by playing no damage."""
        self.dispatcher.team().play(Faults(np.zeros(0, np.int64), np.zeros(0)))


def with_dispatcher(net: Net, case: RecoveryCase) -> FieldCase:
    """Build the dispatcher of a case."""
    if not any(crew.repairs for crew in case.crews):
        raise InputError("No crew of net.crew repairs, so a storm would never end. Set repairs for at least one.")
    dispatcher = Dispatcher(net, case, case.calendar.period_h, repeats=case.calendar.repeats)
    dark_lines = DarkLines(dispatcher.graph, overhead_km(net, case))
    return FieldCase(**case.fields(), dispatcher=dispatcher, dark_lines=dark_lines)


def field_notes(case: RecoveryCase) -> list[str]:
    """Name each number of the rules that storms rest on, and the user has not stated."""
    rules = case.rules
    numbers = {
        "patrol_km_per_h": f"each crew patrols {rules.patrol_km_per_h:g} km of dark overhead line an hour",
        "cut_h": f"a cut takes {minutes(rules.cut_h)}, and its rejoin as long",
        "earth_h": f"earthing takes {minutes(rules.earth_h)} each way",
        "shift_h": f"crews work {rules.shift_h:g} h and rest {rules.rest_h:g}",
        "cold_load_factor": f"demand is {rules.cold_load_factor:g} times normal after {rules.cold_after_h:g} h off",
        "start_failure_percent": f"a generator fails to start in {rules.start_failure_percent:.1f} % of the storms",
    }
    settled = rules.stated | ({"patrol_km_per_h"} if "patrol_h" in rules.stated else set())
    assumed = [f"{words} ({name})" for name, words in numbers.items() if name not in settled]
    return [*case.devices.notes, *([f"Assumed, until you set the option named: {'; '.join(assumed)}."] * bool(assumed))]
