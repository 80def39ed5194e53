"""All figures by name."""

from collections.abc import Callable

from matplotlib.figure import Figure

from pp_mer.common.arguments import choice
from pp_mer.common.types import Net
from pp_mer.report import charts, maps
from pp_mer.tables.access import check_format, has_rows

FIGURES: dict[str, Callable[[Net], Figure]] = {
    "feeder": maps.feeder,
    "fragility": charts.fragility,
    "elc_matrix": charts.elc_matrix,
    "cost_curve": charts.cost_curve,
    "sensitivities": charts.sensitivities,
    "recovery": charts.recovery,
    "timeline": charts.timeline,
    "dispatch": charts.dispatch,
    "investment": maps.investment,
    "energy_in_service": charts.energy_in_service,
}


def charts_of(net: Net, run: str) -> list[str]:
    """List the charts that have something to show for a run."""
    if run == "restoration":
        moving = has_rows(net, "res_restoration_trip")
        return ["recovery", *["timeline"] * (moving or has_rows(net, "res_restoration_crew")), *["dispatch"] * moving]
    return ["elc_matrix", "cost_curve", "sensitivities", "fragility"] if run == "study" else ["energy_in_service"]


def plot(net: Net, figure: str = "feeder", *, period: int | None = None) -> Figure:
    """Draw one figure from the results on the net, and return it as a Matplotlib figure (use ``savefig``).

    Parameters
    ----------
    figure : str
        Of a study: ``"feeder"``, ``"fragility"``, ``"elc_matrix"``, ``"cost_curve"``, ``"sensitivities"``.
        Of a restoration: ``"recovery"``, ``"timeline"``, ``"dispatch"``.
        Of an investment: ``"investment"``, ``"energy_in_service"``. Units stand on the axes.
    period : int
        For ``"feeder"``: the period of the restoration to show.
    """
    check_format(net)
    if choice("figure", figure, FIGURES) == "feeder" and period is not None:
        return maps.period(net, period)
    return FIGURES[figure](net)
