"""Measure gradients and curvatures by finite differences, around many points at once."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.utils.arrays import Array

# The k²/2 mixed differences are evaluated in batches of about this many points, to bound memory.
MAX_BATCH_POINTS = 5000


class QuadraticExpansion(NamedTuple):
    """Second-order expansions of the log densities around n points, along k axes.

    The first index is 0 for `Points.log_start` (the log prior) and 1 for `Points.log_ratio` (the
    log likelihood). A sum over that index gives the expansion of the log posterior.
    """

    values: Array  # (2, n)
    grads: Array  # (2, n, k)
    curvatures: Array  # (2, n, k, k): the negative Hessians


def _central_stencil(x: Array, steps: Array) -> Array:
    """Return each point, then the point plus each of its k `steps`, then the point minus each.

    `x` has shape (n, dim), `steps` has (n, k, dim), and the result has (n, 1 + 2k, dim).
    """
    return x[:, None] + np.concatenate([0 * x[:, None], steps, -steps], axis=1)


def expand_from_values(
    x: Array,
    axes: Array,
    width: float,
    path: CountedPath,
    rng: Generator,
    seeds: Array | None = None,
) -> QuadraticExpansion:
    """Expand the log densities around the points `x` (n, dim), from differences of their values.

    The differences span `width` times each of the `axes` (n, dim, k), and take about k²/2
    evaluations for each point. Given `seeds` (n,), a random likelihood uses the same seed for all
    evaluations around a point.
    """

    def log_densities(probes: Array) -> Array:
        """Return both terms of the log posterior (2, n, m) at the `probes` (n, m, dim)."""
        probe_seeds = None if seeds is None else np.repeat(seeds, probes.shape[1])
        points = path.evaluate(probes.reshape(-1, probes.shape[2]), rng, probe_seeds)
        return np.array([points.log_start, points.log_ratio]).reshape(2, len(probes), -1)

    k = axes.shape[2]
    steps = width * axes.mT
    centre, ahead, behind = np.split(log_densities(_central_stencil(x, steps)), [1, k + 1], axis=2)
    grads = (ahead - behind) / (2 * width)
    curvatures = (2 * centre - ahead - behind)[:, :, None] * np.eye(k)
    rows, columns = np.triu_indices(k, 1)
    pairs_per_batch = max(MAX_BATCH_POINTS // len(x), 1)
    for start in range(0, len(rows), pairs_per_batch):
        batch = slice(start, start + pairs_per_batch)
        i, j = rows[batch], columns[batch]
        corners = log_densities(x[:, None] + steps[:, i] + steps[:, j])
        mixed = ahead[..., i] + ahead[..., j] - corners - centre
        curvatures[..., i, j] = curvatures[..., j, i] = mixed
    return QuadraticExpansion(centre[..., 0], grads, curvatures / width**2)


def expand_from_gradients(
    x: Array, axes: Array, width: float, path: CountedPath
) -> QuadraticExpansion:
    """Expand the log densities around the points `x` (n, dim), from differences of the gradient.

    The differences span `width` times each of the `axes` (n, dim, k), and take 2k + 1 evaluations
    for each point. A curvature is NaN if the density is zero at a point that it needs.
    """
    k = axes.shape[2]
    stencil = _central_stencil(x, width * axes.mT)
    points, *gradients = path.differentiate(stencil.reshape(-1, x.shape[1]))
    values = np.array([points.log_start, points.log_ratio]).reshape(2, len(x), -1)
    grads = np.array(gradients).reshape(2, *stencil.shape) @ axes
    grads[:, values[1] == -np.inf] = np.nan
    curvatures = (grads[:, :, k + 1 :] - grads[:, :, 1 : k + 1]) / (2 * width)
    return QuadraticExpansion(values[..., 0], grads[:, :, 0], (curvatures + curvatures.mT) / 2)
