"""An operator's own switching order: reading it from a table or a file, and checking it."""

import logging
import re
from datetime import datetime
from functools import cache, partial
from math import isfinite, isnan
from typing import Any

import pandas as pd

from pp_mer.case.steps import ACTS_ON, ASSUMED_CREW, CONTROL_ROOM, FOLLOW, FORM, GENERATION_ACTIONS, LOAD_ACTIONS, Step
from pp_mer.common.arguments import counted, listing
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike, Progress
from pp_mer.common.units import clock
from pp_mer.errors import InputError
from pp_mer.feeder.branches import ENDS
from pp_mer.io.opendss.orders import OrderPhaseCheck, phase_check_if_possible
from pp_mer.io.tables.cells import CellError, Finder, key, to_flag, to_keyword
from pp_mer.io.tables.clock_times import read_start
from pp_mer.io.tables.read import read_rows
from pp_mer.io.tables.rows import NoRowsError
from pp_mer.restoration.validation import check_order
from pp_mer.tables.access import check_format, has_rows
from pp_mer.tables.schema import RULES
from pp_mer.tables.schema.plans import STEP_COLUMNS

_ELEMENT_TYPES = tuple(dict.fromkeys(kind for kinds in ACTS_ON.values() for kind in kinds))
_ACTION_SYNONYMS = {"synchronize": "synchronise", "sync": "synchronise", "setpoint": "set"}
_TYPE_SYNONYMS = {"transformer": "trafo", "grid": "extgrid", "breaker": "switch"}
_MODE_SYNONYMS = {"forms": FORM, "forming": FORM, "follows": FOLLOW, "following": FOLLOW}
_CONTROL_ROOM_WORDS = (str(CONTROL_ROOM), "control room", "control", "protection", "remote")
_NUMBERS = ("time_h", "end_h", "share", "p_mw", "q_mvar", "vm_pu")
# The actions that read each optional cell.
_READ_BY = {
    "bus": tuple(action for action in ACTS_ON if action not in (*LOAD_ACTIONS, *GENERATION_ACTIONS, "idle")),
    "share": (*LOAD_ACTIONS, *GENERATION_ACTIONS),
    **dict.fromkeys(("p_mw", "q_mvar", "vm_pu", "mode", "earthing"), ("connect", "set")),
    "damage": ("repair",),
}
logger = logging.getLogger(__name__)
_MOST_PROBLEMS = 8  # rows that one error lists


class _StepReader:
    """Turns rows, whose numbers and buses are read, into steps."""

    def __init__(self, net: Net, by: str, crew_by: str) -> None:
        self._net = net
        self._crew_by = crew_by
        self._by = by  # "index" or "name", if it is known which of them the elements' cells hold
        self._finder = cache(partial(Finder, net))

    def _find(self, element_type: str, cell: Any, column: str = "element", may_assume_crew: bool = False) -> int:
        table = "bus" if element_type == "island" else element_type
        if not has_rows(self._net, table):
            if table == "crew" and may_assume_crew and key(cell) in (str(ASSUMED_CREW), f"crew {ASSUMED_CREW}"):
                return ASSUMED_CREW
            hint = " Give the fleet (--fleet, or create_mer)" if table == "mer" else " Correct element_type"
            hint = " Give the crews (--crews, or create_crew)" if table == "crew" else hint
            raise CellError(f"it names a {table}, but the net has none.{hint}")
        return self._finder(table).find(cell, self._crew_by if column == "crew" else self._by, column)

    def _crew(self, cell: Any) -> int | None:
        if pd.isna(cell):
            return None
        if key(cell) in _CONTROL_ROOM_WORDS:
            return CONTROL_ROOM
        return self._find("crew", cell, "crew", may_assume_crew=True)

    def _check_end(self, step: Step) -> None:
        """Refuse work at a bus where its line or transformer does not end."""
        if step.action not in ("cut", "rejoin", "earth", "unearth", "trip") or step.element_type not in (
            "line",
            "trafo",
        ):
            return
        ends = self._net[step.element_type].loc[step.element, list(ENDS[step.element_type])].tolist()
        if step.bus not in ends and (step.bus is not None or step.action in ("cut", "rejoin")):
            raise CellError(f"{step.action!r} needs an end of its {step.element_type}. Give bus {ends[0]} or {ends[1]}")

    def step(self, row: dict[str, Any]) -> Step:
        """Read one row."""
        action = to_keyword(row["action"], ACTS_ON, _ACTION_SYNONYMS)
        element_type = to_keyword(row["element_type"], _ELEMENT_TYPES, _TYPE_SYNONYMS)
        if element_type not in ACTS_ON[action]:
            raise CellError(
                f"{action!r} does not act on a {element_type}. Its element types are {listing(ACTS_ON[action])}"
            )
        crew = self._crew(row["crew"])
        element = self._find(element_type, row["element"], may_assume_crew=crew is not None)
        more = re.split(r"\s*[,;]\s*", row["buses"].strip(" ,;")) if pd.notna(row["buses"]) else []
        step = Step(
            action=action,
            element_type=element_type,
            element=element,
            bus=_label(row["bus"]),
            mode=to_keyword(row["mode"], (FORM, FOLLOW), _MODE_SYNONYMS) if pd.notna(row["mode"]) else None,
            buses=tuple(self._find("bus", cell) for cell in more),
            damage=_label(row["damage"]),
            with_next=bool(row["with_next"]),
            crew=crew,
            earthing=to_flag(row["earthing"]) if pd.notna(row["earthing"]) else None,
            **{column: _number(column, row[column]) for column in _NUMBERS},
        )
        _check_complete(step)
        self._check_end(step)
        return step


def _label(cell: float) -> int | None:
    return None if pd.isna(cell) else int(cell)


def _number(column: str, value: float) -> float:
    allowed = RULES[STEP_COLUMNS[column].rule]
    in_range = isfinite(value) and allowed.low <= value <= allowed.high
    if not isnan(value) and (not in_range or (allowed.excludes_low and value == allowed.low)):
        raise CellError(f"{column} is {value:g}, but must be {allowed.words}. Correct it")
    return float(value)


def _check_complete(step: Step) -> None:
    """Refuse a step that lacks what its action needs, or has a cell that would be passed over."""
    if step.action == "drive" and step.bus is None:
        raise CellError("a drive needs its destination. Give bus")
    if step.end_h < step.time_h:
        raise CellError(f"it ends at {clock(step.end_h)}, before it starts at {clock(step.time_h)}. Correct end_h")
    if step.buses and step.element_type != "bus":
        raise CellError(f"buses lists more buses, but the step is on a {step.element_type}. Leave it empty")
    is_level = step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS)
    if is_level and isnan(step.share) and not isnan(step.p_mw):
        raise CellError(f"{step.action!r} takes no p_mw. Give share, the part that is on afterwards, from 0 to 1")


def _warn_of_unread_cells(source: str, steps: list[tuple[Any, Step]]) -> None:
    """Name the cells that their row's action does not use. The writer may have meant another column."""
    for column, actions in _READ_BY.items():
        filled = [(row, step) for row, step in steps if step.action not in actions and pd.notna(getattr(step, column))]
        unread = [
            row for row, step in filled if column != "bus" or step.element_type != "bus" or step.bus != step.element
        ]
        if unread:
            more = " For further buses, use the column buses." if column == "bus" else ""
            rows = counted("row", unread)
            logger.warning(
                "%s %s: %s is passed over, since only %s use it.%s", source, rows, column, listing(actions), more
            )


def _is_own_export(rows: pd.DataFrame, columns: set[str]) -> bool:
    """Tell an order that pp_mer wrote, and that so has index labels: an ideal one with periods, or a timed one."""
    marks = [["period"], ["end_h", "crew"]]
    has_all = columns >= set(STEP_COLUMNS).difference(*marks, ["earthing", "customers_off", "customers_back"])
    return has_all and any(rows[mark].notna().all(axis=None) for mark in marks)


def read_steps(
    net: Net, source: PathLike | pd.DataFrame, encoding: str | None = None, start: str | datetime | None = None
) -> list[Step]:
    """Read a switching order, or raise all that is wrong with its rows. With a ``start``, it may go by the clock."""
    by = ""
    if isinstance(source, pd.DataFrame):
        if source.empty:
            return []
        # In a DataFrame, a number is an index label, as everywhere in pandapower.
        numeric = set(source.select_dtypes("number").columns)
        by = "index" if "element" in numeric else ""
        source = source.rename(columns={column: f"{column}_index" for column in numeric & {"bus", "damage", "crew"}})
    name, rows, columns = read_rows(net, "plan", source, encoding, None if start is None else read_start(start))
    is_own_export = _is_own_export(rows, set(columns))
    own_by = "index" if is_own_export else ""
    crew_by = columns["crew"].by if "crew" in columns else ""
    reader = _StepReader(net, columns["element"].by or own_by or by, crew_by or own_by)
    steps = []
    problems = []
    for label, row in zip(rows.index, rows.to_dict("records")):
        try:
            steps.append((label, reader.step(row)))
        except (CellError, LookupError) as error:
            problems.append(f"{name} row {label}: {error}.")
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"And {len(problems) - _MOST_PROBLEMS} more rows."]
    if problems:
        raise InputError("\n".join(problems))
    if not is_own_export:
        _warn_of_unread_cells(name, steps)
    return [step for _, step in steps]


def read_done_steps(
    net: Net, source: PathLike | pd.DataFrame, encoding: str | None, start: str | datetime | None
) -> list[Step]:
    """Read the log of the steps that the field has begun. A header with no rows means that none has."""
    try:
        return read_steps(net, source, encoding, start)
    except NoRowsError:
        return []


def validate_plan(
    net: Net,
    steps: pd.DataFrame | PathLike,
    *,
    periods: int | None = None,
    period_h: float | None = None,
    isolation: str | None = None,
    encoding: str | None = None,
    start: str | datetime | None = None,
    by_phase: bool | None = False,
    script: PathLike | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Replay a switching order step by step in pandapower. Fills ``net.res_plan_step``, ``net.res_plan`` and more.

    The order starts from the net as it stands, with ``net.damage`` just cleared by protection. Each step is checked for
    voltages, loadings, the units' ratings and energy, a closed loop, two sources joined, a damaged element energised,
    work that is not isolated or earthed, a MER or crew that cannot be there, and what an island's units and its
    protection can take. So is each change of demand between steps. An order that names its crews is held to all the
    net's ``rules``. Any other gets warnings for what it leaves unsaid.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its damage, and the MERs and crews that the order uses.
    steps : DataFrame or path
        A table, or a CSV or Excel file, with the columns ``time_h``, ``action``, ``element_type`` and ``element``; and
        ``bus``, ``share`` and ``p_mw`` where the action needs them. ``net.res_restoration_action`` is such a table.
        A timed order adds ``end_h`` and ``crew``. A step takes effect at its end, and those of one time in the order
        of their rows. The main actions:

        - ``"isolate"``, ``"return"``: a damaged ``"line"``, ``"trafo"`` or ``"ext_grid"``
        - ``"open"``, ``"close"``: a ``"switch"`` or a ``"line"``
        - ``"trip"``, ``"cut"``, ``"earth"``, ``"repair"``, ``"unearth"``, ``"rejoin"``: a ``"line"``, at its ``bus``
        - ``"shed"``, ``"pick up"``: a ``"load"``, a ``"bus"``, or the ``"island"`` around a bus; ``share`` stays on
        - ``"drive"``, ``"connect"``, ``"set"``, ``"synchronise"``, ``"disconnect"``: a ``"mer"``. At a dark ``bus`` it
          forms an island; at a live one it follows with ``p_mw``.

        docs/check/checking_an_order.md has all actions and columns.
    periods : int, optional
        The number of periods over which the energy not served is counted. By default that of the net's own restoration
        plan if it has one, else the net's option. It grows to reach the last step.
    period_h : float, optional
        The length of a period in hours, by the same default. Profiles are averaged over each.
    isolation : {"line", "zone"}, optional
        Whether a damaged element is cut clear at its ends, or isolated at the nearest switches. By default the net's
        option.
    encoding : str, optional
        The file's code page, if it is neither Unicode nor Windows-1252.
    start : str or datetime, optional
        When the damage came, such as ``"2026-10-10 06:00"``. The order may then give times of day and dates.
    by_phase : bool or None
        For a net from :func:`net_from_opendss`: also check each phase in OpenDSS, in the states that last. None
        does so wherever the net and its script allow.
    script : str or Path, optional
        That feeder's master file, if it has moved since the import.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        - ``ok``: whether all holds. ``first_failed_step``: a position in ``steps``, from 0; None if no step fails.
        - ``served_mwh``, ``energy_not_served_mwh`` and ``weighted_energy_not_served_mwh``. Load behind an overloaded
          element counts as served; load on a unit that has run out of energy does not.
        - ``time_to_recover_h``: hours until all demand is served for good; None if that is beyond the horizon.
        - ``warnings``: how many ``net.res_plan_warning`` lists. ``customer_hours`` without power.
        - ``manual_operations`` and ``crews_need_h``: for an order that names no crews, an estimate of its work in the
          field, and of when the net's crews would be done; else None.
        - ``phases_ok``: None unless it was checked ``by_phase``.
        - ``steps``, ``failed_steps``, ``start``, ``periods``, ``period_h`` and ``notes``.

    Raises
    ------
    InputError
        If a row cannot be read, or names what the net lacks. The net is left as it was.
    """
    check_format(net)
    moment = None if start is None else read_start(start)
    with reporting(progress) as report:
        report("Reading the order", 0.0)
        order = read_steps(net, steps, encoding, moment)
        phase_check = OrderPhaseCheck(net, script) if by_phase else None
        if by_phase is None:
            phase_check = phase_check_if_possible(net, script)
        return check_order(net, order, periods, period_h, isolation, moment, phase_check, report)
