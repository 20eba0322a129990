"""Find, once for a model, all that does not depend on the globals: patterns, orders and shapes."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.laplace.basis import Basis, find_basis, probes_at, responses
from pymc_aims.laplace.cholesky import PASS
from pymc_aims.laplace.curvature import Curvature, find_curvature
from pymc_aims.laplace.jacobian import Jacobian, find_jacobian, jacobian_pattern
from pymc_aims.laplace.latent import Latent, UnsuitedError, taken
from pymc_aims.laplace.precision import Precision
from pymc_aims.utils.arrays import Array, robust_spread

TRIALS = 3  # values of the globals near their centre, at which the patterns are read
JITTER = 0.3  # of a spread, up to one: enough that no entry vanishes by chance
TESTS = 16  # draws from far and wide, at which the Jacobian is then tested
TESTING = 1.0  # seconds that those may cost
MISFIT = 1e-2  # of a row's size, from which it fails; less would only slow Newton's method
PASSES = 12  # over the predictors, in one evaluation of the density or of its slopes
BATCH = 1_000_000  # numbers in the approximations that are made at once


@dataclass(frozen=True)
class Structure:
    latent: Latent
    curvature: Curvature
    precision: Precision
    centre: Array  # (dim,): of the points from which it was found
    spread: Array

    @property
    def jacobian(self) -> Jacobian:
        return self.precision.jacobian

    @property
    def quadratic(self) -> bool:
        """Whether the locals seem to be normal, given the globals."""
        return not self.curvature.curved.any()

    @property
    def evaluating(self) -> float:
        """The seconds that the density and its gradient take at one point, roughly."""
        return 2 * PASS * PASSES * len(self.curvature.colours) + PASS * self.jacobian.dense.size / 4

    @property
    def approximating(self) -> float:
        """The same for one step of Newton's method."""
        return self.precision.seconds + self.evaluating * (2 + self.curvature.n_colours) / 2

    @property
    def batch(self) -> int:
        """How many values of the globals are handled at a time."""
        dense = self.jacobian.dense.size * bool(len(self.jacobian.varying))
        size = self.precision.shape.size + dense + 4 * len(self.curvature.colours)
        return 1 + BATCH // size


def _misfits(latent: Latent, jacobian: Jacobian, points: Array, rng: Generator) -> Array:
    """Marks the points at which the Jacobian is wrong."""
    wrong = np.zeros(len(points), bool)
    for k, point in enumerate(points):
        given = latent.given(point[None])
        values, w = jacobian.at(latent, given, 1), rng.standard_normal((1, len(latent.columns)))
        true = responses(latent, given, jacobian.basis.times(values.filters, w))
        true -= responses(latent, given, 0 * w)
        sizes = np.sqrt(jacobian.push(values, np.ones_like(w), squared=True))
        errors = np.abs(jacobian.push(values, w) - true)
        wrong[k] = (errors > MISFIT * np.maximum(sizes, MISFIT)).any()
    return wrong


def find_structure(latent: Latent, draws: Array, filters: bool = True) -> Structure:
    """`draws` (n, dim) show the range of all variables, as the prior's do.

    With no `filters`, the basis is that of the locals themselves.
    """
    rng = np.random.default_rng(0)
    centre, spread = np.median(draws, axis=0), robust_spread(draws)
    n = 1 if len(latent.columns) == len(centre) else TRIALS
    points = centre + JITTER * np.minimum(spread, 1) * rng.standard_normal((n, len(centre)))
    given = latent.given(points)
    u = latent.predictors(given, points[:, latent.columns])
    if not np.isfinite(u).all():
        raise UnsuitedError("the density is undefined in the middle of the prior")
    curvature = find_curvature(latent, taken(given, slice(2)), u[:2], rng)
    variables = np.arange(len(latent.shapes)).repeat([*map(math.prod, latent.shapes)])
    for attempt, tests in enumerate(np.array_split(draws[: 2 * TESTS], 2)):
        given = latent.given(points) if attempt else given
        basis = find_basis(latent, given, len(points), rng) if filters else Basis()
        probes = probes_at(latent, given, len(points), basis, rng)
        pattern = jacobian_pattern(latent, probes, basis, rng)
        jacobian = find_jacobian(latent, probes, basis, pattern, curvature.pairs, not attempt)
        precision = Precision.of(jacobian, curvature.pairs, variables)
        tests = tests[: 1 + int(TESTING / precision.seconds)] if n > 1 else tests[:0]
        if not (wrong := _misfits(latent, jacobian, tests, rng)).any():
            return Structure(latent, curvature, precision, centre, spread)
        points = np.vstack([points, tests])
    raise UnsuitedError(
        f"which of them act on each other changes in {wrong.mean():.0%} of the prior"
    )
