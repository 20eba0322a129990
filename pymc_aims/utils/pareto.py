"""ArviZ's Pareto fit, under one name for both of its major versions."""

import warnings

import arviz as az
import numpy as np

from pymc_aims.utils.arrays import Array

NEGLIGIBLE = -700.0  # log ratio below the largest, which stands in for that of a zero


def pareto_shape(log_ratios: Array) -> float:
    """The k of Pareto smoothed importance sampling (Vehtari et al., 2024), of independent draws."""
    log_ratios = np.maximum(log_ratios - log_ratios.max(), NEGLIGIBLE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if az.__version__.startswith("0."):
            return float(az.psislw(log_ratios)[1])
        from arviz_stats.base import array_stats

        try:
            return float(array_stats.psislw(-log_ratios)[1])  # it takes log likelihoods
        except ValueError:  # the largest ratios are too few, or all equal
            return np.inf
