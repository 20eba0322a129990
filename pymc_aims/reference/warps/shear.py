"""Shears straighten curved ridges: zₖ = xₖ − a · xⱼ²."""

from dataclasses import dataclass

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.sample import Sample, Standardised

REACH = 4.0  # standard deviations, beyond which no point vouches for the curve and it runs straight
WEAKEST = 0.15  # of the best gain: weaker shears wait, since they may be echoes of the best
PARAMETERS = 3.0  # of each: a bend, and the choice of its driver
TIED = 0.1  # squared partial correlation of two targets, from which only one is bent at a time


def _bowl(u: Array) -> Array:
    near = np.clip(u, -REACH, REACH)
    return near * (2 * u - near)


@dataclass(frozen=True)
class Shear:
    """Each of `targets` is bent by its own driver; no target is a driver."""

    targets: Array
    drivers: Array
    centres: Array  # of the drivers
    spreads: Array
    bends: Array

    @property
    def parameters(self) -> float:
        return PARAMETERS * len(self.targets)

    def _standard(self, x: Array) -> Array:
        return (x[:, self.drivers] - self.centres) / self.spreads

    def _bent(self, x: Array, sign: float) -> Array:
        out = x.copy()
        out[:, self.targets] += sign * self.bends * _bowl(self._standard(x))
        return out

    def forward(self, x: Array) -> tuple[Array, Array]:
        return self._bent(x, -1.0), np.zeros(len(x))

    def inverse(self, z: Array) -> Array:
        return self._bent(z, 1.0)

    def pullback(self, x: Array, gradient: Array) -> Array:
        slopes = 2 * np.clip(self._standard(x), -REACH, REACH) * self.bends / self.spreads
        out = gradient.copy()
        np.add.at(out.T, self.drivers, (gradient[:, self.targets] * slopes).T)
        return out


def fit_shear(sample: Sample, standard: Standardised) -> tuple[float, Shear] | None:
    """The shears that beat the noise, with their gain in mean log density."""
    u, weighted, mean, spread, precision, residuals = standard
    weights = sample.weights
    bowls = _bowl(u)
    bowls -= weights @ bowls
    novel = bowls - u @ (precision @ (weighted.T @ bowls))  # what no linear term explains
    shared = (residuals.T * weights) @ bowls  # (target, driver)
    novelty = weights @ novel**2 + 1e-12
    variance = novelty + shared**2
    gains = -0.5 * np.log(np.maximum(1 - shared**2 / variance, 1e-12))
    # Where the residual is large just where the bowl is, chance alone gains more.
    noise = np.maximum(1, (residuals.T**2 * weights) @ novel**2 / novelty) / sample.size
    gains -= (PARAMETERS + 2 * np.log(len(mean))) * noise
    np.fill_diagonal(gains, 0)
    best_drivers, best = gains.argmax(1), gains.max(1)
    targets: list[int] = []
    for k in np.argsort(-best):
        if best[k] <= WEAKEST * best.max():
            break
        # Targets that are tied to each other would each be bent to explain the same curve.
        tied = precision[k, targets] ** 2 > TIED * precision[k, k] * precision[targets, targets]
        if k not in best_drivers[targets] and best_drivers[k] not in targets and not tied.any():
            targets.append(k)
    if not targets:
        return None
    rows, drivers = np.array(targets), best_drivers[targets]
    bends = (shared / variance)[rows, drivers] * spread[rows] / np.sqrt(precision[rows, rows])
    return float(best[rows].sum()), Shear(rows, drivers, mean[drivers], spread[drivers], bends)
