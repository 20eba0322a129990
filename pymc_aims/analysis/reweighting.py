"""Estimate the evidence under another prior by reweighting a fit's draws.

If two models have the same likelihood, the ratio of their evidences is the posterior mean of the
ratio of their priors. That mean needs no evaluations of the likelihood. It can be trusted only if
the weights have a light tail, and if the other prior has little mass where the fit did not look.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_aims.graph.batched import BatchedFunction
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.keys import graph_and_data_key
from pymc_aims.model.graphs import Graphs, sum_terms
from pymc_aims.model.inference_data import to_stored_values
from pymc_aims.model.postprocessing import Postprocessor, to_own_scale
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.prior import Prior, prior_fingerprints, with_cache
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils.arrays import (
    Array,
    evenly_spaced_indices,
    finite_or_neg_inf,
    log_sum_exp,
    robust_scale,
)
from pymc_aims.utils.pareto import pareto_shape

# The largest standard error of a reweighted log evidence. Above it, `prior_sensitivity` runs the
# sampler under the other prior instead.
MAX_SE = 0.02
# The largest Pareto shape of the weights. Below this value their variance is finite.
MAX_PARETO_SHAPE = 0.5
# If no weight is over this multiple of the mean, the weights have no tail that is worth testing.
MAX_UNTESTED_WEIGHT = 3.0
# A region counts as unseen if its posterior probability is over this many times larger under the
# other prior. It may then hold a mode that had too little mass for the fit to find.
UNSEEN_FACTOR = 100.0
# The largest share of the other prior that may lie in unseen regions. Above it, `prior_sensitivity`
# either runs the sampler to search for new modes, or warns.
MAX_UNSEEN_SHARE = 0.01
# The number of draws from each prior for estimating the unseen share, medians and scales.
N_PRIOR_DRAWS = 2000
# The other prior has moved, and not only changed its width, if the distance between the two priors'
# medians reaches both of these multiples of their standard deviations.
MIN_SHIFT_IN_FITTED_SDS = 3.0
MIN_SHIFT_IN_OTHER_SDS = 2.0
# The number of draws at which two likelihoods are compared if their graphs differ. A changed
# constraint may affect only a few draws, so many are used, unless each one runs a black box.
N_COMPARED_DRAWS = 1000
N_COSTLY_COMPARED_DRAWS = 2
# Likelihoods are also compared at "widened" draws, which may violate the fitted constraints. These
# are draws moved away from their median by up to this share of their distance from it. Much further
# out, two forms of one likelihood could differ by rounding alone.
MAX_WIDENING = 1.0


class ReweightedEvidence(NamedTuple):
    """The result of reweighting a fit's draws for another prior.

    Attributes
    ----------
    log_evidence_ratio : float
        The log evidence under the other prior, minus that under the fitted prior.
    se : float
        The standard error of that difference.
    unseen_share : float
        The share of the other prior that lies where the fit may have missed a mode.
    same_location : bool
        Whether the other prior has about the same location, so that it is only wider or narrower.
    """

    log_evidence_ratio: float
    se: float
    unseen_share: float
    same_location: bool


@dataclass(frozen=True)
class PriorAndLikelihood:
    """A model's prior and likelihood, with the data that it had when this object was made.

    The methods take and return flat vectors (n, dim) on the variables' own, untransformed scale.
    Two priors can be compared there even if their supports, and so their transforms, differ.

    Attributes
    ----------
    graphs : Graphs
        The model's graphs on the variables' own scale.
    prior : Prior
        The prior on the unconstrained scale, where it is drawn from and normalised.
    prior_function : BatchedFunction
        The sum of the prior's terms on the variables' own scale, before normalisation.
    to_own_scale : BatchedFunction
        The map from the unconstrained scale to the variables' own scale.
    likelihood : Likelihood
    likelihood_form : object
        A description of the likelihood's graph and data. It is equal for two likelihoods that are
        written in the same way and have the same data.
    """

    graphs: Graphs
    prior: Prior
    prior_function: BatchedFunction
    to_own_scale: BatchedFunction
    likelihood: Likelihood
    likelihood_form: object

    @classmethod
    def of(cls, model: pm.Model, roles: Mapping[str, str]) -> "PriorAndLikelihood":
        """Split the `model`. `roles` says which of its Potentials belong to the prior."""
        graphs = Graphs(model, True, {}, roles=roles)  # These are on the variables' own scale.
        unconstrained = Graphs(model, False, {}, roles=roles)
        # The zeros are placeholders for variables that other step methods update. There are none.
        prior = Prior(unconstrained, np.zeros(graphs.layout.dim), with_cache(normalise_density))
        prior_terms = [term for name, term in graphs.terms.items() if name in prior.terms]
        likelihood = Likelihood(graphs, prior.terms, {})
        return cls(
            graphs=graphs,
            prior=prior,
            prior_function=graphs.function({"prior": sum_terms(prior_terms)}),
            to_own_scale=to_own_scale(unconstrained, graphs),
            likelihood=likelihood,
            likelihood_form=graph_and_data_key([*likelihood.terms.values()]),
        )

    @cached_property
    def postprocessor(self) -> Postprocessor:
        """The function that turns flat vectors into draws by variable name."""
        return Postprocessor(self.graphs, ())

    @property
    def costly(self) -> bool:
        """Whether the model's density runs a black box."""
        return any(black_boxes(self.graphs.terms.values()))

    def log_prior(self, x: Array) -> Array:
        """Return the log prior (n,). It is normalised, except for the improper priors' constant."""
        return finite_or_neg_inf(self.prior_function.or_nan(x, 1)[:, 0]) - self.prior.log_mass

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.to_own_scale.or_nan(self.prior.draw(n, rng), self.graphs.layout.dim)

    def unshared_improper_priors(self, fitted: "PriorAndLikelihood") -> list[str]:
        """Name the variables whose improper prior is not the same here as in the `fitted` model."""
        # A prior's fingerprint holds its shape and its log density at a few fixed points.
        here = prior_fingerprints(self.graphs, self.prior.improper)
        there = prior_fingerprints(fitted.graphs, fitted.prior.improper)
        return [name for name in here | there if here.get(name) != there.get(name)]

    def log_likelihood(self, x: Array) -> Array:
        """Return the log likelihood (n,). A random likelihood gets the same seeds in every call."""
        return self.likelihood.run("values", x, np.arange(len(x)))[:, 0]

    def _points_matching(self, fitted: "PriorAndLikelihood", x: Array, rng: Generator) -> Array:
        """Return the `fitted` model's flat vectors `x` as flat vectors of this model.

        Variables that the fitted model lacks, or has in another shape, are drawn from their priors.
        """
        if self.graphs.layout == fitted.graphs.layout:
            return x
        named = self.postprocessor(self.draw_prior(len(x), rng), rng)
        for name, values in fitted.postprocessor(x, rng).items():
            if name in named and values.shape == named[name].shape:
                named[name] = values
        return to_stored_values(self.graphs, named)

    def _widened(self, x: Array) -> Array:
        """Move the draws `x` away from their median, and return those that the prior allows."""
        shares = np.linspace(0, MAX_WIDENING, len(x))[:, None]
        widened = np.where(self.graphs.layout.discrete, x, x + shares * (x - np.median(x, axis=0)))
        return widened[self.log_prior(widened) > -np.inf]

    def has_likelihood_of(self, fitted: "PriorAndLikelihood", x: Array, rng: Generator) -> bool:
        """Return whether this model has the same likelihood as the `fitted` model.

        Unless the two are written in the same way, they are compared at some of the fitted model's
        posterior draws `x`. All of those draws satisfy the fitted model's constraints, so they
        cannot show that a constraint was loosened. The likelihoods are therefore also compared at
        widened draws, unless that would run a black box.
        """
        same_layout = self.graphs.layout == fitted.graphs.layout
        if same_layout and self.likelihood_form == fitted.likelihood_form:
            return True
        costly = self.costly or fitted.costly
        x = x[
            evenly_spaced_indices(len(x), N_COSTLY_COMPARED_DRAWS if costly else N_COMPARED_DRAWS)
        ]
        n_draws = len(x)
        if not costly:
            x = np.vstack([x, fitted._widened(x)])
        matching = self._points_matching(fitted, x, rng)
        valid = np.isfinite(matching).all(1)
        # Where this model's prior is zero, its likelihood at a widened draw does not matter.
        widened_rows = n_draws + np.flatnonzero(valid[n_draws:])
        if len(widened_rows):
            valid[widened_rows] = self.log_prior(matching[widened_rows]) > -np.inf
        if not valid.any():
            return True  # This model's prior excludes all the draws, so nothing can be compared.
        here, there = self.log_likelihood(matching[valid]), fitted.log_likelihood(x[valid])
        return bool(np.allclose(here, there, rtol=1e-6, atol=1e-4, equal_nan=True))


def reweight_evidence(
    fitted: PriorAndLikelihood, other: PriorAndLikelihood, x: Array, rng: Generator
) -> ReweightedEvidence | None:
    """Reweight the `fitted` model's draws `x` (n, dim) for the prior of the `other` model.

    The draws are in the order of their chains. Return None if reweighting cannot be trusted: the
    models have different variables, the weights are too uneven, or the other prior has mass outside
    the support of the fitted one.
    """
    same_likelihood_terms = other.likelihood.terms.keys() == fitted.likelihood.terms.keys()
    if other.graphs.layout != fitted.graphs.layout or not same_likelihood_terms:
        return None
    log_weights = finite_or_neg_inf(other.log_prior(x) - fitted.log_prior(x))
    log_evidence_ratio = log_sum_exp(log_weights) - np.log(len(x))
    if log_evidence_ratio == -np.inf:
        return None

    weights = np.exp(log_weights - log_evidence_ratio)
    # Equal weights have no sampling error, so any positive effective sample size will do for them.
    ess = min(float(az.ess(weights[None], method="mean")), len(x)) if np.ptp(weights) else 1.0
    # The ratio is exactly one if the prior is unchanged, and its normalisation then adds no error.
    normalisation_se = other.prior.log_mass_se if log_evidence_ratio != 0 else 0.0
    se = float(np.hypot(weights.std() / np.sqrt(ess), normalisation_se))
    if not se <= MAX_SE:  # This also rejects an error of NaN.
        return None
    if weights.max() > MAX_UNTESTED_WEIGHT and pareto_shape(log_weights) > MAX_PARETO_SHAPE:
        return None

    fitted_draws = fitted.draw_prior(N_PRIOR_DRAWS, rng)
    other_draws = other.draw_prior(N_PRIOR_DRAWS, rng)
    log_prior_ratios = other.log_prior(other_draws) - fitted.log_prior(other_draws)
    if (log_prior_ratios == np.inf).any():
        return None  # The fit has no draws where its own prior is zero.
    unseen = (log_prior_ratios - log_evidence_ratio > np.log(UNSEEN_FACTOR)).mean()
    shifts = np.abs(np.nanmedian(other_draws, 0) - np.nanmedian(fitted_draws, 0))
    min_shifts = np.maximum(
        MIN_SHIFT_IN_FITTED_SDS * robust_scale(fitted_draws),
        MIN_SHIFT_IN_OTHER_SDS * robust_scale(other_draws),
    )
    return ReweightedEvidence(
        log_evidence_ratio, se, float(unseen), bool((shifts < min_shifts).all())
    )
