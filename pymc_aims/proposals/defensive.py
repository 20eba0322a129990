"""Build a defensive density: a wider, heavy-tailed copy of a density that has bijectors.

Bijectors reproduce the edge of a sample as sharply as the points show it. But the points may end
there only because the previous proposal did, as in a long tail or the neck of a funnel. No
candidate would then cross that edge, and `repair.py` would never see the missing region. The
defensive density sends some candidates beyond the edge.

The density is widened along the drivers of funnels. The triangular map finds some drivers in the
points. Others come from a non-centring bijector, which standardises the variables of a hierarchical
prior given their *parents*, the variables that set their location and scale.
"""

from dataclasses import replace

import numpy as np

from pymc_aims.core.bijector import Bijector, NonCentring
from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.marginal import MarginalSplines
from pymc_aims.proposals.bijectors.triangular import TriangularMap
from pymc_aims.proposals.density import FittedDensity, apply_bijectors
from pymc_aims.proposals.em import MixtureFit, run_em
from pymc_aims.proposals.mixture import Mixture, triangular_whitenings
from pymc_aims.utils.arrays import Array

# The degrees of freedom are at most BASE_DF + DF_PER_DIM × dim. They grow with the dimension
# because very heavy tails would waste nearly every draw in many dimensions.
BASE_DF = 3.0
DF_PER_DIM = 0.25
# One copy of the mixture is widened along all m drivers, each by JOINT_WIDENING / √m standard
# deviations.
JOINT_WIDENING = 2.5
# Each driver of a non-centring bijector gets a further copy, widened along it by this many standard
# deviations. Such a bijector comes from the prior, so it holds at any depth of the neck.
NECK_WIDENING = 7.0
# At most this many parents of a non-centring bijector count as drivers.
MAX_DRIVERS = 4
# A parent is a driver if its standardised coefficient in `_find_drivers` exceeds this.
MIN_DRIVER_COEFFICIENT = 0.1


def _find_drivers(sample: WeightedSample, bijector: NonCentring) -> list[int]:
    """Return the columns of the few parents that most affect the scale of a funnel's variables.

    The bijector's log Jacobian measures that scale, so it is regressed on the parents.
    """
    log_det = bijector.forward(sample.x)[1]
    parents = bijector.parent_columns
    u = sample.with_points(np.column_stack([log_det, sample.x[:, parents]])).standardised()[0]
    correlation = (u.T * sample.weights) @ u
    ridge = 1e-3 * np.eye(len(parents))
    effects = np.abs(np.linalg.solve(correlation[1:, 1:] + ridge, correlation[1:, 0]))
    strongest = np.argsort(-effects)[:MAX_DRIVERS]
    return [int(parents[k]) for k in strongest if effects[k] > MIN_DRIVER_COEFFICIENT]


def _widen(mixture: Mixture, directions: Array) -> Mixture:
    """Return the mixture with heavy tails, and with D Dᵀ added to each component's scale matrix.

    `directions` (components, dim, any) holds the matrix D of each component.
    """
    roots = np.concatenate([mixture.roots, directions], axis=2)
    df = min(mixture.df, BASE_DF + DF_PER_DIM * mixture.dim)
    return replace(mixture, whitenings=triangular_whitenings(roots), df=df)


def defensive_density(
    sample: WeightedSample, fit: MixtureFit, bijectors: tuple[Bijector, ...]
) -> FittedDensity | None:
    """Return the defensive density for a fit, or None if the fit has no bijectors.

    `sample` is in the original space, and `fit` was made after applying the `bijectors` to it. The
    result omits the final marginal splines, has heavy tails, and is wider along the coordinates
    that drive a funnel.
    """
    if not bijectors:
        return None
    prior_drivers: set[int] = set()  # These drive the funnels that are known from the prior.
    fitted_drivers: set[int] = set()  # These drive the funnels that were found in the points.
    for bijector in bijectors:
        if isinstance(bijector, NonCentring):
            prior_drivers.update(_find_drivers(sample, bijector))
        if isinstance(bijector, TriangularMap):
            fitted_drivers.update(bijector.drivers)
    all_drivers = sorted(prior_drivers | fitted_drivers)

    if isinstance(bijectors[-1], MarginalSplines):
        bijectors = bijectors[:-1]
        z = apply_bijectors(bijectors, sample.x)[0]
        fit = run_em(sample.with_points(z), fit.responsibilities, 2)
    mixture = fit.mixture

    # Column j of each matrix moves coordinate j by one standard deviation. In `correlated_steps`
    # the other coordinates follow by their regression on it, and in `axis_steps` they stay fixed.
    covariances = mixture.roots @ mixture.roots.mT
    correlated_steps = covariances / np.sqrt(covariances.diagonal(axis1=1, axis2=2))[:, None]
    axis_steps = correlated_steps * np.eye(mixture.dim)

    widening_per_driver = JOINT_WIDENING / np.sqrt(max(len(all_drivers), 1))
    joint = _widen(mixture, widening_per_driver * correlated_steps[:, :, all_drivers])
    necks = [_widen(mixture, NECK_WIDENING * axis_steps[:, :, [j]]) for j in sorted(prior_drivers)]
    # If there are copies for the necks, they share half of the weight.
    shares = [max(len(necks), 1)] + [1] * len(necks)
    return FittedDensity(Mixture.blend([joint, *necks], shares), bijectors)
