"""The headline figures: the net as it is and the net with its purchases, each played as ``run_recovery`` plays it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.sources import read_mers
from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import nearest_value_by_edge
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.climate import yearly_rates
from pp_mer.operation.loads import LoadBlocks
from pp_mer.planning.portfolio.items import Item, damage_factors
from pp_mer.planning.portfolio.lost_load import read_cost
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import PlaySettings
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.case import fleet_notes
from pp_mer.recovery.details import look_closer, most_breaks_to_replay
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.variant import Variant
from pp_mer.tables.access import names
from pp_mer.tables.checks import table

_SIMULATED_STORMS = 500_000
_MOST_YEARS = 200_000
RETURN_PERIODS = (10, 100)
_FOLLOW_THE_LOSS = ("cost", "customer_hours", "customer_minutes", "saidi_minutes")


class PlayedNet(NamedTuple):
    """One net after the storms."""

    tally: StormTally
    loads: LoadBlocks
    verdict: dict[str, Any]  # the replay's, on a few of the storms' orders; empty if none was asked for
    cost_is_assumed: bool  # that of some lost load
    notes: list[str]


def play_net(
    net: Net, sample: StormSample, measures: Sequence[Item], settings: PlaySettings, *, replay: bool
) -> PlayedNet:
    """Play the storms on a net that has these measures built, with all of its MERs."""
    feeder, fleet = read_feeder(net), table(net, "mer")
    case, notes = prepare(net, feeder, sample.pool.outages.breaks, read_mers(feeder, fleet))
    cost, cost_notes = read_cost(net, case, settings.voll)
    variant = Variant(tuple(case.crews), tuple(range(len(fleet))))

    def play(sample: StormSample) -> tuple[StormTally, dict[str, Any]]:
        storms = sample.storms(damage_factors(measures))
        (tally,) = play_storms(case, storms, sample.per_year, [variant], cost=cost, n_jobs=settings.n_jobs)
        hours = tally.figure("customer_hours")
        typical = int(np.abs(hours - np.average(hours, weights=sample.per_year)).argmin())
        return tally, look_closer(net, case, storms, variant, tally, typical)[0] if replay else {}

    tally, verdict = play(sample)
    if replay and verdict["ac_ok"] is None:  # all those orders are too long to replay
        smaller = sample.pool.largest_within(most_breaks_to_replay(case, 1))
        verdict = verdict if smaller is None else play(smaller)[1]
    return PlayedNet(
        tally, case.loads, verdict, bool(cost_notes), [*cost_notes, *notes, *fleet_notes(net, case, fleet)]
    )


def rare_years(sample: StormSample, costs: Sequence[Array]) -> list[Array]:
    """Return, for each of these costs by storm, the yearly sum that is exceeded once in each of RETURN_PERIODS.

    Storms come independently of each other, so a year may have several.
    """
    rate = sample.per_year.sum()
    years = int(min(_SIMULATED_STORMS / rate, _MOST_YEARS))
    random = np.random.default_rng(sample.pool.seed)
    year = np.repeat(np.arange(years), random.poisson(rate, years))
    storm = random.choice(len(sample), len(year), p=sample.per_year / rate)
    levels = [1 - 1 / period for period in RETURN_PERIODS]
    return [np.quantile(np.bincount(year, cost[storm], years), levels) for cost in costs]


def rare_year_figures(sample: StormSample, before: Array, after: Array) -> dict[str, float]:
    """Name the losses of rare years, from the cost by storm without and with the purchases."""
    tails = zip(("_before", ""), rare_years(sample, [before, after]))
    return {
        f"loss_1_in_{years}{when}": float(loss) for when, tail in tails for years, loss in zip(RETURN_PERIODS, tail)
    }


def without_luck(sample: StormSample, tally: StormTally, measures: Sequence[Item]) -> StormTally:
    """Take the luck of line work out of the figures that follow the whole loss. Only their means are then of use."""
    luck = sample.luck(damage_factors(measures))
    steadied = {name: sample.without_luck(tally.figure(name), luck) for name in _FOLLOW_THE_LOSS}
    return tally._replace(figures=tally.figures | steadied)


def yearly_figures(sample: StormSample, before: StormTally, after: StormTally, running: Array) -> dict[str, float]:
    """Sum up what the purchases change in a year."""
    benefit = before.figure("cost") - after.figure("cost") - running
    figures = {
        "annual_benefit": sample.yearly(benefit),
        "annual_benefit_error": sample.error(benefit),
        "annual_running_cost": sample.yearly(running),
    }
    for when, tally in (("_before", before), ("", after)):
        figures[f"annual_loss{when}"] = sample.yearly(tally.figure("cost"))
        figures[f"annual_customer_minutes{when}"] = sample.yearly(tally.figure("customer_minutes"))
        figures[f"annual_saidi_minutes{when}"] = sample.yearly(tally.figure("saidi_minutes"))
    return figures


def storm_figures(sample: StormSample, before: StormTally, after: StormTally) -> dict[str, float]:
    """Give the means over one storm."""

    def mean(tally: StormTally, name: str) -> float:
        return sample.yearly(tally.figure(name)) / sample.pool.per_year.sum()

    interrupted = mean(before, "customers_interrupted")
    return {
        "curtailed_mwh": mean(after, "critical_not_served_mwh"),
        "curtailed_without_mers_mwh": mean(before, "critical_not_served_mwh"),
        "customer_hours": mean(after, "customer_hours"),
        "customer_hours_without_mers": mean(before, "customer_hours"),
        "outage_h": mean(before, "customer_hours") / interrupted if interrupted else 0.0,
    }


def class_table(net: Net, sample: StormSample, before: StormTally, after: StormTally, running: Array) -> pd.DataFrame:
    """Divide the loss and the benefit among the climate's classes. One wind is one class."""
    pool = sample.pool
    classes = {0: "The storm"}
    if pool.outages.storms_per_year is not None:
        labels = yearly_rates(net).index
        is_plain_wind = net.storm_class.loc[labels, "name"].isna() & net.storm_class.loc[labels, "wind_m_per_s"].notna()
        classes = dict(zip(labels, names(net, "storm_class", labels)))
        classes |= {label: f"{net.storm_class.at[label, 'wind_m_per_s']:g} m/s" for label in labels[is_plain_wind]}
    benefit = before.figure("cost") - after.figure("cost") - running
    rows = []
    for label, name in classes.items():
        of_class = sample.storm_class == label if len(classes) > 1 else np.ones(len(sample), bool)
        in_pool = pool.outages.origin.stratum == label if len(classes) > 1 else slice(None)
        rows.append(
            {
                "storm_class": label,
                "name": name,
                "per_year": pool.per_year[in_pool].sum(),
                "storms_played": int(of_class.sum()),
                "annual_loss_before": sample.yearly(of_class * before.figure("cost")),
                "annual_loss": sample.yearly(of_class * after.figure("cost")),
                "annual_benefit": sample.yearly(of_class * benefit),
                "annual_benefit_error": sample.error(of_class * benefit),
            }
        )
    return pd.DataFrame(rows)


def _dark_h_by_line(net: Net, feeder: Feeder, played: PlayedNet) -> Array:
    """Give each line the yearly hours without power of the load that is nearest to it along the closed branches."""
    ends, closed = feeder.branches.ends, feeder.branches.closed
    return nearest_value_by_edge(feeder.n_nodes, ends, closed, played.loads.node, played.tally.dark.mean)[
        : len(net.line)
    ]


def line_table(net: Net, feeder: Feeder, before: PlayedNet, after: PlayedNet, measures: Sequence[Item]) -> pd.DataFrame:
    """Tabulate the risk along each line, and the strongest measure that is chosen for it."""
    weakest_first = sorted(measures, key=lambda measure: -measure.factor)
    kind_of_line = {line: measure.kind for measure in weakest_first for line in measure.lines}
    return pd.DataFrame(
        {
            "line": net.line.index,
            "dark_h_per_year_before": _dark_h_by_line(net, feeder, before),
            "dark_h_per_year": _dark_h_by_line(net, feeder, after),
            "kind": [kind_of_line.get(line, "none") for line in net.line.index],
        }
    )
