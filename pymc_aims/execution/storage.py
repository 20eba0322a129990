"""The checkpoint format: an `.npz` archive of plain arrays with a JSON header, and no pickle.

`docs/checkpoints.md` describes it. A new `VERSION` needs a migration in `read`, and a saved file
of the old version among the tests.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_aims.execution import old_formats, records
from pymc_aims.execution.progress import Progress

FORMAT = "pymc_aims checkpoint"
VERSION = 6

Header = dict[str, Any]


class NewerFormatError(ValueError):
    """The file is sound, but was written by a later release."""


def scratch_path(path: Path) -> Path:
    """Where a write goes before it replaces `path`."""
    return path.with_name(f".{path.name}.{os.getpid()}.partial")


def write(path: Path, header: Header, progress: Sequence[Progress]) -> None:
    """Replace `path` atomically: it holds the old checkpoint or the new, whenever the run dies."""
    arrays: dict[str, Any] = {}
    chains = [records.encode(each, f"chain{k}", arrays) for k, each in enumerate(progress)]
    header = header | {"format": FORMAT, "version": VERSION, "chains": chains, "arrays": [*arrays]}
    scratch = scratch_path(path)
    try:
        with scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: Path) -> tuple[Header, list[Progress]]:
    """The archive's checksums make any damage raise."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise NewerFormatError(
                f"The checkpoint {path} has format version {header['version']}, and this release "
                f"reads up to {VERSION}. Upgrade pymc_aims."
            )
        arrays = {name: archive[name] for name in header["arrays"]}
    if header["version"] <= old_formats.LAST_VERSION:
        return header, [
            old_formats.read_chain(k, own, arrays) for k, own in enumerate(header["chains"])
        ]
    known = records.RECORDS | (old_formats.RETIRED if header["version"] < VERSION else {})
    return header, [records.decode(own, arrays, known) for own in header["chains"]]
