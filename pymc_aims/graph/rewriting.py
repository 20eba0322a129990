"""Rewrite a graph as PyMC would before it compiles: simplified, and numerically stable."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, clone_replace, graph_replace
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor

from pymc_aims.graph.black_boxes import is_black_box

OBJECT_MODE = "Numba will use object mode"  # how PyTensor's warning about a Python Op begins
FUSION = 48  # the position in PyTensor's rewrites after which they serve only compilers
EXCLUDED = (
    "cxx_only",
    "BlasOpt",
    "inplace",
    "local_uint_constant_indices",  # NumPy would convert them back at every call
    "reuse_decomposition_multiple_solves",  # LAPACK solves a stack sooner than a loop factors it
    "scan_reduce_trace_prealloc",
    "scan_save_mem_prealloc",
)

_lock = threading.RLock()  # PyTensor's flags and Python's warning filters are global


@contextmanager
def compiling() -> Iterator[None]:
    """Work on graphs reproducibly, without remarks about which a user can do nothing.

    With fast math, the last bits of a sum depend on what was found in Numba's cache, and so
    would the draws.
    """
    with _lock, warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.filterwarnings("ignore", module="numba")
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        warnings.filterwarnings("ignore", OBJECT_MODE)
        warnings.filterwarnings("ignore", "Skipping .* Op .assertion")  # JAX's, of bounds checks
        yield


@node_rewriter([pt.switch])
def _switch_first(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """switch(c, f(a), f(b)) is f(switch(c, a, b)). NumPy would compute f on both sides."""
    condition, *sides = node.inputs
    first, second = (each.owner for each in sides)
    if not (first and second and isinstance(first.op, Elemwise) and first.op == second.op):
        return None
    if len(first.inputs) > 1 or len(first.outputs) > 1 or is_black_box(first.op):
        return None
    if first.inputs[0].dtype != second.inputs[0].dtype:
        return None
    return [first.op(pt.switch(condition, first.inputs[0], second.inputs[0]))]


def _slices(arrays: Sequence[Variable], outputs: Sequence[Variable]) -> list[Variable]:
    """The fixed parts of the arrays that the graph takes.

    They are kept from the rewrites, which would merge a part with an index into it. An index out
    of bounds would then read the next part.
    """
    return [
        node.outputs[0]
        for node in toposort(outputs)
        if isinstance(node.op, Subtensor)
        and node.inputs[0] in arrays
        and all(isinstance(each, Constant) for each in node.inputs[1:])
    ]


def rewritten(
    inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool = True
) -> tuple[list[Variable], list[Variable]]:
    """A copy of the graph, with inputs of its own. Invalid parameters give a density of zero."""
    fresh = {each: each.type(name=each.name) for each in (*inputs, *_slices(inputs[:1], outputs))}
    copies = clone_replace(list(outputs), fresh)
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    query = RewriteDatabaseQuery(["fast_run", checks], exclude=EXCLUDED, position_cutoff=FUSION)
    with compiling(), pytensor.config.change_flags(cxx="", on_opt_error="ignore"):
        warnings.filterwarnings("ignore", "Loop fusion failed")
        graph = FunctionGraph(list(fresh.values()), copies, clone=False)
        optdb.query(query).rewrite(graph)
        out2in(_switch_first).rewrite(graph)
    slices = {
        fresh[each]: each.owner.op(fresh[inputs[0]], *each.owner.inputs[1:])
        for each in list(fresh)[len(inputs) :]
    }
    return [fresh[each] for each in inputs], graph_replace(graph.outputs, slices, strict=False)
