"""``validate_islands``, and the steps that it shares with ``run_study``."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.arguments import choice, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.supply import curtail
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.operation.arguments import read_fleet
from pp_mer.operation.expectation import deliver
from pp_mer.operation.model import DeliveryModel, Fleet, read_model
from pp_mer.planning.curtailment import MODELS, read_mers
from pp_mer.planning.validation.delivered import DeliveredIslands
from pp_mer.planning.validation.judge import Judge
from pp_mer.planning.validation.planned import check_planned

logger = logging.getLogger(__name__)

_BUS_BUDGET = 100_000  # buses times scenarios in the default sample; more gives a surer verdict, and takes longer
_FEWEST_SCENARIOS = {"connectivity": 10, "delivered": 100}  # an island that fails as planned takes a second flow
_MOST_SCENARIOS = 2000


class Promise(NamedTuple):
    """What a model says that a fleet leaves curtailed."""

    model: str  # one of MODELS
    fleet: Fleet
    outages: ResolvedScenarios
    elc_mw: float


def _sample(probability: Array, most: int, seed: int) -> tuple[Array, Array]:
    """Return all scenarios if they are few, else a draw by probability; with their weights."""
    if len(probability) <= most:
        return np.arange(len(probability)), probability
    # Without replacement, a draw is unbiased only among equally likely scenarios.
    unequal = bool(np.ptp(probability) != 0)
    drawn = np.random.default_rng(seed).choice(len(probability), most, replace=unequal, p=probability)
    rows, counts = np.unique(drawn, return_counts=True)
    return rows, counts / most


def check_sample(
    judge: Judge, delivery: DeliveryModel, promise: Promise, max_scenarios: int | None = None, seed: int = 0
) -> Summary:
    """Check in AC, on a sample of the outages, the expected load curtailment (ELC) that a model predicts."""
    model, fleet, outages, elc_mw = promise
    if max_scenarios is None:
        affordable = _BUS_BUDGET // len(delivery.feeder.bus)
        max_scenarios = int(np.clip(affordable, _FEWEST_SCENARIOS[model], _MOST_SCENARIOS))
    rows, weights = _sample(outages.probability, max_scenarios, seed)
    sample = ResolvedScenarios(outages.breaks, outages.bits[rows], weights)
    if model == "delivered":
        table, occurs = DeliveredIslands(judge, delivery, fleet, sample.breaks, sample.bits).checked()
    else:
        table, occurs = check_planned(judge, delivery, fleet, sample)
    # The table has a row for each distinct island, and `occurs` pairs them with the scenarios in which they arise.
    _, first_occurrence = np.unique(occurs.island, return_index=True)
    table.insert(1, "scenario", rows[occurs.scenario[first_occurrence]])
    table.insert(4, "probability", np.bincount(occurs.island, weights[occurs.scenario], len(table)))

    island_fails = ~table["ac_ok"].to_numpy()
    scenario_fails = np.bincount(occurs.scenario, island_fails[occurs.island], len(rows)) > 0
    logger.info("AC validation: %d of %d islands fail, in %d scenarios", island_fails.sum(), len(table), len(rows))
    notes = []
    if len(rows) < len(outages.bits):
        notes.append(f"AC validation covers a random sample of {len(rows):,} of the {len(outages.bits):,} scenarios.")
    return Summary(
        ac_ok=not scenario_fails.any(),
        ok_probability=1 - min(float(weights @ scenario_fails), 1.0),
        scenarios_checked=len(rows),
        islands_checked=len(table),
        islands_failed=int(island_fails.sum()),
        causes=dict(Counter(table["cause"].dropna()).most_common()),
        elc_mw=elc_mw,
        ac_elc_mw=elc_mw + float(table["probability"] @ table["shed_mw"]),
        islands=table,
        notes=notes,
    )


def validate_islands(
    net: Net,
    scenarios: Scenarios,
    mers: Any = None,
    *,
    model: str = "connectivity",
    moved: bool = False,
    max_scenarios: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    isolation: str | None = None,
    ties: str | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Run the grid-fed part and every microgrid of the scenarios through pandapower's AC power flow.

    Checks voltages, loading, and each source's P and Q rating with losses. Where an island of the connectivity model
    fails, the delivered model switches and sheds, and that state is checked too. A delivered state that fails counts
    as wholly lost.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios
        The outages, as from :func:`sample_outages`.
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs' ratings in MW, and where they wait. A MER gives or takes 0.75 Mvar per MW of its rating.
    model : {"connectivity", "delivered"}
        Whose states to check; see :func:`expected_load_curtailment`.
    moved : bool
        True lets the MERs drive to where they serve most. Only with the delivered model.
    max_scenarios : int
        Beyond so many, a random sample is checked. The default is 100,000 over the number of buses,
        at least 10 (delivered: 100) and at most 2,000.
    seed : int
        For that sample.
    n_jobs : int
        joblib workers. By default all, once the work is large or a joblib backend such as Dask is active.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        ``ac_ok``; ``ok_probability``, the chance that all of a scenario's islands hold as planned; ``causes``;
        ``elc_mw`` as planned and ``ac_elc_mw`` after shedding, in weighted MW; and ``islands``, a row for each.
    """
    choice("model", model, MODELS)
    if moved and model != "delivered":
        raise InputError('MERs that move are checked in the delivered model only. Add model="delivered".')
    if max_scenarios is not None:
        max_scenarios = whole("max_scenarios", max_scenarios)
    seed = whole("seed", seed, low=0)
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = resolve(net, feeder, scenarios)
    fleet = read_fleet(net, feeder, mers, moved)
    delivery, power_flow, limit_notes = read_model(net, feeder)
    if model == "delivered":
        losses_mw = deliver(delivery, outages, fleet).weighted_mw[:, 0]
    else:
        losses_mw = curtail(
            feeder, outages.breaks, outages.bits, outages.probability, *read_mers(feeder, mers)
        ).weighted_mw
    with reporting(progress) as report:
        judge = Judge(power_flow, delivery.limits, n_jobs, report)
        promise = Promise(model, fleet, outages, float(outages.probability @ losses_mw))
        checked = check_sample(judge, delivery, promise, max_scenarios, seed)
    return Summary(**{**checked, "notes": [*feeder.notes, *limit_notes, *checked.notes]})
