"""Evaluate named expressions of one flat parameter vector on every row of a batch."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from numpy.random import PCG64, Generator
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import black_boxes, count_runs
from pymc_aims.graph.compiled import as_argument
from pymc_aims.graph.prepared import prepare_graph
from pymc_aims.graph.recording import record
from pymc_aims.graph.rules.products import BLAS_BLOCK_COLUMNS, MIN_UNBATCHED_SIZE
from pymc_aims.graph.tape import BatchPart, StepFailure, Tape, WorkCount
from pymc_aims.utils.arrays import Array

# Chunks are sized so that an average NumPy call produces this many elements. Smaller chunks waste
# time on the overhead of calls, and larger ones do not fit in the processor's cache.
TARGET_ELEMENTS_PER_CALL = 50_000
# Chunks are also kept small enough that no single array has more elements than this.
MAX_CHUNK_ELEMENTS = 2_000_000

# Until glibc has freed a large block once, it returns the memory of every array over 128 kB to the
# system, and each step of a tape then pays for page faults. Allocating and freeing this block
# raises that threshold. Its pages are never touched, so it takes no physical memory.
np.empty(30_000_000, np.uint8)


class RowError(Exception):
    """Evaluating the outputs `names` at `point` raised the error that is chained as the cause.

    `done` maps the indices of the rows that were already finished to their results.
    """

    def __init__(self, point: Array, names: Sequence[str], done: Mapping[int, Array] = {}) -> None:
        super().__init__(point, names)
        self.point, self.names, self.done = point, names, done


class DataError(ValueError):
    """An expression that depends only on the data raised the error that is chained as the cause."""


class DataIndexError(DataError, IndexError):
    """An index that depends only on the data is out of bounds."""


def as_tensor(variable: Variable) -> Variable:
    """Return the variable as a plain tensor, without the axis names that `pymc.dims` gives it."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _out_of_bounds_message(names: Sequence[str], error: BaseException) -> str:
    return (
        f"An index is out of bounds in {', '.join(map(repr, names))} ({error}). "
        "Count from 0, and keep integer variables within what they index."
    )


def _is_numerical(failure: StepFailure) -> bool:
    """Return whether the error is arithmetic and outside a black box, so it only gives a NaN."""
    numerical_errors = (ArithmeticError, np.linalg.LinAlgError)
    return not failure.in_black_box and isinstance(failure.error, numerical_errors)


def evaluate_prelude(
    prelude: Tape, shared: Sequence[SharedVariable], names: Sequence[str]
) -> list[Array]:
    """Return the prelude's outputs for the current values of the `shared` variables.

    If that fails, raise a `DataError` whose message mentions the variables `names`.
    """
    values = [batch.from_single(each, each.get_value(borrow=True)) for each in shared]
    with np.errstate(all="ignore"):
        ((_, result),) = prelude.run_in_parts(*values)
    if not isinstance(result, StepFailure):
        return result
    if isinstance(result.error, IndexError):
        raise DataIndexError(_out_of_bounds_message(names, result.error)) from result.error
    raise DataError(
        f"The data of {', '.join(map(repr, names)) or 'the model'} do not fit together: "
        f"{result.error}\nAfter `pm.set_data`, give all of them the same length."
    ) from result.error


def _assemble_output(
    name: str, output: Variable, parts: Sequence[tuple[Array, Array]], x: Array
) -> Array:
    """Return one output's values (n, *shape), from pairs of row indices and batched values.

    Rows of `x` that are in none of the `parts` get NaN.
    """
    shape = parts[0][1].shape[:-1] if parts else [length or 1 for length in output.type.shape]
    dtype = np.result_type(output.dtype, *{values.dtype for _, values in parts})
    if sum(len(rows) for rows, _ in parts) == len(x):
        result = np.empty((len(x), *shape), dtype)
    else:
        result = np.full((len(x), *shape), np.nan, dtype if dtype.kind in "fc" else float)
    for rows, values in parts:
        if values.shape[:-1] != shape:
            error = ValueError("a variable's shape changes from draw to draw")
            raise RowError(x[rows[0]], [name]) from error
        result[rows] = np.moveaxis(values, -1, 0)
    return result


class BatchedFunction:
    """A function from points (n, dim) to the values of some expressions (n, width).

    The `outputs` are named expressions of the vector `flat`. Each row of the result holds them
    flattened and joined. The function runs as a tape of NumPy calls, unless a call asks for
    compiled code. In that case `options` are passed to `pytensor.function`.

    Shared variables are read when the function is made, and again only by `read_data`.
    """

    def __init__(
        self, flat: Variable, outputs: Mapping[str, Variable], options: Mapping[str, Any] = {}
    ) -> None:
        tensors = [as_tensor(each) for each in outputs.values()]
        graph, self._shared = prepare_graph([flat], tensors, options)
        self._prelude, self.body = graph.prelude, graph.body
        self._names = list(outputs)
        self.read_data()

    def __call__(
        self, x: Array, seeds: Generator | Array | None = None, compiled: bool = False
    ) -> Array:
        """Return the outputs (n, width) at the points `x` (n, dim), where n is at least 1.

        A row whose arithmetic fails is NaN. Any other error is raised as a `RowError`.

        A random graph needs `seeds`. They are either a generator for the whole batch, or an integer
        for each row, which makes a row's value independent of its batch. With `compiled`, compiled
        code is used if the graph allows it.
        """
        if compiled and self.compilable:
            program = self.body.program(self._compiled_arguments)
            if program is not None:
                return program(x, self._compiled_arguments, self)
        return self._run_tape(x, seeds, None)

    def or_nan(self, x: Array, width: int, rng: Generator | None = None) -> Array:
        """Return the outputs (n, width), with NaN in each row that raises an error.

        This is for points that may lie outside the prior's support, where errors are expected.
        """
        return self._run_tape(x, rng, width)

    def arrays(self, x: Array, rng: Generator | None = None) -> dict[str, Array]:
        """Return each output's values (n, *shape) by name, in the output's own dtype.

        Where arithmetic fails at a point, only the outputs that depend on the failure are NaN.
        """
        body = self.body
        parts_by_output: list[list[tuple[Array, Array]]] = [[] for _ in self._names]
        with np.errstate(all="ignore"):
            failed = self._collect_outputs(body.tape, x, np.arange(len(x)), rng, parts_by_output)
            if len(failed):
                for output, parts in zip(body.outputs, parts_by_output, strict=True):
                    tape = record(body.inputs, [output], body.inputs[:1], body.mode)
                    self._collect_outputs(tape, x, failed, rng, [parts])
        named = zip(self._names, body.outputs, parts_by_output, strict=True)
        return {name: _assemble_output(name, output, parts, x) for name, output, parts in named}

    def read_data(self) -> None:
        """Set `data` to the prelude's outputs for the shared variables' current values."""
        self.data = evaluate_prelude(self._prelude, self._shared, self._names)
        for cached in ("_compiled_arguments", "work", "chunk_size"):
            vars(self).pop(cached, None)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the current data without the prelude, so a copy cannot read new data."""
        return {"body": self.body, "data": self.data, "_names": self._names, "work": self.work}

    @property
    def random(self) -> bool:
        """Whether the graph draws random numbers."""
        return self.body.n_rngs > 0

    @property
    def compilable(self) -> bool:
        """Whether compiled code may be used with the current data.

        Compiled code does not check the bounds of indices. The tape must therefore have run once
        without an error, which shows that the fixed indices are valid.
        """
        return self.body.compilable and self.work.complete

    def compile(self) -> None:
        """Compile the graph if that is allowed, instead of waiting for the first compiled call."""
        if self.compilable:
            self.body.program(self._compiled_arguments)

    @cached_property
    def work(self) -> WorkCount:
        """The work of one point, counted by running the tape at the origin.

        A black box is not run for this purpose. For a graph that has one, only the size of the
        largest array is estimated, from the declared shapes and the data. Since some lengths may be
        unknown, the estimate is at least 1000, which keeps a chunk within
        `MAX_CHUNK_ELEMENTS / 1000` points.
        """
        if self.body.has_black_box:
            shapes = [getattr(each.type, "shape", ()) for each in ancestors(self.body.outputs)]
            sizes = [math.prod(filter(None, shape)) for shape in shapes]
            sizes += [each.size for each in self.data]
            return WorkCount(calls=1, values=0, largest=max(*sizes, 1000))
        with np.errstate(all="ignore"):
            rng = batch.SharedGenerator(np.random.default_rng(0))
            return self.body.tape.count_work(*self._tape_inputs(self._origin, [rng]))

    @cached_property
    def chunk_size(self) -> int:
        """The number of points evaluated at once: 1, or a multiple of `BLAS_BLOCK_COLUMNS`."""
        work = self.work
        if work.largest >= MIN_UNBATCHED_SIZE:
            return 1
        size = min(
            TARGET_ELEMENTS_PER_CALL * (work.calls + 1) // (work.values + 1),
            MAX_CHUNK_ELEMENTS // work.largest,
        )
        return max(size // BLAS_BLOCK_COLUMNS, 1) * BLAS_BLOCK_COLUMNS

    def runs(self) -> int:
        """Return how often black boxes may run for one point, counting loops and retries."""

        def evaluate_length(length: Variable) -> int:
            """Return a length's value at the origin, or 1 if it cannot be computed in advance."""
            loop_variables = set(explicit_graph_inputs([length])) - set(self.body.inputs)
            if loop_variables or any(black_boxes([length])):
                return 1
            tape = record(self.body.inputs, [length], ())
            ((_, outputs),) = tape.run_in_parts(*self._tape_inputs(self._origin, [0]))
            return 1 if isinstance(outputs, StepFailure) else outputs[0].item()

        return count_runs(self.body.outputs, evaluate_length)

    @property
    def _origin(self) -> Array:
        """A batch (1, dim) whose only point is zero."""
        return np.zeros((1, *self.body.inputs[0].type.shape))

    @cached_property
    def _compiled_arguments(self) -> list[Any]:
        """The data as compiled code takes them, without the axis of the points."""
        return [v[0] if v.dtype == object else as_argument(v[..., 0]) for v in self.data]

    def _tape_inputs(self, x: Array, seeds: Sequence[Any]) -> list[Array]:
        """Return the batched values of the body's inputs: the points, generators and data.

        `seeds` has either an integer for each row, or the same `SharedGenerator` for each row.
        """
        if self.random and not isinstance(seeds[0], batch.SharedGenerator):
            # The high bits of the seed give each of the graph's generators a stream of its own.
            rngs = [
                batch.object_array([Generator(PCG64(int(seed) + (k << 64))) for seed in seeds])
                for k in range(self.body.n_rngs)
            ]
        else:
            rngs = [batch.object_array(seeds) for _ in range(self.body.n_rngs)]
        return [np.ascontiguousarray(x.T, float), *rngs, *self.data]

    def _run_chunks(
        self, x: Array, seeds: Generator | Array | None, tape: Tape
    ) -> Iterator[BatchPart]:
        """Run the tape on each chunk of `x`, and yield row indices with their outputs."""
        row_seeds: Any = seeds
        if not isinstance(seeds, np.ndarray):
            rng = batch.SharedGenerator(seeds or np.random.default_rng(0))
            row_seeds = [rng] * len(x) if self.random else []
        for start in range(0, len(x), self.chunk_size):
            chunk = slice(start, start + self.chunk_size)
            inputs = self._tape_inputs(x[chunk], row_seeds[chunk])
            for columns, outputs in tape.run_in_parts(*inputs):
                yield start + columns, outputs

    def _run_tape(self, x: Array, seeds: Generator | Array | None, width: int | None) -> Array:
        """Return the outputs (n, width), with NaN in the rows whose arithmetic fails.

        Other errors are raised if `width` is None. Otherwise they also give rows of NaN.
        """
        result = None if width is None else np.full((len(x), width), np.nan)
        is_done = np.zeros(len(x), bool)
        with np.errstate(all="ignore"):
            for rows, outputs in self._run_chunks(x, seeds, self.body.tape):
                if isinstance(outputs, StepFailure):
                    if width is not None or _is_numerical(outputs):
                        continue
                    done = {}
                    if result is not None:
                        done = {int(k): result[k] for k in np.flatnonzero(is_done)}
                    self._raise_row_error(x[rows[0]], outputs, done)
                flattened = [
                    batch.broadcast_points(v.reshape(-1, v.shape[-1]), len(rows)) for v in outputs
                ]
                joined = np.concatenate(flattened, dtype=float).T
                if len(rows) == len(x):
                    return np.ascontiguousarray(joined)
                if result is None:
                    result = np.full((len(x), joined.shape[1]), np.nan)
                if joined.shape[1] != result.shape[1]:
                    error = ValueError("a variable's shape changes from draw to draw")
                    raise RowError(x[rows[0]], self._names) from error
                result[rows] = joined
                is_done[rows] = True
        return np.full((len(x), self._declared_width()), np.nan) if result is None else result

    def _collect_outputs(
        self,
        tape: Tape,
        x: Array,
        rows: Array,
        rng: Generator | None,
        parts_by_output: Sequence[list[tuple[Array, Array]]],
    ) -> Array:
        """Run the tape on `x[rows]`, and return the rows whose arithmetic failed.

        Each output's row indices and values are appended to its list in `parts_by_output`.
        """
        failed: list[int] = []
        for columns, outputs in self._run_chunks(x[rows], rng, tape):
            if not isinstance(outputs, StepFailure):
                for parts, values in zip(parts_by_output, outputs, strict=True):
                    parts.append((rows[columns], values))
            elif _is_numerical(outputs):
                failed.extend(rows[columns])
            else:
                self._raise_row_error(x[rows[columns[0]]], outputs, {})
        return np.array(failed, int)

    def _raise_row_error(
        self, point: Array, failure: StepFailure, done: Mapping[int, Array]
    ) -> NoReturn:
        """Raise a `RowError` that names the outputs which depend on the failed step."""
        named = zip(self._names, self.body.outputs, strict=True)
        names = [name for name, output in named if failure.variable in ancestors([output])]
        cause = failure.error
        if isinstance(cause, IndexError) and not failure.in_black_box:
            cause = IndexError(_out_of_bounds_message(names, cause))
        raise RowError(point, names, done) from cause

    def _declared_width(self) -> int:
        """Return a row's width according to the static shapes, counting unknown lengths as 1."""
        return sum(math.prod(filter(None, each.type.shape)) for each in self.body.outputs)
