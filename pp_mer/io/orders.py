"""``run_switching_order``."""

from datetime import datetime

import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike, Progress
from pp_mer.errors import InputError
from pp_mer.io.opendss.orders import phase_check_if_possible
from pp_mer.io.plans import read_done_steps, read_steps
from pp_mer.io.tables.clock_times import read_start
from pp_mer.restoration.field.run import EFFORT_PER_SECOND, OrderRequest, write_order
from pp_mer.tables.access import check_format, has_rows, stored_summary

TIME_LIMIT_S = 60.0  # the default


def run_switching_order(
    net: Net,
    *,
    time_limit_s: float = TIME_LIMIT_S,
    effort: float | None = None,
    done: pd.DataFrame | PathLike | None = None,
    now_h: float | None = None,
    start: str | datetime | None = None,
    ideal: bool = True,
    encoding: str | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Write a switching order for ``net.damage`` that the net's crews can carry out. Fills ``net.res_order``.

    The order starts from what protection has tripped. It isolates, recloses, transfers through ties, forms islands with
    the MERs, repairs, refuels, and returns the net to normal, all under the net's rules (see :func:`set_options`). It is
    then replayed in pandapower and, on a feeder from OpenDSS, phase by phase. It is a good order, not a proven optimum.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its damage, and any crews, MERs, stations, roads and critical loads. With no crew, one is taken to
        wait at the first grid connection.
    time_limit_s : float
        The seconds for the search. Then, or on Ctrl-C, the best order so far is replayed and comes back. 0 gives the
        quick rule's order. Compiling, on the first call after installation, does not count.
    effort : float, optional
        How much to search, in work that takes about a second, and up to as much again for the MERs. The same input and
        effort give the same order, unless the time runs out first. By default 0.4 for each second of the time limit.
    done : DataFrame or path, optional
        The log of the steps that the field has begun, in the columns of ``net.res_order``. They are kept, and the rest
        is ordered anew for the net as it now stands: put the news into ``net.damage``, and take a MER or a crew that
        has failed out of service. Where the rest of the net's last order still holds and is better, it is kept.
    now_h : float, optional
        With ``done``: the hour from which to go on. By default the end of the log's last operation.
    start : str or datetime, optional
        The date and time of hour 0, such as ``"2026-10-10 06:00"``, for the sheet and for clock times in ``done``.
    ideal : bool
        False leaves out the ideal schedule, which takes up to a fifth of the time limit.
    encoding : str, optional
        The code page of the file ``done``, if it is neither Unicode nor Windows-1252.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        - ``energy_not_served_mwh``, ``weighted_energy_not_served_mwh`` and ``customer_hours``, as the replay counts them
          until ``horizon_h``. ``promised_energy_not_served_mwh`` is the dispatcher's own count; None after ``done``.
        - ``time_to_recover_h``: until all load is served for good; None if some never is. ``end_h``: the last step.
        - ``ac_ok``: whether all that is still to do passes the replay. ``phases_ok``: the same in OpenDSS; None if that
          was not checked. ``warnings``: how many there are in ``net.res_order_warning``.
        - ``ends_normal``: whether the net ends whole, and switched as in normal operation.
        - ``field_operations`` by crews, ``remote_operations``, ``repairs``, ``islands`` and ``steps``.
        - ``ideal_weighted_mwh``: what the ideal schedule, with perfect automation and the same repairs, leaves unserved
          in periods of ``ideal_period_h``. ``ideal_bound_mwh``: no such schedule leaves less. None where unknown.
        - ``status``: ``"quick rule"``, ``"searched"``, ``"time limit"`` or ``"interrupted"``, after so many ``trials``.
        - ``customers``, ``rules``, ``start``, ``revision``, ``done_steps``, ``replanned_from_h`` and ``notes``.

    Raises
    ------
    InputError
        If an argument, a table or the log is not valid. The net is left as it was.
    """
    check_format(net)
    limit_s = number("time_limit_s", time_limit_s)
    if done is None and now_h is not None:
        raise InputError("now_h says from when to go on after the steps in done. Give done too; it may be empty.")
    if start is None and done is not None and has_rows(net, "res_order_summary"):
        start = stored_summary(net, "order").get("start")  # the log goes by the clock of the order in hand
    request = OrderRequest(
        time_limit_s=limit_s,
        effort=EFFORT_PER_SECOND * limit_s if effort is None else number("effort", effort),
        done=None if done is None else read_done_steps(net, done, encoding, start),
        now_h=now_h,
        in_hand=read_steps(net, net.res_order) if done is not None and has_rows(net, "res_order") else [],
        start=None if start is None else read_start(start).isoformat(sep=" ", timespec="minutes"),
        with_ideal=ideal,
        phase_check=phase_check_if_possible(net),
    )
    with reporting(progress) as report:
        return write_order(net, request, report)
