"""A triangular transport map, zₖ = (uₖ − fₖ(u)) exp(−gₖ(u)) (Marzouk et al., 2016).

Here u is x in standard units. The coordinates have an order in which fₖ and gₖ depend only on the
coordinates before uₖ, so the Jacobian is triangular and the map is invertible. The polynomial
*shift* fₖ straightens a curved ridge or surface, and the *log scale* gₖ removes a funnel. The
formula for one coordinate is called a *row* of the map. Coordinates without a row are unchanged.

`triangular_fit.py` fits the map.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_aims.utils.arrays import Array

# A log scale is constant beyond this many standard deviations of a coordinate that it depends on.
MAX_DRIVER_DISTANCE = 6.0


def scale_features(u: Array) -> Array:
    """Return the features (2m, n) in which a log scale is linear, given coordinates `u` (m, n).

    The first m features are u, and the others are √(1 + u²), which is a smooth version of |u|.
    """
    u = np.clip(u, -MAX_DRIVER_DISTANCE, MAX_DRIVER_DISTANCE)
    return np.vstack([u, np.sqrt(1 + u * u)])


@dataclass(frozen=True)
class TriangularMap:
    """A bijector that shifts and scales some `columns` by functions of the other coordinates.

    With u = (x − centre) / scale, transposed to shape (dim, n), it computes

        residuals = linear @ u − shift_coefficients @ monomials(u)
        log_scales = scale_coefficients @ scale_features(u[drivers])
        z[columns] = residuals × exp(−log_scales)

    Attributes
    ----------
    columns
        (rows,) The coordinate that each row changes.
    centre, scale
        (dim,) The mean and standard deviation of the points that the map was fitted to.
    limits
        (2, dim, 1) The lower and upper bounds to which u is clipped in the monomials, since the
        polynomials are unreliable far from those points.
    linear
        (rows, dim) A one at the row's own coordinate, and the negated linear coefficients of fₖ.
    terms
        (degree, terms) The coordinates that each monomial multiplies. The index `dim` stands for
        the constant 1, and pads the monomials of lower degree.
    shift_coefficients
        (rows, terms) The coefficients of the constant and nonlinear monomials in fₖ.
    drivers
        The coordinates on which some log scale depends.
    scale_coefficients
        (rows, 2 × drivers) The coefficients of the scale features in gₖ.
    depth
        The number of iterations that inverting the map takes. It is the length of the longest
        sequence of rows in which each depends nonlinearly on the one before.
    parameters
        The number of fitted parameters, beyond those of a linear map.
    """

    columns: Array
    centre: Array
    scale: Array
    limits: Array
    linear: Array
    terms: Array
    shift_coefficients: Array
    drivers: Array
    scale_coefficients: Array
    depth: int
    parameters: float

    @cached_property
    def _linear_inverse(self) -> Array:
        """The inverse (rows, rows) of the linear part, restricted to the changed columns."""
        return np.linalg.inv(self.linear[:, self.columns])

    def _standardise(self, x: Array) -> Array:
        """Return u (dim, n) for the points `x` (n, dim)."""
        return np.ascontiguousarray(((x - self.centre) / self.scale).T)

    def _monomial_factors(self, u: Array) -> Array:
        """Return the factors (degree, terms, n) that multiply to give each monomial."""
        return np.vstack([np.clip(u, *self.limits), np.ones(u.shape[1])])[self.terms]

    def _shifts_and_log_scales(self, u: Array) -> tuple[Array, Array]:
        """Return the shifts without their linear terms, and the log scales, each (rows, n)."""
        shifts = self.shift_coefficients @ self._monomial_factors(u).prod(0)
        log_scales = self.scale_coefficients @ scale_features(u[self.drivers])
        return shifts, log_scales

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z (n, dim) and log |det dz/dx| (n,)."""
        u = self._standardise(x)
        shifts, log_scales = self._shifts_and_log_scales(u)
        z = x.copy()
        z.T[self.columns] = (self.linear @ u - shifts) * np.exp(-log_scales)
        return z, -log_scales.sum(0) - np.log(self.scale[self.columns]).sum()

    def inverse(self, z: Array) -> Array:
        """Return x (n, dim), by a fixed-point iteration that is exact after `depth` steps.

        Each step solves the linear part for all rows at once. A row becomes correct as soon as the
        coordinates that it depends on nonlinearly are correct.
        """
        u = self._standardise(z)
        u[self.columns] = 0
        from_unchanged_columns = self.linear @ u
        for _ in range(self.depth):
            shifts, log_scales = self._shifts_and_log_scales(u)
            residuals = z.T[self.columns] * np.exp(log_scales)
            u[self.columns] = self._linear_inverse @ (residuals + shifts - from_unchanged_columns)
        x = z.copy()
        x[:, self.columns] = (self.centre + self.scale * u.T)[:, self.columns]
        return x

    def _shifts_vjp(self, u: Array, weights: Array) -> Array:
        """Return the gradient (dim, n) in u of the nonlinear shifts, summed with `weights`.

        The `weights` have shape (rows, n), so this is a vector-Jacobian product for each point.
        """
        factors = self._monomial_factors(u)
        term_weights = self.shift_coefficients.T @ weights
        grad = np.zeros_like(u)
        # By the product rule, each factor contributes the product of the monomial's other factors.
        for k, coordinates in enumerate(self.terms):
            other_factors = np.delete(factors, k, 0).prod(0)
            grad += (np.arange(len(u))[:, None] == coordinates) @ (other_factors * term_weights)
        unclipped = (self.limits[0] < u) & (u < self.limits[1])
        return grad * unclipped

    def _log_scales_vjp(self, u: Array, weights: Array) -> Array:
        """Return the gradient (dim, n) in u of the log scales, summed with `weights` (rows, n)."""
        drivers = u[self.drivers]
        linear_weights, absolute_weights = np.split(self.scale_coefficients.T @ weights, 2)
        derivatives = linear_weights + absolute_weights * drivers / np.sqrt(1 + drivers * drivers)
        grad = np.zeros_like(u)
        grad[self.drivers] = derivatives * (np.abs(drivers) < MAX_DRIVER_DISTANCE)
        return grad

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` (n, dim) of log p(x) to the gradient of log p(z).

        That requires solving a linear system in the transposed Jacobian. The system is triangular,
        so it is solved in `depth` steps, like the one in `inverse`.
        """
        u = self._standardise(x)
        grad_u = (gradient * self.scale).T
        shifts, log_scales = self._shifts_and_log_scales(u)
        residuals = self.linear @ u - shifts
        # `total_grad` adds the effects of each coordinate through the rows that depend on it. The
        # log density of z also contains the sum of the log scales, which adds 1 to their weights.
        total_grad = grad_u + self._log_scales_vjp(u, np.ones_like(residuals))
        for _ in range(self.depth):
            grad_residuals = self._linear_inverse.T @ total_grad[self.columns]
            total_grad = grad_u + self._shifts_vjp(u, grad_residuals)
            total_grad += self._log_scales_vjp(u, grad_residuals * residuals + 1)
        grad_z = (total_grad - self.linear.T @ grad_residuals).T / self.scale
        grad_z.T[self.columns] = grad_residuals * np.exp(log_scales)
        return grad_z
