"""The log prior density of some of a model's variables."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.workload import Workload
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import digest
from pymc_aims.proposals.mixture import log_t_constant
from pymc_aims.utils.arrays import Array, or_impossible

PSEUDO_PRIOR_DF = (
    4.0  # heavy enough to reach a far posterior, and too light to overflow a logarithm
)
PSEUDO_PRIOR_WIDTH = (
    5.0  # where nothing hints at one; the levels and the search find the true scale
)
# Where a density that may be improper is cut off, as stored and on a transformed (log) scale.
# Draws that come near are running away, and the sampler's arithmetic is still sound there.
FARTHEST, FARTHEST_LOG = 1e14, 100.0


@dataclass(frozen=True)
class PseudoPrior:
    """Student-t priors for variables that have no proper prior term of their own.

    The likelihood gives them back, so the posterior and the evidence stay as they are.
    """

    names: frozenset[str]
    columns: Array  # (dim,), a mask of the whole flat vector
    centres: Array  # (dim,)
    widths: Array
    limits: Array  # of each coordinate's size

    @classmethod
    def of(cls, graphs: Graphs, names: Collection[str], cut: Collection[str] = ()) -> "PseudoPrior":
        """The variables `cut` may be improper, whether they have a stand-in or not."""
        layout = graphs.layout
        logs = layout.mask({slot.name for slot in layout if slot.name != slot.value_name})
        limits = np.where(layout.mask(cut), np.where(logs, FARTHEST_LOG, FARTHEST), np.inf)
        widths = np.full(layout.dim, PSEUDO_PRIOR_WIDTH)
        return cls(frozenset(names), layout.mask(names), 0 * widths, widths, limits)

    def without(self, graphs: Graphs, names: Collection[str]) -> "PseudoPrior":
        """Return the same pseudo-priors, less those of variables that have proved to be proper."""
        mask = graphs.layout.mask(names)
        return replace(
            self,
            names=self.names.difference(names),
            columns=self.columns & ~mask,
            limits=np.where(mask, np.inf, self.limits),
        )

    def running_away(self, x: Array, among: Array) -> bool:
        """Whether draws of the columns `among` spread as far as they are let."""
        return bool((np.quantile(np.abs(x), 0.99, axis=0) > self.limits[among] / 2).any())

    def log_density(self, full: Array, among: Array) -> Array | float:
        """Of the columns that the mask `among` has too."""
        if not (own := self.columns & among).any():
            return 0.0
        scores = (full[:, own] - self.centres[own]) / self.widths[own]
        terms = log_t_constant(PSEUDO_PRIOR_DF, 1) - np.log(self.widths[own])
        return (terms - (PSEUDO_PRIOR_DF + 1) / 2 * np.log1p(scores**2 / PSEUDO_PRIOR_DF)).sum(1)

    def gradient(self, full: Array) -> Array:
        offsets = full - self.centres
        grads = -(PSEUDO_PRIOR_DF + 1) * offsets / (PSEUDO_PRIOR_DF * self.widths**2 + offsets**2)
        return np.where(self.columns, grads, 0.0)

    def draw_into(self, full: Array, rng: Generator) -> None:
        scores = rng.standard_t(PSEUDO_PRIOR_DF, (len(full), self.columns.sum()))
        full[:, self.columns] = self.centres[self.columns] + self.widths[self.columns] * scores


class LogDensity:
    """The sum of the named variables' log priors and of the `potentials`.

    A value that is not finite counts as zero density.
    """

    def __init__(
        self,
        graphs: Graphs,
        names: Collection[str],
        context: Array,
        pseudo_prior: PseudoPrior,
        potentials: Collection[str] = (),
    ) -> None:
        self.columns, self.context, self.pseudo_prior = (
            graphs.layout.mask(names),
            context,
            pseudo_prior,
        )
        self.layout = graphs.layout
        groups = support.stages(graphs.model, set(names) - pseudo_prior.names)
        groups += [sorted(potentials)] if potentials else []
        terms = [{name: graphs.terms[name] for name in group} for group in groups]
        self.stages = [graphs.function(each) for each in terms]
        self.graphs = graphs
        self.terms = {name: term for group in terms for name, term in group.items()}
        self.black_box = any(any(black_boxes(each.values())) for each in terms)

    def embedded(self, x: Array) -> Array:
        """Whole flat vectors: `x` in the named variables' columns, the context in the others."""
        if self.columns.all():
            return x
        full = np.tile(self.context, (len(x), 1))
        full[:, self.columns] = x
        return full

    def fingerprint(self) -> Hashable:
        """Equal for equal densities, or None if a black box hides that."""
        arrays = [self.columns, self.context, self.pseudo_prior.centres, self.pseudo_prior.widths]
        arrays += [self.pseudo_prior.columns, self.pseudo_prior.limits]
        arrays += [v[0] if v.dtype == object else v for each in self.stages for v in each.data]
        bodies = [stage.body for stage in self.stages]
        return None if self.black_box else (*bodies, *map(digest, arrays))

    def __call__(self, x: Array, workload: Workload | None = None) -> Array:
        full = self.embedded(x)
        with np.errstate(over="ignore", invalid="ignore"):
            pseudo_prior = self.pseudo_prior.log_density(full, self.columns)
            within = (np.abs(x) < self.pseudo_prior.limits[self.columns]).all(1)  # and so finite
            total = np.where(within, pseudo_prior, -np.inf)
            for k, stage in enumerate(self.stages):
                if len(alive := np.flatnonzero(total > -np.inf)):
                    name = f"prior, stage {k}" if k else "prior"
                    compiled = workload is not None and workload.compiles(name, stage, len(alive))
                    values = stage(full if len(alive) == len(x) else full[alive], None, compiled)
                    total[alive] += or_impossible(values.sum(1))
        return total
