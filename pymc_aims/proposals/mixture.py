"""A mixture of multivariate Student-t densities."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array

BLOCK = 32_000  # values handled at a time, which stay in the processor's cache
MIN_POINTS_OF_BLOCK = 256  # with fewer, a product spends its time on reading the matrix
NEGLIGIBLE = -30.0  # log of a term too small to change a sum
LIGHTEST_DF = 12.0  # at which a normal target loses under a tenth of its efficiency
DF_PER_DIM = 2.5  # more of them for each dimension, which keeps that loss the same


def lightest_tails(dim: int) -> float:
    """The most degrees of freedom used."""
    return LIGHTEST_DF + DF_PER_DIM * dim


def log_t_constant(df: float, dim: int) -> float:
    """Log density of the standard multivariate t at its centre."""
    return math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)


def triangular_whitenings(roots: Array) -> Array:
    """Lower triangular whitenings of covariances R Rᵀ, from `roots` R (components, dim, any)."""
    triangles = np.linalg.qr(roots.mT, mode="r").mT
    return np.ascontiguousarray(np.tril(np.linalg.inv(triangles)))


def offsets(x: Array, means: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Blocks of components and of points, each with its x − mean: (components, dim, points)."""
    points = max(BLOCK // x.shape[1], MIN_POINTS_OF_BLOCK)
    for first in range(0, len(x), points):
        own = np.ascontiguousarray(x[first : first + points].T)
        components = max(BLOCK // own.size, 1)
        for k in range(0, len(means), components):
            chosen = slice(k, k + components)
            yield chosen, slice(first, first + points), own - means[chosen, :, None]


@dataclass(frozen=True)
class Mixture:
    """Component k is a standard t variable z, placed by z = `whitenings[k]` @ (x − `means[k]`)."""

    weights: Array  # (components,)
    means: Array  # (components, dim)
    whitenings: Array  # (components, dim, dim), lower triangular
    df: float

    @classmethod
    def blend(cls, parts: Sequence["Mixture"], shares: Sequence[float]) -> "Mixture":
        """With the first part's degrees of freedom. The `shares` need not sum to one."""
        weights = np.concatenate([p.weights * s for p, s in zip(parts, shares, strict=True)])
        means = np.concatenate([part.means for part in parts])
        whitenings = np.concatenate([part.whitenings for part in parts])
        return cls(weights / weights.sum(), means, whitenings, parts[0].df)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @cached_property
    def roots(self) -> Array:
        """The inverses of the whitenings."""
        return np.linalg.inv(self.whitenings)

    @cached_property
    def log_peaks(self) -> Array:
        """Each component's weighted log density at its centre."""
        scales = np.abs(self.whitenings.diagonal(axis1=1, axis2=2))
        return np.log(self.weights) + np.log(scales).sum(1) + log_t_constant(self.df, self.dim)

    def distances(self, x: Array) -> Array:
        """Squared Mahalanobis distances, (components, n)."""
        out = np.empty((len(self), len(x)))
        with np.errstate(over="ignore", invalid="ignore"):
            for components, points, centred in offsets(x, self.means):
                white = self.whitenings[components] @ centred
                np.einsum("kin,kin->kn", white, white, out=out[components, points])
        return np.fmin(out, 1e300, out=out)

    def log_terms(self, distances: Array) -> Array:
        """From `distances`, each component's weighted log density, (components, n)."""
        terms = np.log(distances + self.df)
        terms *= -(self.df + self.dim) / 2
        terms += (self.log_peaks + (self.df + self.dim) / 2 * math.log(self.df))[:, None]
        return terms

    def assign(self, distances: Array) -> tuple[Array, Array]:
        """From `distances`, the log density (n,) and the responsibilities (components, n)."""
        terms = self.log_terms(distances)
        if len(self) == 1:
            return terms[0], np.ones_like(terms)
        top = terms.max(0)
        terms -= top
        np.exp(np.maximum(terms, NEGLIGIBLE, out=terms), out=terms)
        total = terms.sum(0)
        return top + np.log(total), terms / total

    def log_density_at(self, distances: Array) -> Array:
        terms = self.log_terms(distances)
        if len(self) == 1:
            return terms[0]
        top = terms.max(0)
        terms -= top
        return top + np.log(np.exp(np.maximum(terms, NEGLIGIBLE, out=terms), out=terms).sum(0))

    def log_density(self, x: Array) -> Array:
        return self.log_density_at(self.distances(x))

    def labels(self, x: Array) -> Array:
        """Each point's most responsible component."""
        return self.log_terms(self.distances(x)).argmax(0)

    def responsibilities(self, x: Array) -> Array:
        return self.assign(self.distances(x))[1]

    def coloured(self, components: Array, z: Array, transpose: bool = False) -> Array:
        """Each row of `z` times the root of its component, or times that root's transpose."""
        roots = self.roots if transpose else self.roots.transpose(0, 2, 1)
        if len(self) == 1:
            return z @ roots[0]
        out = np.empty_like(z)
        for k in np.unique(components):
            rows = components == k
            out[rows] = z[rows] @ roots[k]
        return out

    def draw(self, n: int, rng: Generator) -> Array:
        components = rng.choice(len(self), n, p=self.weights)
        z = rng.standard_normal((n, self.dim))
        z *= np.sqrt(self.df / rng.chisquare(self.df, n))[:, None]
        return self.means[components] + self.coloured(components, z)
