"""Sources: their output within their ratings."""

import math
from typing import Any

from pp_mer.feeder.injections import Unit
from pp_mer.scheduling.model.frame import Frame, Rows, entry_or_zero, is_constant
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem

_NEGLIGIBLE_MW = 1e-9  # such as PV at sin(pi). HiGHS refuses a model that divides by it
REACTIVE_COST = 1e-5  # per Mvarh, so that no reactive power circulates for nothing; more would outweigh small loads
# The facets of the polygon that stands for an apparent-power limit, beside those on the axes, as cosine and sine.
# They touch the circle from outside. More of them overshoot it less, at a row each for every loaded branch and step.
FACETS = tuple((math.cos(math.radians(angle)), math.sin(math.radians(angle))) for angle in (22.5, -22.5, 55, -55))
_WIDEST_CHORD = math.radians(23)  # of a polygon inside the circle: it gives up 2% of the rating; narrower takes rows
_AXES = ("source", "node", "step")

Side = tuple[float, float, float]  # cos, sin and mva, for |cos * P + sin * Q| <= mva


def facets(problem: Problem, unit: Unit) -> list[Side]:
    """Return those sides of the polygon for a unit's apparent power that its limits on P and Q do not imply.

    A model with losses gets one inside the circle, since its whole sections leave no load to trim for AC.
    Home-Ortiz (9), (12) and (44) use an octagon around it.
    """
    if not math.isfinite(unit.sn_mva):
        return []
    sides = _chords(unit) if problem.settings.losses else [(cos, sin, unit.sn_mva) for cos, sin in FACETS]

    def can_bind(cos: float, sin: float, mva: float) -> bool:
        return cos * unit.max_p_mw + max(sin * unit.max_q_mvar, sin * unit.min_q_mvar) > mva

    draws_power = unit.min_p_mw < 0
    return [side for side in sides if draws_power or can_bind(*side)]


def _chords(unit: Unit) -> list[Side]:
    """Return equal chords of the circle, from where it meets the limit on P to the Q axis, on both sides."""
    corner = math.acos(min(unit.max_p_mw / unit.sn_mva, 1.0))
    arc = math.pi / 2 - corner
    count = math.ceil(arc / _WIDEST_CHORD)
    sides = []
    for chord in range(count):
        half_width = arc / (2 * count)
        middle = corner + (2 * chord + 1) * half_width
        for angle in (middle, -middle):
            sides.append((math.cos(angle), math.sin(angle), unit.sn_mva * math.cos(half_width)))
    return sides


def define_output(frame: Frame) -> None:
    """Let each source feed, charge and give reactive power where it is connected and the net is live.

    This is Yang (3.12)-(3.16), (3.25)-(3.26) and (4.3)-(4.4), and Home-Ortiz (10)-(14), (27)-(28) and (42)-(44).
    A source has its own variables at each place, so Yang's products and their linearisation (3.38)-(3.39) are not
    needed. Any source with reactive limits may give or take reactive power; the batteries of Home-Ortiz do not.
    """
    keys = []
    for k, _, layout in frame.steps():
        keys += [(s, node, k) for s, node in layout.present if frame.problem.sources[s].available_mw[k] > 0]
    _declare_powers(frame, keys)
    for s, node, k in keys:
        frame.inject(node, k, *_injection(frame, s, node, k))
        frame.costs.append(_running_cost(frame, s, node, k))
    _define_connection(frame)
    _define_ratings(frame)


def _declare_powers(frame: Frame, keys: list[tuple[int, int, int]]) -> None:
    """Add a variable for each direction of power that a source has."""
    output, charge, give, take, above_normal = {}, {}, {}, {}, {}
    for key in keys:
        s, _, k = key
        source = frame.problem.sources[s]
        unit = source.unit
        controls_q = source.q_ratio is None
        output[key] = (0.0, float(source.available_mw[k]))
        if unit.min_p_mw < 0:
            charge[key] = (0.0, -unit.min_p_mw)
        if controls_q and unit.max_q_mvar > 0:
            give[key] = (0.0, unit.max_q_mvar)
        if controls_q and unit.min_q_mvar < 0:
            take[key] = (0.0, -unit.min_q_mvar)
        if 0 < source.normal_mw[k] < source.available_mw[k]:
            above_normal[key] = (0.0, math.inf)
    frame.variables("output_mw", _AXES, output)
    frame.variables("charge_mw", _AXES, charge)
    frame.variables("give_mvar", _AXES, give)
    frame.variables("take_mvar", _AXES, take)
    frame.variables("above_normal_mw", _AXES, above_normal)


def _injection(frame: Frame, s: int, node: int, k: int) -> tuple[Any, Any]:
    """Return the MW and Mvar that a source feeds in."""
    model = frame.model
    key = s, node, k
    q_ratio = frame.problem.sources[s].q_ratio
    p_mw = model.output_mw[key] - entry_or_zero(model.charge_mw, key)
    if q_ratio is not None:
        return p_mw, float(q_ratio[k]) * model.output_mw[key]
    return p_mw, entry_or_zero(model.give_mvar, key) - entry_or_zero(model.take_mvar, key)


def _running_cost(frame: Frame, s: int, node: int, k: int) -> Any:
    """Return the cost of leaving the normal output: wear and fuel in Yang (3.1), curtailment in (4.1)."""
    model = frame.model
    horizon = frame.problem.horizon
    source = frame.problem.sources[s]
    key = s, node, k
    if normal_mw := float(source.normal_mw[k]):
        # This is |output - normal|, since the cost presses above_normal_mw down to max(output - normal, 0).
        deviation_mw = normal_mw - model.output_mw[key] + 2 * entry_or_zero(model.above_normal_mw, key)
    else:
        deviation_mw = model.output_mw[key] + entry_or_zero(model.charge_mw, key)
    reactive_mvar = entry_or_zero(model.give_mvar, key) + entry_or_zero(model.take_mvar, key)
    hours = horizon.period_h * float(horizon.chance[k])
    return hours * source.cost_per_mwh * deviation_mw + hours * REACTIVE_COST * reactive_mvar


def _conditions_to_run(frame: Frame, s: int, node: int, t: int) -> list[Any]:
    """Return what must all be 1 for a source to run."""
    problem = frame.problem
    source = problem.sources[s]
    conditions = [frame.connected(s, node, t), frame.cleared(problem.outages.node_blockers[node], t)]
    makes_its_node_live = source.vehicle and source.unit.forming and not problem.settings.one_master
    if not makes_its_node_live:
        conditions.append(frame.live(node, t))
    return conditions


def _define_connection(frame: Frame) -> None:
    model = frame.model
    active_and_reactive = (model.output_mw, model.charge_mw), (model.give_mvar, model.take_mvar)

    @frame.constraints(Role.ESSENTIAL, (*_AXES, "condition", "reactive"))
    def runs_only_if_connected() -> Rows:
        """Yang (3.14)-(3.16). No plan needs both directions at once, so they share one row, which is tighter."""
        for key in model.output_mw:
            s, node, k = key
            for position, condition in enumerate(_conditions_to_run(frame, s, node, k // frame.problem.horizon.states)):
                if is_constant(condition):
                    continue
                for reactive, directions in enumerate(active_and_reactive):
                    powers = [power[key] for power in directions if key in power]
                    loadings = [power / power.ub for power in powers if power.ub > _NEGLIGIBLE_MW]
                    if loadings:
                        yield (*key, position, reactive), sum(loadings) <= condition


def _define_ratings(frame: Frame) -> None:
    model = frame.model
    sources = frame.problem.sources
    controlling_q = [(s, node, k) for s, node, k in model.output_mw if sources[s].q_ratio is None]

    @frame.constraints(Role.ESSENTIAL, (*_AXES, "facet"))
    def apparent_power() -> Rows:
        sides = [facets(frame.problem, source.unit) for source in sources]
        for s, node, k in controlling_q:
            for facet, (cos, sin, mva) in enumerate(sides[s]):
                p_mw, q_mvar = _injection(frame, s, node, k)
                yield (s, node, k, facet), (-mva, cos * p_mw + sin * q_mvar, mva)

    @frame.constraints(Role.ESSENTIAL, _AXES)
    def power_factor_range() -> Rows:
        """Home-Ortiz (14)."""
        for s, node, k in controlling_q:
            if band := sources[s].q_band:
                key = s, node, k
                yield key, model.give_mvar[key] + model.take_mvar[key] <= band * model.output_mw[key]

    @frame.constraints(Role.ESSENTIAL, _AXES)
    def above_normal() -> Rows:
        for (s, node, k), excess_mw in model.above_normal_mw.items():
            yield (s, node, k), excess_mw >= model.output_mw[s, node, k] - float(sources[s].normal_mw[k])
