"""A triangular map, zₖ = (xₖ − fₖ(x)) exp(−gₖ(x)) (Marzouk et al., 2016).

In some order of the coordinates, fₖ and gₖ depend only on those before xₖ. The polynomial fₖ
straightens a curved ridge or sheet, and the log scale gₖ opens a funnel.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_aims.utils.arrays import Array

SCALE_REACH = 6.0  # standard deviations of a driver, beyond which a log scale stays as it is


def scale_features(u: Array) -> Array:
    """A log scale is linear in these: each row of `u` (m, n), and then a rounded kink of each."""
    u = np.clip(u, -SCALE_REACH, SCALE_REACH)
    return np.vstack([u, np.sqrt(1 + u * u)])


@dataclass(frozen=True)
class Triangular:
    """It changes the `columns`, and works on u = (x − `centre`) / `spread`, of shape (dim, n).

    Their residuals are `linear` @ u − `shifts` @ monomials, and their log scales are
    `rates` @ `scale_features`(u[`drivers`]).
    """

    columns: Array  # (rows,)
    centre: Array  # (dim,)
    spread: Array
    limits: Array  # (2, dim, 1) of u, beyond which no point supports the polynomials
    linear: Array  # (rows, dim)
    terms: Array  # (degree, terms): the coordinates that each multiplies, where dim stands for 1
    shifts: Array  # (rows, terms)
    drivers: Array
    rates: Array  # (rows, 2 × drivers)
    depth: int  # of the longest chain of columns that depend on each other nonlinearly
    parameters: float

    @cached_property
    def _unmixing(self) -> Array:
        return np.linalg.inv(self.linear[:, self.columns])

    def _standard(self, x: Array) -> Array:
        return np.ascontiguousarray(((x - self.centre) / self.spread).T)

    def _factors(self, u: Array) -> Array:
        """Those of each monomial: (degree, terms, n)."""
        return np.vstack([np.clip(u, *self.limits), np.ones(u.shape[1])])[self.terms]

    def _shifts_and_log_scales(self, u: Array) -> tuple[Array, Array]:
        return self.shifts @ self._factors(u).prod(0), self.rates @ scale_features(u[self.drivers])

    def forward(self, x: Array) -> tuple[Array, Array]:
        u, z = self._standard(x), x.copy()
        shifts, log_scales = self._shifts_and_log_scales(u)
        z.T[self.columns] = (self.linear @ u - shifts) * np.exp(-log_scales)
        return z, -log_scales.sum(0) - np.log(self.spread[self.columns]).sum()

    def inverse(self, z: Array) -> Array:
        """Each round gets right the columns whose shift and scale the earlier rounds got right."""
        u, x = self._standard(z), z.copy()
        u[self.columns] = 0
        known = self.linear @ u
        for _ in range(self.depth):
            shifts, log_scales = self._shifts_and_log_scales(u)
            residuals = z.T[self.columns] * np.exp(log_scales)
            u[self.columns] = self._unmixing @ (residuals + shifts - known)
        x[:, self.columns] = (self.centre + self.spread * u.T)[:, self.columns]
        return x

    def _shifts_vjp(self, u: Array, weights: Array) -> Array:
        """The gradient in u of the shifts, summed with these `weights` (rows, n)."""
        factors, by_term = self._factors(u), self.shifts.T @ weights
        out = np.zeros_like(u)
        for k, coordinates in enumerate(self.terms):
            cofactors = np.delete(factors, k, 0).prod(0)
            out += (np.arange(len(u))[:, None] == coordinates) @ (cofactors * by_term)
        return out * ((self.limits[0] < u) & (u < self.limits[1]))

    def _log_scales_vjp(self, u: Array, weights: Array) -> Array:
        """The same of the log scales."""
        own, out = u[self.drivers], np.zeros_like(u)
        by_line, by_kink = np.split(self.rates.T @ weights, 2)
        slopes = by_line + by_kink * own / np.sqrt(1 + own * own)
        out[self.drivers] = slopes * (np.abs(own) < SCALE_REACH)
        return out

    def pullback(self, x: Array, gradient: Array) -> Array:
        """It solves the transposed triangular system, in rounds as `inverse` does."""
        u, direct = self._standard(x), (gradient * self.spread).T
        shifts, log_scales = self._shifts_and_log_scales(u)
        residuals = self.linear @ u - shifts
        total = direct + self._log_scales_vjp(u, np.ones_like(residuals))
        for _ in range(self.depth):
            by_residual = self._unmixing.T @ total[self.columns]
            total = direct + self._shifts_vjp(u, by_residual)
            total += self._log_scales_vjp(u, by_residual * residuals + 1)
        out = (total - self.linear.T @ by_residual).T / self.spread
        out.T[self.columns] = by_residual * np.exp(log_scales)
        return out
