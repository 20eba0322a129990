"""From draws of the globals under Laplace's approximation, to exact draws and the exact evidence.

The path between the two is annealed, and neighbouring stages are bridged. Its length, the standard
deviation of the log ratio r, sets the cost: the locals of a normal model need no stage at all.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.evidence import USUAL_DRAWS, Evidence, bridge
from pymc_aims.core.mixing import correlation_time
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import NormalisedDensity
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Draws
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.moves import Moves
from pymc_aims.laplace.stages import EXACT, LatentChains, Stage, scatter, skewed, tuned, walk
from pymc_aims.utils.arrays import Array, normalised, spaced, systematic

N_MCMC_CHAINS = 100
WANTED_SE = 0.02  # of the correction to the log evidence
MIN_STEPS, MAX_STEPS = 6, 150  # of a stage, at an effort of one
MAX_STAGES = 40  # the last goes straight to the end, and its error says so
PERIOD = 3  # steps of the locals for each of the globals, which costs about as much as they do
INDEPENDENT = 1.45  # correlation time that a pilot may show; a long run shows a third more
MAX_THINNING = 16
SHIFTING = 0.5  # length of a path, under which the globals move too little for a new proposal

# From weighted values of the globals to a proposal for them, or to None if there are no globals.
Fit = Callable[[Particles], NormalisedDensity | None]


class Corrected(NamedTuple):
    draws: Draws
    size: float


def _thinning(time: float, most: int) -> int:
    """A strand stands still with the chance (τ − 1) / (τ + 1), and thinning takes its power."""
    wanted, own = (math.log(max((each - 1) / (each + 1), 1e-9)) for each in (INDEPENDENT, time))
    return min(math.ceil(wanted / own), most)


def _last_stage(
    moves: Moves, mcmc_chains: LatentChains, draws: int, least: int, most: int, rng: Generator
) -> tuple[Stage, Array, float]:
    """At `least` so many steps, the thinned draws, and how many of those make an independent one.

    A pilot sets the thinning, of which there may be `most`.
    """
    mcmc_chains, pilot, _ = walk(moves, mcmc_chains, MIN_STEPS, 1, rng)
    of_hyperparameters, of_scores = (_thinning(time, most) for time in pilot.times)
    length = max(math.ceil(draws / N_MCMC_CHAINS), MIN_STEPS)
    period = math.ceil(max(of_scores, (least - MIN_STEPS) / length, 1) / of_hyperparameters)
    thinning = period * of_hyperparameters
    _, stage, x = walk(moves, mcmc_chains, length * thinning, period, rng, keep=thinning)
    kept = Stage(*(part[thinning - 1 :: thinning] for part in stage))
    time = max(
        *kept.times, correlation_time(x[..., spaced(x.shape[2], N_MCMC_CHAINS)].swapaxes(0, 1))
    )
    stage = Stage(*map(np.concatenate, zip(pilot, stage, strict=True)))
    return stage, x.reshape(-1, x.shape[2])[:draws], time


def _anchors(stage: Stage, step: float) -> Particles:
    """The globals that were visited, weighted for the next stage. Equal ones are merged."""
    ratios, visited = stage.ratios.ravel(), stage.hyperparameters.reshape(stage.ratios.size, -1)
    x, firsts, places = np.unique(visited, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places.ravel(), normalised(step * ratios))
    points = Points.of(x, np.zeros(len(x)), stage.log_masses.ravel()[firsts])
    return Particles.of(points, np.log(weights)).pruned()


def _annealed(
    moves: Moves, length: float, rough: Draws, fit: Fit, draws: int, effort: float, rng: Generator
) -> Corrected:
    wanted = WANTED_SE * math.sqrt(max(USUAL_DRAWS / draws, 1))
    # The error is the length over the root of all states, and a stage spans about a unit of it.
    needed = 2 * length**2 / wanted**2 / (1 + length) / N_MCMC_CHAINS
    steps = int(np.clip(needed, MIN_STEPS, max(MAX_STEPS * effort, MIN_STEPS)))
    hyperparameters = rough.x[np.linspace(0, len(rough.x) - 1, N_MCMC_CHAINS).astype(int)]
    mcmc_chains = LatentChains(
        hyperparameters, rng.standard_normal((N_MCMC_CHAINS, len(moves.marginal.columns)))
    )
    mcmc_chains, below, _ = walk(moves, mcmc_chains, steps, PERIOD, rng)
    bridges = list[Evidence]()
    while moves.t < 1:
        ratios, old = below.ratios.ravel(), moves.t
        points = Points.of(below.hyperparameters.reshape(len(ratios), -1), 0 * ratios, ratios)
        t = Schedule().next_beta(old, Particles.of(points, np.zeros(len(ratios))))
        moves = replace(moves, t=t if len(bridges) < MAX_STAGES * min(effort, 1) else 1.0)
        step = moves.t - old
        if length > SHIFTING and moves.proposal is not None:
            moves = replace(moves, proposal=fit(_anchors(below, step)))
        rows = systematic(normalised(step * below.ratios[-1]), N_MCMC_CHAINS, rng.random())
        moves, mcmc_chains = tuned(
            moves, LatentChains(mcmc_chains.hyperparameters[rows], mcmc_chains.z[rows]), rng
        )
        if moves.t < 1:
            mcmc_chains, above, _ = walk(moves, mcmc_chains, steps, PERIOD, rng)
        else:
            most = 1 + int(MAX_THINNING * min(effort, 1))
            above, x, time = _last_stage(moves, mcmc_chains, draws, steps, most, rng)
        bridges.append(bridge(step * above.ratios, step * below.ratios, above.ratios.size))
        below = above
    gains, errors = np.array(bridges).T
    # Neighbouring bridges share a stage, which can double the variance of their sum.
    se = math.sqrt(rough.log_z_se**2 + min(len(errors), 2) * errors @ errors)
    found = convergence.of_draws(draws, draws / time, convergence.MIN_SHARE * draws, se, 0.0)
    return Corrected(
        Draws(x, rough.log_z + gains.sum(), se, rough.diagnostics + found), draws / time
    )


def completed(marginal: Marginal, hyperparameters: Array, rng: Generator) -> Array | None:
    """Whole points at these globals, if the locals' approximation is exact at all of them."""
    parts, laplace = [], marginal.laplace
    for rows in marginal.batches(len(hyperparameters)) if hyperparameters.size else [slice(None)]:
        map = marginal.at(hyperparameters[rows])[0]
        z = rng.standard_normal((len(hyperparameters[rows]), len(marginal.columns)))
        logps = laplace.logps(map.given, x := laplace.latents(map, z))[0]
        ratios = logps + map.log_volumes + (z**2).sum(1) / 2 - map.log_masses
        if not np.abs(ratios).max() < EXACT:
            return None
        parts.append(marginal.whole(hyperparameters[rows], x))
    return np.vstack(parts)


def correct(
    marginal: Marginal,
    rough: Corrected,
    anchors: Particles,
    fit: Fit,
    draws: int,
    effort: float,
    rng: Generator,
) -> Corrected:
    """`rough` is the result for the globals under the approximation, and `anchors` its level."""
    hyperparameters = rough.draws.x
    exact = marginal.structure.quadratic and len(hyperparameters) == draws
    if exact and (x := completed(marginal, hyperparameters, rng)) is not None:
        return rough._replace(draws=rough.draws._replace(x=x))
    skew, ratios = skewed(marginal, hyperparameters, rng)
    moves = Moves(marginal, skew, proposal=fit(anchors))
    return _annealed(moves, scatter(ratios), rough.draws, fit, draws, effort, rng)
