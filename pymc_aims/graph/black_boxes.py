"""Tell a user's own code in a graph from the Ops that PyTensor and PyMC provide.

A black box may be costly, may read state that the graph does not show, and may have side effects.
"""

from collections.abc import Callable, Iterable, Iterator

from pytensor.graph import Apply, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between
from pytensor.scan.op import Scan

from pymc_aims.graph.solver import SolverOp

LIBRARIES = ("pytensor", "pymc", "pymc_extras", "pymc_aims")
# The libraries' Ops that call a function of the user's.
WRAPPERS = ("FromFunctionOp", "DifferentialEquation", "JAXOp", "SolverOp")


def is_black_box(op: Op) -> bool:
    """Whether the Op is a user's, or holds one."""
    if isinstance(op, HasInnerGraph):
        return any(black_boxes(op.inner_outputs))
    for wrapped in ("core_op", "scalar_op"):
        if hasattr(op, wrapped):
            return is_black_box(getattr(op, wrapped))
    # PyMC makes a class for each Simulator and CustomDist, around the user's function.
    wraps = type(op).__name__ in WRAPPERS or hasattr(op, "_random_fn") or hasattr(op, "sum_stat")
    return wraps or type(op).__module__.partition(".")[0] not in LIBRARIES


def black_boxes(outputs: Iterable[Variable]) -> Iterator[Apply]:
    """The calls of black boxes behind `outputs`."""
    return (node for node in applys_between([], list(outputs)) if is_black_box(node.op))


def count_runs(outputs: Iterable[Variable], known: Callable[[Variable], int]) -> int:
    """Those of all black boxes behind `outputs`. `known` gives the value of a length."""
    total = 0
    for node in black_boxes(outputs):
        op, times = node.op, 1
        if hasattr(op, "core_op") or hasattr(op, "scalar_op"):  # it is run for each element
            ndim = op.batch_ndim(node) if hasattr(op, "core_op") else node.outputs[0].ndim
            for axis in range(ndim):
                times *= max(v.type.shape[axis] or known(v.shape[axis]) for v in node.inputs)
            op = getattr(op, "core_op", op)
        elif isinstance(op, Scan):
            times = known(node.inputs[0])
        tries = 1 + op.retries if isinstance(op, SolverOp) else 1
        total += times * (
            count_runs(op.inner_outputs, known) if isinstance(op, HasInnerGraph) else tries
        )
    return total
