"""What a storm cost under field rules."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Played
from pp_mer.dispatcher.kernel import records
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.teams import StormTeam
from pp_mer.recovery.outcome import MOMENTARY_H, Course, Curve, StormOutcome

_ROUNDING = 1e-9  # of all customers, or all demand: what the dispatcher's running sums may be off by
_SHORT_BREAK_H = 1.0  # covers a changeover from a MER, and the rejoining of a cut
_LOW_STORE = 0.05


def measure(case: FieldCase, team: StormTeam, played: Played) -> StormOutcome:
    """Sum up a play. A node's loads share its hours without power."""
    node = case.loads.node
    mer_mwh, running_h = np.zeros((2, len(case.mers)))
    mer_mwh[team.mers] = played.fed_mwh[: len(team.mers)]
    running_h[team.mers] = played.running_h[: len(team.mers)]
    litres_per_h, litres_per_mwh = case.litres
    return StormOutcome(
        lost_mwh=played.lost_mwh[node] * case.loads.node_share,
        dark_h=played.dark_h[node],
        customers_interrupted=(played.interrupted[node] * case.customers).sum(),
        mer_mwh=mer_mwh,
        mer_running_h=running_h,
        mer_fuel_l=litres_per_h * running_h + litres_per_mwh * mer_mwh,
    )


def _fuel_changes_l_per_h(team: StormTeam, log: Array, outcome: StormOutcome) -> Array:
    """Return by entry how the fleet's burn changes. A MER's fuel is spread evenly over its running hours."""
    action = log["action"]
    sign = 1.0 * (action == records.CONNECT) - ((action == records.DISCONNECT) | (action == records.TRIP_MER))
    changes = np.zeros(len(log))
    for unit, mer in enumerate(team.mers):
        if outcome.mer_fuel_l[mer] > 0:
            changes += sign * (log["target"] == unit) * outcome.mer_fuel_l[mer] / outcome.mer_running_h[mer]
    return changes


def curve_of(case: FieldCase, team: StormTeam, played: Played, outcome: StormOutcome) -> Curve:
    """Read the customers out, the MW lost at mean demand, and the fuel off a play's log."""
    log = played.log
    takes_effect = (log["action"] != records.DRIVE) & (log["action"] != records.DRIVE_MER)
    end_h = np.append(log["end_h"][takes_effect], played.end_h)
    lasts = np.diff(end_h, prepend=0.0) > 0

    def by_interval(after_entry: Array, whole: float) -> Array:
        levels = np.append(0.0, after_entry[takes_effect])[lasts]
        return levels * (levels > _ROUNDING * whole)

    return Curve(
        end_h=end_h[lasts],
        customers_out=by_interval(log["customers_out"], case.customers.sum()),
        lost_mw=by_interval(log["lost_mw"], case.loads.mva.real.sum()),
        fuel_l_per_h=by_interval(np.cumsum(_fuel_changes_l_per_h(team, log, outcome)), 1.0),
    )


def peak_out(curve: Curve) -> float:
    """Return the most customers who are out at once, after the first minutes of remote switching."""
    return float(curve.customers_out[curve.end_h > MOMENTARY_H].max(initial=0.0))


def time_until_back_h(curve: Curve, is_out: Array) -> float:
    """Return the end of the intervals that ``is_out`` marks. A later break of under an hour does not count."""
    marks = np.concatenate([[False], is_out, [False]])
    edges_h = np.append(0.0, curve.end_h)[np.flatnonzero(marks[1:] != marks[:-1])]
    start_h, end_h = edges_h[::2], edges_h[1::2]
    counts = end_h - start_h >= _SHORT_BREAK_H
    counts[:1] = True
    return float(end_h[counts].max(initial=0.0))


def _ran_out(case: FieldCase, team: StormTeam, played: Played) -> Array:
    """Mark the MERs that were refuelled or recharged, or that end empty."""
    log, mer = played.log, team.team.world.mer
    ran_out = (played.fed_mwh > 0) & (mer["stored_mwh"][:, 0] < mer["min_mwh"] + _LOW_STORE * mer["max_mwh"])
    ran_out[log["target"][(log["action"] == records.REFUEL) | (log["action"] == records.CHARGE)]] = True
    by_mer = np.zeros(len(case.mers), bool)
    by_mer[team.mers] = ran_out[: len(team.mers)]
    return by_mer


def _first_nodes(case: FieldCase, team: StormTeam, log: Array) -> Array:
    """Return by MER where it first forms an island."""
    connections = log[log["action"] == records.CONNECT][::-1]  # of several, the last that is written prevails
    by_unit = np.full(len(team.team.units), -1)
    by_unit[connections["target"]] = connections["node"]
    by_mer = np.full(len(case.mers), -1)
    by_mer[team.mers] = by_unit[: len(team.mers)]
    return by_mer


def follow(case: FieldCase, team: StormTeam, played: Played, outcome: StormOutcome, parked: Course | None) -> Course:
    """Trace the team's last play in time. The same storm with the MERs ``parked`` says how many it cut off."""
    curve = curve_of(case, team, played, outcome)
    cut_off = (1 + _ROUNDING) * peak_out(curve if parked is None else parked.curve)
    return Course(
        curve=curve,
        time_to_50_percent_h=time_until_back_h(curve, curve.customers_out > 0.5 * cut_off),
        time_to_90_percent_h=time_until_back_h(curve, curve.customers_out > 0.1 * cut_off),
        time_to_recover_h=time_until_back_h(curve, curve.lost_mw > 0),
        last_repair_h=float(np.minimum(played.done_h, played.end_h).max(initial=0.0)),
        beyond_limits_h=0.0,
        mer_ran_out=_ran_out(case, team, played),
        mer_first_node=_first_nodes(case, team, played.log),
    )
