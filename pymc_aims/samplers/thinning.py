"""Foresee how many steps of the strands make one nearly independent draw."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles
from pymc_aims.core.sample import WeightedSample
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.level import POOR
from pymc_aims.samplers.mcmc import MCMCChains, MCMCKernel
from pymc_aims.utils.arrays import Array

WANTED_TIME = 1.5  # the correlation time of the draws that the thinning aims at
LONGEST_STAY = 20.0  # draws, at which a point's own correlation time is capped: twice a strand's
FURTHEST = 10.0  # standard deviations, at which a point's distance from the mean is capped
THINNINGS = 1.1 ** np.arange(60)  # that are tried

TUNING_STEPS = 4  # of local moves, in which the step adapts and the strands leave their starts
PILOT_STEPS = 10  # of local moves, from which their correlation time is measured
BRISK = 4.0  # a correlation time that so few steps measure well
MAX_REPEATS = 8  # of the local moves in a step, at an effort of one
MAX_CANDIDATES = 24  # in a step; they bound the memory
CORRELATIONS = np.linspace(0, 0.97, 98)  # between a state and the next


@dataclass(frozen=True)
class Forecast:
    """Under candidates alone, a strand forgets its state as soon as it accepts one.

    So a mean's correlation time follows from each point's chance of staying where it is.
    """

    stays: Array  # (n,) that chance, for one step
    shares: Array  # (n, features): each point's share of the variance

    @classmethod
    def of(cls, mcmc_chains: MCMCChains, particles: Particles, rng: Generator) -> "Forecast":
        """For the posterior's points in `particles`, under the strands' candidates so far."""
        points, weights = particles.points, particles.weights
        ratios = mcmc_chains.proposal.log_ratios(points, 1.0)
        stays = 1 - mcmc_chains.aims_proposal.acceptance(
            ratios, mcmc_chains.candidate_ratios.ravel()
        )
        scores = WeightedSample(points.features(), weights, particles.size).standardised()[0]
        return cls(stays, weights[:, None] * np.minimum(scores**2, FURTHEST**2))

    def time(self, thinning: float) -> float:
        """The correlation time of the slowest mean, if every `thinning`-th state is kept."""
        stays = self.stays**thinning
        return float((np.minimum((1 + stays) / (1 - stays), LONGEST_STAY) @ self.shares).max())

    def thinning(self, most: float) -> float:
        return next(t for t in THINNINGS if t >= most or self.time(t) <= WANTED_TIME)


def _correlation(time: float, steps: int) -> float:
    """That of an autoregression whose mean over `steps` shows this correlation time."""
    lags = np.arange(1, steps)
    times = 1 + 2 * CORRELATIONS[:, None] ** lags @ (1 - lags / steps)
    return float(np.interp(time, times, CORRELATIONS))


def local_thinning(context: Context, mcmc_chains: MCMCChains) -> tuple[MCMCKernel, float]:
    """Run the strands to tune their local moves. It returns those frozen, and their thinning.

    Candidates that are of any use get as many evaluations, since they alone cross between modes.
    Where random steps prove slow, Hamiltonian paths take over in any dimension.
    """
    path, rng, mcmc_kernel = context.path, context.rng, context.mcmc_kernel()
    before, unit, repeats = path.evaluations, mcmc_kernel.repeats, 1
    mcmc_chains.run(TUNING_STEPS, mcmc_kernel, path, rng)
    cost = (path.evaluations - before) / (len(mcmc_chains) * TUNING_STEPS)
    useful = max(mcmc_chains.efficiency, context.tuning.efficiency) > POOR
    while True:
        mcmc_kernel.repeats = unit * repeats
        mcmc_kernel.candidates = min(math.ceil(repeats * cost), MAX_CANDIDATES) if useful else 1
        mcmc_chains.run(PILOT_STEPS, mcmc_kernel, path, rng)
        measured = mcmc_chains.correlation_time(
            np.arange(mcmc_chains.steps - PILOT_STEPS, mcmc_chains.steps)
        )
        correlation = _correlation(measured, PILOT_STEPS)
        slowness = (1 + correlation) / (1 - correlation) / BRISK
        more = int(min(repeats * slowness, MAX_REPEATS * max(context.effort, 1)))
        if more < 2 * repeats:
            break
        if context.gradient is None and not context.wants_paths:
            smooth = replace(context.tuned(step=mcmc_kernel.step), gradient=True)
            if smooth.wants_paths and path.has_gradient():
                return local_thinning(smooth, mcmc_chains)
        repeats = more
    mcmc_kernel.frozen = True
    wanted = (WANTED_TIME - 1) / (WANTED_TIME + 1)
    return mcmc_kernel, max(math.log(wanted) / math.log(max(correlation, wanted)), 1)
