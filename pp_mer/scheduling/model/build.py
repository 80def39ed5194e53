"""The model of one outage, put together from its blocks."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import pyomo.environ as pyo

from pp_mer.scheduling.layout import layouts
from pp_mer.scheduling.model import crews, cuts, demand, energy, fleet, generation, live_zones, power_flow, topology
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.problem import Problem

logger = logging.getLogger(__name__)


def build(problem: Problem) -> Frame:
    """Build the model that serves the most weighted energy, less small costs that keep it from needless action."""
    frame = Frame(pyo.ConcreteModel("restoration"), problem, layouts(problem))
    with _garbage_collection_paused():
        # A block uses the variables of those before it.
        _define_assets(frame)
        crews.define_crews(frame)
        trips = fleet.define_fleet(frame)
        topology.define_switches(frame)
        topology.define_masters(frame)
        topology.define_radiality(frame)
        live_zones.define_live_zones(frame)
        demand.define_demand(frame)
        generation.define_output(frame)
        energy.define_state_of_charge(frame, trips)
        cuts.define_carried_energy(frame, trips)
        # This balances the nodes, so every block that feeds or draws power must come before it.
        power_flow.define_power_flow(frame)
        cuts.define_station_outlets(frame)
        cuts.define_island_cover(frame)
        _define_objective(frame)
    logger.debug("Built the model of %d nodes over %d periods", len(problem.network.node), problem.horizon.periods)
    return frame


def _define_assets(frame: Frame) -> None:
    """Decide which of the units that could be bought are there: the first stage, g in Home-Ortiz (42)-(43)."""
    assets = {source.asset for source in frame.problem.sources if source.asset >= 0}
    frame.fractions("owned", ("asset",), sorted(assets), binary=True)


def _define_objective(frame: Frame) -> None:
    """Maximise the weighted energy served, less the costs of travel, wear, fuel and curtailment: Yang (3.1), (4.1).

    Unlike there, the terms are energies rather than powers. Switching, reactive power and late repairs cost a little
    too. Without these preference costs, it is the second term of Home-Ortiz (1) for one fault.
    """
    model = frame.model
    model.preference_cost = pyo.Expression(expr=sum(frame.costs))
    cost = model.preference_cost if frame.problem.settings.preference_costs else 0
    model.objective = pyo.Objective(expr=model.weighted_served_mwh - cost, sense=pyo.maximize)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Keep the collector from walking the growing model over and over."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
