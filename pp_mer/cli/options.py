"""The arguments and options that several commands share. One that a single command has stands in its module."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_OUT = Path("pp_mer_results")
DEFAULT_VOLL_PER_MWH = 10_000.0

# The net, and how it is read
NetName = Annotated[
    str,
    Argument(
        metavar="NET",
        help="A pandapower JSON or Excel file, an OpenDSS .dss file, a bundled case, or a name in pandapower.networks.",
    ),
]
Crs = Annotated[str | None, Option(help="The coordinate system of the net's geodata, such as EPSG:31467.")]
Isolation = Annotated[
    str | None, Option(help="'line' cuts a failed line clear; 'zone' drops all up to the nearest switches.")
]
Ties = Annotated[str | None, Option(help="What may close: auto, switches, lines, all or none.")]
Roads = Annotated[
    str | None,
    Option(help="An .osm, GraphML or GIS file, an edge table, or 'download' to fetch them from OpenStreetMap."),
]

# Table files. loading.TABLE_OF_OPTION says which table of the net each one fills.
CriticalLoads = Annotated[Path | None, Option(help="A table with bus, p_mw or p_kw, and optionally weight.")]
Damage = Annotated[
    Path | None,
    Option(
        help="A table with line (or from_bus and to_bus), trafo or ext_grid; repaired_h or repair_h; "
        "and failed_h for later damage."
    ),
]
Fleet = Annotated[
    Path | None, Option(help="A table with bus, max_p_mw or max_p_kw, and optionally type and max_e_mwh.")
]
Units = Annotated[
    Path | None, Option(help="A catalogue of units on offer: name, max_p_kw, cost_per_year, and optionally type.")
]
Crews = Annotated[Path | None, Option(help="A table of repair crews: bus, and optionally name.")]
Candidates = Annotated[Path | None, Option(help="A table of backup generators: bus, max_p_mw or max_p_kw, and cost.")]
Depots = Annotated[
    Path | None, Option(help="A table with bus, max_units, unit_p_mw, unit_e_mwh, and optionally unit_cost.")
]
Stations = Annotated[Path | None, Option(help="A table of connection points: bus, and optionally capacity.")]
TravelTimes = Annotated[Path | None, Option(help="A table with from_bus, to_bus and time_h.")]
Profiles = Annotated[Path | None, Option(help="A table with time_h and a column of MW for each load.")]
Facilities = Annotated[Path | None, Option(help="A GIS layer of hospitals and the like, to add as critical loads.")]
Encoding = Annotated[str | None, Option(help="The tables' code page, if not Unicode or Windows-1252.")]

# The storm, and what it costs
FragileLines = StrEnum("FragileLines", ["overhead", "all"])
Fragile = Annotated[
    FragileLines | None,
    Option(help="The lines that get the curve. By default the net's own curves, else overhead."),
]
Curve = Annotated[
    str | None,
    Option(
        help="The fragility curve, in place of the net's own: rate (breaks per km), gautam_line (the papers'), "
        "temoatools_distribution or temoatools_transmission."
    ),
]
DamageFactor = Annotated[float | None, Option(help="Multiply every wind curve's rate, or probability, by this.")]
WindSpeed = Annotated[
    float | None, Option("--wind", help="The sustained wind in m/s, not the gusts. By default the net's, or 38.")
]
Track = Annotated[
    Path | None, Option(help="One storm, in place of --wind: HURDAT2, ATCF, IBTrACS, or an NHC advisory's zip.")
]
Climate = Annotated[
    Path | None,
    Option(
        help="In place of one storm: a table of classes (wind_m_per_s, track or flood; per_year or "
        "return_period_years), or an archive of past tracks."
    ),
]
TrackError = Annotated[float, Option(help="The uncertainty of the track's position.")]
WindSigma = Annotated[float, Option(help="The relative uncertainty of the wind speed.")]
FloodFile = Annotated[Path | None, Option(help="The depth of water above the ground: a raster, or polygons.")]
FloodUnit = Annotated[str | None, Option(help="The unit of its depths: m, ft, cm or mm. By default the file's, or m.")]
RepairHours = Annotated[
    str | None,
    Option(
        "--repair-h",
        help="The hours of work on one damage: 4, or 4:2 for a mean and a standard deviation, or by kind, as in "
        "overhead=4:2,cable=12. Other kinds are trafo and ext_grid. By default assumed times.",
    ),
]
Seed = Annotated[int, Option(help="The seed of the scenarios.")]
Voll = Annotated[float, Option(help="The value of lost load per weighted MWh.")]

# The schedule
Periods = Annotated[int | None, Option(help="The number of periods.")]
PeriodHours = Annotated[float | None, Option(help="The hours of a period.")]
Solver = Annotated[str, Option(help="A Pyomo solver's name.")]

# The rules of the field. Each is the option of the net that has its name.
Rules = Annotated[
    str | None, Option(help="'field' for what crews and equipment can do; 'ideal' for the papers' assumptions.")
]
PatrolHours = Annotated[float | None, Option(help="The hours until a damage is found. By default 0 for listed damage.")]
CutHours = Annotated[
    float | None, Option(help="The hours to cut an overhead line clear, or rejoin it. By default 0.5.")
]
EarthHours = Annotated[
    float | None, Option(help="The hours to earth a work site, or to take the earths off. By default 10 minutes.")
]
ColdLoadFactor = Annotated[
    float | None, Option(help="Demand after a long outage, as a multiple of normal. By default 1.5 is assumed.")
]
Start = Annotated[
    str | None, Option(help="When the damage came, such as '2026-10-10 06:00'. Orders then go by the clock.")
]

# Output
Out = Annotated[Path, Option(help="The folder for the report, tables, figures and the net.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Log the solver's stages, incumbents and bounds on standard error.")
]
