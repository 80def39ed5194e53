"""An investment study as plain data, and the restoration problem that each of its faults poses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.sources import is_passive
from pp_mer.investment.assets import Assets
from pp_mer.scheduling.network import read_loads, read_network, read_outages
from pp_mer.scheduling.problem import Horizon, Problem, Resource, Settings, check_size
from pp_mer.scheduling.reduction import reduce_feeder
from pp_mer.scheduling.sources import in_network, local_sources

# The options of the scheduling model that make it the second stage of Home-Ortiz et al.
HOME_ORTIZ = Settings(
    pickup="section",  # (39): a closed branch has both ends in service, or neither
    keep_unaffected=True,  # (41)
    one_master=True,  # (36)-(38)
    losses=True,  # (6)
    preference_costs=False,  # (1) prices nothing but assets and shed load
)


@dataclass(frozen=True)
class Fault:
    """A fault scenario. What it breaks stays broken for the whole horizon."""

    label: int
    probability: float
    broken: tuple[int, ...]  # positions among the feeder's branches and, past them, its grid connections


@dataclass(frozen=True)
class Study:
    """All that the fault scenarios share."""

    case: Case
    horizon: Horizon
    assets: Assets
    station_capacity: dict[int, int]  # storage units, by the station's node in the feeder
    pv_units: frozenset[int]  # positions among the feeder's units
    pv_mvar_per_mw: float  # the most that PV gives or takes: tan(arccos(power factor))
    notes: list[str]

    def problem(self, fault: Fault, demand_response: float) -> Problem:
        """Set up the second stage of one fault, with every asset on offer in it.

        ``demand_response`` is the share by which a served load may move up or down: delta in (18).
        """
        feeder = self.case.feeder
        broken = np.array(fault.broken, int)
        network = read_network(self.case, reduce_feeder(self.case, broken, self._source_nodes()))

        existing = local_sources(self.case, network)
        sources = [self._with_pv_power_factor(source) for source in existing]
        sources += in_network(network, self.assets.sources)

        never_repaired_h = np.full(len(broken), np.inf)
        outages = read_outages(feeder, network, broken, np.zeros(len(broken)), never_repaired_h)
        # ``anchor`` turns a node of the feeder into the node of the model that stands for it.
        capacity = {int(network.anchor[node]): units for node, units in self.station_capacity.items()}
        loads = read_loads(self.case, network)
        settings = replace(HOME_ORTIZ, demand_response=demand_response)
        return check_size(Problem(self.horizon, network, loads, sources, outages, capacity, settings))

    def _source_nodes(self) -> list[int]:
        """List the nodes where a controllable source is or may be. The model must not lump them with others."""
        nodes = [unit.node for unit in self.case.feeder.units if not is_passive(unit)]
        for source in self.assets.sources:
            nodes += source.places
        return nodes

    def _with_pv_power_factor(self, source: Resource) -> Resource:
        """Let a single PV unit vary its reactive power within its power factor, (14). Other sources pass unchanged."""
        is_single_pv = len(source.members) == 1 and source.members[0] in self.pv_units
        has_fixed_power_factor = source.q_ratio is not None
        if not (is_single_pv and has_fixed_power_factor and self.pv_mvar_per_mw):
            return source
        peak_mw = float(source.available_mw.max())
        peak_mvar = self.pv_mvar_per_mw * peak_mw
        unit = self.case.feeder.units[source.members[0]]
        unit = unit._replace(max_p_mw=peak_mw, min_q_mvar=-peak_mvar, max_q_mvar=peak_mvar, sn_mva=math.inf)
        return replace(source, unit=unit, q_ratio=None, q_band=self.pv_mvar_per_mw)
