"""All that the work on one level goes by. A step that learns something returns a new context."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_aims.core.domain import Domain
from pymc_aims.core.particles import Particles
from pymc_aims.core.path import CountedPath
from pymc_aims.proposals.independent import Part
from pymc_aims.samplers.funnels import Funnels
from pymc_aims.samplers.mcmc import MCMCKernel
from pymc_aims.samplers.moves import CrankNicolson, Hamiltonian
from pymc_aims.samplers.state import Adaptation, Tuning

GRADIENT_DIM = 20  # from here Hamiltonian paths save more than deriving a gradient costs
DIMS_PER_MOVE = 20  # that get a Crank-Nicolson step between candidates, since its length shrinks
REPEATS = 200  # simulations that show a likelihood's noise


@dataclass(frozen=True)
class Context:
    state: Adaptation
    beta: float
    effort: float
    gradient: bool | None  # see `pymc_aims.Adaptive`
    path: CountedPath
    rng: Generator
    funnels: Funnels
    domain: Domain = field(default_factory=Domain)
    defensive_parts: tuple[Part, ...] = ()  # a hotter level's proposal, for the reference at β = 1
    max_accept_rate: float = 1.0  # the acceptance rate that a random likelihood leaves to any move

    @classmethod
    def of(
        cls,
        state: Adaptation,
        beta: float,
        effort: float,
        gradient: bool | None,
        path: CountedPath,
        rng: Generator,
    ) -> "Context":
        funnels = Funnels(path, beta, state.angles)
        return cls(state, beta, effort, gradient, path, rng, funnels)

    @property
    def tuning(self) -> Tuning:
        return self.state.tuning

    def learned(self, **changes: Any) -> "Context":
        """With these fields of its `state` changed."""
        return replace(self, state=replace(self.state, **changes))

    def tuned(self, **changes: Any) -> "Context":
        return self.learned(tuning=self.tuning._replace(**changes))

    def with_noise_of(self, anchors: Particles) -> "Context":
        """Measure the `max_accept_rate` of a random likelihood, by simulating again."""
        if not self.path.target.random:
            return self
        old = anchors.resample(REPEATS, self.rng)
        gains = self.beta * (self.path.evaluate(old.x, self.rng).log_like - old.log_like)
        return replace(self, max_accept_rate=max(np.exp(gains.clip(max=0)).mean(), 1 / REPEATS))

    @property
    def wants_paths(self) -> bool:
        """Whether local moves are to be Hamiltonian, if there is a gradient."""
        return self.path.target.dim >= GRADIENT_DIM if self.gradient is None else self.gradient

    def mcmc_kernel(self) -> MCMCKernel:
        state, step = self.state, self.tuning.step
        jumps = state.jumps + state.mode_jumps
        if self.wants_paths and self.path.has_gradient():
            return MCMCKernel(Hamiltonian(), step, jumps=jumps)
        repeats = 2 + self.path.target.dim // DIMS_PER_MOVE
        return MCMCKernel(CrankNicolson(), step, repeats, jumps=jumps)
