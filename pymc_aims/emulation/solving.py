"""Run the solvers at a design's pending points, retry failures, and lose none of the runs."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, graph_replace

from pymc_aims.emulation.design import Design, RunTable
from pymc_aims.emulation.emulator import has_undefined_output
from pymc_aims.emulation.graph_cutting import SolverGroup
from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import BatchedFunction, RowError
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.retry_policy import DEFAULT_RETRIES, RetryPolicy
from pymc_aims.graph.rules.user_ops import takes_batches
from pymc_aims.graph.solver import SolverOp
from pymc_aims.model.postprocessing import Packing, summarise_cause
from pymc_aims.utils.arrays import Array


class Crash(NamedTuple):
    """A solver's exception as text, since the exception itself may not be picklable."""

    summary: str
    trace: str


class SolverError(RuntimeError):
    """A solver raised at the full vector `point`, every time that it was tried."""

    def __init__(self, crash: Crash, point: Array) -> None:
        super().__init__(crash.trace)
        self.crash, self.point = crash, point


def _handles_failures(node: Apply) -> bool:
    """Return whether the node is a solver that retries or rejects failed runs by itself."""
    return isinstance(node.op, SolverOp) and node.op.policy.handles_failures


def _flat_graph(
    group: SolverGroup, shapes: Sequence[tuple[int, ...]]
) -> tuple[Variable, list[Variable]]:
    """Return a flat input vector, and the group's outputs as expressions of it.

    Each `SolverOp` is replaced by one that never retries, since `SolverRunner` must count every
    run.
    """
    sizes = [int(np.prod(each)) for each in shapes]
    flat, starts = pt.tensor(shape=(sum(sizes),), dtype="float64"), np.cumsum([0, *sizes])
    pieces = {
        each: each.type.filter_variable(
            flat[start : start + size].reshape(shape).astype(each.dtype)
        )
        for each, start, size, shape in zip(group.inputs, starts, sizes, shapes, strict=False)
    }
    outputs = graph_replace(list(group.outputs), pieces)
    while node := next(filter(_handles_failures, black_boxes(outputs)), None):
        old, new = node.outputs[0], node.op.without_retries()(*node.inputs)
        outputs = [new if each is old else each for each in outputs]
        outputs = graph_replace(outputs, {old: new}, strict=False)
    return flat, outputs


class SolverFunction:
    """All solver groups, as one function of their joined inputs. Workers receive this object."""

    def __init__(
        self, groups: Sequence[SolverGroup], shapes: Sequence[Sequence[tuple[int, ...]]]
    ) -> None:
        calls = list(black_boxes(each for group in groups for each in group.outputs))
        solvers = [node.op for node in calls if isinstance(node.op, SolverOp)]
        # A point is retried as a whole, so one policy stands for all the black boxes.
        retries = max((op.retries for op in solvers), default=DEFAULT_RETRIES)
        rejects = len(calls) == sum(op.policy.rejects for op in solvers)
        self.policy = RetryPolicy(retries, rejects) if calls else RetryPolicy()
        # Building the model may have run each solver once, to find the shape of its output.
        self.shape_runs = len(set(solvers))
        self.black_box = bool(calls)
        self.batched = all(takes_batches(node.op) for node in calls)
        self.functions, self.packings, widths = [], [], []
        for group, input_shapes in zip(groups, shapes, strict=True):
            flat, outputs = _flat_graph(group, input_shapes)
            named = {f"output {k}": each for k, each in enumerate(outputs)}
            self.functions.append(BatchedFunction(flat, Packing.outputs(named)))
            self.packings.append(Packing(named))
            widths.append(flat.type.shape[0])
        self.input_splits = np.cumsum(widths)[:-1]

    def runs(self) -> int:
        """Return the number of calls of black boxes that one run costs, which is at least 1."""
        return max(sum(each.runs() for each in self.functions), 1)

    def function_for(self, method: str) -> BatchedFunction:
        """Return the first group's function. The workers' protocol requires this method."""
        return self.functions[0]

    def _evaluate(self, u: Array) -> list[Any]:
        """Return each point's result. If a solver raises, all of these points get its `Crash`."""
        try:
            pairs = zip(self.functions, np.split(u, self.input_splits, 1), strict=True)
            return list(zip(*[function(inputs) for function, inputs in pairs], strict=True))
        except RowError as error:
            return [
                Crash(summarise_cause(error), "".join(traceback.format_exception(error.__cause__)))
            ] * len(u)

    def run(self, method: str, x: Array, seeds: Array | None, compiled: bool = False) -> Array:
        """Return, for each row of joined inputs `x`, the groups' packed outputs or a `Crash`."""
        parts = [x] if self.batched else np.split(x, len(x))
        return batch.object_array([each for part in parts for each in self._evaluate(part)])

    def tables(self, u: Array, results: Array) -> list[RunTable]:
        """Return a table for each solver, from the joined inputs `u` and the `results` of `run`.

        A run that crashed, or that returned another shape, gets NaN outputs.
        """
        tables = []
        for k, (packing, inputs) in enumerate(
            zip(self.packings, np.split(u, self.input_splits, 1), strict=True)
        ):
            # A packed row begins with the shapes of its arrays, and then has their values.
            header_size = sum(ndim for ndim, _ in packing.kinds.values())
            rows = {j: each[k] for j, each in enumerate(results) if not isinstance(each, Crash)}
            # A solver that fails may return another shape. In a row that is all NaN, even the
            # packed shape is missing. The longest of the other rows gives the true shapes.
            rows = {j: row for j, row in rows.items() if not np.isnan(row).all()}
            longest = max(rows.values(), key=len, default=None)
            y = np.full((len(inputs), 0 if longest is None else len(longest) - header_size), np.nan)
            shapes: tuple[tuple[int, ...], ...] = ()
            if longest is not None:
                with np.errstate(invalid="ignore"):
                    shapes = tuple(v.shape[1:] for v in packing.unpack(longest[None]).values())
                for j in (j for j, row in rows.items() if len(row) == len(longest)):
                    y[j] = rows[j][header_size:]
            tables.append(RunTable(inputs, y, shapes))
        return tables


def _failed_runs(design: Design, tables: Sequence[RunTable]) -> Array:
    """Return a mask of the new runs in `tables` that gave a NaN. An infinity is no failure."""
    if design.tables:
        tables = [old.joined(new) for old, new in zip(design.tables, tables, strict=True)]
    nans = [has_undefined_output(t.y) & (np.isnan(t.y).any(1) | (not t.y.size)) for t in tables]
    return np.any(nans, axis=0)[len(design.x) :]


@dataclass(frozen=True)
class SolverRunner:
    """Runs a design's pending points, `step` at a time, and calls `save` after each step.

    `runner` does what `function.run` does, possibly on workers. `inputs` maps full vectors to each
    solver's inputs.
    """

    function: SolverFunction
    runner: Callable[[str, Array, None, bool], Array]
    inputs: Callable[[Array], list[Array]]
    step: int
    save: Callable[[Design], None]

    def results(self, u: Array) -> Array:
        """Run the solvers once at each row of the joined inputs `u`."""
        return self.runner("values", u, None, False)

    def _step(self, design: Design, limit: int, probabilities: Array) -> Design:
        """Run the first n pending points, given their predicted `probabilities` (n,) of failure.

        Failed runs are retried for as long as the policy allows and `spent` is below `limit`.
        """
        policy = self.function.policy
        n = len(probabilities)
        x, weights = design.pending[:n], design.pending_weights[:n]
        u = np.hstack(self.inputs(x))
        results = self.results(u)
        spent = design.spent + n
        retries = np.zeros(n, int)
        # A failure is confirmed if it recurs when retried, and cured if it does not.
        confirmed, cured_before = design.retry_counts
        while True:
            failed = _failed_runs(design, self.function.tables(u, results))
            crashed = np.array([isinstance(each, Crash) for each in results])
            cured_now = int((~failed & (retries > 0)).sum())
            cured = cured_before + cured_now
            due = failed & (retries < policy.retry_limits(confirmed, cured, probabilities, crashed))
            if not (cured_now or policy.rejects):
                # One exception that repeats ends the call, so retrying them all would waste runs.
                due &= ~crashed | (np.arange(n) == crashed.argmax())
            rows = np.flatnonzero(due)[: max(limit - spent, 0)]
            if not len(rows):
                break
            results[rows] = self.results(u[rows])
            retries[rows] += 1
            spent += len(rows)
        confirmed += int((failed & (retries > 0)).sum())

        # A point whose exception ends the call stays pending. A failure that could not be retried
        # is dropped if other failures have been transient, since it may be transient too.
        fatal = policy.is_fatal(crashed)
        kept = ~fatal & ~(due & (cured > 0))
        remaining = np.r_[np.flatnonzero(fatal), n : len(design.pending)]
        design = replace(design, spent=spent, retry_counts=(confirmed, cured))
        design = design.with_runs(
            x[kept], weights[kept], self.function.tables(u[kept], results[kept])
        )
        design = design.with_pending(design.pending[remaining], design.pending_weights[remaining])
        self.save(design)
        if fatal.any():
            raise SolverError(results[fatal.argmax()], x[fatal.argmax()])
        return design

    def run_pending(
        self, design: Design, limit: int, failure_probability: Callable[[Array], Array]
    ) -> Design:
        """Return the design with its pending points run, until it has spent `limit` runs.

        `failure_probability` maps full vectors to their predicted probabilities of failure.
        """
        while size := min(self.step, len(design.pending), max(limit - design.spent, 0)):
            design = self._step(design, limit, failure_probability(design.pending[:size]))
        return design
