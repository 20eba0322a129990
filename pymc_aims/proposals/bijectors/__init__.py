"""Invertible maps that make a sample more nearly normal before a mixture is fitted to it.

A mixture needs many components to follow a curved ridge, a funnel or a skewed marginal. After a
suitable change of variables, one component may be enough. Each kind of bijector removes one such
departure from normality, and implements the protocol `core.bijector.Bijector`. The bijectors shape
the proposal only: they are unrelated to PyMC's transforms, and never change the target.

A triangular map or a spline is added only where its *gain*, the increase in mean log density, is
more than its parameters would achieve by fitting noise. Throughout this package, x is a bijector's
input, u is x standardised to zero mean and unit variance, and z is the output.

Read `fit_bijectors` below first, and then `triangular.py`.

- `triangular.py`: a triangular transport map (Marzouk et al., 2016), for ridges and funnels.
- `triangular_fit.py`: chooses that map's order and terms (Baptista et al., 2023).
- `stepwise.py`: the forward stepwise regression that selects those terms.
- `marginal.py`: monotone splines on single coordinates, for skewness, tails and integers.
- `rotation.py`: rotates an angle whose mode is cut in two by the ends of its interval.

The bijector for a funnel that is known from the model's prior is in `laplace/funnel_bijector.py`.
"""

from collections.abc import Sequence

import numpy as np

from pymc_aims.core.bijector import Bijector
from pymc_aims.core.sample import StandardisedSample, WeightedSample
from pymc_aims.proposals.bijectors.marginal import fit_integer_maps, fit_marginal_splines
from pymc_aims.proposals.bijectors.triangular_fit import fit_triangular
from pymc_aims.utils.arrays import Array

# The triangular map and the splines need MIN_POINTS + MIN_POINTS_PER_DIM × dim effective points.
# With fewer points, the regressions that estimate their gains are mostly noise.
MIN_POINTS = 20
MIN_POINTS_PER_DIM = 3


def fit_bijectors(
    sample: WeightedSample, discrete: Array, first: Sequence[Bijector] = ()
) -> tuple[Bijector, ...]:
    """Return the bijectors for the sample in order, each fitted to the output of those before it.

    The given bijectors in `first` are followed by a map of the integer coordinates, a triangular
    map, and marginal splines. Any of these may be absent. `discrete` (dim,) marks the integers.
    """
    bijectors = list(first)
    for bijector in bijectors:
        sample = sample.with_points(bijector.forward(sample.x)[0])

    if discrete.any():
        integer_map = fit_integer_maps(sample, np.flatnonzero(discrete))
        bijectors.append(integer_map)
        sample = sample.with_points(integer_map.forward(sample.x)[0])
    if sample.size < MIN_POINTS + MIN_POINTS_PER_DIM * len(discrete):
        return tuple(bijectors)

    standard = StandardisedSample.of(sample)
    triangular = fit_triangular(sample, standard)
    if triangular is not None:
        bijectors.append(triangular)
        sample = sample.with_points(triangular.forward(sample.x)[0])
        standard = StandardisedSample.of(sample)

    splines = fit_marginal_splines(sample, standard)
    if splines is not None:
        bijectors.append(splines)
    return tuple(bijectors)
