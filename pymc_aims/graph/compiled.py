"""Compile the graph of one point, and loop over a batch with the compiled code.

With Numba, the loop over the points is compiled too, and is cached on disk beside PyTensor's own
functions. With any other backend the loop runs in Python.
"""

import hashlib
import logging
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph import Apply, Constant, Variable, clone_replace
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.blockwise import Blockwise

from pymc_aims.graph.recording import SHAPE_OPS
from pymc_aims.graph.rewriting import OBJECT_MODE_WARNING, pytensor_settings
from pymc_aims.graph.rules.indexing import READ_OPS, WRITE_OPS
from pymc_aims.graph.values import is_tensor
from pymc_aims.utils import compat, jit
from pymc_aims.utils.arrays import Array

logger = logging.getLogger("pymc")

# A constant with at least this many elements is passed as an argument, because Numba is slow to
# embed a large array in compiled code.
MIN_LARGE_CONSTANT_SIZE = 100

# The loop over the points. It stores its position in `row`, so that the caller can tell which point
# raised an error.
LOOP_SOURCE = """
def rows(x, row, {data}):
    out = np.empty((len(x), 0))
    for i in range(len(x)):
        row[0] = i
        (values,) = function(x[i], {data})
        if i == 0:
            out = np.empty((len(x), len(values)))
        if len(values) != out.shape[1]:
            raise ValueError("a variable's shape changes from point to point")
        for j in range(len(values)):
            out[i, j] = values[j]
    return out
"""

# The compiled loops, by cache key. Numba never frees machine code, so each is loaded only once.
_compiled_loops: dict[str, Any] = {}


def has_varying_index(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Return whether any index in the graph may depend on the `inputs`.

    Such an index could go out of bounds at some point, and compiled code would not notice.
    """
    varying = set(inputs)
    for node in toposort(outputs):
        varies = [each in varying for each in node.inputs]
        if not any(varies):
            continue
        if not isinstance(node.op, SHAPE_OPS):
            varying.update(node.outputs)
        if _node_has_varying_index(node, varies):
            return True
    return False


def _node_has_varying_index(node: Apply, varies: Sequence[bool]) -> bool:
    """Return whether the node may index by one of the inputs that `varies` marks."""
    if isinstance(node.op, WRITE_OPS):
        return any(varies[2:])  # The first two inputs are the array and the values to write.
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if isinstance(op, READ_OPS + WRITE_OPS):
        return any(varies[1:])
    if not isinstance(op, HasInnerGraph):
        return False

    def is_float(variable: Variable) -> bool:
        return "float" in getattr(variable, "dtype", "")

    # Outer and inner inputs are not matched one to one. Every inner float is assumed to vary,
    # since an index can be computed from it. The other inner inputs are assumed to vary if any
    # varying outer input is not a float.
    pairs = zip(node.inputs, varies, strict=True)
    integers_vary = any(is_varying and not is_float(each) for each, is_varying in pairs)
    inner_varying = [each for each in op.inner_inputs if integers_vary or is_float(each)]
    return has_varying_index(op.inner_outputs, inner_varying)


def _compile_loop(function: Any, arguments: Sequence[Any]) -> Callable[..., Array]:
    """Compile a loop around the Numba kernel of a PyTensor function.

    This relies on PyTensor's internals. If they change, the caller falls back to a Python loop.
    """
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

    numba = jit.numba()
    kernel = function.vm.jit_fn
    source = LOOP_SOURCE.format(data="".join(f"data{i}, " for i in range(len(arguments))))
    # The loop can be cached only if PyTensor has a cache key for the kernel.
    key = CACHED_SRC_FUNCTIONS.get(kernel.py_func)
    if key is not None:
        key = hashlib.sha256((key + source + pytensor.__version__).encode()).hexdigest()
    loop = _compiled_loops.get(key)
    if loop is None:
        environment = {"function": kernel, "np": np, "__name__": __name__}
        python_loop = compile_numba_function_src(source, "rows", environment, cache_key=key)
        loop = numba.njit(python_loop, cache=key is not None)
    loop.compile((numba.float64[:, ::1], numba.int64[::1], *map(numba.typeof, arguments)))
    if key is not None:
        _compiled_loops[key] = loop
    return loop


def as_argument(value: Any) -> Any:
    """Make an array C-contiguous and writeable, since Numba compiles again for any other kind."""
    return np.require(value, None, ["C", "W"]) if isinstance(value, np.ndarray) else value


def _large_constants(outputs: Sequence[Variable]) -> list[Constant]:
    """Return the graph's constants that should be passed to compiled code as arguments."""
    return [
        each
        for each in graph_inputs(outputs)
        if isinstance(each, Constant)
        and is_tensor(each)
        and each.data.size >= MIN_LARGE_CONSTANT_SIZE
        and each.dtype != "bool"
    ]


class CompiledGraph:
    """Compiled code that maps points (n, dim) to their flattened and joined outputs (n, width).

    `inputs` are the point followed by the data, which here are the outputs of the prelude.
    `example_data` has a value for each of the data, from which Numba takes their types.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example_data: Sequence[Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        options = {"on_unused_input": "ignore", **compile_kwargs}
        mode = get_mode(options.pop("mode", None) or "NUMBA")
        # JAX must see the values of the constants that determine shapes, so they stay in the graph.
        constants = [] if compat.is_jax(mode) else _large_constants(outputs)
        new_inputs = {each: each.type() for each in (*inputs, *constants)}
        new_outputs = clone_replace(list(outputs), new_inputs)
        flattened = [each.ravel().astype("float64") for each in new_outputs]
        self._constants = [as_argument(each.data) for each in constants]
        self._lock = threading.Lock()
        self._loop: Callable[..., Array] | None = None
        jit.numba()  # This makes Numba's function names unique, before PyTensor compiles any.
        with pytensor_settings():
            self._function = pytensor.function(
                list(new_inputs.values()), [pt.concatenate(flattened)], mode=mode, **options
            )
            self._function.trust_input = True
            try:
                # If Numba would have to call an Op's Python code, the loop stays in Python.
                warnings.filterwarnings("error", OBJECT_MODE_WARNING)
                if isinstance(mode.linker, NumbaLinker):
                    self._loop = _compile_loop(self._function, [*example_data, *self._constants])
            except Exception as error:
                logger.debug("AIMS loops over a compiled graph in Python: %s", error)

    def _evaluate(self, x: Array, row: Array, data: Sequence[Any]) -> Array:
        """Evaluate the rows of `x` in order, keeping the current row's index in `row[0]`."""
        if self._loop is not None:
            return self._loop(x, row, *data, *self._constants)
        results = []
        # A PyTensor function stores its intermediate values in itself, so threads must take turns.
        with self._lock, np.errstate(all="ignore"):
            for index, point in enumerate(x):
                row[0] = index
                results.append(np.array(self._function(point.copy(), *data, *self._constants)[0]))
        return np.array(results)

    def __call__(self, x: Array, data: Sequence[Any], fallback: Callable[[Array], Array]) -> Array:
        """Return the outputs (n, width) at the points `x`.

        A row at which compiled code raises, as Numba does on a division by zero, is evaluated by
        `fallback` instead.
        """
        remaining = np.require(x, float, ["C", "W"])
        row = np.zeros(1, np.int64)
        results = []
        while len(remaining):
            try:
                results.append(self._evaluate(remaining, row, data))
                break
            except Exception as error:
                # Numba wraps a KeyboardInterrupt in another exception.
                if isinstance(error.__cause__, KeyboardInterrupt):
                    raise error.__cause__ from None
            before, failed, remaining = np.split(remaining, [row[0], row[0] + 1])
            if len(before):
                results.append(self._evaluate(before, row, data))
            results.append(fallback(failed))
        return results[0] if len(results) == 1 else np.vstack(results)
