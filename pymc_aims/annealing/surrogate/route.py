"""The levels of a run under a budget: the first learns the surrogate, and the second draws."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.run import Plan, impossible
from pymc_aims.annealing.state import Chain, Level, RouteState
from pymc_aims.annealing.surrogate.design import APART, PATH, TEST, Design
from pymc_aims.annealing.surrogate.emulator import Emulator, Validation
from pymc_aims.annealing.surrogate.learning import OUTLINED, Learner

TEST_SHARE, TEST_SIZES = 0.1, (16, 200)  # of the budget, and the least and the most candidates
MAX_MISFIT = 0.25  # no mean can be off by more standard deviations, and most are off by far less
MAX_GAP = 0.08  # of the log evidence from that at the test, which shows mass that was not tested
MIN_SIZE = 5  # effective candidates, under which a test tells nothing
MAX_UNSEEN = 0.15  # chance that one more climb finds one more mode
SIGMAS = 4.0  # standard errors that such a gap may have by chance
TESTS = 3  # a test takes at most one part in so many, and is repeated if so many more fit


@dataclass(frozen=True)
class Emulation(RouteState):
    design: Design
    budget: int  # under which it was last extended
    validation: Validation | None = None  # once it is finished

    @classmethod
    def of(cls, chain: Chain) -> "Emulation | None":
        return chain.route_state if isinstance(chain.route_state, cls) else None

    def reopened(self) -> "Emulation":
        """That from which a larger budget goes on."""
        return Emulation(self.design.reopened(), self.budget)


def _doubts(design: Design, validation: Validation) -> Diagnostics:
    found, weighty = [], design.major
    error = max(validation.misfit, *(design.regions[k].error - OUTLINED for k in weighty))
    if MAX_MISFIT < error < np.inf:
        found.append(Diagnostic(Kind.SURROGATE_MISFIT, error, MAX_MISFIT))
    elif validation.size < MIN_SIZE or error == np.inf:
        found.append(Diagnostic(Kind.SURROGATE_UNTESTED, validation.size, MIN_SIZE))
    # By Good and Turing, the share of climbs that were alone on their mode is what is unseen.
    alone = sum(design.regions[k].hits == 1 for k in weighty) / design.climbs
    untried, cut_short = (
        len(design.leads(APART)),
        (design.marks[design.owners == PATH] == APART).any(),
    )
    # With one mode, valleys are excused once a second climb has come to it all the same.
    several, confirmed = len(weighty) > 1, design.climbs - cut_short > 1
    if ((untried or cut_short) and (several or not confirmed)) or (several and alone > MAX_UNSEEN):
        found.append(Diagnostic(Kind.SEARCH_OUT_OF_BUDGET, len(weighty)))
    return tuple(found)


@dataclass(frozen=True)
class Emulating:
    """See `run.Route`. The chain spends no more of the `budget` than is not spent `elsewhere`."""

    budget: int
    elsewhere: int = 0

    def __call__(self, chain: Chain, plan: Plan, meter: Meter, rng: Generator) -> Level:
        state = Emulation.of(chain) or self._learn(
            Design.none(meter.target.dim), chain, plan, meter
        )
        if chain.population is None:
            population = state.design.population()
            statistics = {"beta": 0.0, "ess": population.size, "log_mean_weight": np.nan}
            return Level(population, statistics, route_state=state)
        if (validation := state.validation) is None:
            state = self._learn(state.design, chain, plan, meter)
            return Level(state.design.population(), {}, route_state=state)
        level = Emulator.of(state.design, meter.target).posterior(plan.kernel, plan.draws, rng)
        assert level.draws is not None
        if (
            gap := abs(level.draws.log_z - validation.log_z)
        ) > MAX_GAP + SIGMAS * level.draws.log_z_se:
            validation = validation._replace(misfit=max(validation.misfit, 2 * np.sqrt(gap)))
        draws = level.draws._replace(
            log_z=level.draws.log_z + validation.correction,
            symptoms=level.draws.symptoms + _doubts(state.design, validation),
        )
        return Level(chain.population, level.statistics, route_state=state, draws=draws)

    def _learn(self, design: Design, chain: Chain, plan: Plan, meter: Meter) -> Emulation:
        """One batch or one climb, and in the end the test."""
        count, left = len(design.points), self.budget - self.elsewhere - chain.evaluations
        rng = np.random.default_rng([chain.seed, count, len(design.regions)])
        size = min(int(np.clip(TEST_SHARE * (count + left), *TEST_SIZES)), (count + left) // TESTS)
        start = plan.start if plan.earlier is None else plan.earlier
        learner = Learner(meter, count + max(left - size, 0), rng, start)
        if (more := learner.step(design)) is not None:
            return Emulation(more, self.budget)
        if not design.regions:
            raise impossible(meter.target, count)
        emulator, paid = Emulator.of(design, meter.target), max(min(size, left), 0)
        points, validation = emulator.test(paid, plan.kernel, meter, rng)
        design = design.plus(points, TEST)
        if validation.misfit > MAX_MISFIT and left > TESTS * size > 0:  # it was sure too soon
            regions = tuple(replace(each, error=OUTLINED) for each in design.regions)
            return Emulation(replace(design.reopened(), regions=regions), self.budget)
        return Emulation(design, self.budget, validation)
