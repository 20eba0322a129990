"""Evaluate a graph of one flat vector on every row of a batch.

The graph is compiled for a single point, so memory never grows with batch size times data size.
Where PyTensor's Numba backend can compile all of it, the loop over rows is compiled too, and
cached on disk beside PyTensor's own functions. Otherwise the loop runs in Python.
"""

import hashlib
import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import pytensor
from numpy.random import PCG64, Generator
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import get_mode
from pytensor.graph import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.link.numba import NumbaLinker
from pytensor.tensor import TensorVariable

from pymc_aims import compat, pickling
from pymc_aims.arrays import Array

logger = logging.getLogger("pymc")

OBJECT_MODE = "Numba will use object mode"  # how PyTensor's warning about a Python Op begins

LOOP = """
def loop(x, row, {rngs}):
    out = np.empty((len(x), 0))
    for i in range(len(x)):
        row[0] = i
        values, {updated} = function(x[i], {rngs})
        if i == 0:
            out = np.empty((len(x), len(values)))
        if len(values) != out.shape[1]:
            raise ValueError("a variable's shape changes from draw to draw")
        for j in range(len(values)):
            out[i, j] = values[j]
    return out
"""


class RowError(Exception):
    """The function raised at `point`; the cause is chained."""

    def __init__(self, point: Array) -> None:
        super().__init__(point)
        self.point = point


@contextmanager
def _compiling() -> Iterator[None]:
    """Compile reproducibly, without remarks on caching about which a user can do nothing.

    With fast math, the last bits of a sum depend on what was found in Numba's cache, and so
    would the draws.
    """
    with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.simplefilter("ignore", numba.NumbaWarning)
        warnings.filterwarnings("ignore", OBJECT_MODE)
        yield


def _has_faulty_generator(outputs: Sequence[Variable]) -> bool:
    ops = (variable.owner.op for variable in ancestors(outputs) if variable.owner)
    return any(
        isinstance(op, compat.FAULTY_IN_NUMBA)
        or (isinstance(op, HasInnerGraph) and _has_faulty_generator(op.inner_outputs))
        for op in ops
    )


def _rng_types(function: Any) -> list[Any]:
    return [numba.typeof(np.random.default_rng(0))] * (len(function.input_storage) - 1)


def _compile_loop(function: Any) -> Callable[..., Array]:
    """Wrap the function's Numba kernel in a loop. This leans on PyTensor's internals."""
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

    kernel, fgraph = function.vm.jit_fn, function.maker.fgraph
    source = LOOP.format(
        rngs="".join(f"rng{i}, " for i in range(1, len(fgraph.inputs))),
        updated="".join(f"rng{fgraph.update_mapping[i]}, " for i in range(1, len(fgraph.outputs))),
    )
    key = CACHED_SRC_FUNCTIONS.get(kernel.py_func)
    if key is not None:
        key = hashlib.sha256((key + source + pytensor.__version__).encode()).hexdigest()
    environment = {"function": kernel, "np": np, "__name__": __name__}
    python = compile_numba_function_src(source, "loop", environment, cache_key=key)
    loop = numba.njit(python, cache=key is not None)
    loop.compile((numba.float64[:, ::1], numba.int64[::1], *_rng_types(function)))
    return loop


def _compile_kernel(function: Any) -> None:
    """Have Numba compile now what it would on the first call."""
    kernel = getattr(function.vm, "jit_fn", None)
    if isinstance(kernel, numba.core.dispatcher.Dispatcher):
        kernel.get_call_template((numba.float64[::1], *_rng_types(function)), {})


class Batched:
    """A float64 vector `output` of the vector `flat`, mapped over rows: (n, dim) → (n, width)."""

    def __init__(
        self, flat: TensorVariable, output: TensorVariable, compile_kwargs: Mapping[str, Any]
    ) -> None:
        options = {"on_unused_input": "ignore", "random_seed": 0, **compile_kwargs}
        mode = options.pop("mode", None)
        self._loop: Callable[..., Array] | None = None
        if _has_faulty_generator([output]):
            mode = compat.mode_of("c")
        if mode is None or isinstance(get_mode(mode).linker, NumbaLinker):
            try:
                with _compiling():
                    warnings.filterwarnings("error", OBJECT_MODE)
                    self._function = compile_graph(
                        [flat], [output], mode=mode or "NUMBA", **options
                    )
                    self._loop = _compile_loop(self._function)
            except Exception as error:
                logger.debug("AIMS evaluates a graph point by point: %s", error)
        if self._loop is None:
            with _compiling():
                self._function = compile_graph([flat], [output], mode=mode, **options)
                _compile_kernel(self._function)
        self._function.trust_input = True

    @property
    def compiled(self) -> bool:
        """Whether a batch runs with no Python call for each row."""
        return self._loop is not None

    @property
    def random(self) -> bool:
        return len(self._function.input_storage) > 1

    def __getstate__(self) -> tuple[bytes, bool]:
        return pickling.dumps(self._function), self.compiled  # loading it compiles it

    def __setstate__(self, state: tuple[bytes, bool]) -> None:
        with _compiling():
            self._function, self._loop = pickle.loads(state[0]), None
            if state[1]:
                self._loop = _compile_loop(self._function)
            else:
                _compile_kernel(self._function)
        self._function.trust_input = True

    def _generators(self, seed: int) -> list[Generator]:
        count = len(self._function.input_storage) - 1
        return [Generator(PCG64(int(seed) + (k << 64))) for k in range(count)]

    def _in_python(self, x: Array, seeds: Array, row: Array) -> Array:
        rows: list[Array] = []
        cells = self._function.input_storage[1:]
        with np.errstate(all="ignore"):
            for row[0], point in enumerate(x):
                if len(rows) < len(seeds):
                    for cell, rng in zip(cells, self._generators(seeds[len(rows)]), strict=True):
                        cell.storage[0] = rng
                rows.append(np.array(self._function(point.copy())[0]))
        return np.array(rows)

    def __call__(self, x: Array, seeds: Generator | Array | None = None) -> Array:
        """Evaluate at least one row.

        A random graph needs `seeds`: a generator for the whole batch, or an integer for each
        row, which makes a row's value independent of the batch that it is in.
        """
        x, row = np.require(x, float, ["C", "W"]), np.zeros(1, np.int64)
        if seeds is None or not self.random:
            seeds = np.zeros(1, np.int64)
        elif isinstance(seeds, Generator):
            seeds = seeds.integers(2**63, size=1)
        try:
            if self._loop is None:
                return self._in_python(x, seeds, row)
            if len(seeds) == 1:
                return self._loop(x, row, *self._generators(seeds[0]))
            rows = []
            for row[0], seed in enumerate(seeds):
                rows.append(self._loop(x[row], row.copy(), *self._generators(seed)))
            return np.vstack(rows)
        except Exception as error:
            raise RowError(x[row[0]]) from error
