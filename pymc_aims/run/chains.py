"""All the chains of one call: run them, try harder where they show symptoms, and extend them.

Each decision depends only on the chains' saved states, so a resumed call decides as the first did.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_aims.checkpoint.progress import AuxiliaryOutputs, EvaluatedBatch, Progress
from pymc_aims.core import convergence
from pymc_aims.core.anneal import Plan
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.retry import next_attempts
from pymc_aims.core.state import Chain
from pymc_aims.kernels import Agreement
from pymc_aims.run.advancing import Resources, advance_chains
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import MAX_DENSE, Array

RETRY_COST = 5  # a retry is begun only if the budget holds this many times what the chain has spent


@dataclass(frozen=True)
class Runs:
    """Independent annealing runs. `progress` is current at every moment, and copies share it."""

    target: ModelTarget
    plans: Sequence[Plan]
    resources: Resources
    progress: list[Progress]
    listeners: list[Callable[[Sequence[Progress]], None]] = field(default_factory=list)

    @property
    def chains(self) -> list[Chain]:
        return [each.chain for each in self.progress]

    @property
    def finished(self) -> bool:
        return all(chain.draws is not None for chain in self.chains)

    @property
    def final(self) -> bool:
        """Whether an earlier call has returned these chains, whose draws must then be kept."""
        return all(each.final for each in self.progress)

    @property
    def evaluations(self) -> int:
        return sum(each.billed().evaluations for each in self.progress)

    def record(self, *updates: EvaluatedBatch | Progress) -> None:
        for update in updates:
            old = self.progress[update.number]
            self.progress[old.number] = (
                old.after(update) if isinstance(update, EvaluatedBatch) else update
            )
        for listener in self.listeners if updates else ():
            listener(self.progress)

    def charge(self, evaluations: int) -> None:
        """Count some that no level has made. They go to the first chain."""
        first = self.progress[0]
        self.record(
            replace(first, chain=replace(first.chain, spent=first.chain.spent + evaluations))
        )

    def _advance(self, draws: int) -> bool:
        """Bring every chain to `draws`, and say whether the budget allowed it."""
        work = [
            (replace(plan, draws=draws), progress)
            for plan, progress in zip(self.plans, self.progress, strict=True)
            if progress.chain.n_draws < draws
        ]
        advance_chains(self.target, work, self.resources, self.record)
        return all(chain.n_draws >= draws for chain in self.chains)

    def _may_retry(self, retries: int) -> list[int]:
        """Return the numbers of the chains that are allowed another attempt."""
        plan, chains = self.plans[0], self.chains
        able = [
            number
            for number, chain in enumerate(chains)
            if chain.attempt < retries and RETRY_COST * chain.evaluations <= plan.budget
        ]
        # A smaller model would start over with nothing integrated out.
        split = any(each.kind is Kind.MULTIMODAL_LATENTS for c in chains for each in c.diagnostics)
        hopeless = split and self.target.dim > MAX_DENSE
        extended = any(chain.n_draws > plan.draws for chain in chains)
        return [] if hopeless or extended or self.final else able

    def run(self, retries: int) -> None:
        plan = self.plans[0]
        while self._advance(plan.draws):
            fresh = next_attempts(self.chains, self._may_retry(retries), plan.kernel)
            if not fresh:
                break
            self.record(*(replace(self.progress[k], chain=chain) for k, chain in fresh.items()))

    def extend(self, rule: Agreement, estimate: Callable[[Chain], Array]) -> Diagnostics:
        """Double the draws until the chains' estimates agree: the paper's stopping rule."""
        draws = max(chain.n_draws for chain in self.chains)
        while self._advance(draws):
            estimates = [estimate(chain) for chain in self.chains]
            if (gap := np.ptp(estimates, axis=0).max()) < rule.tolerance:
                return ()
            if draws >= rule.max_draws:
                kind = Kind.NO_AGREEMENT
                return (Diagnostic(kind, gap, rule.tolerance, (draws,), names=(rule.var_name,)),)
            draws = min(2 * draws, rule.max_draws)
        return (Diagnostic(Kind.AGREEMENT_OUT_OF_BUDGET, names=(rule.var_name,)),)

    def auxiliary_outputs(self, x: Array) -> Array | None:
        """The likelihood's by-products at points of the chains, if it has any.

        They are evaluated where a checkpoint was made without them.
        """
        if not self.target.likelihood.auxiliary_outputs:
            return None
        known = AuxiliaryOutputs.join([each.auxiliary_outputs for each in self.progress])
        missing = np.unique(x[known.find(x) < 0], axis=0)
        if len(missing):
            left = sum(
                p.budget - c.evaluations for p, c in zip(self.plans, self.chains, strict=True)
            )
            if len(missing) > left:
                raise ValueError(
                    f"The checkpoint lacks the simulator's output at {len(missing):,} points. "
                    "Raise `max_evaluations` by that, or use its `var_names` and `idata_kwargs`."
                )
            seeds = np.arange(len(missing)) if self.target.random else None
            new = AuxiliaryOutputs(
                missing, self.target.runner("values", missing, seeds, False)[:, 1:]
            )
            first, known = self.progress[0], AuxiliaryOutputs.join([known, new])
            self.record(
                replace(
                    first, auxiliary_outputs=AuxiliaryOutputs.join([first.auxiliary_outputs, new])
                )
            )
            self.charge(len(missing))
        return known.rows[known.find(x)]

    def diagnostics(self) -> list[tuple[int | None, Diagnostic]]:
        """Each with the number of its chain, or with None if it is of them all."""
        own = [(k, each) for k, c in enumerate(self.chains) for each in convergence.of_chain(c)]
        return [*((None, each) for each in convergence.between(self.chains)), *own]
