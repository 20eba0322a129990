"""From draws of the globals under Laplace's approximation, to exact draws and the exact evidence.

The path between the two is annealed, and neighbouring stages are bridged. Its length, the standard
deviation of the log ratio r, sets the cost: the locals of a normal model need no stage at all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.collapsed.marginal import Marginal, Normals
from pymc_aims.annealing.collapsed.skew import Skew
from pymc_aims.annealing.collapsed.walkers import Scored, Walkers, score
from pymc_aims.annealing.evidence import USUAL_DRAWS, Evidence, bridge
from pymc_aims.annealing.mixing import correlation_time
from pymc_aims.annealing.path import Normalised
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.state import Draws
from pymc_aims.base.arrays import Array, normalised, robust_spread, systematic

STRANDS = 100
EXACT = 0.01  # range of r over the strands, under which the approximation is the posterior
SKEW_FITS = 3  # the second mends the first's error, and a fourth would fit noise
WANTED_SE = 0.02  # of the correction to the log evidence
TUNING_STEPS, MIN_STEPS, MAX_STEPS = 3, 8, 150  # of a stage, at an effort of one
MAX_STAGES = 40  # the last goes straight to the end, and its error says so
INDEPENDENT, MAX_THINNING = 1.4, 16
WATCHED = 100  # locals whose mixing is measured, beside the globals and r

Fit = Callable[[Array, Array], Normalised]  # to values of the globals, with log weights


class Corrected(NamedTuple):
    draws: Draws
    size: float


class Stage(NamedTuple):
    """What the strands visited, each of shape (steps, strands, ...)."""

    globals: Array
    ratios: Array
    watched: Array

    @classmethod
    def join(cls, parts: "list[Stage]") -> "Stage":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def correlation_time(self) -> float:
        return correlation_time(np.dstack([self.globals, self.ratios, self.watched]))


def scatter(ratios: Array) -> float:
    return float(robust_spread(np.nan_to_num(ratios).reshape(-1, 1))[0]) if np.ptp(ratios) else 0.0


def skewed(marginal: Marginal, normals: Normals, rng: Generator) -> tuple[Skew, Scored]:
    """The skew under which r varies least, and fresh scores under it."""
    shape, skew = normals.means.shape, Skew.none(normals.means.shape[1])
    trials = [(skew, score(marginal, skew, normals, rng.standard_normal(shape)))]
    while len(trials) <= SKEW_FITS and not np.ptp(trials[0][1].ratios) < EXACT:
        skew = skew.improved(trials[-1][1].z, trials[-1][1].forces)
        trials.append((skew, score(marginal, skew, normals, rng.standard_normal(shape))))
    skew = min(trials, key=lambda trial: scatter(trial[1].ratios))[0]
    return skew, score(marginal, skew, normals, rng.standard_normal(shape))


def _walk(
    walkers: Walkers, t: float, proposal: Normalised, steps: int, rng: Generator, tune: bool = False
) -> Stage:
    stride, visited = 1 + walkers.scored.z.shape[1] // WATCHED, []
    for _ in range(steps):
        walkers.move_globals(t, proposal, rng)
        walkers.move_locals(t, rng, tune)
        now = walkers.normals.globals, walkers.scored.ratios, walkers.scored.locals[:, ::stride]
        visited.append(Stage(*(part[None].copy() for part in now)))
    return Stage.join(visited)


def _last_stage(
    walkers: Walkers, proposal: Normalised, pilot: Stage, draws: int, most: int, rng: Generator
) -> tuple[Stage, Array, float]:
    """All states, the thinned draws, and how many of those make an independent one."""
    time, length = pilot.correlation_time, max(math.ceil(draws / len(walkers)), MIN_STEPS)
    # A strand's chance of standing still is (τ − 1) / (τ + 1), and thinning takes a power of it.
    odds = [math.log(max((each - 1) / (each + 1), 1e-9)) for each in (INDEPENDENT, time)]
    thinning = min(math.ceil(odds[0] / odds[1]), most)
    parts, x = [], np.empty((len(walkers), length, walkers.marginal.meter.target.dim))
    for step in range(length):
        parts.append(_walk(walkers, 1.0, proposal, thinning, rng))
        x[:, step] = walkers.x
    stage = Stage.join(parts)
    kept = Stage(*(part[thinning - 1 :: thinning] for part in stage))
    return Stage.join([pilot, stage]), x.reshape(-1, x.shape[2])[:draws], kept.correlation_time


def _annealed(
    walkers: Walkers, rough: Draws, fit: Fit, draws: int, effort: float, rng: Generator
) -> Corrected:
    wanted = WANTED_SE * math.sqrt(max(USUAL_DRAWS / draws, 1))
    length = scatter(walkers.scored.ratios)
    # The error is the length over the root of all states, and a stage spans about a unit of it.
    needed = 2 * length**2 / wanted**2 / (1 + length) / len(walkers)
    steps = int(np.clip(needed, MIN_STEPS, max(MAX_STEPS * effort, MIN_STEPS)))
    t, proposal, bridges = 0.0, fit(rough.x, np.zeros(len(rough.x))), list[Evidence]()
    below = _walk(walkers, t, proposal, steps, rng)
    while t < 1:
        ratios = below.ratios.ravel()
        points = Points.of(below.globals.reshape(len(ratios), -1), 0 * ratios, ratios)
        old, t = t, Schedule().next_beta(t, Population.of(points, np.zeros(len(ratios))))
        t = t if len(bridges) < MAX_STAGES * min(effort, 1) else 1.0
        if length > 1 / 2:  # less moves the globals too little to matter
            proposal = fit(points.x, (t - old) * ratios)
        weights = normalised((t - old) * walkers.scored.ratios)
        walkers.keep(systematic(weights, len(walkers), rng.random()))
        _walk(walkers, t, proposal, TUNING_STEPS, rng, tune=True)
        above = _walk(walkers, t, proposal, steps if t < 1 else MIN_STEPS, rng)
        if t == 1:
            above, x, time = _last_stage(
                walkers, proposal, above, draws, 1 + int(MAX_THINNING * min(effort, 1)), rng
            )
        bridges.append(
            bridge((t - old) * above.ratios, (t - old) * below.ratios, above.ratios.size)
        )
        below = above
    gains, errors = np.array(bridges).T
    # Neighbouring bridges share a stage, which can double the variance of their sum.
    se = math.sqrt(rough.log_z_se**2 + min(len(errors), 2) * errors @ errors)
    found = symptoms.of_draws(draws, draws / time, symptoms.MIN_SHARE * draws, se, 0.0)
    return Corrected(Draws(x, rough.log_z + gains.sum(), se, rough.symptoms + found), draws / time)


def correct(
    marginal: Marginal, rough: Corrected, fit: Fit, draws: int, effort: float, rng: Generator
) -> Corrected:
    """`rough` is the result for the globals, under the approximation."""
    globals = rough.draws.x
    normals = marginal.normals(globals[np.linspace(0, len(globals) - 1, STRANDS).astype(int)])
    skew, scored = skewed(marginal, normals, rng)
    if not (np.abs(scored.ratios).max() < EXACT and len(globals) == draws):
        walkers = Walkers(marginal, skew, normals, scored)
        return _annealed(walkers, rough.draws, fit, draws, effort, rng)
    x = [
        marginal.whole(each.globals, marginal.locals(each, rng.standard_normal(each.means.shape)))
        for each in marginal.batches(globals)
    ]
    return rough._replace(draws=rough.draws._replace(x=np.vstack(x)))
