"""What there is to serve as the hours pass: the loads' power, their weights and their customers."""

from dataclasses import dataclass

import numpy as np

from pp_mer.common.arguments import LIMITS
from pp_mer.common.types import Array, Net
from pp_mer.common.units import DAY_H
from pp_mer.feeder.timeline import Timeline, read_timeline
from pp_mer.feeder.view import Feeder
from pp_mer.tables.checks import option, table

_REST_BELOW_CRITICAL = 0.1  # of the lightest critical weight


@dataclass(frozen=True)
class Calendar:
    """Which level of demand holds when. A level is a row of the timeline."""

    period_h: float
    level: Array  # by period
    repeats: bool  # past the last period, the profile starts again; otherwise its last value holds

    def level_at(self, hours: Array) -> Array:
        """Return the level that holds from each of these times on."""
        period = (hours / self.period_h + 1e-9).astype(int)
        return self.level[period % len(self.level) if self.repeats else np.minimum(period, len(self.level) - 1)]

    def changes_before(self, end_h: float) -> Array:
        """Return the times at which the demand changes."""
        periods = int(np.ceil(end_h / self.period_h))
        starts_h = self.period_h * np.arange(periods if self.repeats else min(periods, len(self.level)))
        return starts_h[1:][np.diff(self.level_at(starts_h)) != 0]


def read_profiles(net: Net, feeder: Feeder) -> tuple[Timeline, Calendar, list[str]]:
    """Read ``net.power_profile`` in periods of the net's ``period_h``. With none, there is one level."""
    period_h = option(net, "period_h")
    times_h = np.unique(table(net, "power_profile")["time_h"])
    if len(times_h) < 2:
        return read_timeline(net, feeder, 1, period_h), Calendar(period_h, np.zeros(1, int), False), []
    span_h = 2 * times_h[-1] - times_h[-2]  # the last value lasts as long as the one before it
    most_periods, _ = LIMITS["periods"]
    periods = min(int(np.ceil(span_h / period_h - 1e-9)), most_periods)
    timeline = read_timeline(net, feeder, periods, period_h)
    rows = np.hstack([timeline.p_mw, timeline.q_mvar, timeline.available_mw]).round(12)
    _, first_of_kind, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)

    covered_h = periods * period_h
    repeats = bool(np.isclose(covered_h / DAY_H, round(covered_h / DAY_H)))
    afterwards = "they start again" if repeats else "their last values hold"
    note = f"The storm strikes at hour 0 of the profiles. After {covered_h:g} h {afterwards}."
    return timeline, Calendar(period_h, first_of_kind[kind.ravel()], repeats), [note]


def rest_priority(feeder: Feeder) -> float:
    """Return the weight by which crews and MERs rank the demand that is not critical.

    It is 1, as in a restoration, unless that would put it level with a critical load, or above one.
    """
    weights = feeder.critical.weight
    lightest = float(weights[weights > 0].min())
    return 1.0 if lightest > 1 else _REST_BELOW_CRITICAL * lightest
