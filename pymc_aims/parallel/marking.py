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

_marks: WeakKeyDictionary[threading.Thread, Mapping[str, str]] = WeakKeyDictionary()


def _own_marks() -> Mapping[str, str]:
    return _marks.get(threading.current_thread(), {})


def _popen(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    if "env" not in _POPEN_SIGNATURE.bind_partial(*args).arguments:
        given = kwargs.get("env")
        kwargs["env"] = {**(os.environ if given is None else given), **_own_marks()}
    original(*args, **kwargs)


def _system(original: Callable[..., int], command: Any) -> int:
    template = 'set "{}={}" & ' if sys.platform == "win32" else "export {}={}; "
    prefix = "".join(template.format(*each) for each in _own_marks().items())
    return original(prefix + os.fsdecode(command))


def _start(original: Callable[..., None], thread: threading.Thread) -> None:
    _marks[thread] = _own_marks()
    original(thread)


_POPEN_SIGNATURE = inspect.signature(subprocess.Popen.__init__)
_WRAPPERS: dict[tuple[object, str], Callable[..., Any]] = {
    (subprocess.Popen, "__init__"): _popen,
    (os, "system"): _system,
    (threading.Thread, "start"): _start,
}


def _wrapped(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def function(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs) if _own_marks() else original(*args, **kwargs)

    return function


class _Wrapping:
    """Keeps the wrappers in place from the first `__enter__` to the last `__exit__`."""

    def __init__(self) -> None:
        self.users, self.originals = 0, dict[tuple[object, str], Any]()
        self.renew_lock()

    def renew_lock(self) -> None:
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


_wrapping = _Wrapping()
if sys.platform != "win32":  # Another thread may hold the lock at the moment of a fork.
    os.register_at_fork(after_in_child=_wrapping.renew_lock)


@contextmanager
def marking(mark: str | None) -> Iterator[None]:
    """Add `mark` to the programs that this thread starts. With None, add no mark at all.

    The mark's value is the id of this process, which tells it from the programs that it starts.
    """
    thread, before = threading.current_thread(), _own_marks()
    with _wrapping:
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
