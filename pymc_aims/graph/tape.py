"""Run a graph on a batch of points, as a list of NumPy calls. Nothing is compiled."""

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


class Step(NamedTuple):
    function: Function
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]


class Failure(NamedTuple):
    error: BaseException
    variable: Variable  # that could not be computed
    ours: bool  # as opposed to a black box's


@dataclass
class Tally:
    """The work of one point: the NumPy calls, the values that they make, and the most at once."""

    calls: int = 0
    values: int = 0
    largest: int = 1
    complete: bool = False  # whether no step raised


_tally: ContextVar[Tally | None] = ContextVar("tally", default=None)

Part = tuple[Array, list[Array] | Failure]  # columns of the batch, and their outputs


def _reader(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class Tape:
    """Steps in order, over numbered places. It keeps nothing of a run, so threads can share it."""

    def __init__(
        self, inputs: Sequence[Variable], steps: Sequence[Step], outputs: Sequence[Variable]
    ) -> None:
        read = [variable for step in steps for variable in step.inputs] + list(outputs)
        made = [variable for step in steps for variable in step.outputs]
        variables = list(dict.fromkeys([*inputs, *made, *read]))
        place = {variable: k for k, variable in enumerate(variables)}
        last = {v: k for k, step in enumerate(steps) for v in (*step.inputs, *step.outputs)}
        spent: list[list[int]] = [[] for _ in steps]
        for variable in last.keys() - set(outputs):
            spent[last[variable]].append(place[variable])
        self.steps = steps
        self._rest = [
            batch.held(v, v.data) if isinstance(v, Constant) else None
            for v in variables[len(inputs) :]
        ]
        self._outputs = _reader([place[variable] for variable in outputs])
        self._calls = [
            (
                step.function,
                _reader([place[variable] for variable in step.inputs]),
                place[step.outputs[0]]
                if len(step.outputs) == 1
                else slice(place[step.outputs[0]], place[step.outputs[-1]] + 1),
                freed,
            )
            for step, freed in zip(steps, spent, strict=True)
        ]

    def __call__(self, *inputs: Array) -> list[Array]:
        """The outputs. Any error at any point is raised."""
        held, tally = [*inputs, *self._rest], _tally.get()
        for function, read, place, freed in self._calls:
            held[place] = result = function(*read(held))
            if tally is not None:
                size = sum(each.size for each in result) if type(place) is slice else result.size
                tally.calls, tally.values = tally.calls + 1, tally.values + size
                tally.largest = max(tally.largest, size)
            for each in freed:
                held[each] = None
        return list(self._outputs(held))

    def tally(self, *inputs: Array) -> Tally:
        """The work of one point, inside loops too, as far as it can be evaluated."""
        token = _tally.set(found := Tally())
        try:
            self(*inputs)
            found.complete = True
        except PROGRAMMING_ERRORS:
            raise
        except Exception:  # the model may be undefined here; if that matters, it will raise again
            found.complete = False
        finally:
            _tally.reset(token)
        return found

    def parts(self, *inputs: Array) -> Iterator[Part]:
        """The outputs, where some points may fail, or have shapes of their own."""
        return self._from(0, [*inputs, *self._rest], np.arange(batch.count(inputs)))

    def _singly(
        self, step: int, held: list[Any], columns: Array, points: Sequence[Sequence[Array]]
    ) -> Iterator[Part]:
        """The first points, from the outputs that each has of this `step`."""
        for j, outputs in enumerate(points):
            own = batch.at(held, slice(j, j + 1))
            own[self._calls[step][2]] = batch.returned(outputs)
            yield from self._from(step + 1, own, columns[j : j + 1])

    def _from(self, start: int, held: list[Any], columns: Array) -> Iterator[Part]:
        """A step that raises is tried on each half of the batch. No earlier step is run again.

        A black box's failure is yielded before any later point, so it runs again only if the caller
        goes on.
        """
        for k, (function, read, place, freed) in enumerate(self._calls[start:], start):
            try:
                held[place] = function(*read(held))
            except PointError as error:
                cause = error.__cause__ or error
                yield from self._singly(k, held, columns, error.done)
                yield columns[[error.column]], Failure(cause, self.steps[k].outputs[0], False)
                others = np.delete(np.arange(len(columns)), error.column)[len(error.done) :]
                if batch.count(read(held)) > 1:
                    for half in filter(len, np.array_split(others, 2)):
                        yield from self._from(k, batch.at(held, half), columns[half])
                return
            except RaggedError as error:
                yield from self._singly(k, held, columns, error.points)
                return
            except PROGRAMMING_ERRORS:
                raise
            except Exception as error:
                if batch.count(read(held)) == 1:
                    yield columns, Failure(error, self.steps[k].outputs[0], True)
                    return
                for half in np.array_split(np.arange(len(columns)), 2):
                    yield from self._from(k, batch.at(held, half), columns[half])
                return
            for each in freed:
                held[each] = None
        yield columns, list(self._outputs(held))
