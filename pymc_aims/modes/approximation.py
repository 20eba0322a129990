"""Fit a normal approximation at the point where an optimisation ended.

BFGS leaves only a rough estimate of a mode's position and shape. The functions here measure the
curvature by finite differences, and differ in how they treat an optimum that is not a smooth peak,
such as a kink or a point on a constraint:

- `approximate_smooth_modes` refines many optima by Newton's method, and rejects such an optimum.
- `approximate_nonsmooth_mode` takes its widths from how fast the density falls along each axis.
- `approximate_any_mode` tests for smoothness, and otherwise averages the curvature over a
  standard deviation.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.differences import (
    QuadraticExpansion,
    expand_from_gradients,
    expand_from_values,
)
from pymc_aims.modes.gradients import uses_gradient
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

# Differences of the log density span this many standard deviations, which is wide enough that
# rounding noise does not matter. Differences of the gradient suffer less, and can be narrower.
VALUE_DIFFERENCE_WIDTH = 0.1
GRADIENT_DIFFERENCE_WIDTH = 0.01

# Each Newton iteration measures the curvature along the axes that the previous one found.
MAX_NEWTON_STEPS = 5
# A Newton step moves at most this many standard deviations along any axis.
MAX_STEP_LENGTH = 2.0
# Newton's method has converged when every curvature along the current axes is within this factor
# of one.
MAX_CURVATURE_MISMATCH = 20.0
# The squared length of the next step, in standard deviations, must also be under this bound.
MAX_FINAL_SQUARED_STEP = 0.25
# The final step is not taken if it loses more log density than this, since it has then left a
# curved ridge.
MAX_FINAL_STEP_LOSS = 0.1

# One rescaling changes the length of an axis by at most this factor.
MAX_RESCALING_FACTOR = 4.0
# `approximate_nonsmooth_mode` rescales its axes this many times.
NONSMOOTH_RESCALINGS = 5
# `approximate_any_mode` rescales up to this many times, which can correct a first guess of a width
# by a factor of ten million.
MAX_RESCALINGS = 12
# At a smooth peak, the curvatures from wide and from narrow differences agree within this factor.
# `_conditional_sds` also stops rescaling once every curvature is within this factor of one.
MAX_SMOOTH_RATIO = 2.0
# This is a lower bound on a curvature that was averaged over a standard deviation. Such an average
# is too inexact for a smaller value, which would mean a very long axis, to be trusted.
MIN_AVERAGED_CURVATURE = 1e-3

# An integer coordinate gets this standard deviation. The normal's peak density is then one, like
# that of the uniform distribution on the values that round to the integer.
INTEGER_SD = 1 / np.sqrt(2 * np.pi)


def _expand(
    x: Array, axes: Array, path: CountedPath, rng: Generator, width: float | None = None
) -> QuadraticExpansion:
    """Expand the densities around `x` (n, dim), using the model's gradient if that is cheaper."""
    if uses_gradient(path):
        return expand_from_gradients(x, axes, width or GRADIENT_DIFFERENCE_WIDTH, path)
    return expand_from_values(x, axes, width or VALUE_DIFFERENCE_WIDTH, path, rng)


def _matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _add_integer_axes(modes: Modes, discrete: Array) -> Modes:
    """Complete modes that have axes only for the continuous coordinates.

    Each integer gets an axis with a prior curvature of one, so its width is the same at every β.
    """
    if not discrete.any():
        return modes
    integer_axes = np.tile(INTEGER_SD * np.eye(len(discrete))[:, discrete], (len(modes), 1, 1))
    shape = (len(modes), discrete.sum())
    axes = np.concatenate([modes.axes, integer_axes], axis=2)
    grads = np.hstack([modes.grads, np.zeros(shape)])
    curvatures = np.hstack([modes.curvatures, np.ones(shape)])
    return Modes(modes.x, axes, grads, curvatures, modes.log_start, modes.log_ratio, modes.hits)


def _take_final_step(
    x: Array, axes: Array, expansion: QuadraticExpansion, path: CountedPath, rng: Generator
) -> Modes:
    """Return the modes that lie one short Newton step from the points `x` (n, dim).

    The posterior must have unit curvature along the `axes`, so that the step equals the gradient.
    The densities at the modes are predicted from the `expansion` around `x`.
    """
    values, grads, (prior_hessians, _) = expansion
    steps = grads.sum(0)
    logps = path.evaluate(x + _matvec(axes, steps), rng).log_target(1.0)
    steps[logps < values.sum(0) - MAX_FINAL_STEP_LOSS] = 0
    prior_grad_drop = _matvec(prior_hessians, steps)
    prior_gain = ((grads[0] - prior_grad_drop / 2) * steps).sum(1)
    posterior_gain = (steps**2).sum(1) / 2
    # Any rotation of the axes keeps the posterior's unit curvature. `Modes` needs the rotation
    # that makes the prior's curvature diagonal too.
    prior_curvatures, rotations = np.linalg.eigh(prior_hessians)
    modes = Modes(
        x=x + _matvec(axes, steps),
        axes=axes @ rotations,
        grads=_matvec(rotations.mT, grads[0] - prior_grad_drop),
        curvatures=prior_curvatures,
        log_start=values[0] + prior_gain,
        log_ratio=values[1] + posterior_gain - prior_gain,
        hits=np.ones(len(x)),
    )
    return _add_integer_axes(modes, path.target.discrete)


def approximate_smooth_modes(
    x: Array, axes: Array, path: CountedPath, rng: Generator
) -> list[Modes | None]:
    """Return the mode near each row of `x` (n, dim), or None where Newton's method finds none.

    `axes` (n, dim, k) are a first guess at each mode's axes in the k continuous coordinates.
    """
    modes: list[Modes | None] = [None] * len(x)
    rows = np.arange(len(x))  # These are the positions in `modes` of the unfinished points.
    for _ in range(MAX_NEWTON_STEPS):
        values, grads, hessians = _expand(x, axes, path, rng)
        finite = np.isfinite(hessians).all((0, 2, 3)) & np.isfinite(values).all(0)
        hessians[:, ~finite] = 0

        # Change to axes along which the posterior has unit curvature.
        curvatures, directions = np.linalg.eigh(hessians.sum(0))
        basis = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))[:, None]
        axes = axes @ basis
        grads = _matvec(basis.mT, grads)
        hessians = basis.mT @ hessians @ basis
        steps = grads.sum(0)

        converged = (
            (curvatures[:, 0] > 1 / MAX_CURVATURE_MISMATCH)
            & (curvatures[:, -1] < MAX_CURVATURE_MISMATCH)
            & ((steps**2).sum(1) < MAX_FINAL_SQUARED_STEP)
        )
        if converged.any():
            expansion = QuadraticExpansion(
                values[:, converged], grads[:, converged], hessians[:, converged]
            )
            found = _take_final_step(x[converged], axes[converged], expansion, path, rng)
            for k, row in enumerate(rows[converged]):
                modes[row] = found[k : k + 1]

        unfinished = finite & ~converged
        if not unfinished.any():
            break
        steps /= np.maximum(1, np.abs(steps).max(1, keepdims=True) / MAX_STEP_LENGTH)
        x = x + _matvec(axes, steps)
        x, axes, rows = x[unfinished], axes[unfinished], rows[unfinished]
    return modes


def approximate_nonsmooth_mode(x: Array, axes: Array, path: CountedPath, rng: Generator) -> Modes:
    """Return a normal approximation at a point `x` (dim,) where Newton's method has failed.

    `axes` (dim, k) are a first guess for the k continuous coordinates. They are rotated to the
    Hessian's eigenvectors, and each is scaled until the log density falls by 1/2 over its length,
    on the side where it falls less. All of the curvature is attributed to the likelihood.
    """
    point = path.evaluate(x[None], rng)
    hessian = _expand(point.x, axes[None], path, rng).curvatures.sum(0)[0]
    axes = axes @ np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))[1]
    for _ in range(NONSMOOTH_RESCALINGS):
        logps = path.evaluate(np.vstack([x + axes.T, x - axes.T]), rng).log_target(1.0)
        drops = point.log_target(1.0) - logps.reshape(2, -1).max(0)
        axes = axes / np.sqrt(_clip_curvatures(2 * drops))
    zeros = np.zeros((1, axes.shape[1]))
    mode = Modes(point.x, axes[None], zeros, zeros, point.log_start, point.log_ratio, np.ones(1))
    return _add_integer_axes(mode, path.target.discrete)


def _clip_curvatures(curvatures: Array) -> Array:
    """Bound the curvatures along some axes, so that one rescaling changes no axis too much."""
    return np.clip(curvatures, 1 / MAX_RESCALING_FACTOR**2, MAX_RESCALING_FACTOR**2)


def _second_differences(x: Array, steps: Array, path: CountedPath, rng: Generator) -> Array:
    """Return the curvature at `x` along each coordinate, times the square of its step (dim,)."""
    points = np.vstack([x, x + np.diag(steps), x - np.diag(steps)])
    logp = path.evaluate(points, rng).log_target(1.0)
    return 2 * logp[0] - logp[1:].reshape(2, -1).sum(0)


def _conditional_sds(x: Array, axes: Array, path: CountedPath, rng: Generator) -> Array:
    """Return each coordinate's standard deviation (dim,), with the others held at `x`.

    The values that the `axes` imply are rescaled until a step of that size to either side of `x`
    lowers the log density by about 1/2 on average.
    """
    sds = 1 / np.sqrt((np.linalg.pinv(axes) ** 2).sum(0) + 1e-300)
    for _ in range(MAX_RESCALINGS):
        curvatures = _clip_curvatures(_second_differences(x, sds, path, rng))
        sds = sds / np.sqrt(curvatures)
        if (np.abs(np.log(curvatures)) < np.log(MAX_SMOOTH_RATIO)).all():
            break
    return sds


def approximate_any_mode(x: Array, axes: Array, path: CountedPath, rng: Generator) -> Modes:
    """Return a normal approximation around the optimum `x`, even if that is not a smooth peak.

    `axes` (dim, dim) are a first guess at its shape, and all coordinates must be continuous. At a
    kink, as under Laplace noise, the curvature says nothing about the width. It is then averaged
    over a standard deviation along each coordinate, which leaves independent coordinates
    uncorrelated.
    """
    sds = _conditional_sds(x, axes, path, rng)
    width = VALUE_DIFFERENCE_WIDTH
    # The `sds` make wide differences give a curvature of about one. Narrow differences agree only
    # at a smooth peak.
    narrow = _second_differences(x, width * sds, path, rng) / width**2
    if ((narrow > 1 / MAX_SMOOTH_RATIO) & (narrow < MAX_SMOOTH_RATIO)).all():
        mode = approximate_smooth_modes(x[None], np.diag(sds)[None], path, rng)[0]
        if mode is not None:
            return mode
    values, _, hessians = _expand(x[None], np.diag(sds)[None], path, rng, width=1.0)
    hessian = np.nan_to_num(hessians.sum(0)[0], posinf=0, neginf=0)
    np.fill_diagonal(hessian, 1)
    curvatures, directions = np.linalg.eigh(hessian)
    curvatures = np.maximum(np.abs(curvatures), MIN_AVERAGED_CURVATURE)
    axes = sds[:, None] * directions / np.sqrt(curvatures)
    zeros = np.zeros((1, len(x)))
    return Modes(x[None], axes[None], zeros, zeros, values[0], values[1], np.ones(1))
