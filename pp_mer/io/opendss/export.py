"""``export_opendss``."""

from pathlib import Path

from pp_mer.common.files import atomic
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.io.opendss.commands import PlanWriter
from pp_mer.io.opendss.periods import model_of, plan_periods
from pp_mer.restoration.snapshot import checked_period
from pp_mer.restoration.stored import stored_plan
from pp_mer.tables.access import stored_summary


def export_opendss(
    net: Net, path: PathLike | None = None, *, period: int | None = None, script: PathLike | None = None
) -> str:
    """Write the net's restoration plan as OpenDSS commands, to be run after the feeder's own script.

    These are the commands that :func:`validate_phases` runs. Each period changes what differs from the one before, and
    ends with ``Solve``.

    Parameters
    ----------
    net : pandapowerNet
        A net from :func:`net_from_opendss`, with the results of :func:`run_restoration`. It is not changed.
    path : str or Path, optional
        The file to write. By default the commands are only returned.
    period : int, optional
        The last period to write, from 0, so that OpenDSS is left in it. By default the plan's last.
    script : str or Path, optional
        The feeder's master file, if it has moved since the import.

    Returns
    -------
    str
        The commands.

    Raises
    ------
    InputError
        As :func:`validate_phases` does, or if ``path`` is one of the feeder's own scripts.
    """
    periods = stored_summary(net, "restoration").periods
    last = periods - 1 if period is None else checked_period(period, periods)
    model = model_of(net, script)
    writer = PlanWriter(net, model)
    lines = [f"! A restoration plan by pp_mer. Compile {model.circuit.path.name}, then redirect to this file."]
    lines += writer.preamble()
    for _, each in zip(range(last + 1), plan_periods(net, model, stored_plan(net))):
        lines += ["", f"! Period {each.number}, from {each.start_h:g} h", *writer.changes(each), "Solve"]
    text = "\n".join(lines) + "\n"
    if path is not None:
        if Path(path).resolve() in model.circuit.files:
            raise InputError(f"{path} is one of the feeder's own scripts. Choose another name.")
        with atomic(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return text
