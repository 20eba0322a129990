"""Wait for a condition in another process by polling, and never by sleeping for a fixed time."""

import time

import psutil

PATIENCE = 300  # Only a test that is going to fail waits this many seconds.


def eventually(condition):
    """Poll until `condition()` is true or `PATIENCE` seconds have passed, and return its value."""
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def alive(process):
    """Return whether a `psutil.Process` is running. A zombie counts as dead."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
