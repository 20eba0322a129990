"""`RunStore`: holds the design of one call, and loads it from and saves it to a checkpoint."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_aims.checkpoint import recognition, resuming
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.checkpoint.progress import MAX_PROBES, Probes, Progress
from pymc_aims.checkpoint.saving import Saver
from pymc_aims.core.anneal import Plan
from pymc_aims.core.state import Chain
from pymc_aims.emulation import messages, reusing
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.finished_fit import EmulatedFit
from pymc_aims.emulation.model import EmulatedModel
from pymc_aims.emulation.problem import EmulationProblem
from pymc_aims.emulation.solving import SolverRunner
from pymc_aims.parallel.lifetime import Workers
from pymc_aims.run.chain_processes import Resources
from pymc_aims.utils.arrays import Array


class RunStore:
    """The current `design`, the runner that adds to it, and the checkpoint that keeps it.

    `design` is updated after each run or batch, so that it can be saved whenever the call fails.
    """

    def __init__(
        self,
        emulation: EmulationProblem,
        plans: Sequence[Plan],
        seeds: Sequence[int],
        resources: Resources,
        store: Checkpoint | None,
        workers: Workers,
    ) -> None:
        self.emulation = emulation
        self.plans = plans
        self.seeds = seeds
        self.store = store
        identity = partial(emulation.exact.identity, plans)
        self.saver = Saver(store, resources.watchdog, identity, black_box=True)
        self.probes = Probes.none()
        self.design = Design.none(emulation.exact.target.layout.dim, emulation.whole_likelihood)
        self.fit: EmulatedFit | None = None
        self.read_only = False  # True while a call only returns the checkpoint's finished fit.
        self.workers = resources.worker_count
        self.workers_reimport = resources.workers_reimport
        function = emulation.solver_function
        evaluator = workers.evaluator(function, function.black_box, trusted=True)
        # Runs that are made one at a time are saved one at a time. Otherwise a batch is one step.
        serial = resources.executor is None and resources.cores == 1 and not function.batched
        step = 1 if serial else 2**31
        self.solver_runner = SolverRunner(function, evaluator, emulation.inputs, step, self.record)

    def progress(self) -> list[Progress]:
        """Return the chains as a checkpoint holds them. The first one carries the runs."""
        first, *others = (Progress(k, Chain(seed)) for k, seed in enumerate(self.seeds))
        chain = replace(first.chain, earlier_evaluations=self.design.spent)
        first = replace(first, chain=chain, probes=self.probes, design=self.design)
        return [replace(first, emulated=self.fit), *others]

    def record(self, design: Design) -> None:
        """Make `design` the current one, and save it if there is a checkpoint and that is cheap."""
        self.design = design
        if not self.read_only:
            self.saver.save_if_cheap(self.progress())

    def probe(self, emulated_model: EmulatedModel) -> None:
        """Store the model's densities at the first runs, by which a later call recognises it."""
        if len(rows := np.flatnonzero(self.design.is_own)[:MAX_PROBES]):
            points = emulated_model.exact_points(self.design, rows)
            self.probes = Probes(points.x, 0 * rows, points.log_prior, points.log_like)

    def load_design(self) -> tuple[Design, int] | None:
        """Return the checkpoint's design, and the number of runs that it took to verify it.

        Return None if there is no design. Raise a ValueError if its runs are of other solvers.
        """
        store, emulation = self.store, self.emulation
        if store is None or (design := reusing.stored_design(store)) is None:
            return None
        if design is not store.saved[0].design:
            design = reusing.convert_format_2(
                design, store, emulation.exact.target, emulation.inputs
            )
        forecasts = emulation.exact.postprocessor.forecasts
        if forecasts and 0 < len(design.tables) < len(emulation.prior_scalings):
            raise ValueError(messages.missing_forecast_runs(forecasts))
        widths = [len(each[0].centre) for each in emulation.prior_scalings]
        return design, reusing.verify_stored_runs(design, self.solver_runner, widths, store)

    def stored_fit(self) -> EmulatedFit | None:
        """Return the checkpoint's finished fit of this model, if it has this call's settings."""
        store, exact = self.store, self.emulation.exact
        if store is None or (fit := store.saved[0].emulated) is None:
            return None
        if not recognition.has_same_settings(store, self.saver.identity(), self.seeds):
            return None
        log_mass = store.header["prior_log_mass"]
        chains = (
            resuming.with_corrected_evidence(each, exact.target.prior, log_mass)
            for each in fit.chains
        )
        return fit._replace(chains=tuple(chains))

    def is_of_this_model(self, design: Design, emulated_model: EmulatedModel) -> bool:
        """Return whether the checkpoint's runs were made for this model. If so, keep its probes."""
        assert self.store is not None
        first = self.store.saved[0]
        rows = np.flatnonzero(design.is_own)
        probes = (first.emulated or first).probes if len(rows) else Probes.none()

        def logp(x: Array) -> Array:
            return emulated_model.evaluate(
                emulated_model.lookup_functions(design, rows), x
            ).log_target(1.0)

        same = recognition.is_same_model(self.store, self.saver.identity(), probes, logp)
        if same:
            self.probes = probes
        return same
