"""The parts of a BFGS iteration that need no state: the Hessian updates and the line search.

Every array has a row for each of n optimisations. The optimiser maximises, so an "inverse Hessian"
(n, dim, dim) is that of the negative log posterior. In the notation of Nocedal and Wright (2006),
it is H, `steps` (n, dim) are s, and `grad_drops` (n, dim) are y: the gradient of the log posterior
before the step, less the gradient after it.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.utils.arrays import Array

# An inverse Hessian that has proved too small is scaled up by at most this factor in one update.
MAX_GROWTH = 10.0
# It is scaled up by this factor after a step along which the log density was not concave.
GROWTH_WITHOUT_CURVATURE = 4.0

# A rejected step is shortened by a factor in this range. Such bounds are the usual safeguard of a
# backtracking line search.
BACKTRACK_RANGE = (0.05, 0.5)
# The line search tries at most this many lengths of a step.
MAX_LINE_SEARCH_TRIALS = 8
# From one trial to the next, the length changes by a factor in this range.
LENGTH_FACTOR_RANGE = (0.1, 5.0)
# The line search ends when the logarithm of that factor is smaller than this in magnitude.
LOG_LENGTH_TOLERANCE = 0.2


def _secant_terms(
    inverse_hessians: Array, steps: Array, grad_drops: Array
) -> tuple[Array, Array, Array, Array]:
    """Return sᵀy (n,), Hy (n, dim), yᵀHy (n,), and the rows in which the BFGS update is valid.

    The update keeps H positive definite only if the curvature sᵀy along the step is positive.
    """
    sy = (steps * grad_drops).sum(1)
    hy = (inverse_hessians @ grad_drops[..., None])[..., 0]
    yhy = (grad_drops * hy).sum(1)
    return sy, hy, yhy, (sy > 0) & np.isfinite(yhy) & (yhy > 0)


def self_scaling_update(
    inverse_hessians: Array, steps: Array, grad_drops: Array, is_first: Array
) -> Array:
    """Rescale the inverse Hessians by sᵀy / yᵀHy, and return their BFGS update.

    At an optimisation's first update, which `is_first` (n,) marks, the factor is unrestricted
    because the initial matrix is only a guess. Later, it can only enlarge the matrix.
    """
    sy, hy, yhy, valid = _secant_terms(inverse_hessians, steps, grad_drops)
    growth = np.where(is_first, sy / yhy, np.clip(sy / yhy, 1, MAX_GROWTH))
    rescaled = inverse_hessians * np.where(valid, growth, GROWTH_WITHOUT_CURVATURE)[:, None, None]
    # The update is written as H + u vᵀ + v uᵀ.
    v = steps / sy[:, None]
    u = ((sy + growth * yhy) / 2)[:, None] * v - hy * growth[:, None]
    correction = u[:, :, None] * v[:, None]
    return rescaled + np.where(valid[:, None, None], correction + correction.mT, 0)


def preconditioned_update(
    inverse_hessians: Array, steps: Array, grad_drops: Array, grads: Array
) -> Array:
    """Return the BFGS update of inverse Hessians that started from a known covariance.

    They are never rescaled as a whole, which would spoil what the preconditioner knows about other
    directions. A step that meets no curvature enlarges the matrix in its own direction only.
    `grads` (n, dim) are the gradients before the steps.
    """
    sy, hy, yhy, valid = _secant_terms(inverse_hessians, steps, grad_drops)
    # The update is written as H + u vᵀ + v uᵀ.
    v = steps / sy[:, None]
    u = ((sy + yhy) / 2)[:, None] * v - hy
    growth = (GROWTH_WITHOUT_CURVATURE - 1) / 2 / (steps * grads).sum(1, keepdims=True)
    u = np.where(valid[:, None], u, growth * steps)
    v = np.where(valid[:, None], v, steps)
    correction = u[:, :, None] * v[:, None]
    return inverse_hessians + correction + correction.mT


def line_search(
    x: Array, logps: Array, steps: Array, linear_gains: Array, path: CountedPath, rng: Generator
) -> Array:
    """Return the multiple (n,) of each step from `x` that gains the most log density.

    `linear_gains` (n,) are the gains that the gradient predicts for the whole `steps`. Each trial
    goes to the maximum of the parabola that has this slope at `x` and passes through the previous
    trial. If no trial gains anything, the result is the smallest backtracking factor.
    """
    n = len(x)
    best_lengths = np.full(n, BACKTRACK_RANGE[0])
    best_gains = np.zeros(n)
    lengths = np.ones(n)
    rows = np.arange(n)
    for _ in range(MAX_LINE_SEARCH_TRIALS):
        points = path.evaluate(x[rows] + lengths[rows, None] * steps[rows], rng)
        gains = points.log_target(1.0) - logps[rows]
        improved = gains > best_gains[rows]
        best_lengths[rows[improved]] = lengths[rows[improved]]
        best_gains[rows[improved]] = gains[improved]
        shortfalls = (1 - gains / (linear_gains * lengths)[rows]).clip(1e-9)
        factors = np.nan_to_num(1 / (2 * shortfalls)).clip(*LENGTH_FACTOR_RANGE)
        lengths[rows] *= factors
        far_from_best = np.abs(np.log(factors)) > LOG_LENGTH_TOLERANCE
        rows = rows[(best_gains[rows] == 0) | (improved & far_from_best)]
        if not len(rows):
            break
    return best_lengths
