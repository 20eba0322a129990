"""The coordinates in which a solver's inputs and outputs are regressed.

Both are scaled to the *focus*, which is the runs that fit the data best so far.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array, robust_spread

MAX_RANK = 30  # directions of the inputs; a quadratic then has as many terms as there are runs
NEGLIGIBLE = 1e-5  # standard deviation of a direction against the first, under which it is dropped
FLATTEST = 1e-3  # the same for the focus's widths, which are raised to this
STILL = 0.01  # of an output's usual share of its whole spread: the least that it is scaled by


def principal_axes(rows: Array, most: int) -> Array:
    """The directions (columns, any) in which the rows vary, as unit vectors."""
    wide = rows.shape[1] > len(rows)
    variances, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(variances > NEGLIGIBLE**2 * variances.max(initial=0))[::-1][:most]
    return rows.T @ (vectors[:, kept] / np.sqrt(variances[kept])) if wide else vectors[:, kept]


def _bent(u: Array, knees: Array) -> Array:
    """The logarithm of each column that has a knee. It is linear from there down through zero."""
    return np.where(knees > 0, np.arcsinh(u / np.where(knees > 0, knees, 1)), u)


class Inputs(NamedTuple):
    """An affine map, after a logarithm of some columns, that makes the focus standard."""

    knees: Array  # (p,)
    centre: Array  # (p,)
    axes: Array  # (p, rank)
    log_widths: Array  # (rank,): of the focus along each axis, against the prior's

    def __call__(self, u: Array) -> Array:
        return (_bent(u, self.knees) - self.centre) @ self.axes

    @classmethod
    def of_prior(cls, u: Array) -> list["Inputs"]:
        """For its draws, as they are and then with logarithms of the positive inputs.

        Inputs that are constant, or that repeat others, take no direction.
        """
        u, found = u[np.isfinite(u).all(1)], []
        least = np.where(np.ptp(u, axis=0) > 0, u.min(0).clip(0), 0) / 10
        for knees in (0 * least, least)[: 1 + least.any()]:
            bent = _bent(u, knees)
            centre, spread = np.median(bent, axis=0), robust_spread(bent)
            scores = (bent - centre) / spread
            directions = scores / np.linalg.norm(scores, axis=1, keepdims=True).clip(1)
            axes = principal_axes(directions, MAX_RANK + 1)
            sizes = robust_spread(scores @ axes)
            axes = axes / (sizes.max(initial=0) * spread[:, None])
            found.append(cls(knees, centre, axes, np.zeros(len(sizes))))
        return found

    def focused(self, u: Array) -> "Inputs":
        """From the prior's coordinates to those of a focus."""
        z, rank = self(u), len(self.log_widths)
        offsets = z - z.mean(0)
        variances, turn = np.linalg.eigh(offsets.T @ offsets / len(z))
        typical = variances.mean() or 1.0
        floor = typical * (FLATTEST**2 if len(z) > 2 * rank else 1.0)
        widths = np.sqrt(variances.clip(0) + floor)
        centre = _bent(u, self.knees).mean(0)
        return Inputs(self.knees, centre, self.axes @ turn / widths, np.log(widths))


class Span(NamedTuple):
    """The range (m,) of each output in the focus, and its standard deviation there."""

    low: Array
    high: Array
    scale: Array

    @classmethod
    def of(cls, focus: Array, every: Array, least: Array | float = 0.0) -> "Span":
        """Measure the outputs of the best runs. An output that varies has at `least` this scale."""
        own, whole = focus.std(0), np.where(np.ptp(every, axis=0) > 0, robust_spread(every), 0)
        shares = (own / np.where(whole > 0, whole, np.inf))[whole > 0]
        scale = np.maximum(own, STILL * whole * (np.median(shares) if shares.any() else 1.0))
        return cls(focus.min(0), focus.max(0), np.where(scale > 0, scale.clip(least), np.inf))

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    def output_distance(self, y: Array) -> Array:
        """How far each run's outputs lie outside the range, in standard deviations."""
        beyond = np.maximum(self.low - y, y - self.high).clip(0) / self.scale
        return np.sqrt((beyond.clip(max=1e100) ** 2).sum(1) / max((self.scale < np.inf).sum(), 1))
