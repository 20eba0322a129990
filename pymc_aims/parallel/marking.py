"""Mark the programs that a run's own threads start, so that they can be found and ended.

A mark is a variable in a program's environment, which the program's descendants inherit. Setting
it in `os.environ` would also mark what the user's other threads start, and no operating system
that we support records which thread started a process. So while any thread is marked,
`subprocess.Popen` and `os.system` are wrapped to add the marks of the thread that calls them, and
`Thread.start` to pass them on. For every other thread the wrappers change nothing.
"""

import functools
import inspect
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

# For each thread, the environment variables to add to the programs that it starts.
_marks: WeakKeyDictionary[threading.Thread, Mapping[str, str]] = WeakKeyDictionary()


def _current_marks() -> Mapping[str, str]:
    """Return the marks of the calling thread."""
    return _marks.get(threading.current_thread(), {})


def _popen_with_marks(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """Call `Popen.__init__` with the marks added to `env`, unless `env` is given by position."""
    if "env" not in _POPEN_SIGNATURE.bind_partial(*args).arguments:
        given = kwargs.get("env")
        kwargs["env"] = {**(os.environ if given is None else given), **_current_marks()}
    original(*args, **kwargs)


def _system_with_marks(original: Callable[..., int], command: Any) -> int:
    """Call `os.system` with a command that first sets the marks in its shell."""
    template = 'set "{}={}" & ' if sys.platform == "win32" else "export {}={}; "
    prefix = "".join(template.format(*each) for each in _current_marks().items())
    return original(prefix + os.fsdecode(command))


def _start_with_marks(original: Callable[..., None], thread: threading.Thread) -> None:
    """Start a thread that inherits the marks of the calling thread."""
    _marks[thread] = _current_marks()
    original(thread)


_POPEN_SIGNATURE = inspect.signature(subprocess.Popen.__init__)
# Each key is the place to patch, as (class or module, attribute name).
_WRAPPERS: dict[tuple[object, str], Callable[..., Any]] = {
    (subprocess.Popen, "__init__"): _popen_with_marks,
    (os, "system"): _system_with_marks,
    (threading.Thread, "start"): _start_with_marks,
}


def _wrapped(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that calls `wrapper` in a marked thread, and `original` in any other."""

    @functools.wraps(original)
    def function(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs) if _current_marks() else original(*args, **kwargs)

    return function


class _WrapperInstaller:
    """Keeps the wrappers in place from the first `__enter__` to the last `__exit__`."""

    def __init__(self) -> None:
        self.users = 0  # The number of `with` blocks that are open, in all threads.
        self.originals: dict[tuple[object, str], Any] = {}
        self.renew_lock()

    def renew_lock(self) -> None:
        """Create a fresh lock. A forked child needs one, since its copy may be held for ever."""
        self.lock = threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.originals = {place: getattr(*place) for place in _WRAPPERS}
                for place, wrapper in _WRAPPERS.items():
                    setattr(*place, _wrapped(self.originals[place], wrapper))

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for place, original in self.originals.items():
                    setattr(*place, original)


_installer = _WrapperInstaller()
if sys.platform != "win32":  # Another thread may hold the lock at the moment of a fork.
    os.register_at_fork(after_in_child=_installer.renew_lock)


@contextmanager
def marking(mark: str | None) -> Iterator[None]:
    """Add `mark` to the programs that this thread starts. With None, suspend all its marks.

    The mark's value is the id of this process. That lets `find_marked_programs` tell the process
    that set a mark from the programs that inherited it.
    """
    thread, before = threading.current_thread(), _current_marks()
    with _installer:
        _marks[thread] = {} if mark is None else {**before, mark: str(os.getpid())}
        try:
            yield
        finally:
            _marks[thread] = before


@contextmanager
def marking_process(mark: str) -> Iterator[None]:
    """Add `mark` to whatever this process starts, from any thread and from compiled code too."""
    os.environ[mark] = str(os.getpid())
    try:
        yield
    finally:
        os.environ.pop(mark, None)
