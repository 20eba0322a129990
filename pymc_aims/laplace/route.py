"""The levels of a model that may be collapsed."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.anneal import Plan
from pymc_aims.core.diagnostics import Kind
from pymc_aims.core.hints import Hints
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, Draws, KernelState, Level, RouteState
from pymc_aims.core.target import FunctionTarget, Target
from pymc_aims.laplace.choice import base_of, set_up
from pymc_aims.laplace.correction import N_MCMC_CHAINS, Corrected, correct
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.marginal import Marginal, Starts
from pymc_aims.laplace.secondary_modes import has_secondary_modes
from pymc_aims.modes.rays import REACH
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.proposal_fitting import proposal_for
from pymc_aims.samplers.warm_start import from_draws
from pymc_aims.utils.arrays import MAX_DENSE

MIN_DIM = 30  # under which a whole model is sampled about as quickly
HYPERPARAMETERS_EFFORT = 0.5  # of the user's: every evaluation takes a factorisation
ROUGH_DRAWS = 1000  # of the globals, where the correction draws afresh
ROUNDING = 1e-4  # error of a log evidence that is a determinant, whose entries are differences
SHOWN, SHOWN_PER_GLOBAL = 50, 4  # whole points of each level: enough to fit the next guess


@dataclass(frozen=True)
class LaplaceState(RouteState):
    """Which locals are integrated out, and the globals' own chain, which starts from `base`."""

    starts: Starts
    base: Mixture
    particles: Particles | None = None
    kernel_state: KernelState = field(default_factory=KernelState)
    route_state: RouteState | None = None


def may_integrate_out(target: Target) -> bool:
    """Whether that is worth a look. A small model gains only if a noise of its may vanish."""
    large = target.dim >= MIN_DIM or len(target.hints.noises) > 0
    return (
        large and not (target.random or target.discrete.any()) and target.hints.latents is not None
    )


class LaplaceRoute:
    """A `core.anneal.Route` that integrates the latent variables out where that suits the model.

    It decides at a chain's first level. If it declines, the chain samples the whole model.
    """

    def __call__(
        self, chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
    ) -> Level:
        if isinstance(state := chain.route_state, LaplaceState):
            assert path.target.hints.latents is not None
            structure = path.target.hints.latents.structure(state.starts.columns)
            return _level(state, Marginal(structure, state.starts, path), chain, plan, rng)
        if chain.particles is None and (marginal := self._set_up(chain, plan, path, rng)):
            return _level(
                LaplaceState(marginal.starts, base_of(marginal)), marginal, chain, plan, rng
            )
        return from_draws(chain, plan, path, rng)

    def _set_up(
        self, chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
    ) -> Marginal | None:
        dim, able = path.target.dim, plan.kernel.gradient is not False and plan.start is None
        if dim > MAX_DENSE:
            try:
                if not able:
                    raise UnsuitedError("it was given `gradient=False`, or a dict as `start`")
                if not may_integrate_out(path.target):
                    raise UnsuitedError("it has integers, or no gradient")
                return set_up(path, True, plan.earlier, rng)
            except UnsuitedError as error:
                raise too_large(dim, str(error)) from None
        if not (able and may_integrate_out(path.target)):
            return None
        try:
            marginal = set_up(path, False, plan.earlier, rng)
        except UnsuitedError:
            return None
        # A chain that starts over may have been misled by kinks, or by one mode among several.
        safe = marginal.structure.curvature.concave and not marginal.starts.smoothing
        return marginal if safe or not chain.attempt else None


def too_large(dim: int, reason: str) -> ValueError:
    return ValueError(
        f"The model has {dim:,} dimensions. Over {MAX_DENSE}, AIMS must integrate its large arrays "
        f"out, and cannot, since {reason}. Use NUTS, or give AIMS only the hard variables with "
        "pm.sample(step=pm_aims.AIMS(vars=[...]))."
    )


def _hyperparameters_path(marginal: Marginal, base: Mixture) -> CountedPath:
    target = FunctionTarget.of_density(len(marginal.hyperparameters), marginal.log_density)
    if (reach := marginal.path.target.hints.reach) is not None:
        # Each point costs a factorisation, so only flat priors are searched far out.
        target.hints = Hints(reach=np.where(reach > REACH, reach, 0.0)[marginal.hyperparameters])
    return CountedPath(target).starting_at(base)


def _level_of_hyperparameters(
    state: LaplaceState,
    marginal: Marginal,
    chain: Chain,
    plan: Plan[AdaptiveKernel],
    rng: Generator,
) -> Level:
    kernel, draws = plan.kernel, plan.draws - chain.n_draws
    own_plan = replace(
        plan,
        kernel=replace(kernel, effort=HYPERPARAMETERS_EFFORT * kernel.effort, finder=None),
        draws=chain.n_draws + (draws if marginal.structure.quadratic else min(draws, ROUGH_DRAWS)),
        earlier=None if plan.earlier is None else plan.earlier[:, marginal.hyperparameters],
    )
    own_chain = replace(
        chain,
        particles=state.particles,
        kernel_state=state.kernel_state,
        route_state=state.route_state,
    )
    level = from_draws(own_chain, own_plan, _hyperparameters_path(marginal, state.base), rng)
    if marginal.starts.smoothing:  # each level then has an approximation of its own
        return replace(level, statistics=level.statistics | {"log_mean_weight": np.nan})
    return level


def _level_of_nothing(marginal: Marginal, chain: Chain, draws: int) -> Level:
    """With no globals, the first level is Laplace's approximation and the next is the last."""
    none = np.empty((draws, 0))
    particles = Particles.of(Points.of(none, np.zeros(draws), np.zeros(draws)), np.zeros(draws))
    if not chain.statistics:
        return Level(particles, {"beta": 0.0, "ess": float(N_MCMC_CHAINS)})
    log_z = float(marginal.log_density(none[:1])[0])
    statistics = {"beta": 1.0, "ess": float(draws), "weights_ess": float(draws)}
    return Level(
        particles, statistics | {"log_mean_weight": log_z}, draws=Draws(none, log_z, ROUNDING)
    )


def _level(
    state: LaplaceState,
    marginal: Marginal,
    chain: Chain,
    plan: Plan[AdaptiveKernel],
    rng: Generator,
) -> Level:
    """A level of the globals, shown with locals. At β = 1 its draws are corrected."""
    draws, g = plan.draws - chain.n_draws, len(marginal.hyperparameters)
    level = (
        _level_of_hyperparameters(state, marginal, chain, plan, rng)
        if g
        else _level_of_nothing(marginal, chain, draws)
    )
    few = level.particles.resample(SHOWN + SHOWN_PER_GLOBAL * g, rng).x
    nearer, shown, _ = marginal.visit(few, rng)
    # The approximation depends a little on the starts, and must stay the one that was sampled.
    starts = nearer.starts if level.draws is None else marginal.starts
    state = LaplaceState(starts, state.base, level.particles, level.kernel_state, level.route_state)
    particles = Particles.of(marginal.path.evaluate(shown, rng), np.zeros(len(shown)))
    whole = Level(particles, level.statistics, route_state=state)
    if level.draws is None:
        return whole
    found = tuple(
        each._replace(columns=tuple(marginal.hyperparameters[list(each.columns)].tolist()))
        for each in level.draws.diagnostics
    )
    effort = plan.kernel.effort_at(chain.attempt)
    if any(has_secondary_modes(marginal, each, rng) for each in few[:2]):
        found, effort = (
            found + convergence.of_columns(Kind.MULTIMODAL_LATENTS, marginal.columns),
            0.0,
        )
    rough = Corrected(level.draws._replace(diagnostics=found), level.statistics["ess"])
    fit = partial(_proposal, _hyperparameters_path(marginal, state.base), rng)
    corrected, size = correct(marginal, rough, level.particles, fit, draws, effort, rng)
    log_mean_weight = (
        level.statistics.get("log_mean_weight", 0.0) + corrected.log_z - rough.draws.log_z
    )
    own = {"ess": size, "log_mean_weight": log_mean_weight}
    return replace(whole, statistics=level.statistics | own, draws=corrected)


def _proposal(path: CountedPath, rng: Generator, anchors: Particles) -> IndependenceProposal | None:
    return proposal_for(path.adopt(anchors), path, rng) if path.target.dim else None
