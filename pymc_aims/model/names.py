"""The way back from flat vectors to named, constrained variables and Deterministics."""

import math
from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator

from pymc_aims.arrays import Array
from pymc_aims.model.batched import Batched, RowError
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import describe


class Namer:
    """Evaluates the free variables, and the Deterministics among `names`, on batches.

    With `transformed`, it also gives the values on PyMC's unconstrained scale.
    """

    def __init__(self, graphs: Graphs, names: Collection[str], transformed: bool = False) -> None:
        model, self.layout = graphs.model, graphs.layout
        named = {v.name: v for v in model.free_RVs}
        named |= {v.name: v for v in model.deterministics if v.name in names}
        for rv in model.free_RVs if transformed else []:
            if (transform := model.rvs_to_transforms[rv]) is not None:
                named[model.rvs_to_values[rv].name] = transform.forward(rv, *rv.owner.inputs)
        # Variables stored as they are need no function, so many models compile nothing here.
        stored = {slot.value_name for slot in self.layout}
        self.names = list(named)
        derived = {name: variable for name, variable in named.items() if name not in stored}
        self.derived = {name: (variable.ndim, variable.dtype) for name, variable in derived.items()}
        if derived:
            outputs = graphs.of_flat(graphs.of_values(list(derived.values())))
            outputs = [pt.as_tensor(output, allow_xtensor_conversion=True) for output in outputs]
            self.function = graphs.compile([*(v.shape for v in outputs if v.ndim), *outputs])

    def __call__(self, x: Array, rng: Generator) -> dict[str, Array]:
        """Each variable's values, (n, *shape). Only a random Deterministic draws from `rng`."""
        values = self.layout.unflatten(x)
        if self.derived:
            try:
                rows = self.function(x, rng)
            except RowError as error:
                raise RuntimeError(
                    f"A Deterministic raised at {self.layout.describe(error.point)}. "
                    "Leave it out with `var_names`."
                ) from error.__cause__
            axis, start = 0, sum(ndim for ndim, _ in self.derived.values())
            for name, (ndim, dtype) in self.derived.items():
                shape = rows[0, axis : axis + ndim].astype(int)
                stop = start + math.prod(shape)
                values[name] = np.reshape(rows[:, start:stop], (len(x), *shape)).astype(dtype)
                axis, start = axis + ndim, stop
        return {name: values[name] for name in self.names}


class Describer:
    """Puts a flat point into words, on the variables' own scale. It compiles only when asked."""

    def __init__(self, graphs: Graphs) -> None:
        self.layout, self.flat = graphs.layout, graphs.flat
        rvs = [rv for rv in graphs.model.free_RVs if graphs.transforms[rv] is not None]
        natural = graphs.of_flat(graphs.of_values(rvs)) if rvs else []
        self.natural = dict(zip([rv.name for rv in rvs], natural, strict=True))

    def __call__(self, point: Array) -> str:
        stored = self.layout.unflatten(point[None])
        values = {slot.name: stored[slot.value_name] for slot in self.layout}
        for name, variable in self.natural.items():
            values[name] = np.asarray(variable.eval({self.flat: point}, mode="FAST_COMPILE"))[None]
        return describe(values)


def to_own_scale(transformed: Graphs, own: Graphs) -> Batched:
    """A function from the flat vectors of `transformed` to those of `own`."""
    rvs = own.model.free_RVs
    same = [own.values[rv] is transformed.values[rv] for rv in rvs]
    natural = transformed.of_values(rvs)
    stored = [
        own.values[rv] if keep else value
        for rv, keep, value in zip(rvs, same, natural, strict=True)
    ]
    return transformed.compile(transformed.of_flat(stored))
