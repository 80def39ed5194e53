"""Sources: their output within their ratings."""

import math
from typing import Any

from pp_mer.feeder.injections import Unit
from pp_mer.scheduling.model.frame import Frame, Rows, is_constant
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem

REACTIVE_COST = 1e-5  # per Mvarh, so that no reactive power circulates for nothing
# The facets, in degrees, of the polygon that stands for an apparent-power limit, beside those on the axes.
FACETS = tuple((math.cos(math.radians(a)), math.sin(math.radians(a))) for a in (22.5, -22.5, 55, -55))
_WIDEST_CHORD = math.radians(23)


def facets(problem: Problem, unit: Unit) -> list[tuple[float, float, float]]:
    """Return the sides of the polygon for a unit's apparent power, as cosine, sine and MVA.

    A model with losses gets one inside the circle, since its whole sections leave no load to trim for AC.
    """
    if not math.isfinite(unit.sn_mva):
        return []
    sides = [(cos, sin, unit.sn_mva) for cos, sin in FACETS]
    if problem.settings.losses:
        corner = math.acos(min(unit.max_p_mw / unit.sn_mva, 1.0))
        count = math.ceil((math.pi / 2 - corner) / _WIDEST_CHORD)
        half = (math.pi / 2 - corner) / max(2 * count, 1)
        angles = [sign * (corner + (2 * i + 1) * half) for i in range(count) for sign in (1, -1)]
        sides = [(math.cos(angle), math.sin(angle), unit.sn_mva * math.cos(half)) for angle in angles]
    return [
        (cos, sin, mva)
        for cos, sin, mva in sides
        if cos * unit.max_p_mw + max(sin * unit.max_q_mvar, sin * unit.min_q_mvar) > mva or unit.min_p_mw < 0
    ]


def define_output(frame: Frame) -> None:
    """Let each source feed, charge and give reactive power where it is connected and the net is live."""
    problem, sources = frame.problem, frame.problem.sources
    keys = [
        (s, node, k) for k, _, layout in frame.steps() for s, node in layout.present if sources[s].available_mw[k] > 0
    ]
    output = frame.variables(
        "output_mw",
        ("source", "node", "step"),
        {key: (0.0, float(sources[key[0]].available_mw[key[2]])) for key in keys},
    )
    charge = frame.variables(
        "charge_mw",
        ("source", "node", "step"),
        {key: (0.0, -least) for key in keys if (least := sources[key[0]].unit.min_p_mw) < 0},
    )
    steered = [key for key in keys if sources[key[0]].q_ratio is None]
    give = frame.variables(
        "give_mvar",
        ("source", "node", "step"),
        {key: (0.0, most) for key in steered if (most := sources[key[0]].unit.max_q_mvar) > 0},
    )
    take = frame.variables(
        "take_mvar",
        ("source", "node", "step"),
        {key: (0.0, -least) for key in steered if (least := sources[key[0]].unit.min_q_mvar) < 0},
    )
    raised = [key for key in keys if 0 < sources[key[0]].normal_mw[key[2]] < sources[key[0]].available_mw[key[2]]]
    above = frame.variables("above_normal_mw", ("source", "node", "step"), dict.fromkeys(raised, (0.0, math.inf)))

    def part(variable: Any, key: tuple[int, int, int]) -> Any:
        return variable[key] if key in variable else 0

    p_mw, q_mvar = {}, {}
    for key in keys:
        s, node, k = key
        source, hours = sources[s], problem.horizon.period_h * float(problem.horizon.chance[k])
        p_mw[key] = output[key] - part(charge, key)
        q_mvar[key] = (
            part(give, key) - part(take, key) if source.q_ratio is None else float(source.q_ratio[k]) * output[key]
        )
        frame.p_mw[node, k].append(p_mw[key])
        frame.q_mvar[node, k].append(q_mvar[key])
        normal = float(source.normal_mw[k])
        deviation = normal - output[key] + 2 * part(above, key) if normal else output[key] + part(charge, key)
        frame.costs.append(
            hours * source.cost_per_mwh * deviation + hours * REACTIVE_COST * (part(give, key) + part(take, key))
        )

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "step", "gate", "reactive"))
    def runs_only_if_connected() -> Rows:
        for key in keys:
            s, node, k = key
            t, source = k // problem.horizon.states, sources[s]
            gates = [frame.connected(s, node, t), frame.cleared(problem.outages.node_gate[node], t)]
            if not (source.vehicle and source.unit.forming and not problem.settings.one_master):
                gates.append(frame.live(node, t))
            for i, gate in enumerate(gates):
                for j, pair in enumerate([(output, charge), (give, take)] if not is_constant(gate) else ()):
                    if shares := [variable[key] / variable[key].ub for variable in pair if key in variable]:
                        yield (*key, i, j), sum(shares) <= gate

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "step", "facet"))
    def apparent_power() -> Rows:
        sides = [facets(problem, source.unit) for source in sources]
        for key in steered:
            for i, (cos, sin, mva) in enumerate(sides[key[0]]):
                yield (*key, i), (-mva, cos * p_mw[key] + sin * q_mvar[key], mva)

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "step"))
    def power_factor_range() -> Rows:
        for key in steered:
            if band := sources[key[0]].q_band:
                yield key, give[key] + take[key] <= band * output[key]

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "step"))
    def above_normal() -> Rows:
        for key in raised:
            yield key, above[key] >= output[key] - float(sources[key[0]].normal_mw[key[2]])
