"""Spread batches of likelihood evaluations over an executor's workers.

A point's value depends on nothing but the point and its seed, so neither the number of workers nor
the cut into chunks can change a draw.
"""

import contextlib
import math
import os
import pickle
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_aims import pickling
from pymc_aims.arrays import Array

LONGEST_CHUNK = 0.5  # seconds; bounds the wait for a chunk that turns out slow
SHORTEST_CHUNK = 0.005  # seconds; under this, sending a chunk costs more than evaluating it
UNKNOWN_WORKERS = 64  # assumed of an executor that does not say

PAYLOADS: dict[str, bytes] = {}  # in a Dask worker: the pickled likelihoods, by key
_loaded = threading.local()  # compiled functions are not thread-safe, so each thread has its own
_loading = threading.Lock()


class Task(NamedTuple):
    key: str
    source: str | bytes | None  # where a worker without the likelihood gets it: a path, or itself
    method: str
    x: Array
    seeds: Array | None


Outcome = tuple[Array, float]  # the values, and the seconds that they took


def evaluate(task: Task) -> Outcome | None:
    """Run in a worker. None asks for the likelihood to be sent."""
    if getattr(_loaded, "key", None) != task.key:
        source = PAYLOADS.get(task.key, task.source)
        if isinstance(source, str):
            source = Path(source).read_bytes() if os.access(source, os.R_OK) else None
        if source is None:
            return None
        with _loading:
            _loaded.likelihood, _loaded.key = pickle.loads(source), task.key
            _loaded.pools = ThreadpoolController()
    with _loaded.pools.limit(limits=1):
        if task.method == "gradients":
            with _loading:
                _loaded.likelihood.gradient_function  # noqa: B018  (compiling is not thread-safe)
        start = time.perf_counter()
        values = _loaded.likelihood.run(task.method, task.x, task.seeds)
    return values, time.perf_counter() - start


class Pool(Protocol):
    """Workers that can get at one pickled likelihood."""

    shortest_chunk: float

    def size(self) -> int: ...

    def run(self, tasks: Sequence[Task]) -> list[Outcome]: ...

    def close(self) -> None: ...


class ExecutorPool:
    """Workers read the likelihood from a private file, or ask for it if they cannot see that."""

    shortest_chunk = SHORTEST_CHUNK

    def __init__(self, executor: Executor, payload: bytes) -> None:
        self.executor, self.payload = executor, payload
        self.path: str | None = None
        with contextlib.suppress(OSError):
            descriptor, path = tempfile.mkstemp(prefix="pymc_aims-", suffix=".model")
            os.close(descriptor)
            try:
                Path(path).write_bytes(payload)
                self.path = path
            except OSError:
                os.unlink(path)

    def size(self) -> int:
        counts = (getattr(self.executor, name, None) for name in ("_max_workers", "num_workers"))
        return next((count for count in counts if isinstance(count, int)), UNKNOWN_WORKERS)

    def run(self, tasks: Sequence[Task]) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        pending: dict[Future[Outcome | None], int] = {}
        waiting, room = list(enumerate(tasks))[::-1], 4 * self.size()
        try:
            while waiting or pending:
                while waiting and len(pending) < room:
                    index, task = waiting.pop()
                    pending[self.executor.submit(evaluate, task._replace(source=self.path))] = index
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    if (outcome := future.result()) is not None:
                        outcomes[index] = outcome
                    else:
                        sending = tasks[index]._replace(source=self.payload)
                        pending[self.executor.submit(evaluate, sending)] = index
        except BrokenExecutor as error:
            raise RuntimeError(
                "A worker of the executor died, perhaps from a crash in the likelihood or from "
                "lack of memory. With a new executor and `checkpoint`, the same call resumes."
            ) from error
        finally:
            for future in pending:
                future.cancel()
        return [outcomes[index] for index in range(len(tasks))]

    def close(self) -> None:
        if self.path is not None:
            Path(self.path).unlink(missing_ok=True)


def is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or is_dask_client(executor)):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor, such as ProcessPoolExecutor(8), "
            f"or a Dask Client, not {executor!r}."
        )


def chunk_sizes(n: int, workers: int, seconds: float, shortest: float) -> Iterator[int]:
    """Guided self-scheduling: chunks shrink towards the end, so that all workers finish together.

    `seconds` is the mean time of an evaluation, and `shortest` that of a chunk worth sending.
    """
    most, least = LONGEST_CHUNK / seconds, min(shortest / seconds, math.ceil(n / workers))
    while n > 0:
        size = min(max(int(max(min(n / (2 * workers), most), least)), 1), n)
        yield size
        n -= size


class Dispatcher:
    """A runner that cuts each batch into chunks for an executor or a Dask client."""

    def __init__(self, likelihood: Any, executor: Any) -> None:
        self.key, self.seconds = uuid.uuid4().hex, SHORTEST_CHUNK
        try:
            payload = pickling.dumps(likelihood)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to workers: {error}. Keep open files, locks and "
                "connections out of its Ops, or sample with `cores=1` and no executor."
            ) from error
        self.pool: Pool
        if is_dask_client(executor):
            from pymc_aims.execution.dask import DaskPool

            self.pool = DaskPool(executor, self.key, payload)
        else:
            self.pool = ExecutorPool(executor, payload)

    def __call__(self, method: str, x: Array, seeds: Array | None) -> Array:
        sizes = chunk_sizes(len(x), self.pool.size(), self.seconds, self.pool.shortest_chunk)
        edges = np.cumsum([0, *sizes])
        chunks = [slice(*ends) for ends in pairwise(edges)]
        tasks = [
            Task(self.key, None, method, x[c], None if seeds is None else seeds[c]) for c in chunks
        ]
        values, seconds = zip(*self.pool.run(tasks), strict=True)
        self.seconds = max(sum(seconds) / len(x), 1e-9)
        return np.concatenate(values)

    def close(self) -> None:
        self.pool.close()
