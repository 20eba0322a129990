"""PyMC's own graphs of the model as written, derived afresh and run by PyTensor."""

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

from pymc_aims.graph.batched import Batched, as_tensor
from pymc_aims.graph.rewriting import compiling
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import pointwise
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import pytensor_may_refuse

# The ways of evaluating a graph, in order of cost. The first is not numerically stable, the second
# needs every Op to have Python code, and the third compiles the graph as `pm.sample` would.
PLAIN, STABLE, DEFAULT = "plain", "stable", "default"
# NumPy allows a ufunc 32 operands, including its outputs.
MAX_OPERANDS = 30
# One check lets PyTensor make this many values, so that it stays short beside the run.
MAX_WORK = 500_000
# Calling an Op takes about as long as making this many values.
WORK_OF_A_CALL = 150


@contextmanager
def _flags(way: str) -> Iterator[Mode | None]:
    """The flags reach the loops inside a graph, which PyTensor compiles at their first use."""
    stable = Mode("py", "fast_run").excluding("inplace", "fusion", "BlasOpt", "cxx_only")
    least = "minimum_compile" if "minimum_compile" in predefined_optimizers else "fast_compile"
    mode = {PLAIN: Mode("py", least), STABLE: stable, DEFAULT: None}[way]
    flags = {} if mode is None else {"cxx": "", "mode": "FAST_COMPILE"}
    with compiling(), pytensor.config.change_flags(**flags), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield mode


def _narrow(terms: list[Variable]) -> list[Variable]:
    """Take each very long sum or product in pairs, since NumPy limits a ufunc's operands."""
    wide = [
        node
        for node in applys_between([], terms)
        if len(node.inputs) > MAX_OPERANDS and node.op in (pt.add, pt.mul)
    ]
    pairs = {node.outputs[0]: reduce(node.op, node.inputs) for node in wide}
    return graph_replace(terms, pairs, strict=False) if pairs else terms


def affordable_points(functions: Sequence[Batched], fewest: int, most: int) -> int:
    """Return the number of points at which PyTensor should evaluate graphs like these."""
    work = sum(each.tally.values + WORK_OF_A_CALL * each.tally.calls for each in functions)
    return int(np.clip(MAX_WORK // (work + 1), fewest, most))


def _with_stored_values(graphs: Graphs) -> pm.Model:
    """Return a shallow copy of the model, whose value variables are on the sampler's scale."""
    model = object.__new__(type(graphs.model))
    vars(model).update(
        vars(graphs.model), rvs_to_values=graphs.values, rvs_to_transforms=graphs.transforms
    )
    return model


def log_densities(graphs: Graphs, names: Collection[str] | None) -> list[Variable]:
    """Return PyMC's elementwise log densities of the named terms, or of all of them."""
    model = _with_stored_values(graphs)
    variables = None if names is None else [model[name] for name in names]
    with _flags(PLAIN):
        with pytensor_may_refuse("derive the density"):
            terms = model.logp(variables, sum=False)
        return graphs.without_rounding_checks(terms)


def named_expressions(
    graphs: Graphs, variables: Mapping[str, Variable], observed: Collection[str]
) -> dict[str, Variable]:
    """Return PyMC's graphs of the `variables`, and of the `observed` pointwise log likelihoods."""
    model, expressions = _with_stored_values(graphs), []
    if variables:
        expressions += model.replace_rvs_by_values([*variables.values()])
    if observed:
        expressions += log_densities(graphs, observed)
    names = [*variables, *map(pointwise, observed)]
    return dict(zip(names, map(as_tensor, expressions), strict=True))


class WrittenDensity:
    """Has PyTensor evaluate expressions of the value variables, in one of the three ways."""

    def __init__(self, graphs: Graphs, outputs: list[Variable], way: str) -> None:
        self._layout, self._way = graphs.layout, way
        inputs, outputs = [graphs.values[rv] for rv in graphs.model.free_RVs], _narrow(outputs)
        with _flags(way) as mode, pytensor_may_refuse("compile the model"):
            self._function = compile_graph(
                inputs, outputs, random_seed=False, mode=mode, on_unused_input="ignore"
            )

    def _at(self, arguments: Sequence[Array]) -> list[Array] | None:
        try:
            return [np.array(each) for each in self._function(*arguments)]
        except Exception:  # the model's Ops may raise anything
            return None

    def __call__(self, full: Array) -> list[list[Array] | None]:
        """Return the outputs at each whole flat vector, or None where PyTensor raises."""
        values = self._layout.unflatten(full).values()
        with _flags(self._way):
            return [self._at([each[row, ...] for each in values]) for row in range(len(full))]

    def totals(self, full: Array) -> Array:
        """Return the sum of all outputs at each whole flat vector, or NaN where PyTensor raises."""
        rows = ([np.array(np.nan)] if outputs is None else outputs for outputs in self(full))
        with np.errstate(all="ignore"):
            return np.array([sum(np.sum(each, dtype=float) for each in row) for row in rows])
