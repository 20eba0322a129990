"""Save a call's chains as they go, and resume them only in a call that is the same."""

import glob
import json
import os
import tempfile
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.execution import storage
from pymc_aims.execution.chains import Progress
from pymc_aims.execution.journal import Runner

ROUNDING = 1e-6  # of a density: versions of PyMC differ in which constants are single precision
ELSEWHERE = "It is left as it is. Give `checkpoint` another path, or delete the file to start anew."


def _difference(saved: Any, current: Any, name: str) -> str | None:
    """The first setting that differs. Settings that a later release adds are not compared."""
    if isinstance(saved, dict) and isinstance(current, dict):
        differences = (_difference(saved[key], current.get(key), key) for key in saved)
        return next(filter(None, differences), None)
    return None if saved == current else f"`{name}` was {saved}, and is now {current}"


class Checkpoint:
    """A file, and the `identity` (model, data and settings, as JSON) of the call that owns it."""

    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'`checkpoint` must be a path, such as "run.npz", not {path!r}.')
        self.path = Path(path).expanduser().resolve()
        self.header = json.loads(json.dumps(identity, default=lambda x: np.asarray(x).tolist()))
        self.saved: list[Progress] | None = None
        self.saved_log_mass = 0.0
        self.failed = False

    @classmethod
    def temporary(cls, identity: dict[str, Any], target: Any) -> "Checkpoint":
        """For a run that has stopped, and was given nowhere to save."""
        name = f"pymc_aims-{uuid.uuid4().hex[:12]}.npz"
        checkpoint = cls(Path(tempfile.gettempdir()) / name, identity)
        checkpoint.adopt(target, None)
        return checkpoint

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} {reason}. {ELSEWHERE}")

    def open(self, seeds: Sequence[int] | None) -> None:
        """Check that the path can be written, and read what is there. None matches any seeds."""
        try:
            if self.path.is_dir():
                raise IsADirectoryError("it is a directory")
            scratch = storage.scratch_path(self.path)
            try:
                scratch.write_bytes(bytes(4096))
            finally:
                scratch.unlink(missing_ok=True)
        except OSError as error:
            raise OSError(
                f"The checkpoint {self.path} cannot be written: {error.strerror or error}. "
                "Give `checkpoint` a file name in a directory that exists and has room."
            ) from error
        if self.path.exists():
            self._read(seeds)
        for remnant in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
            remnant.unlink(missing_ok=True)  # of a run that was killed while it wrote

    def _read(self, seeds: Sequence[int] | None) -> None:
        try:
            header, saved = storage.read(self.path)
        except storage.NewerFormatError:
            raise
        except Exception as error:
            raise self._refuse("is damaged, or is not a checkpoint of pymc_aims") from error
        if difference := _difference(header["settings"], self.header["settings"], "settings"):
            raise self._refuse(f"was made with other settings: {difference}")
        if header["variables"] != self.header["variables"]:
            raise self._refuse(f"is of another model, with the variables {header['variables']}")
        if changed := set(header["data"].items()) ^ set(self.header["data"].items()):
            raise self._refuse(f"was made with other data in {min(changed)[0]!r}")
        if seeds is not None and list(seeds) != [each.chain.seed for each in saved]:
            raise self._refuse("was made with other settings: `random_seed` differs")
        self.saved, self.saved_log_mass = saved, header["prior_log_mass"]

    def adopt(self, target: Any, runner: Runner | None) -> None:
        """Evaluate the model at a saved point: that shows changes which no hash of data can."""
        self.header["prior_log_mass"] = target.prior.log_mass
        witnesses = [each.chain.witness for each in self.saved or [] if len(each.chain.witness)]
        if not witnesses:
            return
        (seed, log_prior, log_like), x = witnesses[0][:3], witnesses[0][None, 3:]
        seeds = np.array([int(seed)]) if target.random else None

        def same(first: float, second: float) -> bool:
            tolerance = max(100 * target.resolution, ROUNDING)
            return bool(np.isclose(first, second, rtol=tolerance, atol=tolerance))

        if not same(
            target.log_prior(x)[0] + target.prior.log_mass, log_prior + self.saved_log_mass
        ):
            raise self._refuse("is of another model: the prior has changed")

        def likelihood() -> float:
            return ((runner or target.runner)("values", x, seeds) - target.prior.log_stand_in(x))[0]

        value = likelihood()
        # A likelihood with a generator of its own never repeats itself, and cannot be compared.
        if not same(value, log_like) and (not np.isfinite(value) or same(value, likelihood())):
            raise self._refuse("is of another model or other data: the likelihood has changed")

    def save(self, progress: Sequence[Progress]) -> None:
        """A failure is no reason to throw the run away: it goes on, and tries at the next level."""
        try:
            storage.write(self.path, self.header, progress)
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
