"""Learn a call's emulators, draw on them, and test them at the draws."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_aims.audit.run import audit
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.core.anneal import impossible
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.particles import Particles
from pymc_aims.core.state import Chain
from pymc_aims.emulation import audit as audit_module
from pymc_aims.emulation import lines
from pymc_aims.emulation import validation as validation_module
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import Emulator, looked_up, undefined
from pymc_aims.emulation.excluded import excluded_mass
from pymc_aims.emulation.finished_fit import EmulatedFit
from pymc_aims.emulation.learning import final_kernel, learn, led_by, separate
from pymc_aims.emulation.model import emulators_of
from pymc_aims.emulation.optimisation import (
    STRAYS,
    SolverOptimiser,
    has_one_output,
    search_is_unfinished,
)
from pymc_aims.emulation.run_store import RunStore
from pymc_aims.emulation.spending import (
    LINE_SHARE,
    MAX_SURVEY,
    REUSED_SEARCH_SHARE,
    Spending,
    over_the_prior,
)
from pymc_aims.run.advancing import Resources
from pymc_aims.run.chains import Runs
from pymc_aims.run.problem import Problem
from pymc_aims.run.wording import worded
from pymc_aims.utils import status
from pymc_aims.utils.arrays import Array


class StoppedError(Exception):
    """`max_evaluations` is reached. It never reaches the user."""


class Calibration:
    """One call's work. `budget` counts points, at each of which every solver is run."""

    def __init__(
        self, run_store: RunStore, resources: Resources, budget: int, earlier: Array | None
    ) -> None:
        self.run_store, self.emulation, self.earlier = run_store, run_store.emulation, earlier
        self.resources = replace(resources, cores=1, executor=None)
        self.spending = Spending(budget, self.emulation.rank, run_store.workers)
        self.allowed = budget - audit_module.runs_within(budget)  # the rest is the audit's
        self.limit = self.emulation.real.settings.limit or budget
        self.problem: Problem | None = None
        self.modes = 0  # the major modes of the final emulators
        self._emulators: Sequence[Emulator] = ()

    @property
    def design(self) -> Design:
        return self.run_store.design

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.run_store.seeds[0], len(self.design.x)])

    def _set_up(self, design: Design, structure: bool = False) -> bool:
        """Whether some run has worked, so that the shapes of the outputs are known."""
        sound = [table.take(~undefined(table.y)) for table in design.tables]
        if sound and all(len(table.y) for table in sound):
            self.emulation.plug([partial(looked_up, table) for table in sound])
            self.problem = self.emulation.problem(design, structure)
            self.emulated_model = self.emulation.emulated_model(self.problem)
        return self.problem is not None

    def take_up(self, spent: int) -> None:
        """The checkpoint's runs are free if they were made for another model."""
        if (found := self.run_store.taken_up()) is None:
            return self.run_store.record(replace(self.design, spent=spent))
        design, checks = found
        if not (
            self._set_up(design) and self.run_store.is_of_this_model(design, self.emulated_model)
        ):
            design = design.inherited(self.design.x.shape[1])
        elif (fit := self.run_store.stored_fit()) is not None:
            self.run_store.fit, self.run_store.design = fit, design
            if self._can_restore(fit):
                self.run_store.read_only = True
                return None
        if 0 < design.budget < self.spending.budget:
            design = design.reopened()
        self.run_store.design = replace(
            design, spent=max(design.spent, spent) + checks * (not design.audited)
        )
        return None

    def _can_restore(self, fit: EmulatedFit) -> bool:
        """Whether the call asks for no more than `fit`, and samples the same variables."""
        self._set_up(self.design, getattr(self.emulation.real.settings.kernel, "structure", False))
        assert self.problem is not None
        same = fit.chains[0].points().shape[1] == self.problem.target.dim
        return same and (self.emulation.real.settings.budget or 0) <= fit.budget

    def _restored(self, fit: EmulatedFit) -> tuple[Runs, validation_module.Validation, Diagnostics]:
        """Return a finished fit. The emulators are needed only for its Deterministics."""
        assert self.problem is not None
        design = (
            self.design
            if self.design.fits
            else self.emulated_model.refitted(self.design, self._rng())
        )
        self.emulation.plug(emulators_of(design, final=True))
        self.modes = separate(self.emulated_model, fit.chains[0])
        progress = [Progress(k, chain) for k, chain in enumerate(fit.chains)]
        runs = Runs(self.problem.target, self.run_store.plans, self.resources, progress)
        return runs, fit.validation, fit.failed_audits

    def _failing(self, whole: Array) -> Array:
        if not (self.design.fits and any(undefined(t.y).any() for t in self.design.tables)):
            return np.zeros(len(whole))
        return self.emulated_model.failing(self._emulators, whole[:, self.emulated_model.columns])

    def _pay(self, design: Design) -> Design:
        self.run_store.record(design)
        self.run_store.solving.paid(design, min(self.allowed, self.limit), self._failing)
        if len(self.design.waiting) and self.limit < self.allowed:
            raise StoppedError
        self.run_store.record(self.design.queued(self.design.x[:0]))
        return self.design

    @property
    def _test(self) -> int:
        return self.spending.test(max((each.jitter for each in self._emulators), default=0.0))

    @property
    def _left(self) -> int:
        """For learning."""
        kept = self._test + validation_module.RECHECKS + STRAYS * has_one_output(self.design)
        return max(self.allowed - kept - self.design.spent, 0)

    def _survey(self, size: int) -> None:
        x, design = self.emulation.draws(self._rng()), self.design
        z = np.hstack(
            [
                each[0](u)
                for each, u in zip(self.emulation.priors, self.emulation.inputs(x), strict=True)
            ]
        )
        earlier = None if design.own.any() else self.earlier
        from_prior = size - (0 if earlier is None else min(len(earlier), size // 2))
        x = over_the_prior(x, z, size, earlier)
        self._pay(replace(design.queued(x), surveyed=design.surveyed + from_prior))

    def _has_focus(self) -> bool:
        design = self.design
        return self._set_up(design) and bool(
            design.fits or len(self.emulated_model.elite(design)[0])
        )

    def _begin(self) -> None:
        """Run the solvers at prior draws, until the likelihood is positive at some run."""
        self._emulators = emulators_of(self.design) if self.design.fits else []
        self._pay(self.design)
        while not self._has_focus():
            if not (size := min(self.spending.first, self.allowed - self.design.spent)) > 0:
                raise impossible(self.emulation.real.target, len(self.design.x))
            self._survey(size)
        self.run_store.probe(self.emulated_model)
        self._set_up(self.design, getattr(self.emulation.real.settings.kernel, "structure", False))

    def _optimiser(self) -> SolverOptimiser:
        return SolverOptimiser(self.emulated_model, self.design, self._pay, self._rng())

    def _search_lines(self, runs: float) -> bool:
        """Extend the lines through the best run and resolve their peaks. Say if that took runs."""
        before = len(self.design.x)
        self._pay(lines.extended(self.emulated_model, self.design, min(runs, self._left)))
        for _ in range(lines.MAX_REFINEMENTS):
            if not len(
                (design := lines.refined(self.emulated_model, self.design, self._left // 2)).waiting
            ):
                break
            self._pay(design)
        return len(self.design.x) > before

    def _search_further(self) -> bool:
        """Spend half of what is left on the prior and the lines. Say if that took runs.

        The other half can pay for learning what they find, or for a test that fails.
        """
        design, batch = self.design, self.spending.batch
        runs = batch * math.ceil((self._left // batch - 1) / 2)
        if not design.own.all():
            searched = design.surveyed + lines.on_lines(design).sum()
            runs = min(runs, int(REUSED_SEARCH_SHARE * self.spending.budget - searched))
        if runs < batch:
            return False
        room = max(MAX_SURVEY - design.surveyed, 0)
        self._search_lines(max(LINE_SHARE * runs, runs - room))
        if (size := min(runs - (self.design.spent - design.spent), room)) > 0:
            self._survey(size)
        return len(self.design.x) > len(design.x)

    def _round(self) -> bool:
        """Improve the emulators, or else search for other modes. Say if either took runs."""
        spending, size = self.spending, self.spending.batch
        self._pay(self._optimiser().to_the_posterior(spending.budget, self._left, size))
        design, accurate, modes, fair = learn(
            self.emulated_model, self.design, min(size, self._left), self._rng()
        )
        self._emulators = emulators_of(design)
        self.run_store.record(design.queued(design.x[:0]))
        due = accurate or (fair and spending.is_late(design.spent))
        if (
            due
            and not design.line_points
            and self._search_lines(min(spending.lines, self._left / 2))
        ):
            return True
        overdue = due and search_is_unfinished(design, modes)
        if len(design.waiting) and not (accurate or overdue):
            self._pay(self.design.queued(design.waiting))
            return True
        more = min(spending.survey - design.surveyed, self._left // 3) if design.own.all() else 0
        if search_is_unfinished(design, modes):
            more = min(more, self._left - self._optimiser().least_runs - size // 2)
        if more >= size / 2 and design.surveyed <= spending.first:
            self._survey(spending.whole_batches(more - size // 2 + 1))
            return True
        self._pay(self._optimiser().beyond_a_valley(self._left, size, modes))
        if len(self.design.optimised) > len(design.optimised):
            return True
        self._pay(self.design.queued(leads := design.waiting[: self._left]))
        return len(leads) > 0 or self._search_further()

    def _learn(self) -> None:
        """Until nothing is unsure and the prior has been searched, or until the budget ends."""
        while not self.design.budget:
            status.tell(f"AIMS has made {self.design.spent:,} of {self.spending.budget:,} runs.")
            if not self._round():
                self.run_store.record(replace(self.design, budget=self.spending.budget))
        if not self.design.fits:  # the runs are an old checkpoint's
            self.run_store.design = self.emulated_model.refitted(self.design, self._rng())
        self._emulators = emulators_of(self.design, final=True)

    def _draw(self) -> Runs:
        assert self.problem is not None
        route, kernel = led_by(self.emulated_model, self.design), self.problem.settings.kernel
        finder, dim = self.problem.reduction.finder, self.problem.target.dim
        plans = [
            replace(
                plan,
                kernel=replace(final_kernel(plan.kernel, dim), finder=finder),
                budget=np.inf,
                start=None,
                earlier=None,
                route=route,
            )
            for plan in self.run_store.plans
        ]
        progress = [Progress(k, Chain(seed)) for k, seed in enumerate(self.run_store.seeds)]
        self.emulation.plug(self._emulators)
        runs = Runs(self.problem.target, plans, self.resources, progress)
        runs.run(getattr(kernel, "retries", 0))
        return runs

    def _tested(self, runs: Runs) -> tuple[validation_module.Validation, Diagnostics]:
        assert self.problem is not None
        emulated_model, emulators = self.emulated_model, self._emulators
        draws = np.vstack([chain.draws.x for chain in runs.chains if chain.draws])
        log_z = float(np.mean([chain.log_z for chain in runs.chains]))
        # The walkers' seed leaves out the test's runs, so that a resumed call repeats them.
        rng = np.random.default_rng([self.run_store.seeds[0], self.design.fitted, 1])
        excluded = excluded_mass(emulated_model, emulators, draws, log_z, rng)
        size = min(self._test, self.allowed - self.design.spent - validation_module.RECHECKS)
        if size > 0 and not len(self.design.tested):
            x, weights = validation_module.chosen(
                emulated_model, emulators, draws, excluded, size, self._rng()
            )
            self._pay(self.design.queued(x, weights))
        if self.design.tests[-1] > 0 and not self.design.audited:
            self._pay(validation_module.rechecked(emulated_model, emulators, self.design, draws))
        failed_audits = audit_module.check_outputs(
            self.problem, emulated_model, emulators, self.design, draws
        )
        return validation_module.validation(
            emulated_model, emulators, self.design, draws, excluded
        ), failed_audits

    def run(self) -> tuple[Runs, validation_module.Validation, Diagnostics]:
        """Return the checkpoint's finished fit, or make one and leave it with the ledger."""
        if self.run_store.read_only and self.run_store.fit is not None:
            return self._restored(self.run_store.fit)
        runs, validation, failed_audits = self._fitted()
        budget = self.emulation.real.settings.budget or 0
        self.run_store.fit = EmulatedFit(
            tuple(runs.chains), budget, self.run_store.probes, validation, failed_audits
        )
        return runs, validation, failed_audits

    def _fitted(self) -> tuple[Runs, validation_module.Validation, Diagnostics]:
        """A failed test's runs are learned from, for as long as another test can be paid for."""
        self._begin()
        while True:
            self._learn()
            runs = self._draw()
            validation, failed_audits = self._tested(runs)
            closed = self.design.audited or self._left < self.spending.batch
            if closed or not (validation.diagnostics or failed_audits):
                return (
                    runs,
                    self._with_search(runs, validation),
                    failed_audits + self._audited(runs),
                )
            self.run_store.record(self.design.reopened())

    def _with_search(
        self, runs: Runs, validation: validation_module.Validation
    ) -> validation_module.Validation:
        self.emulation.plug(self._emulators)
        self.modes = modes = separate(self.emulated_model, runs.chains[0])
        if not search_is_unfinished(self.design, modes):
            return validation
        found = Diagnostic(Kind.SEARCH_OUT_OF_BUDGET, modes)
        return validation._replace(diagnostics=(*validation.diagnostics, found))

    def _audited(self, runs: Runs) -> Diagnostics:
        assert self.problem is not None
        if not self.design.audited:
            allowed = min(self.spending.budget, self.limit) - self.design.spent
            real, foreign = self.emulation.real.reduction.original, self.run_store.foreign
            found = audit_module.check_runs(
                self.problem, real, self.emulated_model, self.design, allowed, foreign
            )
            describe = self.problem.target.hints.describe
            text = worded(found.diagnostics[0], describe) if found.diagnostics else ""
            self.run_store.record(
                replace(
                    self.design, spent=self.design.spent + found.runs, audited=True, finding=text
                )
            )
        self.emulation.plug(self._emulators)
        found = audit(runs.progress, self.problem.reduction, self.problem.target, np.inf, False)
        if not self.design.finding:
            return found.diagnostics
        return (*found.diagnostics, Diagnostic(Kind.UNKNOWN, text=self.design.finding))

    def unfinished(self) -> Runs:
        """Its one level is the runs so far."""
        assert self.problem is not None
        rows = np.flatnonzero(self.design.own)
        points = self.emulated_model.truth(self.design, rows)
        chain = Chain(
            0, statistics=({"beta": 0.0},), particles=Particles.of(points, np.zeros(len(rows)))
        )
        progress = [
            Progress(k, replace(chain, seed=seed)) for k, seed in enumerate(self.run_store.seeds)
        ]
        return Runs(self.problem.target, self.run_store.plans, self.resources, progress)

    def billed(self, runs: Runs) -> Runs:
        """Evaluations of the emulators are free, and the solvers' runs go to the first level."""
        design, progress = self.design, []
        nans = np.any([undefined(t.y) & np.isnan(t.y).any(1) for t in design.tables], 0)[design.own]
        for each in runs.progress:
            levels = [
                level | {"n_evaluations": 0.0, "n_nan": 0.0} for level in each.chain.statistics
            ]
            if not each.number:
                levels[0] |= {"n_evaluations": float(design.spent), "n_nan": float(nans.sum())}
            chain = replace(each.chain, statistics=tuple(levels), spent=0)
            progress.append(replace(each, chain=chain, evaluation_cache={}))
        return replace(runs, progress=progress)

    def outputs(self, x: Array) -> Array | None:
        """The by-products of a likelihood that is emulated whole."""
        assert self.problem is not None
        return audit_module.auxiliary_outputs(
            self.problem, self.emulated_model, self.emulation.cut.emulator_ops[0].function, x
        )
