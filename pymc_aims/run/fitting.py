"""Sample the model, and again without any shortcut that the audit finds at fault."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pymc as pm

from pymc_aims.checkpoint import recognition
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.anneal import Plan
from pymc_aims.reduction.shortcuts import Shortcuts, without_culprit
from pymc_aims.results.building import Contents
from pymc_aims.run import budgeting, wiring
from pymc_aims.run.advancing import Resources
from pymc_aims.run.arguments import Settings
from pymc_aims.run.call import Call, CallOutcome
from pymc_aims.run.chains import Runs
from pymc_aims.run.display import Display
from pymc_aims.run.problem import Problem
from pymc_aims.run.reporting import report
from pymc_aims.run.wording import worded
from pymc_aims.utils import compat, status
from pymc_aims.utils.arrays import MAX_DENSE
from pymc_aims.utils.caching import Memory

SHOWN = 12  # variables that the first message names
ROOM = 3  # a call begins again only if its limit holds so many times what it has spent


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
    affordable = ROOM * runs.evaluations <= problem.settings.most
    if runs.final or not (outcome.audit.diagnostics and affordable):
        return None
    failed = outcome.audit.diagnostics[0]
    if (remedy := without_culprit(old, failed, problem.reduction.names)) is None:
        return None
    if not getattr(request.settings.kernel, "retries", 0):
        return None
    if old.compiling and not remedy.compiling:
        Memory.forget_all()
    try:
        new, plans = request.prepared(replace(remedy, withdrawals=old.withdrawals + 1))
    except ValueError:  # without the shortcut the model is too large
        return None
    if new.target.discrete.any() and new.target.dim > MAX_DENSE:
        return None
    cause = worded(failed, problem.target.hints.describe).partition(". ")[0]
    status.tell(f"AIMS begins again. {cause}.")
    return new, plans


def prepare(request: Request, store: Checkpoint | None) -> tuple[Problem, list[Plan]]:
    """Return the problem and each chain's plan, with the shortcuts that the checkpoint has used."""
    names = [rv.name for rv in request.model.free_RVs]
    shown = names if len(names) <= SHOWN else [*names[:SHOWN], "..."]
    status.tell(f"AIMS prepares to sample [{', '.join(shown)}]")
    if store is not None and store.saved:
        recognition.check_roles(store, request.settings.roles)
    return request.prepared(wiring.shortcuts_of(request.model, store))


class Shortfall(NamedTuple):
    """An exact run that has spent its part of the budget without finishing."""

    problem: Problem
    plans: Sequence[Plan]
    runs: Runs


def sample_exactly(
    request: Request,
    problem: Problem,
    plans: Sequence[Plan],
    resources: Resources,
    store: Checkpoint | None,
    display: Display | None,
    reserve: int = 0,
) -> tuple[compat.Result, list[str]] | Shortfall:
    """Run the chains on the exact likelihood, and return the result and its warnings.

    `reserve` evaluations of the budget are kept for another method. If there is a reserve and the
    rest of the budget runs out, return a `Shortfall` in place of an unfinished result.
    """
    spent = None
    while True:
        with Call(problem, plans, request.seeds, resources, store, spent, reserve) as call:
            outcome = call.run(display)
            if call.falls_short:
                return Shortfall(problem, plans, outcome.runs)
            again = _again(request, problem, outcome)
            if again is None:
                call.conclude(outcome)
                if request.settings.budget is not None:
                    budgeting.check_forecasts(problem, outcome.runs, request.settings.budget)
                return report(problem, outcome, request.start is not None)
        problem, plans = again
        spent = [chain.evaluations for chain in outcome.runs.chains]


def fit(
    request: Request, resources: Resources, store: Checkpoint | None, display: Display | None
) -> tuple[compat.Result, list[str]]:
    """Sample a model that has no `budget`, and return the result and its warnings."""
    problem, plans = prepare(request, store)
    found = sample_exactly(request, problem, plans, resources, store, display)
    assert not isinstance(found, Shortfall)  # Only a call with a reserve can fall short.
    return found
