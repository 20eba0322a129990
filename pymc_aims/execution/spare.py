"""Put a chain's spare cores to work, once its likelihood proves slow enough to be worth it."""

import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from pymc_aims.arrays import Array
from pymc_aims.execution.processes import follow_parent
from pymc_aims.execution.workers import Dispatcher

PROBE = 4  # evaluations that are timed before the first large batch is committed
WORTH_SENDING = 0.02  # seconds of a batch, under which it is evaluated in place
WORTH_STARTING = {"fork": 0.3}  # seconds of evaluations that justify starting processes
WORTH_SPAWNING = 5.0  # since each must import PyMC


class SpareCores:
    """A runner that evaluates in place, or on `count` processes of its own."""

    def __init__(self, likelihood: Any, count: int, context: Any) -> None:
        self.likelihood, self.count, self.context = likelihood, count, context
        self.evaluations, self.seconds = 0, 0.0
        self.executor: ProcessPoolExecutor | None = None
        self.dispatcher: Dispatcher | None = None

    def _in_place(self, method: str, x: Array, seeds: Array | None) -> Array:
        start = time.perf_counter()
        values = self.likelihood.run(method, x, seeds)
        self.evaluations += len(x)
        self.seconds += time.perf_counter() - start
        return values

    def __call__(self, method: str, x: Array, seeds: Array | None) -> Array:
        if not self.evaluations and len(x) > PROBE:
            parts = (slice(PROBE), slice(PROBE, None))
            return np.concatenate(
                [self(method, x[p], seeds if seeds is None else seeds[p]) for p in parts]
            )
        expected = len(x) * self.seconds / max(self.evaluations, 1)
        start_up = WORTH_STARTING.get(self.context.get_start_method(), WORTH_SPAWNING)
        if expected < WORTH_SENDING or (
            self.dispatcher is None and self.seconds + expected < start_up
        ):
            return self._in_place(method, x, seeds)
        if self.dispatcher is None:
            self.executor = ProcessPoolExecutor(self.count, self.context, follow_parent)
            self.dispatcher = Dispatcher(self.likelihood, self.executor)
        return self.dispatcher(method, x, seeds)

    def close(self) -> None:
        if self.dispatcher is not None:
            self.dispatcher.close()
        if self.executor is not None:
            for process in list(self.executor._processes.values()):
                process.kill()  # an evaluation under way may take minutes
            self.executor.shutdown(cancel_futures=True)
