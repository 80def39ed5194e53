"""What portfolios save, by playing the same storms with each, or by an estimate of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_mer.case.case import Crew
from pp_mer.case.sources import read_mers
from pp_mer.common.types import Array, Net
from pp_mer.common.units import DAY_H
from pp_mer.feeder.view import read_feeder
from pp_mer.planning.portfolio.build import with_generators
from pp_mer.planning.portfolio.estimate import StormBreaks
from pp_mer.planning.portfolio.items import UNIT, Item, Portfolio, bought, line_factors, without_line_work
from pp_mer.planning.portfolio.lost_load import read_cost
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.recovery.batch import play_storms, prepare
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.teams import StormTeam, start_failures
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant
from pp_mer.roads.routing import high_ground
from pp_mer.tables.checks import table


class PlaySettings(NamedTuple):
    """What all plays of one study share."""

    voll: Any  # see ``read_cost``
    n_jobs: int | None


def running_cost(tally: StormTally, first_mer: int, units: Sequence[Item], positions: Sequence[int]) -> Array:
    """Return by storm the fuel and the rent of these units, whose ``positions`` among the MERs count from the first.

    A rented unit is called after each storm that cuts load off, for a day at least. One that runs is paid for its
    lead time and its running hours, in whole days.
    """
    cost = np.zeros(len(tally.mer_mwh))
    is_called = tally.figure("energy_not_served_mwh") > 0
    for unit, position in zip(units, positions):
        running_h = tally.mer_running_h[:, first_mer + position]
        days = np.where(running_h > 0, np.ceil((unit.mer["available_h"] + running_h) / DAY_H), is_called)
        cost += unit.running_cost_per_mwh * tally.mer_mwh[:, first_mer + position] + unit.rent_per_day * days
    return cost


class Valuer(ABC):
    """Says what storms cost with any portfolio of its items."""

    def __init__(self, items: Sequence[Item]) -> None:
        self.items = items
        self.nothing: Portfolio = (0,) * len(items)

    @abstractmethod
    def costs(self, sample: StormSample, portfolios: Sequence[Portfolio]) -> Array:
        """Return by portfolio the cost of the lost load and that of running the units, each by storm."""

    def benefits(self, sample: StormSample, portfolios: Sequence[Portfolio]) -> Array:
        """Return by portfolio and storm the lost load avoided, less fuel and rent."""
        without, *others = self.costs(sample, [self.nothing, *portfolios]).sum(axis=1)
        return without - np.reshape(others, (len(portfolios), len(sample)))


class PortfolioPlayer(Valuer):
    """One case that holds every item, so that any portfolio is a variant of it. The net's own MERs always take part."""

    def __init__(self, net: Net, items: Sequence[Item], breaks: Array, depot: int, settings: PlaySettings) -> None:
        super().__init__(items)
        self._n_jobs = settings.n_jobs
        view, sgens = with_generators(net, items)
        feeder = read_feeder(view)
        own = read_mers(feeder, table(net, "mer"))
        copies = [item.most * (item.kind == UNIT) for item in items]
        offered = [mer for item, count in zip(items, copies) if count for mer in [item.source.at(depot)] * count]
        case, _ = prepare(view, feeder, breaks, [*own, *offered])
        assert isinstance(case, FieldCase)  # only field rules come here
        self.case = case
        self.cost, _ = read_cost(view, self.case, settings.voll)
        self._n_own = len(own)
        self._first_copy = np.cumsum([0, *copies]).tolist()

        local = [(source.unit.table, source.unit.element) for source in self.case.local_sources]
        generators = [position for position, item in enumerate(items) if item.kind == "generator"]
        self._local_unit = {position: local.index(("sgen", sgen)) for position, sgen in zip(generators, sgens)}
        self._switches = [net.switch.index.get_indexer(list(item.switches)).tolist() for item in items]
        self._depots = [self._depot(net, item) for item in items]
        self._known: dict[tuple[StormSample, Portfolio], Array] = {}
        self._of_nothing: dict[StormSample, StormTally] = {}

    def _depot(self, net: Net, item: Item) -> int:
        if not item.crews or item.bus is None:
            return self.case.crews[0].depot
        node = int(self.case.feeder.bus.get_loc(item.bus))
        return high_ground(net, node) if self.case.travel.dry_h else node

    def _copies(self, portfolio: Portfolio) -> tuple[list[Item], list[int]]:
        """List each bought unit, and its position among the MERs on offer."""
        kinds = [position for position in bought(portfolio) if self.items[position].kind == UNIT]
        pairs = [(position, copy) for position in kinds for copy in range(portfolio[position])]
        return [self.items[kind] for kind, _ in pairs], [self._first_copy[kind] + copy for kind, copy in pairs]

    def _variant(self, portfolio: Portfolio) -> Variant:
        chosen = bought(portfolio)
        first_label = max(crew.element for crew in self.case.crews) + 1
        depots = [self._depots[position] for position in chosen for _ in range(self.items[position].crews)]
        return Variant(
            crews=(*self.case.crews, *(Crew(first_label + k, depot) for k, depot in enumerate(depots))),
            mers=(*range(self._n_own), *(self._n_own + copy for copy in self._copies(portfolio)[1])),
            remote_switches=tuple(sorted({switch for position in chosen for switch in self._switches[position]})),
            absent_units=tuple(unit for position, unit in self._local_unit.items() if not portfolio[position]),
        )

    def _play(self, sample: StormSample, portfolios: Sequence[Portfolio]) -> None:
        """Play the storms with each portfolio, and remember their cost."""
        line_work = [line_factors(self.items, portfolio) for portfolio in portfolios]
        variants = [
            self._variant(portfolio)._replace(storms=sample.storms(factors) if factors else None)
            for portfolio, factors in zip(portfolios, line_work)
        ]
        tallies = play_storms(
            self.case, sample.storms(), sample.per_year, variants, cost=self.cost, n_jobs=self._n_jobs
        )
        for portfolio, factors, tally in zip(portfolios, line_work, tallies):
            running = running_cost(tally, self._n_own, *self._copies(portfolio))
            lost_load = sample.without_luck(tally.figure("cost"), sample.luck(factors))
            self._known[sample, portfolio] = np.array([lost_load, running])
            if portfolio == self.nothing:
                self._of_nothing[sample] = tally

    def work(self, storms: Sequence[Storm]) -> int:
        """Count the dispatcher's work on these storms, with nothing bought."""
        team = StormTeam(self.case, self._variant(self.nothing))
        work = 0
        for storm, fails in zip(storms, start_failures(self.case, storms)):
            team.play(storm, fails)
            work += team.team.work
        return work

    def tally_of_nothing(self, sample: StormSample) -> StormTally:
        """Return all figures of the storms with nothing bought."""
        self.costs(sample, [self.nothing])
        return self._of_nothing[sample]

    def costs(self, sample: StormSample, portfolios: Sequence[Portfolio]) -> Array:
        """Return by portfolio the cost of the lost load and that of running the units, each by storm."""
        if new := [each for each in dict.fromkeys(portfolios) if (sample, each) not in self._known]:
            self._play(sample, new)
        return np.array([self._known[sample, portfolio] for portfolio in portfolios])


class PortfolioEstimator(Valuer):
    """Values line work and crews by the pool's estimate, times a ``scale``. It knows no other item."""

    def __init__(self, items: Sequence[Item]) -> None:
        super().__init__(items)
        self.scale = 1.0
        self._breaks: dict[StormSample, StormBreaks] = {}
        self._known: dict[tuple[StormSample, Portfolio], Array] = {}

    def _losses(self, sample: StormSample, portfolio: Portfolio) -> Array:
        pool = sample.pool
        if sample not in self._breaks:
            self._breaks[sample] = pool.estimate.breaks(sample.storms(), pool.outages.breaks, pool.seed)
        if (sample, portfolio) not in self._known:
            crews = sum(count * item.crews for item, count in zip(self.items, portfolio))
            factors = line_factors(self.items, portfolio)
            self._known[sample, portfolio] = pool.estimate.losses(self._breaks[sample], factors, crews)
        return self._known[sample, portfolio]

    def costs(self, sample: StormSample, portfolios: Sequence[Portfolio]) -> Array:
        """Return by portfolio the cost of the lost load and that of running the units, which is 0, each by storm."""
        return np.array([[self.scale * self._losses(sample, each), np.zeros(len(sample))] for each in portfolios])

    def fit(self, player: PortfolioPlayer, sample: StormSample, portfolio: Portfolio) -> None:
        """Set the scale so that the estimate meets the played loss of a portfolio without its line work.

        The scale thus allows for what the portfolio's units and switches save.
        """
        rest = without_line_work(self.items, portfolio)
        played = sample.yearly(player.costs(sample, [rest])[0, 0])
        self.scale = played / max(sample.yearly(self._losses(sample, rest)), 1e-9 * played, 1e-300)
