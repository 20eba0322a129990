"""Array types, and the few array helpers that every part shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

Array = NDArray[Any]

MAX_DENSE = 500  # dimensions; a level holds some 100 points for each, and matrices of dim² entries


def or_impossible(log_densities: Array) -> Array:
    """With −inf in place of whatever is not finite."""
    return np.where(np.isfinite(log_densities), log_densities, -np.inf)


def log_sum_exp(values: Array) -> float:
    """Log of the sum of the exponentials; SciPy's costs ten times as much on small arrays."""
    top = values.max()
    if not np.isfinite(top):
        return float(top)
    return float(top + np.log(np.exp(values - top).sum()))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """The effective sample size of weighted points, as the paper estimates it."""
    return float(weights.sum() ** 2 / (weights @ weights))


def systematic(weights: Array, size: int, offset: float) -> Array:
    """Ascending indices of a systematic resample; `offset` is uniform on [0, 1)."""
    edges = np.cumsum(weights)
    positions = (offset + np.arange(size)) / size * edges[-1]
    return np.searchsorted(edges, positions, side="right").clip(max=len(weights) - 1)


def spaced(size: int, most: int) -> Array:
    """At `most` so many indices below `size`, evenly spaced."""
    return np.linspace(0, size - 1, min(size, most)).astype(int)


def robust_spread(x: Array) -> Array:
    """Each column's standard deviation, judged from quantiles so that heavy tails do not count."""
    low, high = np.nanquantile(x, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def rank_features(samples: Array) -> Array:
    """Ranks among all of (samples, n, dim), of place and then of width: (samples, n, 2 dim)."""
    ranks = rankdata(samples.reshape(-1, samples.shape[2]), axis=0).reshape(samples.shape)
    ranks -= ranks.mean()
    return np.concatenate([ranks, np.abs(ranks)], axis=2)
