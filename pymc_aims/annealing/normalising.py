"""Draw from a density that has no generator, and measure its mass.

Priors with an ordering, or without their normalising constant, need this. It is the sampler
itself, run from a broad base density to the prior, and it costs no likelihood evaluations.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.blending import reference_for
from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.adaptive.reference import ReferenceProposal
from pymc_aims.annealing.collapsed.route import Collapsing
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.run import Plan, anneal
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.state import Chain, Draws
from pymc_aims.annealing.sweeps import sweep
from pymc_aims.annealing.target import FunctionTarget, Hints
from pymc_aims.base import status
from pymc_aims.base.arrays import Array, robust_spread
from pymc_aims.reference.locals import Locals
from pymc_aims.reference.mixture import Mixture

SILENCE = 10.0  # seconds, after which the user is told how far it has come
POOL = 20_000  # draws; they give the log mass to a few thousandths
LARGE_POOL = 2000  # the same for a large density
KEPT = 500  # of those
STEPS = 4  # from a member of the pool to a fresh draw
BASE_DF = 4.0


@dataclass(frozen=True)
class NormalisedDensity:
    """A pool of draws, and the frozen AIMS kernel that makes new ones from them."""

    log_mass: float
    log_mass_se: float
    pool: Points
    proposal: ReferenceProposal

    def draw(self, n: int, rng: Generator) -> Array:
        starts = self.pool[rng.integers(len(self.pool), size=n)]
        path = self.proposal.reference.path
        with np.errstate(all="ignore"):
            meter = Meter(path.target).starting_at(path.start)
            done = sweep(self.proposal, starts, STEPS, meter, rng)
        return done.pool.x[done.visits[-1]]


@runtime_checkable
class Large(Protocol):
    """A log density that can only be sampled with its `locals` integrated out."""

    locals: Locals

    def __call__(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Pool:
    """Its draws repeat, which does for a model that asks them only where its prior lies."""

    log_mass: float
    log_mass_se: float
    x: Array

    def draw(self, n: int, rng: Generator) -> Array:
        return self.x[rng.integers(len(self.x), size=n)]


def _annealed(
    target: FunctionTarget, plan: Plan, start: Mixture | None = None
) -> tuple[Draws, Generator]:
    told = time.monotonic()
    for chain in anneal(target, plan, Chain(seed=0), start):
        if time.monotonic() > told + SILENCE:
            status.tell(f"AIMS is still sampling the prior, at β = {chain.beta:.3g}.")
            told = time.monotonic()
    assert chain.draws is not None
    if kinds := [each.kind.value for each in chain.draws.symptoms]:
        raise ValueError(f"Its run failed these checks: {', '.join(kinds)}.")
    return chain.draws, chain.rng()


def _measured(density: Large, rough: Array) -> Pool:
    target = FunctionTarget(
        rough.shape[1],
        Pool(0.0, 0.0, rough).draw,
        lambda x: np.zeros(len(x)),
        density,
        slopes=lambda x: (np.zeros_like(x), density.gradient(x)),
        hints=Hints(locals=density.locals),
    )
    plan = Plan(AdaptiveKernel(starts=0), Schedule(), LARGE_POOL, route=Collapsing())
    draws, _ = _annealed(target, plan)
    return Pool(draws.log_z, draws.log_z_se, draws.x[:KEPT].copy())


def normalise(
    log_density: Callable[[Array], Array], rough: Array, lattice: Array
) -> NormalisedDensity | Pool:
    """Sample `log_density`. The finite entries of `rough` (n, dim) hint at its place and scale."""
    rough = np.where(np.isfinite(rough), rough, np.nan)
    rough[:, np.isnan(rough).all(0)] = 0.0
    if isinstance(log_density, Large):
        return _measured(log_density, np.where(np.isnan(rough), np.nanmedian(rough, 0), rough))
    whitening = np.diag(1 / robust_spread(rough))
    base = Mixture(np.ones(1), np.nanmedian(rough, axis=0)[None], whitening[None], BASE_DF)
    target = replace(FunctionTarget.of_density(len(lattice), log_density), lattice=lattice)
    draws, rng = _annealed(target, Plan(AdaptiveKernel(2.0, starts=0), Schedule(), POOL), base)
    with np.errstate(all="ignore"):
        meter = Meter(target).starting_at(base)
        pool = meter.evaluate(draws.x, rng)
        anchors = Population.of_states(pool[: POOL // 4], POOL / 8)
        reference = reference_for(anchors, meter, rng)
        proposal = ReferenceProposal(reference, anchors.points, anchors.weights, 1.0)
    return NormalisedDensity(draws.log_z, draws.log_z_se, pool, proposal)
