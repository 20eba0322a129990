"""Stretches open funnels: residuals are divided by a scale that one coordinate drives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.sample import Sample, Standardised
from pymc_aims.reference.whitening import whitening

REACH = 6.0  # standard deviations of the driver, beyond which the scale stays as it is
MAX_RATE = 6.0  # of a log scale by standard deviation of the driver; bounds the exponentials
CAUTION = 4.0  # a needless predictor moves the axis, which costs most in the neck
ROUNDS = 3  # of fitting the residuals and their scales in turn
SCORINGS, MAX_CHANGE = 3, 0.7  # steps of Fisher's method in a round, and their limit
SUPPORT, SUPPORT_PER_LOG_DIM = 6, 4  # summed squared z-scores that no driver reaches by chance


def _features(u: Array) -> Array:
    """Log scales are linear in these (n, 3): a constant, a line, and a rounded kink."""
    u = np.clip(u, -REACH, REACH)
    return np.column_stack([np.ones_like(u), u, np.hypot(1, u)])


@dataclass(frozen=True)
class Stretch:
    """z[targets] = `rows` @ (x − `centre`), each over its own scale."""

    targets: Array
    driver: int
    centre: Array  # (dim,)
    rows: Array  # (targets, dim)
    driver_mean: float
    driver_spread: float
    rates: Array  # (3, targets): the log scales' coefficients

    @property
    def parameters(self) -> float:
        return 3.0 * len(self.targets) + 3.0

    @cached_property
    def _root(self) -> Array:
        return np.linalg.inv(self.rows[:, self.targets])

    def _standard(self, x: Array) -> Array:
        return (x[:, self.driver] - self.driver_mean) / self.driver_spread

    def forward(self, x: Array) -> tuple[Array, Array]:
        log_scales = _features(self._standard(x)) @ self.rates
        z = x.copy()
        z[:, self.targets] = (x - self.centre) @ self.rows.T * np.exp(-log_scales)
        log_det = np.log(self.rows[:, self.targets].diagonal()).sum()
        return z, log_det - log_scales.sum(1)

    def inverse(self, z: Array) -> Array:
        residuals = z[:, self.targets] * np.exp(_features(self._standard(z)) @ self.rates)
        x = z.copy()
        x[:, self.targets] = self.centre[self.targets]
        x[:, self.targets] += (residuals - (x - self.centre) @ self.rows.T) @ self._root.T
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        u = self._standard(x)
        by_residual = gradient[:, self.targets] @ self._root
        by_log_scale = by_residual * ((x - self.centre) @ self.rows.T) + 1
        slope = by_log_scale @ self.rates[1] + by_log_scale @ self.rates[2] * u / np.hypot(1, u)
        out = gradient - by_residual @ self.rows
        out[:, self.targets] = by_residual * np.exp(_features(u) @ self.rates)
        out[:, self.driver] += slope * (np.abs(u) < REACH) / self.driver_spread
        return out


def _fit_rates(squares: Array, features: Array, weights: Array, rates: Array) -> Array:
    """Fisher scoring for the log scales of residuals with these `squares` (n, targets)."""
    weighted = features.T * weights
    project = np.linalg.solve(2 * weighted @ features + 1e-6 * np.eye(3), weighted)
    for _ in range(SCORINGS):
        ratios = squares * np.exp(-2 * features @ rates)
        level = weights @ ratios + 1e-300
        rates = rates + np.clip(project @ (ratios / level - 1), -MAX_CHANGE, MAX_CHANGE)
        rates[1:] = np.clip(rates[1:], -MAX_RATE, MAX_RATE)
        rates[0] += 0.5 * np.log(level)
    return rates


def log_volume(sample: Sample) -> float:
    """Entropy, less a constant, of the normal that a mixture's component would fit."""
    u, _, spread = sample.standardised()
    covariance = (u.T * sample.weights) @ u + 1e-12 * np.eye(len(spread))
    rows, parameters = whitening(covariance, sample.size)
    return float(np.log(spread / rows.diagonal()).sum() + 0.5 * parameters / sample.size)


def fit_stretch(sample: Sample, standard: Standardised) -> tuple[float, Stretch] | None:
    """The best driver's stretch if it beats the noise, with its gain in mean log density."""
    x, weights, size = sample
    dim = x.shape[1]
    sizes = np.abs(standard.residuals)
    sizes -= weights @ sizes
    sizes /= np.sqrt(weights @ sizes**2) + 1e-300
    evidence = sizes.T @ standard.weighted * np.sqrt(size)  # z-scores, (target, driver)
    np.fill_diagonal(evidence, 0)
    support = np.array([(np.maximum(s * evidence, 2) ** 2 - 4).sum(0) for s in (1, -1)])
    side, driver = np.unravel_index(support.argmax(), support.shape)
    if support.max() < SUPPORT + SUPPORT_PER_LOG_DIM * np.log(dim):
        return None
    stretched = (1, -1)[side] * evidence[:, driver] > 2
    targets, order = np.flatnonzero(stretched), np.argsort(stretched, kind="stable")
    features = _features(standard.u[:, driver])
    rates, rows = np.zeros((3, len(targets))), np.empty((len(targets), dim))
    for _ in range(ROUNDS):
        # Points in the neck say the most about where its axis runs.
        leverage = weights * np.exp(-2 * features[:, 1:] @ rates[1:].mean(1))
        leverage /= leverage.sum()
        centre = leverage @ x
        centred = (x - centre)[:, order]
        covariance = (centred.T * leverage) @ centred + np.diag(1e-20 * standard.spread[order] ** 2)
        rows[:, order] = whitening(covariance, size / CAUTION)[0][dim - len(targets) :]
        rates = _fit_rates(((x - centre) @ rows.T) ** 2, features, weights, rates)
    mean, spread = standard.mean[driver], standard.spread[driver]
    stretch = Stretch(targets, int(driver), centre, rows, mean, spread, rates)
    z, log_det = stretch.forward(x)
    gain = log_volume(sample) - log_volume(sample.moved(z)) + weights @ log_det
    gain -= (stretch.parameters + np.log(dim)) / size
    return (float(gain), stretch) if gain > 0 else None
