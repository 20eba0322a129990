"""The levels of a model that may be collapsed."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.anneal import Plan
from pymc_aims.core.diagnostics import Kind
from pymc_aims.core.meter import Meter
from pymc_aims.core.particles import Points, Population
from pymc_aims.core.state import Chain, Draws, KernelState, Level, RouteState
from pymc_aims.core.target import FunctionTarget, Hints, Target
from pymc_aims.laplace.choice import base_of, set_up
from pymc_aims.laplace.correction import STRANDS, Corrected, correct
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.marginal import Marginal, Starts
from pymc_aims.laplace.secondary_modes import has_rivals
from pymc_aims.modes.rays import REACH
from pymc_aims.proposals.independent import Reference
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.proposal_fitting import reference_for
from pymc_aims.samplers.warm_start import from_draws
from pymc_aims.utils.arrays import MAX_DENSE

MIN_DIM = 30  # under which a whole model is sampled about as quickly
GLOBALS_EFFORT = 0.5  # of the user's: every evaluation takes a factorisation
ROUGH_DRAWS = 1000  # of the globals, where the correction draws afresh
ROUNDING = 1e-4  # error of a log evidence that is a determinant, whose entries are differences
SHOWN, SHOWN_PER_GLOBAL = 50, 4  # whole points of each level: enough to fit the next guess


@dataclass(frozen=True)
class Collapsed(RouteState):
    """Which locals are integrated out, and the globals' own chain, which starts from `base`."""

    starts: Starts
    base: Mixture
    population: Population | None = None
    kernel_state: KernelState = field(default_factory=KernelState)
    route_state: RouteState | None = None


def may_collapse(target: Target) -> bool:
    """Whether that is worth a look. A small model gains only if a noise of its may vanish."""
    large = target.dim >= MIN_DIM or len(target.hints.noises) > 0
    return large and not (target.random or target.lattice.any()) and target.hints.locals is not None


@dataclass(frozen=True)
class Collapsing:
    """See `run.Route`. A model too large for anything else is collapsed even if not `wanted`."""

    wanted: bool = True

    def __call__(
        self, chain: Chain, plan: Plan[AdaptiveKernel], meter: Meter, rng: Generator
    ) -> Level:
        if isinstance(state := chain.route_state, Collapsed):
            assert meter.target.hints.locals is not None
            structure = meter.target.hints.locals.structure(state.starts.columns)
            return _level(state, Marginal(structure, state.starts, meter), chain, plan, rng)
        if chain.population is None and (marginal := self._set_up(chain, plan, meter, rng)):
            return _level(Collapsed(marginal.starts, base_of(marginal)), marginal, chain, plan, rng)
        return from_draws(chain, plan, meter, rng)

    def _set_up(
        self, chain: Chain, plan: Plan[AdaptiveKernel], meter: Meter, rng: Generator
    ) -> Marginal | None:
        dim, able = meter.target.dim, plan.kernel.gradient is not False and plan.start is None
        if dim > MAX_DENSE:
            try:
                if not able:
                    raise UnsuitedError("it was given `gradient=False`, or a dict as `start`")
                if not may_collapse(meter.target):
                    raise UnsuitedError("it has integers, or no gradient")
                return set_up(meter, True, plan.earlier, rng)
            except UnsuitedError as error:
                raise too_large(dim, str(error)) from None
        if not (self.wanted and able and may_collapse(meter.target)):
            return None
        try:
            marginal = set_up(meter, False, plan.earlier, rng)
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


def _globals_meter(marginal: Marginal, base: Mixture) -> Meter:
    target = FunctionTarget.of_density(len(marginal.globals), marginal.log_density)
    if (reach := marginal.meter.target.hints.reach) is not None:
        # Each point costs a factorisation, so only flat priors are searched far out.
        target.hints = Hints(reach=np.where(reach > REACH, reach, 0.0)[marginal.globals])
    return Meter(target).starting_at(base)


def _level_of_globals(
    state: Collapsed, marginal: Marginal, chain: Chain, plan: Plan[AdaptiveKernel], rng: Generator
) -> Level:
    kernel, draws = plan.kernel, plan.draws - chain.n_draws
    own_plan = replace(
        plan,
        kernel=replace(kernel, effort=GLOBALS_EFFORT * kernel.effort, finder=None),
        draws=chain.n_draws + (draws if marginal.structure.quadratic else min(draws, ROUGH_DRAWS)),
        earlier=None if plan.earlier is None else plan.earlier[:, marginal.globals],
    )
    own_chain = replace(
        chain,
        population=state.population,
        kernel_state=state.kernel_state,
        route_state=state.route_state,
    )
    level = from_draws(own_chain, own_plan, _globals_meter(marginal, state.base), rng)
    if marginal.starts.smoothing:  # each level then has an approximation of its own
        return replace(level, statistics=level.statistics | {"log_mean_weight": np.nan})
    return level


def _level_of_nothing(marginal: Marginal, chain: Chain, draws: int) -> Level:
    """With no globals, the first level is Laplace's approximation and the next is the last."""
    none = np.empty((draws, 0))
    population = Population.of(Points.of(none, np.zeros(draws), np.zeros(draws)), np.zeros(draws))
    if not chain.statistics:
        return Level(population, {"beta": 0.0, "ess": float(STRANDS)})
    log_z = float(marginal.log_density(none[:1])[0])
    statistics = {"beta": 1.0, "ess": float(draws), "weights_ess": float(draws)}
    return Level(
        population, statistics | {"log_mean_weight": log_z}, draws=Draws(none, log_z, ROUNDING)
    )


def _level(
    state: Collapsed, marginal: Marginal, chain: Chain, plan: Plan[AdaptiveKernel], rng: Generator
) -> Level:
    """A level of the globals, shown with locals. At β = 1 its draws are corrected."""
    draws, g = plan.draws - chain.n_draws, len(marginal.globals)
    level = (
        _level_of_globals(state, marginal, chain, plan, rng)
        if g
        else _level_of_nothing(marginal, chain, draws)
    )
    few = level.population.resample(SHOWN + SHOWN_PER_GLOBAL * g, rng).x
    nearer, shown, _ = marginal.visit(few, rng)
    # The approximation depends a little on the starts, and must stay the one that was sampled.
    starts = nearer.starts if level.draws is None else marginal.starts
    state = Collapsed(starts, state.base, level.population, level.kernel_state, level.route_state)
    population = Population.of(marginal.meter.evaluate(shown, rng), np.zeros(len(shown)))
    whole = Level(population, level.statistics, route_state=state)
    if level.draws is None:
        return whole
    found = tuple(
        each._replace(columns=tuple(marginal.globals[list(each.columns)].tolist()))
        for each in level.draws.symptoms
    )
    effort = plan.kernel.effort_at(chain.attempt)
    if any(has_rivals(marginal, each, rng) for each in few[:2]):
        found, effort = (
            found + convergence.of_columns(Kind.MULTIMODAL_LOCALS, marginal.columns),
            0.0,
        )
    rough = Corrected(level.draws._replace(symptoms=found), level.statistics["ess"])
    fit = partial(_proposal, _globals_meter(marginal, state.base), rng)
    corrected, size = correct(marginal, rough, level.population, fit, draws, effort, rng)
    log_mean_weight = (
        level.statistics.get("log_mean_weight", 0.0) + corrected.log_z - rough.draws.log_z
    )
    own = {"ess": size, "log_mean_weight": log_mean_weight}
    return replace(whole, statistics=level.statistics | own, draws=corrected)


def _proposal(meter: Meter, rng: Generator, anchors: Population) -> Reference | None:
    return reference_for(meter.path.adopt(anchors), meter, rng) if meter.target.dim else None
