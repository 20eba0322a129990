"""At β = 1, search for the modes that the tempering has lost, and bring the points to them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.tails import STICKY
from pymc_aims.modes import multistart
from pymc_aims.modes.blocks import block_jumps, line_jump
from pymc_aims.modes.conditional import ConditionalTarget
from pymc_aims.modes.jumps import ModeJump
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.samplers.context import Context
from pymc_aims.utils.arrays import Array, robust_spread

# Under a limit on evaluations, the search may spend this share of those that are left.
BUDGET_SHARE = 1 / 3
TRIAL_POINTS = 200  # A jump is tried from this many points of the posterior.
# A jump is kept if this share of those points take it. It is well under the 1% that is promised.
MIN_JUMP_RATE = 0.002
JUMP_ROUNDS = 4  # Each point tries each jump so often, after which its mode is nearly random.


class Findings(NamedTuple):
    """What the search from independent prior draws has found."""

    jumps: list[list[ModeJump]]  # for each block with several modes, the alternatives
    new_modes: Array  # (n, dim): modes of the whole posterior that no earlier search had listed
    starts: int  # the number of prior draws that were optimised


def _search(context: Context, posterior: Particles, count: int) -> Findings:
    path, rng, target = context.path, context.rng, context.path.target
    limit = path.evaluations + BUDGET_SHARE * (path.budget - path.evaluations)
    point, sample = multistart.typical_point(posterior, rng)
    seed = int(rng.integers(2**53))
    whole = ConditionalTarget(target, point, np.flatnonzero(~target.discrete), seed)
    known = context.state.modes.folded(context.domain)
    found, held = Findings([], np.empty((0, target.dim)), 0), np.arange(target.dim)
    if problem := multistart.choose_conditional(whole, sample, known, path, rng):
        free = problem.target.free
        held = np.setdiff1d(held, free)
        starts = multistart.possible_starts(count, problem.target, path, limit, rng)
        if len(starts):
            problem, spread = multistart.bounded(problem, starts, path), robust_spread(starts.x)
            optima = multistart.optimise_all(problem, starts.x, spread, limit, rng)
            folded = context.domain.fold(problem.target.embedded(optima.x))[:, free]
            jumps, modes = block_jumps(problem, optima._replace(x=folded), spread, limit, rng)
            new = found.new_modes if len(held) else modes.x[modes.major]
            found = Findings(jumps, new[known.locate(new) < 0], len(optima.x))
    if len(held):
        prior_draws = path.draw_start(multistart.DEFAULT_STARTS, rng)
        every = path.on(replace(whole, free=np.arange(target.dim)))
        for j in held.tolist():
            if path.evaluations < limit and (
                jump := line_jump(point, j, prior_draws[:, j], target.discrete[j], every, rng)
            ):
                found.jumps.append([jump])
    return found


def _proposed(context: Context, jump: ModeJump, states: Points) -> tuple[Points, Array]:
    """Return a jump's proposals from the `states`, and the probabilities of accepting them."""
    proposed, log_ratios = jump(states, 1.0, context.path, context.rng)
    chances = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
    return proposed, chances * context.domain.contains(proposed.x)


def search_from_prior(
    context: Context, posterior: Particles, proposal: IndependenceProposal, count: int
) -> tuple[Context, Findings, bool]:
    """Optimise from `count` prior draws, and keep the jumps that the posterior's points can take.

    The last result says whether some jump leads to mass that the level's `proposal` neglects.
    """
    with context.path.probing():
        found = _search(context, posterior, count)
    useful, neglected = [], False
    for alternatives in found.jumps:
        states = posterior.resample(TRIAL_POINTS, context.rng)
        trials = [(jump, *_proposed(context, jump, states)) for jump in alternatives]
        jump, proposed, chances = max(trials, key=lambda trial: trial[2].mean())
        if chances.mean() > MIN_JUMP_RATE:
            useful.append(jump)
            excess = proposal.log_ratios(proposed, 1.0) - proposal.log_ratios(states, 1.0)
            neglected |= (chances * (excess > np.log(STICKY))).mean() > MIN_JUMP_RATE
    needed = neglected or context.tuning.local  # local moves cannot cross between modes alone
    return context.learned(mode_jumps=tuple(useful) if needed else ()), found, neglected


def spread_over_modes(context: Context, posterior: Particles) -> Particles:
    """Return the posterior's points after enough jumps to give each mode its share of them."""
    posterior = posterior.thinned(context.rng)
    points = posterior.points
    for jump in context.state.mode_jumps * JUMP_ROUNDS:
        proposed, chances = _proposed(context, jump, points)
        points = points.updated(context.rng.random(len(points)) < chances, proposed)
    return replace(posterior, points=points)
