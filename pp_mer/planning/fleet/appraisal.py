"""A chosen fleet in figures: where it waits, what each unit adds, and which loads stay at risk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.travel import Travel
from pp_mer.common.types import Array, Net
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.operation.expectation import deliver
from pp_mer.planning.curtailment import sampling_error
from pp_mer.planning.fleet.catalogue import Offer
from pp_mer.planning.fleet.staging import FleetSites, stage
from pp_mer.planning.fleet.valuation import Valuation, Valued
from pp_mer.tables.access import names

# The effort for each part, in buses visited, and the outages that it gets however large the net is.
_HEADLINE_WORK = 2e8
_FEWEST_FOR_HEADLINE = 400
_FRONTIER_WORK = 1.5e8
_FEWEST_FOR_FRONTIER = 50
_STAGING_WORK = 4e7
_FEWEST_FOR_STAGING = 100
_MOST_FOR_STAGING = 1000
_LEVEL = 0.95


class Appraisal(NamedTuple):
    """The figures of a summary, and the tables."""

    figures: dict[str, Any]
    frontier: pd.DataFrame
    loads: pd.DataFrame
    outages: ResolvedScenarios  # those that the figures rest on


def find_sites(
    travel: Travel,
    valuation: Valuation,
    units: Sequence[Offer],
    outages: ResolvedScenarios,
    candidates: Array,
    work: float,
) -> FleetSites:
    """Follow the units through the outages, and stage them where their drive is shortest.

    ``work`` is the effort of one outage with these units.
    """
    outages = outages.first(np.clip(_STAGING_WORK / work, _FEWEST_FOR_STAGING, _MOST_FOR_STAGING))
    destinations = deliver(valuation.model, outages, valuation.fleet(units)).mer_node
    return stage(travel, units, destinations, outages.probability, candidates, valuation.depot)


def _by_fleet(valued: Valued, outages: ResolvedScenarios) -> pd.DataFrame:
    """Return a row for no MERs and for each fleet."""
    chance = outages.probability
    delivered = valued.delivered
    benefit = np.column_stack([np.zeros(len(chance)), valued.benefit])
    return pd.DataFrame(
        {
            "delivered_elc_mw": chance @ delivered.weighted_mw,
            "half_width_mw": [sampling_error(losses, outages, _LEVEL) for losses in delivered.weighted_mw.T],
            "curtailed_mw": chance @ delivered.critical_mw,
            "annual_benefit": chance @ benefit,
        }
    )


def _steps(
    valuation: Valuation, units: Sequence[Offer], outages: ResolvedScenarios, ends: pd.DataFrame, work: float
) -> pd.DataFrame:
    """Value the first unit, the first two, and so on. ``ends`` holds the rows for none and for all of them.

    On a large net these run on fewer outages. They then only say how the way from one end to the other divides.
    """
    if len(units) < 2:
        return ends.iloc[: len(units) + 1]
    fewer = outages.first(max(_FRONTIER_WORK / work / len(units), _FEWEST_FOR_FRONTIER))
    rows = _by_fleet(valuation.value(fewer, units, np.tri(len(units), dtype=bool)), fewer)
    for column in ("delivered_elc_mw", "curtailed_mw", "annual_benefit"):
        whole_way = rows[column].iloc[-1] - rows[column].iloc[0]
        done = (rows[column] - rows[column].iloc[0]) / whole_way if whole_way else np.linspace(0, 1, len(rows))
        rows[column] = ends[column].iloc[0] + done * (ends[column].iloc[-1] - ends[column].iloc[0])
    rows.iloc[[0, -1]] = ends.to_numpy()
    return rows


def _frontier(steps: pd.DataFrame, units: Sequence[Offer], buses: Sequence[int]) -> pd.DataFrame:
    frame = pd.DataFrame(
        {
            "n_units": np.arange(len(units) + 1),
            "name": ["no MERs", *(offer.name for offer in units)],
            "p_mw": [0.0, *(offer.p_mw for offer in units)],
            "bus": [-1, *buses],
            "cost_per_year": [0.0, *(offer.cost_per_year for offer in units)],
            "curtailed_mw": steps["curtailed_mw"],
            "delivered_elc_mw": steps["delivered_elc_mw"],
            "ci_low_mw": (steps["delivered_elc_mw"] - steps["half_width_mw"]).clip(lower=0),
            "ci_high_mw": steps["delivered_elc_mw"] + steps["half_width_mw"],
            "annual_benefit": steps["annual_benefit"],
        }
    )
    frame["annual_cost"] = frame["cost_per_year"].cumsum()
    frame["annual_net_benefit"] = frame["annual_benefit"] - frame["annual_cost"]
    return frame


def _load_names(net: Net, tables: Array, elements: Array, buses: Array) -> list[str]:
    """Call each critical load by its own name, or else by its bus."""
    found = np.array([f"load at {name}" for name in names(net, "bus", buses)], object)
    for table in np.unique(tables):
        rows = np.flatnonzero(tables == table)
        given = net[table]["name"].loc[elements[rows]] if "name" in net[table] else pd.Series(None, rows, object)
        named = given.notna().to_numpy() & (given.astype(str).str.strip() != "").to_numpy()
        found[rows[named]] = names(net, table, elements[rows[named]])
    return found.tolist()


def _load_risk(net: Net, valuation: Valuation, valued: Valued) -> pd.DataFrame:
    feeder = valuation.model.feeder
    critical = feeder.critical
    without, with_fleet = valued.delivered.load_risk[:, valuation.model.loads.of_critical]
    buses = feeder.bus[critical.node].to_numpy()
    return pd.DataFrame(
        {
            "element_type": critical.table.astype(object),
            "element": critical.element,
            "name": _load_names(net, critical.table, critical.element, buses),
            "bus": buses,
            "p_mw": critical.p_mw,
            "weight": critical.weight,
            "probability_curtailed": with_fleet[:, 0],
            "expected_curtailed_mw": with_fleet[:, 1] * critical.p_mw,
            "expected_curtailed_without_mers_mw": without[:, 1] * critical.p_mw,
        }
    )


def headline(valuation: Valuation, units: Sequence[Offer], outages: ResolvedScenarios) -> tuple[dict[str, Any], Valued]:
    """Value one fleet on all these outages."""
    valued = valuation.value(outages, units, np.ones((1, len(units)), bool))
    without, with_fleet = (row for _, row in _by_fleet(valued, outages).iterrows())
    cost = float(sum(offer.cost_per_year for offer in units))
    lost_mwh = outages.probability @ valued.losses.critical_mwh
    customer_hours: Any = [None, None]
    if valued.losses.customer_hours is not None:
        customer_hours = outages.probability @ valued.losses.customer_hours
    figures = {
        "delivered_elc_mw": with_fleet["delivered_elc_mw"],
        "delivered_elc_without_mers_mw": without["delivered_elc_mw"],
        "curtailed_mw": with_fleet["curtailed_mw"],
        "curtailed_without_mers_mw": without["curtailed_mw"],
        "curtailed_mwh": lost_mwh[1],
        "curtailed_without_mers_mwh": lost_mwh[0],
        "customer_hours": customer_hours[1],
        "customer_hours_without_mers": customer_hours[0],
        "annual_benefit": with_fleet["annual_benefit"],
        "annual_benefit_error": sampling_error(valued.benefit[:, 0], outages, _LEVEL),
        "annual_cost": cost,
        "annual_net_benefit": with_fleet["annual_benefit"] - cost,
    }
    return figures, valued


def appraise(
    net: Net, valuation: Valuation, units: Sequence[Offer], staging: FleetSites, outages: ResolvedScenarios, work: float
) -> Appraisal:
    """Value a staged fleet on these outages or, where the net is large, on as many as ``work`` for each allows."""
    valuation = valuation.staged_at(staging.nodes)
    outages = outages.first(max(_HEADLINE_WORK / work, _FEWEST_FOR_HEADLINE))
    figures, valued = headline(valuation, units, outages)
    buses = valuation.model.feeder.bus[staging.nodes].tolist()
    fleet = [{"name": offer.name, "p_mw": offer.p_mw, "bus": bus} for offer, bus in zip(units, buses)]
    steps = _steps(valuation, units, outages, _by_fleet(valued, outages), work)
    return Appraisal(
        {
            "fleet": fleet,
            **figures,
            "drive_h": staging.mean_drive_h,
            "depot_drive_h": staging.depot_drive_h,
            "scenarios_valued": len(outages.bits),
        },
        _frontier(steps, units, buses),
        _load_risk(net, valuation, valued),
        outages,
    )
