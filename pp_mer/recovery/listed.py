"""One known storm, from ``net.damage``, with its own repair times. Those that it lacks are drawn."""

import numpy as np

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.damage import Damage
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.recovery.storms import ListedTimes, Storm
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import option


def lacks_time(damage: Damage) -> Array:
    """Mark the entries that state neither their work nor when they are back."""
    return np.isnan(damage.repair_h) & np.isinf(damage.repaired_h)


def as_outages(damage: Damage, count: int) -> ResolvedScenarios:
    """Return so many scenarios that all have this damage. Bit k stands for its entry k."""
    if not len(damage):
        raise InputError("net.damage lists no damage in service. Give it with --damage or create_damage.")
    bits = np.packbits(np.ones((count, len(damage)), bool), axis=1, bitorder="little")
    return ResolvedScenarios(damage.broken, bits, np.full(count, 1 / count))


def with_listed_times(net: Net, damage: Damage, storms: list[Storm]) -> list[Storm]:
    """Put the listed times in place of the drawn ones. Where an entry gives both, a listed crew does the work."""
    by_crew = np.isfinite(damage.repair_h) & (has_rows(net, "crew") | np.isinf(damage.repaired_h))
    mended_h = np.where(by_crew, np.inf, damage.repaired_h)
    needs_field_rules = np.isfinite(mended_h) | (damage.failed_h > 0)
    if option(net, "rules") == "ideal" and needs_field_rules.any():
        raise InputError(
            f"damage {counted('row', damage.row[needs_field_rules])}: under ideal rules, a played storm's damage is all "
            'there at hour 0, and crews repair it. Give repair_h and no failed_h, or set the option rules="field".'
        )
    work_h = np.where(np.isfinite(mended_h), 0.0, damage.repair_h)
    listed = []
    for storm in storms:
        entry = storm.column
        hours = np.where(np.isnan(work_h[entry]), storm.work_h, work_h[entry])
        times = ListedTimes(damage.failed_h[entry], mended_h[entry])
        listed.append(storm._replace(work_h=hours, break_h=hours, listed=times))
    return listed
