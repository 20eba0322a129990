"""Wait for other processes by what they have done, and never for a fixed time."""

import time

import psutil

PATIENCE = 300  # Only a test that is going to fail waits this many seconds.


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
