"""Estimates from importance weights, with their standard errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_aims.core.path import NormalisedDensity
from pymc_aims.rare.event import EventPoints
from pymc_aims.rare.proposals import DensityMixture
from pymc_aims.utils.arrays import Array, finite_or_neg_inf, normalised_weights


class ImportanceSample(NamedTuple):
    """A proposal, and its evaluated draws."""

    proposal: NormalisedDensity
    points: EventPoints

    def log_weights(self) -> Array:
        """Return the log weights (n,) for the whole density. Their mean estimates its mass."""
        return finite_or_neg_inf(self.points.logp - self.proposal.log_density(self.points.z))

    def log_weights_inside(self) -> Array:
        """Return the log weights (n,) for the density inside the event, and −inf outside it."""
        return finite_or_neg_inf(self.points.logp_inside - self.proposal.log_density(self.points.z))


def log_mean_weight(log_weights: Array) -> tuple[float, float]:
    """Return the log of the mean weight, and the relative standard error of that mean."""
    if log_weights.max() == -np.inf:
        return -np.inf, np.inf
    n = len(log_weights)
    relative_se = np.linalg.norm(normalised_weights(log_weights) - 1 / n)
    return float(logsumexp(log_weights) - np.log(n)), float(relative_se)


def share_of_mass(samples: Sequence[ImportanceSample], inside: Array) -> tuple[float, float]:
    """Return the share of an unnormalised density's mass that lies in a set, and its error.

    `inside` marks the draws that are in the set, for all `samples` concatenated. Each draw is
    weighted against the mixture of all the proposals (Veach and Guibas, 1995). The same weights
    measure the set and the whole density, so the share cannot exceed one.
    """
    sizes = np.array([len(sample.points.z) for sample in samples])
    pooled = ImportanceSample(
        DensityMixture([sample.proposal for sample in samples], sizes / sizes.sum()),
        EventPoints.join([sample.points for sample in samples]),
    )
    weights = normalised_weights(pooled.log_weights())
    share = min(float(weights @ inside), 1.0)
    # This is the delta method for a ratio. The samples have fixed sizes, so their variances add.
    residuals = np.split(weights * (inside - share), sizes.cumsum()[:-1])
    return share, float(np.sqrt(sum(len(each) * each.var() for each in residuals)))
