"""The whole planning study: from a net and its storms to what to buy, and what that is worth."""

from collections.abc import Iterable, Mapping
from typing import Any

from pp_mer.common.arguments import choice, number, whole
from pp_mer.common.parallel import workers
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.fragility import create_fragility
from pp_mer.planning import methods
from pp_mer.planning.economics import DISCOUNT_RATE, Prices, ValueOfLostLoad
from pp_mer.planning.fleet import snapshot
from pp_mer.planning.fleet.run import prepare
from pp_mer.planning.portfolio.lost_load import OTHER, OTHER_COST_PER_MWH, is_by_class
from pp_mer.planning.portfolio.offers import StudyTerms
from pp_mer.planning.portfolio.sensitivity import read_ranges
from pp_mer.planning.portfolio.valuation import PlaySettings
from pp_mer.planning.storms import StudyStorms
from pp_mer.tables.access import has_rows, result_tables, store_results
from pp_mer.tables.checks import option

METHODS = ("catalogue", "published", "owned")
_RESULTS = ("res_study", "res_fleet_sizing", "res_sizing", "res_prepositioning")
_SNAPSHOTS_BESIDE_PLAYS = 1000  # scenarios for the figures that decide nothing
_MOST_EFFORT = 1000.0


class _LeftOut(float):
    """A default that can be told from the same number given by the caller."""


_STORMS_PER_YEAR = _LeftOut(0.2)
_VOLL_PER_MWH = _LeftOut(OTHER_COST_PER_MWH)
_OUTAGE_H = _LeftOut(72.0)


def _fixed_fleet(method: str, n_mers: Any, total_p_mw: Any) -> tuple[int | None, float | None]:
    """Check the number and the total MW of the units, where they are given."""
    choice("method", method, METHODS)
    n_mers = None if n_mers is None else whole("n_mers", n_mers)
    total_p_mw = None if total_p_mw is None else number("total_p_mw", total_p_mw, strict=True)
    if method == "owned" and (n_mers or total_p_mw):
        raise InputError("The fleet that you own has its number and sizes. Leave out n_mers and total_p_mw.")
    return n_mers, total_p_mw


def _one_value(voll: Any, is_played: bool) -> ValueOfLostLoad:
    """Return the value of lost load for the models that know no classes."""
    if not is_by_class(voll):
        return float(voll) if isinstance(voll, _LeftOut) else voll
    if not is_played:
        raise InputError("voll_per_mwh goes by class only under field rules, with no outage_h. Give one value.")
    return voll.get(OTHER, OTHER_COST_PER_MWH)


def run_study(
    net: Net,
    wind_m_per_s: Any = None,
    *,
    method: str = "catalogue",
    storms_per_year: float = _STORMS_PER_YEAR,
    budget: float | None = None,
    n_scenarios: int = 10_000,
    seed: int = 0,
    wind_sigma: float = 0.0,
    n_mers: int | None = None,
    total_p_mw: float | None = None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    voll_per_mwh: ValueOfLostLoad | Mapping[str, ValueOfLostLoad] = _VOLL_PER_MWH,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = _OUTAGE_H,
    repair_h: Any = None,
    discount_rate: float = DISCOUNT_RATE,
    currency: str = "USD",
    ranges: Mapping[str, tuple[float, float] | None] | None = None,
    effort: float = 1.0,
    n_jobs: int | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Choose the units and measures with the greatest yearly net benefit, and say what they are worth.

    Under field rules, each purchase is valued by storms that are played as in :func:`run_recovery`, and all customers
    count. It comes on top of the net's own MERs and crews. :func:`apply_study` returns the net with the purchases.
    With ``outage_h``, ideal rules or the published method, only units are chosen, and only critical load counts.

    Fills the tables of :func:`run_fleet_sizing` for the units, those of :func:`run_sizing` and
    :func:`run_prepositioning` for the published method, and ``net.res_study`` with its details. Played storms add
    ``_item``, ``_unit``, ``_budget``, ``_alternative``, ``_sensitivity``, ``_class`` and ``_line``. A net with no
    fragility gets the default curve on its overhead lines.

    Parameters
    ----------
    net : pandapowerNet
        The net, with any of: critical loads, ``mer_type``, ``measure``, ``storm_class``, crews and MERs.
    wind_m_per_s : float, Series by line, or Wind
        The peak wind in m/s: one speed for all, or one per element. By default the net's climate, or else its option.
    method : {"catalogue", "published", "owned"}
        ``"catalogue"`` buys what has the greatest yearly net benefit.
        ``"published"`` recommends the fleet of the papers' connectivity model. ``"owned"`` stages and values
        ``net.mer``.
    storms_per_year : float
        How often such a storm comes. A climate has its own rates.
    budget : float, optional
        The most that the purchases may cost a year.
    n_scenarios : int
        The number of outage scenarios to draw. Only some are played. The choice has a draw of its own.
    seed : int
        The same seed gives the same study.
    wind_sigma : float
        The forecast's uncertainty, as the standard deviation of the wind's logarithm; see :func:`sample_outages`.
    n_mers : int, optional
        Fixes the number of units, and makes them equal.
    total_p_mw : float, optional
        Fixes their ratings together, in MW, and makes them equal. Each is priced as the catalogue's units that cover it.
    candidates : iterable of int, optional
        The buses at which MERs may wait; see :func:`place_mers`.
    depot : int, optional
        The bus that they come from; by default the substation.
    voll_per_mwh : float, {hours: value} or function of hours, or {class: any of these}
        The value of lost load per weighted MWh. If it is left out, played storms go by ``net.load["customer_class"]``:
        ``"residential"``, ``"small_business"`` and ``"large_business"`` have cited costs, and ``"other"`` this default.
    lcoe_per_mwh : float
        The published method's cost of MER energy per MWh; see :func:`levelized_cost`.
    outage_h : float
        The hours that every outage lasts. If it is left out under field rules, storms are played to their last repair.
        Under ideal rules they are, if ``net.crew`` has rows.
    repair_h : float, pair, distribution, Series or dict, optional
        The hours that a repair takes; see :func:`run_recovery`.
    discount_rate : float
        Per year; 0.05 is 5 %. It spreads each price over its life.
    currency : str
        The name of the money that all prices are in. Nothing is converted, and assumed prices are in US dollars.
    ranges : dict, optional
        The low and the high factor on ``"damage_rate"``, ``"storm_rate"``, ``"repair_time"`` and ``"lost_load_cost"``
        at which the choice is valued again. By default 0.5 and 2 for each; None leaves one out.
    effort : float
        A factor on the number of storms that are played. 4 about halves the error from playing only some of them.
    n_jobs : int, optional
        The number of workers that play storms, or -1 for all. The result does not depend on it.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        All keys of :func:`run_fleet_sizing`. The fleet in short: ``mers`` (``{bus: p_mw}``), ``n_mers``,
        ``total_p_mw``, and whether it is ``worthwhile``. ``status`` and ``gap`` say how near the best it is proven to
        be; an unknown gap is NaN.
        The AC check: ``ac_elc_mw`` in weighted MW, ``ac_ok_probability``, ``ac_scenarios`` and ``ac_causes``.
        The ELC by the connectivity model, in weighted MW: ``elc_without_mers_mw``, ``elc_mw`` with the fleet in place,
        ``moved_elc_mw``, and ``published_elc_mw`` for the papers' own fleet and sites. The wind and prices that were
        used; and ``notes``.
        If the storms were ``played``: the names of the chosen ``measures``; ``capital_cost``, ``benefit_cost_ratio``,
        and ``net_present_value`` over ``horizon_years``; ``annual_loss``, ``annual_customer_minutes``,
        ``annual_saidi_minutes``, ``loss_1_in_10`` and ``loss_1_in_100``, each with a twin that ends in ``_before``;
        and ``order_problems`` among the ``orders_replayed``. Keys with ``without_mers`` are then without the purchases.
    """
    fixed = _fixed_fleet(method, n_mers, total_p_mw)
    discount_rate = number("discount_rate", discount_rate, high=1.0)
    factors = read_ranges(ranges)
    effort = number("effort", effort, strict=True, high=_MOST_EFFORT)
    workers(n_jobs)  # checks it
    if not isinstance(currency, str) or not currency.strip():
        raise InputError(f"currency is {currency!r}, but must be a name, such as 'EUR'.")
    if isinstance(candidates, Iterable):
        candidates = list(candidates)  # they are read twice
    feeder = read_feeder(net)
    work = type(net)(dict(net))  # results go to the net only once all of them stand
    if not has_rows(work, "fragility"):
        create_fragility(work)
    in_the_field = option(work, "rules") == "field" and method != "published"
    is_played = in_the_field and isinstance(outage_h, _LeftOut)
    rate = None if isinstance(storms_per_year, _LeftOut) else storms_per_year
    storms = StudyStorms(work, feeder, wind_m_per_s, wind_sigma, rate, n_scenarios, seed, repair_h)
    voll = _one_value(voll_per_mwh, is_played)
    study = prepare(work, feeder, candidates, depot, storms.per_year, budget, voll, outage_h)

    with reporting(progress) as report:
        report("Sampling outages", 0.0)
        scenarios = storms.sample(most=_SNAPSHOTS_BESIDE_PLAYS if is_played else None)
        if not in_the_field:
            study = study.with_crews(storms.for_choice(), repair_h, seed)
        prices = Prices(voll, lcoe_per_mwh, study.valuation.outage_h, None)
        published = snapshot.run_published(study, scenarios, candidates, depot, fixed, prices, seed, report)
        if is_played:
            settings = PlaySettings(None if isinstance(voll_per_mwh, _LeftOut) else voll_per_mwh, n_jobs)
            request = StudyTerms(method == "owned", *fixed, study.budget, discount_rate, factors, effort, settings)
            chosen = methods.by_played_storms(study, storms, scenarios, published, request, report)
        else:
            chosen = methods.by_fixed_duration(
                study, storms, scenarios, published, method, fixed, discount_rate, report
            )
        valued = chosen.valued
        ac_jobs = 1 if is_played else None  # beside the plays the check is short, and workers would only add memory
        checks, risk, details = snapshot.snapshot_results(
            study, scenarios, published, method, chosen.units, chosen.appraisal, valued, seed, ac_jobs, report
        )

    hazard, wind_kind = storms.hazard()
    notes = [*valued.notes, *checks.pop("notes")]
    figures = {
        **snapshot.search_status(chosen.choice),
        "scenarios": whole("n_scenarios", n_scenarios) if is_played else len(scenarios),
        "wind_m_per_s": hazard["wind_m_per_s"].fillna(0.0).max(),
        "wind_kind": wind_kind,
        **snapshot.fleet_in_short(valued, fixed[1]),
        **checks,
        "voll_per_mwh": voll if isinstance(voll_per_mwh, int | float) else None,
        "lcoe_per_mwh": lcoe_per_mwh,
        "outage_h": study.valuation.outage_h,
        "notes": notes,
        "method": method,
    }
    figures |= {key: value for key, value in valued.items() if key not in figures}
    figures |= {"played": is_played, "currency": currency, "measures": [], **chosen.figures}
    if method == "published":
        figures |= snapshot.published_verdict(published, notes)
    summary = Summary(**figures | {"notes": [*scenarios.notes, *figures["notes"]]})
    store_results(work, "study", summary, risk, **details, hazard=hazard, **chosen.tables)
    for key in result_tables(net, _RESULTS):
        del net[key]
    net.update(work)
    return summary
