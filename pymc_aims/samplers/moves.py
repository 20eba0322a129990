"""Local moves, for levels that the reference's independent candidates cannot mix alone.

Each leaves the level's density invariant. Those that use the reference's geometry first pick a
component for each strand by its responsibility, and move in the warped space where it is round.
"""

import math
from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.proposals.blocks import ProposalBlock
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array

PATH_LENGTH = 1.5  # about a quarter turn in a standard normal, which forgets the start
MAX_LEAPFROG_STEPS = 16
HOP_SCALES = (0.3, 1.0, 4.0)  # of a spread: to a neighbour, across the bulk, and to a far tail
DISCRETE_MOVES = 16  # at most, in one round of local moves
JITTER = (0.5, 1.3)  # of a leap's length, so that no path is periodic
BLURRED_DIMS = 4  # responsibilities sharpen with the dimension, and are tempered by one for so many


class Move(Protocol):
    """A Metropolis-Hastings proposal with a step size."""

    best_rate: float  # the acceptance rate that the step size is tuned to
    longest: float  # step size; strands in awkward places need short steps whatever the rate

    def __call__(
        self,
        states: Points,
        beta: float,
        density: FittedDensity,
        step: float,
        path: CountedPath,
        rng: Generator,
    ) -> tuple[Points, Array]:
        """The proposed points, and the logs of their acceptance ratios."""


def _pick(responsibilities: Array, rng: Generator) -> Array:
    edges = np.cumsum(responsibilities, axis=0)[:-1]
    return (edges < rng.random(responsibilities.shape[1])).sum(0)


class CrankNicolson:
    """Blend the state with a fresh draw of its component: Crank-Nicolson for a t density.

    The proposal leaves the component invariant, so it is accepted by π over the density.
    """

    best_rate, longest = 0.3, 0.5

    def __call__(
        self,
        states: Points,
        beta: float,
        density: FittedDensity,
        step: float,
        path: CountedPath,
        rng: Generator,
    ) -> tuple[Points, Array]:
        mixture, (n, dim) = density.mixture, states.x.shape
        z, log_det = density.forward(states.x)
        distances = mixture.distances(z)
        log_density, responsibilities = mixture.assign(distances)
        components = _pick(responsibilities, rng)
        radii = (mixture.df + distances[components, np.arange(n)]) / rng.chisquare(
            mixture.df + dim, n
        )
        noise = (
            mixture.coloured(components, rng.standard_normal((n, dim))) * np.sqrt(radii)[:, None]
        )
        blend = np.minimum(1, step * np.exp(rng.standard_normal((n, 1))))
        centres = mixture.means[components]
        x = density.inverse(centres + np.sqrt(1 - blend**2) * (z - centres) + blend * noise)
        proposed = path.evaluate(x, rng)
        gain = proposed.log_target(beta) - states.log_target(beta)
        return proposed, gain - density.log_density(x) + log_density + log_det


def _soft_responsibilities(mixture: Mixture, z: Array) -> Array:
    """Responsibilities, blurred: a path that leaves its component's reign is mostly rejected."""
    return softmax(
        mixture.log_terms(mixture.distances(z)) / (1 + mixture.dim / BLURRED_DIMS), axis=0
    )


class Hamiltonian:
    """A leapfrog path whose mass matrix is the component's (Neal, 2011)."""

    best_rate, longest = 0.7, 1.0

    def __call__(
        self,
        states: Points,
        beta: float,
        density: FittedDensity,
        step: float,
        path: CountedPath,
        rng: Generator,
    ) -> tuple[Points, Array]:
        mixture, n = density.mixture, len(states)
        z, log_det = density.forward(states.x)
        before = _soft_responsibilities(mixture, z)
        components = _pick(before, rng)
        sizes = step * rng.uniform(*JITTER, (n, 1))

        def force(x: Array) -> tuple[Points, Array]:
            points, of_prior, of_likelihood = path.differentiate(x)
            grads = density.pullback(x, of_prior + beta * of_likelihood)
            return points, mixture.coloured(components, grads, transpose=True)

        first = rng.standard_normal(z.shape)
        proposed, push = force(states.x)
        momentum = first + sizes / 2 * push
        for _ in range(min(math.ceil(PATH_LENGTH / step), MAX_LEAPFROG_STEPS)):
            z = z + sizes * mixture.coloured(components, momentum)
            proposed, push = force(density.inverse(z))
            momentum += sizes * push
        momentum -= sizes / 2 * push
        gain = proposed.log_target(beta) - states.log_target(beta)
        gain += log_det - density.forward(proposed.x)[1]
        own = (components, np.arange(n))
        gain += np.log(_soft_responsibilities(mixture, z)[own] / before[own])
        return proposed, gain + (first**2 - momentum**2).sum(1) / 2


def redraw(
    states: Points, beta: float, block: ProposalBlock, path: CountedPath, rng: Generator
) -> tuple[Points, Array]:
    """Draw one block afresh: another of its modes, or an indicator with its coefficient."""
    block.draw_into(x := states.x.copy(), rng)
    proposed = path.evaluate(x, rng)
    gain = proposed.log_target(beta) - states.log_target(beta)
    return proposed, gain + block.log_density(states.x) - block.log_density(x)


def hop(
    states: Points, beta: float, spread: Array, path: CountedPath, rng: Generator
) -> tuple[Points, Array]:
    """Move one integer of each strand to another cell, on the scale of its `spread` (dim,)."""
    x, n = states.x.copy(), len(states)
    own = (np.arange(n), rng.choice(np.flatnonzero(path.target.discrete), n))
    jump = rng.standard_normal(n) * spread[own[1]] * rng.choice(HOP_SCALES, n)
    x[own] = np.rint(x[own]) + np.sign(jump) * np.ceil(np.abs(jump)) + rng.uniform(-0.5, 0.5, n)
    proposed = path.evaluate(x, rng)
    return proposed, proposed.log_target(beta) - states.log_target(beta)
