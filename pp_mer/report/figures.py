"""All figures by name."""

from matplotlib.figure import Figure

from pp_mer.common.arguments import choice
from pp_mer.common.types import Net
from pp_mer.report.runs import RUNS
from pp_mer.report.runs.restoration import period_map
from pp_mer.tables.access import check_format

FIGURES = {name: draw for report in RUNS.values() for name, draw in report.figures.items()}


def plot(net: Net, figure: str = "feeder", *, period: int | None = None) -> Figure:
    """Draw one figure from the results on the net.

    Parameters
    ----------
    net : pandapowerNet
        The net, with the results of the run that the figure shows. ``"feeder"`` needs none, and ``"fragility"`` only
        ``net.fragility``.
    figure : str, default "feeder"
        Of a study: ``"feeder"``, ``"fragility"``, ``"elc_matrix"``, ``"cost_curve"``, ``"sensitivities"``,
        ``"frontier"``, ``"methods"``; and if its storms were played, ``"budget"``, ``"benefit_cost"``, ``"ranges"``,
        ``"storm_classes"``, ``"risk_map"``.
        Of a switching order: ``"order_customers"``, ``"order_crews"``, ``"order_switches"``, ``"order_restored"``.
        Of a restoration: ``"recovery"``, ``"timeline"``, ``"dispatch"``.
        Of a validated plan: ``"plan_recovery"``, ``"plan_timeline"``, ``"plan_dispatch"``.
        Of a recovery: ``"recovery_curve"``, ``"dark_hours"``, ``"observed_curve"``, ``"crews_needed"``.
        Of a calibration: ``"calibration"``.
        Of an investment: ``"investment"``, ``"energy_in_service"``. Units stand on the axes.
    period : int, optional
        For ``"feeder"``: the period of the restoration to show, counted from 0. Other figures ignore it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, unknown to pyplot, so that it needs no display. Write it with ``savefig``.

    Raises
    ------
    InputError
        If there is no such figure or period, or the net lacks the results.
    """
    check_format(net)
    choice("figure", figure, FIGURES)
    if figure == "feeder" and period is not None:
        return period_map(net, period)
    return FIGURES[figure](net)
