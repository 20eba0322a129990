"""Keep hold of a small region of high density that a single point has stumbled on.

One point cannot shape a fit, so the next candidates would miss the region and it would be
forgotten. The search for modes finds smooth peaks; this also serves plateaus, edges and integers.
Walkers spread from the point through the region that the reference fails to cover, and a normal
fitted to them stays in the reference from then on.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.state import Notes
from pymc_aims.annealing.target import Meter
from pymc_aims.arrays import Array, systematic
from pymc_aims.reference.mixture import Mixture
from pymc_aims.reference.whitening import whitening

OUTLYING = (2.0, 4.0)  # a ratio stands out by this much plus so many spreads of the log ratios
WALKERS, STEPS = 24, 30
ISOLATED = 0.1  # acceptance of ordinary steps, under which a point is in a region of its own
MAX_PATCHES = 6  # the oldest goes first, as the fit has had time to take it over
PATCH_DF = 5.0


@dataclass(frozen=True)
class Patches:
    means: Array  # (patches, dim)
    whitenings: Array  # (patches, dim, dim)

    @classmethod
    def from_notes(cls, notes: Notes, dim: int) -> "Patches":
        none = np.empty((0, dim, dim))
        return cls(notes.get("patches.means", none[:, 0]), notes.get("patches.whitenings", none))

    def to_notes(self) -> Notes:
        return {"patches.means": self.means, "patches.whitenings": self.whitenings}

    def joined(self, other: "Patches") -> "Patches":
        pairs = zip(self.to_notes().values(), other.to_notes().values(), strict=True)
        return Patches(*(np.concatenate(pair)[-MAX_PATCHES:] for pair in pairs))

    @property
    def mixture(self) -> Mixture | None:
        count = len(self.means)
        return (
            Mixture(np.full(count, 1 / count), self.means, self.whitenings, PATCH_DF)
            if count
            else None
        )


def _whitening(x: Array, size: int) -> Array:
    return whitening(np.atleast_2d(np.cov(x.T)) + 1e-200 * np.eye(x.shape[1]), size)[0]


def find_patch(
    reference: Reference, anchors: Population, beta: float, meter: Meter, rng: Generator
) -> Patches | None:
    """A patch around the anchor that the reference covers worst, if that one is isolated."""
    heavy = anchors.points[np.flatnonzero(anchors.weights * anchors.size > 0.3)[:2000]]
    if meter.target.random or not len(heavy):
        return None
    usual = anchors.points[systematic(anchors.weights, 200, 0.5)]
    ratios, typical = np.split(
        reference.log_ratios(Points.join([heavy, usual]), beta), [len(heavy)]
    )
    low, high = np.quantile(typical, [0.2, 0.5])  # the upper half may be the region itself
    if not ratios.max() - high > OUTLYING[0] + OUTLYING[1] * (high - low):
        return None
    floor, dim = (ratios.max() + high) / 2, meter.target.dim
    walkers = heavy[np.full(WALKERS, ratios.argmax())]
    root, cloud = np.linalg.inv(_whitening(usual.x, len(usual))) / np.sqrt(dim), []
    for step in range(STEPS):
        proposed = meter.evaluate(walkers.x + rng.standard_normal((WALKERS, dim)) @ root.T, rng)
        taken = proposed.log_target(beta) + rng.standard_exponential(WALKERS) > walkers.log_target(
            beta
        )
        if step == 0 and taken.mean() > ISOLATED:
            return None
        taken &= reference.log_ratios(proposed, beta) > floor
        walkers = walkers.updated(taken, proposed)
        cloud.append(walkers.x)
        root = root * np.exp(2.5 * min(taken.mean() - 0.35, 0.3))
    x = np.vstack(cloud[STEPS // 2 :])
    if len(np.unique(x[:, 0])) < WALKERS:
        return None
    return Patches(x.mean(0)[None], _whitening(x, WALKERS)[None])
