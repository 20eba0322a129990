"""One Markov chain under the frozen adaptive kernel, advanced a draw at a time.

This is what the step method runs. Inside a compound step the target changes between draws, as
other variables move. The reference stays a valid proposal for any of those targets, but every
stored density goes stale, so the state and a few anchors are then evaluated afresh.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.aims_step import sweep
from pymc_aims.core.anneal import REMOTE, Plan, anneal
from pymc_aims.core.convergence import of_chain
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.retry import next_attempts
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain
from pymc_aims.core.target import Target
from pymc_aims.proposals.independent import AIMSProposal
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.mcmc import MCMCChains
from pymc_aims.samplers.proposal_fitting import fit_proposal, hotter_proposal
from pymc_aims.samplers.state import Adaptation
from pymc_aims.samplers.thinning import local_thinning
from pymc_aims.utils.arrays import Array

ANNEALED_DRAWS = 1000  # enough for the last pass to judge the reference
MAX_THINNING = 20  # AIMS steps for each draw
PREFETCH = 100  # draws whose candidates are evaluated as one batch, while the target stays put
PILOT_MCMC_CHAINS = 100  # on which the local moves are tuned
FRESH_ANCHORS = 8
FIRST_REFIT = 50  # tuning draws; the reference is then refitted whenever their number has doubled
MOVES = 1.5  # accepted ones for each draw
CONDITIONAL_MOVES = 4  # the same where other step methods keep changing the target


class Stepper:
    """Anneals once, and then draws. With `conditional`, the target may change between draws."""

    def __init__(
        self,
        target: Target,
        kernel: AdaptiveKernel,
        schedule: Schedule,
        retries: int,
        conditional: bool,
        rng: Generator,
    ) -> None:
        self.target, self.kernel, self.retries = target, kernel, retries
        self.plan = Plan(kernel, schedule, ANNEALED_DRAWS)
        self.conditional, self.rng = conditional, rng
        self.path, self._annealing_nans = CountedPath(target), 0
        self.visited: list[Points] = []
        self.ahead: deque[tuple[Points, float, float]] = deque()
        self._fit()
        self.state = self.anchors.resample(1, rng)

    @property
    def nans(self) -> int:
        """The number of points so far at which the likelihood was NaN."""
        return self._annealing_nans + self.path.nans

    def _fit(self) -> None:
        """Anneal to the current target; fit the reference to that and to recent tuning draws."""
        chain = Chain(int(self.rng.integers(2**53)))
        while True:
            *_, chain = anneal(self.target, self.plan, chain)
            allowed = [0] if chain.attempt < self.retries else []
            if not (fresh := next_attempts([chain], allowed, self.kernel)):
                break
            chain = fresh[0]
        assert chain.particles is not None
        self.diagnostics, self.anchors = of_chain(chain), chain.particles
        self.path.charge(chain.evaluations)
        self.path.plausible = chain.particles.points.log_prior.min() - REMOTE
        self._annealing_nans += int(chain.total("n_nan"))
        if recent := self.visited[len(self.visited) // 2 :]:
            history = Particles.of_states(Points.join(recent), len(recent) / 2)
            self.anchors = Particles.pooled([history, replace(self.anchors, size=history.size / 2)])
        rng = self.rng
        context = self.kernel.context(Adaptation.of(chain), chain.attempt, 1.0, self.path, rng)
        self.funnels = context.funnels
        with np.errstate(all="ignore"):
            context = replace(context, defensive_parts=hotter_proposal(context))
            self.proposal = fit_proposal(context, self.anchors)
            self.aims_proposal = self._proposal(self.anchors.resample(ANNEALED_DRAWS, rng))
            self.mcmc_kernel = context.mcmc_kernel() if self.conditional else None
            if context.tuning.local and not self.conditional:
                states = self.anchors.resample(PILOT_MCMC_CHAINS, rng)
                pilot = MCMCChains(self.proposal, self.anchors, 1.0, states, rng)
                self.mcmc_kernel = local_thinning(context, pilot)[0]
        self.spread = self.anchors.points.x.std(0)
        rate = chain.statistics[-1]["global_accept_rate"]
        self.thinning = min(
            math.ceil((CONDITIONAL_MOVES if self.conditional else MOVES) / (rate + 1e-9)),
            MAX_THINNING,
        )

    def _proposal(self, anchors: Points) -> AIMSProposal:
        return AIMSProposal(self.proposal, anchors, np.full(len(anchors), 1 / len(anchors)), 1.0)

    def move_to(self, x: Array, tune: bool) -> None:
        """Stand at `x` (1, dim) under the target as it now is."""
        count = len(self.visited)
        if tune and count >= FIRST_REFIT and math.log2(count / FIRST_REFIT).is_integer():
            self._fit()
        self.funnels.forget()
        anchors = self.anchors.resample(FRESH_ANCHORS, self.rng).x
        with np.errstate(all="ignore"):
            points = self.path.evaluate(np.vstack([x, anchors]), self.rng)
            self.state, self.aims_proposal = points[:1], self._proposal(points[1:])
        self.ahead.clear()

    def draw(self, tune: bool) -> tuple[Array, float, float]:
        """The next state (dim,), and the local and global acceptance rates on the way to it."""
        if not self.ahead:
            with np.errstate(all="ignore"):
                self._run_ahead(tune)
        self.state, local, overall = self.ahead.popleft()
        if tune and self.conditional:
            self.visited.append(self.state)
        return self.state.x[0], local, overall

    def _run_ahead(self, tune: bool) -> None:
        if self.mcmc_kernel is not None:
            self.mcmc_kernel.frozen |= not tune
            self.state = self.mcmc_kernel(
                self.state, self.aims_proposal, self.spread, self.path, self.rng
            )
        count = PREFETCH if self.mcmc_kernel is None else 1
        done = sweep(self.aims_proposal, self.state, count * self.thinning, self.path, self.rng)
        visits = done.visits.reshape(count, -1)
        moved = np.diff(done.visits[:, 0], prepend=0).reshape(count, -1) > 0
        for rows, passed, taken in zip(visits, done.passed.reshape(count, -1), moved, strict=True):
            self.ahead.append((done.pool[rows[-1:]], passed.mean(), taken.mean()))
