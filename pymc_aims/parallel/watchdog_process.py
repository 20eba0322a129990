"""A small process that watches a run's caller, and cleans up if the caller dies.

A killed process cannot tidy up, and one that hangs in C cannot notice that its parent has gone.
`watchdog.py` runs this file as a script, so it must not import the package.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

SCRATCH = "-{mark}.model"  # The name of a file that workers read the model from ends in this.
POLL = 0.05  # The watchdog looks at the caller this often, in seconds.
READING_TIME = 10.0  # On a loaded machine, reading a dead caller's last messages may take seconds.
# Python starts these helpers on demand, and then shares them with everything else in a process.
SERVERS = ("multiprocessing.resource_tracker", "multiprocessing.forkserver")


def kill_trees(roots: Iterable[psutil.Process]) -> None:
    """Kill each process before its descendants, so that it cannot take their death for a result."""
    for root in roots:
        with suppress(psutil.Error):
            for process in [root, *root.children(recursive=True)]:
                with suppress(psutil.Error):
                    process.kill()


def kill_tree(pid: int) -> None:
    """Kill a child and its descendants. It must not have been joined, which frees its id."""
    with suppress(psutil.Error):
        kill_trees([psutil.Process(pid)])


def marked(mark: str) -> list[psutil.Process]:
    """Return the programs that were started with `mark` in their environment.

    On Windows a worker that has set the mark shows it too, but with its own id as the value.
    """
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get(mark) not in (None, str(process.pid)):
                command = " ".join(process.cmdline())
                found += [] if any(server in command for server in SERVERS) else [process]
    return found


def remove_scratch(mark: str, folder: str) -> None:
    for path in Path(folder).glob("*" + SCRATCH.format(mark=mark)):
        path.unlink(missing_ok=True)


def _guard(owner: int, mark: str, folder: str) -> None:
    """Wait for the caller to die, then end its processes and programs and remove its files."""
    items: dict[str, list[Any]] = {"process": [], "file": [], "lock": []}

    def listen() -> None:
        for line in sys.stdin:
            kind, item = json.loads(line)
            with suppress(psutil.Error):  # a Process is safe from the reuse of its id
                items[kind].append(psutil.Process(item) if kind == "process" else item)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    with suppress(psutil.Error):
        caller = psutil.Process(owner)
        while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL)
    # The messages end only once the caller's forked children, which share its pipe, are dead too.
    deadline, ended = time.monotonic() + READING_TIME, False
    while not ended:
        listener.join(POLL)
        ended = not listener.is_alive() or time.monotonic() > deadline
        kill_trees([*items["process"]])
        kill_trees(marked(mark))
    remove_scratch(mark, folder)
    for path in items["file"]:
        Path(path).unlink(missing_ok=True)
    for path in items["lock"]:
        from filelock import FileLock

        with suppress(OSError), FileLock(path, timeout=1):  # unless a new run has taken it
            Path(path).unlink(missing_ok=True)


if __name__ == "__main__":
    _guard(int(sys.argv[1]), sys.argv[2], sys.argv[3])
    os._exit(0)  # the listener may still be reading
