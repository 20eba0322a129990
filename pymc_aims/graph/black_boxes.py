"""Find the black boxes in a graph: the Ops that run a user's own code.

A black box may be expensive, may read state that the graph does not show, and may have side
effects. It therefore cannot be evaluated, cached or compiled as freely as a library's Op.
"""

from collections.abc import Callable, Iterable, Iterator

from pymc.distributions.custom import CustomDistRV
from pymc.distributions.simulator import SimulatorRV
from pymc.ode import DifferentialEquation
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between
from pytensor.link.jax.ops import JAXOp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_aims.graph.solver import SolverOp

# An Op whose class is defined outside these packages is a black box.
LIBRARY_PACKAGES = ("pytensor", "pymc", "pymc_extras", "pymc_aims")
# These Ops belong to the libraries, but they call a function that the user supplies.
USER_FUNCTION_OPS = (
    FromFunctionOp,
    JAXOp,
    DifferentialEquation,
    CustomDistRV,
    SimulatorRV,
    SolverOp,
)


def unwrap(op: Op) -> Op:
    """Return the Op that an `Elemwise`, `Blockwise` or the like applies, or else `op` itself.

    Wrappers are recognised by their attributes. Several are in `pytensor.xtensor`, which a model
    that does not use `pymc.dims` should not have to import.
    """
    return getattr(op, "core_op", getattr(op, "scalar_op", op))


def is_black_box(op: Op) -> bool:
    """Return whether the Op runs a user's code, either directly or through an Op inside it."""
    if isinstance(op, HasInnerGraph):
        return any(black_boxes(op.inner_outputs))
    if unwrap(op) is not op:
        return is_black_box(unwrap(op))
    package = type(op).__module__.partition(".")[0]
    return isinstance(op, USER_FUNCTION_OPS) or package not in LIBRARY_PACKAGES


def black_boxes(outputs: Iterable[Variable]) -> Iterator[Apply]:
    """Yield the nodes that the `outputs` depend on and whose Ops are black boxes."""
    return (node for node in applys_between([], list(outputs)) if is_black_box(node.op))


def count_runs(outputs: Iterable[Variable], evaluate_length: Callable[[Variable], int]) -> int:
    """Return how many runs of black boxes one evaluation of a rewritten graph can take.

    The count includes each step of a loop, each element of a vectorised Op and each retry of a
    solver. `evaluate_length` returns the value of a symbolic axis length or number of steps.
    """
    total = 0
    for node in black_boxes(outputs):
        op, repeats = node.op, 1
        if unwrap(op) is not op:
            batch_ndim = op.batch_ndim(node) if isinstance(op, Blockwise) else node.outputs[0].ndim
            for axis in range(batch_ndim):
                repeats *= max(
                    each.type.shape[axis] or evaluate_length(each.shape[axis])
                    for each in node.inputs
                )
            if isinstance(op, Blockwise):
                op = op.core_op
        elif isinstance(op, Scan):
            repeats = evaluate_length(node.inputs[0])
        if isinstance(op, HasInnerGraph):
            total += repeats * count_runs(op.inner_outputs, evaluate_length)
        elif isinstance(op, SolverOp):
            total += repeats * (1 + op.retries)
        else:
            total += repeats
    return total
