"""What keeps a plan from ending with all load served and every switch in its normal state."""

import numpy as np

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.restoration.inputs import Incident
from pp_mer.scheduling.plan import Plan
from pp_mer.tables.access import designations, values

_LEAST_MW = 1e-6  # less is rounding
_MOST_SWITCHES = 20  # that a note names


def ending_notes(net: Net, incident: Incident, plan: Plan, switch_closed: Array) -> list[str]:
    """Say what is not back to normal in the last period, which has these switch states, and why."""
    moved = net.switch.index[switch_closed != values(net.switch, "closed", True)]
    shed_mw = float(incident.problem.loads.p_mw[-1] @ (1 - plan.share[-1]))
    remains = []
    if shed_mw > _LEAST_MW:
        remains.append(f"{shed_mw:.3g} MW not served")
    if not moved.empty:
        switches = listing(designations(net, "switch", moved), _MOST_SWITCHES)
        remains.append(f"these switches out of their normal state: {switches}")
    if not remains:
        return []
    return [f"The plan ends with {', and with '.join(remains)}. {_cause(net, incident, plan)}"]


def _cause(net: Net, incident: Incident, plan: Plan) -> str:
    problem = incident.problem
    damage = incident.damage
    down = np.flatnonzero(problem.begun[-1] & ~plan.repaired[-1])
    if len(down):
        elements = listing(
            designations(net, damage.element_type[outage], [damage.element[outage]])[0] for outage in down
        )
        return f"Not repaired when the last period starts: {elements}."
    never_fed = np.isnan(incident.case.vm_pu[-1]) & (incident.case.timeline.p_mw[-1] > 0)
    if never_fed.any():
        buses = listing(designations(net, "bus", incident.case.feeder.bus[np.flatnonzero(never_fed)]))
        return f"All is repaired, but in the normal state no grid feeds {buses}."
    if (cap := problem.settings.max_switch_operations) is not None:
        return f"All is repaired, but max_switch_operations={cap} leaves no operation for the way back."
    return "All is repaired, but the model's limits, or constraints that were added to it, rule out the normal state."
