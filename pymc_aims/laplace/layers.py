"""Split a hierarchical prior into generations, and find the funnel of each.

A funnel is where the scale of some variables depends on others, as that of group effects depends
on their standard deviation. Its neck holds few points, so no fit to points can learn its shape.
The shape is read from the prior's own density, which costs no evaluations of the likelihood.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable

from pymc_aims.graph.batched import Batched
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.laplace.funnel_bijector import LaplaceFunnel
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.newton import Laplace
from pymc_aims.laplace.selection import ModelLatentVariables
from pymc_aims.laplace.structure import Structure
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.hierarchy import conditional_priors
from pymc_aims.model.location_scale import normal_like
from pymc_aims.utils.arrays import Array

FAINT = 0.2  # sd of the locals' log volume, under which a prior makes no funnel
MAX_SECONDS = 2e-4  # of one factorisation, which every candidate needs


class ModelLayer:
    """Variables that are not each other's parents. See `core.hints.Layer`.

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

    def find_funnel(self, x: Array) -> LaplaceFunnel | None:
        """Return the layer's funnel, or None if its volume hardly varies among the points `x`."""
        try:
            structure = self.structure()
        except UnsuitedError:
            return None
        if structure.precision.seconds > MAX_SECONDS:
            return None
        start = partial(_with_latents_of, np.median(x, axis=0), self.columns)
        laplace, latent = Laplace(structure, smoothing=not structure.quadratic), structure.latent

        def logp(points: Array) -> Array:
            return laplace.logps(latent.given(points), points[:, self.columns])[0]

        # PyMC's centre follows the parents, but for some families it is far from the mass.
        follows = laplace.smoothing and np.median(logp(self.centred(x)) - logp(start(x))) > -1
        funnel = LaplaceFunnel(laplace, self.parents, self.centred if follows else start)
        return funnel if np.nanstd(funnel(x)[0].log_volumes) > FAINT else None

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


def _with_latents_of(point: Array, columns: Array, x: Array) -> Array:
    x = x.copy()
    x[:, columns] = point[columns]
    return x


def find_layers(
    graphs: Graphs, density: LogDensity, drawn: Array, potentials: Collection[str] | None = None
) -> tuple[ModelLayer, ...]:
    """Return the density's continuous variables that have parents, the youngest first."""
    terms, parents = conditional_priors(graphs, graphs.layout.names_in(density.columns), potentials)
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
