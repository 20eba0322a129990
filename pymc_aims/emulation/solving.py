"""Run a model's boxes at the points that a design waits for, and lose none of the runs."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, graph_replace

from pymc_aims.emulation.design import Design, Table
from pymc_aims.emulation.emulator import undefined
from pymc_aims.emulation.graph_cutting import Box
from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import Batched, RowError
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.retrying import DEFAULT_RETRIES, RetryPolicy
from pymc_aims.graph.rules.opaque import takes_batches
from pymc_aims.graph.solver import SolverOp
from pymc_aims.model.postprocessing import Packing, summary
from pymc_aims.utils.arrays import Array


class Crash(NamedTuple):
    """An exception, in words, since it may not survive the way from a worker."""

    summary: str
    trace: str


class SolverError(RuntimeError):
    """A box raised at the whole flat vector `point`, every time that it was tried."""

    def __init__(self, crash: Crash, point: Array) -> None:
        super().__init__(crash.trace)
        self.crash, self.point = crash, point


def _handles_failures(node: Apply) -> bool:
    """Return whether the node is a solver that retries or rejects failed runs by itself."""
    return isinstance(node.op, SolverOp) and node.op.policy.handles_failures


def _of_flat_inputs(box: Box, shapes: Sequence[tuple[int, ...]]) -> tuple[Variable, list[Variable]]:
    """With each `SolverOp` run once, since the retries must be counted."""
    sizes = [int(np.prod(each)) for each in shapes]
    flat, starts = pt.tensor(shape=(sum(sizes),), dtype="float64"), np.cumsum([0, *sizes])
    pieces = {
        each: each.type.filter_variable(
            flat[start : start + size].reshape(shape).astype(each.dtype)
        )
        for each, start, size, shape in zip(box.inputs, starts, sizes, shapes, strict=False)
    }
    outputs = graph_replace(list(box.outputs), pieces)
    while node := next(filter(_handles_failures, black_boxes(outputs)), None):
        old, new = node.outputs[0], node.op.once()(*node.inputs)
        outputs = [new if each is old else each for each in outputs]
        outputs = graph_replace(outputs, {old: new}, strict=False)
    return flat, outputs


class Boxes:
    """All of them, as one function of their joined inputs. This is what workers are sent."""

    def __init__(self, boxes: Sequence[Box], shapes: Sequence[Sequence[tuple[int, ...]]]) -> None:
        calls = list(black_boxes(each for box in boxes for each in box.outputs))
        solvers = [node.op for node in calls if isinstance(node.op, SolverOp)]
        # A point is retried as a whole, so one policy stands for all the black boxes.
        retries = max((op.retries for op in solvers), default=DEFAULT_RETRIES)
        rejects = len(calls) == sum(op.policy.rejects for op in solvers)
        self.policy = RetryPolicy(retries, rejects) if calls else RetryPolicy()
        self.trials = len(set(solvers))  # one run of each may have found the shape of its output
        self.black_box, self.batched = bool(calls), all(takes_batches(node.op) for node in calls)
        self.functions, self.packings, widths = [], [], []
        for box, own in zip(boxes, shapes, strict=True):
            flat, outputs = _of_flat_inputs(box, own)
            named = {f"output {k}": each for k, each in enumerate(outputs)}
            self.functions.append(Batched(flat, Packing.outputs(named)))
            self.packings.append(Packing(named))
            widths.append(flat.type.shape[0])
        self.edges = np.cumsum(widths)[:-1]

    def runs(self) -> int:
        """Of black boxes, at one point."""
        return max(sum(each.runs() for each in self.functions), 1)

    def function_for(self, method: str) -> Batched:
        return self.functions[0]

    def _at(self, u: Array) -> list[Any]:
        try:
            pairs = zip(self.functions, np.split(u, self.edges, 1), strict=True)
            return list(zip(*[function(own) for function, own in pairs], strict=True))
        except RowError as error:
            return [
                Crash(summary(error), "".join(traceback.format_exception(error.__cause__)))
            ] * len(u)

    def run(self, method: str, x: Array, seeds: Array | None, compiled: bool = False) -> Array:
        """For each point, each box's packed outputs, or a `Crash`."""
        parts = [x] if self.batched else np.split(x, len(x))
        return batch.objects([each for part in parts for each in self._at(part)])

    def tables(self, u: Array, results: Array) -> list[Table]:
        tables = []
        for k, (packing, own) in enumerate(
            zip(self.packings, np.split(u, self.edges, 1), strict=True)
        ):
            head = sum(ndim for ndim, _ in packing.kinds.values())
            rows = {j: each[k] for j, each in enumerate(results) if not isinstance(each, Crash)}
            # A solver that fails may return another shape, and our own arithmetic no shape at all.
            rows = {j: row for j, row in rows.items() if not np.isnan(row).all()}
            model = max(rows.values(), key=len, default=None)
            y = np.full((len(own), 0 if model is None else len(model) - head), np.nan)
            shapes: tuple[tuple[int, ...], ...] = ()
            if model is not None:
                with np.errstate(invalid="ignore"):
                    shapes = tuple(v.shape[1:] for v in packing.unpack(model[None]).values())
                for j in (j for j, row in rows.items() if len(row) == len(model)):
                    y[j] = rows[j][head:]
            tables.append(Table(own, y, shapes))
        return tables


def _failed(design: Design, tables: Sequence[Table]) -> Array:
    """Marks the new runs that gave NaNs. An infinite value is an answer."""
    if design.tables:
        tables = [old.joined(new) for old, new in zip(design.tables, tables, strict=True)]
    nans = [undefined(t.y) & (np.isnan(t.y).any(1) | (not t.y.size)) for t in tables]
    return np.any(nans, axis=0)[len(design.x) :]


@dataclass(frozen=True)
class Solving:
    """`runner` does what `boxes.run` does, on `step` points at a time, between which it saves."""

    boxes: Boxes
    runner: Callable[[str, Array, None, bool], Array]
    inputs: Callable[[Array], list[Array]]
    step: int
    save: Callable[[Design], None]

    def results(self, u: Array) -> Array:
        return self.runner("values", u, None, False)

    def _step(self, design: Design, limit: int, chances: Array) -> Design:
        policy = self.boxes.policy
        x, tests = (each[: len(chances)] for each in (design.waiting, design.waiting_tests))
        results = self.results(u := np.hstack(self.inputs(x)))
        design, tries = replace(design, spent=design.spent + len(x)), np.zeros(len(x), int)
        while True:
            failed = _failed(design, self.boxes.tables(u, results))
            crashed = np.array([isinstance(each, Crash) for each in results])
            cured = int((~failed & (tries > 0)).sum())
            now = replace(design, repeated=(design.repeated[0], design.repeated[1] + cured))
            due = failed & (tries < policy.limits(*now.repeated, chances, crashed))
            if not (cured or policy.rejects):
                # One exception that repeats ends the call, so retrying them all would waste runs.
                due &= ~crashed | (np.arange(len(x)) == crashed.argmax())
            if not len(rows := np.flatnonzero(due)[: max(limit - design.spent, 0)]):
                break
            results[rows], tries[rows] = self.results(u[rows]), tries[rows] + 1
            design = replace(design, spent=design.spent + len(rows))
        confirmed = design.repeated[0] + int((failed & (tries > 0)).sum())
        fatal = policy.is_fatal(crashed)
        kept = ~fatal & ~(due & (now.repeated[1] > 0))  # the latter may have failed by chance
        waiting = np.r_[np.flatnonzero(fatal), len(x) : len(design.waiting)]
        design = replace(design, repeated=(confirmed, now.repeated[1]))
        design = design.plus(x[kept], tests[kept], self.boxes.tables(u[kept], results[kept]))
        self.save(design := design.queued(design.waiting[waiting], design.waiting_tests[waiting]))
        if fatal.any():
            raise SolverError(results[fatal.argmax()], x[fatal.argmax()])
        return design

    def paid(self, design: Design, limit: int, failing: Callable[[Array], Array]) -> Design:
        """With the waiting points run, as far as `limit` allows. `failing` gives their chances."""
        while size := min(self.step, len(design.waiting), max(limit - design.spent, 0)):
            design = self._step(design, limit, failing(design.waiting[:size]))
        return design
