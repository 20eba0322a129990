"""The rule of repair: where the ratios π/ν have a heavy tail, add components to ν.

A fit to a few hundred points neglects a region that has few of them: a long tail, a minor peak, a
small plateau. Any evaluated point with a large ratio reveals such a region. Components are put at
those points (Raftery and Bao, 2010), the next candidates explore it, and the next fit has it.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles
from pymc_aims.core.sample import WeightedSample
from pymc_aims.core.tails import STICKY
from pymc_aims.proposals.components import one_component, restructured
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.em import MIN_POINTS
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array, effective_size, normalised, systematic

BULK = (0.2, 0.5)  # quantiles of the log ratios that a neglected region does not move
OUTLYING = 3.5  # times their gap: three standard deviations of normal log ratios
NEGLECTED = 0.02  # share of the mass, or of a coordinate's variance, that calls for repair
CENTRES = 8  # points that get components of their own
SCALES = (1.0, 1 / 4, 1 / 16)  # of those components against the fit's, as a region may be small
DF = 5.0  # heavy tails, since a component may rest on one point


def _outliers(probes: Particles, log_ratios: Array) -> Array:
    """The rows whose ratios stand out, if they matter to the result."""
    order = log_ratios.argsort()
    low, median = log_ratios[order[np.searchsorted(probes.weights[order].cumsum(), BULK)]]
    rows = np.flatnonzero(log_ratios > median + max(np.log(STICKY), OUTLYING * (median - low)))
    if not len(rows):
        return rows
    squares = np.maximum(probes.sample.standardised()[0][rows] ** 2, 1)
    return rows if (probes.weights[rows] @ squares).max() > NEGLECTED else rows[:0]


def _at_points(z: Array, mixture: Mixture) -> Mixture:
    """Components at the points, each shaped like the `mixture`'s nearest, at every scale."""
    shapes = mixture.whitenings[mixture.labels(z)]
    whitenings = np.concatenate([shapes / scale for scale in SCALES])
    count = len(whitenings)
    return Mixture(np.full(count, 1 / count), np.tile(z, (len(SCALES), 1)), whitenings, DF)


def repair(
    proposal: IndependenceProposal, probes: Particles, beta: float, rng: Generator
) -> FittedDensity | None:
    """A density for the `probes` that the reference neglects, if there are any."""
    log_ratios = proposal.log_ratios(probes.points, beta)
    if not len(rows := _outliers(probes, log_ratios)):
        return None
    main = proposal.main
    z = main.forward(probes.points.x[rows])[0]
    # A point's part in the variance of the ratios is its weight times its ratio. The root of the
    # ratio keeps the worst point from taking all.
    weights = normalised(probes.log_weights[rows] + log_ratios[rows] / 2)
    centres = np.unique(systematic(weights, CENTRES, rng.random()))
    parts = [_at_points(z[centres], main.mixture)]
    shares = normalised(probes.log_weights[rows])
    if (size := effective_size(shares)) > MIN_POINTS:
        sample = WeightedSample(z, shares, size)
        parts.append(restructured(sample, one_component(sample), rng).mixture)
    return replace(main, mixture=Mixture.blend(parts, [1.0] * len(parts)))
