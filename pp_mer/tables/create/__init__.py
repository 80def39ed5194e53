"""``create_*``: adding rows to pp_mer's tables, with a module for each subject of the schema."""

from pp_mer.tables.create.investment import (
    create_candidate_gen,
    create_candidate_gens,
    create_mer_depot,
    create_mer_depots,
)
from pp_mer.tables.create.measures import create_measure, create_measures
from pp_mer.tables.create.planning import create_critical_load, create_critical_loads, create_mer_type, create_mer_types
from pp_mer.tables.create.restoration import (
    create_crew,
    create_crews,
    create_damage,
    create_damages,
    create_mer,
    create_mer_station,
    create_mer_stations,
    create_mers,
    create_travel_time,
    create_travel_times,
)

__all__ = [
    "create_candidate_gen",
    "create_candidate_gens",
    "create_crew",
    "create_crews",
    "create_critical_load",
    "create_critical_loads",
    "create_damage",
    "create_damages",
    "create_measure",
    "create_measures",
    "create_mer",
    "create_mer_depot",
    "create_mer_depots",
    "create_mer_station",
    "create_mer_stations",
    "create_mer_type",
    "create_mer_types",
    "create_mers",
    "create_travel_time",
    "create_travel_times",
]
