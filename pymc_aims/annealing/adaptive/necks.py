"""Walk into the necks of a funnel, and fit a density that covers them.

Given its parents, a funnel's locals are near normal, so Laplace's method integrates them out. What
is left has few dimensions, and a random walk crosses it quickly. The walk is on a flattened
density, to go deeper than the posterior does. It shapes a proposal, and need not be exact.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.base.arrays import Array, or_impossible, robust_spread, systematic
from pymc_aims.reference.components import restructured
from pymc_aims.reference.density import Density
from pymc_aims.reference.em import em
from pymc_aims.reference.flare import drivers
from pymc_aims.reference.mixture import Mixture, lightest_tails
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps.conditional import Conditional

WALKERS = 60
STEPS = 48  # of each walker; the later two thirds are kept
FLATTENING = 0.6  # the power of the density: it makes an exponential tail two thirds longer
STEPS_PER_DRAW = 4
FEW = 6  # parents, up to which all of them walk, and not only those that drive the funnel
LONGEST = 8  # spreads; a Cauchy step reaches a far neck, and beyond this it only overflows


def _walk(warp: Conditional, sample: Sample, meter: Meter, rng: Generator) -> Array:
    """Whole points, with the locals at their conditional means in the warp's own terms: zero."""
    parents = warp.expansion.parents
    moving = parents if len(parents) <= FEW else drivers(sample, warp) or parents

    def heights(z: Array) -> Array:
        x = warp.inverse(z)
        values = meter.evaluate(x, rng).log_target(1.0) - warp.forward(x)[1]
        return FLATTENING * or_impossible(values)

    z = sample.x[systematic(sample.weights, WALKERS, 0.5)]
    z[:, warp.columns] = 0
    current, visited = heights(z), []
    for _ in range(STEPS):
        proposed, columns = z.copy(), rng.choice(moving, WALKERS)
        steps = rng.standard_cauchy(WALKERS).clip(-LONGEST, LONGEST) * robust_spread(z)[columns]
        proposed[np.arange(WALKERS), columns] += steps
        new = heights(proposed)
        taken = new + rng.standard_exponential(WALKERS) > current
        z, current = np.where(taken[:, None], proposed, z), np.where(taken, new, current)
        visited.append(z)
    return np.vstack(visited[STEPS // 3 :])


def neck_density(warp: Conditional, sample: Sample, meter: Meter, rng: Generator) -> Density:
    """A mixture over the parents, times the conditional normal of the locals."""
    with meter.probing():
        z, parents = _walk(warp, sample, meter, rng), warp.expansion.parents
    size = len(z) / STEPS_PER_DRAW if len(parents) <= FEW else WALKERS
    walked = Sample(np.ascontiguousarray(z[:, parents]), np.full(len(z), 1 / len(z)), size)
    few, dim = restructured(walked, em(walked, np.ones((1, len(z))), 2), rng).mixture, z.shape[1]
    means, whitenings = np.zeros((len(few), dim)), np.tile(np.eye(dim), (len(few), 1, 1))
    means[:, parents], whitenings[:, parents[:, None], parents] = few.means, few.whitenings
    return Density(Mixture(few.weights, means, whitenings, lightest_tails(dim)), (warp,))
