"""The loop of a best-first branch and bound. What a node is, and how it is bounded and split, is the caller's.

The tree minimises: a node's bound is the least cost of any solution in it. To maximise, negate::

    def visit(node, bound):
        ...                                    # relax the node, and perhaps improve the caller's incumbent
        return Split([(cost, left), (cost, right)])

    tree = Tree(root, bound=-math.inf)
    tree.search(visit, cutoff=lambda: incumbent - gap, stop=clock.is_up)
    bound = min(incumbent, tree.bound)

The open node with the least bound comes first, and of equal ones the oldest. ``visit`` answers with one of:

- ``Split(children)``: replace the node by these ``(bound, node)`` pairs. A ``dive`` is visited next, whatever its bound.
- ``Close(bound)``: drop the node, but count its bound. ``Close()`` drops one that is infeasible or fully solved.
- ``Requeue(bound, node)``: its bound has risen, so it takes a new place in the queue.
- ``Signal.AGAIN``: leave it in its place, and visit it again. ``Signal.STOP``: leave it open, and end the search.

A node stays open while it is visited. So the bound holds whenever Ctrl-C comes, which sets ``tree.interrupted``.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

Node = TypeVar("Node")


class Split(NamedTuple):
    """The parts of a node, each as its bound and itself."""

    children: Sequence[tuple[float, Any]]
    dive: tuple[float, Any] | None = None  # one more child, to be visited at once
    pruned: float = math.inf  # the bound of whatever part of the node no child covers


class Close(NamedTuple):
    """A node that needs no more search, and the least cost of what is left unseen in it."""

    bound: float = math.inf


class Requeue(NamedTuple):
    """A node with a new bound."""

    bound: float
    node: Any


class Signal(Enum):
    """The answers that leave a node as it is."""

    AGAIN = auto()
    STOP = auto()


Verdict = Split | Close | Requeue | Signal


class Tree(Generic[Node]):
    """The open nodes of one search, and the bound of the closed ones."""

    def __init__(self, root: Node, bound: float = -math.inf) -> None:
        self.pruned = math.inf  # the least bound of all that was dropped unseen
        self.visits = 0  # those that are finished
        self.interrupted = False
        self._age = itertools.count()
        self._queue = [(bound, next(self._age), root)]
        self._dive: tuple[float, Node] | None = None
        self._in_hand: tuple[float, Node] | None = None  # a node whose children are just being queued

    def __len__(self) -> int:
        return len(self._queue) + (self._dive is not None)

    @property
    def diving(self) -> bool:
        """Whether the node being visited is the child of the one visited before."""
        return self._dive is not None

    @property
    def open_nodes(self) -> list[tuple[float, Node]]:
        """Each open node's bound and the node. The queued ones come first, as a heap: roughly the best first."""
        queued = [(bound, node) for bound, _, node in self._queue]
        return queued + [entry for entry in (self._dive, self._in_hand) if entry is not None]

    @property
    def bound(self) -> float:
        """The least cost of any solution that is open or was pruned; inf if there is none."""
        return min([self.pruned, *(bound for bound, _ in self.open_nodes)])

    def search(
        self,
        visit: Callable[[Node, float], Verdict],
        *,
        cutoff: Callable[[], float] = lambda: math.inf,
        stop: Callable[[], bool] = lambda: False,
        max_visits: float = math.inf,
    ) -> None:
        """Visit nodes until none has a bound below ``cutoff()``, or a limit is reached.

        The limits are checked before each visit: ``stop()`` and ``max_visits``.
        """
        try:
            while len(self) and self.visits < max_visits and not stop():
                bound, node = self._next()
                if bound < cutoff():
                    verdict = visit(node, bound)
                elif self.diving:
                    verdict = Close(bound)
                else:
                    return  # no queued node has a lower bound than this one
                self.visits += 1
                if verdict is Signal.STOP:
                    return
                if not isinstance(verdict, Signal):
                    self._replace_next(verdict)
        except KeyboardInterrupt:
            self.interrupted = True

    def _next(self) -> tuple[float, Node]:
        if self._dive is not None:
            return self._dive
        bound, _, node = self._queue[0]
        return bound, node

    def _replace_next(self, verdict: Split | Close | Requeue) -> None:
        if isinstance(verdict, Requeue) and not self.diving:
            heapq.heapreplace(self._queue, (verdict.bound, next(self._age), verdict.node))
            return
        if isinstance(verdict, Requeue):
            verdict = Split([verdict])
        elif isinstance(verdict, Close):
            verdict = Split([], pruned=verdict.bound)

        self._in_hand = self._next()
        if not self.diving:
            heapq.heappop(self._queue)
        for bound, child in verdict.children:
            heapq.heappush(self._queue, (bound, next(self._age), child))
        self._dive = verdict.dive
        self.pruned = min(self.pruned, verdict.pruned)
        self._in_hand = None
