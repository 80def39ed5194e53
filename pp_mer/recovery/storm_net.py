"""``storm_net``: one of the played storms as a net of its own, with its damage and its order."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.sources import read_mers
from pp_mer.case.steps import last_effect_h, step_table
from pp_mer.common.arguments import LIMITS, whole
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.recovery.batch import prepare
from pp_mer.recovery.case import FLOOD_H
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.orders import StormOrder, crew_table, replay, storm_order
from pp_mer.recovery.field.teams import start_failures
from pp_mer.recovery.inputs import read_storms
from pp_mer.recovery.variant import Variant
from pp_mer.tables.access import completed, has_rows, result_tables, store
from pp_mer.tables.checks import table
from pp_mer.tables.edit import replace, set_options
from pp_mer.tables.schema.restoration import DAMAGED_TYPES

NO_ORDER = 'Under ideal rules a storm has no order, since the whole net switches at once. Set the option rules="field".'


def _damage_table(order: StormOrder) -> pd.DataFrame:
    damage = order.damage
    columns = {kind: np.where(damage.element_type == kind, damage.element, np.nan) for kind in DAMAGED_TYPES}
    repaired_h = np.where(np.isinf(damage.repaired_h), np.nan, damage.repaired_h)
    return pd.DataFrame({**columns, "failed_h": damage.failed_h, "repaired_h": repaired_h, "repair_h": damage.repair_h})


def _mer_table(net: Net, case: FieldCase, failed: np.ndarray) -> pd.DataFrame:
    """Put each MER where it waits, and take those that fail to start out of service."""
    mers = completed("mer", net["mer"]).copy()
    labels = [mer.unit.element for mer in case.mers]
    mers.loc[labels, "bus"] = case.feeder.bus[[mer.unit.node for mer in case.mers]]
    mers.loc[labels, "in_service"] = ~failed[len(case.local_sources) :]
    return mers


def _repeated_profiles(net: Net, case: FieldCase, end_h: float) -> pd.DataFrame:
    """Write profiles of whole days out until this time, since only storms take them to repeat."""
    rows = table(net, "power_profile").sort_values("time_h")
    span_h = len(case.calendar.level) * case.calendar.period_h
    rows = rows[rows["time_h"] < span_h].copy()
    rows.loc[~rows.duplicated(["element_type", "element"]), "time_h"] = 0.0  # a first value holds from the start
    rounds = range(math.ceil(end_h / span_h) or 1)
    return pd.concat([rows.assign(time_h=rows["time_h"] + k * span_h) for k in rounds], ignore_index=True)


def storm_net(
    net: Net,
    scenarios: Scenarios | None,
    storm: int,
    repair_h: Any = None,
    *,
    wind_m_per_s: Any = None,
    damage: bool = False,
    crews: int | None = None,
    flood_h: float = FLOOD_H,
    seed: int = 0,
) -> Net:
    """Return a copy of the net in one of the storms that :func:`run_recovery` plays, with the order that was played.

    The copy has that storm's ``damage`` with its repair times, its ``crew``, the patrol and the flood's end as options,
    and ``res_order``. :func:`validate_plan` judges that order, and :func:`run_switching_order` searches for a better one.

    Parameters
    ----------
    net : pandapowerNet
        Under field rules. It is not changed.
    scenarios : Scenarios or None
        As given to :func:`run_recovery`.
    storm : int
        Its number in ``net.res_recovery_storm``.
    repair_h, wind_m_per_s, damage, crews, flood_h, seed
        As given to :func:`run_recovery`, in hours and m/s.

    Returns
    -------
    pandapowerNet
        With none of pp_mer's earlier results.

    Raises
    ------
    InputError
        If there is no such storm, or the rules are ideal.
    """
    feeder = read_feeder(net)
    outages, storms, _, _ = read_storms(net, feeder, scenarios, repair_h, seed, damage=damage, wind=wind_m_per_s)
    if whole("storm", storm, low=0) >= len(storms):
        raise InputError(f"storm is {storm}, but the storms are numbered from 0 to {len(storms) - 1}.")
    chosen = storms[int(storm)]
    case, _ = prepare(net, feeder, outages.breaks, read_mers(feeder, table(net, "mer")), flood_h=flood_h, n_crews=crews)
    if not isinstance(case, FieldCase):
        raise InputError(NO_ORDER)
    order = storm_order(case, chosen, Variant(tuple(case.crews), tuple(range(len(case.mers)))))
    end_h = last_effect_h(order.steps)

    tables = {"damage": _damage_table(order), "crew": crew_table(net, case)}
    if case.mers:
        tables["mer"] = _mer_table(net, case, start_failures(case, [chosen])[0])
    if case.calendar.repeats:
        tables["power_profile"] = _repeated_profiles(net, case, end_h)
    options = {"patrol_h": order.patrol_h, "crews_off_road": case.travel.on_roads}
    if has_rows(net, "flood_bus"):
        options["flood_h"] = case.travel.dry_h
    if not has_rows(net, "power_profile"):  # so that a long order stays within the periods that a plan may have
        options["period_h"] = case.calendar.period_h * max(
            math.ceil(end_h / case.calendar.period_h / LIMITS["periods"][0]), 1
        )

    results = result_tables(net)
    stormy = copy.deepcopy(type(net)({name: part for name, part in net.items() if name not in results}))
    replace(stormy, tables)
    set_options(stormy, **options)
    result = replay(stormy, case, order)
    steps = step_table(order.steps, result.texts, timed=True)
    store(stormy, {"res_order": steps.assign(customers_off=result.customers_off, customers_back=result.customers_back)})
    return stormy
