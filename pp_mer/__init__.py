"""Movable energy resources for pandapower nets.

The names in ``__all__`` and in ``pp_mer.networks`` are the public surface. All other modules are private.
Each loads when it is first used, so that importing pp_mer costs little.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pandapower import pandapowerNet

if TYPE_CHECKING:
    from pp_mer import networks as networks
    from pp_mer.common.summary import Summary as Summary
    from pp_mer.errors import InputError as InputError
    from pp_mer.errors import LimitError as LimitError
    from pp_mer.errors import MerError as MerError
    from pp_mer.errors import SolverError as SolverError
    from pp_mer.feeder.outages import reconfigure as reconfigure
    from pp_mer.hazard.fragility import create_fragility as create_fragility
    from pp_mer.hazard.reduction import compare_reductions as compare_reductions
    from pp_mer.hazard.reduction import reduce_scenarios as reduce_scenarios
    from pp_mer.hazard.sampling import Wind as Wind
    from pp_mer.hazard.sampling import failure_probabilities as failure_probabilities
    from pp_mer.hazard.sampling import sample_outages as sample_outages
    from pp_mer.hazard.scenarios import Scenarios as Scenarios
    from pp_mer.io.check import check_net as check_net
    from pp_mer.io.download import download_roads as download_roads
    from pp_mer.io.facilities import create_critical_facilities as create_critical_facilities
    from pp_mer.io.feeder_in import net_from_gis as net_from_gis
    from pp_mer.io.gis_out import to_geodataframes as to_geodataframes
    from pp_mer.io.gis_out import to_geopackage as to_geopackage
    from pp_mer.io.roads_in import attach_roads as attach_roads
    from pp_mer.io.storms import read_hurdat2 as read_hurdat2
    from pp_mer.io.storms import wind_from_forecast as wind_from_forecast
    from pp_mer.io.storms import wind_from_track as wind_from_track
    from pp_mer.io.tables_in import import_table as import_table
    from pp_mer.io.tables_out import export_results as export_results
    from pp_mer.planning.curtailment import curtailment_risk as curtailment_risk
    from pp_mer.planning.curtailment import expected_load_curtailment as expected_load_curtailment
    from pp_mer.planning.economics import choose_size as choose_size
    from pp_mer.planning.economics import levelized_cost as levelized_cost
    from pp_mer.planning.placement import place_mers as place_mers
    from pp_mer.planning.prepositioning import run_prepositioning as run_prepositioning
    from pp_mer.planning.shapley import shapley_values as shapley_values
    from pp_mer.planning.sizing import run_sizing as run_sizing
    from pp_mer.planning.study import run_study as run_study
    from pp_mer.planning.validation import validate_islands as validate_islands
    from pp_mer.report.figures import plot as plot
    from pp_mer.report.html import write_report as write_report
    from pp_mer.restoration.compare import compare_repair_plans as compare_repair_plans
    from pp_mer.restoration.compare import compare_restoration as compare_restoration
    from pp_mer.restoration.investment.run import compare_investment as compare_investment
    from pp_mer.restoration.investment.run import run_investment as run_investment
    from pp_mer.restoration.run import build_restoration_model as build_restoration_model
    from pp_mer.restoration.run import run_restoration as run_restoration
    from pp_mer.restoration.run import solve_restoration_model as solve_restoration_model
    from pp_mer.restoration.snapshot import restoration_snapshot as restoration_snapshot
    from pp_mer.roads.conditions import close_roads as close_roads
    from pp_mer.roads.conditions import congest_roads as congest_roads
    from pp_mer.roads.geometry import road_route as road_route
    from pp_mer.roads.routing import road_distances as road_distances
    from pp_mer.roads.routing import road_matrix as road_matrix
    from pp_mer.tables.create import create_candidate_gen as create_candidate_gen
    from pp_mer.tables.create import create_candidate_gens as create_candidate_gens
    from pp_mer.tables.create import create_crew as create_crew
    from pp_mer.tables.create import create_crews as create_crews
    from pp_mer.tables.create import create_critical_load as create_critical_load
    from pp_mer.tables.create import create_critical_loads as create_critical_loads
    from pp_mer.tables.create import create_damage as create_damage
    from pp_mer.tables.create import create_damages as create_damages
    from pp_mer.tables.create import create_mer as create_mer
    from pp_mer.tables.create import create_mer_depot as create_mer_depot
    from pp_mer.tables.create import create_mer_depots as create_mer_depots
    from pp_mer.tables.create import create_mer_station as create_mer_station
    from pp_mer.tables.create import create_mer_stations as create_mer_stations
    from pp_mer.tables.create import create_mers as create_mers
    from pp_mer.tables.create import create_travel_time as create_travel_time
    from pp_mer.tables.create import create_travel_times as create_travel_times
    from pp_mer.tables.edit import set_options as set_options
    from pp_mer.tables.profiles import create_operating_states as create_operating_states
    from pp_mer.tables.profiles import create_power_profiles as create_power_profiles
    from pp_mer.tables.upkeep import drop_buses as drop_buses
    from pp_mer.tables.upkeep import drop_lines as drop_lines
    from pp_mer.tables.upkeep import reindex_buses as reindex_buses
    from pp_mer.tables.upkeep import reindex_lines as reindex_lines
    from pp_mer.tables.upkeep import select_subnet as select_subnet

_EXPORTS = {
    "errors": ("InputError", "LimitError", "MerError", "SolverError"),
    "common.summary": ("Summary",),
    "tables.create": (
        "create_candidate_gen",
        "create_candidate_gens",
        "create_crew",
        "create_crews",
        "create_critical_load",
        "create_critical_loads",
        "create_damage",
        "create_damages",
        "create_mer",
        "create_mer_depot",
        "create_mer_depots",
        "create_mer_station",
        "create_mer_stations",
        "create_mers",
        "create_travel_time",
        "create_travel_times",
    ),
    "tables.edit": ("set_options",),
    "tables.profiles": ("create_operating_states", "create_power_profiles"),
    "tables.upkeep": ("drop_buses", "drop_lines", "reindex_buses", "reindex_lines", "select_subnet"),
    "feeder.outages": ("reconfigure",),
    "hazard.fragility": ("create_fragility",),
    "hazard.sampling": ("Wind", "failure_probabilities", "sample_outages"),
    "hazard.scenarios": ("Scenarios",),
    "hazard.reduction": ("compare_reductions", "reduce_scenarios"),
    "roads.routing": ("road_distances", "road_matrix"),
    "roads.conditions": ("close_roads", "congest_roads"),
    "roads.geometry": ("road_route",),
    "planning.curtailment": ("curtailment_risk", "expected_load_curtailment"),
    "planning.economics": ("choose_size", "levelized_cost"),
    "planning.placement": ("place_mers",),
    "planning.prepositioning": ("run_prepositioning",),
    "planning.shapley": ("shapley_values",),
    "planning.sizing": ("run_sizing",),
    "planning.study": ("run_study",),
    "planning.validation": ("validate_islands",),
    "restoration.run": ("build_restoration_model", "run_restoration", "solve_restoration_model"),
    "restoration.compare": ("compare_repair_plans", "compare_restoration"),
    "restoration.snapshot": ("restoration_snapshot",),
    "restoration.investment.run": ("compare_investment", "run_investment"),
    "io.check": ("check_net",),
    "io.tables_in": ("import_table",),
    "io.roads_in": ("attach_roads",),
    "io.download": ("download_roads",),
    "io.storms": ("read_hurdat2", "wind_from_forecast", "wind_from_track"),
    "io.feeder_in": ("net_from_gis",),
    "io.facilities": ("create_critical_facilities",),
    "io.gis_out": ("to_geodataframes", "to_geopackage"),
    "io.tables_out": ("export_results",),
    "report.figures": ("plot",),
    "report.html": ("write_report",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = ["networks", *sorted(_MODULE_OF)]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name == "networks":
        return import_module("pp_mer.networks")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pp_mer' has no attribute {name!r}")
    return getattr(import_module(f"pp_mer.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _method(name: str) -> Callable[..., Any]:
    def method(net: pandapowerNet, *args: Any, **options: Any) -> Any:
        return __getattr__(name)(net, *args, **options)

    method.__name__, method.__doc__ = name, f"Call :func:`pp_mer.{name}` on this net."
    return method


for _name in __all__:
    if _name.startswith("run_"):
        setattr(pandapowerNet, _name, _method(_name))
