"""Estimate the cost of sampling the exact likelihood, and keep the chains within a budget."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_aims.core.anneal import Plan
from pymc_aims.results.building import latest_points
from pymc_aims.run import messages
from pymc_aims.run.chains import ChainSet
from pymc_aims.run.problem import Problem
from pymc_aims.utils.arrays import MAX_DENSE_DIM

# The next four constants estimate the evaluations of one exact chain on a simple posterior. Much
# larger values would choose emulators needlessly, and much smaller ones would start exact runs that
# cannot finish.

# Each posterior draw costs this many evaluations.
COST_PER_DRAW = 1.5
# At an effort of 1, the levels cost a fixed amount and a further amount for each dimension.
COST_PER_CHAIN = 3500
COST_PER_DIMENSION = 1200
# A model of more than `MAX_DENSE_DIM` dimensions has its latent variables integrated out, and is
# assumed to cost as much as a model of this dimension.
LARGE_MODEL_EQUIVALENT_DIM = 40

# Some evaluations are reserved for emulators, in case the exact run does not finish. The reserve is
# at most this many evaluations for each dimension, and at most this share of the budget.
MAX_RESERVE_PER_DIMENSION = 400
MAX_RESERVE_SHARE = 0.15


def exact_cost(plans: Sequence[Plan], dim: int) -> int:
    """Estimate the budget, in evaluations, that pays for all exact chains and for the reserve."""
    costed_dim = dim if dim <= MAX_DENSE_DIM else LARGE_MODEL_EQUIVALENT_DIM
    level_cost = COST_PER_CHAIN + COST_PER_DIMENSION * costed_dim
    chain_cost = COST_PER_DRAW * plans[0].draws + plans[0].kernel.effort * level_cost
    return int(len(plans) * chain_cost / (1 - MAX_RESERVE_SHARE))


def forecast_cost(problem: Problem, plans: Sequence[Plan]) -> int:
    """Return the evaluations that an exact run must leave unspent for its forecasts."""
    runs = problem.postprocessor.count_black_box_runs(sum(plan.draws for plan in plans))
    return math.ceil(runs / problem.settings.runs)


def check_forecasts(problem: Problem, runs: ChainSet, budget: int) -> None:
    """Raise if `budget` cannot pay for the forecasts at all points of an exact result."""
    points = sum(
        len(x) for chain in runs.chains for x in (latest_points(chain), *chain.level_samples)
    )
    needed = problem.postprocessor.count_black_box_runs(points)
    if needed and needed + runs.evaluations * problem.settings.runs > budget:
        raise ValueError(messages.forecast_cost_error(problem.postprocessor.forecasts, needed))


def emulator_reserve(budget: int, dim: int) -> int:
    """Return the evaluations to keep for emulators, in case the exact run does not finish."""
    return int(min(MAX_RESERVE_PER_DIMENSION * dim, MAX_RESERVE_SHARE * budget))


def run_within_allowance(runs: ChainSet, retries: int, allowed: float = np.inf) -> None:
    """Run the chains with at most `allowed` further evaluations, which they share equally.

    Each chain may start over up to `retries` times. The chains are updated in `runs.progress`.
    """
    plans = [
        replace(
            plan,
            budget=min(
                plan.budget,
                progress.with_pending_evaluations().evaluations + allowed / len(runs.plans),
            ),
        )
        for plan, progress in zip(runs.plans, runs.progress, strict=True)
    ]
    replace(runs, plans=plans).run(retries)
