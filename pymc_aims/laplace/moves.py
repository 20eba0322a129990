"""Markov chains between Laplace's approximation and the model as written.

A state is the globals θ and the locals' standard scores z. With f the approximate density of θ,
and r the log ratio of the posterior to f(θ) N(z), the chains at t follow f(θ) N(z) exp(t r).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import NormalisedDensity
from pymc_aims.laplace.latent import put, taken
from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.newton import Map
from pymc_aims.laplace.skew import Skew
from pymc_aims.utils.arrays import Array, or_impossible

TURNS = (0.4 * np.pi, 0.6 * np.pi)  # of a path: a quarter turn in a normal forgets its start


class Scored(NamedTuple):
    z: Array  # (n, k)
    latents: Array  # (n, k)
    ratios: Array  # (n,): r
    forces: Array  # (n, k): its gradient in z


class Walkers(NamedTuple):
    map: Map
    scored: Scored


@dataclass(frozen=True)
class Moves:
    """Those that leave the density at `t` as it is."""

    marginal: Marginal
    skew: Skew
    t: float = 0.0
    proposal: NormalisedDensity | None = None  # of the globals
    leapfrog_steps: int = 1

    def score(self, map: Map, z: Array) -> Scored:
        laplace, (images, grads, bends) = self.marginal.laplace, self.skew(z)
        logps, u = laplace.logps(map.given, x := laplace.latents(map, images))
        volumes = map.log_volumes + (np.log(grads) + z**2 / 2).sum(1)
        pulls = laplace.whitened(map.factors, laplace.pulls(map.given, map.values, u))
        ratios = or_impossible(logps + volumes - map.log_masses)
        return Scored(z, x, ratios, grads * pulls + bends + z)

    def walkers(self, hyperparameters: Array, z: Array) -> Walkers:
        map = self.marginal.at(hyperparameters)[0]
        return Walkers(map, self.score(map, z))

    def hyperparameters_of(self, walkers: Walkers) -> Array:
        hyperparameters = walkers.map.points[:, self.marginal.hyperparameters]
        return np.broadcast_to(hyperparameters, (len(walkers.scored.z), hyperparameters.shape[1]))

    def _gains(self, old: Scored, new: Scored) -> Array:
        return self.t * (new.ratios - old.ratios) if self.t else np.zeros(len(old.z))

    def move_hyperparameters(self, old: Walkers, rng: Generator) -> Walkers:
        """An independent candidate, which the locals follow with their scores unchanged."""
        if self.proposal is None:
            return old
        n = len(old.scored.z)
        new = self.walkers(hyperparameters := self.proposal.draw(n, rng), old.scored.z.copy())
        gains = self._gains(old.scored, new.scored) + new.map.log_masses - old.map.log_masses
        before, after = np.split(
            self.proposal.log_density(np.vstack([self.hyperparameters_of(old), hyperparameters])), 2
        )
        stay = np.flatnonzero(~(gains + before - after + rng.standard_exponential(n) > 0))
        return put(new, stay, taken(old, stay))

    def move_latents(self, old: Walkers, rng: Generator) -> tuple[Walkers, Array]:
        """A Hamiltonian path that follows the normal exactly (Shahbaba and others, 2014).

        With it come the chances of acceptance.
        """
        new, first = old.scored, rng.standard_normal(old.scored.z.shape)
        leapfrog_steps = self.leapfrog_steps if self.t else 1
        angles, momentum = rng.uniform(*TURNS, (len(first), 1)) / leapfrog_steps, first
        cosines, sines, kicks = np.cos(angles), np.sin(angles), self.t * np.tan(angles / 2)
        for _ in range(leapfrog_steps):
            momentum = momentum + kicks * new.forces if self.t else momentum
            z, momentum = cosines * new.z + sines * momentum, cosines * momentum - sines * new.z
            new = self.score(old.map, z)
            momentum = momentum + kicks * new.forces if self.t else momentum
        energies = (old.scored.z**2 + first**2 - new.z**2 - momentum**2).sum(1) / 2
        chances = np.nan_to_num(np.exp(np.minimum(self._gains(old.scored, new) + energies, 0)))
        stay = np.flatnonzero(chances <= rng.random(len(first)))
        return Walkers(old.map, put(new, stay, taken(old.scored, stay))), chances
