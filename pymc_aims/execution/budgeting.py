"""Finish the runs within a budget: exactly if that is likely to fit, or else on a surrogate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_aims.annealing.run import Plan
from pymc_aims.annealing.state import Chain
from pymc_aims.annealing.surrogate.learning import prior_size
from pymc_aims.annealing.surrogate.outputs import Outputs
from pymc_aims.annealing.surrogate.route import Emulating, Emulation
from pymc_aims.base.arrays import MAX_DENSE
from pymc_aims.execution.advancing import advance_chains
from pymc_aims.execution.progress import Progress
from pymc_aims.execution.runs import Runs
from pymc_aims.execution.verification import Expected
from pymc_aims.model.target import ModelTarget

PER_DRAW = 1.5  # evaluations that an exact chain of a plain posterior takes for each draw
PER_CHAIN = 3500  # and for its levels, in any dimension
PER_DIMENSION = 1200  # and more for each dimension
COLLAPSED_DIM = 40  # a model that is too large to sample whole costs as much as one of this size
MAX_DIM = 30  # of a surrogate, whose trend then has as many terms as half of the points it fits
RESERVE = 400  # evaluations for each dimension, kept in case the exact run does not finish
RESERVE_SHARE = 0.15  # the same as a share of the budget
FEWEST = 10  # evaluations beyond one for each dimension, with fewer of which nothing can be fitted
CHECK_SHARE = 0.1  # of a small budget, the most that the check of its workers may take


def exact_cost(plans: Sequence[Plan], dim: int) -> int:
    levels = PER_CHAIN + PER_DIMENSION * (dim if dim <= MAX_DENSE else COLLAPSED_DIM)
    each = PER_DRAW * plans[0].draws + plans[0].kernel.effort * levels
    return int(len(plans) * each / (1 - RESERVE_SHARE))


def last_check(budget: int) -> int:
    """What a small budget sets aside to check its workers."""
    return Expected.LAST * (CHECK_SHARE * budget > Expected.LAST)


def obstacle(target: ModelTarget, plan: Plan) -> str | None:
    """Why no surrogate can be used."""
    if target.random:
        return "the likelihood is random"
    if target.dim > MAX_DIM:
        return f"the model has over {MAX_DIM} dimensions"
    if plan.schedule.betas is not None:
        return "it has no levels to put at `betas`"
    return "all variables are integers" if target.lattice.all() else None


def check_feasible(target: ModelTarget, plans: Sequence[Plan], budget: int, runs: int) -> None:
    """`budget` is in evaluations, each of which is so many `runs` of the user's `budget`."""
    if (reason := obstacle(target, plans[0])) and budget < (cost := exact_cost(plans, target.dim)):
        raise ValueError(
            f"No surrogate can be used, since {reason}, and the exact sampler needs a `budget` of "
            f"{cost * runs:,} or more. Raise it, or use fewer `draws` and `chains` and "
            "kernel=pm_aims.Adaptive(effort=0.2)."
        )
    first = prior_size(budget, target.dim)
    if runs > 1 and budget < (least := FEWEST + target.dim):
        raise ValueError(
            f"Each evaluation runs a black box {runs:,} times, and each run counts against "
            f"`budget`. Raise that to {least * runs:,} or more."
        )
    if sum(plan.budget for plan in plans) < first:
        raise ValueError(f"`max_evaluations` must allow the first {first} evaluations. Raise it.")


def _begun_anew(progress: Progress, state: Emulation | None = None) -> Progress:
    chain = Chain(progress.chain.seed, spent=progress.billed().evaluations, route_state=state)
    return replace(progress, chain=chain, journal={})


def run_exactly(runs: Runs, retries: int, allowed: float = np.inf) -> None:
    """With at most so many further evaluations. Chains that rest on a surrogate start over."""
    runs.record(*(_begun_anew(each) for each in runs.progress if Emulation.of(each.chain)))
    plans = [
        replace(plan, budget=min(plan.budget, own.billed().evaluations + allowed / len(runs.plans)))
        for plan, own in zip(runs.plans, runs.progress, strict=True)
    ]
    replace(runs, plans=plans).run(retries)


def _emulate(runs: Runs, budget: int) -> None:
    """The first chain learns the surrogate, on all of the cores, and each chain draws from it."""
    first, *others = runs.progress
    if (state := Emulation.of(first.chain)) is None:
        runs.record(*(_begun_anew(each) for each in runs.progress if each.chain.statistics))
    elif state.validation and budget > state.budget:
        runs.record(_begun_anew(first, state.reopened()), *map(_begun_anew, others))
    elsewhere = sum(each.billed().evaluations for each in runs.progress[1:])
    limit = min(sum(each.budget for each in runs.plans), budget)
    plan = replace(runs.plans[0], route=Emulating(budget, elsewhere), budget=limit - elsewhere)
    advance_chains(runs.target, [(plan, runs.progress[0])], runs.resources, runs.record)
    if (learned := runs.chains[0]).draws is None:
        return
    waiting = [each for each in runs.progress[1:] if each.chain.draws is None]
    work = [(plan, _begun_anew(each, Emulation.of(learned))) for each in waiting]
    advance_chains(runs.target, work, replace(runs.resources, cores=1), runs.record)


def run_within(runs: Runs, budget: int, checks: int, retries: int) -> None:
    """`budget` counts this call's `checks`, and the earlier calls on the same checkpoint."""
    own, target = runs.progress[0], runs.target
    state = Emulation.of(own.chain)
    raised = state is not None and state.budget < budget
    if raised or not runs.finished:
        runs.charge(checks)
    left = budget - runs.evaluations
    if obstacle(target, runs.plans[0]):
        return run_exactly(runs, retries, left)
    enough = left >= exact_cost(runs.plans, target.dim)
    # An exact run that has begun goes on, and one that has fallen short is not tried again.
    if (enough or own.chain.statistics) if state is None else (enough and raised):
        run_exactly(runs, retries, left - min(RESERVE * target.dim, RESERVE_SHARE * budget))
        stopped = any(plan.budget < budget / len(runs.plans) for plan in runs.plans)
        if runs.finished or stopped or runs.evaluations >= budget:
            return None
    return _emulate(runs, budget)


def emulated_outputs(runs: Runs) -> Outputs | None:
    """The likelihood's by-products at any point, if it has some and the draws are emulated."""
    state, recorded = Emulation.of(runs.chains[0]), runs.progress[0].by_products
    if not (state and state.validation and runs.target.likelihood.by_products):
        return None
    places = recorded.find(state.design.points.x)
    if (places[state.design.points.log_like > -np.inf] < 0).any():
        raise ValueError(
            "The checkpoint lacks the simulator's output, and `budget` cannot pay for it again. "
            "Use the `var_names` and `idata_kwargs` that it was made with."
        )
    with np.errstate(all="ignore"):
        return Outputs(state.design, runs.target, recorded.rows[places])
