"""The storms that a study faces: one wind, or the net's climate."""

from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number, whole
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.climate import FEWEST_OF_A_CLASS, class_hazards, sample_climate, yearly_rates
from pp_mer.hazard.sampling import failure_probabilities, sample_outages
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.planning.fleet.run import MOST_FOR_CHOICE
from pp_mer.planning.portfolio.estimate import LossEstimate
from pp_mer.planning.portfolio.sample import StormPool
from pp_mer.recovery.case import choose_crews
from pp_mer.recovery.storms import draw_storms
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import table

STORMS_PER_YEAR = 0.2  # an assumption, for one wind
_FOR_REPAIR_TIME = 200  # storms that say how long the repairs take


class StudyStorms:
    """Draws a study's storms. With no wind given, they come from the net's climate if it has one."""

    def __init__(
        self,
        net: Net,
        feeder: Feeder,
        wind: Any,
        wind_sigma: float,
        per_year: float | None,
        count: int,
        seed: int,
        repair_h: Any,
    ) -> None:
        self._net, self._feeder, self._wind, self._wind_sigma, self._repair_h = net, feeder, wind, wind_sigma, repair_h
        self._count = whole("n_scenarios", count)
        self._seed = whole("seed", seed, low=0)
        self._classes = len(yearly_rates(net)) if wind is None and has_rows(net, "storm_class") else 0
        if self._classes and per_year is not None:
            raise InputError(
                "The net's climate says how often its storms come. Leave out storms_per_year, or give a wind."
            )
        self.is_climate = bool(self._classes)
        self.rate_is_assumed = per_year is None and not self.is_climate
        if self._classes:
            per_year = float(yearly_rates(net).sum())
        self.per_year = number("storms_per_year", STORMS_PER_YEAR if per_year is None else per_year, strict=True)

    def sample(self, offset: int = 0, most: int | None = None, damage_factor: float = 1.0) -> Scenarios:
        """Draw the storms of the study's seed plus an offset, with each wind curve times a factor."""
        net = self._net
        if damage_factor != 1 and has_rows(net, "fragility"):
            curves = table(net, "fragility")
            net = type(net)({**net, "fragility": curves.assign(factor=damage_factor * curves["factor"])})
        count = min(self._count, max(most or self._count, FEWEST_OF_A_CLASS * self._classes))
        if self._classes:
            return sample_climate(net, count, self._seed + offset, wind_sigma=self._wind_sigma)
        return sample_outages(net, self._wind, count, self._seed + offset, wind_sigma=self._wind_sigma)

    def for_choice(self) -> ResolvedScenarios:
        """Draw the storms on which a fleet is chosen. They are its own, so that the figures cannot flatter it."""
        return resolve(self._net, self._feeder, self.sample(1, MOST_FOR_CHOICE))

    def pool(self, estimate: LossEstimate, offset: int = 0, damage_factor: float = 1.0) -> StormPool:
        """Draw storms with their repair times."""
        net, feeder = self._net, self._feeder
        outages = resolve(net, feeder, self.sample(offset, damage_factor=damage_factor))
        return StormPool(net, feeder, outages, self.per_year, self._repair_h, self._seed + offset, estimate)

    def repairs_take_h(self) -> float:
        """Return the mean hours of work for each crew, in the storms that do damage."""
        outages = resolve(self._net, self._feeder, self.sample(most=_FOR_REPAIR_TIME))
        storms, _ = draw_storms(self._net, self._feeder, outages, self._repair_h, self._seed)
        crews, _ = choose_crews(self._net, self._feeder)
        repairing = max(sum(crew.repairs for crew in crews), 1)
        hours = np.array([max(storm.work_h.sum() / repairing, storm.break_h.max(initial=0.0)) for storm in storms])
        weights = outages.probability * (hours > 0)
        return float(np.average(hours, weights=weights)) if weights.any() else np.nan

    def hazard(self) -> tuple[pd.DataFrame, str | None]:
        """Return each element's failure probability and the kind of wind; of a climate, in its most damaging class."""
        hazards = class_hazards(self._net) if self._classes else [(self._wind, None)]
        tables = [failure_probabilities(self._net, wind, flood=flood) for wind, flood in hazards]
        worst = int(np.argmax([each["expected_breaks"].sum() for each in tables]))
        return tables[worst].reset_index(drop=True), getattr(hazards[worst][0], "kind", None)
