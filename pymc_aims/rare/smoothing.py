"""Estimate a small posterior probability as a ratio of two evidences, by the sampler itself.

The posterior is multiplied by a smoothed indicator of the event, s(x) = Π logistic(gₖ(x) / wₖ),
where gₖ are the margins and wₖ their widths. Then

    P = (Z_s / Z) · E_s[1(all gₖ > 0) / s(x)],

where Z_s and E_s are the evidence and the posterior mean of the product. This costs two fits, but
it uses whatever structure the sampler finds, and so it serves large hierarchical models.
"""

import warnings
from collections.abc import Callable

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.model.inference_data import MAX_DRAWS
from pymc_aims.model.rebuilding import submodel
from pymc_aims.rare.estimate import WANTED_ERROR, Estimate
from pymc_aims.rare.model_probability import ModelFunctions
from pymc_aims.results.comparison import log_evidence_up_to_constant
from pymc_aims.utils import compat, status
from pymc_aims.utils.arrays import Array, robust_spread, spaced

# A margin that is d standard deviations below zero gets a width of 1 / (2 d) of one. If it is
# normal, half of the product is then in the event. A distance under this counts as this.
MIN_DISTANCE = 1.5
# If too few draws are in the event, the widths shrink by this factor, for at most so many fits.
NARROWING, MAX_FITS = 4.0, 3
# The name of the margins over their widths, in the model that is sampled.
SCALED = "(scaled margins)"


def by_smoothing(
    sample: Callable[..., compat.Result], functions: ModelFunctions, rng: Generator
) -> Estimate | None:
    """Return the probability, or None if the sampler refuses the model, warns, or misses the event.

    `sample` is `sample_aims`, with the roles of the model's Potentials.
    """
    status.tell("AIMS samples the posterior again, with and without the event.")
    whole = functions.draws[spaced(len(functions.draws), MAX_DRAWS)]
    start = functions.as_start(whole, rng)
    margins, model = functions.margins(whole[:, functions.columns]), functions.graphs.model

    def fit(model: pm.Model) -> compat.Result | None:
        options = {"chains": 2, "cores": 1, "compute_convergence_checks": False}
        names = [SCALED] if SCALED in model.named_vars else [model.free_RVs[0].name]
        with warnings.catch_warnings(action="ignore", category=AIMSWarning):
            try:
                result = sample(
                    model=model, start=start, var_names=names, random_seed=rng, **options
                )
            except ValueError:  # the product may lack the structure that a large model needs
                return None
        return None if result["sample_stats"].attrs["warnings"] else result

    scales = robust_spread(margins)
    widths = scales / (2 * max((-np.nanmedian(margins, axis=0) / scales).max(), MIN_DISTANCE))
    for _ in range(MAX_FITS):
        with submodel(model, model.named_vars) as smoothed:
            scaled = pm.Deterministic(SCALED, functions.event.margins / widths)
            pm.Potential("(smoothed event)", -pt.softplus(-scaled))
        if (product := fit(smoothed)) is None:
            return None
        share, share_se = _mean_weight(product["posterior"][SCALED].values)
        if share_se < WANTED_ERROR * share:
            break
        widths = widths / NARROWING
    if share == 0 or (plain := fit(model)) is None:
        return None
    top, bottom = log_evidence_up_to_constant(product), log_evidence_up_to_constant(plain)
    probability = min(float(share * np.exp(top.estimate - bottom.estimate)), 1.0)
    error = float(np.linalg.norm([top.se, bottom.se, share_se / share]))
    return Estimate(probability, probability * error)


def _mean_weight(scaled: Array) -> tuple[float, float]:
    """Return the mean of 1(event) / s over the `scaled` margins (chain, draw, k), and its error."""
    weights = np.where((scaled > 0).all(-1), (1 + np.exp(-np.abs(scaled))).prod(-1), 0.0)
    size = np.fmin(float(az.ess(weights, method="mean")), weights.size)
    return float(weights.mean()), float(weights.std() / np.sqrt(size))
