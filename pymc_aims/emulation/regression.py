"""A Gaussian process for many outputs at once, around a quadratic trend.

The outputs share one kernel, and their covariance is estimated freely (Conti and O'Hagan, 2010), so
one factorisation serves them all. A run's noise grows with its remoteness, so that poor fits to the
data are only outlined. scikit-learn's has neither of these.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize

from pymc_aims.utils.arrays import Array

# The hyperparameters, before the log length scales. Each has the mean and the standard deviation
# of its normal prior, and its bounds. The variances are logarithms, against the smooth part's.
PRIORS = np.array(
    [
        (0.0, 4.0, -10.0, 18.0),  # the linear trend
        (-1.0, 4.0, -12.0, 18.0),  # the quadratic trend
        (-6.0, 5.0, -22.0, 6.0),  # the rough part, for kinks
        (-14.0, 6.0, -24.0, 3.0),  # the noise, for jitter and rounding
        (-14.0, 6.0, -26.0, 3.0),  # the further noise at a remoteness of one
        (3.0, 1.0, 1.5, 6.0),  # the power of the remoteness by which that grows
    ]
).T
OWN = PRIORS.shape[1]
LENGTH, LENGTHS = np.log(4.0), np.log([0.05, 3000.0])  # first value and bounds, in the focus's sd
COMMON, APART = 1.5, 0.6  # prior sd of the log lengths' common part, and of each one's own
JITTER = 1e-12  # of the diagonal, which keeps it positive definite in double precision
STEPS = 20  # of the optimiser; each fit starts where the last ended
FARTHEST = 1e6  # remoteness, beyond which a run has no weight in any case


def squared_distances(first: Array, second: Array, products: Array) -> Array:
    squares = (first**2).sum(1)[:, None] - 2 * products
    squares += (second**2).sum(1)
    return np.maximum(squares, 0, out=squares)


def _parts(first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """The inner products, the squared exponential, √3 times the distances, and their decay."""
    products = first @ second.T
    squares = np.minimum(squared_distances(first, second, products), 1000)
    distances = np.sqrt(3 * squares)
    return products, np.exp(-0.5 * np.minimum(squares, 120)), distances, np.exp(-distances)


def first_scales(rank: int) -> Array:
    return np.r_[PRIORS[0], np.full(rank, LENGTH)]


@dataclass(frozen=True)
class GaussianProcess:
    """Of `values` (n, q) on `z` (n, rank). Its variances are in units of the outputs' amplitude.

    `outliers` (n,) is a further noise of each run.
    """

    z: Array
    values: Array
    output_distance: Array
    scales: Array
    outliers: Array

    def take(self, rows: Array) -> "GaussianProcess":
        z, values, output_distance = self.z[rows], self.values[rows], self.output_distance[rows]
        return GaussianProcess(z, values, output_distance, self.scales, self.outliers[rows])

    def _scaled(self, z: Array) -> Array:
        return z / np.exp(self.scales[OWN:])

    def _joined(self, products: Array, smooth: Array, distances: Array, decays: Array) -> Array:
        linear, quadratic, rough = np.exp(self.scales[:3])
        trend = linear + products * (linear + quadratic * products)
        return trend + smooth + rough * (1 + distances) * decays

    def kernel(self, first: Array, second: Array) -> Array:
        return self._joined(*_parts(self._scaled(first), self._scaled(second)))

    @cached_property
    def _own_parts(self) -> tuple[Array, Array, Array, Array]:
        return _parts(*[self._scaled(self.z)] * 2)

    @cached_property
    def _remote_noise(self) -> Array:
        return np.exp(self.scales[4]) * self.output_distance.clip(max=FARTHEST) ** self.scales[5]

    @property
    def noise(self) -> float:
        return float(np.exp(self.scales[3]))

    @cached_property
    def _factor(self) -> Array:
        matrix = self._joined(*self._own_parts)
        own, noise = matrix.diagonal().copy(), self.noise + self._remote_noise + self.outliers
        for jitter in JITTER * 100.0 ** np.arange(7):
            np.fill_diagonal(matrix, own * (1 + jitter) + noise)
            factor, failed = lapack.dpotrf(matrix, lower=True)
            if not failed:
                break
        return factor

    @cached_property
    def _whitening(self) -> Array:
        return lapack.dtrtri(self._factor, lower=True)[0]

    @cached_property
    def _weights(self) -> Array:
        return cho_solve((self._factor, True), self.values, check_finite=False)

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The means (n, q), and the standard deviations (n,)."""
        kernel, squares = self.kernel(z, self.z), (self._scaled(z) ** 2).sum(1)
        explained, ones = kernel @ self._whitening.T, np.ones(1)
        variances = self._joined(squares, ones, 0 * ones, ones)
        variances -= np.einsum("ij,ij->i", explained, explained)
        return kernel @ self._weights, np.sqrt(variances.clip(0))

    def covariance(self, z: Array) -> Array:
        explained = self.kernel(z, self.z) @ self._whitening.T
        return self.kernel(z, z) - explained @ explained.T

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """Each run's error (n, q) when it is left out, over its standard deviation; and that."""
        spreads = (self._whitening**2).sum(0) ** -0.5
        return self._weights * spreads[:, None], spreads

    @property
    def misses(self) -> Array:
        """The size (n,) of each run's error when it is left out."""
        errors, spreads = self.left_out
        return np.linalg.norm(errors, axis=1) * spreads

    def cost(self) -> tuple[float, Array]:
        """The negative log marginal likelihood for each output, and its gradient."""
        (n, q), inverse = self.values.shape, lapack.dpotri(self._factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        squares = self.values.T @ self._weights
        root = cholesky(squares + (1e-10 * squares.trace() + 1e-200) * np.eye(q), lower=True)
        excess = inverse - n / q * self._weights @ cho_solve((root, True), self._weights.T)
        products, smooth, distances, decays = self._own_parts
        (linear, quadratic, rough), v = np.exp(self.scales[:3]), self._scaled(self.z)
        remote = excess.diagonal() * self._remote_noise
        own = [
            linear * np.vdot(excess, 1 + products),
            quadratic * np.vdot(excess * products, products),
            rough * np.vdot(excess, (1 + distances) * decays),
            self.noise * excess.trace(),
            remote.sum(),
            remote @ np.log(self.output_distance.clip(1 / FARTHEST, FARTHEST)),
        ]
        near = excess * (smooth + 3 * rough * decays)
        both = near + excess * (linear + 2 * quadratic * products)
        lengths = 2 * (near.sum(1) @ v**2 - (v * (both @ v)).sum(0))
        value = n / q * np.log(root.diagonal()).sum() + np.log(self._factor.diagonal()).sum()
        return value, np.r_[own, lengths] / 2

    def tuned(self, log_widths: Array) -> tuple[Array, float]:
        """The most probable scales, and their cost.

        The lengths are expected to be equal on the prior's scale or on the focus's, or in between.
        """
        rank, tilt = len(log_widths), log_widths - log_widths.mean()
        precision = np.linalg.inv(COMMON**2 + np.outer(tilt, tilt) / 4 + APART**2 * np.eye(rank))
        means = np.r_[PRIORS[0], LENGTH - tilt / 2]

        def cost(scales: Array) -> tuple[float, Array]:
            value, grads = replace(self, scales=scales).cost()
            gaps = scales - means
            pulls = np.r_[gaps[:OWN] / PRIORS[1] ** 2, precision @ gaps[OWN:]]
            return value + gaps @ pulls / 2, grads + pulls

        bounds = np.vstack([PRIORS[2:].T, np.tile(LENGTHS, (rank, 1))])
        start = min(self.scales.clip(*bounds.T), means.clip(*bounds.T), key=lambda s: cost(s)[0])
        options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "ftol": 1e-5}
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, found.fun
