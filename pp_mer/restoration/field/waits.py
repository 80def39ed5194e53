"""Which step must wait for which, so that an order stays safe when the field runs early or late.

The net is taken as a graph of its nodes and links, joined where nothing is open. A step *reaches* all that is
connected to its site, just before or just after it. It waits for an earlier step within that reach, unless the two can
change places: two crews may isolate one dark section in either order, but both are done before anyone earths it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.steps import CONTROL_ROOM, SAME_TIME_H, UNIT_TYPES, Step
from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.replay.run import Replay
from pp_mer.replay.snapshot import Snapshot

# What a step does. All but the last happen in the dark.
_PARTING, _JOINING, _WORK, _LIVE = range(4)
_KIND_IN_THE_DARK = {
    **dict.fromkeys(("open", "cut", "shed", "curtail", "disconnect", "trip"), _PARTING),
    **dict.fromkeys(("earth", "repair", "unearth"), _WORK),
}
_WAITS_FOR = {
    _PARTING: {_LIVE},
    _WORK: {_LIVE, _PARTING},
    _JOINING: {_LIVE, _PARTING, _WORK},
    _LIVE: {_LIVE, _PARTING, _WORK, _JOINING},
}
_COLUMNS = {"step": "int64", "after_step": "float64", "after_damage": "float64", "may_begin": "bool"}


def actor_of(step: Any) -> tuple[str, int]:
    """Say who does a step, or a row of ``res_order``: a ``crew``, a ``mer``'s operator, ``protection`` or ``control``."""
    if step.action == "trip":
        return "protection", CONTROL_ROOM
    if step.crew is not None and step.crew >= 0:
        return "crew", int(step.crew)
    return ("mer", int(step.element)) if step.element_type == "mer" else ("control", CONTROL_ROOM)


class _Footprint(NamedTuple):
    """Where a step acts. The sets of nodes and links are the bits of integers, which intersect fast."""

    kind: int
    subject: tuple  # the device, the unit or the damaged element
    changed: int  # its site, and all that it makes live or dead
    reach: int

    def waits_for(self, earlier: "_Footprint") -> bool:
        if self.subject == earlier.subject:
            return True
        if self.kind == earlier.kind == _LIVE:  # they share the limits of one supply
            return bool(self.reach & earlier.reach)
        return earlier.kind in _WAITS_FOR[self.kind] and bool(self.reach & earlier.changed)


def _bits(marked: Array) -> int:
    return int.from_bytes(np.packbits(marked).tobytes(), "big")


class _Footprints:
    """Reads the steps' footprints from the replay's states. The links are numbered after the nodes."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._feeder = replay.case.feeder
        self._gear = replay.case.switchgear

    def _parts(self, snapshot: Snapshot) -> tuple[Array, Array]:
        """Return the connected part of each node and link, and mark the live ones. A damaged link counts as conducting."""
        topology, n_nodes = snapshot.topology, self._feeder.n_nodes
        links, sides = np.nonzero(topology.attached)
        edges = np.column_stack([n_nodes + links, self._gear.ends[links, sides]])
        live_links = (topology.attached & topology.live[self._gear.ends]).any(axis=1)
        return components(n_nodes + len(live_links), edges), np.append(topology.live, live_links)

    def _site(self, step: Step, before: Snapshot) -> list[int]:
        if step.element_type in UNIT_TYPES:
            return [before.setting_for(step).node]
        if step.element_type in ("bus", "island", "load"):
            demand = self._feeder.demand
            nodes = (
                demand.node[before.load_of(step)] if step.element_type == "load" else before.nodes_of(step).nonzero()[0]
            )
            return nodes.tolist()
        link = self._gear.link_of(step.element_type, step.element)
        if link < 0:
            return []
        site = [self._feeder.n_nodes + link]
        if _KIND_IN_THE_DARK.get(step.action) == _WORK:
            return site
        ends = self._gear.ends[link].tolist()
        if step.element_type == "switch" and self._gear.link_keys[link][0] != "switch":
            ends = [ends[self._gear.switch_side[self._gear.switches.get_loc(step.element)]]]
        elif step.element_type != "switch" and step.bus is not None and link < self._gear.n_branches:
            ends = [self._feeder.bus.get_loc(step.bus)] if self._feeder.branches.present[link] else ends
        return site + ends

    def of(self, position: int) -> _Footprint | None:
        """Return a step's footprint; None for one that leaves the net alone."""
        step, history = self._replay.steps[position], self._replay.history
        if step.action in ("drive", "refuel") or step.element_type == "crew":
            return None
        kind = _KIND_IN_THE_DARK.get(step.action, _JOINING)
        before, after = history.before(position).snapshot, history.after(position).snapshot
        if kind == _WORK:
            before = after = history.events[history.at_start(position)].checked.snapshot
        site = self._site(step, before)
        (part_before, live_before), (part_after, live_after) = self._parts(before), self._parts(after)
        reach = np.isin(part_before, part_before[site]) | np.isin(part_after, part_after[site])
        # Nobody should go off for a rejoin whose repair is late, so an outage also reaches the links that it borders.
        going_dark = live_before & ~live_after
        reach[self._feeder.n_nodes :] |= going_dark[self._gear.ends].any(axis=1)
        changed = live_before != live_after
        changed[site] = True
        if kind != _WORK and (live_before | live_after)[site].any():
            kind = _LIVE
        if step.action == "unearth":  # it waits only for the work on its own element
            reach[:] = False
        subject = (step.element_type, step.element, *site)
        return _Footprint(kind, subject, _bits(changed), _bits(reach))


def _mended_by_others(replay: Replay) -> dict[int, tuple[float, int]]:
    """Return by row of ``net.damage`` when it is back, and its link as a bit, for each that no step repairs."""
    damage, n_nodes = replay.damage, replay.case.feeder.n_nodes
    by_crews = {repair.entry for repair in replay.movements.repairs}
    vertices = np.arange(n_nodes + len(replay.case.switchgear.ends))
    return {
        int(damage.row[entry]): (damage.repaired_h[entry], _bits(vertices == n_nodes + damage.broken[entry]))
        for entry in np.flatnonzero(np.isfinite(damage.repaired_h)).tolist()
        if entry not in by_crews
    }


def _hand_backs(step: Step, footprint: _Footprint, pending: dict[int, tuple[float, int]]) -> list[int]:
    """List the damage that others must have handed back before a step. Once it is live, it leaves ``pending``."""
    if _WORK not in _WAITS_FOR[footprint.kind]:
        return []
    rows = [
        row
        for row, (back_h, link) in pending.items()
        if back_h <= step.effect_h + SAME_TIME_H and link & footprint.reach
    ]
    for row in rows if footprint.kind == _LIVE else ():
        del pending[row]
    return rows


def wait_table(replay: Replay) -> pd.DataFrame:
    """List for each step the steps of others that must be done first, but none that the rest implies.

    A row with ``after_damage`` waits instead for a repair that is no part of the order.
    Each crew and each MER is taken to do its own steps in turn. With ``may_begin``, the two overlap in the order: the
    step may be prepared, as when a MER is cabled up, but not completed.
    """
    steps, footprints = replay.steps, _Footprints(replay)
    seen: list[tuple[int, _Footprint]] = []
    done_by_end: dict[int, int] = {}  # by step, as bits: the steps that are known to be done when it ends, and itself
    last_of: dict[tuple[str, int], int] = {}
    pending = _mended_by_others(replay)
    rows: list[tuple[int, float, float, bool]] = []
    for position in sorted(range(len(steps)), key=replay.history.of_step.__getitem__):
        step, footprint, actor = steps[position], footprints.of(position), actor_of(steps[position])
        known = done_by_end[last_of[actor]] if actor in last_of else 0
        if footprint is not None and actor[0] != "protection":
            rows += [(position, np.nan, row, False) for row in _hand_backs(step, footprint, pending)]
            awaited = [other for other, earlier in reversed(seen) if footprint.waits_for(earlier)]
            overlapping = {other for other in awaited if steps[other].effect_h > step.time_h + SAME_TIME_H}
            for other in sorted(awaited, key=overlapping.__contains__):
                if not known >> other & 1 and not (other in overlapping and footprint.kind == _WORK):
                    rows.append((position, other, np.nan, other in overlapping))
                    known |= done_by_end[other]
        done_by_end[position] = known | 1 << position
        if actor[0] in ("crew", "mer") and step.action != "refuel":  # a tanker comes while the unit is at other work
            last_of[actor] = position
        if footprint is not None and not (actor[0] == "protection" and step.time_h == 0):
            seen.append((position, footprint))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS).sort_values(list(_COLUMNS), ignore_index=True)
