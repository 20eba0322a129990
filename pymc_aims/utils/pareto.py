"""ArviZ's Pareto fit, under one name for both of its major versions."""

import warnings

import arviz as az
import numpy as np

from pymc_aims.utils.arrays import Array

# The floor on a log ratio minus the largest log ratio, which gives a ratio of zero a finite log.
# exp(-700) is close to the smallest normal float64.
MIN_LOG_RATIO = -700.0


def pareto_shape(log_ratios: Array) -> float:
    """Return the shape k of a generalised Pareto fit to the largest importance ratios.

    This is the diagnostic of Pareto smoothed importance sampling (Vehtari et al., 2024). A larger k
    means a heavier tail. `log_ratios` (n,) must come from independent draws.
    """
    log_ratios = np.maximum(log_ratios - log_ratios.max(), MIN_LOG_RATIO)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if az.__version__.startswith("0."):
            return float(az.psislw(log_ratios)[1])
        from arviz_stats.base import array_stats

        try:
            # This function takes log likelihoods, and negates them to get the log ratios.
            return float(array_stats.psislw(-log_ratios)[1])
        except ValueError:  # The tail has too few ratios to fit, or they are all equal.
            return np.inf
