"""PyMC's own log density of the model as written, derived afresh and run by PyTensor."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode, predefined_optimizers
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import applys_between

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation.rewriting import compiling
from pymc_aims.model.graphs import Graphs

# In order of cost. The first is not numerically stable, and the second needs Ops in Python.
PLAIN, STABLE, DEFAULT = "plain", "stable", "default"
MAX_OPERANDS = 30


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
    """With each very long sum or product taken in pairs, since NumPy limits a ufunc's operands."""
    wide = [
        node
        for node in applys_between([], terms)
        if len(node.inputs) > MAX_OPERANDS and node.op in (pt.add, pt.mul)
    ]
    pairs = {node.outputs[0]: reduce(node.op, node.inputs) for node in wide}
    return graph_replace(terms, pairs, strict=False) if pairs else terms


class AsWritten:
    """The sum of the terms `names`, or of all, on the scale on which the `graphs` store values."""

    def __init__(self, graphs: Graphs, names: Collection[str] | None, way: str) -> None:
        model = object.__new__(type(graphs.model))
        vars(model).update(
            vars(graphs.model), rvs_to_values=graphs.values, rvs_to_transforms=graphs.transforms
        )
        self._layout, self._way = graphs.layout, way
        with _flags(way) as mode:
            terms = model.logp(
                None if names is None else [model[name] for name in names], sum=False
            )
            terms = graphs.without_rounding_checks(terms)
            inputs = [graphs.values[rv] for rv in model.free_RVs]
            self._function = compile_graph(
                inputs, _narrow(terms), random_seed=False, mode=mode, on_unused_input="ignore"
            )

    def __call__(self, full: Array) -> Array:
        """At whole flat vectors. It is NaN where PyMC raises."""
        values, sums = self._layout.unflatten(full), np.full(len(full), np.nan)
        with _flags(self._way):
            for row in range(len(full)):
                try:
                    terms = self._function(*(each[row, ...] for each in values.values()))
                    sums[row] = sum(np.sum(each, dtype=float) for each in terms)
                except Exception:
                    continue
        return sums
