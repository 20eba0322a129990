"""Start the workers that evaluate a likelihood, and stop them however the call ends."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from multiprocessing.context import BaseContext

from pymc_aims.parallel import streams
from pymc_aims.parallel.dispatcher import AnyExecutor, Dispatcher
from pymc_aims.parallel.processes import MAX_PROCESSES, follow_parent
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.watchdog_process import kill_tree
from pymc_aims.target.likelihood import Evaluable
from pymc_aims.target.model_target import Evaluator
from pymc_aims.utils.pickling import UnsendableError


def _kill_pool(pool: ProcessPoolExecutor) -> None:
    """End a pool without waiting for its evaluations, which may take minutes."""
    for pid, process in list(pool._processes.items()):
        if process.is_alive():  # The id of a dead process may have been reused.
            kill_tree(pid)
    pool.shutdown(cancel_futures=True)


class Workers:
    """A context manager that evaluates likelihoods on workers, or in this process if it has none.

    The workers are those of the user's `executor`. Without an executor, a black box is evaluated on
    a pool of `cores` processes, started by the multiprocessing context `context`. Leaving the
    `with` block releases the workers. After an exception or Ctrl-C, it also ends the programs that
    solvers have started.
    """

    def __init__(
        self,
        watchdog: Watchdog,
        executor: AnyExecutor | None = None,
        blas_cores: int | None = None,
        cores: int = 1,
        context: BaseContext | None = None,
    ) -> None:
        self.watchdog = watchdog
        self.executor = executor
        self.blas_cores = blas_cores
        self.cores = min(cores, MAX_PROCESSES)
        self.context = context
        self._stack = ExitStack()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        self.close(end_programs=kind is not None)

    def evaluator(self, likelihood: Evaluable, black_box: bool, trusted: bool = False) -> Evaluator:
        """Return a function that does what `likelihood.run` does, on the workers.

        `black_box` says whether the likelihood calls the user's own code. Workers that import
        that code afresh must first reproduce a few evaluations. `trusted` skips this check, as
        for the solver evaluations that train an emulator.
        """
        if black_box:
            self.watchdog.start()
        if self.executor is not None:
            return self._dispatcher(likelihood, self.executor, trusted)
        if self.cores == 1 or not black_box:
            return likelihood.run
        streams.flush()  # A forked worker would otherwise print the buffered output again.
        pool = ProcessPoolExecutor(self.cores, self.context, follow_parent, (self.watchdog,))
        self._stack.callback(_kill_pool, pool)
        forks = self.context is not None and self.context.get_start_method() == "fork"
        try:
            return self._dispatcher(likelihood, pool, trusted or forks)
        except UnsendableError:
            return likelihood.run  # A model that cannot be pickled can still be evaluated here.

    def _dispatcher(
        self, likelihood: Evaluable, executor: AnyExecutor, trusted: bool
    ) -> Dispatcher:
        """Return a dispatcher for `executor`. The dispatcher is closed when this object is."""
        dispatcher = Dispatcher(likelihood, executor, self.blas_cores, self.watchdog, trusted)
        return self._stack.enter_context(closing(dispatcher))

    def close(self, end_programs: bool = False) -> None:
        """Release the workers, and then end the solvers' programs if that is asked for.

        In the other order, a worker could take up a queued task and start another program.
        """
        try:
            self._stack.close()
        finally:
            if end_programs:
                self.watchdog.end_programs()
