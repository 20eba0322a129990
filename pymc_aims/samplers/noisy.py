"""The posterior draws under a likelihood so noisy that no move is often accepted.

A strand would forget all but the luckiest of its candidates. So the draws are resampled from the
pool. Repeats stay side by side, as in a Markov chain, so ArviZ's effective sample size is true.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.evidence import Evidence
from pymc_aims.core.meter import Meter
from pymc_aims.core.particles import Points, Population
from pymc_aims.core.sample import Sample
from pymc_aims.core.tails import tail_of
from pymc_aims.proposals.independent import Reference
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.final_draws import Pass
from pymc_aims.samplers.matching import Matching
from pymc_aims.samplers.pool import Pool
from pymc_aims.samplers.proposal_fitting import fit_reference
from pymc_aims.utils.arrays import Array, effective_size, systematic

NOISY = 0.15  # acceptance of a fresh simulation at the same point, under which this is used
PER_DRAW = 0.8  # effective candidates for each draw; resampled, about half of that is left
PILOT = 3000  # evaluations that show whether matched candidates are better than blind ones
OPTIMISM = 2.0  # by which so few blind ones may look too good: their largest weights are to come
GROWTH = (0.03, 0.5)  # of the candidates, from one fit to the next
MAX_EVALUATIONS = 1_000_000  # at an effort of one, after which the run warns


def too_noisy(context: Context) -> bool:
    return context.beta == 1 and context.ceiling < NOISY and not context.tuning.local


def _blind(count: int, reference: Reference, meter: Meter, rng: Generator) -> tuple[Points, Array]:
    points = meter.evaluate(reference.draw(count, rng), rng)
    return points, reference.log_ratios(points, 1.0)


class Source(NamedTuple):
    """One way to draw weighted candidates, with those that it has given and their cost."""

    draw: Callable[[int, Reference, Meter, Generator], tuple[Points, Array]]
    pool: Pool
    evaluations: int = 0

    def grown(self, count: int, reference: Reference, context: Context) -> "Source":
        meter, before = context.meter, context.meter.evaluations
        points, log_weights = self.draw(count, reference, meter, context.rng)
        pool = self.pool.with_candidates(points, log_weights, None, count)
        return Source(self.draw, pool, self.evaluations + meter.evaluations - before)

    @property
    def efficiency(self) -> float:
        """Effective candidates for each evaluation."""
        return self.pool.candidates.size / self.evaluations if self.pool.candidates else 0.0


def _size_for_means(x: Array, weights: Array) -> float:
    """The effective size for the mean of the worst coordinate: heavy weights lie in the tails."""
    scores = Sample(x, weights, 0.0).standardised()[0]
    return min(effective_size(weights), 1 / ((weights**2 @ scores**2).max() + 1e-300))


def resampled_pass(context: Context, anchors: Population, draws: int) -> Pass:
    meter, rng = context.meter, context.rng
    limit = meter.evaluations + MAX_EVALUATIONS * context.effort
    reference = fit_reference(context, anchors)
    source = blind = Source(_blind, Pool(1.0, anchors)).grown(PILOT, reference, context)
    if (matching := Matching.of(anchors, meter, rng)) is not None:
        source = Source(matching.candidates, Pool(1.0, anchors))
        source = source.grown(PILOT // (meter.target.dim + 1), reference, context)
    while True:
        if source.efficiency <= blind.efficiency / OPTIMISM and source.draw is not _blind:
            source = blind  # matching can fail at any time, as it starts from the fit's centres
        pool, found = source.pool, source.pool.candidates or anchors
        size = _size_for_means(found.points.x, found.weights) if pool.candidates else 1.0
        if (lack := PER_DRAW * draws / size - 1) <= 0 or meter.evaluations >= limit:
            break
        reference = fit_reference(context, reference.labelled(pool.population))
        source = source.grown(int(pool.count * np.clip(lack, *GROWTH)), reference, context)
    order = rng.permutation(len(found.points))
    rows = order[systematic(found.weights[order], draws, rng.random())]
    repeats = np.bincount(rows, minlength=len(order))
    size = min(_size_for_means(found.points.x, repeats / draws), found.size)
    evidence = Evidence(pool.log_z, 1 / np.sqrt(found.size))
    log_weights = np.r_[found.log_weights, np.full(pool.count - len(order), -np.inf)]
    diagnostics = convergence.of_draws(draws, size, convergence.MIN_SHARE * draws, evidence.se, 0.0)
    diagnostics += convergence.of_tail(tail_of(log_weights, pool.count // draws))
    statistics = dict.fromkeys(("local_accept_rate", "global_accept_rate"), np.nan)
    statistics["n_components"] = len(reference.main.mixture)
    factored = reference.product is not None
    return Pass(found.points[rows], size, evidence, statistics, diagnostics, pool, factored)
