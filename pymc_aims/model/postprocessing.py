"""Compute named variables, Deterministics and pointwise log likelihoods from flat vectors."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_aims.graph.batched import BatchedFunction, RowError, as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import format_first_point
from pymc_aims.utils.arrays import Array


def log_likelihood_key(name: str) -> str:
    """Return the key under which an observed variable's pointwise log likelihood is kept."""
    return f"{name}/log_likelihood"


def summarise_cause(error: RowError) -> str:
    """Return the type and the first line of the exception that caused a `RowError`."""
    return f"{type(error.__cause__).__name__}: {error.__cause__}".partition("\n")[0]


class Packing:
    """Packs several arrays into one row of floats, and unpacks such rows.

    A row holds the shapes of all of the arrays, followed by all of their values, so the shapes need
    not be known in advance. A complex value takes two numbers. `kinds` has the number of dimensions
    and the dtype of each variable.
    """

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.kinds = {name: (v.ndim, v.dtype) for name, v in variables.items()}

    @staticmethod
    def outputs(variables: Mapping[str, Variable]) -> dict[str, Variable]:
        """Return the outputs with which a `BatchedFunction` computes packed rows."""
        tensors = {name: as_tensor(variable) for name, variable in variables.items()}
        shapes = {f"{name}.shape": v.shape for name, v in tensors.items() if v.ndim}
        values = {
            name: pt.stack([v.real, v.imag], -1) if "complex" in v.dtype else v
            for name, v in tensors.items()
        }
        return shapes | values

    def unpack(self, rows: Array) -> dict[str, Array]:
        """Return each variable's values (n, *shape) from the packed `rows` (n, width)."""
        values = {}
        shape_start = 0
        value_start = sum(ndim for ndim, _ in self.kinds.values())
        for name, (ndim, dtype) in self.kinds.items():
            # All rows have the same shapes, except that a row whose evaluation failed is NaN.
            shape = np.nanmax(rows[:, shape_start : shape_start + ndim], 0).astype(int)
            is_complex = "complex" in dtype
            width = math.prod(shape) * (2 if is_complex else 1)
            block = rows[:, value_start : value_start + width]
            if is_complex:
                block = block.copy().view(complex)
            values[name] = block.reshape(len(rows), *shape).astype(dtype)
            shape_start += ndim
            value_start += width
        return values


class Postprocessor:
    """Computes the variables of a result from a batch of flat vectors.

    Parameters
    ----------
    graphs : Graphs
    names : collection of str
        The Deterministics to compute. The free variables are always included.
    transformed : bool
        Whether to include the free variables on PyMC's unconstrained scale as well.
    observed : collection of str
        The observed variables whose pointwise log likelihoods are included.

    Attributes
    ----------
    names : list of str
        The keys of the values that a call returns.
    derived : dict
        The model's variables that must be computed, because the flat vector does not store them.
    auxiliary_outputs : dict
        The outputs that need a call of a black box that the likelihood makes anyway. The likelihood
        records them, so that the black box is not run a second time.
    forecasts : list of str
        The outputs that need a call of a black box that the likelihood does not make, such as a
        solver's prediction at future times.
    """

    def __init__(
        self,
        graphs: Graphs,
        names: Collection[str],
        transformed: bool = False,
        observed: Collection[str] = (),
    ) -> None:
        model = graphs.model
        self.layout = graphs.layout
        self.observed = observed
        variables = {rv.name: rv for rv in model.free_RVs}
        variables |= {v.name: v for v in model.deterministics if v.name in names}
        if transformed:
            for rv in model.free_RVs:
                if (transform := model.rvs_to_transforms[rv]) is not None:
                    value_name = model.rvs_to_values[rv].name
                    variables[value_name] = transform.forward(rv, *rv.owner.inputs)
        self.names = [*variables, *map(log_likelihood_key, observed)]

        # Stored values are read straight from the flat vector, so many models need no function.
        stored_names = {slot.value_name for slot in self.layout}
        self.derived = {name: v for name, v in variables.items() if name not in stored_names}
        outputs = graphs.expressions(self.derived)
        outputs |= {log_likelihood_key(name): graphs.factors[name] for name in observed}

        priors = [*graphs.proper_priors(), *graphs.prior_potentials]
        likelihood_terms = [term for name, term in graphs.terms.items() if name not in priors]
        self.auxiliary_outputs = _find_auxiliary_outputs(outputs, likelihood_terms)
        self._auxiliary_packing = Packing(self.auxiliary_outputs)
        computed = {name: v for name, v in outputs.items() if name not in self.auxiliary_outputs}
        self.forecasts = [name for name, v in computed.items() if any(black_boxes([v]))]
        self.function = graphs.function(computed) if computed else None

    def count_black_box_runs(self, points: int) -> int:
        """Return how many black-box runs the `forecasts` need, given the number of `points`."""
        return points * self.function.runs() if self.forecasts and self.function else 0

    def __call__(self, x: Array, rng: Generator, recorded: Array | None = None) -> dict[str, Array]:
        """Return each variable's values (n, *shape) at the flat vectors `x` (n, dim).

        `recorded` has the packed auxiliary outputs at `x`, and is required if there are any. Only a
        random Deterministic draws from `rng`.
        """
        values = self.layout.unflatten(x)
        if self.auxiliary_outputs:
            assert recorded is not None
            values |= self._auxiliary_packing.unpack(recorded)
        if self.function is not None:
            try:
                values |= self.function.arrays(x, rng)
            except RowError as error:
                raise RuntimeError(
                    f"A Deterministic raised at {self.layout.describe(error.point)}: "
                    f"{summarise_cause(error)}\nMend it, or leave it out with `var_names`."
                ) from error.__cause__
        return {name: values[name] for name in self.names}


def _find_auxiliary_outputs(
    outputs: Mapping[str, Variable], likelihood_terms: list[Variable]
) -> dict[str, Variable]:
    """Return the outputs that call black boxes, but only in calls that the likelihood makes too."""
    candidates = {name: v for name, v in outputs.items() if any(black_boxes([v]))}
    if not candidates:
        return {}
    # Canonicalising the graphs together merges equal calls into one node.
    merged = rewrite_graph(
        [*candidates.values(), *likelihood_terms], include=["canonicalize"], clone=True
    )
    merged_candidates = merged[: len(candidates)]
    likelihood_calls = set(black_boxes(merged[len(candidates) :]))
    return {
        name: candidates[name]
        for name, merged_output in zip(candidates, merged_candidates, strict=True)
        if likelihood_calls.issuperset(black_boxes([merged_output]))
    }


class PointFormatter:
    """Formats a flat vector for an error message, with each variable on its own scale.

    `natural` maps the name of each transformed variable to its value on its own scale, as an
    expression of the flat vector. A caller may add other expressions to have them shown as well.
    """

    def __init__(self, graphs: Graphs) -> None:
        self.layout = graphs.layout
        self.flat = graphs.flat
        rvs = [rv for rv in graphs.model.free_RVs if graphs.transforms[rv] is not None]
        constrained = graphs.in_terms_of_flat(graphs.in_terms_of_values(rvs)) if rvs else []
        self.natural = {rv.name: value for rv, value in zip(rvs, constrained, strict=True)}

    def __call__(self, point: Array) -> str:
        """Return "name=value, ..." for one flat vector (dim,)."""
        stored = self.layout.unflatten(point[None])
        values = {slot.name: stored[slot.value_name] for slot in self.layout}
        if self.natural:
            values |= BatchedFunction(self.flat, self.natural).arrays(point[None])
        return format_first_point(values)


def to_own_scale(unconstrained: Graphs, own_scale: Graphs) -> BatchedFunction:
    """Return a function that converts flat vectors from the unconstrained to the own scale.

    The arguments are the graphs of one model, built without and with the option `own_scale`.
    """
    rvs = own_scale.model.free_RVs
    values = []
    for rv, constrained in zip(rvs, unconstrained.in_terms_of_values(rvs), strict=True):
        # Some variables, such as a simplex, are stored in the same way on both scales.
        is_unchanged = own_scale.values[rv] is unconstrained.values[rv]
        values.append(own_scale.values[rv] if is_unchanged else constrained)
    names = [rv.name for rv in rvs]
    return unconstrained.function(
        dict(zip(names, unconstrained.in_terms_of_flat(values), strict=True))
    )
