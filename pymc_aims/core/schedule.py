"""Choose each level's inverse temperature (section 2.2 of the paper)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pymc_aims.core.particles import Particles
from pymc_aims.utils.arrays import normalised

SMALLEST_STEP = 1e-305  # tames any finite log likelihood


def surviving_share(particles: Particles, step: float) -> float:
    """The share of the effective sample size that survives a `step` in β.

    For equal weights this is the paper's ESS over N. Points of zero likelihood are left out,
    since no step is small enough to keep them.
    """
    alive = particles.points.log_like > -np.inf
    log_ratio, weights = particles.points.log_ratio[alive], normalised(particles.log_weights[alive])
    ratios = np.exp(step * (log_ratio - log_ratio.max()))
    return float((weights @ ratios) ** 2 / (weights @ ratios**2))


@dataclass(frozen=True)
class Schedule:
    """The fixed `betas`, ending at 1; or else steps that keep `threshold` of the ESS."""

    threshold: float = 0.5
    betas: tuple[float, ...] | None = None

    def next_beta(self, beta: float, particles: Particles) -> float:
        if self.betas is not None:
            return next(fixed for fixed in self.betas if fixed > beta)

        def excess(log_step: float) -> float:
            return surviving_share(particles, np.exp(log_step)) - self.threshold

        low, high = np.log(max(SMALLEST_STEP, 1e-12 * beta)), np.log(1 - beta)
        if low >= high or excess(high) >= 0:
            return 1.0
        log_step = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-6)
        return min(beta + float(np.exp(log_step)), 1.0)
