"""Decide whether a budget pays for the exact sampler, and hold that to it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_aims.core.anneal import Plan
from pymc_aims.results.building import latest
from pymc_aims.run import messages
from pymc_aims.run.chains import Runs
from pymc_aims.run.problem import Problem
from pymc_aims.utils.arrays import MAX_DENSE

PER_DRAW = 1.5  # evaluations that an exact chain of a plain posterior takes for each draw
PER_CHAIN = 3500  # and for its levels, in any dimension
PER_DIMENSION = 1200  # and more for each dimension
COLLAPSED_DIM = 40  # a model that is too large to sample whole costs as much as one of this size
RESERVE = 400  # evaluations for each dimension, kept in case the exact run does not finish
RESERVE_SHARE = 0.15  # the same as a share of the budget


def exact_cost(plans: Sequence[Plan], dim: int) -> int:
    levels = PER_CHAIN + PER_DIMENSION * (dim if dim <= MAX_DENSE else COLLAPSED_DIM)
    each = PER_DRAW * plans[0].draws + plans[0].kernel.effort * levels
    return int(len(plans) * each / (1 - RESERVE_SHARE))


def forecast_cost(problem: Problem, plans: Sequence[Plan]) -> int:
    """Return the evaluations that an exact run must leave unspent for its Deterministics."""
    runs = problem.postprocessor.runs(sum(plan.draws for plan in plans))
    return math.ceil(runs / problem.settings.runs)


def check_forecasts(problem: Problem, runs: Runs, budget: int) -> None:
    """Raise if `budget` cannot pay for the Deterministics at all points of an exact result."""
    points = sum(len(x) for chain in runs.chains for x in (latest(chain), *chain.kept))
    needed = problem.postprocessor.runs(points)
    if needed and needed + runs.evaluations * problem.settings.runs > budget:
        raise ValueError(messages.unaffordable(problem.postprocessor.forecasts, needed))


def reserve(budget: int, dim: int) -> int:
    """For emulators."""
    return int(min(RESERVE * dim, RESERVE_SHARE * budget))


def run_exactly(runs: Runs, retries: int, allowed: float = np.inf) -> None:
    """With at most so many further evaluations."""
    plans = [
        replace(plan, budget=min(plan.budget, own.billed().evaluations + allowed / len(runs.plans)))
        for plan, own in zip(runs.plans, runs.progress, strict=True)
    ]
    replace(runs, plans=plans).run(retries)
