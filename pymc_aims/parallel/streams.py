"""Make sure that what a simulator prints in a worker arrives, though the worker is later killed."""

import ctypes
import os
import sys
from contextlib import suppress

_C_LIBRARY = ctypes.CDLL(None) if os.name == "posix" else None


def write_by_line() -> None:
    with suppress(AttributeError, ValueError):  # a notebook's stream has no such setting
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]


def flush() -> None:
    """Flush Python's streams, and those of C, in which a solver's library prints."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, ValueError, OSError):
            stream.flush()
    if _C_LIBRARY is not None:
        _C_LIBRARY.fflush(None)
