"""Whether a step that is only being considered would keep the limits."""

from pp_mer.ac.limits import violations
from pp_mer.ac.operating_point import Flow
from pp_mer.operation.point_flow import PointFlow
from pp_mer.restoration.orders.board import Board
from pp_mer.restoration.orders.judge import TOLERANCE, Moment, lay_out
from pp_mer.restoration.orders.plant import Plant

# The other half of the judge's tolerance is for what pandapower may find beyond the estimate.
_TOLERANCE = TOLERANCE / 2
# The search for the steps of one time ends after about two seconds' work, which is counted in nodes of a power flow.
_MOST_WORK = 3e6
_WORK_PER_FLOW = 300
_WORK_PER_UNIT = 10

Excesses = dict[tuple, float]  # by broken limit; of all buses with a low or a high voltage, the worst stands


class Forecast:
    """Estimates the power flows of moments, each distinct state only once."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._point_flow = PointFlow(plant.feeder, plant.case.power_flow.electrical)
        self._known: dict[tuple, Excesses] = {}

    @property
    def is_spent(self) -> bool:
        """Whether so many states have been tried since the last ``forget`` that the search should end."""
        work = _WORK_PER_FLOW + self._plant.feeder.n_nodes + _WORK_PER_UNIT * len(self._plant.units)
        return len(self._known) * work > _MOST_WORK

    def forget(self) -> None:
        """Begin the search for another time."""
        self._known.clear()

    def flow(self, moment: Moment) -> Flow | None:
        """Give a moment its state, and return the flow."""
        lay_out(moment)
        return self._point_flow.solve(moment.state)

    def excesses(self, moment: Moment) -> Excesses:
        """Return how far a moment passes each limit that it breaks."""
        key = _fingerprint(moment.board)
        if key not in self._known:
            flow = self.flow(moment)
            limits = self._plant.case.limits[moment.board.period]
            worst: Excesses = {}
            for each in violations(self._plant.feeder, limits, moment.state, flow):
                worst.setdefault((each.cause,) if each.element_type == "bus" else each[:3], each.excess)
            self._known[key] = worst
        return self._known[key]


def _fingerprint(board: Board) -> tuple:
    arrays = board.topology.attached, board.down, board.bus_share, board.load_share, board.generation_share
    return board.period, *(array.tobytes() for array in arrays), *board.running.items()


class Lookout:
    """Watches the steps of one time, which lead from the moment ``first`` to the moment ``last``.

    No order can help a limit that either of these breaks, so a step need only make it no worse.
    """

    def __init__(self, forecast: Forecast, first: Moment, last: Moment) -> None:
        self.forecast = forecast
        forecast.forget()
        at_first = forecast.excesses(first)
        at_last = forecast.excesses(last)
        self._unavoidable = {key: max(at_first.get(key, 0.0), at_last.get(key, 0.0)) for key in at_first | at_last}
        self.plan_holds = max(at_last.values(), default=0.0) <= TOLERANCE

    def holds(self, moment: Moment, tolerance: float = _TOLERANCE) -> bool:
        """Tell whether a moment keeps the limits."""
        excesses = self.forecast.excesses(moment)
        return all(excess <= self._unavoidable.get(key, 0.0) + tolerance for key, excess in excesses.items())

    def failing(self, moments: list[Moment]) -> list[int]:
        """List the positions of the moments between the first and the last that do not hold."""
        return [i for i in range(1, len(moments) - 1) if not self.holds(moments[i])]
