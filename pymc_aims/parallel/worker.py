"""What runs in a worker: get the likelihood once, check it, and evaluate chunks of points."""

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
from pymc_aims.parallel.verification import Expected
from pymc_aims.target.likelihood import BatchError, Evaluable
from pymc_aims.utils.arrays import Array

# In the calling process, by key. Threads share its likelihood: unpickling a copy there would
# overwrite the user's own classes.
ORIGINALS: dict[str, Evaluable] = {}
PAYLOADS: dict[str, bytes] = {}  # in a Dask worker: the pickled likelihoods, by key


class Task(NamedTuple):
    key: str
    source: str | bytes | None  # where a worker without the likelihood gets it: a path, or itself
    method: str
    x: Array
    seeds: Array | None
    blas_threads: int
    expected: Expected | None
    mark: str  # for the environment of the programs that a simulator starts
    compiled: bool = False


class BatchResult(NamedTuple):
    rows: Array
    seconds: float


def gathered(
    tasks: Sequence[Task], outcomes: Mapping[int, BatchResult], failures: Mapping[int, BatchError]
) -> list[BatchResult]:
    """In order. If some tasks failed, the first one's error is raised with all that was done."""
    if not failures:
        return [outcomes[index] for index in range(len(tasks))]
    done, start, first = dict[int, Array](), 0, failures[min(failures)]
    for index, task in enumerate(tasks):
        own = dict(enumerate(outcomes[index].rows)) if index in outcomes else {}
        own |= failures[index].done if index in failures else {}
        done |= {start + k: row for k, row in own.items()}
        start += len(task.x)
    first.done = done
    raise first


class _Loaded(NamedTuple):
    likelihood: Evaluable
    pools: ThreadpoolController
    file: str | None  # that it came from, which is there for as long as the run wants results


_loaded: dict[str, _Loaded] = {}  # the last one only
_loading = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=ORIGINALS.clear)


def _load(task: Task) -> _Loaded | None:
    with _loading:
        if task.key not in _loaded:
            source = PAYLOADS.get(task.key, task.source)
            file = source if isinstance(source, str) else None
            if isinstance(source, str):
                source = Path(source).read_bytes() if os.access(source, os.R_OK) else None
            if source is None:
                return None
            loaded = _Loaded(pickle.loads(source), ThreadpoolController(), file)
            if task.expected is not None:
                with loaded.pools.limit(limits=task.blas_threads):
                    task.expected.check(loaded.likelihood)
            _loaded.clear()
            _loaded[task.key] = loaded
        return _loaded[task.key]


def _timed(likelihood: Evaluable, task: Task) -> BatchResult:
    with _loading:  # made once, and off the clock
        function = likelihood.function_for(task.method)
        if task.compiled:
            function.compile()
    start = time.perf_counter()
    rows = likelihood.run(task.method, task.x, task.seeds, task.compiled)
    return BatchResult(rows, time.perf_counter() - start)


def evaluate(task: Task) -> BatchResult | None:
    """Evaluate a chunk, or return None to ask for the likelihood to be sent."""
    if task.key in ORIGINALS:
        with marking(task.mark):
            return _timed(ORIGINALS[task.key], task)
    # A process pool's worker runs one task at a time, in its main thread. Dask's shares its
    # process with other tasks, whose programs must not be marked.
    alone = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        stack.callback(streams.flush)
        stack.enter_context(marking_process(task.mark) if alone else marking(task.mark))
        if (loaded := _load(task)) is None:
            return None
        if loaded.file is not None and not os.path.exists(loaded.file):
            _loaded.clear()
            return None
        with loaded.pools.limit(limits=task.blas_threads):
            return _timed(loaded.likelihood, task)
