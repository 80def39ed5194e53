"""Bringing the tables of a net that an earlier release saved up to the present format.

Each format adds to the one before. A table that is new needs nothing, since every table is made on first use. A new column
of an input table gets its schema's default, which must therefore mean what the table meant without it. The one
exception is the option ``rules``: a net from before format 3 was made under the ideal rules, and keeps them.
"""

import pandas as pd

from pp_mer.common.types import Net
from pp_mer.tables.schema import FORMAT_VERSION, REQUIRED, TABLES, VERSION_KEY

# pandapower's Excel files leave out empty tables. Later formats list these in a run's summary, but format 1 does not.
_MAY_BE_EMPTY_IN_FORMAT_1 = {
    "res_restoration": {
        "switch": "period switch closed",
        "source": "period element_type element bus p_mw q_mvar slack grid vm_pu energy_mwh",
        "trip": "mer from_bus to_bus depart_h arrive_h connected_h disconnected_h",
        "mer": "period mer state bus p_mw q_mvar energy_mwh soc_percent",
        "crew": "crew line from_bus to_bus depart_h arrive_h finish_h",
        "critical_load": "bus weight outage_h dark_h energy_not_served_mwh",
        "action": "period time_h action element_type element text",
    },
    "res_investment": {"dispatch": "scenario fresh depot bus connected_h energy_mwh"},
}


def _with_new_columns(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that an input table lacks, in the schema's order. The user's own columns follow."""
    columns = TABLES[name]
    lacking = {key: column for key, column in columns.items() if key not in frame and column.default is not REQUIRED}
    frame = frame.assign(**{key: column.default for key, column in lacking.items()})
    declared = [key for key in columns if key in frame]
    return frame[[*declared, *frame.columns.difference(declared, sort=False)]]


def _crew_jobs_with_damage(net: Net) -> pd.DataFrame:
    """Give each job of a stored plan its row of ``net.damage``, or -1. Format 1 knew a job by its line alone."""
    jobs = net["res_restoration_crew"]
    damage = net.get("damage", pd.DataFrame({"line": []}))
    row_of = dict(zip(damage["line"], damage.index))
    return jobs.assign(damage=[row_of.get(line, -1) for line in jobs["line"]])


def _put_back_empty_results(net: Net) -> None:
    for run, details in _MAY_BE_EMPTY_IN_FORMAT_1.items():
        for detail, columns in details.items():
            if f"{run}_summary" in net and f"{run}_{detail}" not in net:
                net[f"{run}_{detail}"] = pd.DataFrame(columns=columns.split(), dtype=float)


def migrate(net: Net) -> None:
    """Update the net in place. No cell that it had is changed."""
    options = net.get("mer_option")
    if not isinstance(options, pd.DataFrame) or options.empty:
        options = pd.DataFrame(index=[0])
    if "rules" not in options:
        net["mer_option"] = options.assign(rules="ideal")
    stored = [name for name in TABLES if isinstance(net.get(name), pd.DataFrame)]
    net.update({name: _with_new_columns(name, net[name]) for name in stored})
    if net[VERSION_KEY] < 2:
        _put_back_empty_results(net)
    if net[VERSION_KEY] < 2 and "res_restoration_crew" in net:
        net["res_restoration_crew"] = _crew_jobs_with_damage(net)
    net[VERSION_KEY] = FORMAT_VERSION
