"""Anneal along the path that starts at a density fitted to earlier draws.

The draws may have missed a mode, so the prior is searched first, and what that finds is proposed
at β = 1. A chain that shows symptoms all the same starts over from the prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.anneal import Plan, next_anchors, next_level, tempered
from pymc_aims.core.domain import Domain
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, Level, RouteState
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.level import BASE_SIZE
from pymc_aims.samplers.proposal_fitting import proposal_for
from pymc_aims.samplers.state import Adaptation
from pymc_aims.utils.arrays import Array

FITTED = 200  # draws that are evaluated and fitted: enough for one component
PER_DIM = 10  # more of them for each dimension
MIN_DRAWS = 10  # distinct and possible ones, beyond one for each dimension
ON_A_MODE = 2.0  # mean square of the draws' standard scores, up to which they are a mode's
PRIOR_SHARE = 0.4  # of the usual prior draws, which need only give the climbs their starts


@dataclass(frozen=True)
class Restart(RouteState):
    draws: Particles  # those that the path's start is fitted to


def from_draws(
    chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
) -> Level:
    """See `run.Route`. Where the draws are of no use, the chain follows the meter's own path."""
    if plan.earlier is not None and chain.particles is None and not chain.attempt:
        first = _first_level(plan.earlier, chain, plan, path, rng)
        return first or next_level(chain, plan, path, rng)
    if chain.draws is None and isinstance(state := chain.route_state, Restart):
        return replace(_later_level(state, chain, plan, path, rng), route_state=state)
    return next_level(chain, plan, path, rng)


def _from_fit(draws: Particles, chain: Chain, path: CountedPath) -> CountedPath:
    """The fit is the same at every level, and costs no evaluations."""
    proposal = proposal_for(draws, path, np.random.default_rng(chain.seed))
    return path.starting_at(proposal.without_start())


def _first_level(
    x: Array, chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
) -> Level | None:
    """None if the draws `x` are of no use. Where only levels can find the modes, the prior's."""
    kernel, target = plan.kernel, path.target
    distinct = rng.permutation(np.unique(x, axis=0))[: FITTED + PER_DIM * target.dim]
    if target.discrete.any() or target.random:
        return None  # no climb moves an integer, or sees through noise
    draws = path.evaluate(distinct, rng)
    if len(draws := draws[draws.log_like > -np.inf]) < MIN_DRAWS + target.dim:
        return None
    start = Particles.of(draws, np.zeros(len(draws)))
    fewer = replace(plan, kernel=replace(kernel, effort=PRIOR_SHARE * kernel.effort))
    prior = next_level(chain, fewer, path, rng).particles
    state = kernel.explored(replace(chain, particles=prior), path, rng)
    if kernel.starts != 0 and not _search_is_enough(state, draws, bool(target.hints.layers)):
        return next_level(replace(chain, kernel_state=state), plan, path, rng)
    if state.symmetries:
        start = Domain.fitted(state.symmetries, draws.x).fold_particles(start)
    size, own = max(int(BASE_SIZE * kernel.effort), MIN_DRAWS), _from_fit(start, chain, path)
    points = own.evaluate(own.draw_start(size, rng), rng)
    # The fit may cover any number of a mode's copies, so its weights then tell no evidence.
    statistics = {"beta": 0.0, "ess": size, "log_mean_weight": np.nan if state.symmetries else 0.0}
    return Level(Particles.of(points, np.zeros(size)), statistics, state, Restart(start))


def _search_is_enough(state: Adaptation, draws: Points, hierarchical: bool) -> bool:
    """Whether climbs would have found another mode.

    They cannot on a surface with no smooth peak. In a hierarchy they run down the funnel, unless
    the data close it: then some mode's normal approximation holds the draws.
    """
    if state.jumps or (normals := state.modes.at(1.0)) is None:
        return False
    distances = normals.distances(state.modes.domain.fold(draws.x)).min(0)
    return not hierarchical or np.median(distances) < ON_A_MODE * normals.dim


def _later_level(
    restart: Restart, chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
) -> Level:
    """Both paths end in the posterior. The modes and symmetries describe the meter's own."""
    assert chain.particles is not None
    own, state = _from_fit(restart.draws, chain, path), Adaptation.of(chain)
    chain = replace(chain, particles=own.adopt(chain.particles))
    beta, anchors = next_anchors(chain, plan.schedule)
    if beta == 1:
        return tempered(chain, path.adopt(anchors), beta, plan, path, rng)
    blind = replace(chain, kernel_state=Adaptation(explored=True, tuning=state.tuning))
    level = tempered(blind, anchors, beta, plan, own, rng)
    tuning = Adaptation.of(replace(chain, kernel_state=level.kernel_state)).tuning
    return replace(level, kernel_state=replace(state, tuning=tuning))
