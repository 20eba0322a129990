"""Find posterior mass that the emulators may wrongly exclude.

Runs at the draws cannot show such mass, since no draw lies in it. There are two ways to lose it.
The penalty on uncertain predictions cuts off a tail that no run has reached. Or a small error of an
output crosses a hard constraint of the model, and makes a possible point impossible.

Walkers therefore sample a relaxed posterior, in which the penalty is milder and the outputs get
random errors. Each step draws a new error and each walker keeps its own, so that they sample the
likelihood's mean over the errors, as in a pseudo-marginal sampler (Andrieu and Roberts, 2009).
A small tail can carry much of a variance. The walkers are drawn towards uncertain points by a
factor that their weights undo, as in umbrella sampling.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from pymc_aims.core.particles import Points
from pymc_aims.emulation.acquisition import far_apart
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import TOLERATED, Emulator, penalty
from pymc_aims.emulation.model import EmulatedModel, Outputs
from pymc_aims.modes.modes import MAJOR
from pymc_aims.utils.arrays import Array, normalised, robust_spread, spaced, systematic

# With these, the walkers cost about a third of a round's annealing.
WALKERS, STEPS = 300, 30
# The prior draws and the posterior draws among which the walkers start, each in so many batches.
PRIOR_DRAWS, POSTERIOR_DRAWS, BATCHES = 6000, 2000, 8
# Steps of differential evolution, as multiples of the best size for a normal density.
STEP_SIZES = (0.1, 0.3, 0.6, 1.0)
# A regression is usually too sure of itself away from its runs, so its errors are enlarged.
ERROR_FACTOR = 1.5
# Where the log likelihood's error exceeds this, a prediction says nothing. Such regions are left
# to the search for modes.
MAX_ERROR = 4.0
# The least error of the log likelihood from which walkers are drawn towards a point. It limits the
# umbrella's factor to a hundred.
MIN_UMBRELLA_ERROR = 0.1
# A random error that raises the log likelihood by more than this has crossed a constraint.
JUMP = 6.0
# A run is apart from the draws if its nearest draw is this many times as far as a draw's ever is.
APART = 2.0
# The draws nearest to such a run give the shape of the region around it. So many are enough to
# give a batch of runs its choice.
NEIGHBOURS = 100


class Excluded(NamedTuple):
    """The walkers in regions that the final draws avoid, and what those regions may hold."""

    points: Points  # with the relaxed log likelihood
    masses: Array  # (n,): what each stands for, relative to the mass that the draws cover
    variances: Array  # (n,): the same for the variance that would grow most

    @property
    def mass(self) -> float:
        return float(self.masses.sum())

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    def chosen(self, count: int) -> Array:
        """Return up to `count` points that lie far apart, among those that matter most."""
        if not (len(self.points) and count):
            return self.points.x[:0]
        shares = self.masses / self.mass + self.variances / (self.variance or 1.0)
        rows = np.unique(systematic(shares, 4 * count, 0.5))
        x = self.points.x[rows[np.argsort(-shares[rows])]]
        return x[far_apart(x / robust_spread(self.points.x), count)]


def _log_umbrella(errors: Array, typical: float) -> Array:
    return np.log1p((errors.clip(max=1) / typical) ** 2)


def _relaxed(emulator: Emulator, error: Array, typical: float, u: Array) -> Array:
    """Return outputs with a random error, and a mild penalty less the log of the umbrella."""
    y, errors = emulator.perturbed(error, u)
    return np.c_[y, (errors - MAX_ERROR).clip(0) ** 2 - _log_umbrella(errors, typical)]


class _Walk(NamedTuple):
    emulated_model: EmulatedModel
    emulators: Sequence[Emulator]
    typical: float  # the error of the log likelihood from which the umbrella rises
    rng: Generator

    def evaluate(self, x: Array) -> Points:
        functions: list[Outputs] = [
            partial(_relaxed, each, ERROR_FACTOR * each.random_error(self.rng), self.typical)
            for each in self.emulators
        ]
        return self.emulated_model.points(functions, x)

    def start(self, draws: Array, log_z: float) -> Points:
        """Resample prior and posterior draws, as one importance sample of the relaxed posterior."""
        draws = draws[spaced(len(draws), POSTERIOR_DRAWS)]
        x = self.rng.permutation(
            np.vstack([draws, self.emulated_model.target.draw_prior(PRIOR_DRAWS, self.rng)])
        )
        points = Points.join([self.evaluate(each) for each in np.array_split(x, BATCHES)])
        if not len(points := points[points.log_like > -np.inf]):
            return points
        over_prior = self.emulated_model.points(self.emulators, points.x).log_like - log_z
        log_density = np.logaddexp(np.log(PRIOR_DRAWS), np.log(len(draws)) + over_prior)
        weights = normalised(points.log_like - log_density)
        return points[systematic(weights, WALKERS, self.rng.random())]

    def step(self, walkers: Points, draws: Array) -> Points:
        """Move each walker along the difference of two draws (ter Braak and Vrugt, 2008)."""
        (n, dim), rng = walkers.x.shape, self.rng
        first, second = draws[rng.integers(len(draws), size=(2, n))]
        sizes = rng.choice(STEP_SIZES, (n, 1)) * 2.38 / np.sqrt(2 * dim)
        proposed = self.evaluate(walkers.x + sizes * (first - second))
        gains = proposed.log_target(1.0) - walkers.log_target(1.0)
        return walkers.updated(np.log(rng.random(n)) < gains, proposed)


def crossing_chances(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], x: Array
) -> Array:
    """Return the chance (n,) that an error of the emulators has let a point pass a constraint."""
    rng, plain = np.random.default_rng(0), emulated_model.plain(emulators, x).log_like
    crossed = []
    for _ in range(BATCHES):
        errors = [each.random_error(rng) for each in emulators]
        for sign in (1, -1):
            pairs = zip(emulators, errors, strict=True)
            functions = [partial(_relaxed, each, sign * error, np.inf) for each, error in pairs]
            crossed.append(emulated_model.points(functions, x).log_like < plain - JUMP)
    return np.mean(crossed, axis=0)


def around_lone_runs(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    design: Design,
    draws: Array,
    rng: Generator,
) -> Array:
    """Return points around the best good run that lies apart from the draws, in unknown ground.

    Such a run has found another mode. Until it has neighbours, the penalty leaves that mode next
    to no mass, and the regression may take the run for an outlier. If there is none, the result
    is empty.
    """
    runs, draws = (
        emulated_model.elite(design)[1],
        np.unique(draws[spaced(len(draws), WALKERS)], axis=0),
    )
    logp, scale = runs.log_target(1.0), robust_spread(draws)
    bar = np.median(emulated_model.plain(emulators, draws).log_target(1.0)) - MAJOR
    gaps = cdist(runs.x / scale, draws / scale)
    usual = np.sort(cdist(draws / scale, draws / scale))[:, :2].max()
    for k in np.flatnonzero((logp > bar) & (gaps.min(1) > APART * usual)):
        near = draws[np.argsort(gaps[k])[:NEIGHBOURS]]
        x = runs.x[k] + (near - rng.permutation(near)) / np.sqrt(2)
        if not len(x := x[emulated_model.target.log_prior(x) > -np.inf]):
            continue
        discounted = (
            logp[k] - emulated_model.plain(emulators, runs.x[[k]]).log_target(1.0)[0] > MAJOR / 2
        )
        if discounted or np.median(emulated_model.errors(emulators, x)) > TOLERATED:
            return x
    return draws[:0]


def excluded_mass(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    draws: Array,
    log_z: float,
    rng: Generator,
) -> Excluded:
    """Measure what the final draws would leave out. `draws` and `log_z` are the emulators' own."""
    typical = 3 * np.median(emulated_model.errors(emulators, draws[spaced(len(draws), WALKERS)]))
    walk = _Walk(emulated_model, emulators, max(float(typical), MIN_UMBRELLA_ERROR), rng)
    if not len(walkers := walk.start(draws, log_z)):  # Every error tried has broken a constraint.
        return Excluded(walkers, np.empty(0), np.empty(0))
    for _ in range(STEPS):
        walkers = walk.step(walkers, draws)

    inputs = emulated_model.inputs(walkers.x)
    pairs = zip(emulators, inputs, strict=True)
    errors = np.array([each.fit.nats * each.spreads(u) for each, u in pairs])
    log_umbrella = _log_umbrella(errors, walk.typical).sum(0)
    walkers = Points.of(walkers.x, walkers.log_prior, walkers.log_like - log_umbrella)
    crossed = walkers.log_like > emulated_model.plain(emulators, walkers.x).log_like + JUMP
    lost = np.where(crossed, 1.0, -np.expm1(-penalty(errors, final=True).sum(0)))
    weights = normalised(-log_umbrella)
    masses = weights * lost / max(weights @ (1 - lost), 1 / WALKERS)

    # A solver's inputs are usually on the scale that the user reads, and the coordinates are not.
    draws = draws[spaced(len(draws), POSTERIOR_DRAWS)]
    drawn, walked = (
        np.hstack([draws, *emulated_model.inputs(draws)]),
        np.hstack([walkers.x, *inputs]),
    )
    varies = np.ptp(drawn, axis=0) > 0
    squares = ((walked - drawn.mean(0))[:, varies] / drawn.std(0)[varies]) ** 2
    growth = masses[:, None] * (squares - 1).clip(0)
    variances = growth[:, growth.sum(0).argmax()] if growth.size else 0 * masses
    return Excluded(walkers[lost > 0], masses[lost > 0], variances[lost > 0])
