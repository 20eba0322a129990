"""Fit a density to weighted points, with no more work than the target calls for.

The target's own log density is known at the points, so a fit's error can be read off: it is the
variance of their difference. The fit grows richer only while that error is large.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.arrays import Array
from pymc_aims.reference.components import one_hot, restructured
from pymc_aims.reference.density import Density, warped
from pymc_aims.reference.em import PENALTY, Fit, em, with_best_tails
from pymc_aims.reference.mixture import Mixture, triangular_whitenings
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps import Structure, Warp, fit_warps
from pymc_aims.reference.warps.margin import Margins
from pymc_aims.reference.warps.pooling import Pooling
from pymc_aims.reference.warps.stretch import Stretch

GOOD_ENOUGH = 0.15  # error at which about 85% of the draws are effective
CRUDE = 0.6  # error from which the runner-up is refined too
LAVISH = 0.2  # parameters for each effective point, from which merging may pay
GUARD_DF = 3.0  # in few dimensions; in many, so heavy a tail would waste nearly every draw
FLARE = 2.5  # standard deviations added along the coordinates that drive a funnel
EVEN_SHARE = 0.1  # of the weight is spread evenly, so that a small mode is not forgotten


class Fitted(NamedTuple):
    """The best density found, and where the next fit should start."""

    density: Density
    parameters: float
    plain: Density  # the best without warps
    guard: Density  # a blunt, wide version of the best


def misfit(sample: Sample, log_target: Array, log_density: Array) -> float:
    """The variance of log(target / density) under the target."""
    errors = log_target - log_density
    return float(sample.weights @ np.minimum((errors - sample.weights @ errors) ** 2, 1e100))


def _floored(fit: Fit, warps: tuple[Warp, ...]) -> Density:
    weights = (1 - EVEN_SHARE) * fit.mixture.weights + EVEN_SHARE / len(fit.mixture)
    return Density(replace(fit.mixture, weights=weights), warps)


def _flared(mixture: Mixture, drivers: list[int]) -> Mixture:
    """The mixture with heavy tails, and widened along each driver."""
    whitenings = mixture.whitenings
    if drivers:
        covariances = mixture.roots @ mixture.roots.mT
        along = covariances[:, :, drivers] / np.sqrt(covariances[:, None, drivers, drivers])
        roots = np.concatenate([mixture.roots, FLARE / np.sqrt(len(drivers)) * along], axis=2)
        whitenings = triangular_whitenings(roots)
    return replace(mixture, whitenings=whitenings, df=min(mixture.df, GUARD_DF + mixture.dim / 4))


def _guard(sample: Sample, fit: Fit, warps: tuple[Warp, ...]) -> Density:
    """A density that reaches past the sample's edges.

    A margin fits an edge as sharply as the sample shows it. If the sample ends only because the
    last fit did, the edge would never move. This has no margins, and looks further into funnels.
    """
    if warps and isinstance(warps[-1], Margins):
        warps = warps[:-1]
        fit = em(sample.moved(warped(warps, sample.x)[0]), fit.responsibilities, 2)
    drivers = [warp.driver for warp in warps if isinstance(warp, Stretch)]
    drivers += [j for warp in warps if isinstance(warp, Pooling) for j in warp.hierarchy.parents]
    return Density(_flared(fit.mixture, sorted(set(drivers))), warps)


class Contender(NamedTuple):
    """A mixture fitted after `warps`, with the sample and the target as seen there."""

    warps: tuple[Warp, ...]
    sample: Sample
    log_target: Array
    bonus: float  # the warps' mean log Jacobian, less the charge for their parameters
    fit: Fit

    @classmethod
    def of(
        cls, warps: tuple[Warp, ...], sample: Sample, log_target: Array, starts: list[Array]
    ) -> "Contender":
        z, log_det = warped(warps, sample.x)
        sample, parameters = sample.moved(z), sum(warp.parameters for warp in warps)
        bonus = sample.weights @ log_det - PENALTY * parameters / sample.size
        fit = max((em(sample, one_hot(labels), 2) for labels in starts), key=lambda fit: fit.score)
        return cls(warps, sample, log_target - log_det, float(bonus), fit)

    @property
    def score(self) -> float:
        return self.fit.score + self.bonus

    @property
    def parameters(self) -> float:
        return self.fit.parameters + sum(warp.parameters for warp in self.warps)

    @property
    def misfit(self) -> float:
        """The part of the error that noise in the parameters does not account for."""
        error = misfit(self.sample, self.log_target, self.fit.log_density)
        return error - self.parameters / self.sample.size

    def refined(self, rng: Generator) -> "Contender":
        """With components split or merged, if it is too crude or too lavish."""
        lavish = len(self.fit.mixture) > 1 and self.fit.parameters > LAVISH * self.sample.size
        if self.misfit > GOOD_ENOUGH or lavish:
            return self._replace(fit=restructured(self.sample, self.fit, rng))
        return self


def fit_density(
    sample: Sample,
    log_target: Array,
    structure: Structure,
    plain_starts: list[Array],
    warped_start: Array,
    rng: Generator,
) -> Fitted:
    """Fit a mixture with and without warps, and keep the better.

    `log_target` (n,) may be unnormalised. The starts are labels (n,) that group the points.
    """
    contenders = [Contender.of((), sample, log_target, plain_starts)]
    # A funnel's neck holds too few points to show in the error.
    if structure.hierarchy is not None or contenders[0].misfit > GOOD_ENOUGH / 2:
        starts = [warped_start, *([0 * warped_start] if warped_start.any() else [])]
        if warps := fit_warps(sample, structure):
            contenders.append(Contender.of(warps, sample, log_target, starts))
    for k in np.argsort([-contender.score for contender in contenders]):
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
    density = _floored(fit, best.warps)
    plain = Density(contenders[0].fit.mixture) if best.warps else density
    return Fitted(density, best.parameters, plain, _guard(sample, fit, best.warps))
