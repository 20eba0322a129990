"""Sample one level until its effective size is large enough.

The acceptance rate cannot decide when to stop, because an outdated proposal may accept half of its
candidates while it is still far from the level. The effective size decides instead. If the proposal
is good, that is the candidates' effective size as importance samples. Otherwise local moves are
added, and the effective size of the MCMC chains' states counts too.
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
from pymc_aims.samplers.proposal_fitting import fit_defensive_parts, fit_proposal

# A level's usual effective size. A mode with 2% of the mass then keeps ten effective draws.
BASE_SIZE = 500
# The effective size of a level that uses HMC, for which a rough fit is good enough.
HMC_SIZE = 300
# With local moves, the level at β = 1 aims for at most this size, the usual number of draws.
MAX_FINAL_SIZE_WITH_MOVES = 4 * BASE_SIZE
# No level aims for a smaller effective size, however low the effort.
MIN_TARGET_SIZE = 10.0
# Fitting a proposal needs this many effective draws for each parameter of a component.
FIT_DRAWS_PER_PARAMETER = 3
# The fit needs this many more for each dimension.
FIT_DRAWS_PER_DIM = 12
# The sum of those two needs is capped at this many draws for each dimension.
MAX_FIT_DRAWS_PER_DIM = 60
# If a random likelihood limits the acceptance rate to less than this, the target size shrinks in
# proportion, but not below `MIN_NOISY_SIZE_SHARE` of its usual value.
FULL_SIZE_ACCEPT_RATE = 0.6
MIN_NOISY_SIZE_SHARE = 0.1
# Earlier points may supply this share of the target size. Only new points can find a new region.
MAX_INHERITED_SHARE = 0.5
# This share of the target size is enough, since the rest is not worth another batch.
SUFFICIENT_SHARE = 0.9
# A planned number of steps is rounded down if its fractional part is smaller than this.
NEGLIGIBLE_STEP_FRACTION = 0.3

# Below this efficiency, restricting the level to one copy of a symmetry is considered.
FOLDING_EFFICIENCY = 0.4
# Below this efficiency, a level's first proposal is abandoned and refitted.
REFIT_EFFICIENCY = 0.2
# Below this efficiency, local moves are added to the candidates.
POOR_EFFICIENCY = 0.04
# HMC is assumed to cost this many evaluations for each effective draw.
HMC_EVALUATIONS_PER_DRAW = 16
# The proposal is fitted at most this many times in a level.
MAX_FITS = 6
# After this many rounds of local moves, a level that has stopped changing ends even if it has not
# mixed, because the moves evidently cannot cross the barriers that remain.
MAX_STALLED_ROUNDS = 2

# Each MCMC chain should supply this many effective draws. A stuck chain supplies only one, so stuck
# chains cannot reach the target size.
DRAWS_PER_MCMC_CHAIN = 5
# Fewer MCMC chains give no useful estimate of the variance between chains.
MIN_MCMC_CHAINS = 8
# The range of the number of MCMC chains with local moves, at an effort of one. With fewer, the
# overhead of a batch dominates. With more, each chain takes too few steps.
MCMC_CHAINS_WITH_MOVES = (100, 200)
# The first round of local moves ends after about this many steps, and the proposal is refitted.
# The limit doubles with each round, up to `MAX_ROUND_STEPS`.
FIRST_ROUND_STEPS = 16
MAX_ROUND_STEPS = 64
# The chains grow by at least this share between two checks of their mixing, which take time.
MIN_GROWTH = 0.25
# Each jump to a far peak is tried this many times at each level. Half of its proposals go to the
# peak, and half to the bulk of the prior.
JUMP_ROUNDS = 2


class SampledLevel(NamedTuple):
    """The result of `sample_level`."""

    context: Context  # It holds the updated tuning.
    pool: ImportancePool  # The level's weighted points.
    mcmc_chains: MCMCChains  # The chains that ran under the last proposal.


def sample_level(context: Context, anchors: Particles, boost: float = 1.0) -> SampledLevel:
    """Sample the level that the anchors represent, aiming for `boost` times the base size.

    Each round fits a proposal to the pool and draws candidates from it. If their weights are even
    enough, they complete the level. Otherwise they improve the next fit. If the candidates of a
    refitted proposal are still poor, or if the previous level needed local moves and they are
    poor again, the round goes on with local moves.
    """
    pool = ImportancePool(context.beta, anchors)
    states = None
    rounds_with_moves = 0
    for round_number in range(MAX_FITS):
        anchors = pool.particles
        # The "first try" is the first round, unless local moves were already needed before it.
        first_try = round_number == 0 and not context.tuning.uses_local_moves
        proposal = fit_proposal(context, anchors)
        target_size = _target_size(context, proposal, boost)
        # Chains with local moves carry on from where they are, so that they keep their progress.
        if states is None or not context.tuning.uses_local_moves:
            states = anchors.resample(_mcmc_chain_count(context, target_size), context.rng)
        mcmc_chains = MCMCChains(proposal, anchors, context.beta, states, context.rng)

        credited_size = _credited_size(pool, target_size, first_try)
        needed_size = target_size - credited_size
        context, reached = _try_candidates(context, mcmc_chains, needed_size, first_try)

        if not context.tuning.uses_local_moves:
            pool = pool.with_candidates(*mcmc_chains.candidates(), proposal)
            relies_on_anchors = first_try and credited_size > 0
            if reached:
                finished = _finished_pool(context, pool, anchors, needed_size, relies_on_anchors)
                if finished is not None:
                    return SampledLevel(context, finished, mcmc_chains)
            pool = pool.discounted(1 / 2)  # The next fit favours candidates over inherited points.
        else:
            target_size = _target_size(context, proposal, boost)  # It is lower with local moves.
            mcmc_chains = _with_fewer_chains(context, mcmc_chains, anchors, target_size)
            context, mixed = _run_local_moves(context, mcmc_chains, target_size, rounds_with_moves)
            rounds_with_moves += 1
            visited = mcmc_chains.particles()
            pool = pool.with_candidates(*mcmc_chains.candidates(), proposal)
            pool = pool.discounted(0 if mixed else 1 / 2).with_states(visited)
            if mixed:
                break
            if rounds_with_moves >= MAX_STALLED_ROUNDS and not anchors.means_differ_from(
                visited, context.rng
            ):
                break
        states = mcmc_chains.states
    return SampledLevel(context, pool, mcmc_chains)


def _fitting_size(proposal: IndependenceProposal) -> float:
    """Return the effective size that is needed to fit another proposal like this one."""
    dim = proposal.path.target.dim
    parameters = proposal.parameters
    if proposal.product is None:
        parameters /= len(proposal.main_density.mixture)
    needed = FIT_DRAWS_PER_PARAMETER * parameters + FIT_DRAWS_PER_DIM * dim * proposal.fitted_share
    return max(BASE_SIZE, min(needed, MAX_FIT_DRAWS_PER_DIM * dim))


def _target_size(context: Context, proposal: IndependenceProposal, boost: float) -> float:
    """Return the effective size at which the level is complete."""
    size = max(_fitting_size(proposal), boost * BASE_SIZE)
    if context.tuning.uses_local_moves and context.beta == 1:
        size = min(size, MAX_FINAL_SIZE_WITH_MOVES)
    elif context.tuning.uses_local_moves:
        # More points would give a closer fit, but the local moves would still be needed.
        size = HMC_SIZE if context.wants_hmc else BASE_SIZE
    size *= min(max(context.max_accept_rate / FULL_SIZE_ACCEPT_RATE, MIN_NOISY_SIZE_SHARE), 1)
    return max(context.effort * size, MIN_TARGET_SIZE)


def _mcmc_chain_count(context: Context, target_size: float) -> int:
    """Return how many MCMC chains to run.

    The number is limited under local moves, where a chain needs many steps to forget its start.
    """
    count = target_size / DRAWS_PER_MCMC_CHAIN
    if context.tuning.uses_local_moves:
        count = np.clip(count, *np.multiply(context.effort, MCMC_CHAINS_WITH_MOVES))
    return max(int(count), MIN_MCMC_CHAINS)


def _credited_size(pool: ImportancePool, target_size: float, first_try: bool) -> float:
    """Return how much of the target size is met by points that are already in the pool.

    Candidates of earlier rounds always count. The anchors count only on the first try, and only
    before β = 1.
    """
    if pool.candidates is not None:
        return min(pool.candidates.ess, MAX_INHERITED_SHARE * target_size)
    if first_try and pool.beta < 1:
        return min(pool.particles.ess, MAX_INHERITED_SHARE * target_size)
    return 0.0


def break_even_efficiency(context: Context, proposal: IndependenceProposal) -> float:
    """Return the efficiency below which local moves are cheaper than candidates alone."""
    if not context.wants_hmc or context.path.target.discrete.any():
        return POOR_EFFICIENCY * context.max_accept_rate
    hmc_evaluations = BASE_SIZE * HMC_EVALUATIONS_PER_DRAW
    return min(_fitting_size(proposal) / hmc_evaluations, 2 * REFIT_EFFICIENCY)


def _try_candidates(
    context: Context, mcmc_chains: MCMCChains, needed_size: float, first_try: bool
) -> tuple[Context, bool]:
    """Draw candidates, and decide from their efficiency whether local moves are needed.

    Return the context with that decision in `tuning.uses_local_moves`, and whether the candidates
    reached `needed_size`. The first try never turns local moves on, because a refit may be enough.
    """
    break_even = break_even_efficiency(context, mcmc_chains.proposal)
    min_efficiency = break_even
    if first_try:
        min_efficiency = max(REFIT_EFFICIENCY * context.max_accept_rate, break_even)
    reached = _draw_candidates(context, mcmc_chains, needed_size, min_efficiency)
    needs_moves = not (reached or first_try) and mcmc_chains.efficiency < break_even
    return context.with_tuning(
        efficiency=mcmc_chains.efficiency, uses_local_moves=needs_moves
    ), reached


def _draw_candidates(
    context: Context, mcmc_chains: MCMCChains, needed_size: float, min_efficiency: float
) -> bool:
    """Take AIMS steps until the candidates reach `needed_size`, and return whether they did.

    The attempt is abandoned as soon as their efficiency is below `min_efficiency`.
    """
    tuning = context.tuning
    # Where local moves are in use, two steps test whether the candidates have become good enough.
    # Otherwise the first batch assumes an efficiency of at least 0.5, and the loop adds the rest.
    steps = (
        2
        if tuning.uses_local_moves
        else needed_size / max(tuning.efficiency, 0.5) / len(mcmc_chains)
    )
    while True:
        whole_steps = max(math.ceil(steps - NEGLIGIBLE_STEP_FRACTION), 1)
        mcmc_chains.run(whole_steps, None, context.path, context.rng)
        efficiency = mcmc_chains.efficiency
        size = efficiency * mcmc_chains.proposed
        # Local moves are given up only for efficient candidates, however large their size is.
        keeps_moves = tuning.uses_local_moves and efficiency < min_efficiency
        if size >= SUFFICIENT_SHARE * needed_size and not keeps_moves:
            return True
        if efficiency < min_efficiency:
            return False
        steps = mcmc_chains.steps * min(needed_size / size - 1, 1)


def _finished_pool(
    context: Context,
    pool: ImportancePool,
    anchors: Particles,
    needed_size: float,
    relies_on_anchors: bool,
) -> ImportancePool | None:
    """Return the level's final pool, or None if another round is needed after all.

    The anchors stay in the pool only if they were counted towards its size. Their means must then
    agree with those of the new candidates.
    """
    candidates = pool.candidates
    # One heavy point of an earlier round can outweigh all the new candidates.
    if candidates is None or not candidates.ess > needed_size / 2:
        return None
    if not relies_on_anchors:
        return pool.discounted(0)
    return None if anchors.means_differ_from(candidates, context.rng) else pool


def _with_fewer_chains(
    context: Context, mcmc_chains: MCMCChains, anchors: Particles, target_size: float
) -> MCMCChains:
    """Return the chains, or if local moves need fewer, new chains from some of their states."""
    count = _mcmc_chain_count(context, target_size)
    if count >= len(mcmc_chains):
        return mcmc_chains
    states = mcmc_chains.states[:count]
    return MCMCChains(mcmc_chains.proposal, anchors, context.beta, states, context.rng)


def _run_local_moves(
    context: Context, mcmc_chains: MCMCChains, target_size: float, earlier_rounds: int
) -> tuple[Context, bool]:
    """Run one round of local moves. Return the tuned context, and whether the chains have mixed.

    They have mixed if their states and candidates together reach the target size, and their mean
    log likelihood has stopped drifting.
    """
    mcmc_kernel = context.mcmc_kernel()
    max_steps: float = min(FIRST_ROUND_STEPS * 2**earlier_rounds, MAX_ROUND_STEPS)
    max_steps *= max(target_size / DRAWS_PER_MCMC_CHAIN / len(mcmc_chains), 1)
    steps = DRAWS_PER_MCMC_CHAIN + 2
    while mcmc_chains.steps < max_steps:
        mcmc_chains.run(steps, mcmc_kernel, context.path, context.rng)
        kept = mcmc_chains.steps_after_burn_in
        size = len(kept) * len(mcmc_chains) / mcmc_chains.correlation_time(kept)
        size += mcmc_chains.efficiency * mcmc_chains.proposed
        if size >= SUFFICIENT_SHARE * target_size and not mcmc_chains.drifting():
            return context.with_tuning(step_size=mcmc_kernel.step), True
        steps = math.ceil(mcmc_chains.steps * np.clip(target_size / size - 1, MIN_GROWTH, 1))
    return context.with_tuning(step_size=mcmc_kernel.step), False


def prepare_domain(context: Context, anchors: Particles) -> tuple[Context, Particles]:
    """Choose the level's domain, and return the updated context and the anchors folded into it.

    Folding is considered if a known mode has a distinct symmetric copy, or if the previous level
    was folded or was hard to sample. At β = 1 the context also gains the defensive part of the
    proposal, which has to be fitted in the chosen domain.
    """
    state, tuning = context.state, context.tuning
    has_copies = [state.modes.has_distinct_copy(symmetry) for symmetry in state.symmetries]
    may_help = tuning.folded or tuning.uses_local_moves or tuning.efficiency < FOLDING_EFFICIENCY
    if state.symmetries and (any(has_copies) or may_help):
        domain, anchors = choose_domain(state.symmetries, has_copies, anchors, context.rng)
        # A domain without `pivots` is the whole space.
        context = replace(context.with_tuning(folded=bool(domain.pivots)), domain=domain)
    return replace(context, defensive_parts=fit_defensive_parts(context)), anchors


def jump_to_far_peaks(context: Context, anchors: Particles) -> Particles:
    """Return the anchors after Metropolis jumps, which reach a far peak once it has gained mass.

    This is skipped if there are symmetries, since a jump could leave the copy that holds the
    anchors.
    """
    if not context.state.far_peak_jumps or context.state.symmetries:
        return anchors
    anchors = anchors.thinned(context.rng)
    points = anchors.points
    for jump in context.state.far_peak_jumps * JUMP_ROUNDS:
        proposed, log_ratios = jump(points, context.beta, context.path, context.rng)
        accepted = log_ratios + context.rng.exponential(size=len(points)) > 0
        points = points.updated(accepted, proposed)
    return replace(anchors, points=points)
