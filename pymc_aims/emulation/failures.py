"""Learn where a solver fails, with a Gaussian process whose sign tells.

It is fitted by expectation propagation (Rasmussen and Williams, 2006, section 3.6), since Laplace's
method overstates the doubt about an edge that no run crosses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from pymc_aims.emulation.regression import squared_distances
from pymc_aims.utils.arrays import Array

LENGTHS, BENDS = (3.0, 12.0), (0.01, 10.0)  # of the edge's bends in the focus's sd; their variances
BLUR = 1e-4  # variance of each run's own noise: an edge is sharp to a hundredth of that sd
SWEEPS, DAMPING = 30, 0.4  # of the parallel updates
MOST = 300  # runs that are fitted, the nearest first


def _kernel(first: Array, second: Array) -> Array:
    products = first @ second.T
    squares, total = squared_distances(first, second, products), 1 + products
    for length, variance in zip(LENGTHS, BENDS, strict=True):
        total += variance * np.exp(-np.minimum(squares / (2 * length**2), 60))
    return total


def _whitening(kernel: Array, precisions: Array) -> Array:
    roots = np.sqrt(precisions)
    factor = cholesky(np.eye(len(roots)) + roots[:, None] * kernel * roots, lower=True)
    return solve_triangular(factor, np.diag(roots), lower=True, check_finite=False)


@dataclass(frozen=True)
class Failures:
    """The process is positive where the solver fails."""

    z: Array
    weights: Array
    whitening: Array

    @classmethod
    def of(cls, z: Array, failed: Array) -> "Failures":
        sizes = np.linalg.norm(z, axis=1)
        nearest = [np.flatnonzero(own)[np.argsort(sizes[own])] for own in (failed, ~failed)]
        rows = np.r_[nearest[0][: MOST // 2], nearest[1]][:MOST]
        z, signs = z[rows], np.where(failed[rows], 1.0, -1.0)
        kernel, (precisions, shifts) = _kernel(z, z), np.zeros((2, len(z)))
        kernel[np.diag_indices(len(z))] *= 1 + 1e-9
        for sweep in range(SWEEPS + 1):
            whitening = _whitening(kernel, precisions)
            explained = whitening @ kernel
            weights = shifts - whitening.T @ (explained @ shifts)
            if sweep == SWEEPS:
                break
            variances = (kernel.diagonal() - (explained**2).sum(0)).clip(BLUR**2)
            others = 1 / (1 / variances - precisions).clip(1 / kernel.diagonal())
            means = others * (kernel @ weights / variances - shifts)
            scores = signs * means / (spreads := np.sqrt(others + BLUR))
            hazards = np.exp(-(scores**2) / 2 - log_ndtr(scores)) / np.sqrt(2 * np.pi)
            bends = (hazards * (scores + hazards)).clip(0, 1) / spreads**2
            new = bends / (1 - others * bends)
            shifts += DAMPING * (
                means * new + signs * hazards / spreads * (1 + others * new) - shifts
            )
            precisions += DAMPING * (new - precisions)
        return cls(z, weights, whitening)

    def fails(self, z: Array) -> Array:
        return _kernel(z, self.z) @ self.weights > 0

    def scores(self, z: Array) -> Array:
        """The process over its standard deviation."""
        kernel = _kernel(z, self.z)
        variances = 1 + (z**2).sum(1) + sum(BENDS) - ((kernel @ self.whitening.T) ** 2).sum(1)
        return kernel @ self.weights / np.sqrt(variances.clip(0) + BLUR / 100)
