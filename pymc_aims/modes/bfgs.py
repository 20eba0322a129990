"""Maximise the log posterior by BFGS, from many starting points at once.

SciPy's optimisers take one start at a time. Here an iteration of all the optimisations is one batch
of evaluations, finite differences included, which suits both NumPy and a pool of workers.

The length of a step is limited by a trust radius. It starts small, so that an optimisation tends to
stay in the basin where it began. An optimisation ends when it converges, when it gets stuck, or
when it reaches a mode that is already known. Integer coordinates are rounded and then held fixed.

An optimisation is *preconditioned* if its first inverse Hessian is a covariance from the caller.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.bfgs_steps import (
    BACKTRACK_RANGE,
    line_search,
    preconditioned_update,
    self_scaling_update,
)
from pymc_aims.modes.gradients import logp_and_grad
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

# The trust radius bounds every component of a step, in spreads. A first step as short as this
# seldom leaves its basin.
INITIAL_RADIUS = 0.1
# After an accepted step, the radius is at least this multiple of the step's length. It is then
# clipped to the range below.
RADIUS_GROWTH = 3.0
RADIUS_RANGE = (0.01, 3.0)
# A step is accepted if it brings this share of the gain that the gradient predicts. This is the
# Armijo condition (Nocedal and Wright, 2006).
ARMIJO_SHARE = 1e-4

# An optimisation has converged when it has less log density than this left to gain.
GAIN_TOLERANCE = 2e-4
# A preconditioned optimisation only has to identify its mode, so it may stop with this much left.
PRECONDITIONED_GAIN_TOLERANCE = 0.05
# On a plateau the preconditioner overstates the curvature, and so understates the gain that is
# left. Each component of the gradient must therefore also be small: either in log density per
# spread (the first constant), or as a fraction of its largest value so far (the second).
GRADIENT_TOLERANCE = 0.3
RELATIVE_GRADIENT_TOLERANCE = 0.02
# After this many rejected steps in a row, an optimisation is stuck on a constraint or on noise.
MAX_REJECTIONS = 8
# A stuck optimisation still counts as converged if it expects to gain less log density than this.
STUCK_GAIN_TOLERANCE = 1

# By default an optimisation may take this many iterations, plus the extra ones below.
BASE_ITERATIONS = 120
# BFGS learns one direction at a time, so it gets this many more iterations for each dimension.
EXTRA_ITERATIONS_PER_DIM = 4
# The extra iterations are limited to this number plus the dimension.
MAX_EXTRA_ITERATIONS = 60

# A finite difference spans this many standard deviations, as estimated by the inverse Hessian.
DOUBLE_PRECISION_WIDTH = 1e-4
SINGLE_PRECISION_WIDTH = 2e-2
# A finite difference spans at most this many spreads, times the square root of the relative
# rounding error of a coordinate (`Target.resolution`).
MAX_WIDTH_FACTOR = 30


class OptimisationResults(NamedTuple):
    """The points at which n optimisations ended, and why they ended.

    An optimisation that reached a known mode has that mode's position and log density.
    """

    x: Array  # (n, dim)
    logps: Array  # (n,): the log posterior at `x`
    known: Array  # (n,): the index of the known mode that was reached, or −1
    found_new_optimum: Array  # (n,): whether the optimisation converged, but to no known mode
    inverse_hessians: Array  # (n, dim, dim): the BFGS estimates, in units of the `spreads`
    spreads: Array  # (n, dim)

    def axes(self, rows: Array, discrete: Array) -> Array:
        """Return rough axes (rows, dim, k) of the posterior in the k continuous coordinates.

        They come from the inverse Hessians of these `rows`, and are at most one spread long.
        """
        continuous = np.flatnonzero(~discrete)
        covariances = np.nan_to_num(self.inverse_hessians[np.ix_(rows, continuous, continuous)])
        variances, directions = np.linalg.eigh(covariances)
        axes = np.zeros((len(rows), len(discrete), len(continuous)))
        axes[:, continuous] = directions * np.sqrt(np.clip(variances, 1e-30, 1.0))[:, None]
        return self.spreads[rows][..., None] * axes


class _BatchedBFGS:
    """The state of n optimisations that advance together. `optimise` describes the arguments.

    Gradients, steps and inverse Hessians are in units of the spreads, while `x` is not. The
    attributes have a row for every optimisation, and `active` lists the rows that are still
    running. The arguments and results of the private methods have a row for each active one.
    """

    def __init__(
        self,
        starts: Array,
        spread: Array,
        known: Modes,
        path: CountedPath,
        rng: Generator,
        use_line_search: bool,
        covariance: Array | None,
    ) -> None:
        n, dim = starts.shape
        self.known, self.path, self.rng = known, path, rng
        self.use_line_search = use_line_search
        self.preconditioned = covariance is not None
        self.max_width = MAX_WIDTH_FACTOR * np.sqrt(path.target.resolution)

        self.spreads = np.broadcast_to(spread, (n, dim))
        self.x = np.where(path.target.discrete, np.rint(starts), starts)
        self.logps, self.grads = logp_and_grad(self.x, self.max_width * self.spreads, path, rng)
        self.grads *= self.spreads
        self.largest_grads = np.abs(self.grads)
        if covariance is None:
            steepness = np.maximum(1, self.largest_grads.max(1))
            self.inverse_hessians = np.eye(dim) / steepness[:, None, None]
        else:
            self.inverse_hessians = covariance / (self.spreads[:, :, None] * self.spreads[:, None])

        self.radii = np.full(n, INITIAL_RADIUS)
        self.rejections = np.zeros(n, int)
        self.never_moved = np.ones(n, bool)
        self.reached_modes = np.full(n, -1)
        self.found_new_optimum = np.zeros(n, bool)
        self.active = np.flatnonzero(np.isfinite(self.logps) & np.isfinite(self.grads).all(1))

    def iterate(self) -> None:
        """Try one step of each active optimisation, and retire the ones that have ended."""
        steps = (self.inverse_hessians[self.active] @ self.grads[self.active, :, None])[..., 0]
        if self.preconditioned:
            steps = self._retire_if_heading_for_known_mode(steps)
        if not len(self.active):
            return
        # The quadratic model predicts these gains in log density from the full steps.
        expected_gains = (steps * self.grads[self.active]).sum(1) / 2
        gains = self._try_steps(steps, expected_gains)
        self._retire_finished(expected_gains, gains)

    def results(self) -> OptimisationResults:
        """Return the results, after moving each row that reached a known mode onto that mode."""
        rows = self.reached_modes >= 0
        if rows.any():
            self.x[rows] = self.known.x[self.reached_modes[rows]]
            self.logps[rows] = self.known.logps[self.reached_modes[rows]]
        return OptimisationResults(
            x=self.x,
            logps=self.logps,
            known=self.reached_modes,
            found_new_optimum=self.found_new_optimum,
            inverse_hessians=self.inverse_hessians,
            spreads=self.spreads,
        )

    def _retire_if_heading_for_known_mode(self, steps: Array) -> Array:
        """End the optimisations whose full step lands on a known mode. Return the other steps."""
        active = self.active
        reached = self.known.locate(self.x[active] + steps * self.spreads[active])
        self.reached_modes[active] = reached
        self.active = active[reached < 0]
        return steps[reached < 0]

    def _try_steps(self, full_steps: Array, expected_gains: Array) -> Array:
        """Shorten the steps to the trust radius, and take each one that is good enough.

        Return the change in log density at every trial point, whether or not it was accepted.
        """
        active = self.active
        x, logps, spreads = self.x[active], self.logps[active], self.spreads[active]
        full_lengths = np.abs(full_steps).max(1)
        fractions = np.minimum(1, self.radii[active] / (full_lengths + 1e-300))
        if self.use_line_search:
            first_trials = full_steps * spreads * fractions[:, None]
            linear_gains = 2 * expected_gains * fractions
            fractions *= line_search(x, logps, first_trials, linear_gains, self.path, self.rng)
        steps = full_steps * fractions[:, None]
        linear_gains = 2 * expected_gains * fractions

        new_x = x + steps * spreads
        new_logps, new_grads = logp_and_grad(new_x, self._difference_widths(), self.path, self.rng)
        new_grads *= spreads
        gains = new_logps - logps
        accepted = (gains > ARMIJO_SHARE * linear_gains) & np.isfinite(new_grads).all(1)
        self._adapt_radii(accepted, fractions * full_lengths, linear_gains, gains)
        self.rejections[active] = np.where(accepted, 0, self.rejections[active] + 1)

        moved = active[accepted]
        self._update_inverse_hessians(moved, steps[accepted], new_grads[accepted])
        self.x[moved] = new_x[accepted]
        self.logps[moved] = new_logps[accepted]
        self.grads[moved] = new_grads[accepted]
        self.never_moved[moved] = False
        return gains

    def _difference_widths(self) -> Array:
        """Return the steps of the finite differences, in the units of `x`."""
        is_double = self.path.target.resolution < 1e-10
        width = DOUBLE_PRECISION_WIDTH if is_double else SINGLE_PRECISION_WIDTH
        sds = np.sqrt(np.abs(self.inverse_hessians[self.active].diagonal(axis1=1, axis2=2)))
        widths = np.clip(width * sds, self.max_width * 1e-6, self.max_width)
        return widths * self.spreads[self.active]

    def _adapt_radii(
        self, accepted: Array, lengths: Array, linear_gains: Array, gains: Array
    ) -> None:
        """Enlarge the trust radius after an accepted step, and shrink it after a rejected one."""
        grown = np.maximum(self.radii[self.active], RADIUS_GROWTH * lengths).clip(*RADIUS_RANGE)
        # Backtrack to the maximum of the parabola that fits the initial slope and the gain seen.
        best_fractions = np.nan_to_num(linear_gains / (2 * (linear_gains - gains)))
        shrunk = np.clip(best_fractions, *BACKTRACK_RANGE) * lengths
        self.radii[self.active] = np.where(accepted, grown, shrunk)

    def _update_inverse_hessians(self, moved: Array, steps: Array, new_grads: Array) -> None:
        """Update the rows `moved`. Here `steps` and `new_grads` have a row for each of them."""
        old, grads = self.inverse_hessians[moved], self.grads[moved]
        if self.preconditioned:
            new = preconditioned_update(old, steps, grads - new_grads, grads)
        else:
            new = self_scaling_update(old, steps, grads - new_grads, self.never_moved[moved])
        self.inverse_hessians[moved] = new

    def _has_converged(self, expected_gains: Array, gains: Array) -> Array:
        """Return whether each optimisation has too little left to gain."""
        active = self.active
        if self.preconditioned:
            sizes = np.abs(self.grads[active])
            largest = self.largest_grads[active]
            flat = sizes < np.maximum(GRADIENT_TOLERANCE, RELATIVE_GRADIENT_TOLERANCE * largest)
            return (expected_gains < PRECONDITIONED_GAIN_TOLERANCE) & flat.all(1)
        rounding = 10 * self.path.target.resolution * np.abs(self.logps[active]).clip(max=1e9)
        tolerance = GAIN_TOLERANCE + rounding
        # The negation lets a gain of NaN count as no gain.
        return (expected_gains < tolerance) & ~(gains > tolerance)

    def _retire_finished(self, expected_gains: Array, gains: Array) -> None:
        """End the optimisations that have converged, are stuck, or have reached a known mode."""
        active = self.active
        self.largest_grads[active] = np.maximum(
            self.largest_grads[active], np.abs(self.grads[active])
        )
        stuck = (self.rejections[active] >= MAX_REJECTIONS) | ~np.isfinite(expected_gains)
        converged = self._has_converged(expected_gains, gains)
        converged |= stuck & (expected_gains < STUCK_GAIN_TOLERANCE)
        reached = self.known.locate(self.x[active], self.logps[active])
        self.reached_modes[active] = reached
        self.found_new_optimum[active] = converged & (reached < 0)
        self.active = active[~(converged | stuck | (reached >= 0))]


def optimise(
    starts: Array,
    spread: Array,
    known: Modes,
    path: CountedPath,
    rng: Generator,
    max_iterations: int = 0,
    sparing: bool = False,
    covariance: Array | None = None,
) -> OptimisationResults:
    """Maximise the log posterior from each of the `starts` (n, dim).

    `spread`, of shape (dim,) or (n, dim), is the scale of the region to be searched. An
    optimisation ends early if it reaches one of the `known` modes. A `max_iterations` of zero
    stands for a default that grows with the dimension.

    `sparing` turns on a line search, which finds the best length of each step before the next
    gradient is computed. Under finite differences that saves evaluations, but takes more batches.

    A `covariance` (dim, dim) preconditions the optimisations, as their first inverse Hessian. They
    then have a looser tolerance, and also end as soon as a full step would land on a known mode.
    """
    dim = starts.shape[1]
    if not max_iterations:
        extra = min(EXTRA_ITERATIONS_PER_DIM * dim, MAX_EXTRA_ITERATIONS + dim)
        max_iterations = BASE_ITERATIONS + extra
    optimiser = _BatchedBFGS(starts, spread, known, path, rng, sparing, covariance)
    for _ in range(max_iterations):
        optimiser.iterate()
        if not len(optimiser.active):
            break
    return optimiser.results()
