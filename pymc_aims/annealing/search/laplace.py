"""Measure the curvature at a summit, and polish its position by Newton's method."""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.search.ascent import uses_gradient
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.base.arrays import Array

WIDTH = 0.1  # of the differences, in standard deviations: wide enough to ignore rounding noise
ROUNDS = 5  # of measuring along the axes that the last round found
CELL = 1 / np.sqrt(2 * np.pi)  # the standard deviation of a normal as tall as a unit cell
GROWTH = 4.0  # of a rough axis in one round
BATCH = 5000  # bounds the memory of the dim²/2 differences
CURVATURES = (0.05, 20)  # along axes that are about right
SHORT = 0.25  # the squared length of a last step
STRAY = 0.1  # of log density: a last step that loses more has left a curved ridge, and is not taken


def _expand(x: Array, axes: Array, meter: Meter, rng: Generator) -> tuple[Array, Array, Array]:
    """Values (2,), gradients (2, k) and negative Hessians (2, k, k) along the k `axes`.

    Index 0 is the log prior, and 1 the log likelihood.
    """
    k = axes.shape[1]
    width = WIDTH / 10 if uses_gradient(meter) else WIDTH
    steps = width * axes.T
    star = np.vstack([x, x + steps, x - steps])
    if uses_gradient(meter):
        points, *parts = meter.differentiate(star)
        slopes = np.array(parts) @ axes
        bends = (slopes[:, k + 1 :] - slopes[:, 1 : k + 1]) / (2 * width)
        bends[:, points.log_like[1:].reshape(2, k).min(0) == -np.inf] = np.nan
        return np.r_[points.log_prior[0], points.log_like[0]], slopes[:, 0], (bends + bends.mT) / 2

    def values(probes: Array) -> Array:
        points = meter.evaluate(probes, rng)
        return np.array([points.log_start, points.log_tilt])

    centre, ahead, behind = np.split(values(star), [1, k + 1], axis=1)
    bends = (2 * centre - ahead - behind)[:, None] * np.eye(k)
    rows, columns = np.triu_indices(k, 1)
    for start in range(0, len(rows), BATCH):
        i, j = rows[start : start + BATCH], columns[start : start + BATCH]
        corners = values(x + steps[i] + steps[j])
        bends[:, i, j] = bends[:, j, i] = ahead[:, i] + ahead[:, j] - corners - centre
    return centre[:, 0], (ahead - behind) / (2 * width), bends / width**2


def approximate(x: Array, axes: Array, meter: Meter, rng: Generator) -> Modes | None:
    """The mode near `x`, or None if there is no smooth peak there.

    `axes` (dim, k) roughly span a standard deviation of the k continuous coordinates.
    """
    for _ in range(ROUNDS):
        values, slopes, bends = _expand(x, axes, meter, rng)
        if not (np.isfinite(bends).all() and np.isfinite(values).all()):
            return None
        curvatures, directions = np.linalg.eigh(bends.sum(0))
        turn = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        step, axes = slopes.sum(0) @ turn, axes @ turn
        if CURVATURES[0] < curvatures[0] <= curvatures[-1] < CURVATURES[1] and step @ step < SHORT:
            break
        x = x + axes @ step / max(1, np.abs(step).max() / 2)
    else:
        return None
    if meter.evaluate((x + axes @ step)[None], rng).log_target(1.0)[0] < values.sum() - STRAY:
        step = 0 * step
    prior_slopes, prior_bends = slopes[0] @ turn, turn.T @ bends[0] @ turn
    prior_gain = prior_slopes @ step - step @ prior_bends @ step / 2
    curvatures, directions = np.linalg.eigh(prior_bends)
    cells = CELL * np.eye(len(x))[:, meter.target.lattice]
    return Modes(
        x=(x + axes @ step)[None],
        axes=np.hstack([axes @ directions, cells])[None],
        slopes=np.r_[(prior_slopes - prior_bends @ step) @ directions, 0 * cells[0]][None],
        curvatures=np.r_[curvatures, np.ones(cells.shape[1])][None],
        log_start=np.array([values[0] + prior_gain]),
        log_tilt=np.array([values[1] + step @ step / 2 - prior_gain]),
        hits=np.ones(1),
    )


def rough(x: Array, axes: Array, meter: Meter, rng: Generator) -> Modes:
    """A mode at `x` that is no smooth peak, all of whose curvature is put down to the data.

    Each of the `axes` is scaled until the log density falls by a half on its gentler side.
    """
    point, cells = meter.evaluate(x[None], rng), CELL * np.eye(len(x))[:, meter.target.lattice]
    _, _, bends = _expand(x, axes, meter, rng)
    axes = axes @ np.linalg.eigh(np.nan_to_num(bends.sum(0), posinf=0, neginf=0))[1]
    for _ in range(ROUNDS):
        heights = meter.evaluate(np.vstack([x + axes.T, x - axes.T]), rng).log_target(1.0)
        falls = point.log_target(1.0) - heights.reshape(2, -1).max(0)
        axes = axes / np.sqrt(np.clip(2 * falls, 1 / GROWTH**2, GROWTH**2))
    curvatures = np.r_[np.zeros(axes.shape[1]), np.ones(cells.shape[1])][None]
    axes = np.hstack([axes, cells])[None]
    return Modes(
        point.x, axes, 0 * point.x, curvatures, point.log_start, point.log_tilt, np.ones(1)
    )
