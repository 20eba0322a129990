"""Evaluate graphs of one flat vector on every row of a batch, with the data as they stand."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import PCG64, Generator
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import black_boxes, count_runs
from pymc_aims.graph.compiled import as_argument
from pymc_aims.graph.forms import form_of
from pymc_aims.graph.prepared import Prepared
from pymc_aims.graph.recording import record
from pymc_aims.graph.rewriting import rewritten
from pymc_aims.graph.rules.linalg import BLOCK, LONG
from pymc_aims.graph.tape import Failure, Part, Tally, Tape
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.caching import Memory

REMEMBERED = 32  # graphs, whose constants stay in memory; a model has five to ten
PER_CALL = 50_000  # values that a NumPy call should make on average, to be worth its overhead
LARGEST = 2_000_000  # values of any one array in a chunk of points
ARITHMETIC = (ArithmeticError, np.linalg.LinAlgError)

# Until it has once freed so large a block, glibc returns the memory of every array of over 128 kB
# to the system, and each step of a tape pays for page faults. The block's pages are never touched.
np.empty(30_000_000, np.uint8)

_prepared = Memory[Prepared](REMEMBERED)


class RowError(Exception):
    """The function raised at `point`, in the outputs `names`; the cause is chained.

    `done` has the rows that were finished before.
    """

    def __init__(self, point: Array, names: Sequence[str], done: Mapping[int, Array] = {}) -> None:
        super().__init__(point, names)
        self.point, self.names, self.done = point, names, done


class DataError(ValueError):
    """An expression of the data alone raised the chained cause."""


class DataIndexError(DataError, IndexError):
    """An index that depends on the data alone is out of bounds."""


def as_tensor(variable: Variable) -> Variable:
    """The variable, without the names that `pymc.dims` gives its axes."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _out_of_bounds(names: Sequence[str], error: BaseException) -> str:
    return (
        f"An index is out of bounds in {', '.join(map(repr, names))} ({error}). "
        "Count from 0, and keep integer variables within what they index."
    )


def computed_data(
    prelude: Tape, shared: Sequence[SharedVariable], names: Sequence[str]
) -> list[Array]:
    """Evaluate the expressions of the data alone. An error mentions the outputs `names`."""
    values = [batch.held(each, each.get_value(borrow=True)) for each in shared]
    with np.errstate(all="ignore"):
        ((_, data),) = prelude.parts(*values)
    if not isinstance(data, Failure):
        return data
    if isinstance(data.error, IndexError):
        raise DataIndexError(_out_of_bounds(names, data.error)) from data.error
    raise DataError(
        f"The data of {', '.join(map(repr, names)) or 'the model'} do not fit together: "
        f"{data.error}\nAfter `pm.set_data`, give all of them the same length."
    ) from data.error


def prepared(
    point: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
) -> tuple[Prepared, list[SharedVariable]]:
    """With its data. A graph that has been seen before is not rewritten again."""
    shared = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
    point = [*point, *(each for each in shared if isinstance(each.type, RandomType))]
    data = [each for each in shared if each not in point]
    checks = getattr(pm.Model.get_context(error_if_none=False), "check_bounds", True)

    def prepare() -> Prepared:
        inputs, stable = rewritten([*point, *data], outputs, checks)
        return Prepared(inputs[: len(point)], inputs[len(point) :], stable, options)

    form = form_of([*point, *data], outputs, options.get("mode"))
    key = form and (form, len(point), checks, pytensor.config.floatX, repr(options))
    return _prepared.get(key, prepare), data


def _assembled(
    name: str, output: Variable, parts: Sequence[tuple[Array, Array]], x: Array
) -> Array:
    """Join the values that an output has at some rows of `x`. The other rows are NaN."""
    shape = parts[0][1].shape[:-1] if parts else [n or 1 for n in output.type.shape]
    dtype = np.result_type(output.dtype, *{values.dtype for _, values in parts})
    if sum(len(rows) for rows, _ in parts) == len(x):
        joined = np.empty((len(x), *shape), dtype)
    else:
        joined = np.full((len(x), *shape), np.nan, dtype if dtype.kind in "fc" else float)
    for rows, values in parts:
        if values.shape[:-1] != shape:
            error = ValueError("a variable's shape changes from draw to draw")
            raise RowError(x[rows[0]], [name]) from error
        joined[rows] = np.moveaxis(values, -1, 0)
    return joined


class Batched:
    """Named expressions of the vector `flat`, ravelled and joined: (n, dim) → (n, width).

    It is ready at once, as a tape of NumPy calls. `options` are for `pytensor.function`, should
    it come to be compiled.
    """

    def __init__(
        self, flat: Variable, outputs: Mapping[str, Variable], options: Mapping[str, Any] = {}
    ) -> None:
        ready, self._shared = prepared([flat], [*map(as_tensor, outputs.values())], options)
        self._prelude, self.body, self._names = ready.prelude, ready.body, list(outputs)
        self.read_data()

    def read_data(self) -> None:
        """Take the shared variables' current values."""
        self.data = computed_data(self._prelude, self._shared, self._names)
        for stale in ("_arguments", "tally"):
            vars(self).pop(stale, None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the data that it was made with."""
        return {"body": self.body, "data": self.data, "_names": self._names, "tally": self.tally}

    @property
    def random(self) -> bool:
        return self.body.n_rngs > 0

    def _inputs(self, x: Array, seeds: Sequence[Any]) -> list[Array]:
        """`seeds` are an integer for each row, or as many times one shared generator."""
        if self.random and not isinstance(seeds[0], batch.Shared):
            rngs = [
                batch.objects([Generator(PCG64(int(seed) + (k << 64))) for seed in seeds])
                for k in range(self.body.n_rngs)
            ]
        else:
            rngs = [batch.objects(seeds) for _ in range(self.body.n_rngs)]
        return [np.ascontiguousarray(x.T, float), *rngs, *self.data]

    @property
    def _origin(self) -> Array:
        return np.zeros((1, *self.body.inputs[0].type.shape))

    @cached_property
    def tally(self) -> Tally:
        """The work of one point. No black box is run for it: there the declared shapes tell."""
        if self.body.black_box:
            shapes = [getattr(v.type, "shape", ()) for v in ancestors(self.body.outputs)]
            sizes = [math.prod(filter(None, each)) for each in shapes] + [v.size for v in self.data]
            return Tally(1, 0, max(*sizes, 1000))
        with np.errstate(all="ignore"):
            shared = batch.Shared(np.random.default_rng(0))
            return self.body.tape.tally(*self._inputs(self._origin, [shared]))

    @cached_property
    def chunk(self) -> int:
        """How many points are evaluated at once. Their arrays fit in the processor's cache."""
        calls, values, largest = self.tally.calls, self.tally.values, self.tally.largest
        size = min(PER_CALL * (calls + 1) // (values + 1), LARGEST // largest)
        return 1 if largest >= LONG else max(size // BLOCK * BLOCK, BLOCK)

    def runs(self) -> int:
        """How often one point runs a black box, in loops too."""

        def known(length: Variable) -> int:
            inside_a_loop = set(explicit_graph_inputs([length])) - set(self.body.inputs)
            if inside_a_loop or any(black_boxes([length])):
                return 1
            tape = record(self.body.inputs, [length], ())
            ((_, outputs),) = tape.parts(*self._inputs(self._origin, [0]))
            return 1 if isinstance(outputs, Failure) else outputs[0].item()

        return count_runs(self.body.outputs, known)

    def _parts(self, x: Array, seeds: Generator | Array | None, tape: Tape) -> Iterator[Part]:
        own: Any = seeds
        if not isinstance(seeds, np.ndarray):
            own = [batch.Shared(seeds or np.random.default_rng(0))] * (len(x) * self.random)
        for start in range(0, len(x), self.chunk):
            rows = slice(start, start + self.chunk)
            for columns, outputs in tape.parts(*self._inputs(x[rows], own[rows])):
                yield start + columns, outputs

    def _raise(self, point: Array, failure: Failure, done: Mapping[int, Array]) -> NoReturn:
        pairs, cause = zip(self._names, self.body.outputs, strict=True), failure.error
        names = [name for name, output in pairs if failure.variable in ancestors([output])]
        if failure.ours and isinstance(cause, IndexError):
            cause = IndexError(_out_of_bounds(names, cause))
        raise RowError(point, names, done) from cause

    def _interpreted(self, x: Array, seeds: Generator | Array | None, width: int | None) -> Array:
        """Failed arithmetic gives a row of NaN. Given the `width`, so does any other error."""
        lenient, done = width is not None, np.zeros(len(x), bool)
        rows = None if width is None else np.full((len(x), width), np.nan)
        with np.errstate(all="ignore"):
            for columns, outputs in self._parts(x, seeds, self.body.tape):
                if isinstance(outputs, Failure):
                    if not (lenient or (outputs.ours and isinstance(outputs.error, ARITHMETIC))):
                        kept = {} if rows is None else {int(k): rows[k] for k in done.nonzero()[0]}
                        self._raise(x[columns[0]], outputs, kept)
                    continue
                flat = [batch.widened(v.reshape(-1, v.shape[-1]), len(columns)) for v in outputs]
                joined = np.concatenate(flat, dtype=float).T
                if len(columns) == len(x):
                    return np.ascontiguousarray(joined)
                rows = np.full((len(x), joined.shape[1]), np.nan) if rows is None else rows
                if joined.shape[1] != rows.shape[1]:
                    error = ValueError("a variable's shape changes from draw to draw")
                    raise RowError(x[columns[0]], self._names) from error
                rows[columns], done[columns] = joined, True
        return np.full((len(x), self._declared_width()), np.nan) if rows is None else rows

    def arrays(self, x: Array, rng: Generator | None = None) -> dict[str, Array]:
        """Return each output's values (n, *shape), in its own dtype.

        Where arithmetic fails, only the outputs that need it are NaN.
        """
        found: list[list[tuple[Array, Array]]] = [[] for _ in self._names]
        with np.errstate(all="ignore"):
            failed = self._collect(self.body.tape, x, np.arange(len(x)), rng, found)
            for output, parts in zip(self.body.outputs, found, strict=True) if len(failed) else ():
                alone = record(self.body.inputs, [output], self.body.inputs[:1], self.body.mode)
                self._collect(alone, x, failed, rng, [parts])
        named = zip(self._names, self.body.outputs, found, strict=True)
        return {name: _assembled(name, output, parts, x) for name, output, parts in named}

    def _collect(
        self,
        tape: Tape,
        x: Array,
        rows: Array,
        rng: Generator | None,
        found: Sequence[list[tuple[Array, Array]]],
    ) -> Array:
        """Add each output's rows and values to `found`. Return the rows where arithmetic failed."""
        failed: list[int] = []
        for columns, outputs in self._parts(x[rows], rng, tape):
            if not isinstance(outputs, Failure):
                for parts, values in zip(found, outputs, strict=True):
                    parts.append((rows[columns], values))
            elif outputs.ours and isinstance(outputs.error, ARITHMETIC):
                failed.extend(rows[columns])
            else:
                self._raise(x[rows[columns[0]]], outputs, {})
        return np.array(failed, int)

    def _declared_width(self) -> int:
        return sum(math.prod(filter(None, each.type.shape)) for each in self.body.outputs)

    @cached_property
    def _arguments(self) -> list[Any]:
        return [v[0] if v.dtype == object else as_argument(v[..., 0]) for v in self.data]

    @property
    def compilable(self) -> bool:
        """Compiled code checks no index, so the tape must first have found the fixed ones sound."""
        return self.body.compilable and self.tally.complete

    def compile(self) -> None:
        """Do now what the first compiled call would."""
        if self.compilable:
            self.body.program(self._arguments)

    def __call__(
        self, x: Array, seeds: Generator | Array | None = None, compiled: bool = False
    ) -> Array:
        """Evaluate at least one row, with `compiled` code if the graph allows it.

        A random graph needs `seeds`: a generator for the whole batch, or an integer for each
        row, which makes a row's value independent of the batch that it is in.
        """
        if compiled and self.compilable and (program := self.body.program(self._arguments)):
            return program(x, self._arguments, self)
        return self._interpreted(x, seeds, None)

    def or_nan(self, x: Array, width: int, rng: Generator | None = None) -> Array:
        """For points that no prior has vetted: a row that raises is NaN."""
        return self._interpreted(x, rng, width)
