"""Add components to the proposal ν where the importance ratios π/ν are unusually large.

A fit to a few hundred points neglects a region that contains few of them, such as a long tail, a
minor peak or a small plateau. Any evaluated point with a large ratio reveals such a region. New
components are centred on those points (Raftery and Bao, 2010). The next candidates then explore
the region, so that the next fit has enough points there.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles
from pymc_aims.core.sample import WeightedSample
from pymc_aims.core.tails import MIN_TAIL_WEIGHT_RATIO
from pymc_aims.proposals.components import fit_one_component, merge_and_split
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.em import MIN_COMPONENT_SIZE
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array, effective_size, normalised_weights, systematic_resample

# These quantiles measure the location and scale of the log ratios. They are low, so that the large
# ratios of a neglected region hardly affect them.
BULK_QUANTILES = (0.2, 0.5)
# An outlying log ratio exceeds the median by this multiple of the gap between those quantiles. For
# normally distributed log ratios, that is three standard deviations.
OUTLIER_GAP_FACTOR = 3.5
# The proposal is repaired only if the outliers hold this share of the mass, or of some coordinate's
# variance.
MIN_NEGLECTED_SHARE = 0.02
# At most this many outliers become the centres of new components.
MAX_CENTRES = 8
# Each centre gets a component at each of these widths, relative to the fitted component, because
# the neglected region may be much smaller than that component.
RELATIVE_WIDTHS = (1.0, 1 / 4, 1 / 16)
# The new components have these degrees of freedom. Their tails are heavy because each one may be
# placed on the evidence of a single point.
REPAIR_DF = 5.0


def _find_outliers(probes: Particles, log_ratios: Array) -> Array:
    """Return the indices of the points with outlying ratios, or none if they matter too little."""
    order = log_ratios.argsort()
    quantile_rows = order[np.searchsorted(probes.weights[order].cumsum(), BULK_QUANTILES)]
    low, median = log_ratios[quantile_rows]
    # Even if the ratios hardly vary, an outlier must be large enough for a chain to stick at it.
    margin = max(np.log(MIN_TAIL_WEIGHT_RATIO), OUTLIER_GAP_FACTOR * (median - low))
    rows = np.flatnonzero(log_ratios > median + margin)
    if not len(rows):
        return rows
    # A point counts by its share of each coordinate's variance, and at least by its own mass.
    squares = np.maximum(probes.sample.standardised()[0][rows] ** 2, 1)
    neglected_share = (probes.weights[rows] @ squares).max()
    return rows if neglected_share > MIN_NEGLECTED_SHARE else rows[:0]


def _components_at(centres: Array, mixture: Mixture) -> Mixture:
    """Return equally weighted components of several widths at each of the `centres` (n, dim).

    Each has the shape of the component of `mixture` that is most responsible for its centre.
    """
    shapes = mixture.whitenings[mixture.labels(centres)]
    whitenings = np.concatenate([shapes / width for width in RELATIVE_WIDTHS])
    means = np.tile(centres, (len(RELATIVE_WIDTHS), 1))
    count = len(whitenings)
    return Mixture(np.full(count, 1 / count), means, whitenings, REPAIR_DF)


def fit_neglected_regions(
    proposal: IndependenceProposal, probes: Particles, beta: float, rng: Generator
) -> FittedDensity | None:
    """Return a density for the regions that the proposal neglects, or None if none is found.

    `probes` are the weighted points of the level at `beta` on which the proposal is tested. The
    result has the bijectors of the proposal's main density. It has components centred on a few
    outliers and, if there are enough outliers, a mixture fitted to all of them.
    """
    log_ratios = proposal.log_ratios(probes.points, beta)
    outliers = _find_outliers(probes, log_ratios)
    if not len(outliers):
        return None
    main = proposal.main_density
    z = main.forward(probes.points.x[outliers])[0]

    # A point contributes its weight times its ratio to the variance of the ratios. The ratio's
    # square root is used here, so that the worst point does not become the only centre.
    priorities = normalised_weights(probes.log_weights[outliers] + log_ratios[outliers] / 2)
    centre_rows = np.unique(systematic_resample(priorities, MAX_CENTRES, rng.random()))
    mixtures = [_components_at(z[centre_rows], main.mixture)]

    weights = normalised_weights(probes.log_weights[outliers])
    size = effective_size(weights)
    if size > MIN_COMPONENT_SIZE:
        sample = WeightedSample(z, weights, size)
        mixtures.append(merge_and_split(sample, fit_one_component(sample), rng).mixture)
    return replace(main, mixture=Mixture.blend(mixtures, [1.0] * len(mixtures)))
