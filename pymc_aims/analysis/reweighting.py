"""Weigh a fit's draws for another prior, and judge whether that is sound."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_aims.graph.batched import Batched
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.forms import shape_of
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.inference_data import stored
from pymc_aims.model.postprocessing import Postprocessor, to_own_scale
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.prior import Prior, density_marks, remembering
from pymc_aims.target.prior_mass import normalise
from pymc_aims.utils.arrays import Array, log_sum_exp, or_impossible, robust_spread, spaced
from pymc_aims.utils.pareto import pareto_shape

# The largest error of a reweighted log evidence. Annealing would do better than this.
MAX_SE = 0.02
# The largest Pareto shape of the weights, under which their variance is finite.
MAX_SHAPE = 0.5
# Weights that all stay under this multiple of their mean have no tail that is worth testing.
EVEN_WEIGHTS = 3.0
# A region whose relative weight grows by this factor may hold a mode that the fit could not see.
UNSEEN_FACTOR = 100.0
# The share of the other prior that may lie in such regions, and the draws that measure that share.
MAX_UNSEEN, PRIOR_DRAWS = 0.01, 2000
# A prior has moved if its centre is this many of the fitted prior's standard deviations away.
MOVED_DISTANCE = 3.0
# The draws at which two likelihoods are compared if their graphs differ. A constraint may change
# only a few of them, so there are many, unless each one runs a solver.
COMPARED_DRAWS, COSTLY_COMPARED_DRAWS = 1000, 2


class Reweighted(NamedTuple):
    gain: float  # the change in the log evidence
    se: float
    unseen: float  # the share of the other prior where the fit has not looked for modes
    widened: bool  # whether that prior has only grown wider or narrower, within the same support


@dataclass(frozen=True)
class Parts:
    """A model's densities, on its variables' own scale and with its data as they now stand."""

    graphs: Graphs
    prior: Prior  # on the unconstrained scale, as the sampler draws from it and measures it
    log_priors: Batched  # the sum of its terms, on the variables' own scale
    to_own_scale: Batched
    likelihood: Likelihood
    form: object  # equal for likelihoods that are written alike

    @classmethod
    def of(cls, model: pm.Model, roles: Mapping[str, str]) -> "Parts":
        graphs = Graphs(model, True, {}, roles=roles)
        unconstrained = Graphs(model, False, {}, roles=roles)
        prior = Prior(unconstrained, np.zeros(graphs.layout.dim), remembering(normalise))
        terms = {name: term for name, term in graphs.terms.items() if name in prior.terms}
        log_priors = graphs.function({"prior": total(terms.values())})
        likelihood = Likelihood(graphs, prior.terms, {})
        form = shape_of([*likelihood.terms.values()])
        return cls(graphs, prior, log_priors, to_own_scale(unconstrained, graphs), likelihood, form)

    @cached_property
    def postprocessor(self) -> Postprocessor:
        return Postprocessor(self.graphs, ())

    @property
    def costly(self) -> bool:
        return any(black_boxes(self.graphs.terms.values()))

    def log_prior(self, x: Array) -> Array:
        """Return the normalised log density of the proper priors."""
        return or_impossible(self.log_priors.or_nan(x, 1)[:, 0]) - self.prior.log_mass

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.to_own_scale.or_nan(self.prior.draw(n, rng), self.graphs.layout.dim)

    def other_improper_priors(self, fitted: "Parts") -> list[str]:
        """List the variables whose improper prior this model and the `fitted` one do not share."""
        own, theirs = (density_marks(each.graphs, each.prior.improper) for each in (self, fitted))
        return [name for name in own | theirs if own.get(name) != theirs.get(name)]

    def log_likelihood(self, x: Array) -> Array:
        return self.likelihood.run("values", x, np.arange(len(x)))[:, 0]

    def has_likelihood_of(self, fitted: "Parts", x: Array, rng: Generator) -> bool:
        """Compare the likelihoods at some of the `fitted` model's draws `x`.

        Variables that the fitted model lacks are drawn from their priors.
        """
        costly = self.costly or fitted.costly
        x = x[spaced(len(x), COSTLY_COMPARED_DRAWS if costly else COMPARED_DRAWS)]
        if self.graphs.layout == fitted.graphs.layout:
            if self.form == fitted.form:
                return True
            own = x
        else:
            named = self.postprocessor(self.draw_prior(len(x), rng), rng)
            given = fitted.postprocessor(x, rng)
            named |= {k: v for k, v in given.items() if k in named and v.shape == named[k].shape}
            own = stored(self.graphs, named)
        if not (inside := np.isfinite(own).all(1)).any():
            return True  # its prior excludes them, so nothing can be told
        first, second = self.log_likelihood(own[inside]), fitted.log_likelihood(x[inside])
        return bool(np.allclose(first, second, 1e-6, 1e-4, equal_nan=True))


def reweighted(fitted: Parts, other: Parts, x: Array, rng: Generator) -> Reweighted | None:
    """Weigh the draws `x`, in their chains' order, for the `other` prior, if that is sound."""
    same_likelihood_terms = other.likelihood.terms.keys() == fitted.likelihood.terms.keys()
    if other.graphs.layout != fitted.graphs.layout or not same_likelihood_terms:
        return None
    log_weights = or_impossible(other.log_prior(x) - fitted.log_prior(x))
    if (gain := log_sum_exp(log_weights) - np.log(len(x))) == -np.inf:
        return None
    weights = np.exp(log_weights - gain)
    size = min(float(az.ess(weights[None], method="mean")), len(x)) if np.ptp(weights) else 1.0
    se = float(np.hypot(weights.std() / np.sqrt(size), other.prior.log_mass_se * (gain != 0)))
    if not se <= MAX_SE or (weights.max() > EVEN_WEIGHTS and pareto_shape(log_weights) > MAX_SHAPE):
        return None
    own, new = (each.draw_prior(PRIOR_DRAWS, rng) for each in (fitted, other))
    ratios = other.log_prior(new) - fitted.log_prior(new)
    shifts = np.abs(np.nanmedian(new, 0) - np.nanmedian(own, 0))
    kept = (shifts < np.maximum(MOVED_DISTANCE * robust_spread(own), robust_spread(new) * 2)).all()
    if (ratios == np.inf).any():  # the fit has no draws where its prior is zero
        return None
    return Reweighted(gain, se, float((ratios - gain > np.log(UNSEEN_FACTOR)).mean()), bool(kept))
