"""The generations of a hierarchical prior, from whose densities its funnels are read."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_aims.graph.batched import Batched
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.selection import ModelLatentVariables
from pymc_aims.laplace.structure import Structure
from pymc_aims.model import support
from pymc_aims.model.conditionals import ConditionalTerm, conditionals
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.identity import value_of
from pymc_aims.model.location_scale import normal_like
from pymc_aims.model.roles import data_arrays
from pymc_aims.utils.arrays import Array

MIN_LEAF = 4  # values; a smaller variable is more often a scale than a set of locals
MAX_NEIGHBOURS = 16  # numbers for each child that a prior may read, as a list of edges does
SATURATING = 1.5  # observations for each local, up to which the data put a weak floor under a noise


class ModelLayer:
    """Variables that are not each other's parents. See `annealing.target.Layer`.

    `terms` has the terms of each variable's conditional prior, and `above` names their parents.
    """

    def __init__(
        self,
        graphs: Graphs,
        terms: Mapping[str, Mapping[str, Variable]],
        above: set[str],
        density: LogDensity,
        drawn: Array,
    ) -> None:
        self.columns = np.flatnonzero(graphs.layout.mask(terms)[density.columns])
        self.parents = np.flatnonzero(graphs.layout.mask(above)[density.columns])
        self._density, self._graphs, self._drawn = density, graphs, drawn
        self._names, self._terms = list(terms), terms

    def _latents(self, terms: Mapping[str, Variable]) -> ModelLatentVariables:
        density = self._density
        return ModelLatentVariables(
            self._graphs, terms, density.columns, density.context, self._drawn
        )

    @cached_property
    def _as_written(self) -> ModelLatentVariables | None:
        """The layer's own terms, unless a Potential would call a black box at every point."""
        terms = {key: term for own in self._terms.values() for key, term in own.items()}
        potentials = [term for key, term in terms.items() if key not in self._names]
        return None if any(black_boxes(potentials)) else self._latents(terms)

    @cached_property
    def _as_normals(self) -> ModelLatentVariables | None:
        """Normal densities of the same locations and scales, if there are such for all terms."""
        graphs, terms = self._graphs, {}
        for name, own in self._terms.items():
            if graphs.costly or graphs.transforms[graphs.model[name]] is not None:
                return None
            drawn = self._density.embedded(self._drawn)
            if (term := normal_like(graphs, name, total(own.values()), drawn)) is None:
                return None
            terms[name] = term
        return self._latents(terms)

    def structure(self) -> Structure:
        if self._as_written is not None:
            with suppress(UnsuitedError):
                return self._as_written.structure(self.columns, filters=False)
        if self._as_normals is None:
            raise UnsuitedError("their prior has no gradient, and no location and scale")
        return self._as_normals.structure(self.columns, filters=False)

    @cached_property
    def _centres(self) -> Batched:
        return self._graphs.function({name: _centre(self._graphs, name) for name in self._names})

    def centred(self, x: Array) -> Array:
        centres, x = self._centres.or_nan(self._density.embedded(x), len(self.columns)), x.copy()
        x[:, self.columns] = np.nan_to_num(centres, posinf=0, neginf=0)
        return x


def _centre(graphs: Graphs, name: str) -> Variable:
    """A stored value that is typical given the parents: PyMC's own starting point, or zero."""
    rv, zero = graphs.model[name], graphs.pieces[name].zeros_like()
    try:
        centre = support_point(rv)
        if (transform := graphs.transforms[rv]) is not None:
            centre = transform.forward(centre, *rv.owner.inputs)
        (centre,) = graphs.of_flat(graphs.of_values([centre]))
    except NotImplementedError:
        return zero
    return centre


def _may_be_prior(graphs: Graphs, conditional: ConditionalTerm, has_parents: bool) -> bool:
    """Return whether a term of a Potential is worth reading as its children's prior.

    A term with many more data than children is a likelihood, which would be costly to maximise at
    every point. So is a term with any data, if the children have parents without it. A black box
    is taken for a prior only if its children have no other, and act on observed variables.
    """
    if conditional.potential in graphs.prior_potentials:
        return True
    if any(black_boxes([conditional.term])):
        model = graphs.model
        observed = graphs.read_by(
            graphs.terms[rv.name] for rv in model.observed_RVs if rv.name in graphs.terms
        )
        return all(
            name in observed and support.improper(model[name]) for name in conditional.children
        )
    size = int(graphs.layout.mask(conditional.children).sum())
    arrays = data_arrays(conditional.term, list(graphs.pieces.values()))
    sizes = [math.prod(each.shape) for each in arrays if not has_parents or each.dtype.kind == "f"]
    return max(sizes, default=0) <= (0 if has_parents else size * max(size, MAX_NEIGHBOURS))


def _generations(
    graphs: Graphs, names: Collection[str], potentials: Collection[str] | None = None
) -> tuple[dict[str, dict[str, Variable]], dict[str, set[str]]]:
    """Return the terms of each variable's conditional prior, and its parents in those.

    The terms include those of the `potentials`, by default all, that read as such a prior.
    """
    terms = {name: {name: graphs.terms[name]} for name in names}
    own = {name: set(graphs.read_by([graphs.terms[name]])) - {name} for name in names}
    if potentials is None:
        potentials = [each.name for each in graphs.model.potentials if each.name in graphs.terms]
    parents = own
    for number, each in enumerate(conditionals(graphs, potentials)):
        extended = parents | {name: parents[name] | each.parents for name in each.children}
        has_parents = any(own[name] for name in each.children)
        if each.parents and _is_acyclic(extended) and _may_be_prior(graphs, each, has_parents):
            parents = extended
            for name in each.children:
                terms[name][f"{each.potential}/{number}"] = each.term
    return terms, parents


def _is_acyclic(parents: Mapping[str, set[str]]) -> bool:
    try:
        TopologicalSorter(parents).prepare()
    except CycleError:
        return False
    return True


def layers(
    graphs: Graphs, density: LogDensity, drawn: Array, potentials: Collection[str] | None = None
) -> tuple[ModelLayer, ...]:
    """Return the density's continuous variables that have parents, the youngest first."""
    terms, parents = _generations(graphs, graphs.layout.names_in(density.columns), potentials)
    integers = {slot.name for slot in graphs.layout if slot.discrete}
    # An integer off its support could index out of bounds, and no prior guards these graphs.
    waiting = [n for n, above in parents.items() if above and not integers & {n, *above}]
    waiting, found = [name for name in waiting if name not in graphs.expensive], []
    while youngest := [n for n in waiting if not any(n in parents[other] for other in waiting)]:
        waiting = [name for name in waiting if name not in youngest]
        above = set().union(*(parents[name] for name in youngest))
        own = {name: terms[name] for name in youngest}
        found.append(ModelLayer(graphs, own, above, density, drawn))
    return tuple(found)


def children(graphs: Graphs) -> list[str]:
    """Return the names of the sampled variables whose priors depend on other sampled variables."""
    return [name for name, above in _generations(graphs, graphs.names)[1].items() if above]


def leaves(graphs: Graphs, density: LogDensity) -> Array:
    """The columns of the arrays that act on the likelihood alone, and that may be linear in it."""
    above = set().union(*_generations(graphs, graphs.names)[1].values())
    slots = [s for s in graphs.layout if s.name in graphs.names and s.name not in above]
    slots = [s for s in slots if not s.discrete and s.size >= MIN_LEAF]
    plain = [slot for slot in slots if slot.name == slot.value_name]
    mask = graphs.layout.mask({slot.name for slot in plain or slots})
    return np.flatnonzero(mask[density.columns])


def noises(graphs: Graphs, density: LogDensity, leaves: Array) -> Array:
    """The columns that set the noise of real data which the `leaves` are enough to match."""
    model, found = graphs.model, set[str]()
    mask = np.zeros(graphs.layout.dim, bool)
    mask[np.flatnonzero(density.columns)[leaves]] = True
    local = {slot.name for slot in graphs.layout if mask[slot.span].any()}
    for rv in (rv for rv in model.observed_RVs if local and rv.dtype.startswith("float")):
        data = graph_inputs([model.rvs_to_values[rv]])
        sizes = [np.size(value_of(v)) for v in data if isinstance(v, Constant | SharedVariable)]
        sources = [
            {v.name for v in ancestors([each], model.basic_RVs) if v in model.free_RVs}
            for each in rv.owner.inputs
        ]
        if max(sizes, default=0) <= SATURATING * len(leaves) and any(s & local for s in sources):
            found = found.union(*(names for names in sources if not names & local))
    return np.flatnonzero(graphs.layout.mask(found)[density.columns])
