"""What a search may know of the model: its variables, and the roles of its constraints.

::

    matrix = Matrix(frame.model)
    columns = ModelColumns.of(matrix)
    columns.connected.mask(period=last)                  # see pp_mer.optimization.columns for all that these can do
    kept = ~matrix.rows_with(Role.VOLTAGE_DROP, Role.LOSSES)
    step = matrix.row_axis("step", Role.POWER_BALANCE)   # -1 for rows of other roles

Every model has every variable. One that a problem does not need, such as ``follows`` with no crews, has no entries.
"""

from dataclasses import dataclass, fields
from enum import Enum, auto

from pp_mer.optimization.columns import Columns
from pp_mer.optimization.matrix import Matrix


class Role(Enum):
    """What a constraint is for. A relaxation names the roles that it goes without.

    Dropping rows only admits more plans, so whatever is dropped, the relaxation's optimum bounds the model's.
    """

    ESSENTIAL = auto()  # no relaxation drops it

    # A vehicle's state of charge. The energy that travels with it implies this, but for a surplus that it may shed.
    VEHICLE_ENERGY = auto()

    # Switching
    ZONE_FEEDING = auto()  # a live zone is fed by a source or over a closed switch: slow, and tightens little
    SWITCH_COUNT = auto()  # counts operations, which matters little unless they are capped
    RADIALITY = auto()  # every loop is open somewhere

    # The physics of one step. All have the axis "step", so that a relaxation can keep them for some steps only.
    POWER_BALANCE = auto()  # active and reactive, at each node
    OPEN_BRANCH = auto()  # an open branch carries nothing
    SUBSTATION_LIMIT = auto()
    RESPONSE_BAND = auto()  # demand response moves only a load that is served
    VOLTAGE_DROP = auto()
    LOSSES = auto()  # the squared current follows from the flows
    THERMAL_LIMIT = auto()
    MASTER_VOLTAGE = auto()  # a microgrid's master holds its set voltage
    CHARGE_MODE = auto()  # a battery does not charge and discharge at once

    # Links in time, which a model of a single step goes without
    PERSISTENCE = auto()  # a load's served share never falls, and a master stays the master
    RESPONSE_ENERGY = auto()  # demand response keeps each load's energy


@dataclass(frozen=True)
class ModelColumns:
    """The model's variables. Each comment starts with the axes that its block declares."""

    owned: Columns  # asset: whether a unit that could be bought is there

    follows: Columns  # crew, previous, job: whether the crew does this job after that one, or after its DEPOT
    finish_h: Columns  # job
    repaired: Columns  # outage, period

    connected: Columns  # source, node, period: whether a vehicle is connected there
    trip: Columns  # source, origin, node, period: whether it arrives there then

    closed: Columns  # branch, period
    operated: Columns  # branch, period: whether its switch moves at the period's start
    master: Columns  # source, node, period: whether it holds a microgrid
    root: Columns  # zone, period: whether a tree of the spanning forest starts there
    tree_flow: Columns  # branch, period: the fictitious flow along that forest
    live: Columns  # zone, period
    feeds: Columns  # branch, side, period: whether it feeds the zone at that end

    share: Columns  # load, period: the share that is served
    lift: Columns  # load, step: how far demand response holds it above the foot of its band
    share_by_others: Columns  # load, step: the share that sources other than mobile generators serve

    output_mw: Columns  # source, node, step
    charge_mw: Columns  # source, node, step
    give_mvar: Columns  # source, node, step
    take_mvar: Columns  # source, node, step
    above_normal_mw: Columns  # source, node, step

    energy_mwh: Columns  # source, step: at the step's end
    charging: Columns  # source, step: whether it charges rather than discharges
    held_mwh: Columns  # source, node, period, state: the usable energy that is at that station
    carried_mwh: Columns  # source, origin, node, period, state: the usable energy that is left at the end of that trip

    p_mw: Columns  # branch, step: from its first end to its second
    q_mvar: Columns  # branch, step
    v_squared: Columns  # node, step
    grid_mw: Columns  # grid, step
    grid_mvar: Columns  # grid, step
    flow_piece: Columns  # branch, step, reactive, sign, piece: the flow on one chord of its square
    current_squared: Columns  # branch, step

    @classmethod
    def of(cls, matrix: Matrix) -> "ModelColumns":
        """Look up every variable in the matrix of a built model."""
        return cls(**{field.name: matrix.variable(field.name) for field in fields(cls)})
