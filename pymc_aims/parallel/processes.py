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

Report = Callable[[Any], None]
Job = Callable[[Report], None]

# Windows can wait on only 63 handles at once, and a process pool needs two of them for itself.
MAX_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize
GRACE = 0.3  # seconds in which a child that is told to stop may finish its batch


class RemoteTraceback(Exception):
    """The traceback of an exception in a child process."""


def follow_parent(watchdog: Watchdog) -> None:
    """In a child: leave Ctrl-C to the parent, and exit when the parent does.

    A simulator's programs ignore Ctrl-C too, so that none hands back half a result.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ[watchdog.mark] = str(os.getpid())  # Whatever this process starts is the run's.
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
    """Put Ctrl-C off until the block ends."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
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


def _portable(error: BaseException) -> BaseException:
    """Unpickling a class of the user's would overwrite the parent's own."""
    kind = type(error) if type(error).__module__ == "builtins" else RuntimeError
    try:
        return kind(str(error) if kind is type(error) else f"{type(error).__name__}: {error}")
    except TypeError:
        return RuntimeError(f"{kind.__name__}: {error}")


def _child(job: Job | bytes, connection: Connection, watchdog: Watchdog) -> None:
    def send(kind: str, message: Any) -> None:
        streams.flush()
        connection.send((kind, message))
        if connection.poll():  # it is told to stop, and waits to be ended with its own children
            connection.send(("done", None))
            threading.Event().wait()

    follow_parent(watchdog)
    try:
        job = pickle.loads(job) if isinstance(job, bytes) else job
        job(lambda message: send("report", message))
        send("done", None)
    except BaseException as error:
        send("error", (_portable(error), traceback.format_exc()))


def run_in_processes(jobs: Sequence[Job], context: Any, watchdog: Watchdog, report: Report) -> None:
    """Run each job in a process of its own, and pass all that they report to `report`."""
    children: dict[Any, Any] = {}
    running: set[Any] = set()
    streams.flush()  # or a forked child would print it again
    try:
        for job in jobs:
            receiver, sender = context.Pipe()
            packed = job if context.get_start_method() == "fork" else pickling.for_workers(job)
            child = context.Process(target=_child, args=(packed, sender, watchdog))
            with uninterrupted():
                child.start()
                children[receiver] = child
                running.add(receiver)
                watchdog.watch("process", child.pid)
                sender.close()
        _listen(children, running, report)
    finally:
        with uninterrupted():
            _wind_down(running, report)
            for child in children.values():
                if child.is_alive():
                    kill_tree(child.pid)
                child.join()
            for receiver in children:
                receiver.close()


def _listen(children: dict[Any, Any], running: set[Any], report: Report) -> None:
    while running:
        # A child's own workers may hold its pipe open, so its death is looked for as well.
        ready: list[Any] = wait(running, timeout=1.0)
        for receiver in ready or [r for r in running if not children[r].is_alive()]:
            with uninterrupted():
                kind, message = _receive(receiver, children[receiver])
                if kind == "report":
                    report(message)
                else:
                    running.remove(receiver)
            if kind == "error":
                raise message[0] from RemoteTraceback(f"\n{message[1]}")


def _wind_down(running: set[Any], report: Report) -> None:
    """Tell the children to stop, and take what they have finished."""
    deadline = time.monotonic() + GRACE
    for each in running:
        with suppress(OSError):
            each.send("stop")
    receiver: Any
    while running and (ready := wait(running, max(deadline - time.monotonic(), 0))):
        for receiver in ready:
            kind = "done"
            with suppress(EOFError, OSError):
                kind, message = receiver.recv()
            if kind == "report":
                report(message)
            else:
                running.remove(receiver)


def _receive(receiver: Connection, child: Any) -> tuple[str, Any]:
    try:
        if receiver.poll():
            return receiver.recv()
    except (EOFError, OSError):
        child.join(5)
    raise RuntimeError(
        f"A chain's process died with exit code {child.exitcode}, perhaps from a crash in the "
        "likelihood or from lack of memory. Try `cores=1`. A script that starts processes by "
        'spawning needs an `if __name__ == "__main__":` guard.'
    )
