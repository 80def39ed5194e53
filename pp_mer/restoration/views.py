"""Parts of the model under the net's own index labels, for users' constraints."""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.model.frame import Frame


def add_labelled_views(frame: Frame, feeder: Feeder) -> None:
    """Add ``line_closed``, ``mer_connected`` and ``served_mw``. What the damage has settled is a constant there."""
    model, problem, network = frame.model, frame.problem, frame.problem.network
    periods, outages = range(problem.horizon.periods), problem.outages
    lines: dict[tuple[int, ...], Any] = {}
    for b, branch in enumerate(network.branch.tolist()):
        back = max((problem.horizon.first_from(outages.repaired_h[o]) for o in outages.branch_gate[b]), default=0)
        for t in periods if feeder.branches.table[branch] == "line" else ():
            settled = int(network.normal[b] and t >= back)
            lines[int(feeder.branches.element[branch]), t] = model.closed[b, t] if (b, t) in model.closed else settled
    stays: dict[tuple[int, ...], Any] = {
        (source.unit.element, int(feeder.bus[network.node[node]]), t): model.connected[s, node, t]
        if (s, node, t) in model.connected
        else 0
        for s, source in enumerate(problem.sources)
        for node in (source.places if source.vehicle else ())
        for t in periods
    }
    served: dict[tuple[int, ...], Any] = defaultdict(int)
    for i, node in enumerate(network.node[problem.loads.node].tolist()):
        for t in periods if node < len(feeder.bus) else ():
            served[int(feeder.bus[node]), t] += (
                float(problem.loads.p_mw[t, i]) * model.share[i, t] if (i, t) in model.share else 0
            )
    for name, cells in {"line_closed": lines, "mer_connected": stays, "served_mw": served}.items():
        model.add_component(name, pyo.Expression(list(cells), initialize=dict(cells)))
