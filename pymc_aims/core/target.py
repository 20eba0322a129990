"""What the sampler needs of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.hints import Hints
from pymc_aims.utils.arrays import Array


class Target(Protocol):
    """A normalised prior and a likelihood, on batches of shape (n, dim)."""

    dim: int
    discrete: Array  # (dim,) marks the coordinates that matter only through the nearest integer
    resolution: float  # the relative rounding error of a coordinate
    random: bool  # whether the likelihood takes seeds
    exact_prior: bool  # whether the prior's draws follow its density everywhere
    hints: Hints

    def draw_prior(self, n: int, rng: Generator) -> Array: ...

    def log_prior(self, x: Array) -> Array:
        """Finite, or −inf."""

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        """Finite, −inf or NaN. It is called only where the prior is positive."""

    def has_gradient(self) -> bool: ...

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        """The log likelihood, the log prior's gradient, and the log likelihood's."""


def _flat(x: Array) -> Array:
    return np.where(np.isfinite(x).all(1), 0.0, -np.inf)


def _undrawable(n: int, rng: Generator) -> Array:
    raise TypeError("A plain density has no prior to draw from. Give its path a start.")


@dataclass
class FunctionTarget:
    """A target made of plain functions."""

    dim: int
    draw_prior: Callable[[int, Generator], Array]
    log_prior: Callable[[Array], Array]
    function: Callable[[Array], Array]
    discrete: Array = field(default_factory=lambda: np.zeros(1, bool))
    grads: Callable[[Array], tuple[Array, Array]] | None = None
    hints: Hints = field(default_factory=Hints)
    random: bool = False
    exact_prior: bool = True
    resolution: float = float(np.finfo(float).eps)

    def __post_init__(self) -> None:
        self.discrete = np.broadcast_to(self.discrete, self.dim)

    @classmethod
    def of_density(cls, dim: int, log_density: Callable[[Array], Array]) -> "FunctionTarget":
        """An unnormalised density. Its evidence is its mass, and its path needs a start."""
        return cls(dim, _undrawable, _flat, log_density)

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        return self.function(x)

    def has_gradient(self) -> bool:
        return self.grads is not None

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        assert self.grads is not None
        return self.function(x), *self.grads(x)
