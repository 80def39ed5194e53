"""An order over time: the customers who are out, and what each crew and MER does."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_mer.common.types import Net
from pp_mer.report.runs.order.stored import StoredOrder
from pp_mer.report.style import BLUE, GREY, INK, PURPLE, RED, SKY, canvas, legend, literal

_COLOURS = {  # in the order of painting
    "Resting": "#EEEEEE",
    "Driving": PURPLE,
    "Switching": BLUE,
    "Cutting or rejoining": RED,
    "Earthing": INK,
    "Repairing": "#F2CF80",
    "Connecting": GREY,
    "Feeding": "#8FD3BE",
    "Charging": SKY,
    "Refuelling": "#8C6D46",
}
_ACTIVITIES = {
    "drive": "Driving",
    "repair": "Repairing",
    "refuel": "Refuelling",
    **dict.fromkeys(("cut", "rejoin"), "Cutting or rejoining"),
    **dict.fromkeys(("earth", "unearth"), "Earthing"),
}
_TICK_STEPS_H = (0.25, 0.5, 1, 2, 3, 4, 6, 12, 24, 48, 96, 168, 336, 720)
_MOST_TICKS = 9
_LETTERS_ACROSS = 120  # about as many fit across the chart


class _Spell(NamedTuple):
    activity: str
    start_h: float
    end_h: float
    words: str = ""


def _time_axis(order: StoredOrder, axes: Axes) -> float:
    """Label the x axis, by the clock if the order has a start, and mark now. Return the axis's last hour."""
    summary = order.summary
    end_h = 1.02 * (summary.horizon_h if summary.time_to_recover_h is None else summary.end_h or summary.horizon_h)
    axes.set(xlim=(0, end_h), xlabel="Hours after the damage")
    if order.start is not None:
        step_h = next((each for each in _TICK_STEPS_H if end_h / each <= _MOST_TICKS), end_h / _MOST_TICKS)
        first_h = -(order.start.hour + order.start.minute / 60) % min(step_h, 24)
        ticks_h = np.arange(first_h, end_h, step_h)
        days = [f"{order.moment(tick_h):%a %d %b}" for tick_h in ticks_h]
        labels = [
            f"{order.moment(tick_h):%H:%M}" + (f"\n{day}" if day != day_before else "")
            for tick_h, day, day_before in zip(ticks_h, days, ["", *days])
        ]
        axes.set_xticks(ticks_h, labels)
        axes.set_xlabel("")
    if summary.replanned_from_h is not None:
        axes.axvline(summary.replanned_from_h, color=INK, linestyle="--", linewidth=1, label="Revised from here")
    return end_h


def customers_out(net: Net) -> Figure:
    """Draw how many customers have no power."""
    order = StoredOrder(net)
    service = net.res_order_service
    figure, axes = canvas("Customers out", size=(8, 3.6))
    edges_h = [*service["start_h"], service["end_h"].iloc[-1]]
    axes.stairs(service["customers_out"], edges_h, fill=True, color=BLUE, alpha=0.15)
    axes.stairs(service["customers_out"], edges_h, color=BLUE, linewidth=2, baseline=None)
    axes.set(ylabel=f"Customers, of {order.summary.customers:,.0f}", ylim=(0, None))
    _time_axis(order, axes)
    legend(figure)
    return figure


def _crew_spells(order: StoredOrder, crew: int, steps: list[Any]) -> Iterator[_Spell]:
    for rest in order.rests_h(crew):
        yield _Spell("Resting", *rest)
    for step in steps:
        words = order.names.own(step.element_type, step.element) if step.action == "repair" else ""
        edges_h = [step.time_h, *(edge_h for rest in order.rests_within(step) for edge_h in rest), step.end_h]
        for start_h, end_h in zip(edges_h[::2], edges_h[1::2]):
            yield _Spell(_ACTIVITIES.get(step.action, "Switching"), start_h, end_h, words)


def _mer_spells(order: StoredOrder, mer: int) -> Iterator[_Spell]:
    steps = [step for step in order.steps if (step.element_type, step.element) == ("mer", mer)]
    for number, step in enumerate(steps):
        yield _Spell(_ACTIVITIES.get(step.action, "Connecting"), step.time_h, step.end_h)
        if step.action == "connect":
            stops_h = (later.time_h for later in steps[number:] if later.action in ("disconnect", "trip"))
            place = "" if (bus := order.bus_of(step)) is None else order.names.of("bus", bus)
            activity = "Charging" if step.p_mw < 0 else "Feeding"
            yield _Spell(activity, step.end_h, next(stops_h, order.summary.horizon_h), place)


def crews_time(net: Net) -> Figure:
    """Draw what each crew and MER does. In the gaps it waits."""
    order = StoredOrder(net)
    actors = order.steps_by_actor
    figure, axes = canvas("Crews and MERs", size=(8, 2.0 + min(0.42 * len(actors), 20)))
    end_h = _time_axis(order, axes)
    spells = defaultdict(list)
    for row, ((kind, label), steps) in enumerate(actors.items()):
        for spell in _crew_spells(order, label, steps) if kind == "crew" else _mer_spells(order, label):
            if spell.end_h > spell.start_h:
                spells[spell.activity].append(
                    (row, spell.start_h, min(spell.end_h, end_h) - spell.start_h, spell.words)
                )
    for activity in filter(spells.__contains__, _COLOURS):
        rows, starts_h, hours, _ = zip(*spells[activity])
        axes.barh(rows, hours, left=starts_h, height=0.62, color=_COLOURS[activity], label=activity)
        for row, start_h, length_h, words in spells[activity]:
            if 0 < len(words) < _LETTERS_ACROSS * length_h / end_h:
                axes.text(start_h + length_h / 2, row, literal(words), ha="center", va="center", fontsize=7.5)
    axes.set_yticks(range(len(actors)), [literal(order.actor_name(actor)) for actor in actors])
    axes.set_ylim(max(len(actors), 1) - 0.5, -0.5)
    legend(figure, columns=5)
    return figure
