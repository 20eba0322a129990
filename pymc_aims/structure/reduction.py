"""All of a model's reductions, and the way back from their draws to the model as written."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.collapsed.route import Collapse
from pymc_aims.annealing.folding import Domain, shuffled
from pymc_aims.annealing.state import Chain
from pymc_aims.base.arrays import Array
from pymc_aims.evaluation.batched import Batched
from pymc_aims.evaluation.black_boxes import black_boxes
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.structure.axes import Axes
from pymc_aims.structure.summing import Summed, sum_out
from pymc_aims.structure.symmetries import Finder

logger = logging.getLogger("pymc")

ROUGH_DRAWS = 200  # from the prior, which show how far a count may reach
MAX_UNSUMMED = 100_000  # dimensions; those draws then take 160 MB
CHECKED_DRAWS = 200  # from the posterior, which show whether it reached further


def _rough_draws(graphs: Graphs, rng: Generator) -> Array:
    """Prior draws, with standard normals for what is improper or falls outside a transform."""
    x = rng.standard_normal((ROUGH_DRAWS, graphs.layout.dim))
    names = [name for name in graphs.names if not support.improper(graphs.model[name])]
    drawn = Batched(graphs.flat, graphs.draws(names))(x, rng)
    columns = graphs.layout.mask(names)
    x[:, columns] = np.where(np.isfinite(drawn), drawn, x[:, columns])
    return x


def _sum_all(graphs: Graphs, allowed: Collection[str] | None) -> list[Summed]:
    """Children before their parents. One variable is always left to sample."""
    slots = [s for s in graphs.layout if s.discrete and (allowed is None or s.name in allowed)]
    if not slots or any(black_boxes(graphs.factors.values())):
        return []
    found, rng, draws = list[Summed](), np.random.default_rng(0), None
    for slot in reversed(slots):
        current = found[-1].graphs if found else graphs
        try:
            with np.errstate(all="ignore"):
                draws = _rough_draws(graphs, rng) if draws is None else draws
                summed = sum_out(current, slot, draws, rng) if len(current.names) > 1 else None
        except Exception as error:  # a fault of the model's own shows again, with its name
            logger.debug("AIMS does not sum %r out: %s", slot.name, error)
            continue
        found += filter(None, [summed])
    return found


@dataclass(frozen=True)
class Reduction:
    """`graphs` are what is left to sample of the `original`. Each chain finds its symmetries."""

    original: Graphs
    graphs: Graphs
    summed: Sequence[Summed] = ()
    finder: Finder | None = None

    @classmethod
    def of(cls, graphs: Graphs, allowed: Collection[str] | None = None) -> "Reduction":
        """Only the `allowed` variables are summed out, if they are given."""
        summed = _sum_all(graphs, allowed) if graphs.layout.dim <= MAX_UNSUMMED else []
        left = summed[-1].graphs if summed else graphs
        support.check_size(left.layout, left.names)
        return cls(graphs, left, summed, Finder(Axes(left)))

    @property
    def names(self) -> list[str]:
        """Of the variables that are summed out."""
        return [each.slot.name for each in self.summed]

    @property
    def columns(self) -> Array:
        """Marks the sampled ones among those of a whole flat vector."""
        return self.graphs.layout.mask(self.graphs.names)

    def _whole(self, x: Array, rng: Generator, stages: Sequence[Summed]) -> Array:
        full = np.zeros((len(x), self.graphs.layout.dim))
        full[:, self.columns] = x
        for summed in reversed(stages):
            full = summed.restored(full, rng)
        return full

    def restored(self, chain: Chain, x: Array, order: Domain | None, rng: Generator) -> Array:
        """Points of the chain as whole flat vectors, in all copies or in the given `order`."""
        x = shuffled(chain.symmetries, x, rng) if order is None else order.fold(x)
        return self._whole(x, rng, self.summed)

    def symptoms(self, draws: Array) -> tuple[str, ...]:
        """Of sums that do not hold at the posterior."""
        rng = np.random.default_rng(0)
        few = draws[rng.integers(len(draws), size=CHECKED_DRAWS)]
        with np.errstate(all="ignore"):
            return tuple(
                f"{each.slot.name!r} was summed out, but at the posterior its elements depend on "
                "each other, or lie far beyond their prior. Pass Adaptive(structure=False)."
                for k, each in enumerate(self.summed)
                if not each.holds(self._whole(few, rng, self.summed[k:]))
            )

    def describe(self, chains: Sequence[Chain]) -> str:
        found = [f"{name!r} is summed out" for name in self.names]
        for state in (c.route_state for c in chains if isinstance(c.route_state, Collapse)):
            columns = state.setup.ties.columns
            found += [
                f"{slot.name!r} is integrated out, and drawn back"
                for slot in self.graphs.layout
                if self.graphs.layout.mask([slot.name])[self.columns][columns].any()
            ]
        if self.finder is not None:
            found += [self.finder.describe(s) for c in chains for s in c.symmetries]
        return "; ".join(dict.fromkeys(found))
