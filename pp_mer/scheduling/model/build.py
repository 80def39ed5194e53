"""The restoration model, put together from its blocks."""

import gc

import pyomo.environ as pyo

from pp_mer.scheduling.layout import layouts
from pp_mer.scheduling.model import crews, demand, energy, fleet, generation, power_flow, topology
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.problem import Problem


def build(problem: Problem) -> Frame:
    """Build the model that serves the most weighted energy, less small costs that keep it from needless action."""
    frame = Frame(pyo.ConcreteModel("restoration"), problem, layouts(problem))
    collecting = gc.isenabled()
    gc.disable()  # the collector would walk the growing model over and over
    try:
        frame.fractions(
            "owned", ("asset",), sorted({source.asset for source in problem.sources if source.asset >= 0}), binary=True
        )
        crews.define_crews(frame)
        trips = fleet.define_fleet(frame)
        topology.define_switches(frame)
        topology.define_masters(frame)
        topology.define_radiality(frame)
        topology.define_live_zones(frame)
        frame.model.weighted_served_mwh = pyo.Expression(expr=demand.define_demand(frame))
        generation.define_output(frame)
        energy.define_state_of_charge(frame, trips)
        energy.define_carried_energy(frame, trips)
        power_flow.define_power_flow(frame)
        fleet.define_station_outlets(frame)
        fleet.define_island_cover(frame)
        frame.model.preference_cost = pyo.Expression(expr=sum(frame.costs))
        costs = frame.model.preference_cost if problem.settings.preference_costs else 0
        frame.model.objective = pyo.Objective(expr=frame.model.weighted_served_mwh - costs, sense=pyo.maximize)
    finally:
        if collecting:
            gc.enable()
    return frame
