"""Give the ends of climbs their normal approximations, and polish them by Newton's method."""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.bfgs import uses_gradient
from pymc_aims.modes.differences import Quadratic, by_gradients, by_values
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

WIDTH = 0.1  # of the differences, in standard deviations: wide enough to ignore rounding noise
GRADIENT_WIDTH = 0.01  # a gradient's first differences suffer less from that noise
ROUNDS = 5  # of measuring along the axes that the last round found
CELL = 1 / np.sqrt(2 * np.pi)  # the standard deviation of a normal as tall as a unit cell
GROWTH = 4.0  # of a rough axis in one round
MISMATCH = 20.0  # factor by which a curvature may differ from one, along axes that are about right
SHORT = 0.25  # the squared length of a last step
LONGEST = 2.0  # of a step along any axis, in standard deviations
MAX_RESCALINGS = 12  # Enough to correct a first guess of a width by a factor of ten million.
SMOOTH_RATIO = 2.0  # At a smooth peak, wide and narrow differences agree to within this factor.
LEAST_CURVATURE = 1e-3  # An averaged curvature is too rough to show a longer ridge than this does.
STRAY = 0.1  # of log density: a last step that loses more has left a curved ridge, and is not taken


def _expand(
    x: Array, axes: Array, path: CountedPath, rng: Generator, width: float | None = None
) -> Quadratic:
    if uses_gradient(path):
        return by_gradients(x, axes, width or GRADIENT_WIDTH, path)
    return by_values(x, axes, width or WIDTH, path, rng)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _with_cells(modes: Modes, discrete: Array) -> Modes:
    """Modes that have axes for the continuous coordinates alone, with those of the integers."""
    if not discrete.any():
        return modes
    cells = np.tile(CELL * np.eye(len(discrete))[:, discrete], (len(modes), 1, 1))
    flat = np.zeros((len(modes), discrete.sum()))
    axes, grads = np.concatenate([modes.axes, cells], axis=2), np.hstack([modes.grads, flat])
    curvatures = np.hstack([modes.curvatures, flat + 1])
    return Modes(modes.x, axes, grads, curvatures, modes.log_start, modes.log_ratio, modes.hits)


def _polished(x: Array, axes: Array, found: Quadratic, path: CountedPath, rng: Generator) -> Modes:
    """The modes a short step from `x`, where the `axes` give the posterior a unit curvature."""
    values, grads, (of_start, _) = found
    steps = grads.sum(0)
    logps = path.evaluate(x + _times(axes, steps), rng).log_target(1.0)
    steps[logps < values.sum(0) - STRAY] = 0
    change = _times(of_start, steps)
    gain = ((grads[0] - change / 2) * steps).sum(1)
    curvatures, directions = np.linalg.eigh(of_start)
    modes = Modes(
        x=x + _times(axes, steps),
        axes=axes @ directions,
        grads=_times(directions.mT, grads[0] - change),
        curvatures=curvatures,
        log_start=values[0] + gain,
        log_ratio=values[1] + (steps**2).sum(1) / 2 - gain,
        hits=np.ones(len(x)),
    )
    return _with_cells(modes, path.target.discrete)


def approximate(x: Array, axes: Array, path: CountedPath, rng: Generator) -> list[Modes | None]:
    """The mode near each of `x` (n, dim), or None where there is no smooth peak.

    `axes` (n, dim, k) roughly span a standard deviation of the k continuous coordinates.
    """
    modes: list[Modes | None] = [None] * len(x)
    rows = np.arange(len(x))
    for _ in range(ROUNDS):
        values, grads, hessians = _expand(x, axes, path, rng)
        smooth = np.isfinite(hessians).all((0, 2, 3)) & np.isfinite(values).all(0)
        hessians[:, ~smooth] = 0
        curvatures, directions = np.linalg.eigh(hessians.sum(0))
        turns = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))[:, None]
        axes, grads, hessians = axes @ turns, _times(turns.mT, grads), turns.mT @ hessians @ turns
        steps = grads.sum(0)
        done = (curvatures[:, 0] > 1 / MISMATCH) & (curvatures[:, -1] < MISMATCH)
        if (done := done & ((steps**2).sum(1) < SHORT)).any():
            found = Quadratic(values[:, done], grads[:, done], hessians[:, done])
            polished = _polished(x[done], axes[done], found, path, rng)
            for k, row in enumerate(rows[done]):
                modes[row] = polished[k : k + 1]
        if not (going := smooth & ~done).any():
            break
        steps /= np.maximum(1, np.abs(steps).max(1, keepdims=True) / LONGEST)
        x, axes, rows = (x + _times(axes, steps))[going], axes[going], rows[going]
    return modes


def _second_differences(x: Array, steps: Array, path: CountedPath, rng: Generator) -> Array:
    """Return the curvature at `x` along each coordinate, times the square of its step (dim,)."""
    points = np.vstack([x, x + np.diag(steps), x - np.diag(steps)])
    logp = path.evaluate(points, rng).log_target(1.0)
    return 2 * logp[0] - logp[1:].reshape(2, -1).sum(0)


def normal_around(x: Array, axes: Array, path: CountedPath, rng: Generator) -> Modes:
    """Return a normal approximation around the optimum `x`, even if that is not a smooth peak.

    `axes` (dim, dim) are a first guess at its shape, and all coordinates must be continuous. At a
    kink, as under Laplace noise, the curvature says nothing of the width. It is then averaged over
    a standard deviation along each coordinate, which leaves independent coordinates uncorrelated.
    """
    steps = 1 / np.sqrt((np.linalg.pinv(axes) ** 2).sum(0) + 1e-300)
    for _ in range(MAX_RESCALINGS):
        wide = np.clip(_second_differences(x, steps, path, rng), GROWTH**-2, GROWTH**2)
        steps = steps / np.sqrt(wide)
        if (np.abs(np.log(wide)) < np.log(SMOOTH_RATIO)).all():
            break
    narrow = _second_differences(x, WIDTH * steps, path, rng) / WIDTH**2
    smooth = ((narrow > 1 / SMOOTH_RATIO) & (narrow < SMOOTH_RATIO)).all()
    if smooth and (mode := approximate(x[None], np.diag(steps)[None], path, rng)[0]):
        return mode
    values, _, hessians = _expand(x[None], np.diag(steps)[None], path, rng, 1.0)
    hessian = np.nan_to_num(hessians.sum(0)[0], posinf=0, neginf=0)
    np.fill_diagonal(hessian, 1)
    curvatures, directions = np.linalg.eigh(hessian)
    axes = steps[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))
    flat = np.zeros((1, len(x)))
    return Modes(x[None], axes[None], flat, flat, values[0], values[1], np.ones(1))


def rough(x: Array, axes: Array, path: CountedPath, rng: Generator) -> Modes:
    """A mode at the point `x` that is no smooth peak, with all its curvature put down to the data.

    Each of the `axes` is scaled until the log density falls by a half on its gentler side.
    """
    point = path.evaluate(x[None], rng)
    hessian = _expand(point.x, axes[None], path, rng).curvatures.sum(0)[0]
    axes = axes @ np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))[1]
    for _ in range(ROUNDS):
        logps = path.evaluate(np.vstack([x + axes.T, x - axes.T]), rng).log_target(1.0)
        falls = point.log_target(1.0) - logps.reshape(2, -1).max(0)
        axes = axes / np.sqrt(np.clip(2 * falls, 1 / GROWTH**2, GROWTH**2))
    flat = np.zeros((1, axes.shape[1]))
    mode = Modes(point.x, axes[None], flat, flat, point.log_start, point.log_ratio, np.ones(1))
    return _with_cells(mode, path.target.discrete)
