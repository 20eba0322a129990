"""All of a model's reductions, and the way back from their draws to the model as written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.diagnostics import Diagnostics
from pymc_aims.core.domain import Domain, shuffled
from pymc_aims.core.state import Chain
from pymc_aims.discrete.audit import check_sums
from pymc_aims.discrete.leaves import Leaf, leave_out
from pymc_aims.discrete.summing import Summed, sum_out
from pymc_aims.graph.batched import DataError, RowError
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.laplace.route import LaplaceState
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Slot
from pymc_aims.reduction.shortcuts import Shortcuts
from pymc_aims.symmetry.audit import check_symmetries
from pymc_aims.symmetry.axes import Axes
from pymc_aims.symmetry.detection import Finder
from pymc_aims.target.audit_density import AuditedDensity
from pymc_aims.utils.arrays import Array, spaced
from pymc_aims.utils.guesses import guess

ROUGH_DRAWS = 200  # from the prior, which show how far a count may reach
AUDITED_DRAWS = 100  # The sums are checked at this many posterior draws.
MAX_UNSUMMED = 100_000  # dimensions; those draws then take 160 MB


@guess(lambda: None, DataError, RowError)
def _rough_draws(graphs: Graphs, rng: Generator) -> Array | None:
    """Prior draws, with standard normals for what is improper or falls outside a transform."""
    x = rng.standard_normal((ROUGH_DRAWS, graphs.layout.dim))
    names = [name for name in graphs.names if not support.improper(graphs.model[name])]
    names = [name for name in names if name not in graphs.expensive]
    columns = graphs.layout.mask(names)
    drawn = graphs.function(graphs.draws(names)).or_nan(x, columns.sum(), rng)
    x[:, columns] = np.where(np.isfinite(drawn), drawn, x[:, columns])
    return x


@guess(lambda: None, DataError, RowError)
def summed_out(
    graphs: Graphs, slot: Slot, rough: Array, shortcuts: Shortcuts, rng: Generator
) -> Leaf | Summed | None:
    with np.errstate(all="ignore"):
        leaf = guess(lambda: None, DataError, RowError)(leave_out)(graphs, slot, rough, rng)
        return leaf or sum_out(graphs, slot, rough, shortcuts.ranges.get(slot.name, ()), rng)


@dataclass(frozen=True)
class ReducedModel:
    """`graphs` are what is left to sample of the `original`. Each chain finds its symmetries."""

    original: Graphs
    graphs: Graphs
    shortcuts: Shortcuts
    summed: Sequence[Leaf | Summed] = ()
    rough: Array | None = None  # whole draws from the prior, if anything is summed
    finder: Finder | None = None

    @classmethod
    def of(cls, original: Graphs, shortcuts: Shortcuts) -> "ReducedModel":
        """Children are summed before their parents. One variable is always left to sample."""
        slots = [s for s in original.layout if s.discrete and s.name not in shortcuts.unsummed]
        graphs, summed, rng, rough = original, list[Leaf | Summed](), np.random.default_rng(0), None
        if slots and graphs.layout.dim <= MAX_UNSUMMED:
            rough = None if any(black_boxes(graphs.factors.values())) else _rough_draws(graphs, rng)
        for slot in reversed(slots):
            if rough is not None and len(graphs.names) > 1:
                summed += filter(None, [summed_out(graphs, slot, rough, shortcuts, rng)])
                graphs = summed[-1].graphs if summed else graphs
        support.check_size(graphs.layout, graphs.names)
        finder = Finder(Axes(graphs)) if shortcuts.folding else None
        return cls(original, graphs, shortcuts, summed, rough, finder)

    @property
    def names(self) -> list[str]:
        """Of the variables that are summed out."""
        return [each.slot.name for each in self.summed]

    @property
    def columns(self) -> Array:
        """Marks the sampled ones among those of a whole flat vector."""
        return self.graphs.layout.mask(self.graphs.names)

    def whole(self, x: Array, rng: Generator) -> Array:
        """Whole flat vectors, with the summed variables drawn back."""
        full = np.zeros((len(x), self.graphs.layout.dim))
        full[:, self.columns] = x
        for summed in reversed(self.summed):
            full = summed.restored(full, rng)
        return full

    def restored(self, chain: Chain, x: Array, order: Domain | None, rng: Generator) -> Array:
        """Points of the chain as whole flat vectors, in all copies or in the given `order`."""
        return self.whole(
            shuffled(chain.symmetries, x, rng) if order is None else order.fold(x), rng
        )

    def audit(
        self, chains: Sequence[Chain], draws: Array, density: AuditedDensity, rng: Generator
    ) -> Diagnostics:
        """Check the chains' symmetries, and then the sums at some of their pooled `draws`."""
        if failed := check_symmetries(chains, density, rng):
            return failed
        if not (sums := [each for each in self.summed if isinstance(each, Summed)]):
            return ()
        assert self.rough is not None
        whole = self.whole(draws[spaced(len(draws), AUDITED_DRAWS)], rng)
        return check_sums(sums, whole, self.rough, rng)

    def describe(self, chains: Sequence[Chain]) -> str:
        found = [f"{name!r} is summed out" for name in self.names]
        for state in (c.route_state for c in chains if isinstance(c.route_state, LaplaceState)):
            columns = state.starts.columns
            found += [
                f"{slot.name!r} is integrated out, and drawn back"
                for slot in self.graphs.layout
                if self.graphs.layout.mask([slot.name])[self.columns][columns].any()
            ]
        if self.finder is not None:
            found += [self.finder.describe(s) for c in chains for s in c.symmetries]
        return "; ".join(dict.fromkeys(found))
