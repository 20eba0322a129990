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
from pymc_aims.parallel.worker import BatchResult, Task, evaluate, gathered
from pymc_aims.target.likelihood import BatchError

# If a chunk takes fewer seconds than this, sending it costs more than evaluating it.
SHORTEST_CHUNK = 0.005
# An executor that does not say how many workers it has is assumed to have this many.
UNKNOWN_WORKERS = 64


def is_dask_client(executor: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def count_workers(executor: Any) -> int:
    """Return the number of workers of an executor or a Dask client, or 0 if it does not say."""
    if is_dask_client(executor):
        return sum(executor.nthreads().values())
    counts = (getattr(executor, name, None) for name in ("_max_workers", "num_workers"))
    return next((count for count in counts if isinstance(count, int)), 0)


class ExecutorPool:
    """Workers read the likelihood from a private file, or ask for it if they cannot see that."""

    shortest_chunk = SHORTEST_CHUNK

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

    def _submit(self, task: Task) -> Future[BatchResult | None]:
        # Dask would search a plain argument for keys and collections, but leaves a partial alone.
        return self.executor.submit(partial(evaluate, task))

    def size(self) -> int:
        """Return the number of workers, or 0 if that is not known."""
        return count_workers(self.executor)

    def run(self, tasks: Sequence[Task]) -> list[BatchResult]:
        """Return the tasks' results in order. Once a task has raised, no more are started."""
        outcomes, failures = dict[int, BatchResult](), dict[int, BatchError]()
        pending: dict[Future[BatchResult | None], int] = {}
        waiting, room = list(enumerate(tasks))[::-1], 4 * (self.size() or UNKNOWN_WORKERS)
        try:
            while waiting or pending:
                while waiting and len(pending) < room:
                    index, task = waiting.pop()
                    pending[self._submit(task._replace(source=self.path))] = index
                for pid in list(getattr(self.executor, "_processes", None) or ()):
                    self.watchdog.watch("process", pid)
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    if isinstance(failure := future.exception(), BatchError):
                        failures[index], waiting = failure, []
                        pending = {each: k for each, k in pending.items() if not each.cancel()}
                    elif (outcome := future.result()) is not None:
                        outcomes[index] = outcome
                    elif not failures:
                        sending = tasks[index]._replace(source=self.payload)
                        pending[self._submit(sending)] = index
        except BrokenExecutor as error:
            raise RuntimeError(
                "A worker of the executor died, perhaps from a crash in the likelihood or from "
                "lack of memory. With a new executor and `checkpoint`, the same call resumes."
            ) from error
        finally:
            for future in pending:
                future.cancel()
        return gathered(tasks, outcomes, failures)

    def close(self) -> None:
        if self.path is not None:
            Path(self.path).unlink(missing_ok=True)
