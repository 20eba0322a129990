"""Examine the largest importance weights π / ν, where the proposal ν has lighter tails than π.

An MCMC chain that reaches a point with c times the mean weight stays there for about c steps.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array, normalised_weights
from pymc_aims.utils.pareto import pareto_shape

# A candidate belongs to the tail only if its weight exceeds this multiple of the mean weight.
MIN_TAIL_WEIGHT_RATIO = 8.0


class Tail(NamedTuple):
    """The candidates' log importance weights, and the posterior mass in their upper tail."""

    # log(π / ν) at every candidate, in the tail or not.
    log_ratios: Array
    # The share of the total weight that is at candidates where an MCMC chain would get stuck.
    mass: float

    @property
    def pareto_k(self) -> float:
        """The Pareto k of the weights.

        A nearly perfect proposal may have a large k in a tail without mass, so judge it together
        with `mass`.
        """
        return pareto_shape(self.log_ratios) if self.mass < 1 else np.inf


def weight_tail(log_ratios: Array, thinning: float) -> Tail:
    """Return the tail of the candidates' log importance weights, `log_ratios`.

    The MCMC chains keep every `thinning`-th state, so a short stay at one point does no harm. A
    candidate is in the tail only if the expected stay there exceeds twice that gap.
    """
    if not np.isfinite(log_ratios).any():
        return Tail(log_ratios, 1.0)
    weights = normalised_weights(log_ratios)
    sticky = weights * len(weights) > max(MIN_TAIL_WEIGHT_RATIO, 2 * thinning)
    return Tail(log_ratios, float(weights[sticky].sum()))
