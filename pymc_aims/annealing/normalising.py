"""Draw from a density that has no generator, and measure its mass.

Priors with an ordering, or without their normalising constant, need this. It is the sampler
itself, run from a broad base density to the prior, and it costs no likelihood evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.adaptive.reference import ReferenceProposal, fit_reference
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.run import Plan, anneal
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.state import Chain
from pymc_aims.annealing.sweeps import sweep
from pymc_aims.annealing.target import FunctionTarget, Meter
from pymc_aims.arrays import Array, robust_spread
from pymc_aims.reference.mixture import Mixture

POOL = 20_000  # draws; they give the log mass to a few thousandths
STEPS = 4  # from a member of the pool to a fresh draw
BASE_DF = 4.0


@dataclass(frozen=True)
class _Excess:
    """The density over the base, which plays the likelihood."""

    log_density: Callable[[Array], Array]
    base: Mixture

    def __call__(self, x: Array) -> Array:
        return self.log_density(x) - self.base.log_density(x)


@dataclass(frozen=True)
class NormalisedDensity:
    """A pool of draws, and the frozen AIMS kernel that makes new ones from them."""

    log_mass: float
    log_mass_se: float
    pool: Points
    proposal: ReferenceProposal

    def draw(self, n: int, rng: Generator) -> Array:
        starts = self.pool[rng.integers(len(self.pool), size=n)]
        with np.errstate(all="ignore"):
            done = sweep(self.proposal, starts, STEPS, Meter(self.proposal.reference.target), rng)
        return done.pool.x[done.visits[-1]]


def normalise(
    log_density: Callable[[Array], Array], rough: Array, lattice: Array
) -> NormalisedDensity:
    """Sample `log_density`. The finite entries of `rough` (n, dim) hint at its place and scale."""
    rough = np.where(np.isfinite(rough), rough, np.nan)
    rough[:, np.isnan(rough).all(0)] = 0.0
    whitening = np.diag(1 / robust_spread(rough))
    base = Mixture(np.ones(1), np.nanmedian(rough, axis=0)[None], whitening[None], BASE_DF)
    target = FunctionTarget(
        len(lattice), base.draw, base.log_density, _Excess(log_density, base), lattice
    )
    *_, chain = anneal(target, Plan(AdaptiveKernel(2.0, starts=0), Schedule(), POOL), Chain(seed=0))
    assert chain.draws is not None
    if chain.draws.symptoms:
        raise ValueError(" ".join(chain.draws.symptoms))
    rng = chain.rng()
    with np.errstate(all="ignore"):
        pool = Meter(target).evaluate(chain.draws.x, rng)
        anchors = Population.of_states(pool[: POOL // 4], POOL / 8)
        reference = fit_reference(target, anchors, 1.0, Modes.from_notes({}, target.dim), rng)
        proposal = ReferenceProposal(reference, anchors.points, anchors.weights, 1.0)
    return NormalisedDensity(chain.draws.log_z, chain.draws.log_z_se, pool, proposal)
