"""The adaptive kernel: explore the prior's draws, sample each level, and draw at β = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from numpy.random import Generator

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive import searching
from pymc_aims.annealing.adaptive.angles import find_angles
from pymc_aims.annealing.adaptive.last_pass import Pass, last_pass
from pymc_aims.annealing.adaptive.level import BASE_SIZE, LevelSampler
from pymc_aims.annealing.adaptive.patches import Patches
from pymc_aims.annealing.adaptive.posterior import sample_posterior
from pymc_aims.annealing.adaptive.resampling import resampled_pass, too_noisy
from pymc_aims.annealing.adaptive.state import Adaptation, Hotter
from pymc_aims.annealing.adaptive.strands import Strands
from pymc_aims.annealing.folding import Domain, Symmetry
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.state import Chain, Draws, Level
from pymc_aims.annealing.symptoms import Symptoms
from pymc_aims.annealing.target import Meter
from pymc_aims.reference.warps.margin import long_ranges

RETRY_EFFORT = 3.0  # each attempt's effort over the one before
# The least, of the levels of a rugged surface or of an integer with a long range. Their many slight
# peaks show only in the levels' points, no symptom tells of those that are lost, and the scans or
# the last pass cost more than the levels do.
RUGGED_EFFORT = 1.0
PRIOR_SIZE, PER_DIM = 3 * BASE_SIZE, 20  # prior draws: they are all that can hit a lone spike
MIN_LEVEL_SIZE = 40  # effective draws, under which a level may well have lost a mode


class SymmetryFinder(Protocol):
    def find(
        self, prior: Points, meter: Meter, rng: Generator
    ) -> tuple[list[Symmetry], list[Symmetry]]:
        """Those that hold at some of the prior's draws, and those of the likelihood alone."""


@dataclass(frozen=True)
class AdaptiveKernel:
    """See `pymc_aims.Adaptive` for the settings, and `run.Kernel` for the methods."""

    effort: float = 1.0
    starts: int | None = None
    gradient: bool | None = None
    finder: SymmetryFinder | None = None

    def effort_at(self, attempt: int) -> float:
        return self.effort * RETRY_EFFORT**attempt

    def prior_size(self, dim: int, draws: int, attempt: int) -> int:
        return max(int(self.effort_at(attempt) * max(PRIOR_SIZE, PER_DIM * dim)), PER_DIM)

    def sampler(self, chain: Chain, beta: float, meter: Meter, rng: Generator) -> LevelSampler:
        state, last = Adaptation.of(chain), chain.population
        rugged = state.rugged or (last and long_ranges(last.points.x, meter.target.lattice))
        kernel = replace(self, effort=max(self.effort, RUGGED_EFFORT)) if rugged else self
        return LevelSampler(state, beta, kernel.effort_at(chain.attempt), self.gradient, meter, rng)

    def explored(self, chain: Chain, leads: Population, meter: Meter, rng: Generator) -> Adaptation:
        """The symmetries and the modes that a chain's prior draws lead to."""
        assert chain.population is not None
        prior, state = chain.population.points, replace(Adaptation.of(chain), explored=True)
        state = replace(state, angles=tuple(find_angles(prior, meter, rng).tolist()))
        if self.finder is not None:
            exact, near = self.finder.find(prior, meter, rng)
            state = replace(state, symmetries=tuple(exact), swaps=tuple(near))
        sampler = self.sampler(replace(chain, kernel_state=state), 0.0, meter, rng)
        if self.starts != 0 and searching.has_surface(prior, meter, rng):
            searching.first_search(sampler, prior, leads, self.starts)
        return sampler.adaptation

    def sample_level(
        self,
        chain: Chain,
        anchors: Population,
        beta: float,
        draws: int,
        meter: Meter,
        rng: Generator,
    ) -> Level:
        chain = replace(chain, kernel_state=_with_hotter(chain, beta, rng))
        if not Adaptation.of(chain).explored:
            chain = replace(chain, kernel_state=self.explored(chain, anchors, meter, rng))
        sampler = self.sampler(chain, beta, meter, rng)
        sampler.measure_noise(anchors)
        if too_noisy(sampler):
            done, population = resampled_pass(sampler, anchors, draws)
        else:
            population, strands = sampler.sample(sampler.jumped(anchors))
            searching.keep_starts(sampler, population)
            if beta < 1:
                return Level(population, _statistics(strands, population.size), sampler.adaptation)
            done, population = sample_posterior(
                sampler, population, draws, chain.product(anchors)[0]
            )
        found = _symptoms(chain, anchors, sampler, done)
        return _last_level(done, population, sampler.adaptation, found)

    def draw_more(self, chain: Chain, draws: int, meter: Meter, rng: Generator) -> Level:
        assert chain.population is not None
        sampler, anchors = self.sampler(chain, 1.0, meter, rng), chain.population
        sampler.measure_noise(anchors)
        if too_noisy(sampler):
            done = resampled_pass(sampler, anchors, draws)[0]
        else:
            done = last_pass(sampler, sampler.fold(anchors), draws)
        return _last_level(done, anchors, Adaptation.of(chain))

    def warm_start(self, chains: Sequence[Chain]) -> Adaptation:
        """What any chain has found. The modes' hits are forgotten, so that the search goes on."""
        states = [Adaptation.of(chain) for chain in chains]
        dim = next(chain.draws.x.shape[1] for chain in chains if chain.draws)
        modes, patches = Modes.none(dim, Domain.fixed(states[0].symmetries)), Patches.none(dim)
        for state in states:
            if state.modes:
                modes = modes.joined(state.modes[modes.locate(state.modes.x) < 0])
            patches = patches.joined(state.patches or Patches.none(dim))
        return Adaptation(modes=replace(modes, hits=0 * modes.hits), patches=patches)


def _with_hotter(chain: Chain, beta: float, rng: Generator) -> Adaptation:
    """The last step in β may be tiny, so the level that defends β = 1 is the last but two."""
    assert chain.population is not None
    state = Adaptation.of(chain)
    if chain.beta == 0 or (beta == 1 and state.hotter):  # the prior is in every reference anyway
        return state
    return replace(state, hotter=Hotter(chain.beta, chain.population.thinned(rng)))


def _statistics(strands: Strands, size: float) -> dict[str, float]:
    return strands.rates | {"ess": size, "n_components": float(len(strands.reference.main.mixture))}


def _last_level(done: Pass, anchors: Population, state: Adaptation, found: Symptoms = ()) -> Level:
    draws = Draws(done.kept.x, *done.evidence, done.symptoms() + found)
    return Level(anchors, _statistics(done.strands, done.size), state, draws=draws)


def _symptoms(chain: Chain, anchors: Population, sampler: LevelSampler, done: Pass) -> Symptoms:
    """What the way to the posterior gives away."""
    target, log_z, found = sampler.meter.target, done.evidence.log_z, Symptoms()
    if sampler.search and not sampler.search.scans.complete:
        found += symptoms.of_scans(target.describe(sampler.search.scans.columns))
    explained = symptoms.explain(sampler.modes, log_z - sampler.domain.log_order)
    found += symptoms.of_estimates(log_z, *chain.product(anchors), explained)
    if not explained:
        found += symptoms.of_levels(chain.statistics, MIN_LEVEL_SIZE)
    elif searching.countable(sampler) and not (done.strands.reference.product or sampler.swaps):
        found += symptoms.of_search(sampler.modes)  # blocks and swaps reach modes beyond any list
    if not too_noisy(sampler) and len(loose := sampler.funnels.unopened(done.kept.x)):
        found += symptoms.of_necks(target.describe(loose))
    return found
