"""The arrays that the dispatcher works on. Powers are in MW and Mvar, and times in hours from the start."""

from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.operation.records import IslandTree, NetArrays, StateArrays, record


def _numbered(count: int) -> Any:
    """Number constants. To numba each plain one is a type of its own, for which it compiles a function anew."""
    return np.arange(count)


YES: Any = np.bool_(True)
NO: Any = np.bool_(False)
ACTUAL, GOAL = _numbered(2)  # the views of the net
UPSTREAM: Any = np.int64(0)  # the section that stands for the grid behind all connections
DARK: Any = np.int64(-1)  # any other supply is a source's number: the grids, and then the MERs
SOON_H = 1e-9  # what lies no further ahead happens now

SWITCH, CUT, LOAD, GENERATION = _numbered(4)  # the kinds of device. The last two are taps: they take one bus off
OPEN, CLOSE, EARTH, REPAIR, UNEARTH, CONNECT, CHARGE, DISCONNECT, TRIP, TRIP_MER, REFUEL, DRIVE, DRIVE_MER, MENDED = (
    _numbered(14)
)
TO_COME, FAILED, TAKEN, AS_GOOD_AS_DONE, DONE = _numbered(5)  # the stages of a damage
FIRST, SECOND, THIRD, FOURTH = _numbered(4)  # the stages of a job
# How hard a play that has come to a halt presses on toward normal. Each level includes those before it.
PATIENT, AT_ANY_COST, DESPITE_COLD_LOAD, WITHOUT_TIES = _numbered(4)

SECTION = record(  # numbered outward from the grid, so that a parent comes before its children
    first_end=int,  # its devices are those of incident[first_end:stop_end]
    stop_end=int,
    first_tap=int,  # its taps are device[first_tap:stop_tap]
    stop_tap=int,
    parent=int,  # in normal operation; NONE if nothing feeds it then
    parent_device=int,
    spare_group=int,  # labels what hangs together of the sections that nothing feeds in normal operation; else NONE
    transformers=int,  # the fewest between the grid and any part of it
    first_damage=int,  # its damages are damage[first_damage:stop_damage]
    stop_damage=int,
    mw=float,  # at the peak
    weighted_mw=float,  # in the mean
    # How it stands
    supply=(int, 2),  # by view
    via=(int, 2),  # by view: the device toward its source
    faults=(int, 2),  # by view: its damages that are not repaired, or still earthed
    suspect_h=float,  # until then, a damage that is not yet found may lie in it
    ready_h=float,  # when its repairs, or the job that is to energise it, should be done
    changed_h=float,  # when it last went dark, or came back
    off_weighted_mw=float,  # what the goal has taken off at its taps
    flow_stamp=int,
    # The outlook
    is_affected=bool,  # it or a section beyond is dark, lacks load or waits for a repair
    blocker=int,  # the damage that it waits for, or NONE
    is_behind=bool,  # that damage lies toward the grid
    stuck_mw=float,  # weighted: dark load in and beyond it that waits for no repair
    beyond_mw=float,  # dark load in and beyond it
    beyond_weighted_mw=float,
    # The region at hand
    stamp=int,
    up=int,  # toward the region's root
    up_device=int,
    barred=bool,  # it must stay outside
    included=bool,
    enter_cost=float,  # of the operation that takes it in, and of that which keeps it out
    leave_cost=float,
    worth_h=float,  # what a weighted MW in it gains
    value=float,  # of including it with the best of what lies beyond, in weighted MWh
    healthy_mw=float,  # weighted: in and beyond it, up to what is barred
    own_relief=float,  # the share of the worst violation that goes if it is left out, apart from its taps
    relief=float,  # the same with its taps, and all that is included beyond
    pruned_relief=float,  # the same when it was barred for that violation; else 0
)
DEVICE = record(
    kind=int,
    section=(int, 2),  # the same twice for a tap
    node=int,  # where a crew operates it
    branch=int,  # NONE for a tap or a grid connection
    side=int,
    grid=int,  # its source, for a grid connection; else NONE
    normal=bool,  # closed in normal operation
    protective=bool,
    remote=bool,
    operable=bool,
    operate_h=float,
    lateral=int,  # that it lies in or feeds, or NONE
    break_mw=float,  # weighted: what goes dark in normal operation if it opens; for a cut, if the switch before it does
    # How it stands
    level=(float, 2),  # by view: 1 if closed, 0 if open. A remote load may lie between
    blocked=(int, 2),  # by view: damage that touches no section, and keeps it open
    closes_loop=bool,  # a tie that was left in a parallel before the play began
    in_flow=bool,  # the power flow has it closed
    # The region at hand, for a tap
    trial=float,  # the level that the region would give it
    relief=float,  # the share of the worst violation that goes with all of it
    is_pruned=bool,  # all of it was taken off for that
)
NODE = record(
    section=int,
    load=int,  # its taps, or NONE
    generation=int,
    most=complex,  # demand
    least=complex,
    most_fed=complex,  # by its own units
    least_fed=complex,
    mean_mw=float,
    weighted_mw=float,
    weight=float,
    customers=float,
    phase_share=(float, 3),
    transformers=int,
    flooded=bool,
    lateral=int,  # or NONE
    # How it stands
    hanging=complex,  # the admittance of open branches that are attached here
    charging_mw=float,
    served=float,  # the share of its demand
    supply=int,
    since_h=float,  # when those two last changed
    off_h=float,  # when it last went off
    on_h=float,  # and came back
    excess=float,  # of its cold load at that time; while it is off, what was left
    lost_mwh=float,
    dark_h=float,
    interrupted=float,  # the largest share that was off for more than a moment
)
END = record(  # of a branch
    attached=bool,
    stub=complex,  # its admittance while only this end is attached
    protective=bool,
    least_fault=float,  # the current, in pu, that a fault behind it must draw; 0 if no setting is stated
)
LATERAL = record(
    branch=int,  # that feeds it
    node=int,  # its root, before that branch
    section=int,  # of its root
    # How it stands
    rest_h=float,  # from then on, its last change has no more effect
    is_at_rest=bool,
    is_lumped=bool,  # in the power flow at hand
    # Its equivalent, at a peak and at the trough
    drawn=(complex, 2),
    vm_pu=(float, 2),  # of its root
    shift_pu=(float, 2),  # by which that may move; 0 if there is no equivalent
)
DAMAGE = record(  # sorted by section
    section=int,
    keeps_open=int,  # a device, for a grid connection or such a tie; else NONE
    site=(int, 2),
    failed_h=float,
    found_h=float,
    work_h=float,  # inf if no crew repairs it
    mended_h=float,  # when others have repaired it; inf for never
    # How it stands
    stage=int,
    is_taken=bool,  # before the play began
    is_under_way=bool,
    is_detached=bool,  # it touches no section
    is_in_the_way=bool,  # of its section's normal supply, and not yet as good as done
    done_h=float,  # known once it is taken, and estimated before
    # The outlook
    parent=int,  # the next damage toward the grid that is not done
    waiting_mw=float,  # weighted load that waits for it, and for none beyond
    group_mw=float,  # the same with the repairs beyond that are best done right after it
    group_h=float,
    priority=float,
    back_h=float,  # when it and all toward the grid are done
)
CREW = record(
    switches=bool,
    repairs=bool,
    travels=bool,
    shift_start_h=float,
    place=int,  # where it is, or is heading
    free_h=float,  # when it is there, with its last task behind it
    turn=int,  # the last pass over the tasks in which one of its own came up
    tasks=int,  # that are handed to it
    planned_place=int,  # after those
    planned_h=float,
    trial_place=int,  # after those of the job that is being drafted
    trial_h=float,
)
MER = record(  # or one of the net's own units that can form an island
    mobile=bool,
    roads=(int, 2),  # its layers of drive_h: in the flood, and after it
    max_mw=float,  # less the reserve
    rated_mw=float,
    step_mw=float,
    phase_mva=float,
    min_q=float,
    max_q=float,
    max_s=float,
    source_z=float,  # the reactance behind which it feeds a fault
    own_most_fed=complex,  # the part of its node's generation that is its own, for one of the net's units
    own_least_fed=complex,
    burns_fuel=bool,
    min_mwh=float,
    max_mwh=float,  # inf if its energy does not run out
    efficiency=float,
    charge_mw=float,
    travel_mw=float,
    standby_mw=float,  # what one of the net's own batteries draws from its store while it forms no island
    # How it stands
    node=(int, 2),  # by view: where it forms an island, or NONE
    place=int,
    free_h=float,
    is_cabled=bool,
    tasks=int,
    trips=int,
    connect_h=float,  # of the connection that it is sent to
    charge_node=int,  # where it charges or is going to; else NONE
    charge_epoch=int,  # in which it last looked for such a place
    refused_node=int,  # the last one that could not take it
    charging_mw=float,
    stored_mwh=(float, 2),  # the least and the most that it can hold, as demand is known only within a range
    drawn_mw=(float, 2),
    since_h=float,
    fed_mwh=float,
    running_h=float,
)
STATION = record(  # by MER and section
    node=int,  # or NONE
    connect_h=float,
    capacity=int,
)
PROSPECT = record(  # a job that might be done: one for each device, then for each MER, then for each damage
    score=float,  # the weighted MW that it brings back for each hour of work
    cap=float,  # the score that the limits left it when they were last tested
    cap_epoch=int,
    cap_fades=int,  # NONE if no cold load had a part in it
    cap_price_mw=float,
    cap_had_crews=bool,
    failures=int,  # how often its job had to be given up
)
TERMS = record(  # of the region at hand
    entry=int,  # the device through which it is energised, or NONE
    mer=int,  # or else the MER that forms it; NONE for a work zone
    source=int,
    anchor=int,  # the node from which drives to its devices are estimated
    time_h=float,  # at which it is expected back
    unblocked_h=float,  # what a section gains that waits for no repair
    undoing_h=float,  # for which it goes dark again on the way back to normal
    opens_before=bool,  # a work zone ends at the nearest switches toward the grid
    opens_behind=bool,
    most_h=float,  # for which the source's energy lasts
    worth=float,  # a factor on all that it gains
    delay_mw=float,  # the weighted load that waits while its devices are opened
    despite=int,
)
TASK = record(
    action=int,
    target=int,  # a device, a damage or a MER
    level=float,  # of a device afterwards
    before=float,  # its level in the goal before the job
    job=int,
    prospect=int,
    stage=int,  # it starts once those of the job's earlier stages are done
    node=int,
    hours=float,
    is_manual=bool,
    is_line_work=bool,
    while_live=bool,  # it opens under load, or closes a parallel
    waits_for_supply=bool,  # it is not to close between dead parts
    span_h=float,  # above 0 where it starts a break or a parallel: it then waits until the next stage can follow at once
    despite=int,  # the level of pressing on under which it was planned
    crew=int,
    handed_out_h=float,
    expected_h=float,  # its end, as estimated
    ready_h=float,  # when what it waits for is expected
    not_before_h=float,
    arrive_h=float,
    start_h=float,
    end_h=float,  # inf until it has started
    retries=int,
)
ENTRY = record(  # of the log
    action=int,
    target=int,
    crew=int,
    node=int,
    start_h=float,
    end_h=float,
    value=float,  # a device's level, a MER's voltage, or its charging power
    customers_out=float,  # afterwards
    lost_mw=float,
)
RULES = record(
    remote_h=float,
    manual_h=float,
    earth_h=float,
    shift_h=float,
    rest_h=float,
    parallel_h=float,
    cold_excess=float,
    cold_after_h=float,
    cold_fade_h=float,
    cold_is_stated=bool,
    no_load_fuel_share=float,
    refuel_h=float,
    replenishes=bool,
    # Of the case
    period_h=float,  # of the rows of demand_mwh
    repeats=bool,  # past the last of them the demand starts again; otherwise the last holds
    start_h=float,  # no operation starts before
    horizon_h=float,  # until then, load that never comes back counts as lost
    dry_h=float,  # when the flood has gone
    crew_roads=(int, 2),
    grids=int,
    switches=int,  # the devices before the taps
    most_tasks=int,  # that may be handed out; the rest of the array is for a draft
    has_units=bool,  # of its own, whether they feed or not
    has_generation=bool,
    has_settings=bool,  # some protective device states its pickup current
    has_eased_limits=bool,
    trips_can_overload=bool,
    checks_low_demand=bool,  # even where nothing generates
    heaviest_weight=float,
    trifle_mw=float,  # a weighted load too small to count, which breaks ties
    operation_mwh=float,  # what an operation that has to be undone must gain at the least
)
CLOCK = record(
    now_h=float,
    last_step_h=float,
    last_repair_h=float,  # when a damage was last handed back, or found
    epoch=int,  # rises whenever a job that the limits refused may have become possible
    fades=int,  # the same for cold load that has faded
    pressing=int,
    should_plan=bool,
    next_fade_h=float,
    cold_until_h=float,
    stamp=int,
    flow_stamp=int,
    turn=int,
    jobs=int,
    tasks=int,  # that are handed out; a draft follows them
    drafted=int,
    region=int,  # the sections in order[:region]
    entries=int,
    customers_out=float,
    lost_mw=float,
    manual_operations=int,
    despite_cold_load=int,  # pickups that break a limit at the assumed cold load
    weighted_lost_mwh=float,  # at the end
    left_undone=int,  # at the end: repairs, and if all is repaired, devices that are not as in normal operation
    # The outlook
    affected=int,  # the sections in affected[:affected]
    all_may_be_affected=bool,  # since the goal was last traced anew
    price_mw=float,  # the weighted load that waits an hour longer for each hour of a crew's time
    idle_crews=int,
    crews_at_hand=int,
    lookahead_h=float,  # so long before a repair ends, or a crew is free, planning counts on it
    # Of the last draft
    done_h=float,
    crew_h=float,
    freed_mw=float,  # weighted: dark load that can return once it is done and a transfer is undone
    # Of the last test of a state
    found_cold_load=bool,  # from earlier pickups
    found_transfer=bool,  # or anything else that the source does not carry in normal operation
    most_mw=float,
    least_mw=float,
    work=int,  # sections visited: with the power flow's count, a measure of effort that is the same on every machine
)


class World(NamedTuple):
    """All that a play reads and writes."""

    rules: Array  # one record
    clock: Array  # one record
    terms: Array  # one record
    section: Array
    device: Array
    incident: Array  # 2 * device + side, by section
    node: Array
    end: Array  # (branches, 2)
    damage: Array
    by_priority: Array  # the damages
    crew: Array
    mer: Array
    station: Array
    prospect: Array
    candidates: Array  # prospects
    task: Array
    log: Array
    affected: Array  # the sections that planning looks at, parents before their children
    order: Array  # sections, as a trace or a region meets them
    queue: Array  # the same for the power flow, which must leave a region as it is
    drive_h: Array  # (layers, buses, buses)
    demand_mwh: Array  # (periods + 1, nodes): since the start
    choice: Array  # see choices.py
    choice_use: Array
    # The power flow
    lateral: Array
    network: NetArrays
    cold_network: NetArrays  # without the limits that the intact net breaks
    flow_state: StateArrays
    tree: IslandTree
    grid_z: Array  # by grid: its impedance at the least short-circuit power
    fault_path: Array  # by bus of the tree: the impedance from the source, and the current that a fault must draw
