"""Run jobs in child processes that report as they go, and that never outlive their parent."""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from pymc_aims import pickling

Report = Callable[[Any], None]
Job = Callable[[Report], None]


class RemoteTraceback(Exception):
    """The traceback of an exception in a child process."""


def follow_parent() -> None:
    """In a child: leave Ctrl-C to the parent, and exit when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def watch() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickling.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _child(job: Job | bytes, connection: Connection) -> None:
    follow_parent()
    try:
        job = pickle.loads(job) if isinstance(job, bytes) else job
        job(lambda message: connection.send(("report", message)))
        connection.send(("done", None))
    except BaseException as error:
        connection.send(("error", pickling.dumps((_portable(error), traceback.format_exc()))))


def run_in_processes(jobs: Sequence[Job], context: Any, report: Report) -> None:
    """Run each job in a process of its own, and pass what they report to `report`."""
    children: dict[Any, Any] = {}
    try:
        for job in jobs:
            receiver, sender = context.Pipe(duplex=False)
            packed = job if context.get_start_method() == "fork" else pickling.dumps(job)
            child = context.Process(target=_child, args=(packed, sender))
            child.start()
            children[receiver] = child
            sender.close()
        running = set(children)
        while running:
            # A child's own workers may hold its pipe open, so its death is looked for as well.
            ready: list[Any] = wait(running, timeout=1.0)
            for receiver in ready or [r for r in running if not children[r].is_alive()]:
                kind, message = _receive(receiver, children[receiver])
                if kind == "report":
                    report(message)
                elif kind == "done":
                    running.remove(receiver)
                else:
                    error, trace = pickle.loads(message)
                    raise error from RemoteTraceback(f"\n{trace}")
    finally:
        for receiver, child in children.items():
            child.kill()
            child.join()
            receiver.close()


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
