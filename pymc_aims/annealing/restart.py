"""Anneal from a density ν fitted to earlier draws, along ν^(1−β) π^β.

The draws may have missed a mode, so the prior is searched first, and what that finds is proposed
at β = 1. A chain that shows symptoms all the same starts over from the prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.blending import reference_for
from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.adaptive.level import BASE_SIZE
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.adaptive.state import Adaptation
from pymc_aims.annealing.folding import Domain
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.run import Plan, from_prior, tempered
from pymc_aims.annealing.state import Chain, Level, RouteState
from pymc_aims.annealing.target import FunctionTarget, Meter
from pymc_aims.base.arrays import Array, or_impossible

FITTED, PER_DIM = 200, 10  # draws that are evaluated and fitted: enough for one component
MIN_DRAWS = 10  # distinct and possible ones, beyond one for each dimension
ON_A_MODE = 2.0  # mean square of the draws' standard scores, up to which they are a mode's
PRIOR_SHARE = 0.4  # of the usual prior draws, which need only give the climbs their starts


@dataclass(frozen=True)
class Restart(RouteState):
    draws: Population  # those that ν is fitted to


def from_draws(chain: Chain, plan: Plan, meter: Meter, rng: Generator) -> Level:
    """See `run.Route`. Populations hold the model's own densities, which are split anew here."""
    if plan.earlier is not None and chain.population is None and not chain.attempt:
        return _first_level(plan.earlier, chain, plan, meter, rng) or from_prior(
            chain, plan, meter, rng
        )
    if chain.draws is None and isinstance(state := chain.route_state, Restart):
        level = _next_level(_density(state.draws, chain, meter), chain, plan, meter, rng)
        return replace(level, route_state=state)
    return from_prior(chain, plan, meter, rng)


def _first_level(x: Array, chain: Chain, plan: Plan, meter: Meter, rng: Generator) -> Level | None:
    """None if the draws `x` are of no use. Where only levels can find the modes, the prior's."""
    kernel, target = plan.kernel, meter.target
    assert isinstance(kernel, AdaptiveKernel)
    distinct = rng.permutation(np.unique(x, axis=0))[: FITTED + PER_DIM * target.dim]
    if target.lattice.any() or target.random:
        return None  # no climb moves an integer, or sees through noise
    draws = meter.evaluate(distinct, rng)
    if len(draws := draws[draws.log_like > -np.inf]) < MIN_DRAWS + target.dim:
        return None
    start = Population.of(draws, np.zeros(len(draws)))
    fewer = replace(plan, kernel=replace(kernel, effort=PRIOR_SHARE * kernel.effort))
    prior = from_prior(chain, fewer, meter, rng).population
    state = kernel.explored(replace(chain, population=prior), start, meter, rng)
    if kernel.starts != 0 and not _search_tells(state, draws, bool(target.layers)):
        return from_prior(replace(chain, kernel_state=state), plan, meter, rng)
    if state.symmetries:
        start = Domain.fitted(state.symmetries, draws.x).fold_population(start)
    size = max(int(BASE_SIZE * kernel.effort), MIN_DRAWS)
    points = meter.evaluate(_density(start, chain, meter).draw(size, rng), rng)
    # ν may cover any number of a mode's copies, so its weights then tell no evidence.
    statistics = {"beta": 0.0, "ess": size, "log_mean_weight": np.nan if state.symmetries else 0.0}
    return Level(Population.of(points, np.zeros(size)), statistics, state, Restart(start))


def _search_tells(state: Adaptation, draws: Points, hierarchical: bool) -> bool:
    """Whether climbs would have found another mode.

    They cannot on a surface with no smooth summit. In a hierarchy they run down the funnel, unless
    the data close it: then some mode's normal approximation holds the draws.
    """
    if state.jumps or not state.modes or (normals := state.modes.at(1.0)) is None:
        return False
    distances = normals.distances(state.modes.domain.fold(draws.x)).min(0)
    return not hierarchical or np.median(distances) < ON_A_MODE * normals.dim


def _density(draws: Population, chain: Chain, meter: Meter) -> Reference:
    """The same at every level, and free of evaluations."""
    return reference_for(draws, meter.target, np.random.default_rng(chain.seed)).without_prior()


def _split(population: Population, log_prior: Array) -> Population:
    """With the same posterior densities, of which this much is the prior's."""
    x, log_posterior = population.points.x, population.points.log_target(1.0)
    return replace(
        population, points=Points(x, log_prior, or_impossible(log_posterior - log_prior))
    )


def _next_level(
    density: Reference, chain: Chain, plan: Plan, meter: Meter, rng: Generator
) -> Level:
    def as_written(population: Population) -> Population:
        return _split(population, meter.target.log_prior(population.points.x))

    assert chain.population is not None
    population = _split(chain.population, density.log_density(chain.population.points.x))
    chain = replace(chain, population=population)
    beta = plan.schedule.next_beta(chain.beta, population)
    anchors = population.reweighted(beta - chain.beta)
    if beta == 1:
        return tempered(chain, as_written(anchors), beta, plan, meter, rng)
    target = FunctionTarget.over(
        density, meter.target.dim, lambda x: meter.evaluate(x, rng).log_target(1.0)
    )
    # The modes and symmetries are those of the model, and would mislead a level on this path.
    state = Adaptation.of(chain)
    blind = replace(chain, kernel_state=Adaptation(explored=True, tuning=state.tuning))
    level = tempered(blind, anchors, beta, plan, Meter(target), rng)
    assert isinstance(level.kernel_state, Adaptation)
    state = replace(state, tuning=level.kernel_state.tuning)
    return replace(level, population=as_written(level.population), kernel_state=state)
