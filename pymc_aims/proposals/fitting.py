"""Fit a density to weighted points, with no more work than the target calls for.

The target's own log density is known at the points, so a fit's error can be read off: it is the
variance of their difference. The fit grows richer only while that error is large.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.bijector import Bijector
from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors import fit_bijectors
from pymc_aims.proposals.components import one_hot, restructured
from pymc_aims.proposals.defensive import defensive
from pymc_aims.proposals.density import FittedDensity, transformed
from pymc_aims.proposals.em import PENALTY, MixtureFit, em, with_best_tails
from pymc_aims.utils.arrays import Array

GOOD_ENOUGH = 0.15  # error at which about 85% of the draws are effective
CRUDE = 0.6  # error from which the runner-up is refined too
OVERFITTED = 0.2  # parameters for each effective point, from which merging may pay
EVEN_SHARE = 0.1  # of the weight is spread evenly, so that a small mode is not forgotten


class Fitted(NamedTuple):
    """The best density found, and where the next fit should start."""

    density: FittedDensity
    parameters: float
    plain: FittedDensity  # the best without warps
    defensive: FittedDensity | None  # reaches further than the points do


def misfit(sample: WeightedSample, log_target: Array, log_density: Array) -> float:
    """The variance of log(target / density) under the target."""
    errors = log_target - log_density
    return float(sample.weights @ np.minimum((errors - sample.weights @ errors) ** 2, 1e100))


def _floored(fit: MixtureFit, bijectors: tuple[Bijector, ...]) -> FittedDensity:
    weights = (1 - EVEN_SHARE) * fit.mixture.weights + EVEN_SHARE / len(fit.mixture)
    return FittedDensity(replace(fit.mixture, weights=weights), bijectors)


class Contender(NamedTuple):
    """A mixture fitted after `bijectors`, with the sample and the target as seen there."""

    bijectors: tuple[Bijector, ...]
    sample: WeightedSample
    log_target: Array
    bonus: float  # the warps' mean log Jacobian, less the charge for their parameters
    fit: MixtureFit

    @classmethod
    def of(
        cls,
        bijectors: tuple[Bijector, ...],
        sample: WeightedSample,
        log_target: Array,
        starts: list[Array],
    ) -> "Contender":
        z, log_det = transformed(bijectors, sample.x)
        sample, parameters = sample.moved(z), sum(bijector.parameters for bijector in bijectors)
        bonus = sample.weights @ log_det - PENALTY * parameters / sample.size
        fits = (em(sample, one_hot(labels), 1) for labels in starts)
        fit = em(sample, max(fits, key=lambda fit: fit.score), 1)
        return cls(bijectors, sample, log_target - log_det, float(bonus), fit)

    @property
    def score(self) -> float:
        return self.fit.score + self.bonus

    @property
    def parameters(self) -> float:
        return self.fit.parameters + sum(bijector.parameters for bijector in self.bijectors)

    @property
    def misfit(self) -> float:
        """The part of the error that noise in the parameters does not account for."""
        error = misfit(self.sample, self.log_target, self.fit.log_density)
        return error - self.parameters / self.sample.size

    def refined(self, rng: Generator) -> "Contender":
        """With components split or merged, if it is too crude or overfitted."""
        overfitted = (
            len(self.fit.mixture) > 1 and self.fit.parameters > OVERFITTED * self.sample.size
        )
        if self.misfit > GOOD_ENOUGH or overfitted:
            return self._replace(fit=restructured(self.sample, self.fit, rng))
        return self


def fit_density(
    sample: WeightedSample,
    log_target: Array,
    discrete: Array,
    funnels: tuple[Bijector, ...],
    plain_starts: list[Array],
    transformed_start: Array,
    rng: Generator,
    rough: bool = False,
) -> Fitted:
    """Fit a mixture with and without warps, and keep the better.

    `log_target` (n,) may be unnormalised. `funnels` come first among the warps. The starts are
    labels (n,) that group the points. A `rough` fit keeps the components that it starts with.
    """
    contenders = [Contender.of((), sample, log_target, plain_starts)]
    # A funnel's neck holds too few points to show in the error.
    if funnels or contenders[0].misfit > GOOD_ENOUGH / 2:
        starts = [transformed_start, *([0 * transformed_start] if transformed_start.any() else [])]
        if bijectors := fit_bijectors(sample, discrete, funnels):
            contenders.append(Contender.of(bijectors, sample, log_target, starts))
    for k in () if rough else np.argsort([-contender.score for contender in contenders]):
        contenders[k] = contenders[k].refined(rng)
        if contenders[k].misfit < CRUDE:
            break
    if len((bent := contenders[-1].fit).mixture) > len(contenders[0].fit.mixture):
        # The warps may have been bent around clusters that need none.
        regrouped = contenders[0]._replace(fit=em(sample, bent.responsibilities, 2))
        if regrouped.score > contenders[-1].score - CRUDE:
            contenders[0] = regrouped._replace(fit=restructured(sample, regrouped.fit, rng))
    best = max(contenders, key=lambda contender: contender.score)
    fit = with_best_tails(best.sample, best.fit)
    density = _floored(fit, best.bijectors)
    plain = FittedDensity(contenders[0].fit.mixture) if best.bijectors else density
    # Whichever fits the points better, only the funnels' own warps reach into their necks.
    opened = contenders[-1] if funnels else best
    wide = defensive(sample, fit if opened is best else opened.fit, opened.bijectors)
    return Fitted(density, best.parameters, plain, wide)
