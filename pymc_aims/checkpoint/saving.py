"""Save a call's work while it runs, and when it stops or fails."""

import time
from collections.abc import Callable, Sequence
from functools import cache

from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.checkpoint.storage import Header
from pymc_aims.parallel.watchdog import Watchdog

# Saves within a level may take this share of the running time.
MAX_SAVING_SHARE = 0.1
# With a black box, every batch is saved as long as a save takes no more than this many seconds.
QUICK_SAVE_SECONDS = 0.05


class Saver:
    """Writes a call's chains to the user's checkpoint, or to a temporary one when the call stops.

    `identity` returns the header that describes the model and the settings. It hashes all the data,
    so it is called at most once, and only if something is saved.
    """

    def __init__(
        self,
        store: Checkpoint | None,
        watchdog: Watchdog,
        identity: Callable[[], Header],
        black_box: bool,
    ) -> None:
        self.store = store
        self.identity = cache(identity)
        self._watchdog = watchdog
        self._always_allowed_seconds = QUICK_SAVE_SECONDS if black_box else 0.0
        # The counts from which `on_progress` tells that a chain has advanced since its last call.
        self._levels: list[tuple[int, int, int]] = []
        self._saved_at = time.monotonic()
        self._save_seconds = 0.0

    def on_progress(self, progress: Sequence[Progress]) -> None:
        """Save if a chain has finished a level. Otherwise save only if that is cheap."""
        # These counts change when a chain finishes a level, starts over or gains draws.
        levels = [(p.chain.evaluations, len(p.chain.statistics), p.chain.n_draws) for p in progress]
        if self.store is not None and levels != self._levels:
            self._levels = levels
            self.save(progress)
        else:
            self.save_if_cheap(progress)

    def save_if_cheap(self, progress: Sequence[Progress]) -> None:
        """Save if there is a checkpoint, and the last save was quick relative to the time since."""
        allowed = self._always_allowed_seconds + MAX_SAVING_SHARE * (
            time.monotonic() - self._saved_at
        )
        if self.store is not None and self._save_seconds <= allowed:
            self.save(progress)

    def save(self, progress: Sequence[Progress]) -> Checkpoint:
        """Save the chains, in a temporary checkpoint if the user gave none, and return the file."""
        if self.store is None:
            self.store = Checkpoint.temporary(self._watchdog)
        header = self.identity()
        began = time.monotonic()
        self.store.write(header, progress)
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - began
        return self.store

    def save_after(self, error: BaseException, progress: Sequence[Progress]) -> None:
        """Save the work of a call that has failed, and note on the error how to resume it."""
        store = self.save(progress)
        if not store.failed:
            path = str(store.path)
            error.add_note(f"To keep the work so far, repeat the call with checkpoint={path!r}.")
