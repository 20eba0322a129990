"""Measure how well strands have mixed, from how much their means differ."""

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array, systematic

TRIM = 0.02  # of each tail is clipped, so that one far point does not decide the verdict
DRIFT = 3.0  # standard errors by which a mean may move before it counts as drifting
SORTED = 500  # values that place those tails well enough
COMPARED = 4000  # the largest size that counts: a shift that only more would show does no harm


def _trimmed(values: Array, typical: Array | None = None) -> Array:
    """Clipped to the bulk of the `typical` rows, or of their own, and scaled to a unit range."""
    flat = values.reshape(-1, values.shape[-1]) if typical is None else typical
    ordered = np.sort(flat[:: 1 + len(flat) // SORTED], axis=0)
    cut = int(TRIM * len(ordered))
    low, high = ordered[cut], ordered[-1 - cut]
    return (np.clip(values, low, high) - low) / np.where(high > low, high - low, 1.0)


def correlation_time(values: Array) -> float:
    """Steps for each independent draw, in the slowest column of (steps, strands, columns)."""
    steps, mcmc_chains, columns = values.shape
    values = _trimmed(values)
    between = values.mean(0).var(0, ddof=1)
    times = steps * between / (values.var((0, 1)) + 1e-300)
    # The largest of many noisy estimates is too large: allow for what chance adds.
    chance = 1 + np.sqrt(2 * np.log(columns)) * np.sqrt(2 / mcmc_chains)
    return float(max(times.max() / chance, np.median(times), 1.0))


def shifted(old: WeightedSample, new: WeightedSample) -> bool:
    """Whether two samples differ in some column's mean, by more than their sizes allow."""
    both, weights = np.vstack([old.x, new.x]), np.r_[old.weights, new.weights] / 2
    both = _trimmed(both, both[systematic(weights, SORTED, 0.5)])
    change = old.weights @ both[: len(old.x)] - new.weights @ both[len(old.x) :]
    variance = weights @ both**2 - (weights @ both) ** 2
    error = np.sqrt(variance.clip(0) * (1 / min(old.size, COMPARED) + 1 / min(new.size, COMPARED)))
    return bool((np.abs(change) > (DRIFT + np.sqrt(np.log(both.shape[1]))) * error + 1e-9).any())


def drifting(values: Array) -> bool:
    """Whether the mean of `values` (steps, strands) differs between the two halves of the steps."""
    values = _trimmed(values[..., None])[..., 0]
    half = len(values) // 2
    change = values[half:].mean(0) - values[:half].mean(0)
    return bool(abs(change.mean()) > DRIFT * change.std() / np.sqrt(len(change)) + 1e-9)
