"""Flush what a solver prints in a worker, so that it is not lost if the worker is killed."""

import ctypes
import os
import sys
from contextlib import suppress

_C_LIBRARY = ctypes.CDLL(None) if os.name == "posix" else None


def write_by_line() -> None:
    """Make standard output flush after every line."""
    # A notebook's stream cannot be reconfigured.
    with suppress(AttributeError, ValueError):
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]


def flush() -> None:
    """Flush Python's standard streams and, on POSIX, the C streams that compiled solvers use."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, ValueError, OSError):
            stream.flush()
    if _C_LIBRARY is not None:
        _C_LIBRARY.fflush(None)
