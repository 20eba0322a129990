"""What the sampler needs of a posterior, and the meter through which it asks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points
from pymc_aims.base.arrays import Array, or_impossible
from pymc_aims.reference.locals import Locals
from pymc_aims.reference.warps.centring import Effects


class Layer(Protocol):
    """One generation of a hierarchical prior: coordinates whose prior depends on their parents."""

    columns: Array
    parents: Array

    def gradient(self, x: Array) -> Array:
        """Of their own log prior, in their `columns` of (n, dim). NaN where it is undefined."""

    def centred(self, x: Array) -> Array:
        """The points, with the `columns` at values that are typical given the parents."""


class Target(Protocol):
    """A normalised prior and a likelihood, on batches of shape (n, dim)."""

    dim: int
    lattice: Array  # (dim,) marks the coordinates that matter only through the nearest integer
    partners: Array  # (pairs, 2): an integer, and a real that it may switch on and off
    reach: Array  # (dim,): by how much the log prior may fall on the way to a mode far out
    random: bool  # whether the likelihood takes seeds
    exact_prior: bool  # whether the prior's draws follow its density everywhere
    saturated: bool  # whether the `leaves` may be enough to fit noisy data exactly
    resolution: float  # the relative rounding error of a coordinate

    @property
    def layers(self) -> Sequence[Layer]:
        """The generations of a hierarchical prior, the youngest first."""

    @property
    def effects(self) -> Effects | None:
        """Those that the model writes non-centred."""

    @property
    def leaves(self) -> Array:
        """The columns that may be the locals of a funnel in the likelihood."""

    @property
    def locals(self) -> Locals:
        """The large real arrays, which may be integrated out given the others."""

    @property
    def noises(self) -> Array:
        """The columns known to set the noise of data that the `leaves` can fit exactly."""

    def draw_prior(self, n: int, rng: Generator) -> Array: ...

    def log_prior(self, x: Array) -> Array:
        """Finite, or −inf."""

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        """Finite, −inf or NaN. It is called only where the prior is positive."""

    def summaries(self, x: Array, seeds: Array) -> tuple[Array, Array]:
        """A random log likelihood, and what was simulated for it: (n, any)."""

    def has_gradient(self) -> bool: ...

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        """The log likelihood, the log prior's gradient, and the log likelihood's."""

    def describe_likelihood(self) -> str:
        """The likelihood's name, for an error message."""

    def describe(self, columns: Array) -> str:
        """The names of some coordinates, for a warning."""


class Normalised(Protocol):
    """A density of mass one, that can be drawn from."""

    def draw(self, n: int, rng: Generator) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


def _finite(base: Normalised, x: Array) -> Array:
    return np.where(np.isfinite(x).all(1), or_impossible(base.log_density(x)), -np.inf)


def _excess(log_density: Callable[[Array], Array], base: Normalised, x: Array) -> Array:
    return log_density(x) - base.log_density(x)


@dataclass
class FunctionTarget:
    """A target made of plain functions."""

    dim: int
    draw_prior: Callable[[int, Generator], Array]
    log_prior: Callable[[Array], Array]
    function: Callable[[Array], Array]
    lattice: Array = field(default_factory=lambda: np.zeros(1, bool))
    reach: Array = field(default_factory=lambda: np.zeros(1))
    slopes: Callable[[Array], tuple[Array, Array]] | None = None
    layers: Sequence[Layer] = ()
    effects: Effects | None = None
    partners: Array = field(default_factory=lambda: np.empty((0, 2), int))
    leaves: Array = field(default_factory=lambda: np.empty(0, int))
    noises: Array = field(default_factory=lambda: np.empty(0, int))
    locals: Locals = field(default_factory=Locals.none)
    names: Callable[[Array], str] | None = None
    saturated: bool = False
    random: bool = False
    exact_prior: bool = True
    resolution: float = float(np.finfo(float).eps)

    def __post_init__(self) -> None:
        self.lattice = np.broadcast_to(self.lattice, self.dim)
        self.reach = np.broadcast_to(self.reach, self.dim)

    @classmethod
    def over(
        cls, base: Normalised, dim: int, log_density: Callable[[Array], Array]
    ) -> "FunctionTarget":
        """`base` plays the prior, and the density over the base plays the likelihood."""
        return cls(dim, base.draw, partial(_finite, base), partial(_excess, log_density, base))

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        return self.function(x)

    def summaries(self, x: Array, seeds: Array) -> tuple[Array, Array]:
        return self.log_likelihood(x, seeds), x[:, :0]

    def has_gradient(self) -> bool:
        return self.slopes is not None

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        assert self.slopes is not None
        return self.function(x), *self.slopes(x)

    def describe_likelihood(self) -> str:
        return "the target"

    def describe(self, columns: Array) -> str:
        return self.names(columns) if self.names else f"the coordinates {columns.tolist()}"


class BudgetSpentError(Exception):
    """The next batch would exceed `max_evaluations`. It never reaches the user."""


class Meter:
    """Evaluates a target, counts the evaluations, and refuses a batch that exceeds the budget.

    NaN likelihoods are counted where the log prior is above `plausible`; further out, overflow in
    a far candidate says nothing about the model.
    """

    def __init__(self, target: Target, budget: float = np.inf, plausible: float = -np.inf) -> None:
        self.target, self.budget, self.plausible = target, budget, plausible
        self.evaluations = self.nans = 0

    def charge(self, count: int) -> None:
        if count and self.evaluations + count > self.budget:
            raise BudgetSpentError
        self.evaluations += count

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Climbs and scans go where no draw would, so their NaNs are not counted."""
        nans = self.nans
        yield
        self.nans = nans

    @contextmanager
    def venturing(self) -> Iterator[None]:
        """Probe so far out that the model need not be defined. If it raises, nothing is found."""
        with self.probing(), suppress(RuntimeError):
            yield

    def _admit(self, x: Array) -> tuple[Array, Array]:
        """The log prior, and the rows on which the likelihood is now paid for."""
        log_prior = self.target.log_prior(x)
        rows = np.flatnonzero(log_prior > -np.inf)
        self.charge(len(rows))
        return log_prior, rows

    def _points(self, x: Array, log_prior: Array, log_like: Array) -> Points:
        undefined = np.isnan(log_like)
        self.nans += int((log_prior[undefined] > self.plausible).sum())
        log_like[undefined] = -np.inf
        return Points(x, log_prior, log_like)

    def evaluate(self, x: Array, rng: Generator, seeds: Array | None = None) -> Points:
        """A random likelihood gets fresh `seeds` (n,), unless they are given."""
        log_prior, rows = self._admit(x)
        log_like = np.full(len(x), -np.inf)
        if len(rows):
            if self.target.random:
                seeds = rng.integers(2**53, size=len(rows)) if seeds is None else seeds[rows]
            log_like[rows] = self.target.log_likelihood(x[rows], seeds)
        return self._points(x, log_prior, log_like)

    def simulate(self, x: Array, seeds: Array) -> tuple[Points, Array]:
        """Points of positive prior density, and the summaries of their simulations."""
        self.charge(len(x))
        log_like, summaries = self.target.summaries(x, seeds)
        return self._points(x, self.target.log_prior(x), log_like), summaries

    def differentiate(self, x: Array) -> tuple[Points, Array, Array]:
        """The points, with the gradients of log prior and log likelihood; zero where undefined."""
        log_prior, rows = self._admit(x)
        log_like, slopes = np.full(len(x), -np.inf), np.zeros((2, *x.shape))
        if len(rows):
            log_like[rows], slopes[0, rows], slopes[1, rows] = self.target.gradients(x[rows])
        log_like[log_like == np.inf] = np.nan
        slopes[:, ~np.isfinite(slopes).all((0, 2))] = 0
        return self._points(x, log_prior, log_like), slopes[0], slopes[1]

    def survey(self, x: Array) -> tuple[Array, Array]:
        """The log posterior and its gradient, at probes."""
        with self.probing():
            points, of_prior, of_likelihood = self.differentiate(x)
        return points.log_target(1.0), of_prior + of_likelihood
