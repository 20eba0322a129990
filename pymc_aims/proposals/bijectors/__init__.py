"""Invertible maps that straighten a density before a mixture is fitted to it.

Each kind mends one departure from a normal shape, and is added only where it gains more mean
log density than its parameters would gain on noise.
"""

from collections.abc import Sequence

import numpy as np

from pymc_aims.core.bijector import Bijector
from pymc_aims.core.sample import Standardised, WeightedSample
from pymc_aims.proposals.bijectors.marginal import fit_discrete, fit_margins
from pymc_aims.proposals.bijectors.triangular_fit import fit_triangular
from pymc_aims.utils.arrays import Array

MIN_POINTS = 20  # effective ones; with fewer, the regressions behind every gain are noise
MIN_POINTS_PER_DIM = 3  # more of them for each dimension


def fit_bijectors(
    sample: WeightedSample, discrete: Array, first: Sequence[Bijector] = ()
) -> tuple[Bijector, ...]:
    """Stack the `first` warps, those that integers call for, a triangular map, and margins."""
    bijectors = list(first)
    for bijector in bijectors:
        sample = sample.moved(bijector.forward(sample.x)[0])
    if discrete.any():
        bijectors.append(fit_discrete(sample, np.flatnonzero(discrete)))
        sample = sample.moved(bijectors[-1].forward(sample.x)[0])
    if sample.size < MIN_POINTS + MIN_POINTS_PER_DIM * len(discrete):
        return tuple(bijectors)
    standard = Standardised.of(sample)
    if (triangular := fit_triangular(sample, standard)) is not None:
        bijectors.append(triangular)
        sample = sample.moved(triangular.forward(sample.x)[0])
        standard = Standardised.of(sample)
    margins = fit_margins(sample, standard)
    return tuple(bijectors if margins is None else [*bijectors, margins])
