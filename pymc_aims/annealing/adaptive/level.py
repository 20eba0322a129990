"""Sample one level until it is measurably mixed, refitting the reference while it is slow.

The acceptance rate is no guide: a stale reference accepts half of its candidates while the level
is far off. A level ends on an effective sample size, which is that of the candidates as
importance samples where the reference is good, and that of the strands where it is not.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.blending import fit_reference
from pymc_aims.annealing.adaptive.defence import Defence, long_tails, widened
from pymc_aims.annealing.adaptive.funnels import Funnels
from pymc_aims.annealing.adaptive.moves import CrankNicolson, Hamiltonian
from pymc_aims.annealing.adaptive.patches import Patches, find_patch
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.adaptive.state import Adaptation
from pymc_aims.annealing.adaptive.strands import Mover, Strands
from pymc_aims.annealing.folding import Domain, choose_domain
from pymc_aims.annealing.population import Population
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.target import Meter
from pymc_aims.reference.warps.margin import long_ranges

BASE_SIZE = 500  # effective draws a level; a mode with 2% of the mass keeps ten of them
PATHS_SIZE = 300  # the same under Hamiltonian paths, which a rough fit serves as well
STEPS_PER_GOAL = 5  # the goal over the number of strands: only strands that move can reach it
GOOD, POOR = 0.2, 0.04  # efficiencies under which to refit, and under which to add local moves
RECYCLED = 0.5  # of a goal, which earlier levels' points may meet: only new ones find a new region
LOCAL_STRANDS = (100, 200)  # fewer waste a batch's overhead, and more have too few steps
LOCAL_STEPS, MAX_LOCAL_STEPS = 16, 64  # before a refit to where the strands have gone; they double
PATH_COST = 16  # evaluations for each effective draw by Hamiltonian paths
REPEATS = 200  # simulations that show a likelihood's noise
DEAR, LEAST_SHARE = 0.6, 0.1  # under such acceptance a level's goal falls with it, to this share
JUMP_ROUNDS = 2  # at each level; half of the proposals go to the other mode
MAX_FITS = 6  # of one level
LOCAL_FITS = 2  # the same once it has stopped changing: local moves cannot cross what is left
GRADIENT_DIM = 20  # from here Hamiltonian paths save more than deriving a gradient costs
DIMS_PER_MOVE = 20  # that get a Crank-Nicolson step between candidates, since its length shrinks
# Effective draws that a fit needs: for each parameter, and at least and at most for each dimension.
PER_PARAMETER, PER_DIM, MOST_PER_DIM = 3, 12, 60
LAST_LOCAL_SIZE = 4 * BASE_SIZE  # at most, at β = 1 under local moves: the usual number of draws
MIN_SIZE, MIN_STRANDS = 10.0, 8  # at any effort; fewer give no variance
ENOUGH, SLIGHT = 0.9, 0.3  # of a goal and of a step: what is left over is not worth a batch
LEAST_GROWTH = 0.25  # of the steps between two looks at the mixing, which are not free


class Sampled(NamedTuple):
    population: Population
    strands: Strands


class LevelSampler:
    """Samples one level. It learns modes, patches and tuning as it goes."""

    def __init__(
        self,
        state: Adaptation,
        beta: float,
        effort: float,
        gradient: bool | None,
        meter: Meter,
        rng: Generator,
    ) -> None:
        self.beta, self.effort, self.gradient = beta, effort, gradient
        self.meter, self.rng, self._state = meter, rng, state
        self.modes = state.modes or Modes.none(meter.target.dim)
        self.modes = self.modes.folded(Domain.fixed(state.symmetries))
        self.patches = state.patches or Patches.none(meter.target.dim)
        self.tuning, self.search, self.swaps = state.tuning, state.search, state.swaps
        self.jumps = state.jumps
        self.hotter = state.hotter if beta == 1 else None
        self.domain = Domain()
        self.ceiling = 1.0  # the acceptance rate that a random likelihood leaves to any move

    @property
    def adaptation(self) -> Adaptation:
        """For the next level."""
        return replace(
            self._state,
            jumps=self.jumps,
            search=self.search,
            modes=self.modes,
            patches=self.patches,
            tuning=self.tuning,
        )

    @property
    def crowded(self) -> bool:
        """Whether the surface is rugged and has slight peaks, which then come in hundreds."""
        return self.adaptation.rugged and self.modes.any_slight

    @cached_property
    def funnels(self) -> Funnels:
        return Funnels(self.meter, self.beta, self.gradient, self._state.angles)

    @cached_property
    def defence(self) -> Defence:
        if self.hotter is None:
            return ()
        funnels = Funnels(self.meter, self.hotter.beta, self.gradient, self._state.angles)
        hotter = self.domain.fold_population(self.hotter.population)
        reference = fit_reference(funnels, hotter, self.modes, self.domain, self.rng)
        peaks = self.modes.folded(self.domain).at(1.0) if self.crowded else None
        comb = (self.search.scans.columns, peaks) if self.search and peaks else None
        return widened(reference, hotter, comb, self.rng)

    def fold(self, anchors: Population) -> Population:
        """Choose the domain that suits the anchors, and bring them into it."""
        if symmetries := [pivot.symmetry for pivot in self.modes.domain.pivots]:
            needed = [self.modes.copied(symmetry) for symmetry in symmetries]
            self.domain, anchors = choose_domain(symmetries, needed, anchors, self.rng)
            vars(self).pop("defence", None)
        return anchors

    def jumped(self, anchors: Population) -> Population:
        """The anchors after jumps, by which they reach a far mode once that has gained weight.

        The points of a chain with symmetries are all in one copy, and would not stay so.
        """
        if not self.jumps or self._state.symmetries:
            return anchors
        anchors = anchors.thinned(self.rng)
        points = anchors.points
        for jump in self.jumps * JUMP_ROUNDS:
            proposed, log_ratios = jump(points, self.beta, self.meter, self.rng)
            points = points.updated(
                log_ratios + self.rng.standard_exponential(len(points)) > 0, proposed
            )
        return replace(anchors, points=points)

    def measure_noise(self, anchors: Population) -> None:
        """Simulate again at some of the anchors."""
        if self.meter.target.random:
            old = anchors.resample(REPEATS, self.rng)
            gains = self.beta * (self.meter.evaluate(old.x, self.rng).log_like - old.log_like)
            self.ceiling = max(np.exp(gains.clip(max=0)).mean(), 1 / REPEATS)

    def fit(self, anchors: Population) -> Reference:
        defence, lattice = self.defence, self.meter.target.lattice
        # Candidates alone are watched for a tail that they lack. Local moves are not.
        if self.hotter and (self.tuning.local or long_ranges(anchors.points.x, lattice)):
            hotter = self.domain.fold_population(self.hotter.population)
            defence += long_tails(anchors, hotter, self.rng)

        def fitted() -> Reference:
            patches = self.patches.mixture(self.domain)
            return fit_reference(
                self.funnels, anchors, self.modes, self.domain, self.rng, patches, defence
            )

        reference = fitted()
        if (patch := find_patch(reference, anchors, self.beta, self.meter, self.rng)) is None:
            return reference
        self.patches = self.patches.joined(patch)
        return fitted()

    @property
    def wants_paths(self) -> bool:
        wanted = self.meter.target.dim >= GRADIENT_DIM if self.gradient is None else self.gradient
        # A path through a funnel of the likelihood would pay for it again at every leap.
        return wanted and self.funnels.of_posterior is None

    def mover(self) -> Mover:
        target = self.meter.target
        if self.wants_paths and target.has_gradient():
            return Mover(Hamiltonian(), self.tuning.step, swaps=self.swaps, jumps=self.jumps)
        repeats = 2 + target.dim // DIMS_PER_MOVE
        return Mover(CrankNicolson(), self.tuning.step, repeats, swaps=self.swaps, jumps=self.jumps)

    def _fitting_goal(self, reference: Reference) -> float:
        """Enough effective draws to fit the next reference, if it is like this one."""
        dim, each = self.meter.target.dim, reference.parameters
        each /= len(reference.main.mixture) if reference.product is None else 1
        needed = PER_PARAMETER * each + PER_DIM * dim * reference.fitted_share
        return max(BASE_SIZE, min(needed, MOST_PER_DIM * dim))

    def goal(self, reference: Reference, boost: float) -> float:
        size = max(self._fitting_goal(reference), boost * BASE_SIZE)
        if self.tuning.local:  # a closer fit would not take the place of the local moves
            size = min(size, LAST_LOCAL_SIZE) if self.beta == 1 else BASE_SIZE
            size = PATHS_SIZE if self.beta < 1 and self.wants_paths else size
        size *= np.clip(self.ceiling / DEAR, LEAST_SHARE, 1)
        return max(self.effort * size, MIN_SIZE)

    def _count(self, goal: float) -> int:
        """Of strands. Those that move locally need steps, to forget where they started."""
        count = goal / STEPS_PER_GOAL
        if self.tuning.local:
            count = np.clip(count, *np.multiply(self.effort, LOCAL_STRANDS))
        return max(int(count), MIN_STRANDS)

    def poor(self, reference: Reference) -> float:
        """The efficiency under which local moves are cheaper than candidates alone."""
        if not self.wants_paths or self.meter.target.lattice.any():
            return POOR * self.ceiling
        return min(self._fitting_goal(reference) / (BASE_SIZE * PATH_COST), 2 * GOOD)

    def sample(self, anchors: Population, boost: float = 1.0) -> Sampled:
        """Sample the level that the anchors represent, to at least `boost` times the base size.

        Candidates alone are tried first, then again after a refit, and then with local moves.
        """
        anchors, states, tries = self.fold(anchors), None, 0
        for fits in range(MAX_FITS):
            reference = self.fit(anchors)
            goal, poor = self.goal(reference, boost), self.poor(reference)
            if states is None or not self.tuning.local:
                states = anchors.resample(self._count(goal), self.rng)
            strands = Strands(reference, anchors, self.beta, states, self.rng)
            first = fits == 0 and not self.tuning.local
            least = max(GOOD * self.ceiling * first, poor)
            recycled = anchors if first and self.beta < 1 else None
            if (found := self._importance_sample(strands, recycled, goal, least)) is not None:
                return Sampled(reference.labelled(found), strands)
            self.tuning = self.tuning._replace(local=strands.efficiency < poor and not first)
            if not self.tuning.local:
                anchors, states = _pooled(strands, [], anchors), strands.states
                continue
            strands, mixed = self._by_strands(strands, anchors, self.goal(reference, boost), tries)
            visited, states, tries = strands.population(), strands.states, tries + 1
            stalled = tries >= LOCAL_FITS and not anchors.differs(visited, self.rng)
            anchors = _pooled(strands, [visited], None if mixed else anchors)
            if mixed or stalled:
                break
        return Sampled(anchors, strands)

    def _importance_sample(
        self, strands: Strands, recycled: Population | None, goal: float, least: float
    ) -> Population | None:
        """The candidates, if they reach the goal. `recycled` anchors count, if they agree."""
        spare = min(recycled.size, RECYCLED * goal) if recycled else 0.0
        if not self._by_candidates(strands, goal - spare, least):
            return None
        new = strands.candidates()
        if recycled and recycled.differs(new, self.rng):
            return None
        return Population.pooled([new, recycled] if recycled else [new])

    def _by_candidates(self, strands: Strands, goal: float, least: float) -> bool:
        """Draw candidates while their efficiency is at `least` this. Say if they reach the goal."""
        expected = max(self.tuning.efficiency, 0.5)
        steps = 2 if self.tuning.local else goal / expected / len(strands)
        while True:
            strands.run(math.ceil(steps - SLIGHT), None, self.meter, self.rng)
            self.tuning = self.tuning._replace(efficiency=strands.efficiency)
            size = strands.efficiency * strands.proposed
            if size >= ENOUGH * goal and strands.efficiency >= least * self.tuning.local:
                self.tuning = self.tuning._replace(local=False)
                return True
            if strands.efficiency < least:
                return False
            steps = max(strands.steps * min(goal / size - 1, 1), 1)

    def _by_strands(
        self, strands: Strands, anchors: Population, goal: float, tries: int
    ) -> tuple[Strands, bool]:
        """The strands after local moves, and whether they reached the goal."""
        if len(few := strands.states[: self._count(goal)]) < len(strands):
            strands = Strands(strands.reference, anchors, self.beta, few, self.rng)
        mover, steps = self.mover(), STEPS_PER_GOAL + 2
        limit = min(LOCAL_STEPS * 2**tries, MAX_LOCAL_STEPS)
        while strands.steps < limit * max(goal / STEPS_PER_GOAL / len(strands), 1):
            strands.run(steps, mover, self.meter, self.rng)
            self.tuning = self.tuning._replace(step=mover.step)
            settled = strands.settled_steps
            size = len(settled) * len(strands) / strands.correlation_time(settled)
            size += strands.efficiency * strands.proposed
            if size >= ENOUGH * goal and not strands.drifting():
                return strands, True
            steps = math.ceil(strands.steps * np.clip(goal / size - 1, LEAST_GROWTH, 1))
        return strands, False


def _pooled(strands: Strands, found: list[Population], old: Population | None) -> Population:
    """The next anchors. `old` ones fade, so that a region which they missed can take over."""
    if strands.efficiency > 0:
        found = [*found, strands.candidates()]
    if old is not None:
        found = [*found, replace(old, size=old.size / 2)]
    return strands.reference.labelled(Population.pooled(found))
