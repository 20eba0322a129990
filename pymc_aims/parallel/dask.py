"""Use a Dask client as an executor. Dask repeats the tasks of a worker that dies."""

import contextlib
from collections.abc import Sequence

from distributed import Client, KilledWorker, Worker, WorkerPlugin

from pymc_aims.parallel.pool import ExecutorPool, count_workers
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.worker import PAYLOADS, ChunkResult, Task


class PayloadPlugin(WorkerPlugin):
    """Sends the pickled likelihood once to each worker, even one that joins or restarts later."""

    def __init__(self, key: str, payload: bytes) -> None:
        self.name, self.key, self.payload = f"pymc-aims-{key}", key, payload

    def setup(self, worker: Worker) -> None:
        PAYLOADS[self.key] = self.payload

    def teardown(self, worker: Worker) -> None:
        PAYLOADS.pop(self.key, None)


class DaskPool(ExecutorPool):
    """Sends the payload by a plugin, since Dask's workers seldom share the caller's disk."""

    # The shortest chunk worth sending, in seconds. Each task costs Dask some milliseconds.
    shortest_chunk = 0.07

    def __init__(self, client: Client, key: str, payload: bytes, watchdog: Watchdog) -> None:
        self.client = client
        self.plugin = PayloadPlugin(key, payload)
        super().__init__(client.get_executor(pure=False), payload, watchdog)

    def _publish(self) -> None:
        self.client.register_plugin(self.plugin)

    def size(self) -> int:
        return count_workers(self.client)

    def run(self, tasks: Sequence[Task]) -> list[ChunkResult]:
        try:
            return super().run(tasks)
        except KilledWorker as error:
            raise RuntimeError(
                "One chunk killed every Dask worker that tried it, perhaps from a crash in the "
                "likelihood or from lack of memory. With `checkpoint`, the same call resumes."
            ) from error

    def close(self) -> None:
        """Remove the pickled likelihood from the workers. The client stays open."""
        with contextlib.suppress(Exception):  # The cluster may be what has failed.
            self.client.unregister_worker_plugin(self.plugin.name)
