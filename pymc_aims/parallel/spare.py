"""Put a chain's spare cores to work, once its likelihood proves slow enough to be worth it."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.context import BaseContext

import numpy as np

from pymc_aims.parallel import streams
from pymc_aims.parallel.executor import Dispatcher
from pymc_aims.parallel.processes import MAX_PROCESSES, follow_parent
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.watchdog_process import kill_tree
from pymc_aims.target.likelihood import BatchError, Evaluable
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.pickling import UnsendableError

PROBE = 4  # evaluations that are timed before the first large batch is committed
WORTH_SENDING = 0.02  # seconds of a batch, under which it is evaluated in place
WORTH_FORKING = 0.3  # seconds of evaluations that justify starting processes
WORTH_SPAWNING = 5.0  # since each must import PyMC


class SpareCores:
    """A runner that evaluates in place, or on `count` processes of its own."""

    def __init__(
        self,
        likelihood: Evaluable,
        count: int,
        blas_cores: int | None,
        context: BaseContext,
        watchdog: Watchdog,
        trusting: bool = False,
    ) -> None:
        self.likelihood, self.blas_cores = likelihood, blas_cores
        self.count = min(count, MAX_PROCESSES)
        self.context, self.watchdog = context, watchdog
        self.forks = context.get_start_method() == "fork"
        self.trusted = self.forks or trusting
        self.start_up = WORTH_FORKING if self.forks else WORTH_SPAWNING
        self.evaluations, self.seconds = 0, 0.0
        self.executor: ProcessPoolExecutor | None = None
        self.dispatcher: Dispatcher | None = None

    def _in_place(self, method: str, x: Array, seeds: Array | None, compiled: bool) -> Array:
        if compiled:  # off the clock
            self.likelihood.function_for(method).compile()
        start = time.perf_counter()
        values = self.likelihood.run(method, x, seeds, compiled)
        self.evaluations += len(x)
        self.seconds += time.perf_counter() - start
        return values

    def __call__(self, method: str, x: Array, seeds: Array | None, compiled: bool) -> Array:
        if not self.evaluations and len(x) > PROBE:
            own, others = (None, None) if seeds is None else np.split(seeds, [PROBE])
            first = self(method, x[:PROBE], own, compiled)
            try:
                return np.concatenate([first, self(method, x[PROBE:], others, compiled)])
            except BatchError as error:
                error.done = dict(enumerate(first)) | {PROBE + k: v for k, v in error.done.items()}
                raise
        expected = len(x) * self.seconds / max(self.evaluations, 1)
        if self.dispatcher is None and self.seconds + expected >= self.start_up:
            self._start()
        if self.dispatcher is None or expected < WORTH_SENDING:
            return self._in_place(method, x, seeds, compiled)
        return self.dispatcher(method, x, seeds, compiled)

    def _start(self) -> None:
        streams.flush()  # or a forked worker would print it again
        self.executor = ProcessPoolExecutor(
            self.count, self.context, follow_parent, (self.watchdog,)
        )
        try:
            self.dispatcher = Dispatcher(
                self.likelihood, self.executor, self.blas_cores, self.watchdog, self.trusted
            )
        except UnsendableError:
            self.start_up = np.inf  # the chain can do without help

    def close(self) -> None:
        if self.dispatcher is not None:
            self.dispatcher.close()
        if self.executor is not None:
            # An evaluation under way may take minutes. A dead worker's id may have been reused.
            for pid, worker in list(self.executor._processes.items()):
                if worker.is_alive():
                    kill_tree(pid)
            self.executor.shutdown(cancel_futures=True)
