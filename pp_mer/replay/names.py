"""The user's own names for buses, branches, switches, units and crews."""

from datetime import datetime

from pp_mer.common.types import Net
from pp_mer.common.units import clock
from pp_mer.tables.access import designation, has_rows, names

_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


class ElementNames:
    """Names elements by their table and index label. Times go by the clock if the order's ``start`` is known."""

    def __init__(self, net: Net, start: datetime | None = None) -> None:
        self._net = net
        self._start = start
        self._known: dict[str, dict[int, str]] = {}

    def time(self, hours: float) -> str:
        """Name a time of the order."""
        return clock(hours, self._start)

    def own(self, kind: str, label: int) -> str:
        """Return an element's name as the net has it."""
        if kind == "crew" and not has_rows(self._net, kind):  # the one that is assumed
            return f"Crew {label}"
        if kind not in self._known:
            labels = self._net[kind].index.tolist()
            self._known[kind] = dict(zip(labels, names(self._net, kind, labels)))
        return self._known[kind][label]

    def of(self, kind: str, label: int) -> str:
        """Name an element in a sentence, with its kind and its index."""
        return designation(kind, self.own(kind, label), label)

    def node(self, node: int) -> str:
        """Name the bus of a node."""
        return self.of("bus", self._net.bus.index[node])

    def switch_place(self, label: int) -> str:
        """Say at which bus a switch stands, and what it connects to that."""
        switch = self._net.switch.loc[label]
        table = _SWITCHED_TABLES[switch["et"]]
        preposition = "to" if table == "bus" else "on"
        return f"at {self.of('bus', switch['bus'])}, {preposition} {self.of(table, switch['element'])}"
