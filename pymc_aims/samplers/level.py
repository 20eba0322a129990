"""Sample one level until it has a large enough effective size.

The acceptance rate is no guide: a stale reference accepts half of its candidates while the level
is far off. The effective size is that of the candidates as importance samples where the reference
is good, and that of the strands under local moves where it is not.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_aims.core.domain import choose_domain
from pymc_aims.core.particles import Particles
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.mcmc import MCMCChains
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.proposal_fitting import fit_proposal, hotter_proposal

BASE_SIZE = 500  # effective draws of a level; a mode with 2% of the mass keeps ten of them
PATHS_SIZE = 300  # the same under Hamiltonian paths, which a rough fit serves as well
LAST_LOCAL_SIZE = 4 * BASE_SIZE  # the most at β = 1 under local moves: the usual number of draws
MIN_SIZE = 10.0  # at any effort
PER_PARAMETER = 3  # effective draws that a fit needs for each of its parameters
PER_DIM = (12, 60)  # the least and the most that it needs for each dimension
NOISY = 0.6  # under this ceiling, a level's goal falls with it
LEAST_SHARE = 0.1  # of the goal that remains, however noisy the likelihood
INHERITED = 0.5  # share of a goal that earlier levels may meet: only new points find a new region
ENOUGH = 0.9  # share of a goal; the rest is not worth another batch
SPARE_STEP = 0.3  # share of a step that is not worth taking

FAIR = 0.4  # efficiency of the candidates, over which no other domain is tried
GOOD = 0.2  # efficiency under which the reference is refitted
POOR = 0.04  # efficiency under which local moves are added
PATH_COST = 16  # evaluations for each effective draw by Hamiltonian paths
MAX_FITS = 6  # of one level
LOCAL_FITS = 2  # the same once it has stopped changing: local moves cannot cross what is left

STEPS_PER_GOAL = 5  # the goal over the number of strands: only strands that move can reach it
MIN_MCMC_CHAINS = 8  # fewer give no variance
LOCAL_MCMC_CHAINS = (100, 200)  # fewer waste a batch's overhead, and more have too few steps
LOCAL_STEPS = (16, 64)  # before the first refit to where the strands have gone, and before any
LEAST_GROWTH = 0.25  # of the steps between two looks at the mixing, which are not free
JUMP_ROUNDS = 2  # at each level; half of the proposals go to the other mode


class Sampled(NamedTuple):
    context: Context
    pool: ImportancePool
    mcmc_chains: MCMCChains  # the last that ran


def folded(context: Context, anchors: Particles) -> tuple[Context, Particles]:
    """Choose the domain that suits the anchors, bring them into it, and fit the defence there."""
    state, tuning = context.state, context.tuning
    needed = [state.modes.copied(symmetry) for symmetry in state.symmetries]
    if any(needed) or (needed and (tuning.folded or tuning.local or tuning.efficiency < FAIR)):
        domain, anchors = choose_domain(state.symmetries, needed, anchors, context.rng)
        context = replace(context.tuned(folded=bool(domain.pivots)), domain=domain)
    return replace(context, defensive_parts=hotter_proposal(context)), anchors


def jumped(context: Context, anchors: Particles) -> Particles:
    """The anchors after jumps, by which they reach a far mode once that has gained weight.

    The points of a chain with symmetries are all in one copy, and would not stay so.
    """
    if not context.state.jumps or context.state.symmetries:
        return anchors
    anchors = anchors.thinned(context.rng)
    points = anchors.points
    for jump in context.state.jumps * JUMP_ROUNDS:
        proposed, log_ratios = jump(points, context.beta, context.path, context.rng)
        points = points.updated(
            log_ratios + context.rng.exponential(size=len(points)) > 0, proposed
        )
    return replace(anchors, points=points)


def _fitting_size(proposal: IndependenceProposal) -> float:
    """Enough effective draws to fit the next reference, if it is like this one."""
    dim, each = proposal.path.target.dim, proposal.parameters
    each /= len(proposal.main.mixture) if proposal.product is None else 1
    needed = PER_PARAMETER * each + PER_DIM[0] * dim * proposal.fitted_share
    return max(BASE_SIZE, min(needed, PER_DIM[1] * dim))


def _goal(context: Context, proposal: IndependenceProposal, boost: float) -> float:
    size = max(_fitting_size(proposal), boost * BASE_SIZE)
    if context.tuning.local and context.beta == 1:
        size = min(size, LAST_LOCAL_SIZE)
    elif context.tuning.local:  # a closer fit would not take the place of the local moves
        size = PATHS_SIZE if context.wants_paths else BASE_SIZE
    size *= min(max(context.max_accept_rate / NOISY, LEAST_SHARE), 1)
    return max(context.effort * size, MIN_SIZE)


def _mcmc_chain_count(context: Context, goal: float) -> int:
    """Strands that move locally are fewer, since they need steps to forget where they started."""
    count = goal / STEPS_PER_GOAL
    if context.tuning.local:
        count = np.clip(count, *np.multiply(context.effort, LOCAL_MCMC_CHAINS))
    return max(int(count), MIN_MCMC_CHAINS)


def poor_efficiency(context: Context, proposal: IndependenceProposal) -> float:
    """That under which local moves are cheaper than candidates alone."""
    if not context.wants_paths or context.path.target.discrete.any():
        return POOR * context.max_accept_rate
    return min(_fitting_size(proposal) / (BASE_SIZE * PATH_COST), 2 * GOOD)


def _draw_candidates(context: Context, mcmc_chains: MCMCChains, goal: float, least: float) -> bool:
    """Go on while their efficiency is at `least` this, and say if they reach the goal."""
    tuning = context.tuning
    steps = 2 if tuning.local else goal / max(tuning.efficiency, 0.5) / len(mcmc_chains)
    while True:
        mcmc_chains.run(max(math.ceil(steps - SPARE_STEP), 1), None, context.path, context.rng)
        size = (efficiency := mcmc_chains.efficiency) * mcmc_chains.proposed
        if size >= ENOUGH * goal and efficiency >= least * tuning.local:
            return True
        if efficiency < least:
            return False
        steps = mcmc_chains.steps * min(goal / size - 1, 1)


def _move_locally(
    context: Context, mcmc_chains: MCMCChains, goal: float, tries: int
) -> tuple[Context, bool]:
    """Run the strands with local moves for a while, and say if they reach the goal."""
    mcmc_kernel, steps = context.mcmc_kernel(), STEPS_PER_GOAL + 2
    limit = min(LOCAL_STEPS[0] * 2**tries, LOCAL_STEPS[1])
    while mcmc_chains.steps < limit * max(goal / STEPS_PER_GOAL / len(mcmc_chains), 1):
        mcmc_chains.run(steps, mcmc_kernel, context.path, context.rng)
        settled = mcmc_chains.settled_steps
        size = len(settled) * len(mcmc_chains) / mcmc_chains.correlation_time(settled)
        size += mcmc_chains.efficiency * mcmc_chains.proposed
        if size >= ENOUGH * goal and not mcmc_chains.drifting():
            return context.tuned(step=mcmc_kernel.step), True
        steps = math.ceil(mcmc_chains.steps * np.clip(goal / size - 1, LEAST_GROWTH, 1))
    return context.tuned(step=mcmc_kernel.step), False


def sample_level(context: Context, anchors: Particles, boost: float = 1.0) -> Sampled:
    """Sample the level that the anchors represent, to at least `boost` times the base size.

    Candidates alone are tried first, then again after a refit, and then with local moves.
    """
    beta, rng = context.beta, context.rng
    pool, states, tries = ImportancePool(beta, anchors), None, 0
    for fits in range(MAX_FITS):
        anchors, first = pool.particles, fits == 0 and not context.tuning.local
        proposal = fit_proposal(context, anchors)
        goal, poor = _goal(context, proposal, boost), poor_efficiency(context, proposal)
        if states is None or not context.tuning.local:
            states = anchors.resample(_mcmc_chain_count(context, goal), rng)
        mcmc_chains = MCMCChains(proposal, anchors, beta, states, rng)
        known = min(anchors.size, INHERITED * goal) if first and beta < 1 else 0.0
        known = min(pool.candidates.size, INHERITED * goal) if pool.candidates else known
        least = max(GOOD * context.max_accept_rate * first, poor)
        reached = _draw_candidates(context, mcmc_chains, goal - known, least)
        local = not (reached or first) and mcmc_chains.efficiency < poor
        context = context.tuned(efficiency=mcmc_chains.efficiency, local=local)
        if not local:
            pool = pool.with_candidates(*mcmc_chains.candidates(), proposal)
            # One heavy point of an earlier batch can outweigh all the new ones.
            reached &= pool.candidates is not None and pool.candidates.size > (goal - known) / 2
            if reached and not (first and known):
                return Sampled(context, pool.faded(0), mcmc_chains)
            if reached and pool.candidates and not anchors.differs(pool.candidates, rng):
                return Sampled(context, pool, mcmc_chains)
            pool, states = pool.faded(1 / 2), mcmc_chains.states
            continue
        goal = _goal(context, proposal, boost)
        if len(few := mcmc_chains.states[: _mcmc_chain_count(context, goal)]) < len(mcmc_chains):
            mcmc_chains = MCMCChains(proposal, anchors, beta, few, rng)
        context, mixed = _move_locally(context, mcmc_chains, goal, tries)
        visited, states, tries = mcmc_chains.particles(), mcmc_chains.states, tries + 1
        pool = pool.with_candidates(*mcmc_chains.candidates(), proposal)
        pool = pool.faded(0 if mixed else 1 / 2).with_states(visited)
        if mixed or (tries >= LOCAL_FITS and not anchors.differs(visited, rng)):
            break
    return Sampled(context, pool, mcmc_chains)
