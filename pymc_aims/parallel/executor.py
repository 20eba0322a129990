"""Spread batches of likelihood evaluations over an executor's workers.

A point's value depends on nothing but the point and its seed, so neither the number of workers nor
the cut into chunks can change a draw.
"""

import math
import uuid
from collections.abc import Iterator
from concurrent.futures import (
    Executor,
    ThreadPoolExecutor,
)
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from pymc_aims.parallel.marking import marking
from pymc_aims.parallel.pool import SHORTEST_CHUNK, UNKNOWN_WORKERS, ExecutorPool, is_dask_client
from pymc_aims.parallel.verification import Expected
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.worker import ORIGINALS, Task
from pymc_aims.target.likelihood import Evaluable
from pymc_aims.utils import pickling
from pymc_aims.utils.arrays import Array

if TYPE_CHECKING:
    from distributed import Client

AnyExecutor: TypeAlias = Union[Executor, "Client"]

LONGEST_CHUNK = 0.5  # seconds; bounds the wait for a chunk that turns out slow


def check_executor(executor: object) -> None:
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
    """A runner that cuts each batch into chunks for an executor or a Dask client.

    Unless the workers are `trusted` to have this process's modules, each is checked first.
    """

    def __init__(
        self,
        likelihood: Evaluable,
        executor: AnyExecutor,
        blas_cores: int | None,
        watchdog: Watchdog,
        trusted: bool = False,
    ) -> None:
        self.key, self.seconds = uuid.uuid4().hex, SHORTEST_CHUNK
        self.likelihood, self.blas_cores, self.mark = likelihood, blas_cores, watchdog.mark
        threads = isinstance(executor, ThreadPoolExecutor)
        payload = b"" if threads else pickling.for_workers(likelihood)
        self.to_check = not (threads or trusted)
        self.expected: Expected | None = None
        self.pool: ExecutorPool
        if is_dask_client(executor):
            from pymc_aims.parallel.dask import DaskPool

            self.pool = DaskPool(executor, self.key, payload, watchdog)
        else:
            self.pool = ExecutorPool(executor, payload, watchdog)
        ORIGINALS[self.key] = likelihood

    @property
    def workers(self) -> int:
        return self.pool.size() or UNKNOWN_WORKERS

    def __call__(self, method: str, x: Array, seeds: Array | None, compiled: bool) -> Array:
        if self.to_check:
            self.expected, self.to_check = Expected.of(self.likelihood, x, seeds), False
            self.seconds = self.expected.seconds if self.expected else self.seconds
        workers = self.workers
        threads = max((self.blas_cores or 1) // workers, 1)
        edges = np.cumsum(
            [0, *chunk_sizes(len(x), workers, self.seconds, self.pool.shortest_chunk)]
        )
        task = Task(self.key, None, method, x, None, threads, self.expected, self.mark, compiled)
        tasks = [
            task._replace(x=x[start:stop], seeds=None if seeds is None else seeds[start:stop])
            for start, stop in pairwise(edges)
        ]
        with marking(None):  # The threads and workers that an executor starts are the user's.
            rows, seconds = zip(*self.pool.run(tasks), strict=True)
        self.seconds = max(sum(seconds) / len(x), 1e-9)
        return np.concatenate(rows)

    def close(self) -> None:
        del ORIGINALS[self.key]
        self.pool.close()
