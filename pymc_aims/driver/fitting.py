"""Sample the model, and again without any shortcut that the audit finds at fault."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm

from pymc_aims.annealing.run import Plan
from pymc_aims.annealing.surrogate.route import Emulation
from pymc_aims.base import compat, status
from pymc_aims.base.arrays import MAX_DENSE
from pymc_aims.base.memory import Memory
from pymc_aims.driver import wiring
from pymc_aims.driver.arguments import Settings
from pymc_aims.driver.call import Call, Outcome
from pymc_aims.driver.problem import Problem
from pymc_aims.driver.reporting import report
from pymc_aims.execution.advancing import Resources
from pymc_aims.execution.checkpoint import Checkpoint
from pymc_aims.execution.display import Display
from pymc_aims.results.building import Contents
from pymc_aims.structure.reduction import Shortcuts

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
        return Problem.of(reduction, self.settings, self.contents), plans


def _again(
    request: Request, problem: Problem, outcome: Outcome
) -> tuple[Problem, list[Plan]] | None:
    """The same model with fewer shortcuts, if that is called for and can be done."""
    runs, old = outcome.runs, problem.reduction.shortcuts
    finding = next((each for each in outcome.audit.findings if each.remedy), None)
    affordable = ROOM * runs.evaluations <= problem.settings.most
    if not (finding and finding.remedy and affordable) or Emulation.of(runs.chains[0]):
        return None
    if not getattr(request.settings.kernel, "retries", 0):
        return None
    if old.compiling and not finding.remedy.compiling:
        Memory.forget_all()
    try:
        new, plans = request.prepared(replace(finding.remedy, withdrawals=old.withdrawals + 1))
    except ValueError:  # without the shortcut the model is too large
        return None
    if new.target.lattice.any() and new.target.dim > MAX_DENSE:
        return None
    status.tell(f"AIMS begins again. {finding.text.partition('. ')[0]}.")
    return new, plans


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
    (problem, plans), spent = request.prepared(wiring.shortcuts_of(request.model, store)), None
    while True:
        with Call(problem, plans, request.seeds, resources, store, spent) as call:
            outcome = call.run(display)
            if (again := _again(request, problem, outcome)) is None:
                return report(problem, outcome, request.start is not None)
        (problem, plans), spent = again, [each.evaluations for each in outcome.runs.chains]
