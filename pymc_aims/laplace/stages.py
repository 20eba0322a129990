"""Run and tune the MCMC chains of one *stage*, which is one value of t on the correction's path."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.mixing import correlation_time
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.moves import CorrectionKernel
from pymc_aims.laplace.skew import Skew
from pymc_aims.utils.arrays import Array, evenly_spaced_indices, robust_scale

# The approximation counts as exact if no log ratio exceeds this in absolute value.
EXACT_LOG_RATIO = 0.01
# The number of updates of the skew. Later updates correct the first, and more would fit noise.
N_SKEW_UPDATES = 3
# Each update uses at least this many draws of the whitened variables.
MIN_SKEW_DRAWS = 100
# Those draws are spread over at most this many values of the hyperparameters, because the Cholesky
# factors of all of them are held in memory at once.
MAX_SKEW_HYPERPARAMETERS = 16
# Mixing is monitored in at most this many whitened variables, besides θ and the log ratio.
MAX_MONITORED = 100
# Tuning adds leapfrog steps while the mean acceptance probability is below this.
TARGET_ACCEPT = 0.8
# The most leapfrog steps in a trajectory, each of which costs one gradient.
MAX_LEAPFROG_STEPS = 24
# Each round of tuning multiplies the number of leapfrog steps by this.
LEAPFROG_GROWTH = 1.5
# The most rounds of tuning at one stage.
MAX_TUNING_ROUNDS = 4


class ChainPositions(NamedTuple):
    """Where the MCMC chains are. It holds no Cholesky factors, which might not fit in memory."""

    hyperparameters: Array  # (n_chains, g)
    z: Array  # (n_chains, k)


class StageTrace(NamedTuple):
    """What the MCMC chains visited. Every field has the shape (n_steps, n_chains, ...)."""

    hyperparameters: Array
    log_marginals: Array  # the approximate log marginal density of those hyperparameters
    log_ratios: Array
    monitored_z: Array  # an evenly spaced subset of the whitened variables
    accept_probs: Array  # the acceptance probability of each HMC trajectory

    @property
    def correlation_times(self) -> tuple[float, float]:
        """The autocorrelation times of the hyperparameters and of the latent variables."""
        theta_time = correlation_time(self.hyperparameters) if self.hyperparameters.size else 1.0
        return theta_time, correlation_time(np.dstack([self.log_ratios, self.monitored_z]))


def _batches(marginal: Marginal, n: int) -> Iterator[slice]:
    """Split `n` points into batches, or into just one if they all share a Cholesky factor."""
    return marginal.batches(n) if len(marginal.hyperparameter_columns) else iter([slice(0, n)])


def run_chains(
    kernel: CorrectionKernel,
    start: ChainPositions,
    n_steps: int,
    period: int,
    rng: Generator,
    keep_every: int = 0,
) -> tuple[ChainPositions, StageTrace, Array]:
    """Advance all MCMC chains by `n_steps`, one batch of chains at a time.

    Every step moves the latent variables. One step in each `period` also moves the hyperparameters,
    unless the period is zero. Return the final positions, the trace, and the full points
    (n_chains, n_kept, dim) after every `keep_every` steps. By default no points are kept.
    """
    marginal = kernel.marginal
    n, k = start.z.shape
    stride = 1 + k // MAX_MONITORED
    hyperparameters, z = start.hyperparameters.copy(), start.z.copy()
    trace = StageTrace(
        hyperparameters=np.empty((n_steps, n, len(marginal.hyperparameter_columns))),
        log_marginals=np.empty((n_steps, n)),
        log_ratios=np.empty((n_steps, n)),
        monitored_z=np.empty((n_steps, n, math.ceil(k / stride))),
        accept_probs=np.empty((n_steps, n)),
    )
    n_kept = n_steps // keep_every if keep_every else 0
    points = np.empty((n, n_kept, marginal.path.target.dim))
    for rows in _batches(marginal, n):
        states = kernel.states_at(hyperparameters[rows], z[rows])
        for step in range(n_steps):
            if period and step % period == 0:
                states = kernel.move_hyperparameters(states, rng)
            states, trace.accept_probs[step, rows] = kernel.move_latents(states, rng)
            hyperparameters[rows] = kernel.hyperparameters_of(states)
            z[rows] = states.values.z
            trace.hyperparameters[step, rows] = hyperparameters[rows]
            trace.monitored_z[step, rows] = z[rows, ::stride]
            trace.log_ratios[step, rows] = states.values.log_ratios
            trace.log_marginals[step, rows] = states.approximation.log_marginals
            if keep_every and (step + 1) % keep_every == 0:
                full = marginal.full_points(hyperparameters[rows], states.values.latents)
                points[rows, step // keep_every] = full
    return ChainPositions(hyperparameters, z), trace, points


def tune_leapfrog_steps(
    kernel: CorrectionKernel, positions: ChainPositions, rng: Generator
) -> tuple[CorrectionKernel, ChainPositions]:
    """Add leapfrog steps until enough trajectories are accepted.

    The chains move during the tuning, which also separates the copies that resampling has made.
    """
    for _ in range(MAX_TUNING_ROUNDS):
        positions, trace, _ = run_chains(kernel, positions, n_steps=2, period=2, rng=rng)
        if (
            trace.accept_probs.mean() >= TARGET_ACCEPT
            or kernel.leapfrog_steps == MAX_LEAPFROG_STEPS
        ):
            break
        more_steps = math.ceil(LEAPFROG_GROWTH * kernel.leapfrog_steps)
        kernel = replace(kernel, leapfrog_steps=min(more_steps, MAX_LEAPFROG_STEPS))
    return kernel, positions


def log_ratio_sd(log_ratios: Array) -> float:
    """Return the standard deviation of the log ratios, from quantiles so as to ignore outliers.

    It measures the error of the approximation, and is zero if the approximation is exact.
    """
    if not np.ptp(log_ratios):
        return 0.0
    return float(robust_scale(np.nan_to_num(log_ratios).reshape(-1, 1))[0])


def fit_skew(marginal: Marginal, hyperparameters: Array, rng: Generator) -> tuple[Skew, Array]:
    """Fit the skew at a few rows of `hyperparameters` (n, g).

    Return the iterate under which the log ratio varied least, and the log ratios seen under it.
    """
    hyperparameters = hyperparameters[
        evenly_spaced_indices(len(hyperparameters), MAX_SKEW_HYPERPARAMETERS)
    ]
    n, k = len(hyperparameters), len(marginal.columns)
    approximations = [marginal.at(hyperparameters[rows])[0] for rows in _batches(marginal, n)]
    sizes = [
        len(each.points) if len(marginal.hyperparameter_columns) else n for each in approximations
    ]
    skew = Skew.identity(k)
    iterates = []
    for _ in range(1 + N_SKEW_UPDATES):
        kernel = CorrectionKernel(marginal, skew)
        parts = [
            kernel.evaluate(approximation, rng.standard_normal((size, k)))
            for _ in range(math.ceil(MIN_SKEW_DRAWS / n))
            for approximation, size in zip(approximations, sizes, strict=True)
        ]
        z, _, log_ratios, grads = (np.concatenate(each) for each in zip(*parts, strict=True))
        iterates.append((skew, log_ratios))
        if np.abs(log_ratios).max() < EXACT_LOG_RATIO:
            break
        skew = skew.updated(z, grads)
    return min(iterates, key=lambda iterate: log_ratio_sd(iterate[1]))
