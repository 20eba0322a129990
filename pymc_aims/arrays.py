"""Array types, and the few array helpers that every part shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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
    """How many equal weights these are worth: the paper's estimate of the ESS."""
    return float(weights.sum() ** 2 / (weights @ weights))


def systematic(weights: Array, size: int, offset: float) -> Array:
    """Ascending indices of a systematic resample; `offset` is uniform on [0, 1)."""
    edges = np.cumsum(weights)
    positions = (offset + np.arange(size)) / size * edges[-1]
    return np.searchsorted(edges, positions, side="right").clip(max=len(weights) - 1)


def robust_spread(x: Array) -> Array:
    """Each column's standard deviation, judged from quantiles so that heavy tails do not count."""
    low, high = np.nanquantile(x, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)
