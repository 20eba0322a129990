"""Run a batch's tasks on a `concurrent.futures.Executor`, and get the likelihood to its workers."""

import contextlib
import os
import sys
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import partial
from pathlib import Path
from typing import Any

from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.worker import ChunkResult, Task, evaluate, gather_results
from pymc_aims.target.likelihood import BatchError

# If a chunk takes fewer seconds than this, sending it costs more than evaluating it.
MIN_CHUNK_SECONDS = 0.005
# An executor that does not say how many workers it has is assumed to have this many.
ASSUMED_WORKER_COUNT = 64
# At most this many tasks per worker are submitted at a time. A short queue keeps the workers busy,
# and leaves little to cancel after a failure.
MAX_PENDING_PER_WORKER = 4


def is_dask_client(executor: object) -> bool:
    """Return whether `executor` is a Dask client, without importing Dask."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def count_workers(executor: Any) -> int:
    """Return the number of workers of an executor (for Dask, its threads), or 0 if unknown."""
    if is_dask_client(executor):
        return sum(executor.nthreads().values())
    # The standard library's executors have `_max_workers`, and mpi4py's has `num_workers`.
    counts = (getattr(executor, name, None) for name in ("_max_workers", "num_workers"))
    return next((count for count in counts if isinstance(count, int)), 0)


class ExecutorPool:
    """Runs tasks on an executor, and delivers the pickled likelihood, `payload`, to its workers.

    The payload is written to a temporary file. A worker that cannot read the file returns None, and
    its task is sent again with the payload attached. Threads get an empty payload, since they share
    the caller's likelihood.
    """

    shortest_chunk = MIN_CHUNK_SECONDS

    def __init__(self, executor: Executor, payload: bytes, watchdog: Watchdog) -> None:
        self.executor, self.payload, self.watchdog = executor, payload, watchdog
        self.path: str | None = None
        if payload:
            self._publish()

    def _publish(self) -> None:
        """Put the pickled likelihood where the workers can get it."""
        with contextlib.suppress(OSError):
            path = self.watchdog.scratch_file()
            try:
                Path(path).write_bytes(self.payload)
                self.path = path
            except OSError:
                os.unlink(path)

    def _submit(self, task: Task) -> Future[ChunkResult | None]:
        # Dask would search a plain argument for keys and collections, but leaves a partial alone.
        return self.executor.submit(partial(evaluate, task))

    def size(self) -> int:
        """Return the number of workers, or 0 if that is not known."""
        return count_workers(self.executor)

    def run(self, tasks: Sequence[Task]) -> list[ChunkResult]:
        """Return the tasks' results in order.

        If the likelihood raises, no more tasks are started, and a `BatchError` is raised with the
        results that were finished (see `gather_results`).
        """
        outcomes, failures = dict[int, ChunkResult](), dict[int, BatchError]()
        pending: dict[Future[ChunkResult | None], int] = {}
        waiting = list(enumerate(tasks))[::-1]
        max_pending = MAX_PENDING_PER_WORKER * (self.size() or ASSUMED_WORKER_COUNT)
        try:
            while waiting or pending:
                while waiting and len(pending) < max_pending:
                    index, task = waiting.pop()
                    pending[self._submit(task._replace(source=self.path))] = index
                # A process pool may start its workers on demand, so look for new ones each time.
                for pid in list(getattr(self.executor, "_processes", None) or ()):
                    self.watchdog.watch("process", pid)
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    if isinstance(failure := future.exception(), BatchError):
                        failures[index] = failure
                        waiting = []
                        # Tasks that are already running are awaited, so their results are kept.
                        pending = {each: k for each, k in pending.items() if not each.cancel()}
                    elif (outcome := future.result()) is not None:
                        outcomes[index] = outcome
                    elif not failures:
                        # The worker could not read the file, so send it the likelihood itself.
                        task_with_payload = tasks[index]._replace(source=self.payload)
                        pending[self._submit(task_with_payload)] = index
        except BrokenExecutor as error:
            raise RuntimeError(
                "A worker of the executor died, perhaps from a crash in the likelihood or from "
                "lack of memory. With a new executor and `checkpoint`, the same call resumes."
            ) from error
        finally:
            for future in pending:
                future.cancel()
        return gather_results(tasks, outcomes, failures)

    def close(self) -> None:
        """Delete the payload's file. The executor is not shut down."""
        if self.path is not None:
            Path(self.path).unlink(missing_ok=True)
