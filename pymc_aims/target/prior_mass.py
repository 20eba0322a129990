"""Draw from a density that has no generator, and measure its mass.

Priors with an ordering, or without their normalising constant, need this. It is the sampler
itself, run from a broad base density to the prior, and it costs no likelihood evaluations.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.aims_step import sweep
from pymc_aims.core.anneal import Plan, anneal
from pymc_aims.core.hints import Hints, Layer
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain, Draws
from pymc_aims.core.target import FunctionTarget
from pymc_aims.laplace.choice import base_of, set_up
from pymc_aims.laplace.correction import completed
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.route import LaplaceRoute, may_integrate_out
from pymc_aims.laplace.selection import latents_of
from pymc_aims.model.density import LogDensity
from pymc_aims.proposals.independent import AIMSProposal
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.proposal_fitting import proposal_for
from pymc_aims.utils import status
from pymc_aims.utils.arrays import MAX_DENSE, Array, or_impossible, robust_spread
from pymc_aims.utils.guesses import guess

SILENCE = 10.0  # seconds, after which the user is told how far it has come
POOL = 20_000  # draws; they give the log mass to a few thousandths
CONSTRAINED_POOL = 8000  # draws within a rare constraint, where each takes many more steps
LARGE_POOL = 2000  # the same for a large density
KEPT = 500  # of those
STEPS = 4  # from a member of the pool to a fresh draw
BASE_DF = 4.0


@dataclass(frozen=True)
class SampledDensity:
    """A pool of draws, and the frozen AIMS kernel that makes new ones from them."""

    log_mass: float
    log_mass_se: float
    pool: Points
    proposal: AIMSProposal

    def draw(self, n: int, rng: Generator) -> Array:
        starts = self.pool[rng.integers(len(self.pool), size=n)]
        path = self.proposal.proposal.path
        with np.errstate(all="ignore"):
            path = CountedPath(path.target).starting_at(path.start)
            done = sweep(self.proposal, starts, STEPS, path, rng)
        return done.pool.x[done.visits[-1]]


@dataclass(frozen=True)
class StoredPriorDraws:
    """Its draws repeat, which does for a model that asks them only where its prior lies."""

    log_mass: float
    log_mass_se: float
    x: Array

    def draw(self, n: int, rng: Generator) -> Array:
        return self.x[rng.integers(len(self.x), size=n)]


@dataclass(frozen=True)
class Conditionally:
    """A density whose locals are normal given its `hyperparameters`, of which there may be none."""

    log_mass: float
    log_mass_se: float
    marginal: Marginal
    hyperparameters: SampledDensity | None

    def draw(self, n: int, rng: Generator) -> Array:
        marginal, parts = self.marginal, []
        hyperparameters = (
            np.empty((n, 0)) if self.hyperparameters is None else self.hyperparameters.draw(n, rng)
        )
        with np.errstate(all="ignore"):
            for rows in marginal.batches(n) if hyperparameters.size else [slice(None)]:
                z = rng.standard_normal((len(hyperparameters[rows]), len(marginal.columns)))
                latents = marginal.laplace.latents(marginal.at(hyperparameters[rows])[0], z)
                parts.append(marginal.whole(hyperparameters[rows], latents))
        return np.vstack(parts)


class FailedChecksError(ValueError):
    """A run that sampled a prior density failed some of its diagnostics."""


def _annealed(
    target: FunctionTarget, plan: Plan, start: Mixture | None = None
) -> tuple[Draws, Generator]:
    told = time.monotonic()
    for chain in anneal(target, plan, Chain(seed=0), start):
        if time.monotonic() > told + SILENCE:
            status.tell(f"AIMS is still sampling the prior, at β = {chain.beta:.3g}.")
            told = time.monotonic()
    assert chain.draws is not None
    if kinds := [each.kind.value for each in chain.draws.diagnostics]:
        raise FailedChecksError(f"Its run failed these checks: {', '.join(kinds)}.")
    return chain.draws, chain.rng()


def _sampled(target: FunctionTarget, base: Mixture, effort: float, size: int) -> SampledDensity:
    draws, rng = _annealed(target, Plan(AdaptiveKernel(effort, starts=0), Schedule(), size), base)
    with np.errstate(all="ignore"):
        path = CountedPath(target).starting_at(base)
        pool = path.evaluate(draws.x, rng)
        anchors = Particles.of_states(pool[: size // 4], size / 8)
        proposal = proposal_for(anchors, path, rng)
        aims_proposal = AIMSProposal(proposal, anchors.points, anchors.weights, 1.0)
    return SampledDensity(draws.log_z, draws.log_z_se, pool, aims_proposal)


@guess(lambda: None, FailedChecksError)
def _conditionally(target: FunctionTarget) -> Conditionally | None:
    """For a normal field, such as a CAR or ICAR prior, whose mass is then a determinant."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        marginal = set_up(CountedPath(target), False, None, rng)
        if not marginal.structure.quadratic:
            return None
        found = Conditionally(0.0, 0.0, marginal, None)
        if g := len(marginal.hyperparameters):
            own = FunctionTarget.of_density(g, marginal.log_density)
            hyperparameters = _sampled(own, base_of(marginal), 1.0, LARGE_POOL)
            found = Conditionally(
                hyperparameters.log_mass, hyperparameters.log_mass_se, marginal, hyperparameters
            )
        else:
            found = replace(found, log_mass=float(marginal.log_density(np.empty((1, 0)))[0]))
        tried = found.draw(KEPT, rng)[:, marginal.hyperparameters]
        return None if completed(marginal, tried, rng) is None else found


def anneal_without_data(
    target: FunctionTarget, start: Array | None
) -> Conditionally | StoredPriorDraws:
    """Sample a target whose "likelihood" is a factor of a prior, and measure its evidence.

    `start` takes the place of the prior draws, where too few of those meet the constraints.
    """
    if (
        start is None
        and may_integrate_out(target)
        and (found := _conditionally(target)) is not None
    ):
        return found
    dense = target.dim <= MAX_DENSE
    size = (POOL if start is None else CONSTRAINED_POOL) if dense else LARGE_POOL
    plan = Plan(AdaptiveKernel(2.0), Schedule(), size, start=start, route=LaplaceRoute())
    draws, _ = _annealed(target, plan)
    return StoredPriorDraws(
        draws.log_z, draws.log_z_se, draws.x if dense else draws.x[:KEPT].copy()
    )


def filled(rough: Array) -> Array:
    """Return the draws with their column's median in place of each value that is not finite."""
    rough = np.where(np.isfinite(rough), rough, np.nan)
    rough[:, np.isnan(rough).all(0)] = 0.0
    return np.where(np.isnan(rough), np.nanmedian(rough, axis=0), rough)


def normalise(
    density: LogDensity, rough: Array, discrete: Array, layers: Sequence[Layer] = ()
) -> SampledDensity | Conditionally | StoredPriorDraws:
    """Sample `density`. The finite entries of `rough` (n, dim) hint at its place and scale.

    `layers` are its generations if it is hierarchical, without which the mass in the neck of a
    funnel would be missed.
    """
    finite, rough, dim = np.isfinite(rough), filled(rough), len(discrete)
    target = replace(
        FunctionTarget.of_density(dim, density),
        draw_prior=StoredPriorDraws(0.0, 0.0, rough).draw,
        discrete=discrete,
    )
    large = replace(target, hints=Hints(latents=latents_of(density, rough)))
    if may_integrate_out(large) and (found := _conditionally(large)) is not None:
        return found
    if dim > MAX_DENSE:
        plan = Plan(AdaptiveKernel(starts=0), Schedule(), LARGE_POOL, route=LaplaceRoute())
        draws, _ = _annealed(large, plan)
        return StoredPriorDraws(draws.log_z, draws.log_z_se, draws.x[:KEPT].copy())
    spread = robust_spread(np.where(finite | ~finite.any(0), rough, np.nan))
    base = Mixture(np.ones(1), np.median(rough, axis=0)[None], np.diag(1 / spread)[None], BASE_DF)
    if not layers:
        return _sampled(target, base, 2.0, POOL)
    # Funnels are opened only on a path that starts from the target's prior.
    target = FunctionTarget(
        dim,
        base.draw,
        lambda x: or_impossible(base.log_density(x)),
        lambda x: density(x) - base.log_density(x),
        discrete,
        hints=Hints(layers=layers),
    )
    return anneal_without_data(target, None)
