"""Run all the strands of a stage, as many at a time as the memory allows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.mixing import correlation_time
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.moves import Moves
from pymc_aims.laplace.skew import Skew
from pymc_aims.utils.arrays import Array, robust_spread, spaced

EXACT = 0.01  # of r, under which the approximation is the posterior
SKEW_FITS = 3  # the second mends the first's error, and a fourth would fit noise
SKEW_SCORES = 100  # from which each is made
SKEW_HYPERPARAMETERS = 16  # values at which those are taken; their factors are all held at once
WATCHED = 100  # locals whose mixing is measured, beside the globals and r
GOOD_RATE, MAX_LEAPFROG_STEPS = (
    0.8,
    24,
)  # a path takes more leaps while fewer than this share are accepted
GROWTH = 1.5  # of the leaps at a time
TUNING_ROUNDS = 4  # of a stage


class LatentChains(NamedTuple):
    hyperparameters: Array  # (strands, g)
    z: Array  # (strands, k)


class Stage(NamedTuple):
    """What the strands visited, each of shape (steps, strands, ...)."""

    hyperparameters: Array
    log_masses: Array  # their density under the approximation
    ratios: Array
    watched: Array  # scores
    chances: Array  # with which the paths were accepted

    @property
    def times(self) -> tuple[float, float]:
        """The correlation times of the globals, and of the scores."""
        of_hyperparameters = (
            correlation_time(self.hyperparameters) if self.hyperparameters.size else 1.0
        )
        return of_hyperparameters, correlation_time(np.dstack([self.ratios, self.watched]))


def _groups(marginal: Marginal, n: int) -> Iterator[slice]:
    return marginal.batches(n) if len(marginal.hyperparameters) else iter([slice(0, n)])


def walk(
    moves: Moves, mcmc_chains: LatentChains, steps: int, period: int, rng: Generator, keep: int = 0
) -> tuple[LatentChains, Stage, Array]:
    """Each step moves the locals, and each `period`-th the globals too, unless that is zero.

    The last result has the whole points (strands, any, dim) after every `keep` steps.
    """
    (n, k), marginal = mcmc_chains.z.shape, moves.marginal
    stride, ends = (
        1 + k // WATCHED,
        LatentChains(mcmc_chains.hyperparameters.copy(), mcmc_chains.z.copy()),
    )
    shapes = (len(marginal.hyperparameters),), (), (), (math.ceil(k / stride),), ()
    stage = Stage(*(np.empty((steps, n, *shape)) for shape in shapes))
    points = np.empty((n, keep and steps // keep, marginal.path.target.dim))
    for rows in _groups(marginal, n):
        walkers = moves.walkers(ends.hyperparameters[rows], ends.z[rows])
        for step in range(steps):
            if period and step % period == 0:
                walkers = moves.move_hyperparameters(walkers, rng)
            walkers, stage.chances[step, rows] = moves.move_latents(walkers, rng)
            ends.hyperparameters[rows], ends.z[rows] = (
                moves.hyperparameters_of(walkers),
                walkers.scored.z,
            )
            stage.hyperparameters[step, rows], stage.watched[step, rows] = (
                ends.hyperparameters[rows],
                ends.z[rows, ::stride],
            )
            stage.ratios[step, rows] = walkers.scored.ratios
            stage.log_masses[step, rows] = walkers.map.log_masses
            if keep and (step + 1) % keep == 0:
                points[rows, step // keep] = marginal.whole(
                    ends.hyperparameters[rows], walkers.scored.latents
                )
    return ends, stage, points


def tuned(moves: Moves, mcmc_chains: LatentChains, rng: Generator) -> tuple[Moves, LatentChains]:
    """With enough leaps. The strands move meanwhile, which parts those that were resampled."""
    for _ in range(TUNING_ROUNDS):
        mcmc_chains, stage, _ = walk(moves, mcmc_chains, 2, 2, rng)
        if stage.chances.mean() >= GOOD_RATE or moves.leapfrog_steps == MAX_LEAPFROG_STEPS:
            break
        moves = replace(
            moves, leapfrog_steps=min(math.ceil(GROWTH * moves.leapfrog_steps), MAX_LEAPFROG_STEPS)
        )
    return moves, mcmc_chains


def scatter(ratios: Array) -> float:
    """The standard deviation of r, judged so that a few far values do not count."""
    return float(robust_spread(np.nan_to_num(ratios).reshape(-1, 1))[0]) if np.ptp(ratios) else 0.0


def skewed(marginal: Marginal, hyperparameters: Array, rng: Generator) -> tuple[Skew, Array]:
    """The skew under which r varies least at some of these globals, and the values of r."""
    hyperparameters = hyperparameters[spaced(len(hyperparameters), SKEW_HYPERPARAMETERS)]
    maps = [
        marginal.at(hyperparameters[rows])[0] for rows in _groups(marginal, len(hyperparameters))
    ]
    repeats = math.ceil(SKEW_SCORES / len(hyperparameters))
    skew, trials = Skew.none(k := len(marginal.columns)), []
    for _ in range(1 + SKEW_FITS):
        moves = Moves(marginal, skew)
        sizes = [
            len(map.points) if len(marginal.hyperparameters) else len(hyperparameters)
            for map in maps
        ]
        found = [
            moves.score(map, rng.standard_normal((size, k)))
            for map, size in zip(maps * repeats, sizes * repeats, strict=True)
        ]
        z, _, ratios, forces = (np.concatenate(each) for each in zip(*found, strict=True))
        trials.append((skew, ratios))
        if np.abs(ratios).max() < EXACT:
            break
        skew = skew.improved(z, forces)
    return min(trials, key=lambda trial: scatter(trial[1]))
