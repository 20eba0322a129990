"""What the sampler needs of a posterior, and the meter through which it asks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points
from pymc_aims.arrays import Array
from pymc_aims.exceptions import BudgetSpentError
from pymc_aims.reference.warps.pooling import Hierarchy


class Target(Protocol):
    """A normalised prior and a likelihood, on batches of shape (n, dim)."""

    dim: int
    lattice: Array  # (dim,) marks the coordinates that matter only through the nearest integer
    random: bool  # whether the likelihood takes seeds
    exact_prior: bool  # whether the prior's draws follow its density everywhere
    resolution: float  # the relative rounding error of a coordinate

    @property
    def hierarchy(self) -> Hierarchy | None:
        """The prior's hierarchical structure, if it has any."""

    def draw_prior(self, n: int, rng: Generator) -> Array: ...

    def log_prior(self, x: Array) -> Array:
        """Finite, or −inf."""

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        """Finite, −inf or NaN. It is called only where the prior is positive."""

    def has_gradient(self) -> bool: ...

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        """The log likelihood, the log prior's gradient, and the log likelihood's."""

    def describe_likelihood(self) -> str:
        """The likelihood's name, for an error message."""


@dataclass
class FunctionTarget:
    """A target made of plain functions."""

    dim: int
    draw_prior: Callable[[int, Generator], Array]
    log_prior: Callable[[Array], Array]
    function: Callable[[Array], Array]
    lattice: Array = field(default_factory=lambda: np.zeros(1, bool))
    slopes: Callable[[Array], tuple[Array, Array]] | None = None
    hierarchy: Hierarchy | None = None
    random: bool = False
    exact_prior: bool = True
    resolution: float = float(np.finfo(float).eps)

    def __post_init__(self) -> None:
        self.lattice = np.broadcast_to(self.lattice, self.dim)

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        return self.function(x)

    def has_gradient(self) -> bool:
        return self.slopes is not None

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        assert self.slopes is not None
        return self.function(x), *self.slopes(x)

    def describe_likelihood(self) -> str:
        return "the target"


class Meter:
    """Evaluates a target, counts the evaluations, and refuses a batch that exceeds the budget.

    `witness` is a row [seed, log prior, log likelihood, *x] of one evaluation, by which a
    checkpoint recognises its model. NaN likelihoods are counted where the log prior is above
    `plausible`; further out, overflow in a stray candidate says nothing about the model.
    """

    def __init__(self, target: Target, budget: float = np.inf, plausible: float = -np.inf) -> None:
        self.target, self.budget, self.plausible = target, budget, plausible
        self.evaluations = self.nans = 0
        self.witness = np.empty(0)

    def _admit(self, x: Array) -> tuple[Array, Array]:
        """The log prior, and the rows on which the likelihood is now paid for."""
        log_prior = self.target.log_prior(x)
        rows = np.flatnonzero(log_prior > -np.inf)
        if self.evaluations + len(rows) > self.budget:
            raise BudgetSpentError
        self.evaluations += len(rows)
        return log_prior, rows

    def _points(self, x: Array, log_prior: Array, log_like: Array) -> Points:
        undefined = np.isnan(log_like)
        self.nans += int((log_prior[undefined] > self.plausible).sum())
        log_like[undefined] = -np.inf
        return Points(x, log_prior, log_like)

    def evaluate(self, x: Array, rng: Generator) -> Points:
        log_prior, rows = self._admit(x)
        log_like = np.full(len(x), -np.inf)
        if len(rows):
            seeds = rng.integers(2**53, size=len(rows)) if self.target.random else None
            log_like[rows] = self.target.log_likelihood(x[rows], seeds)
            if np.isfinite(log_like[first := rows[0]]):
                seed = 0 if seeds is None else seeds[0]
                self.witness = np.concatenate([[seed, log_prior[first], log_like[first]], x[first]])
        return self._points(x, log_prior, log_like)

    def differentiate(self, x: Array) -> tuple[Points, Array, Array]:
        """The points, with the gradients of log prior and log likelihood; zero where undefined."""
        log_prior, rows = self._admit(x)
        log_like, slopes = np.full(len(x), -np.inf), np.zeros((2, *x.shape))
        if len(rows):
            log_like[rows], slopes[0, rows], slopes[1, rows] = self.target.gradients(x[rows])
        log_like[log_like == np.inf] = np.nan
        slopes[:, ~np.isfinite(slopes).all((0, 2))] = 0
        return self._points(x, log_prior, log_like), slopes[0], slopes[1]
