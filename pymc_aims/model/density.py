"""Evaluate the log prior density of some of a model's variables, with pseudo-priors where needed.

In this file, `full` is a batch of complete flat vectors (n, dim), and `x` has only the columns of
the variables in question.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.workload import Workload
from pymc_aims.model import distributions
from pymc_aims.model.data_digests import digest
from pymc_aims.model.graphs import Graphs
from pymc_aims.proposals.mixture import log_t_normalising_constant
from pymc_aims.utils.arrays import Array, finite_or_neg_inf

# The degrees of freedom of a pseudo-prior. Its tails must be heavy enough to reach a distant
# posterior, but light enough that a draw on a log scale does not overflow when it is exponentiated.
PSEUDO_PRIOR_DF = 4.0
# The scale of a pseudo-prior when nothing suggests another. It need not be accurate, because
# annealing and the search for modes find the posterior's scale.
DEFAULT_PSEUDO_PRIOR_SCALE = 5.0
# A density that may be improper is set to zero beyond these absolute values. The second is for
# transformed variables, which are usually logarithms. The limits are large enough that only
# diverging draws come near them, and small enough that the sampler's arithmetic stays accurate.
MAX_UNTRANSFORMED_VALUE = 1e14
MAX_TRANSFORMED_VALUE = 100.0


@dataclass(frozen=True)
class PseudoPrior:
    """Independent Student-t priors for the variables that have no proper prior term of their own.

    Annealing must start from a distribution that can be sampled. The likelihood is divided by these
    densities, so the posterior and the evidence do not change.

    Attributes
    ----------
    names : frozenset of str
        The variables that have a pseudo-prior.
    columns : (dim,) array of bool
        The mask of their coordinates in the flat vector.
    centres, scales : (dim,) arrays
        The locations and scales of the Student-t densities. Only the `columns` are used.
    limits : (dim,) array
        The absolute value at which the prior of each coordinate is cut off, or infinity.
    """

    names: frozenset[str]
    columns: Array
    centres: Array
    scales: Array
    limits: Array

    @classmethod
    def of(
        cls, graphs: Graphs, names: Collection[str], maybe_improper: Collection[str] = ()
    ) -> "PseudoPrior":
        """Return pseudo-priors for the named variables, centred at zero with the default scale.

        The variables in `maybe_improper` get finite limits, whether or not they are among `names`.
        """
        layout = graphs.layout
        transformed = layout.mask({slot.name for slot in layout if slot.name != slot.value_name})
        finite_limits = np.where(transformed, MAX_TRANSFORMED_VALUE, MAX_UNTRANSFORMED_VALUE)
        return cls(
            names=frozenset(names),
            columns=layout.mask(names),
            centres=np.zeros(layout.dim),
            scales=np.full(layout.dim, DEFAULT_PSEUDO_PRIOR_SCALE),
            limits=np.where(layout.mask(maybe_improper), finite_limits, np.inf),
        )

    def without(self, graphs: Graphs, names: Collection[str]) -> "PseudoPrior":
        """Return a copy without the pseudo-priors and limits of the named variables."""
        mask = graphs.layout.mask(names)
        return replace(
            self,
            names=self.names.difference(names),
            columns=self.columns & ~mask,
            limits=np.where(mask, np.inf, self.limits),
        )

    def approaches_limits(self, x: Array, mask: Array) -> bool:
        """Return whether the draws approach the limits, which suggests an improper density.

        `x` (n, mask.sum()) has the columns in `mask`. The test is whether 1% of the draws of any
        column lie beyond half of its limit.
        """
        return bool((np.quantile(np.abs(x), 0.99, axis=0) > self.limits[mask] / 2).any())

    def log_density(self, full: Array, mask: Array) -> Array | float:
        """Return the log density (n,) of the pseudo-priors in `mask`, or 0.0 if there are none."""
        columns = self.columns & mask
        if not columns.any():
            return 0.0
        z = (full[:, columns] - self.centres[columns]) / self.scales[columns]
        constants = log_t_normalising_constant(PSEUDO_PRIOR_DF, 1) - np.log(self.scales[columns])
        return (constants - (PSEUDO_PRIOR_DF + 1) / 2 * np.log1p(z**2 / PSEUDO_PRIOR_DF)).sum(1)

    def gradient(self, full: Array) -> Array:
        """Return the gradient (n, dim) of the log density, which is zero outside `columns`."""
        offsets = full - self.centres
        grads = -(PSEUDO_PRIOR_DF + 1) * offsets / (PSEUDO_PRIOR_DF * self.scales**2 + offsets**2)
        return np.where(self.columns, grads, 0.0)

    def draw_into(self, full: Array, rng: Generator) -> None:
        """Overwrite the `columns` of `full` with draws from the pseudo-priors."""
        z = rng.standard_t(PSEUDO_PRIOR_DF, (len(full), self.columns.sum()))
        full[:, self.columns] = self.centres[self.columns] + self.scales[self.columns] * z


class LogDensity:
    """The sum of the log priors of the named variables and of the named `potentials`.

    A variable that has a pseudo-prior contributes that density in place of its own term. All other
    free variables are held at their values in the flat vector `context` (dim,).

    Attributes
    ----------
    columns : (dim,) array of bool
        The mask of the named variables.
    terms : dict
        The model's terms that are part of the sum, by name.
    stages : list of BatchedFunction
        Functions that evaluate the terms in groups. Each is called only at the points that the
        earlier groups allow, so that an invalid integer is never used as an index.
    black_box : bool
        Whether any of the terms calls a black box.
    """

    def __init__(
        self,
        graphs: Graphs,
        names: Collection[str],
        context: Array,
        pseudo_prior: PseudoPrior,
        potentials: Collection[str] = (),
    ) -> None:
        self.graphs = graphs
        self.layout = graphs.layout
        self.columns = graphs.layout.mask(names)
        self.context = context
        self.pseudo_prior = pseudo_prior
        name_groups = distributions.evaluation_order(graphs.model, set(names) - pseudo_prior.names)
        if potentials:
            name_groups.append(sorted(potentials))
        term_groups = [{name: graphs.terms[name] for name in group} for group in name_groups]
        self.stages = [graphs.function(group) for group in term_groups]
        self.terms = {name: term for group in term_groups for name, term in group.items()}
        self.black_box = any(black_boxes(self.terms.values()))

    def embed(self, x: Array) -> Array:
        """Return flat vectors (n, dim) with `x` in this density's columns and `context` elsewhere.

        If the density has all of the columns, the result is `x` itself and not a copy.
        """
        if self.columns.all():
            return x
        full = np.tile(self.context, (len(x), 1))
        full[:, self.columns] = x
        return full

    def cache_key(self) -> Hashable:
        """Return a cache key that is equal for densities with the same graphs and the same data.

        The key is None if the density calls a black box, whose behaviour the graph does not show.
        """
        pseudo_prior = self.pseudo_prior
        arrays = [self.columns, self.context, pseudo_prior.centres, pseudo_prior.scales]
        arrays += [pseudo_prior.columns, pseudo_prior.limits]
        for stage in self.stages:
            # A value that is not a NumPy array, such as a sparse matrix, is in an object array.
            arrays += [data[0] if data.dtype == object else data for data in stage.data]
        bodies = [stage.body for stage in self.stages]
        return None if self.black_box else (*bodies, *map(digest, arrays))

    def __call__(self, x: Array, workload: Workload | None = None) -> Array:
        """Return the log density (n,) at `x` (n, columns.sum()), or -inf where it is not finite.

        The `workload` decides when a stage is worth compiling. Without it, nothing is compiled.
        """
        full = self.embed(x)
        with np.errstate(over="ignore", invalid="ignore"):
            log_pseudo_prior = self.pseudo_prior.log_density(full, self.columns)
            # This comparison also rejects NaN and infinite coordinates.
            within_limits = (np.abs(x) < self.pseudo_prior.limits[self.columns]).all(1)
            logp = np.where(within_limits, log_pseudo_prior, -np.inf)
            for index, stage in enumerate(self.stages):
                rows = np.flatnonzero(logp > -np.inf)
                if not len(rows):
                    break
                name = f"prior, stage {index}" if index else "prior"
                compiled = workload is not None and workload.should_compile(name, stage, len(rows))
                values = stage(full if len(rows) == len(x) else full[rows], None, compiled)
                logp[rows] += finite_or_neg_inf(values.sum(1))
        return logp
