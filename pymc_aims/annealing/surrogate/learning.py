"""Spend a budget batch by batch: on prior draws, on climbs, and on the regions that have mass."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.surrogate.design import (
    APART,
    FRESH,
    PRIOR,
    Design,
)
from pymc_aims.annealing.surrogate.region import MAX_FITTED, knee
from pymc_aims.annealing.surrogate.searching import LINES, STOPS, Searcher
from pymc_aims.base.arrays import Array, normalised, spaced

PRIOR_SHARE, SEARCH_SHARE = 0.08, 0.6  # of the budget; the second includes the first
MAX_PRIOR_DRAWS, SURVEYS = 400, 3  # at a time, and times as many in all: they are compared in pairs
ROUNDS, MAX_BATCH = 50, 48  # a batch is this fraction of the budget, and is chosen on one fit
FIRST_CLIMB = 0.85  # of what is left; without a summit there is nothing to spend the rest on
OUTLINED = 0.7  # error of a surrogate, in nats, under which its mass and its shape are about right
WILD, PATIENCE = 2.0, 12  # an error, after so many points a dimension, that shows no true summit
RIM, PRESSED = 0.75, 0.003  # of the radius, and the share of the mass beyond that, which widens it
WIDENING, WIDEST = 1.2, 3.0  # of the radius at a time, and in all
SHRINKING = 0.4  # the least share of its width that a ball keeps
MEMORY = 0.2  # share of a ball's shape that it keeps from one batch to the next
SURE = 0.01  # error of the surrogate, in nats, under which more points would change nothing
PRIOR_PER_DIM, MOST_SHARE = 3, 1 / 3  # prior draws that give a spread, within a share of any budget


def prior_size(budget: int, dim: int) -> int:
    return min(
        max(int(PRIOR_SHARE * budget), PRIOR_PER_DIM * dim),
        MAX_PRIOR_DRAWS,
        int(MOST_SHARE * budget) + 1,
    )


@dataclass(frozen=True)
class Learner:
    """It may bring the number of known points up to `budget`."""

    meter: Meter
    budget: int
    rng: Generator
    start: Array | None = None  # earlier draws, a few of which join the first from the prior

    def step(self, design: Design) -> Design | None:
        """What is known after one more batch, or None if no more is to be spent."""
        count, dim = len(design.points), self.meter.target.dim
        searcher = Searcher(self.meter, self.budget, self.rng)
        if (left := self.budget - count) <= 0 and (design.regions or not len(design.leads(FRESH))):
            return None
        if not (weighty := design.major):
            if len(leads := design.leads(FRESH)):
                return searcher.climb(design, leads[0], int(FIRST_CLIMB * left))
            return self._draw(design, min(prior_size(self.budget, dim), left))
        masses = np.array([design.regions[k].log_mass for k in weighty])
        errors = np.array([design.regions[k].error for k in weighty])
        errors[[(design.owners == k).sum() >= MAX_FITTED for k in weighty]] = 0
        errors[errors < SURE] = 0
        # The search may use what the known modes do not need.
        allowed = int(SEARCH_SHARE * self.budget) - count if errors.any() else left
        if self._astray(design) and len(leads := np.r_[design.leads(APART), design.leads(FRESH)]):
            return searcher.climb(design, leads[0], int(FIRST_CLIMB * left))
        if np.isfinite(errors).all() and (found := searcher.step(design, allowed, left)):
            return found
        needs = errors * np.where(errors < OUTLINED, np.sqrt(normalised(masses)), 1.0)
        size = min(max(dim + 1, self.budget // ROUNDS), MAX_BATCH, left)
        if errors.any():
            return self._refine(design, weighty[needs.argmax()], size)
        # What is left goes to more prior draws, one of which may lie near a narrow mode.
        room = SURVEYS * MAX_PRIOR_DRAWS - (design.owners == PRIOR).sum()
        more = min(left // 2, MAX_PRIOR_DRAWS, room)
        if more < max(len(STOPS) * LINES, design.climb_cost):
            return None
        design = self._draw(design, more)
        return (
            searcher.lines(design, fresh) if len(fresh := design.leads(FRESH)[:LINES]) else design
        )

    def _draw(self, design: Design, size: int) -> Design:
        x = self.meter.target.draw_prior(size, self.rng)
        if self.start is not None and not len(design.points):
            few = self.start[spaced(len(self.start), size // 2)]
            x[: len(few)] = few
        return design.plus(self.meter.evaluate(x, self.rng), PRIOR)

    def _astray(self, design: Design) -> bool:
        """Whether the one climb so far has ended where no regression holds, as on a knife edge."""
        tried = (design.owners == 0).sum() > PATIENCE * self.meter.target.dim
        return design.climbs == 1 and tried and WILD < design.regions[0].error < np.inf

    def _refine(self, design: Design, k: int, size: int) -> Design:
        """One batch for a region, which then takes the shape of its hot level."""
        target, bend = self.meter.target, knee(self.meter.target.dim)
        surrogate = design.surrogate(k, target)
        pool, region = surrogate.pool(self.rng), surrogate.region
        x, doubt = surrogate.batch(pool, size, self.rng)
        new = self.meter.evaluate(x, self.rng)
        misses = np.abs(new.log_like - surrogate.log_likelihood(x))[new.log_like > -np.inf]
        error: float = max(float(np.median(misses)) if len(misses) else 0.0, doubt)
        if (rim := pool.cold @ (region.distances(pool.x, target.lattice) > RIM)) > PRESSED:
            widened = min(WIDENING * region.widened, WIDEST) if error < OUTLINED else region.widened
            region = replace(region, widened=widened)
            error = max(error, 2 * math.sqrt(rim))  # as if as much again were cut off
        region = region.around(pool.x, pool.hot, MEMORY)
        if error > bend:  # the ball is too wide for its regression
            shrunk = max(np.sqrt(bend / error), SHRINKING) * surrogate.region.root
            region = replace(region, centre=design.best(k).x[0], root=shrunk)
        region = replace(region, error=error, log_mass=pool.log_mass)
        return design.plus(new, k).with_region(k, region).merged(k, target.lattice)
