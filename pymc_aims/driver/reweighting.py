"""Weigh a fit's draws for another prior, and judge whether that is sound."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_aims.annealing.normalising import normalise
from pymc_aims.base.arrays import Array, log_sum_exp, or_impossible, robust_spread
from pymc_aims.base.pareto import pareto_shape
from pymc_aims.evaluation.black_boxes import black_boxes
from pymc_aims.evaluation.forms import shape_of
from pymc_aims.model.earlier import stored
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.likelihood import Likelihood
from pymc_aims.model.names import Namer
from pymc_aims.model.prior import Prior, remembering

MAX_SE = 0.02  # of a reweighted log evidence
MAX_SHAPE = 0.5  # Pareto's k of the weights, under which their variance is finite
EVEN = 3.0  # times the mean: weights that stay under it have no tail to speak of
GAIN = 100.0  # of a region's weight, from which one that the fit could not see may matter
UNSEEN = 0.01  # share of the other prior that may lie in such regions
DRAWS = 2000  # of the other prior, which show that
MOVED = 3.0  # standard deviations of the fitted prior, beyond which the other's centre has moved
COMPARED = 2  # draws at which two likelihoods are compared, if their graphs differ


class Reweighted(NamedTuple):
    gain: float  # of the log evidence
    se: float
    unseen: float  # share of the other prior where the fit has not looked for modes
    widened: bool  # whether it has only grown wider or narrower, within the same support


@dataclass(frozen=True)
class Parts:
    """A model's densities, on its variables' own scale and with its data as they now stand."""

    graphs: Graphs
    prior: Prior
    likelihood: Likelihood
    form: object  # equal for likelihoods that are written alike

    @classmethod
    def of(cls, model: pm.Model) -> "Parts":
        graphs = Graphs(model, True, {})
        prior = Prior(graphs, np.zeros(graphs.layout.dim), remembering(normalise))
        if prior.improper:
            raise ValueError(f"The prior of {prior.improper} is improper, so there is no evidence.")
        likelihood = Likelihood(graphs, prior.terms, {})
        return cls(graphs, prior, likelihood, shape_of([*likelihood.terms.values()]))

    @cached_property
    def namer(self) -> Namer:
        return Namer(self.graphs, ())

    @property
    def costly(self) -> bool:
        return any(black_boxes(self.graphs.terms.values()))

    def log_likelihood(self, x: Array) -> Array:
        return self.likelihood.run("values", x, np.arange(len(x)))[:, 0]

    def has_likelihood_of(self, fitted: "Parts", x: Array, rng: Generator) -> bool:
        """At some draws `x` of the `fitted` model. Variables that it lacks are drawn afresh."""
        if self.graphs.layout == fitted.graphs.layout:
            if self.form == fitted.form:
                return True
            own = x = x[:COMPARED]
        else:
            named = self.namer(self.prior.draw(COMPARED, rng), rng)
            given = fitted.namer(x := x[:COMPARED], rng)
            named |= {k: v for k, v in given.items() if k in named and v.shape == named[k].shape}
            own = stored(self.graphs, named)
        if not (inside := np.isfinite(own).all(1)).any():
            return True  # its prior excludes them, so nothing can be told
        first, second = self.log_likelihood(own[inside]), fitted.log_likelihood(x[inside])
        return bool(np.allclose(first, second, 1e-6, 1e-4, equal_nan=True))


def reweighted(fitted: Parts, other: Parts, x: Array, rng: Generator) -> Reweighted | None:
    """None if the draws `x`, which are in their chains' order, cannot give its evidence."""
    if other.graphs.layout != fitted.graphs.layout or other.prior.terms != fitted.prior.terms:
        return None
    log_weights = or_impossible(other.prior.log_density(x) - fitted.prior.log_density(x))
    if (gain := log_sum_exp(log_weights) - np.log(len(x))) == -np.inf:
        return None
    weights = np.exp(log_weights - gain)
    size = min(float(az.ess(weights[None], method="mean")), len(x)) if np.ptp(weights) else 1.0
    se = float(np.hypot(weights.std() / np.sqrt(size), other.prior.log_mass_se * (gain != 0)))
    if not se <= MAX_SE or (weights.max() > EVEN and pareto_shape(log_weights) > MAX_SHAPE):
        return None
    own, new = (each.prior.draw(DRAWS, rng) for each in (fitted, other))
    ratios = other.prior.log_density(new) - fitted.prior.log_density(new)
    shifts = np.abs(np.nanmedian(new, 0) - np.nanmedian(own, 0))
    kept = (shifts < np.maximum(MOVED * robust_spread(own), robust_spread(new) * 2)).all()
    if (ratios == np.inf).any():  # the fit has no draws where its prior is zero
        return None
    return Reweighted(gain, se, float((ratios - gain > np.log(GAIN)).mean()), bool(kept))
