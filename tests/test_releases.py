"""Programs written against a release keep working: the surface may grow, but nothing goes or changes place.

tests/data/release_*.json hold what the readers in ``PARTS`` return for each release. They are never edited to make a
test pass. To record one, call ``record(path)`` with that release first on the import path.
"""

import copy
import dataclasses
import inspect
import json
import re
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import pandapower as pp
import pandas as pd
import pytest
import typer

import pp_mer as pm
from pp_mer.cli import main
from pp_mer.tables.access import result_tables
from pp_mer.tables.schema import TABLES
from tests.conftest import DATA
from tests.io.opendss.feeders import ring, write
from tests.nets import add_line, chain

RELEASES = ["0_1_0", "0_2_0"]


def public_objects():
    found = {name: getattr(pm, name) for name in pm.__all__}
    found |= {f"networks.{name}": getattr(pm.networks, name) for name in pm.networks.__all__}
    return found


def public_classes():
    classes = {name: value for name, value in public_objects().items() if inspect.isclass(value)}
    classes["Reconfiguration"] = type(pm.reconfigure(chain([0.1]), [0]))  # not exported, but users hold one
    classes["OperatedNet"] = type(pm.operate(chain([0.1]), [0]))
    classes["Flood"] = type(pm.attach_flood(chain([0.1]), {1: 1.0}))
    return classes


def attributes_of(cls):
    names = set(dir(cls)) - set(dir(Exception))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if cls is pm.Scenarios:
        names |= set(vars(pm.Scenarios(line=[[True]])))
    return sorted(name for name in names if not name.startswith("_"))


def read_names():
    names = {
        "pp_mer": sorted(pm.__all__),
        "pp_mer.networks": sorted(pm.networks.__all__),
        "pandapowerNet": [name for name in sorted(vars(pp.pandapowerNet)) if name.startswith("run_")],
    }
    for name, cls in public_classes().items():
        names[name] = attributes_of(cls)
        if issubclass(cls, Exception):
            names[f"{name} is caught as"] = [base.__name__ for base in cls.__mro__]
    return names


def written_parameters(function):
    """The parameters as in a ``def``, without annotations: ``["net", "*", "seed=0"]``."""
    written = []
    for parameter in inspect.signature(function).parameters.values():
        starred = any(text.startswith("*") for text in written)
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            written.append("*")
        text = re.sub(" at 0x[0-9a-f]+", "", str(parameter.replace(annotation=parameter.empty)))  # of a function
        written.append(f"{text} (by position only)" if parameter.kind is parameter.POSITIONAL_ONLY else text)
    return written


def read_parameters():
    functions = {name: value for name, value in public_objects().items() if inspect.isfunction(value)}
    for name, cls in public_classes().items():
        if issubclass(cls, Exception):
            continue
        if name not in ("OperatedNet", "Flood"):  # users hold these, but do not make them
            functions[name] = cls
        for method in attributes_of(cls):
            if inspect.isroutine(getattr(cls, method, None)):
                functions[f"{name}.{method}"] = getattr(cls, method)
    return {name: written_parameters(function) for name, function in functions.items()}


def read_flags():
    # Catch the app that the entry point would run, wherever it is defined.
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as run:
        main()
    app = run.call_args.args[0]
    flags = {}
    for name, command in typer.main.get_command(app).commands.items():
        flags[name] = [flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts]
    return flags


def tiny_net():
    """Three switched sections and a tie, with something in each table that a run needs."""
    net = chain([0.2, 0.3, 0.1], switches=True)
    add_line(net, 0, 2, tie=True)
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [8 + 0.01 * bus, 50.0]}) for bus in net.bus.index]
    pm.set_options(net, periods=3, period_h=1.0, crs="EPSG:4326")
    pm.create_critical_loads(net, [2, 3], [0.2, 0.1])
    pm.create_fragility(net)
    pm.create_damage(net, 2, 2.0, repair_h=2.0)
    pm.create_crew(net, 0)
    pm.create_mer(net, 0, 0.2, "generator")
    pm.create_mer_station(net, 3)
    pm.create_candidate_gen(net, 3, 0.2, 100.0)
    pm.create_mer_depot(net, 0, 1, 0.2, 0.4, unit_cost=10.0)
    return net


@cache
def results():
    """Make each call that returns figures or tables. Return its answers by name, and the net with its results."""
    net = tiny_net()
    scenarios = pm.sample_outages(net, 40.0, 20)
    faults = pm.Scenarios(line=[[False, False, True, False]])
    investment = {"fresh_scenarios": 1, "n_jobs": 1}
    roads = pd.DataFrame({"from_node": [0, 1, 2], "to_node": [1, 2, 3], "length_km": 1.0})
    answers = {
        "attach_roads": pm.attach_roads(net, roads),
        "road_route": pm.road_route(net, 0, 3),
        "check_net": pm.check_net(net),
        "failure_probabilities": pm.failure_probabilities(net, 40.0),
        "compare_reductions": pm.compare_reductions(net, scenarios, 2, methods=["stratified"]),
        "curtailment_risk": pm.curtailment_risk(net, scenarios),
        "place_mers": pm.place_mers(net, scenarios, 1, 0.2),
        "choose_size": pm.choose_size(pd.DataFrame({1: [0.2, 0.1]}, index=[0.1, 0.2])),
        "shapley_values": pm.shapley_values(len, [1, 2]),
        "validate_islands": pm.validate_islands(net, scenarios, {3: 0.2}, n_jobs=1),
        "run_sizing": net.run_sizing(scenarios, n_mers=[1, 2], total_p_mw=[0.1, 0.2]),
        "run_prepositioning": net.run_prepositioning(scenarios, n_mers=1, total_p_mw=0.2),
        "run_study": net.run_study(40.0, n_scenarios=20),
        "solve_restoration_model": pm.solve_restoration_model(net, pm.build_restoration_model(net)),
        "compare_repair_plans": pm.compare_repair_plans(net, {"early": {2: 1.0}}),
        "run_restoration": net.run_restoration(),
        "compare_restoration": pm.compare_restoration(net),
        "run_investment": net.run_investment(faults, **investment),
        "compare_investment": pm.compare_investment(net, faults, **investment),
        "operate": pm.operate(net, [2], net.mer),
        "run_fleet_sizing": net.run_fleet_sizing(scenarios),
        "run_recovery": net.run_recovery(scenarios, n_jobs=1),
        "validate_plan": pm.validate_plan(net, net.res_restoration_action),
    }
    answers["run_restoration, replanned"] = pm.run_restoration(copy.deepcopy(net), replan_from_h=1.0)
    answers["operate, buses"] = answers["operate"].buses
    answers["operate, sources"] = answers["operate"].sources
    return answers | results_by_phase(), net


def results_by_phase():
    """Make the calls that need an OpenDSS feeder. Return their answers, and the tables that they fill."""
    with tempfile.TemporaryDirectory() as folder:
        net = pm.net_from_opendss(write(Path(folder), ring()))
        pm.create_damage(net, "sa")
        answers = {
            "restore_by_phase": pm.restore_by_phase(net, periods=1),
            "validate_phases": pm.validate_phases(net),
        }
    return answers | {f"{name}, by phase": net[name] for name in result_tables(net)}


def read_summary_keys():
    answers, _ = results()
    return {name: list(answer) for name, answer in answers.items() if isinstance(answer, pm.Summary)}


def read_columns():
    answers, net = results()
    tables = {name: answer for name, answer in answers.items() if isinstance(answer, pd.DataFrame)}
    tables |= {name: net[name] for name in sorted(result_tables(net))}
    tables |= {name: pd.DataFrame(columns=list(columns)) for name, columns in TABLES.items()}
    return {name: list(table.columns) for name, table in tables.items()}


PARTS = {
    "names": read_names,
    "parameters": read_parameters,
    "flags": read_flags,
    "summary keys": read_summary_keys,
    "columns": read_columns,
}


def record(path):
    """Write the surface of the pp_mer that is imported, with a line for each function, command or table."""
    blocks = []
    for part, read in PARTS.items():
        lines = [f"    {json.dumps(name)}: {json.dumps(items)}" for name, items in read().items()]
        blocks.append(f'  "{part}": {{\n' + ",\n".join(lines) + "\n  }")
    Path(path).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def keeps_all(old, new):
    return set(old) <= set(new)


def keeps_order(old, new):
    return [item for item in new if item in old] == old


def by_position(parameters):
    """The parameters before the first star."""
    stars = [i for i, text in enumerate(parameters) if text.startswith("*")]
    return parameters[: min(stars, default=len(parameters))]


def keeps_calls(old, new):
    """Whether each old call still means the same: no parameter is gone, moved or changed, and new ones are optional."""
    new = [
        name if (name := text.partition("=")[0]) in old else text for text in new
    ]  # a required one may get a default
    positional = by_position(old)
    added = [text for text in new if text not in old]
    return (
        by_position(new)[: len(positional)] == positional
        and keeps_order(old, new)
        and all("=" in text or text.startswith("*") for text in added)
    )


RULES = {
    "names": keeps_all,
    "parameters": keeps_calls,
    "flags": keeps_all,
    "summary keys": keeps_order,
    "columns": keeps_order,
}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", ["names", "parameters", "flags"])
def test_the_calls_of_a_release_still_work(release, part):
    assert not breaks(release, part)


def test_the_results_of_every_release_are_still_there():
    # One test for all, so that parallel workers do not each make the runs.
    assert not [
        found for release in RELEASES for part in ("summary keys", "columns") for found in breaks(release, part)
    ]


def breaks(release, part):
    released = json.loads((DATA / f"release_{release}.json").read_text())[part]
    today = PARTS[part]()
    found = []
    for name, old in released.items():
        if name not in today:
            found.append(f"{name} is gone")
        elif not RULES[part](old, today[name]):
            found.append(f"{name} had the {part} {old}, and now has {today[name]}")
    return found


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("net n=1 * seed=0", True),
        ("net n=1 k=2 * gap=0 seed=0", True),
        ("net k=2 n=1 * seed=0", False),
        ("net n=2 * seed=0", False),
        ("net * n=1 seed=0", False),
        ("net n=1 seed=0", False),
        ("net n=1 * gap seed=0", False),
        ("net n=1", False),
    ],
)
def test_only_an_optional_parameter_may_be_added(new, kept):
    assert keeps_calls(["net", "n=1", "*", "seed=0"], new.split()) == kept


@pytest.mark.parametrize(("new", "kept"), [("a b", True), ("a x b y", True), ("b a", False), ("a", False)])
def test_columns_may_be_added_but_not_removed_or_reordered(new, kept):
    assert keeps_order(["a", "b"], new.split()) == kept
