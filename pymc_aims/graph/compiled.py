"""Compile a graph of one point and of data, for work that NumPy's batches do slowly.

With Numba the loop over points is compiled too, and cached on disk beside PyTensor's own
functions. With another backend the loop runs in Python.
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
from pytensor.graph import Constant, Variable, clone_replace
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba.linker import NumbaLinker

from pymc_aims.graph.recording import SHAPE_OPS
from pymc_aims.graph.rewriting import OBJECT_MODE, compiling
from pymc_aims.graph.rules.indexing import READS, WRITES
from pymc_aims.graph.values import is_tensor
from pymc_aims.utils import compat, jit
from pymc_aims.utils.arrays import Array

logger = logging.getLogger("pymc")

LARGE = 100  # values, from which a constant is an argument: Numba is slow to put it in the code

LOOP = """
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

_loops: dict[str, Any] = {}  # by Numba's cache key: machine code is never freed, so load it once


def indexes_by(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Whether an index may depend on the `inputs`. Compiled code would not check its bounds."""
    varying = set(inputs)
    for node in toposort(outputs):
        given = [each in varying for each in node.inputs]
        if any(given) and not isinstance(node.op, SHAPE_OPS):
            varying.update(node.outputs)
        if isinstance(node.op, READS + WRITES) and any(given[1 + isinstance(node.op, WRITES) :]):
            return True
        if isinstance(op := getattr(node.op, "core_op", node.op), HasInnerGraph):
            # Integers come into it as such, or are made inside from real numbers.
            integers = any(
                own and "float" not in getattr(each, "dtype", "")
                for each, own in zip(node.inputs, given, strict=True)
            )
            inner = [v for v in op.inner_inputs if integers or "float" in getattr(v, "dtype", "")]
            if any(given) and indexes_by(op.inner_outputs, inner):
                return True
        elif op is not node.op and isinstance(op, READS + WRITES) and any(given[1:]):
            return True
    return False


def _compile_loop(function: Any, arguments: Sequence[Any]) -> Callable[..., Array]:
    """Wrap the function's Numba kernel in a loop. This leans on PyTensor's internals."""
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

    numba, kernel = jit.numba(), function.vm.jit_fn
    source = LOOP.format(data="".join(f"data{i}, " for i in range(len(arguments))))
    key = CACHED_SRC_FUNCTIONS.get(kernel.py_func)
    if key is not None:
        key = hashlib.sha256((key + source + pytensor.__version__).encode()).hexdigest()
    if (loop := _loops.get(key)) is None:
        environment = {"function": kernel, "np": np, "__name__": __name__}
        python = compile_numba_function_src(source, "rows", environment, cache_key=key)
        loop = numba.njit(python, cache=key is not None)
    loop.compile((numba.float64[:, ::1], numba.int64[::1], *map(numba.typeof, arguments)))
    if key is not None:
        _loops[key] = loop
    return loop


def as_argument(value: Any) -> Any:
    """Numba compiles anew for another layout."""
    return np.require(value, None, ["C", "W"]) if isinstance(value, np.ndarray) else value


class Program:
    """The outputs, ravelled and joined. `inputs` are the point and the data, as in `example`."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        options = {"on_unused_input": "ignore", **compile_kwargs}
        mode = get_mode(options.pop("mode", None) or "NUMBA")
        # JAX needs to see the constants that set shapes.
        leaves = [] if compat.is_jax(mode) else graph_inputs(outputs)
        large = [v for v in leaves if isinstance(v, Constant) and is_tensor(v)]
        large = [v for v in large if v.data.size >= LARGE and v.dtype != "bool"]
        fresh = {each: each.type() for each in (*inputs, *large)}
        parts = [each.ravel().astype("float64") for each in clone_replace(list(outputs), fresh)]
        self._constants, self._lock = [as_argument(v.data) for v in large], threading.Lock()
        self._loop: Callable[..., Array] | None = None
        jit.numba()
        with compiling():
            self._function = pytensor.function(
                list(fresh.values()), [pt.concatenate(parts)], mode=mode, **options
            )
            self._function.trust_input = True
            try:
                warnings.filterwarnings("error", OBJECT_MODE)
                if isinstance(mode.linker, NumbaLinker):
                    self._loop = _compile_loop(self._function, [*example, *self._constants])
            except Exception as error:
                logger.debug("AIMS evaluates a graph point by point: %s", error)

    def _rows(self, x: Array, row: Array, data: Sequence[Any]) -> Array:
        """`row` (1,) is kept at the index of the one under way."""
        if self._loop is not None:
            return self._loop(x, row, *data, *self._constants)
        rows = []
        with self._lock, np.errstate(all="ignore"):  # a PyTensor function keeps its work in itself
            for row[0], point in enumerate(x):
                rows.append(np.array(self._function(point.copy(), *data, *self._constants)[0]))
        return np.array(rows)

    def __call__(self, x: Array, data: Sequence[Any], instead: Callable[[Array], Array]) -> Array:
        """A row that raises, as Numba's does at a division by zero, is left to `instead`."""
        x, row, parts = np.require(x, float, ["C", "W"]), np.zeros(1, np.int64), []
        while len(x):
            try:
                parts.append(self._rows(x, row, data))
                break
            except Exception as error:
                if isinstance(error.__cause__, KeyboardInterrupt):  # Numba wraps it
                    raise error.__cause__ from None
            sound, faulty, x = np.split(x, [row[0], row[0] + 1])
            parts += [self._rows(sound, row, data)] if len(sound) else []
            parts.append(instead(faulty))
        return parts[0] if len(parts) == 1 else np.vstack(parts)
