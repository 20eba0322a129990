"""Run jobs in child processes that report as they go, and that never outlive their parent."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import psutil

from pymc_aims.parallel import streams
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.parallel.watchdog_process import kill_tree, kill_trees
from pymc_aims.utils import pickling

# A job is a function that runs in a child, and calls a `Report` to send messages to the parent.
Report = Callable[[Any], None]
Job = Callable[[Report], None]

# Windows can wait on only 63 handles at once, and a process pool needs two of them for itself.
MAX_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize
# A chain reports after each batch of evaluations. A child that is told to stop has this long to
# send its next report before it is killed.
STOP_GRACE_SECONDS = 0.3


class RemoteTraceback(Exception):
    """The traceback of an exception in a child process."""


def follow_parent(watchdog: Watchdog) -> None:
    """Set up a child process so that it ignores Ctrl-C, and exits when its parent does.

    The parent handles Ctrl-C. The programs that a solver starts ignore it too, so that an
    interrupted program cannot return a partial result.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Every program that this process starts belongs to the run, and inherits its mark.
    os.environ[watchdog.mark] = str(os.getpid())
    streams.write_by_line()
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent is not None
        parent.join()
        kill_trees(psutil.Process().children())
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay Ctrl-C until the block ends. This has an effect only in the main thread."""
    handler = signal.getsignal(signal.SIGINT)
    pressed = []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if pressed:
        handler(*pressed[0])


def _as_builtin_error(error: BaseException) -> BaseException:
    """Return an exception of a built-in class with the message of `error`, to send to the parent.

    cloudpickle sends a class from a notebook or script with its definition and attributes.
    Unpickling an exception of that class could overwrite the attributes of the parent's class.
    """
    kind = type(error) if type(error).__module__ == "builtins" else RuntimeError
    try:
        return kind(str(error) if kind is type(error) else f"{type(error).__name__}: {error}")
    except TypeError:
        return RuntimeError(f"{kind.__name__}: {error}")


def _run_job(job: Job | bytes, connection: Connection, watchdog: Watchdog) -> None:
    """Run a job in a child process, and send its messages to the parent.

    Each message is a pair (kind, content), where the kind is "report", "done" or "error".
    """

    def send(kind: str, message: Any) -> None:
        streams.flush()
        connection.send((kind, message))
        # The parent only ever sends a request to stop. The child then waits to be killed, because
        # the parent can find the child's own descendants only while the child is alive.
        if connection.poll():
            connection.send(("done", None))
            threading.Event().wait()

    follow_parent(watchdog)
    try:
        job = pickle.loads(job) if isinstance(job, bytes) else job
        job(lambda message: send("report", message))
        send("done", None)
    except BaseException as error:
        send("error", (_as_builtin_error(error), traceback.format_exc()))


def run_in_processes(jobs: Sequence[Job], context: Any, watchdog: Watchdog, report: Report) -> None:
    """Run each job in a process of its own, and call `report` here with each of their messages.

    `context` is a multiprocessing context. An exception in a child is raised here. All children
    have ended by the time that this function returns or raises.
    """
    children: dict[Any, Any] = {}
    running: set[Any] = set()
    # A forked child would otherwise print the buffered output again.
    streams.flush()
    try:
        for job in jobs:
            parent_end, child_end = context.Pipe()
            packed = job if context.get_start_method() == "fork" else pickling.for_workers(job)
            child = context.Process(target=_run_job, args=(packed, child_end, watchdog))
            with uninterrupted():
                child.start()
                children[parent_end] = child
                running.add(parent_end)
                watchdog.watch("process", child.pid)
                child_end.close()
        _relay_reports(children, running, report)
    finally:
        with uninterrupted():
            _stop_children(running, report)
            for child in children.values():
                if child.is_alive():
                    kill_tree(child.pid)
                child.join()
            for parent_end in children:
                parent_end.close()


def _relay_reports(children: dict[Any, Any], running: set[Any], report: Report) -> None:
    """Pass the children's messages to `report` until all have finished, or one has failed.

    `children` maps each connection to its process. `running` holds the connections of the
    unfinished children, and is updated in place.
    """
    while running:
        # Processes that a child forked may hold its pipe open, so also check that the child lives.
        ready: list[Any] = wait(running, timeout=1.0)
        for parent_end in ready or [r for r in running if not children[r].is_alive()]:
            with uninterrupted():
                kind, message = _receive(parent_end, children[parent_end])
                if kind == "report":
                    report(message)
                else:
                    running.remove(parent_end)
            if kind == "error":
                raise message[0] from RemoteTraceback(f"\n{message[1]}")


def _stop_children(running: set[Any], report: Report) -> None:
    """Ask the running children to stop, and pass on the reports that arrive in the grace period."""
    deadline = time.monotonic() + STOP_GRACE_SECONDS
    for each in running:
        with suppress(OSError):
            each.send("stop")
    parent_end: Any
    while running and (ready := wait(running, max(deadline - time.monotonic(), 0))):
        for parent_end in ready:
            kind = "done"
            with suppress(EOFError, OSError):
                kind, message = parent_end.recv()
            if kind == "report":
                report(message)
            else:
                running.remove(parent_end)


def _receive(parent_end: Connection, child: Any) -> tuple[str, Any]:
    """Return a child's next message, or raise a RuntimeError if it died without sending one."""
    try:
        if parent_end.poll():
            return parent_end.recv()
    except (EOFError, OSError):
        child.join(5)
    raise RuntimeError(
        f"A chain's process died with exit code {child.exitcode}, perhaps from a crash in the "
        "likelihood or from lack of memory. Try `cores=1`. A script that starts processes by "
        'spawning needs an `if __name__ == "__main__":` guard.'
    )
