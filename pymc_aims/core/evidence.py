"""The evidence, by bridge sampling between a level's states and its candidates (Meng & Wong, 1996).

The candidates have a known density and the states follow the posterior, so the estimate costs no
evaluations. The states are picked from among the candidates, which makes the two dependent; the
error is therefore taken from whole strands, which are independent of each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit

from pymc_aims.utils.arrays import Array, log_sum_exp, normalised

USUAL_DRAWS = 2000  # the errors that a run aims at are for so many, and grow with fewer
# Times the heaviest candidate's share: the mass to expect beyond it, under a tail of Pareto's
# k = 1/2. No spread of the others shows that, and it matters only where the tail is heavy.
UNSEEN = 2.0
TOP = 0.02  # share of the states, those of the highest ratios, whose region is examined


class Evidence(NamedTuple):
    log_z: float
    se: float


def bridge(states: Array, candidates: Array, size: float) -> Evidence:
    """From log ratios π/ν, each of shape (steps, strands); `size` is the states' effective one."""
    if not np.isfinite(candidates).any():
        return Evidence(np.nan, np.inf)
    log_odds = np.log(size / candidates.size)

    def terms(log_z: float) -> tuple[Array, Array]:
        shift = log_odds - log_z
        return log_expit(candidates + shift) - log_odds, log_expit(-states - shift)

    def imbalance(log_z: float) -> float:
        above, below = terms(log_z)
        return log_sum_exp(above) - log_sum_exp(below) + np.log(states.size / candidates.size)

    low, high = min(states.min(), candidates.max()), max(states.max(), candidates.max())
    margin = 50 + 1e-9 * max(abs(low), abs(high))  # which rounding cannot swallow
    log_z = brentq(imbalance, low - margin, high + margin, xtol=1e-9, maxiter=2000)
    above, below = (normalised(term) for term in terms(log_z))
    influence = above.sum(0) - below.sum(0)
    se = np.hypot(influence.std(ddof=1) * np.sqrt(len(influence)), UNSEEN * above.max())
    return Evidence(float(log_z), float(se))


def unvisited_mass(states: Array, candidates: Array, log_z: float) -> float:
    """The posterior mass that candidates of high ratio claim, beyond what the states give them.

    It is near zero unless the ratios have a heavy tail: a region that is proposed too seldom
    for the strands to weigh it.
    """
    high = candidates[candidates > np.quantile(states, 1 - TOP) + 1e-9]
    if not len(high):
        return 0.0
    claimed = np.exp(min(log_sum_exp(high) - np.log(candidates.size) - log_z, 50))
    return float(claimed / (claimed + 1 - TOP) - TOP)
