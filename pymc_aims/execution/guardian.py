"""Leave nothing behind, however a run ends.

A killed process cannot tidy up, and one that hangs in C cannot notice that its parent has gone. So
a small process of its own watches the caller: this file, run as a script. It must not import the
package. It finds the programs that simulators started by a mark in their environment.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

TASK = "_TASK"  # ends the mark that an executor's worker sets while it evaluates
SCRATCH = "-{mark}.model"  # ends the name of a file that workers read the model from
POLL = 0.05  # seconds between looks at the caller
SERVERS = ("multiprocessing.resource_tracker", "multiprocessing.forkserver")  # Python's, and shared


def kill_trees(roots: Iterable[psutil.Process]) -> None:
    """Kill each process before its descendants, so that it cannot take their death for a result."""
    for root in roots:
        with suppress(psutil.Error):
            for process in [root, *root.children(recursive=True)]:
                with suppress(psutil.Error):
                    process.kill()


def kill_tree(pid: int) -> None:
    with suppress(psutil.Error):
        kill_trees([psutil.Process(pid)])


def marked(mark: str) -> list[psutil.Process]:
    """The programs that were started with `mark` in their environment."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if mark in process.environ() and process.pid != os.getpid():
                command = " ".join(process.cmdline())
                found += [] if any(server in command for server in SERVERS) else [process]
    return found


class Guardian:
    """Ends the run's processes and removes its scratch files if the caller dies.

    It starts when it is first given something to watch. A copy in another process does nothing.
    """

    def __init__(self) -> None:
        self.mark, self.owner = f"PYMC_AIMS_RUN_{uuid.uuid4().hex[:12].upper()}", os.getpid()
        self.task_mark, self.folder = self.mark + TASK, tempfile.gettempdir()
        self.process: subprocess.Popen[bytes] | None = None
        self.told: set[tuple[str, int | str]] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"process": None}

    def start(self) -> None:
        if self.process is None and os.getpid() == self.owner:
            with suppress(OSError):  # where no process can be started, none needs ending
                self.process = subprocess.Popen(
                    [sys.executable, "-P", __file__, str(self.owner), self.mark, self.folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                )
        os.environ[self.mark] = "1"

    def watch(self, kind: str, item: int | str) -> None:
        """Take charge of a "process" by its id, or of a "file" or a "lock" by its path."""
        if os.getpid() == self.owner and (kind, item) not in self.told:
            self.told.add((kind, item))
            self.start()
            if self.process is not None and self.process.stdin is not None:
                with suppress(OSError):
                    self.process.stdin.write(json.dumps([kind, item]).encode() + b"\n")

    def scratch_file(self) -> str:
        """A new private file, from any of the run's processes, that does not outlive the run."""
        self.start()
        descriptor, path = tempfile.mkstemp(
            SCRATCH.format(mark=self.mark), "pymc_aims-", self.folder
        )
        os.close(descriptor)
        return path

    def end_programs(self, on_executor: bool) -> None:
        """End what simulators have started here, but not an executor's own workers."""
        if self.mark in os.environ:
            kill_trees(marked(self.task_mark if on_executor else self.mark))

    def close(self) -> None:
        os.environ.pop(self.mark, None)
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            _remove_scratch(self.mark, self.folder)


def _remove_scratch(mark: str, folder: str) -> None:
    for path in Path(folder).glob("*" + SCRATCH.format(mark=mark)):
        path.unlink(missing_ok=True)


def _guard(owner: int, mark: str, folder: str) -> None:
    import threading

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
    listener.join(POLL)
    kill_trees(items["process"])
    kill_trees(marked(mark) + marked(mark + TASK))
    _remove_scratch(mark, folder)
    for path in items["file"]:
        Path(path).unlink(missing_ok=True)
    for path in items["lock"]:
        from filelock import FileLock

        with suppress(OSError), FileLock(path, timeout=1):  # unless a new run has taken it
            Path(path).unlink(missing_ok=True)


if __name__ == "__main__":
    _guard(int(sys.argv[1]), sys.argv[2], sys.argv[3])
    os._exit(0)  # the listener may still be reading
