"""Run a graph on a batch of points as a list of NumPy calls, and isolate the points that fail."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Constant, Variable

from pymc_aims.graph import values as batch
from pymc_aims.graph.values import PROGRAMMING_ERRORS, Function, PointError, RaggedError
from pymc_aims.utils.arrays import Array


class TapeStep(NamedTuple):
    """A function of batched values, with the variables that it reads and computes."""

    function: Function
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]


class StepFailure(NamedTuple):
    """The error that a step raised, and the variable that it therefore could not compute."""

    error: BaseException
    variable: Variable
    in_black_box: bool


@dataclass
class WorkCount:
    """The work that a tape does for one point.

    `calls` is the number of steps that it runs, `values` the total number of elements that they
    produce, and `largest` the most that any one step produces. `complete` is false if a step
    raised, in which case the counts cover only the steps before it.
    """

    calls: int = 0
    values: int = 0
    largest: int = 1
    complete: bool = False


# The count in progress, if any. Inner tapes, such as a loop's, find it here and add their work.
_active_count: ContextVar[WorkCount | None] = ContextVar("active_count", default=None)

# Some columns of a batch, with either their outputs or the reason why they have none.
BatchPart = tuple[Array, list[Array] | StepFailure]


class _StepCall(NamedTuple):
    """A step whose variables have been replaced by their slots: their indices in a run's list."""

    function: Function
    read_inputs: Callable[[list[Any]], Sequence[Any]]
    output_slots: int | slice
    slots_to_free: list[int]


def _slot_reader(slots: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Return a function that picks these entries of a list, always as a sequence."""
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


class Tape:
    """A graph as a sequence of steps on batched values.

    Each run stores its values in a new list, in which every variable has a numbered *slot*. The
    tape itself keeps no state from a run, so threads can share it.
    """

    def __init__(
        self, inputs: Sequence[Variable], steps: Sequence[TapeStep], outputs: Sequence[Variable]
    ) -> None:
        self.steps = steps
        computed = [variable for step in steps for variable in step.outputs]
        used = [variable for step in steps for variable in step.inputs] + list(outputs)
        variables = list(dict.fromkeys([*inputs, *computed, *used]))
        slot = {variable: k for k, variable in enumerate(variables)}
        # The slots after the inputs begin with the constants filled in, and the others empty.
        self._initial_values = [
            batch.from_single(variable, variable.data) if isinstance(variable, Constant) else None
            for variable in variables[len(inputs) :]
        ]
        self._read_outputs = _slot_reader([slot[variable] for variable in outputs])

        # Each intermediate value is released after the last step that uses it.
        last_use = {v: k for k, step in enumerate(steps) for v in (*step.inputs, *step.outputs)}
        slots_to_free: list[list[int]] = [[] for _ in steps]
        for variable in last_use.keys() - set(outputs):
            slots_to_free[last_use[variable]].append(slot[variable])

        self._calls = []
        for step, to_free in zip(steps, slots_to_free, strict=True):
            read_inputs = _slot_reader([slot[variable] for variable in step.inputs])
            first, last = slot[step.outputs[0]], slot[step.outputs[-1]]
            output_slots = first if len(step.outputs) == 1 else slice(first, last + 1)
            self._calls.append(_StepCall(step.function, read_inputs, output_slots, to_free))

    def __call__(self, *inputs: Array) -> list[Array]:
        """Return the batched values of the outputs. An error at any point is raised."""
        storage = [*inputs, *self._initial_values]
        work = _active_count.get()
        for function, read_inputs, output_slots, slots_to_free in self._calls:
            storage[output_slots] = result = function(*read_inputs(storage))
            if work is not None:
                several = isinstance(output_slots, slice)
                size = sum(each.size for each in result) if several else result.size
                work.calls += 1
                work.values += size
                work.largest = max(work.largest, size)
            for slot in slots_to_free:
                storage[slot] = None
        return list(self._read_outputs(storage))

    def count_work(self, *inputs: Array) -> WorkCount:
        """Run the tape at one point and return its work, including the work inside loops."""
        work = WorkCount()
        token = _active_count.set(work)
        try:
            self(*inputs)
            work.complete = True
        except PROGRAMMING_ERRORS:
            raise
        except Exception:
            # The model may be undefined at this point. An error that matters will be raised again
            # when the tape runs on the sampler's points.
            work.complete = False
        finally:
            _active_count.reset(token)
        return work

    def run_in_parts(self, *inputs: Array) -> Iterator[BatchPart]:
        """Yield the outputs of a batch in which points may fail or differ in shape.

        Usually there is a single part, which covers the whole batch.
        """
        return self._run_from(
            0, [*inputs, *self._initial_values], np.arange(batch.n_points(inputs))
        )

    def _run_from(self, start: int, storage: list[Any], columns: Array) -> Iterator[BatchPart]:
        """Run the steps from number `start` on, for the points `columns` of the original batch.

        A step that raises is tried again on each half of the points, without repeating any earlier
        step. A black box's failure is yielded before later points are tried, so the black box runs
        no further unless the caller continues to iterate.
        """
        for k, call in enumerate(self._calls[start:], start):
            function, read_inputs, output_slots, slots_to_free = call
            try:
                storage[output_slots] = function(*read_inputs(storage))
            except PointError as error:
                cause = error.__cause__ or error
                failure = StepFailure(cause, self.steps[k].outputs[0], in_black_box=True)
                yield from self._continue_singly(k, storage, columns, error.finished)
                yield columns[[error.column]], failure
                # If the step's inputs are the same at all points, it would fail at the others too.
                if batch.n_points(read_inputs(storage)) > 1:
                    others = np.delete(np.arange(len(columns)), error.column)
                    yield from self._run_halves(k, storage, columns, others[len(error.finished) :])
                return
            except RaggedError as error:
                yield from self._continue_singly(k, storage, columns, error.points)
                return
            except PROGRAMMING_ERRORS:
                raise
            except Exception as error:
                if batch.n_points(read_inputs(storage)) == 1:
                    yield columns, StepFailure(error, self.steps[k].outputs[0], in_black_box=False)
                else:
                    yield from self._run_halves(k, storage, columns, np.arange(len(columns)))
                return
            for slot in slots_to_free:
                storage[slot] = None
        yield columns, list(self._read_outputs(storage))

    def _run_halves(
        self, start: int, storage: list[Any], columns: Array, positions: Array
    ) -> Iterator[BatchPart]:
        """Run the steps from number `start` on, separately for each half of the `positions`.

        The `positions` index `columns`, and the last axis of each value in `storage`.
        """
        for half in np.array_split(positions, 2):
            if len(half):
                yield from self._run_from(start, batch.select_points(storage, half), columns[half])

    def _continue_singly(
        self, step: int, storage: list[Any], columns: Array, points: Sequence[Sequence[Array]]
    ) -> Iterator[BatchPart]:
        """Run the steps after `step` point by point, for the first points of the batch.

        `points` has the outputs that `step` gave at each of those points.
        """
        for k, outputs in enumerate(points):
            point_storage = batch.select_points(storage, slice(k, k + 1))
            point_storage[self._calls[step].output_slots] = batch.pack_outputs(outputs)
            yield from self._run_from(step + 1, point_storage, columns[k : k + 1])
