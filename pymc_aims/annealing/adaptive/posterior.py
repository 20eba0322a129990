"""The level at β = 1: look again for modes, and draw until a pass is sound."""

from dataclasses import replace

import numpy as np

from pymc_aims.annealing.adaptive.last_pass import Pass, last_pass
from pymc_aims.annealing.adaptive.level import BASE_SIZE, LevelSampler
from pymc_aims.annealing.adaptive.searching import search_again
from pymc_aims.annealing.population import Population
from pymc_aims.annealing.search.climbs import promising
from pymc_aims.base.arrays import Array

LATE_STARTS = 3  # climbs from the levels' states
HOTTER_STARTS = 10  # times as many more on a rugged surface, whose minor peaks showed when hot
MAX_PASSES, MAX_FAILURES = 10, 2  # a pass that is still moving makes progress, and is no failure
RICHER = 3.0  # times a level's usual size, which is drawn once a new region has turned up
OUTLIERS = 2  # candidates of the highest ratios, which are climbed from


def _leads(sampler: LevelSampler, population: Population, count: int) -> Array:
    """The highest point, unless a known mode is higher; and a rugged surface's minor peaks."""
    heights, modes = population.points.log_target(1.0), sampler.modes
    known = (modes.log_prior + modes.log_like).max(initial=-np.inf)
    leads = population.points.x[[heights.argmax()] if heights.max() > known else []]
    if sampler.hotter and sampler.adaptation.rugged:
        hotter = promising(sampler.hotter.population.points, sampler.rng)
        return np.vstack([leads, hotter[: HOTTER_STARTS * count]])
    return leads


def _enlarged(sampler: LevelSampler, anchors: Population) -> Population:
    """With more points. The old ones stay, as they may hold a region that the new ones miss."""
    new, strands = sampler.sample(anchors, RICHER)
    anchors = sampler.domain.fold_population(anchors)
    if anchors.differs(new, sampler.rng):
        return new
    return strands.reference.labelled(Population.pooled([anchors, new]))


def _learned(sampler: LevelSampler, done: Pass, count: int) -> Population:
    """The anchors for the next pass, from what this one has found."""
    found = [done.strands.population()]
    found += [done.strands.candidates()] if done.strands.efficiency > 0 else []
    outliers = found[-1].points.x[np.argsort(-found[-1].log_weights)[:OUTLIERS]]
    new_modes = search_again(sampler, outliers, count, done.evidence.log_z)
    anchors = done.strands.reference.labelled(Population.pooled(found))
    anchors = replace(anchors, size=min(anchors.size, (1 + RICHER) * BASE_SIZE * sampler.effort))
    return _enlarged(sampler, anchors) if new_modes or done.moving else anchors


def sample_posterior(
    sampler: LevelSampler, anchors: Population, draws: int, product: float
) -> tuple[Pass, Population]:
    """The last pass and its anchors. `product` is the levels' estimate of the log evidence."""
    count = max(int(LATE_STARTS * sampler.effort), 1)
    if search_again(sampler, _leads(sampler, anchors, count), count, product):
        anchors = _enlarged(sampler, anchors)
    failures = 0
    for number in range(MAX_PASSES):
        anchors, trial = sampler.fold(anchors), number == 0 and not sampler.tuning.local
        done = last_pass(sampler, anchors, draws, trial)
        if trial and done.heavy:
            anchors = _learned(sampler, done, count)
            continue
        failures += not (done.sound or done.moving)
        if done.sound or failures == MAX_FAILURES or number == MAX_PASSES - 1:
            break
        anchors = _learned(sampler, done, count)
        if failures:  # thinning has not been enough
            sampler.tuning = sampler.tuning._replace(local=True)
    return done, anchors
