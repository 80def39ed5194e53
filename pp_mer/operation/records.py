"""The arrays that the compiled model works on. All is per unit on 1 MVA, so that a power reads as MW and Mvar."""

from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.types import Array

NONE: Any = np.int64(-1)  # a plain -1 would be a type of its own to numba, and have each function compiled twice
GRID, LOCAL, MER = np.arange(3)  # the kinds of source
DEAD, MICROGRID, FED = np.arange(3)  # how a node is supplied


def record(**fields: object) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


NODE = record(
    min_vm=float,
    max_vm=float,
    shunt=complex,  # admittance to earth
    ward=complex,  # the constant power that wards draw, which cannot be shed
    active=bool,
    zone=int,  # its section between switches
    first_end=int,  # its branches are those of incident[first_end:stop_end]
    stop_end=int,
    first_load=int,
    stop_load=int,
    first_source=int,  # in sources_by_node. MERs are not among these, since they move
    stop_source=int,
)
BRANCH = record(
    node=(int, 2),
    z=complex,
    ratio=complex,  # an ideal transformer at the first end, before the impedance
    shunt=(complex, 2),  # admittance to earth at each end, while it is closed
    stub=(complex, 2),  # the same while it is open; 0 at an end that comes apart
    max_current=(float, 2),
    max_p=float,
    max_q=float,
    safe_current_squared=float,  # below this, no limit of it can be broken
    length=float,  # the impedance's magnitude: how far apart its ends are electrically
    zone=int,
    normal=bool,  # closed in normal operation
    tie=bool,
    switchable=bool,
    line=bool,
    transformer=bool,
)
LOAD = record(
    node=int,
    power=complex,
    weight=float,  # its priority in the dispatch
    critical=bool,
    elc_weight=float,  # what a MW of it counts in the ELC
)
SOURCE = record(
    kind=int,
    home=int,  # its node, or NONE for a MER that has none
    in_service=bool,
    node=int,  # where it is connected in the outage at hand, or NONE
    forming=bool,
    setpoint=complex,  # what it feeds when nothing is wrong
    min_p=float,
    max_p=float,
    min_q=float,
    max_q=float,
    max_s=float,
    q_control=bool,  # False if its Mvar only follow its MW
    holds_voltage=bool,  # a gen, or whatever else regulates the voltage at its node
    set_v=complex,  # the voltage of a grid, or of a source that holds one
    reach=int,  # a MER's bit in the sites' masks
    owned=bool,  # a MER that belongs to the fleet at work
    spare=bool,  # and is free to drive
    power=complex,  # result: what it feeds
    slack=bool,  # result: it holds its island's voltage
)
XWARD = record(node=int, z=complex, set_vm=float)  # the voltage source of an extended ward, behind its impedance
SITE = record(
    reach=int,  # a bit for each class of MER that can connect at this node
    capacity=int,  # how many at once
)
NODE_STATE = record(
    blocked=bool,  # out of service, or lost with a failed zone
    solved=bool,  # the fields below are up to date
    supply=int,
    root=int,  # the node that its island is traced from
    parent=int,
    via=int,  # the branch to its parent
    depth=int,
    feeder=int,  # in a grid-fed island: the first node of its feeder. Otherwise the root
    behind_mw=float,  # the demand, less the generation, of all that it feeds
    distance=float,
    vm=float,
    price=float,  # the weighted MW that one more MW of load here would displace
    shed=float,  # at a root: the island's weighted MW not served
    holds=bool,  # at a root: the island keeps all limits
    cut=bool,  # switched off, since its island could not keep its limits with it
    cannot_form=bool,  # the MERs that came here could not energise it
    deficit=int,
)
BUS = record(  # a node of the island at hand
    node=int,
    shunt=complex,
    drawn=complex,  # power
    v=complex,
    per_power=complex,  # the current that a unit of conjugate power draws: 1 / conj(v)
    by_v=complex,  # see flow.sensitivities
    by_current=complex,
    distance=float,
    subtree_mw=float,  # scratch, for the choice of a station
    score=float,
    group=int,
)
EDGE = record(  # v[down] = gain * v[up] - z * current
    branch=int,  # or NONE, where it stands for a source
    source=int,
    side=int,  # which end of the branch is up
    up=int,
    down=int,
    gain=complex,
    z=complex,
    current=complex,  # at the lower end
    by_current=complex,
    mismatch=complex,
    group=int,
)
REGULATOR = record(  # what holds a voltage with Mvar alone: a PV bus
    source=int,  # or NONE for an xward
    bus=int,
    z=complex,  # between the bus and the voltage that it holds
    set_vm=float,
    min_q=float,
    max_q=float,
    q=float,  # what it feeds
    current=complex,
    error=float,  # by how much the voltage is too low
)
CONTROL = record(  # something that the dispatch sets between 0 and 1
    load=int,
    source=int,
    bus=int,
    drawn=complex,  # the power that it draws at 1
    voltage=float,  # what it adds to the slack's voltage at 1
    slope=float,  # in the row that is being added
)
ROW = record(  # a limit, as a constraint of the dispatch's linear program
    kind=int,
    at=int,  # a bus or an edge
    lower_end=bool,
    direction=complex,  # the quantity's part along this is limited
    limit=float,
    scale=float,  # the row's unit
    margin=float,  # how far inside the limit it aims, in that unit
    excess=float,
)
VARIABLE = record(low=float, high=float, value=float, at_high=bool)
COLUMN = record(variable=int, reduced_gain=float)
CANDIDATE = record(column=int, ratio=float)
DEFICIT = record(  # a part of the net with load that is not served
    root=int,
    first_block=int,
    stop_block=int,
    following_mw=float,  # local generation that runs once a MER has energised the part
    sourceless=bool,  # no switching could bring it a grid or a grid-forming unit
    reach=int,
    sent_mw=float,
    gain=float,
)
BLOCK = record(mw=float, weight=float)
COUNTS = record(  # how much of the arrays below is in use
    buses=int,
    edges=int,
    sources=int,
    regulators=int,
    controls=int,
    rows=int,
    columns=int,
    broken=int,
    slack=int,  # the source that holds the island at hand, or NONE
    holds=bool,  # the island at hand keeps all limits
    trials=int,  # of branch exchange
    work=int,  # buses visited: a measure of effort that is the same on every machine
)


class NetArrays(NamedTuple):
    """What the compiled model only reads."""

    node: Array
    branch: Array
    incident: Array  # 2 * branch + side, by node
    ties: Array
    load: Array
    by_weight: Array  # the loads, the heaviest first
    site: Array  # by node
    xward: Array
    sources_by_node: Array  # the grids and the local units. The sources past their number are MERs
    by_size: Array  # the MERs, counted from the first of them, the largest first


class StateArrays(NamedTuple):
    """How the net is run after one outage."""

    node: Array
    failed: Array  # by branch
    closed: Array
    share: Array  # by load: how much of it is served
    source: Array  # the grids, the local units, then the MERs


class IslandTree(NamedTuple):
    """One island as a tree. Bus 0 is the voltage behind the sources, and edge i feeds bus i.

    The edges past the last bus close the island's loops.
    """

    count: Array  # type: ignore[assignment]  # one record
    bus: Array
    edge: Array
    position: Array  # by node: its bus, or 0
    sources: Array
    loop_admittance: Array
    regulator: Array
    vm_per_mvar: Array  # (regulators, regulators)
    control: Array
    row: Array
    scratch: Array
    options: Array  # for branch exchange: the switches on one loop
    tried: Array  # by branch
    opened: Array  # the branches that were opened so that the island keeps its limits


class Simplex(NamedTuple):
    """One island's linear program."""

    count: Array  # type: ignore[assignment]
    tableau: Array  # (rows, columns): the basic variables in terms of the others
    variable: Array  # the controls, then for each row its overshoot and its activity
    basic: Array  # by row: a variable
    column: Array
    heap: Array


class Deficits(NamedTuple):
    """The parts that lack power, each with its unserved load as blocks of falling weight."""

    deficit: Array
    block: Array
    target: Array  # by MER: the deficit that it is sent to
