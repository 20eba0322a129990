"""Evaluate likelihoods and run chains in other processes, and leave no process behind.

The candidates of an AIMS step do not depend on the current state (Beck & Zuev, 2011), so many are
evaluated at once and can be shared among workers. A random likelihood (from a Simulator) gets a
seed with each point, so the number of workers never changes the draws. Separately, whole chains are
independent, and each can run in a process of its own.

The package uses these terms:

- The *caller* is the process in which the user called this library, and a *run* is one such call.
- A *worker* is a thread or a process of a `concurrent.futures.Executor` or of a Dask cluster.
- A *batch* is an array (n, dim) of points that the sampler wants evaluated. It is cut into
  *chunks*, and a *task* asks a worker to evaluate one chunk.
- The *payload* is the pickled likelihood, which a worker loads once and then keeps.
- A *black box* is an Op that runs the user's own code, called the *solver*. A solver may start
  external *programs*, which must be ended if the run fails or is interrupted.
- A *mark* is an environment variable whose name is unique to a run. The run's programs inherit it,
  so they can be found even after their parent process has died.
- The *watchdog* is a separate process that cleans up if the caller is killed.

Read `lifetime.py` first, which starts and stops the workers, and then `dispatcher.py`, which cuts
batches into chunks. The other files are:

- `pool.py` and `dask.py`: wrap an executor, to deliver the payload and the tasks to its workers.
- `worker.py`: the code that runs in a worker.
- `verification.py`: checks that two processes compute the same likelihood.
- `processes.py`: runs whole chains in child processes.
- `watchdog.py` and `watchdog_process.py`: the caller's side of the watchdog, and its script.
- `marking.py`: adds the mark to the programs that a run starts.
- `streams.py`: flushes what a solver prints.
"""
