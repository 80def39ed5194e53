"""``net.damage`` as arrays: which branches and grid connections fail, when, and when they are back."""

from dataclasses import dataclass

import numpy as np

from pp_mer.common.types import Array, Net
from pp_mer.feeder.view import Feeder
from pp_mer.tables.checks import table
from pp_mer.tables.schema.restoration import DAMAGED_TYPES


@dataclass(frozen=True)
class Damage:
    """One entry for each damaged element. Times are hours from the start of the plan."""

    row: Array  # its index label in net.damage
    element_type: Array  # "line", "trafo" or "ext_grid"
    element: Array  # its index label there
    broken: Array  # its position among the feeder's branches or, past them, among its grid connections
    ends: Array  # (entries, 2): its nodes; for a grid connection, its node twice
    failed_h: Array
    repaired_h: Array  # under the given plan; inf for never
    repair_h: Array  # a crew's hours of work; NaN if not given

    def __len__(self) -> int:
        return len(self.row)


def broken_masks(feeder: Feeder, broken: Array) -> tuple[Array, Array]:
    """Mark the feeder's branches, and its grid connections, that are among ``broken``."""
    n_branches = len(feeder.branches)
    is_broken = np.zeros(n_branches + len(feeder.grids), bool)
    is_broken[broken] = True
    return is_broken[:n_branches], is_broken[n_branches:]


def _positions(feeder: Feeder, element_type: str, labels: Array) -> Array:
    """Find elements as in ``Damage.broken``; -1 for a grid connection that is out of service in any case."""
    if element_type != "ext_grid":
        return feeder.find(element_type, labels, "damage")
    first = len(feeder.branches)
    position = {grid.element: first + i for i, grid in enumerate(feeder.grids) if grid.table == "ext_grid"}
    return np.array([position.get(label, -1) for label in labels], int)


def read_damage(net: Net, feeder: Feeder) -> Damage:
    """Read the rows of ``net.damage`` that are in service, in their order."""
    rows = table(net, "damage")
    element_type = np.empty(len(rows), object)
    element = np.zeros(len(rows), np.int64)
    broken = np.zeros(len(rows), np.int64)
    for kind in DAMAGED_TYPES:
        named = rows[kind].notna().to_numpy()
        element_type[named] = kind
        element[named] = rows[kind][named]
        broken[named] = _positions(feeder, kind, element[named])

    used = broken >= 0
    grid_ends = np.array([[grid.node, grid.node] for grid in feeder.grids], int).reshape(-1, 2)
    return Damage(
        row=rows.index.to_numpy()[used],
        element_type=element_type[used],
        element=element[used],
        broken=broken[used],
        ends=np.vstack([feeder.branches.ends, grid_ends])[broken[used]],
        failed_h=rows["failed_h"].to_numpy()[used],
        repaired_h=rows["repaired_h"].fillna(np.inf).to_numpy()[used],
        repair_h=rows["repair_h"].to_numpy()[used],
    )
