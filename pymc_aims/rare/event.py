"""An event under a density, in coordinates where that density is roughly standard normal."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.rare.scores import NormalScores
from pymc_aims.utils.arrays import Array, or_impossible


def least_margin(margins: Array) -> Array:
    """Return the least of each row's margins (n, k). One that is NaN counts as −inf."""
    return np.where(np.isnan(margins), -np.inf, margins).min(1)


class Trials(NamedTuple):
    """Points `z` (n, dim), with their log density `logp` (n,) and their `margins` (n, k)."""

    z: Array
    logp: Array
    margins: Array

    @property
    def least(self) -> Array:
        """The least margin of each point, and −inf where the density is zero."""
        return np.where(self.logp > -np.inf, least_margin(self.margins), -np.inf)

    @property
    def in_event(self) -> Array:
        """The log density, and −inf outside the event."""
        return np.where(self.least > 0, self.logp, -np.inf)

    def take(self, rows: Array) -> "Trials":
        return Trials(*(each[rows] for each in self))

    @classmethod
    def join(cls, parts: "list[Trials]") -> "Trials":
        width = max(each.margins.shape[1] for each in parts)
        # A batch with no possible point has a single column of NaN for its margins.
        parts = [
            each._replace(margins=np.broadcast_to(each.margins, (len(each.z), width)))
            for each in parts
        ]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Functions(Protocol):
    """A log density and the margins of an event, on batches of points (n, dim)."""

    costly_logp: bool  # whether the density runs a black box
    costly_margins: bool

    def both(self, x: Array) -> tuple[Array, Array]:
        """Return the log density (n,) and the margins (n, k), with one run of a shared solver."""

    def logp(self, x: Array) -> Array:
        """Return the log density alone."""

    def margins(self, x: Array) -> Array:
        """Return the margins alone, at points where the density is positive."""

    def draw_prior(self, n: int, rng: Generator) -> Array:
        """Draw points from which to search for the density's modes."""


@dataclass
class Event:
    """The event that all margins are positive, with draws of the density.

    Attributes
    ----------
    draws : array (n, dim)
        They may come from Markov chains, one after another.
    discrete : array (dim,)
        Marks the coordinates that stand for integers.
    standard : array (dim,)
        Marks the coordinates that are known to be standard normal, and independent of all others.
    normalised : bool
        Whether the density integrates to one, as a prior does.
    evaluations : int
        The points at which the density has been evaluated, or a black box of the margins.
    undefined : int
        The points of positive density at which a margin was NaN.
    """

    functions: Functions
    draws: Array
    discrete: Array
    standard: Array
    normalised: bool
    evaluations: int = 0
    undefined: int = 0

    @property
    def dim(self) -> int:
        return self.draws.shape[1]

    @cached_property
    def scores(self) -> NormalScores:
        """The map to coordinates `z`. An event that is only counted never needs it."""
        return NormalScores.of(self.draws, self.discrete, self.standard)

    def sample(self, n: int, rng: Generator) -> Array:
        """Return the scores of `n` random draws, with new values for the standard coordinates."""
        rows = np.resize(rng.permutation(len(self.draws)), n)
        z = self.scores.forward(self.draws[rows])
        z[:, self.standard] = rng.standard_normal((n, self.standard.sum()))
        return z

    def at(self, z: Array, scores: NormalScores | None = None) -> Trials:
        """Evaluate the points that have the scores `z`, under the event's own map by default."""
        x, log_det = (scores or self.scores).inverse(z)
        logp, margins = self.functions.both(x)
        logp = or_impossible(logp + log_det)
        self.evaluations += len(z)
        self.undefined += int((np.isnan(margins).any(1) & (logp > -np.inf)).sum())
        return Trials(z, logp, margins)

    def contains(self, x: Array) -> Array:
        """Return whether each of the draws `x` is in the event."""
        margins = self.functions.margins(x)
        self.evaluations += len(x) * self.functions.costly_margins
        self.undefined += int(np.isnan(margins).any(1).sum())
        return least_margin(margins) > 0
