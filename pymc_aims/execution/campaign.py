"""All the chains of one call: run them, try harder where they show symptoms, and extend them.

Each decision depends only on the chains' saved states, so a resumed call decides as the first did.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.run import Plan
from pymc_aims.annealing.state import Chain
from pymc_aims.arrays import Array
from pymc_aims.execution.chains import Progress, Resources, advance_chains
from pymc_aims.kernels import Agreement

RETRY_COST = 5  # a retry is begun only if the budget holds this many times what the chain has spent


@dataclass
class Campaign:
    """`progress` is current at every moment, so an interrupted campaign has all of its work."""

    target: Any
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

    def _note(self, *updates: Progress) -> None:
        for update in updates:
            self.progress[update.number] = update
        for listener in self.listeners:
            listener(self.progress)

    def _advance(self, draws: int) -> bool:
        """Bring every chain to `draws`, and say whether the budget allowed it."""
        work = [
            (replace(plan, draws=draws), progress)
            for plan, progress in zip(self.plans, self.progress, strict=True)
            if progress.chain.n_draws < draws
        ]
        advance_chains(self.target, work, self.resources, self._note)
        return all(chain.n_draws >= draws for chain in self.chains)

    def _suspects(self, retries: int) -> list[int]:
        """The chains to start over: those with symptoms of their own, or all if they disagree."""
        plan, chains = self.plans[0], self.chains
        able = [
            number
            for number, chain in enumerate(chains)
            if chain.attempt < retries and RETRY_COST * chain.evaluations <= plan.budget
        ]
        if not able or any(chain.n_draws > plan.draws for chain in chains):
            return []
        ill = [number for number in able if chains[number].symptoms]
        return ill or (able if symptoms.between(chains) else [])

    def run(self, retries: int) -> None:
        plan = self.plans[0]
        while self._advance(plan.draws) and (suspects := self._suspects(retries)):
            notes = plan.kernel.lessons(self.chains)
            self._note(*(Progress(k, self.chains[k].restarted(notes), {}) for k in suspects))

    def extend(self, rule: Agreement, estimate: Callable[[Array], Array]) -> tuple[str, ...]:
        """Double the draws until the chains' estimates agree: the paper's stopping rule."""
        draws = max(chain.n_draws for chain in self.chains)
        while self._advance(draws):
            estimates = [estimate(chain.draws.x) for chain in self.chains if chain.draws]
            if (gap := np.ptp(estimates, axis=0).max()) < rule.tolerance:
                return ()
            if draws >= rule.max_draws:
                return (
                    f"After {draws:,} draws the chains' means of {rule.var_name!r} still differ by "
                    f"{gap:.3g}, over the tolerance of {rule.tolerance:g}: raise `max_draws`.",
                )
            draws = min(2 * draws, rule.max_draws)
        return (f"`max_evaluations` ran out before the chains agreed on {rule.var_name!r}.",)

    def symptoms(self) -> tuple[str, ...]:
        own = [
            f"Chain {k}: {text}" for k, chain in enumerate(self.chains) for text in chain.symptoms
        ]
        return (*symptoms.between(self.chains), *own)
