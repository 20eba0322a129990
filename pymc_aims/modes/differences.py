"""Slopes and curvatures by finite differences, at many points in one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.utils.arrays import Array

BATCH = 5000  # points; it bounds the memory of the k²/2 differences


class Quadratic(NamedTuple):
    """Expansions around n points, along k axes. The first index is the term of `Points`:
    0 for the log density of the path's start, and 1 for the log tilt.
    """

    values: Array  # (2, n)
    grads: Array  # (2, n, k)
    curvatures: Array  # (2, n, k, k): the negative Hessians


def _star(x: Array, steps: Array) -> Array:
    """Each point, then a step ahead along each axis, then one back: (n, 1 + 2k, dim)."""
    return x[:, None] + np.concatenate([0 * x[:, None], steps, -steps], axis=1)


def _evaluator(path: CountedPath, rng: Generator, seeds: Array | None) -> Callable[[Array], Array]:
    def terms(probes: Array) -> Array:
        own = None if seeds is None else np.repeat(seeds, probes.shape[1])
        points = path.evaluate(probes.reshape(-1, probes.shape[2]), rng, own)
        return np.array([points.log_start, points.log_ratio]).reshape(2, len(probes), -1)

    return terms


def by_values(
    x: Array,
    axes: Array,
    width: float,
    path: CountedPath,
    rng: Generator,
    seeds: Array | None = None,
) -> Quadratic:
    """At `x` (n, dim), by differences over this `width` of the `axes` (n, dim, k).

    A random likelihood keeps one of the `seeds` (n,) around each point.
    """
    terms, steps, k = _evaluator(path, rng, seeds), width * axes.mT, axes.shape[2]
    centre, ahead, behind = np.split(terms(_star(x, steps)), [1, k + 1], axis=2)
    curvatures = (2 * centre - ahead - behind)[:, :, None] * np.eye(k)
    (rows, columns), chunk = np.triu_indices(k, 1), max(BATCH // len(x), 1)
    for start in range(0, len(rows), chunk):
        i, j = rows[start : start + chunk], columns[start : start + chunk]
        corners = terms(x[:, None] + steps[:, i] + steps[:, j])
        mixed = ahead[..., i] + ahead[..., j] - corners - centre
        curvatures[..., i, j] = curvatures[..., j, i] = mixed
    return Quadratic(centre[..., 0], (ahead - behind) / (2 * width), curvatures / width**2)


def by_gradients(x: Array, axes: Array, width: float, path: CountedPath) -> Quadratic:
    """The same from differences of the gradient, which take 2k + 1 evaluations for each point."""
    star, k = _star(x, width * axes.mT), axes.shape[2]
    points, *gradients = path.differentiate(star.reshape(-1, x.shape[1]))
    values = np.array([points.log_start, points.log_ratio]).reshape(2, len(x), -1)
    grads = np.array(gradients).reshape(2, *star.shape) @ axes
    grads[:, values[1] == -np.inf] = np.nan
    changes = (grads[:, :, k + 1 :] - grads[:, :, 1 : k + 1]) / (2 * width)
    return Quadratic(values[..., 0], grads[:, :, 0], (changes + changes.mT) / 2)
