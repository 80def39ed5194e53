"""An operating point as a plain pandapower net, under the user's own labels."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp

from pp_mer.ac.injections import load_columns, source_columns
from pp_mer.ac.newton import Newton, has_regulator
from pp_mer.ac.no_load import no_load_voltages
from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, OperatingPoint, Setpoint
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import SWITCHED_AS, Branches
from pp_mer.feeder.electrical import lines_with_reactance, read_electrical, switches_with_impedance
from pp_mer.feeder.injections import UNIT_TABLES, Demand, Unit
from pp_mer.feeder.pf_options import snapshot_options
from pp_mer.feeder.view import UNMODELLED, Feeder
from pp_mer.tables.access import has_rows, names, result_tables
from pp_mer.tables.schema import TABLES, VERSION_KEY

_ROUNDING_MW = 1e-9  # less than this is an error of rounding, and gets no load of its own
# The units whose own row can stand for them, by table and mode. All others get a new row.
_OWN_ROW = {("sgen", FIXED), ("storage", FIXED), ("gen", REGULATING)}


def plain_net(
    net: Net,
    feeder: Feeder,
    point: OperatingPoint,
    failed: Array | None = None,
    *,
    closed: Array | None = None,
    served: Demand | None = None,
) -> Net:
    """Turn an operating point into a net on which ``runpp`` works as it is, and gives the flow of ``PowerFlow.solve``.

    Parameters
    ----------
    net : pandapowerNet
        The user's net. It is not changed.
    feeder : Feeder
        The reading of that net.
    point : OperatingPoint
        A grid or a local unit that is not among its sources goes out of service.
    failed : array of bool by branch, optional
        The branches that are damaged. They go out of service.
    closed : array of bool by branch, optional
        All closed branches. A point knows only the live ones, so by default dead parts stay as the net has them.
    served : Demand, optional
        ``feeder.demand`` with the MW and Mvar that each element draws. By default those at a bus are shed alike.

    Returns
    -------
    pandapowerNet
        A copy without pp_mer's tables. A microgrid's slack is a new ``gen``, and any other MER a new ``sgen`` (a
        ``gen`` if it holds a voltage). These carry the unit's name, and its table in ``type``.
    """
    branches = feeder.branches
    live = np.zeros(feeder.n_nodes, bool)
    live[point.nodes] = True
    if failed is None:
        failed = np.zeros(len(branches), bool)
    if closed is None:
        closed = branches.closed & ~live[branches.ends].any(axis=1)
        closed[point.closed] = True

    plain = _bare_copy(net)
    _set_switches(plain, branches, closed & ~failed, failed)
    _take_out(plain, branches, failed | _cut_clear(branches, point, live, closed))
    _set_demand(plain, feeder, point, _shed_alike(feeder, point) if served is None else served)
    _set_sources(plain, net, feeder, point.sources)
    if has_regulator(net) and point.sources:
        _keep_a_start(plain, net, feeder, point)
    return plain


def _keep_a_start(plain: Net, net: Net, feeder: Feeder, point: OperatingPoint) -> None:
    """Solve the net, and let ``runpp`` start from that result. Across a regulator, its usual start does not converge."""
    vm_pu = np.ones(feeder.n_nodes)
    vm_pu[point.nodes] = no_load_voltages(feeder, read_electrical(net, feeder).ratio, [point])
    plain.user_pf_options.pop("init", None)
    # runpp starts an open end at the voltage beyond its switch, which a very short tie does not forgive either.
    # Then the open branches are left out, and with them only their charging current.
    for options in ({}, {"neglect_open_switch_branches": True}):
        plain.user_pf_options.update(options)
        if Newton(net).solve(plain, lambda: vm_pu[: len(plain.bus)], persist=True):
            plain.user_pf_options["init"] = "results"
            return


def _bare_copy(net: Net) -> Net:
    """Copy a net without pp_mer's tables, and with what pp_mer does not model out of service."""
    left_out = {*TABLES, *result_tables(net), VERSION_KEY, "profiles"}
    plain = copy.deepcopy(type(net)({key: value for key, value in net.items() if key not in left_out}))
    plain.line = lines_with_reactance(plain)
    plain.switch = switches_with_impedance(plain)
    plain.user_pf_options = snapshot_options(net)
    for table in UNMODELLED:
        if has_rows(plain, table):
            plain[table]["in_service"] = False
    return plain


def _set_switches(plain: Net, branches: Branches, closed: Array, failed: Array) -> None:
    """Move the switches of the branches that do not stand as in normal operation."""
    opening = branches.closed & ~closed & ~failed
    operators = branches.operator[opening[:, None] & branches.gap]
    plain.switch.loc[plain.switch.index[operators[operators >= 0]], "closed"] = False

    for branch in np.flatnonzero(closed & ~branches.closed):
        table = str(branches.table[branch])
        element = branches.element[branch]
        if table == "switch":
            plain.switch.loc[element, "closed"] = True
            continue
        plain[table].loc[element, "in_service"] = True
        # An end may have several open switches, of which the feeder knows one.
        its_own = (plain.switch["et"] == SWITCHED_AS.get(table)) & (plain.switch["element"] == element)
        at_its_ends = np.isin(plain.bus.index.get_indexer(plain.switch["bus"]), branches.ends[branch])
        plain.switch.loc[its_own & at_its_ends, "closed"] = True


def _cut_clear(branches: Branches, point: OperatingPoint, live: Array, closed: Array) -> Array:
    """Mark the open branches that their switches alone do not leave as the point has them."""
    without_switch = branches.closed & ~branches.gap.any(axis=1)
    hanging = branches.present & (live[branches.ends] & ~branches.gap).any(axis=1) & (branches.table != "switch")
    hanging[point.stubs] = False  # these are meant to draw their charging current
    return ~closed & (without_switch | hanging)


def _take_out(plain: Net, branches: Branches, out: Array) -> None:
    for table in np.unique(branches.table[out]).tolist():
        labels = branches.element[out & (branches.table == table)]
        plain[table].loc[labels, "closed" if table == "switch" else "in_service"] = False


def _by_node(feeder: Feeder, point: OperatingPoint, power: Array) -> Array:
    """Spread a power along the point's nodes over all nodes; the dead ones get none."""
    spread = np.zeros(feeder.n_nodes)
    spread[point.nodes] = power
    return spread


def _share(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole != 0)


def _shed_alike(feeder: Feeder, point: OperatingPoint) -> Demand:
    """Give each element of the demand the share that the point serves at its bus."""
    demand = feeder.demand
    node_mw, node_mvar = feeder.node_demand
    p_share = _share(_by_node(feeder, point, point.p_mw), node_mw)[demand.node]
    q_share = _share(_by_node(feeder, point, point.q_mvar), node_mvar)[demand.node]
    q_share = np.where(demand.table == "load", q_share, p_share)  # only a load can change its power factor
    return replace(demand, p_mw=demand.p_mw * p_share, q_mvar=demand.q_mvar * q_share)


def _set_demand(plain: Net, feeder: Feeder, point: OperatingPoint, served: Demand) -> None:
    """Let each element draw what it is served. What no element stands for gets a new load."""
    is_load = served.table == "load"
    p_mw = np.zeros(len(plain.load))
    q_mvar = np.zeros(len(plain.load))
    p_mw[served.row[is_load]] = served.p_mw[is_load]
    q_mvar[served.row[is_load]] = served.q_mvar[is_load]
    constant_power = {key: 0.0 for key in plain.load.columns if key.startswith("const_")}
    plain.load = plain.load.assign(**load_columns(p_mw, q_mvar), **constant_power)

    # Motors and asymmetric loads have no p_mw to write to, so they are scaled.
    share = _share(np.hypot(served.p_mw, served.q_mvar), np.hypot(feeder.demand.p_mw, feeder.demand.q_mvar))
    for i in np.flatnonzero(~is_load):
        frame = plain[served.table[i]]
        frame.loc[frame.index[served.row[i]], "scaling"] *= share[i]

    rest_mw = _by_node(feeder, point, point.p_mw) - np.bincount(served.node, served.p_mw, feeder.n_nodes)
    rest_mvar = _by_node(feeder, point, point.q_mvar) - np.bincount(served.node, served.q_mvar, feeder.n_nodes)
    rest_mvar[np.abs(rest_mvar) <= _ROUNDING_MW] = 0.0
    nodes = np.flatnonzero(np.hypot(rest_mw, rest_mvar) > _ROUNDING_MW)
    if len(nodes):
        pp.create_loads(
            plain, feeder.bus[nodes], name="critical load", **load_columns(rest_mw[nodes], rest_mvar[nodes])
        )


def _set_points(table: str, source: Setpoint) -> dict[str, float]:
    return {key: float(cells[0]) for key, cells in source_columns(table, [source]).items()}


def _name(net: Net, unit: Unit) -> str:
    """Name a unit. A MER that was only passed to a call has no row to take a name from."""
    if has_rows(net, unit.table) and unit.element in net[unit.table].index:
        return names(net, unit.table, [unit.element])[0]
    return f"MER {unit.element}"


def _set_sources(plain: Net, net: Net, feeder: Feeder, sources: list[Setpoint]) -> None:
    """Put these sources to work, and no others."""
    for table in ("ext_grid", *UNIT_TABLES):
        if has_rows(plain, table):
            plain[table]["in_service"] = False

    grids = {(grid.table, grid.element) for grid in feeder.grids}
    for source in sources:
        unit = source.unit
        if (unit.table, unit.element) in grids:
            plain[unit.table].loc[unit.element, ["vm_pu", "in_service"]] = source.vm_pu, True
        elif (unit.table, source.mode) in _OWN_ROW:
            cells = _set_points(unit.table, source) | {"in_service": True}
            plain[unit.table].loc[unit.element, list(cells)] = list(cells.values())
        else:
            identity = {"bus": feeder.bus[unit.node], "name": _name(net, unit), "type": unit.table}
            if source.mode == FIXED:
                pp.create_sgen(plain, **identity, **_set_points("sgen", source))
            else:
                pp.create_gen(plain, **identity, **_set_points("gen", source), slack=source.mode == SLACK)

    if not sources:  # runpp needs a slack, even with all the net dark
        bus = pp.create_bus(plain, 1.0, name="stand-in for the grid")
        pp.create_ext_grid(plain, bus, name="stand-in for the grid")
