"""The steps of a switching order."""

from collections.abc import Sequence
from math import isnan, nan
from typing import NamedTuple

import pandas as pd

SAME_TIME_H = 1e-6  # a time that has been through a CSV file is no more exact
FORM = "form"  # the unit holds its island's voltage, and gives what the island lacks
FOLLOW = "follow"  # the unit gives its setpoint while its bus is live
CONTROL_ROOM = -1  # in place of a crew: also protection, and a MER's own operator
ASSUMED_CREW = 0  # the label of the one crew that a net with none is taken to have, at its first grid connection

BRANCH_TYPES = ("line", "trafo", "ext_grid")  # a grid connection is switched like a branch
UNIT_TYPES = ("mer", "gen", "sgen", "storage")
# The element types of each action. An island is all that is connected to a bus, and goes by that bus's index.
ACTS_ON = {
    "isolate": BRANCH_TYPES,
    "return": BRANCH_TYPES,
    "open": ("switch", *BRANCH_TYPES),
    "close": ("switch", *BRANCH_TYPES),
    "synchronise": (*UNIT_TYPES, "switch", *BRANCH_TYPES),
    "shed": ("bus", "island", "load"),
    "pick up": ("bus", "island", "load"),
    "curtail": ("bus", "island", "sgen"),
    "release": ("bus", "island", "sgen"),
    "idle": ("bus", "island"),
    "connect": UNIT_TYPES,
    "set": (*UNIT_TYPES, "bus", "island"),
    "disconnect": UNIT_TYPES,
    "drive": ("mer", "crew"),
    "repair": ("crew", "line", "trafo"),
    "trip": ("switch", *BRANCH_TYPES, *UNIT_TYPES),
    "cut": ("line",),
    "rejoin": ("line",),
    "earth": ("line", "trafo"),
    "unearth": ("line", "trafo"),
    "refuel": ("mer",),
}
LOAD_ACTIONS = ("shed", "pick up")
GENERATION_ACTIONS = ("curtail", "release")
FIELD_ACTIONS = ("drive", "repair", "earth", "unearth", "refuel")  # these change nothing in the power flow


class Step(NamedTuple):
    """One row of a switching order. Elements and buses go by their index labels."""

    time_h: float
    action: str
    element_type: str
    element: int
    bus: int | None = None  # where a unit connects or a drive leads; or the end of a branch at which the step acts
    share: float = nan  # of the demand or the generation that is on after the step
    p_mw: float = nan
    q_mvar: float = nan
    vm_pu: float = nan
    mode: str | None = None  # FORM or FOLLOW
    buses: tuple[int, ...] = ()  # all buses of a step that acts on several
    damage: int | None = None  # the row of net.damage that a crew repairs
    with_next: bool = False  # it is carried out at the same instant as the next step
    end_h: float = nan  # when it ends, and takes effect; NaN for a step that takes no time
    crew: int | None = None  # its index in net.crew, or CONTROL_ROOM; None if the order does not say
    earthing: bool | None = None  # whether a unit gives its island the earth reference; None leaves that to the rules

    @property
    def is_timed(self) -> bool:
        """Whether it says when it ends."""
        return not isnan(self.end_h)

    @property
    def effect_h(self) -> float:
        """When it takes effect."""
        return self.end_h if self.is_timed else self.time_h

    @property
    def level(self) -> float:
        """The share that a step on load or generation leaves on."""
        if pd.notna(self.share):
            return self.share
        return 0.0 if self.action in ("shed", "curtail") else 1.0

    @property
    def is_on_batteries(self) -> bool:
        """Whether it gives all stationary batteries at some buses one setpoint."""
        return self.action in ("idle", "set") and self.element_type not in UNIT_TYPES


Order = Sequence[Step]  # by their start; steps that take effect at one time do so in the order of their positions


def names_crews(steps: Order) -> bool:
    """Tell whether an order says who does its steps. Only then is it held to all rules of the field."""
    return any(step.crew is not None for step in steps)


def last_effect_h(steps: Order) -> float:
    """Return when an order is over. A drive or a repair that states no end may outlast it."""
    return max((step.effect_h for step in steps if step.is_timed or step.action not in FIELD_ACTIONS), default=0.0)


def step_table(steps: Order, texts: Sequence[str], *, timed: bool = False) -> pd.DataFrame:
    """Tabulate steps with their words, in scalar cells. Only a ``timed`` table has ``end_h`` and ``crew``."""
    frame = pd.DataFrame(steps, columns=list(Step._fields))
    end_h = frame.pop("end_h").astype("float64")
    crew = frame.pop("crew").astype("float64")
    if frame["earthing"].isna().all():
        del frame["earthing"]
    if timed:
        frame.insert(1, "end_h", end_h)
        frame.insert(2, "crew", crew if crew.hasnans else crew.astype("int64"))
    frame["buses"] = [", ".join(map(str, step.buses)) or None for step in steps]
    frame.insert(frame.columns.get_loc("element") + 1, "text", list(texts))
    numbers = dict.fromkeys(("time_h", "bus", "share", "p_mw", "q_mvar", "vm_pu", "damage"), "float64")
    words = dict.fromkeys(("action", "element_type", "text", "mode", "buses"), "object")
    return frame.astype({**numbers, **words, "element": "int64", "with_next": "bool"})
