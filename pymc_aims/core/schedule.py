"""Choose each level's inverse temperature (section 2.2 of the paper)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pymc_aims.core.particles import Particles
from pymc_aims.utils.arrays import normalised_weights

# The smallest step in β. It is small enough to flatten even a log likelihood near overflow.
MIN_BETA_STEP = 1e-305


def surviving_share(particles: Particles, step: float) -> float:
    """Return the share of the ESS that is left after β increases by `step`.

    For equal weights this is the ESS of equation 20, divided by the number of points. Points of
    zero likelihood are left out, since any step removes them, however small it is.
    """
    feasible = particles.points.log_like > -np.inf
    log_ratio = particles.points.log_ratio[feasible]
    weights = normalised_weights(particles.log_weights[feasible])
    ratios = np.exp(step * (log_ratio - log_ratio.max()))
    return float((weights @ ratios) ** 2 / (weights @ ratios**2))


@dataclass(frozen=True)
class Schedule:
    """The rule that chooses each β.

    By default each step keeps the share `threshold` of the ESS, which is the paper's γ. If `betas`
    is given, those increasing values are used instead, and the last must be 1.
    """

    threshold: float = 0.5
    betas: tuple[float, ...] | None = None

    def next_beta(self, beta: float, particles: Particles) -> float:
        """Return the β that follows `beta`, by solving equation 21 for the level's `particles`."""
        if self.betas is not None:
            return next(fixed for fixed in self.betas if fixed > beta)

        def excess(log_step: float) -> float:
            return surviving_share(particles, np.exp(log_step)) - self.threshold

        # Steps span many orders of magnitude, so the root is found on a logarithmic scale. The
        # lower limit ensures that the step is not lost to rounding when it is added to β.
        low, high = np.log(max(MIN_BETA_STEP, 1e-12 * beta)), np.log(1 - beta)
        if low >= high or excess(high) >= 0:
            return 1.0
        log_step = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-6)
        return min(beta + float(np.exp(log_step)), 1.0)
