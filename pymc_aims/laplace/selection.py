"""Choose the variables that Laplace's method may integrate out.

They are the large real arrays, and the small normal or Student-t variables that only add to those
arrays' predictors, as regression coefficients do. What is left are scales, shapes and correlations.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from pymc_aims.graph.batched import DataError
from pymc_aims.laplace.affine import kinds, uses
from pymc_aims.laplace.jacobian import MAX_DENSE_LATENTS
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.model_density import ModelLatent, shapes_of
from pymc_aims.laplace.structure import Structure, find_structure
from pymc_aims.model import support
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.utils.arrays import MAX_DENSE, Array, robust_spread
from pymc_aims.utils.guesses import guess

LARGE = 12  # values; fewer are cheap to anneal, and more often have several modes
SMALLEST = 4  # values that count as large where no array has more
VAGUE = 10.0  # spread of a logarithm, beyond which its draws do not show where to look
COEFFICIENTS = ("NormalRV", "MvNormalRV", "ZeroSumNormalRV", "StudentTRV")


class ModelLatentVariables:
    """See `core.target`. The density is the sum of the `terms` and a `constant`.

    Its points have the columns that `among` marks, and the `context` has the others. `drawn` are
    such points (n, dim), that show the range of each variable. `children` names the variables
    of a hierarchy that have parents.
    """

    def __init__(
        self,
        graphs: Graphs,
        terms: Mapping[str, Variable],
        among: Array,
        context: Array,
        drawn: Array,
        constant: float = 0.0,
        children: Collection[str] = (),
    ) -> None:
        self._children = children
        self._graphs, self._terms, self._constant = graphs, terms, constant
        self._among, self._context, self._drawn = among, context, drawn
        self._slots = [s for s in graphs.layout if s.size and among[s.start] and not s.discrete]
        self._found: dict[tuple[bytes, bool], Structure | str] = {}

    def embedded(self, x: Array) -> Array:
        if self._among.all():
            return x
        full = np.tile(self._context, (len(x), 1))
        full[:, self._among] = x
        return full

    def _is_linear(self, name: str) -> bool:
        """Whether the variable is stored on its own scale, or on a linear map of that."""
        return set(transform_names(self._graphs.transforms[self._graphs.model[name]])) <= {
            "zerosum"
        }

    def _with_coefficients(self, large: Collection[str], least: int) -> set[str]:
        """A small variable is dropped where its predictor has too few locals to be theirs."""
        model, sizes = self._graphs.model, {slot.name: slot.size for slot in self._slots}
        chosen = set(large) | {
            name
            for name, size in sizes.items()
            if size < least and self._is_linear(name)
            if type(support.core_op(model[name])).__name__ in COEFFICIENTS
        }
        while chosen:
            pieces = {self._graphs.pieces[name]: name for name in chosen}
            alone = (
                use.variables
                for use in uses(self._terms, pieces)
                if use.variables.isdisjoint(large)
                if sum(map(sizes.__getitem__, use.variables)) < least and use.terms - use.variables
            )
            if (dropped := next(alone, None)) is None:
                break
            chosen -= dropped
        return chosen if sum(map(sizes.__getitem__, chosen)) >= least else set()

    def _choices(self) -> Iterator[set[str]]:
        largest = max((slot.size for slot in self._slots), default=0)
        least = largest if SMALLEST <= largest < LARGE else LARGE
        large = [slot.name for slot in self._slots if slot.size >= least]
        if large:
            # A small hierarchy goes with them. Among the hyperparameters, which are sampled without
            # a gradient or a reparametrisation, it would lose the neck of its funnel.
            large += [
                s.name for s in self._slots if 1 < s.size < least and s.name in self._children
            ]
        yield self._with_coefficients(large, least)
        # Positive arrays may be the scales of the others, as under a horseshoe.
        if (linear := list(filter(self._is_linear, large))) != large:
            yield self._with_coefficients(linear, least)

    @cached_property
    def choices(self) -> tuple[Array, ...]:
        masks = (self._graphs.layout.mask(names) for names in self._choices() if names)
        return tuple(np.flatnonzero(mask[self._among]) for mask in masks)

    @cached_property
    def _range(self) -> Array:
        """The draws, but for those of vague priors such as Gamma(0.001, 0.001), which overflow."""
        graphs, drawn = self._graphs, np.nan_to_num(self._drawn).clip(-1e100, 1e100)
        wide = np.zeros(graphs.layout.dim, bool)
        wide[self._among] = (robust_spread(drawn) > VAGUE) | (np.abs(np.median(drawn, 0)) == 1e100)
        vague = {s.name for s in self._slots if wide[s.span].any() and not self._is_linear(s.name)}
        for slot in self._slots if vague else ():
            parents = support.parents(graphs.model, graphs.model[slot.name])
            vague |= {slot.name for parent in parents if parent.name in vague}
        tame = np.random.default_rng(0).normal(0, VAGUE / 2, drawn.shape)
        return np.where(graphs.layout.mask(vague)[self._among], tame - np.median(tame, 0), drawn)

    def _structure(self, columns: Array, filters: bool) -> Structure:
        starts = np.flatnonzero(self._among)[columns]
        names = [slot.name for slot in self._slots if np.isin(slot.span.stop - 1, starts)]
        point = np.median(self._range, axis=0)
        latent = ModelLatent(
            self._graphs, self._terms, names, self._among, self.embedded, point, self._constant
        )
        return find_structure(latent, self._range, filters)

    def structure(self, columns: Array, filters: bool = True) -> Structure:
        if (key := (columns.astype(int).tobytes(), filters)) not in self._found:
            try:
                with np.errstate(all="ignore"):
                    self._found[key] = self._structure(columns, filters)
            except UnsuitedError as error:
                self._found[key] = str(error)
            except (NotImplementedError, DataError, np.linalg.LinAlgError) as error:
                self._found[key] = f"their part of the graph could not be read ({error!r})"
        if isinstance(found := self._found[key], str):
            raise UnsuitedError(found)
        return found


def latents_of(
    density: LogDensity, rough: Array, constant: float = 0.0
) -> ModelLatentVariables | None:
    """Return the variables that may be integrated out of a prior `density` plus a `constant`.

    `rough` (n, dim) shows the range of the variables. There are none if the density has
    pseudo-priors, which are not terms of the graph, or is a black box that is small enough to
    sample whole.
    """
    has_pseudo_priors = (density.pseudo_prior.columns & density.columns).any()
    if has_pseudo_priors or (density.black_box and rough.shape[1] <= MAX_DENSE):
        return None
    return ModelLatentVariables(
        density.graphs, density.terms, density.columns, density.context, rough, constant
    )


@guess(int, DataError)
def largest_factor(graphs: Graphs) -> int:
    """The order of the largest Cholesky factor in the density, if it may be over the limit."""
    if max(slot.size for slot in graphs.layout if slot.name in graphs.names) <= MAX_DENSE_LATENTS:
        return 0
    nodes = toposort(list(graphs.terms.values()))
    matrices = [node.inputs[0] for node in nodes if "Cholesky" in kinds(node)]
    shapes = shapes_of(graphs, matrices, np.zeros(graphs.layout.dim))
    return max((shape[-1] for shape in shapes), default=0)
