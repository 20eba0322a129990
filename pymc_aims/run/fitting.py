"""Sample the model, and again without any shortcut that the audit finds at fault."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_aims.checkpoint import resuming
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.anneal import Plan
from pymc_aims.emulation.fit import emulate
from pymc_aims.emulation.problem import EmulationProblem
from pymc_aims.emulation.reusing import stored_design
from pymc_aims.results.building import Contents, latest
from pymc_aims.run import budgeting, messages, wiring
from pymc_aims.run.advancing import Resources
from pymc_aims.run.arguments import Settings
from pymc_aims.run.call import Call, CallOutcome
from pymc_aims.run.display import Display
from pymc_aims.run.problem import Problem
from pymc_aims.run.reductions import Shortcuts
from pymc_aims.run.reporting import report
from pymc_aims.utils import compat, status
from pymc_aims.utils.arrays import MAX_DENSE, Array
from pymc_aims.utils.caching import Memory

SHOWN = 12  # variables that the first message names
ROOM = 3  # a call begins again only if its limit holds so many times what it has spent
FEWEST = 10  # evaluations beyond one for each input, with fewer of which nothing can be emulated


@dataclass(frozen=True)
class Request:
    """The checked arguments of one call."""

    model: pm.Model
    settings: Settings
    contents: Contents
    options: Mapping[str, Any]
    start: object
    seeds: Sequence[int]

    def prepared(self, shortcuts: Shortcuts) -> tuple[Problem, list[Plan]]:
        reduction = wiring.reduced(self.model, self.settings, self.options, shortcuts)
        plans = wiring.plans(reduction, self.settings, self.start, self.seeds)
        problem = Problem.of(reduction, self.settings, self.contents)
        return problem, wiring.with_route(plans, problem.target, self.settings)


def _again(
    request: Request, problem: Problem, outcome: CallOutcome
) -> tuple[Problem, list[Plan]] | None:
    """The same model with fewer shortcuts, if that is called for and can be done."""
    runs, old = outcome.runs, problem.reduction.shortcuts
    finding = next((each for each in outcome.audit.findings if each.remedy), None)
    affordable = ROOM * runs.evaluations <= problem.settings.most
    if runs.final or not (finding and finding.remedy and affordable):
        return None
    if not getattr(request.settings.kernel, "retries", 0):
        return None
    if old.compiling and not finding.remedy.compiling:
        Memory.forget_all()
    try:
        new, plans = request.prepared(replace(finding.remedy, withdrawals=old.withdrawals + 1))
    except ValueError:  # without the shortcut the model is too large
        return None
    if new.target.discrete.any() and new.target.dim > MAX_DENSE:
        return None
    status.tell(f"AIMS begins again. {finding.text.partition('. ')[0]}.")
    return new, plans


def _forecast_cost(problem: Problem, plans: Sequence[Plan]) -> int:
    """Return the evaluations that an exact run must leave unspent for its Deterministics."""
    runs = problem.postprocessor.runs(sum(plan.draws for plan in plans))
    return math.ceil(runs / problem.settings.runs)


def _exact_cost(problem: Problem, plans: Sequence[Plan]) -> int:
    return budgeting.exact_cost(plans, problem.target.dim) + _forecast_cost(problem, plans)


def _check_forecasts(problem: Problem, outcome: CallOutcome, budget: int) -> None:
    """Raise if the budget cannot pay for the Deterministics at all points of an exact result."""
    points = sum(len(x) for chain in outcome.runs.chains for x in (latest(chain), *chain.kept))
    runs = problem.postprocessor.runs(points)
    if runs and runs + outcome.runs.evaluations * problem.settings.runs > budget:
        raise ValueError(messages.unaffordable(problem.postprocessor.forecasts, runs))


def _emulation(
    problem: Problem, plans: Sequence[Plan], store: Checkpoint | None
) -> EmulationProblem | None:
    """None if nothing can be emulated, and the budget pays for the exact sampler."""
    settings, design = problem.settings, stored_design(store)
    reason = "the likelihood is random" if problem.target.random else None
    reason = reason or "it has no levels to put at `betas`" * (settings.schedule.betas is not None)
    emulation = (
        None if reason else EmulationProblem.of(problem, design is not None and design.whole)
    )
    budget, cost = (settings.budget or 0), _exact_cost(problem, plans)
    if emulation is not None and not (reason := emulation.obstacle):
        if (runs := emulation.boxes.runs()) > 1 and budget * settings.runs < runs * (
            FEWEST + emulation.rank
        ):
            raise ValueError(
                f"Each evaluation runs a black box {runs:,} times, and each run counts against "
                f"`budget`. Raise that to {runs * (FEWEST + emulation.rank):,} or more."
            )
        return emulation
    if budget < cost:
        raise ValueError(
            f"No emulator can be used, since {reason}, and the exact sampler needs a `budget` of "
            f"{cost * settings.runs:,} or more. Raise it, or use fewer `draws` and `chains` and "
            "kernel=pm_aims.Adaptive(effort=0.2)."
        )
    return None


def _exact_is_due(problem: Problem, plans: Sequence[Plan], store: Checkpoint | None) -> bool:
    """An exact run that has begun goes on, and one that has fallen short is not tried again."""
    saved, design = store.saved if store else [], stored_design(store)
    budget = problem.settings.budget or 0
    begun = any(p.chain.statistics and p.chain.route_state is not design for p in saved[:1])
    if store and saved and (fitted := saved[0].emulated) and budget <= fitted.budget:
        if begun:  # A call with other settings must not replace the exact chains.
            resuming.check_identity(store, problem.identity(plans), store.seeds)
        return False
    if begun:
        return True
    if saved and design is None:
        return True
    left = budget - sum(each.billed().evaluations for each in saved)
    return left >= _exact_cost(problem, plans)


def _leads(problem: Problem, plans: Sequence[Plan]) -> Array | None:
    """The points of a `start`, as whole flat vectors."""
    x = plans[0].start if plans[0].earlier is None else plans[0].earlier
    return None if x is None else problem.target.prior.density.embedded(x)


def fit(
    request: Request,
    resources: Resources,
    store: Checkpoint | None,
    display: Display | None,
) -> tuple[compat.Result, list[str]]:
    """The result, and the warnings that go with it."""
    names = ", ".join(rv.name for rv in request.model.free_RVs[:SHOWN])
    more = ", ..." * (len(request.model.free_RVs) > SHOWN)
    status.tell(f"AIMS prepares to sample [{names}{more}]")
    if store is not None and store.saved:
        resuming.check_roles(store, request.settings.roles)
    (problem, plans), spent = request.prepared(wiring.shortcuts_of(request.model, store)), None
    budget, seeds = request.settings.budget or 0, request.seeds
    finished = store is not None and store.final
    emulation = _emulation(problem, plans, store) if budget and not finished else None
    if emulation is not None and not _exact_is_due(problem, plans, store):
        return emulate(emulation, plans, seeds, resources, store, budget, _leads(problem, plans))
    reserve = budgeting.reserve(problem.settings.budget or 0, problem.target.dim) * bool(emulation)
    reserve += _forecast_cost(problem, plans) if budget else 0
    while True:
        with Call(problem, plans, seeds, resources, store, spent, reserve) as call:
            outcome = call.run(display)
            if emulation is not None and call.falls_short:
                break
            if (again := _again(request, problem, outcome)) is None:
                call.conclude(outcome)
                if budget:
                    _check_forecasts(problem, outcome, budget)
                return report(problem, outcome, request.start is not None)
        (problem, plans), spent = again, [each.evaluations for each in outcome.runs.chains]
    runs, emulation = outcome.runs, EmulationProblem.of(problem, emulation.whole)
    x = [problem.target.prior.density.embedded(latest(c)) for c in runs.chains if c.particles]
    used = -(-runs.evaluations * problem.settings.runs // emulation.boxes.runs())
    return emulate(
        emulation, plans, seeds, resources, store, budget, np.vstack(x) if x else None, used
    )
