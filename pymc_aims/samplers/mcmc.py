"""Many Markov chains run side by side under one reference, with a record of what they did."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.aims_step import sweep
from pymc_aims.core.mixing import correlation_time, drifting
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.jumps import ModeJump
from pymc_aims.modes.rays import Jump
from pymc_aims.proposals.independent import AIMSProposal, IndependenceProposal
from pymc_aims.samplers.moves import DISCRETE_MOVES, Move, hop, redraw
from pymc_aims.utils.arrays import Array, effective_size, normalised

MAX_ANCHORS = 400  # π̂ depends on the anchors only through the distribution of their ratios
MAX_BATCH = 4000  # candidates that are drawn at once for the evidence
BURN_IN = 1 / 6  # of the steps are left out: the starts are points that ν was fitted to
STEADY = 100  # strands; with fewer the acceptance rate is noisy, and the step adapts more slowly
SHORTEST = 1e-4  # step; a move that is never accepted must be able to recover


@dataclass
class MCMCKernel:
    """Local moves between the AIMS steps. The step size adapts unless the mover is `frozen`."""

    move: Move
    step: float
    repeats: int = 1
    candidates: int = 1  # that follow each round of them
    frozen: bool = False
    jumps: tuple[Jump | ModeJump, ...] = ()

    def __call__(
        self,
        states: Points,
        aims_proposal: AIMSProposal,
        spread: Array,
        path: CountedPath,
        rng: Generator,
    ) -> Points:
        def accepted(log_ratios: Array) -> Array:
            inside = aims_proposal.proposal.domain.contains(proposed.x)
            return inside & (log_ratios + rng.standard_exponential(len(states)) > 0)

        density, beta = aims_proposal.proposal.main, aims_proposal.beta
        product = aims_proposal.proposal.product
        blocks = [block for block in product.blocks if block.multimodal] if product else []
        # A block cannot propose a value that no anchor has, so some hops remain.
        integers = int(path.target.discrete.sum()) - sum(len(b.integer) for b in blocks[1:])
        for _ in range(self.repeats):
            proposed, log_ratios = self.move(states, beta, density, self.step, path, rng)
            taken = accepted(log_ratios)
            states = states.updated(taken, proposed)
            if not self.frozen:
                rate = min(1.0, np.sqrt(len(states) / STEADY))
                change = np.exp(rate * (taken.mean() - self.move.best_rate))
                self.step = float(np.clip(self.step * change, SHORTEST, self.move.longest))
            for _ in range(min(integers, DISCRETE_MOVES)):
                proposed, log_ratios = hop(states, beta, spread, path, rng)
                states = states.updated(accepted(log_ratios), proposed)
        for jump in self.jumps:
            proposed, log_ratios = jump(states, beta, path, rng)
            states = states.updated(accepted(log_ratios), proposed)
        for block in blocks:
            proposed, log_ratios = redraw(states, beta, block, path, rng)
            states = states.updated(accepted(log_ratios), proposed)
        return states


class MCMCChains:
    """Strands that start at `states`, and draw their candidates from the reference."""

    def __init__(
        self,
        proposal: IndependenceProposal,
        anchors: Particles,
        beta: float,
        states: Points,
        rng: Generator,
    ) -> None:
        few = anchors.resample(min(MAX_ANCHORS, len(anchors.points)), rng)
        self.aims_proposal = AIMSProposal(proposal, few, np.full(len(few), 1 / len(few)), beta)
        self.proposal, self.states, self.spread = proposal, states, few.x.std(0)
        self.steps = self.proposed = self.local_accepts = self.global_accepts = 0
        self._history: list[Points] = []
        self._history_ratios: list[Array] = []
        self._candidates: list[Points] = []
        self._ratios: list[Array] = []

    def __len__(self) -> int:
        return len(self.states)

    def run(
        self, steps: int, mcmc_kernel: MCMCKernel | None, path: CountedPath, rng: Generator
    ) -> None:
        """Take AIMS steps, all in one batch unless local moves come between them."""
        for batch in [steps] if mcmc_kernel is None else [mcmc_kernel.candidates] * steps:
            if mcmc_kernel is not None:
                self.states = mcmc_kernel(self.states, self.aims_proposal, self.spread, path, rng)
            done = sweep(self.aims_proposal, self.states, batch, path, rng)
            self.states = done.pool[done.visits[-1]]
            visits = done.visits if mcmc_kernel is None else done.visits[-1:]
            self._history.append(done.pool[visits.ravel()])
            self._history_ratios.append(done.ratios[visits])
            self._candidates.append(done.pool[done.candidates])
            self._ratios.append(done.ratios[done.candidates].reshape(batch, -1))
            self.proposed += done.visits.size
            self.local_accepts += done.local_accepts
            self.global_accepts += done.global_accepts
        self.steps += steps

    def more_candidates(self, steps: int, path: CountedPath, rng: Generator) -> None:
        """For the evidence alone: they cost far less than local moves."""
        for batch in np.diff(np.r_[0 : steps : MAX_BATCH // len(self) + 1, steps]):
            points = path.evaluate(self.proposal.draw(batch * len(self), rng), rng)
            self._candidates.append(points)
            ratios = self.proposal.log_ratios(points, self.aims_proposal.beta)
            self._ratios.append(ratios.reshape(batch, -1))

    @property
    def statistics(self) -> dict[str, float]:
        return {
            "local_accept_rate": self.local_accepts / self.proposed,
            "global_accept_rate": self.global_accepts / self.proposed,
            "n_components": float(len(self.proposal.main.mixture)),
        }

    @property
    def candidate_ratios(self) -> Array:
        """log π/ν, (steps, strands)."""
        return np.concatenate(self._ratios)

    @property
    def state_ratios(self) -> Array:
        return np.concatenate(self._history_ratios)

    @property
    def efficiency(self) -> float:
        """The candidates' effective sample size as importance samples, over their number."""
        ratios = self.candidate_ratios.ravel()
        return effective_size(normalised(ratios)) / len(ratios) if ratios.max() > -np.inf else 0.0

    @property
    def settled_steps(self) -> Array:
        return np.arange(int(BURN_IN * self.steps) + (self.steps > 2), self.steps)

    def visited(self, steps: Array) -> Points:
        """The states at these steps, strand by strand."""
        self._history = [Points.join(self._history)] if len(self._history) > 1 else self._history
        return self._history[0][(steps * len(self) + np.arange(len(self))[:, None]).ravel()]

    def correlation_time(self, steps: Array) -> float:
        """How many of these steps make one independent draw."""
        columns = self.visited(steps).features()
        return correlation_time(columns.reshape(len(self), len(steps), -1).swapaxes(0, 1))

    def drifting(self) -> bool:
        steps = self.settled_steps
        return drifting(self.visited(steps).log_ratio.reshape(len(self), len(steps)).T)

    def candidates(self) -> tuple[Points, Array]:
        """All of them, with their log ratios."""
        return Points.join(self._candidates), self.candidate_ratios.ravel()

    def particles(self) -> Particles:
        """The strands' states after their burn-in."""
        steps = self.settled_steps
        size = len(steps) * len(self) / self.correlation_time(steps)
        return Particles.of_states(self.visited(steps), size)
