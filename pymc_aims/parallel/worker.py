"""The code that runs in a worker: load the likelihood, check it, and evaluate chunks of points."""

import os
import pickle
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from pymc_aims.parallel import streams
from pymc_aims.parallel.marking import marking, marking_process
from pymc_aims.parallel.verification import ExpectedValues
from pymc_aims.target.likelihood import BatchError, Evaluable
from pymc_aims.utils.arrays import Array

# The caller's own likelihoods, by `Task.key`. Worker threads use these directly. cloudpickle sends
# classes from a notebook or script with their definitions and attributes, so unpickling a copy in
# the caller would overwrite the attributes of the user's classes.
CALLER_LIKELIHOODS: dict[str, Evaluable] = {}
# The pickled likelihoods that a Dask worker has received, by `Task.key`.
PAYLOADS: dict[str, bytes] = {}


class Task(NamedTuple):
    """A request to evaluate one chunk.

    `method`, `x`, `seeds` and `compiled` are the arguments of the likelihood's `run`.
    """

    # Identifies the likelihood, so that a worker loads it only once.
    key: str
    # The pickled likelihood or the path of its file, for a worker that has not loaded it yet.
    source: str | bytes | None
    method: str
    x: Array
    seeds: Array | None
    blas_threads: int
    # The values that the worker must reproduce after loading, or None if it is trusted.
    expected: ExpectedValues | None
    # The environment variable that marks the programs which a solver starts.
    mark: str
    compiled: bool = False


class ChunkResult(NamedTuple):
    """The results of one chunk, with a row for each point, and the time that they took."""

    rows: Array
    seconds: float


def gather_results(
    tasks: Sequence[Task], outcomes: Mapping[int, ChunkResult], failures: Mapping[int, BatchError]
) -> list[ChunkResult]:
    """Return the tasks' results in order. Both mappings are keyed by the index of the task.

    If any task failed, raise the error of the first such task. Its `done` attribute then holds
    every finished row, keyed by the row's index in the whole batch.
    """
    if not failures:
        return [outcomes[index] for index in range(len(tasks))]
    done: dict[int, Array] = {}
    start = 0
    for index, task in enumerate(tasks):
        task_rows = dict(enumerate(outcomes[index].rows)) if index in outcomes else {}
        task_rows |= failures[index].done if index in failures else {}
        done |= {start + k: row for k, row in task_rows.items()}
        start += len(task.x)
    first_error = failures[min(failures)]
    first_error.done = done
    raise first_error


class _LoadedLikelihood(NamedTuple):
    """An unpickled likelihood, and the controller that limits its BLAS threads."""

    likelihood: Evaluable
    thread_pools: ThreadpoolController
    # The payload's file, if any. The run deletes it when it ends, which tells the worker to stop.
    file: str | None


# A worker keeps only the likelihood that it loaded last.
_loaded: dict[str, _LoadedLikelihood] = {}
# Lets only one thread at a time load, build or compile a likelihood.
_setup_lock = threading.Lock()
# A forked worker must not be mistaken for a thread of the caller in `evaluate`.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CALLER_LIKELIHOODS.clear)


def _load(task: Task) -> _LoadedLikelihood | None:
    """Return the task's likelihood, which is unpickled and checked on first use.

    Return None if this worker has no access to the pickled likelihood.
    """
    with _setup_lock:
        if task.key not in _loaded:
            source = PAYLOADS.get(task.key, task.source)
            file = source if isinstance(source, str) else None
            if isinstance(source, str):
                source = Path(source).read_bytes() if os.access(source, os.R_OK) else None
            if source is None:
                return None
            loaded = _LoadedLikelihood(pickle.loads(source), ThreadpoolController(), file)
            if task.expected is not None:
                with loaded.thread_pools.limit(limits=task.blas_threads):
                    task.expected.check(loaded.likelihood)
            _loaded.clear()
            _loaded[task.key] = loaded
        return _loaded[task.key]


def _evaluate_and_time(likelihood: Evaluable, task: Task) -> ChunkResult:
    """Evaluate the task's points, and measure the time that this takes, excluding compilation."""
    # Build the function in one thread only, and before the timing starts.
    with _setup_lock:
        function = likelihood.function_for(task.method)
        if task.compiled:
            function.compile()
    start = time.perf_counter()
    rows = likelihood.run(task.method, task.x, task.seeds, task.compiled)
    return ChunkResult(rows, time.perf_counter() - start)


def evaluate(task: Task) -> ChunkResult | None:
    """Evaluate a chunk, or return None if the likelihood must be sent or the run has ended."""
    if task.key in CALLER_LIKELIHOODS:
        with marking(task.mark):
            return _evaluate_and_time(CALLER_LIKELIHOODS[task.key], task)
    # A process pool's worker runs one task at a time, in its main thread. A Dask worker's thread
    # shares its process with other tasks, whose programs must not be marked.
    owns_process = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        stack.callback(streams.flush)
        stack.enter_context(marking_process(task.mark) if owns_process else marking(task.mark))
        if (loaded := _load(task)) is None:
            return None
        # If the run has ended, skip its queued tasks and free the likelihood.
        if loaded.file is not None and not os.path.exists(loaded.file):
            _loaded.clear()
            return None
        with loaded.thread_pools.limit(limits=task.blas_threads):
            return _evaluate_and_time(loaded.likelihood, task)
