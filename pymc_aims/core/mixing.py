"""Measure how well the MCMC chains of a level have mixed, by comparing means."""

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array, systematic_resample

# This share of each tail is clipped, so that one distant point cannot decide a comparison.
CLIPPED_SHARE = 0.02
# A mean has changed if it moves by more than this many standard errors.
DRIFT_SIGMAS = 3.0
# The limits for clipping are quantiles of about this many values.
QUANTILE_POINTS = 500
# `means_differ` caps each ESS at this size, so that it ignores shifts too small to matter.
MAX_COMPARED_ESS = 4000


def _clip_and_rescale(values: Array, typical: Array | None = None) -> Array:
    """Clip the tails of each column of `values` (..., columns), and map the rest to [0, 1].

    The limits are quantiles of the rows `typical`, or by default of the values themselves.
    """
    flat = values.reshape(-1, values.shape[-1]) if typical is None else typical
    ordered = np.sort(flat[:: 1 + len(flat) // QUANTILE_POINTS], axis=0)
    cut = int(CLIPPED_SHARE * len(ordered))
    low, high = ordered[cut], ordered[-1 - cut]
    return (np.clip(values, low, high) - low) / np.where(high > low, high - low, 1.0)


def correlation_time(values: Array) -> float:
    """Return the number of steps per independent draw, in the column that mixes most slowly.

    `values` has the shape (steps, MCMC chains, columns). With an autocorrelation time τ, the mean
    of one MCMC chain has τ / steps times the variance of a single value. So τ is estimated from the
    variance between the chains' means.
    """
    steps, mcmc_chains, columns = values.shape
    values = _clip_and_rescale(values)
    between = values.mean(0).var(0, ddof=1)
    times = steps * between / (values.var((0, 1)) + 1e-300)
    # The maximum of many noisy estimates is biased upwards, by about this factor.
    selection_bias = 1 + np.sqrt(2 * np.log(columns)) * np.sqrt(2 / mcmc_chains)
    return float(max(times.max() / selection_bias, np.median(times), 1.0))


def means_differ(old: WeightedSample, new: WeightedSample) -> bool:
    """Return whether two samples differ in the mean of any column, beyond Monte Carlo error."""
    both = np.vstack([old.x, new.x])
    weights = np.r_[old.weights, new.weights] / 2
    both = _clip_and_rescale(both, both[systematic_resample(weights, QUANTILE_POINTS, 0.5)])
    change = old.weights @ both[: len(old.x)] - new.weights @ both[len(old.x) :]
    variance = weights @ both**2 - (weights @ both) ** 2
    error = np.sqrt(
        variance.clip(0)
        * (1 / min(old.size, MAX_COMPARED_ESS) + 1 / min(new.size, MAX_COMPARED_ESS))
    )
    # The threshold grows with the number of columns, since each is a separate comparison.
    sigmas = DRIFT_SIGMAS + np.sqrt(np.log(both.shape[1]))
    return bool((np.abs(change) > sigmas * error + 1e-9).any())


def is_drifting(values: Array) -> bool:
    """Return whether the mean of `values` (steps, MCMC chains) changes between the two halves."""
    values = _clip_and_rescale(values[..., None])[..., 0]
    half = len(values) // 2
    change = values[half:].mean(0) - values[:half].mean(0)
    return bool(abs(change.mean()) > DRIFT_SIGMAS * change.std() / np.sqrt(len(change)) + 1e-9)
