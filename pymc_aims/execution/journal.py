"""Remember the batches evaluated since the last level, so that a stop in mid-level wastes none.

A level is a deterministic function of the chain's state. Resumed, it asks for the same batches in
the same order, and gets them from here.
"""

import hashlib
import time
from collections.abc import Callable

import numpy as np

from pymc_aims.arrays import Array

# Runs the named method of a likelihood on points and their seeds, wherever it likes.
Runner = Callable[[str, Array, Array | None], Array]
Entries = dict[str, Array]  # from a batch's hash to its values

INTERVAL = 30.0  # seconds between saves within a level


class Journal:
    """A runner that looks a batch up before it passes it on, and calls `save` now and then."""

    def __init__(self, runner: Runner, entries: Entries, save: Callable[[], None]) -> None:
        self.runner, self.entries, self.save = runner, dict(entries), save
        self.saved = time.monotonic()

    def __call__(self, method: str, x: Array, seeds: Array | None) -> Array:
        batch = method.encode() + x.tobytes() + (b"" if seeds is None else seeds.tobytes())
        key = hashlib.sha256(batch).hexdigest()[:32]
        if key not in self.entries:
            self.entries[key] = self.runner(method, x, seeds)
            if time.monotonic() - self.saved > INTERVAL:
                self.save()
                self.saved = time.monotonic()
        return np.array(self.entries[key])

    def clear(self) -> None:
        self.entries, self.saved = {}, time.monotonic()
