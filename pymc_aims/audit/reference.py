"""Evaluate the model as the user wrote it, to give the audit its reference values.

PyMC derives the graphs again and PyTensor runs them, one point at a time. The sampler's cached
graphs, batching and NumPy rules take no part, so a fault in them cannot affect the reference.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode, predefined_optimizers
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import applys_between

from pymc_aims.graph.batched import BatchedFunction, as_tensor
from pymc_aims.graph.rewriting import pytensor_settings
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import log_likelihood_key
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.optional import pytensor_may_refuse

# The ways of evaluating a graph, in order of cost. `PLAIN` runs it in Python with few rewrites, so
# it may be numerically unstable. `STABLE` adds the stabilising rewrites. Both of these ways need
# every Op to have Python code. `DEFAULT` compiles the graph as `pm.sample` would.
PLAIN, STABLE, DEFAULT = "plain", "stable", "default"
# A sum or product with more inputs is split, to stay below NumPy's limit of 32 operands per ufunc.
MAX_OPERANDS = 30
# The budget of one check, in array elements that PyTensor computes. It keeps the check short
# compared with the run.
MAX_WORK = 500_000
# Calling an Op takes about as long as computing this many array elements.
WORK_PER_CALL = 150


@contextmanager
def _pytensor_settings(way: str) -> Iterator[Mode | None]:
    """Configure PyTensor for one way of evaluating, silence warnings, and yield its `Mode`.

    Global flags are set as well as the mode, because PyTensor compiles the loops inside a graph
    only when they are first used.
    """
    stable = Mode("py", "fast_run").excluding("inplace", "fusion", "BlasOpt", "cxx_only")
    minimal_optimizer = (
        "minimum_compile" if "minimum_compile" in predefined_optimizers else "fast_compile"
    )
    mode = {PLAIN: Mode("py", minimal_optimizer), STABLE: stable, DEFAULT: None}[way]
    flags = {} if mode is None else {"cxx": "", "mode": "FAST_COMPILE"}
    with pytensor_settings(), pytensor.config.change_flags(**flags), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield mode


def _split_long_operations(terms: list[Variable]) -> list[Variable]:
    """Return the terms with each very long sum or product rewritten as binary operations.

    NumPy limits the number of operands of a ufunc.
    """
    wide = [
        node
        for node in applys_between([], terms)
        if len(node.inputs) > MAX_OPERANDS and node.op in (pt.add, pt.mul)
    ]
    replacements = {node.outputs[0]: reduce(node.op, node.inputs) for node in wide}
    return graph_replace(terms, replacements, strict=False) if replacements else terms


def affordable_points(functions: Sequence[BatchedFunction], fewest: int, most: int) -> int:
    """Return the number of points, from `fewest` to `most`, at which to evaluate PyMC's graphs.

    The work for each point is estimated from the sampler's own `functions` of the same model.
    """
    work = sum(each.work.values + WORK_PER_CALL * each.work.calls for each in functions)
    return int(np.clip(MAX_WORK // (work + 1), fewest, most))


def _with_sampler_transforms(graphs: Graphs) -> pm.Model:
    """Return a shallow copy of the model, with the sampler's value variables and transforms."""
    model = object.__new__(type(graphs.model))
    vars(model).update(
        vars(graphs.model), rvs_to_values=graphs.values, rvs_to_transforms=graphs.transforms
    )
    return model


def log_densities(graphs: Graphs, names: Collection[str] | None) -> list[Variable]:
    """Return PyMC's elementwise log densities of the named terms, or of all of them."""
    model = _with_sampler_transforms(graphs)
    variables = None if names is None else [model[name] for name in names]
    with _pytensor_settings(PLAIN):
        with pytensor_may_refuse("derive the density"):
            terms = model.logp(variables, sum=False)
        # Drop the checks that values sum to zero where a transform ensures it. Only rounding can
        # make them fail.
        return graphs.without_rounding_checks(terms)


def named_expressions(
    graphs: Graphs, variables: Mapping[str, Variable], observed: Collection[str]
) -> dict[str, Variable]:
    """Return PyMC's graphs of the `variables`, and of pointwise log likelihoods, by name.

    `observed` names the observed variables whose log likelihoods are wanted.
    """
    model = _with_sampler_transforms(graphs)
    expressions = []
    if variables:
        expressions += model.replace_rvs_by_values([*variables.values()])
    if observed:
        expressions += log_densities(graphs, observed)
    names = [*variables, *map(log_likelihood_key, observed)]
    return dict(zip(names, map(as_tensor, expressions), strict=True))


class ReferenceFunction:
    """A PyTensor function that evaluates expressions of the model's value variables.

    `way` is `PLAIN`, `STABLE` or `DEFAULT`. The constructor raises `NotApplicableError` if PyTensor
    cannot build the function in that way.
    """

    def __init__(self, graphs: Graphs, outputs: list[Variable], way: str) -> None:
        self._layout, self._way = graphs.layout, way
        inputs = [graphs.values[rv] for rv in graphs.model.free_RVs]
        outputs = _split_long_operations(outputs)
        with _pytensor_settings(way) as mode, pytensor_may_refuse("compile the model"):
            self._function = compile_graph(
                inputs, outputs, random_seed=False, mode=mode, on_unused_input="ignore"
            )

    def _evaluate_point(self, arguments: Sequence[Array]) -> list[Array] | None:
        """Return the outputs at one point, or None if PyTensor raises."""
        try:
            return [np.array(each) for each in self._function(*arguments)]
        # The model's Ops may raise any exception.
        except Exception:
            return None

    def __call__(self, full: Array) -> list[list[Array] | None]:
        """Return the outputs at each full vector, or None where PyTensor raises."""
        values = self._layout.unflatten(full).values()
        with _pytensor_settings(self._way):
            return [
                self._evaluate_point([each[row, ...] for each in values])
                for row in range(len(full))
            ]

    def totals(self, full: Array) -> Array:
        """Return the sum of all outputs at each full vector, or NaN where PyTensor raises."""
        rows = ([np.array(np.nan)] if outputs is None else outputs for outputs in self(full))
        with np.errstate(all="ignore"):
            return np.array([sum(np.sum(each, dtype=float) for each in row) for row in rows])
