"""Draw by rejection from a prior that a transform truncates, such as that of an ordered variable.

Forward draws follow a hierarchy into the neck of its funnel, where annealing would lose mass.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.model import support
from pymc_aims.model.graphs import FULL_RANK, Graphs, transform_names
from pymc_aims.target.potentials import (
    BATCH_DRAWS,
    BATCH_VALUES,
    MAX_BATCHES,
    MIN_ACCEPT_RATE,
    WANTED_SE,
)
from pymc_aims.utils.arrays import Array


def is_only_truncated(graphs: Graphs, names: Collection[str]) -> bool:
    """Return whether the variables' draws follow their density wherever a transform allows them."""
    model = graphs.model
    return not any(support.unverified_density(model[name]) for name in names) and all(
        support.has_default_transform(model, model[name])
        or set(transform_names(model.rvs_to_transforms[model[name]])) <= FULL_RANK - {"circular"}
        for name in names
    )


@dataclass(frozen=True)
class Truncated:
    """The draws of `untruncated` that hold no NaN, which marks a value that is excluded."""

    log_mass: float
    log_mass_se: float
    untruncated: Callable[[int, Generator], Array]
    batch: int

    @classmethod
    def measured(
        cls, untruncated: Callable[[int, Generator], Array], dim: int
    ) -> "Truncated | None":
        """Count the draws that are kept. Return None if they are too few for rejection to pay."""
        rng, batch = np.random.default_rng(0), min(BATCH_DRAWS, BATCH_VALUES // dim)
        kept = 0
        for count in range(1, MAX_BATCHES + 1):
            kept += int((~np.isnan(untruncated(batch, rng)).any(1)).sum())
            if (rate := kept / (count * batch)) < MIN_ACCEPT_RATE:
                return None
            if (se := np.sqrt((1 - rate) / kept)) < WANTED_SE:
                break
        return cls(float(np.log(rate)), float(se), untruncated, batch)

    def draw(self, n: int, rng: Generator) -> Array:
        kept, lacking = list[Array](), n
        while lacking > 0 or not kept:
            x = self.untruncated(min(int(lacking / np.exp(self.log_mass)) + 10, self.batch), rng)
            kept.append(x[~np.isnan(x).any(1)])
            lacking -= len(kept[-1])
        return np.vstack(kept)[:n]
