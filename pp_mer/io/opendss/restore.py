"""``restore_by_phase``."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pp_mer.common.types import Net, PathLike
from pp_mer.io.opendss.periods import model_of
from pp_mer.io.opendss.validate import check_phases
from pp_mer.restoration.run import run_restoration


def restore_by_phase(
    net: Net,
    run: Callable[..., Any] = run_restoration,
    *,
    time_limit_s: float = 600.0,
    script: PathLike | None = None,
    **options: Any,
) -> Any:
    """Plan a restoration, check it with :func:`validate_phases`, and where a phase fails, tighten and plan again.

    Parameters
    ----------
    net : pandapowerNet
        A net from :func:`net_from_opendss`, with its damage. Its own limits and fleet stay as they are. It gets the
        tables of the first plan that holds or, if none does, of the one that misses least.
    run : function
        :func:`run_restoration`, or :func:`compare_restoration`, each of whose plans is then checked and corrected.
    time_limit_s : float
        The seconds for all rounds together. Each gets 30 % of what is left.
    script : str or Path, optional
        The feeder's master file, if it has moved since the import.
    **options
        Those of ``run``. With ``ac_feasible=False``, the plan is checked but not tightened.

    Returns
    -------
    Summary
        That of :func:`run_restoration`, with ``phases_ok``; ``phase_rounds``, the number of plans made; and
        ``phase_cost``, the share of the first plan's weighted energy that was given up. The bound is that of the net's
        own limits, so the gaps include that share. For :func:`compare_restoration`, its table.
    """
    phase_model = partial(check_phases, net, model_of(net, script))
    return run(net, time_limit_s=time_limit_s, phase_model=phase_model, **options)
