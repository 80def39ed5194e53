"""A net with its purchases."""

import copy
from collections.abc import Sequence

import numpy as np
import pandapower as pp
import pandas as pd

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_feeder
from pp_mer.planning.portfolio.items import Item, damage_factors, read_measures
from pp_mer.recovery.case import choose_crews
from pp_mer.tables.access import completed, store_results, stored_summary, values
from pp_mer.tables.checks import table
from pp_mer.tables.create import create_crews
from pp_mer.tables.edit import extended, replace
from pp_mer.tables.schema import TABLES

OWN = "own"  # a column of the units: the index in net.mer of one that is only moved, and else -1


def with_generators(net: Net, measures: Sequence[Item]) -> tuple[Net, list[int]]:
    """Return a view of the net with these measures' standby generators, and their indices in ``sgen``."""
    view = type(net)(dict(net))
    view["sgen"] = net.sgen.copy()
    generators = [measure for measure in measures if measure.kind == "generator"]
    labels = [int(pp.create_sgen(view, each.bus, 0.0, name=each.name, max_p_mw=each.p_mw)) for each in generators]
    if labels:
        view.sgen["grid_forming"] = values(view.sgen, "grid_forming", False) | view.sgen.index.isin(labels)
    return view, labels


def _change_lines(view: Net, measures: Sequence[Item]) -> None:
    buried = [line for measure in measures if measure.kind == "underground" for line in measure.lines]
    if buried:
        view["line"] = view.line.astype({"type": object})
        view.line.loc[buried, "type"] = "cs"
    if factors := damage_factors(measures):
        curves = table(view, "fragility")
        factor = curves["element"].map(factors).where(curves["element_type"] == "line").fillna(1.0)
        replace(view, {"fragility": curves.assign(factor=curves["factor"] * factor)})


def _make_remote(view: Net, measures: Sequence[Item]) -> None:
    chosen = view.switch.index.isin([switch for measure in measures for switch in measure.switches])
    if not chosen.any():
        return
    stated = values(view.switch, "remote", np.nan)
    remote = np.where(chosen, 1.0, stated)  # an empty cell leaves it to the switch's type
    view["switch"] = view.switch.assign(remote=remote if np.isnan(remote).any() else remote.astype(bool))
    if "operate_h" in view.switch:
        view.switch["operate_h"] = view.switch["operate_h"].mask(chosen & (stated != 1))


def _add_crews(view: Net, net: Net, measures: Sequence[Item]) -> None:
    """List the assumed crews too, since their number would otherwise fall with each km that is buried."""
    feeder = read_feeder(net)
    crews, _ = choose_crews(net, feeder)
    depots = [int(feeder.bus[crew.depot]) for crew in crews]
    if table(net, "crew").empty:
        create_crews(view, depots)
    for measure in measures:
        if measure.crews:
            create_crews(view, [depots[0] if measure.bus is None else measure.bus] * measure.crews)


def _add_units(view: Net, units: pd.DataFrame) -> None:
    moved, new = units[units[OWN] >= 0], units[units[OWN] < 0]
    if len(moved):
        fleet = view.mer.copy()
        fleet.loc[moved[OWN].to_numpy(), "bus"] = moved["bus"].to_numpy()
        replace(view, {"mer": fleet})
    if len(new):
        replace(view, {"mer": extended(view, "mer", new[list(TABLES["mer"])])})


def unit_table(units: Sequence[Item], buses: Sequence[int], own: Sequence[int] | None = None) -> pd.DataFrame:
    """Write units as rows like those of ``net.mer``, with the prices of running them."""
    columns = [*TABLES["mer"], OWN, "running_cost_per_mwh", "rent_per_day"]
    rows = []
    for unit, bus, label in zip(units, buses, [-1] * len(units) if own is None else own):
        prices = {"running_cost_per_mwh": unit.running_cost_per_mwh, "rent_per_day": unit.rent_per_day}
        rows.append(completed("mer", pd.DataFrame([unit.mer | prices | {"bus": bus, OWN: label}]))[columns])
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(columns=columns)


def built(net: Net, units: pd.DataFrame, measures: Sequence[Item]) -> Net:
    """Return a view of the net with these units and measures. It shares the tables that they leave as they are."""
    view, _ = with_generators(net, measures)
    _change_lines(view, measures)
    _make_remote(view, measures)
    _add_crews(view, net, measures)
    _add_units(view, units)
    if measures:  # what is built is no longer on offer
        offered = completed("measure", net.measure)
        is_built = offered.index.isin([measure.measure for measure in measures])
        replace(view, {"measure": offered.assign(in_service=offered["in_service"] & ~is_built)})
    return view


def apply_study(net: Net) -> Net:
    """Return a copy of the net with what its study has chosen, ready for :func:`run_recovery` and for orders.

    The units join ``net.mer`` at their sites, and all crews, assumed ones too, stand in ``net.crew``. Buried lines
    get the type ``"cs"`` and keep their impedances. Each treated line's ``fragility.factor`` falls. Switches become
    ``remote``, and fixed generators are grid-forming rows of ``net.sgen``. The measures that are built go out of
    service in ``net.measure``, so a further study adds to them.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of :func:`run_study` by played storms. It is not changed.

    Returns
    -------
    pandapowerNet
        With the study's results. If it has the purchases already, they are not added again.

    Raises
    ------
    InputError
        If the net has no such results, or has lost a chosen measure since.
    """
    summary = stored_summary(net, "study")
    if not summary.get("played"):
        raise InputError("This study took a fixed duration, or ideal rules. Add its fleet with create_mer.")
    net = copy.deepcopy(net)
    if summary.applied:
        return net
    chosen = set(net.res_study_item.query("count > 0 and measure >= 0")["measure"])
    measures = [measure for measure in read_measures(net, 0.0) if measure.measure in chosen]
    if len(measures) < len(chosen):
        raise InputError("net.measure no longer has all the measures that the study chose. Call run_study again.")
    net = built(net, net.res_study_unit, measures)
    parts = {key.removeprefix("res_study_"): net[key] for key in net if key.startswith("res_study_")}
    del parts["summary"]
    store_results(net, "study", Summary(**dict(summary) | {"applied": True}), net.res_study, **parts)
    return net
