"""Switch states without a solver: from the flows of a relaxed plan, or from the normal state."""

import itertools

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.restoration.blocks.frame import Frame
from pp_mer.restoration.layout import GRID
from pp_mer.restoration.matrix import Matrix

_FLOWING_MW = 1e-6


def cleared(frame: Frame, matrix: Matrix, x: Array, gates: list[tuple[int, ...]]) -> Array:
    """Tell for each period and gate whether all its outages are repaired."""
    outages, horizon = frame.problem.outages, frame.problem.horizon
    back = np.array([horizon.first_from(hours) for hours in outages.repaired_h], int)
    if outages.crews is not None:
        done = matrix.table("repaired", x, (len(back), horizon.periods), (0, 1)) > 0.5
        back[outages.crews.jobs] = horizon.periods - done[outages.crews.jobs].sum(axis=1)
    return np.arange(horizon.periods)[:, None] >= np.array([back[list(gate)].max(initial=0) for gate in gates], int)


def radial(
    frame: Frame, matrix: Matrix, x: Array, *, steady: bool = True, lean: bool = False, ties: bool = True
) -> Array:
    """Return ``x`` with whole switch states: Kruskal's forest, the heaviest flows first.

    ``steady`` keeps one forest from one repair to the next. ``lean`` opens what carries nothing in the microgrids.
    Without ``ties``, all stays as it normally is.
    """
    network, horizon = frame.problem.network, frame.problem.horizon
    shape, x = (len(network.branch), len(horizon.chance)), x.copy()
    flows = np.hypot(*(matrix.table(name, x, shape, (0, 1)) for name in ("p_mw", "q_mvar"))).T
    active = np.abs(matrix.table("p_mw", x, shape, (0, 1))).T.reshape(horizon.periods, horizon.states, -1).max(axis=1)
    flows = flows.reshape(horizon.periods, horizon.states, -1).mean(axis=1) * (active > _FLOWING_MW)
    usable, columns = (
        cleared(frame, matrix, x, frame.problem.outages.branch_gate),
        matrix.columns("closed", (shape[0], horizon.periods)),
    )
    before = network.normal.copy()
    for _, group in itertools.groupby(
        range(horizon.periods), lambda t: (usable[t].tobytes(), frame.layouts[t].decided.tobytes()) if steady else t
    ):
        periods = list(group)
        layout, flow = frame.layouts[periods[0]], flows[periods].mean(axis=0)
        ids = layout.decided[usable[periods[0], layout.decided]]
        forced, idle = ~network.switchable[ids], flow[ids] <= 0
        remote = layout.island[network.ends[ids, 0]] != GRID
        wanted = forced | (network.normal[ids] & ~(idle & remote & lean)) | (~idle & ties)
        ids, forced = ids[wanted], forced[wanted]
        order = np.lexsort((~before[ids], -flow[ids] * np.where(before[ids], 1.5, 1.0), ~forced))
        taken = kruskal(len(network.node) + 1, layout.zone[network.ends[ids[order]]])[1] | forced[order]
        before[layout.decided] = False
        before[ids[order][taken]] = True
        x[columns[np.ix_(layout.decided, periods)]] = before[layout.decided, None]
    return x
