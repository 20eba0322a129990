"""The posterior draws under a likelihood so noisy that no move is often accepted.

A strand would forget all but the luckiest of its candidates, and a refit all earlier ones. So the
draws are resampled from every candidate at β = 1. Repeats stay side by side, as in a Markov chain,
so that ArviZ's effective sample size remains true.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.last_pass import Pass
from pymc_aims.annealing.adaptive.level import LevelSampler
from pymc_aims.annealing.adaptive.matching import Matching
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.adaptive.strands import Strands
from pymc_aims.annealing.evidence import Evidence
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.tails import tail_of
from pymc_aims.annealing.target import Meter
from pymc_aims.base.arrays import Array, effective_size, log_sum_exp, normalised, systematic
from pymc_aims.reference.sample import Sample

NOISY = 0.15  # acceptance of a fresh simulation at the same point, under which this is used
WORTH = 0.8  # effective candidates for each draw; resampled, the draws are worth about half
PILOT = 3000  # evaluations that show whether matched candidates are better than blind ones
FLATTERED = 2.0  # by which so few blind ones may look too good: their largest weights are to come
GROWTH = (0.03, 0.5)  # of the candidates, from one fit to the next
MAX_EVALUATIONS = 1_000_000  # at an effort of one, after which the run warns

Way = Callable[[int, Reference, Meter, Generator], tuple[Points, Array]]


def too_noisy(sampler: LevelSampler) -> bool:
    return sampler.beta == 1 and sampler.ceiling < NOISY and not sampler.tuning.local


def _blind(count: int, reference: Reference, meter: Meter, rng: Generator) -> tuple[Points, Array]:
    points = meter.evaluate(reference.draw(count, rng), rng)
    return points, reference.log_ratios(points, 1.0)


class Pool(NamedTuple):
    """All that one way of drawing has given: `drawn` candidates, less some that have no weight."""

    way: Way
    drawn: int
    points: Points
    log_weights: Array
    evaluations: int

    @classmethod
    def begun(
        cls, way: Way, count: int, reference: Reference, meter: Meter, rng: Generator
    ) -> Self:
        before, found = meter.evaluations, way(count, reference, meter, rng)
        return cls(way, count, *found, meter.evaluations - before)

    def grown(self, count: int, reference: Reference, meter: Meter, rng: Generator) -> "Pool":
        new = self.begun(self.way, count, reference, meter, rng)
        return Pool(
            self.way,
            self.drawn + count,
            Points.join([self.points, new.points]),
            np.r_[self.log_weights, new.log_weights],
            self.evaluations + new.evaluations,
        )

    @property
    def efficiency(self) -> float:
        """Effective candidates for each evaluation."""
        if not np.isfinite(self.log_weights).any():
            return 0.0
        return effective_size(normalised(self.log_weights)) / self.evaluations


def _worth(x: Array, weights: Array) -> float:
    """The effective size for the mean of the worst coordinate: heavy weights lie in the tails."""
    scores = Sample(x, weights, 0.0).standardised()[0]
    return min(effective_size(weights), 1 / ((weights**2 @ scores**2).max() + 1e-300))


def resampled_pass(
    sampler: LevelSampler, anchors: Population, draws: int
) -> tuple[Pass, Population]:
    """The pass, and the candidates that have weight."""
    meter, rng = sampler.meter, sampler.rng
    limit = meter.evaluations + MAX_EVALUATIONS * sampler.effort
    found = anchors = first = sampler.fold(anchors)
    reference = sampler.fit(anchors)
    pool = blind = Pool.begun(_blind, PILOT, reference, meter, rng)
    if (matching := Matching.of(first, meter, rng)) is not None:
        count = PILOT // (meter.target.dim + 1)
        pool = Pool.begun(matching.candidates, count, reference, meter, rng)
    while True:
        if pool.efficiency <= blind.efficiency / FLATTERED and pool.way is not _blind:
            pool = blind  # matching can fail at any time, as it starts from the fit's centres
        if pool.efficiency:
            found = Population.of(pool.points, pool.log_weights).pruned()
            anchors = reference.labelled(Population.pooled([found, first]))
        lack = WORTH * draws / (_worth(found.points.x, found.weights) if pool.efficiency else 1) - 1
        if lack <= 0 or meter.evaluations >= limit:
            break
        reference = sampler.fit(anchors)
        pool = pool.grown(int(pool.drawn * np.clip(lack, *GROWTH)), reference, meter, rng)
    order = rng.permutation(len(found.points))
    rows = order[systematic(found.weights[order], draws, rng.random())]
    repeats = np.bincount(rows, minlength=len(order))
    size = min(_worth(found.points.x, repeats / draws), found.size)
    evidence = Evidence(log_sum_exp(pool.log_weights) - np.log(pool.drawn), 1 / np.sqrt(found.size))
    kept, tail = found.points[rows], tail_of(pool.log_weights, len(pool.points) // draws)
    idle = Strands(reference, anchors, 1.0, kept, rng)  # they take no step, and so have no rates
    return Pass(idle, kept, draws / size, evidence, 0.0, tail, tail.heavy, False), anchors
