"""What the blocks share while a model is built."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pp_mer.optimization.matrix import declare
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem

Rows = Iterator[tuple[Any, Any]]  # each row's index, and its relation or (lower, body, upper)
Injections = dict[tuple[int, int], list[Any]]  # by node and step: the terms of the power that is fed in


@dataclass
class Frame:
    """A model under construction. Blocks leave their power at the nodes, and their costs, here."""

    model: Any
    problem: Problem
    layouts: list[Layout]  # by period
    p_mw: Injections = field(default_factory=lambda: defaultdict(list))
    q_mvar: Injections = field(default_factory=lambda: defaultdict(list))
    costs: list[Any] = field(default_factory=list)  # in weighted MWh

    def variables(self, name: str, axes: tuple[str, ...], bounds: dict[Any, tuple[float, float]]) -> Any:
        """Add continuous variables, given as ``{index: (lower, upper)}``. ``axes`` names the parts of the index."""
        return self._add(name, pyo.Var(list(bounds), bounds=_lookup(bounds)), axes)

    def fractions(self, name: str, axes: tuple[str, ...], keys: Iterable[Any], binary: bool = False) -> Any:
        """Add variables from 0 to 1. ``axes`` names the parts of their keys."""
        return self._add(name, pyo.Var(list(keys), domain=pyo.Binary if binary else pyo.UnitInterval), axes)

    def constraints(self, role: Role, axes: tuple[str, ...]) -> Callable[[Callable[[], Rows]], None]:
        """Decorate a generator of ``(index, relation)``, to add what it yields under its own name."""

        def add(rows: Callable[[], Rows]) -> None:
            # A relation between plain numbers that holds is True, and needs no row.
            relations = {key: relation for key, relation in rows() if relation is not True}
            constraint = pyo.Constraint(list(relations), rule=_lookup(relations), doc=rows.__doc__)
            self._add(rows.__name__, constraint, axes, role)

        return add

    def _add(self, name: str, component: Any, axes: tuple[str, ...], role: Role | None = None) -> Any:
        self.model.add_component(name, component)
        declare(component, axes, role)
        return component

    def inject(self, node: int, k: int, p_mw: Any, q_mvar: Any) -> None:
        """Add power to a node's balance in a step. What is drawn is negative."""
        self.p_mw[node, k].append(p_mw)
        self.q_mvar[node, k].append(q_mvar)

    def steps(self) -> Iterator[tuple[int, int, Layout]]:
        """Yield each step with its period and layout."""
        for t, layout in enumerate(self.layouts):
            for k in self.problem.horizon.steps(t):
                yield k, t, layout

    def live(self, node: int, t: int) -> Any:
        """Return whether a node is live: 1 where that needs no variable."""
        layout = self.layouts[t]
        zone = int(layout.zone[node])
        if zone == GRID or layout.island[node] not in layout.tracked:
            return 1
        return self.model.live[zone, t]

    def owned(self, source: int) -> Any:
        """Return whether a source was bought: 1 for one that is there in any case."""
        asset = self.problem.sources[source].asset
        return 1 if asset < 0 else self.model.owned[asset]

    def connected(self, source: int, node: int, t: int) -> Any:
        """Return whether a source is at a node and may run: 1 for a unit that stands there in any case."""
        if self.problem.sources[source].vehicle is None:
            return self.owned(source)
        return self.model.connected[source, node, t]

    def cleared(self, blockers: tuple[int, ...], t: int) -> Any:
        """Return whether the crews have done all these repairs: 1 if none of them is a crew's job by then."""
        crews = self.problem.outages.crews
        jobs = () if crews is None else crews.jobs
        outages = [outage for outage in blockers if outage in jobs and self.problem.begun[t, outage]]
        if not outages:
            return 1
        if len(outages) == 1:
            return self.model.repaired[outages[0], t]
        name = "cleared_" + "_".join(map(str, [*outages, t]))  # several faults in one zone
        if self.model.component(name) is None:
            self._add_conjunction(name, [self.model.repaired[outage, t] for outage in outages])
        return self.model.component(name).all_done

    def _add_conjunction(self, name: str, done: list[Any]) -> None:
        """Add a block whose ``all_done`` is the product of these binaries. Its rows have no role, so they always hold."""
        block = pyo.Block()
        self.model.add_component(name, block)
        block.all_done = pyo.Var(domain=pyo.UnitInterval)
        block.needs_each = pyo.Constraint(range(len(done)), rule=lambda _, i: block.all_done <= done[i])
        block.follows_all = pyo.Constraint(expr=block.all_done >= sum(done) - len(done) + 1)


def entry_or_zero(variable: Any, key: tuple[int, ...]) -> Any:
    """Return an entry of a variable, or 0 where it has none."""
    return variable[key] if key in variable else 0


def is_constant(term: Any) -> bool:
    """Tell a plain number from a Pyomo expression."""
    return isinstance(term, int | float)


def _lookup(by_index: dict[Any, Any]) -> Callable[..., Any]:
    """Turn a dictionary into a Pyomo rule, which is called with the model and the parts of an index."""
    return lambda _, *key: by_index[key if len(key) > 1 else key[0]]
