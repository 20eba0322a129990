"""Correct the draws and the evidence of Laplace's approximation to those of the exact model.

MCMC chains are annealed along the path of `moves.py`, from the approximation at t = 0 to the
posterior at t = 1. Bridge sampling between neighbouring stages gives the ratio of the two
evidences. The cost grows with the standard deviation of the log ratio. If the latent variables are
exactly normal given the hyperparameters, no stage is needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.evidence import REFERENCE_DRAW_COUNT, Evidence, bridge_sampling
from pymc_aims.core.mixing import correlation_time
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import NormalisedDensity
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Draws
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.moves import CorrectionKernel
from pymc_aims.laplace.stages import (
    EXACT_LOG_RATIO,
    ChainPositions,
    StageTrace,
    fit_skew,
    log_ratio_sd,
    run_chains,
    tune_leapfrog_steps,
)
from pymc_aims.utils.arrays import (
    Array,
    evenly_spaced_indices,
    normalised_weights,
    systematic_resample,
)

# The number of MCMC chains that are annealed together.
N_MCMC_CHAINS = 100
# The standard error that the correction to the log evidence aims for. It is relaxed for a run
# that asks for fewer draws than usual.
TARGET_SE = 0.02
# The fewest MCMC steps at a stage, which is also the length of the last stage's pilot run.
MIN_STAGE_STEPS = 6
# The most MCMC steps at a stage. It is scaled by the `effort`, the user's multiplier of the work.
MAX_STAGE_STEPS = 150
# After this many stages the path jumps straight to t = 1, and the standard error shows the loss.
MAX_STAGES = 40
# The hyperparameters move once in this many steps. One such move needs a new approximation, and
# costs about as much as this many moves of the latent variables.
HYPERPARAMETER_PERIOD = 3
# The final draws are thinned to this autocorrelation time, as the pilot run estimates it. A long
# run shows a time that is about a third longer.
TARGET_CORRELATION_TIME = 1.45
# The hyperparameters and the latent variables are each thinned by at most 1 + MAX_THINNING moves
# to lower their autocorrelation. An effort below one lowers this limit.
MAX_THINNING = 16
# If the log ratio's standard deviation is below this, the hyperparameters' distribution changes too
# little along the path for their proposal to be fitted again.
MIN_SD_TO_REFIT = 0.5

# Fits a proposal to weighted values of the hyperparameters, or returns None if the model has none.
FitProposal = Callable[[Particles], NormalisedDensity | None]


class DrawsWithESS(NamedTuple):
    """Draws and their evidence, with the draws' effective sample size."""

    draws: Draws
    ess: float


def _thinning_for(time: float, max_thinning: int) -> int:
    """Return the thinning that lowers the autocorrelation `time` τ to the target.

    A chain that either stays put or moves to an independent point has a lag-one autocorrelation of
    (τ − 1) / (τ + 1). Thinning by m raises that to the power m.
    """

    def log_autocorrelation(tau: float) -> float:
        return math.log(max((tau - 1) / (tau + 1), 1e-9))

    needed = log_autocorrelation(TARGET_CORRELATION_TIME) / log_autocorrelation(time)
    return min(math.ceil(needed), max_thinning)


def _run_last_stage(
    kernel: CorrectionKernel,
    positions: ChainPositions,
    n_draws: int,
    min_steps: int,
    max_thinning: int,
    rng: Generator,
) -> tuple[StageTrace, Array, float]:
    """Sample the posterior for at least `min_steps`, with a thinning that a pilot run chooses.

    Return the trace of all steps, the thinned draws (n_draws, dim), and their autocorrelation time.
    """
    positions, pilot, _ = run_chains(kernel, positions, MIN_STAGE_STEPS, 1, rng)
    theta_thinning, z_thinning = (_thinning_for(t, max_thinning) for t in pilot.correlation_times)
    n_kept = max(math.ceil(n_draws / N_MCMC_CHAINS), MIN_STAGE_STEPS)
    # Between two draws there are `theta_thinning` moves of the hyperparameters, and at least
    # `steps_per_draw` moves of the latent variables.
    steps_per_draw = max(z_thinning, (min_steps - MIN_STAGE_STEPS) / n_kept, 1)
    period = math.ceil(steps_per_draw / theta_thinning)
    thinning = period * theta_thinning
    _, trace, x = run_chains(kernel, positions, n_kept * thinning, period, rng, keep_every=thinning)

    thinned = StageTrace(*(field[thinning - 1 :: thinning] for field in trace))
    # Check the mixing of a subset of the coordinates. `N_MCMC_CHAINS` is just a convenient size.
    some_coordinates = x[..., evenly_spaced_indices(x.shape[2], N_MCMC_CHAINS)].swapaxes(0, 1)
    time = max(*thinned.correlation_times, correlation_time(some_coordinates))
    full_trace = StageTrace(*map(np.concatenate, zip(pilot, trace, strict=True)))
    return full_trace, x.reshape(-1, x.shape[2])[:n_draws], time


def _reweighted_hyperparameters(trace: StageTrace, delta_t: float) -> Particles:
    """Return the distinct hyperparameters of a stage, weighted for the stage `delta_t` later."""
    log_ratios = trace.log_ratios.ravel()
    visited = trace.hyperparameters.reshape(len(log_ratios), -1)
    x, first_visits, groups = np.unique(visited, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(groups.ravel(), normalised_weights(delta_t * log_ratios))
    points = Points.of(x, np.zeros(len(x)), trace.log_marginals.ravel()[first_visits])
    return Particles.of(points, np.log(weights)).pruned()


def _steps_per_stage(sd: float, n_draws: int, effort: float) -> int:
    """Return the number of steps that meets `TARGET_SE`, if the log ratio has this `sd`."""
    target_se = TARGET_SE * math.sqrt(max(REFERENCE_DRAW_COUNT / n_draws, 1))
    # The standard error is about sd / √(number of states), and there are about 1 + sd stages.
    # The factor 2 allows for neighbouring bridges that share a stage.
    needed = 2 * sd**2 / target_se**2 / (1 + sd) / N_MCMC_CHAINS
    return int(np.clip(needed, MIN_STAGE_STEPS, max(MAX_STAGE_STEPS * effort, MIN_STAGE_STEPS)))


def _next_t(t: float, trace: StageTrace) -> float:
    """Return the next stage's t by the default schedule, with the log ratio as log likelihood."""
    log_ratios = trace.log_ratios.ravel()
    hyperparameters = trace.hyperparameters.reshape(len(log_ratios), -1)
    points = Points.of(hyperparameters, 0 * log_ratios, log_ratios)
    return Schedule().next_beta(t, Particles.of(points, np.zeros(len(log_ratios))))


def _anneal_to_posterior(
    kernel: CorrectionKernel,
    sd: float,
    approximate: Draws,
    fit_proposal: FitProposal,
    n_draws: int,
    effort: float,
    rng: Generator,
) -> DrawsWithESS:
    """Anneal from the `approximate` draws of θ, at which the log ratio has the given `sd`."""
    n_steps = _steps_per_stage(sd, n_draws, effort)
    rows = np.linspace(0, len(approximate.x) - 1, N_MCMC_CHAINS).astype(int)
    z = rng.standard_normal((N_MCMC_CHAINS, len(kernel.marginal.columns)))
    positions = ChainPositions(approximate.x[rows], z)
    positions, previous, _ = run_chains(kernel, positions, n_steps, HYPERPARAMETER_PERIOD, rng)
    bridges = list[Evidence]()
    while kernel.t < 1:
        t = _next_t(kernel.t, previous)
        if len(bridges) >= MAX_STAGES * min(effort, 1):
            t = 1.0
        delta_t = t - kernel.t
        kernel = replace(kernel, t=t)
        if sd > MIN_SD_TO_REFIT and kernel.proposal is not None:
            proposal = fit_proposal(_reweighted_hyperparameters(previous, delta_t))
            kernel = replace(kernel, proposal=proposal)

        # Resample the chains for the new stage, and then move them.
        weights = normalised_weights(delta_t * previous.log_ratios[-1])
        rows = systematic_resample(weights, N_MCMC_CHAINS, rng.random())
        positions = ChainPositions(positions.hyperparameters[rows], positions.z[rows])
        kernel, positions = tune_leapfrog_steps(kernel, positions, rng)
        if t < 1:
            positions, trace, _ = run_chains(kernel, positions, n_steps, HYPERPARAMETER_PERIOD, rng)
        else:
            max_thinning = 1 + int(MAX_THINNING * min(effort, 1))
            trace, x, time = _run_last_stage(kernel, positions, n_draws, n_steps, max_thinning, rng)
        bridges.append(
            bridge_sampling(
                delta_t * trace.log_ratios, delta_t * previous.log_ratios, trace.log_ratios.size
            )
        )
        previous = trace

    increments, errors = np.array(bridges).T
    # Neighbouring bridges share a stage, which can double the variance of their sum.
    se = math.sqrt(approximate.log_z_se**2 + min(len(errors), 2) * errors @ errors)
    ess = n_draws / time
    # The correction does not estimate the unvisited mass, so the last argument is zero.
    diagnostics = convergence.check_draws(
        n_draws, ess, convergence.MIN_ESS_SHARE * n_draws, se, 0.0
    )
    log_z = approximate.log_z + increments.sum()
    return DrawsWithESS(Draws(x, log_z, se, approximate.diagnostics + diagnostics), ess)


def draw_latents_if_exact(
    marginal: Marginal, hyperparameters: Array, rng: Generator
) -> Array | None:
    """Draw the latent variables from their normal approximations, if those are exact.

    Return a full point (n, dim) for each of the `hyperparameters` (n, g), or None if the log ratio
    at any of the draws shows an error.
    """
    laplace = marginal.laplace
    parts = []
    for rows in marginal.batches(len(hyperparameters)) if hyperparameters.size else [slice(None)]:
        approximation = marginal.at(hyperparameters[rows])[0]
        z = rng.standard_normal((len(hyperparameters[rows]), len(marginal.columns)))
        x = laplace.latents(approximation, z)
        logps = laplace.logp_and_predictors(approximation.precomputed, x)[0]
        # The log importance weights of x, which all equal the log marginal if the normal is exact.
        log_weights = logps + approximation.log_volumes + (z**2).sum(1) / 2
        log_ratios = log_weights - approximation.log_marginals
        if not np.abs(log_ratios).max() < EXACT_LOG_RATIO:  # NaN fails this test too.
            return None
        parts.append(marginal.full_points(hyperparameters[rows], x))
    return np.vstack(parts)


def correct_to_posterior(
    marginal: Marginal,
    approximate: DrawsWithESS,
    particles: Particles,
    fit_proposal: FitProposal,
    n_draws: int,
    effort: float,
    rng: Generator,
) -> DrawsWithESS:
    """Return `n_draws` full points from the exact posterior, with the exact model's evidence.

    `approximate` holds the hyperparameters' draws and evidence under Laplace's approximation, and
    `particles` are their particles at β = 1. The `effort` scales the limits on stages and steps.
    """
    hyperparameters = approximate.draws.x
    if marginal.structure.quadratic and len(hyperparameters) == n_draws:
        x = draw_latents_if_exact(marginal, hyperparameters, rng)
        if x is not None:
            return approximate._replace(draws=approximate.draws._replace(x=x))
    skew, log_ratios = fit_skew(marginal, hyperparameters, rng)
    kernel = CorrectionKernel(marginal, skew, proposal=fit_proposal(particles))
    sd = log_ratio_sd(log_ratios)
    return _anneal_to_posterior(kernel, sd, approximate.draws, fit_proposal, n_draws, effort, rng)
