"""Look for other modes of the locals, given the globals. A concave log density has none."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.newton import Map
from pymc_aims.modes.multistart import DEFAULT_STARTS
from pymc_aims.modes.rays import DISTANCES
from pymc_aims.utils.arrays import Array

RECHECK_STARTS = 12  # The full search is repeated at the final hyperparameters with this many.
APART = 0.5  # standard deviations between two modes
NEGLIGIBLE = 10.0  # log mass below another mode's, at which one moves no standard deviation
FAR_POINTS = 20  # on a ray, which then ends some thousands of spreads away
STOPS = np.array([0, 0.1, 0.5])  # from a climb's end to the usual mode, where a valley would lie


def _far_starts(marginal: Marginal, usual: Map) -> list[Array]:
    """The mode, with each local moved as far out as the density still rises along it.

    All locals go outwards at once, and each is judged by its own slope.
    """
    laplace, basis, starts = marginal.laplace, marginal.structure.jacobian.basis, []
    means, filters = usual.points[:, marginal.columns], usual.values.filters
    distances = DISTANCES[:FAR_POINTS] * np.median(marginal.structure.spread[marginal.columns])
    for sign in (1, -1):
        rays = means + basis.times(filters, np.outer(sign * distances, np.ones(means.size)))
        u = laplace.logps(usual.given, rays)[1]
        if (rising := sign * laplace.pulls(usual.given, usual.values, u) > 0).any():
            farthest = sign * distances[::-1][rising[::-1].argmax(0)] * rising.any(0)
            starts.append(means + basis.times(filters, farthest[None]))
    return starts


def _optimisations(
    marginal: Marginal, usual: Map, count: int, rng: Generator
) -> tuple[Array, Array]:
    """The locals (n, k) at which climbs from elsewhere arrive, and their log masses."""
    drawn = marginal.path.target.draw_prior(count, rng)[:, marginal.columns]
    starts = np.vstack([drawn, *_far_starts(marginal, usual)])
    points, ends = marginal.whole(usual.points[:, marginal.hyperparameters], starts), []
    for rows in marginal.batches(len(points)):
        map, modes = replace(marginal.laplace, top=-np.inf).at(points[rows])
        ends.append((map.points[:, marginal.columns][modes.arrived], map.log_masses[modes.arrived]))
    latents, log_masses = (np.concatenate(each) for each in zip(*ends, strict=True))
    return latents, log_masses


def _any_secondary_mode(
    marginal: Marginal, hyperparameters: Array, ends: Array, log_masses: Array
) -> bool:
    usual, modes = marginal.at(hyperparameters[None])
    means = usual.points[:, marginal.columns]
    moved = (np.abs(ends - means) > APART * modes.widths[:, : means.size]).sum(1)
    # Locals that have moved may have done so independently, and each alone would lose less.
    ends = ends[(moved > 0) & (log_masses > usual.log_masses - NEGLIGIBLE * moved)]
    if not len(ends):
        return False
    # A climb may also stall on a plateau, but then no valley lies between it and the mode.
    ways = ends + STOPS[:, None, None] * (means - ends)
    own, *between = (marginal.laplace.logps(usual.given, x)[0] for x in ways)
    return bool((np.minimum(*between) < own).any())


def has_secondary_modes(marginal: Marginal, hyperparameters: Array, rng: Generator) -> bool:
    """Whether the locals have another mode that may have weight, at these globals (g,)."""
    if marginal.structure.curvature.concave:
        return False
    usual = marginal.at(hyperparameters[None])[0]
    return _any_secondary_mode(
        marginal, hyperparameters, *_optimisations(marginal, usual, RECHECK_STARTS, rng)
    )


def at_highest_mode(
    marginal: Marginal, hyperparameters: Array, rng: Generator
) -> tuple[Marginal, bool]:
    """One that starts from it, and whether it has rivals."""
    if marginal.structure.curvature.concave:
        return marginal, False
    usual = marginal.at(hyperparameters[None])[0]
    ends, log_masses = _optimisations(marginal, usual, DEFAULT_STARTS, rng)
    if (log_masses > usual.log_masses + NEGLIGIBLE).any():
        starts = marginal.starts._replace(latents=ends[log_masses.argmax()], guess=None)
        marginal = replace(marginal, starts=starts)
    return marginal, _any_secondary_mode(marginal, hyperparameters, ends, log_masses)
