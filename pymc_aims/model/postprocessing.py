"""The way back from flat vectors to named, constrained variables and Deterministics."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_aims.graph.batched import Batched, RowError, as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import describe
from pymc_aims.utils.arrays import Array


def pointwise(name: str) -> str:
    """The key of an observed variable's elementwise log likelihood."""
    return f"{name}/log_likelihood"


class Packing:
    """Arrays of any shapes as one row of numbers: all of the shapes, then all of the values.

    A complex value is two numbers.
    """

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.kinds = {name: (v.ndim, v.dtype) for name, v in variables.items()}

    @staticmethod
    def outputs(variables: Mapping[str, Variable]) -> dict[str, Variable]:
        tensors = {name: as_tensor(variable) for name, variable in variables.items()}
        shapes = {f"{name}.shape": v.shape for name, v in tensors.items() if v.ndim}
        return shapes | {
            name: pt.stack([v.real, v.imag], -1) if "complex" in v.dtype else v
            for name, v in tensors.items()
        }

    def unpack(self, rows: Array) -> dict[str, Array]:
        values, axis, start = {}, 0, sum(ndim for ndim, _ in self.kinds.values())
        for name, (ndim, dtype) in self.kinds.items():
            shape = np.nanmax(rows[:, axis : axis + ndim], 0).astype(int)
            stop = start + math.prod(shape) * (1 + ("complex" in dtype))
            own = rows[:, start:stop]
            own = own.copy().view(complex) if "complex" in dtype else own
            values[name] = own.reshape(len(rows), *shape).astype(dtype)
            axis, start = axis + ndim, stop
        return values


def _auxiliary_outputs(
    variables: Mapping[str, Variable], terms: list[Variable]
) -> dict[str, Variable]:
    """Those that need a black box, and no call of it but those in the likelihood's `terms`."""
    costly = {name: v for name, v in variables.items() if any(black_boxes([v]))}
    if not costly:
        return {}
    merged = rewrite_graph([*costly.values(), *terms], include=["canonicalize"], clone=True)
    paid = set(black_boxes(merged[len(costly) :]))
    pairs = zip(costly.items(), merged, strict=False)
    return {name: v for (name, v), same in pairs if paid.issuperset(black_boxes([same]))}


class Postprocessor:
    """Evaluates the free variables, and the Deterministics among `names`, on batches.

    With `transformed`, it also gives the values on PyMC's unconstrained scale, and it gives the
    pointwise log likelihood of the `observed`. It leaves to the likelihood the `auxiliary_outputs`,
    for which it would have to run a simulator again.
    """

    def __init__(
        self,
        graphs: Graphs,
        names: Collection[str],
        transformed: bool = False,
        observed: Collection[str] = (),
    ) -> None:
        model, self.layout = graphs.model, graphs.layout
        named = {v.name: v for v in model.free_RVs}
        named |= {v.name: v for v in model.deterministics if v.name in names}
        for rv in model.free_RVs if transformed else []:
            if (transform := model.rvs_to_transforms[rv]) is not None:
                named[model.rvs_to_values[rv].name] = transform.forward(rv, *rv.owner.inputs)
        # Variables stored as they are need no function, and many models have no others.
        stored = {slot.value_name for slot in self.layout}
        self.derived = {name: variable for name, variable in named.items() if name not in stored}
        self.observed, derived = observed, graphs.expressions(self.derived)
        derived |= {pointwise(name): graphs.factors[name] for name in observed}
        self.names = [*named, *map(pointwise, observed)]
        priors = [*graphs.priors(), *graphs.prior_potentials]
        likelihood = [term for name, term in graphs.terms.items() if name not in priors]
        self.auxiliary_outputs = _auxiliary_outputs(derived, likelihood)
        own = {name: v for name, v in derived.items() if name not in self.auxiliary_outputs}
        # A forecast is a Deterministic that calls a black box where the likelihood does not.
        self.forecasts = [name for name, v in own.items() if any(black_boxes([v]))]
        self.function = graphs.function(own) if own else None
        self._recorded = Packing(self.auxiliary_outputs)

    def runs(self, points: int) -> int:
        """Count the runs of black boxes that the forecasts make at so many points."""
        return points * self.function.runs() if self.forecasts and self.function else 0

    def __call__(self, x: Array, rng: Generator, recorded: Array | None = None) -> dict[str, Array]:
        """Each variable's values, (n, *shape), given the rows of by-products `recorded` at `x`.

        Only a random Deterministic draws from `rng`.
        """
        values = self.layout.unflatten(x)
        if self.auxiliary_outputs:
            assert recorded is not None
            values |= self._recorded.unpack(recorded)
        if self.function is not None:
            try:
                values |= self.function.arrays(x, rng)
            except RowError as error:
                raise RuntimeError(
                    f"A Deterministic raised at {self.layout.describe(error.point)}: "
                    f"{summary(error)}\nMend it, or leave it out with `var_names`."
                ) from error.__cause__
        return {name: values[name] for name in self.names}


def summary(error: RowError) -> str:
    """The first line of the cause."""
    return f"{type(error.__cause__).__name__}: {error.__cause__}".partition("\n")[0]


class Describer:
    """Puts a flat point into words, on the variables' own scale."""

    def __init__(self, graphs: Graphs) -> None:
        self.layout, self.flat = graphs.layout, graphs.flat
        rvs = [rv for rv in graphs.model.free_RVs if graphs.transforms[rv] is not None]
        natural = graphs.of_flat(graphs.of_values(rvs)) if rvs else []
        self.natural = dict(zip([rv.name for rv in rvs], natural, strict=True))

    def __call__(self, point: Array) -> str:
        stored = self.layout.unflatten(point[None])
        values = {slot.name: stored[slot.value_name] for slot in self.layout}
        if self.natural:
            values |= Batched(self.flat, self.natural).arrays(point[None])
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
    names = [rv.name for rv in rvs]
    return transformed.function(dict(zip(names, transformed.of_flat(stored), strict=True)))
