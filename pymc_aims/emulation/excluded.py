"""Estimate the posterior mass that the emulators may wrongly exclude.

Runs at the draws cannot reveal such mass, since no draw lies in it. It is lost in two ways. The
penalty on uncertain predictions can cut off a tail that no run has reached. Or a small error in an
output can violate a hard constraint of the model, and give a valid point zero likelihood.

Short Markov chains, the *walkers*, therefore sample a *relaxed posterior*, in which the penalty is
milder and the outputs get random errors. Each step draws a new error, and each walker keeps the
likelihood at which it was accepted. So they sample the likelihood's mean over the errors, as in a
pseudo-marginal sampler (Andrieu and Roberts, 2009).

A small tail can carry much of a variance. The walkers are therefore drawn towards uncertain points
by a factor that their weights undo, as in umbrella sampling.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from pymc_aims.core.particles import Points
from pymc_aims.emulation.acquisition import farthest_point_rows
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import TOLERATED_ERROR, Emulator, penalty
from pymc_aims.emulation.model import EmulatedModel, OutputFunction
from pymc_aims.modes.modes import MAJOR_LOG_MASS_DROP
from pymc_aims.utils.arrays import (
    Array,
    evenly_spaced_indices,
    normalised_weights,
    robust_scale,
    systematic_resample,
)

# The numbers of walkers and of their steps. They cost about a third of a round's annealing.
N_WALKERS = 300
N_STEPS = 30
# The numbers of prior draws and of posterior draws from which the walkers' starts are resampled.
PRIOR_DRAWS = 6000
POSTERIOR_DRAWS = 2000
# The number of random errors that are drawn for a set of points.
N_RANDOM_ERRORS = 8
# Steps of differential evolution, as multiples of the best size for a normal density.
STEP_SIZES = (0.1, 0.3, 0.6, 1.0)
# A regression is usually too sure of itself away from its runs, so its errors are enlarged.
ERROR_FACTOR = 1.5
# Where the log likelihood's error exceeds this, a prediction says nothing. Such regions are left
# to the search for modes.
MAX_ERROR = 4.0
# The umbrella factor is 1 + (min(error, 1) / umbrella_error)², where `umbrella_error` is a multiple
# of the median error at the draws. This floor on it limits the factor to about a hundred.
MIN_UMBRELLA_ERROR = 0.1
# A random error that raises the log likelihood by more than this has crossed a constraint.
CONSTRAINT_JUMP = 6.0
# A run is isolated if its distance to the nearest draw exceeds this multiple of the greatest
# distance from a draw to its nearest neighbour.
ISOLATION_FACTOR = 2.0
# This many draws nearest to an isolated run give the shape of the region around it. Each gives one
# candidate, so there must be more of them than a batch has runs.
N_NEIGHBOURS = 100


class ExcludedMass(NamedTuple):
    """The walkers in regions that the final draws avoid, and what those regions may hold."""

    points: Points  # Their log likelihood is that of the relaxed posterior.
    masses: Array  # (n,): each walker's excluded mass, relative to the mass that the draws cover
    # (n,): each walker's relative addition to the variance of one coordinate or solver input,
    # namely the one whose variance the excluded mass would raise most
    variances: Array

    @property
    def mass(self) -> float:
        return float(self.masses.sum())

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    def choose_points(self, count: int) -> Array:
        """Return up to `count` points that lie far apart, among those that matter most."""
        if not (len(self.points) and count):
            return self.points.x[:0]
        shares = self.masses / self.mass + self.variances / (self.variance or 1.0)
        rows = np.unique(systematic_resample(shares, 4 * count, 0.5))
        x = self.points.x[rows[np.argsort(-shares[rows])]]
        return x[farthest_point_rows(x / robust_scale(self.points.x), count)]


def _log_umbrella(errors: Array, umbrella_error: float) -> Array:
    """Return the log of the factor that draws walkers towards points with large `errors`."""
    return np.log1p((errors.clip(max=1) / umbrella_error) ** 2)


def _relaxed_outputs(emulator: Emulator, error: Array, umbrella_error: float, u: Array) -> Array:
    """Return outputs with a random error, and a mild penalty minus the log umbrella factor."""
    y, errors = emulator.predict_with_capped_error(error, u)
    return np.c_[y, (errors - MAX_ERROR).clip(0) ** 2 - _log_umbrella(errors, umbrella_error)]


class _RelaxedSampler(NamedTuple):
    """Starts and moves the walkers on the relaxed posterior."""

    emulated_model: EmulatedModel
    emulators: Sequence[Emulator]
    umbrella_error: float  # The log likelihood's error at which the umbrella factor is 2.
    rng: Generator

    def evaluate(self, x: Array) -> Points:
        """Return the relaxed densities at `x`, with one new random error for each emulator."""
        functions: list[OutputFunction] = [
            partial(
                _relaxed_outputs,
                each,
                ERROR_FACTOR * each.random_error(self.rng),
                self.umbrella_error,
            )
            for each in self.emulators
        ]
        return self.emulated_model.evaluate(functions, x)

    def start(self, draws: Array, log_z: float) -> Points:
        """Resample prior and posterior draws, as one importance sample of the relaxed posterior."""
        draws = draws[evenly_spaced_indices(len(draws), POSTERIOR_DRAWS)]
        x = self.rng.permutation(
            np.vstack([draws, self.emulated_model.target.draw_prior(PRIOR_DRAWS, self.rng)])
        )
        points = Points.join([self.evaluate(each) for each in np.array_split(x, N_RANDOM_ERRORS)])
        points = points[points.log_like > -np.inf]
        if not len(points):
            return points
        log_posterior_over_prior = (
            self.emulated_model.evaluate(self.emulators, points.x).log_like - log_z
        )
        log_density = np.logaddexp(
            np.log(PRIOR_DRAWS), np.log(len(draws)) + log_posterior_over_prior
        )
        weights = normalised_weights(points.log_like - log_density)
        return points[systematic_resample(weights, N_WALKERS, self.rng.random())]

    def step(self, walkers: Points, draws: Array) -> Points:
        """Move each walker along the difference of two draws (ter Braak and Vrugt, 2008)."""
        n, dim = walkers.x.shape
        rng = self.rng
        first, second = draws[rng.integers(len(draws), size=(2, n))]
        sizes = rng.choice(STEP_SIZES, (n, 1)) * 2.38 / np.sqrt(2 * dim)
        proposed = self.evaluate(walkers.x + sizes * (first - second))
        gains = proposed.log_target(1.0) - walkers.log_target(1.0)
        return walkers.updated(np.log(rng.random(n)) < gains, proposed)


def constraint_violation_probability(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], x: Array
) -> Array:
    """Return the probability (n,) that a point meets a constraint only by an emulator's error."""
    rng = np.random.default_rng(0)
    unperturbed = emulated_model.without_penalty(emulators, x).log_like
    crossed = []
    for _ in range(N_RANDOM_ERRORS):
        errors = [each.random_error(rng) for each in emulators]
        for sign in (1, -1):
            pairs = zip(emulators, errors, strict=True)
            functions = [
                partial(_relaxed_outputs, each, sign * error, np.inf) for each, error in pairs
            ]
            crossed.append(
                emulated_model.evaluate(functions, x).log_like < unperturbed - CONSTRAINT_JUMP
            )
    return np.mean(crossed, axis=0)


def points_near_isolated_run(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    design: Design,
    draws: Array,
    rng: Generator,
) -> Array:
    """Return candidates around the best isolated run near which the emulators are still poor.

    A run of high density that lies far from all `draws` has found another mode. Until it has
    neighbours, the penalty leaves that mode almost no mass, and the regression may treat the run as
    an outlier. The result is empty if there is no such run.
    """
    runs = emulated_model.best_runs(design)[1]
    draws = np.unique(draws[evenly_spaced_indices(len(draws), N_WALKERS)], axis=0)
    logp, scale = runs.log_target(1.0), robust_scale(draws)
    min_logp = (
        np.median(emulated_model.without_penalty(emulators, draws).log_target(1.0))
        - MAJOR_LOG_MASS_DROP
    )
    distances = cdist(runs.x / scale, draws / scale)
    largest_spacing = np.sort(cdist(draws / scale, draws / scale))[:, :2].max()
    isolated = distances.min(1) > ISOLATION_FACTOR * largest_spacing
    for k in np.flatnonzero((logp > min_logp) & isolated):
        near = draws[np.argsort(distances[k])[:N_NEIGHBOURS]]
        x = runs.x[k] + (near - rng.permutation(near)) / np.sqrt(2)
        x = x[emulated_model.target.log_prior(x) > -np.inf]
        if not len(x):
            continue
        predicted = emulated_model.without_penalty(emulators, runs.x[[k]]).log_target(1.0)[0]
        if logp[k] - predicted > MAJOR_LOG_MASS_DROP / 2:
            return x
        if np.median(emulated_model.predicted_errors(emulators, x)) > TOLERATED_ERROR:
            return x
    return draws[:0]


def excluded_mass(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    draws: Array,
    log_z: float,
    rng: Generator,
) -> ExcludedMass:
    """Estimate the mass and the variance that the final draws would leave out.

    `draws` and `log_z` are the draws and the log evidence of the emulated model.
    """
    umbrella_error = 3 * np.median(
        emulated_model.predicted_errors(
            emulators, draws[evenly_spaced_indices(len(draws), N_WALKERS)]
        )
    )
    sampler = _RelaxedSampler(
        emulated_model, emulators, max(float(umbrella_error), MIN_UMBRELLA_ERROR), rng
    )
    walkers = sampler.start(draws, log_z)
    if not len(walkers):  # Every error that was tried has violated a constraint.
        return ExcludedMass(walkers, np.empty(0), np.empty(0))
    for _ in range(N_STEPS):
        walkers = sampler.step(walkers, draws)

    inputs = emulated_model.inputs(walkers.x)
    pairs = zip(emulators, inputs, strict=True)
    errors = np.array([each.fit.error_scale * each.predictive_sd(u) for each, u in pairs])
    log_umbrella = _log_umbrella(errors, sampler.umbrella_error).sum(0)
    walkers = Points.of(walkers.x, walkers.log_prior, walkers.log_like - log_umbrella)

    # A walker is lost to the draws altogether if only its random error lets it meet a constraint.
    # Otherwise the share that is lost is the share that the final penalty removes.
    unperturbed = emulated_model.without_penalty(emulators, walkers.x).log_like
    crossed = walkers.log_like > unperturbed + CONSTRAINT_JUMP
    lost = np.where(crossed, 1.0, -np.expm1(-penalty(errors, final=True).sum(0)))
    weights = normalised_weights(-log_umbrella)
    masses = weights * lost / max(weights @ (1 - lost), 1 / N_WALKERS)

    # Variances are compared for the solvers' inputs too. Unlike the unconstrained coordinates,
    # those are usually on the scale that the user reads.
    draws = draws[evenly_spaced_indices(len(draws), POSTERIOR_DRAWS)]
    drawn = np.hstack([draws, *emulated_model.inputs(draws)])
    walked = np.hstack([walkers.x, *inputs])
    varies = np.ptp(drawn, axis=0) > 0
    squares = ((walked - drawn.mean(0))[:, varies] / drawn.std(0)[varies]) ** 2
    growth = masses[:, None] * (squares - 1).clip(0)
    variances = growth[:, growth.sum(0).argmax()] if growth.size else 0 * masses
    return ExcludedMass(walkers[lost > 0], masses[lost > 0], variances[lost > 0])
