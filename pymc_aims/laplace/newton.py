"""The Laplace map at a batch of globals, by Newton's method.

Each step expands the density in the predictors. The first does so at a guess, since the data hold
the predictors in place while the globals move. From a good guess, one step is enough.

The slopes' mean and trend over a standard deviation, in place of derivatives, give a fair width to
a kink and a fair centre to a skew (Opper and Archambeau, 2009). That *smoothing* costs more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_aims.laplace.cholesky import Factors
from pymc_aims.laplace.curvature import Expansion
from pymc_aims.laplace.jacobian import Values
from pymc_aims.laplace.latent import Given, put, taken
from pymc_aims.laplace.structure import Structure
from pymc_aims.utils.arrays import Array, or_impossible

MAX_STEPS = 40
ARRIVED = 0.1  # squared length, in standard deviations, of a step that is the last
# What smoothing adds to that for each local: at each step, since kinks let it settle only roughly;
# and at a guess, from which one step is a smooth function of the globals.
SETTLED, GUESSED = 0.01, 0.3
NEGLIGIBLE = 20.0  # log mass below the greatest, from which the error may grow with the shortfall
SLOPPINESS = 0.02  # that error's share of the shortfall
RETREAT, MAX_RETREATS = 0.25, 10  # of a step that does not climb
FIRST_WIDTH = 1e-3  # of a predictor's size, where nothing is known of its standard deviation
MAX_GROWTH = 2.0  # of a log width in one step of smoothing, after the first two
ACCELERATION = 1.5  # of that growth from one step to the next
JITTER = 1e-11  # of the diagonal, which makes up for rounding errors in a singular matrix


class Map(NamedTuple):
    """The locals' normal approximations, at n values of the globals."""

    points: Array  # (n, dim), with the locals at their means
    given: Given
    values: Values
    factors: Factors
    log_volumes: Array  # (n,): −log |L| + k log(2π) / 2
    log_masses: Array  # (n,): Laplace's estimate of the integral over the locals


class NewtonResult(NamedTuple):
    """Where Newton's method ended."""

    predictors: Array  # (n, r)
    widths: Array  # (n, r): their standard deviations, were the locals independent
    arrived: Array  # (n,)
    expansion: Expansion


class _NewtonRun(NamedTuple):
    given: Given
    values: Values
    x: Array
    logps: Array  # NaN until they are needed
    u: Array
    at: Array  # the predictors at which the density is expanded
    widths: Array
    growth: Array  # of their logarithms in the last step


def _nothing(count: int) -> None:
    pass


@dataclass(frozen=True)
class Laplace:
    """`charge` is told of every evaluation. `top` is the greatest log mass that is known."""

    structure: Structure
    smoothing: bool = False
    top: float = -np.inf
    charge: Callable[[int], None] = _nothing

    def logps(self, given: Given, x: Array) -> tuple[Array, Array]:
        self.charge(len(x))
        logps, u = self.structure.latent.logps(given, x)
        return or_impossible(logps), u

    def pulls(self, given: Given, values: Values, u: Array) -> Array:
        """The log density's gradient in the coordinates of the basis."""
        grads = self.structure.latent.grads(given, u)
        return self.structure.jacobian.pull(values, np.nan_to_num(grads, False, 0, 0, 0))

    def whitened(self, factors: Factors, pulls: Array) -> Array:
        """From gradients in the coordinates of the basis to those in the scores."""
        return factors.solve(pulls[:, self.structure.precision.shape.order])

    def offsets(self, values: Values, factors: Factors, scores: Array) -> Array:
        """Those of the locals from their means, at these scores."""
        w = np.empty_like(scores)
        w[:, self.structure.precision.shape.order] = factors.solve_transposed(scores)
        return self.structure.jacobian.basis.times(values.filters, w)

    def latents(self, map: Map, scores: Array) -> Array:
        means = map.points[:, self.structure.latent.columns]
        return means + self.offsets(map.values, map.factors, scores)

    def factorise(
        self, values: Values, expansion: Expansion, added: Array | float = 0.0
    ) -> tuple[Factors, Array]:
        """With the diagonals, after `added` to them.

        Where that fails, W is made positive, and no local is left wider than its prior's draws.
        """
        precision, places = self.structure.precision, self.structure.precision.shape.diagonal
        matrices = precision(values, expansion)
        matrices[:, places] = diagonals = matrices[:, places] + added
        factors = Factors.of(matrices, precision.shape)
        if len(failed := np.flatnonzero(~np.isfinite(factors.log_det))):
            positive = self.structure.curvature.dominant(taken(expansion, failed))
            matrices = precision(taken(values, failed), positive)
            least = self.structure.spread[self.structure.latent.columns] ** -2.0
            diagonals[failed] = (matrices[:, places] + added) * (1 + JITTER) + least
            matrices[:, places] = diagonals[failed]
            factors = put(factors, failed, Factors.of(matrices, precision.shape))
        return factors, diagonals

    def _expand(self, optimise: _NewtonRun) -> Expansion:
        """The slopes are those of the expansion at the climb's own predictors."""
        latent, curvature, widths = self.structure.latent, self.structure.curvature, optimise.widths
        sizes = np.abs(optimise.at)
        if not self.smoothing:
            widths = latent.resolution ** (1 / 3) * widths
        # A quadratic has one curvature over any width, and a wide one rounds it least.
        widths = np.where(curvature.curved, widths + 1e3 * latent.resolution * sizes, 1 + sizes)
        self.charge(len(widths) * curvature.cost(self.smoothing))
        found = curvature.expand(latent, optimise.given, optimise.at, widths, self.smoothing)
        if optimise.at is optimise.u:
            return found
        return found._replace(grads=found.grads - curvature.times(found, optimise.u - optimise.at))

    def _retreat(self, optimise: _NewtonRun, steps: Array, new: _NewtonRun, fell: Array) -> Array:
        """Shorten the steps that `fell`, in `new`. Marks those that still do, and are undone."""
        x, logps, u = new.x, new.logps, new.u
        for _ in range(MAX_RETREATS):
            if not len(rows := np.flatnonzero(fell)):
                break
            steps[rows] *= RETREAT
            x[rows] = optimise.x[rows] + steps[rows]
            logps[rows], u[rows] = self.logps(taken(optimise.given, rows), x[rows])
            fell[rows] = ~(logps[rows] >= optimise.logps[rows])
        x[fell], logps[fell], u[fell] = optimise.x[fell], optimise.logps[fell], optimise.u[fell]
        return fell

    def _widths(
        self, optimise: _NewtonRun, diagonals: Array, step: int
    ) -> tuple[Array, Array, Array]:
        """The next widths, the growth of their logarithms, and the growth that was called for."""
        widths = np.sqrt(self.structure.jacobian.push(optimise.values, 1 / diagonals, squared=True))
        widths = np.where((widths > 0) & (widths < np.inf), widths, optimise.widths)
        if not self.smoothing:
            return widths, optimise.growth, optimise.growth
        wanted = np.log(widths / optimise.widths)
        # A width that swings, as beside an exponential's wall, is bisected.
        most = np.abs(optimise.growth) * np.where(wanted * optimise.growth < 0, 1 / 2, ACCELERATION)
        most = np.minimum(most + (most == 0), MAX_GROWTH)
        growth = wanted.clip(-most, most) if step > 1 else wanted
        return optimise.widths * np.exp(growth), growth, wanted

    def _step(
        self, optimise: _NewtonRun, step: int
    ) -> tuple[_NewtonRun, Factors, NewtonResult, Array]:
        """The climbs after one step, what it found, and which of them have ended."""
        jacobian, curved = self.structure.jacobian, self.structure.curvature.curved
        expansion, guessed = self._expand(optimise), optimise.at is not optimise.u
        factors, diagonals = self.factorise(optimise.values, expansion)
        way = self.whitened(factors, jacobian.pull(optimise.values, expansion.grads))
        steps = np.nan_to_num(self.offsets(optimise.values, factors, way), False, 0, 0, 0)
        logps, u = self.logps(optimise.given, x := optimise.x + steps)
        new = optimise._replace(x=x, logps=logps, u=u, at=u)
        # After a very long step, rounding errors are left that another one removes.
        errors = self.structure.latent.resolution * np.einsum("ij,ij->i", way, way)
        if curved.any():
            widths, growth, wanted = self._widths(optimise, diagonals, step)
            moves = (
                (u - optimise.at) ** 2 + (wanted * widths) ** 2
                if self.smoothing
                else (u - optimise.at) ** 2
            )
            errors += (np.abs(expansion.diagonal) * moves + (moves > widths**2)) @ curved
            new = new._replace(widths=widths, growth=growth)
        count = self.smoothing * min(curved.sum(), steps.shape[1])
        tolerance = ARRIVED + count * (GUESSED if guessed else SETTLED * (1 + step))
        shortfall = self.top - NEGLIGIBLE - logps + factors.log_det - self._log_constant
        arrived = (errors < tolerance) & (logps > -np.inf)
        if len(unknown := np.flatnonzero(np.isnan(optimise.logps) & ~arrived)):
            optimise.logps[unknown] = self.logps(
                taken(optimise.given, unknown), optimise.x[unknown]
            )[0]
        # The smoothed mode lies lower than the true one, by up to a half for each local.
        rose = (logps >= optimise.logps - count / 2) & (logps > -np.inf)
        arrived |= rose & (errors < SLOPPINESS * shortfall)
        stuck = self._retreat(optimise, steps, new, ~(arrived | rose)) | np.isnan(errors)
        # A step from a guess need not climb, and then the next one starts without the guess.
        ended = arrived | (stuck & (not guessed and not self.smoothing)) | (new.logps == -np.inf)
        return new, factors, NewtonResult(u, new.widths, arrived, expansion), ended

    @property
    def _log_constant(self) -> float:
        return len(self.structure.latent.columns) * np.log(2 * np.pi) / 2

    def at(
        self, points: Array, guess: tuple[Array, Array] | None = None
    ) -> tuple[Map, NewtonResult]:
        """From the locals in `points` (n, dim), and any `guess` of the predictors and widths.

        Where no mode is reached, the last point serves: any normal leaves the results exact.
        """
        latent, n = self.structure.latent, len(points)
        given = latent.given(points)
        values, x = self.structure.jacobian.at(latent, given, n), points[:, latent.columns]
        if guess is None and not self.structure.quadratic:
            logps, u = self.logps(given, x)
        else:  # the first step is seldom undone
            logps, u = np.full(n, np.nan), latent.predictors(given, x)
        at, widths = guess or (u, FIRST_WIDTH * (1 + np.abs(u)))
        optimise = _NewtonRun(given, values, x, logps, u, at, widths, np.zeros((1, 1)))
        optimise, factors, modes, ended = self._step(optimise, 0)
        x, logps, active = optimise.x, optimise.logps, np.arange(n)
        for step in range(1, MAX_STEPS):
            if ended.all():
                break
            if ended.any():
                active, optimise = active[~ended], taken(optimise, ~ended)
            optimise, own_factors, own_modes, ended = self._step(
                optimise._replace(at=optimise.u), step
            )
            new = optimise.x, optimise.logps, own_factors, own_modes
            old = x, logps, factors, modes
            x, logps, factors, modes = new if len(active) == n else put(old, active, new)
        points = points.copy()
        points[:, latent.columns], log_volumes = x, self._log_constant - factors.log_det
        masses = or_impossible(logps + log_volumes)
        return Map(points, given, values, factors, log_volumes, masses), modes
