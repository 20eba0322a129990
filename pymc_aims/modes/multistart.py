"""Optimise from hundreds of independent prior draws, once the posterior has been sampled.

With n independent starts, a basin that holds a share p of the prior is missed with probability
(1 − p)ⁿ. The search comes after the tempering because the posterior's points help in two ways.

They show which coordinates an optimiser cannot handle: the scale of a hierarchy, which runs down
the funnel's neck, and a coordinate that ends on a hard constraint. Those and the integers are held
at their values in a typical point, so that they cannot spoil the search among the others.

They also lead to a first mode, whose curvature preconditions the optimiser. Where the posterior is
normal, a start then costs a single gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.approximation import normal_around
from pymc_aims.modes.bfgs import Ends, optimise, uses_gradient
from pymc_aims.modes.conditional import ConditionalTarget
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.rays import COSTLY_REACH
from pymc_aims.utils.arrays import Array, robust_spread

PROMISED_BASIN = 0.02  # The manual promises to find a mode whose basin has this share of the prior.
DEFAULT_STARTS = 350  # So many starts miss such a basin in fewer than one search in 1,000.
# From this many free coordinates on, finite differences cost more than deriving a gradient does.
GRADIENT_DIM = 2
# The search only has to tell which basin a start is in, so it gives up sooner than other searches.
MAX_ITERATIONS = 60
FIRST_BATCH = 25  # These starts show what one costs, before the allowance is committed to more.
MAX_BATCH_VALUES = 2_000_000  # This bounds the memory of a batch's inverse Hessians.
MAX_PRIOR_BATCHES = 20  # The prior is drawn from this often, to replace starts of zero density.
MAX_PILOTS = 4  # Each pilot optimisation may add to the coordinates that are held.
PILOT_POINTS = 400  # This many points of the posterior show its range and its scale.
EDGE_DISTANCE = 0.05  # An optimum lies on a constraint if that is within so many posterior sds.


class SearchProblem(NamedTuple):
    """The problem that is searched: the posterior of the free coordinates, given the others."""

    target: ConditionalTarget
    path: CountedPath  # evaluates the `target`
    modes: Modes  # those that are known so far
    base: Modes  # the one mode that the posterior's typical point leads to


def _conditional_path(path: CountedPath, target: ConditionalTarget) -> CountedPath:
    return path.on(target, prefers_gradient=target.dim >= GRADIENT_DIM)


def typical_point(posterior: Particles, rng: Generator) -> tuple[Array, Points]:
    """Return a point whose log density is the posterior's median, and the sample it came from."""
    sample = posterior.resample(PILOT_POINTS, rng)
    point = sample.x[np.argsort(sample.log_target(1.0))[PILOT_POINTS // 2]]
    return point, sample


def _unsuited_columns(end: Array, sample: Array, path: CountedPath, rng: Generator) -> Array:
    """Mark the coordinates in which an optimiser's `end` has left the posterior or hit an edge.

    A coordinate that runs away drags others after it, so only those that went farthest count.
    """
    scales = robust_spread(sample)
    excursions = np.maximum(sample.min(0) - end, end - sample.max(0)) / scales
    if excursions.max() > 0:
        return excursions >= excursions.max() / 2
    steps = EDGE_DISTANCE * np.diag(scales)
    neighbours = path.evaluate(np.vstack([end + steps, end - steps]), rng)
    return (neighbours.log_target(1.0) == -np.inf).reshape(2, -1).any(0)


def choose_conditional(
    whole: ConditionalTarget, sample: Points, known: Modes, path: CountedPath, rng: Generator
) -> SearchProblem | None:
    """Hold coordinates of `whole` until an optimiser stays in the posterior. None if none does.

    `sample` has points of the posterior, and `known` the modes that earlier searches have found.
    """
    target = whole
    for _ in range(MAX_PILOTS):
        if not target.dim:
            break
        own, x = _conditional_path(path, target), sample.x[:, target.free]
        usable = target.dim == path.target.dim and not path.target.random
        modes = known if usable else Modes.none(target.dim)
        ends = optimise(target.point[None, target.free], robust_spread(x), modes, own, rng)
        end = modes.domain.fold(ends.x)[0]
        if (unsuited := _unsuited_columns(end, x, own, rng)).any():
            target = replace(target, free=target.free[~unsuited])
            continue
        base = normal_around(end, np.diag(robust_spread(x)), own, rng)
        return SearchProblem(target, own, modes.joined(base), base)
    return None


def possible_starts(
    count: int, target: ConditionalTarget, path: CountedPath, limit: float, rng: Generator
) -> Points:
    """Draw the target's free coordinates from the prior, until `count` have a positive density."""
    own, found = path.on(target), list[Points]()
    for _ in range(MAX_PRIOR_BATCHES):
        points = own.evaluate(path.draw_start(count, rng)[:, target.free], rng)
        found.append(points[points.log_target(1.0) > -np.inf])
        if sum(map(len, found)) >= count or path.evaluations + count > limit:
            break
    return Points.join(found)[:count]


def bounded(problem: SearchProblem, starts: Points, path: CountedPath) -> SearchProblem:
    """Keep the optimiser from going much further into the prior's tails than the `starts` are."""
    reach = path.target.hints.reach
    margin = COSTLY_REACH if reach is None else max(reach.max(), COSTLY_REACH)
    base = problem.target.log_prior(problem.base.x)
    least = float(np.r_[starts.log_prior, base].min()) - margin
    target = replace(problem.target, least_log_prior=least)
    return problem._replace(target=target, path=_conditional_path(path, target))


def optimise_preconditioned(
    problem: SearchProblem, starts: Array, spread: Array, rng: Generator
) -> Ends:
    """Optimise from each of the `starts`, preconditioned by the base mode's covariance."""
    path, covariance = problem.path, problem.base.axes[0] @ problem.base.axes[0].T
    sparing = not uses_gradient(path)  # a line search costs far less than finite differences
    return optimise(starts, spread, problem.modes, path, rng, MAX_ITERATIONS, sparing, covariance)


class Optima(NamedTuple):
    """Where the optimisations from the prior draws ended, in the free coordinates."""

    x: Array
    logp: Array


def optimise_all(
    problem: SearchProblem, starts: Array, spread: Array, limit: float, rng: Generator
) -> Optima:
    """Optimise from as many of the `starts`, in order, as the meter's `limit` leaves room for."""
    path, parts = problem.path, list[Optima]()
    before, largest = path.evaluations, max(MAX_BATCH_VALUES // problem.target.dim**2, 1)
    done, count = 0, FIRST_BATCH if limit < np.inf else len(starts)
    while (count := min(count, largest, len(starts) - done)) > 0:
        ends = optimise_preconditioned(problem, starts[done : done + count], spread, rng)
        parts.append(Optima(ends.x, ends.logps))
        done += count
        cost = max(path.evaluations - before, 1) / done
        count = int(min((limit - path.evaluations) / cost, len(starts)))
    return Optima(*map(np.concatenate, zip(*parts, strict=True)))
