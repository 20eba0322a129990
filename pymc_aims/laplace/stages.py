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
SKEW_GLOBALS = 16  # values at which those are taken; their factors are all held at once
WATCHED = 100  # locals whose mixing is measured, beside the globals and r
GOOD_RATE, MAX_LEAPS = 0.8, 24  # a path takes more leaps while fewer than this share are accepted
GROWTH = 1.5  # of the leaps at a time
TUNING_ROUNDS = 4  # of a stage


class Strands(NamedTuple):
    globals: Array  # (strands, g)
    z: Array  # (strands, k)


class Stage(NamedTuple):
    """What the strands visited, each of shape (steps, strands, ...)."""

    globals: Array
    log_masses: Array  # their density under the approximation
    ratios: Array
    watched: Array  # scores
    chances: Array  # with which the paths were accepted

    @property
    def times(self) -> tuple[float, float]:
        """The correlation times of the globals, and of the scores."""
        of_globals = correlation_time(self.globals) if self.globals.size else 1.0
        return of_globals, correlation_time(np.dstack([self.ratios, self.watched]))


def _groups(marginal: Marginal, n: int) -> Iterator[slice]:
    return marginal.batches(n) if len(marginal.globals) else iter([slice(0, n)])


def walk(
    moves: Moves, strands: Strands, steps: int, period: int, rng: Generator, keep: int = 0
) -> tuple[Strands, Stage, Array]:
    """Each step moves the locals, and each `period`-th the globals too, unless that is zero.

    The last result has the whole points (strands, any, dim) after every `keep` steps.
    """
    (n, k), marginal = strands.z.shape, moves.marginal
    stride, ends = 1 + k // WATCHED, Strands(strands.globals.copy(), strands.z.copy())
    shapes = (len(marginal.globals),), (), (), (math.ceil(k / stride),), ()
    stage = Stage(*(np.empty((steps, n, *shape)) for shape in shapes))
    points = np.empty((n, keep and steps // keep, marginal.meter.target.dim))
    for rows in _groups(marginal, n):
        walkers = moves.walkers(ends.globals[rows], ends.z[rows])
        for step in range(steps):
            if period and step % period == 0:
                walkers = moves.move_globals(walkers, rng)
            walkers, stage.chances[step, rows] = moves.move_locals(walkers, rng)
            ends.globals[rows], ends.z[rows] = moves.globals_of(walkers), walkers.scored.z
            stage.globals[step, rows], stage.watched[step, rows] = (
                ends.globals[rows],
                ends.z[rows, ::stride],
            )
            stage.ratios[step, rows] = walkers.scored.ratios
            stage.log_masses[step, rows] = walkers.map.log_masses
            if keep and (step + 1) % keep == 0:
                points[rows, step // keep] = marginal.whole(
                    ends.globals[rows], walkers.scored.locals
                )
    return ends, stage, points


def tuned(moves: Moves, strands: Strands, rng: Generator) -> tuple[Moves, Strands]:
    """With enough leaps. The strands move meanwhile, which parts those that were resampled."""
    for _ in range(TUNING_ROUNDS):
        strands, stage, _ = walk(moves, strands, 2, 2, rng)
        if stage.chances.mean() >= GOOD_RATE or moves.leaps == MAX_LEAPS:
            break
        moves = replace(moves, leaps=min(math.ceil(GROWTH * moves.leaps), MAX_LEAPS))
    return moves, strands


def scatter(ratios: Array) -> float:
    """The standard deviation of r, judged so that a few far values do not count."""
    return float(robust_spread(np.nan_to_num(ratios).reshape(-1, 1))[0]) if np.ptp(ratios) else 0.0


def skewed(marginal: Marginal, globals: Array, rng: Generator) -> tuple[Skew, Array]:
    """The skew under which r varies least at some of these globals, and the values of r."""
    globals = globals[spaced(len(globals), SKEW_GLOBALS)]
    maps = [marginal.at(globals[rows])[0] for rows in _groups(marginal, len(globals))]
    repeats = math.ceil(SKEW_SCORES / len(globals))
    skew, trials = Skew.none(k := len(marginal.columns)), []
    for _ in range(1 + SKEW_FITS):
        moves = Moves(marginal, skew)
        sizes = [len(map.points) if len(marginal.globals) else len(globals) for map in maps]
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
