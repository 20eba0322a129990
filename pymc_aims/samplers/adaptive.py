"""The default kernel: explore the prior's draws, sample each level, and draw at β = 1.

`docs/method.md` gives it as pseudocode, which `AdaptiveKernel.sample_level` follows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.diagnostics import Diagnostics, Kind
from pymc_aims.core.domain import Domain, Symmetry
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, Draws, Level
from pymc_aims.modes.angles import find_angles
from pymc_aims.modes.diagnostics import check_search, modes_hold_mass
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.multistart import DEFAULT_STARTS
from pymc_aims.samplers import first_search, level
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.final_draws import Pass, last_pass
from pymc_aims.samplers.final_level import sample_posterior
from pymc_aims.samplers.funnels import loose_noises
from pymc_aims.samplers.noisy import resampled_pass, too_noisy
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.state import Adaptation, Hotter

RETRY_EFFORT = 3.0  # each attempt's effort over the one before
# The least effort on a rugged surface. Its many minor peaks show only in the levels' points, no
# symptom tells of those that are lost, and the scans cost more than the levels do.
RUGGED_EFFORT = 1.0
PRIOR_SIZE = 3 * level.BASE_SIZE  # prior draws, which are all that can hit a lone spike
PRIOR_PER_DIM = 20  # the least for each dimension
MIN_LEVEL_SIZE = 40  # effective draws, under which a level may well have lost a mode
MIN_NOISY_SIZE = 20  # the same under a random likelihood, whose levels may aim at only 50


class SymmetryFinder(Protocol):
    def find(self, prior: Points, path: CountedPath, rng: Generator) -> list[Symmetry]:
        """Return the symmetries of the posterior, as tested at some of the prior's draws."""


@dataclass(frozen=True)
class AdaptiveKernel:
    """See `pymc_aims.Adaptive` for the settings, and `run.Kernel` for the methods."""

    effort: float = 1.0
    starts: int | None = None
    gradient: bool | None = None
    finder: SymmetryFinder | None = None

    def sample_level(
        self,
        chain: Chain,
        anchors: Particles,
        beta: float,
        draws: int,
        path: CountedPath,
        rng: Generator,
    ) -> Level:
        state = _with_hotter(chain, beta, rng)
        if not state.explored:
            state = self.explored(replace(chain, kernel_state=state), path, rng)
        context = self.context(state, chain.attempt, beta, path, rng).with_noise_of(anchors)
        context, own = level.folded(context, level.jumped(context, anchors))
        if too_noisy(context):
            done = resampled_pass(context, own, draws)
        else:
            context, pool, mcmc_chains = level.sample_level(context, own)
            particles = pool.particles
            if beta < 1:
                statistics = mcmc_chains.statistics | {"ess": particles.size}
                return Level(particles, statistics, context.state)
            sampled, starts = level.Sampled(context, pool, mcmc_chains), self._starts(context)
            context, done = sample_posterior(sampled, draws, chain.product(anchors)[0], starts)
        found = _diagnostics(chain, anchors, context, done)
        return _last_level(done, done.pool.particles, context.state, found)

    def draw_more(self, chain: Chain, draws: int, path: CountedPath, rng: Generator) -> Level:
        assert chain.particles is not None
        state = Adaptation.of(chain)
        context = self.context(state, chain.attempt, 1.0, path, rng)
        context, anchors = level.folded(context.with_noise_of(chain.particles), chain.particles)
        if too_noisy(context):
            done = resampled_pass(context, anchors, draws)
        else:
            done = last_pass(context, ImportancePool(1.0, anchors), draws)
        return _last_level(done, chain.particles, state)

    def _starts(self, context: Context) -> int:
        """Return the number of prior draws that the search at β = 1 optimises."""
        target = context.path.target
        if not (context.state.search or target.discrete.all() or target.random):
            return 0  # the likelihood is flat, or has noise that no seed controls
        return math.ceil(DEFAULT_STARTS * context.effort) if self.starts is None else self.starts

    def effort_at(self, attempt: int) -> float:
        return self.effort * RETRY_EFFORT**attempt

    def initial_size(self, dim: int, draws: int, attempt: int) -> int:
        size = self.effort_at(attempt) * max(PRIOR_SIZE, PRIOR_PER_DIM * dim)
        return max(int(size), PRIOR_PER_DIM)

    def context(
        self, state: Adaptation, attempt: int, beta: float, path: CountedPath, rng: Generator
    ) -> Context:
        kernel = replace(self, effort=max(self.effort, RUGGED_EFFORT)) if state.rugged else self
        return Context.of(state, beta, kernel.effort_at(attempt), self.gradient, path, rng)

    def explored(self, chain: Chain, path: CountedPath, rng: Generator) -> Adaptation:
        """With the angles, the symmetries and the modes that a chain's prior draws lead to."""
        assert chain.particles is not None
        prior, state = chain.particles.points, Adaptation.of(chain)
        angles = tuple(find_angles(prior, path, rng).tolist())
        symmetries = self.finder.find(prior, path, rng) if self.finder else ()
        state = replace(
            state,
            explored=True,
            angles=angles,
            symmetries=tuple(symmetries),
            modes=(state.modes or Modes.none(path.target.dim)).folded(Domain.fixed(symmetries)),
        )
        if self.starts == 0 or not first_search.has_surface(prior, path, rng):
            return state
        context = self.context(state, chain.attempt, 0.0, path, rng)
        return first_search.first_search(context, prior).state

    def retry_state(self, chains: Sequence[Chain]) -> Adaptation:
        """The modes of all the chains. Their hits are forgotten, so that the search goes on."""
        modes, *others = (Adaptation.of(chain).modes for chain in chains)
        for other in filter(None, others):
            modes = modes.joined(other[modes.locate(other.x) < 0]) if modes else other
        return Adaptation(modes=replace(modes, hits=0 * modes.hits))


def _with_hotter(chain: Chain, beta: float, rng: Generator) -> Adaptation:
    """The last step in β may be tiny, so the level that defends β = 1 is the last but two."""
    assert chain.particles is not None
    state = Adaptation.of(chain)
    if chain.beta == 0 or (beta == 1 and state.hotter):  # the prior is in every reference anyway
        return state
    return replace(state, hotter=Hotter(chain.beta, chain.particles.thinned(rng)))


def _last_level(
    done: Pass, particles: Particles, state: Adaptation, found: Diagnostics = ()
) -> Level:
    draws = Draws(done.kept.x, *done.evidence, done.diagnostics + found)
    return Level(particles, done.statistics | {"ess": done.size}, state, draws=draws)


def _diagnostics(chain: Chain, anchors: Particles, context: Context, done: Pass) -> Diagnostics:
    """Of the search and of the levels that led to the pass."""
    state, log_z, found = context.state, done.evidence.log_z, Diagnostics()
    if state.search and not state.search.scans.complete:
        found += convergence.of_columns(Kind.INCOMPLETE_SCAN, state.search.scans.columns)
    explained = modes_hold_mass(state.modes, log_z - context.domain.log_order)
    # Jumps may have added mass that the tempering never saw.
    late_is_known = explained or bool(state.mode_jumps)
    found += convergence.of_estimates(log_z, *chain.product(anchors), late_is_known)
    if not explained:
        least = MIN_NOISY_SIZE if context.path.target.random else MIN_LEVEL_SIZE
        found += convergence.of_levels(chain.statistics, least)
    elif first_search.countable(context) and not done.factored:
        found += check_search(state.modes)  # blocks reach modes beyond any list
    if not too_noisy(context):
        found += convergence.of_columns(
            Kind.UNOPENED_FUNNEL, loose_noises(context.path, done.kept.x)
        )
    return found
