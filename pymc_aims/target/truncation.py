"""Draw by rejection from a prior that a transform truncates, such as that of an ordered variable.

For a hierarchical prior this is better than annealing to the density. Forward draws reach the neck
of its funnel, where annealing would lose mass.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.model import distributions
from pymc_aims.model.graphs import DIMENSION_PRESERVING_TRANSFORMS, Graphs, transform_names
from pymc_aims.target.potentials import (
    LOG_MASS_SE_GOAL,
    MAX_BATCH_DRAWS,
    MAX_BATCH_VALUES,
    MAX_BATCHES,
    MIN_ACCEPT_RATE,
)
from pymc_aims.utils.arrays import Array


def is_only_truncated(graphs: Graphs, names: Collection[str]) -> bool:
    """Return whether the variables' draws follow their density wherever a transform allows them."""
    model = graphs.model
    # A circular transform wraps values around, which is not a truncation.
    return not any(
        distributions.density_may_be_unnormalised(model[name]) for name in names
    ) and all(
        distributions.has_default_transform(model, model[name])
        or set(transform_names(model.rvs_to_transforms[model[name]]))
        <= DIMENSION_PRESERVING_TRANSFORMS - {"circular"}
        for name in names
    )


@dataclass(frozen=True)
class TruncatedPrior:
    """A truncated prior, which is drawn by rejecting some forward draws.

    `untruncated` returns forward draws, with NaN for each value that the transform excludes. It is
    asked for at most `batch` draws at a time. The mass is the share of draws that have no NaN.
    """

    log_mass: float
    log_mass_se: float
    untruncated: Callable[[int, Generator], Array]
    batch: int

    @classmethod
    def estimate(
        cls, untruncated: Callable[[int, Generator], Array], dim: int
    ) -> "TruncatedPrior | None":
        """Estimate the mass, or return None if too few draws are accepted for rejection to pay."""
        rng = np.random.default_rng(0)
        batch = min(MAX_BATCH_DRAWS, MAX_BATCH_VALUES // dim)
        kept = 0
        for count in range(1, MAX_BATCHES + 1):
            kept += int((~np.isnan(untruncated(batch, rng)).any(1)).sum())
            rate = kept / (count * batch)
            if rate < MIN_ACCEPT_RATE:
                return None
            se = np.sqrt((1 - rate) / kept)
            if se < LOG_MASS_SE_GOAL:
                break
        return cls(float(np.log(rate)), float(se), untruncated, batch)

    def draw(self, n: int, rng: Generator) -> Array:
        """Return `n` independent draws (n, dim)."""
        kept: list[Array] = []
        lacking = n
        while lacking > 0 or not kept:
            x = self.untruncated(min(int(lacking / np.exp(self.log_mass)) + 10, self.batch), rng)
            kept.append(x[~np.isnan(x).any(1)])
            lacking -= len(kept[-1])
        return np.vstack(kept)[:n]
