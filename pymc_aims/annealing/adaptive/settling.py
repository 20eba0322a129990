"""Sample one level until it is measurably mixed, refitting the reference while it is slow.

The acceptance rate is no guide: a stale reference accepts half of its candidates while the level
is far off. A level ends on an effective sample size, which is that of the candidates as
importance samples where the reference is good, and that of the strands where it is not.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.moves import CrankNicolson, Hamiltonian
from pymc_aims.annealing.adaptive.patches import Patches, find_patch
from pymc_aims.annealing.adaptive.reference import Reference, fit_reference
from pymc_aims.annealing.adaptive.strands import Mover, Strands
from pymc_aims.annealing.population import Population
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.state import Notes
from pymc_aims.annealing.target import Meter

BASE_SIZE = 500  # effective draws a level; a mode with 2% of the mass keeps ten of them
STEPS_PER_GOAL = 5  # the goal over the number of strands: only strands that move can reach it
GOOD, POOR = 0.2, 0.04  # efficiencies under which to refit, and under which to add local moves
MAX_FITS = 6  # of one level
GRADIENT_DIM = 12  # from here a Hamiltonian path beats as many gradient-free moves


class Settled(NamedTuple):
    population: Population
    strands: Strands


@dataclass
class Tuning:
    """What one level has learned for the next."""

    efficiency: float = 0.8
    step: float = 0.5
    local: bool = False  # whether local moves were needed

    @classmethod
    def from_notes(cls, notes: Notes) -> "Tuning":
        efficiency, step, local = notes.get("tuning", (cls.efficiency, cls.step, cls.local))
        return cls(float(efficiency), float(step), bool(local))

    def to_notes(self) -> Notes:
        return {"tuning": np.array([self.efficiency, self.step, self.local])}


@dataclass
class Settler:
    """The working state of one level: it learns modes and tuning as it goes."""

    beta: float
    effort: float
    gradient: bool | None
    modes: Modes
    patches: Patches
    meter: Meter
    rng: Generator
    tuning: Tuning

    @classmethod
    def from_notes(
        cls,
        notes: Notes,
        beta: float,
        effort: float,
        gradient: bool | None,
        meter: Meter,
        rng: Generator,
    ) -> "Settler":
        dim = meter.target.dim
        modes, patches = Modes.from_notes(notes, dim), Patches.from_notes(notes, dim)
        return cls(beta, effort, gradient, modes, patches, meter, rng, Tuning.from_notes(notes))

    def to_notes(self) -> Notes:
        return self.modes.to_notes() | self.patches.to_notes() | self.tuning.to_notes()

    def fit(self, anchors: Population) -> Reference:
        def fitted() -> Reference:
            target, patches = self.meter.target, self.patches.mixture
            return fit_reference(target, anchors, self.beta, self.modes, self.rng, patches)

        reference = fitted()
        if (patch := find_patch(reference, anchors, self.beta, self.meter, self.rng)) is None:
            return reference
        self.patches = self.patches.joined(patch)
        return fitted()

    def mover(self) -> Mover:
        target = self.meter.target
        wanted = target.dim >= GRADIENT_DIM if self.gradient is None else self.gradient
        if wanted and target.has_gradient():
            return Mover(Hamiltonian(), self.tuning.step)
        return Mover(CrankNicolson(), self.tuning.step, repeats=2 + target.dim // 20)

    def goal(self, reference: Reference) -> float:
        """Enough effective draws to fit the next reference, if it is like this one."""
        dim = self.meter.target.dim
        each = reference.parameters / len(reference.main.mixture)
        if self.tuning.local and self.beta < 1:
            each = 0  # local moves carry the level, and a closer fit would not take their place
        needed = 4 * each + 15 * dim * reference.shares[-2] * bool(reference.grouping)
        return max(self.effort * max(BASE_SIZE, min(needed, 60 * dim)), 10.0)

    def settle(self, anchors: Population, boost: float = 1.0) -> Settled:
        """Sample the level that the anchors represent, to `boost` times the usual goal."""
        states = None
        for fits in range(MAX_FITS):
            reference = self.fit(anchors)
            goal = boost * self.goal(reference)
            if states is None or not self.tuning.local:
                states = anchors.resample(max(int(goal / STEPS_PER_GOAL), 8), self.rng)
            strands = Strands(reference, anchors, self.beta, states, self.rng)
            if self._by_candidates(strands, goal, fits):
                return Settled(reference.grouped(strands.candidates()), strands)
            self.tuning.local = strands.efficiency < POOR and (self.tuning.local or fits > 0)
            mixed = self.tuning.local and self._by_strands(strands, goal, fits)
            found = [strands.population()] if self.tuning.local else []
            if strands.efficiency > 0:
                found.append(strands.candidates())
            if not mixed:  # the old anchors fade, so that a region which they missed can take over
                found.append(replace(anchors, size=anchors.size / 2))
            anchors, states = reference.grouped(Population.pooled(found)), strands.states
            if mixed:
                break
        return Settled(anchors, strands)

    def _by_candidates(self, strands: Strands, goal: float, fits: int) -> bool:
        """Draw candidates while they are efficient enough, and say if they reached the goal."""
        expected = max(self.tuning.efficiency, 0.5)
        steps = 2 if self.tuning.local else goal / expected / len(strands)
        while True:
            strands.run(math.ceil(steps - 0.3), None, self.meter, self.rng)
            self.tuning.efficiency = strands.efficiency
            size = strands.efficiency * strands.steps * len(strands)
            if size >= 0.9 * goal:
                self.tuning.local = False
                return True
            if strands.efficiency < (GOOD if fits == 0 and not self.tuning.local else POOR):
                return False
            steps = max(strands.steps * min(goal / size - 1, 1), 1)

    def _by_strands(self, strands: Strands, goal: float, fits: int) -> bool:
        """Add local moves for a while, and say if the strands reached the goal."""
        mover, steps, limit = self.mover(), STEPS_PER_GOAL + 2, 16 * 1.5**fits
        while strands.steps < limit:
            strands.run(steps, mover, self.meter, self.rng)
            self.tuning.step = mover.step
            settled = strands.settled_steps
            size = len(settled) * len(strands) / strands.correlation_time(settled)
            size += strands.efficiency * strands.steps * len(strands)
            if size >= 0.9 * goal and not strands.drifting():
                return True
            steps = math.ceil(strands.steps * np.clip(goal / size - 1, 0.25, 1))
        return False
