"""The level at β = 1: look again for modes, and draw until a pass is sound."""

import numpy as np

from pymc_aims.core.particles import Particles
from pymc_aims.modes.greedy_search import promising
from pymc_aims.proposals.far_tails import far_points
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.final_draws import Pass, last_pass
from pymc_aims.samplers.final_search import search_from_prior, spread_over_modes
from pymc_aims.samplers.first_search import add_modes
from pymc_aims.samplers.level import Sampled, folded, sample_level
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.proposal_fitting import probes_of
from pymc_aims.utils.arrays import Array, robust_spread

# On a rugged surface, so many points of a hotter level are optimised, at an effort of one.
HOTTER_STARTS = 30
OUTLIERS = 2  # points of a failed pass, those of the highest weights, which are climbed from
RICHER = 3.0  # times a level's usual size, which is drawn once a new region has turned up
MAX_PASSES = 10
MAX_FAILURES = 3  # a pass that is still moving makes progress, and is no failure
LONGER = 1.5  # the least thinning of a pass, over that of the one that failed


def _leads(context: Context, particles: Particles) -> Array:
    """The highest point, unless a known mode is higher; and a rugged surface's minor peaks."""
    logps, state = particles.points.log_target(1.0), context.state
    known = state.modes.logps.max(initial=-np.inf)
    leads = particles.points.x[[logps.argmax()] if logps.max() > known else []]
    if state.hotter and state.rugged:
        points = state.hotter.particles.points
        hotter = promising(points, robust_spread(points.x), context.rng)
        return np.vstack([leads, hotter[: int(HOTTER_STARTS * context.effort)]])
    return leads


def _enlarged(context: Context, pool: ImportancePool) -> tuple[Context, ImportancePool]:
    """With more points. The old ones stay, as they may hold a region that the new ones miss."""
    context, old = folded(context, pool.particles)
    context, pool, _ = sample_level(context, old, RICHER)
    return context, pool if old.differs(pool.particles, context.rng) else pool.with_states(old)


def sample_posterior(
    sampled: Sampled, draws: int, product: float, starts: int
) -> tuple[Context, Pass]:
    """Search from `starts` prior draws for modes that the level lacks, and then make the draws.

    `product` is the levels' estimate of the log evidence.
    """
    context, pool, mcmc_chains = sampled
    neglected, optimised = False, 0
    leads = _leads(context, pool.particles)
    if starts:
        context, found, neglected = search_from_prior(
            context, pool.particles, mcmc_chains.proposal, starts
        )
        leads, optimised = np.vstack([leads, found.new_modes]), found.starts
    context, changed = add_modes(context, leads, product)
    if neglected:
        pool, changed = ImportancePool(1.0, spread_over_modes(context, pool.particles)), True
    changed |= far_points(probes_of(context, pool.particles)) is not None
    context, done = _sound_pass(context, pool, draws, changed)
    return context, done._replace(statistics=done.statistics | {"n_starts": float(optimised)})


def _sound_pass(
    context: Context, pool: ImportancePool, draws: int, changed: bool
) -> tuple[Context, Pass]:
    """Repeat the last pass until it passes its checks, or has failed too often.

    `changed` says that the pool has yet to explore a new mode. After each failure, the points
    with the highest weights are optimised, since they may lie on an unknown mode.
    """
    failures, least = 0, 1.0
    for _ in range(MAX_PASSES):
        if changed:
            context, pool = _enlarged(context, pool)
        done = last_pass(context, pool, draws, least)
        failures += not done.moving
        if (done.adequate and not done.diagnostics) or failures == MAX_FAILURES:
            break
        pool, found = done.pool, done.pool.candidates or done.pool.particles
        outliers = found.points.x[np.argsort(-found.log_weights)[:OUTLIERS]]
        context, new_modes = add_modes(context, outliers, done.evidence.log_z)
        changed = new_modes or done.moving
        least = 1.0 if changed else LONGER * done.thinning
        if failures == MAX_FAILURES - 1 and not context.tuning.local and done.diagnostics:
            context, least = context.tuned(local=True), 1.0  # thinning has not been enough
    return context, done
