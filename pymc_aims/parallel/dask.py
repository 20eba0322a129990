"""Dask's workers as a pool. Dask does the scheduling, and redoes what a lost worker held."""

import contextlib
from collections.abc import Sequence

from distributed import Client, KilledWorker, Worker, WorkerPlugin

from pymc_aims.parallel.worker import PAYLOADS, BatchResult, Task, evaluate, gathered
from pymc_aims.target.likelihood import BatchError


class Delivery(WorkerPlugin):
    """Hands the likelihood to every worker once, those that join or restart later included."""

    def __init__(self, key: str, payload: bytes) -> None:
        self.name, self.key, self.payload = f"pymc-aims-{key}", key, payload

    def setup(self, worker: Worker) -> None:
        PAYLOADS[self.key] = self.payload

    def teardown(self, worker: Worker) -> None:
        PAYLOADS.pop(self.key, None)


def _evaluate(task: "_Opaque") -> BatchResult | None:
    return evaluate(task.task)


class _Opaque:
    """Keeps Dask from searching a task for keys and collections."""

    def __init__(self, task: Task) -> None:
        self.task = task


class DaskPool:
    shortest_chunk = 0.07  # seconds; a task costs Dask some milliseconds

    def __init__(self, client: Client, key: str, payload: bytes) -> None:
        self.client, self.delivery = client, Delivery(key, payload)
        client.register_plugin(self.delivery)

    def size(self) -> int:
        return sum(self.client.nthreads().values())

    def run(self, tasks: Sequence[Task]) -> list[BatchResult]:
        futures = self.client.map(_evaluate, list(map(_Opaque, tasks)), pure=False)
        try:
            outcomes = self.client.gather(futures)
        except BatchError as error:
            ended = dict(enumerate(futures))
            done = {k: each.result() for k, each in ended.items() if each.status == "finished"}
            failures = {k: each.exception() for k, each in ended.items() if each.status == "error"}
            failures = {k: each for k, each in failures.items() if isinstance(each, BatchError)}
            unplaced = {0: BatchError(*error.args)}
            return gathered(tasks, {k: v for k, v in done.items() if v}, failures or unplaced)
        except KilledWorker as error:
            raise RuntimeError(
                "One chunk killed every Dask worker that tried it, perhaps from a crash in the "
                "likelihood or from lack of memory. With `checkpoint`, the same call resumes."
            ) from error
        finally:
            for future in futures:
                future.release()
        missed = [task for task, outcome in zip(tasks, outcomes, strict=True) if outcome is None]
        resent = [task._replace(source=self.delivery.payload) for task in missed]
        redone = iter(self.run(resent) if resent else [])
        return [next(redone) if outcome is None else outcome for outcome in outcomes]

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the cluster may be what failed
            self.client.unregister_worker_plugin(self.delivery.name)
