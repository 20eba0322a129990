"""Open a checkpoint file. A run locks it, reads it once, and replaces it at each save."""

import glob
import json
import os
import tempfile
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from pymc_aims.checkpoint import storage
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.parallel.processes import uninterrupted
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.utils.arrays import Array

# The seconds to wait for the lock, which the processes of a killed run may still hold briefly.
LOCK_WAIT_SECONDS = 2.0


def refusal_error(path: Path, reason: str, remedy: str) -> ValueError:
    """Return the error for a checkpoint that cannot be used.

    `reason` completes the sentence "The checkpoint <path> ...", and `remedy` says what to do.
    """
    return ValueError(
        f"The checkpoint {path} {reason}. It is left as it is. {remedy} "
        "To start another run, give `checkpoint` another path."
    )


class Checkpoint:
    """A checkpoint file, which is locked while it is used as a context manager.

    `header` and `saved` are the file's contents at the time that it was opened, and later writes do
    not change them. Both are empty if the file did not exist.
    """

    def __init__(self, path: object, watchdog: Watchdog) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'`checkpoint` must be a path, such as "run.npz", not {path!r}.')
        self.path = Path(path).expanduser().resolve()
        self.header: storage.Header = {}
        self.holds_emulators = False  # Whether decoding the chains needs the emulation package.
        self._archive: tuple[storage.Header, dict[str, Array]] | None = None
        # Whether the last write failed.
        self.failed = False
        self._lock = FileLock(self.path.with_name(f".{self.path.name}.lock"))
        self._watchdog = watchdog

    @cached_property
    def saved(self) -> list[Progress]:
        """The chains that the file held when it was opened.

        They are decoded at first use, so that the caller can first import the emulation package
        if the file `holds_emulators`.
        """
        if self._archive is None:
            return []
        with self._refuse_if_damaged():
            return storage.decode_chains(*self._archive)

    @property
    def seeds(self) -> list[int]:
        """The seed of each saved chain."""
        return [each.chain.seed for each in self.saved]

    @property
    def final(self) -> bool:
        """Whether the file holds chains of the exact model whose draws a call has returned."""
        return bool(self.saved) and all(each.final for each in self.saved)

    @classmethod
    def temporary(cls, watchdog: Watchdog) -> "Checkpoint":
        """Return a checkpoint in the temporary directory, for when the user gave no path."""
        return cls(Path(tempfile.gettempdir()) / f"pymc_aims-{uuid.uuid4().hex[:12]}.npz", watchdog)

    def __enter__(self) -> "Checkpoint":
        """Check that the path can be written, lock it, and read what is there."""
        scratch = storage.scratch_path(self.path)
        try:
            if self.path.is_dir():
                raise IsADirectoryError("it is a directory")
            with tempfile.TemporaryFile(dir=self.path.parent, buffering=0) as trial:
                trial.write(bytes(4096))  # An empty file might fit on a full disk.
        except OSError as error:
            raise OSError(
                f"The checkpoint {self.path} cannot be written: {error.strerror or error}. "
                "Give `checkpoint` a file name in a directory that exists and has room."
            ) from error
        try:
            self._lock.acquire(LOCK_WAIT_SECONDS)
        except Timeout:
            reason = "is in use by a run that is still going"
            remedy = f"Wait for that to end, or delete {self._lock.lock_file} if it has ended."
            raise refusal_error(self.path, reason, remedy) from None
        except (NotImplementedError, OSError):
            pass  # Some network file systems have no locks, and are used without one.
        try:
            # The watchdog is a process that deletes these files if this process is killed.
            self._watchdog.watch("lock", self._lock.lock_file)
            self._watchdog.watch("file", str(scratch))
            if self.path.exists():
                self._read()
            for leftover in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
                # A machine that went down during a write leaves a partial file behind.
                leftover.unlink(missing_ok=True)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            Path(self._lock.lock_file).unlink()
        self._lock.release()

    def _read(self) -> None:
        with self._refuse_if_damaged():
            self._archive = storage.read_archive(self.path)
            self.header = self._archive[0]
            self.holds_emulators = storage.holds_emulators(self.header)

    @contextmanager
    def _refuse_if_damaged(self) -> Iterator[None]:
        """Turn any error from reading the file, except a `VersionError`, into a `refusal_error`."""
        try:
            yield
        except storage.VersionError:
            raise
        except Exception as error:
            reason = "is damaged, or is not a checkpoint of pymc_aims"
            raise refusal_error(
                self.path, reason, "Restore it from a copy, if there is one."
            ) from error

    def write(self, header: storage.Header, progress: Sequence[Progress]) -> None:
        """Replace the file's contents. Ctrl-C is delayed until the write has ended.

        A failed write does not stop the run, since a later one may succeed. It sets `failed`, and
        warns unless the previous write failed too.
        """
        try:
            with uninterrupted():
                storage.write(self.path, header, progress)
            self.failed = False
        except OSError as error:
            if not self.failed:
                warnings.warn(
                    f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                    "It keeps its last state, and sampling goes on. Free some space on its disk.",
                    AIMSWarning,
                    stacklevel=2,
                )
            self.failed = True


def open_checkpoint(path: object, watchdog: Watchdog) -> AbstractContextManager[Checkpoint | None]:
    """Return a context manager that gives the checkpoint at `path`, or None if `path` is None."""
    return nullcontext() if path is None else Checkpoint(path, watchdog)


def as_json(identity: Mapping[str, object]) -> storage.Header:
    """Return the identity as JSON would read it back, for comparison with a stored header."""
    return json.loads(json.dumps(identity, default=lambda x: np.asarray(x).tolist()))
