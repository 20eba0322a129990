"""A wide copy of a warped density, which reaches further than the points do.

Warps fit an edge as sharply as the points show it. If those end only because the last fit did, as
in a long tail or a funnel's neck, no candidate would ever pass that edge and call for a repair.
"""

from dataclasses import replace

import numpy as np

from pymc_aims.core.bijector import Bijector, NonCentring
from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.marginal import Margins
from pymc_aims.proposals.bijectors.triangular import Triangular
from pymc_aims.proposals.density import FittedDensity, transformed
from pymc_aims.proposals.em import MixtureFit, em
from pymc_aims.proposals.mixture import Mixture, triangular_whitenings
from pymc_aims.utils.arrays import Array

DF = 3.0
DF_PER_DIM = 0.25  # in many dimensions, tails as heavy as `DF` would waste nearly every draw
WIDENING = 2.5  # standard deviations added along the coordinates that drive a funnel
NECK_WIDENING = 7.0  # the same for each in turn, where the warp holds however deep the neck is
MAX_DRIVERS = 4
DRIVING = 0.1  # a driver's least standardised coefficient in the regression of the log volume


def drivers(sample: WeightedSample, bijector: NonCentring) -> list[int]:
    """The few parents that most change the locals' volume."""
    log_det, parents = bijector.forward(sample.x)[1], bijector.parent_columns
    u = sample.moved(np.column_stack([log_det, sample.x[:, parents]])).standardised()[0]
    moments = (u.T * sample.weights) @ u
    slopes = np.abs(np.linalg.solve(moments[1:, 1:] + 1e-3 * np.eye(len(parents)), moments[1:, 0]))
    return [int(parents[k]) for k in np.argsort(-slopes)[:MAX_DRIVERS] if slopes[k] > DRIVING]


def _widened(mixture: Mixture, directions: Array) -> Mixture:
    """With the variance of these `directions` (components, dim, any) added."""
    roots = np.concatenate([mixture.roots, directions], axis=2)
    df = min(mixture.df, DF + DF_PER_DIM * mixture.dim)
    return replace(mixture, whitenings=triangular_whitenings(roots), df=df)


def defensive(
    sample: WeightedSample, fit: MixtureFit, bijectors: tuple[Bijector, ...]
) -> FittedDensity | None:
    """For the `fit` of the `sample` after the `bijectors`. None if there are none.

    It has no margins, has heavy tails, and is wider along whatever drives a funnel.
    """
    exact = {
        j
        for bijector in bijectors
        if isinstance(bijector, NonCentring)
        for j in drivers(sample, bijector)
    }
    fitted = {
        j for bijector in bijectors if isinstance(bijector, Triangular) for j in bijector.drivers
    }
    if not bijectors:
        return None
    if isinstance(bijectors[-1], Margins):
        bijectors = bijectors[:-1]
        fit = em(sample.moved(transformed(bijectors, sample.x)[0]), fit.responsibilities, 2)
    mixture, every = fit.mixture, sorted(exact | fitted)
    covariances = mixture.roots @ mixture.roots.mT
    along = covariances / np.sqrt(covariances.diagonal(axis1=1, axis2=2))[:, None]
    alone = along * np.eye(mixture.dim)
    parts = [_widened(mixture, WIDENING / np.sqrt(len(every) or 1) * along[:, :, every])]
    parts += [_widened(mixture, NECK_WIDENING * alone[:, :, [j]]) for j in sorted(exact)]
    return FittedDensity(Mixture.blend(parts, [max(len(exact), 1), *[1] * len(exact)]), bijectors)
