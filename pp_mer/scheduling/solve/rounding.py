"""Switch states without a solver: from the flows of a relaxed plan, or from the normal state."""

import itertools

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.optimization.matrix import Matrix
from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.solve.exchange import LoadCase, exchange_branches

_FLOWING_MW = 1e-6
_SWITCH_SHARE = 2e-4  # of the load: what an exchange must save for each switch that it moves


def cleared(frame: Frame, matrix: Matrix, x: Array, gates: list[tuple[int, ...]]) -> Array:
    """Tell for each period and gate whether all its outages are repaired."""
    outages, horizon = frame.problem.outages, frame.problem.horizon
    back = np.array([horizon.first_from(hours) for hours in outages.repaired_h], int)
    if outages.crews is not None:
        done = matrix.table("repaired", x, (len(back), horizon.periods), (0, 1)) > 0.5
        back[outages.crews.jobs] = horizon.periods - done[outages.crews.jobs].sum(axis=1)
    return np.arange(horizon.periods)[:, None] >= np.array([back[list(gate)].max(initial=0) for gate in gates], int)


def _loaded(frame: Frame, matrix: Matrix, x: Array, k: int) -> LoadCase:
    """Load the network with one step's full demand, less what the sources feed in ``x``."""
    problem, network, layout = frame.problem, frame.problem.network, frame.layouts[k // frame.problem.horizon.states]
    n, grid_v = len(network.node), np.zeros(len(network.node))
    output, charge, give, take = (
        matrix.table(name, x, (n, len(problem.horizon.chance)), (1, 2))[:, k]
        for name in ("output_mw", "charge_mw", "give_mvar", "take_mvar")
    )
    p = np.bincount(problem.loads.node, problem.loads.p_mw[k], n) + layout.shunt.real - output + charge
    q = np.bincount(problem.loads.node, problem.loads.q_mvar[k], n) + layout.shunt.imag - give + take
    for grid in network.grids:
        grid_v[grid.node] = grid.vm_pu**2
    rating = network.limits[k, :, :2].min(axis=1)
    return LoadCase(network.ends, network.r, network.x, network.ratio**-2.0, rating, p, q, network.min_v[k], grid_v)


def radial(
    frame: Frame, matrix: Matrix, x: Array, *, steady: bool = True, lean: bool = False, ties: bool = True
) -> Array:
    """Return ``x`` with whole switch states: Kruskal's forest, the heaviest flows first, then branch exchange.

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
        wanted = forced | ((network.normal | before)[ids] & ~(idle & remote & lean)) | (~idle & ties)
        ids, forced = ids[wanted], forced[wanted]
        order = np.lexsort((~before[ids], -flow[ids] * np.where(before[ids], 1.5, 1.0), ~forced))
        taken = kruskal(len(network.node) + 1, layout.zone[network.ends[ids[order]]])[1] | forced[order]
        closed = np.isin(np.arange(len(before)), [*layout.fixed, *ids[order][taken]])
        if ties:
            movable = np.isin(np.arange(len(before)), layout.decided) & usable[periods[0]] & network.switchable
            peak = max((k for t in periods for k in horizon.steps(t)), key=lambda k: frame.problem.loads.p_mw[k].sum())
            loaded = _loaded(frame, matrix, x, peak)
            closed = exchange_branches(loaded, closed, movable, before, _SWITCH_SHARE * np.abs(loaded.p_mw).sum())
        before[layout.decided] = closed[layout.decided]
        x[columns[np.ix_(layout.decided, np.array(periods, int))]] = before[layout.decided, None]
    return x
