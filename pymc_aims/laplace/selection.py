"""Propose the sets of model variables that Laplace's method could integrate out.

The latent variables are the large continuous arrays, together with the small normal or Student-t
variables that only add to those arrays' linear predictors, as regression coefficients do. The
hyperparameters that remain are typically scales, shapes and correlations.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, StudentTRV

from pymc_aims.graph.batched import DataError
from pymc_aims.graph.rules.registry import linalg_op_class
from pymc_aims.laplace.affine import find_predictor_uses, wrapped_op
from pymc_aims.laplace.jacobian import MAX_DENSE_LATENTS
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.model_density import ModelLatentDensity, evaluate_shapes
from pymc_aims.laplace.structure import Structure, find_structure
from pymc_aims.model import distributions
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.utils.arrays import MAX_DENSE_DIM, Array, robust_scale
from pymc_aims.utils.optional import optional_analysis

# An array with at least this many values is large. Smaller arrays are cheap to anneal, and more
# often have several modes.
MIN_LARGE_SIZE = 12
# If no array is that large, the largest arrays count as large, provided they have this many values.
MIN_FALLBACK_SIZE = 4
# If the prior draws of a transformed variable, such as a log scale, have a standard deviation above
# this, they are too diffuse to show where the density should be analysed.
MAX_INFORMATIVE_SD = 10.0
# Prior draws are clipped to this magnitude.
MAX_MAGNITUDE = 1e100
# The priors under which a small variable may be treated as a regression coefficient.
COEFFICIENT_PRIORS = (NormalRV, MvNormalRV, ZeroSumNormalRV, StudentTRV)


class ModelLatentVariables:
    """Implements `core.hints.LatentVariables` for a log density of `terms` plus a `constant`.

    The points cover the columns of the model's flat vector that the mask `sampled` marks, and the
    flat vector `context` supplies the other columns. The `draws` (n, dim) are points that show the
    range of each variable. `children` names the variables whose priors depend on other variables.
    """

    def __init__(
        self,
        graphs: Graphs,
        terms: Mapping[str, Variable],
        sampled: Array,
        context: Array,
        draws: Array,
        constant: float = 0.0,
        children: Collection[str] = (),
    ) -> None:
        self._graphs = graphs
        self._terms = terms
        self._sampled = sampled
        self._context = context
        self._draws = draws
        self._constant = constant
        self._children = children
        self._slots = [s for s in graphs.layout if s.size and sampled[s.start] and not s.discrete]
        # Caches each analysis, or the reason for which it failed.
        self._structures: dict[tuple[bytes, bool], Structure | str] = {}

    def _embed(self, x: Array) -> Array:
        """Return the model's flat vectors for the points `x` (n, dim)."""
        if self._sampled.all():
            return x
        flat = np.tile(self._context, (len(x), 1))
        flat[:, self._sampled] = x
        return flat

    def _has_linear_transform(self, name: str) -> bool:
        """Return whether the variable has no transform, or only the linear zero-sum transform."""
        transform = self._graphs.transforms[self._graphs.model[name]]
        return set(transform_names(transform)) <= {"zerosum"}

    def _with_coefficients(self, large: Collection[str], min_size: int) -> set[str]:
        """Return the `large` variables plus the small ones that act as regression coefficients.

        A small variable is left out if it enters another variable's term through a predictor that
        holds fewer than `min_size` latent values. It then acts nonlinearly on its own, as a log
        scale or a frequency does. The result is empty if its size would be below `min_size`.
        """
        model = self._graphs.model
        sizes = {slot.name: slot.size for slot in self._slots}

        def total_size(names: Collection[str]) -> int:
            return sum(sizes[name] for name in names)

        chosen = set(large) | {
            name
            for name, size in sizes.items()
            if size < min_size and self._has_linear_transform(name)
            if isinstance(distributions.core_op(model[name]), COEFFICIENT_PRIORS)
        }
        # Dropping a variable changes which expressions are affine, so drop one group at a time.
        while chosen:
            latents = {self._graphs.pieces[name]: name for name in chosen}
            for use in find_predictor_uses(self._terms, latents):
                is_small = use.variables.isdisjoint(large) and total_size(use.variables) < min_size
                enters_other_terms = bool(use.terms - use.variables)
                if is_small and enters_other_terms:
                    chosen -= use.variables
                    break
            else:
                break
        return chosen if total_size(chosen) >= min_size else set()

    def _candidate_names(self) -> Iterator[set[str]]:
        """Yield the names in each candidate set, the most inclusive first. A set may be empty."""
        largest = max((slot.size for slot in self._slots), default=0)
        min_size = largest if MIN_FALLBACK_SIZE <= largest < MIN_LARGE_SIZE else MIN_LARGE_SIZE
        large = [slot.name for slot in self._slots if slot.size >= min_size]
        if large:
            # Small arrays with hierarchical priors count as large too. Hyperparameters are sampled
            # without a gradient or a reparametrisation, which would miss the neck of their funnel.
            large += [
                s.name for s in self._slots if 1 < s.size < min_size and s.name in self._children
            ]
        yield self._with_coefficients(large, min_size)
        # Positive arrays may be the scales of the others, as under a horseshoe prior. So the second
        # candidate leaves constrained arrays among the hyperparameters.
        unconstrained = [name for name in large if self._has_linear_transform(name)]
        if unconstrained != large:
            yield self._with_coefficients(unconstrained, min_size)

    @cached_property
    def choices(self) -> tuple[Array, ...]:
        """The columns of each candidate set of latent variables, the most inclusive first."""
        masks = (self._graphs.layout.mask(names) for names in self._candidate_names() if names)
        return tuple(np.flatnonzero(mask[self._sampled]) for mask in masks)

    @cached_property
    def _moderate_draws(self) -> Array:
        """The draws, with normal values in place of those from very vague priors.

        Draws from a prior such as Gamma(0.001, 0.001) overflow, and so do their descendants' draws.
        """
        graphs = self._graphs
        draws = np.nan_to_num(self._draws).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        overflowed = np.abs(np.median(draws, 0)) == MAX_MAGNITUDE
        diffuse = np.zeros(graphs.layout.dim, bool)
        diffuse[self._sampled] = (robust_scale(draws) > MAX_INFORMATIVE_SD) | overflowed
        vague = {
            slot.name
            for slot in self._slots
            if diffuse[slot.span].any() and not self._has_linear_transform(slot.name)
        }
        if vague:
            for slot in self._slots:
                parents = distributions.free_ancestors(graphs.model, graphs.model[slot.name])
                if any(parent.name in vague for parent in parents):
                    vague.add(slot.name)
        normal = np.random.default_rng(0).normal(0, MAX_INFORMATIVE_SD / 2, draws.shape)
        replaced = graphs.layout.mask(vague)[self._sampled]
        return np.where(replaced, normal - np.median(normal, 0), draws)

    def _analyse(self, columns: Array, change_basis: bool) -> Structure:
        flat_columns = np.flatnonzero(self._sampled)[columns]
        names = [slot.name for slot in self._slots if np.isin(slot.span.stop - 1, flat_columns)]
        point = np.median(self._moderate_draws, axis=0)
        density = ModelLatentDensity(
            self._graphs, self._terms, names, self._sampled, self._embed, point, self._constant
        )
        return find_structure(density, self._moderate_draws, change_basis)

    def structure(self, columns: Array, change_basis: bool = True) -> Structure:
        """Return the cached analysis with `columns` as the latent variables.

        Raise `UnsuitedError` if it failed. See `find_structure` for `change_basis`.
        """
        key = columns.astype(int).tobytes(), change_basis
        if key not in self._structures:
            try:
                with np.errstate(all="ignore"):
                    self._structures[key] = self._analyse(columns, change_basis)
            except UnsuitedError as error:
                self._structures[key] = str(error)
            except (NotImplementedError, DataError, np.linalg.LinAlgError) as error:
                self._structures[key] = f"their part of the graph could not be analysed ({error!r})"
        result = self._structures[key]
        if isinstance(result, str):
            raise UnsuitedError(result)
        return result


def prior_latent_variables(
    density: LogDensity, draws: Array, constant: float = 0.0
) -> ModelLatentVariables | None:
    """Return the variables that may be integrated out of a prior `density` plus a `constant`.

    The `draws` (n, dim) show the range of the variables. The result is None if the density has
    pseudo-priors (substitutes for priors, see `model/density.py`), which are not terms of the
    graph, or if it calls a black box (a user's code) and is small enough to sample whole.
    """
    has_pseudo_priors = (density.pseudo_prior.columns & density.columns).any()
    if has_pseudo_priors or (density.black_box and draws.shape[1] <= MAX_DENSE_DIM):
        return None
    return ModelLatentVariables(
        density.graphs, density.terms, density.columns, density.context, draws, constant
    )


@optional_analysis(int, DataError)
def largest_cholesky_size(graphs: Graphs) -> int:
    """Return the number of rows of the largest Cholesky factor in the model's density.

    This lets a model whose covariance is too large to factorise be refused before its prior is
    drawn from. The result is 0 if no variable has more than `MAX_DENSE_LATENTS` values.
    """
    if max(slot.size for slot in graphs.layout if slot.name in graphs.names) <= MAX_DENSE_LATENTS:
        return 0
    nodes = toposort(list(graphs.terms.values()))
    cholesky = linalg_op_class("Cholesky")
    matrices = [node.inputs[0] for node in nodes if isinstance(wrapped_op(node.op), cholesky)]
    shapes = evaluate_shapes(graphs, matrices, np.zeros(graphs.layout.dim))
    return max((shape[-1] for shape in shapes), default=0)
