"""Which zones are live: those that the grid or a grid-forming source reaches."""

from collections import defaultdict
from typing import Any

import numpy as np

from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role


def define_live_zones(frame: Frame) -> None:
    """Make a zone live exactly if the grid or a forming source reaches it: Home-Ortiz (33)-(35) and (39)-(40).

    Each live zone holds a source or is fed over a closed switch, and each switch feeds one way only. A tree has one
    switch fewer than zones, so it cannot be live without a source. With one master, each live zone is fed exactly
    once, and switches between dead zones count as open.

    ``live`` is the paper's 1 - x and ``feeds`` its h, by zone rather than by node. A dead zone is simply not fed,
    where the paper feeds it from a fictitious substation. Yang has no such block.
    """
    problem = frame.problem
    zones = [(zone, t) for t, layout in enumerate(frame.layouts) for zone in _tracked_zones(layout)]
    frame.fractions("live", ("zone", "period"), zones, binary=problem.settings.pickup == "section")
    sides = _sides_to_feed(frame)
    keys = [(b, side, t) for (b, t), each in sides.items() for side in each]
    frame.fractions("feeds", ("branch", "side", "period"), keys)
    _define_joins(frame, sides)
    _define_supply(frame)


def _tracked_zones(layout: Layout) -> dict[int, int]:
    """Return the zones that need a variable, each with its island."""
    tracked = np.isin(layout.island, list(layout.tracked)) & (layout.zone != GRID)
    return dict(zip(layout.zone[tracked].tolist(), layout.island[tracked].tolist()))


def _sides_to_feed(frame: Frame) -> dict[tuple[int, int], list[int]]:
    """Return by switch and period the ends that it could feed. Nothing feeds the grid: Home-Ortiz (35)."""
    ends = frame.problem.network.ends
    sides = {}
    for t, layout in enumerate(frame.layouts):
        for b in layout.decided.tolist():
            zones = layout.zone[ends[b]]
            if layout.island[ends[b, 0]] in layout.tracked and zones[0] != zones[1]:
                sides[b, t] = [side for side in (0, 1) if zones[side] != GRID]
    return sides


def _holders(frame: Frame, t: int) -> list[tuple[int, int, Any]]:
    """List each source that could hold a tracked island, with its node and whether it does."""
    layout = frame.layouts[t]
    master = frame.model.master
    holders = []
    for s, node in layout.masters:
        if layout.island[node] in layout.tracked:
            holds = master[s, node, t] if (s, node, t) in master else frame.connected(s, node, t)
            holders.append((s, node, holds))
    return holders


def _define_joins(frame: Frame, sides: dict[tuple[int, int], list[int]]) -> None:
    model = frame.model
    one_master = frame.problem.settings.one_master

    @frame.constraints(Role.ZONE_FEEDING, ("branch", "period", "side", "part"))
    def closed_switch_joins() -> Rows:
        """Home-Ortiz (33) and (39): only a closed switch feeds, and its ends are both live or both dead."""
        both_sides = 2
        for (b, t), each in sides.items():
            closed = model.closed[b, t]
            feeding = sum(model.feeds[b, side, t] for side in each)
            live = [frame.live(node, t) for node in frame.problem.network.ends[b]]
            yield (b, t, both_sides, 0), (feeding == closed) if one_master else (feeding <= closed)
            for side in each:
                yield (b, t, side, 0), feeding <= live[side]
                if not one_master:  # with one master, the two rows above imply this
                    yield (b, t, side, 1), live[side] >= live[1 - side] + closed - 1


def _define_supply(frame: Frame) -> None:
    model = frame.model
    ends = frame.problem.network.ends
    one_master = frame.problem.settings.one_master

    @frame.constraints(Role.ZONE_FEEDING, ("zone", "period"))
    def live_zone_is_fed() -> Rows:
        """Home-Ortiz (34) and (40)."""
        supplies = defaultdict(list)
        for (b, side, t), feeds in model.feeds.items():
            supplies[frame.layouts[t].zone[ends[b, side]], t].append(feeds)
        for t, layout in enumerate(frame.layouts):
            for _, node, holds in _holders(frame, t):
                supplies[layout.zone[node], t].append(holds)
        for key, live in model.live.items():
            supply = sum(supplies[key])
            yield key, (live == supply) if one_master else (live <= supply)

    @frame.constraints(Role.ESSENTIAL, ("part", "source_or_zone", "node", "period"))
    def live_with_a_source() -> Rows:
        """A source that holds its zone makes it live, and an island with no grid needs one.

        This much remains in a relaxation that drops the feeding of the zones.
        """
        for t, layout in enumerate(frame.layouts):
            held = defaultdict(list)
            for s, node, holds in _holders(frame, t):
                held[layout.island[node]].append(holds)
                yield (0, s, node, t), frame.live(node, t) >= holds
            for zone, island in _tracked_zones(layout).items():
                if island != GRID:
                    yield (1, zone, 0, t), model.live[zone, t] <= sum(held[island])
