"""Markov chains between Laplace's approximation and the model as written.

A state is the globals θ and the locals' standard scores z. With f the approximate density of θ,
and r the log ratio of the posterior to f(θ) N(z), the chains at t follow f(θ) N(z) exp(t r).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.collapsed.marginal import Marginal, Normals, chunks
from pymc_aims.annealing.collapsed.skew import Skew
from pymc_aims.annealing.path import Normalised
from pymc_aims.base.arrays import Array, or_impossible

TURNS = (0.4 * np.pi, 0.6 * np.pi)  # of a path: a quarter turn in a normal forgets its start
GOOD_RATE, MAX_LEAPS = 0.7, 24  # a path takes more leaps while fewer than this share are accepted
GROWTH = 1.5  # of the leaps at a time; a stage has few steps in which to tune


class Scored(NamedTuple):
    z: Array  # (n, k)
    locals: Array  # (n, k)
    ratios: Array  # (n,): r
    forces: Array  # (n, k): its gradient in z

    def take(self, rows: Array) -> "Scored":
        return Scored(*(part[rows] for part in self))


def score(marginal: Marginal, skew: Skew, normals: Normals, z: Array) -> Scored:
    scored = Scored(z, np.empty_like(z), np.empty(len(z)), np.empty_like(z))
    for rows in chunks(*z.shape):
        own, (images, slopes, bends) = normals.take(rows), skew(z[rows])
        scored.locals[rows] = marginal.locals(own, images)
        heights, pulls = marginal.survey(own.globals, scored.locals[rows])
        volumes = own.log_volumes + (np.log(slopes) + z[rows] ** 2 / 2).sum(1)
        scored.ratios[rows] = heights + volumes - own.log_masses
        scored.forces[rows] = slopes * marginal.algebra.solve(own.factors, pulls) + bends
        scored.forces[rows] += z[rows]
    return scored._replace(ratios=or_impossible(scored.ratios))


def _accept(old: tuple[Array, ...], new: tuple[Array, ...], taken: Array) -> None:
    for kept, proposed in zip(old, new, strict=True):
        kept[taken] = proposed[taken]


@dataclass
class Walkers:
    marginal: Marginal
    skew: Skew
    normals: Normals
    scored: Scored
    leaps: int = 1

    def __len__(self) -> int:
        return len(self.scored.z)

    @property
    def x(self) -> Array:
        return self.marginal.whole(self.normals.globals, self.scored.locals)

    def keep(self, rows: Array) -> None:
        self.normals, self.scored = self.normals.take(rows), self.scored.take(rows)

    def _gains(self, t: float, new: Scored) -> Array:
        return t * (new.ratios - self.scored.ratios) if t else np.zeros(len(self))

    def move_globals(self, t: float, proposal: Normalised, rng: Generator) -> None:
        """An independent candidate, which the locals follow with their scores unchanged."""
        old, new = self.normals, self.marginal.normals(proposal.draw(len(self), rng))
        scored = score(self.marginal, self.skew, new, self.scored.z)
        gains = self._gains(t, scored) + new.log_masses - old.log_masses
        gains += proposal.log_density(old.globals) - proposal.log_density(new.globals)
        taken = gains + rng.standard_exponential(len(self)) > 0
        _accept((*old, *self.scored), (*new, *scored), taken)

    def move_locals(self, t: float, rng: Generator, tune: bool) -> None:
        """A Hamiltonian path that follows the normal exactly (Shahbaba and others, 2014)."""
        new, first = self.scored, rng.standard_normal(self.scored.z.shape)
        leaps = self.leaps if t else 1
        angles, momentum = rng.uniform(*TURNS, (len(self), 1)) / leaps, first
        cosines, sines, kicks = np.cos(angles), np.sin(angles), t * np.tan(angles / 2)
        for _ in range(leaps):
            momentum = momentum + kicks * new.forces
            z, momentum = cosines * new.z + sines * momentum, cosines * momentum - sines * new.z
            new = score(self.marginal, self.skew, self.normals, z)
            momentum += kicks * new.forces
        energies = (self.scored.z**2 + first**2 - new.z**2 - momentum**2).sum(1) / 2
        taken = self._gains(t, new) + energies + rng.standard_exponential(len(self)) > 0
        _accept(self.scored, new, taken)
        if tune and taken.mean() < GOOD_RATE:
            self.leaps = min(math.ceil(GROWTH * self.leaps), MAX_LEAPS)
