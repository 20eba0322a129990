"""Decide whether a target's locals can be integrated out, and prepare for it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.collapsed.correction import EXACT, scatter, skewed
from pymc_aims.annealing.collapsed.marginal import Marginal, Normals, difference
from pymc_aims.annealing.collapsed.ties import Ties, find_ties
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.search.rays import DISTANCES
from pymc_aims.base.arrays import Array, robust_spread
from pymc_aims.reference.mixture import Mixture

PRIOR_DRAWS = 100  # which give the places and spreads
BASE_DF = 4.0
JITTER = 0.1  # of a spread, so that no product in the Hessian vanishes by chance
TRIALS = 24  # values of the globals at which the approximation is tried
CLIMBS, APART = 12, 0.5  # from different starts; standard deviations between two summits
NEGLIGIBLE = 10.0  # log mass below another summit's, at which one moves no standard deviation
FAR_POINTS = 20  # on a ray, which then ends some thousands of spreads away
STOPS = (0, 0.1, 0.5)  # on the way from a climb's end to the usual summit, where a valley would lie


class Limits(NamedTuple):
    """Of the models that are collapsed."""

    globals: int
    colours: int
    cost: float  # gradients for one value of the globals, over the model's dimension
    scatter: float  # of the log ratio of the posterior to the approximation
    choosy: bool  # whether those two are held to, and several summits are refused


# Where the kernel for dense models is the alternative, and where there is none.
WORTHWHILE, POSSIBLE = Limits(24, 64, 0.5, 3.0, True), Limits(100, 128, np.inf, np.inf, False)
CORRECTING = 2.5  # how much dearer a model is whose locals are not normal, for the same cost there
MAX_ENVELOPE = 2_000_000  # numbers in one factor; the strands then hold 3 GB


class UnsuitedError(Exception):
    """Its text ends the sentence "The locals cannot be integrated out, since ..."."""


class Setup(NamedTuple):
    """All of a `Marginal` but its meter, and what the levels need beside it."""

    ties: Ties
    widths: Array
    guess: Array
    box: Array
    base: Mixture  # over the globals, where it stands in for their prior
    normal: bool  # whether the locals are, given the globals

    def marginal(self, meter: Meter) -> Marginal:
        return Marginal(meter, self.ties, self.widths, self.guess, self.box)


def _far_starts(marginal: Marginal, usual: Normals, spreads: Array) -> Array:
    """The summit, with each local moved as far out as the density still rises along it.

    All locals go outwards at once, and each is judged by its own slope.
    """
    starts = [np.empty((0, len(spreads)))]
    for sign in (1, -1):
        rays = usual.means + sign * DISTANCES[:FAR_POINTS, None] * np.median(spreads)
        with marginal.meter.venturing():
            rising = sign * marginal.survey(usual.globals.repeat(len(rays), 0), rays)[1] > 0
            farthest = len(rays) - 1 - rising[::-1].argmax(0)
            far = np.where(rising.any(0), rays[farthest, np.arange(len(spreads))], usual.means)
            starts += [far] * bool(rising.any())
    return np.vstack(starts)


def _climbs(marginal: Marginal, globals: Array, rng: Generator) -> tuple[Normals, Normals]:
    """The usual summit at these globals (g,), and where climbs from elsewhere arrive."""
    target, usual = marginal.meter.target, marginal.normals(globals[None])
    starts = target.hints.locals.totals(target.draw_prior(CLIMBS, rng))[:, marginal.ties.columns]
    starts = np.vstack([starts, _far_starts(marginal, usual, robust_spread(starts))])
    ends = marginal.normals(np.tile(globals, (len(starts), 1)), starts)
    return usual, ends.take(np.flatnonzero(ends.arrived))


def _at_highest_summit(marginal: Marginal, globals: Array, rng: Generator) -> tuple[Marginal, bool]:
    """With a guess that leads to it, and whether another summit may have weight too."""
    usual, ends = _climbs(marginal, globals, rng)
    if (ends.log_masses > usual.log_masses + NEGLIGIBLE).any():
        usual = ends.take(ends.log_masses.argmax(keepdims=True))
        marginal = replace(marginal, guess=np.vstack([usual.means, 0 * marginal.guess[1:]]))
    return marginal, _apart(marginal, usual, ends)


def several_summits(marginal: Marginal, globals: Array, rng: Generator) -> bool:
    """Whether the locals have another summit that may have weight, at these globals (g,)."""
    return _apart(marginal, *_climbs(marginal, globals, rng))


def _apart(marginal: Marginal, usual: Normals, ends: Normals) -> bool:
    precisions = usual.factors[0, marginal.ties.envelope.diagonals]
    moved = (np.abs(ends.means - usual.means) * precisions > APART).sum(1)
    # Locals that have moved may have done so independently, and each alone would lose less.
    slight = ends.log_masses < usual.log_masses - NEGLIGIBLE * moved
    ends = ends.take(np.flatnonzero((moved > 0) & ~slight))
    # A climb may also stall on a plain, but then no valley lies between it and the summit.
    ways = (ends.means + share * (usual.means - ends.means) for share in STOPS)
    own, *between = (marginal.survey(ends.globals, x)[0] for x in ways)
    return bool((np.minimum(*between) < own).any())


def _ties(
    meter: Meter, point: Array, columns: Array, widths: Array, most: int, rng: Generator
) -> Ties:
    locals = meter.target.hints.locals

    def survey(totals: Array) -> tuple[Array, Array]:
        """With the gradient of all but the soft constraints."""
        heights, slopes = meter.survey(x := locals.points(totals[None]))
        return heights, locals.pullback(slopes + x @ locals.sums.T @ locals.sums)

    height, slopes = survey(point)
    if not height[0] > -np.inf:
        raise UnsuitedError("the density is zero in the middle of the prior")

    def response(moved: Array) -> Array:
        x = point.copy()
        x[columns[moved]] += widths[columns[moved]]
        return (survey(x)[1] - slopes)[0, columns]

    ties = find_ties(response, columns, most, rng)
    if ties is None or ties.envelope.size > MAX_ENVELOPE:
        raise UnsuitedError(f"too many of {meter.target.hints.describe(columns)} act on each other")
    return ties


def set_up(meter: Meter, limits: Limits, known: Array | None, rng: Generator) -> Setup:
    """`known` (n, dim) are draws that are near the posterior, if there are any."""
    target = meter.target
    columns = target.hints.locals.columns
    columns = columns[int(len(columns) == target.dim) :]  # one is left to sample
    if target.dim - len(columns) > limits.globals:
        raise UnsuitedError(f"{target.dim - len(columns):,} of them are in small variables")
    if not target.has_gradient():
        raise UnsuitedError("it has integers, or no gradient")
    drawn = target.hints.locals.totals(
        np.nan_to_num(target.draw_prior(PRIOR_DRAWS, rng)).clip(-1e100, 1e100)
    )
    centre, spread = np.median(drawn, axis=0), robust_spread(drawn)
    point = (
        centre
        if known is None or not len(known)
        else np.median(target.hints.locals.totals(known), 0)
    )
    scale = np.minimum(spread, 1)
    # Random signs let the weak ties that are ignored cancel.
    widths = difference(target.resolution) * scale * rng.choice([-1, 1], target.dim)
    most = min(limits.colours, len(columns) // 2)  # a denser model gains nothing
    jittered = point + JITTER * scale * rng.standard_normal(target.dim)
    ties = _ties(meter, jittered, columns, widths * rng.uniform(1, 2, len(point)), most, rng)
    others = np.setdiff1d(np.arange(target.dim), columns)
    guess = np.vstack([point[ties.columns], np.zeros((len(others), len(columns)))])
    marginal = Marginal(meter, ties, widths[ties.columns], guess, np.zeros((2, len(others))))
    trials = point[others] + JITTER * scale[others] * rng.standard_normal((TRIALS, len(others)))
    marginal, split = _at_highest_summit(marginal, point[others], rng)
    marginal = marginal.near(marginal.normals(trials))
    before, normals = meter.evaluations, marginal.normals(trials)
    cost, ratios = (meter.evaluations - before) / TRIALS, skewed(marginal, normals, rng)[1].ratios
    normal = bool(np.abs(ratios).max() < EXACT)
    if limits.choosy and (
        cost * (1 if normal else CORRECTING) > limits.cost * target.dim
        or not scatter(ratios) < limits.scatter
        or split
    ):
        raise UnsuitedError("they are far from normal")
    base = Mixture(np.ones(1), centre[None, others], np.diag(1 / spread[others])[None], BASE_DF)
    return Setup(ties, marginal.widths, marginal.guess, marginal.box, base, normal)
